//! From a microphone's channels to mono, without losing the voice's level.
//!
//! A plain average makes a voice on one of 18 inputs 25 dB too quiet, and cancels a pair of
//! opposite polarity. So each channel is weighted by its power, and inverted if it is in antiphase
//! with the loudest one.

use crate::media::frames::{SampleSpec, Sound};

/// The time constant of the measurements, in seconds.
const SMOOTHING: f32 = 0.2;
/// Two channels carry the same sound if their correlation is further from zero than this.
const CORRELATED: f32 = 0.5;

#[derive(Clone, Copy)]
struct Channel {
    /// Smoothed, and without any DC offset.
    power: f32,
    /// The smoothed covariance with the loudest channel.
    covariance: f32,
    /// 1 or -1.
    polarity: f32,
    weight: f32,
}

#[derive(Default)]
pub(crate) struct Downmixer {
    channels: Vec<Channel>,
}

impl Downmixer {
    /// Appends the mono form of `sound`.
    pub fn push(&mut self, sound: Sound<'_>, out: &mut Vec<f32>) {
        let Sound { spec: SampleSpec { rate, channels: count, .. }, samples: interleaved } = sound;
        let frames = sound.len();
        if count == 1 || frames == 0 {
            return out.extend_from_slice(interleaved);
        }
        if self.channels.len() != count {
            let weight = 1.0 / count as f32;
            self.channels =
                vec![Channel { power: 0.0, covariance: 0.0, polarity: 1.0, weight }; count];
        }
        let samples = |index: usize| interleaved[index..].iter().step_by(count).copied();
        let smoothing = (frames as f32 / (SMOOTHING * rate as f32)).min(1.0);
        for (index, channel) in self.channels.iter_mut().enumerate() {
            channel.power +=
                smoothing * (covariance(samples(index), samples(index)) - channel.power);
        }

        let by_power =
            |a: &usize, b: &usize| self.channels[*a].power.total_cmp(&self.channels[*b].power);
        let loudest = (0..count).max_by(by_power).unwrap_or(0);
        let reference = self.channels[loudest];
        let share = |channel: &Channel| {
            if reference.power > f32::MIN_POSITIVE { channel.power / reference.power } else { 1.0 }
        };
        // Dividing by this gives the loudest channel's sound a gain of one.
        let total: f32 = self.channels.iter().map(|channel| share(channel).powf(1.5)).sum();

        let start = out.len();
        out.resize(start + frames, 0.0);
        for (index, channel) in self.channels.iter_mut().enumerate() {
            let measured = reference.polarity * covariance(samples(index), samples(loudest));
            channel.covariance += smoothing * (measured - channel.covariance);
            if channel.covariance.abs() > CORRELATED * (channel.power * reference.power).sqrt() {
                channel.polarity = channel.covariance.signum();
            }
            // Ramp the weight to its new value, since a step would click.
            let target = channel.polarity * share(channel) / total;
            let step = (target - channel.weight) / frames as f32;
            for (mono, sample) in out[start..].iter_mut().zip(samples(index)) {
                channel.weight += step;
                *mono += channel.weight * sample;
            }
            channel.weight = target;
        }
    }
}

fn covariance(a: impl Iterator<Item = f32>, b: impl Iterator<Item = f32>) -> f32 {
    let [mut count, mut sum_a, mut sum_b, mut products] = [0.0f64; 4];
    for (a, b) in a.map(f64::from).zip(b.map(f64::from)) {
        count += 1.0;
        sum_a += a;
        sum_b += b;
        products += a * b;
    }
    ((products - sum_a * sum_b / count) / count) as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::{decibels, largest_click, level_at};

    const RATE: u32 = 48000;

    fn sound(samples: &[f32], channels: usize) -> Sound<'_> {
        Sound { spec: SampleSpec::new(RATE, channels), samples }
    }

    /// A second of the tone on each channel at its gain, over noise at -60 dB and DC offsets.
    fn mix(downmixer: &mut Downmixer, gains: &[f32]) -> Vec<f32> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut interleaved = Vec::new();
        for sample in Tone::new(400.0, RATE).take(RATE as usize) {
            let offset = |gain: f32| if gain == 0.0 { 0.6 } else { 0.0 };
            interleaved.extend(
                gains
                    .iter()
                    .map(|&gain| gain * sample + offset(gain) + 0.002 * (random.f32() - 0.5)),
            );
        }
        let mut mono = Vec::new();
        for chunk in interleaved.chunks(480 * gains.len()) {
            downmixer.push(sound(chunk, gains.len()), &mut mono);
        }
        mono
    }

    fn gain(mono: &[f32]) -> f32 {
        decibels(level_at(mono, 400.0, RATE) / 0.5)
    }

    #[test]
    fn a_voice_keeps_its_level_from_its_second_callback() {
        let one_of =
            |count: usize, index| Vec::from_iter((0..count).map(|n| f32::from(n == index)));
        for gains in [
            one_of(2, 0),
            one_of(2, 1),
            one_of(8, 4),
            one_of(18, 17),
            vec![1.0, -1.0],
            vec![1.0, 1.0],
            vec![0.4, -1.0, 0.7],
        ] {
            let mono = mix(&mut Downmixer::default(), &gains);
            for stretch in [&mono[480..960], &mono[480..]] {
                assert!(gain(stretch).abs() < 0.1, "{gains:?}: {} dB", gain(stretch));
            }
        }
    }

    #[test]
    fn a_voice_is_followed_to_another_input_without_a_click() {
        let mut downmixer = Downmixer::default();
        mix(&mut downmixer, &[1.0, 1e-6]);
        let mono = mix(&mut downmixer, &[1e-6, 1.0]);
        assert!(gain(&mono[24000..]).abs() < 1.0);
        assert!(largest_click(&mono, 400.0, RATE) < 0.01);
    }

    #[test]
    fn two_voices_on_two_inputs_are_both_heard() {
        let voices = Tone::new(400.0, RATE).zip(Tone::new(700.0, RATE)).take(RATE as usize);
        let interleaved: Vec<f32> = voices.flat_map(<[f32; 2]>::from).collect();
        let mut downmixer = Downmixer::default();
        let mut mono = Vec::new();
        interleaved.chunks(960).for_each(|chunk| downmixer.push(sound(chunk, 2), &mut mono));
        for hertz in [400.0, 700.0] {
            assert!((level_at(&mono, hertz, RATE) - 0.25).abs() < 0.01);
        }
    }

    #[test]
    fn silence_stays_silence() {
        let mut mono = Vec::new();
        Downmixer::default().push(sound(&[0.0; 8], 2), &mut mono);
        assert_eq!(mono, [0.0; 4]);
    }
}

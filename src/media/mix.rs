//! Mixing, with a limiter that keeps the sum from clipping.

use crate::media::dsp::apply_ramp;
use crate::media::frames::{Frames, Sound, remix};

pub(crate) const MAX_PAN: i8 = 100;
/// A lossy codec overshoots, so a mix stays this far below full scale.
const MAX_AMPLITUDE: f32 = 0.85;
/// How much of the gain comes back in a second.
const RELEASE: f32 = 0.4;

#[derive(Clone)]
pub(crate) struct Limiter {
    gain: f32,
}

impl Default for Limiter {
    fn default() -> Self {
        Self { gain: 1.0 }
    }
}

impl Limiter {
    /// Limits `mix`. A single source may use the full scale, so that it passes unchanged.
    pub fn apply(&mut self, mix: &mut Frames, voices: usize) {
        let ceiling = if voices > 1 { MAX_AMPLITUDE } else { 1.0 };
        // Magnitudes are ordered as their bits are, and a maximum of integers is vectorised.
        let peak = mix.samples.iter().fold(0, |peak, sample| sample.abs().to_bits().max(peak));
        let peak = f32::from_bits(peak);
        let gain = (self.gain + RELEASE * mix.len() as f32 / mix.spec.rate as f32)
            .min(ceiling / peak)
            .min(1.0);
        if (self.gain, gain) != (1.0, 1.0) {
            // Finish the ramp before the first sample that would exceed the ceiling at the old gain.
            let turn = mix.samples.iter().position(|sample| sample.abs() * self.gain > ceiling);
            let turn = turn.map_or(mix.len(), |sample| sample / mix.spec.channels);
            let (moving, settled) = mix.split_at_mut(turn);
            apply_ramp(moving, self.gain, gain);
            apply_ramp(settled, gain, gain);
        }
        self.gain = gain;
    }
}

/// How one listener hears one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fader {
    /// In percent.
    pub volume: u8,
    /// From -[`MAX_PAN`] for the left to [`MAX_PAN`] for the right. Only a stereo mix has it.
    pub pan: i8,
}

impl Fader {
    pub const UNCHANGED: Self = Self { volume: 100, pan: 0 };
    pub const OFF: Self = Self { volume: 0, pan: 0 };
}

impl Default for Fader {
    fn default() -> Self {
        Self::UNCHANGED
    }
}

/// Adds `sound` to `mix`, whatever its channels.
pub(crate) fn add(mix: &mut Frames, sound: Sound<'_>, Fader { volume, pan }: Fader) {
    let gain = f32::from(volume) / 100.0;
    let channels = mix.spec.channels;
    if channels == 2 && pan != 0 {
        // A share of the far channel moves over to the near one. Mono keeps its power.
        let share = (f32::from(pan.unsigned_abs()) / f32::from(MAX_PAN)).min(1.0);
        let gain = gain / (1.0 + share * share).sqrt();
        let (near, far) = if pan < 0 { (0, 1) } else { (1, 0) };
        for (sum, frame) in mix.frames_mut().zip(sound.frames()) {
            let mut pair = [0.0; 2];
            pair.iter_mut().zip(remix(frame, 2)).for_each(|(to, from)| *to = gain * from);
            sum[near] += pair[near] + share * pair[far];
            sum[far] += (1.0 - share) * pair[far];
        }
    } else if sound.spec.channels == channels {
        mix.samples.iter_mut().zip(sound.samples).for_each(|(sum, sample)| *sum += gain * sample);
    } else {
        let remixed = sound.frames().flat_map(|frame| remix(frame, channels));
        mix.samples.iter_mut().zip(remixed).for_each(|(sum, sample)| *sum += gain * sample);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::media::frames::SampleSpec;
    use crate::testing::measure::level_at;

    fn limited(tones: &[f64]) -> Vec<f32> {
        let mut mix = vec![0.0; 16000];
        let mut limiter = Limiter::default();
        for &hertz in tones {
            mix.iter_mut()
                .zip(Tone::new(hertz, 8000))
                .for_each(|(sum, sample)| *sum += 1.98 * sample);
        }
        for samples in mix.chunks_mut(160) {
            let mut block = Frames { spec: SampleSpec::mono(8000), samples: samples.to_vec() };
            limiter.apply(&mut block, tones.len());
            samples.copy_from_slice(&block.samples);
        }
        mix
    }

    #[test]
    fn a_pan_moves_both_channels_of_a_source_and_keeps_the_power_of_mono() {
        let panned = |frame: &[f32], pan| {
            let mut mix = Frames { spec: SampleSpec::new(8000, 2), samples: vec![0.0; 2] };
            let sound = Sound { spec: SampleSpec::new(8000, frame.len()), samples: frame };
            add(&mut mix, sound, Fader { volume: 100, pan });
            Vec::from_iter(mix.samples.iter().map(|sample| (100.0 * sample).round() as i32))
        };
        assert_eq!(panned(&[0.2, 0.4], 0), [20, 40]);
        assert_eq!(panned(&[0.2, 0.4], 100), [0, 42]);
        assert_eq!(panned(&[0.5], 0), [50, 50]);
        assert_eq!(panned(&[0.5], -50), [67, 22]);
        assert_eq!(panned(&[0.5], -100), [71, 0]);
    }

    #[test]
    fn a_lone_voice_keeps_its_level() {
        assert!(
            limited(&[440.0])
                .into_iter()
                .eq(Tone::new(440.0, 8000).take(16000).map(|sample| 1.98 * sample))
        );
    }

    #[test]
    fn four_loud_voices_neither_clip_nor_distort() {
        let tones = [310.0, 470.0, 730.0, 1130.0];
        let mix = limited(&tones);
        assert!(mix.iter().all(|sample| sample.abs() <= MAX_AMPLITUDE + 1e-6));
        let in_tones: f32 =
            tones.iter().map(|&hertz| level_at(&mix[8000..], hertz, 8000).powi(2) / 2.0).sum();
        assert!(in_tones / crate::media::dsp::power(&mix[8000..]) > 0.995);
    }
}

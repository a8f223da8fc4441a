//! Packet loss concealment (PLC) by linear prediction.
//!
//! A linear predictor is fitted to the latest audio. Its residual is repeated at the pitch period
//! and drives the synthesis filter. The result continues the real audio without a discontinuity, so
//! none has to be held back for a cross-fade.

use super::pitch::{best_period, periods};
use super::power;
use crate::media::frames::{Sound, SoundMut};

const MAX_ORDER: usize = 32;
/// The windows for the LPC fit and for the pitch search, in milliseconds.
const LPC_WINDOW: usize = 20;
const PITCH_WINDOW: usize = 10;
/// In milliseconds: how long the sound holds its level, and how long it then takes to fade.
const HOLD: f32 = 10.0;
const FADE: f32 = 190.0;
/// Pitch correlations below the first value are unvoiced, and above the second fully voiced.
const VOICING: (f32, f32) = (0.3, 0.7);
const MIN_DECAY: f32 = 0.6;

/// The channels share the period, the decay and the noise, so that the stereo image stays.
pub(crate) struct Plc {
    channels: Vec<Predictor>,
    /// The length of each predictor's residual. 0 if none was found.
    period: usize,
    /// The gains of the periodic and the noise excitation.
    mix: (f32, f32),
    /// The gain applied per pitch period.
    decay: f32,
    gain: f32,
    generated: usize,
    random: fastrand::Rng,
}

impl Default for Plc {
    fn default() -> Self {
        Self {
            channels: Vec::new(),
            period: 0,
            mix: (0.0, 0.0),
            decay: 0.0,
            gain: 0.0,
            generated: 0,
            random: fastrand::Rng::with_seed(0),
        }
    }
}

impl Plc {
    /// Starts concealment from the end of `sound`, which need not be longer than 40 ms.
    pub fn start(&mut self, sound: Sound<'_>) {
        let rate = sound.spec.rate;
        let millis = |count: usize| count * rate as usize / 1000;
        let past = sound.loudest_channel();
        let order = (8 + millis(1)).min(MAX_ORDER).min(past.len() / 4);
        self.generated = 0;
        self.gain = 1.0;

        let window = millis(PITCH_WINDOW).min(past.len() / 3);
        let start = past.len() - window;
        let periods = periods(rate);
        let candidates = *periods.start()..=start.min(*periods.end()).min(past.len() - order);
        let period =
            best_period(rate, candidates, &past[start..], |period| &past[start - period..]);
        self.period = period.map_or(0, |period| period.frames);
        let Some(period) = period else { return };
        self.channels.resize_with(sound.spec.channels, Predictor::default);
        for (index, predictor) in self.channels.iter_mut().enumerate() {
            predictor.start(&sound.channel(index), order, millis(LPC_WINDOW), period.frames);
        }
        let voiced = ((period.correlation - VOICING.0) / (VOICING.1 - VOICING.0)).clamp(0.0, 1.0);
        self.mix = (voiced.sqrt(), (1.0 - voiced).sqrt());
        // If the level was falling, keep it falling at the same rate.
        let earlier = power(&past[start - period.frames..][..window]);
        self.decay = (power(&past[start..]) / (earlier + 1e-12)).sqrt().clamp(MIN_DECAY, 1.0);
    }

    /// The next frames. They fade to silence.
    pub fn fill(&mut self, mut out: SoundMut<'_>) {
        let rate = out.spec.rate;
        for frame in out.frames_mut() {
            let millis = self.generated as f32 * 1e3 / rate as f32;
            let envelope = (1.0 - (millis - HOLD) / FADE).clamp(0.0, 1.0);
            if envelope == 0.0 || self.period == 0 {
                frame.fill(0.0);
                continue;
            }
            let phase = self.generated % self.period;
            if phase == 0 {
                self.gain *= self.decay;
            }
            let noise = self.random.usize(..self.period);
            for (sample, predictor) in frame.iter_mut().zip(&mut self.channels) {
                let residual = &predictor.residual;
                let excitation = self.mix.0 * residual[phase] + self.mix.1 * residual[noise];
                *sample = predictor.next(self.gain * excitation) * envelope;
            }
            self.generated += 1;
        }
    }
}

/// One channel's synthesis filter.
#[derive(Default)]
struct Predictor {
    order: usize,
    coefficients: [f32; MAX_ORDER],
    /// The last samples, newest first.
    memory: [f32; MAX_ORDER],
    /// One pitch period of the prediction residual.
    residual: Vec<f32>,
    errors: [Vec<f64>; 2],
}

impl Predictor {
    /// Fits itself to the last `window` samples.
    fn start(&mut self, past: &[f32], order: usize, window: usize, period: usize) {
        self.order = order;
        self.fit(&past[past.len().saturating_sub(window)..]);
        self.memory.iter_mut().zip(past.iter().rev()).for_each(|(kept, &sample)| *kept = sample);
        self.residual.clear();
        self.residual.extend((past.len() - period..past.len()).map(|at| {
            let earlier = self.coefficients[..order].iter().zip(past[..at].iter().rev());
            past[at] - earlier.map(|(a, b)| a * b).sum::<f32>()
        }));
    }

    /// Burg's method, which needs no window and always gives a stable filter.
    fn fit(&mut self, sound: &[f32]) {
        let [forward, backward] = &mut self.errors;
        for errors in [&mut *forward, &mut *backward] {
            errors.clear();
            errors.extend(sound.iter().map(|&sample| f64::from(sample)));
        }
        // A floor 50 dB down keeps a pure tone from making the filter ring for ever.
        let floor = 1e-12 + f64::from(1e-5 * power(sound)) * sound.len() as f64;
        let mut predictor = [0.0; MAX_ORDER];
        for stage in 0..self.order {
            let pairs = || forward[stage + 1..].iter().zip(backward.iter());
            let energy: f64 = pairs().map(|(f, b)| f * f + b * b).sum();
            let reflection = 2.0 * pairs().map(|(f, b)| f * b).sum::<f64>() / (energy + floor);
            for (f, b) in forward[stage + 1..].iter_mut().zip(backward.iter_mut()) {
                (*f, *b) = (*f - reflection * *b, *b - reflection * *f);
            }
            let lower = predictor;
            (0..stage).for_each(|index| predictor[index] -= reflection * lower[stage - 1 - index]);
            predictor[stage] = reflection;
        }
        self.coefficients = predictor.map(|coefficient| coefficient as f32);
    }

    fn next(&mut self, excitation: f32) -> f32 {
        let predicted: f32 =
            self.coefficients[..self.order].iter().zip(&self.memory).map(|(a, b)| a * b).sum();
        self.memory.copy_within(..MAX_ORDER - 1, 1);
        self.memory[0] = (predicted + excitation).clamp(-1.0, 1.0);
        self.memory[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::media::frames::SampleSpec;
    use crate::testing::measure::{decibels, rms};

    #[test]
    fn a_vowel_goes_on_and_then_fades() {
        for rate in [8000, 16000, 44100] {
            let harmonics =
                Tone::new(125.0, rate).zip(Tone::new(500.0, rate)).zip(Tone::new(1250.0, rate));
            let vowel: Vec<f32> = harmonics
                .map(|((a, b), c)| 0.6 * a + 0.4 * b + 0.2 * c)
                .take(rate as usize)
                .collect();
            let block = rate as usize / 50;
            let mut plc = Plc::default();
            let (past, future) = vowel.split_at(2 * block);
            let mut generated = vec![0.0; 12 * block];
            let spec = SampleSpec::mono(rate);
            plc.start(Sound { spec, samples: past });
            plc.fill(SoundMut { spec, samples: &mut generated });
            let error: Vec<f32> =
                generated[..block].iter().zip(future).map(|(a, b)| a - b).collect();
            assert!(decibels(rms(&error) / rms(past)) < -20.0, "{rate}");
            assert_eq!(rms(&generated[11 * block..]), 0.0);
        }
    }

    #[test]
    fn a_source_keeps_its_place_between_the_channels() {
        let mut random = fastrand::Rng::with_seed(3);
        let breathy =
            Tone::new(180.0, 48000).map(|sample| 0.3 * sample + 0.3 * random.f32() - 0.15);
        let past = Vec::from_iter(breathy.take(1920).flat_map(|sample| [-0.25 * sample, sample]));
        let (spec, mut plc, mut generated) =
            (SampleSpec::new(48000, 2), Plc::default(), [0.0; 1920]);
        plc.start(Sound { spec, samples: &past });
        plc.fill(SoundMut { spec, samples: &mut generated });
        assert!(rms(&generated) > 0.02);
        assert!(generated.chunks(2).all(|frame| (frame[0] + 0.25 * frame[1]).abs() < 1e-4));
    }

    proptest::proptest! {
            #[test]
            fn any_past_gives_sound_within_full_scale(past in proptest::collection::vec(-1.0..1.0f32, 0..400), rate in 5000..48000u32) {
    let mut plc = Plc::default();
    let mut generated = [f32::NAN; 500];
                let spec = SampleSpec::mono(rate);
                plc.start(Sound { spec, samples: &past });
                plc.fill(SoundMut { spec, samples: &mut generated });
                proptest::prop_assert!(generated.iter().all(|sample| sample.abs() <= 1.0));
            }
        }
}

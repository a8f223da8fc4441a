//! Comfort noise, as the sender describes it (RFC 3389) or as it was last heard.

use crate::media::dsp::power;
use crate::media::frames::SoundMut;

/// Senders use about ten reflection coefficients; more would add little.
const ORDER: usize = 16;
/// Caps the RMS level, so that a corrupt payload cannot produce loud noise.
const MAX_RMS: f32 = 0.1;
/// White noise 40 dB down is added to a measured spectrum, which keeps its filter well behaved.
const WHITE_FLOOR: f64 = 1e-4;

/// The one-byte payload that describes noise of this mean square: decibels below full scale.
pub(crate) fn noise_level(power: f32) -> u8 {
    (-10.0 * power.log10()).round().clamp(0.0, 127.0) as u8
}

/// White noise through an all-pole filter. Silent until it is given a level and a spectrum.
pub(crate) struct ComfortNoise {
    random: fastrand::Rng,
    amplitude: f32,
    reflections: [f32; ORDER],
    lattice: [f32; ORDER + 1],
}

impl Default for ComfortNoise {
    fn default() -> Self {
        let random = fastrand::Rng::with_seed(0);
        Self { random, amplitude: 0.0, reflections: [0.0; _], lattice: [0.0; _] }
    }
}

impl ComfortNoise {
    pub fn describe(&mut self, payload: &[u8]) {
        let Some((level, spectrum)) = payload.split_first() else { return };
        self.reflections = [0.0; _];
        for (reflection, &byte) in self.reflections.iter_mut().zip(spectrum) {
            *reflection = ((f32::from(byte) - 127.0) * 258.0 / 32768.0).clamp(-0.99, 0.99);
        }
        self.set_level(10f32.powf(-f32::from(level & 0x7f) / 20.0));
        self.lattice = [0.0; _];
    }

    /// Takes the level and the spectrum of `background`, and continues from its last sample.
    pub fn imitate(&mut self, background: &[f32]) {
        self.reflections = reflections_of(background);
        self.set_level(power(background).sqrt());
        self.lattice = [0.0; _];
        for &sample in &background[background.len().saturating_sub(ORDER + 1)..] {
            let mut forward = sample;
            let mut backward = sample;
            for (delayed, reflection) in self.lattice.iter_mut().zip(self.reflections) {
                let earlier = std::mem::replace(delayed, backward);
                backward = earlier + reflection * forward;
                forward += reflection * earlier;
            }
        }
    }

    fn set_level(&mut self, rms: f32) {
        let unpredicted: f32 = self.reflections.iter().map(|k| 1.0 - k * k).product();
        // Uniform noise over ±1 has a mean square of 1/3.
        self.amplitude = rms.min(MAX_RMS) * (3.0 * unpredicted).sqrt();
    }

    pub fn fill(&mut self, mut out: SoundMut<'_>) {
        if self.amplitude == 0.0 {
            return out.samples.fill(0.0);
        }
        out.fill_with(|| {
            let mut forward = self.amplitude * (2.0 * self.random.f32() - 1.0);
            for (stage, reflection) in self.reflections.iter().enumerate().rev() {
                forward -= reflection * self.lattice[stage];
                self.lattice[stage + 1] = self.lattice[stage] + reflection * forward;
            }
            self.lattice[0] = forward;
            forward
        });
    }
}

/// The reflection coefficients of `sound`, by the Schur recursion on its autocorrelation.
fn reflections_of(sound: &[f32]) -> [f32; ORDER] {
    let mut forward: [f64; ORDER + 1] = std::array::from_fn(|lag| {
        sound.iter().zip(sound.iter().skip(lag)).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
    });
    forward[0] = forward[0] * (1.0 + WHITE_FLOOR) + f64::MIN_POSITIVE;
    let mut backward = forward;
    std::array::from_fn(|stage| {
        let reflection = -forward[stage + 1] / backward[0];
        for (f, b) in forward[stage + 1..].iter_mut().zip(&mut backward) {
            (*f, *b) = (*f + reflection * *b, *b + reflection * *f);
        }
        reflection as f32
    })
}

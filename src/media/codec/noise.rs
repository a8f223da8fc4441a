//! Comfort noise (RFC 3389).

/// Senders use about ten reflection coefficients; more would add little.
const ORDER: usize = 16;
/// Caps the RMS level, so that a corrupt payload cannot produce loud noise.
const MAX_RMS: f32 = 0.1;

/// The one-byte payload that describes noise of this mean square: decibels below full scale.
pub(crate) fn noise_level(power: f32) -> u8 {
    (-10.0 * power.log10()).round().clamp(0.0, 127.0) as u8
}

/// White noise through the all-pole filter that the sender described. Silent until it has.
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
        let unpredicted: f32 = self.reflections.iter().map(|k| 1.0 - k * k).product();
        let rms = 10f32.powf(-f32::from(level & 0x7f) / 20.0).min(MAX_RMS);
        // Uniform noise over ±1 has a mean square of 1/3.
        self.amplitude = rms * (3.0 * unpredicted).sqrt();
        self.lattice = [0.0; _];
    }

    pub fn fill(&mut self, samples: &mut [f32]) {
        if self.amplitude == 0.0 {
            return samples.fill(0.0);
        }
        for sample in samples {
            let mut forward = self.amplitude * (2.0 * self.random.f32() - 1.0);
            for (stage, reflection) in self.reflections.iter().enumerate().rev() {
                forward -= reflection * self.lattice[stage];
                self.lattice[stage + 1] = self.lattice[stage] + reflection * forward;
            }
            self.lattice[0] = forward;
            *sample = forward;
        }
    }
}

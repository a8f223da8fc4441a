//! Mixing, with a limiter that keeps the sum from clipping.

use crate::media::dsp::apply_ramp;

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
    pub fn apply(&mut self, mix: &mut [f32], rate: u32, voices: usize) {
        let ceiling = if voices > 1 { MAX_AMPLITUDE } else { 1.0 };
        // Magnitudes are ordered as their bits are, and a maximum of integers is vectorised.
        let peak = mix.iter().fold(0, |peak, sample| sample.abs().to_bits().max(peak));
        let peak = f32::from_bits(peak);
        let gain =
            (self.gain + RELEASE * mix.len() as f32 / rate as f32).min(ceiling / peak).min(1.0);
        if (self.gain, gain) != (1.0, 1.0) {
            // Finish the ramp before the first sample that would exceed the ceiling at the old gain.
            let turn = mix.iter().position(|sample| sample.abs() * self.gain > ceiling);
            let (moving, settled) = mix.split_at_mut(turn.unwrap_or(mix.len()));
            apply_ramp(moving, self.gain, gain);
            apply_ramp(settled, gain, gain);
        }
        self.gain = gain;
    }
}

/// Adds `sound` to `mix`, at `percent` of its level.
pub(crate) fn add(mix: &mut [f32], sound: &[f32], percent: u8) {
    let gain = f32::from(percent) / 100.0;
    mix.iter_mut().zip(sound).for_each(|(sum, sample)| *sum += gain * sample);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::level_at;

    fn limited(tones: &[f64]) -> Vec<f32> {
        let mut mix = vec![0.0; 16000];
        let mut limiter = Limiter::default();
        for &hertz in tones {
            mix.iter_mut()
                .zip(Tone::new(hertz, 8000))
                .for_each(|(sum, sample)| *sum += 1.98 * sample);
        }
        mix.chunks_mut(160).for_each(|block| limiter.apply(block, 8000, tones.len()));
        mix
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

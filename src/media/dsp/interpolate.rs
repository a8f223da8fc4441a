//! Cheap upsampling by cubic interpolation, for when a [`super::Resampler`] costs too much.

/// With so many earlier samples, a block can be read without the one after it.
const HISTORY: usize = 5;
/// One input sample, in the fixed point of positions.
const ONE: i64 = 1 << 32;

#[derive(Clone, Default)]
pub(crate) struct Interpolator {
    samples: Vec<f32>,
    /// Where the next output falls, from the start of the next block.
    position: i64,
}

impl Interpolator {
    /// Fills `out`, which lasts as long as `input` to within a sample. `step` is the input's rate
    /// divided by the output's, and at most 1.
    pub fn convert(&mut self, input: &[f32], step: f64, out: &mut [f32]) {
        self.samples.drain(..self.samples.len().saturating_sub(HISTORY));
        self.samples.resize(HISTORY, 0.0);
        self.samples.extend(input);
        let step = (step * ONE as f64).round() as i64;
        let mut position = self.position + ONE;
        for sample in out {
            let index = ((position >> ONE.ilog2()) as usize).min(input.len() + 1);
            let &[a, b, c, d, ..] = &self.samples[index..] else { break };
            let t = (position - index as i64 * ONE) as f32 / ONE as f32;
            // The Catmull-Rom spline between b and c.
            let cubic = 3.0 * (b - c) + d - a;
            *sample = b + 0.5 * t * (c - a + t * (2.0 * a - 5.0 * b + 4.0 * c - d + t * cubic));
            position += step;
        }
        self.position = (position - (1 + input.len() as i64) * ONE).clamp(-ONE, ONE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::{level_at, purity};

    #[test]
    fn keeps_pitch_level_and_phase_through_blocks_of_uneven_length() {
        for (from, to) in [(8000, 11025), (8000, 8001), (16000, 31999), (44100, 47003)] {
            let input = Vec::from_iter(Tone::new(440.0, from).take(2 * from as usize));
            let mut interpolator = Interpolator::default();
            let mut out = Vec::new();
            for (n, block) in input.chunks(from as usize / 50).enumerate() {
                let start = out.len();
                out.resize(((n + 1) * to as usize + 25) / 50, 0.0);
                interpolator.convert(block, f64::from(from) / f64::from(to), &mut out[start..]);
            }
            let second = &out[to as usize..];
            assert!((level_at(second, 440.0, to) - 0.5).abs() < 0.001, "{from} to {to}");
            assert!(purity(second, 440.0, to) > 0.9999, "{from} to {to}");
        }
    }
}

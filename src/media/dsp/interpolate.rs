//! Cheap upsampling by cubic interpolation, for when a [`super::Resampler`] costs too much.

use crate::media::frames::{Frames, Sound, SoundMut};

/// With so many earlier samples, a block can be read without the one after it.
const HISTORY: usize = 5;
/// One input sample, in the fixed point of positions.
const ONE: i64 = 1 << 32;

#[derive(Clone, Default)]
pub(crate) struct Interpolator {
    input: Frames,
    /// Where the next output falls, from the start of the next block.
    position: i64,
}

impl Interpolator {
    /// Fills `out`, which has the channels of `input`, no lower a rate, and its length to within a frame.
    pub fn convert(&mut self, input: Sound<'_>, mut out: SoundMut<'_>) {
        self.input.set_spec(input.spec);
        self.input.remove(..self.input.len().saturating_sub(HISTORY));
        self.input.resize(HISTORY);
        self.input.append(input);
        let step = f64::from(input.spec.rate) / f64::from(out.spec.rate);
        let step = (step * ONE as f64).round() as i64;
        let (channels, length) = (input.spec.channels, input.len());
        let mut position = self.position + ONE;
        for frame in out.frames_mut() {
            let index = ((position >> ONE.ilog2()) as usize).min(length + 1);
            let t = (position - index as i64 * ONE) as f32 / ONE as f32;
            for (channel, sample) in frame.iter_mut().enumerate() {
                let at = |next: usize| self.input.samples[(index + next) * channels + channel];
                let (a, b, c, d) = (at(0), at(1), at(2), at(3));
                // The Catmull-Rom spline between b and c.
                let cubic = 3.0 * (b - c) + d - a;
                *sample = b + 0.5 * t * (c - a + t * (2.0 * a - 5.0 * b + 4.0 * c - d + t * cubic));
            }
            position += step;
        }
        self.position = (position - (1 + length as i64) * ONE).clamp(-ONE, ONE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::media::frames::SampleSpec;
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
                interpolator.convert(
                    Sound { spec: SampleSpec::mono(from), samples: block },
                    SoundMut { spec: SampleSpec::mono(to), samples: &mut out[start..] },
                );
            }
            let second = &out[to as usize..];
            assert!((level_at(second, 440.0, to) - 0.5).abs() < 0.001, "{from} to {to}");
            assert!(purity(second, 440.0, to) > 0.9999, "{from} to {to}");
        }
    }
}

//! Rate conversion of a stream that comes in pieces of any size.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{
    Async, FixedAsync, Resampler as _, Resizable, SincInterpolationParameters,
    SincInterpolationType, WindowFunction,
};

/// The filter's length in samples of the lower rate. At 8 kHz it is flat to 3.4 kHz, down 70 dB
/// from 4.2 kHz, and delays by 4 ms.
const TAPS: usize = 64;
/// The middle of the filter's slope, as a share of the lower Nyquist frequency.
const CUTOFF: f32 = 0.95;
const CHUNK: usize = 512;

pub(crate) struct Resampler {
    from: u32,
    to: u32,
    /// `None` between equal rates, where samples pass untouched.
    filter: Option<Async<f32>>,
    /// Frames of the filter's initial delay that are still to be dropped.
    delay_left: usize,
    frames_in: u64,
    frames_out: u64,
}

/// Passes samples untouched until it is retuned.
impl Default for Resampler {
    fn default() -> Self {
        Self::new(1, 1)
    }
}

impl Resampler {
    pub fn new(from: u32, to: u32) -> Self {
        let filter = (from != to).then(|| {
            let length = TAPS * from as usize / from.min(to) as usize;
            let parameters = SincInterpolationParameters::new(length, WindowFunction::Blackman)
                .f_cutoff(CUTOFF)
                .interpolation(SincInterpolationType::Linear);
            let ratio = f64::from(to) / f64::from(from);
            Async::new_sinc(ratio, 1.0, &parameters, CHUNK, 1, FixedAsync::Input)
                .expect("rates are positive")
        });
        let delay_left = filter.as_ref().map_or(0, Async::output_delay);
        Self { from, to, filter, delay_left, frames_in: 0, frames_out: 0 }
    }

    /// Resamples `input` and appends the output that is ready.
    pub fn push(&mut self, input: &[f32], out: &mut Vec<f32>) {
        let Some(filter) = &mut self.filter else {
            return out.extend_from_slice(input);
        };
        let before = out.len();
        for chunk in input.chunks(CHUNK) {
            filter.set_chunk_size(chunk.len()).expect("the chunk is within the maximum");
            let start = out.len();
            let room = filter.output_frames_next();
            out.resize(start + room, 0.0);
            let source = InterleavedSlice::new(chunk, 1, chunk.len()).expect("sized to fit");
            let mut target =
                InterleavedSlice::new_mut(&mut out[start..], 1, room).expect("sized to fit");
            let (_, made) =
                filter.process_into_buffer(&source, &mut target, None).expect("sized to fit");
            out.truncate(start + made);
        }
        let dropped = self.delay_left.min(out.len() - before);
        out.drain(before..before + dropped);
        self.delay_left -= dropped;
        self.frames_in += input.len() as u64;
        self.frames_out += (out.len() - before) as u64;
    }

    /// Appends what the filter still holds, so that the output lasts as long as the input did.
    pub fn finish(&mut self, out: &mut Vec<f32>) {
        let total = (self.frames_in * u64::from(self.to)).div_ceil(self.from.into());
        let end = out.len() + total.saturating_sub(self.frames_out) as usize;
        while out.len() < end {
            self.push(&[0.0; CHUNK], out);
        }
        out.truncate(end);
    }

    /// Changes either rate mid-stream, appending what the old filter still holds.
    pub fn retune(&mut self, from: u32, to: u32, out: &mut Vec<f32>) {
        if (from, to) != (self.from, self.to) {
            self.finish(out);
            *self = Self::new(from, to);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::{decibels, level_at, rms};

    fn converted(hertz: f64, from: u32, to: u32) -> Vec<f32> {
        let input: Vec<f32> = Tone::new(hertz, from).take(from as usize).collect();
        let mut resampler = Resampler::new(from, to);
        let mut out = Vec::new();
        // Uneven pieces, as callbacks give them.
        for piece in input.chunks(701) {
            let (one, rest) = piece.split_at(1);
            resampler.push(one, &mut out);
            resampler.push(rest, &mut out);
        }
        resampler.finish(&mut out);
        out
    }

    #[test]
    fn keeps_length_pitch_and_level() {
        for (from, to) in [(48000, 8000), (8000, 48000), (44100, 48000), (192_000, 44100)] {
            let out = converted(3400.0, from, to);
            assert_eq!(out.len(), to as usize);
            let middle = &out[to as usize / 4..][..to as usize / 2];
            let level = decibels(level_at(middle, 3400.0, to) / 0.5);
            assert!(level.abs() < 0.1, "{from} to {to}: {level} dB");
        }
    }

    #[test]
    fn leaves_no_alias_or_image() {
        assert!(decibels(rms(&converted(4300.0, 48000, 8000)[1000..7000]) / 0.35) < -70.0);
        let raised = converted(3400.0, 8000, 48000);
        assert!(decibels(level_at(&raised[12000..36000], 4600.0, 48000) / 0.5) < -70.0);
    }

    #[test]
    fn equal_rates_pass_untouched() {
        assert!(converted(440.0, 8000, 8000).into_iter().eq(Tone::new(440.0, 8000).take(8000)));
    }
}

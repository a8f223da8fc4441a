//! Conversion of the rate and the channels of a stream that comes in pieces of any size.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{
    Async, FixedAsync, Resampler as _, Resizable, SincInterpolationParameters,
    SincInterpolationType, WindowFunction,
};

use crate::media::frames::{Frames, SampleSpec, Sound};

/// The filter's length in samples of the lower rate. At 8 kHz it is flat to 3.4 kHz, down 70 dB
/// from 4.2 kHz, and delays by 4 ms.
const TAPS: usize = 64;
/// The middle of the filter's slope, as a share of the lower Nyquist frequency.
const CUTOFF: f32 = 0.95;
const CHUNK: usize = 512;

/// Converts sound to the rate and the channels of the frames that it appends to. Either side may
/// change at any call.
#[derive(Default)]
pub(crate) struct Resampler {
    /// `None` between equal rates, where samples pass untouched.
    filter: Option<Filter>,
    /// In the fewer channels of the two sides.
    narrowed: Frames,
    converted: Frames,
}

impl Resampler {
    /// Appends the output that is ready.
    pub fn push(&mut self, sound: Sound<'_>, out: &mut Frames) {
        let from = SampleSpec::new(sound.spec.rate, sound.spec.channels.min(out.spec.channels));
        if self.filter.as_ref().is_some_and(|it| (it.from, it.to) != (from, out.spec.rate)) {
            self.finish(out);
        }
        if from.rate == out.spec.rate {
            return out.append(sound);
        }
        self.narrowed.reset(from, 0);
        self.narrowed.append(sound);
        self.converted.reset(SampleSpec { rate: out.spec.rate, ..from }, 0);
        let filter = self.filter.get_or_insert_with(|| Filter::new(from, out.spec.rate));
        filter.push(self.narrowed.view(), &mut self.converted);
        out.append(self.converted.view());
    }

    /// Appends what the filter still holds, so that the output lasts as long as the input did.
    pub fn finish(&mut self, out: &mut Frames) {
        let Some(mut filter) = self.filter.take() else { return };
        let total = (filter.frames_in * u64::from(filter.to)).div_ceil(filter.from.rate.into());
        let lacking = total.saturating_sub(filter.frames_out) as usize;
        self.narrowed.reset(filter.from, CHUNK);
        self.converted.clear();
        while self.converted.len() < lacking {
            filter.push(self.narrowed.view(), &mut self.converted);
        }
        out.append(self.converted.slice(..lacking));
    }
}

struct Filter {
    from: SampleSpec,
    to: u32,
    sinc: Async<f32>,
    /// Frames of the filter's initial delay that are still to be dropped.
    delay_left: usize,
    frames_in: u64,
    frames_out: u64,
}

impl Filter {
    fn new(from: SampleSpec, to: u32) -> Self {
        let length = TAPS * from.rate as usize / from.rate.min(to) as usize;
        let parameters = SincInterpolationParameters::new(length, WindowFunction::Blackman)
            .f_cutoff(CUTOFF)
            .interpolation(SincInterpolationType::Linear);
        let ratio = f64::from(to) / f64::from(from.rate);
        let sinc =
            Async::new_sinc(ratio, 1.0, &parameters, CHUNK, from.channels, FixedAsync::Input)
                .expect("rates are positive");
        Self { from, to, delay_left: sinc.output_delay(), sinc, frames_in: 0, frames_out: 0 }
    }

    fn push(&mut self, sound: Sound<'_>, out: &mut Frames) {
        let channels = self.from.channels;
        let before = out.len();
        for chunk in sound.samples.chunks(CHUNK * channels) {
            let frames = chunk.len() / channels;
            self.sinc.set_chunk_size(frames).expect("the chunk is within the maximum");
            let start = out.len();
            let room = self.sinc.output_frames_next();
            out.resize(start + room);
            let source = InterleavedSlice::new(chunk, channels, frames).expect("sized to fit");
            let mut target =
                InterleavedSlice::new_mut(out.slice_mut(start..).samples, channels, room)
                    .expect("sized to fit");
            let (_, made) =
                self.sinc.process_into_buffer(&source, &mut target, None).expect("sized to fit");
            out.resize(start + made);
        }
        let dropped = self.delay_left.min(out.len() - before);
        out.remove(before..before + dropped);
        self.delay_left -= dropped;
        self.frames_in += sound.len() as u64;
        self.frames_out += (out.len() - before) as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::{decibels, level_at, rms};

    fn converted(hertz: f64, from: u32, to: u32) -> Vec<f32> {
        let input: Vec<f32> = Tone::new(hertz, from).take(from as usize).collect();
        let mut resampler = Resampler::default();
        let mut out = Frames::new(SampleSpec::mono(to));
        // Uneven pieces, as callbacks give them.
        for piece in input.chunks(701) {
            let (one, rest) = piece.split_at(1);
            for samples in [one, rest] {
                resampler.push(Sound { spec: SampleSpec::mono(from), samples }, &mut out);
            }
        }
        resampler.finish(&mut out);
        out.samples
    }

    #[test]
    fn each_channel_keeps_its_sound() {
        let tones = Tone::new(500.0, 44100).zip(Tone::new(1300.0, 44100)).take(44100);
        let samples = Vec::from_iter(tones.flat_map(<[f32; 2]>::from));
        let mut out = Frames::new(SampleSpec::new(48000, 3));
        Resampler::default()
            .push(Frames { spec: SampleSpec::new(44100, 2), samples }.view(), &mut out);
        for (channel, levels) in [[0.5, 0.0], [0.0, 0.5], [0.0, 0.0]].into_iter().enumerate() {
            for (hertz, level) in [500.0, 1300.0].into_iter().zip(levels) {
                assert!(
                    (level_at(&out.channel(channel)[..24000], hertz, 48000) - level).abs() < 0.002
                );
            }
        }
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

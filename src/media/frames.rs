//! Sound with its rate and its channels.
//!
//! A *sample* is an `f32` in -1..1, which holds 24 bits exactly. A *frame* is one sample of each
//! channel. Lengths and positions count frames.

use std::borrow::Cow;
use std::iter::repeat_n;
use std::ops::{Bound, Range, RangeBounds};
use std::time::Duration;

use crate::base::time::duration_of;
use crate::wire::wav;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SampleSpec {
    pub rate: u32,
    /// At least 1.
    pub channels: usize,
    /// How many bits of each sample a file should keep: 16 or 24.
    pub bits: u16,
}

impl SampleSpec {
    pub const fn new(rate: u32, channels: usize) -> Self {
        Self { rate, channels, bits: 16 }
    }

    pub const fn mono(rate: u32) -> Self {
        Self::new(rate, 1)
    }

    pub fn duration(self, frames: usize) -> Duration {
        duration_of(frames as u64, self.rate)
    }

    /// The bytes of a frame in a file.
    pub fn frame_size(self) -> usize {
        self.channels * usize::from(self.bits / 8)
    }

    /// See [`wav::header`].
    pub fn wav_header(self, length: Option<u64>) -> Vec<u8> {
        wav::header(self.rate, self.channels as u16, self.bits, length)
    }
}

/// Interleaved samples. `samples` holds whole frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Frames<S = Vec<f32>> {
    pub spec: SampleSpec,
    pub samples: S,
}

pub(crate) type Sound<'a> = Frames<&'a [f32]>;
pub(crate) type SoundMut<'a> = Frames<&'a mut [f32]>;

impl<S: AsRef<[f32]>> Frames<S> {
    #[cfg(any(test, fuzzing))]
    pub fn mono(rate: u32, samples: S) -> Self {
        Self { spec: SampleSpec::mono(rate), samples }
    }

    pub fn len(&self) -> usize {
        self.samples.as_ref().len() / self.spec.channels
    }

    pub fn is_empty(&self) -> bool {
        self.samples.as_ref().is_empty()
    }

    pub fn duration(&self) -> Duration {
        self.spec.duration(self.len())
    }

    pub fn view(&self) -> Sound<'_> {
        Frames { spec: self.spec, samples: self.samples.as_ref() }
    }

    pub fn slice(&self, frames: impl RangeBounds<usize>) -> Sound<'_> {
        Frames { spec: self.spec, samples: &self.samples.as_ref()[self.samples_of(frames)] }
    }

    /// The last `frames`, or all if there are fewer.
    pub fn tail(&self, frames: usize) -> Sound<'_> {
        self.slice(self.len().saturating_sub(frames)..)
    }

    pub fn frames(&self) -> std::slice::ChunksExact<'_, f32> {
        self.samples.as_ref().chunks_exact(self.spec.channels)
    }

    /// The mean square of all channels.
    pub fn power(&self) -> f32 {
        power(self.samples.as_ref())
    }

    pub fn channel(&self, index: usize) -> Cow<'_, [f32]> {
        match self.spec.channels {
            1 => self.samples.as_ref().into(),
            _ => self.frames().map(|frame| frame[index]).collect(),
        }
    }

    /// The mean of the channels.
    pub fn downmix(&self) -> Cow<'_, [f32]> {
        match self.spec.channels {
            1 => self.samples.as_ref().into(),
            _ => self.frames().flat_map(|frame| remix(frame, 1)).collect(),
        }
    }

    /// What to analyse, for a decision that holds for all channels. A downmix would not do, since
    /// channels of opposite polarity cancel in it.
    pub fn loudest_channel(&self) -> Cow<'_, [f32]> {
        let channels = (0..self.spec.channels).map(|index| self.channel(index));
        channels.max_by(|a, b| power(a).total_cmp(&power(b))).unwrap_or_default()
    }

    fn samples_of(&self, frames: impl RangeBounds<usize>) -> Range<usize> {
        let start = match frames.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match frames.end_bound() {
            Bound::Included(&last) => last + 1,
            Bound::Excluded(&end) => end,
            Bound::Unbounded => self.len(),
        };
        start * self.spec.channels..end * self.spec.channels
    }
}

impl<S: AsRef<[f32]> + AsMut<[f32]>> Frames<S> {
    pub fn slice_mut(&mut self, frames: impl RangeBounds<usize>) -> SoundMut<'_> {
        let samples = self.samples_of(frames);
        Frames { spec: self.spec, samples: &mut self.samples.as_mut()[samples] }
    }

    pub fn split_at_mut(&mut self, frame: usize) -> (SoundMut<'_>, SoundMut<'_>) {
        let (before, after) = self.samples.as_mut().split_at_mut(frame * self.spec.channels);
        (Frames { spec: self.spec, samples: before }, Frames { spec: self.spec, samples: after })
    }

    pub fn reverse(&mut self) {
        self.samples.as_mut().reverse();
        self.frames_mut().for_each(<[f32]>::reverse);
    }

    pub fn frames_mut(&mut self) -> std::slice::ChunksExactMut<'_, f32> {
        self.samples.as_mut().chunks_exact_mut(self.spec.channels)
    }

    /// Gives all channels the same sound.
    pub fn fill_with(&mut self, mut next_sample: impl FnMut() -> f32) {
        self.frames_mut().for_each(|frame| frame.fill(next_sample()));
    }
}

/// Empty, with a spec that is yet to be set.
impl Default for Frames {
    fn default() -> Self {
        Self::new(SampleSpec::mono(1))
    }
}

impl Frames {
    pub fn new(spec: SampleSpec) -> Self {
        Self { spec, samples: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.samples.clear();
    }

    /// Replaces the sound with `frames` of silence.
    pub fn reset(&mut self, spec: SampleSpec, frames: usize) {
        self.spec = spec;
        self.clear();
        self.resize(frames);
    }

    /// Cuts the end off, or adds silence to it.
    pub fn resize(&mut self, frames: usize) {
        self.samples.resize(frames * self.spec.channels, 0.0);
    }

    pub fn remove(&mut self, frames: impl RangeBounds<usize>) {
        self.samples.drain(self.samples_of(frames));
    }

    pub fn insert_silence(&mut self, at: usize, frames: usize) {
        self.samples.splice(self.samples_of(at..at), repeat_n(0.0, frames * self.spec.channels));
    }

    /// Mixes what it holds up or down, and takes that to have the new rate.
    pub fn set_spec(&mut self, spec: SampleSpec) {
        if spec.channels == self.spec.channels || self.is_empty() {
            self.spec = spec;
        } else {
            let old = std::mem::replace(self, Self::new(spec));
            self.append(old.view());
        }
    }

    /// Adds sound of the same rate, mixed up or down as [`remix`] says.
    pub fn append(&mut self, sound: Sound<'_>) {
        if sound.spec.channels == self.spec.channels {
            return self.samples.extend_from_slice(sound.samples);
        }
        let channels = self.spec.channels;
        self.samples.extend(sound.frames().flat_map(|frame| remix(frame, channels)));
    }
}

/// The mean square.
pub(crate) fn power(samples: &[f32]) -> f32 {
    samples.iter().map(|sample| sample * sample).sum::<f32>() / samples.len().max(1) as f32
}

/// One frame in another number of channels. Mono goes to all of them. Other sound keeps its
/// channels, and those that are left over are folded in, in turn, by their mean.
pub(crate) fn remix(frame: &[f32], channels: usize) -> impl Iterator<Item = f32> {
    (0..channels).map(move |channel| match frame {
        &[mono] => mono,
        _ => {
            let folded = frame.iter().skip(channel).step_by(channels);
            folded.clone().sum::<f32>() / folded.len().max(1) as f32
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_are_mixed_up_and_down() {
        for (frame, wanted) in [
            (&[1.0][..], &[1.0, 1.0, 1.0][..]),
            (&[1.0, 2.0], &[1.5]),
            (&[1.0, 2.0], &[1.0, 2.0, 0.0, 0.0]),
            (&[1.0, 2.0, 5.0], &[3.0, 2.0]),
        ] {
            let mut sound = Frames::new(SampleSpec::new(8000, frame.len()));
            sound.samples = frame.repeat(2);
            sound.set_spec(SampleSpec::new(8000, wanted.len()));
            assert_eq!((sound.len(), sound.samples), (2, wanted.repeat(2)));
        }
    }
}

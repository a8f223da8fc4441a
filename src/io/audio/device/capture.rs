//! Turns a microphone's callbacks into the call's blocks, without I/O or a clock.

use super::xrun::{DeviceClock, Timing};
use crate::base::time::{Time, frames_in};
use crate::media::dsp::Resampler;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::pace::{MAX_CATCH_UP, Supply};

/// Sound that the device has lost.
struct Gap {
    /// Where in `recorded` it belongs.
    position: usize,
    frames: u64,
}

#[derive(Default)]
pub(super) struct Capture {
    clock: DeviceClock,
    /// Audio at the device's rate, held until it is known whether an overrun preceded it.
    held: Frames,
    resampler: Resampler,
    /// Sound at the call's rate.
    recorded: Frames,
    gap: Option<Gap>,
}

impl Capture {
    /// Takes the sound of a callback that came `at` this time, for blocks of this `spec`.
    /// Returns whether an overrun was found.
    pub fn push(&mut self, at: Time, sound: Sound<'_>, spec: SampleSpec) -> bool {
        self.held.set_spec(sound.spec);
        self.held.append(sound);
        let lost = match self.clock.callback(at, sound.duration()) {
            Timing::Behind => return false,
            Timing::InTime => None,
            Timing::Lost(lost) => Some(lost),
        };
        self.recorded.set_spec(spec);
        if let Some(lost) = lost {
            let position = self.recorded.len();
            self.gap.get_or_insert(Gap { position, frames: 0 }).frames +=
                frames_in(lost, spec.rate);
        }
        self.resampler.push(self.held.view(), &mut self.recorded);
        self.held.clear();
        lost.is_some()
    }

    /// A gap is given in whole blocks, so that timestamps stay multiples of the block. Silence
    /// makes up the rest of it.
    pub fn pop(&mut self, block: &mut Frames) -> Option<Supply> {
        self.recorded.set_spec(block.spec);
        let size = block.len();
        if let Some(Gap { position, frames }) = self.gap.take_if(|gap| gap.position < size) {
            let whole = frames / size as u64;
            let padding = if position == 0 {
                frames % size as u64
            } else {
                frames.min((size - position) as u64)
            };
            self.recorded.insert_silence(position, padding as usize);
            if position == 0 && whole > 0 {
                return Some(Supply::Gap(whole));
            }
            self.gap =
                (frames > padding).then_some(Gap { position: size, frames: frames - padding });
        }
        let overdue = self.recorded.len().checked_sub(size)?;
        let before_gap = self.gap.as_ref().map_or(overdue, |gap| overdue.min(gap.position));
        let stale = if overdue as u64 > frames_in(MAX_CATCH_UP, block.spec.rate) {
            before_gap / size
        } else {
            0
        };
        block.samples.copy_from_slice(self.recorded.slice(..size).samples);
        let used = stale.max(1) * size;
        self.recorded.remove(..used);
        self.gap.iter_mut().for_each(|gap| gap.position -= used);
        Some(if stale > 0 { Supply::Gap(stale as u64) } else { Supply::Block })
    }

    /// How much more sound a block of `size` frames needs.
    pub fn lacking(&self, size: usize) -> usize {
        size.saturating_sub(self.recorded.len())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SPEC: SampleSpec = SampleSpec::mono(8000);
    const BLOCK: usize = 128;
    const PERIOD: usize = 80;

    /// A device whose every sample is its own number, from 1. Its callbacks in `lost` never
    /// happen, and the loop sleeps through those in `unwatched`. Returns each sample that is
    /// sent, at its timestamp.
    fn send(lost: std::ops::Range<usize>, unwatched: std::ops::Range<usize>) -> Vec<Option<f32>> {
        let mut capture = Capture::default();
        let mut sent = Vec::new();
        let mut block = Frames { spec: SPEC, samples: vec![0.0; BLOCK] };
        for index in (0..600).filter(|index| !lost.contains(index)) {
            let samples = Vec::from_iter((1..=PERIOD).map(|n| (index * PERIOD + n) as f32));
            capture.push(
                Time::ZERO + Duration::from_millis(10 * (index as u64 + 1)),
                Sound { spec: SPEC, samples: &samples },
                SPEC,
            );
            while let Some(supply) =
                (!unwatched.contains(&index)).then(|| capture.pop(&mut block)).flatten()
            {
                match supply {
                    Supply::Block => sent.extend(block.samples.iter().copied().map(Some)),
                    Supply::Gap(blocks) => sent.resize(sent.len() + blocks as usize * BLOCK, None),
                }
            }
        }
        sent
    }

    #[test]
    fn after_an_overrun_every_sample_still_has_its_own_timestamp() {
        for start in 100..108 {
            for length in [0, 2, 3, 8, 300] {
                let sent = send(start..start + length, 0..0);
                let sound = sent.iter().enumerate().filter_map(|(index, sample)| {
                    Some((index, sample.filter(|&sample| sample > 0.0)?))
                });
                assert!(
                    sound.clone().all(|(index, sample)| (sample - index as f32).abs() <= 2.0),
                    "{start} {length}"
                );
                assert!(sound.count() > (600 - length) * PERIOD - BLOCK);
                let skipped = sent.iter().filter(|sample| sample.is_none()).count();
                assert!(skipped + 2 * BLOCK > length * PERIOD, "{skipped} of {length}");
            }
        }
    }

    #[test]
    fn sound_that_has_waited_too_long_is_a_gap_too() {
        for lost in [0..0, 150..160] {
            let sent = send(lost, 100..200);
            assert!(
                sent[8200..14000].iter().all(|sample| sample.is_none_or(|sample| sample == 0.0))
            );
            assert!((sent.last().unwrap().unwrap() - sent.len() as f32).abs() <= 2.0);
        }
    }
}

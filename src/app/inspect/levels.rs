//! Listens to a stream for silence and clipping.
//!
//! Decoding costs far more than all else that a survey does. So a small capture is heard whole,
//! and of a large one only runs of packets, spread evenly.

use std::time::Duration;

use crate::media::codec::{Decoder, Models};
use crate::media::frames::Frames;
use crate::wire::payload::Format;

/// The mean square of 60 dB below full scale.
const SILENCE: f32 = 1e-6;
/// G.711's largest sample is 0.98.
const FULL_SCALE: f32 = 0.97;
/// A block is clipped if one in so many of its samples is at full scale.
const CLIPPED_ONE_IN: usize = 50;
const RUN: u64 = 25;
/// A decoder that starts in mid-stream needs this many packets to find the level.
const WARM_UP: u64 = 3;
/// How many packets of a capture are all heard, and one in how many runs after that. The first of
/// each pair is for PCM, and the second for compressed sound.
const MAX_HEARD_WHOLE: [u64; 2] = [10_000, 600];
const ONE_RUN_IN: [u64; 2] = [32, 128];
/// A stream that has been silent so far is heard this many times as often, so that a quiet listener
/// is not taken for a dead microphone.
const WHILE_SILENT: u64 = 8;
const MAX_DECODERS: usize = 64;
/// A decoder is free once its stream has not used it for this long.
const MAX_IDLE: Duration = Duration::from_secs(1);

/// Counts of blocks.
#[derive(Clone, Copy, Default)]
pub(crate) struct Levels {
    pub offered: u64,
    pub heard: u64,
    pub silent: u64,
    pub clipped: u64,
    is_in_run: bool,
}

impl Levels {
    pub(super) fn merge(&mut self, other: &Self) {
        self.offered += other.offered;
        self.heard += other.heard;
        self.silent += other.silent;
        self.clipped += other.clipped;
    }

    /// Returns the share of the blocks heard that `count` is, if any was heard.
    pub fn share(&self, count: u64) -> Option<f64> {
        (self.heard > 0).then(|| count as f64 / self.heard as f64)
    }

    fn add(&mut self, block: &Frames) {
        let at_full_scale =
            block.samples.iter().filter(|sample| sample.abs() >= FULL_SCALE).count();
        self.heard += 1;
        self.silent += u64::from(block.power() < SILENCE);
        self.clipped += u64::from(at_full_scale >= (block.samples.len() / CLIPPED_ONE_IN).max(3));
    }
}

/// One block of a stream. `stream` is any number that tells the streams apart.
pub(super) struct Block<'a> {
    pub stream: u64,
    pub time: Duration,
    pub format: Format,
    pub payload: &'a [u8],
}

struct Slot {
    stream: u64,
    used: Duration,
    decoder: Decoder,
    /// How many blocks it has decoded in a row, and the number of the next.
    in_a_row: u64,
    next: u64,
}

/// Chooses the blocks to hear, for all the streams of a capture.
#[derive(Default)]
pub(super) struct Sampler {
    offered: [u64; 2],
    slots: Vec<Slot>,
    sound: Frames,
}

impl Sampler {
    pub fn offer(&mut self, block: &Block<'_>, levels: &mut Levels) {
        let is_pcm = block.format.encoding.is_pcm();
        let cost = usize::from(!is_pcm);
        let number = levels.offered;
        levels.offered += 1;
        self.offered[cost] += 1;
        if number.is_multiple_of(RUN) {
            // Each stream has its own turn, so that few need a decoder at once.
            let period =
                ONE_RUN_IN[cost] / if levels.silent == levels.heard { WHILE_SILENT } else { 1 };
            let turn = fastrand::Rng::with_seed(block.stream).u64(..period);
            levels.is_in_run =
                self.offered[cost] < MAX_HEARD_WHOLE[cost] || number / RUN % period == turn;
        }
        if !levels.is_in_run {
            return;
        }
        self.sound.clear();
        if is_pcm {
            Decoder::new(block.format, false, Models::None).decode(block.payload, &mut self.sound);
            return levels.add(&self.sound);
        }
        let Some(index) = self.slot_for(block) else { return levels.is_in_run = false };
        let slot = &mut self.slots[index];
        slot.in_a_row = if slot.next == number { slot.in_a_row + 1 } else { 1 };
        slot.next = number + 1;
        slot.used = block.time;
        slot.decoder.decode(block.payload, &mut self.sound);
        if slot.in_a_row > WARM_UP {
            levels.add(&self.sound);
        }
    }

    fn slot_for(&mut self, block: &Block<'_>) -> Option<usize> {
        let is_own =
            |slot: &Slot| slot.stream == block.stream && slot.decoder.format() == block.format;
        if let Some(index) = self.slots.iter().position(is_own) {
            return Some(index);
        }
        self.slots.retain(|slot| {
            slot.stream != block.stream && slot.used.abs_diff(block.time) < MAX_IDLE
        });
        (self.slots.len() < MAX_DECODERS).then(|| {
            let decoder = Decoder::new(block.format, true, Models::None);
            self.slots.push(Slot {
                stream: block.stream,
                used: block.time,
                decoder,
                in_a_row: 0,
                next: 0,
            });
            self.slots.len() - 1
        })
    }
}

//! Making the sound: real blocks, substitutes and quiet.

use crate::buffer::Block;
use crate::codec::{ComfortNoise, Decoder, Format};
use crate::dsp::apply_ramp;
use crate::time::MediaTime;

const SCRAP: MediaTime = MediaTime::from_millis(2);
const EXACT_COPIES: u32 = 5;
const FADING_COPIES: u32 = 3;

/// Each method leaves its result in `out`, and returns how long that lasts.
pub(super) struct Voice {
    decoder: Decoder,
    last_block: Vec<f32>,
    copies: u32,
    pub noise: ComfortNoise,
}

impl Voice {
    pub fn new(format: Format, frames: usize) -> Self {
        Self {
            decoder: Decoder::new(format),
            last_block: vec![0.0; frames],
            copies: 0,
            noise: ComfortNoise::default(),
        }
    }

    pub fn rate(&self) -> u32 {
        self.decoder.format().rate
    }

    pub fn block_length(&self) -> MediaTime {
        MediaTime::from_frames(self.last_block.len() as i64, self.rate())
    }

    /// Plays `block` from `cursor` on.
    pub fn play(&mut self, block: &Block, cursor: MediaTime, out: &mut Vec<f32>) -> MediaTime {
        if block.format != self.decoder.format() {
            self.decoder = Decoder::new(block.format);
        }
        self.copies = 0;
        self.decoder.decode(&block.payload, out);
        // A scrap at the end of a file would make a buzz of a substitute, and a flood of marks.
        let is_scrap = block.span.length < SCRAP && out.len() < self.last_block.len();
        self.last_block.drain(..if is_scrap { out.len() } else { self.last_block.len() });
        self.last_block.extend(&*out);
        out.drain(..(cursor - block.span.start).frames(self.rate()).min(out.len()));
        block.span.end() - cursor
    }

    /// Plays a copy of the last block, or as much of one as fits in `room`. A codec that can
    /// conceal does that instead, with the help of the block that comes `after` the room.
    pub fn substitute(
        &mut self,
        room: MediaTime,
        after: Option<&Block>,
        out: &mut Vec<f32>,
    ) -> MediaTime {
        let length = room.min(self.block_length());
        let frames = length.frames(self.rate());
        let next = after.filter(|next| length == room && next.format == self.decoder.format());
        if next.is_some() && self.decoder.conceal(frames, next.map(|next| &next.payload[..]), out) {
            return length;
        }
        if self.copies >= EXACT_COPIES + FADING_COPIES || !self.decoder.conceal(frames, None, out) {
            out.extend(self.last_block.iter().take(frames));
        }
        if let Some(faded) = self.copies.checked_sub(EXACT_COPIES) {
            let gain = |faded: u32| (1.0 - faded as f32 / FADING_COPIES as f32).max(0.0);
            apply_ramp(out, gain(faded), gain(faded + 1));
        }
        self.copies = self.copies.saturating_add(1);
        length
    }

    /// Plays up to a block of the sender's pause.
    pub fn rest(&mut self, room: MediaTime, out: &mut Vec<f32>) -> MediaTime {
        let length = room.min(self.block_length());
        out.resize(length.frames(self.rate()), 0.0);
        self.noise.fill(out);
        // What was said before a pause must not come back as a substitute after it.
        self.last_block.fill(0.0);
        length
    }
}

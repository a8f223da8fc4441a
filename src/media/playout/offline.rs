//! Playout for a recording: blocks have their places already, and none is ever late.

use super::decoder::StreamDecoder;
use super::{Audio, PlayoutConfig};
use crate::base::time::{MediaTime, Span};
use crate::media::buffer::{Buffer, Upcoming};
use crate::media::frames::Frames;

/// A pause is played in pieces of this length, which is a whole number of frames at any usual rate.
const PAUSE_STEP: MediaTime = MediaTime::from_millis(40);
const MIN_CONCEALMENT_STEP: MediaTime = MediaTime::from_millis(1);

pub(crate) struct OfflinePlayout {
    buffer: Buffer,
    decoder: StreamDecoder,
}

impl OfflinePlayout {
    /// The cursor begins at `start`.
    pub fn new(settings: PlayoutConfig, first: &Audio<'_>, start: MediaTime) -> Self {
        let mut buffer = Buffer::default();
        buffer.advance(start);
        Self { buffer, decoder: StreamDecoder::new(settings, first) }
    }

    /// Returns whether the place was free. The hole before it is loss up to `lost_until`.
    pub fn insert(&mut self, span: Span, audio: &Audio<'_>, lost_until: MediaTime) -> bool {
        self.buffer.insert(span, audio.format, audio.payload, lost_until)
    }

    /// Everything before this has been pulled.
    pub fn cursor(&self) -> MediaTime {
        self.buffer.cursor()
    }

    /// Where the last block ends.
    pub fn end(&self) -> MediaTime {
        self.buffer.cursor() + self.buffer.level()
    }

    /// Puts the next sound in `out`. After the last block, that is a pause.
    pub fn pull(&mut self, out: &mut Frames) {
        let Self { buffer, decoder } = self;
        out.reset(decoder.spec(), 0);
        let length = match buffer.ahead() {
            Upcoming::Block(block) => decoder.play(block, buffer.cursor(), out),
            Upcoming::Loss(room, next) => {
                let length = room.min(decoder.block_length().max(MIN_CONCEALMENT_STEP));
                decoder.conceal(length, next.filter(|_| length == room), out);
                length
            }
            Upcoming::Pause(room) => pause(decoder, room.min(PAUSE_STEP), out),
            Upcoming::Nothing => pause(decoder, PAUSE_STEP, out),
        };
        decoder.remember(out.view());
        buffer.advance(length);
    }
}

fn pause(decoder: &mut StreamDecoder, length: MediaTime, out: &mut Frames) -> MediaTime {
    decoder.play_pause(length, out);
    length
}

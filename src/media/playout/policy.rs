//! The interface and state that fixed and adaptive playout share.

use std::ops::Range;

use super::Request;
use super::decoder::StreamDecoder;
use super::timeline::Next;
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::{Buffer, Upcoming};
use crate::media::frames::Frames;

pub(super) const fn millis(count: i64) -> MediaTime {
    MediaTime::from_millis(count)
}

/// Errors in the lag within this range are not corrected.
pub(super) const TOLERANCE: Range<MediaTime> = millis(-1)..millis(4);

/// Total audio concealed, and added or removed to adjust the playout delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Adjustments {
    pub concealed: MediaTime,
    pub added: MediaTime,
    pub removed: MediaTime,
}

/// What concealment does to the position in the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cursor {
    /// The missing audio is given up.
    Advances,
    /// The missing audio can still play, later than it was due.
    Stays,
}

/// The state that a playout policy acts on.
pub(super) struct JitterBuffer {
    pub buffer: Buffer,
    pub decoder: StreamDecoder,
    pub adjustments: Adjustments,
    /// The longest of the recent blocks.
    pub block: MediaTime,
    /// Audio that the output has pulled ahead of time.
    pub reserve: MediaTime,
    /// The sender is pausing, so an empty buffer is no underrun.
    pub paused: bool,
    /// The sender has left, so nothing is missing any more.
    pub draining: bool,
    /// How much later than a lost packet its repair comes.
    pub repair_delay: MediaTime,
    /// Whether the packet that is being placed is a retransmission.
    pub is_retransmission: bool,
}

impl JitterBuffer {
    /// Fills the empty `out` with concealment, and counts it. The end of a loss blends into the
    /// block after it.
    pub fn conceal(&mut self, length: MediaTime, cursor: Cursor, out: &mut Frames) {
        let passed = if cursor == Cursor::Advances { length } else { MediaTime::ZERO };
        let next = match self.buffer.ahead() {
            Upcoming::Loss(room, next) if passed == room => next,
            _ => None,
        };
        self.decoder.conceal(length, next, out);
        self.adjustments.concealed = self.adjustments.concealed + length;
        self.buffer.advance(passed);
    }

    /// Counts a change in the frames of a block.
    pub fn note_resized(&mut self, before: usize, after: usize) {
        let Adjustments { added, removed, .. } = &mut self.adjustments;
        let total = if after > before { added } else { removed };
        *total = *total + self.decoder.length_of(after.abs_diff(before));
    }

    /// Drops the oldest audio.
    pub fn skip(&mut self, length: MediaTime) {
        self.buffer.advance(length);
        self.adjustments.removed = self.adjustments.removed + length;
    }
}

pub(super) trait Policy: Send {
    /// The level that the buffer should have when a packet has just come.
    fn target(&self, jitter: &JitterBuffer) -> MediaTime;

    fn capacity(&self, jitter: &JitterBuffer) -> MediaTime;

    fn is_playing(&self) -> bool;

    /// The stream position up to which audio has been played or concealed.
    fn filled_until(&self, jitter: &JitterBuffer) -> MediaTime;

    /// Whether [`Self::place`] would leave the newest packet where it can no longer play.
    fn is_too_late(&self, _next: &Next, _jitter: &JitterBuffer) -> bool {
        false
    }

    /// Chooses the position at which the newest packet is stored and played.
    fn place(&mut self, now: Time, next: &Next, jitter: &mut JitterBuffer) -> Span;

    /// A packet has come after a later one.
    fn note_reordered(&mut self, _now: Time, _span: Span) {}

    /// Chooses the position of a restarted stream, of which `buffered` has already arrived.
    fn restart(&mut self, now: Time, buffered: MediaTime, jitter: &JitterBuffer) -> MediaTime;

    /// Something happened that may have left the buffer too full.
    fn note_disturbance(&mut self) {}

    /// How fast to play what `pull` has given.
    fn speed(&self) -> f64 {
        1.0
    }

    /// Fills the empty `out`, which has the decoder's spec, and returns whether there was anything to play yet.
    fn pull(
        &mut self,
        request: Request,
        jitter: &mut JitterBuffer,
        out: &mut Frames,
        mark: &mut dyn FnMut(Mark),
    ) -> bool;
}

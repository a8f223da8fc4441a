//! What the two ways of choosing the delay have in common.

use super::Request;
use super::decoder::StreamDecoder;
use super::timeline::Next;
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Buffer;

/// How much sound has been made up, added and removed since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Adjustments {
    pub concealed: MediaTime,
    pub added: MediaTime,
    pub removed: MediaTime,
}

/// What a policy works on.
pub(super) struct JitterBuffer {
    pub buffer: Buffer,
    pub decoder: StreamDecoder,
    pub adjustments: Adjustments,
    /// The longest of the recent blocks.
    pub block: MediaTime,
    /// What the output has taken early.
    pub reserve: MediaTime,
    /// The sender has said that it is pausing.
    pub paused: bool,
    /// The sender has left, so nothing is missing any more.
    pub draining: bool,
}

impl JitterBuffer {
    /// Drops the oldest audio.
    pub fn skip(&mut self, length: MediaTime) {
        self.buffer.advance(length);
        self.adjustments.removed = self.adjustments.removed + length;
    }
}

pub(super) trait Policy {
    /// The level that the buffer should have when a packet has just come.
    fn target(&self, jitter: &JitterBuffer) -> MediaTime;

    fn capacity(&self, jitter: &JitterBuffer) -> MediaTime;

    fn is_playing(&self) -> bool;

    /// Up to where playout has had sound, real or made up.
    fn filled_until(&self, jitter: &JitterBuffer) -> MediaTime;

    /// Where the newest packet plays. It is stored there next.
    fn place(&mut self, now: Time, next: &Next, jitter: &mut JitterBuffer) -> Span;

    /// A packet has come after a later one.
    fn note_reordered(&mut self, _now: Time, _span: Span) {}

    /// Where a new numbering starts, of which `buffered` has come.
    fn restart(&mut self, now: Time, buffered: MediaTime, jitter: &JitterBuffer) -> MediaTime;

    /// Something happened that may have left the buffer too full.
    fn note_disturbance(&mut self) {}

    /// Fills the empty `out`, and returns whether there was anything to play yet.
    fn pull(
        &mut self,
        request: Request,
        jitter: &mut JitterBuffer,
        out: &mut Vec<f32>,
        mark: &mut dyn FnMut(Mark),
    ) -> bool;
}

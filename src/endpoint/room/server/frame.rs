//! The unit in which a room is mixed.

use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::FrameLength;
use crate::session::Outgoing;

/// The usual frame. Processor time is counted for this much sound, whatever a room's frames are.
pub(in crate::endpoint::room) const FRAME: Duration = FrameLength::USUAL.duration();
/// The longest packet. All others divide it, so every listener's packet begins with its first frame.
pub(super) const CYCLE: Duration = Duration::from_millis(40);
/// The most voices in a frame. With the operator, their SSRCs fit the 15 CSRCs of a header.
pub(super) const MAX_SPEAKERS: usize = 12;
pub(super) const MAX_CHANNELS: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub due: Time,
    pub length: FrameLength,
    /// Its place in the [`CYCLE`].
    pub index: u32,
}

impl Frame {
    pub fn next(self) -> Self {
        let index = (self.index + 1) % self.length.count_in(CYCLE);
        Self { due: self.due + self.length.duration(), index, ..self }
    }

    /// How many samples of each channel it has. At a rate such as 11025 Hz, frames differ by one.
    pub fn size(self, outgoing: &Outgoing, rate: u32) -> usize {
        self.size_since(self.due, outgoing, rate)
    }

    /// The same from `start` to its end.
    pub fn size_since(self, start: Time, outgoing: &Outgoing, rate: u32) -> usize {
        let end = self.due + self.length.duration();
        outgoing.timestamp_at(end, rate).since(outgoing.timestamp_at(start, rate)) as usize
    }
}

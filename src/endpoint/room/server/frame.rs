//! The unit in which a room is mixed.

use std::time::Duration;

use crate::base::time::Time;
use crate::session::Outgoing;

pub(in crate::endpoint::room) const FRAME: Duration = Duration::from_millis(20);
/// The most voices in a frame. With the operator, their SSRCs fit the 15 CSRCs of a header.
pub(super) const MAX_SPEAKERS: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub due: Time,
    /// A long packet begins with an even frame, and leaves with the odd one after it.
    pub is_odd: bool,
}

impl Frame {
    /// At a rate such as 11025 Hz, frames differ by a sample.
    pub fn length(self, outgoing: &Outgoing, rate: u32) -> usize {
        let [start, end] = [self.due, self.due + FRAME].map(|at| outgoing.timestamp_at(at, rate));
        end.since(start) as usize
    }
}

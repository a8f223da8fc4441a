//! Joins streams that follow each other into one, for a gateway.
//!
//! Each has its own numbering, and a room would take the jump between them for loss.

use std::time::Duration;

use crate::base::time::{Time, frames_in};
use crate::wire::rtp::{Header, Sequence, Timestamp};

const PACKET: Duration = Duration::from_millis(20);

/// The newest packet that has been passed on.
#[derive(Clone, Copy)]
struct Newest<L> {
    leg: L,
    time: Time,
    sequence: Sequence,
    timestamp: Timestamp,
}

/// `L` tells the streams apart.
pub(crate) struct Splice<L> {
    newest: Option<Newest<L>>,
    /// What is added to the numbers and the timestamps of the current leg.
    sequence_offset: u16,
    timestamp_offset: u32,
}

impl<L> Default for Splice<L> {
    fn default() -> Self {
        Self { newest: None, sequence_offset: 0, timestamp_offset: 0 }
    }
}

impl<L: Copy + PartialEq> Splice<L> {
    /// The leg of the newest packet, and when that came.
    pub fn newest(&self) -> Option<(L, Time)> {
        self.newest.map(|newest| (newest.leg, newest.time))
    }

    pub fn renumber(&mut self, now: Time, leg: L, mut header: Header, clock_rate: u32) -> Header {
        if let Some(newest) = self.newest.filter(|newest| newest.leg != leg) {
            // Whole packets, so that the new leg's blocks line up with the old one's.
            let packets = ((now - newest.time).div_duration_f32(PACKET).round() as u32).max(1);
            let step = packets.wrapping_mul(frames_in(PACKET, clock_rate) as u32);
            self.sequence_offset = newest.sequence.next().0.wrapping_sub(header.sequence.0);
            self.timestamp_offset =
                newest.timestamp.0.wrapping_add(step).wrapping_sub(header.timestamp.0);
            header.marker = true;
        }
        header.sequence.0 = header.sequence.0.wrapping_add(self.sequence_offset);
        header.timestamp.0 = header.timestamp.0.wrapping_add(self.timestamp_offset);
        if self.newest.is_none_or(|newest| header.sequence.since(newest.sequence) > 0) {
            let Header { sequence, timestamp, .. } = header;
            self.newest = Some(Newest { leg, time: now, sequence, timestamp });
        }
        header
    }
}

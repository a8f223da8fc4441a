//! When each of our last packets left, and how large it was.

use std::collections::VecDeque;

use crate::base::time::Time;
use crate::wire::rtp::Sequence;

/// Five seconds of 20 ms packets.
const MAX_ENTRIES: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub time: Time,
    /// With the IP and UDP headers.
    pub size: u32,
    /// How many packets were sent before it.
    pub index: u64,
}

#[derive(Default)]
pub(crate) struct SendLog {
    newest: Sequence,
    /// Times and sizes, newest first.
    entries: VecDeque<(Time, u32)>,
    packets: u64,
    pub(super) bytes: u64,
}

impl SendLog {
    /// Without `is_kept`, the packet is only counted. That is enough for a receiver that gives no feedback.
    pub fn note(&mut self, now: Time, sequence: Sequence, size: usize, is_kept: bool) {
        self.packets += 1;
        self.bytes += size as u64;
        if !is_kept || sequence != self.newest.next() {
            self.entries = VecDeque::new();
        }
        if is_kept {
            self.entries.truncate(MAX_ENTRIES - 1);
            self.entries.push_front((now, size as u32));
            self.newest = sequence;
        }
    }

    pub fn packets(&self) -> u64 {
        self.packets
    }

    pub(super) fn get(&self, sequence: Sequence) -> Option<Sent> {
        let back = usize::try_from(self.newest.since(sequence)).ok()?;
        let &(time, size) = self.entries.get(back)?;
        Some(Sent { time, size, index: self.packets - 1 - back as u64 })
    }
}

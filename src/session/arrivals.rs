//! When each packet of a source came, until that has been reported to it (RFC 8888).

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::Time;
use crate::wire::rtcp::{self, NtpTime};
use crate::wire::rtp::{Sequence, Ssrc};

/// A longer gap is an outage or a new numbering, and is not reported as loss.
const MAX_GAP: i64 = 100;
const MAX_ENTRIES: usize = 200;
/// A gap is not reported until the packet after it is this old, in case it was only overtaken.
const REORDER_TIME: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct ArrivalLog {
    first: Sequence,
    /// One for each number from `first` on.
    times: VecDeque<Option<Time>>,
    pub reported: Time,
}

impl ArrivalLog {
    pub fn note(&mut self, now: Time, sequence: Sequence) {
        let offset = sequence.since(self.first);
        let is_fresh = self.times.is_empty() && self.reported == Time::ZERO;
        if is_fresh || !(-MAX_GAP..self.times.len() as i64 + MAX_GAP).contains(&offset) {
            self.first = sequence;
            self.times.clear();
        }
        if let Ok(index @ ..MAX_ENTRIES) = usize::try_from(sequence.since(self.first)) {
            self.times.resize(self.times.len().max(index + 1), None);
            self.times[index].get_or_insert(now);
        }
    }

    /// How many packets there are to report.
    pub fn settled(&self, now: Time) -> usize {
        let is_open = |&index: &usize| {
            self.times[index].is_none()
                && self.times.range(index..).flatten().all(|&time| now - time < REORDER_TIME)
        };
        (0..self.times.len()).find(is_open).unwrap_or(self.times.len())
    }

    pub fn write(
        &mut self,
        now: Time,
        ntp_time: NtpTime,
        own: Ssrc,
        media: Ssrc,
        out: &mut Vec<u8>,
    ) {
        let count = self.settled(now);
        let ages = self.times.drain(..count).map(|time| time.map(|time| now - time));
        rtcp::write_arrivals(out, own, media, self.first, ages, ntp_time);
        self.first = Sequence(self.first.0.wrapping_add(count as u16));
        self.reported = now;
    }
}

//! Sorts one source's packets by sequence number, and drops duplicates.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::wire::rtp::Header;

/// A larger jump in sequence numbers means that the sender restarted (`MAX_DROPOUT` in RFC 3550
/// A.1).
const MAX_STEP: i64 = 3000;
/// A packet is held for this long, or until this many wait, so that late ones can be sorted in.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(90);
const MAX_WAITING: usize = 4096;

pub(super) struct Sorted<T> {
    pub time: Duration,
    /// How many numbers before it never came. `None` if it begins a new numbering.
    pub missing: Option<u32>,
    pub item: T,
}

pub(super) struct Resequencer<T> {
    /// By extended sequence number. Each new numbering begins far above the last.
    waiting: BTreeMap<i64, (Duration, T)>,
    newest: Option<(i64, Header)>,
    last_out: Option<i64>,
}

impl<T> Default for Resequencer<T> {
    fn default() -> Self {
        Self { waiting: BTreeMap::new(), newest: None, last_out: None }
    }
}

impl<T> Resequencer<T> {
    pub fn push(&mut self, time: Duration, header: Header, item: T) {
        let (highest, previous) = self.newest.unwrap_or((0, header));
        let step = header.sequence.since(previous.sequence);
        let ticks = header.timestamp.since(previous.timestamp);
        // An old sequence number with a newer timestamp is a restart, not a duplicate. Telephone
        // events have the timestamp at which they began, and so prove nothing.
        let is_reused = step <= 0 && ticks > 0 && header.payload_type == previous.payload_type;
        let restarts = step.abs() > MAX_STEP || is_reused || header.ssrc != previous.ssrc;
        let number = highest + if restarts { 2 * MAX_STEP + 1 } else { step };
        if number >= highest {
            self.newest = Some((number, header));
        }
        if self.last_out.is_none_or(|last| number > last) {
            self.waiting.entry(number).or_insert((time, item));
        }
    }

    /// Returns the next packet, once it has waited long enough by `now`.
    pub fn pop(&mut self, now: Duration) -> Option<Sorted<T>> {
        let is_full = self.waiting.len() > MAX_WAITING;
        let first = self.waiting.first_entry()?;
        if !is_full && now.saturating_sub(first.get().0) < MAX_WAIT {
            return None;
        }
        let (number, (time, item)) = first.remove_entry();
        let step = self.last_out.replace(number).map(|last| number - last);
        let missing = step.filter(|&step| step <= MAX_STEP).map(|step| step as u32 - 1);
        Some(Sorted { time, missing, item })
    }
}

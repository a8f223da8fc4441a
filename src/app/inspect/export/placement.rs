//! Finds each block's place in a recording, from its timestamp and its time of arrival.
//!
//! Timestamps are exact, but senders let them stand still, repeat and jump. Arrival times are
//! always true, but have jitter. So the timestamps count unless the arrival times disprove them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::{MediaTime, Span};
use crate::wire::rtp::Header;

/// A block's arrival is judged by the blocks that come within this time, since a stall ends in a
/// burst and a pause does not.
pub(super) const LOOK_AHEAD: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 4096;
/// How far the timestamps may run ahead of the arrival times.
const MAX_LEAD: MediaTime = MediaTime::from_millis(500);
/// A loss up to this long keeps its place whatever the arrival times say.
const MAX_TRUSTED_LOSS: MediaTime = MediaTime::from_millis(250);
/// A lasting rise in delay is a pause from this on, or from one block on if it is marked.
const MIN_PAUSE: MediaTime = MediaTime::from_millis(100);

pub(super) struct Unplaced<T> {
    /// Since the start of the recording.
    pub arrival: MediaTime,
    pub header: Header,
    pub clock_rate: u32,
    pub length: MediaTime,
    /// How many packets before it were lost. `None` if it begins a new numbering.
    pub missing: Option<u32>,
    pub item: T,
}

pub(super) struct Placed<T> {
    pub span: Span,
    /// The hole before it is loss up to here, and a pause after that.
    pub lost_until: MediaTime,
    pub item: T,
}

struct Waiting<T> {
    block: Unplaced<T>,
    /// The hole before it according to the timestamps, and how much of that is loss.
    claimed: MediaTime,
    lost: MediaTime,
    begins_talkspurt: bool,
    /// Its place if all claims were true.
    stamped: MediaTime,
}

#[derive(Clone, Copy)]
struct Last {
    header: Header,
    arrival: MediaTime,
    stamped: Span,
    /// How much sound before it has the same timestamp.
    overlap: MediaTime,
}

pub(super) struct Placement<T> {
    waiting: VecDeque<Waiting<T>>,
    /// Each waiting block whose transit time is less than that of all after it: `stamped` and that time.
    fastest: VecDeque<(MediaTime, MediaTime)>,
    last_in: Option<Last>,
    last_transit: Option<MediaTime>,
    end: MediaTime,
}

impl<T> Default for Placement<T> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            fastest: VecDeque::new(),
            last_in: None,
            last_transit: None,
            end: MediaTime::ZERO,
        }
    }
}

impl<T> Placement<T> {
    /// Takes the blocks in the order of their numbers.
    pub fn push(&mut self, block: Unplaced<T>) {
        let mut claimed = MediaTime::ZERO;
        let mut lost = MediaTime::ZERO;
        let mut stamped = MediaTime::ZERO;
        let mut overlap = MediaTime::ZERO;
        if let Some(last) = self.last_in {
            let length = last.stamped.length;
            let ticks = block.header.timestamp.since(last.header.timestamp);
            let hole = MediaTime::from_ticks(ticks, block.clock_rate) - length - last.overlap;
            if ticks == 0 {
                overlap = last.overlap + length;
            }
            // Timestamps that are read from a clock wobble.
            if let Some(missing) = block.missing.filter(|_| hole * 2 >= length) {
                lost = hole.min(length * missing.into());
                let waited = (block.arrival - last.arrival).max(MediaTime::ZERO);
                claimed = if hole <= lost + waited + MAX_LEAD { hole } else { lost };
            }
            stamped = last.stamped.end() + claimed;
        }
        let begins_talkspurt = block.missing.is_none()
            || (block.header.marker && self.last_in.is_some_and(|last| !last.header.marker));
        let span = Span { start: stamped, length: block.length };
        self.last_in =
            Some(Last { header: block.header, arrival: block.arrival, stamped: span, overlap });
        let transit = block.arrival - stamped;
        while self.fastest.pop_back_if(|(_, slower)| *slower >= transit).is_some() {}
        self.fastest.push_back((stamped, transit));
        self.waiting.push_back(Waiting { block, claimed, lost, begins_talkspurt, stamped });
    }

    /// Returns the next block, once `now` is far enough beyond it. It is not placed before `cursor`.
    pub fn pop(&mut self, now: MediaTime, cursor: MediaTime) -> Option<Placed<T>> {
        let is_full = self.waiting.len() > MAX_WAITING;
        let is_due =
            |next: &mut Waiting<T>| is_full || now - next.block.arrival >= LOOK_AHEAD.into();
        let Waiting { block, claimed, lost, begins_talkspurt, stamped } =
            self.waiting.pop_front_if(is_due)?;
        let &(_, transit) = self.fastest.front()?;
        self.fastest.pop_front_if(|(of, _)| *of <= stamped);
        // When the block would have come without jitter.
        let sent = stamped + transit;
        let rise = self.last_transit.replace(transit).map(|last| transit - last);
        let min_pause = if begins_talkspurt { block.length } else { MIN_PAUSE.max(block.length) };
        let by_timestamp = self.end + claimed;
        // A loss shrinks with the time between the arrivals, when pauses are shortened.
        let max_lost = (block.arrival + MAX_LEAD - self.end).max(MAX_TRUSTED_LOSS);
        let lost = if lost > max_lost { max_lost.round_down(block.length) } else { lost };
        let start = match rise {
            None => sent,
            Some(rise) if rise * 8 < min_pause * 7 && by_timestamp <= block.arrival + MAX_LEAD => {
                by_timestamp
            }
            Some(_) => {
                let pause = (sent - self.end - lost).max(MediaTime::ZERO);
                self.end + lost + (pause + block.length.scaled(0.5)).round_down(block.length)
            }
        };
        let lost_until = self.end + lost;
        let span = Span { start: start.max(cursor), length: block.length };
        self.end = span.end();
        Some(Placed { span, lost_until, item: block.item })
    }
}

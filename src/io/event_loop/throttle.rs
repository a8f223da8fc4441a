//! Rate-limits events, so that remote peers cannot flood the log.

use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::{Event, Notice};

/// The rate limit for one class of events.
struct Lane {
    bucket: TokenBucket,
    /// The newest event over the limit, and how many earlier ones it replaced.
    held: Option<(Event, u64)>,
}

pub(crate) struct Throttle {
    /// Limited separately, so that refused strangers cannot crowd out participants' events.
    refusals: Lane,
    general: Lane,
    chat: Lane,
}

impl Throttle {
    /// The burst allows all `participants` to join and leave at once.
    pub fn new(participants: usize) -> Self {
        let lane = |at_once, per_second| Lane {
            bucket: TokenBucket::new(at_once, per_second),
            held: None,
        };
        // Chat has room for all that a server passes on, and for the backlog of an outage.
        Self {
            refusals: lane(10, 1),
            general: lane(50 + 2 * participants, 1),
            chat: lane(1024, 25),
        }
    }

    /// Returns the event, unless it must wait.
    pub(super) fn pass(&mut self, now: Time, event: Event) -> Option<Event> {
        let lane = match event {
            Event::Notice(Notice::Refused { .. }) | Event::Unplayable { .. } => &mut self.refusals,
            Event::Notice(
                Notice::Said { .. }
                | Notice::SaidEarlier { .. }
                | Notice::Overloaded(_)
                | Notice::NotPassedOn { .. }
                | Notice::Unconfirmed(_),
            ) => &mut self.chat,
            Event::Notice(_) | Event::Described(..) | Event::TakenOver(_) => &mut self.general,
            _ => return Some(event),
        };
        if lane.held.is_none() && lane.bucket.take(now) {
            return Some(event);
        }
        lane.held = Some((event, lane.held.as_ref().map_or(0, |(_, displaced)| displaced + 1)));
        None
    }

    /// A held event that may now be shown, and how many were suppressed before it.
    pub(super) fn release(&mut self, now: Time) -> Option<(Event, u64)> {
        [&mut self.refusals, &mut self.general, &mut self.chat]
            .into_iter()
            .find_map(|lane| lane.held.take_if(|_| lane.bucket.take(now)))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        [&self.refusals, &self.general, &self.chat]
            .into_iter()
            .filter(|lane| lane.held.is_some())
            .map(|lane| lane.bucket.next())
            .min()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_is_counted_and_its_last_line_is_shown() {
        let mut throttle = Throttle::new(0);
        let left = |n: u32| Event::Notice(Notice::Left(n.to_string()));
        assert_eq!((0..1000).filter_map(|n| throttle.pass(Time::ZERO, left(n))).count(), 50);
        let due = Time::ZERO + Duration::from_secs(1);
        assert_eq!((throttle.release(Time::ZERO), throttle.deadline()), (None, Some(due)));
        assert_eq!((throttle.release(due), throttle.deadline()), (Some((left(999), 949)), None));
    }
}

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
        Self::for_rooms(1, participants)
    }

    /// `participants` is the most in each room.
    pub fn for_rooms(rooms: usize, participants: usize) -> Self {
        let lane = |at_once, per_second| Lane {
            bucket: TokenBucket::new(at_once, per_second),
            held: None,
        };
        // Chat has room for all that a server passes on, and for the backlog of an outage.
        Self {
            refusals: lane(10, 1),
            general: lane(50 + 2 * rooms * participants, rooms as u32),
            chat: lane(1024 * rooms, 25 * rooms as u32),
        }
    }

    /// Returns the event, unless it must wait.
    pub(super) fn pass(&mut self, now: Time, event: Event) -> Option<Event> {
        let lane = match &event {
            Event::Notice(notice) => match notice.without_room() {
                Notice::Refused { .. } => &mut self.refusals,
                Notice::Said { .. }
                | Notice::SaidEarlier { .. }
                | Notice::Overloaded(_)
                | Notice::NotPassedOn { .. }
                | Notice::Unconfirmed(_) => &mut self.chat,
                _ => &mut self.general,
            },
            Event::Unplayable { .. } => &mut self.refusals,
            Event::Described(..) | Event::TakenOver(_) => &mut self.general,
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
    use crate::base::route::Route;

    #[test]
    fn a_flood_is_counted_and_its_last_line_is_shown() {
        let mut throttle = Throttle::new(0);
        let left = |n: u32| Event::Notice(Notice::Left(n.to_string()));
        assert_eq!((0..1000).filter_map(|n| throttle.pass(Time::ZERO, left(n))).count(), 50);
        let due = Time::ZERO + Duration::from_secs(1);
        assert_eq!((throttle.release(Time::ZERO), throttle.deadline()), (None, Some(due)));
        assert_eq!((throttle.release(due), throttle.deadline()), (Some((left(999), 949)), None));
    }

    #[test]
    fn every_room_can_fill_and_chat_while_strangers_are_refused() {
        let mut throttle = Throttle::for_rooms(3, 100);
        let mut shown = |notice: Notice, count: u64, per_second: u64| {
            let event = Event::Notice(notice.in_room(Some("red")));
            let times =
                (0..count).map(|n| Time::ZERO + Duration::from_millis(1000 * n / per_second));
            times.filter_map(|now| throttle.pass(now, event.clone())).count()
        };
        let route = Route::media(([127, 0, 0, 1], 1).into());
        let refused = Notice::Refused { name: "eve".into(), route, reason: "full".into() };
        let said = Notice::Said { name: "ana".into(), text: "hi".into() };
        assert_eq!(shown(refused, 1000, u64::MAX), 10);
        assert_eq!(shown(Notice::Left("ana".into()), 600, u64::MAX), 600);
        assert_eq!(shown(said, 20_000, 60), 20_000);
    }
}

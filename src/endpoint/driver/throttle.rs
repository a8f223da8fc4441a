//! Rate-limits events, so that remote peers cannot flood the log.

use std::collections::HashMap;

use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::MAX_ROOMS;
use crate::endpoint::{Event, Notice, PhoneNotice};

/// The rate limit for one class of events.
struct Lane {
    bucket: TokenBucket,
    /// The newest event over the limit, and how many earlier ones it replaced.
    held: Option<(Event, u64)>,
}

/// The rate limits of one room, or of all that belongs to no room.
struct Lanes {
    /// Limited separately, so that refused strangers cannot crowd out participants' events.
    refusals: Lane,
    general: Lane,
    chat: Lane,
}

impl Lanes {
    /// The burst allows all `participants` to join and leave at once.
    fn new(participants: usize) -> Self {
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
    fn pass(&mut self, now: Time, event: Event) -> Option<Event> {
        let lane = match &event {
            Event::Notice(notice) => match notice.without_room() {
                Notice::Refused { .. } | Notice::Phone(PhoneNotice::WrongPin(_)) => {
                    &mut self.refusals
                }
                Notice::Said { .. }
                | Notice::SaidEarlier { .. }
                | Notice::HandRaised(_)
                | Notice::Phone(PhoneNotice::Key { .. })
                | Notice::Overloaded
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

    fn release(&mut self, now: Time) -> Option<(Event, u64)> {
        [&mut self.refusals, &mut self.general, &mut self.chat]
            .into_iter()
            .find_map(|lane| lane.held.take_if(|_| lane.bucket.take(now)))
    }

    fn deadline(&self) -> Option<Time> {
        [&self.refusals, &self.general, &self.chat]
            .into_iter()
            .filter(|lane| lane.held.is_some())
            .map(|lane| lane.bucket.next())
            .min()
    }
}

pub(crate) struct Throttle {
    participants: usize,
    common: Lanes,
    /// Each named room has limits of its own, so that a flood in one hides no line of another.
    rooms: HashMap<String, Lanes>,
    /// When the first held event is due. It saves each turn of the loop a visit to every room.
    deadline: Option<Time>,
}

impl Throttle {
    /// `participants` is the most in each room.
    pub fn new(participants: usize) -> Self {
        Self {
            participants,
            common: Lanes::new(participants),
            rooms: HashMap::new(),
            deadline: None,
        }
    }

    /// Returns the event, unless it must wait.
    pub(super) fn pass(&mut self, now: Time, event: Event) -> Option<Event> {
        let of_room = match &event {
            Event::Notice(Notice::InRoom(room, _)) if self.rooms.len() < MAX_ROOMS => Some(
                self.rooms.entry(room.clone()).or_insert_with(|| Lanes::new(self.participants)),
            ),
            Event::Notice(Notice::InRoom(room, _)) => self.rooms.get_mut(room),
            _ => None,
        };
        let lanes = of_room.unwrap_or(&mut self.common);
        let passed = lanes.pass(now, event);
        if passed.is_none() {
            self.deadline = Time::soonest(self.deadline, lanes.deadline());
        }
        passed
    }

    /// A held event that may now be shown, and how many were suppressed before it.
    pub(super) fn release(&mut self, now: Time) -> Option<(Event, u64)> {
        self.deadline.filter(|&due| due <= now)?;
        let released = self.all_lanes().find_map(|lanes| lanes.release(now));
        self.deadline = self.all_lanes().filter_map(|lanes| lanes.deadline()).min();
        released
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    fn all_lanes(&mut self) -> impl Iterator<Item = &mut Lanes> {
        std::iter::once(&mut self.common).chain(self.rooms.values_mut())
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
    fn a_flood_in_one_room_hides_no_line_of_another() {
        let route = Route::media(([127, 0, 0, 1], 1).into());
        for (notice, burst) in [
            (Notice::Refused { name: "eve".into(), route, reason: "full".into() }, 10),
            (Notice::Left("ana".into()), 250),
            (Notice::Said { name: "ana".into(), text: "hi".into() }, 1024),
        ] {
            let mut throttle = Throttle::new(100);
            let event = |room| Event::Notice(notice.clone().in_room(room));

            let shown = [Some("red"), Some("blue"), None, Some("red")].map(|room| {
                (0..2000).filter_map(|_| throttle.pass(Time::ZERO, event(room))).count()
            });
            assert_eq!(shown, [burst, burst, burst, 0]);

            let due = throttle.deadline().unwrap();
            let released = Vec::from_iter(std::iter::from_fn(|| throttle.release(due)));
            assert_eq!((released.len(), throttle.deadline()), (3, None));
            assert!(released.contains(&(event(Some("blue")), 1999 - burst as u64)));
        }
    }
}

//! Shares the processor's time among the rooms of a server.
//!
//! The core has no clock, so a frame's cost is estimated before the work is done. Frames that keep
//! leaving late show that the machine is slower than the estimate, and lower the budget.

use std::time::Duration;

use super::server::{CpuShare, FRAME, RETRY, Server};
use crate::base::time::Time;

/// The part of a frame's time that all rooms' codecs and datagrams may take. The rest is a margin
/// for wrong estimates.
const MAX_BUDGET: Duration = Duration::from_millis(12);
/// One datagram in and one out, on a small server's core.
const PER_MEMBER: Duration = Duration::from_micros(8);
/// What the largest crowd leaves for the codecs.
const MIN_BUDGET: Duration = Duration::from_millis(5);
/// An ordinary conversation costs less than this at low effort.
const CONVERSATION: Duration = Duration::from_micros(2500);
/// With one talker each, so many rooms use up the budget.
const MAX_BUSY_ROOMS: u32 = 32;
/// On a server with more members, no room can afford to decode noise.
const MAX_ALL_DECODED: usize = 24;
/// So many late turns in a row are no passing stall.
const MAX_LATE_TURNS: u32 = 5;
/// An overload that comes back within this time is not reported again.
const SAME_OVERLOAD: Duration = Duration::from_secs(60);

pub(super) struct Budget {
    /// What the machine has shown that it manages.
    limit: Duration,
    late_turns: u32,
    next_raise: Time,
    last_degraded: Option<Time>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { limit: MAX_BUDGET, late_turns: 0, next_raise: Time::ZERO, last_degraded: None }
    }
}

impl Budget {
    /// Gives each room its turn. Returns whether an overload has begun.
    pub fn run(&mut self, now: Time, rooms: &mut [Server]) -> bool {
        let due = rooms.iter().filter_map(Server::next_frame).min();
        if let Some(due) = due.filter(|&due| due <= now) {
            self.note_turn(now, now - due, rooms.iter().map(Server::cost).sum());
        }
        self.share(rooms, |room| room.handle_timeout(now));
        (busy_rooms(rooms) >= MAX_BUSY_ROOMS || rooms.iter().any(Server::is_degraded))
            && self.last_degraded.replace(now).is_none_or(|last| now - last > SAME_OVERLOAD)
    }

    /// Allows each room what the others leave, and at least an equal share. What a room takes in
    /// its `turn` counts for the rooms after it.
    pub fn share(&self, rooms: &mut [Server], mut turn: impl FnMut(&mut Server)) {
        let mut cost: Duration = rooms.iter().map(Server::cost).sum();
        let mut busy = busy_rooms(rooms);
        let members: usize = rooms.iter().map(Server::population).sum();
        let estimate = MAX_BUDGET.saturating_sub(PER_MEMBER * members as u32).max(MIN_BUDGET);
        // Frames may be late for reasons other than our load, so the budget has a floor.
        let floor = (CONVERSATION * busy.max(1)).min(estimate / 2);
        let budget = self.limit.clamp(floor, estimate);
        for room in rooms {
            cost -= room.cost();
            busy -= u32::from(room.has_talkers());
            room.set_cpu_share(CpuShare {
                time: budget.saturating_sub(cost).max(budget / (busy + 1)),
                may_talk: busy < MAX_BUSY_ROOMS,
                may_decode_all: members <= MAX_ALL_DECODED,
                may_try_noise: busy < MAX_BUSY_ROOMS / 2,
                is_contended: busy + 1 >= MAX_BUSY_ROOMS,
            });
            turn(room);
            cost += room.cost();
            busy += u32::from(room.has_talkers());
        }
    }

    /// Takes how long after its time a frame is begun, and what the last frames cost.
    fn note_turn(&mut self, now: Time, lateness: Duration, cost: Duration) {
        self.late_turns = if lateness > FRAME / 2 { self.late_turns + 1 } else { 0 };
        if self.late_turns == MAX_LATE_TURNS {
            self.late_turns = 0;
            self.limit = (self.limit.min(cost) * 3 / 4).max(CONVERSATION);
            self.next_raise = now + RETRY;
        } else if now >= self.next_raise {
            self.limit = (self.limit * 5 / 4).min(MAX_BUDGET);
            self.next_raise = now + RETRY;
        }
    }
}

fn busy_rooms(rooms: &[Server]) -> u32 {
    rooms.iter().filter(|room| room.has_talkers()).count() as u32
}

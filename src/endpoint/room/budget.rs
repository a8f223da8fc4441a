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
/// What WebRTC and the page's WebSocket add to that.
const PER_BROWSER: Duration = Duration::from_micros(20);
/// What the largest crowd leaves for the codecs.
const MIN_BUDGET: Duration = Duration::from_millis(5);
/// An ordinary conversation costs less than this at low effort.
const CONVERSATION: Duration = Duration::from_micros(2500);
/// Three talkers at low effort. However many rooms are busy, each may take this until frames are late.
const MIN_SHARE: Duration = Duration::from_micros(600);
/// With so many busy rooms, no decoder is spent on what may be noise.
const MIN_BUSY_TO_SKIP_NOISE: u32 = 16;
/// With so many, a silent speaker's decoder is soon given up.
const MIN_BUSY_TO_CONTEND: u32 = 32;
/// On a server with more members, no room can afford to decode noise.
const MAX_ALL_DECODED: usize = 24;
/// So many late turns in a row are no passing stall.
const MAX_LATE_TURNS: u32 = 5;
/// After so many, giving up quality has not helped, and newcomers are refused for a while.
const MAX_LATE_TURNS_AT_DOOR: u32 = 25;
const DOOR_CLOSED_FOR: Duration = Duration::from_secs(2);
/// An overload that comes back within this time is not reported again.
const SAME_OVERLOAD: Duration = Duration::from_secs(60);

pub(super) struct Budget {
    /// What the machine has shown that it manages.
    limit: Duration,
    late_turns: u32,
    next_raise: Time,
    last_degraded: Option<Time>,
    saturated_until: Time,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            limit: MAX_BUDGET,
            late_turns: 0,
            next_raise: Time::ZERO,
            last_degraded: None,
            saturated_until: Time::ZERO,
        }
    }
}

impl Budget {
    /// Gives each room its turn. Returns whether an overload has begun.
    pub fn run(&mut self, now: Time, rooms: &mut [Server]) -> bool {
        let due = rooms.iter().filter_map(Server::next_frame).min();
        if let Some(due) = due.filter(|&due| due <= now) {
            self.note_turn(now, now - due, rooms.iter().map(Server::cost).sum());
            if self.late_turns >= MAX_LATE_TURNS_AT_DOOR {
                self.saturated_until = now + DOOR_CLOSED_FOR;
            }
        }
        self.share(rooms, |room| room.handle_timeout(now));
        rooms.iter().any(Server::is_degraded)
            && self.last_degraded.replace(now).is_none_or(|last| now - last > SAME_OVERLOAD)
    }

    /// Whether the thread cannot carry one more member.
    pub fn is_saturated(&self, now: Time) -> bool {
        now < self.saturated_until
    }

    /// Allows each room what the others leave, and at least an equal share. What a room takes in
    /// its `turn` counts for the rooms after it.
    pub fn share(&self, rooms: &mut [Server], mut turn: impl FnMut(&mut Server)) {
        let mut cost: Duration = rooms.iter().map(Server::cost).sum();
        let mut busy = busy_rooms(rooms);
        let members: usize = rooms.iter().map(Server::population).sum();
        let browsers: usize = rooms.iter().map(Server::browsers).sum();
        let datagrams = PER_MEMBER * members as u32 + PER_BROWSER * browsers as u32;
        let estimate = MAX_BUDGET.saturating_sub(datagrams).max(MIN_BUDGET);
        let least = if self.limit < MAX_BUDGET { Duration::ZERO } else { MIN_SHARE };
        // Frames may be late for reasons other than our load, so the budget has a floor.
        let floor = (CONVERSATION * busy.max(1)).min(estimate / 2);
        let budget = self.limit.clamp(floor, estimate);
        for room in rooms {
            cost -= room.cost();
            busy -= u32::from(room.has_talkers());
            room.set_cpu_share(CpuShare {
                time: budget.saturating_sub(cost).max(budget / (busy + 1)),
                least,
                may_decode_all: members <= MAX_ALL_DECODED,
                may_try_noise: busy < MIN_BUSY_TO_SKIP_NOISE,
                is_contended: busy + 1 >= MIN_BUSY_TO_CONTEND,
            });
            turn(room);
            cost += room.cost();
            busy += u32::from(room.has_talkers());
        }
    }

    /// Takes how long after its time a frame is begun, and what the last frames cost.
    fn note_turn(&mut self, now: Time, lateness: Duration, cost: Duration) {
        self.late_turns = if lateness > FRAME / 2 { self.late_turns + 1 } else { 0 };
        if self.late_turns > 0 && self.late_turns.is_multiple_of(MAX_LATE_TURNS) {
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

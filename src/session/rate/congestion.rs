//! The rate that one path allows, from the queue that is measured on it.
//!
//! When a queue appears, the rate falls below what got through, and the queue drains. The rate then
//! creeps up past that capacity. If no queue comes back, the link has widened, and it rises fast.
//! A queue that backing off does not drain is somebody else's, such as a TCP download's. Yielding
//! to it would starve the call, so for a while only loss counts.

use std::time::Duration;

use super::queue::Observation;
use super::rule::Advice;
use crate::base::time::Time;

/// Opus at its lowest rate and in its longest packets, with headers.
const MIN_RATE: f32 = 11_000.0;
/// As shares of the capacity: where the rate returns to once the queue has drained, and from where it rises fast.
const CRUISE: f32 = 0.93;
const WIDENED: f32 = 1.08;
/// Near the capacity, the rate rises by this many bits a second each second. Adding the same for
/// everybody makes the shares of two calls converge.
const CREEP: f32 = 1000.0;
/// Past the capacity, it rises by a share that doubles each second, from the first of these to the second.
const GROWTH: [f32; 2] = [0.08, 0.5];
/// In seconds. A shorter queue may be a single packet of other traffic, so it must be seen twice.
const CERTAIN_QUEUE: f64 = 0.045;
/// After a round trip, a change needs this much longer to show.
const SETTLING_TIME: Duration = Duration::from_millis(400);
/// In seconds. Calls that all back off keep their common queue shorter than this.
const FOREIGN_QUEUE: f64 = 0.12;
/// In seconds. A longer queue is drained with the whole stream, and not just with its padding.
const LONG_QUEUE: f64 = 0.06;
const OVERFLOW_MEMORY: Duration = Duration::from_secs(2);
const COMPETING_TIME: Duration = Duration::from_secs(10);
/// Beside somebody else's queue, a stream keeps this share of its ceiling, which is 60% of its clean rate.
const MIN_COMPETING_SHARE: f32 = 0.3;
/// In seconds. One report raises the rate for no longer than this, so rare reports raise it slowly.
const MAX_STEP: f32 = 0.4;
/// Beyond this round trip the rate rises more slowly, since it rises on until a queue is reported.
const LONG_ROUND_TRIP: Duration = Duration::from_millis(500);
/// Without a queue for this long, the congestion is over.
const CALM: Duration = Duration::from_millis(1200);

/// Whose the queue at the bottleneck is.
#[derive(Clone, Copy, Default)]
enum QueueOwner {
    #[default]
    Ours,
    /// Somebody else keeps a short queue of this many seconds, which is subtracted.
    OtherShort { queue: f64, until: Time },
    /// Somebody else fills the queue, so only loss counts.
    OtherLong { until: Time },
}

/// The rate is being lowered to drain a queue.
#[derive(Clone, Copy)]
struct BackOff {
    steps: u32,
    rate_before: Option<f32>,
}

#[derive(Default)]
pub(super) struct CongestionController {
    /// Bits a second, with headers. `None` while nothing limits it.
    pub rate: Option<f32>,
    /// What got through at the last queue, while the rate is near it.
    pub capacity: Option<f32>,
    /// The round trip without a queue.
    pub base_round_trip: Duration,
    back_off: Option<BackOff>,
    owner: QueueOwner,
    /// Until then, the queue counts as one that loses packets.
    overflowing_until: Time,
    growth: f32,
    settled: Time,
    updated: Time,
    last_queued: Time,
    last_queue: f64,
    was_queueing: bool,
}

impl CongestionController {
    /// The rate that a stream can keep to without changing. While a long queue drains, that is lower.
    pub fn sustainable(&self) -> Option<f32> {
        let cruise = self.capacity.filter(|_| self.last_queue < LONG_QUEUE);
        cruise.map(|capacity| CRUISE * capacity).or(self.rate)
    }

    /// `advice` is from the loss at a queue. `ceiling` is the most that the stream would ever send.
    pub fn update(
        &mut self,
        now: Time,
        seen: Observation,
        advice: Advice,
        round_trip: Duration,
        ceiling: f32,
    ) {
        let elapsed = (now - std::mem::replace(&mut self.updated, now)).as_secs_f32().min(MAX_STEP);
        let is_draining = seen.queue + 0.002 < std::mem::replace(&mut self.last_queue, seen.queue);
        if let QueueOwner::OtherShort { until, .. } | QueueOwner::OtherLong { until } = self.owner
            && now >= until
        {
            self.owner = QueueOwner::Ours;
        }
        let excess = match self.owner {
            QueueOwner::OtherShort { queue, .. } => seen.queue - queue,
            QueueOwner::Ours | QueueOwner::OtherLong { .. } => seen.queue,
        };
        let is_queueing = excess > seen.threshold;
        let is_confirmed = std::mem::replace(&mut self.was_queueing, is_queueing)
            || (seen.is_growing && excess > CERTAIN_QUEUE);
        if seen.queue > seen.threshold {
            self.last_queued = now;
        } else if now - self.last_queued > CALM {
            self.owner = QueueOwner::Ours;
        }
        if now > self.settled.max(self.overflowing_until) + CALM {
            self.back_off = None;
        }
        if advice != Advice::Raise {
            self.overflowing_until = now + OVERFLOW_MEMORY;
        }
        let floor = MIN_COMPETING_SHARE * ceiling;
        let may_lower = now >= self.settled;
        if let QueueOwner::OtherLong { .. } = self.owner {
            match advice {
                Advice::Lower if may_lower => {
                    self.lower(now, floor.max(0.9 * seen.received.min(seen.sent)), round_trip)
                }
                Advice::Raise => self.raise(elapsed, seen.sent, ceiling),
                Advice::Lower | Advice::Hold => {}
            }
        } else if is_queueing && is_confirmed && !is_draining && may_lower {
            self.back_off(now, seen, round_trip, floor);
        } else if !is_queueing {
            self.raise(elapsed, seen.sent, ceiling);
        }
    }

    /// Sends less than gets through for a moment, to see whether the base delay hides a full queue.
    pub fn drain(&mut self, now: Time, seen: Observation, round_trip: Duration) {
        self.capacity = None;
        self.back_off.iter_mut().for_each(|back_off| back_off.steps = 1);
        self.lower(now, 0.7 * seen.received, round_trip + SETTLING_TIME);
    }

    /// Whether a queue has outlasted the first back-off.
    pub fn has_standing_queue(&self) -> bool {
        self.back_off.is_some_and(|back_off| back_off.steps > 1)
    }

    fn back_off(&mut self, now: Time, seen: Observation, round_trip: Duration, floor: f32) {
        let BackOff { steps, rate_before } =
            self.back_off.take().unwrap_or(BackOff { steps: 0, rate_before: self.rate });
        let enough = match (seen.is_growing, seen.queue > FOREIGN_QUEUE) {
            (false, true) => 2,
            (false, false) => 3,
            (true, _) => 4,
        };
        if steps >= enough {
            let until = now + COMPETING_TIME;
            // A download fills a queue until packets are lost.
            if seen.queue <= FOREIGN_QUEUE && now >= self.overflowing_until {
                self.owner = QueueOwner::OtherShort { queue: seen.queue, until };
                self.rate = rate_before;
                self.capacity = rate_before;
            } else {
                self.owner = QueueOwner::OtherLong { until };
                self.rate = rate_before.map(|rate| rate.max(floor));
                self.capacity = None;
            }
            return;
        }
        let is_standing = steps > 0 && !seen.is_growing;
        // A short queue shows that nearly all fits, even if random loss has just taken several packets.
        let least = if seen.queue < CERTAIN_QUEUE { 0.85 * seen.sent } else { 0.0 };
        let capacity =
            if is_standing { seen.sent } else { seen.received.max(least).min(seen.sent) };
        let share = if is_standing { 0.9 } else { (0.92 - 1.5 * seen.queue as f32).max(0.7) };
        self.capacity = Some(capacity.max(MIN_RATE));
        self.back_off = Some(BackOff { steps: steps + 1, rate_before });
        self.lower(now, share * capacity, round_trip);
    }

    fn lower(&mut self, now: Time, rate: f32, round_trip: Duration) {
        self.rate = Some(rate.max(MIN_RATE));
        self.growth = 0.0;
        self.settled = now + round_trip + SETTLING_TIME;
    }

    fn raise(&mut self, elapsed: f32, sent: f32, ceiling: f32) {
        let Some(rate) = self.rate.filter(|_| self.updated >= self.settled) else { return };
        let elapsed = elapsed * LONG_ROUND_TRIP.div_duration_f32(self.base_round_trip).min(1.0);
        self.capacity.take_if(|capacity| rate > WIDENED * *capacity);
        let raised = match self.capacity {
            Some(capacity) => rate.max(CRUISE * capacity) + elapsed * CREEP.max(0.025 * capacity),
            // A rate that is not used, as in a pause, has not been shown to fit.
            None if sent < 0.6 * rate => rate + elapsed * 2.0 * CREEP,
            None => {
                self.growth = (self.growth * elapsed.exp2()).clamp(GROWTH[0], GROWTH[1]);
                rate * (1.0 + self.growth * elapsed)
            }
        };
        self.rate = Some(raised).filter(|&rate| rate < ceiling || self.capacity.is_some());
    }
}

//! The pace of bulk data beside sound.
//!
//! Loss comes only when a queue is full, and by then the sound has suffered. So, like LEDBAT
//! (RFC 6817), this backs off as soon as the round trip grows.

use std::time::Duration;

use crate::base::time::Time;

/// Bytes a second.
const MIN_RATE: f32 = 4e3;
const FIRST_RATE: f32 = 12e3;
const MAX_RATE: f32 = 1e6;
/// What a round does to the rate: until the first queue, after that, and at a queue.
const BOLD: f32 = 1.15;
const CAUTIOUS: f32 = 1.05;
const RETREAT: f32 = 0.7;
/// A round lasts a round trip and this many measures of it, of which the least counts.
const MEASURES: u32 = 4;
const MIN_ROUND: Duration = Duration::from_millis(30);
const QUEUE: Duration = Duration::from_millis(5);
/// A late turn of the loop may make up for this much.
const BURST: Duration = Duration::from_millis(3);
/// After such a pause, nothing that was learnt of the path still holds.
const IDLE: Duration = Duration::from_secs(3);
const FIRST_TIME_OUT: Duration = Duration::from_millis(250);
const MIN_SLACK: Duration = Duration::from_millis(30);

#[derive(Default)]
struct Round {
    began: Time,
    bytes: usize,
    measures: u32,
    losses: u32,
    least: Option<Duration>,
}

pub(crate) struct Pacer {
    /// When the next packet may leave.
    pub due: Time,
    rate: f32,
    last_size: usize,
    growth: f32,
    round: Round,
    /// The least round trip of all, and of the round before.
    floor: Duration,
    previous: Duration,
    /// The last round trip, and the mean change from one to the next.
    latest: Option<Duration>,
    jitter: Duration,
    jitter_weight: u32,
}

impl Default for Pacer {
    fn default() -> Self {
        Self {
            due: Time::ZERO,
            rate: FIRST_RATE,
            last_size: 0,
            growth: BOLD,
            round: Round::default(),
            floor: Duration::MAX,
            previous: Duration::ZERO,
            latest: None,
            jitter: Duration::ZERO,
            jitter_weight: 0,
        }
    }
}

impl Pacer {
    pub fn note_sent(&mut self, now: Time, size: usize) {
        if now - self.due > IDLE {
            *self = Self {
                round: Round { began: now, ..Round::default() },
                latest: self.latest,
                ..Self::default()
            };
        }
        self.round.bytes += size;
        self.last_size = size;
        self.due = self.due.max(now - BURST) + Duration::from_secs_f32(size as f32 / self.rate);
    }

    pub fn note_loss(&mut self) {
        self.round.losses += 1;
    }

    pub fn note_round_trip(&mut self, now: Time, round_trip: Duration) {
        let change = self.latest.replace(round_trip).unwrap_or(round_trip).abs_diff(round_trip);
        self.jitter = (self.jitter * self.jitter_weight + change) / (self.jitter_weight + 1);
        self.jitter_weight = (self.jitter_weight + 1).min(15);
        if self.floor == Duration::MAX {
            // A packet for every other round trip cannot queue behind the one before it.
            let safe = self.last_size as f32 / (2.0 * round_trip.as_secs_f32());
            self.rate = self.rate.max(safe.min(MAX_RATE));
            self.due = self.due.min(now + round_trip);
        }
        self.floor = self.floor.min(round_trip);
        let least = self.round.least.unwrap_or(round_trip).min(round_trip);
        self.round.least = Some(least);
        self.round.measures += 1;
        if self.round.measures >= MEASURES && now - self.round.began >= least.max(MIN_ROUND) {
            self.end_round(now, least);
        }
    }

    /// After how long a packet without an answer is lost.
    pub fn time_out(&self) -> Duration {
        self.latest.map_or(FIRST_TIME_OUT, |latest| latest + 4 * self.jitter + MIN_SLACK)
    }

    fn end_round(&mut self, now: Time, least: Duration) {
        let round = std::mem::replace(&mut self.round, Round { began: now, ..Round::default() });
        let used = round.bytes as f32 / (now - round.began).as_secs_f32();
        let is_draining = least + self.jitter < std::mem::replace(&mut self.previous, least);
        let is_queueing = least > self.floor + QUEUE + self.jitter * 3 / 2;
        // A queue that has only begun shows in the round's last measure, and not in its least.
        let is_clear = self.latest <= Some(self.floor + QUEUE + 2 * self.jitter);
        // A link without a queue shows its limit only by loss.
        if (is_queueing && !is_draining) || round.losses > round.measures {
            // A delay that the least rate does not end is not of our making.
            if self.rate == MIN_RATE {
                self.floor = least;
            }
            self.rate = (self.rate * RETREAT).max(MIN_RATE);
            self.growth = CAUTIOUS;
            // The queue is given time to empty.
            self.due = self.due.max(now + least.saturating_sub(self.floor));
        } else if !is_queueing && is_clear && used > self.rate / 2.0 {
            self.rate = (self.rate * self.growth).min(MAX_RATE);
        }
    }
}

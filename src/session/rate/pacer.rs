//! Paces bulk data that shares a path with audio.
//!
//! Loss occurs only when a queue is full, and by then the audio is already delayed. So, like LEDBAT
//! (RFC 6817), the pacer backs off as soon as the round-trip time grows.

use std::time::Duration;

use crate::base::time::Time;

/// Rates are in bytes per second.
const MIN_RATE: f32 = 4e3;
const FIRST_RATE: f32 = 12e3;
const MAX_RATE: f32 = 1e6;
/// The factor by which the rate grows each round, until queueing is first detected.
const STARTUP_GROWTH: f32 = 1.15;
/// The factor by which it grows after that.
const STEADY_GROWTH: f32 = 1.05;
/// The factor by which it shrinks in a round with queueing or heavy loss.
const BACKOFF: f32 = 0.7;
/// A round lasts at least one round trip and this many RTT samples. Its minimum RTT is used, to
/// filter out jitter.
const MIN_SAMPLES: u32 = 4;
const MIN_ROUND: Duration = Duration::from_millis(30);
/// An RTT this far above the base RTT, plus a margin for jitter, indicates queueing.
const QUEUE_THRESHOLD: Duration = Duration::from_millis(5);
/// If the event loop wakes late, the pacer catches up by at most this much.
const MAX_BURST: Duration = Duration::from_millis(3);
/// After this long without sending, the estimates of the path are stale and are reset.
const IDLE_RESET: Duration = Duration::from_secs(3);
const FIRST_TIME_OUT: Duration = Duration::from_millis(250);
const MIN_SLACK: Duration = Duration::from_millis(30);

#[derive(Default)]
struct Round {
    began: Time,
    bytes: usize,
    samples: u32,
    losses: u32,
    min_rtt: Option<Duration>,
}

pub(crate) struct Pacer {
    /// When the next packet may leave.
    pub due: Time,
    rate: f32,
    last_size: usize,
    growth: f32,
    round: Round,
    /// The lowest RTT seen, taken as that of the path without queueing.
    base_rtt: Duration,
    /// The minimum RTT of the previous round.
    previous_min_rtt: Duration,
    /// The latest RTT sample. `jitter` is the mean difference between consecutive samples.
    latest_rtt: Option<Duration>,
    jitter: Duration,
    jitter_weight: u32,
}

impl Default for Pacer {
    fn default() -> Self {
        Self {
            due: Time::ZERO,
            rate: FIRST_RATE,
            last_size: 0,
            growth: STARTUP_GROWTH,
            round: Round::default(),
            base_rtt: Duration::MAX,
            previous_min_rtt: Duration::ZERO,
            latest_rtt: None,
            jitter: Duration::ZERO,
            jitter_weight: 0,
        }
    }
}

impl Pacer {
    pub fn note_sent(&mut self, now: Time, size: usize) {
        if now - self.due > IDLE_RESET {
            *self = Self {
                round: Round { began: now, ..Round::default() },
                latest_rtt: self.latest_rtt,
                ..Self::default()
            };
        }
        self.round.bytes += size;
        self.last_size = size;
        self.due = self.due.max(now - MAX_BURST) + Duration::from_secs_f32(size as f32 / self.rate);
    }

    pub fn note_loss(&mut self) {
        self.round.losses += 1;
    }

    pub fn note_round_trip(&mut self, now: Time, round_trip: Duration) {
        let change = self.latest_rtt.replace(round_trip).unwrap_or(round_trip).abs_diff(round_trip);
        self.jitter = (self.jitter * self.jitter_weight + change) / (self.jitter_weight + 1);
        self.jitter_weight = (self.jitter_weight + 1).min(15);
        if self.base_rtt == Duration::MAX {
            // One packet every two round trips cannot build a queue, so that is a safe starting
            // rate.
            let safe = self.last_size as f32 / (2.0 * round_trip.as_secs_f32());
            self.rate = self.rate.max(safe.min(MAX_RATE));
            self.due = self.due.min(now + round_trip);
        }
        self.base_rtt = self.base_rtt.min(round_trip);
        let min_rtt = self.round.min_rtt.unwrap_or(round_trip).min(round_trip);
        self.round.min_rtt = Some(min_rtt);
        self.round.samples += 1;
        if self.round.samples >= MIN_SAMPLES && now - self.round.began >= min_rtt.max(MIN_ROUND) {
            self.end_round(now, min_rtt);
        }
    }

    /// Returns the retransmission timeout.
    pub fn time_out(&self) -> Duration {
        self.latest_rtt
            .map_or(FIRST_TIME_OUT, |latest_rtt| latest_rtt + 4 * self.jitter + MIN_SLACK)
    }

    fn end_round(&mut self, now: Time, min_rtt: Duration) {
        let round = std::mem::replace(&mut self.round, Round { began: now, ..Round::default() });
        let used = round.bytes as f32 / (now - round.began).as_secs_f32();
        let is_draining =
            min_rtt + self.jitter < std::mem::replace(&mut self.previous_min_rtt, min_rtt);
        let is_queueing = min_rtt > self.base_rtt + QUEUE_THRESHOLD + self.jitter * 3 / 2;
        // A queue that has just begun to grow shows in the latest sample, but not yet in the
        // round's minimum.
        let is_clear = self.latest_rtt <= Some(self.base_rtt + QUEUE_THRESHOLD + 2 * self.jitter);
        // On a link with little buffering, congestion shows only as loss.
        if (is_queueing && !is_draining) || round.losses > round.samples {
            // Delay that persists at the minimum rate is not caused by us, so it becomes the new
            // base RTT.
            if self.rate == MIN_RATE {
                self.base_rtt = min_rtt;
            }
            self.rate = (self.rate * BACKOFF).max(MIN_RATE);
            self.growth = STEADY_GROWTH;
            // Pause long enough for the queue to drain.
            self.due = self.due.max(now + min_rtt.saturating_sub(self.base_rtt));
        } else if !is_queueing && is_clear && used > self.rate / 2.0 {
            self.rate = (self.rate * self.growth).min(MAX_RATE);
        }
    }
}

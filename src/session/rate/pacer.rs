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
const STEADY_GROWTH: f32 = 1.03;
/// The factors by which it shrinks in a round with queueing, and in one with heavy loss.
const QUEUE_BACKOFF: f32 = 0.85;
const LOSS_BACKOFF: f32 = 0.7;
/// A round lasts at least one round trip and this many RTT samples. Its minimum RTT is used, to
/// filter out jitter.
const MIN_SAMPLES: u32 = 4;
const MIN_ROUND: Duration = Duration::from_millis(30);
/// An RTT this far above the base RTT, plus a margin for jitter, indicates queueing.
const QUEUE_THRESHOLD: Duration = Duration::from_millis(3);
/// The rate grows only while the RTT is within this of the base RTT, plus the same margin.
const CLEAR_THRESHOLD: Duration = Duration::from_millis(2);
/// If the event loop wakes late, the pacer catches up by at most this much.
const MAX_BURST: Duration = Duration::from_millis(3);
/// After this long without sending, the estimates of the path are stale and are reset.
const IDLE_RESET: Duration = Duration::from_secs(3);
const FIRST_TIME_OUT: Duration = Duration::from_millis(250);
const MIN_SLACK: Duration = Duration::from_millis(30);

/// Audio waits behind each packet, so a packet is what the rate sends in this time.
const PACKET_TIME: Duration = Duration::from_millis(7);
/// In bytes. Smaller packets would be mostly headers.
const MIN_PACKET: usize = 270;
/// Packets are large enough that this many cover a round trip, so that no window limits the rate.
const MAX_IN_FLIGHT: u32 = 48;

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
        // A full window stops the sender for a round trip.
        if now - self.due > IDLE_RESET + self.latest_rtt.unwrap_or_default() {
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

    /// The most bytes that a packet should carry at the present rate.
    pub fn packet_size(&self) -> usize {
        let time = PACKET_TIME.max(self.latest_rtt.unwrap_or_default() / MAX_IN_FLIGHT);
        ((self.rate * time.as_secs_f32()) as usize).max(MIN_PACKET)
    }

    /// If `payload` is too long for one packet, cuts it short and returns the rest after `first_byte`.
    pub fn split(&self, payload: &mut Vec<u8>, first_byte: u8) -> Option<Vec<u8>> {
        let parts = payload.len().saturating_sub(1).div_ceil(self.packet_size());
        (parts > 1).then(|| {
            let size = 1 + (payload.len() - 1) / parts;
            [first_byte].into_iter().chain(payload.drain(size..)).collect()
        })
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
        // A round is too long to wait, since audio is already in this queue. So each late sample
        // holds the next packet back, by at most the gap between two.
        let excess = round_trip.saturating_sub(self.base_rtt + QUEUE_THRESHOLD + 2 * self.jitter);
        if self.rate > MIN_RATE {
            self.due += excess.min(Duration::from_secs_f32(self.last_size as f32 / self.rate));
        }
        let min_rtt = self.round.min_rtt.unwrap_or(round_trip).min(round_trip);
        self.round.min_rtt = Some(min_rtt);
        self.round.samples += 1;
        if self.round.samples >= MIN_SAMPLES && now - self.round.began >= min_rtt.max(MIN_ROUND) {
            self.end_round(now, min_rtt);
        }
    }

    pub fn has_round_trip(&self) -> bool {
        self.latest_rtt.is_some()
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
        let is_clear =
            self.latest_rtt <= Some(self.base_rtt + CLEAR_THRESHOLD + self.jitter * 3 / 2);
        // On a link with little buffering, congestion shows only as loss.
        let is_lossy = round.losses > round.samples;
        if (is_queueing && !is_draining) || is_lossy {
            // Delay that persists at the minimum rate is not caused by us, so it becomes the new
            // base RTT.
            self.growth = STEADY_GROWTH;
            if self.rate == MIN_RATE {
                self.base_rtt = min_rtt;
                self.growth = STARTUP_GROWTH;
            }
            self.rate =
                (self.rate * if is_lossy { LOSS_BACKOFF } else { QUEUE_BACKOFF }).max(MIN_RATE);
            // Pause long enough for the queue to drain.
            self.due = self.due.max(now + min_rtt.saturating_sub(self.base_rtt));
        } else if !is_queueing && is_clear && used > self.rate / 2.0 {
            self.rate = (self.rate * self.growth).min(MAX_RATE);
        }
    }
}

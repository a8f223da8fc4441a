//! A jitter buffer for opaque payloads, which cannot be time-stretched or concealed.
//!
//! The *lag* is a payload's playout time minus its position in the stream.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::delay_estimator::{DelayEstimator, Statistic};
use crate::base::time::{MediaTime, Time};
use crate::wire::rtp::Timestamp;

/// Extra delay that covers scheduling latency.
const MARGIN: MediaTime = MediaTime::from_millis(3);
/// Excess lag up to this is kept, since each correction adds jitter to the output.
const TOLERANCE: MediaTime = MediaTime::from_millis(5);
/// The fraction by which playout speeds up to shed excess lag.
const SPEED_UP: f32 = 0.05;
const MAX_STRETCHED_ERROR: MediaTime = MediaTime::from_millis(400);
/// Past either of these, the oldest plays early.
const MAX_PAYLOADS: usize = 4096;
const MAX_BYTES: usize = 4 << 20;

struct Waiting<T> {
    arrival: Time,
    place: MediaTime,
    size: usize,
    payload: T,
}

pub(crate) struct Queue<T> {
    /// The minimum and maximum buffering delay.
    pub bounds: RangeInclusive<Duration>,
    /// Additional delay that synchronises this stream with another.
    pub extra: MediaTime,
    clock_rate: u32,
    estimator: DelayEstimator,
    /// The last timestamp, and its ticks since the first.
    last: (Timestamp, i64),
    /// Keyed by extended sequence number.
    waiting: BTreeMap<i64, Waiting<T>>,
    bytes: usize,
    lag: Option<MediaTime>,
    /// The number of the last payload that was played, and the lag that it had.
    played: Option<(i64, MediaTime)>,
}

impl<T> Queue<T> {
    pub fn new(
        first: Timestamp,
        clock_rate: u32,
        statistic: Statistic,
        bounds: RangeInclusive<Duration>,
    ) -> Self {
        Self {
            bounds,
            extra: MediaTime::ZERO,
            clock_rate,
            estimator: DelayEstimator::new(statistic),
            last: (first, 0),
            waiting: BTreeMap::new(),
            bytes: 0,
            lag: None,
            played: None,
        }
    }

    pub fn place(&self, timestamp: Timestamp) -> MediaTime {
        MediaTime::from_ticks(self.ticks(timestamp), self.clock_rate)
    }

    /// A duplicate is dropped, as is a payload whose successor has played.
    pub fn insert(
        &mut self,
        now: Time,
        number: i64,
        timestamp: Timestamp,
        size: usize,
        payload: T,
    ) {
        let played = self.played.map(|(played, _)| played);
        if self.waiting.contains_key(&number) || played == Some(number) {
            return;
        }
        let place = self.place(timestamp);
        let before = self.place(self.last.0);
        let newest = self.waiting.last_key_value().map(|(&newest, _)| newest).or(played);
        self.last = (timestamp, self.ticks(timestamp));
        self.estimator.add(now, place, newest.is_some_and(|newest| number > newest + 1));
        self.adapt((place - before).max(MediaTime::ZERO));
        if played < Some(number) {
            self.bytes += size;
            self.waiting.insert(number, Waiting { arrival: now, place, size, payload });
        }
    }

    /// The buffering delay that the measured jitter requires.
    pub fn need(&self) -> Duration {
        let DelayEstimator { rare_jitter, fastest, slowest, .. } = self.estimator;
        let jitter = if self.estimator.has_enough_data() { rare_jitter } else { slowest - fastest };
        (jitter + MARGIN).duration()
    }

    /// The current lag, not counting `extra`.
    pub fn lag(&self) -> Option<MediaTime> {
        self.lag
    }

    pub fn last_played_lag(&self) -> Option<MediaTime> {
        self.played.map(|(_, lag)| lag)
    }

    pub fn due(&self) -> Option<Time> {
        let (_, next) = self.waiting.first_key_value()?;
        let is_full = self.waiting.len() > MAX_PAYLOADS || self.bytes > MAX_BYTES;
        let planned = Time::ZERO + (next.place + self.lag? + self.extra).duration();
        // Whatever its timestamp says, no payload holds up the others for longer than the bound.
        let latest = next.arrival + if is_full { Duration::ZERO } else { *self.bounds.end() };
        Some(planned.clamp(next.arrival, latest))
    }

    /// The next payload if it is due, and how many are missing before it.
    pub fn pop(&mut self, now: Time) -> Option<(T, u32)> {
        let due = self.due().filter(|&due| due <= now)?;
        let (number, Waiting { place, size, payload, .. }) = self.waiting.pop_first()?;
        self.bytes -= size;
        let before = self.played.replace((number, MediaTime::from(due - Time::ZERO) - place));
        Some((payload, before.map_or(0, |(before, _)| (number - before - 1) as u32)))
    }

    fn ticks(&self, timestamp: Timestamp) -> i64 {
        self.last.1.saturating_add(timestamp.since(self.last.0))
    }

    /// The lag rises at once, and falls a little with each `step` of the stream.
    fn adapt(&mut self, step: MediaTime) {
        let wait = self.need().max(*self.bounds.start()).min(*self.bounds.end());
        let wanted = self.estimator.fastest + wait.into();
        let lag = self.lag.unwrap_or(wanted).max(wanted);
        let spare = lag - wanted.max(self.estimator.slowest);
        self.lag = Some(match spare {
            _ if spare > MAX_STRETCHED_ERROR => lag - spare,
            _ if spare > TOLERANCE => lag - step.scaled(SPEED_UP).min(spare),
            _ => lag,
        });
    }
}

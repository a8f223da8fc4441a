//! Repeating a request until the other end answers it.

use std::time::Duration;

use super::route::{Port, Route};
use super::time::Time;

/// After this much silence over UDP and a round trip, TCP may take its place.
const TCP_AFTER: Duration = Duration::from_millis(1500);
/// The first requests go over TCP sooner, since connecting costs a round trip of unknown length.
const FIRST_TCP_AFTER: Duration = Duration::from_millis(500);
/// A longer measurement comes from an outage or a stall, and not from the path.
pub(crate) const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);

pub(crate) struct RetryTimer {
    /// When the other end was last heard, or else when the first request was due.
    pub heard: Time,
    pub has_heard: bool,
    pub sent: Option<Time>,
    /// Zero until it is measured.
    round_trip: Duration,
}

impl RetryTimer {
    pub fn new(now: Time) -> Self {
        Self { heard: now, has_heard: false, sent: None, round_trip: Duration::ZERO }
    }

    pub fn note_heard(&mut self, now: Time) {
        self.heard = self.heard.max(now);
        self.has_heard = true;
    }

    /// Like `note_heard`. The first answer also gives an upper bound for the round trip.
    pub fn note_answer(&mut self, now: Time) {
        if !self.has_heard {
            self.set_round_trip(now - self.heard);
        }
        self.note_heard(now);
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip.min(MAX_ROUND_TRIP);
    }

    /// When the next request is due, if they are `interval` apart.
    pub fn due(&self, interval: Duration) -> Time {
        self.sent.map_or(self.heard, |sent| sent + interval)
    }

    /// How long the other end had been silent at the last request. A stall of this process sends
    /// no requests, and so does not count as silence.
    pub fn silence(&self) -> Duration {
        self.sent.map_or(Duration::ZERO, |sent| sent - self.heard)
    }

    /// Whether the silence has lasted for `limit`, beyond the time that an answer takes.
    pub fn is_silent_for(&self, limit: Duration) -> bool {
        self.silence() >= limit + self.round_trip
    }

    /// Whether the next request should go over both UDP and TCP.
    pub fn should_try_tcp(&self, now: Time) -> bool {
        match self.has_heard {
            true => self.is_silent_for(TCP_AFTER),
            false => now - self.heard >= FIRST_TCP_AFTER,
        }
    }

    /// Whether a first answer over `route` is to be ignored, because UDP may yet answer.
    pub fn is_too_early_for(&self, now: Time, route: Route) -> bool {
        route.port == Port::Stream && !self.has_heard && now - self.heard < TCP_AFTER
    }

    /// The routes for a request: the one in use, or both UDP and TCP to its address.
    pub fn routes(route: Route, both: bool) -> impl Iterator<Item = Route> {
        let ports =
            if both { [Some(Port::Media), Some(Port::Stream)] } else { [Some(route.port), None] };
        ports.into_iter().flatten().map(move |port| Route { port, ..route })
    }
}

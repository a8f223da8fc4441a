//! Repeating a request until the other end answers it.

use std::time::Duration;

use super::route::{Port, Route};
use super::time::Time;

/// After this much silence over UDP, requests go over TCP too.
const TCP_AFTER: Duration = Duration::from_millis(1500);

pub(crate) struct RetryTimer {
    /// When the other end was last heard, or else when the first request was due.
    pub heard: Time,
    pub has_heard: bool,
    pub sent: Option<Time>,
}

impl RetryTimer {
    pub fn new(now: Time) -> Self {
        Self { heard: now, has_heard: false, sent: None }
    }

    pub fn note_heard(&mut self, now: Time) {
        self.heard = self.heard.max(now);
        self.has_heard = true;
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

    /// Whether the next request should go over both UDP and TCP.
    pub fn should_try_tcp(&self) -> bool {
        self.silence() >= TCP_AFTER
    }

    /// The routes for a request: the one in use, or both UDP and TCP to its address.
    pub fn routes(route: Route, both: bool) -> impl Iterator<Item = Route> {
        let ports =
            if both { [Some(Port::Media), Some(Port::Stream)] } else { [Some(route.port), None] };
        ports.into_iter().flatten().map(move |port| Route { port, ..route })
    }
}

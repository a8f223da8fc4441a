//! Repeating a request until the other end answers it.

use std::time::Duration;

use super::time::Time;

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
}

/// Pauses between attempts, which double up to a limit.
#[derive(Default)]
pub(crate) struct BackOff {
    attempts: u32,
}

impl BackOff {
    const MIN_PAUSE: Duration = Duration::from_millis(500);
    const MAX_PAUSE: Duration = Duration::from_secs(5);

    /// `seed` takes up to a quarter off the pause, so that clients which fail together come back apart.
    pub fn next_pause(&mut self, seed: u64) -> Duration {
        let pause = Self::MIN_PAUSE.saturating_mul(2u32.saturating_pow(self.attempts));
        self.attempts = self.attempts.saturating_add(1);
        pause.min(Self::MAX_PAUSE).mul_f64(1.0 - fastrand::Rng::with_seed(seed).f64() / 4.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_five_seconds_for_ever() {
        let mut back_off = BackOff::default();
        let longest = [500, 1000, 2000, 4000].into_iter().chain([5000; 100]);
        for (seed, longest) in longest.enumerate() {
            let pause = back_off.next_pause(seed as u64).as_millis();
            assert!((longest * 3 / 4..=longest).contains(&pause), "{pause} of {longest}");
        }
    }
}

//! A limit on how often something may happen: a token bucket.

use std::time::Duration;

use crate::base::time::Time;

pub(crate) struct TokenBucket {
    interval: Duration,
    /// The burst size, as the time by which `spent_until` may run ahead of the clock.
    credit: Duration,
    spent_until: Time,
}

impl TokenBucket {
    /// Allows a burst of `at_once`, and refills at `per_second`.
    pub fn new(at_once: usize, per_second: u32) -> Self {
        Self::every(at_once, Duration::from_secs(1) / per_second)
    }

    /// Refills by one token in each `interval`.
    pub fn every(at_once: usize, interval: Duration) -> Self {
        Self {
            interval,
            credit: interval * at_once.saturating_sub(1) as u32,
            spent_until: Time::ZERO,
        }
    }

    /// Takes a token, and returns whether one was available.
    pub fn take(&mut self, now: Time) -> bool {
        let is_allowed = self.next() <= now;
        if is_allowed {
            self.spent_until = self.spent_until.max(now) + self.interval;
        }
        is_allowed
    }

    /// When the next token is available.
    pub fn next(&self) -> Time {
        self.spent_until - self.credit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_the_burst_and_then_the_rate() {
        let mut bucket = TokenBucket::new(10, 2);
        let mut taken_in = |seconds: std::ops::Range<u64>| {
            let millis = 1000 * seconds.start..1000 * seconds.end;
            millis.filter(|&n| bucket.take(Time::ZERO + Duration::from_millis(n))).count()
        };
        assert_eq!([taken_in(0..1), taken_in(1..11), taken_in(1000..1001)], [11, 20, 11]);
    }
}

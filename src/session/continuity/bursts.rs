//! Notices packets that come several at a time, at a steady beat.

use std::time::Duration;

use crate::base::time::Time;

/// The beat is steady if one interval is within this share of the one before.
const MAX_WOBBLE: f64 = 0.25;

#[derive(Default)]
pub(super) struct Bursts {
    began: Option<Time>,
    interval: Duration,
    packets: u64,
}

impl Bursts {
    /// Takes a packet. Returns the size of the burst that it ends, or 0 if that was off the beat.
    pub fn add(&mut self, now: Time, is_bunched: bool) -> u64 {
        if is_bunched {
            self.packets += 1;
            return 0;
        }
        let interval = now - self.began.unwrap_or(now);
        let is_steady = interval.abs_diff(self.interval) < interval.mul_f64(MAX_WOBBLE);
        let size = if is_steady && self.packets > 1 { self.packets } else { 0 };
        *self = Self { began: Some(now), interval, packets: 1 };
        size
    }
}

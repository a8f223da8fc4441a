//! The sample rates at which the active speakers are mixed.
//!
//! Each rate costs a resampler for every speaker. So only a few rates get one, and a mix at any other
//! is interpolated from the next lower standard rate.

use std::time::Duration;

use crate::base::time::Time;

/// These always get a resampler. A frame is a whole number of samples in each.
const STANDARD: [u32; 6] = [5000, 8000, 16000, 32000, 44100, 48000];
const MAX_OTHERS: usize = 4;
/// Making resamplers is dear, so a rate is kept for this long after its last listener has gone.
const KEPT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Rates {
    /// Each with the time of its last use.
    in_use: Vec<(u32, Time)>,
}

impl Rates {
    /// The rate at which to mix for a listener at `wanted`.
    pub fn choose(&mut self, now: Time, wanted: u32) -> u32 {
        if let Some((_, used)) = self.in_use.iter_mut().find(|(rate, _)| *rate == wanted) {
            *used = now;
            return wanted;
        }
        let others = self.iter().filter(|rate| !STANDARD.contains(rate)).count();
        if others < MAX_OTHERS || STANDARD.contains(&wanted) {
            self.in_use.push((wanted, now));
            return wanted;
        }
        let lower = STANDARD.into_iter().rfind(|&rate| rate < wanted);
        self.choose(now, lower.unwrap_or(STANDARD[0]))
    }

    pub fn drop_unused(&mut self, now: Time) {
        self.in_use.retain(|&(_, used)| now - used < KEPT);
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.in_use.iter().map(|&(rate, _)| rate)
    }
}

//! The share of a stream that was lost in the last seconds.

use std::collections::VecDeque;
use std::time::Duration;

use super::reception::Reception;
use crate::base::time::Time;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const WINDOW: usize = 5;
/// Fewer packets count as this many, so that one loss in a pause is no large share.
const MIN_PACKETS: i64 = 50;

#[derive(Clone, Copy, Default)]
struct Totals {
    expected: i64,
    lost: i64,
}

#[derive(Default)]
pub(crate) struct RecentLoss {
    /// Oldest first.
    samples: VecDeque<Totals>,
    due: Time,
}

impl RecentLoss {
    /// Takes a sample if one is due, and returns whether it did.
    pub fn update(&mut self, now: Time, reception: &Reception) -> bool {
        if now < self.due {
            return false;
        }
        self.due = now + SAMPLE_INTERVAL;
        let lost = reception.lost();
        let totals = Totals { expected: reception.received() + lost, lost };
        // A new numbering starts the counts again.
        if self.samples.back().is_some_and(|last| totals.expected < last.expected) {
            self.samples.clear();
        }
        if self.samples.len() > WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back(totals);
        true
    }

    /// `None` if nothing has come lately.
    pub fn share(&self) -> Option<f32> {
        let (first, last) = self.samples.front().zip(self.samples.back())?;
        let expected = last.expected - first.expected;
        let lost = (last.lost - first.lost).max(0);
        (expected > 0).then(|| lost as f32 / expected.max(MIN_PACKETS) as f32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::Sequence;

    #[test]
    fn the_share_is_of_the_last_five_seconds_alone() {
        let mut reception = Reception::default();
        let mut recent = RecentLoss::default();
        let mut shares = Vec::new();
        for n in 0..5000u16 {
            let is_lost = (3000..3500).contains(&n) && n % 10 < 3;
            if !is_lost && n < 4500 {
                reception.update(Sequence(n));
            }
            if recent.update(Time::ZERO + Duration::from_millis(20) * n.into(), &reception) {
                shares.push(recent.share().map(|share| (100.0 * share).round()));
            }
        }
        assert_eq!([59, 69, 76, 99].map(|at| shares[at]), [Some(0.0), Some(30.0), Some(0.0), None]);
    }
}

//! Sums up what one receiver has said about a stream in its report blocks.

use std::time::Duration;

use crate::base::time::duration_of;
use crate::wire::rtcp::ReportBlock;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reported {
    pub reports: u32,
    /// The packets that the reports cover.
    pub expected: f64,
    pub lost: f64,
    jitter_sum: Duration,
    pub max_jitter: Duration,
    /// The last block, and how many packets had been sent by then.
    previous: Option<(ReportBlock, u64)>,
}

impl Reported {
    /// `sent` counts the stream's packets so far. Returns the share lost since the previous block.
    pub fn add(&mut self, block: &ReportBlock, clock_rate: Option<u32>, sent: u64) -> f64 {
        let previous = self.previous.replace((*block, sent));
        let mut expected = sent.saturating_sub(previous.map_or(0, |(_, sent)| sent)) as f64;
        let mut loss = f64::from(block.fraction_lost) / 256.0;
        if let Some((before, _)) = previous {
            // A mirror port shows each report twice.
            if before == *block && expected < 2.0 {
                return 0.0;
            }
            // The totals also cover reports that were lost, but some receivers leave them at zero.
            let counted = f64::from(block.highest_sequence.wrapping_sub(before.highest_sequence));
            let lost = f64::from(block.cumulative_lost) - f64::from(before.cumulative_lost);
            if lost > 0.0 && lost <= counted && counted <= 4.0 * expected + 1000.0 {
                expected = counted;
                loss = lost / counted;
            }
        }
        self.expected += expected;
        self.lost += loss * expected;
        let jitter =
            clock_rate.map_or(Duration::ZERO, |rate| duration_of(block.jitter.into(), rate));
        self.jitter_sum = self.jitter_sum.saturating_add(jitter);
        self.max_jitter = self.max_jitter.max(jitter);
        self.reports = self.reports.saturating_add(1);
        loss
    }

    /// The highest sequence number in the last block.
    pub fn highest_sequence(&self) -> Option<u32> {
        self.previous.map(|(block, _)| block.highest_sequence)
    }

    pub fn merge(&mut self, other: &Self) {
        self.reports = self.reports.saturating_add(other.reports);
        self.expected += other.expected;
        self.lost += other.lost;
        self.jitter_sum = self.jitter_sum.saturating_add(other.jitter_sum);
        self.max_jitter = self.max_jitter.max(other.max_jitter);
    }

    pub fn loss(&self) -> f64 {
        self.lost / self.expected.max(1.0)
    }

    /// The mean of the reports.
    pub fn jitter(&self) -> Duration {
        self.jitter_sum / self.reports.max(1)
    }
}

//! The loss of a path that has no queue, and so is not congested: how much, and in how long runs.

/// The weight of one packet. About the last 250 count.
const WEIGHT: f32 = 1.0 / 250.0;
/// A longer run of losses is an outage, which redundancy does not help against.
const MAX_RUN: u32 = 20;
/// After so many packets without a loss, the path is clean.
const CLEAN_AFTER: u32 = 250;

#[derive(Default)]
pub(super) struct LossModel {
    /// Sums in which each packet counts less than the one after it.
    packets: f32,
    losses: f32,
    runs: f32,
    /// The length of the current run of losses, and of the current run without.
    run: u32,
    clean: u32,
}

impl LossModel {
    pub fn add_packet(&mut self, is_lost: bool) {
        if is_lost {
            self.run += 1;
            return;
        }
        let run = Some(std::mem::take(&mut self.run)).filter(|&run| run <= MAX_RUN).unwrap_or(0);
        self.add(1 + run, run as f32, f32::from(run > 0));
    }

    /// For a receiver report, which does not say which packets were lost.
    pub fn add_share(&mut self, packets: u32, share: f32) {
        let losses = share * packets as f32;
        self.add(packets, losses, losses * (1.0 - share));
    }

    /// The losses since the last packet that came were at a full queue.
    pub fn forget_run(&mut self) {
        self.run = 0;
    }

    pub fn share(&self) -> f32 {
        self.losses / self.packets.max(50.0)
    }

    /// The mean length of a run of losses.
    pub fn burst(&self) -> f32 {
        (self.losses + 1.0) / (self.runs + 1.0)
    }

    fn add(&mut self, packets: u32, losses: f32, runs: f32) {
        let kept = (1.0 - WEIGHT).powi(packets as i32);
        self.clean = if losses > 0.0 { 0 } else { self.clean.saturating_add(packets) };
        self.packets = self.packets * kept + packets as f32;
        let kept = if self.clean >= CLEAN_AFTER { 0.0 } else { kept };
        self.losses = self.losses * kept + losses;
        self.runs = self.runs * kept + runs;
    }
}

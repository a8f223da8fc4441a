//! What a room gives up, and in which order, when a frame would cost too much processor time.
//!
//! The core has no clock, so the cost is estimated before the work is done. Frames that keep leaving
//! late show that the machine is slower than the estimate, and lower the budget.

use std::time::Duration;

use super::encoded_mix::Tier;
use super::frame::{FRAME, MAX_SPEAKERS};
use crate::base::time::Time;
use crate::media::codec::Quality;
use crate::wire::payload::Encoding;

/// For decoding, mixing and encoding in all rooms. The rest of a frame's time is for the datagrams.
pub(in crate::endpoint::room) const BUDGET: Duration = Duration::from_millis(8);
/// An ordinary conversation costs less than this, and never gives up more than encoder effort.
const MIN_BUDGET: Duration = Duration::from_micros(2500);
/// What one frame takes on a small server's core.
const DECODING: Duration = Duration::from_micros(160);
const RESAMPLING: Duration = Duration::from_micros(25);
const OPUS: Duration = Duration::from_micros(200);
const OPUS_AT_LOW_EFFORT: Duration = Duration::from_micros(80);
const G722: Duration = Duration::from_micros(40);
const PCM_PER_SAMPLE: Duration = Duration::from_nanos(8);
const LOW_EFFORT: u8 = 1;
/// So many late turns in a row are no passing stall.
const MAX_LATE_TURNS: u32 = 5;
/// How often full quality is tried again.
const RETRY: Duration = Duration::from_secs(10);
/// An overload that comes back within this time is not reported again.
const SAME_OVERLOAD: Duration = Duration::from_secs(60);

/// Each step includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    FullQuality,
    LowEffort,
    RoundedVolumes,
    MutesOnly,
    ThreeTalkers,
    OneTalker,
}

pub(super) struct Overload {
    /// This room's part of [`BUDGET`].
    pub share: Duration,
    /// Of the last frame.
    pub cost: Duration,
    /// What the machine has shown that it manages.
    limit: Duration,
    late_turns: u32,
    step: Step,
    next_retry: Time,
    last_degraded: Option<Time>,
}

impl Default for Overload {
    fn default() -> Self {
        Self {
            share: BUDGET,
            cost: Duration::ZERO,
            limit: BUDGET,
            late_turns: 0,
            step: Step::FullQuality,
            next_retry: Time::ZERO,
            last_degraded: None,
        }
    }
}

impl Overload {
    /// Takes how long after its time a frame is begun.
    pub fn note_turn(&mut self, now: Time, lateness: Duration) {
        self.late_turns = if lateness > FRAME / 2 { self.late_turns + 1 } else { 0 };
        if self.late_turns == MAX_LATE_TURNS {
            self.late_turns = 0;
            self.limit = (self.limit.min(self.cost) * 3 / 4).max(MIN_BUDGET);
            self.next_retry = now + RETRY;
        } else if now >= self.next_retry {
            // If the load is still there, the same frame takes the steps again.
            self.step = Step::FullQuality;
            self.limit = (self.limit * 5 / 4).min(BUDGET);
            self.next_retry = now + RETRY;
        }
    }

    /// Takes a frame's cost. Returns whether it has given up one more thing, so that the frame must
    /// be planned anew.
    pub fn gives_up_more(&mut self, cost: Duration) -> bool {
        self.cost = cost;
        let next = match self.step {
            Step::FullQuality => Step::LowEffort,
            _ if cost <= MIN_BUDGET => return false,
            Step::LowEffort => Step::RoundedVolumes,
            Step::RoundedVolumes => Step::MutesOnly,
            Step::MutesOnly => Step::ThreeTalkers,
            Step::ThreeTalkers => Step::OneTalker,
            Step::OneTalker => return false,
        };
        let is_over_budget = cost > self.budget();
        if is_over_budget {
            self.step = next;
        }
        is_over_budget
    }

    /// What the last frame has left of the budget.
    pub fn spare(&self) -> Duration {
        self.budget().saturating_sub(self.cost)
    }

    /// Whether an overload begins with this frame. `interpolates` tells that a rate got no resampler.
    pub fn begins(&mut self, now: Time, interpolates: bool) -> bool {
        (interpolates || self.step > Step::FullQuality)
            && self.last_degraded.replace(now).is_none_or(|last| now - last > SAME_OVERLOAD)
    }

    pub fn quality(&self, wanted: Quality) -> Quality {
        if self.step < Step::LowEffort { wanted } else { Quality { effort: LOW_EFFORT, ..wanted } }
    }

    /// Whoever is muted stays muted, and nobody else becomes so.
    pub fn volume(&self, percent: u8) -> u8 {
        match percent {
            _ if self.step < Step::RoundedVolumes => percent,
            0 => 0,
            _ if self.step >= Step::MutesOnly => 100,
            1..35 => 25,
            35..71 => 50,
            71..142 => 100,
            142.. => 200,
        }
    }

    pub fn max_talkers(&self) -> usize {
        match self.step {
            Step::OneTalker => 1,
            Step::ThreeTalkers => 3,
            _ => MAX_SPEAKERS,
        }
    }

    fn budget(&self) -> Duration {
        self.share.min(self.limit)
    }
}

/// The cost of a frame of so many active speakers, each at so many rates.
pub(super) fn decoding_cost(talkers: usize, rates: usize) -> Duration {
    (DECODING + RESAMPLING * rates as u32) * talkers as u32
}

/// The cost of a frame of one mix.
pub(super) fn encoding_cost(Tier { format, quality, .. }: Tier) -> Duration {
    match format.encoding {
        Encoding::Opus if quality.effort <= LOW_EFFORT => OPUS_AT_LOW_EFFORT,
        Encoding::Opus => OPUS,
        Encoding::G722 => G722,
        _ => PCM_PER_SAMPLE * (format.rate / 50 * u32::from(format.channels)),
    }
}

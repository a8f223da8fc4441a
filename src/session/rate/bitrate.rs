//! From the rule's advice to an Opus bitrate, FEC and packet duration.
//!
//! The rule alone swings: it raises until it loses packets, and lowers until it does not. Three
//! things calm it. A fall goes straight to what got through. Near the rate that last failed, raises
//! are small and a growing round trip undoes them, before the queue overflows. And each failed
//! raise doubles the wait for the next.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::rule::{Advice, Thresholds};
use crate::base::time::{Time, duration_of};
use crate::media::codec::Quality;
use crate::session::{Feedback, SourceTable};
use crate::wire::rtp::Ssrc;

/// IPv4, UDP and RTP.
const HEADER_BITS: u32 = 8 * 40;
/// In frames at 48 kHz, each with the least bitrate at which it is better than the next longer one.
const BLOCKS: [(usize, u32); 3] = [(960, 20_000), (1920, 14_000), (2880, 0)];
const MIN_BITRATE: u32 = 6000;
/// Below this, FEC would leave too little for the sound itself.
const MIN_BITRATE_FOR_FEC: u32 = 14_000;
const MAX_EXPECTED_LOSS: f32 = 30.0;
/// The share of what got through that is used after a fall, so that the queue drains.
const HEADROOM: f32 = 0.85;
/// The size of a raise and the time that it gets to show its effect: far from the rate that last
/// failed, and near it.
const BOLD: (f32, Duration) = (1.15, Duration::from_secs(2));
const CAUTIOUS: (f32, Duration) = (1.04, Duration::from_secs(3));
const NEAR: Range<f32> = 0.82..1.05;
/// A round trip that has grown by this, and by more than jitter explains, is a queue.
const QUEUE: Duration = Duration::from_millis(10);
/// The shortest and the longest calm between a fall and a raise.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(12));
/// The least of so many round trips is the path's own.
const ROUND_TRIPS: usize = 8;

/// How to encode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub quality: Quality,
    pub frames: usize,
}

impl Plan {
    fn header_rate(frames: usize) -> u32 {
        HEADER_BITS * 48000 / frames as u32
    }

    fn wire_rate(self) -> f32 {
        (self.quality.bitrate + Self::header_rate(self.frames)) as f32
    }
}

pub(crate) struct BitrateController {
    thresholds: Thresholds,
    /// What the user asked for.
    best: Plan,
    /// Bits a second, headers included.
    rate: f32,
    /// The rate that last failed.
    ceiling: f32,
    /// Whether the last change was a raise.
    probing: bool,
    /// The last change was a fall that has not yet brought a report without loss.
    recovering: bool,
    changed: Time,
    reported: Time,
    patience: Duration,
    /// The newest first.
    round_trips: VecDeque<Duration>,
}

impl BitrateController {
    pub fn new(now: Time, thresholds: Thresholds, best: Plan) -> Self {
        Self {
            thresholds,
            best,
            rate: best.wire_rate(),
            ceiling: f32::MAX,
            probing: false,
            recovering: false,
            changed: now,
            reported: now,
            patience: PATIENCE.0,
            round_trips: VecDeque::with_capacity(ROUND_TRIPS),
        }
    }

    /// Takes a receiver's report, and returns how to go on.
    pub fn report<S>(
        &mut self,
        now: Time,
        sources: &mut SourceTable<S>,
        receiver: Ssrc,
        feedback: Feedback,
    ) -> Option<Plan> {
        let covered = now - std::mem::replace(&mut self.reported, now);
        let queueing = self.is_queueing(feedback);
        // A report that is mostly about the time before a fall would bring another.
        if self.recovering && now - self.changed < covered.mul_f32(0.7) + Duration::from_millis(700)
        {
            return None;
        }
        let smoothed =
            self.thresholds.smooth(&mut sources.get_mut(receiver)?.reported_loss, feedback.loss);
        let advice =
            self.thresholds.advice(sources.present().filter_map(|source| source.reported_loss));
        let congested = queueing || advice == Advice::Lower;
        let holds = advice == Advice::Hold;
        // Loss that two falls have not ended is not of our making.
        if congested || (holds && (self.probing || self.recovering)) {
            self.lower(now, feedback.loss);
            self.recovering = congested || !self.recovering;
            sources.get_mut(receiver)?.reported_loss = None;
        } else if holds {
            self.changed = now;
        } else {
            self.recovering = false;
            self.raise(now);
        }
        Some(self.plan(smoothed))
    }

    fn lower(&mut self, now: Time, loss: f32) {
        let was_probing = std::mem::take(&mut self.probing);
        self.patience =
            if was_probing { (2 * self.patience).min(PATIENCE.1) } else { self.patience };
        self.ceiling = self.rate * (1.0 - loss);
        self.change(now, self.ceiling * HEADROOM);
    }

    fn raise(&mut self, now: Time) {
        let nearness = self.rate / self.ceiling;
        let (step, wait) = if NEAR.contains(&nearness) { CAUTIOUS } else { BOLD };
        if now - self.changed >= if self.probing { wait } else { self.patience } {
            self.probing = self.rate < self.best.wire_rate();
            self.patience = if nearness >= NEAR.end { PATIENCE.0 } else { self.patience };
            self.change(now, self.rate * step);
        }
    }

    /// Whether there is a queue that is not already draining.
    fn is_queueing(&mut self, Feedback { jitter, round_trip, .. }: Feedback) -> bool {
        let Some(round_trip) = round_trip else { return false };
        let last = self.round_trips.front().copied().unwrap_or(round_trip);
        self.round_trips.truncate(ROUND_TRIPS - 1);
        self.round_trips.push_front(round_trip);
        let floor = self.round_trips.iter().copied().fold(round_trip, Duration::min);
        // On a link that is only just wide enough, a report waits for up to one packet.
        let packet = duration_of(self.plan(0.0).frames as u64, 48000);
        // A stall makes one long round trip, and a queue two. A raise cannot wait for the second.
        let long = floor + packet + QUEUE + 4 * duration_of(jitter.into(), 48000);
        round_trip > long && (self.probing || last > long) && round_trip + QUEUE >= last
    }

    fn change(&mut self, now: Time, rate: f32) {
        let least = MIN_BITRATE + Plan::header_rate(self.best.frames.max(BLOCKS[2].0));
        self.rate = rate.max(least as f32).min(self.best.wire_rate());
        self.changed = now;
    }

    fn plan(&self, loss: f32) -> Plan {
        let best = self.best;
        let bitrate_in = |frames| {
            (self.rate as u32)
                .saturating_sub(Plan::header_rate(frames))
                .clamp(MIN_BITRATE, best.quality.bitrate)
        };
        let longer = BLOCKS.into_iter().filter(|&(frames, _)| frames > best.frames);
        let least_for_best = BLOCKS
            .into_iter()
            .find(|&(frames, _)| frames >= best.frames)
            .map_or(0, |(_, least)| least);
        let mut choices = [(best.frames, least_for_best)].into_iter().chain(longer);
        let (frames, _) = choices
            .find(|&(frames, least)| bitrate_in(frames) >= least.min(best.quality.bitrate))
            .unwrap_or(BLOCKS[2]);
        let bitrate = bitrate_in(frames);
        let expected_loss = match bitrate >= MIN_BITRATE_FOR_FEC.min(best.quality.bitrate) {
            true => best.quality.expected_loss.max((200.0 * loss).min(MAX_EXPECTED_LOSS) as u8),
            false => 0,
        };
        Plan {
            quality: Quality {
                bitrate,
                expected_loss,
                steady: self.rate < best.wire_rate(),
                ..best.quality
            },
            frames,
        }
    }
}

//! From a path's conditions to a bitrate, a packet duration and redundancy.

use std::time::Duration;

use super::path::Conditions;
use crate::base::time::duration_of;
use crate::media::codec::{BITRATES, Mode, Quality};
use crate::wire::payload::Format;
use crate::wire::red::BLOCK_HEADER_SIZE;

/// Opus packets of 20, 40 and 60 ms, each with the least bitrate at which it beats the next longer one.
const DURATIONS: [(usize, u32); 3] = [(960, 17_000), (1920, 10_000), (2880, 0)];
/// The share of the asked bitrate that each block gets with no copy, one and two. With these, a
/// call takes under twice its clean bytes, and has some left for retransmissions.
const SHARES: [f32; 3] = [1.0, 0.75, 0.6];
/// Below this, a copy takes more from the sound than it saves.
const MIN_BITRATE_WITH_COPY: u32 = 10_000;
/// A bitrate that has been lowered to this or less is spent on the band up to 8 kHz.
const MAX_WIDEBAND: u32 = 25_000;
const MIN_BITRATE_FOR_FEC: u32 = 14_000;
/// The loss from which a path gets one copy, and two.
const LOSS_FOR_COPIES: [f32; 2] = [0.01, 0.05];
/// No receiver waits longer than this for a copy.
const MAX_DISTANCE: Duration = Duration::from_millis(125);
/// Up to this round trip a retransmission comes in time, and PCM needs no copy.
const SHORT_ROUND_TRIP: Duration = Duration::from_millis(65);
/// A packet with a copy must not need IP fragments.
const MAX_COPIED_PCM: usize = 600;

/// The fixed steps of a room, for listeners who share encoders: frames and bitrate. The best two
/// steps come before these, and follow the asked bitrate.
const NARROW_TIERS: [(usize, u32); 5] =
    [(1920, 18_000), (1920, 14_000), (1920, 10_000), (1920, 7000), (960, 10_000)];

/// Each packet repeats `copies` earlier blocks, which lie `spacing` packets apart (RFC 2198).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Redundancy {
    pub copies: usize,
    pub spacing: usize,
}

/// How to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub quality: Quality,
    pub frames: usize,
    pub redundancy: Redundancy,
}

/// What the user asked for, which is what a clean path gets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub format: Format,
    pub quality: Quality,
    pub frames: usize,
    /// The bytes of a packet's IP, UDP and RTP headers.
    pub overhead: usize,
}

impl Request {
    pub fn clean(&self) -> Plan {
        Plan { quality: self.quality, frames: self.frames, redundancy: Redundancy::default() }
    }

    /// The asked bitrate. FEC takes a third of that, so a path that is known to be clean goes without.
    pub fn full(&self, conditions: &Conditions) -> Plan {
        let expected_loss = if conditions.is_clean() { 0 } else { self.quality.expected_loss };
        Plan { quality: Quality { expected_loss, ..self.quality }, ..self.clean() }
    }

    /// Bits a second, with headers.
    pub fn wire_rate(&self, plan: Plan) -> f32 {
        let pcm =
            self.format.payload_size(plan.frames).map(|size| self.per_second(size, plan.frames));
        let copies = plan.redundancy.copies;
        self.header_rate(plan.frames, copies)
            + (1 + copies) as f32 * pcm.unwrap_or(plan.quality.bitrate as f32)
    }

    /// For a stream with its own encoder, which can have any bitrate.
    pub fn plan(&self, conditions: &Conditions) -> Plan {
        if self.format.payload_size(self.frames).is_some() {
            return self.plan_pcm(conditions);
        }
        let asked = self.quality.bitrate;
        let bitrate_in = |rate: Option<f32>, frames, copies: usize| {
            let fitting = rate.map_or(f32::MAX, |rate| {
                (rate - self.header_rate(frames, copies)) / (1 + copies) as f32
            });
            (fitting.min(self.share(copies) * asked as f32) as u32).max(*BITRATES.start())
        };
        let least = DURATIONS
            .into_iter()
            .find(|&(frames, _)| frames >= self.frames)
            .map_or(0, |(_, least)| least);
        let longer = DURATIONS.into_iter().filter(|&(frames, _)| frames > self.frames);
        let durations = [(self.frames, least.min(asked))].into_iter().chain(longer);
        let choices = (0..=self.copies(conditions)).rev().flat_map(|copies| {
            let floor = move |least| if copies > 0 { MIN_BITRATE_WITH_COPY } else { least };
            durations
                .clone()
                .take(if copies > 0 { 2 } else { 3 })
                .map(move |(frames, least)| (frames, copies, floor(least)))
        });
        let fitting = choices.clone().find(|&(frames, copies, least)| {
            bitrate_in(conditions.sustainable, frames, copies) >= least
        });
        let (frames, copies, _) = fitting.or(choices.last()).unwrap_or((self.frames, 0, 0));
        let bitrate = bitrate_in(conditions.rate, frames, copies);
        let is_limited = bitrate < bitrate_in(None, frames, copies) || frames > self.frames;
        let wants_fec = copies == 0
            && ((!is_limited && !conditions.is_clean())
                || (conditions.loss >= LOSS_FOR_COPIES[0] && bitrate >= MIN_BITRATE_FOR_FEC));
        let expected_loss =
            self.quality.expected_loss.max((100.0 * conditions.loss).min(15.0) as u8);
        Plan {
            quality: Quality {
                bitrate,
                expected_loss: if wants_fec { expected_loss } else { 0 },
                steady: is_limited,
                wideband: (is_limited || copies > 0) && bitrate <= MAX_WIDEBAND,
                ..self.quality
            },
            frames,
            redundancy: self.redundancy(conditions, frames, copies),
        }
    }

    /// For a room's listener, who gets one of a few encodings. A change of encoder can be heard,
    /// so the `current` plan is kept while it nearly fits.
    pub fn plan_tier(&self, conditions: &Conditions, current: Plan) -> Plan {
        if self.format.payload_size(self.frames).is_some() {
            return self.plan_pcm(conditions);
        }
        let tier = |(frames, bitrate): (usize, u32), copies| Plan {
            quality: Quality {
                bitrate: bitrate.clamp(*BITRATES.start(), self.quality.bitrate),
                expected_loss: 0,
                wideband: bitrate <= MAX_WIDEBAND,
                ..self.quality
            },
            frames,
            redundancy: self.redundancy(conditions, frames, copies),
        };
        let lean = (self.frames, (SHARES[2] * self.quality.bitrate as f32) as u32);
        let wanted = self.copies(conditions);
        let with_copies = (1..=wanted)
            .rev()
            .map(|copies| {
                tier((self.frames, (self.share(2) * self.quality.bitrate as f32) as u32), copies)
            })
            .filter(|_| lean.1 >= MIN_BITRATE_WITH_COPY);
        let narrow_with_copy = (wanted == 2).then(|| tier(NARROW_TIERS[2], 1));
        let narrow = NARROW_TIERS.into_iter().map(|step| tier(step, 0));
        // Other clients have been promised packets of one duration.
        let plans = with_copies
            .chain(narrow_with_copy)
            .chain([self.full(conditions), tier(lean, 0)])
            .chain(self.quality.is_stereo.then(|| tier((lean.0, lean.1 / 2), 0)))
            .chain(narrow)
            .filter(|plan| plan.frames == self.frames || conditions.capabilities.gives_feedback);
        let fits = |plan: &Plan| {
            let slack = if plan.quality == current.quality && plan.frames == current.frames {
                1.04
            } else {
                0.98
            };
            conditions.sustainable.is_none_or(|rate| self.wire_rate(*plan) <= slack * rate)
        };
        let leanest =
            || plans.clone().min_by(|a, b| self.wire_rate(*a).total_cmp(&self.wire_rate(*b)));
        plans.clone().find(fits).or_else(leanest).unwrap_or(self.clean())
    }

    /// PCM has one bitrate, and bytes for either a copy of each block or retransmissions.
    fn plan_pcm(&self, conditions: &Conditions) -> Plan {
        let is_near = conditions.capabilities.accepts_rtx
            && !self.is_live()
            && conditions.round_trip.is_some_and(|time| time <= SHORT_ROUND_TRIP);
        let copies = self.copies(conditions).min(usize::from(
            !is_near && self.format.payload_size(self.frames) <= Some(MAX_COPIED_PCM),
        ));
        let plan =
            Plan { redundancy: self.redundancy(conditions, self.frames, copies), ..self.clean() };
        if conditions.sustainable.is_none_or(|rate| self.wire_rate(plan) <= rate) {
            plan
        } else {
            self.clean()
        }
    }

    fn copies(&self, conditions: &Conditions) -> usize {
        let wanted = LOSS_FOR_COPIES
            .iter()
            .filter(|&&least| conditions.loss * conditions.burst >= least)
            .count();
        let most = if self.is_live() { 1 } else { LOSS_FOR_COPIES.len() };
        if conditions.capabilities.accepts_red { wanted.min(most) } else { 0 }
    }

    /// A receiver of live music waits only for the next packet.
    fn is_live(&self) -> bool {
        self.quality.mode == Mode::LowDelay
    }

    /// Short blocks have no bits to spare for a copy.
    fn share(&self, copies: usize) -> f32 {
        if self.is_live() { 1.0 } else { SHARES[copies] }
    }

    /// The longer the runs of losses, the further a copy goes from its original.
    fn redundancy(&self, conditions: &Conditions, frames: usize, copies: usize) -> Redundancy {
        if copies == 0 {
            return Redundancy::default();
        }
        let wanted = match conditions.burst {
            _ if self.is_live() => 1,
            ..1.6 => 1,
            _ if conditions.loss < 0.19 && copies == 2 => 2,
            _ => 3,
        };
        let fitting =
            MAX_DISTANCE.div_duration_f32(duration_of((copies * frames) as u64, self.format.rate));
        Redundancy { copies, spacing: wanted.min(fitting as usize).max(1) }
    }

    fn header_rate(&self, frames: usize, copies: usize) -> f32 {
        self.per_second(
            self.overhead + usize::from(copies > 0) + BLOCK_HEADER_SIZE * copies,
            frames,
        )
    }

    /// In bits, for so many bytes in each packet.
    fn per_second(&self, bytes: usize, frames: usize) -> f32 {
        8.0 * bytes as f32 * self.format.rate as f32 / frames as f32
    }
}

//! One mix of the active speakers, in one format, with its encoder.

use super::frame::{FRAME, Frame, MAX_SPEAKERS};
use crate::endpoint::audio::Talker;
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::{Interpolator, power};
use crate::media::mix::{self, Limiter};
use crate::session::Outgoing;
use crate::wire::payload::{Encoding, Format};
use crate::wire::rtp::{PayloadType, Ssrc, Timestamp};

/// What is left of the peak power after a frame.
const PEAK_DECAY: f32 = 0.97;
/// -90 dBov.
const SILENCE: f32 = 1e-9;
/// After so many frames of silence an Opus encoder is at rest, and its last packet can be repeated.
const AT_REST_AFTER: u8 = 25;

/// How a mix is encoded.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Tier {
    pub format: Format,
    pub quality: Quality,
    /// Whether a packet holds two frames, which halves the cost of its headers.
    pub is_long: bool,
    /// The rate at which it is mixed. If that is not the format's, it is interpolated from there.
    pub mixing_rate: u32,
}

impl Tier {
    /// Leaves out what makes no difference to the payload, so that more listeners share it.
    pub fn new(format: Format, quality: Quality, is_long: bool, mixing_rate: u32) -> Self {
        Self {
            format: Format { payload_type: PayloadType(0), ..format },
            quality: if format.encoding == Encoding::Opus { quality } else { Quality::default() },
            is_long,
            mixing_rate,
        }
    }

    /// Whether a payload depends on those before it.
    pub fn has_state(self) -> bool {
        matches!(self.format.encoding, Encoding::Opus | Encoding::G722)
    }
}

/// All that decides a frame's payload, but for the encoder's past.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct MixSpec {
    pub tier: Tier,
    /// In percent, for each active speaker in their order.
    pub volumes: [u8; MAX_SPEAKERS],
}

impl MixSpec {
    pub fn is_silent(&self) -> bool {
        self.volumes == [0; MAX_SPEAKERS]
    }
}

/// A clone goes on from the same state, so a listener's decoder can follow either.
#[derive(Clone)]
pub(super) struct EncodedMix {
    /// Empty while a long packet waits for its second frame.
    pub payload: Vec<u8>,
    pub timestamp: Timestamp,
    /// Who can be heard in the last frame.
    pub sources: Vec<Ssrc>,
    tier: Tier,
    silent_frames: u8,
    /// Those of them since the tier last changed.
    repeatable_frames: u8,
    sum: Vec<f32>,
    samples: Vec<f32>,
    /// The mean square of the last frame, and its recent peak.
    power: f32,
    peak: f32,
    limiter: Limiter,
    interpolator: Interpolator,
    encoder: Encoder,
}

impl EncodedMix {
    pub fn new(tier: Tier) -> Self {
        Self {
            payload: Vec::new(),
            timestamp: Timestamp(0),
            sources: Vec::new(),
            tier,
            // Nobody has been in a new mix.
            silent_frames: u8::MAX,
            repeatable_frames: 0,
            sum: Vec::new(),
            samples: Vec::new(),
            power: 0.0,
            peak: 0.0,
            limiter: Limiter::default(),
            interpolator: Interpolator::default(),
            encoder: Encoder::new(tier.format, tier.quality),
        }
    }

    /// Whether nobody has been in it for so long that a listener needs none of it.
    pub fn is_at_rest(&self) -> bool {
        self.silent_frames > AT_REST_AFTER
    }

    /// How many decibels the last frame is below the recent peak.
    pub fn dip(&self) -> f32 {
        if self.power < SILENCE { f32::INFINITY } else { 10.0 * (self.peak / self.power).log10() }
    }

    /// Mixes and encodes a frame. A new tier keeps the encoder's state, so that it cannot be heard.
    pub fn encode(
        &mut self,
        spec: &MixSpec,
        frame: Frame,
        talkers: &[Talker],
        outgoing: &Outgoing,
    ) {
        let Tier { format, quality, is_long, mixing_rate } = spec.tier;
        let before = std::mem::replace(&mut self.tier, spec.tier);
        if before.quality != quality {
            self.encoder.tune(quality);
        }
        let count = |frames: u8, goes_on: bool| if goes_on { frames.saturating_add(1) } else { 0 };
        self.silent_frames = count(self.silent_frames, spec.is_silent());
        self.repeatable_frames =
            count(self.repeatable_frames, spec.is_silent() && before == spec.tier);
        if self.repeatable_frames > AT_REST_AFTER && format.encoding == Encoding::Opus && !is_long {
            self.timestamp = outgoing.timestamp_at(frame.due, format.clock_rate());
            return;
        }
        self.mix(spec, frame.length(outgoing, mixing_rate), talkers);
        let length = frame.length(outgoing, format.rate);
        let start = if is_long && frame.is_odd { length } else { 0 };
        self.samples.resize(start + length, 0.0);
        if mixing_rate == format.rate {
            self.samples[start..].copy_from_slice(&self.sum);
        } else {
            let step = f64::from(mixing_rate) / f64::from(format.rate);
            self.interpolator.convert(&self.sum, step, &mut self.samples[start..]);
        }
        self.payload.clear();
        if !is_long || frame.is_odd {
            self.encoder.encode(&self.samples, &mut self.payload);
            let began = if is_long { frame.due - FRAME } else { frame.due };
            self.timestamp = outgoing.timestamp_at(began, format.clock_rate());
        }
    }

    fn mix(&mut self, spec: &MixSpec, length: usize, talkers: &[Talker]) {
        let rate = spec.tier.mixing_rate;
        self.sum.clear();
        self.sum.resize(length, 0.0);
        self.sources.clear();
        for (talker, volume) in talkers.iter().zip(spec.volumes).filter(|&(_, volume)| volume > 0) {
            mix::add(&mut self.sum, talker.sound(rate), volume);
            self.sources.extend(talker.is_audible().then_some(talker.ssrc));
        }
        self.limiter.apply(&mut self.sum, rate, self.sources.len());
        if spec.tier.has_state() {
            self.power = power(&self.sum);
            self.peak = self.power.max(self.peak * PEAK_DECAY);
        }
    }
}

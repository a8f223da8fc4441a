//! One mix of the active speakers, in one format, with its encoder.

use super::frame::{Frame, MAX_CHANNELS, MAX_SPEAKERS};
use crate::endpoint::audio::Talker;
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::Interpolator;
use crate::media::frames::{Frames, SampleSpec};
use crate::media::mix::{self, Fader, Limiter};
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
    /// How many frames a packet holds.
    pub frames: u32,
    pub channels: usize,
    /// The rate at which it is mixed. If that is not the format's, it is interpolated from there.
    pub mixing_rate: u32,
}

impl Tier {
    /// Leaves out what makes no difference to the payload, so that more listeners share it.
    pub fn new(format: Format, quality: Quality, frames: u32, mixing_rate: u32) -> Self {
        Self {
            format: Format { payload_type: PayloadType(0), ..format },
            quality: if format.encoding == Encoding::Opus { quality } else { Quality::default() },
            frames,
            channels: if quality.is_stereo { MAX_CHANNELS.min(format.channels.into()) } else { 1 },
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
    /// For each active speaker, in their order.
    pub faders: [Fader; MAX_SPEAKERS],
}

impl MixSpec {
    pub fn is_silent(&self) -> bool {
        self.faders == [Fader::OFF; MAX_SPEAKERS]
    }
}

/// A clone goes on from the same state, so a listener's decoder can follow either.
#[derive(Clone)]
pub(super) struct EncodedMix {
    /// Empty while a packet waits for more frames.
    pub payload: Vec<u8>,
    pub timestamp: Timestamp,
    /// Who can be heard in the last frame.
    pub sources: Vec<Ssrc>,
    tier: Tier,
    silent_frames: u8,
    /// Those of them since the tier last changed.
    repeatable_frames: u8,
    sum: Frames,
    packet: Frames,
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
            sum: Frames::default(),
            packet: Frames::default(),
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
        let Tier { format, quality, frames, channels, mixing_rate } = spec.tier;
        let before = std::mem::replace(&mut self.tier, spec.tier);
        if before.quality != quality {
            self.encoder.tune(quality);
        }
        let count = |frames: u8, goes_on: bool| if goes_on { frames.saturating_add(1) } else { 0 };
        self.silent_frames = count(self.silent_frames, spec.is_silent());
        self.repeatable_frames =
            count(self.repeatable_frames, spec.is_silent() && before == spec.tier);
        if self.repeatable_frames > AT_REST_AFTER
            && format.encoding == Encoding::Opus
            && frames == 1
        {
            self.timestamp = outgoing.timestamp_at(frame.due, format.clock_rate());
            return;
        }
        self.sum.reset(SampleSpec::new(mixing_rate, channels), frame.size(outgoing, mixing_rate));
        self.mix(spec, talkers);
        let began = frame.due - frame.length.duration() * (frame.index % frames);
        let end = frame.size_since(began, outgoing, format.rate);
        let start = end - frame.size(outgoing, format.rate);
        self.packet.set_spec(SampleSpec::new(format.rate, channels));
        self.packet.resize(end);
        if mixing_rate == format.rate {
            self.packet.slice_mut(start..).samples.copy_from_slice(&self.sum.samples);
        } else {
            self.interpolator.convert(self.sum.view(), self.packet.slice_mut(start..));
        }
        self.payload.clear();
        if (frame.index + 1).is_multiple_of(frames) {
            self.encoder.encode(self.packet.view(), &mut self.payload);
            self.timestamp = outgoing.timestamp_at(began, format.clock_rate());
        }
    }

    fn mix(&mut self, spec: &MixSpec, talkers: &[Talker]) {
        self.sources.clear();
        for (talker, fader) in talkers.iter().zip(spec.faders).filter(|(_, it)| it.volume > 0) {
            mix::add(&mut self.sum, talker.sound(spec.tier.mixing_rate), fader);
            self.sources.extend(talker.is_audible().then_some(talker.ssrc));
        }
        self.limiter.apply(&mut self.sum, self.sources.len());
        if spec.tier.has_state() {
            self.power = self.sum.power();
            self.peak = self.power.max(self.peak * PEAK_DECAY);
        }
    }
}

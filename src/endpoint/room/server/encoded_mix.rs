//! One mix of the active speakers, in one format, with its encoder.

use crate::base::time::Time;
use crate::endpoint::audio::Talker;
use crate::media::codec::{Encoder, Quality};
use crate::media::mix::{self, Limiter};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

/// How a mix is encoded. Listeners of the common mix share an encoder if they have the same tier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tier {
    pub format: Format,
    pub quality: Quality,
    /// Whether a packet holds two frames, which halves the cost of its headers.
    pub is_long: bool,
}

/// One frame of the mix.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Frame {
    pub due: Time,
    /// A long packet begins with an even frame, and leaves with the odd one after it.
    pub is_odd: bool,
}

pub(super) struct EncodedMix {
    pub tier: Tier,
    /// The frame that was mixed last.
    pub frame: Option<Frame>,
    /// Empty while a long packet waits for its second frame.
    pub payload: Vec<u8>,
    /// Who can be heard in the last frame.
    pub sources: Vec<Ssrc>,
    samples: Vec<f32>,
    encoder: Encoder,
    limiter: Limiter,
}

impl EncodedMix {
    pub fn new(tier: Tier) -> Self {
        Self {
            tier,
            frame: None,
            payload: Vec::new(),
            sources: Vec::new(),
            samples: Vec::new(),
            encoder: Encoder::new(tier.format, tier.quality),
            limiter: Limiter::default(),
        }
    }

    /// Changes the tier and keeps the encoder's state, so that the change cannot be heard.
    pub fn retune(&mut self, tier: Tier) {
        if std::mem::replace(&mut self.tier, tier).quality != tier.quality {
            self.encoder.tune(tier.quality);
        }
    }

    /// Mixes and encodes a frame of `length` samples, unless that is done.
    pub fn prepare(
        &mut self,
        frame: Frame,
        length: usize,
        talkers: &[Talker],
        volume: impl Fn(Ssrc) -> u8,
    ) {
        if self.frame.replace(frame) == Some(frame) {
            return;
        }
        let rate = self.tier.format.rate;
        let start = if self.tier.is_long && frame.is_odd { length } else { 0 };
        self.samples.truncate(start);
        self.samples.resize(start + length, 0.0);
        self.sources.clear();
        for talker in talkers.iter().filter(|talker| volume(talker.ssrc) > 0) {
            mix::add(&mut self.samples[start..], talker.sound(rate), volume(talker.ssrc));
            self.sources.extend(talker.is_audible().then_some(talker.ssrc));
        }
        self.limiter.apply(&mut self.samples[start..], rate, self.sources.len());
        self.payload.clear();
        if !self.tier.is_long || frame.is_odd {
            self.encoder.encode(&self.samples, &mut self.payload);
        }
    }
}

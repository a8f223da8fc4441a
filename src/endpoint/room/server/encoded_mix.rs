//! One mix of the active speakers, in one format, with its encoder.

use crate::base::time::Time;
use crate::endpoint::audio::Talker;
use crate::media::codec::{Encoder, Quality};
use crate::media::mix::{self, Limiter};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

pub(super) struct EncodedMix {
    pub format: Format,
    /// When the frame in `payload` was due.
    pub frame: Option<Time>,
    pub payload: Vec<u8>,
    /// Who can be heard in that frame.
    pub sources: Vec<Ssrc>,
    encoder: Encoder,
    limiter: Limiter,
}

impl EncodedMix {
    pub fn new(format: Format, quality: Quality) -> Self {
        Self {
            format,
            frame: None,
            payload: Vec::new(),
            sources: Vec::new(),
            encoder: Encoder::new(format, quality),
            limiter: Limiter::default(),
        }
    }

    /// Mixes and encodes the frame that is `due`, unless that is done. `sum` is scratch space of its length.
    pub fn prepare(
        &mut self,
        due: Time,
        talkers: &[Talker],
        volume: impl Fn(Ssrc) -> u8,
        sum: &mut [f32],
    ) {
        if self.frame.replace(due) == Some(due) {
            return;
        }
        sum.fill(0.0);
        self.sources.clear();
        for talker in talkers.iter().filter(|talker| volume(talker.ssrc) > 0) {
            mix::add(sum, talker.sound(self.format.rate), volume(talker.ssrc));
            self.sources.extend(talker.is_audible().then_some(talker.ssrc));
        }
        self.limiter.apply(sum, self.format.rate, self.sources.len());
        self.payload.clear();
        self.encoder.encode(sum, &mut self.payload);
    }
}

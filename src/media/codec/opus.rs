//! Opus (RFC 6716, RFC 7587), through libopus.

use std::ops::RangeInclusive;

use opusic_c::{Channels, SampleRate, sys};

use super::opus_state::{EncoderState, Setting};
use crate::wire::payload::opus::{BLOCKS, frames_in};

pub(crate) const BITRATES: RangeInclusive<u32> = 6000..=510_000;
/// 120 ms at the highest bitrate.
const MAX_PACKET: usize = 7680;
const ALLOCATES: &str = "libopus fails only for want of memory";

/// Opus encoder settings. Other codecs ignore them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Quality {
    /// Bits a second, without headers.
    pub bitrate: u32,
    /// In percent. Higher values give more of the bitrate to in-band FEC.
    pub expected_loss: u8,
    /// Constant bitrate, as a narrow link needs.
    pub steady: bool,
    /// Whether pauses are left out, but for an update of the background noise every 400 ms.
    pub dtx: bool,
    /// Whether to code only up to 8 kHz. At a low bitrate, the bits are better spent there.
    pub wideband: bool,
    /// Whether the sound has been through a voice encoder before, and so needs no second high-pass filter.
    pub is_mix: bool,
    /// The encoder's complexity, from 0 to 10.
    pub effort: u8,
}

impl Default for Quality {
    fn default() -> Self {
        Self {
            bitrate: 32000,
            expected_loss: 10,
            steady: false,
            dtx: false,
            wideband: false,
            is_mix: false,
            effort: 9,
        }
    }
}

impl Quality {
    /// Lowers the complexity, at little audible cost, because a mixer runs several encoders.
    pub fn for_mixer(self) -> Self {
        Self { effort: 5, is_mix: true, ..self }
    }
}

/// Makes a packet `size` bytes long without changing its sound (RFC 6716 §3.2.5).
#[cfg(feature = "web")]
pub(crate) fn pad_opus(payload: &mut Vec<u8>, size: usize) {
    let Some((&toc, frame)) = payload.split_first() else { return };
    // Only a packet of one frame is padded. It needs a byte for its frame count, and one for the padding's length.
    if let Some(padding @ ..255) = size.checked_sub(payload.len() + 2).filter(|_| toc & 3 == 0) {
        *payload = [&[toc | 3, 0x41, padding as u8], frame].concat();
        payload.resize(size, 0);
    }
}

#[derive(Clone)]
pub(super) struct Encoder(EncoderState);

impl Encoder {
    pub fn new(quality: Quality) -> Self {
        let application =
            if quality.is_mix { sys::OPUS_APPLICATION_AUDIO } else { sys::OPUS_APPLICATION_VOIP };
        let mut encoder = Self(EncoderState::new(application));
        if quality.is_mix {
            // Left to itself, this application takes the music mode, which is poor at a low bitrate.
            encoder.0.set(Setting::Signal, sys::OPUS_SIGNAL_VOICE);
        }
        encoder.tune(quality);
        encoder
    }

    pub fn tune(
        &mut self,
        Quality { bitrate, expected_loss, steady, dtx, wideband, effort, .. }: Quality,
    ) {
        let bandwidth =
            if wideband { sys::OPUS_BANDWIDTH_WIDEBAND } else { sys::OPUS_BANDWIDTH_FULLBAND };
        self.0.set(Setting::Bitrate, bitrate as i32);
        self.0.set(Setting::Complexity, effort.into());
        self.0.set(Setting::Vbr, (!steady).into());
        self.0.set(Setting::MaxBandwidth, bandwidth);
        self.0.set(Setting::Dtx, dtx.into());
        self.0.set(Setting::InbandFec, (expected_loss > 0).into());
        self.0.set(Setting::PacketLoss, expected_loss.into());
    }

    /// `samples` must be one of [`BLOCKS`] long.
    pub fn encode(&mut self, samples: &[f32], out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + MAX_PACKET, 0);
        let size = self.0.encode(samples, &mut out[start..]);
        debug_assert!(size.is_some());
        out.truncate(start + size.unwrap_or(0));
    }
}

/// Which neural models a decoder runs. Each value is the decoder complexity that chooses them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Models {
    None = 0,
    /// Concealment, and the speech enhancer LACE.
    Light = 6,
    /// Concealment, and the enhancer NoLACE, which doubles the cost of decoding.
    Full = 7,
}

pub(super) struct Decoder(opusic_c::Decoder);

impl Decoder {
    pub fn new(models: Models) -> Self {
        let decoder = opusic_c::Decoder::new(Channels::Mono, SampleRate::Hz48000);
        let mut decoder = Self(decoder.expect(ALLOCATES));
        decoder.set_models(models);
        decoder
    }

    pub fn set_models(&mut self, models: Models) {
        let chosen = self.0.set_complexity(models as u8);
        debug_assert!(chosen.is_ok());
    }

    /// A damaged packet is concealed like a lost one.
    pub fn decode(&mut self, payload: &[u8], out: &mut Vec<f32>) {
        let start = out.len();
        let frames = frames_in(payload).unwrap_or(0);
        out.resize(start + frames, 0.0);
        if self.0.decode_float_to_slice(payload, &mut out[start..], false).is_err() {
            out.truncate(start);
            self.conceal(frames, None, out);
        }
    }

    /// Conceals `frames`, using the in-band FEC of the `next` packet for the end if it has any.
    pub fn conceal(&mut self, frames: usize, next: Option<&[u8]>, out: &mut Vec<f32>) {
        let start = out.len();
        out.resize(start + frames.next_multiple_of(BLOCKS[0]), 0.0);
        let _silence_will_do =
            self.0.decode_float_to_slice(next.unwrap_or(&[]), &mut out[start..], next.is_some());
        out.truncate(start + frames);
    }
}

//! Encoders and decoders: from samples to payloads and back.
//!
//! Inside conf, audio is mono `f32` in -1..1, which holds 16-bit samples exactly.

mod g722;
mod noise;
mod opus;
mod opus_state;
mod pcm;
#[cfg(test)]
mod tests;

pub(crate) use noise::{ComfortNoise, noise_level};
#[cfg(feature = "web")]
pub(crate) use opus::pad_opus;
pub(crate) use opus::{BITRATES, Models, Quality};
pub(crate) use pcm::{from_a_law, from_mu_law, from_offset_byte};

use crate::wire::payload::{Encoding, Format};

/// Turns one stream's blocks into payloads. A decoder can follow either it or its clone.
#[derive(Clone)]
pub(crate) struct Encoder(EncoderState);

#[derive(Clone)]
enum EncoderState {
    Pcm(Format),
    G722(Box<g722::Encoder>),
    Opus(opus::Encoder),
}

impl Encoder {
    pub fn new(format: Format, quality: Quality) -> Self {
        Self(match format.encoding {
            Encoding::G722 => EncoderState::G722(Box::default()),
            Encoding::Opus => EncoderState::Opus(opus::Encoder::new(quality)),
            _ => EncoderState::Pcm(format),
        })
    }

    pub fn tune(&mut self, quality: Quality) {
        if let EncoderState::Opus(encoder) = &mut self.0 {
            encoder.tune(quality);
        }
    }

    /// Appends the payload. The block has a length that [`Format::block_frames`] allows.
    pub fn encode(&mut self, block: &[f32], out: &mut Vec<u8>) {
        match &mut self.0 {
            EncoderState::Pcm(format) => pcm::encode(*format, block, out),
            EncoderState::Opus(encoder) => encoder.encode(block, out),
            EncoderState::G722(encoder) => encoder.encode(block, out),
        }
    }
}

/// Turns one stream's payloads, in their order, into samples.
pub(crate) struct Decoder {
    format: Format,
    state: DecoderState,
}

enum DecoderState {
    Pcm,
    G722(Box<g722::Decoder>),
    Opus(opus::Decoder),
}

impl Decoder {
    /// Only Opus has `models`.
    pub fn new(format: Format, models: Models) -> Self {
        let state = match format.encoding {
            Encoding::G722 => DecoderState::G722(Box::default()),
            Encoding::Opus => DecoderState::Opus(opus::Decoder::new(models)),
            _ => DecoderState::Pcm,
        };
        Self { format, state }
    }

    pub fn set_models(&mut self, models: Models) {
        if let DecoderState::Opus(decoder) = &mut self.state {
            decoder.set_models(models);
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Appends as many samples as [`Format::frames_in`] says.
    pub fn decode(&mut self, payload: &[u8], out: &mut Vec<f32>) {
        match &mut self.state {
            DecoderState::Pcm => pcm::decode(self.format, payload, out),
            DecoderState::Opus(decoder) => decoder.decode(payload, out),
            DecoderState::G722(decoder) => decoder.decode(payload, out),
        }
    }

    /// Decodes out of order, which only stateless codecs allow. Returns whether it did.
    pub fn peek(&mut self, payload: &[u8], out: &mut Vec<f32>) -> bool {
        let is_stateless = matches!(self.state, DecoderState::Pcm);
        if is_stateless {
            self.decode(payload, out);
        }
        is_stateless
    }

    /// Appends `frames` of the codec's own concealment, if it has one. `next` is the payload that
    /// follows them directly.
    pub fn conceal(&mut self, frames: usize, next: Option<&[u8]>, out: &mut Vec<f32>) {
        if let DecoderState::Opus(decoder) = &mut self.state {
            decoder.conceal(frames, next, out);
        }
    }
}

//! Encoders and decoders: from samples to payloads and back.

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
pub(crate) use opus::{BITRATES, Mode, Models, Quality};
pub(crate) use pcm::{from_a_law, from_mu_law, from_offset_byte, write_wav_samples};

use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::wire::payload::{Encoding, Format};

impl Format {
    /// Of this format's sound in so many channels.
    pub fn spec(self, channels: usize) -> SampleSpec {
        let bits = if self.encoding == Encoding::L24 { 24 } else { 16 };
        SampleSpec { rate: self.rate, channels, bits }
    }
}

/// Turns one stream's blocks into payloads. A decoder can follow either it or its clone.
#[derive(Clone)]
pub(crate) struct Encoder {
    state: EncoderState,
    remixed: Frames,
}

#[derive(Clone)]
enum EncoderState {
    Pcm(Format),
    G722(Box<g722::Encoder>),
    Opus(opus::Encoder),
}

impl Encoder {
    pub fn new(format: Format, quality: Quality) -> Self {
        let state = match format.encoding {
            Encoding::G722 => EncoderState::G722(Box::default()),
            Encoding::Opus => EncoderState::Opus(opus::Encoder::new(quality)),
            _ => EncoderState::Pcm(format),
        };
        Self { state, remixed: Frames::default() }
    }

    pub fn tune(&mut self, quality: Quality) {
        if let EncoderState::Opus(encoder) = &mut self.state {
            encoder.tune(quality);
        }
    }

    /// Appends the payload. The block has a length that [`Format::block_frames`] allows.
    pub fn encode(&mut self, block: Sound<'_>, out: &mut Vec<u8>) {
        let channels = match &self.state {
            EncoderState::Pcm(format) => format.channels.into(),
            EncoderState::Opus(encoder) => encoder.channels(),
            EncoderState::G722(_) => 1,
        };
        let samples = if block.spec.channels == channels {
            block.samples
        } else {
            self.remixed.reset(SampleSpec { channels, ..block.spec }, 0);
            self.remixed.append(block);
            &self.remixed.samples
        };
        match &mut self.state {
            EncoderState::Pcm(format) => pcm::encode(format.encoding, samples, out),
            EncoderState::Opus(encoder) => encoder.encode(samples, out),
            EncoderState::G722(encoder) => encoder.encode(samples, out),
        }
    }
}

/// Turns one stream's payloads, in their order, into samples.
pub(crate) struct Decoder {
    format: Format,
    spec: SampleSpec,
    state: DecoderState,
}

enum DecoderState {
    Pcm,
    G722(Box<g722::Decoder>),
    Opus(opus::Decoder),
}

impl Decoder {
    /// It gives the format's channels, or mono with `downmix`. Only Opus has `models`.
    pub fn new(format: Format, downmix: bool, models: Models) -> Self {
        let spec = format.spec(if downmix { 1 } else { format.channels.into() });
        let state = match format.encoding {
            Encoding::G722 => DecoderState::G722(Box::default()),
            Encoding::Opus => DecoderState::Opus(opus::Decoder::new(spec.channels, models)),
            _ => DecoderState::Pcm,
        };
        Self { format, spec, state }
    }

    pub fn set_models(&mut self, models: Models) {
        if let DecoderState::Opus(decoder) = &mut self.state {
            decoder.set_models(models);
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub fn spec(&self) -> SampleSpec {
        self.spec
    }

    /// Appends as many frames as [`Format::frames_in`] says. `out` takes the decoder's spec.
    pub fn decode(&mut self, payload: &[u8], out: &mut Frames) {
        out.set_spec(self.spec);
        match &mut self.state {
            DecoderState::Pcm => pcm::decode(self.format, payload, out),
            DecoderState::Opus(decoder) => decoder.decode(payload, out),
            DecoderState::G722(decoder) => decoder.decode(payload, &mut out.samples),
        }
    }

    /// Decodes out of order, which only stateless codecs allow. Returns whether it did.
    pub fn peek(&mut self, payload: &[u8], out: &mut Frames) -> bool {
        let is_stateless = matches!(self.state, DecoderState::Pcm);
        if is_stateless {
            self.decode(payload, out);
        }
        is_stateless
    }

    /// Appends `frames` of the codec's own concealment, if it has one. `next` is the payload that
    /// follows them directly.
    pub fn conceal(&mut self, frames: usize, next: Option<&[u8]>, out: &mut Frames) {
        out.set_spec(self.spec);
        if let DecoderState::Opus(decoder) = &mut self.state {
            decoder.conceal(frames, next, out);
        }
    }
}

//! The stateless sample formats: L8, L16, L24 and G.711.

use audio_codec::pcma::{PcmaDecoder, PcmaEncoder};
use audio_codec::pcmu::{PcmuDecoder, PcmuEncoder};

use super::{Encoding, Format};
use crate::media::dsp::{from_i16, to_i16};
use crate::media::frames::{Frames, Sound};

pub(crate) fn from_offset_byte(byte: u8) -> f32 {
    f32::from(byte) / 128.0 - 1.0
}

pub(crate) fn from_mu_law(byte: u8) -> f32 {
    expand(PcmuDecoder::new(), byte)
}

pub(crate) fn from_a_law(byte: u8) -> f32 {
    expand(PcmaDecoder::new(), byte)
}

/// Three bytes, signed, most significant first (RFC 3190 §4).
fn from_l24([high, middle, low]: [u8; 3]) -> f32 {
    i32::from_be_bytes([high, middle, low, 0]) as f32 / -(i32::MIN as f32)
}

fn to_l24(sample: f32) -> [u8; 3] {
    let [high, middle, low, _] =
        ((sample * -(i32::MIN as f32)) as i32).saturating_add(128).to_be_bytes();
    [high, middle, low]
}

fn expand(mut law: impl audio_codec::Decoder, byte: u8) -> f32 {
    let mut sample = [0];
    law.decode_into(&[byte], &mut sample).map_or(0.0, |_| from_i16(sample[0]))
}

/// A call for each sample would cost several times the coding.
fn compress(mut law: impl audio_codec::Encoder, block: &[f32], out: &mut Vec<u8>) {
    const CHUNK: usize = 160;
    let (mut samples, mut bytes) = ([0; CHUNK], [0; CHUNK]);
    for chunk in block.chunks(CHUNK) {
        samples.iter_mut().zip(chunk).for_each(|(to, &from)| *to = to_i16(from));
        let size = law.encode_into(&samples[..chunk.len()], &mut bytes).unwrap_or(0);
        out.extend(&bytes[..size]);
    }
}

pub(super) fn encode(encoding: Encoding, block: &[f32], out: &mut Vec<u8>) {
    let samples = block.iter().copied();
    match encoding {
        Encoding::L16 => out.extend(samples.flat_map(|sample| to_i16(sample).to_be_bytes())),
        Encoding::L24 => out.extend(samples.flat_map(to_l24)),
        Encoding::Pcmu => compress(PcmuEncoder::new(), block, out),
        Encoding::Pcma => compress(PcmaEncoder::new(), block, out),
        // Round, since truncation would turn faint noise into a flicker between 127 and 128.
        _ => out.extend(samples.map(|sample| (sample * 128.0 + 128.5) as u8)),
    }
}

/// `out` has the format's channels, or one.
pub(super) fn decode(format: Format, payload: &[u8], out: &mut Frames) {
    let channels = format.channels.into();
    match format.encoding {
        Encoding::L16 => gather(payload, channels, out, |pair| from_i16(i16::from_be_bytes(pair))),
        Encoding::L24 => gather(payload, channels, out, from_l24),
        Encoding::Pcmu => gather(payload, channels, out, |[byte]| from_mu_law(byte)),
        Encoding::Pcma => gather(payload, channels, out, |[byte]| from_a_law(byte)),
        _ => gather(payload, channels, out, |[byte]| from_offset_byte(byte)),
    }
}

fn gather<const N: usize>(
    payload: &[u8],
    channels: usize,
    out: &mut Frames,
    decode: impl Fn([u8; N]) -> f32,
) {
    let samples = payload.as_chunks().0;
    let samples = &samples[..samples.len() - samples.len() % channels];
    if out.spec.channels == channels {
        out.samples.extend(samples.iter().copied().map(decode));
    } else {
        let sums = samples.chunks(channels).map(|frame| frame.iter().copied().map(&decode).sum());
        out.samples.extend(sums.map(|sum: f32| sum / channels as f32));
    }
}

/// Appends samples as a WAV file has them: little-endian, in the spec's bits.
pub(crate) fn write_wav_samples(sound: Sound<'_>, out: &mut Vec<u8>) {
    let samples = sound.samples.iter().copied();
    match sound.spec.bits {
        24 => out.extend(samples.flat_map(|sample| to_l24(sample).into_iter().rev())),
        _ => out.extend(samples.flat_map(|sample| to_i16(sample).to_le_bytes())),
    }
}

//! Payload formats (RFC 3551), and the way between their bytes and samples.
//!
//! Inside conf, audio is mono `f32` in -1..1, which holds 16-bit samples exactly.

mod format;

pub(crate) use format::{Encoding, Format, PayloadMap};

use crate::dsp::{from_i16, to_i16};

/// Turns one stream's blocks into payloads.
pub(crate) struct Encoder {
    format: Format,
}

impl Encoder {
    pub fn new(format: Format) -> Self {
        Self { format }
    }

    pub fn encode(&mut self, samples: &[f32], out: &mut Vec<u8>) {
        let samples = samples.iter().copied();
        match self.format.encoding {
            // Rounding keeps a faint hiss at 128, where truncation would rattle down to 127.
            Encoding::L8 => out.extend(samples.map(|sample| (sample * 128.0 + 128.5) as u8)),
            Encoding::L16 => out.extend(samples.flat_map(|sample| to_i16(sample).to_be_bytes())),
        }
    }
}

/// Turns one stream's payloads, in their order, into samples.
pub(crate) struct Decoder {
    format: Format,
}

impl Decoder {
    pub fn new(format: Format) -> Self {
        Self { format }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Appends as many samples as [`Format::frames_in`] says.
    pub fn decode(&mut self, payload: &[u8], out: &mut Vec<f32>) {
        match self.format.encoding {
            Encoding::L8 => out.extend(payload.iter().map(|&byte| f32::from(byte) / 128.0 - 1.0)),
            Encoding::L16 => {
                let pairs = payload.as_chunks().0.iter();
                out.extend(pairs.map(|&pair| from_i16(i16::from_be_bytes(pair))));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(format: Format, samples: &[f32]) -> Vec<u8> {
        let mut payload = Vec::new();
        Encoder::new(format).encode(samples, &mut payload);
        payload
    }

    #[test]
    fn l8_is_offset_rounded_and_clipped() {
        let samples = [0.0, -0.001, 0.001, -1.0, 0.5, 1.0, 3.0, -3.0];
        assert_eq!(encoded(Format::L8, &samples), [128, 128, 128, 0, 192, 255, 255, 0]);
    }

    #[test]
    fn l16_is_big_endian() {
        assert_eq!(encoded(Format::L16, &[from_i16(0x1234), -1.0]), [0x12, 0x34, 0x80, 0]);
    }

    #[test]
    fn every_value_survives_the_round_trip() {
        let payload: Vec<u8> = (0..=u16::MAX).flat_map(u16::to_be_bytes).collect();
        for format in [Format::L8, Format::L16] {
            let mut samples = Vec::new();
            Decoder::new(format).decode(&payload, &mut samples);
            assert!(encoded(format, &samples) == payload);
        }
    }
}

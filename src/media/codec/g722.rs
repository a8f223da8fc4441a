//! G.722, at 64 kbit/s.

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::{Decoder as _, Encoder as _};

use crate::media::dsp::{from_i16, to_i16};

/// The number of samples converted to or from 16 bits at a time.
const PIECE: usize = 320;

#[derive(Default)]
pub(super) struct Encoder(G722Encoder);

#[expect(unsafe_code, reason = "the library does not derive `Clone`")]
impl Clone for Encoder {
    fn clone(&self) -> Self {
        const { assert!(!std::mem::needs_drop::<G722Encoder>()) };
        // SAFETY: the state is integers and flags. It owns nothing, as the assertion checks.
        Self(unsafe { std::ptr::read(&self.0) })
    }
}

impl Encoder {
    pub fn encode(&mut self, block: &[f32], out: &mut Vec<u8>) {
        let mut samples = [0; PIECE];
        let mut bytes = [0; PIECE];
        for piece in block.chunks(PIECE) {
            samples.iter_mut().zip(piece).for_each(|(to, &from)| *to = to_i16(from));
            let size = self.0.encode_into(&samples[..piece.len()], &mut bytes);
            out.extend(&bytes[..size.unwrap_or(0)]);
        }
    }
}

#[derive(Default)]
pub(super) struct Decoder(G722Decoder);

impl Decoder {
    pub fn decode(&mut self, payload: &[u8], out: &mut Vec<f32>) {
        let mut samples = [0; PIECE];
        for piece in payload.chunks(PIECE / 2) {
            let count = self.0.decode_into(piece, &mut samples).unwrap_or(0);
            out.extend(samples[..count].iter().copied().map(from_i16));
        }
    }
}

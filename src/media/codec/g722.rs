//! G.722, at 64 kbit/s.

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::{Decoder as _, Encoder as _};

use crate::media::dsp::{from_i16, to_i16};

/// The number of samples converted to or from 16 bits at a time.
const PIECE: usize = 320;
/// The predictor forgets what came before so many samples.
const MEMORY: usize = 3 * PIECE;

pub(super) struct Encoder {
    state: G722Encoder,
    recent: [i16; MEMORY],
}

impl Default for Encoder {
    fn default() -> Self {
        Self { state: G722Encoder::default(), recent: [0; _] }
    }
}

/// The library's state cannot be copied. A new encoder comes close to it on the same recent sound.
impl Clone for Encoder {
    fn clone(&self) -> Self {
        let mut state = G722Encoder::default();
        let _only_the_state_matters = state.encode_into(&self.recent, &mut [0; MEMORY]);
        Self { state, recent: self.recent }
    }
}

impl Encoder {
    pub fn encode(&mut self, block: &[f32], out: &mut Vec<u8>) {
        let mut bytes = [0; PIECE];
        for piece in block.chunks(PIECE) {
            self.recent.copy_within(piece.len().., 0);
            let samples = &mut self.recent[MEMORY - piece.len()..];
            samples.iter_mut().zip(piece).for_each(|(to, &from)| *to = to_i16(from));
            let size = self.state.encode_into(samples, &mut bytes);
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

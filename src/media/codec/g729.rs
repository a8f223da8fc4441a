//! G.729 with Annexes A and B. Silence descriptors are decoded, but none is sent.

use crate::media::dsp::{from_i16, to_i16};
use crate::wire::payload::g729::{FRAME_SAMPLES, FRAME_SIZE, SID_SIZE};

pub(super) struct Encoder(g729_sys::Encoder);

impl Default for Encoder {
    fn default() -> Self {
        Self(g729_sys::Encoder::new(false))
    }
}

#[expect(unsafe_code, reason = "the library does not derive `Clone`")]
impl Clone for Encoder {
    fn clone(&self) -> Self {
        const { assert!(!std::mem::needs_drop::<g729_sys::Encoder>()) };
        // SAFETY: the state is arrays of integers. It owns nothing, as the assertion checks.
        Self(unsafe { std::ptr::read(&self.0) })
    }
}

impl Encoder {
    /// A last frame that is short is filled with silence.
    pub fn encode(&mut self, block: &[f32], out: &mut Vec<u8>) {
        for piece in block.chunks(FRAME_SAMPLES) {
            let mut samples = [0; FRAME_SAMPLES];
            samples.iter_mut().zip(piece).for_each(|(to, &from)| *to = to_i16(from));
            let mut frame = [0; FRAME_SIZE];
            self.0.encode_into(&samples, &mut frame);
            out.extend(frame);
        }
    }
}

#[derive(Default)]
pub(super) struct Decoder(g729_sys::Decoder);

impl Decoder {
    pub fn decode(&mut self, payload: &[u8], out: &mut Vec<f32>) {
        payload.chunks(FRAME_SIZE).for_each(|frame| out.extend(self.decode_frame(frame)));
    }

    /// After a silence descriptor, this is comfort noise.
    pub fn conceal(&mut self, frames: usize, out: &mut Vec<f32>) {
        out.extend(std::iter::repeat_with(|| self.decode_frame(&[])).flatten().take(frames));
    }

    /// A frame of any other size than the two that exist counts as lost.
    fn decode_frame(&mut self, frame: &[u8]) -> [f32; FRAME_SAMPLES] {
        let is_sid = frame.len() == SID_SIZE;
        let is_lost = !is_sid && frame.len() != FRAME_SIZE;
        self.0.decode(if is_lost { &[] } else { frame }, is_lost, is_sid, false).map(from_i16)
    }
}

//! libopus's encoder state, in memory of our own so that it can be copied.
//!
//! `opus.h` promises that the state is one block, holds no pointer into itself, and may be copied.

#![expect(unsafe_code, reason = "the safe binding cannot copy an encoder")]

use opusic_c::sys;

use crate::wire::payload::opus::RATE;

/// The requests that take one integer.
#[derive(Clone, Copy)]
#[repr(i32)]
pub(super) enum Setting {
    Bitrate = sys::OPUS_SET_BITRATE_REQUEST,
    Complexity = sys::OPUS_SET_COMPLEXITY_REQUEST,
    Dtx = sys::OPUS_SET_DTX_REQUEST,
    InbandFec = sys::OPUS_SET_INBAND_FEC_REQUEST,
    MaxBandwidth = sys::OPUS_SET_MAX_BANDWIDTH_REQUEST,
    PacketLoss = sys::OPUS_SET_PACKET_LOSS_PERC_REQUEST,
    Signal = sys::OPUS_SET_SIGNAL_REQUEST,
    Vbr = sys::OPUS_SET_VBR_REQUEST,
}

/// An encoder at 48 kHz.
#[derive(Clone)]
pub(super) struct EncoderState {
    channels: usize,
    /// The words align it as `malloc` would, and C may leave padding unset.
    words: Box<[std::mem::MaybeUninit<u128>]>,
}

impl EncoderState {
    pub fn new(application: i32, is_stereo: bool) -> Self {
        let channels = if is_stereo { 2 } else { 1 };
        // SAFETY: the call only computes a size.
        let size = unsafe { sys::opus_encoder_get_size(channels) } as usize;
        let words = Box::new_uninit_slice(size.div_ceil(size_of::<u128>()));
        let mut state = Self { channels: channels as usize, words };
        // SAFETY: the block has the size that libopus asked for.
        let result =
            unsafe { sys::opus_encoder_init(state.as_ptr(), RATE as i32, channels, application) };
        assert_eq!(result, sys::OPUS_OK, "the rate and the application are valid");
        state
    }

    pub fn channels(&self) -> usize {
        self.channels
    }

    pub fn set(&mut self, setting: Setting, value: i32) {
        // SAFETY: the state is initialised, and each `Setting` reads one `opus_int32`.
        let result = unsafe { sys::opus_encoder_ctl(self.as_ptr(), setting as i32, value) };
        debug_assert_eq!(result, sys::OPUS_OK);
    }

    /// Returns the size of the packet, or `None` if Opus has no block of this length.
    pub fn encode(&mut self, samples: &[f32], packet: &mut [u8]) -> Option<usize> {
        let frames = (samples.len() / self.channels).try_into().ok()?;
        let room = packet.len().try_into().ok()?;
        let (samples, packet) = (samples.as_ptr(), packet.as_mut_ptr());
        // SAFETY: the state is initialised, and each slice holds at least the length given with it.
        let size = unsafe { sys::opus_encode_float(self.as_ptr(), samples, frames, packet, room) };
        size.try_into().ok()
    }

    fn as_ptr(&mut self) -> *mut sys::OpusEncoder {
        self.words.as_mut_ptr().cast()
    }
}

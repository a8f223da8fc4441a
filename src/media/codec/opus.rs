//! Opus (RFC 6716, RFC 7587), through libopus.

use std::ops::RangeInclusive;

use opusic_c::{Channels, SampleRate, sys};

use super::opus_state::{EncoderState, Setting};
use crate::media::frames::Frames;
use crate::wire::payload::opus::{BLOCKS, frames_in};

pub(crate) const BITRATES: RangeInclusive<u32> = 6000..=510_000;
/// 120 ms at the highest bitrate.
const MAX_PACKET: usize = 7680;
const ALLOCATES: &str = "libopus fails only for want of memory";

/// What an Opus encoder is made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    Voice,
    /// Sound that has been through a voice encoder before, and so needs no second high-pass filter.
    MixedVoices,
    Music,
    /// For packets under 10 ms. It leaves out the speech layer, and 4 ms of delay with it.
    LowDelay,
}

impl Mode {
    pub fn is_music(self) -> bool {
        matches!(self, Self::Music | Self::LowDelay)
    }
}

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
    pub mode: Mode,
    pub is_stereo: bool,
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
            mode: Mode::Voice,
            is_stereo: false,
            effort: 9,
        }
    }
}

impl Quality {
    /// Lowers the complexity, at little audible cost, because a mixer runs several encoders.
    pub fn for_mixer(self) -> Self {
        Self { effort: 5, mode: Mode::MixedVoices, is_stereo: false, ..self }
    }

    /// The usual settings for music or speech, in so many channels.
    pub fn new(is_music: bool, channels: usize) -> Self {
        let (usual, is_stereo) = (Self::default(), channels > 1);
        match (is_music, is_stereo) {
            (false, false) => usual,
            (false, true) => Self { bitrate: 2 * usual.bitrate, is_stereo, ..usual },
            (true, _) => {
                let bitrate = if is_stereo { 160_000 } else { 96_000 };
                Self { bitrate, mode: Mode::Music, is_stereo, expected_loss: 0, ..usual }
            }
        }
    }

    /// For packets of so many frames.
    pub fn for_block(self, frames: usize) -> Self {
        let is_short = self.mode.is_music() && frames < BLOCKS[2];
        Self { mode: if is_short { Mode::LowDelay } else { self.mode }, ..self }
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
pub(super) struct Encoder {
    state: EncoderState,
    mode: Mode,
}

impl Encoder {
    pub fn new(quality: Quality) -> Self {
        let (application, signal) = match quality.mode {
            Mode::Voice => (sys::OPUS_APPLICATION_VOIP, sys::OPUS_AUTO),
            // Left to itself, this application takes the music mode, which is poor at a low bitrate.
            Mode::MixedVoices => (sys::OPUS_APPLICATION_AUDIO, sys::OPUS_SIGNAL_VOICE),
            Mode::Music => (sys::OPUS_APPLICATION_AUDIO, sys::OPUS_SIGNAL_MUSIC),
            Mode::LowDelay => (sys::OPUS_APPLICATION_RESTRICTED_LOWDELAY, sys::OPUS_SIGNAL_MUSIC),
        };
        let state = EncoderState::new(application, quality.is_stereo);
        let mut encoder = Self { state, mode: quality.mode };
        encoder.state.set(Setting::Signal, signal);
        encoder.tune(quality);
        encoder
    }

    pub fn channels(&self) -> usize {
        self.state.channels()
    }

    /// Another mode or other channels begin a new encoder.
    pub fn tune(&mut self, quality: Quality) {
        let Quality { bitrate, expected_loss, steady, dtx, wideband, effort, mode, is_stereo } =
            quality;
        if (mode, is_stereo) != (self.mode, self.channels() > 1) {
            *self = Self::new(quality);
            return;
        }
        let bandwidth =
            if wideband { sys::OPUS_BANDWIDTH_WIDEBAND } else { sys::OPUS_BANDWIDTH_FULLBAND };
        self.state.set(Setting::Bitrate, bitrate as i32);
        self.state.set(Setting::Complexity, effort.into());
        self.state.set(Setting::Vbr, (!steady).into());
        self.state.set(Setting::MaxBandwidth, bandwidth);
        self.state.set(Setting::Dtx, dtx.into());
        // Only the speech layer has FEC, and asking for that would choose it.
        self.state.set(Setting::InbandFec, (expected_loss > 0 && !mode.is_music()).into());
        self.state.set(Setting::PacketLoss, expected_loss.into());
    }

    /// `samples` must be one of [`BLOCKS`] long.
    pub fn encode(&mut self, samples: &[f32], out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + MAX_PACKET, 0);
        let size = self.state.encode(samples, &mut out[start..]);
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
    pub fn new(channels: usize, models: Models) -> Self {
        let channels = if channels > 1 { Channels::Stereo } else { Channels::Mono };
        let decoder = opusic_c::Decoder::new(channels, SampleRate::Hz48000);
        let mut decoder = Self(decoder.expect(ALLOCATES));
        // The sound may yet be mixed down (RFC 8251 §10).
        let chosen = decoder.0.set_phase_inversion_disabled(true);
        debug_assert!(chosen.is_ok());
        decoder.set_models(models);
        decoder
    }

    pub fn set_models(&mut self, models: Models) {
        let chosen = self.0.set_complexity(models as u8);
        debug_assert!(chosen.is_ok());
    }

    /// A damaged packet is concealed like a lost one. `out` has the decoder's channels.
    pub fn decode(&mut self, payload: &[u8], out: &mut Frames) {
        let start = out.len();
        let frames = frames_in(payload).unwrap_or(0);
        out.resize(start + frames);
        if self.0.decode_float_to_slice(payload, out.slice_mut(start..).samples, false).is_err() {
            out.resize(start);
            self.conceal(frames, None, out);
        }
    }

    /// Conceals `frames`, using the in-band FEC of the `next` packet for the end if it has any.
    pub fn conceal(&mut self, frames: usize, next: Option<&[u8]>, out: &mut Frames) {
        let start = out.len();
        out.resize(start + frames.next_multiple_of(BLOCKS[0]));
        let room = out.slice_mut(start..).samples;
        let _silence_will_do =
            self.0.decode_float_to_slice(next.unwrap_or(&[]), room, next.is_some());
        out.resize(start + frames);
    }
}

//! What a member says of their sound, beyond its format. The default is mono speech.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::endpoint::{Config, FrameLength};
use crate::media::codec::{BITRATES, Mode, Quality};
use crate::media::playout::PlayoutConfig;

/// More gives nothing that can be heard, and the server pays for it.
const MAX_MUSIC_BITRATE: u32 = 320_000;
/// Listeners share an encoder only if they have the same bitrate.
const BITRATE_STEP: u32 = 32_000;
/// A musician's mix has an encoder of its own, and short frames cost several times as much. The least
/// effort leaves out the search for transients, which matter little in so short a frame.
const LIVE_EFFORT: u8 = 0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SoundTerms {
    /// Whether the channels that they send differ.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub sends_stereo: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub wants_stereo: bool,
    /// Whether they send music, and want their mix coded as music.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub music: bool,
    /// Of a musician's mix, in bits a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bitrate: Option<u32>,
    /// The shortest packets that they want, in microseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packet_us: Option<u32>,
}

impl SoundTerms {
    /// For an end that would like packets as short as `packet`.
    pub fn of(config: &Config, packet: Duration) -> Self {
        let (is_stereo, music) = (config.sending.channels > 1, config.playout.is_music);
        let is_short = packet < FrameLength::USUAL.duration();
        Self {
            sends_stereo: is_stereo,
            wants_stereo: is_stereo,
            music,
            bitrate: music.then_some(config.sending.quality.bitrate),
            packet_us: is_short.then_some(packet.as_micros() as u32),
        }
    }

    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// How long their packets are, in a room with such frames.
    pub(super) fn packet(self, frame: FrameLength) -> Duration {
        let wanted = self.packet_us.map(|micros| Duration::from_micros(micros.into()));
        wanted.map_or(FrameLength::USUAL, FrameLength::at_least).max(frame).duration()
    }

    /// Of their mix, in packets of so many frames. A listener of mono speech gets `usual`.
    pub(super) fn quality(self, usual: Quality, frames: usize) -> Quality {
        let channels = 1 + usize::from(self.wants_stereo);
        if !self.music {
            let bitrate = (usual.bitrate * channels as u32).min(*BITRATES.end());
            return Quality { bitrate, is_stereo: self.wants_stereo, ..usual };
        }
        let music = Quality::new(true, channels).for_block(frames);
        let bitrate = self.bitrate.unwrap_or(music.bitrate);
        Quality {
            bitrate: bitrate.clamp(BITRATE_STEP, MAX_MUSIC_BITRATE) / BITRATE_STEP * BITRATE_STEP,
            effort: if music.mode == Mode::LowDelay { LIVE_EFFORT } else { usual.effort },
            ..music
        }
    }

    /// For their sound at the server.
    pub(super) fn playout(self, usual: PlayoutConfig) -> PlayoutConfig {
        PlayoutConfig { downmix: !self.sends_stereo, is_music: self.music, ..usual }
    }
}

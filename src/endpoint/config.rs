//! The settings that all kinds of endpoint share.

use std::time::Duration;

use super::audio::Sending;
use crate::base::route::Route;
use crate::media::codec::Quality;
use crate::media::playout::{Delay, PlayoutConfig};
use crate::session::Identity;
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtcp::Capabilities;
use crate::wire::rtp::Ssrc;
use crate::wire::{red, rtx};

/// With `stays`, a peer that has sent nothing at all for this long is given up.
pub(super) const MAX_SILENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// Waits, and answers in the caller's format.
    First,
    Second {
        to: Route,
        format: Format,
        frames: usize,
    },
}

impl Role {
    pub fn ssrc(self) -> Ssrc {
        Ssrc(matches!(self, Self::Second { .. }).into())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub role: Role,
    pub identity: Identity,
    pub payloads: PayloadMap,
    pub sending: Sending,
    pub playout: PlayoutConfig,
    /// Of both recording and playout.
    pub gain: f32,
    /// Hang up after so much of a call.
    pub duration: Option<Duration>,
    /// Whether to give statistics each second.
    pub statistics: bool,
    /// Whether RTCP shares the RTP port from the start.
    pub multiplex: bool,
    /// Whether another call follows this one. A peer that does not answer is then given up.
    pub stays: bool,
    pub seed: u64,
}

impl Config {
    /// Records so many channels, as music or as speech.
    pub fn set_sound(&mut self, is_music: bool, channels: usize) {
        self.sending.channels = channels;
        self.sending.quality = Quality::new(is_music, channels);
        self.playout.is_music = is_music;
        self.playout.downmix = channels == 1;
    }

    /// An end with a fixed playout delay and no adaptation offers nothing, and so sends plain RTCP.
    pub fn capabilities(&self) -> Capabilities {
        let is_adaptive = self.playout.delay == Delay::Adaptive;
        let wants_feedback = self.sending.adaptation.is_some();
        // A type that the user has given another meaning cannot be used.
        let is_free = |payload_type| {
            self.payloads
                .get(payload_type)
                .is_none_or(|mapping| matches!(mapping, Mapping::Redundant(..)))
        };
        Capabilities {
            gives_feedback: is_adaptive || wants_feedback,
            wants_feedback,
            accepts_red: (is_adaptive || wants_feedback) && is_free(red::PAYLOAD_TYPE),
            accepts_rtx: is_adaptive && self.payloads.get(rtx::PAYLOAD_TYPE).is_none(),
        }
    }
}

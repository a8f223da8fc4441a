//! The settings that all kinds of endpoint share.

use std::time::Duration;

use super::audio::Sending;
use crate::base::route::Route;
use crate::media::playout;
use crate::session::Identity;
use crate::wire::payload::{Format, PayloadMap};
use crate::wire::rtp::Ssrc;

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
    pub playout: playout::Settings,
    /// Of both recording and playout.
    pub gain: f32,
    /// Hang up after so much of a call.
    pub duration: Option<Duration>,
    /// Whether to give statistics each second.
    pub statistics: bool,
    /// Whether RTCP shares the RTP port from the start.
    pub multiplex: bool,
    pub seed: u64,
}

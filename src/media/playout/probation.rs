//! Telling a sender that has restarted its numbering from a packet that has lost its way.

use std::time::Duration;

use super::Audio;
use crate::base::time::Time;
use crate::wire::payload::Format;
use crate::wire::rtp::Header;

/// A run of misfits survives this much loss.
const MAX_STEP: i64 = 4;

/// A packet kept until the next one shows what it was.
pub(crate) struct Held {
    header: Header,
    format: Format,
    frames: usize,
    payload: Vec<u8>,
}

impl Held {
    pub fn new(audio: &Audio<'_>) -> Self {
        let Audio { header, format, frames, payload } = *audio;
        Self { header, format, frames, payload: payload.to_vec() }
    }

    pub fn audio(&self) -> Audio<'_> {
        let Self { header, format, frames, .. } = *self;
        Audio { header, format, frames, payload: &self.payload }
    }

    pub fn is_followed_by(&self, audio: &Audio<'_>) -> bool {
        follows(&self.header, &audio.header)
    }
}

fn follows(earlier: &Header, later: &Header) -> bool {
    (earlier.ssrc, earlier.payload_type) == (later.ssrc, later.payload_type)
        && (1..=MAX_STEP).contains(&later.sequence.since(earlier.sequence))
}

/// Old-looking packets that come in order, with no new one between them.
#[derive(Default)]
pub(super) struct Replay(Option<(Header, Time)>);

impl Replay {
    /// Returns how long the run has lasted.
    pub fn extend(&mut self, now: Time, header: Header) -> Duration {
        let since = match self.0 {
            Some((last, since)) if follows(&last, &header) => since,
            _ => now,
        };
        self.0 = Some((header, since));
        now - since
    }
}

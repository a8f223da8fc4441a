//! Tells a sender that restarted its numbering from a stray packet (compare RFC 3550 A.1).

use std::time::Duration;

use super::Audio;
use crate::base::time::Time;
use crate::wire::payload::Format;
use crate::wire::rtp::Header;

/// The largest step in sequence numbers that still counts as consecutive, to allow for loss.
const MAX_STEP: i64 = 4;

/// A packet on probation, kept until the next one confirms or refutes it.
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

    /// Whether `audio`, which came `after` this packet, follows at the sender's pace, not in a burst.
    pub fn is_followed_in_pace(&self, after: Duration, audio: &Audio<'_>) -> bool {
        self.is_followed_by(audio) && after * 2 >= self.audio().length().duration()
    }
}

fn follows(earlier: &Header, later: &Header) -> bool {
    (earlier.ssrc, earlier.payload_type) == (later.ssrc, later.payload_type)
        && (1..=MAX_STEP).contains(&later.sequence.since(earlier.sequence))
}

/// Tracks a run of consecutive packets that all look old, as after a restart at a lower number.
#[derive(Default)]
pub(super) struct RestartDetector(Option<(Header, Time)>);

impl RestartDetector {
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

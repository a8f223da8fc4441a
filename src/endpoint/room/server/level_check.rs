//! Finds members who put a fixed audio level in their packets, whatever the sound.
//!
//! Steady noise has a constant level too, so only the decoded sound tells the two apart.

use std::time::Duration;

use crate::base::time::Time;
use crate::session::ReceptionStats;

/// A level that has lasted so long covers the frame that is decoded, however the two are aligned.
const CONSTANT_AFTER: Duration = Duration::from_millis(200);
/// In decibels. Noise may lose much of its power to a codec or a resampler, but gains none.
const MAX_LOUDER: u8 = 5;
const MAX_SOFTER: u8 = 12;
/// A frame that contradicts the level adds a mismatch, and one that agrees takes one away.
const MISMATCHES_TO_DISTRUST: u8 = 3;
const FRAMES_TO_TRUST: u8 = 25;

#[derive(Default)]
pub(super) struct LevelCheck {
    claimed: Option<u8>,
    /// When the claimed level last changed.
    since: Time,
    mismatches: u8,
    checked: u8,
}

impl LevelCheck {
    /// Takes a packet's level, and returns it unless it is known to be false.
    pub fn filter(&mut self, now: Time, claimed: Option<u8>) -> Option<u8> {
        let before = std::mem::replace(&mut self.claimed, claimed);
        if before != claimed {
            (self.since, self.mismatches) = (now, 0);
        }
        // Only a measured level moves in such small steps.
        if before.zip(claimed).is_some_and(|(before, now)| before.abs_diff(now) == 1) {
            self.checked = FRAMES_TO_TRUST;
        }
        claimed.filter(|_| self.mismatches < MISMATCHES_TO_DISTRUST)
    }

    /// Whether the member should be decoded, since their level may hide a voice.
    pub fn is_wanted(&self, now: Time) -> bool {
        self.checked < FRAMES_TO_TRUST
            && self.constant_level(now).is_some_and(|level| level <= ReceptionStats::TALKING)
    }

    /// Takes the level of a decoded frame. Returns whether the claimed level is still believed.
    pub fn holds(&mut self, arrived: Time, decoded: u8) -> bool {
        let Some(claimed) = self.constant_level(arrived) else { return true };
        let is_louder = decoded <= ReceptionStats::TALKING && decoded + MAX_LOUDER < claimed;
        let is_softer = claimed <= ReceptionStats::TALKING && decoded > claimed + MAX_SOFTER;
        self.mismatches = if is_louder || is_softer {
            self.mismatches + 1
        } else {
            self.mismatches.saturating_sub(1)
        };
        self.checked = self.checked.saturating_add(1);
        self.mismatches < MISMATCHES_TO_DISTRUST
    }

    fn constant_level(&self, now: Time) -> Option<u8> {
        self.claimed.filter(|_| now >= self.since + CONSTANT_AFTER)
    }
}

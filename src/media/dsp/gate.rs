//! A noise gate, which keeps a source out of a mix while it has only noise to give.

use super::pitch::is_tonal;
use super::{Activity, apply_ramp};
use crate::media::frames::{Sound, SoundMut};

/// A tonal frame adds 2 to the score, and any other takes 1.
const TONAL_SCORE: u8 = 3;
const MAX_SCORE: u8 = 12;
/// The gate opens within this fraction of a frame, so that a first syllable is whole.
const ATTACK_DIVISOR: usize = 8;

pub(crate) struct Gate {
    is_new: bool,
    was_open: bool,
    pub activity: Activity,
    tonal_score: u8,
}

impl Default for Gate {
    fn default() -> Self {
        Self { is_new: true, was_open: true, activity: Activity::Voice, tonal_score: 0 }
    }
}

impl Gate {
    /// Decides on the next frame. A held note is as steady as noise, so it is told by its pitch.
    pub fn update(&mut self, activity: Activity, frame: Sound<'_>) {
        let before = if std::mem::take(&mut self.is_new) { activity } else { self.activity };
        self.was_open = before > Activity::Noise;
        self.tonal_score = match activity < Activity::Voice
            && is_tonal(&frame.loudest_channel(), frame.spec.rate)
        {
            true => (self.tonal_score + 2).min(MAX_SCORE),
            false => self.tonal_score.saturating_sub(1),
        };
        let is_tonal = self.tonal_score >= TONAL_SCORE;
        self.activity = activity.max(if is_tonal { Activity::Unknown } else { Activity::Noise });
    }

    /// Whether any of the frame gets through.
    pub fn is_open(&self) -> bool {
        self.was_open || self.activity > Activity::Noise
    }

    /// Fades the frame in or out, if the gate opens or closes with it.
    pub fn fade(&self, mut frame: SoundMut<'_>) {
        let attack = frame.len() / ATTACK_DIVISOR;
        match (self.was_open, self.activity > Activity::Noise) {
            (false, true) => apply_ramp(frame.slice_mut(..attack), 0.0, 1.0),
            (true, false) => apply_ramp(frame, 1.0, 0.0),
            _ => {}
        }
    }
}

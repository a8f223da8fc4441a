//! How adaptive playout changes the delay of speech: between talkspurts, and only if no pause comes
//! by time-stretching in whole pitch periods.

use super::policy::{JitterBuffer, TOLERANCE, millis};
use crate::base::time::MediaTime;
use crate::media::dsp::Period;
use crate::media::dsp::stretch::{
    period_to_remove, period_to_repeat, removable_from_pause, remove_period, repeat_period,
};
use crate::media::frames::Frames;

/// A change within speech does more harm than a wrong lag, so sound that has pauses waits long for one.
const LONG_PATIENCE: Patience = Patience { wait: millis(10_000), urgent_error: millis(1000) };
const SHORT_PATIENCE: Patience = Patience { wait: millis(3000), urgent_error: millis(300) };
/// An error up to one low-pitched period never justifies a poorly matched splice.
const SMALL_ERROR: MediaTime = millis(15);
/// How alike two periods must be for a splice in speech.
const MIN_CORRELATION: f32 = 0.9;
/// A pause is 20 dB below the recent speech, or 60 dB below full scale.
const PAUSE_BELOW_SPEECH: f32 = 1e-2;
const SILENCE: f32 = 1e-6;
/// A shorter quiet stretch is part of the speech, such as the closure of a "t", and keeps its length.
const MIN_PAUSE: MediaTime = millis(140);

/// How long to wait for a pause before time-stretching speech.
struct Patience {
    wait: MediaTime,
    /// The wait shrinks to zero as the error nears this.
    urgent_error: MediaTime,
}

pub(super) struct Stretcher {
    /// The recent peak of the mean square, which tells a pause from speech.
    loudness: f32,
    /// How long the sound has been quiet enough for a pause.
    quiet_for: MediaTime,
    /// How much has played since the last pause.
    since_pause: MediaTime,
    /// How long the lag has been outside `TOLERANCE`.
    off_target_for: MediaTime,
}

impl Default for Stretcher {
    fn default() -> Self {
        Self {
            loudness: 0.0,
            quiet_for: MediaTime::ZERO,
            since_pause: LONG_PATIENCE.wait,
            off_target_for: MediaTime::ZERO,
        }
    }
}

impl Stretcher {
    pub fn is_correcting(&self) -> bool {
        self.off_target_for > MediaTime::ZERO
    }

    pub fn note_pause(&mut self) {
        self.since_pause = MediaTime::ZERO;
    }

    /// Makes `out` shorter or longer, if the `error` in the lag calls for that and the sound allows it.
    pub fn adjust(&mut self, error: MediaTime, jitter: &mut JitterBuffer, out: &mut Frames) {
        let decoder = &jitter.decoder;
        let rate = decoder.rate();
        let length = decoder.length_of(out.len());
        let level = out.power().max(decoder.past().power());
        self.loudness = level.max(self.loudness * 0.5f32.powf(length.share_of(millis(1000))));
        let is_quiet = level < SILENCE.max(self.loudness * PAUSE_BELOW_SPEECH);
        self.quiet_for = if is_quiet { self.quiet_for + length } else { MediaTime::ZERO };
        let is_pause = self.quiet_for > MIN_PAUSE;
        self.since_pause = if is_pause { MediaTime::ZERO } else { self.since_pause + length };
        if TOLERANCE.contains(&error) {
            self.off_target_for = MediaTime::ZERO;
            return;
        }
        self.off_target_for = self.off_target_for + length;
        let is_behind = error > MediaTime::ZERO;
        let has_pauses = self.since_pause < LONG_PATIENCE.wait;
        let Patience { wait, urgent_error } =
            if has_pauses { LONG_PATIENCE } else { SHORT_PATIENCE };
        let urgency = self.off_target_for.share_of(wait) + error.abs().share_of(urgent_error);
        let min_correlation = match urgency {
            _ if is_pause => -1.0,
            ..1.0 => return,
            _ if error.abs() <= SMALL_ERROR => MIN_CORRELATION,
            // Noise and music may never correlate well, so lower the threshold as urgency grows.
            _ => MIN_CORRELATION - (urgency - 1.0),
        };
        let fits = |period: &Period| period.correlation >= min_correlation;
        let before = out.len();
        if is_behind {
            let longest = (error - TOLERANCE.start).frames(rate);
            let cut = if is_pause {
                Some(removable_from_pause(out.view()).min(error.frames(rate)))
            } else {
                period_to_remove(out.view(), longest).filter(fits).map(|period| period.frames)
            };
            if let Some(frames) = cut {
                remove_period(out, frames);
            }
        } else if let longest = (TOLERANCE.end - error).frames(rate)
            && let Some(period) = period_to_repeat(decoder.past(), longest).filter(fits)
        {
            repeat_period(decoder.past(), out, period.frames);
        }
        jitter.note_resized(before, out.len());
    }
}

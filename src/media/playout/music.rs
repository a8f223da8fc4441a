//! How adaptive playout changes the delay of music: in true silence, and else by playing it slightly
//! faster or slower. Nothing is cut out of it or repeated.

use std::time::Duration;

use super::policy::{JitterBuffer, millis};
use crate::base::time::MediaTime;
use crate::media::frames::Frames;

/// Music in shorter blocks than this is taken to be played together, where every millisecond counts.
pub(crate) const LIVE_BLOCK: Duration = Duration::from_millis(10);

/// 3.5 cents, which is less than a trained ear tells apart.
const MAX_DEVIATION: f64 = 0.002;
/// Without a least deviation, a correction would never end.
const MIN_DEVIATION: f64 = 0.0002;
/// In seconds: the time constant of a correction, and how long the speed takes to reach its limit.
const CORRECTION_TIME: f64 = 0.25;
const GLIDE_TIME: f64 = 0.1;
/// The mean square of true silence: under the noise of 16 bits.
const SILENCE: f32 = 1e-10;
const MAX_INSERTED: MediaTime = millis(20);

pub(super) struct SpeedControl {
    max_deviation: f64,
    /// The speed minus 1.
    deviation: f64,
    /// The sign of the error that is being corrected, or 0.
    direction: f64,
}

impl SpeedControl {
    /// A mixer takes less, since its listeners' deviation adds to its own.
    pub fn new(is_mixed: bool) -> Self {
        let max_deviation = if is_mixed { MAX_DEVIATION / 2.0 } else { MAX_DEVIATION };
        Self { max_deviation, deviation: 0.0, direction: 0.0 }
    }

    pub fn speed(&self) -> f64 {
        1.0 + self.deviation
    }

    /// Sets the speed for `out`. A correction begins when the `error` in the lag is not tolerable, and
    /// goes on until it is gone.
    pub fn adjust(
        &mut self,
        mut error: MediaTime,
        is_tolerable: bool,
        jitter: &mut JitterBuffer,
        out: &mut Frames,
    ) {
        let before = out.len();
        if !is_tolerable && out.power() < SILENCE && jitter.decoder.past().power() < SILENCE {
            let length = jitter.decoder.length_of(before);
            let cut = error.clamp(MediaTime::ZERO - MAX_INSERTED, length);
            out.resize((length - cut).frames(out.spec.rate));
            jitter.note_resized(before, out.len());
            error = error - cut;
        }
        let error = error.seconds();
        if !is_tolerable {
            self.direction = error.signum();
        }
        if error * self.direction <= 0.0 {
            self.direction = 0.0;
        }
        let wanted = self.direction
            * (error.abs() / CORRECTION_TIME).clamp(MIN_DEVIATION, self.max_deviation);
        let glide = MAX_DEVIATION * out.duration().as_secs_f64() / GLIDE_TIME;
        self.deviation = wanted.clamp(self.deviation - glide, self.deviation + glide);
    }
}

//! Finding and counting xruns: a microphone's overruns and a speaker's underruns.
//!
//! Not every host reports xruns, and none reports their length. So they are detected by comparing
//! the audio transferred with the time elapsed.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::{MediaTime, Time};

/// A callback that is no further behind than this is only jitter.
const TOLERANCE: MediaTime = MediaTime::from_millis(15);
/// How long a device gets to deliver its backlog, before the missing sound counts as lost.
const SETTLING: Duration = Duration::from_millis(30);
/// Servers change their buffering while a stream starts.
pub(super) const START_UP: Duration = Duration::from_millis(300);
/// The most that a device's clock is taken to run slow, as a share of the time.
const MAX_DRIFT: f32 = 0.001;
/// The device is still catching up as long as its delay falls by this much.
const PROGRESS: MediaTime = MediaTime::from_millis(1);

/// Reports of xruns that are this close together are of one event.
const SAME_XRUN: Duration = Duration::from_millis(100);
/// This many xruns within `LASTING_WINDOW` trigger a warning.
const LASTING_COUNT: usize = 5;
const LASTING_WINDOW: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    InTime,
    /// Sound is missing before this callback, or before an earlier one, and may still come.
    Behind,
    /// This much audio was lost, just before the first callback that was [`Self::Behind`].
    Lost(Duration),
}

#[derive(Clone, Copy)]
struct Delay {
    /// When it last became smaller.
    since: Time,
    least: MediaTime,
}

/// Follows a device's clock by its callbacks.
#[derive(Default)]
pub(super) struct DeviceClock {
    started: Option<Time>,
    /// When the last callback should have come, had nothing held it up.
    expected: MediaTime,
    last_callback: Time,
    /// The lengths of the last callbacks. PipeWire shortens them two cycles before it speeds them
    /// up.
    lengths: [Duration; 3],
    delay: Option<Delay>,
}

impl DeviceClock {
    /// Classifies a callback that ran `at` this time and transferred `length` of audio.
    pub fn callback(&mut self, at: Time, length: Duration) -> Timing {
        let now = MediaTime::from(at - Time::ZERO);
        let interval = at - std::mem::replace(&mut self.last_callback, at);
        let longest = self.lengths.into_iter().fold(length, Ord::max);
        let was_late = interval > longest + longest / 2;
        let shortest = self.lengths.into_iter().fold(length, Ord::min);
        let has_new_period = longest > shortest + shortest / 2;
        self.lengths.rotate_right(1);
        self.lengths[0] = length;
        let is_starting = at - *self.started.get_or_insert(at) < START_UP;

        let drift = MediaTime::from(interval.min(length)).scaled(MAX_DRIFT);
        self.expected = (self.expected + length.into() + drift).min(now);
        let behind = now - self.expected;
        if behind <= TOLERANCE {
            self.delay = None;
            return Timing::InTime;
        }
        // A change of period shifts the callbacks too, but none of them comes late.
        if self.delay.is_none() && (is_starting || (has_new_period && !was_late)) {
            self.expected = now;
            return Timing::InTime;
        }
        let delay = self.delay.get_or_insert(Delay { since: at, least: behind });
        if behind + PROGRESS < delay.least {
            delay.since = at;
        }
        delay.least = delay.least.min(behind);
        if at - delay.since < SETTLING {
            return Timing::Behind;
        }
        let lost = delay.least;
        self.expected = self.expected + lost;
        self.delay = None;
        Timing::Lost(lost.duration())
    }
}

#[derive(Default)]
pub(super) struct XrunCounter {
    pub total: u64,
    /// The newest first.
    recent: VecDeque<Time>,
}

impl XrunCounter {
    pub fn count(&mut self, now: Time) {
        if self.recent.front().is_none_or(|&last| now - last >= SAME_XRUN) {
            self.total += 1;
            self.recent.truncate(LASTING_COUNT - 1);
            self.recent.push_front(now);
        }
    }

    /// Whether the last `count` xruns all came within half a minute.
    pub fn has_had(&self, count: usize) -> bool {
        self.recent.get(count - 1).is_some_and(|&oldest| self.recent[0] - oldest < LASTING_WINDOW)
    }

    pub fn is_lasting(&self) -> bool {
        self.has_had(LASTING_COUNT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(count: f64) -> Duration {
        Duration::from_secs_f64(count / 1e3)
    }

    /// What is found lost, in milliseconds. Each step is a count of callbacks, with their
    /// interval and their length.
    fn losses(steps: &[(usize, f64, f64)]) -> Vec<f64> {
        let mut clock = DeviceClock::default();
        let mut now = Time::ZERO + Duration::from_secs(7);
        let mut losses = Vec::new();
        for &(count, interval, length) in steps {
            for _ in 0..count {
                now += millis(interval);
                if let Timing::Lost(lost) = clock.callback(now, millis(length)) {
                    losses.push((lost.as_secs_f64() * 1e3).round());
                }
            }
        }
        losses
    }

    const STEADY: (usize, f64, f64) = (100, 10.0, 10.0);

    #[test]
    fn sound_that_never_comes_is_lost_to_the_millisecond() {
        assert_eq!(
            losses(&[STEADY, (1, 90.0, 10.0), STEADY, (1, 3010.0, 10.0), STEADY]),
            [80.0, 3000.0]
        );
    }

    #[test]
    fn a_backlog_that_comes_is_no_loss() {
        assert_eq!(losses(&[STEADY, (1, 90.0, 10.0), (8, 0.0, 10.0), STEADY]), [0.0; 0]);
        assert_eq!(losses(&[STEADY, (1, 5010.0, 10.0), (625, 2.0, 10.0), STEADY]), [0.0; 0]);
    }

    #[test]
    fn of_a_backlog_that_comes_in_part_the_rest_is_lost() {
        assert_eq!(losses(&[STEADY, (1, 90.0, 10.0), (3, 0.0, 10.0), STEADY]), [50.0]);
    }

    #[test]
    fn small_losses_add_up() {
        let lost: f64 = losses(&[(20, 5.0, 5.0), (1, 10.0, 5.0)].repeat(100)).iter().sum();
        assert!((460.0..=500.0).contains(&lost), "{lost}");
        assert_eq!(losses(&[(50, 43.0, 43.0), (1, 63.0, 43.0), (50, 43.0, 43.0)]), [20.0]);
    }

    #[test]
    fn neither_drift_nor_a_new_period_is_a_loss() {
        assert_eq!(losses(&[(360_000, 10.003, 10.0)]), [0.0; 0]);
        // A timer-driven device gives each period at its start, and a card at its end.
        for (growing, shrinking) in [(3.0, 43.0), (43.0, 3.0)] {
            let steps = [
                (400, 3.0, 3.0),
                (1, growing, 43.0),
                (50, 43.0, 43.0),
                (1, shrinking, 3.0),
                (400, 3.0, 3.0),
            ];
            assert_eq!(losses(&steps), [0.0; 0]);
        }
        assert_eq!(losses(&[(50, 43.0, 43.0), (2, 43.0, 5.0), (400, 5.0, 5.0)]), [0.0; 0]);
    }

    #[test]
    fn five_xruns_in_half_a_minute_are_lasting() {
        let count = |interval| {
            let mut counter = XrunCounter::default();
            (0..5).for_each(|n| counter.count(Time::ZERO + millis(interval) * n));
            (counter.total, counter.is_lasting())
        };
        assert_eq!([count(10.0), count(500.0), count(9000.0)], [(1, false), (5, true), (5, false)]);
    }
}

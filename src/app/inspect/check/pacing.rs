//! Checks that packets are sent in real time, as a microphone records them.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Findings, Rule};
use crate::io::capture::Record;

/// The minimum delay over this many packets is used, to filter out network jitter.
const WINDOW: usize = 8;
/// The allowed drift: a fraction of the audio's duration, plus a constant in seconds.
const TOLERANCE: (f64, f64) = (0.015, 0.03);
/// A packet that is late by most of a block counts as held back. These are the bounds of that
/// threshold, in seconds.
const HELD_BACK: (f64, f64) = (0.012, 0.025);
const MIN_JUDGED: f64 = 0.5;

/// All times are seconds since the first packet.
#[derive(Default)]
pub(super) struct Pacing {
    start: Option<Duration>,
    /// The newest packet's arrival time, and the duration of the audio before it.
    newest: (f64, f64),
    /// Arrival time minus audio time, for the first few packets and the last few.
    first_lags: Vec<f64>,
    last_lags: VecDeque<f64>,
    first_off_pace: Option<u64>,
    /// The gaps before held-back packets: their count, their total, and the first one's record
    /// number.
    holds: (u64, f64, u64),
    longest_hold: f64,
}

impl Pacing {
    /// `blocks` is the number of blocks recorded before this one, whether or not they were sent.
    pub fn add(&mut self, record: &Record<'_>, blocks: f64, block: Duration) {
        let came = record.time.saturating_sub(*self.start.get_or_insert(record.time)).as_secs_f64();
        let audio = blocks * block.as_secs_f64();
        let waited = came - self.newest.0;
        let late = waited - (audio - self.newest.1);
        if late > (0.8 * block.as_secs_f64()).clamp(HELD_BACK.0, HELD_BACK.1) {
            self.longest_hold = self.longest_hold.max(late);
            let (count, sum, first) = self.holds;
            self.holds = (count + 1, sum + waited, if count == 0 { record.number } else { first });
        }
        self.newest = (came, audio);
        if self.first_lags.len() < WINDOW {
            self.first_lags.push(came - audio);
        }
        self.last_lags.truncate(WINDOW - 1);
        self.last_lags.push_front(came - audio);
        if self.is_off_pace(came - audio) {
            self.first_off_pace.get_or_insert(record.number);
        }
    }

    fn is_off_pace(&self, drift: f64) -> bool {
        drift.abs() > TOLERANCE.0 * self.newest.1 + TOLERANCE.1
    }

    pub fn finish(&self, findings: &mut Findings) {
        let (came, audio) = self.newest;
        if audio < MIN_JUDGED {
            return;
        }
        let least = |lags: &mut dyn Iterator<Item = &f64>| lags.copied().fold(f64::MAX, f64::min);
        let drift = least(&mut self.last_lags.iter()) - least(&mut self.first_lags.iter());
        // A single step in delay comes from a route change, so it does not count as drift.
        let drift = drift - self.longest_hold.min(drift.max(0.0));
        let (holds, held, first_held) = self.holds;
        if let Some(number) = self.first_off_pace.filter(|_| self.is_off_pace(drift)) {
            let cause = match came / audio {
                ..0.5 => "nothing waits for the microphone",
                ..1.0 => "the recording rate is too high",
                _ => "a sleep sets the pace, or the recording rate is too low",
            };
            findings.broken(
                Rule::Pacing,
                number,
                format!("{audio:.2} s of audio take {came:.2} s to send: {cause}"),
            );
        } else if holds >= 3 && held > 0.7 * came {
            let apart = 1e3 * held / holds as f64;
            findings.broken(
                Rule::Pacing,
                first_held,
                format!("packets come in bursts, {apart:.0} ms apart: the sender queues them"),
            );
        } else {
            findings.holds(Rule::Pacing);
        }
    }
}

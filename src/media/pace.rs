//! Real time for inputs and outputs that have no clock of their own, such as files.

use std::time::Duration;

use crate::base::time::Time;
use crate::media::playout::{Need, Request};

/// The clock catches up after a stall up to this long. After a longer one it skips the missed
/// audio, as a sound card would.
pub(crate) const MAX_CATCH_UP: Duration = Duration::from_millis(200);

/// How long work that is not urgent may wait for the loop's next turn.
pub(crate) const MAX_BATCHED_WAIT: Duration = Duration::from_millis(25);

/// Simulated device latency: how long after its due time a block may still arrive.
const OUTPUT_LATENCY: Duration = Duration::from_millis(3);

/// What an input delivers when polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supply {
    Block,
    /// The number of blocks lost to a stall.
    Gap(u64),
}

/// Hands out each block when a microphone would have finished recording it.
pub(crate) struct RecordingClock {
    recorded_until: Time,
}

impl RecordingClock {
    pub fn new(start: Time) -> Self {
        Self { recorded_until: start }
    }

    pub fn deadline(&self, block: Duration) -> Time {
        self.recorded_until + block
    }

    pub fn poll(&mut self, now: Time, block: Duration) -> Option<Supply> {
        let overdue = (now - self.recorded_until).checked_sub(block)?;
        let missed = (overdue.as_nanos() / block.as_nanos()) as u32;
        if overdue > MAX_CATCH_UP && missed > 0 {
            self.recorded_until += block * missed;
            return Some(Supply::Gap(missed.into()));
        }
        self.recorded_until += block;
        Some(Supply::Block)
    }
}

/// What an output wants from the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    Block(Request),
    /// The output underran for this long because it was not polled.
    Stalled(Duration),
}

/// Asks for each block when a speaker would.
#[derive(Default)]
pub(crate) struct PlayoutClock {
    /// When the first block was written, and when the next one is due.
    running: Option<(Time, Time)>,
}

impl PlayoutClock {
    pub fn poll(&mut self, now: Time) -> Option<Demand> {
        let Some((_, due)) = &mut self.running else {
            return Some(Demand::Block(Request::new(Need::Soon, now + OUTPUT_LATENCY)));
        };
        let overdue = now - *due;
        if overdue > MAX_CATCH_UP {
            *due = now;
            return Some(Demand::Stalled(overdue));
        }
        let need = if overdue >= OUTPUT_LATENCY { Need::Now } else { Need::Soon };
        (now >= *due).then_some(Demand::Block(Request::new(need, *due + OUTPUT_LATENCY)))
    }

    pub fn advance(&mut self, now: Time, played: Duration) {
        self.running.get_or_insert((now, now)).1 += played;
    }

    /// When to poll next. Audio that is already `buffered` can wait for the loop's next turn, which
    /// saves wake-ups, the main CPU cost of a call.
    pub fn deadline(&self, now: Time, buffered: Duration) -> Option<Time> {
        let (_, due) = self.running?;
        Some(if now < due { due + buffered.min(MAX_BATCHED_WAIT) } else { due + OUTPUT_LATENCY })
    }

    /// Once the last block has ended: the time from the start of the first until `now`.
    pub fn finish(&self, now: Time) -> Option<Duration> {
        let (start, end) = self.running.unwrap_or((now, now));
        (now >= end).then_some(now - start)
    }
}

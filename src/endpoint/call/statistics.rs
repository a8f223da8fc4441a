//! How one source has been received, second by second.

use std::collections::VecDeque;
use std::time::Duration;

use super::receiver::Receiver;
use crate::base::time::Time;
use crate::media::playout::Adjustments;
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

pub(super) const INTERVAL: Duration = Duration::from_secs(1);
/// Drift is judged over this many intervals at most, and at least.
const DRIFT_MEMORY: (usize, usize) = (120, 10);

/// Counts and times are of one interval. Levels are as at its last packet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statistics {
    pub time: Time,
    pub ssrc: Ssrc,
    pub format: Format,
    pub packets: i64,
    /// Negative when packets that were counted as lost have come after all.
    pub lost: i64,
    pub jitter: Duration,
    pub round_trip: Option<Duration>,
    pub buffer: Duration,
    pub target: Duration,
    pub concealed: Duration,
    pub added: Duration,
    pub removed: Duration,
    /// How much faster the sender's clock runs than ours, in parts per million.
    pub drift: Option<f64>,
    /// Of the payloads, in bits a second.
    pub bitrate: f64,
    /// Of this end, since the start. The driver knows them.
    pub xruns: Xruns,
}

/// How often the sound devices have lost sound. Each is `None` without its device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Xruns {
    pub overruns: Option<u64>,
    pub underruns: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub due: Time,
    since: Time,
    /// The totals at the last reading: received, lost, octets and repairs.
    totals: (i64, i64, u64, Adjustments),
    /// The least transit of each interval, with its time. Both are in seconds.
    floors: VecDeque<(f64, f64)>,
    slopes: Vec<f64>,
}

impl Meter {
    pub fn new(now: Time) -> Self {
        Self { due: now + INTERVAL, since: now, ..Self::default() }
    }

    pub fn read(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        receiver: &mut Receiver,
        round_trip: Option<Duration>,
    ) -> Statistics {
        let Receiver { reception, playout, format, octets, level, .. } = receiver;
        let totals = (reception.received(), reception.lost(), *octets, playout.adjustments());
        let (mut received, mut lost, octets, adjustments) =
            std::mem::replace(&mut self.totals, totals);
        if totals.0 < received {
            // A new numbering has started the counts afresh.
            (received, lost) = (0, 0);
        }
        if let Some(floor) = reception.take_min_transit() {
            self.floors.truncate(DRIFT_MEMORY.0 - 1);
            self.floors.push_front(((now - Time::ZERO).as_secs_f64(), floor));
        }
        let elapsed = now - std::mem::replace(&mut self.since, now);
        self.due = if now < self.due + INTERVAL { self.due } else { now } + INTERVAL;
        Statistics {
            time: now,
            ssrc,
            format: *format,
            packets: totals.0 - received,
            lost: totals.1 - lost,
            jitter: Duration::try_from_secs_f64(reception.jitter()).unwrap_or_default(),
            round_trip,
            buffer: if totals.0 > received { level.duration() } else { Duration::ZERO },
            target: playout.levels().1.duration(),
            concealed: (totals.3.concealed - adjustments.concealed).duration(),
            added: (totals.3.added - adjustments.added).duration(),
            removed: (totals.3.removed - adjustments.removed).duration(),
            drift: self.drift(),
            bitrate: 8.0 * (totals.2 - octets) as f64 / elapsed.max(INTERVAL / 2).as_secs_f64(),
            xruns: Xruns::default(),
        }
    }

    /// The median slope between floors a quarter of the memory apart, which a change of route leaves alone.
    fn drift(&mut self) -> Option<f64> {
        if self.floors.len() < DRIFT_MEMORY.1 {
            return None;
        }
        let pairs = self.floors.iter().zip(self.floors.iter().skip(self.floors.len() / 4));
        self.slopes.clear();
        self.slopes.extend(pairs.map(|(new, old)| (old.1 - new.1) / (new.0 - old.0)));
        self.slopes.sort_unstable_by(f64::total_cmp);
        Some(1e6 * self.slopes[self.slopes.len() / 2])
    }
}

//! Turns a source's running totals into statistics, second by second.

use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::{Statistics, Xruns};
use crate::media::playout::{Adjustments, Playout};
use crate::session::Source;
use crate::wire::payload::Format;
use crate::wire::rtcp::Item;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
struct Totals {
    received: i64,
    lost: i64,
    adjustments: Adjustments,
}

pub(super) struct Meter {
    pub due: Time,
    since: Time,
    /// At the last reading.
    totals: Totals,
    /// The payload bytes since then.
    pub octets: u64,
}

impl Meter {
    pub fn new<S>(now: Time, source: &Source<S>) -> Self {
        let totals = Totals {
            received: source.reception.received(),
            lost: source.reception.lost(),
            ..Totals::default()
        };
        Self { due: now + INTERVAL, since: now, totals, octets: 0 }
    }

    /// `buffer` is what the jitter buffer held at the last packet.
    pub fn read<S>(
        &mut self,
        now: Time,
        source: &mut Source<S>,
        playout: &Playout,
        format: Format,
        buffer: Duration,
        drift: Option<f64>,
    ) -> Statistics {
        let name = source.text(Item::Name).filter(|name| !name.is_empty());
        let reception = &mut source.reception;
        let totals = Totals {
            received: reception.received(),
            lost: reception.lost(),
            adjustments: playout.adjustments(),
        };
        let mut before = std::mem::replace(&mut self.totals, totals);
        if totals.received < before.received {
            // A new numbering has started the counts afresh.
            before = Totals { received: 0, lost: 0, ..before };
        }
        let elapsed = now - std::mem::replace(&mut self.since, now);
        self.due = if now < self.due + INTERVAL { self.due } else { now } + INTERVAL;
        Statistics {
            time: now,
            ssrc: source.ssrc,
            name,
            room: None,
            format,
            packets: totals.received - before.received,
            lost: totals.lost - before.lost,
            jitter: reception.stats().jitter,
            round_trip: source.round_trip,
            buffer: if totals.received > before.received { buffer } else { Duration::ZERO },
            target: playout.target().duration(),
            concealed: (totals.adjustments.concealed - before.adjustments.concealed).duration(),
            added: (totals.adjustments.added - before.adjustments.added).duration(),
            removed: (totals.adjustments.removed - before.adjustments.removed).duration(),
            drift,
            bitrate: 8.0 * std::mem::take(&mut self.octets) as f64
                / elapsed.max(INTERVAL / 2).as_secs_f64(),
            xruns: Xruns::default(),
        }
    }
}

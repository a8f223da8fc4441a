//! The sequence numbers of one source (RFC 3550 §A.1), and its loss and jitter (§6.4.1).

use std::time::Duration;

use crate::base::time::Time;
use crate::wire::rtcp::ReportBlock;
use crate::wire::rtp::{Header, Sequence, Ssrc, Timestamp};

/// A jump ahead of up to this many packets is loss; a longer one is a new numbering (§A.1).
const MAX_DROPOUT: i64 = 3000;
/// A number further than this from the highest is counted only once the next packet confirms it.
const MAX_MISORDER: i64 = 100;

/// What a packet's sequence number shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Validity {
    /// It is near the others, or as far ahead as loss can explain.
    Valid,
    /// It is far from the others.
    Stray,
    /// It follows a stray, so the source has begun a new numbering.
    Restarted,
}

/// How one participant's stream arrives, here or at the server.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ReceptionStats {
    /// In decibels below full scale. `None` is silence.
    pub level: Option<u8>,
    /// What the buffer holds, and what it should.
    pub buffer: Option<(Duration, Duration)>,
    /// The share lost since the start.
    pub loss: f32,
    pub jitter: Duration,
    pub round_trip: Option<Duration>,
}

impl ReceptionStats {
    /// A voice is louder than this many decibels below full scale.
    pub const TALKING: u8 = 50;

    /// Whether it tells more than the level.
    pub fn is_measured(&self) -> bool {
        *self != Self { level: self.level, ..Self::default() }
    }

    pub fn is_talking(&self) -> bool {
        self.level.is_some_and(|level| level <= Self::TALKING)
    }
}

pub(crate) struct Reception {
    /// Sequence numbers here count their wraps.
    first: i64,
    highest: i64,
    received: i64,
    /// The last number, if it was too far from the highest to be counted at once.
    unconfirmed: Option<Sequence>,
    /// Expected and received at the previous report.
    reported: (i64, i64),
    /// In seconds.
    jitter: f64,
    previous: Option<(Time, Timestamp, u32)>,
    /// How far the timestamp moved last.
    step: i64,
}

impl Default for Reception {
    /// For a source that has sent no RTP yet.
    fn default() -> Self {
        Self { highest: -1, ..Self::new(Sequence(0)) }
    }
}

impl Reception {
    pub fn new(first: Sequence) -> Self {
        let first = i64::from(first.0);
        Self {
            first,
            highest: first,
            received: 0,
            unconfirmed: None,
            reported: (0, 0),
            jitter: 0.0,
            previous: None,
            step: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.highest < self.first
    }

    /// Validates a packet's number, and counts it if it fits. So one wild number changes nothing.
    pub fn update(&mut self, sequence: Sequence) -> Validity {
        if self.is_empty() {
            *self = Self::new(sequence);
        }
        let lead = self.lead(sequence);
        let is_loss = (1..=MAX_DROPOUT).contains(&lead);
        let unconfirmed = self.unconfirmed.take();
        if lead.abs() <= MAX_MISORDER {
            self.count(sequence);
            return Validity::Valid;
        }
        let Some(first) = unconfirmed.filter(|&first| (1..=3).contains(&sequence.since(first)))
        else {
            self.unconfirmed = Some(sequence);
            return if is_loss { Validity::Valid } else { Validity::Stray };
        };
        self.jump_to(first);
        let validity = if self.received == 0 { Validity::Restarted } else { Validity::Valid };
        self.count(first);
        self.count(sequence);
        validity
    }

    /// How far `sequence` is ahead of the highest so far.
    pub fn lead(&self, sequence: Sequence) -> i64 {
        sequence.since(Sequence(self.highest as u16))
    }

    pub fn extend(&self, sequence: Sequence) -> i64 {
        self.highest + self.lead(sequence)
    }

    /// For a packet that has been validated in another way, such as by its timestamp.
    pub fn count(&mut self, sequence: Sequence) {
        let extended = self.extend(sequence);
        self.first = self.first.min(extended);
        self.highest = self.highest.max(extended);
        self.received += 1;
    }

    /// The stream has jumped to `sequence`, which is yet to be counted.
    pub fn jump_to(&mut self, sequence: Sequence) {
        if !(1..=MAX_DROPOUT).contains(&self.lead(sequence)) {
            *self = Self { jitter: self.jitter, ..Self::new(sequence) };
        }
        self.previous = None;
    }

    /// Updates the jitter with a packet whose timestamp tells when it was sent.
    pub fn time(&mut self, arrival: Time, header: &Header, clock_rate: u32) {
        let timestamp = header.timestamp;
        let previous = self.previous.replace((arrival, timestamp, clock_rate));
        if let Some((arrived, stamped, _)) = previous.filter(|&(.., rate)| rate == clock_rate) {
            let step = timestamp.since(stamped);
            // A marked jump may be a new source behind the same SSRC, as after a transfer.
            if std::mem::replace(&mut self.step, step) != step && header.marker {
                return;
            }
            let sent_apart = step as f64 / f64::from(clock_rate);
            let difference = (arrival - arrived).as_secs_f64() - sent_apart;
            self.jitter += (difference.abs() - self.jitter) / 16.0;
        }
    }

    /// Counts a packet whose number belongs nowhere.
    pub fn count_stray(&mut self) {
        self.received += 1;
    }

    pub fn received(&self) -> i64 {
        self.received
    }

    /// Duplicates count against it.
    pub fn lost(&self) -> i64 {
        self.highest - self.first + 1 - self.received
    }

    /// In seconds.
    pub fn jitter(&self) -> f64 {
        self.jitter
    }

    pub fn stats(&self) -> ReceptionStats {
        let loss = self.lost().max(0) as f32 / (self.highest - self.first + 1).max(1) as f32;
        ReceptionStats {
            loss,
            jitter: Duration::try_from_secs_f64(self.jitter).unwrap_or_default(),
            ..ReceptionStats::default()
        }
    }

    /// A block on the time since the previous one; none if nothing has come since (§6.4).
    pub fn report(&mut self, ssrc: Ssrc) -> Option<ReportBlock> {
        let expected = self.highest - self.first + 1;
        let newly_expected = expected - self.reported.0;
        let newly_received = self.received - self.reported.1;
        self.reported = (expected, self.received);
        let clock_rate = self.previous.map_or(0, |(.., rate)| rate);
        (newly_received > 0).then(|| ReportBlock {
            ssrc,
            fraction_lost: (256 * (newly_expected - newly_received).max(0) / newly_expected.max(1))
                as u8,
            cumulative_lost: self.lost().clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            highest_sequence: self.highest as u32,
            jitter: (self.jitter * f64::from(clock_rate)) as u32,
            last_report: 0,
            delay_since_last_report: 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Validity::{Restarted, Stray, Valid};
    use super::*;

    #[test]
    fn a_jump_counts_only_when_the_next_packet_confirms_it() {
        for (numbers, last, lost) in [
            (&[65534, 65535, 1][..], Valid, 1),
            (&[5, 6, 1000, 7], Valid, 0),
            (&[5, 6, 40_000], Stray, 0),
            (&[5, 6, 40_000, 7, 40_001], Stray, 0),
            (&[5, 6, 1000, 1001], Valid, 993),
            (&[5, 8, 40_000, 40_001], Restarted, 0),
        ] {
            let mut reception = Reception::default();
            let validities = Vec::from_iter(numbers.iter().map(|&n| reception.update(Sequence(n))));
            assert_eq!(
                (validities[numbers.len() - 1], reception.lost()),
                (last, lost),
                "{numbers:?}"
            );
        }
    }
}

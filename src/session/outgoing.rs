//! Our own stream: its sequence numbers, its clock, and the counts for sender reports.

use std::time::Duration;

use crate::base::time::{Time, duration_of, frames_in};
use crate::wire::rtp::{Header, PayloadType, Sequence, Ssrc, Timestamp};

/// The numbers of a stream's first packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Numbering {
    pub sequence: Sequence,
    pub timestamp: Timestamp,
}

impl Numbering {
    /// As RFC 3550 §5.1 advises.
    pub fn random(random: &mut fastrand::Rng) -> Self {
        Self { sequence: Sequence(random.u16(..)), timestamp: Timestamp(random.u32(..)) }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct SentCounts {
    pub packets: u32,
    /// Of the payloads.
    pub octets: u32,
}

impl SentCounts {
    pub fn add(&mut self, payload_size: usize) {
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(payload_size as u32);
    }
}

pub(crate) struct Outgoing {
    ssrc: Ssrc,
    sequence: Sequence,
    /// `timestamp` and `sampled` are one moment, on the stream's clock and on ours.
    pub timestamp: Timestamp,
    pub sampled: Option<Time>,
    pub counts: SentCounts,
    reports_since_packet: u8,
}

impl Outgoing {
    pub(super) fn new(ssrc: Ssrc, Numbering { sequence, timestamp }: Numbering) -> Self {
        Self {
            ssrc,
            sequence,
            timestamp,
            sampled: None,
            counts: SentCounts::default(),
            reports_since_packet: u8::MAX,
        }
    }

    /// The numbers of the next packet.
    pub fn numbering(&self) -> Numbering {
        Numbering { sequence: self.sequence, timestamp: self.timestamp }
    }

    /// The header of the next packet.
    pub fn header(&self, payload_type: PayloadType, timestamp: Timestamp, marker: bool) -> Header {
        Header { marker, payload_type, sequence: self.sequence, timestamp, ssrc: self.ssrc }
    }

    /// Moves on to the next sequence number.
    pub fn note_sent(&mut self, payload_size: usize) {
        self.sequence = self.sequence.next();
        self.counts.add(payload_size);
        self.reports_since_packet = 0;
    }

    pub(super) fn note_report(&mut self) {
        self.reports_since_packet = self.reports_since_packet.saturating_add(1);
    }

    /// Whether a packet has been sent since the report before last (RFC 3550 §6.4).
    pub fn is_sending(&self) -> bool {
        self.reports_since_packet < 2
    }

    /// Rounds to the nearest tick, so that blocks of a whole number of ticks lie exactly end to end.
    pub fn timestamp_at(&self, time: Time, clock_rate: u32) -> Timestamp {
        let sampled = self.sampled.unwrap_or(time);
        let ticks = |span: Duration| frames_in(span + duration_of(1, clock_rate) / 2, clock_rate);
        self.timestamp.after(ticks(time - sampled)).before(ticks(sampled - time))
    }
}

//! Our own stream on a channel: its numbering, and the counts for sender reports.

use std::time::Duration;

use crate::base::time::{Time, duration_of, frames_in};
use crate::wire::rtcp::{NtpTime, SenderInfo};
use crate::wire::rtp::{Header, PayloadType, Sequence, Ssrc, Timestamp};

pub(super) struct Outgoing {
    /// With the timestamp of the first payload.
    next: Header,
    clock_rate: u32,
    /// When the first payload was sampled.
    origin: Option<Time>,
    packets: u32,
    octets: u32,
    /// Our reports since the last packet.
    reports: u8,
}

impl Outgoing {
    pub fn new(ssrc: Ssrc, payload_type: u8, clock_rate: u32, random: &mut fastrand::Rng) -> Self {
        let (sequence, timestamp) = (Sequence(random.u16(..)), Timestamp(random.u32(..)));
        let next = Header {
            marker: false,
            payload_type: PayloadType(payload_type),
            sequence,
            timestamp,
            ssrc,
        };
        Self { next, clock_rate, origin: None, packets: 0, octets: 0, reports: u8::MAX }
    }

    /// The header of the next packet.
    pub fn stamp(&mut self, sampled: Time, marker: bool, size: usize) -> Header {
        self.origin.get_or_insert(sampled);
        let header = Header { marker, timestamp: self.timestamp(sampled), ..self.next };
        self.next.sequence = self.next.sequence.next();
        (self.packets, self.octets) =
            (self.packets.wrapping_add(1), self.octets.wrapping_add(size as u32));
        self.reports = 0;
        header
    }

    /// Whether anything has been sent since the report before last (RFC 3550 §6.4).
    pub fn is_sending(&self) -> bool {
        self.reports < 2
    }

    pub fn report(&mut self, now: Time, ntp_time: NtpTime) -> Option<SenderInfo> {
        let info = SenderInfo {
            ntp_time,
            timestamp: self.timestamp(now),
            packets: self.packets,
            octets: self.octets,
        };
        let info = self.is_sending().then_some(info);
        self.reports = self.reports.saturating_add(1);
        info
    }

    /// To the nearest tick, so that blocks of a whole number of ticks lie exactly end to end.
    fn timestamp(&self, time: Time) -> Timestamp {
        let (origin, half_tick) =
            (self.origin.unwrap_or(time), duration_of(1, self.clock_rate) / 2);
        let ticks = |span: Duration| frames_in(span + half_tick, self.clock_rate);
        self.next.timestamp.after(ticks(time - origin)).before(ticks(origin - time))
    }
}

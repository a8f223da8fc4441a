//! Our own stream: numbering, encoding, and the counts for sender reports.

use crate::codec::{Encoder, Format};
use crate::rtcp::{NtpTime, SenderInfo};
use crate::rtp::{Header, Sequence, Ssrc, Timestamp};
use crate::time::{Time, frames_in};

pub(super) struct Sender {
    format: Format,
    frames: usize,
    encoder: Encoder,
    next: Header,
    /// When the sample that `next.timestamp` names was recorded.
    next_recorded: Time,
    packets: u32,
    octets: u32,
}

impl Sender {
    pub fn new(now: Time, ssrc: Ssrc, format: Format, frames: usize) -> Self {
        let next = Header {
            marker: false,
            payload_type: format.payload_type,
            sequence: Sequence(0),
            timestamp: Timestamp(0),
            ssrc,
        };
        let encoder = Encoder::new(format);
        Self { format, frames, encoder, next, next_recorded: now, packets: 0, octets: 0 }
    }

    pub fn block(&self) -> (Format, usize) {
        (self.format, self.frames)
    }

    /// The numbering carries on.
    pub fn change_block(&mut self, format: Format, frames: usize) {
        if format != self.format {
            self.encoder = Encoder::new(format);
        }
        (self.format, self.frames) = (format, frames);
        self.next.payload_type = format.payload_type;
    }

    /// Appends the packet for a block whose recording ended `now`.
    pub fn write_packet(&mut self, now: Time, block: &[f32], out: &mut Vec<u8>) {
        self.next.write(out);
        let payload_start = out.len();
        self.encoder.encode(block, out);
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add((out.len() - payload_start) as u32);
        self.next.sequence = self.next.sequence.next();
        self.pass(now, block.len() as u64);
    }

    /// Lets `frames` go by unsent: the timestamp moves and the sequence number does not.
    pub fn pass(&mut self, now: Time, frames: u64) {
        let ticks = frames * u64::from(self.format.clock_rate()) / u64::from(self.format.rate);
        self.next.timestamp = self.next.timestamp.after(ticks);
        self.next_recorded = now;
    }

    pub fn info(&self, now: Time, ntp_time: NtpTime) -> SenderInfo {
        let ticks = frames_in(now - self.next_recorded, self.format.clock_rate());
        let timestamp = self.next.timestamp.after(ticks);
        SenderInfo { ntp_time, timestamp, packets: self.packets, octets: self.octets }
    }
}

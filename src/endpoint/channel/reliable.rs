//! Reliable delivery over RTP, by selective ACK and retransmission. `docs/library.md` has the wire
//! format.
//!
//! Each payload carries its own index, and each retransmission is a new RTP packet. RTCP reports
//! therefore show the true loss, and SRTP never sees a sequence number twice.

use std::collections::VecDeque;
use std::time::Duration;

use super::Payload;
use crate::base::retry::MAX_ROUND_TRIP;
use crate::base::time::Time;
use crate::session::rate::Pacer;
use crate::wire::rtp::Ssrc;

/// The name of the RTCP APP packet that carries a selective ACK (RFC 3550 §6.7).
pub(super) const ACK_NAME: [u8; 4] = *b"RCPT";
/// Each payload starts with its index (4 bytes) and its distance from the oldest unacknowledged
/// payload (1 byte).
pub(super) const PREFIX_SIZE: usize = 5;
pub(super) const MAX_QUEUED: usize = 1024;
/// The most payloads in flight, which is the width of a selective ACK's bitmap.
const WINDOW: usize = 64;
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Bytes of IP, UDP and RTP headers and of the prefix in each packet.
const OVERHEAD: usize = 45;

/// Returns how far `index` is ahead of `from`. Indices wrap, so they cannot be compared directly.
fn distance(index: u32, from: u32) -> i32 {
    index.wrapping_sub(from) as i32
}

/// Acknowledges every index before `next`, and `next + n` for each bit n that is set.
#[derive(Clone, Copy)]
pub(super) struct SelectiveAck {
    next: u32,
    bits: u64,
}

impl SelectiveAck {
    /// Returns the SSRC of the acknowledged stream, and the ACK.
    pub fn parse(data: &[u8]) -> Option<(Ssrc, Self)> {
        let number = u128::from_be_bytes(data.try_into().ok()?);
        Some((
            Ssrc((number >> 96) as u32),
            Self { next: (number >> 64) as u32, bits: number as u64 },
        ))
    }

    pub fn to_bytes(self, about: Ssrc) -> [u8; 16] {
        (u128::from(about.0) << 96 | u128::from(self.next) << 64 | u128::from(self.bits))
            .to_be_bytes()
    }

    /// Keeps the newer of the two ACKs, since the network may reorder them.
    pub fn merge_into(self, known: &mut Option<Self>) {
        if known.is_none_or(|known| (distance(self.next, known.next), self.bits) > (0, known.bits))
        {
            *known = Some(self);
        }
    }

    fn covers(self, index: u32) -> bool {
        u32::try_from(distance(index, self.next))
            .ok()
            .is_none_or(|bit| self.bits.unbounded_shr(bit) & 1 != 0)
    }
}

struct Entry {
    marker: bool,
    data: Vec<u8>,
    tries: u32,
    first_sent: Time,
    sent: Time,
    is_acknowledged: bool,
}

#[derive(Default)]
pub(super) struct Retransmitter {
    /// The index of the payload at the front of the queue.
    oldest: u32,
    queue: VecDeque<Entry>,
    pacer: Pacer,
    /// The round trip as known from elsewhere, until an ACK gives a sample. ACKs give none while
    /// every payload is sent again before its ACK can come.
    assumed_round_trip: Option<Duration>,
}

impl Retransmitter {
    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, marker: bool, data: &[u8]) {
        self.queue.push_back(Entry {
            marker,
            data: data.into(),
            tries: 0,
            first_sent: Time::ZERO,
            sent: Time::ZERO,
            is_acknowledged: false,
        });
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.assumed_round_trip = Some(round_trip.min(MAX_ROUND_TRIP));
    }

    pub fn due(&self) -> Option<Time> {
        self.tries().map(|(_, due)| due).min().map(|due| due.max(self.pacer.due))
    }

    /// Returns the marker bit, the prefix and the data of the next packet that is due.
    /// `continuation` is that of [`Settings`](super::Settings).
    pub fn next(
        &mut self,
        now: Time,
        continuation: Option<u8>,
    ) -> Option<(bool, [u8; PREFIX_SIZE], &[u8])> {
        let (offset, _) = self.tries().find(|&(_, due)| due.max(self.pacer.due) <= now)?;
        // Payloads are first sent in order, so those behind this one have no index yet.
        let entry = &mut self.queue[offset];
        if entry.tries == 0
            && let Some(first_byte) = continuation
            && let Some(data) = self.pacer.split(&mut entry.data, first_byte)
        {
            let rest = Entry { marker: std::mem::take(&mut entry.marker), data, ..*entry };
            self.queue.insert(offset + 1, rest);
        }
        let entry = &mut self.queue[offset];
        self.pacer.note_sent(now, entry.data.len() + OVERHEAD);
        if entry.tries > 0 {
            self.pacer.note_loss();
        } else {
            entry.first_sent = now;
        }
        entry.tries = entry.tries.saturating_add(1);
        entry.sent = now;
        let mut prefix = [offset as u8; PREFIX_SIZE];
        prefix[..4].copy_from_slice(&self.oldest.wrapping_add(offset as u32).to_be_bytes());
        Some((entry.marker, prefix, &entry.data))
    }

    /// Drops the payloads that every receiver has acknowledged. While there is no receiver, they
    /// are kept for the first one to join.
    pub fn release(&mut self, now: Time, acks: impl Iterator<Item = Option<SelectiveAck>>) {
        let acks: Option<Vec<_>> = acks.collect();
        let Some(acks) = acks.filter(|acks| !acks.is_empty()) else { return };
        let mut newest = None;
        for (entry, offset) in self.queue.iter_mut().take(WINDOW).zip(0..) {
            let index = self.oldest.wrapping_add(offset);
            if entry.tries > 0 && !entry.is_acknowledged && acks.iter().all(|ack| ack.covers(index))
            {
                entry.is_acknowledged = true;
                newest = newest.max(Some((entry.sent, entry.tries, entry.first_sent)));
            }
        }
        // The ACK of a retransmitted payload is ambiguous, so it gives no round-trip sample (Karn's
        // algorithm). It does give an upper bound, which serves while nothing else is known.
        match newest {
            Some((sent, 1, _)) => {
                self.pacer.note_round_trip(now, now - sent);
                self.assumed_round_trip = None;
            }
            Some((.., first_sent))
                if !self.pacer.has_round_trip() && self.assumed_round_trip.is_none() =>
            {
                self.set_round_trip(now - first_sent)
            }
            _ => {}
        }
        while self.queue.pop_front_if(|entry| entry.is_acknowledged).is_some() {
            self.oldest = self.oldest.wrapping_add(1);
        }
    }

    /// Marks every queued payload as unacknowledged, because a new receiver has none of them.
    pub fn reopen(&mut self) {
        self.queue.iter_mut().for_each(|entry| entry.is_acknowledged = false);
    }

    /// Queues everything again for a new SSRC. The indices continue, so that a receiver can still
    /// detect duplicates.
    pub fn restart(&mut self) {
        let Self { oldest, queue, .. } = std::mem::take(self);
        self.oldest = oldest;
        queue.iter().for_each(|entry| self.push(entry.marker, &entry.data));
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &[u8]> {
        self.queue.iter().map(|entry| &entry.data[..])
    }

    /// Returns the queue offset and the next send time of each unacknowledged payload in the
    /// window.
    fn tries(&self) -> impl Iterator<Item = (usize, Time)> {
        let time_out =
            self.pacer.time_out().max(self.assumed_round_trip.unwrap_or_default() * 9 / 8);
        let wait = move |tries: u32| {
            time_out.saturating_mul(tries).min(MAX_RETRY_INTERVAL.max(2 * time_out))
        };
        let in_window =
            self.queue.iter().take(WINDOW).enumerate().filter(|(_, entry)| !entry.is_acknowledged);
        in_window.map(move |(offset, entry)| (offset, entry.sent + wait(entry.tries)))
    }
}

/// Puts one sender's payloads back in order.
#[derive(Default)]
pub(super) struct ReorderBuffer {
    pub next: Option<u32>,
    /// Slot n holds the payload with index `next + n`, once it has arrived.
    slots: VecDeque<Option<Payload>>,
    missing: u32,
}

impl ReorderBuffer {
    pub fn starting_at(next: Option<u32>) -> Self {
        Self { next, ..Self::default() }
    }

    /// Takes a payload with its prefix, delivers every payload that is now in order, and returns
    /// the ACK to send.
    pub fn insert(
        &mut self,
        mut payload: Payload,
        mut deliver: impl FnMut(Payload),
    ) -> Option<SelectiveAck> {
        let [index @ .., behind] = *payload.data.first_chunk::<PREFIX_SIZE>()?;
        let index = u32::from_be_bytes(index);
        let oldest = (usize::from(behind) < WINDOW).then(|| index.wrapping_sub(behind.into()))?;
        payload.data.drain(..PREFIX_SIZE);
        let mut next = self.next.unwrap_or(oldest);
        // Skips payloads that the sender dropped before it knew of this receiver.
        let given_up = distance(oldest, next).max(0) as usize;
        let held = given_up.min(self.slots.len());
        (0..held).for_each(|_| self.advance(&mut deliver));
        self.missing = self.missing.saturating_add((given_up - held) as u32);
        next = next.wrapping_add(given_up as u32);
        if let Ok(offset @ ..WINDOW) = usize::try_from(distance(index, next)) {
            self.slots.resize(self.slots.len().max(offset + 1), None);
            self.slots[offset] = Some(payload);
        }
        while let Some(Some(_)) = self.slots.front() {
            self.advance(&mut deliver);
            next = next.wrapping_add(1);
        }
        self.next = Some(next);
        let bits =
            self.slots.iter().rev().fold(0, |bits, slot| bits << 1 | u64::from(slot.is_some()));
        Some(SelectiveAck { next, bits })
    }

    fn advance(&mut self, deliver: &mut impl FnMut(Payload)) {
        match self.slots.pop_front().flatten() {
            Some(payload) => {
                deliver(Payload { missing: std::mem::take(&mut self.missing), ..payload })
            }
            None => self.missing = self.missing.saturating_add(1),
        }
    }
}

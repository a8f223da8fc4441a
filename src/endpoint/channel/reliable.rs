//! Payloads that must all arrive. `docs/library.md` has the wire format.
//!
//! A payload is known by an index of its own, and each try is a new RTP packet. So reports tell the
//! true loss, and SRTP never sees a sequence number twice.

use std::collections::VecDeque;
use std::time::Duration;

use super::Payload;
use crate::base::time::Time;
use crate::session::rate::Pacer;
use crate::wire::rtp::Ssrc;

/// Of the RTCP APP packet.
pub(super) const ACK_NAME: [u8; 4] = *b"RCPT";
pub(super) const PREFIX_SIZE: usize = 5;
pub(super) const MAX_QUEUED: usize = 1024;
/// How far the sender may be ahead of its oldest payload: the bits of a receipt.
const WINDOW: usize = 64;
const MAX_WAIT: Duration = Duration::from_secs(1);
/// IP, UDP, RTP and the prefix.
const OVERHEAD: usize = 45;

/// Indices wrap, so they have distances but no order.
fn distance(index: u32, from: u32) -> i32 {
    index.wrapping_sub(from) as i32
}

/// A receiver has all before `next`, and `next + n` for each bit n.
#[derive(Clone, Copy)]
pub(super) struct SelectiveAck {
    next: u32,
    bits: u64,
}

impl SelectiveAck {
    /// With the stream that it is about.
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

    /// Keeps the newer of the two, since acknowledgements can overtake one another.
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
    sent: Time,
    has_arrived: bool,
}

#[derive(Default)]
pub(super) struct Retransmitter {
    /// The index of the first in the queue.
    oldest: u32,
    queue: VecDeque<Entry>,
    pacer: Pacer,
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
            sent: Time::ZERO,
            has_arrived: false,
        });
    }

    pub fn due(&self) -> Option<Time> {
        self.tries().map(|(_, due)| due).min().map(|due| due.max(self.pacer.due))
    }

    /// The marker, the prefix and the data of a packet to send now.
    pub fn next(&mut self, now: Time) -> Option<(bool, [u8; PREFIX_SIZE], &[u8])> {
        let (offset, _) = self.tries().find(|&(_, due)| due.max(self.pacer.due) <= now)?;
        let entry = &mut self.queue[offset];
        self.pacer.note_sent(now, entry.data.len() + OVERHEAD);
        if entry.tries > 0 {
            self.pacer.note_loss();
        }
        entry.tries = entry.tries.saturating_add(1);
        entry.sent = now;
        let mut prefix = [offset as u8; PREFIX_SIZE];
        prefix[..4].copy_from_slice(&self.oldest.wrapping_add(offset as u32).to_be_bytes());
        Some((entry.marker, prefix, &entry.data))
    }

    /// Drops the payloads that every receiver has acknowledged. With no receiver, all are kept for the first to come.
    pub fn release(&mut self, now: Time, acks: impl Iterator<Item = Option<SelectiveAck>>) {
        let acks: Option<Vec<_>> = acks.collect();
        let Some(acks) = acks.filter(|acks| !acks.is_empty()) else { return };
        let mut newest = None;
        for (entry, offset) in self.queue.iter_mut().take(WINDOW).zip(0..) {
            let index = self.oldest.wrapping_add(offset);
            if entry.tries > 0 && !entry.has_arrived && acks.iter().all(|ack| ack.covers(index)) {
                entry.has_arrived = true;
                newest = newest.max(Some((entry.sent, entry.tries)));
            }
        }
        // Of several tries, there is no telling which was answered.
        if let Some((sent, 1)) = newest {
            self.pacer.note_round_trip(now, now - sent);
        }
        while self.queue.pop_front_if(|entry| entry.has_arrived).is_some() {
            self.oldest = self.oldest.wrapping_add(1);
        }
    }

    /// For a new receiver, who has none of those that the others have.
    pub fn reopen(&mut self) {
        self.queue.iter_mut().for_each(|entry| entry.has_arrived = false);
    }

    /// For a new stream. The indices go on, so that a receiver who knows us can tell what it has had.
    pub fn restart(&mut self) {
        let Self { oldest, queue, .. } = std::mem::take(self);
        self.oldest = oldest;
        queue.iter().for_each(|entry| self.push(entry.marker, &entry.data));
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &[u8]> {
        self.queue.iter().map(|entry| &entry.data[..])
    }

    /// The place in the queue of each payload that is wanted, and the time of its next try.
    fn tries(&self) -> impl Iterator<Item = (usize, Time)> {
        let time_out = self.pacer.time_out();
        let wait = move |tries: u32| time_out.saturating_mul(tries).min(MAX_WAIT.max(2 * time_out));
        let wanted =
            self.queue.iter().take(WINDOW).enumerate().filter(|(_, entry)| !entry.has_arrived);
        wanted.map(move |(offset, entry)| (offset, entry.sent + wait(entry.tries)))
    }
}

/// Puts one sender's payloads back in order.
#[derive(Default)]
pub(super) struct ReorderBuffer {
    pub next: Option<u32>,
    /// From `next` on.
    slots: VecDeque<Option<Payload>>,
    missing: u32,
}

impl ReorderBuffer {
    pub fn starting_at(next: Option<u32>) -> Self {
        Self { next, ..Self::default() }
    }

    /// Takes a payload that still has its prefix, and hands on all that are then in order.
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
        // A sender that did not know of us may have let go of some.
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

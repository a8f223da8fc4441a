//! A guest's last packets, kept so that a room's recorder can ask for those that it has missed.

use std::collections::VecDeque;
use std::time::Duration;

use super::protocol::{KeptPacket, MAX_KEPT};
use crate::base::time::Time;
use crate::wire::rtp::{Header, Sequence, Ssrc, Timestamp};

/// Without a recording this much is kept, since we hear of one only a little after its start.
const ALWAYS_KEPT: Duration = Duration::from_secs(2);
/// After a recording has stopped, its recorder may still ask for this long.
const KEPT_AFTER_STOP: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 32 << 20;
const MAX_WANTED: usize = 256;
/// The time between two packets that are sent again: behind the live sound, and after hanging up.
const SPACING: Duration = Duration::from_millis(10);
const SPACING_WHEN_LEAVING: Duration = Duration::from_millis(2);

/// After hanging up, an empty packet goes this often. With hellos alone, a burst of loss would last
/// for seconds, and the server would drop us.
const KEEP_ALIVE: Duration = Duration::from_millis(20);

struct Entry {
    sent: Time,
    timestamp: Timestamp,
    level: u8,
    /// Where its payload begins among all bytes ever kept, and its size.
    offset: usize,
    size: usize,
}

pub(super) struct Backlog {
    /// The number of the first entry. Its low 16 bits are the sequence number.
    first: u32,
    entries: VecDeque<Entry>,
    bytes: VecDeque<u8>,
    /// How many bytes have been forgotten.
    forgotten: usize,
    keep_all_until: Option<Time>,
    wanted: VecDeque<u32>,
    next_send: Time,
    payload: Vec<u8>,
}

impl Backlog {
    pub fn new(first: Sequence) -> Self {
        Self {
            first: first.0.into(),
            // Enough for a call that is not recorded, which then allocates nothing.
            entries: VecDeque::with_capacity(256),
            bytes: VecDeque::with_capacity(1 << 16),
            forgotten: 0,
            keep_all_until: None,
            wanted: VecDeque::new(),
            next_send: Time::ZERO,
            payload: Vec::new(),
        }
    }

    /// The first number that is kept, and the one after the last.
    pub fn range(&self) -> [u32; 2] {
        [self.first, self.first.wrapping_add(self.entries.len() as u32)]
    }

    pub fn note_recording(&mut self, now: Time) {
        self.keep_all_until = Some(now + KEPT_AFTER_STOP);
    }

    /// Whether a recorder may still want packets.
    pub fn is_wanted(&self, now: Time) -> bool {
        self.keep_all_until.is_some_and(|until| now < until)
    }

    /// Takes each packet of our stream, in order. `payload` is empty if its sound may not be kept.
    pub fn push(&mut self, now: Time, header: Header, level: Option<u8>, payload: &[u8]) {
        debug_assert_eq!(header.sequence, Sequence(self.range()[1] as u16));
        let kept = if self.is_wanted(now) { MAX_KEPT } else { ALWAYS_KEPT };
        while let Some(oldest) = self
            .entries
            .pop_front_if(|oldest| now - oldest.sent > kept || self.bytes.len() > MAX_BYTES)
        {
            self.bytes.drain(..oldest.size);
            self.forgotten += oldest.size;
            self.first = self.first.wrapping_add(1);
        }
        let offset = self.forgotten + self.bytes.len();
        self.entries.push_back(Entry {
            sent: now,
            timestamp: header.timestamp,
            level: level.unwrap_or(0),
            offset,
            size: payload.len(),
        });
        self.bytes.extend(payload);
    }

    pub fn handle_request(&mut self, ranges: &[(u32, u16)]) {
        let numbers = ranges.iter().flat_map(|&(first, count)| {
            (0..count).map(move |step| first.wrapping_add(step.into()))
        });
        for number in numbers.take(MAX_WANTED - self.wanted.len()) {
            if !self.wanted.contains(&number) {
                self.wanted.push_back(number);
            }
        }
    }

    pub fn poll_timeout(&self, is_leaving: bool) -> Option<Time> {
        if self.wanted.is_empty() {
            is_leaving.then_some(self.next_send + KEEP_ALIVE)
        } else {
            Some(self.next_send)
        }
    }

    /// The next packet that has been asked for, if it is due.
    pub fn next_packet(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        is_leaving: bool,
    ) -> Option<KeptPacket<'_>> {
        self.poll_timeout(is_leaving).filter(|&due| due <= now)?;
        let number = self.wanted.pop_front().unwrap_or(self.range()[1]);
        let spacing = if is_leaving { SPACING_WHEN_LEAVING } else { SPACING };
        self.next_send = self.next_send.max(now - spacing) + spacing;
        self.payload.clear();
        let Some(entry) = self.entries.get(number.wrapping_sub(self.first) as usize) else {
            return Some(KeptPacket {
                ssrc,
                number,
                timestamp: Timestamp(0),
                level: 0,
                payload: &[],
            });
        };
        let start = entry.offset - self.forgotten;
        self.payload.extend(self.bytes.range(start..start + entry.size));
        Some(KeptPacket {
            ssrc,
            number,
            timestamp: entry.timestamp,
            level: entry.level,
            payload: &self.payload,
        })
    }
}

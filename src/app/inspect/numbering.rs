//! What a stream's sequence numbers show: packets that were lost, repeated or reordered.

use crate::session::Reception;
use crate::wire::rtp::Sequence;

/// How many sequence numbers are remembered to detect duplicates. An older packet counts as a
/// stray.
pub(super) const DUPLICATE_MEMORY: i64 = 4096;
/// A packet further ahead than this is accepted only if the next one follows it (as in RFC 3550
/// A.1).
const MAX_STEP: i64 = 256;

pub(crate) struct Numbering {
    pub(super) reception: Reception,
    /// Packets and losses counted before the sender last restarted its sequence numbers.
    earlier_packets: i64,
    earlier_losses: i64,
    /// An out-of-range sequence number, held until the next packet shows whether it was a jump or a
    /// stray.
    stray: Option<Sequence>,
    strays: i64,
    pub reordered: u64,
    pub duplicates: u64,
    seen: [u64; DUPLICATE_MEMORY as usize / 64],
}

impl Numbering {
    pub(super) fn new(first: Sequence) -> Self {
        Self {
            reception: Reception::new(first),
            earlier_packets: 0,
            earlier_losses: 0,
            stray: None,
            strays: 0,
            reordered: 0,
            duplicates: 0,
            seen: [0; _],
        }
    }

    /// Counts a packet. Returns how many packets it shows to be in sequence, which is evidence that
    /// the traffic is RTP.
    pub(super) fn count(&mut self, sequence: Sequence) -> u8 {
        let mut in_sequence = 0;
        match self.stray.take() {
            Some(stray) if (1..=MAX_STEP).contains(&sequence.since(stray)) => {
                let before = (self.packets(), self.lost());
                self.reception.jump_to(stray);
                if self.reception.received() == 0 {
                    (self.earlier_packets, self.earlier_losses) = before;
                    self.seen = [0; _];
                }
                in_sequence += u8::from(self.place(stray));
            }
            Some(_) => {
                self.reception.count_stray();
                self.strays += 1;
            }
            None => {}
        }
        if (1 - DUPLICATE_MEMORY..=MAX_STEP).contains(&self.reception.lead(sequence)) {
            in_sequence += u8::from(self.place(sequence));
        } else {
            self.stray = Some(sequence);
        }
        in_sequence
    }

    /// The number of packets received, including duplicates.
    pub fn packets(&self) -> i64 {
        self.earlier_packets + self.reception.received() + i64::from(self.stray.is_some())
    }

    /// The cumulative loss as RTCP reports it, where a duplicate cancels a loss (RFC 3550 §6.4.1).
    pub fn lost(&self) -> i64 {
        self.earlier_losses + self.reception.lost()
    }

    /// How many sequence numbers never arrived.
    pub fn missing(&self) -> i64 {
        self.lost() + self.duplicates as i64 + self.strays
    }

    /// Counts the packet as new, reordered or repeated. Returns whether it is close to the newest.
    fn place(&mut self, sequence: Sequence) -> bool {
        let lead = self.reception.lead(sequence);
        let extended = self.reception.extend(sequence);
        let bit = |number: i64| {
            let index = number.rem_euclid(DUPLICATE_MEMORY);
            (index as usize / 64, 1u64 << (index % 64))
        };
        for (word, mask) in (0..lead.min(DUPLICATE_MEMORY)).map(|back| bit(extended - back)) {
            self.seen[word] &= !mask;
        }
        let (word, mask) = bit(extended);
        if self.seen[word] & mask != 0 {
            self.duplicates += 1;
        } else {
            self.reordered += u64::from(lead < 0);
            self.seen[word] |= mask;
        }
        self.reception.count(sequence);
        // 256 is a step of one in the wrong byte order.
        matches!(lead.abs(), 1..=16 | 256)
    }
}

//! The fixed policy: a delay that the user chose, and the way back to it after an upset.

use std::time::Duration;

use super::PATIENCE;
use crate::time::{MediaTime, Time};

/// What the buffer holds beyond the delay.
const HEADROOM: MediaTime = MediaTime::from_millis(200);
/// A backlog comes in a burst. Packets that stay late for this long have a longer way.
const LASTING_RISE: Duration = Duration::from_millis(150);
/// Senders that vary their packets' length come back to the longest within this many.
const LENGTH_MEMORY: u32 = 16;

/// What to do about the delay, given a packet that has just come.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Correction {
    None,
    /// Play this packet and all after it so much later.
    Postpone(MediaTime),
    /// Drop so much of the oldest audio.
    Skip(MediaTime),
}

/// Packets in a row that were all early, or all behind time.
#[derive(Clone, Copy)]
struct Streak {
    since: Time,
    /// The smallest distance from the target among them.
    error: MediaTime,
}

impl Streak {
    fn extend(streak: &mut Option<Self>, now: Time, error: MediaTime) -> Self {
        let streak = streak.get_or_insert(Self { since: now, error });
        streak.error = streak.error.min(error);
        *streak
    }
}

pub(super) struct FixedDelay {
    delay: MediaTime,
    /// The longest of the recent blocks, and how many have come since it.
    block: (MediaTime, u32),
    /// Until something upsets the call, no audio is dropped short of an overflow.
    upset: bool,
    behind: Option<Streak>,
    early: Option<Streak>,
}

impl FixedDelay {
    pub fn new(delay: Duration, block: MediaTime) -> Self {
        Self { delay: delay.into(), block: (block, 0), upset: false, behind: None, early: None }
    }

    pub fn block(&self) -> MediaTime {
        self.block.0
    }

    pub fn note_block(&mut self, length: MediaTime) {
        let (longest, age) = self.block;
        let replace = length >= longest || age >= LENGTH_MEMORY;
        self.block = if replace { (length, 0) } else { (longest, age + 1) };
    }

    /// The level at which playout begins.
    pub fn target(&self) -> MediaTime {
        self.delay.round_down(self.block()).max(self.block())
    }

    pub fn capacity(&self) -> MediaTime {
        (self.delay + HEADROOM).round_down(self.block()).max(self.target() + self.block() * 2)
    }

    /// Something happened that may have left the buffer too full.
    pub fn note_upset(&mut self) {
        (self.upset, self.behind, self.early) = (true, None, None);
    }

    /// A new stream begins, with blocks of this length.
    pub fn restart(&mut self, block: MediaTime) {
        self.block = (block, 0);
        self.note_upset();
    }

    /// `level` is what the buffer holds with the new packet; at zero or less the packet is late.
    pub fn review(&mut self, now: Time, level: MediaTime) -> Correction {
        let (block, excess) = (self.block(), level - self.target());
        let late = level <= MediaTime::ZERO;
        // On time, a packet finds the target or one block less, by the phase of playout.
        if !late && excess + block >= MediaTime::ZERO {
            self.behind = None;
        } else if late || self.behind.is_some() {
            let streak = Streak::extend(&mut self.behind, now, MediaTime::ZERO - excess);
            if late && now - streak.since >= LASTING_RISE {
                self.note_upset();
                return Correction::Postpone(streak.error);
            }
        }
        if !self.upset || excess < block {
            self.early = None;
            return Correction::None;
        }
        let streak = Streak::extend(&mut self.early, now, excess);
        if now - streak.since < PATIENCE {
            return Correction::None;
        }
        self.early = None;
        Correction::Skip(streak.error.round_down(block))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn target_and_capacity_are_whole_blocks() {
        for (delay, block, target, capacity) in
            [(90, 16, 5, 18), (50, 16, 3, 15), (0, 16, 1, 12), (100, 512, 1, 3), (640, 128, 5, 7)]
        {
            let block = MediaTime::from_millis(block);
            let policy = FixedDelay::new(Duration::from_millis(delay), block);
            assert_eq!((policy.target(), policy.capacity()), (block * target, block * capacity));
        }
    }
}

//! Flow control for a picture between the server and a page, in either direction.
//!
//! TCP alone would fill the queue of a slow link, and delay the audio. So each piece is
//! acknowledged or requested, and the round-trip times drive the same pacer as on a reliable
//! channel.

use std::collections::VecDeque;

use crate::base::time::Time;
use crate::endpoint::room::PIECE_SIZE;
use crate::session::rate::Pacer;

const WINDOW: usize = 64;
/// Bytes of IP, TCP, TLS and WebSocket headers for each piece.
const OVERHEAD: usize = 90;

#[derive(Default)]
pub(super) struct Flow {
    pacer: Pacer,
    unanswered: VecDeque<Time>,
}

impl Flow {
    /// Returns when the next piece may be sent, or `None` while the window is full.
    pub fn due(&self) -> Option<Time> {
        (self.unanswered.len() < WINDOW).then_some(self.pacer.due)
    }

    /// Returns whether a piece may go now.
    pub fn take(&mut self, now: Time) -> bool {
        let is_due = self.due().is_some_and(|due| due <= now);
        if is_due {
            self.pacer.note_sent(now, PIECE_SIZE + OVERHEAD);
            self.unanswered.push_back(now);
        }
        is_due
    }

    /// Returns whether an answer was expected.
    pub fn note_answer(&mut self, now: Time) -> bool {
        self.unanswered
            .pop_front()
            .map(|sent| self.pacer.note_round_trip(now, now - sent))
            .is_some()
    }
}

//! Flow control for a picture between the server and a page, in either direction.
//!
//! TCP alone would fill the queue of a slow link, and delay the audio. So each piece is
//! acknowledged or requested, and the round-trip times drive the same pacer as on a reliable
//! channel.

use std::collections::VecDeque;

use crate::base::time::Time;
use crate::endpoint::room::{LATER_PIECE, PIECE_SIZE};
use crate::session::rate::Pacer;

const WINDOW: usize = 64;
/// On a wide link several of the room's pieces go as one, since each message wakes the page.
const MAX_PIECE: usize = 10 * PIECE_SIZE;
/// Bytes of IP, TCP, TLS and WebSocket headers for each piece.
const OVERHEAD: usize = 90;

#[derive(Default)]
pub(super) struct FlowControl {
    pacer: Pacer,
    unanswered: VecDeque<Time>,
}

impl FlowControl {
    /// Returns when the next piece may be sent, or `None` while the window is full.
    pub fn due(&self) -> Option<Time> {
        (self.unanswered.len() < WINDOW).then_some(self.pacer.due)
    }

    /// How many bytes of the file the next piece may hold.
    pub fn piece_size(&self) -> usize {
        match self.pacer.packet_size().min(MAX_PIECE) {
            small @ ..PIECE_SIZE => PIECE_SIZE / PIECE_SIZE.div_ceil(small),
            large => large - large % PIECE_SIZE,
        }
    }

    /// Returns whether a piece with `size` bytes of the file may go now.
    pub fn take(&mut self, now: Time, size: usize) -> bool {
        let is_due = self.due().is_some_and(|due| due <= now);
        if is_due {
            self.pacer.note_sent(now, size + OVERHEAD);
            self.unanswered.push_back(now);
        }
        is_due
    }

    /// Takes the next piece off `queue` if it may go now, split or joined to fit the link. The flag marks
    /// the last piece of a file.
    pub fn take_from(
        &mut self,
        now: Time,
        queue: &mut VecDeque<(bool, Vec<u8>)>,
    ) -> Option<(bool, Vec<u8>)> {
        let (mut is_last, mut piece) =
            queue.pop_front_if(|_| self.due().is_some_and(|due| due <= now))?;
        while !is_last
            && let Some((ends, next)) =
                queue.pop_front_if(|(_, next)| piece.len() + next.len() <= 2 + self.piece_size())
        {
            is_last = ends;
            piece.extend(next.iter().skip(1));
        }
        let rest = self.pacer.split(&mut piece, LATER_PIECE);
        let is_whole = rest.is_none();
        rest.into_iter().for_each(|rest| queue.push_front((is_last, rest)));
        self.take(now, piece.len()).then_some((is_last && is_whole, piece))
    }

    /// Returns whether an answer was expected.
    pub fn note_answer(&mut self, now: Time) -> bool {
        self.unanswered
            .pop_front()
            .map(|sent| self.pacer.note_round_trip(now, now - sent))
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::io::impair::{Emulator, Impairment};

    #[test]
    fn a_download_arrives_whole_and_keeps_a_narrow_links_queue_short() {
        let delay = Duration::from_millis(30);
        let mut link =
            Emulator::new(Impairment { rate: Some(300_000), delay, ..Impairment::default() });
        let piece = |n: u8| (n == 149, [vec![u8::from(n == 0)], vec![n; PIECE_SIZE]].concat());
        let mut queue = VecDeque::from_iter((0..150).map(piece));
        let file = Vec::from_iter(queue.iter().flat_map(|(_, piece)| piece[1..].to_vec()));
        let mut flow = FlowControl::default();
        let mut received = Vec::new();
        let mut queues = Vec::new();
        for now in (0..8000).map(|millis| Time::ZERO + Duration::from_millis(millis)) {
            while link.receive(now).is_some() {
                assert!(flow.note_answer(now));
            }
            while let Some((is_last, piece)) = flow.take_from(now, &mut queue) {
                assert_eq!((piece[0] == 1, is_last), (received.is_empty(), queue.is_empty()));
                received.extend_from_slice(&piece[1..]);
                link.send(now, piece.len() + OVERHEAD, ());
            }
            queues.extend((!queue.is_empty()).then(|| link.queue(now).as_millis()));
        }
        assert!(received == file);
        // One whole piece would take 24 ms.
        queues.sort();
        let usual = queues[queues.len() * 95 / 100];
        assert!(usual < 24 && queues.last() < Some(&48), "{usual}, at most {:?}", queues.last());
    }
}

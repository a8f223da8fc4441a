//! Replay protection (RFC 3711 §3.3.2).

/// How far a packet may be overtaken. RFC 3711 §3.3.2 asks for at least 64.
const REPLAY_WINDOW: u64 = 1024;

/// Which of the last 1024 indices have been seen.
#[derive(Default)]
pub(crate) struct ReplayWindow {
    pub(super) newest: u64,
    seen: [u64; REPLAY_WINDOW as usize / 64],
}

impl ReplayWindow {
    /// Whether the index is unseen and recent enough.
    pub(super) fn is_new(&self, index: u64) -> bool {
        let (word, bit) = place(index);
        index > self.newest || (self.newest - index < REPLAY_WINDOW && self.seen[word] & bit == 0)
    }

    /// Returns whether the index is new, and if so remembers it.
    pub fn admit(&mut self, index: u64) -> bool {
        if !self.is_new(index) {
            return false;
        }
        for back in 0..index.saturating_sub(self.newest).min(REPLAY_WINDOW) {
            let (word, bit) = place(index - back);
            self.seen[word] &= !bit;
        }
        self.newest = self.newest.max(index);
        let (word, bit) = place(index);
        self.seen[word] |= bit;
        true
    }
}

/// The word and the bit that stand for an index.
fn place(index: u64) -> (usize, u64) {
    ((index % REPLAY_WINDOW / 64) as usize, 1 << (index % 64))
}

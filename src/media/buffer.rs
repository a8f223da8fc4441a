//! The circular buffer: blocks that wait for playout, in stream order.
//!
//! Blocks stay encoded until they play, because stateful codecs must decode in order. A loss takes
//! no slot: it is a marked gap that a late packet can still fill.

use std::collections::VecDeque;

use crate::base::time::{MediaTime, Span};
use crate::wire::payload::Format;

pub(crate) struct Block {
    pub span: Span,
    pub format: Format,
    pub payload: Vec<u8>,
    /// The gap before this block is packet loss up to here, and the sender's pause after it.
    lost_until: MediaTime,
}

/// What lies at the cursor.
pub(crate) enum Upcoming<'a> {
    /// The cursor may be past the block's start, if concealment overlapped it.
    Block(&'a Block),
    /// The length of a loss, and the block directly after it, if any.
    Loss(MediaTime, Option<&'a Block>),
    Pause(MediaTime),
    Nothing,
}

#[derive(Default)]
pub(crate) struct Buffer {
    blocks: VecDeque<Block>,
    /// Payload storage to use again, so that a steady stream allocates nothing.
    spare: Vec<Vec<u8>>,
    cursor: MediaTime,
}

impl Buffer {
    /// The playout position. Everything before it has been played or dropped.
    pub fn cursor(&self) -> MediaTime {
        self.cursor
    }

    /// How much there is to play, holes included.
    pub fn level(&self) -> MediaTime {
        self.blocks.back().map_or(MediaTime::ZERO, |last| last.span.end() - self.cursor)
    }

    /// Stores a block, unless its place has been played or holds another block. The hole before
    /// it counts as loss up to `lost_until`.
    pub fn insert(
        &mut self,
        span: Span,
        format: Format,
        payload: &[u8],
        mut lost_until: MediaTime,
    ) -> bool {
        let index = self.blocks.partition_point(|block| block.span.end() <= span.start);
        let next = self.blocks.get(index);
        if span.end() <= self.cursor || next.is_some_and(|next| next.span.start < span.end()) {
            return false;
        }
        if let Some(next) = next {
            lost_until = next.lost_until;
        }
        let mut storage = self.spare.pop().unwrap_or_default();
        storage.clear();
        storage.extend_from_slice(payload);
        self.blocks.insert(index, Block { span, format, payload: storage, lost_until });
        true
    }

    pub fn ahead(&self) -> Upcoming<'_> {
        let Some(next) = self.blocks.front() else { return Upcoming::Nothing };
        if next.span.start <= self.cursor {
            Upcoming::Block(next)
        } else if self.cursor < next.lost_until {
            let adjoins = next.lost_until >= next.span.start;
            Upcoming::Loss(
                next.lost_until.min(next.span.start) - self.cursor,
                adjoins.then_some(next),
            )
        } else {
            Upcoming::Pause(next.span.start - self.cursor)
        }
    }

    /// Whether the sender pauses somewhere before the last block.
    pub fn holds_pause(&self) -> bool {
        let ends =
            std::iter::once(self.cursor).chain(self.blocks.iter().map(|block| block.span.end()));
        self.blocks
            .iter()
            .zip(ends)
            .any(|(block, before)| block.span.start > before.max(block.lost_until))
    }

    /// Puts a pause before the first block.
    pub fn rewind(&mut self, by: MediaTime) {
        self.cursor = self.cursor - by.max(MediaTime::ZERO);
    }

    /// Moves the cursor on, and frees the blocks that it leaves behind.
    pub fn advance(&mut self, by: MediaTime) {
        self.cursor = self.cursor + by;
        while let Some(passed) = self.blocks.pop_front_if(|block| block.span.end() <= self.cursor) {
            self.spare.push(passed.payload);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const BLOCK: MediaTime = MediaTime::from_millis(16);

    fn insert(buffer: &mut Buffer, place: i64, payload: u8, lost_until: MediaTime) -> bool {
        let span = Span { start: BLOCK * place, length: BLOCK };
        buffer.insert(span, Format::L8, &[payload], lost_until)
    }

    #[test]
    fn a_late_packet_splits_a_loss_and_leaves_the_pause() {
        let mut buffer = Buffer::default();
        assert!(insert(&mut buffer, 5, 0, BLOCK * 3));
        assert!(insert(&mut buffer, 1, 0, MediaTime::MIN));
        let mut kinds = String::new();
        for _ in 0..7 {
            kinds.push(match buffer.ahead() {
                Upcoming::Block(_) => 'B',
                Upcoming::Loss(..) => 'l',
                Upcoming::Pause(_) => 'p',
                Upcoming::Nothing => '-',
            });
            buffer.advance(BLOCK);
        }
        assert_eq!(kinds, "lBlppB-");
    }

    proptest! {
            /// `Some` inserts at a place relative to the cursor; `None` plays a block.
            #[test]
            fn behaves_as_a_map_from_place_to_block(steps in vec(proptest::option::of((-3..12i64, any::<u8>())), 0..200)) {
    let mut buffer = Buffer::default();
    let mut model = BTreeMap::new();
    let mut cursor = 0;
                for step in steps {
                    if let Some((offset, payload)) = step {
                        let free = offset >= 0 && !model.contains_key(&(cursor + offset));
                        prop_assert_eq!(insert(&mut buffer, cursor + offset, payload, MediaTime::MIN), free);
                        if free {
                            model.insert(cursor + offset, payload);
                        }
                    } else {
                        let played = match buffer.ahead() {
                            Upcoming::Block(block) => Some(block.payload[0]),
                            _ => None,
                        };
                        prop_assert_eq!(played, model.remove(&cursor));
                        buffer.advance(BLOCK);
                        cursor += 1;
                    }
                    let level = model.last_key_value().map_or(0, |(last, _)| last + 1 - cursor);
                    prop_assert_eq!(buffer.level(), BLOCK * level);
                    prop_assert!(buffer.blocks.len() + buffer.spare.len() <= 12);
                }
            }
        }
}

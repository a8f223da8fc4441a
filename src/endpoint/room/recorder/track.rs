//! One person's track. Its file is valid at every moment, and its last minutes are written anew
//! when a missing packet comes after all.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Bound, Range};

use super::clock_map::ClockMap;
use super::container::{Container, Kind};
use crate::base::time::MediaTime;
use crate::endpoint::Patch;

/// How far a block may be from its place before time is added or a block is left out. Quiet
/// blocks take most corrections. Two tracks so stay within 20 ms of each other.
const TOLERANCE_IF_QUIET: MediaTime = MediaTime::from_millis(4);
const TOLERANCE: MediaTime = MediaTime::from_millis(7);
/// A block further in the future than this has a false timestamp.
const MAX_LEAD: MediaTime = MediaTime::from_millis(2000);
const BLOCKS_PER_CHECKPOINT: u32 = 50;
/// The most that waits for missing packets, counting the storage of each block.
const MAX_BYTES: usize = 4 << 20;
const MAX_GAPS: usize = 10_000;

/// Which of the track's streams a block is of, and its number there.
pub(super) type BlockId = (u32, i64);

pub(super) struct Block {
    /// In its stream.
    pub start: MediaTime,
    pub length: MediaTime,
    pub is_quiet: bool,
    /// Empty for a packet that holds no sound, or none that may be kept.
    pub data: Box<[u8]>,
}

impl Block {
    fn size(&self) -> usize {
        size_of::<Self>() + self.data.len()
    }
}

#[derive(Clone)]
pub(super) struct Gap {
    pub span: Range<MediaTime>,
    /// How many packets are missing. `None` for a time without a connection.
    pub packets: Option<i64>,
}

/// The state after a block, from which the file can be written anew.
#[derive(Clone)]
pub(super) struct Checkpoint {
    container: Container,
    last: Option<BlockId>,
    /// Where the last block ended in its stream, if it held sound.
    stream_end: Option<MediaTime>,
    gaps: usize,
    pub packets: u64,
    /// Packets that were left out because the talker's clock runs fast.
    pub dropped: u64,
}

pub(super) struct Track {
    pub name: String,
    pub file: String,
    pub kind: Kind,
    pub clocks: BTreeMap<u32, ClockMap>,
    pub gaps: Vec<Gap>,
    /// When the operator had them muted. The last may have no end yet.
    pub muted: Vec<Range<MediaTime>>,
    /// How many packets came only on request.
    pub recovered: u64,
    /// When its client was dropped for their silence, unless they have come back.
    pub cut_off: Option<MediaTime>,
    /// For how long a missing packet may yet come.
    pub patience: MediaTime,
    blocks: BTreeMap<BlockId, Block>,
    bytes: usize,
    /// It is never empty. Nothing up to the first can change.
    checkpoints: VecDeque<Checkpoint>,
    /// The first block that the file does not have in its right place.
    changed: Option<BlockId>,
}

impl Track {
    pub fn new(name: String, file: String, kind: Kind, patience: MediaTime) -> Self {
        let container = Container::new(kind, &name);
        let start =
            Checkpoint { container, last: None, stream_end: None, gaps: 0, packets: 0, dropped: 0 };
        Self {
            name,
            file,
            kind,
            clocks: BTreeMap::new(),
            gaps: Vec::new(),
            muted: Vec::new(),
            recovered: 0,
            cut_off: None,
            patience,
            blocks: BTreeMap::new(),
            bytes: 0,
            checkpoints: [start].into(),
            changed: None,
        }
    }

    pub fn written(&self) -> &Checkpoint {
        &self.checkpoints[self.checkpoints.len() - 1]
    }

    /// The last block that can no longer change.
    pub fn settled(&self) -> Option<BlockId> {
        self.checkpoints[0].last
    }

    pub fn lacks(&self, id: BlockId) -> bool {
        Some(id) > self.settled() && !self.blocks.contains_key(&id)
    }

    /// Returns whether it was lacking.
    pub fn insert(&mut self, id: BlockId, block: Block) -> bool {
        let is_new = self.lacks(id) && self.bytes < 2 * MAX_BYTES;
        if is_new {
            self.bytes += block.size();
            self.blocks.insert(id, block);
            self.note_change(id);
        }
        is_new
    }

    pub fn note_change(&mut self, id: BlockId) {
        self.changed = Some(self.changed.map_or(id, |changed| changed.min(id)));
    }

    /// Returns the changes to the file. Nothing from `end` on is written, and with `is_last` the
    /// file is made that long.
    pub fn write(&mut self, now: MediaTime, end: Option<MediaTime>, is_last: bool) -> Vec<Patch> {
        let mut patches = Vec::new();
        let changed = self.changed.take();
        if changed.is_none() && !is_last {
            return patches;
        }
        while self.checkpoints.len() > 1 && changed.is_some() && self.written().last >= changed {
            self.checkpoints.pop_back();
        }
        let mut state = self.written().clone();
        self.gaps.truncate(state.gaps);
        let after = state.last.map_or(Bound::Unbounded, Bound::Excluded);
        for (count, (&id, block)) in (1u32..).zip(self.blocks.range((after, Bound::Unbounded))) {
            let position = self.clocks.get(&id.0).map(|clock| clock.position(block.start));
            let position = position.filter(|&at| {
                !block.data.is_empty()
                    && at + block.length > MediaTime::ZERO
                    && at < end.unwrap_or(now + MAX_LEAD)
            });
            state.append(id, block, position, &mut self.gaps, &mut patches);
            if count.is_multiple_of(BLOCKS_PER_CHECKPOINT) {
                state.container.cut(&mut patches);
                self.checkpoints.push_back(state.clone());
            }
        }
        if let Some(end) = end.filter(|_| is_last) {
            let span = state.container.length()..end;
            self.gaps.extend(
                (self.cut_off.is_some() && !span.is_empty()).then_some(Gap { span, packets: None }),
            );
            state.container.fill(end - state.container.length(), &mut patches);
        }
        state.container.commit(is_last, &mut patches);
        self.checkpoints.push_back(state);
        self.settle(now);
        patches
    }

    /// Forgets the blocks before which nothing can come any more.
    fn settle(&mut self, now: MediaTime) {
        while let Some(next) = self.checkpoints.get(1)
            && (now - next.container.length() > self.patience || self.bytes > MAX_BYTES)
        {
            self.checkpoints.pop_front();
            while let Some(oldest) =
                self.blocks.first_entry().filter(|it| Some(*it.key()) <= self.checkpoints[0].last)
            {
                self.bytes -= oldest.remove().size();
            }
        }
        let Checkpoint { container, last, .. } = &self.checkpoints[0];
        self.clocks.retain(|&stream, _| last.is_none_or(|(oldest, _)| stream >= oldest));
        self.clocks.values_mut().for_each(|clock| clock.forget_before(container.length()));
    }
}

impl Checkpoint {
    /// `position` is `None` for a block that is not to be heard.
    fn append(
        &mut self,
        id: BlockId,
        block: &Block,
        position: Option<MediaTime>,
        gaps: &mut Vec<Gap>,
        patches: &mut Vec<Patch>,
    ) {
        let before = self.last.replace(id);
        let is_next = before == Some((id.0, id.1 - 1));
        let is_contiguous = self
            .stream_end
            .take()
            .is_some_and(|end| is_next && (block.start - end).abs() < TOLERANCE_IF_QUIET);
        let Some(position) = position else { return };
        let length = self.container.length();
        if let Some((stream, number)) = before.filter(|_| !is_next && gaps.len() < MAX_GAPS) {
            let packets = (stream == id.0).then(|| id.1 - number - 1);
            gaps.push(Gap { span: length..position.max(length), packets });
            self.gaps = gaps.len();
        }
        let tolerance = if block.is_quiet { TOLERANCE_IF_QUIET } else { TOLERANCE };
        if position - length > tolerance || !is_contiguous {
            self.container.fill(position - length, patches);
        }
        // A first block that is let in early would cost a later one its place.
        let early = Some(length - position).filter(|&early| early > tolerance || self.packets == 0);
        if self.container.push(&block.data, block.length, early.unwrap_or_default()) {
            self.packets += 1;
            self.stream_end = Some(block.start + block.length);
        } else {
            // The first block may begin before the recording.
            self.dropped += u64::from(self.packets > 0);
        }
    }
}

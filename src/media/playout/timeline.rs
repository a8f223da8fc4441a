//! From a sender's numbering to places on the receiver's own axis.

use super::Audio;
use crate::base::time::{MediaTime, Span};
use crate::wire::rtp::{Sequence, Timestamp};

/// Timestamps this close to contiguous come from a sender's wall clock or rounding. They make no pause.
const WOBBLE: MediaTime = MediaTime::from_millis(5);
/// A pause is stamped too long if it ends this much sooner than the fastest packets would let it.
const EARLY: MediaTime = MediaTime::from_millis(20);
/// The share of the time by which the fastest packet is forgotten.
const FORGETTING: f32 = 0.02;
/// Lost packets that held no audio leave a gap in sequence numbers and none in time.
const LOST_WITHOUT_TRACE: i64 = 4;
/// How far ahead of the stream a packet without audio may be and still belong to it.
const FILLER_REACH: i64 = 8;

/// How far from the newest block a packet can credibly lie.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    pub behind: MediaTime,
    pub after_loss: MediaTime,
    pub after_pause: MediaTime,
    /// How long after the newest block the packet has come.
    pub waited: MediaTime,
}

/// How a packet relates to the newest one so far.
pub(super) enum Placement {
    /// It is newer, and its two numbers agree on that.
    Next(Next),
    /// It is older, or the same again.
    Behind(Span),
    /// Its numbers do not fit this stream.
    Stray,
}

#[derive(Clone, Copy)]
pub(super) struct Next {
    pub span: Span,
    /// The newest block so far.
    pub previous: Span,
    /// Sequence numbers between the two that no packet has used.
    pub missing: i64,
    pace: Pace,
}

/// What the arrivals have shown about the timestamps.
#[derive(Clone, Copy, Default)]
struct Pace {
    /// How much longer than the fastest recent packet the newest one took.
    lateness: MediaTime,
    /// By how much each timestamp steps too far, as when it counts twice the samples.
    overstep: MediaTime,
}

impl Next {
    pub fn at(span: Span) -> Self {
        Self {
            span,
            previous: Span { start: span.start - span.length, ..span },
            missing: 0,
            pace: Pace::default(),
        }
    }

    pub fn follows_pause(&self) -> bool {
        self.missing == 0 && self.span.start > self.previous.end()
    }
}

/// Everything is measured from the newest block, so wrap-around needs no care.
pub(super) struct Timeline {
    sequence: Sequence,
    timestamp: Timestamp,
    clock_rate: u32,
    newest: Span,
    /// Packets without audio that have used up sequence numbers after the newest block's.
    fillers: i64,
    last_used: Sequence,
    pause_announced: bool,
    /// Bit n is set while the number n + 1 before the newest has been skipped and not come.
    awaited: u64,
    pace: Pace,
}

impl Timeline {
    pub fn new(audio: &Audio<'_>, span: Span) -> Self {
        Self {
            sequence: audio.header.sequence,
            timestamp: audio.header.timestamp,
            clock_rate: audio.format.clock_rate(),
            newest: span,
            fillers: 0,
            last_used: audio.header.sequence,
            pause_announced: false,
            awaited: 0,
            pace: Pace::default(),
        }
    }

    pub fn newest(&self) -> Span {
        self.newest
    }

    /// Whether the sender has gone over to packets without audio. One alone may lie between blocks.
    pub fn is_paused(&self) -> bool {
        self.fillers > 1 || self.pause_announced
    }

    pub fn announce_pause(&mut self) {
        self.pause_announced = self.fillers > 0;
    }

    pub fn place(&self, audio: &Audio<'_>, reach: Reach) -> Placement {
        let length = audio.length();
        let tail = self.newest.end();
        let step = audio.header.sequence.since(self.sequence);
        let missing = (step - 1 - self.fillers).max(0);
        let mut start = if audio.format.clock_rate() == self.clock_rate {
            let ticks = audio.header.timestamp.since(self.timestamp);
            self.newest.start + MediaTime::from_frames(ticks, self.clock_rate)
        } else if step > 0 {
            // Timestamps of different clocks cannot be compared (RFC 7160 §3).
            tail + length * missing.min(LOST_WITHOUT_TRACE)
        } else {
            return Placement::Stray;
        };
        // Where the packet lies if the sender has not paused, whatever is wrong with its timestamps.
        let blocks = if step > 0 { missing + 1 } else { step };
        let even =
            if step > 0 { tail + length * missing } else { self.newest.start + length * step };
        let is_near = |offset: MediaTime| (start - offset - even).abs() <= WOBBLE;
        let is_regular = (blocks == 1 || length == self.newest.length) && step != 0;
        let mut pace = self.pace;
        if is_regular && is_near(MediaTime::ZERO) {
            start = even;
            pace.overstep = MediaTime::ZERO;
        } else if is_regular && is_near(pace.overstep * blocks) {
            start = even;
        }
        if step <= 0 {
            let credible = start < tail && tail - start <= reach.behind;
            return if credible {
                Placement::Behind(Span { start, length })
            } else {
                Placement::Stray
            };
        }
        // A successor that overlaps its predecessor, as after Opus's pre-skip, follows it instead.
        if missing == 0 && (self.newest.start..tail).contains(&start) {
            start = tail;
        }
        let room = start - tail;
        let explained = room.covered_by(length.min(self.newest.length)) + LOST_WITHOUT_TRACE;
        let ahead = if missing > 0 { reach.after_loss } else { reach.after_pause };
        if room < MediaTime::ZERO || room > ahead || missing > explained {
            return Placement::Stray;
        }
        // The pause that the packet's arrival leaves room for.
        let pause = reach.waited + pace.lateness - self.newest.length;
        if missing == 0 && room - pause > EARLY.min(room.scaled(0.5)) && room > MediaTime::ZERO {
            let is_no_pause = pause < length.scaled(0.5);
            start = if is_no_pause { tail } else { tail + pause };
            pace.overstep = if is_no_pause { room } else { pace.overstep };
        }
        let step = start - self.newest.start;
        pace.lateness =
            (pace.lateness + reach.waited - step - length.scaled(FORGETTING)).max(MediaTime::ZERO);
        Placement::Next(Next { span: Span { start, length }, previous: self.newest, missing, pace })
    }

    /// Where a block lies that the newest packet repeats.
    pub fn place_redundant(&self, audio: &Audio<'_>) -> Option<Span> {
        let ticks = audio.header.timestamp.since(self.timestamp);
        let start = self.newest.start + MediaTime::from_frames(ticks, self.clock_rate);
        (ticks < 0 && audio.format.clock_rate() == self.clock_rate)
            .then_some(Span { start, length: audio.length() })
    }

    /// Makes `audio`, which was placed as `next`, the newest block at `span`.
    pub fn advance(&mut self, audio: &Audio<'_>, next: &Next, span: Span) {
        let mut moved = Self { pace: next.pace, ..Self::new(audio, span) };
        if let Ok(step @ 1..) = u32::try_from(moved.sequence.since(self.sequence)) {
            moved.awaited = self.awaited.unbounded_shl(step) | !u64::MAX.unbounded_shl(step - 1);
        }
        if self.last_used.since(moved.sequence) > 0 && self.fillers > 0 {
            let passed = moved.sequence.since(self.sequence) - 1;
            moved.fillers = (self.fillers - passed).max(0);
            moved.last_used = self.last_used;
            moved.pause_announced = self.pause_announced;
        }
        *self = moved;
    }

    /// Whether an older packet is one that was skipped, and comes for the first time.
    pub fn claim(&mut self, sequence: Sequence) -> bool {
        let bit = u32::try_from(self.sequence.since(sequence) - 1)
            .map_or(0, |back| 1u64.unbounded_shl(back));
        let was_awaited = self.awaited & bit != 0;
        self.awaited &= !bit;
        was_awaited
    }

    /// Notes a packet without audio. Returns whether it belongs to the stream.
    pub fn note_non_audio(&mut self, sequence: Sequence) -> bool {
        let step = sequence.since(self.last_used);
        if step.abs() > FILLER_REACH {
            return false;
        }
        if step > 0 {
            self.last_used = sequence;
        }
        if step != 0 && sequence.since(self.sequence) > 0 {
            self.fillers += 1;
        }
        true
    }
}

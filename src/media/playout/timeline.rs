//! Maps RTP sequence numbers and timestamps to positions on the receiver's timeline.

use super::Audio;
use super::decoder::is_dtx;
use crate::base::time::{MediaTime, Span};
use crate::wire::payload::Encoding;
use crate::wire::rtp::{Sequence, Timestamp};

/// Timestamp errors up to this come from rounding or a sender's wall clock, and are ignored.
const TIMESTAMP_TOLERANCE: MediaTime = MediaTime::from_millis(5);
/// A timestamp gap that exceeds the gap in arrival times by more than this is shortened.
const MAX_PAUSE_EXCESS: MediaTime = MediaTime::from_millis(20);
/// How fast the minimum transit time is forgotten, as a fraction of the elapsed time.
const LATENESS_DECAY: f32 = 0.02;
/// How many lost packets may have held no audio, and so left no gap in the timestamps.
const MAX_LOST_NON_AUDIO: i64 = 4;
/// How far ahead of the stream a packet without audio may be and still belong to it.
const MAX_NON_AUDIO_STEP: i64 = 8;

/// How far from the newest block a packet can credibly lie.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub behind: MediaTime,
    pub after_loss: MediaTime,
    pub after_pause: MediaTime,
    /// How long after the newest block the packet has come.
    pub waited: MediaTime,
}

/// How a packet relates to the newest one so far.
pub(super) enum Placement {
    /// It is newer by both sequence number and timestamp.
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
    /// Whether the timestamps hide the pause before it, so that it was placed by its arrival.
    pub ends_hidden_pause: bool,
    skew: TimestampSkew,
}

/// Errors in the sender's timestamps, inferred from arrival times.
#[derive(Clone, Copy, Default)]
struct TimestampSkew {
    /// How much longer than the fastest recent packet the newest one took.
    lateness: MediaTime,
    /// By how much each timestamp steps too far, as when it counts twice the samples. Negative if
    /// the sender's clock is slower than its format says.
    overstep: MediaTime,
}

impl Next {
    pub fn at(span: Span) -> Self {
        Self {
            span,
            previous: Span { start: span.start - span.length, ..span },
            missing: 0,
            ends_hidden_pause: false,
            skew: TimestampSkew::default(),
        }
    }

    /// Whether lost packets, rather than a pause, make up most of the gap before this one.
    pub fn follows_loss(&self) -> bool {
        let lost = self.span.length.max(self.previous.length) * self.missing;
        self.missing > 0 && lost * 2 >= self.span.start - self.previous.end()
    }

    pub fn follows_pause(&self) -> bool {
        self.missing == 0 && self.span.start > self.previous.end()
    }
}

/// Positions are relative to the newest block, so wrap-around needs no special case.
pub(super) struct Timeline {
    sequence: Sequence,
    timestamp: Timestamp,
    clock_rate: u32,
    newest: Span,
    /// Packets without audio that have used up sequence numbers after the newest block's.
    non_audio: i64,
    last_used: Sequence,
    pause_announced: bool,
    is_newest_marked: bool,
    /// Whether the codec has its own pauses, and the sender has made one before.
    uses_dtx: bool,
    /// Bit n is set while the packet n + 1 before the newest is missing.
    awaited: u64,
    skew: TimestampSkew,
}

impl Timeline {
    pub fn new(audio: &Audio<'_>, span: Span) -> Self {
        let is_dtx = is_dtx(audio.format, audio.payload);
        Self {
            sequence: audio.header.sequence,
            timestamp: audio.header.timestamp,
            clock_rate: audio.format.clock_rate(),
            newest: span,
            non_audio: 0,
            last_used: audio.header.sequence,
            pause_announced: is_dtx,
            is_newest_marked: audio.header.marker,
            uses_dtx: is_dtx,
            awaited: 0,
            skew: TimestampSkew::default(),
        }
    }

    pub fn newest(&self) -> Span {
        self.newest
    }

    /// Whether the talkspurt has ended. A single non-audio packet, such as DTMF, does not end it.
    pub fn is_paused(&self) -> bool {
        self.non_audio > 1 || self.pause_announced
    }

    pub fn uses_dtx(&self) -> bool {
        self.uses_dtx
    }

    pub fn announce_pause(&mut self) {
        self.pause_announced = self.non_audio > 0;
    }

    /// Whether the sender says that a talkspurt begins. Some mark every packet, which says nothing.
    fn begins_talkspurt(&self, audio: &Audio<'_>) -> bool {
        (audio.header.marker && !self.is_newest_marked) || (self.non_audio > 0 && self.is_paused())
    }

    pub fn place(&self, audio: &Audio<'_>, limits: Limits) -> Placement {
        let length = audio.length();
        let tail = self.newest.end();
        let step = audio.header.sequence.since(self.sequence);
        let missing = (step - 1 - self.non_audio).max(0);
        let mut start = if audio.format.clock_rate() == self.clock_rate {
            let ticks = audio.header.timestamp.since(self.timestamp);
            self.newest.start + MediaTime::from_frames(ticks, self.clock_rate)
        } else if step > 0 {
            // Timestamps of different clocks cannot be compared (RFC 7160 §3).
            tail + length * missing.min(MAX_LOST_NON_AUDIO)
        } else {
            return Placement::Stray;
        };
        // Where the packet lies if the sender has not paused, whatever is wrong with its timestamps.
        let blocks = if step > 0 { missing + 1 } else { step };
        let contiguous =
            if step > 0 { tail + length * missing } else { self.newest.start + length * step };
        let is_near =
            |offset: MediaTime| (start - offset - contiguous).abs() <= TIMESTAMP_TOLERANCE;
        let is_regular = (blocks == 1 || length == self.newest.length) && step != 0;
        let mut skew = self.skew;
        if is_regular && is_near(MediaTime::ZERO) {
            start = contiguous;
            skew.overstep = MediaTime::ZERO;
        } else if is_regular && is_near(skew.overstep * blocks) {
            start = contiguous;
        }
        if step <= 0 {
            let credible = start < tail && tail - start <= limits.behind;
            return if credible {
                Placement::Behind(Span { start, length })
            } else {
                Placement::Stray
            };
        }
        // A successor that overlaps its predecessor, as after Opus's pre-skip, follows it instead.
        if missing == 0 && (self.newest.start..tail).contains(&start) {
            skew.overstep = start - tail;
            start = tail;
        }
        let room = start - tail;
        let explained = room.covered_by(length.min(self.newest.length)) + MAX_LOST_NON_AUDIO;
        let ahead = match missing {
            // With DTX the next packet may be 400 ms away, too late to confirm an early one.
            _ if self.uses_dtx => limits.after_loss + skew.lateness,
            0 => limits.after_pause,
            _ => limits.after_loss,
        };
        if room < MediaTime::ZERO || room > ahead || missing > explained {
            return Placement::Stray;
        }
        // The longest pause that is consistent with the packet's arrival time.
        let pause = limits.waited + skew.lateness - self.newest.length;
        if missing == 0
            && room - pause > MAX_PAUSE_EXCESS.min(room.scaled(0.5))
            && room > MediaTime::ZERO
        {
            let is_no_pause = pause < length.scaled(0.5);
            start = if is_no_pause { tail } else { tail + pause };
            skew.overstep = if is_no_pause { room } else { skew.overstep };
        }
        // Some senders' clocks stand still in a pause, or run too slowly to show all of it.
        let unstamped = pause - room;
        let ends_hidden_pause = self.begins_talkspurt(audio)
            && (start == contiguous || skew.overstep < MediaTime::ZERO)
            && unstamped >= MAX_PAUSE_EXCESS.max(length);
        if ends_hidden_pause {
            start = start + unstamped;
        }
        let step = start - self.newest.start;
        skew.lateness = (skew.lateness + limits.waited - step - length.scaled(LATENESS_DECAY))
            .max(MediaTime::ZERO);
        let span = Span { start, length };
        Placement::Next(Next { span, previous: self.newest, missing, ends_hidden_pause, skew })
    }

    /// The position of a redundant block (RFC 2198) carried by the newest packet.
    pub fn place_redundant(&self, audio: &Audio<'_>) -> Option<Span> {
        let ticks = audio.header.timestamp.since(self.timestamp);
        let start = self.newest.start + MediaTime::from_frames(ticks, self.clock_rate);
        (ticks < 0 && audio.format.clock_rate() == self.clock_rate)
            .then_some(Span { start, length: audio.length() })
    }

    /// Makes `audio`, which was placed as `next`, the newest block at `span`.
    pub fn advance(&mut self, audio: &Audio<'_>, next: &Next, span: Span) {
        let mut moved = Self { skew: next.skew, ..Self::new(audio, span) };
        moved.uses_dtx |=
            audio.format.encoding == Encoding::Opus && (self.uses_dtx || next.follows_pause());
        if let Ok(step @ 1..) = u32::try_from(moved.sequence.since(self.sequence)) {
            moved.awaited = self.awaited.unbounded_shl(step) | !u64::MAX.unbounded_shl(step - 1);
        }
        if self.last_used.since(moved.sequence) > 0 && self.non_audio > 0 {
            let passed = moved.sequence.since(self.sequence) - 1;
            moved.non_audio = (self.non_audio - passed).max(0);
            moved.last_used = self.last_used;
            moved.pause_announced = self.pause_announced;
        }
        *self = moved;
    }

    /// Marks an older packet as received. Returns whether it was missing, rather than a duplicate.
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
        if step.abs() > MAX_NON_AUDIO_STEP {
            return false;
        }
        if step > 0 {
            self.last_used = sequence;
        }
        if step != 0 && sequence.since(self.sequence) > 0 {
            self.non_audio += 1;
        }
        true
    }
}

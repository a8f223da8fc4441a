//! When to play what: packets of one source go in as they come, blocks come out on demand.

mod fixed;
mod probation;
mod timeline;
mod voice;

use std::time::Duration;

use fixed::{Correction, FixedDelay};
pub(crate) use probation::Held;
use probation::Replay;
use timeline::{Next, Placement, Reach, Timeline};
use voice::Voice;

use crate::buffer::{Ahead, Buffer};
use crate::codec::{ComfortNoise, Format};
use crate::rtp::{Header, Sequence};
use crate::time::{MediaTime, Span, Time};
use crate::trace::Mark;

/// How long something must stay wrong before it is a lasting change rather than a hiccup.
const PATIENCE: Duration = Duration::from_millis(250);
/// A packet that comes this much before its time waits for the next one to vouch for it.
const EARLIEST_AFTER_LOSS: MediaTime = MediaTime::from_millis(100);
const EARLIEST_AFTER_PAUSE: MediaTime = MediaTime::from_millis(20);
/// A packet older than this, beyond what the buffer holds, is not late but from other numbering.
const OLDEST_LATECOMER: MediaTime = MediaTime::from_millis(2000);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub delay: Duration,
    /// Whether an overtaken packet may replace its substitute.
    pub reorder: bool,
}

/// A packet that holds valid audio.
#[derive(Clone, Copy)]
pub(crate) struct Audio<'a> {
    pub header: Header,
    pub format: Format,
    pub frames: usize,
    pub payload: &'a [u8],
}

impl Audio<'_> {
    pub fn length(&self) -> MediaTime {
        MediaTime::from_frames(self.frames as i64, self.format.rate)
    }
}

/// What a packet turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Newest,
    Older,
    Stray,
    /// The stream has jumped to other numbers, which began with this earlier packet or with this one.
    Restarted(Sequence),
}

/// How badly the output needs its next block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// It has room for a block, and can wait for one that is missing.
    Soon,
    /// It would drop out: a missing block gets its substitute.
    Now,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Accumulating,
    Steady,
    /// The sender has left, so nothing is missing any more.
    Draining,
}

pub(crate) struct Playout {
    phase: Phase,
    reorder: bool,
    policy: FixedDelay,
    timeline: Timeline,
    buffer: Buffer,
    voice: Voice,
    newest_arrival: Time,
    stray: Option<Held>,
    replay: Replay,
}

impl Playout {
    pub fn new(
        settings: Settings,
        now: Time,
        first: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) -> Self {
        let span = Span { start: MediaTime::ZERO, length: first.length() };
        let mut playout = Self {
            phase: Phase::Accumulating,
            reorder: settings.reorder,
            policy: FixedDelay::new(settings.delay, span.length),
            timeline: Timeline::new(first, span),
            buffer: Buffer::default(),
            voice: Voice::new(first.format, first.frames),
            newest_arrival: now,
            stray: None,
            replay: Replay::default(),
        };
        playout.append(now, first, Next::at(span), mark);
        playout
    }

    pub fn insert(&mut self, now: Time, audio: &Audio<'_>, mark: &mut impl FnMut(Mark)) -> Verdict {
        let placement = self.timeline.place(audio, self.reach(now));
        if let Some(held) = self.stray.take() {
            let jumped = Verdict::Restarted(held.audio().header.sequence);
            if held.is_followed_by(audio) && self.append_early(now, &held, mark) {
                self.insert(now, audio, mark);
                return jumped;
            }
            // Two strays that slip in between two good packets are no new stream yet.
            let silence = MediaTime::from(now - self.newest_arrival);
            let old_stream_stopped = silence * 2 >= self.timeline.newest().length * 3;
            if matches!(placement, Placement::Stray)
                && held.is_followed_by(audio)
                && old_stream_stopped
            {
                self.restart(now, &held.audio(), Some(audio), mark);
                return jumped;
            }
            mark(Mark::Discarded);
        }
        match placement {
            Placement::Next(next) => {
                self.append(now, audio, next, mark);
                Verdict::Newest
            }
            Placement::Behind(span) => self.insert_behind(now, audio, span, mark),
            Placement::Stray => {
                self.stray = Some(Held::new(audio));
                Verdict::Stray
            }
        }
    }

    /// Notes a packet without audio. Returns whether it belongs to the stream.
    pub fn insert_filler(&mut self, sequence: Sequence) -> bool {
        self.timeline.note_filler(sequence)
    }

    /// Takes the sender's description of its background noise, for its pauses.
    pub fn describe_noise(&mut self, payload: &[u8]) {
        self.timeline.announce_pause();
        self.voice.noise.describe(payload);
    }

    /// Goes on with another source, whose first two packets these are.
    pub fn take_over(
        &mut self,
        now: Time,
        first: &Audio<'_>,
        second: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) {
        if self.phase == Phase::Accumulating {
            self.buffer.advance(self.buffer.level());
        }
        self.voice.noise = ComfortNoise::default();
        self.restart(now, first, Some(second), mark);
    }

    /// The output has lost time, so the buffer may hold more than it should.
    pub fn note_stall(&mut self) {
        self.policy.note_upset();
    }

    /// Plays out what is there, even if that is less than playout begins with.
    pub fn drain(&mut self, now: Time, mark: &mut impl FnMut(Mark)) {
        if self.stray.take().is_some_and(|held| !self.append_early(now, &held, mark)) {
            mark(Mark::Discarded);
        }
        self.phase = Phase::Draining;
    }

    /// The length of the next block if that has come, and else zero.
    pub fn at_hand(&self) -> MediaTime {
        match self.buffer.ahead() {
            Ahead::Block(next) if self.phase != Phase::Accumulating => {
                next.span.end() - self.buffer.cursor()
            }
            _ => MediaTime::ZERO,
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.buffer.ahead(), Ahead::Nothing)
    }

    /// Puts the next block in `out` and returns its rate, if there is one to play yet.
    pub fn pull(
        &mut self,
        need: Need,
        out: &mut Vec<f32>,
        mark: &mut impl FnMut(Mark),
    ) -> Option<u32> {
        out.clear();
        let block = self.voice.block_length();
        let length = match (self.phase, self.buffer.ahead(), need) {
            (Phase::Accumulating, ..) | (Phase::Draining, Ahead::Nothing, _) => return None,
            (_, Ahead::Block(next), _) => self.voice.play(next, self.buffer.cursor(), out),
            (_, Ahead::Pause(room), _) => self.voice.rest(room, out),
            (_, Ahead::Loss(..) | Ahead::Nothing, Need::Soon) => return None,
            (_, Ahead::Loss(room, next), Need::Now) => self.voice.substitute(room, next, out),
            (_, Ahead::Nothing, Need::Now) if self.timeline.is_paused() => {
                self.voice.rest(block, out)
            }
            (_, Ahead::Nothing, Need::Now) => {
                mark(Mark::TimerFilled);
                self.voice.substitute(block, None, out)
            }
        };
        self.buffer.advance(length);
        Some(self.voice.rate())
    }

    /// For a packet that comes `now`.
    fn reach(&self, now: Time) -> Reach {
        let (waited, block) = (MediaTime::from(now - self.newest_arrival), self.policy.block());
        Reach {
            behind: self.policy.capacity() + OLDEST_LATECOMER,
            after_loss: waited + EARLIEST_AFTER_LOSS.max(block * 4),
            after_pause: waited + EARLIEST_AFTER_PAUSE.max(block),
        }
    }

    /// Takes in a packet that was held for coming early, if the buffer has room for its place.
    fn append_early(&mut self, now: Time, held: &Held, mark: &mut impl FnMut(Mark)) -> bool {
        let free = self.buffer.cursor() + self.policy.capacity() - self.timeline.newest().end();
        let reach = Reach { behind: MediaTime::ZERO, after_loss: free, after_pause: free };
        let Placement::Next(next) = self.timeline.place(&held.audio(), reach) else { return false };
        self.append(now, &held.audio(), next, mark);
        true
    }

    /// Takes in the newest packet.
    fn append(&mut self, now: Time, audio: &Audio<'_>, next: Next, mark: &mut impl FnMut(Mark)) {
        self.policy.note_block(next.span.length);
        let lost_until = self.mark_gap(&next, mark);
        let span = self.settle(now, &next);
        self.timeline.advance(audio, span);
        self.newest_arrival = now;
        self.replay = Replay::default();
        let stored = self.buffer.insert(span, audio.format, audio.payload, lost_until);
        mark(if stored { Mark::Stored } else { Mark::Discarded });

        let overflow = self.buffer.level() - self.policy.capacity();
        if overflow > MediaTime::ZERO {
            self.buffer.advance(overflow);
            self.policy.note_upset();
        }
        if self.phase == Phase::Accumulating && self.buffer.level() >= self.policy.target() {
            self.phase = Phase::Steady;
        }
    }

    /// Marks the missing blocks that the timer has not filled, and returns where they end.
    fn mark_gap(&self, next: &Next, mark: &mut impl FnMut(Mark)) -> MediaTime {
        let (tail, cursor) = (next.previous.end(), self.buffer.cursor());
        if next.missing == 0 {
            return MediaTime::MIN;
        }
        let lost_until = next.span.start.min(tail + self.policy.block() * next.missing);
        let shortest = next.span.length.min(next.previous.length);
        let unfilled = (lost_until - tail.max(cursor)).covered_by(shortest).min(next.missing);
        if unfilled > 0 || cursor <= tail {
            mark(Mark::Gap);
            (0..unfilled).for_each(|_| mark(Mark::GapFilled));
        }
        lost_until
    }

    /// Where the newest packet plays: at its timestamp, unless the delay needs mending.
    fn settle(&mut self, now: Time, next: &Next) -> Span {
        let (span, cursor) = (next.span, self.buffer.cursor());
        let on_time = cursor + self.policy.target() - span.length;
        let start = match self.phase {
            // A pause that the buffer cannot hold gives way to the audio before it.
            Phase::Accumulating
                if next.follows_pause() && span.end() - cursor > self.policy.capacity() =>
            {
                span.start.min(on_time.max(next.previous.end()))
            }
            Phase::Accumulating | Phase::Draining => span.start,
            // A pause can stretch unheard, so the packet that ends one is never late.
            Phase::Steady if next.follows_pause() && span.end() <= cursor => {
                self.policy.note_upset();
                on_time
            }
            Phase::Steady => match self.policy.review(now, span.end() - cursor) {
                Correction::None => span.start,
                Correction::Postpone(by) => span.start + by,
                Correction::Skip(by) => {
                    self.buffer.advance(by);
                    span.start
                }
            },
        };
        Span { start, ..span }
    }

    fn insert_behind(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        span: Span,
        mark: &mut impl FnMut(Mark),
    ) -> Verdict {
        if self.reorder && self.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN) {
            mark(Mark::Stored);
        } else if self.replay.extend(now, audio.header) >= PATIENCE {
            self.restart(now, audio, None, mark);
            return Verdict::Restarted(audio.header.sequence);
        } else {
            mark(Mark::Discarded);
        }
        Verdict::Older
    }

    /// Begins a new numbering at `first`, after what is in the buffer and at the wanted delay.
    fn restart(
        &mut self,
        now: Time,
        first: &Audio<'_>,
        second: Option<&Audio<'_>>,
        mark: &mut impl FnMut(Mark),
    ) {
        let (length, cursor) = (first.length(), self.buffer.cursor());
        self.policy.restart(length);
        let tail = cursor + self.buffer.level();
        let at_hand = length + second.map_or(MediaTime::ZERO, Audio::length);
        let on_time = cursor + self.policy.target() - at_hand;
        // Within a block of the wanted delay, unbroken sound matters more.
        let seamless = self.phase == Phase::Accumulating || on_time <= tail + length;
        let span = Span { start: if seamless { tail } else { on_time }, length };
        self.timeline = Timeline::new(first, span);
        self.stray = None;
        self.append(now, first, Next::at(span), mark);
        if let Some(second) = second {
            self.insert(now, second, mark);
        }
    }
}

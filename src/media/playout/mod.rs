//! When to play what: packets of one source go in as they come, blocks come out on demand.

mod adaptive;
mod decoder;
mod delay_estimator;
mod fixed;
mod policy;
mod probation;
mod queue;
mod timeline;

use std::time::Duration;

use adaptive::AdaptiveDelay;
pub(crate) use decoder::Concealment;
use decoder::StreamDecoder;
pub(crate) use delay_estimator::{OUTAGE, Statistic};
use fixed::FixedDelay;
pub(crate) use policy::Adjustments;
use policy::{JitterBuffer, Policy};
pub(crate) use probation::Held;
use probation::Replay;
pub(crate) use queue::Queue;
use timeline::{Next, Placement, Reach, Timeline};

use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::{Buffer, Upcoming};
use crate::media::codec::ComfortNoise;
use crate::wire::payload::{Content, Format};
use crate::wire::rtp::{Header, Packet, Sequence};

/// How long something must stay wrong before it is a lasting change rather than a hiccup.
const PATIENCE: Duration = Duration::from_millis(250);
/// A packet that comes this much before its time waits for the next one to vouch for it.
const EARLIEST_AFTER_LOSS: MediaTime = MediaTime::from_millis(100);
const EARLIEST_AFTER_PAUSE: MediaTime = MediaTime::from_millis(20);
/// A packet older than this, beyond what the buffer holds, is not late but from other numbering.
const MAX_LATENESS: MediaTime = MediaTime::from_millis(2000);

/// Even on a perfect network, a busy host now and then sends or reads this late.
const MIN_WAIT: MediaTime = MediaTime::from_millis(12);
/// Senders that vary their packets' length come back to the longest within this many.
const LENGTH_MEMORY: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delay {
    Fixed(Duration),
    Adaptive,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub delay: Delay,
    /// Whether an overtaken packet may replace its substitute.
    pub reorder: bool,
    pub concealment: Concealment,
    /// The least that an adaptive delay lets packets wait.
    pub min_wait: MediaTime,
}

impl Settings {
    /// Waiting for the mix's next frame is margin enough against a busy host.
    pub fn for_mixer(self) -> Self {
        Self { min_wait: MediaTime::ZERO, ..self }
    }

    /// With the defaults that go with the delay.
    pub fn new(delay: Delay) -> Self {
        let adaptive = delay == Delay::Adaptive;
        Self {
            delay,
            reorder: adaptive,
            min_wait: MIN_WAIT,
            concealment: if adaptive { Concealment::Best } else { Concealment::Plain },
        }
    }
}

/// A packet that holds valid audio.
#[derive(Clone, Copy)]
pub(crate) struct Audio<'a> {
    pub header: Header,
    pub format: Format,
    pub frames: usize,
    pub payload: &'a [u8],
}

impl<'a> Audio<'a> {
    /// `None` unless the packet's content is audio.
    pub fn of(packet: &Packet<'a>, content: Content) -> Option<Self> {
        let Content::Audio(format, frames) = content else { return None };
        Some(Self { header: packet.header, format, frames, payload: packet.payload })
    }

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

/// The output's call for sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub need: Need,
    /// When the need is, or was, [`Need::Now`].
    pub deadline: Time,
    /// How much sound the output has taken early. It counts as still in the buffer.
    pub reserve: Duration,
}

impl Request {
    pub fn new(need: Need, deadline: Time) -> Self {
        Self { need, deadline, reserve: Duration::ZERO }
    }
}

pub(crate) struct Playout {
    reorder: bool,
    policy: Box<dyn Policy>,
    jitter: JitterBuffer,
    timeline: Timeline,
    /// How many blocks have come since the longest of the recent ones.
    block_age: u32,
    newest_arrival: Time,
    /// When the output last asked for sound.
    last_request: Time,
    /// With its arrival.
    stray: Option<(Time, Held)>,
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
            reorder: settings.reorder,
            policy: match settings.delay {
                Delay::Fixed(delay) => Box::new(FixedDelay::new(delay)),
                Delay::Adaptive => Box::new(AdaptiveDelay::new(settings.min_wait)),
            },
            jitter: JitterBuffer {
                buffer: Buffer::default(),
                decoder: StreamDecoder::new(settings.concealment, first.format, first.frames),
                adjustments: Adjustments::default(),
                block: span.length,
                reserve: MediaTime::ZERO,
                paused: false,
                draining: false,
            },
            timeline: Timeline::new(first, span),
            block_age: 0,
            newest_arrival: now,
            last_request: now,
            stray: None,
            replay: Replay::default(),
        };
        playout.append(now, first, Next::at(span), mark);
        playout
    }

    pub fn insert(&mut self, now: Time, audio: &Audio<'_>, mark: &mut impl FnMut(Mark)) -> Verdict {
        let placement = self.timeline.place(audio, self.reach(now));
        if let Some((arrival, held)) = self.stray.take() {
            let jumped = Verdict::Restarted(held.audio().header.sequence);
            if held.is_followed_by(audio) && self.append_early(arrival, &held, mark) {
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
                self.stray = Some((now, Held::new(audio)));
                Verdict::Stray
            }
        }
    }

    /// Takes a block that came again beside a later one, if its place is still empty.
    pub fn repair(&mut self, audio: &Audio<'_>, mark: &mut impl FnMut(Mark)) {
        let span = self.timeline.place_redundant(audio);
        if span.is_some_and(|span| {
            self.jitter.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN)
        }) {
            mark(Mark::Stored);
        }
    }

    /// Notes a packet without audio. Returns whether it belongs to the stream.
    pub fn insert_non_audio(&mut self, sequence: Sequence) -> bool {
        self.timeline.note_non_audio(sequence)
    }

    /// Takes the sender's description of its background noise, for its pauses.
    pub fn describe_noise(&mut self, payload: &[u8]) {
        self.timeline.announce_pause();
        self.jitter.decoder.noise.describe(payload);
    }

    /// Goes on with another source, whose first two packets these are.
    pub fn take_over(
        &mut self,
        now: Time,
        first: &Audio<'_>,
        second: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) {
        if !self.policy.is_playing() {
            self.jitter.buffer.advance(self.jitter.buffer.level());
        }
        self.jitter.decoder.noise = ComfortNoise::default();
        self.restart(now, first, Some(second), mark);
    }

    /// The output has lost time, so the buffer may hold more than it should.
    pub fn note_stall(&mut self) {
        self.policy.note_disturbance();
    }

    /// Plays out what is there, even if that is less than playout begins with.
    pub fn drain(&mut self, mark: &mut impl FnMut(Mark)) {
        if self.stray.take().is_some_and(|(arrival, held)| !self.append_early(arrival, &held, mark))
        {
            mark(Mark::Discarded);
        }
        self.jitter.draining = true;
    }

    /// The length of the next block if that has come, and else of the output's reserve.
    pub fn buffered(&self) -> MediaTime {
        match self.jitter.buffer.ahead() {
            Upcoming::Block(next) if self.policy.is_playing() => {
                next.span.end() - self.jitter.buffer.cursor()
            }
            _ => self.jitter.reserve,
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.jitter.buffer.ahead(), Upcoming::Nothing)
    }

    /// Whether it is empty, and not just between two packets.
    pub fn has_underrun(&self) -> bool {
        self.is_empty() && self.last_request - self.newest_arrival > PATIENCE
    }

    /// Puts the next block in `out` and returns its rate, if there is one to play yet.
    pub fn pull(
        &mut self,
        request: Request,
        out: &mut Vec<f32>,
        mark: &mut impl FnMut(Mark),
    ) -> Option<u32> {
        out.clear();
        self.last_request = request.deadline;
        self.jitter.paused = self.timeline.is_paused();
        self.jitter.reserve = request.reserve.into();
        self.policy.pull(request, &mut self.jitter, out, mark).then(|| {
            if !request.reserve.is_zero() {
                self.jitter.reserve =
                    self.jitter.reserve + self.jitter.decoder.length_of(out.len());
            }
            self.jitter.decoder.remember(out);
            self.jitter.decoder.rate()
        })
    }

    /// What the jitter buffer holds.
    pub fn level(&self) -> MediaTime {
        self.jitter.buffer.level() + self.jitter.reserve
    }

    /// What it should hold when a packet has just come.
    pub fn target(&self) -> MediaTime {
        self.policy.target(&self.jitter)
    }

    pub fn just_played(&self) -> &[f32] {
        self.jitter.decoder.past()
    }

    pub fn adjustments(&self) -> Adjustments {
        self.jitter.adjustments
    }

    /// For a packet that comes `now`.
    fn reach(&self, now: Time) -> Reach {
        let waited = MediaTime::from(now - self.newest_arrival);
        let block = self.jitter.block;
        Reach {
            behind: self.policy.capacity(&self.jitter) + MAX_LATENESS,
            after_loss: waited + EARLIEST_AFTER_LOSS.max(block * 4),
            after_pause: waited + EARLIEST_AFTER_PAUSE.max(block),
            waited,
        }
    }

    /// Takes in a packet that was held for coming early, if the buffer has room for its place.
    fn append_early(&mut self, arrival: Time, held: &Held, mark: &mut impl FnMut(Mark)) -> bool {
        let free = self.jitter.buffer.cursor() + self.policy.capacity(&self.jitter)
            - self.timeline.newest().end();
        let reach = Reach {
            behind: MediaTime::ZERO,
            after_loss: free,
            after_pause: free,
            waited: (arrival - self.newest_arrival).into(),
        };
        let Placement::Next(next) = self.timeline.place(&held.audio(), reach) else { return false };
        self.append(arrival, &held.audio(), next, mark);
        true
    }

    /// Takes in the newest packet.
    fn append(&mut self, now: Time, audio: &Audio<'_>, next: Next, mark: &mut impl FnMut(Mark)) {
        self.block_age += 1;
        if next.span.length >= self.jitter.block || self.block_age > LENGTH_MEMORY {
            self.jitter.block = next.span.length;
            self.block_age = 0;
        }
        let lost_until = self.mark_gap(&next, mark);
        let span = self.policy.place(now, &next, &mut self.jitter);
        self.timeline.advance(audio, &next, span);
        self.newest_arrival = now;
        self.replay = Replay::default();
        let stored = self.jitter.buffer.insert(span, audio.format, audio.payload, lost_until);
        mark(if stored { Mark::Stored } else { Mark::Discarded });

        let overflow = self.level() - self.policy.capacity(&self.jitter);
        if overflow > MediaTime::ZERO {
            self.jitter.skip(overflow);
            self.policy.note_disturbance();
        }
    }

    /// Marks the missing blocks that the timer has not filled, and returns where they end.
    fn mark_gap(&self, next: &Next, mark: &mut impl FnMut(Mark)) -> MediaTime {
        let tail = next.previous.end();
        let cursor = self.policy.filled_until(&self.jitter);
        if next.missing == 0 {
            return MediaTime::MIN;
        }
        let lost_until = next.span.start.min(tail + self.jitter.block * next.missing);
        let shortest = next.span.length.min(next.previous.length);
        let unfilled = (lost_until - tail.max(cursor)).covered_by(shortest).min(next.missing);
        if unfilled > 0 || cursor <= tail {
            mark(Mark::Gap);
            (0..unfilled).for_each(|_| mark(Mark::GapFilled));
        }
        lost_until
    }

    fn insert_behind(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        span: Span,
        mark: &mut impl FnMut(Mark),
    ) -> Verdict {
        // A duplicate says nothing of how long packets take, nor does an old numbering.
        if self.timeline.claim(audio.header.sequence) {
            self.policy.note_reordered(now, span);
        }
        if self.reorder
            && self.jitter.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN)
        {
            mark(Mark::Stored);
        } else if self.replay.extend(now, audio.header) >= PATIENCE {
            self.restart(now, audio, None, mark);
            return Verdict::Restarted(audio.header.sequence);
        } else {
            mark(Mark::Discarded);
        }
        Verdict::Older
    }

    /// Begins a new numbering at `first`.
    fn restart(
        &mut self,
        now: Time,
        first: &Audio<'_>,
        second: Option<&Audio<'_>>,
        mark: &mut impl FnMut(Mark),
    ) {
        let length = first.length();
        self.jitter.block = length;
        self.block_age = 0;
        let buffered = length + second.map_or(MediaTime::ZERO, Audio::length);
        let span = Span { start: self.policy.restart(now, buffered, &self.jitter), length };
        self.timeline = Timeline::new(first, span);
        self.stray = None;
        self.append(now, first, Next::at(span), mark);
        if let Some(second) = second {
            self.insert(now, second, mark);
        }
    }
}

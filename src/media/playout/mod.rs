//! The jitter buffer of one source: packets go in as they arrive, and audio is pulled on demand.

mod adaptive;
mod decoder;
mod delay_estimator;
mod fixed;
mod music;
mod offline;
mod policy;
mod probation;
mod queue;
mod settings;
mod sliding_min;
mod speech;
mod timeline;

use std::time::Duration;

use adaptive::AdaptiveDelay;
use decoder::StreamDecoder;
pub(crate) use delay_estimator::{OUTAGE, Statistic};
use fixed::FixedDelay;
pub(crate) use music::LIVE_BLOCK;
pub(crate) use offline::OfflinePlayout;
pub(crate) use policy::Adjustments;
use policy::{JitterBuffer, Policy};
pub(crate) use probation::Held;
use probation::RestartDetector;
pub(crate) use queue::Queue;
pub(crate) use settings::{Concealment, Delay, Need, PlayoutConfig, Request};
use timeline::{Limits, Next, Placement, Timeline};

use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::{Buffer, Upcoming};
use crate::media::codec::Models;
use crate::media::dsp::Varispeed;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::wire::payload::{Content, Format};
use crate::wire::rtp::{Header, Packet, Sequence};

/// A condition that holds for this long is a lasting change, not a transient.
const SETTLING_TIME: Duration = Duration::from_millis(250);
/// A packet that is earlier than this is held until the next packet confirms its timing.
const EARLIEST_AFTER_LOSS: MediaTime = MediaTime::from_millis(100);
const EARLIEST_AFTER_PAUSE: MediaTime = MediaTime::from_millis(20);
/// A packet this much older than the buffer's capacity is taken for a restart, not as late.
const MAX_LATENESS: MediaTime = MediaTime::from_millis(2000);
/// A shorter silence before a late packet is taken for jitter.
const MIN_UNMARKED_PAUSE: MediaTime = MediaTime::from_millis(60);
/// A sender in DTX updates its noise every 400 ms. This allows for one lost update.
const MAX_DTX_GAP: Duration = Duration::from_secs(1);

/// The block length is the longest of this many packets, since some senders vary it.
const LENGTH_MEMORY: u32 = 16;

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

/// How an inserted packet relates to the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Newest,
    Older,
    Stray,
    /// The sender restarted its numbering at this sequence number.
    Restarted(Sequence),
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
    /// A packet that does not fit the stream and its arrival time, held until the next packet.
    stray: Option<(Time, Held)>,
    /// The same for a late packet that may begin a talkspurt.
    late: Option<(Time, Held)>,
    restart_detector: RestartDetector,
    /// For music with an adaptive delay.
    varispeed: Option<Varispeed>,
}

impl Playout {
    pub fn new(
        settings: PlayoutConfig,
        now: Time,
        first: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) -> Self {
        let span = Span { start: MediaTime::ZERO, length: first.length() };
        let mut playout = Self {
            reorder: settings.reorder,
            policy: match settings.delay {
                Delay::Fixed(delay) => Box::new(FixedDelay::new(delay)),
                Delay::Adaptive => Box::new(AdaptiveDelay::new(settings)),
            },
            jitter: JitterBuffer {
                buffer: Buffer::default(),
                decoder: StreamDecoder::new(settings, first),
                adjustments: Adjustments::default(),
                block: span.length,
                reserve: MediaTime::ZERO,
                paused: false,
                draining: false,
                repair_delay: MediaTime::ZERO,
                is_retransmission: false,
            },
            timeline: Timeline::new(first, span),
            block_age: 0,
            newest_arrival: now,
            last_request: now,
            stray: None,
            late: None,
            restart_detector: RestartDetector::default(),
            varispeed: (settings.is_music && settings.delay == Delay::Adaptive)
                .then(Varispeed::default),
        };
        playout.append(now, first, Next::at(span), mark);
        playout
    }

    pub fn insert(&mut self, now: Time, audio: &Audio<'_>, mark: &mut impl FnMut(Mark)) -> Verdict {
        if let Some((_, held)) =
            self.late.take_if(|(arrival, held)| held.is_followed_in_pace(now - *arrival, audio))
        {
            self.restart(now, &held.audio(), Some(audio), mark);
            return Verdict::Newest;
        }
        self.give_up_late(mark);
        let placement = self.timeline.place(audio, self.limits(now));
        if let Some((arrival, held)) = self.stray.take() {
            let jumped = Verdict::Restarted(held.audio().header.sequence);
            if held.is_followed_by(audio) && self.append_early(arrival, &held, mark) {
                self.insert(now, audio, mark);
                return jumped;
            }
            // Two stray packets only start a new stream if the old one has stopped.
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
            Placement::Next(next) if self.may_begin_talkspurt(now, audio, &next) => {
                self.late = Some((now, Held::new(audio)));
                Verdict::Newest
            }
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

    /// Stores a redundant block (RFC 2198) if the original is still missing.
    pub fn repair(&mut self, audio: &Audio<'_>, mark: &mut impl FnMut(Mark)) {
        let span = self.timeline.place_redundant(audio);
        if span.is_some_and(|span| {
            self.jitter.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN)
        }) {
            mark(Mark::Stored);
        }
    }

    /// Takes a packet that was lost and has been sent again. Its delay is not the network's jitter.
    pub fn insert_retransmission(
        &mut self,
        now: Time,
        audio: &Audio<'_>,
        mark: &mut impl FnMut(Mark),
    ) {
        match self.timeline.place(audio, self.limits(now)) {
            Placement::Next(next) => {
                self.jitter.is_retransmission = true;
                self.append(now, audio, next, mark);
                self.jitter.is_retransmission = false;
            }
            Placement::Behind(span) => {
                if self.jitter.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN) {
                    mark(Mark::Stored);
                }
            }
            Placement::Stray => {}
        }
    }

    /// Has an adaptive delay wait this much longer than for an original packet.
    pub fn wait_for_repairs(&mut self, delay: Duration) {
        self.jitter.repair_delay = delay.into();
    }

    /// Notes a packet without audio. Returns whether it belongs to the stream.
    pub fn insert_non_audio(&mut self, sequence: Sequence) -> bool {
        self.timeline.note_non_audio(sequence)
    }

    /// Takes a comfort noise payload (RFC 3389), to be played between talkspurts.
    pub fn describe_noise(&mut self, payload: &[u8]) {
        self.timeline.announce_pause();
        self.jitter.decoder.describe_noise(payload);
    }

    /// Switches to another source, given its first two packets.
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
        self.jitter.decoder.forget_noise();
        self.restart(now, first, Some(second), mark);
    }

    /// Notes that the output stalled, which may have left excess delay in the buffer.
    pub fn note_stall(&mut self) {
        self.policy.note_disturbance();
    }

    /// Plays out the remaining audio, even if the buffer never reached its target.
    pub fn drain(&mut self, mark: &mut impl FnMut(Mark)) {
        self.give_up_late(mark);
        if self.stray.take().is_some_and(|(arrival, held)| !self.append_early(arrival, &held, mark))
        {
            mark(Mark::Discarded);
        }
        self.jitter.draining = true;
    }

    /// The length of the next block if it has arrived, or else of the audio pulled ahead of time.
    pub fn buffered(&self) -> MediaTime {
        match self.jitter.buffer.ahead() {
            Upcoming::Block(next) if self.policy.is_playing() => {
                next.span.end() - self.jitter.buffer.cursor()
            }
            _ => self.jitter.reserve,
        }
    }

    /// Whether the sender has announced a pause.
    pub fn is_paused(&self) -> bool {
        self.timeline.is_paused()
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.jitter.buffer.ahead(), Upcoming::Nothing)
    }

    /// Whether the buffer is empty and no packet has arrived for a while.
    pub fn has_underrun(&self) -> bool {
        let patience = if self.timeline.uses_dtx() { MAX_DTX_GAP } else { SETTLING_TIME };
        self.is_empty() && self.last_request - self.newest_arrival > patience
    }

    /// Puts the next block in `out`. Returns whether there is one to play yet.
    pub fn pull(
        &mut self,
        request: Request,
        out: &mut Frames,
        mark: &mut impl FnMut(Mark),
    ) -> bool {
        out.reset(self.jitter.decoder.spec(), 0);
        self.last_request = request.deadline;
        // Not every sender announces a DTX pause, so silence after background noise counts as one.
        self.jitter.paused = self.timeline.is_paused()
            || (self.timeline.uses_dtx() && self.jitter.decoder.may_pause());
        self.jitter.reserve = request.reserve.into();
        if !self.policy.pull(request, &mut self.jitter, out, mark) {
            return false;
        }
        if !request.reserve.is_zero() {
            self.jitter.reserve = self.jitter.reserve + self.jitter.decoder.length_of(out.len());
        }
        self.jitter.decoder.remember(out.view());
        if let Some(varispeed) = &mut self.varispeed {
            let before = out.len();
            varispeed.apply(self.policy.speed(), out);
            self.jitter.note_resized(before, out.len());
        }
        true
    }

    /// What the jitter buffer holds.
    pub fn level(&self) -> MediaTime {
        self.jitter.buffer.level() + self.jitter.reserve
    }

    /// The level that the buffer should have just after a packet arrives.
    pub fn target(&self) -> MediaTime {
        self.policy.target(&self.jitter)
    }

    /// The spec and the length of the stream's blocks.
    pub fn block(&self) -> (SampleSpec, usize) {
        let spec = self.jitter.decoder.spec();
        (spec, self.jitter.block.frames(spec.rate))
    }

    pub fn just_played(&self) -> Sound<'_> {
        self.jitter.decoder.past()
    }

    pub fn set_models(&mut self, models: Models) {
        self.jitter.decoder.set_models(models);
    }

    pub fn conceals_with_models(&self) -> bool {
        self.jitter.decoder.conceals_with_models()
    }

    pub fn adjustments(&self) -> Adjustments {
        self.jitter.adjustments
    }

    /// How far from the newest block a packet that arrives `now` may plausibly lie.
    fn limits(&self, now: Time) -> Limits {
        let waited = MediaTime::from(now - self.newest_arrival);
        let block = self.jitter.block;
        Limits {
            behind: self.policy.capacity(&self.jitter) + MAX_LATENESS,
            after_loss: waited + EARLIEST_AFTER_LOSS.max(block * 4),
            after_pause: waited + EARLIEST_AFTER_PAUSE.max(block),
            waited,
        }
    }

    /// Whether a packet is late after a silence. That was a stall if a burst follows, and otherwise
    /// a pause that the sender neither stamped nor marked. The lab call discards every late packet.
    fn may_begin_talkspurt(&self, now: Time, audio: &Audio<'_>, next: &Next) -> bool {
        let silence = MediaTime::from(now - self.newest_arrival) - next.previous.length;
        silence >= MIN_UNMARKED_PAUSE.max(self.jitter.block)
            && !audio.format.is_lab()
            && self.policy.is_too_late(next, &self.jitter)
    }

    /// Treats the packet that was held for being late like any other.
    fn give_up_late(&mut self, mark: &mut impl FnMut(Mark)) {
        let Some((arrival, held)) = self.late.take() else { return };
        match self.timeline.place(&held.audio(), self.limits(arrival)) {
            Placement::Next(next) => self.append(arrival, &held.audio(), next, mark),
            Placement::Behind(_) | Placement::Stray => mark(Mark::Discarded),
        }
    }

    /// Stores a packet that was held for being early, if it fits in the buffer.
    fn append_early(&mut self, arrival: Time, held: &Held, mark: &mut impl FnMut(Mark)) -> bool {
        let free = self.jitter.buffer.cursor() + self.policy.capacity(&self.jitter)
            - self.timeline.newest().end();
        let limits = Limits {
            behind: MediaTime::ZERO,
            after_loss: free,
            after_pause: free,
            waited: (arrival - self.newest_arrival).into(),
        };
        let Placement::Next(next) = self.timeline.place(&held.audio(), limits) else {
            return false;
        };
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
        self.restart_detector = RestartDetector::default();
        let stored = self.jitter.buffer.insert(span, audio.format, audio.payload, lost_until);
        mark(if stored { Mark::Stored } else { Mark::Discarded });

        let overflow = self.level() - self.policy.capacity(&self.jitter);
        if overflow > MediaTime::ZERO {
            self.jitter.skip(overflow);
            self.policy.note_disturbance();
        }
    }

    /// Traces the lost blocks that have not been concealed yet, and returns where the loss ends.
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
        // Duplicates and packets from before a restart must not enter the delay estimate.
        if self.timeline.claim(audio.header.sequence) {
            self.policy.note_reordered(now, span);
        }
        if self.reorder
            && self.jitter.buffer.insert(span, audio.format, audio.payload, MediaTime::MIN)
        {
            mark(Mark::Stored);
        } else if self.restart_detector.extend(now, audio.header) >= SETTLING_TIME {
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
        self.late = None;
        self.append(now, first, Next::at(span), mark);
        if let Some(second) = second {
            self.insert(now, second, mark);
        }
    }
}

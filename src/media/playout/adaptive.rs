//! Adaptive playout: keeps the delay as low as the jitter allows, and changes it inaudibly.
//!
//! The *lag* is a sample's playout time minus its position in the stream. A packet is in time if
//! its transit time is at most the lag. The lag is corrected between talkspurts. Speech is
//! time-stretched by whole pitch periods, and only if no pause comes. A packet that is late all the
//! same plays after its concealment, and the next pause wins the time back.

use std::ops::Range;
use std::time::Duration;

use super::delay_estimator::DelayEstimator;
use super::policy::{JitterBuffer, Policy};
use super::timeline::Next;
use super::{Need, Request};
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Upcoming;
use crate::media::dsp::stretch::{
    period_to_remove, period_to_repeat, removable_from_pause, remove_period, repeat_period,
};
use crate::media::dsp::{Period, power};

const fn millis(count: i64) -> MediaTime {
    MediaTime::from_millis(count)
}

/// Extra delay that covers scheduling latency and decoding time.
const MARGIN: MediaTime = millis(3);
/// Errors in the lag within this range are not corrected.
const TOLERANCE: Range<MediaTime> = millis(-1)..millis(4);
/// Jitter up to this costs little delay, so it is covered even if it is rare.
const CHEAP_JITTER: MediaTime = millis(30);
/// Jitter up to this is covered after one occurrence, since a busy host will stall again.
const BUSY_HOST: MediaTime = millis(12);
const MAX_SPARE: MediaTime = millis(5);
/// The jitter estimate wanders by about this share of itself, which is not worth following.
const ESTIMATE_NOISE: f32 = 0.15;
/// Excess lag does little harm, so in sound that has pauses it waits long for the next one.
const LONG_PATIENCE: Patience = Patience { wait: millis(10_000), urgent_error: millis(1000) };
const SHORT_PATIENCE: Patience = Patience { wait: millis(3000), urgent_error: millis(300) };
/// An error up to one low-pitched period never justifies a poorly matched splice.
const SMALL_ERROR: MediaTime = millis(15);
/// How alike two periods must be for a splice in speech.
const MIN_CORRELATION: f32 = 0.9;
/// A pause is 20 dB below the recent speech, or 60 dB below full scale.
const PAUSE_BELOW_SPEECH: f32 = 1e-2;
const SILENCE: f32 = 1e-6;
/// A shorter quiet stretch is part of the speech, such as the closure of a "t", and is not cut.
const MIN_PAUSE: MediaTime = millis(140);
/// Excess lag beyond this is dropped, since time stretching would take seconds.
const MAX_STRETCHED_ERROR: MediaTime = millis(400);
const CAPACITY: MediaTime = millis(3000);
/// The minimum audio needed to find and remove a pitch period.
const STRETCH_WINDOW: MediaTime = millis(20);
/// For this long after a loss, playout buffers up to one extra block, so that FEC or PLC can use the
/// packet that follows a lost one.
const LOSS_MEMORY: Duration = Duration::from_secs(10);
/// A request further than this from its expected time means that the output stalled.
const MAX_REQUEST_JITTER: MediaTime = millis(30);

/// How long to wait for a pause before time-stretching speech.
struct Patience {
    wait: MediaTime,
    /// The wait shrinks to zero as the error nears this.
    urgent_error: MediaTime,
}

pub(super) struct AdaptiveDelay {
    min_wait: MediaTime,
    estimator: DelayEstimator,
    last_loss: Option<Time>,
    lookahead: bool,
    /// When the next sample must go to the output, smoothed. `None` before the first request.
    due: Option<MediaTime>,
    /// Audio generated during the current underrun. The cursor stays put, in case the packet is
    /// only late.
    underrun: MediaTime,
    has_played: bool,
    /// The recent peak of the mean square, which tells a pause from speech.
    loudness: f32,
    /// How long the sound has been quiet enough for a pause.
    quiet_for: MediaTime,
    /// How much has played since the last pause.
    since_pause: MediaTime,
    /// How long the lag has been outside `TOLERANCE`.
    off_target_for: MediaTime,
}

impl AdaptiveDelay {
    pub fn new(min_wait: MediaTime) -> Self {
        Self {
            min_wait,
            estimator: DelayEstimator::default(),
            last_loss: None,
            lookahead: false,
            due: None,
            underrun: MediaTime::ZERO,
            has_played: false,
            loudness: 0.0,
            quiet_for: MediaTime::ZERO,
            since_pause: LONG_PATIENCE.wait,
            off_target_for: MediaTime::ZERO,
        }
    }

    /// The buffering delay that the measured jitter requires.
    fn need(&self, jitter: &JitterBuffer) -> MediaTime {
        let block = if self.lookahead { jitter.block.min(millis(40)) } else { MediaTime::ZERO };
        let lookahead = jitter.decoder.lookahead(block).max(jitter.repair_delay);
        let DelayEstimator { rare_jitter, usual_jitter, speech_jitter, peak_jitter, .. } =
            self.estimator;
        let covered = speech_jitter.max(rare_jitter.min(CHEAP_JITTER));
        (covered.max(usual_jitter + lookahead) + MARGIN).max(peak_jitter.min(BUSY_HOST))
    }

    fn wait(&self, jitter: &JitterBuffer) -> MediaTime {
        self.need(jitter).max(self.min_wait)
    }

    /// Widens the tolerance when the delay exceeds what the jitter requires, or the jitter is
    /// large, to avoid needless time stretching.
    fn is_tolerable(&self, error: MediaTime, jitter: &JitterBuffer) -> bool {
        let is_correcting = self.off_target_for > MediaTime::ZERO;
        let spare = if is_correcting {
            MediaTime::ZERO
        } else {
            let unneeded = (self.wait(jitter) - self.need(jitter)).min(MAX_SPARE);
            unneeded.max(self.estimator.usual_jitter.scaled(ESTIMATE_NOISE))
        };
        (TOLERANCE.start - spare..TOLERANCE.end + spare).contains(&error)
    }

    /// The lag minus its target: positive if playout is too far behind.
    fn error(&self, due: MediaTime, jitter: &JitterBuffer) -> MediaTime {
        let lag = due - jitter.buffer.cursor();
        let error = lag - self.estimator.fastest - self.wait(jitter);
        // The jitter estimate does not include the newest packets yet, so keep the lag that the
        // slowest of them needed, if that is cheap.
        let slowest = self.estimator.slowest.min(self.estimator.fastest + CHEAP_JITTER);
        error.min((lag - slowest - MARGIN).max(MediaTime::ZERO))
    }

    fn follow_output(&mut self, deadline: Time) -> MediaTime {
        let asked = MediaTime::from(deadline - Time::ZERO);
        let smooth = self.due.filter(|&due| (asked - due).abs() < MAX_REQUEST_JITTER);
        smooth.map_or(asked, |due| due + (asked - due).scaled(0.03))
    }

    /// Decodes the blocks at the cursor, and time-stretches them if the lag needs correcting.
    fn play(&mut self, error: MediaTime, jitter: &mut JitterBuffer, out: &mut Vec<f32>) {
        let error = if self.is_tolerable(error, jitter) { MediaTime::ZERO } else { error };
        let wanted = if error >= TOLERANCE.end { STRETCH_WINDOW } else { MediaTime::ZERO };
        while let Upcoming::Block(next) = jitter.buffer.ahead()
            && (out.is_empty()
                || (jitter.decoder.length_of(out.len()) < wanted
                    && next.format == jitter.decoder.format()))
        {
            let length = jitter.decoder.play(next, jitter.buffer.cursor(), out);
            jitter.buffer.advance(length);
        }
        self.has_played = true;
        self.stretch(error, jitter, out);
    }

    fn stretch(&mut self, error: MediaTime, jitter: &mut JitterBuffer, out: &mut Vec<f32>) {
        let JitterBuffer { decoder, adjustments, .. } = jitter;
        let rate = decoder.rate();
        let length = decoder.length_of(out.len());
        let level = power(out).max(power(decoder.past()));
        self.loudness = level.max(self.loudness * 0.5f32.powf(length.share_of(millis(1000))));
        let is_quiet = level < SILENCE.max(self.loudness * PAUSE_BELOW_SPEECH);
        self.quiet_for = if is_quiet { self.quiet_for + length } else { MediaTime::ZERO };
        let is_pause = self.quiet_for > MIN_PAUSE;
        self.since_pause = if is_pause { MediaTime::ZERO } else { self.since_pause + length };
        if TOLERANCE.contains(&error) {
            self.off_target_for = MediaTime::ZERO;
            return;
        }
        self.off_target_for = self.off_target_for + length;
        let is_behind = error > MediaTime::ZERO;
        let has_pauses = self.since_pause < LONG_PATIENCE.wait;
        let Patience { wait, urgent_error } =
            if is_behind && has_pauses { LONG_PATIENCE } else { SHORT_PATIENCE };
        let urgency = self.off_target_for.share_of(wait) + error.abs().share_of(urgent_error);
        let min_correlation = match urgency {
            _ if is_pause || (is_quiet && !is_behind) => -1.0,
            ..1.0 => return,
            _ if error.abs() <= SMALL_ERROR => MIN_CORRELATION,
            // Noise and music may never correlate well, so lower the threshold as urgency grows.
            _ => MIN_CORRELATION - (urgency - 1.0),
        };
        let fits = |period: &Period| period.correlation >= min_correlation;
        if is_behind {
            let longest = (error - TOLERANCE.start).frames(rate);
            let cut = if is_pause {
                Some(removable_from_pause(rate, out).min(error.frames(rate)))
            } else {
                period_to_remove(rate, out, longest).filter(fits).map(|period| period.frames)
            };
            if let Some(frames) = cut {
                remove_period(rate, out, frames);
                adjustments.removed = adjustments.removed + decoder.length_of(frames);
            }
        } else if let longest = (TOLERANCE.end - error).frames(rate)
            && let Some(period) = period_to_repeat(rate, decoder.past(), longest).filter(fits)
        {
            repeat_period(decoder.past(), out, period.frames);
            adjustments.added = adjustments.added + decoder.length_of(period.frames);
        }
    }

    /// Plays the gap between talkspurts, lengthened or shortened to cancel `error`.
    fn play_pause(
        &mut self,
        error: MediaTime,
        room: MediaTime,
        jitter: &mut JitterBuffer,
        out: &mut Vec<f32>,
    ) {
        let length = (room - error).clamp(MediaTime::ZERO, STRETCH_WINDOW);
        self.since_pause = MediaTime::ZERO;
        jitter.decoder.play_pause(length, out);
        jitter.buffer.advance((length + error).clamp(MediaTime::ZERO, room));
    }

    /// Conceals an underrun in short steps, so that a late packet can play soon after it arrives.
    fn conceal_underrun(
        &mut self,
        jitter: &mut JitterBuffer,
        out: &mut Vec<f32>,
        mark: &mut dyn FnMut(Mark),
    ) {
        let is_silent = jitter.paused || self.underrun >= MAX_STRETCHED_ERROR;
        let length = if is_silent { millis(10) } else { jitter.decoder.concealment_step() };
        let length = jitter.decoder.length_of(length.frames(jitter.decoder.rate()));
        if jitter.paused {
            jitter.decoder.play_pause(length, out);
        } else {
            let begun = |underrun: MediaTime| underrun.covered_by(jitter.block);
            (begun(self.underrun)..begun(self.underrun + length))
                .for_each(|_| mark(Mark::TimerFilled));
            jitter.decoder.conceal(length, None, out);
            jitter.adjustments.concealed = jitter.adjustments.concealed + length;
        }
        self.underrun = self.underrun + length;
    }
}

impl Policy for AdaptiveDelay {
    fn target(&self, jitter: &JitterBuffer) -> MediaTime {
        self.wait(jitter) + jitter.block
    }

    fn capacity(&self, jitter: &JitterBuffer) -> MediaTime {
        CAPACITY + jitter.block * 2
    }

    fn is_playing(&self) -> bool {
        true
    }

    fn filled_until(&self, jitter: &JitterBuffer) -> MediaTime {
        jitter.buffer.cursor() + self.underrun.round_up(jitter.block)
    }

    /// Places the packet at its timestamp. Audio generated during an underrun counts toward the gap
    /// before it.
    fn place(&mut self, now: Time, next: &Next, jitter: &mut JitterBuffer) -> Span {
        if !jitter.is_retransmission {
            self.estimator.add(now, next.span.start, next.follows_loss());
        }
        if next.missing > 0 && !self.estimator.is_recovering(now) {
            self.last_loss = Some(now);
        }
        self.lookahead = self.last_loss.is_some_and(|loss| now - loss < LOSS_MEMORY);
        let hole = next.span.start - jitter.buffer.cursor();
        jitter.buffer.advance(std::mem::take(&mut self.underrun).min(hole).max(MediaTime::ZERO));
        next.span
    }

    fn note_reordered(&mut self, now: Time, span: Span) {
        self.estimator.add(now, span.start, false);
    }

    /// Starts the new numbering at the old transit time, so that the delay estimate stays valid.
    fn restart(&mut self, now: Time, buffered: MediaTime, jitter: &JitterBuffer) -> MediaTime {
        let on_time =
            MediaTime::from(now - Time::ZERO) - self.estimator.fastest - (buffered - jitter.block);
        let tail = jitter.buffer.cursor() + jitter.buffer.level();
        if on_time <= tail + jitter.block { tail } else { on_time }
    }

    fn pull(
        &mut self,
        request: Request,
        jitter: &mut JitterBuffer,
        out: &mut Vec<f32>,
        mark: &mut dyn FnMut(Mark),
    ) -> bool {
        let due = self.follow_output(request.deadline);
        let mut error = if jitter.draining { MediaTime::ZERO } else { self.error(due, jitter) };
        // Just after an outage the audio is already broken, so dropping the backlog costs nothing.
        let max_error = if self.estimator.is_recovering(request.deadline) {
            STRETCH_WINDOW
        } else {
            MAX_STRETCHED_ERROR
        };
        if error > max_error && jitter.buffer.level() > jitter.block {
            jitter.skip(error.min(jitter.buffer.level() - jitter.block));
            error = self.error(due, jitter);
        }
        match (jitter.buffer.ahead(), request.need) {
            (Upcoming::Block(_), _) if !self.has_played && error < TOLERANCE.start => {
                jitter.decoder.play_pause(error.abs().min(STRETCH_WINDOW), out);
            }
            (Upcoming::Block(_), _) => self.play(error, jitter, out),
            (Upcoming::Pause(room), _) => self.play_pause(error, room, jitter, out),
            (_, Need::Soon) => return false,
            (Upcoming::Nothing, _) if jitter.draining => return false,
            (Upcoming::Nothing, _) => self.conceal_underrun(jitter, out, mark),
            (Upcoming::Loss(room, next), _) => {
                // Conceal the last lost block in one piece, so that it can blend into the next
                // packet.
                let last =
                    jitter.decoder.block_length().min(next.map_or(room, |next| next.span.length));
                let length = if room > last {
                    (room - last).min(jitter.decoder.concealment_step())
                } else {
                    room
                };
                jitter.decoder.conceal(length, next.filter(|_| length == room), out);
                jitter.adjustments.concealed = jitter.adjustments.concealed + length;
                jitter.buffer.advance(length);
            }
        }
        self.due = Some(due + jitter.decoder.length_of(out.len()));
        true
    }
}

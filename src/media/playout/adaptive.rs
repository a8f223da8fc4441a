//! The adaptive policy: as little delay as the network allows, changed where it is least heard.
//!
//! The *lag* is the time at which a sample must go to the output, less its place in the stream. A
//! packet is in time if its transit is at most the lag. Pauses take up any error in the lag;
//! speech is stretched by whole periods, and only when no pause comes.

use std::ops::Range;
use std::time::Duration;

use super::policy::{Policy, Stage};
use super::timeline::Next;
use super::transit::Transits;
use super::{Need, Request};
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Ahead;
use crate::media::dsp::stretch::{
    period_to_remove, period_to_repeat, remove_period, repeat_period,
};
use crate::media::dsp::{Period, power};

const fn millis(count: i64) -> MediaTime {
    MediaTime::from_millis(count)
}

/// For the scheduler, and for the time it takes to decode.
const MARGIN: MediaTime = millis(3);
/// The lag is right when it is no further below and above its target than this.
const TOLERANCE: Range<MediaTime> = millis(-1)..millis(4);
const MOST_SPARE: MediaTime = millis(5);
/// Speech is stretched once no pause has come for so long, or sooner as the error nears `URGENT`.
const WAIT_FOR_PAUSE: MediaTime = millis(3000);
const URGENT: MediaTime = millis(300);
/// An error that one period of a deep voice could mend.
const SMALL: MediaTime = millis(15);
/// How alike two periods must be for a splice in speech.
const UNHEARD: f32 = 0.9;
/// A pause is 28 dB below the recent speech, or 60 dB below full scale.
const PAUSE_BELOW_SPEECH: f32 = 1.6e-3;
const SILENCE: f32 = 1e-6;
/// More lag than this above the target is dropped, since stretching would take seconds.
const HOPELESS: MediaTime = millis(400);
const CAPACITY: MediaTime = millis(3000);
/// The least sound in which a period can be found and cut.
const WORKPIECE: MediaTime = millis(20);
/// After a loss, playout waits for the block after next for so long, to rebuild the next from it.
const LOSS_MEMORY: Duration = Duration::from_secs(10);
/// The output's pace is known from its requests, give or take this. More is a stall.
const PACE_JITTER: MediaTime = millis(30);

pub(super) struct AdaptiveDelay {
    least_wait: MediaTime,
    transits: Transits,
    last_loss: Option<Time>,
    lookahead: bool,
    /// When the next sample must go to the output, smoothed. `None` before the first request.
    due: Option<MediaTime>,
    /// Sound made up while the buffer was empty. The cursor waits, in case the block is only late.
    overrun: MediaTime,
    has_played: bool,
    /// The recent peak of the mean square, which tells a pause from speech.
    loudness: f32,
    /// How long the lag has been wrong, with no pause to mend it in.
    wrong_for: MediaTime,
}

impl AdaptiveDelay {
    pub fn new(least_wait: MediaTime) -> Self {
        Self {
            least_wait,
            transits: Transits::default(),
            last_loss: None,
            lookahead: false,
            due: None,
            overrun: MediaTime::ZERO,
            has_played: false,
            loudness: 0.0,
            wrong_for: MediaTime::ZERO,
        }
    }

    /// How long the network needs the fastest packets to wait.
    fn need(&self, stage: &Stage) -> MediaTime {
        let lookahead = if self.lookahead { stage.block.min(millis(40)) } else { MediaTime::ZERO };
        self.transits.rare_jitter.max(self.transits.usual_jitter + lookahead) + MARGIN
    }

    fn wait(&self, stage: &Stage) -> MediaTime {
        self.need(stage).max(self.least_wait)
    }

    /// Where there is margin to spare, a small error costs less than mending it would.
    fn is_bearable(&self, error: MediaTime, stage: &Stage) -> bool {
        let is_mending = self.wrong_for > MediaTime::ZERO;
        let spare = if is_mending {
            MediaTime::ZERO
        } else {
            (self.wait(stage) - self.need(stage)).min(MOST_SPARE)
        };
        (TOLERANCE.start - spare..TOLERANCE.end + spare).contains(&error)
    }

    /// How much lag there is too much, or below zero too little.
    fn error(&self, due: MediaTime, stage: &Stage) -> MediaTime {
        let lag = due - stage.buffer.cursor();
        let error = lag - self.transits.fastest - self.wait(stage);
        // The slowest recent packet has not been judged yet. It adds no lag, but keeps what there is.
        error.min((lag - self.transits.slowest - MARGIN).max(MediaTime::ZERO))
    }

    fn follow_output(&mut self, deadline: Time) -> MediaTime {
        let asked = MediaTime::from(deadline - Time::ZERO);
        let smooth = self.due.filter(|&due| (asked - due).abs() < PACE_JITTER);
        smooth.map_or(asked, |due| due + (asked - due).scaled(0.03))
    }

    /// Plays the blocks at the cursor, a period shorter or longer if that is wanted and unheard.
    fn play(&mut self, error: MediaTime, stage: &mut Stage, out: &mut Vec<f32>) {
        let error = if self.is_bearable(error, stage) { MediaTime::ZERO } else { error };
        let wanted = if error >= TOLERANCE.end { WORKPIECE } else { MediaTime::ZERO };
        while let Ahead::Block(next) = stage.buffer.ahead()
            && (out.is_empty()
                || (stage.voice.length_of(out.len()) < wanted
                    && next.format == stage.voice.format()))
        {
            let length = stage.voice.play(next, stage.buffer.cursor(), out);
            stage.buffer.advance(length);
        }
        self.has_played = true;
        self.stretch(error, stage, out);
    }

    fn stretch(&mut self, error: MediaTime, stage: &mut Stage, out: &mut Vec<f32>) {
        let Stage { voice, repairs, .. } = stage;
        let (rate, length) = (voice.rate(), voice.length_of(out.len()));
        let level = power(out).max(power(voice.past()));
        self.loudness = level.max(self.loudness * 0.5f32.powf(length.share_of(millis(1000))));
        if TOLERANCE.contains(&error) {
            self.wrong_for = MediaTime::ZERO;
            return;
        }
        self.wrong_for = self.wrong_for + length;
        let urgency = self.wrong_for.share_of(WAIT_FOR_PAUSE) + error.abs().share_of(URGENT);
        let least_likeness = match urgency {
            _ if level < SILENCE.max(self.loudness * PAUSE_BELOW_SPEECH) => -1.0,
            ..1.0 => return,
            _ if error.abs() <= SMALL => UNHEARD,
            // Noise and music may never repeat well, and a large error cannot stay.
            _ => UNHEARD - (urgency - 1.0),
        };
        let fits = |period: &Period| period.likeness >= least_likeness;
        if error > MediaTime::ZERO {
            let longest = (error - TOLERANCE.start).frames(rate);
            if let Some(period) = period_to_remove(rate, out, longest).filter(fits) {
                remove_period(rate, out, period.frames);
                repairs.removed = repairs.removed + voice.length_of(period.frames);
            }
        } else if let longest = (TOLERANCE.end - error).frames(rate)
            && let Some(period) = period_to_repeat(rate, voice.past(), longest).filter(fits)
        {
            repeat_period(voice.past(), out, period.frames);
            repairs.added = repairs.added + voice.length_of(period.frames);
        }
    }

    /// Plays the sender's pause, as much longer or shorter as mends the lag.
    fn rest(&mut self, error: MediaTime, room: MediaTime, stage: &mut Stage, out: &mut Vec<f32>) {
        let length = (room - error).clamp(MediaTime::ZERO, WORKPIECE);
        stage.voice.rest(length, out);
        stage.buffer.advance((length + error).clamp(MediaTime::ZERO, room));
    }

    /// Makes up sound for an empty buffer, a little at a time so that a late block waits little.
    fn improvise(&mut self, stage: &mut Stage, out: &mut Vec<f32>, mark: &mut dyn FnMut(Mark)) {
        let is_silent = stage.paused || self.overrun >= HOPELESS;
        let length = if is_silent { millis(10) } else { stage.voice.concealment_step() };
        let length = stage.voice.length_of(length.frames(stage.voice.rate()));
        if stage.paused {
            stage.voice.rest(length, out);
        } else {
            let begun = |overrun: MediaTime| overrun.covered_by(stage.block);
            (begun(self.overrun)..begun(self.overrun + length))
                .for_each(|_| mark(Mark::TimerFilled));
            stage.voice.conceal(length, None, out);
            stage.repairs.concealed = stage.repairs.concealed + length;
        }
        self.overrun = self.overrun + length;
    }
}

impl Policy for AdaptiveDelay {
    fn target(&self, stage: &Stage) -> MediaTime {
        self.wait(stage) + stage.block
    }

    fn capacity(&self, stage: &Stage) -> MediaTime {
        CAPACITY + stage.block * 2
    }

    fn is_playing(&self) -> bool {
        true
    }

    fn filled_until(&self, stage: &Stage) -> MediaTime {
        stage.buffer.cursor() + self.overrun.round_up(stage.block)
    }

    /// Always at its timestamp. What was made up meanwhile counts for the hole before it.
    fn place(&mut self, now: Time, next: &Next, stage: &mut Stage) -> Span {
        self.transits.add(now, next.span.start, next.missing > 0);
        if next.missing > 0 && !self.transits.is_recovering(now) {
            self.last_loss = Some(now);
        }
        self.lookahead = self.last_loss.is_some_and(|loss| now - loss < LOSS_MEMORY);
        let hole = next.span.start - stage.buffer.cursor();
        stage.buffer.advance(std::mem::take(&mut self.overrun).min(hole).max(MediaTime::ZERO));
        next.span
    }

    fn note_latecomer(&mut self, now: Time, span: Span) {
        self.transits.add(now, span.start, false);
    }

    /// Where its transit is that of the old numbering, so that all that is known still holds.
    fn restart(&mut self, now: Time, at_hand: MediaTime, stage: &Stage) -> MediaTime {
        let on_time =
            MediaTime::from(now - Time::ZERO) - self.transits.fastest - (at_hand - stage.block);
        let tail = stage.buffer.cursor() + stage.buffer.level();
        if on_time <= tail + stage.block { tail } else { on_time }
    }

    fn pull(
        &mut self,
        request: Request,
        stage: &mut Stage,
        out: &mut Vec<f32>,
        mark: &mut dyn FnMut(Mark),
    ) -> bool {
        let due = self.follow_output(request.deadline);
        let mut error = if stage.draining { MediaTime::ZERO } else { self.error(due, stage) };
        // Just after an outage, there is nothing for a cut to interrupt.
        let hopeless =
            if self.transits.is_recovering(request.deadline) { WORKPIECE } else { HOPELESS };
        if error > hopeless && stage.buffer.level() > stage.block {
            stage.skip(error.min(stage.buffer.level() - stage.block));
            error = self.error(due, stage);
        }
        match (stage.buffer.ahead(), request.need) {
            (Ahead::Block(_), _) if !self.has_played && error < TOLERANCE.start => {
                stage.voice.rest(error.abs().min(WORKPIECE), out);
            }
            (Ahead::Block(_), _) => self.play(error, stage, out),
            (Ahead::Pause(room), _) => self.rest(error, room, stage, out),
            (_, Need::Soon) => return false,
            (Ahead::Nothing, _) if stage.draining => return false,
            (Ahead::Nothing, _) => self.improvise(stage, out, mark),
            (Ahead::Loss(room, next), _) => {
                // The last block of the hole is made in one piece, to lead into the next.
                let last =
                    stage.voice.block_length().min(next.map_or(room, |next| next.span.length));
                let length = if room > last {
                    (room - last).min(stage.voice.concealment_step())
                } else {
                    room
                };
                stage.voice.conceal(length, next.filter(|_| length == room), out);
                stage.repairs.concealed = stage.repairs.concealed + length;
                stage.buffer.advance(length);
            }
        }
        self.due = Some(due + stage.voice.length_of(out.len()));
        true
    }
}

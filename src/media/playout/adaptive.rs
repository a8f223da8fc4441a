//! Adaptive playout: keeps the delay as low as the jitter allows, and changes it inaudibly.
//!
//! The *lag* is a sample's playout time minus its position in the stream. A packet is in time if
//! its transit time is at most the lag. A packet that is late all the same plays after its concealment,
//! and the time is won back later. Speech and music each have their way to correct the lag.

use std::ops::Range;
use std::time::Duration;

use super::delay_estimator::DelayEstimator;
use super::music::{LIVE_BLOCK, SpeedControl};
use super::policy::{Cursor, JitterBuffer, Policy, TOLERANCE, millis};
use super::speech::Stretcher;
use super::timeline::Next;
use super::{Need, PlayoutConfig, Request};
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Upcoming;
use crate::media::frames::Frames;

/// Extra delay that covers scheduling latency and decoding time.
const MARGIN: MediaTime = millis(3);
/// Jitter up to this costs little delay, so it is covered even if it is rare.
const CHEAP_JITTER: MediaTime = millis(30);
/// Jitter up to this is covered after one occurrence, since a busy host will stall again.
const BUSY_HOST: MediaTime = millis(12);
const MAX_SPARE: MediaTime = millis(5);
/// The jitter estimate wanders by about this share of itself, which is not worth following.
const ESTIMATE_NOISE: f32 = 0.15;
/// The same for the length of stalls, of which there are few to judge by.
const STALL_NOISE: f32 = 0.3;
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

/// For live music: the margin, how much of a rare delay is covered beyond the usual jitter, and the
/// errors that are not corrected.
const LIVE_MARGIN: MediaTime = MediaTime::from_micros(300);
const LIVE_CHEAP_JITTER: MediaTime = MediaTime::from_micros(1000);
const LIVE_TOLERANCE: Range<MediaTime> = MediaTime::from_micros(-50)..MediaTime::from_micros(250);
/// After a break in live music, excess lag beyond this is dropped. Nobody can play along with it.
const MAX_LIVE_ERROR: MediaTime = millis(4);

enum Correction {
    Speech(Stretcher),
    Music(SpeedControl),
}

pub(super) struct AdaptiveDelay {
    correction: Correction,
    min_wait: MediaTime,
    /// [`LIVE_CHEAP_JITTER`] and [`LIVE_MARGIN`]. A mixer needs neither, since sound also waits for its frame.
    live_allowances: (MediaTime, MediaTime),
    estimator: DelayEstimator,
    last_loss: Option<Time>,
    lookahead: bool,
    /// When the next sample must go to the output, smoothed. `None` before the first request.
    due: Option<MediaTime>,
    /// Audio generated during the current underrun. The cursor stays put, in case the packet is
    /// only late.
    underrun: MediaTime,
    has_played: bool,
    /// Whether the sound has broken off, or music has yet to begin, and has not reached its target lag since.
    is_broken: bool,
}

impl AdaptiveDelay {
    pub fn new(PlayoutConfig { min_wait, is_music, is_mixed, .. }: PlayoutConfig) -> Self {
        Self {
            correction: match is_music {
                true => Correction::Music(SpeedControl::new(is_mixed)),
                false => Correction::Speech(Stretcher::default()),
            },
            min_wait,
            live_allowances: if is_mixed {
                Default::default()
            } else {
                (LIVE_CHEAP_JITTER, LIVE_MARGIN)
            },
            estimator: DelayEstimator::default(),
            last_loss: None,
            lookahead: false,
            due: None,
            underrun: MediaTime::ZERO,
            has_played: false,
            is_broken: is_music,
        }
    }

    fn is_music(&self) -> bool {
        matches!(self.correction, Correction::Music(_))
    }

    fn is_live(&self, jitter: &JitterBuffer) -> bool {
        self.is_music() && jitter.block < LIVE_BLOCK.into()
    }

    /// The buffering delay that the measured jitter requires.
    fn need(&self, jitter: &JitterBuffer) -> MediaTime {
        let block = if self.lookahead { jitter.block.min(millis(40)) } else { MediaTime::ZERO };
        let lookahead = jitter.decoder.lookahead(block).max(jitter.repair_delay);
        let DelayEstimator { rare_jitter, usual_jitter, speech_jitter, peak_jitter, .. } =
            self.estimator;
        if self.is_live(jitter) {
            let usual = if self.estimator.has_enough_data() { usual_jitter } else { jitter.block };
            let (cheap, margin) = self.live_allowances;
            let rare = rare_jitter.max(peak_jitter.min(usual + cheap));
            return rare.max(usual + lookahead.min(jitter.block)) + margin;
        }
        // Concealment is easier to hear in music.
        let concealable = if self.is_music() { rare_jitter } else { speech_jitter };
        let covered =
            concealable.max(rare_jitter.min(CHEAP_JITTER)).max(self.estimator.stall_jitter);
        (covered.max(usual_jitter + lookahead) + MARGIN).max(peak_jitter.min(BUSY_HOST))
    }

    fn wait(&self, jitter: &JitterBuffer) -> MediaTime {
        let least = match self.correction {
            _ if self.is_live(jitter) => MediaTime::ZERO,
            // Music cannot gain delay quickly, so it begins with what a busy host needs.
            Correction::Music(_) => BUSY_HOST,
            Correction::Speech(_) => self.min_wait,
        };
        self.need(jitter).max(least)
    }

    /// Widens the tolerance when the delay exceeds what the jitter requires, or the jitter is
    /// large, to avoid needless time stretching.
    fn is_tolerable(&self, error: MediaTime, jitter: &JitterBuffer) -> bool {
        if self.is_live(jitter) {
            return LIVE_TOLERANCE.contains(&error);
        }
        let is_correcting =
            matches!(&self.correction, Correction::Speech(it) if it.is_correcting());
        let spare = if is_correcting {
            MediaTime::ZERO
        } else {
            let unneeded = (self.wait(jitter) - self.need(jitter)).min(MAX_SPARE);
            let DelayEstimator { usual_jitter, stall_jitter, .. } = self.estimator;
            unneeded.max(usual_jitter.scaled(ESTIMATE_NOISE)).max(stall_jitter.scaled(STALL_NOISE))
        };
        (TOLERANCE.start - spare..TOLERANCE.end + spare).contains(&error)
    }

    /// The lag minus its target: positive if playout is too far behind.
    fn excess(&self, due: MediaTime, jitter: &JitterBuffer) -> MediaTime {
        due - jitter.buffer.cursor() - self.estimator.fastest - self.wait(jitter)
    }

    /// As much of the excess as is to be corrected. The jitter estimate does not include the newest
    /// packets yet, so the lag that the slowest of them needed is kept.
    fn error(&self, due: MediaTime, jitter: &JitterBuffer) -> MediaTime {
        let DelayEstimator { fastest, slowest, usual_jitter, .. } = self.estimator;
        let lag = due - jitter.buffer.cursor();
        let error_with =
            |margin| self.excess(due, jitter).min((lag - slowest - margin).max(MediaTime::ZERO));
        if !self.is_live(jitter) {
            return error_with(MARGIN);
        }
        // Drift would use up the margin of live music before the estimate showed it.
        let (cheap, margin) = self.live_allowances;
        error_with(margin).min(lag - slowest.min(fastest + usual_jitter + cheap) - margin)
    }

    /// How much lag to drop at once. Where the audio is already broken, that costs nothing.
    fn lag_to_drop(
        &self,
        due: MediaTime,
        error: MediaTime,
        is_recovering: bool,
        jitter: &JitterBuffer,
    ) -> MediaTime {
        let (excess, limit) = if self.is_broken && self.is_live(jitter) {
            // Packets that are still late may stay so, as when the sender has lost time.
            (
                self.excess(due, jitter) - (self.estimator.latest - self.estimator.fastest),
                MAX_LIVE_ERROR,
            )
        } else if self.is_broken && is_recovering {
            (error, STRETCH_WINDOW)
        } else {
            (error, MAX_STRETCHED_ERROR)
        };
        if excess > limit { excess } else { MediaTime::ZERO }
    }

    fn follow_output(&mut self, deadline: Time) -> MediaTime {
        let asked = MediaTime::from(deadline - Time::ZERO);
        let smooth = self.due.filter(|&due| (asked - due).abs() < MAX_REQUEST_JITTER);
        smooth.map_or(asked, |due| due + (asked - due).scaled(0.03))
    }

    /// Decodes the blocks at the cursor, and corrects the lag if it needs that.
    fn play(&mut self, error: MediaTime, jitter: &mut JitterBuffer, out: &mut Frames) {
        let is_tolerable = self.is_tolerable(error, jitter);
        let may_cut = !is_tolerable && error >= TOLERANCE.end && !self.is_music();
        let wanted = if may_cut { STRETCH_WINDOW } else { MediaTime::ZERO };
        while let Upcoming::Block(next) = jitter.buffer.ahead()
            && (out.is_empty()
                || (jitter.decoder.length_of(out.len()) < wanted
                    && jitter.decoder.can_continue_with(next)))
        {
            let length = jitter.decoder.play(next, jitter.buffer.cursor(), out);
            jitter.buffer.advance(length);
        }
        self.has_played = true;
        match &mut self.correction {
            Correction::Speech(stretcher) => {
                stretcher.adjust(if is_tolerable { MediaTime::ZERO } else { error }, jitter, out)
            }
            Correction::Music(control) => control.adjust(error, is_tolerable, jitter, out),
        }
    }

    /// Plays the gap between talkspurts, lengthened or shortened to cancel `error`.
    fn play_pause(
        &mut self,
        error: MediaTime,
        room: MediaTime,
        jitter: &mut JitterBuffer,
        out: &mut Frames,
    ) {
        let length = (room - error).clamp(MediaTime::ZERO, STRETCH_WINDOW);
        if let Correction::Speech(stretcher) = &mut self.correction {
            stretcher.note_pause();
        }
        jitter.decoder.play_pause(length, out);
        jitter.buffer.advance((length + error).clamp(MediaTime::ZERO, room));
    }

    /// Conceals an underrun in short steps, so that a late packet can play soon after it arrives.
    fn conceal_underrun(
        &mut self,
        jitter: &mut JitterBuffer,
        out: &mut Frames,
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
            jitter.conceal(length, Cursor::Stays, out);
        }
        self.underrun = self.underrun + length;
        self.is_broken = true;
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

    fn note_disturbance(&mut self) {
        self.is_broken = true;
        // Music needs to know at once how much time the output has lost.
        self.due = self.due.filter(|_| !self.is_music());
    }

    fn speed(&self) -> f64 {
        if let Correction::Music(control) = &self.correction { control.speed() } else { 1.0 }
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
        out: &mut Frames,
        mark: &mut dyn FnMut(Mark),
    ) -> bool {
        let due = self.follow_output(request.deadline);
        let is_recovering = self.estimator.is_recovering(request.deadline);
        let mut error = if jitter.draining { MediaTime::ZERO } else { self.error(due, jitter) };
        let dropped = self.lag_to_drop(due, error, is_recovering, jitter);
        if dropped > MediaTime::ZERO && !jitter.draining && jitter.buffer.level() > jitter.block {
            jitter.skip(dropped.min(jitter.buffer.level() - jitter.block));
            error = self.error(due, jitter);
        }
        match (jitter.buffer.ahead(), request.need) {
            (Upcoming::Block(_), _) if !self.has_played && error < TOLERANCE.start => {
                jitter.decoder.play_pause(error.abs().min(STRETCH_WINDOW), out);
            }
            (Upcoming::Block(_), _) => {
                self.is_broken &= is_recovering || self.excess(due, jitter) > MAX_LIVE_ERROR;
                self.play(error, jitter, out);
            }
            (Upcoming::Pause(room), _) => self.play_pause(error, room, jitter, out),
            (_, Need::Soon) => return false,
            (Upcoming::Nothing, _) if jitter.draining => return false,
            // Music that has a hole anyway gains the delay that it lacks there, and so can wait for a repair.
            _ if self.is_music()
                && !jitter.paused
                && error + jitter.decoder.concealment_step() <= MediaTime::ZERO =>
            {
                jitter.conceal(jitter.decoder.concealment_step(), Cursor::Stays, out);
            }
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
                jitter.conceal(length, Cursor::Advances, out);
            }
        }
        self.due =
            Some(due + jitter.decoder.length_of(out.len()).scaled((1.0 / self.speed()) as f32));
        true
    }
}

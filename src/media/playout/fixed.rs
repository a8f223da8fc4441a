//! Fixed playout: keeps the delay that the user chose, and restores it after a disturbance.

use std::time::Duration;

use super::policy::{Cursor, JitterBuffer, Policy};
use super::timeline::Next;
use super::{Need, Request, SETTLING_TIME};
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Upcoming;
use crate::media::frames::Frames;

/// What the buffer holds beyond the delay.
const HEADROOM: MediaTime = MediaTime::from_millis(200);
/// Packets that stay late for this long show a lasting rise in network delay, not a burst.
const LASTING_RISE: Duration = Duration::from_millis(150);

/// How long to wait for silence to drop, before excess delay is cut from speech.
const WAIT_FOR_SILENCE: Duration = Duration::from_millis(350);
/// Sound that has had no silence for so long, such as music, is cut without waiting.
const SILENCE_MEMORY: Duration = Duration::from_secs(5);
/// The mean square of a block that counts as silence: 50 dB below full scale.
const SILENCE: f32 = 1e-5;

/// Delay that is to be dropped.
#[derive(Clone, Copy)]
struct Excess {
    length: MediaTime,
    due: Time,
}

/// Consecutive packets that were all early or all late.
#[derive(Clone, Copy)]
struct Streak {
    since: Time,
    /// The smallest distance from the target among them.
    error: MediaTime,
}

impl Streak {
    fn extend(streak: &mut Option<Self>, now: Time, error: MediaTime) -> Self {
        let streak = streak.get_or_insert(Self { since: now, error });
        streak.error = streak.error.min(error);
        *streak
    }
}

pub(super) struct FixedDelay {
    delay: MediaTime,
    playing: bool,
    /// Set by a stall, restart or overrun. Until then, audio is dropped only on overrun.
    disturbed: bool,
    behind: Option<Streak>,
    early: Option<Streak>,
    excess: Option<Excess>,
    /// When the sender was last silent.
    last_silence: Option<Time>,
}

impl FixedDelay {
    pub fn new(delay: Duration) -> Self {
        Self {
            delay: delay.into(),
            playing: false,
            disturbed: false,
            behind: None,
            early: None,
            excess: None,
            last_silence: None,
        }
    }

    /// The target and the capacity, in whole blocks.
    fn levels(&self, block: MediaTime) -> (MediaTime, MediaTime) {
        let target = self.delay.round_down(block).max(block);
        (target, (self.delay + HEADROOM).round_down(block).max(target + block * 2))
    }

    /// Corrects a lasting error in the delay. Returns how much later the new block should play.
    fn correct_delay(&mut self, now: Time, span: Span, jitter: &mut JitterBuffer) -> MediaTime {
        let block = jitter.block;
        let level = span.end() - jitter.buffer.cursor();
        let excess = level + jitter.reserve - self.target(jitter);
        let late = level <= MediaTime::ZERO;
        // A punctual packet finds the buffer at its target or one block below, depending on when
        // the output last pulled.
        if !late && excess + block >= MediaTime::ZERO {
            self.behind = None;
        } else if late || self.behind.is_some() {
            let streak = Streak::extend(&mut self.behind, now, MediaTime::ZERO - excess);
            if late && now - streak.since >= LASTING_RISE {
                self.note_disturbance();
                return streak.error;
            }
        }
        if !self.disturbed || excess < block || self.excess.is_some() {
            self.early = None;
        } else if let streak = Streak::extend(&mut self.early, now, excess)
            && now - streak.since >= SETTLING_TIME
        {
            self.early = None;
            let has_silences = self.last_silence.is_some_and(|last| now - last < SILENCE_MEMORY);
            self.excess = Some(Excess {
                length: streak.error.round_down(block),
                due: if has_silences { now + WAIT_FOR_SILENCE } else { now },
            });
        }
        // A pause that is already in the buffer is worth waiting for.
        if let Some(excess) =
            self.excess.take_if(|excess| now >= excess.due && !jitter.buffer.holds_pause())
        {
            jitter.skip(excess.length.min(jitter.buffer.level()));
        }
        MediaTime::ZERO
    }

    /// Drops silence at the cursor, up to the excess delay. A block must be decoded to measure its
    /// level, so one that is kept is left in `out` and its length is returned.
    fn drop_silence(&mut self, jitter: &mut JitterBuffer, out: &mut Frames) -> Option<MediaTime> {
        while let Some(excess) = &mut self.excess {
            let length = match jitter.buffer.ahead() {
                Upcoming::Pause(room) => room.min(excess.length),
                Upcoming::Block(next) => {
                    let length = jitter.decoder.play(next, jitter.buffer.cursor(), out);
                    if out.power() > SILENCE || length > excess.length {
                        return Some(length);
                    }
                    out.clear();
                    length
                }
                Upcoming::Loss(..) | Upcoming::Nothing => break,
            };
            jitter.buffer.advance(length);
            excess.length = excess.length - length;
            self.excess.take_if(|excess| excess.length <= MediaTime::ZERO);
        }
        None
    }
}

fn play_pause(length: MediaTime, jitter: &mut JitterBuffer, out: &mut Frames) {
    jitter.decoder.play_pause(length, out);
    jitter.buffer.advance(length);
}

impl Policy for FixedDelay {
    fn target(&self, jitter: &JitterBuffer) -> MediaTime {
        self.levels(jitter.block).0
    }

    fn capacity(&self, jitter: &JitterBuffer) -> MediaTime {
        self.levels(jitter.block).1
    }

    fn is_playing(&self) -> bool {
        self.playing
    }

    fn filled_until(&self, jitter: &JitterBuffer) -> MediaTime {
        jitter.buffer.cursor()
    }

    fn is_too_late(&self, next: &Next, jitter: &JitterBuffer) -> bool {
        let may_move = next.follows_pause() || next.ends_hidden_pause;
        self.playing && !jitter.draining && !may_move && next.span.end() <= jitter.buffer.cursor()
    }

    /// Places the packet at its timestamp, unless the delay needs correcting.
    fn place(&mut self, now: Time, next: &Next, jitter: &mut JitterBuffer) -> Span {
        let span = next.span;
        let cursor = jitter.buffer.cursor();
        let on_time = cursor - jitter.reserve + self.target(jitter) - span.length;
        let start = match self.playing {
            _ if jitter.draining => span.start,
            // Shorten a pause that would overrun the buffer, rather than drop the audio before it.
            false if next.follows_pause() && span.end() - cursor > self.capacity(jitter) => {
                span.start.min(on_time.max(next.previous.end()))
            }
            false => span.start,
            // The packet's own jitter must not add to the delay of this and all later talkspurts.
            true if next.ends_hidden_pause => {
                self.note_disturbance();
                on_time.max(next.previous.end()).max(cursor)
            }
            // A pause can be lengthened inaudibly, so the start of a talkspurt is never late.
            true if next.follows_pause() && span.end() <= cursor => {
                self.note_disturbance();
                on_time
            }
            // A pause can also be shortened inaudibly, to shed excess delay.
            true if next.follows_pause()
                && self.disturbed
                && span.start - on_time >= jitter.block =>
            {
                self.note_disturbance();
                on_time.max(next.previous.end()).max(cursor)
            }
            // Concealment ran past this block's start. Shift the block so that all of it plays.
            true if next.missing == 0 && span.start < cursor && cursor < span.end() => cursor,
            true => span.start + self.correct_delay(now, span, jitter),
        };
        self.playing |= start >= on_time;
        Span { start, ..span }
    }

    /// Starts the new numbering after the buffered audio, at the target delay.
    fn restart(&mut self, _now: Time, buffered: MediaTime, jitter: &JitterBuffer) -> MediaTime {
        self.note_disturbance();
        let tail = jitter.buffer.cursor() + jitter.buffer.level();
        let on_time = jitter.buffer.cursor() - jitter.reserve + self.target(jitter) - buffered;
        // Within one block of the target, prefer gapless audio to an exact delay.
        if !self.playing || on_time <= tail + jitter.block { tail } else { on_time }
    }

    fn note_disturbance(&mut self) {
        self.disturbed = true;
        self.behind = None;
        self.early = None;
        self.excess = None;
    }

    fn pull(
        &mut self,
        request: Request,
        jitter: &mut JitterBuffer,
        out: &mut Frames,
        mark: &mut dyn FnMut(Mark),
    ) -> bool {
        if jitter.paused && !self.playing {
            // The talkspurt ended before the buffer filled, so pad with silence up to the target.
            jitter.buffer.rewind(self.target(jitter) - jitter.buffer.level());
            self.playing = true;
        }
        if let Some(length) = self.drop_silence(jitter, out) {
            jitter.buffer.advance(length);
            return true;
        }
        let block = jitter.decoder.block_length();
        match (jitter.buffer.ahead(), request.need) {
            _ if !self.playing && !jitter.draining => return false,
            (Upcoming::Block(next), _) => {
                let length = jitter.decoder.play(next, jitter.buffer.cursor(), out);
                jitter.buffer.advance(length);
                if self.disturbed && !out.is_empty() && out.power() <= SILENCE {
                    self.last_silence = Some(request.deadline);
                }
            }
            (Upcoming::Pause(room), _) => play_pause(room.min(block), jitter, out),
            (_, Need::Soon) => return false,
            (Upcoming::Loss(room, _), _) => jitter.conceal(room.min(block), Cursor::Advances, out),
            (Upcoming::Nothing, _) if jitter.draining => return false,
            (Upcoming::Nothing, _) if jitter.paused => play_pause(block, jitter, out),
            (Upcoming::Nothing, _) => {
                mark(Mark::TimerFilled);
                jitter.conceal(block, Cursor::Advances, out);
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn target_and_capacity_are_whole_blocks() {
        for (delay, block, target, capacity) in
            [(90, 16, 5, 18), (50, 16, 3, 15), (0, 16, 1, 12), (100, 512, 1, 3), (640, 128, 5, 7)]
        {
            let block = MediaTime::from_millis(block);
            assert_eq!(
                FixedDelay::new(Duration::from_millis(delay)).levels(block),
                (block * target, block * capacity)
            );
        }
    }
}

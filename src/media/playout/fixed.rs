//! The fixed policy: a delay that the user chose, and the way back to it after an upset.

use std::time::Duration;

use super::policy::{Policy, Stage};
use super::timeline::Next;
use super::{Need, PATIENCE, Request};
use crate::base::time::{MediaTime, Span, Time};
use crate::base::trace::Mark;
use crate::media::buffer::Ahead;
use crate::media::dsp::power;

/// What the buffer holds beyond the delay.
const HEADROOM: MediaTime = MediaTime::from_millis(200);
/// A backlog comes in a burst. Packets that stay late for this long have a longer way.
const LASTING_RISE: Duration = Duration::from_millis(150);

/// How long excess delay waits for silence to come out of, before it is cut from speech.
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

/// Packets in a row that were all early, or all behind time.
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
    /// Until something upsets the call, no audio is dropped short of an overflow.
    upset: bool,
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
            upset: false,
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

    /// Mends the delay if it has stayed wrong. Returns how much later the new block should play.
    fn review(&mut self, now: Time, span: Span, stage: &mut Stage) -> MediaTime {
        let (block, level) = (stage.block, span.end() - stage.buffer.cursor());
        let (excess, late) = (level + stage.reserve - self.target(stage), level <= MediaTime::ZERO);
        // On time, a packet finds the target or one block less, by the phase of playout.
        if !late && excess + block >= MediaTime::ZERO {
            self.behind = None;
        } else if late || self.behind.is_some() {
            let streak = Streak::extend(&mut self.behind, now, MediaTime::ZERO - excess);
            if late && now - streak.since >= LASTING_RISE {
                self.note_upset();
                return streak.error;
            }
        }
        if !self.upset || excess < block || self.excess.is_some() {
            self.early = None;
        } else if let streak = Streak::extend(&mut self.early, now, excess)
            && now - streak.since >= PATIENCE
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
            self.excess.take_if(|excess| now >= excess.due && !stage.buffer.holds_pause())
        {
            stage.skip(excess.length.min(stage.buffer.level()));
        }
        MediaTime::ZERO
    }

    /// Drops the silence at the cursor, as far as there is excess delay. A block must be decoded
    /// to be judged, so one that is not silent is left in `out`, and its length is returned.
    fn drop_silence(&mut self, stage: &mut Stage, out: &mut Vec<f32>) -> Option<MediaTime> {
        while let Some(excess) = &mut self.excess {
            let length = match stage.buffer.ahead() {
                Ahead::Pause(room) => room.min(excess.length),
                Ahead::Block(next) => {
                    let length = stage.voice.play(next, stage.buffer.cursor(), out);
                    if power(out) > SILENCE || length > excess.length {
                        return Some(length);
                    }
                    out.clear();
                    length
                }
                Ahead::Loss(..) | Ahead::Nothing => break,
            };
            stage.buffer.advance(length);
            excess.length = excess.length - length;
            self.excess.take_if(|excess| excess.length <= MediaTime::ZERO);
        }
        None
    }
}

impl Policy for FixedDelay {
    fn target(&self, stage: &Stage) -> MediaTime {
        self.levels(stage.block).0
    }

    fn capacity(&self, stage: &Stage) -> MediaTime {
        self.levels(stage.block).1
    }

    fn is_playing(&self) -> bool {
        self.playing
    }

    fn filled_until(&self, stage: &Stage) -> MediaTime {
        stage.buffer.cursor()
    }

    /// At its timestamp, unless the delay needs mending.
    fn place(&mut self, now: Time, next: &Next, stage: &mut Stage) -> Span {
        let (span, cursor) = (next.span, stage.buffer.cursor());
        let on_time = cursor - stage.reserve + self.target(stage) - span.length;
        let start = match self.playing {
            _ if stage.draining => span.start,
            // A pause that the buffer cannot hold gives way to the audio before it.
            false if next.follows_pause() && span.end() - cursor > self.capacity(stage) => {
                span.start.min(on_time.max(next.previous.end()))
            }
            false => span.start,
            // A pause can stretch unheard, so the packet that ends one is never late.
            true if next.follows_pause() && span.end() <= cursor => {
                self.note_upset();
                on_time
            }
            // It can shrink unheard too.
            true if next.follows_pause() && self.upset && span.start - on_time >= stage.block => {
                self.note_upset();
                on_time.max(next.previous.end()).max(cursor)
            }
            // A substitute of another length has run into this block, which need lose nothing.
            true if next.missing == 0 && span.start < cursor && cursor < span.end() => cursor,
            true => span.start + self.review(now, span, stage),
        };
        self.playing |= start >= on_time;
        Span { start, ..span }
    }

    /// After what is in the buffer, and at the wanted delay.
    fn restart(&mut self, _now: Time, at_hand: MediaTime, stage: &Stage) -> MediaTime {
        self.note_upset();
        let tail = stage.buffer.cursor() + stage.buffer.level();
        let on_time = stage.buffer.cursor() - stage.reserve + self.target(stage) - at_hand;
        // Within a block of the wanted delay, unbroken sound matters more.
        if !self.playing || on_time <= tail + stage.block { tail } else { on_time }
    }

    fn note_upset(&mut self) {
        (self.upset, self.behind, self.early) = (true, None, None);
        self.excess = None;
    }

    fn pull(
        &mut self,
        request: Request,
        stage: &mut Stage,
        out: &mut Vec<f32>,
        mark: &mut dyn FnMut(Mark),
    ) -> bool {
        if stage.paused && !self.playing {
            // Nothing more will come for now, so quiet makes up the wanted delay.
            stage.buffer.rewind(self.target(stage) - stage.buffer.level());
            self.playing = true;
        }
        if let Some(length) = self.drop_silence(stage, out) {
            stage.buffer.advance(length);
            return true;
        }
        let Stage { buffer, voice, repairs, .. } = stage;
        let block = voice.block_length();
        let (length, lost) = match (buffer.ahead(), request.need) {
            _ if !self.playing && !stage.draining => return false,
            (Ahead::Block(next), _) => (voice.play(next, buffer.cursor(), out), None),
            (Ahead::Pause(room), _) => (room.min(block), None),
            (_, Need::Soon) => return false,
            (Ahead::Loss(room, next), _) => (room.min(block), Some(next.filter(|_| room <= block))),
            (Ahead::Nothing, _) if stage.draining => return false,
            (Ahead::Nothing, _) if stage.paused => (block, None),
            (Ahead::Nothing, _) => {
                mark(Mark::TimerFilled);
                (block, Some(None))
            }
        };
        if lost.is_none() && !out.is_empty() && self.upset && power(out) <= SILENCE {
            self.last_silence = Some(request.deadline);
        }
        if let Some(next) = lost {
            voice.conceal(length, next, out);
            repairs.concealed = repairs.concealed + length;
        } else if out.is_empty() {
            voice.rest(length, out);
        }
        buffer.advance(length);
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

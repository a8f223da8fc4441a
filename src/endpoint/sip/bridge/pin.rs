//! Asks a phone for a PIN with a tone, and collects its keys.

use std::time::Duration;

use super::leg::Leg;
use crate::base::time::Time;
use crate::endpoint::{Invitation, Outbox};
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::Cadence;
use crate::media::frames::Frames;
use crate::wire::payload::Format;

pub(super) const BLOCK: Duration = Duration::from_millis(20);
const MAX_TRIES: u8 = 3;
const MAX_TIME: Duration = Duration::from_secs(60);
/// Each tone is its pitch, its length and its period. The first asks, and the second says "wrong".
const PROMPT: (f64, Duration, Duration) =
    (880.0, Duration::from_millis(400), Duration::from_secs(3));
const REBUKE: (f64, Duration, Duration) =
    (330.0, Duration::from_millis(150), Duration::from_millis(300));
const REBUKE_LENGTH: Duration = Duration::from_millis(900);

pub(super) struct PinEntry {
    digits: String,
    /// When the PIN was complete.
    pub entered: Option<Time>,
    tries: u8,
    give_up: Time,
    /// Until when the last try is being rebuked.
    rebuked: Option<Time>,
    /// The tone that plays, for a codec, with its encoder.
    tone: Option<(Format, Cadence, Encoder)>,
    next_block: Time,
    block: Frames,
    payload: Vec<u8>,
}

impl PinEntry {
    pub fn new(now: Time) -> Self {
        Self {
            digits: String::new(),
            entered: None,
            tries: 0,
            give_up: now + MAX_TIME,
            rebuked: None,
            tone: None,
            next_block: now,
            block: Frames::default(),
            payload: Vec::new(),
        }
    }

    /// `#` ends the PIN, and `*` begins it anew.
    pub fn press(&mut self, now: Time, key: char) {
        match key {
            _ if self.entered.is_some() || self.tries == MAX_TRIES => {}
            '*' => self.digits.clear(),
            '#' if !self.digits.is_empty() => self.entered = Some(now),
            '0'..='9' => {
                self.digits.push(key);
                self.entered = (self.digits.len() == Invitation::PIN_LENGTH).then_some(now);
            }
            _ => {}
        }
    }

    pub fn pin(&self) -> &str {
        &self.digits
    }

    pub fn reject(&mut self, now: Time) {
        self.digits.clear();
        self.entered = None;
        self.tries += 1;
        self.rebuked = Some(now + REBUKE_LENGTH);
        self.tone = None;
    }

    pub fn has_failed(&self, now: Time) -> bool {
        now >= self.give_up || (self.tries == MAX_TRIES && self.rebuked.is_none())
    }

    /// Sends the blocks that are due. They are silent while the caller types.
    pub fn play(&mut self, now: Time, leg: &mut Leg, outbox: &mut Outbox) {
        let format = leg.path.media.format();
        if self.rebuked.take_if(|until| *until <= now).is_some() {
            self.tone = None;
        }
        self.tone.take_if(|(made_for, ..)| *made_for != format);
        let (_, tone, encoder) = self.tone.get_or_insert_with(|| {
            let (hertz, on, period) = if self.rebuked.is_some() { REBUKE } else { PROMPT };
            (
                format,
                Cadence::new(hertz, format.rate, on, period),
                Encoder::new(format, Quality::default()),
            )
        });
        self.next_block = self.next_block.max(now - 5 * BLOCK);
        while self.next_block <= now {
            self.next_block += BLOCK;
            self.block.reset(
                format.spec(1),
                (BLOCK.as_secs_f64() * f64::from(format.rate)).round() as usize,
            );
            if self.digits.is_empty() {
                self.block.fill_with(|| tone.next().unwrap_or_default());
            }
            self.payload.clear();
            encoder.encode(self.block.view(), &mut self.payload);
            leg.send(now, &self.payload, outbox);
        }
    }
}

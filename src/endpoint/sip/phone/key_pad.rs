//! Presses keys one after another, in step with the blocks of sound.

use std::collections::VecDeque;
use std::time::Duration;

use crate::wire::dtmf::PAUSE;
use crate::wire::rtp::Timestamp;

/// Both are well above the 40 ms that exchanges need (ITU-T Q.24).
const PRESS: Duration = Duration::from_millis(120);
const GAP: Duration = Duration::from_millis(80);
const PAUSE_LENGTH: Duration = Duration::from_secs(1);
/// The end of a press is sent this many times (RFC 4733 §2.5.1.4).
const END_PACKETS: u8 = 3;
pub(super) const MAX_WAITING: usize = 1000;

/// How far a press has come.
#[derive(Clone, Copy)]
pub(super) struct Press {
    pub key: char,
    pub start: Timestamp,
    pub length: Duration,
    pub is_first: bool,
    ends: u8,
}

impl Press {
    pub fn has_ended(&self) -> bool {
        self.ends > 0
    }
}

#[derive(Default)]
pub(super) struct KeyPad {
    pub waiting: VecDeque<char>,
    press: Option<Press>,
    rest: Duration,
}

impl KeyPad {
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.press.is_none() && self.rest.is_zero()
    }

    /// Returns what to send with a block of this timestamp and length.
    pub fn advance(&mut self, timestamp: Timestamp, block: Duration) -> Option<Press> {
        if !self.rest.is_zero() {
            self.rest = self.rest.saturating_sub(block);
            return None;
        }
        let mut press = match self.press.take() {
            Some(press) => Press { is_first: false, ..press },
            None => match self.waiting.pop_front()? {
                PAUSE => {
                    self.rest = PAUSE_LENGTH;
                    return None;
                }
                key => {
                    Press { key, start: timestamp, length: Duration::ZERO, is_first: true, ends: 0 }
                }
            },
        };
        if !press.has_ended() {
            press.length += block;
        }
        press.ends += u8::from(press.length >= PRESS && !press.is_first);
        match press.ends {
            END_PACKETS => self.rest = GAP,
            _ => self.press = Some(press),
        }
        Some(press)
    }
}

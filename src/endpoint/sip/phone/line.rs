//! The one call that a phone has: its sound, its keys and its ringing tone.

use std::time::Duration;

use super::key_pad::KeyPad;
use super::sound::Sound;
use crate::base::time::Time;
use crate::endpoint::sip::agent::{CallId, Cause, Peer};
use crate::endpoint::{AudioPath, Endpoint};
use crate::media::dsp::Cadence;
use crate::media::frames::{Frames, SampleSpec, Sound as Samples};
use crate::media::playout::{Need, Request};

/// The ringing tone of ITU-T E.180: 425 Hz, one second in every five.
const RINGING: (f64, Duration, Duration) = (425.0, Duration::from_secs(1), Duration::from_secs(5));
const BLOCKS_PER_SECOND: usize = 50;

pub(super) struct Line {
    pub id: CallId,
    pub peer: Peer,
    pub sound: Option<Sound>,
    pub answered: Option<Time>,
    /// When to hang up, because the input has ended.
    pub until: Option<Time>,
    pub has_input_ended: bool,
    /// When the peer was last asked whether it is there.
    pub probed: Time,
    /// Since when sound has been due: from the answer, or from the end of a hold.
    pub listening: Time,
    pub is_silence_told: bool,
    /// Why it is over, and since when.
    pub ended: Option<(Cause, Time)>,
    pub key_pad: KeyPad,
    /// Keys that must go by INFO.
    pub keys_to_signal: Vec<char>,
    ringing: Option<Cadence>,
    /// Set by the ringing tone, after which the output must be fed.
    output: Option<SampleSpec>,
    has_played: bool,
    played: Frames,
}

impl Line {
    pub fn new(id: CallId, peer: Peer, now: Time) -> Self {
        Self {
            id,
            peer,
            sound: None,
            answered: None,
            until: None,
            has_input_ended: false,
            probed: now,
            listening: now,
            is_silence_told: false,
            ended: None,
            key_pad: KeyPad::default(),
            keys_to_signal: Vec::new(),
            ringing: None,
            output: None,
            has_played: false,
            played: Frames::default(),
        }
    }

    /// A file takes the rate of its first sound, so `rate` is the best that the call may have.
    pub fn begin_ringing(&mut self, rate: u32) {
        let (hertz, on, period) = RINGING;
        let rate = self.sound.as_ref().map_or(rate, |sound| sound.path.media.format().rate);
        self.ringing = Some(Cadence::new(hertz, rate, on, period));
        self.output.get_or_insert(SampleSpec::mono(rate));
    }

    pub fn is_held(&self) -> bool {
        self.sound.as_ref().is_some_and(|sound| !sound.path.media.flow.sends)
    }

    /// Whether it has ended, and all its sound has been played.
    pub fn is_played_out(&self) -> bool {
        self.ended.is_some() && self.sound.as_ref().is_none_or(|sound| sound.call.is_over())
    }

    /// Sound from the far end takes the place of our own tone (RFC 3960 §3.2).
    fn is_ringing(&self) -> bool {
        let has_early_media =
            self.sound.as_ref().is_some_and(|sound| sound.path.heard_sound.is_some());
        self.answered.is_none() && self.ended.is_none() && !has_early_media
    }
}

impl AudioPath for Line {
    fn capture_block(&self) -> Option<(SampleSpec, usize)> {
        self.answered.and(self.sound.as_ref()?.call.capture_block())
    }

    fn received_block(&self) -> Option<(SampleSpec, usize)> {
        let of_tone = self.output.map(|spec| (spec, spec.rate as usize / BLOCKS_PER_SECOND));
        of_tone.or_else(|| self.sound.as_ref()?.call.received_block())
    }

    fn handle_capture(&mut self, now: Time, block: &mut Frames) {
        let Some(sound) = &mut self.sound else { return };
        let timestamp = sound.call.numbering().timestamp;
        sound.call.handle_capture(now, block);
        // Keys wait while the call is on hold.
        if sound.path.media.flow.sends
            && let Some(press) = self.key_pad.advance(timestamp, block.duration())
            && !sound.send_press(now, press)
            && press.is_first
        {
            self.keys_to_signal.push(press.key);
        }
    }

    fn handle_capture_gap(&mut self, now: Time, frames: u64) {
        self.sound.iter_mut().for_each(|sound| sound.call.handle_capture_gap(now, frames));
    }

    fn handle_output_stall(&mut self) {
        self.sound.iter_mut().for_each(|sound| sound.call.handle_output_stall());
    }

    fn play(&mut self, request: Request) -> Option<Samples<'_>> {
        if let Some(heard) = self.sound.as_mut().and_then(|sound| sound.call.play(request)) {
            self.has_played = true;
            self.played.reset(heard.spec, 0);
            self.played.append(heard);
            return Some(self.played.view());
        }
        // An output that has not begun never runs dry.
        let spec = self.output.filter(|_| request.need == Need::Now || !self.has_played)?;
        self.has_played = true;
        let is_ringing = self.is_ringing();
        self.played.reset(spec, spec.rate as usize / BLOCKS_PER_SECOND);
        if let Some(tone) = self.ringing.as_mut().filter(|_| is_ringing) {
            self.played.fill_with(|| tone.next().unwrap_or_default());
        }
        Some(self.played.view())
    }

    fn buffered(&self) -> Duration {
        self.sound.as_ref().map_or(Duration::ZERO, |sound| sound.call.buffered())
    }
}

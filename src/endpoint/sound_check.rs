//! The endpoint of `conf devices --test`: it beeps, listens, and has no peer.

use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{AudioPath, Controls, Ending, Endpoint, Event};
use crate::media::dsp::{Tone, apply_ramp};
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::playout::Request;

const SPEC: SampleSpec = SampleSpec::mono(44100);
const FRAMES: usize = SPEC.rate as usize / 50;
/// The length of a beep and its period, in blocks. Between beeps, the level meter shows the user's
/// voice without the tone.
const BEEP_BLOCKS: u32 = 25;
const CYCLE_BLOCKS: u32 = 100;
const VOLUME: f32 = 0.3;

pub(crate) struct SoundCheck {
    until: Option<Time>,

    is_over: bool,
    tone: Tone,
    blocks: u32,
    gain: f32,
    block: Frames,
}

impl SoundCheck {
    pub fn new(until: Option<Time>) -> Self {
        let tone = Tone::new(440.0, SPEC.rate);
        Self { until, is_over: false, tone, blocks: 0, gain: 0.0, block: Frames::new(SPEC) }
    }
}

impl Endpoint for SoundCheck {
    fn handle_datagram(&mut self, _now: Time, _route: Route, _datagram: &[u8]) -> bool {
        false
    }

    fn handle_timeout(&mut self, now: Time) {
        self.is_over |= self.until.is_some_and(|until| until <= now);
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        Some(self)
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.until.filter(|_| !self.is_over)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        None
    }

    fn poll_event(&mut self) -> Option<Event> {
        None
    }

    fn ending(&self) -> Option<&Ending> {
        self.is_over.then_some(&Ending::HungUp)
    }
}

impl AudioPath for SoundCheck {
    fn capture_block(&self) -> Option<(SampleSpec, usize)> {
        (!self.is_over).then_some((SPEC, FRAMES))
    }

    fn handle_capture(&mut self, _now: Time, _block: &mut Frames) {}

    fn handle_capture_gap(&mut self, _now: Time, _frames: u64) {}

    fn handle_output_stall(&mut self) {}

    fn play(&mut self, _request: Request) -> Option<Sound<'_>> {
        self.block.clear();
        self.block.samples.extend(self.tone.by_ref().take(FRAMES));
        let gain = if self.blocks < BEEP_BLOCKS { VOLUME } else { 0.0 };
        apply_ramp(self.block.slice_mut(..), std::mem::replace(&mut self.gain, gain), gain);
        self.blocks = (self.blocks + 1) % CYCLE_BLOCKS;
        Some(self.block.view())
    }
}

impl Controls for SoundCheck {
    fn hang_up(&mut self, _now: Time) {
        self.is_over = true;
    }
}

//! Inputs and outputs that keep time by the system's clock.

use std::time::Duration;

use super::Signal;
use super::file::SoundWriter;
use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::Notice;
use crate::endpoint::driver::{Input, Output};
use crate::media::dsp::Tone;
use crate::media::frames::{Frames, Sound};
use crate::media::pace::{Demand, PlayoutClock, RecordingClock, Supply};

pub(super) struct Silence;

impl Signal for Silence {
    fn fill(&mut self, block: &mut Frames) {
        block.samples.fill(0.0);
    }
}

pub(super) struct ToneSignal {
    hertz: f64,
    tone: Option<(u32, Tone)>,
}

impl ToneSignal {
    pub fn new(hertz: f64) -> Self {
        Self { hertz, tone: None }
    }
}

impl Signal for ToneSignal {
    fn fill(&mut self, block: &mut Frames) {
        let rate = block.spec.rate;
        self.tone.take_if(|(made_for, _)| *made_for != rate);
        // A tone that the rate cannot carry is filtered out, not folded down to another pitch.
        let hertz = if self.hertz < f64::from(rate) / 2.0 { self.hertz } else { 0.0 };
        let (_, tone) = self.tone.get_or_insert_with(|| (rate, Tone::new(hertz, rate)));
        block.fill_with(|| tone.next().unwrap_or_default());
    }
}

/// A signal, handed out at the pace of a microphone.
pub(crate) struct Paced<S> {
    signal: S,
    clock: Option<RecordingClock>,
    block: Duration,
}

impl<S> Paced<S> {
    pub fn new(signal: S) -> Self {
        Self { signal, clock: None, block: Duration::ZERO }
    }
}

impl<S: Signal> Input for Paced<S> {
    fn poll(&mut self, now: Time, block: &mut Frames) -> Result<Option<Supply>> {
        self.block = block.duration();
        let supply = self.clock.get_or_insert(RecordingClock::new(now)).poll(now, self.block);
        match supply {
            Some(Supply::Block) => self.signal.fill(block),
            Some(Supply::Gap(blocks)) => self.signal.skip(block.spec, blocks * block.len() as u64),
            None => {}
        }
        Ok(supply)
    }

    fn deadline(&self) -> Option<Time> {
        self.clock.as_ref().map(|clock| clock.deadline(self.block))
    }

    fn has_ended(&self) -> bool {
        self.signal.has_ended()
    }

    fn stop(&mut self) {
        if self.clock.take().is_some() {
            self.signal.rewind();
        }
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.signal.poll_notice()
    }
}

/// Takes sound at the pace of a speaker, into a file or into nothing.
pub(super) struct Recorder {
    file: Option<SoundWriter>,
    clock: PlayoutClock,
}

impl Recorder {
    pub fn new(file: Option<SoundWriter>) -> Self {
        Self { file, clock: PlayoutClock::default() }
    }
}

impl Output for Recorder {
    fn poll(&mut self, now: Time) -> Result<Option<Demand>> {
        let demand = self.clock.poll(now);
        if let (Some(Demand::Stalled(silence)), Some(file)) = (demand, &mut self.file) {
            file.write_silence(silence);
        }
        Ok(demand)
    }

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()> {
        self.clock.advance(now, sound.duration());
        self.file.iter_mut().for_each(|file| file.write(sound));
        Ok(())
    }

    fn deadline(&self, now: Time, buffered: Duration) -> Option<Time> {
        self.clock.deadline(now, buffered)
    }

    fn finish(&mut self, now: Time) -> Result<Option<Duration>> {
        self.file.iter_mut().for_each(SoundWriter::flush);
        Ok(self.clock.finish(now))
    }

    fn stop(&mut self) {
        self.clock = PlayoutClock::default();
    }
}

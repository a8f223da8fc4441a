//! A program in the place of the microphone and the speaker.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::error::CallError;
use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::driver::{Observer, Output, Switches};
use crate::endpoint::{Command, CommandError, Controls, Event, Notice, RoomId};
use crate::io::audio::Signal;
use crate::media::dsp::Resampler;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::pace::{Demand, PlayoutClock};

/// Samples a second, of the sound that a [`CallHandler`] gives and takes.
///
/// ```
/// assert_eq!(conf::SampleRate::new(16_000)?.hertz(), 16_000);
/// assert!(conf::SampleRate::new(0).is_err());
/// # Ok::<(), conf::CallError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampleRate(u32);

impl SampleRate {
    const ALLOWED: RangeInclusive<u32> = 8000..=192_000;

    /// From 8000 to 192,000.
    pub fn new(hertz: u32) -> Result<Self, CallError> {
        let rate = Self::ALLOWED.contains(&hertz).then_some(Self(hertz));
        rate.ok_or_else(|| {
            CallError::Invalid(format!("a sample rate is 8000 to 192000 Hz, not {hertz}"))
        })
    }

    /// The rate as a number.
    pub fn hertz(self) -> u32 {
        self.0
    }
}

/// 48,000, which Opus needs no conversion for.
impl Default for SampleRate {
    fn default() -> Self {
        Self(48_000)
    }
}

/// What happens in a [`Call`](crate::Call) besides sound. Names and chat are other people's text, unchecked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallEvent {
    /// Who is in the room now, ourselves included.
    Participants(Vec<String>),
    /// A line of the room's chat. Our own lines come back too.
    #[non_exhaustive]
    Chat {
        /// Who wrote it.
        name: String,
        /// What they wrote.
        text: String,
    },
    /// A line of the room's chat from before we joined. Up to 100 come, oldest first, before any new
    /// line.
    #[non_exhaustive]
    EarlierChat {
        /// Who wrote it.
        name: String,
        /// What they wrote.
        text: String,
    },
    /// Something is wrong, but the call goes on. The text is for people to read.
    Warning(String),
}

/// The program's side of a [`Call`](crate::Call). Sound is from -1 to 1, at the call's
/// [`SampleRate`]. It is mono, or has the call's [`channels`](crate::CallOptions::channels) interleaved.
/// The methods run on the call's own loop, so each should return within a few milliseconds.
pub trait CallHandler {
    /// Fills `samples` with what to send next. They are silent to begin with. It is called at the pace of a microphone.
    fn capture(&mut self, _samples: &mut [f32]) {}

    /// Takes what the others say, after the jitter buffer and loss concealment. It is called at the pace of a speaker.
    fn play(&mut self, _samples: &[f32]) {}

    /// Takes everything else.
    fn event(&mut self, _event: CallEvent) {}
}

/// Converts between the handler's rate and channels and the call's, in one direction.
pub(super) struct Converter<'a, H> {
    handler: &'a RefCell<H>,
    spec: SampleSpec,
    resampler: Resampler,
    converted: Frames,
    block: Frames,
    clock: PlayoutClock,
}

impl<'a, H> Converter<'a, H> {
    pub fn new(handler: &'a RefCell<H>, spec: SampleSpec) -> Self {
        Self {
            handler,
            spec,
            resampler: Resampler::default(),
            converted: Frames::new(spec),
            block: Frames::new(spec),
            clock: PlayoutClock::default(),
        }
    }
}

impl<H: CallHandler> Signal for Converter<'_, &mut H> {
    fn fill(&mut self, block: &mut Frames) {
        self.converted.set_spec(block.spec);
        while self.converted.len() < block.len() {
            self.block.reset(self.spec, self.spec.rate as usize / 100);
            self.handler.borrow_mut().capture(&mut self.block.samples);
            for sample in &mut self.block.samples {
                *sample = if sample.is_nan() { 0.0 } else { sample.clamp(-1.0, 1.0) };
            }
            self.resampler.push(self.block.view(), &mut self.converted);
        }
        let ready = self.converted.slice(..block.len());
        block.samples.copy_from_slice(ready.samples);
        self.converted.remove(..block.len());
    }
}

impl<H: CallHandler> Output for Converter<'_, &mut H> {
    fn poll(&mut self, now: Time) -> Result<Option<Demand>> {
        Ok(self.clock.poll(now))
    }

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()> {
        self.clock.advance(now, sound.duration());
        self.converted.clear();
        self.resampler.push(*sound, &mut self.converted);
        self.handler.borrow_mut().play(&self.converted.samples);
        Ok(())
    }

    fn deadline(&self, now: Time, _buffered: Duration) -> Option<Time> {
        self.clock.deadline(now, Duration::ZERO)
    }

    fn finish(&mut self, now: Time) -> Result<Option<Duration>> {
        Ok(self.clock.finish(now))
    }
}

/// Passes events to the handler, and chat from other threads to the call.
pub(super) struct Messenger<'a, H> {
    pub handler: &'a RefCell<H>,
    pub chat: Receiver<String>,
}

impl<H: CallHandler> Observer for Messenger<'_, &mut H> {
    fn notice(&mut self, event: &Event) {
        let event = match event {
            Event::Notice(Notice::Present(names)) => CallEvent::Participants(names.clone()),
            Event::Notice(Notice::Said { name, text }) => {
                CallEvent::Chat { name: name.clone(), text: text.clone() }
            }
            Event::Notice(Notice::SaidEarlier { name, text }) => {
                CallEvent::EarlierChat { name: name.clone(), text: text.clone() }
            }
            Event::Notice(notice @ Notice::Recording(_)) => CallEvent::Warning(notice.to_string()),
            Event::Notice(notice) if notice.is_warning() => CallEvent::Warning(notice.to_string()),
            Event::Unplayable { from, why } => {
                CallEvent::Warning(format!("ignoring {from}: {why}"))
            }
            _ => return,
        };
        self.handler.borrow_mut().event(event);
    }

    fn warn(&mut self, warning: String) {
        self.handler.borrow_mut().event(CallEvent::Warning(warning));
    }

    fn update(&mut self, now: Time, controls: &mut dyn Controls, _: &mut Switches) -> Option<Time> {
        while let Ok(text) = self.chat.try_recv() {
            match controls.handle_command(now, Command::Say(RoomId::FIRST, text)) {
                Ok(()) | Err(CommandError::Unsupported) => {}
                Err(error) => self.warn(error.to_string()),
            }
        }
        None
    }
}

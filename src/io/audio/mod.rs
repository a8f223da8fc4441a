//! Where sound comes from and where it goes: devices, files, or nothing.

mod device;
mod file;
mod paced;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use device::{Direction, list_devices};
pub(crate) use file::{FileSignal, WavWriter};
use mio::Waker;
pub(crate) use paced::Paced;

use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::Notice;
use crate::io::clock::Clock;
use crate::media::pace::{Demand, Sound, Supply};

/// Starts recording at the first `poll`.
pub(crate) trait Input {
    /// Fills `block` if so much has been recorded. The rate and the length may change at any call.
    fn poll(&mut self, now: Time, rate: u32, block: &mut [f32]) -> Result<Option<Supply>>;

    /// When to poll again, if nothing wakes the loop sooner.
    fn deadline(&self) -> Option<Time>;

    /// Whether the last sample of a file has been handed out.
    fn has_ended(&self) -> bool {
        false
    }

    fn poll_notice(&mut self) -> Option<Notice>;

    /// How often a device has lost sound. `None` for what is no device.
    fn overruns(&self) -> Option<u64> {
        None
    }
}

/// Sound that is there whenever it is asked for.
pub(crate) trait Signal {
    fn fill(&mut self, rate: u32, block: &mut [f32]) -> Result<()>;

    /// Passes over `frames`, if that makes any difference.
    fn skip(&mut self, _rate: u32, _frames: u64) -> Result<()> {
        Ok(())
    }

    fn has_ended(&self) -> bool {
        false
    }

    fn take_warning(&mut self) -> Option<String> {
        None
    }
}

pub(crate) trait Output {
    /// Gets ready for sound that will probably have this rate. It comes before the first `poll`.
    fn prepare(&mut self, _rate: u32) {}

    fn poll(&mut self, now: Time) -> Result<Option<Demand>>;

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()>;

    /// When to poll again, if nothing wakes the loop sooner. `buffered` is the length of the next
    /// block if that has come, and else zero.
    fn deadline(&self, now: Time, buffered: Duration) -> Option<Time>;

    /// Takes the place of `poll` after the last `write`. Once all has been played, returns the
    /// time from the start of the first block to the end of the last.
    fn finish(&mut self, now: Time) -> Result<Option<Duration>>;

    fn poll_notice(&mut self) -> Option<Notice> {
        None
    }

    /// How often a device has gone without sound. `None` for what is no device.
    fn underruns(&self) -> Option<u64> {
        None
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum InputChoice {
    /// By name, or the default one.
    Device(Option<String>),
    File(PathBuf),
    Tone(f64),
    Silence,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum OutputChoice {
    /// By name, or the default one.
    Device(Option<String>),
    File(PathBuf),
    Discard,
}

/// What a device is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Latency {
    /// As little as the host turns out to allow.
    Least,
    /// Enough to ride out a busy machine.
    Safe,
}

impl InputChoice {
    pub fn path(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }

    /// `channel` picks one of a device's channels, from 1.
    pub fn open(
        &self,
        channel: Option<u16>,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Box<dyn Input>> {
        Ok(match self {
            Self::Device(name) => {
                Box::new(device::Microphone::new(name.as_deref(), channel, latency, waker, clock)?)
            }
            Self::File(path) => Box::new(Paced::new(FileSignal::open(path)?)),
            Self::Tone(hertz) => Box::new(Paced::new(paced::ToneSignal::new(*hertz))),
            Self::Silence => Box::new(Paced::new(paced::Silence)),
        })
    }
}

impl OutputChoice {
    pub fn path(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }

    pub fn open(
        &self,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Box<dyn Output>> {
        Ok(match self {
            Self::Device(name) => {
                Box::new(device::Speaker::new(name.as_deref(), latency, waker, clock)?)
            }
            Self::File(path) => Box::new(paced::Recorder::new(Some(WavWriter::create(path)?))),
            Self::Discard => Box::new(paced::Recorder::new(None)),
        })
    }
}

//! Where sound comes from and where it goes: devices, files, or nothing.

mod device;
mod file;
mod paced;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use device::{Direction, list_devices};
pub(crate) use file::{
    FileLayout, FileSignal, RawFormat, ReadOptions, STANDARD_INPUT, SoundWriter,
};
use mio::Waker;
pub(crate) use paced::Paced;

use crate::base::error::Result;
use crate::endpoint::Notice;
use crate::endpoint::driver::{Input, Output};
use crate::io::clock::Clock;
use crate::io::writer::Writers;
use crate::media::frames::{Frames, SampleSpec};

/// Sound that is there whenever it is asked for.
pub(crate) trait Signal {
    fn fill(&mut self, block: &mut Frames);

    /// Passes over `frames`, if that makes any difference.
    fn skip(&mut self, _spec: SampleSpec, _frames: u64) {}

    /// Goes back to its start, if it has one.
    fn rewind(&mut self) {}

    fn has_ended(&self) -> bool {
        false
    }

    fn poll_notice(&mut self) -> Option<Notice> {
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
    /// The same, with periods as short as the call's blocks, and on JACK if that runs.
    Music,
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
        reading: ReadOptions,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Box<dyn Input>> {
        Ok(match self {
            Self::Device(name) => {
                Box::new(device::Microphone::new(name.as_deref(), channel, latency, waker, clock)?)
            }
            Self::File(path) => Box::new(Paced::new(FileSignal::open(path, reading)?)),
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
        layout: FileLayout,
        writers: &mut Writers,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Box<dyn Output>> {
        Ok(match self {
            Self::Device(name) => {
                Box::new(device::Speaker::new(name.as_deref(), latency, waker, clock)?)
            }
            Self::File(path) => {
                Box::new(paced::Recorder::new(Some(SoundWriter::create(path, layout, writers)?)))
            }
            Self::Discard => Box::new(paced::Recorder::new(None)),
        })
    }
}

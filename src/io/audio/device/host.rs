//! Types shared by the back ends.

use std::time::Duration;

use cpal::{Error, ErrorKind, SampleFormat, StreamConfig};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Host {
    #[cfg(feature = "pipewire")]
    PipeWire,
    /// PulseAudio's protocol, which PipeWire speaks too.
    Pulse,
    Alsa,
    #[cfg(feature = "jack")]
    Jack,
}

/// A device that can be chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub name: String,
    pub description: String,
    pub is_default: bool,
    pub(super) host: Host,
}

/// How a stream should be opened. A device comes as close as it can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Preference {
    pub rate: u32,
    /// The least that would do. A microphone gives all that it has.
    pub channels: u16,
    /// The time between callbacks.
    pub period: Duration,
}

/// A device, and a configuration that it takes.
pub(super) struct Device {
    pub inner: cpal::Device,
    pub config: StreamConfig,
    pub sample_format: SampleFormat,
    /// False for ALSA's plug-ins. They can spin, and the kernel kills a real-time thread that does.
    pub may_be_real_time: bool,
}

/// The cause of an error, as the end of a sentence about the device.
pub(super) fn explain(error: &Error) -> String {
    match error.kind() {
        ErrorKind::DeviceBusy => "it is busy with another program".into(),
        ErrorKind::DeviceNotAvailable => "no such sound device is connected".into(),
        ErrorKind::DeviceChanged => "the system has switched to another device".into(),
        ErrorKind::PermissionDenied => "permission denied".into(),
        ErrorKind::HostUnavailable => "its sound server has gone".into(),
        ErrorKind::StreamInvalidated => format!("its sound server has ended the stream ({error})"),
        ErrorKind::InvalidInput => error.to_string(),
        _ => format!("the sound device or its server failed ({error})"),
    }
}

//! Finding a device by name, and a way to open it.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cpal::traits::{DeviceTrait, HostTrait};
use cpal::{BufferSize, ErrorKind, SampleFormat, StreamConfig, SupportedBufferSize};

use super::{Direction, SHORT_PERIOD};
use crate::error::{Error, Result};
use crate::time::frames_in;

const DEFAULT: &str = "default";
/// ALSA's device that takes and gives samples without keeping time.
const CLOCKLESS: &str = "null";
const LONGEST_ANSWER: Duration = Duration::from_millis(1800);

/// A device that has been opened once in this configuration.
#[derive(Clone)]
pub(super) struct Device {
    pub inner: cpal::Device,
    /// For messages, such as `the microphone "default"`.
    pub label: String,
    pub config: StreamConfig,
    pub sample_format: SampleFormat,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub name: String,
    pub description: String,
}

impl Device {
    /// `period` is the wanted time between callbacks.
    pub fn find(direction: Direction, wanted: Option<&str>, period: Duration) -> Result<Self> {
        let wanted = wanted.unwrap_or(DEFAULT).to_owned();
        let device = format!("the {direction} \"{wanted}\"");
        let found = in_time(move || {
            let mut candidates = candidates(direction, wanted != DEFAULT);
            let listings: Vec<_> = candidates.iter().map(|(listing, _)| listing.clone()).collect();
            let (listing, inner) = candidates.swap_remove(choose(&listings, &wanted)?);
            let (config, sample_format) =
                try_open(&inner, direction, period).map_err(|error| explain(&error))?;
            let label = format!("the {direction} \"{}\"", listing.name);
            Ok(Self { inner, label, config, sample_format })
        });
        found
            .unwrap_or_else(|| Err(Error::SoundSystemHangs.to_string()))
            .map_err(|cause| Error::OpenDevice { device, cause })
    }

    /// The same device with another period, if it has that.
    pub fn with_period(&self, direction: Direction, period: Duration) -> Option<Self> {
        let inner = self.inner.clone();
        let (config, sample_format) = in_time(move || try_open(&inner, direction, period))?.ok()?;
        let other = Self { config, sample_format, ..self.clone() };
        let is_alike = config.sample_rate == self.config.sample_rate;
        (is_alike && other.period()? != self.period()?).then_some(other)
    }

    /// In frames, unless the device chooses.
    pub fn period(&self) -> Option<usize> {
        match self.config.buffer_size {
            BufferSize::Fixed(frames) => Some(frames as usize),
            BufferSize::Default => None,
        }
    }
}

/// The devices that open, or would if they were not busy.
pub(crate) fn list_devices(direction: Direction) -> Result<Vec<Listing>> {
    let mut usable = Vec::new();
    for (mut listing, device) in
        in_time(move || candidates(direction, true)).ok_or(Error::SoundSystemHangs)?
    {
        match in_time(move || try_open(&device, direction, SHORT_PERIOD)) {
            Some(Ok(_)) => {}
            Some(Err(error)) if error.kind() == ErrorKind::DeviceBusy => {
                listing.description += " (busy)"
            }
            Some(Err(_)) => continue,
            // cpal opens one device at a time, so the rest would wait behind this one.
            None => return Err(Error::SoundSystemHangs),
        }
        usable.push(listing);
    }
    Ok(usable)
}

pub(super) fn explain(error: &cpal::Error) -> String {
    match error.kind() {
        ErrorKind::DeviceBusy => "it is busy with another program".into(),
        ErrorKind::DeviceNotAvailable => "no such sound device is connected".into(),
        ErrorKind::DeviceChanged => "the system has switched to another device".into(),
        ErrorKind::PermissionDenied => "permission denied".into(),
        _ => format!("the sound device or its server failed ({error})"),
    }
}

fn in_time<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || sender.send(work())).ok()?;
    receiver.recv_timeout(LONGEST_ANSWER).ok()
}

fn candidates(direction: Direction, with_named: bool) -> Vec<(Listing, cpal::Device)> {
    let host = cpal::default_host();
    let default = match direction {
        Direction::Input => host.default_input_device(),
        Direction::Output => host.default_output_device(),
    };
    let listing =
        Listing { name: DEFAULT.into(), description: format!("the system's {direction}") };
    let named = with_named.then(|| host.devices().ok()).flatten().into_iter().flatten();
    let named = named.filter_map(|device| {
        let name = device.id().ok()?.id().to_owned();
        let description = device.description().ok()?.name().to_owned();
        let fits = match direction {
            Direction::Input => device.supports_input(),
            Direction::Output => device.supports_output(),
        };
        (fits && name != DEFAULT && name != CLOCKLESS)
            .then_some((Listing { name, description }, device))
    });
    default.map(|device| (listing, device)).into_iter().chain(named).collect()
}

/// A whole name goes before a part of one, and that before a part of a description.
fn choose(listings: &[Listing], wanted: &str) -> Result<usize, String> {
    let holds = |text: &str| text.to_lowercase().contains(&wanted.to_lowercase());
    let rules: [&dyn Fn(&Listing) -> bool; 3] =
        [&|each| each.name == wanted, &|each| holds(&each.name), &|each| holds(&each.description)];
    for rule in rules {
        let matches: Vec<_> = listings.iter().enumerate().filter(|(_, each)| rule(each)).collect();
        match matches[..] {
            [] => {}
            [(index, _)] => return Ok(index),
            _ => {
                let names: Vec<_> = matches.iter().map(|(_, each)| each.name.as_str()).collect();
                return Err(format!("that fits several devices ({})", names.join(", ")));
            }
        }
    }
    Err("no sound device has that name".into())
}

/// Opens the device in its own format, with this period if it allows that, and closes it again.
fn try_open(
    device: &cpal::Device,
    direction: Direction,
    period: Duration,
) -> Result<(StreamConfig, SampleFormat), cpal::Error> {
    let native = match direction {
        Direction::Input => device.default_input_config()?,
        Direction::Output => device.default_output_config()?,
    };
    let mut period = frames_in(period, native.sample_rate()) as u32;
    if let SupportedBufferSize::Range { min, max } = *native.buffer_size() {
        period = period.min(max).max(min);
    }
    let format = native.sample_format();
    let open = |buffer_size| {
        let config = StreamConfig { buffer_size, ..native.config() };
        match direction {
            Direction::Input => {
                device.build_input_stream_raw(config, format, |_, _| {}, drop, None)
            }
            Direction::Output => {
                device.build_output_stream_raw(config, format, |_, _| {}, drop, None)
            }
        }
        .map(|_closed_at_once| (config, format))
    };
    open(BufferSize::Fixed(period)).or_else(|_| open(BufferSize::Default))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unique_part_of_a_name_is_enough() {
        let listings = [("hw:0", "Built-in"), ("plughw:0", "Built-in"), ("hw:1", "USB Headset")]
            .map(|(name, description)| Listing {
                name: name.into(),
                description: description.into(),
            });
        assert_eq!(choose(&listings, "hw:0"), Ok(0));
        assert_eq!(choose(&listings, "PLUG"), Ok(1));
        assert_eq!(choose(&listings, "headset"), Ok(2));
        assert_eq!(
            choose(&listings, "built"),
            Err("that fits several devices (hw:0, plughw:0)".into())
        );
        assert_eq!(choose(&listings, "hdmi"), Err("no sound device has that name".into()));
    }
}

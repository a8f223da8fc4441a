//! Sound cards and ALSA's other devices, through cpal's host for ALSA.

use alsa::pcm::{HwParams, PCM};
use cpal::traits::{DeviceTrait, HostTrait};
use cpal::{BufferSize, DeviceId, Error, ErrorKind, HostId, StreamConfig, SupportedBufferSize};

use super::Direction;
use super::host::{Device, Host, Listing, Preference};
use crate::base::time::frames_in;

pub(super) const DEFAULT: &str = "default";
/// ALSA's null device, which has no clock.
const CLOCKLESS: &str = "null";
/// Plug-ins offer this many channels or more, whatever is behind them.
const ANY_CHANNELS: u32 = 32;

/// Every device that ALSA's configuration names. Not all of them open.
pub(super) fn list(direction: Direction) -> Vec<Listing> {
    let listing = |name: String, description| Listing {
        is_default: name == DEFAULT,
        name,
        description,
        host: Host::Alsa,
    };
    let devices = cpal::host_from_id(HostId::Alsa).and_then(|host| host.devices());
    let named = devices.into_iter().flatten().filter_map(|device| {
        let name = device.id().ok()?.id().to_owned();
        let description = device.description().ok()?.name().to_owned();
        (direction.is_supported_by(&device) && name != DEFAULT && name != CLOCKLESS)
            .then(|| listing(name, description))
    });
    std::iter::once(listing(DEFAULT.into(), format!("the system's {direction}")))
        .chain(named)
        .collect()
}

/// ALSA's own name for a device that is spelled as `arecord -l` suggests, such as `hw:1,0`.
pub(super) fn full_name(name: &str) -> Option<String> {
    let device =
        cpal::host_from_id(HostId::Alsa).ok()?.device_by_id(&DeviceId::new(HostId::Alsa, name))?;
    Some(device.id().ok()?.id().into())
}

/// The device in its own rate and format, with this period if it allows that.
pub(super) fn device(
    direction: Direction,
    name: Option<&str>,
    preference: Preference,
) -> Result<Device, Error> {
    let name = name.unwrap_or(DEFAULT);
    match configure(direction, name, preference) {
        // cpal lacks some formats, such as S24_3LE. A card's `plughw` converts them.
        Err(error) if error.kind() == ErrorKind::UnsupportedConfig => configure(
            direction,
            &format!("plug{name}"),
            preference,
        )
        .map_err(|error| {
            if error.kind() == ErrorKind::DeviceBusy {
                return error;
            }
            let remedy = "conf cannot use its sample format. Name the card as plughw:CARD,DEVICE, \
                              or put a plug device before it in ~/.asoundrc";
            Error::with_message(ErrorKind::InvalidInput, remedy)
        }),
        other => other,
    }
}

fn configure(direction: Direction, name: &str, preference: Preference) -> Result<Device, Error> {
    let host = cpal::host_from_id(HostId::Alsa)?;
    let inner = match name {
        // The configuration need not list the default device.
        DEFAULT => host.default_output_device(),
        _ => host.devices()?.find(|device| device.id().is_ok_and(|id| id.id() == name)),
    };
    let inner = inner.ok_or(ErrorKind::DeviceNotAvailable)?;
    let native = direction.default_config(&inner)?;
    let sample_format = native.sample_format();
    let card = Card::behind(name, direction).unwrap_or_default();
    let channels =
        card.channels.filter(|_| direction == Direction::Input).unwrap_or(native.channels());
    // A microphone's plug-in would make up the channels that its card lacks.
    let channels =
        if direction == Direction::Output { channels.max(preference.channels) } else { channels };

    let mut period = frames_in(preference.period, native.sample_rate()) as u32;
    if let SupportedBufferSize::Range { min, max } = *native.buffer_size() {
        period = period.min(max).max(min);
    }
    let try_open = |channels, buffer_size| {
        let config = StreamConfig { channels, buffer_size, ..native.config() };
        let closed_at_once = match direction {
            Direction::Input => {
                inner.build_input_stream_raw(config, sample_format, |_, _| {}, drop, None)
            }
            Direction::Output => {
                inner.build_output_stream_raw(config, sample_format, |_, _| {}, drop, None)
            }
        };
        closed_at_once.map(|_| config)
    };
    let config = try_open(channels, BufferSize::Fixed(period))
        .or_else(|_| try_open(channels, BufferSize::Default))
        .or_else(|_| try_open(native.channels(), BufferSize::Fixed(period)))
        .or_else(|_| try_open(native.channels(), BufferSize::Default))?;
    Ok(Device { inner, config, sample_format, may_be_real_time: card.is_hardware })
}

/// The device at the end of a chain of plug-ins. cpal sees only the first plug-in.
#[derive(Default)]
struct Card {
    channels: Option<u16>,
    is_hardware: bool,
}

impl Card {
    fn behind(name: &str, direction: Direction) -> alsa::Result<Self> {
        let direction = match direction {
            Direction::Input => alsa::Direction::Capture,
            Direction::Output => alsa::Direction::Playback,
        };
        let pcm = PCM::new(name, direction, true)?;
        let parameters = HwParams::any(&pcm)?;
        // A plug-in passes on as many of these channels as the card has.
        parameters.set_channels_near(ANY_CHANNELS)?;
        parameters.set_rate_near(48000, alsa::ValueOr::Nearest)?;
        parameters.set_buffer_size_near(4096)?;
        pcm.hw_params(&parameters)?;
        let mut dump = alsa::Output::buffer_open()?;
        pcm.dump(&mut dump)?;
        Ok(Self::from_dump(&dump.to_string()))
    }

    /// ALSA has no other way to look behind a plug-in than the text that `aplay -v` prints.
    fn from_dump(dump: &str) -> Self {
        let is_hardware = dump.contains("Hardware PCM");
        let counts = dump.lines().filter_map(|line| {
            line.trim_start()
                .strip_prefix("channels")?
                .trim_start()
                .strip_prefix(':')?
                .trim()
                .parse::<u16>()
                .ok()
        });
        let channels = counts.min().filter(|&count| is_hardware || u32::from(count) < ANY_CHANNELS);
        Self { channels, is_hardware }
    }
}

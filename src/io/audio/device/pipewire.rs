//! PipeWire's devices, through cpal's host for it. Each callback is one cycle of the graph.

use cpal::traits::{DeviceTrait, HostTrait};
use cpal::{BufferSize, Error, ErrorKind, HostId, SampleFormat, StreamConfig, SupportedBufferSize};

use super::host::{Device, Host, Listing, Preference};
use super::{Direction, pulse};
use crate::base::time::frames_in;

/// What cpal lists besides the server's own devices.
const DEFAULTS: [&str; 3] = ["sink_default", "input_default", "output_default"];

/// For a PipeWire that does not speak PulseAudio's protocol. cpal does not tell which is the default.
pub(super) fn list(direction: Direction) -> Option<Vec<Listing>> {
    let devices = cpal::host_from_id(HostId::PipeWire).ok()?.devices().ok()?;
    let listings =
        devices.filter(|device| direction.is_supported_by(device)).filter_map(|device| {
            let name = name_of(&device).filter(|name| !DEFAULTS.contains(&name.as_str()))?;
            let description = device.description().ok()?.name().to_owned();
            let is_monitor = direction == Direction::Input && device.supports_output();
            Some(Listing {
                name: if is_monitor { name + ".monitor" } else { name },
                description: if is_monitor {
                    format!("Monitor of {description}")
                } else {
                    description
                },
                is_default: false,
                host: Host::PipeWire,
            })
        });
    Some(listings.collect())
}

pub(super) fn device(
    direction: Direction,
    name: Option<&str>,
    preference: Preference,
) -> Result<Device, Error> {
    // cpal does not list virtual devices, such as a noise filter. PulseAudio's protocol has them.
    native_device(direction, name, preference)
        .or_else(|error| pulse::device(direction, name, preference).map_err(|_| error))
}

fn native_device(
    direction: Direction,
    name: Option<&str>,
    preference: Preference,
) -> Result<Device, Error> {
    let host = cpal::host_from_id(HostId::PipeWire)?;
    let inner = match (name, direction) {
        (None, Direction::Input) => host.default_input_device(),
        (None, Direction::Output) => host.default_output_device(),
        (Some(name), _) => {
            // A speaker's monitor is no node of its own.
            let node = name.strip_suffix(".monitor").unwrap_or(name);
            host.devices()?.find(|device| {
                direction.is_supported_by(device)
                    && name_of(device).is_some_and(|own| own == name || own == node)
            })
        }
    };
    let inner = inner.ok_or(ErrorKind::DeviceNotAvailable)?;
    let native = direction.default_config(&inner)?;
    let channels = match (direction, name) {
        // cpal names no positions, and PipeWire would play one channel on the left alone.
        (Direction::Output, _) => preference.channels.min(native.channels()).max(2),
        (Direction::Input, Some(_)) => native.channels(),
        // cpal gives the default device two channels, whatever it has.
        (Direction::Input, None) => pulse::device(direction, None, preference)
            .map_or(native.channels(), |default| default.config.channels),
    };
    let period = frames_in(preference.period, preference.rate) as u32;
    let buffer_size = match *native.buffer_size() {
        SupportedBufferSize::Range { min, max } if (min..=max).contains(&period) => {
            BufferSize::Fixed(period)
        }
        _ => BufferSize::Default,
    };
    let config = StreamConfig { channels, sample_rate: preference.rate, buffer_size };
    Ok(Device { inner, config, sample_format: SampleFormat::F32, may_be_real_time: true })
}

fn name_of(device: &cpal::Device) -> Option<String> {
    Some(device.id().ok()?.id().into())
}

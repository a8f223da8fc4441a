//! JACK, through cpal's host for it. libjack is loaded only when it is wanted.
//!
//! A microphone is the client `NAME_in`, and a speaker `NAME_out`. The server sets rate and period.

use cpal::platform::JackHost;
use cpal::traits::HostTrait;
use cpal::{BufferSize, Error, ErrorKind, SampleFormat, StreamConfig};

use super::Direction;
use super::host::{Device, Host, Listing};

const NAME: &str = "jack";
/// JACK allows 63 bytes, and cpal adds `_out`.
const MAX_CLIENT_NAME: usize = 56;

/// For `jack`, whose ports are connected to the sound card's, or `jack:NAME`, whose ports are not.
pub(super) fn listing(wanted: &str) -> Option<Listing> {
    (wanted == NAME || client_name(wanted).is_some()).then(|| Listing {
        name: wanted.into(),
        description: "the JACK server; jack:NAME leaves the ports for you to connect".into(),
        is_default: false,
        host: Host::Jack,
    })
}

/// `None` unless a server runs.
pub(super) fn running(direction: Direction) -> Option<Listing> {
    listing(NAME).filter(|_| device(direction, None, 0).is_ok())
}

pub(super) fn device(
    direction: Direction,
    name: Option<&str>,
    channels: u16,
) -> Result<Device, Error> {
    type JackDevice = <JackHost as HostTrait>::Device;
    let refusal = |why| Error::with_message(ErrorKind::InvalidInput, why);
    let chosen = name.and_then(client_name);
    let client = chosen.unwrap_or("conf");
    if !(1..=MAX_CLIENT_NAME).contains(&client.len()) || client.contains([':', '\0']) {
        return Err(refusal("a JACK client's name has 1 to 56 bytes, and no colon"));
    }
    let inner = match direction {
        Direction::Input => JackDevice::default_input_device(client, chosen.is_none(), false),
        Direction::Output => JackDevice::default_output_device(client, chosen.is_none(), false),
    };
    let inner = inner
        .map_err(|_| refusal("no JACK server runs, or libjack is missing; start jackd first"))?;
    let sample_rate = inner.default_config()?.sample_rate();
    let config =
        StreamConfig { channels: channels.max(2), sample_rate, buffer_size: BufferSize::Default };
    // JACK gives its own threads their priority.
    Ok(Device {
        inner: inner.into(),
        config,
        sample_format: SampleFormat::F32,
        may_be_real_time: false,
    })
}

fn client_name(wanted: &str) -> Option<&str> {
    wanted.strip_prefix(NAME)?.strip_prefix(':')
}

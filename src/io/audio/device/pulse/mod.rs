//! PulseAudio's devices, as a custom host for cpal.
//!
//! Neither of cpal's routes to PulseAudio suits a call. Through ALSA's plug-in its threads spin.
//! Its `pulseaudio` host drives the server at its shortest latency, and lets the server move a
//! stream off a named device. The `pulseaudio` crate reads and writes the messages.

mod connection;
mod stream;

use std::ffi::{CStr, CString};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::time::Duration;

use connection::Connection;
pub(super) use connection::is_remote;
use cpal::platform::CustomDevice;
use cpal::traits::DeviceTrait;
use cpal::{
    BufferSize, Data, DeviceDescription, DeviceDescriptionBuilder, DeviceId, Error, ErrorKind,
    HostId, InputCallbackInfo, OutputCallbackInfo, SampleFormat, StreamConfig, SupportedBufferSize,
    SupportedStreamConfig, SupportedStreamConfigRange,
};
use pulseaudio::protocol::{self, ChannelMap, Command};
use stream::{PulseStream, StreamSpec};

use super::Direction;
use super::host::{Device, Host, Listing, Preference};
use crate::base::time::frames_in;

pub(super) fn list(direction: Direction) -> Result<Vec<Listing>, Error> {
    let mut connection = Connection::for_queries()?;
    let server: protocol::ServerInfo = connection.request(&Command::GetServerInfo)?;
    let host = match server.server_name.as_deref().map(text) {
        #[cfg(feature = "pipewire")]
        Some(name) if name.contains("PipeWire") => Host::PipeWire,
        _ => Host::Pulse,
    };
    let listing =
        |name: CString, description: Option<CString>, default: &Option<CString>| Listing {
            description: text(description.as_ref().unwrap_or(&name)),
            is_default: default.as_ref() == Some(&name),
            name: text(&name),
            host,
        };
    Ok(match direction {
        Direction::Input => {
            let sources: protocol::SourceInfoList =
                connection.request(&Command::GetSourceInfoList)?;
            sources
                .into_iter()
                .map(|source| listing(source.name, source.description, &server.default_source_name))
                .collect()
        }
        Direction::Output => {
            let sinks: protocol::SinkInfoList = connection.request(&Command::GetSinkInfoList)?;
            sinks
                .into_iter()
                .map(|sink| listing(sink.name, sink.description, &server.default_sink_name))
                .collect()
        }
    })
}

/// The server converts the rate and spreads mono over a speaker's channels. A microphone's
/// channels come as they are, since the server would average them.
pub(super) fn device(
    direction: Direction,
    name: Option<&str>,
    preference: Preference,
) -> Result<Device, Error> {
    let name = name.map(CString::new).transpose().map_err(|_| ErrorKind::DeviceNotAvailable)?;
    let or_default = |default: &CStr| Some(name.clone().unwrap_or(default.into()));
    let mut connection = Connection::for_queries()?;
    let channel_map = match direction {
        Direction::Input => {
            let query =
                protocol::GetSourceInfo { index: None, name: or_default(protocol::DEFAULT_SOURCE) };
            connection.request::<protocol::SourceInfo>(&Command::GetSourceInfo(query))?.channel_map
        }
        Direction::Output => {
            let query =
                protocol::GetSinkInfo { index: None, name: or_default(protocol::DEFAULT_SINK) };
            let sink = connection.request::<protocol::SinkInfo>(&Command::GetSinkInfo(query))?;
            match preference.channels {
                ..=1 => ChannelMap::mono(),
                2 => ChannelMap::stereo(),
                _ => sink.channel_map,
            }
        }
    };
    let config = StreamConfig {
        channels: channel_map.num_channels().into(),
        sample_rate: preference.rate,
        buffer_size: BufferSize::Fixed(frames_in(preference.period, preference.rate) as u32),
    };
    let inner = CustomDevice::from_device(PulseDevice { direction, name, channel_map }).into();
    Ok(Device { inner, config, sample_format: SampleFormat::F32, may_be_real_time: true })
}

fn text(bytes: &CStr) -> String {
    bytes.to_string_lossy().into()
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct PulseDevice {
    direction: Direction,
    /// `None` is the default device, which the server may exchange at any time.
    name: Option<CString>,
    channel_map: ChannelMap,
}

type Configs = std::option::IntoIter<SupportedStreamConfigRange>;

impl PulseDevice {
    fn configs(&self, direction: Direction) -> Configs {
        let channels = self.channel_map.num_channels().into();
        let max_rate = protocol::sample_spec::MAX_RATE;
        let range = SupportedStreamConfigRange::new(
            channels,
            1,
            max_rate,
            SupportedBufferSize::Unknown,
            SampleFormat::F32,
        );
        (direction == self.direction).then_some(range).into_iter()
    }

    fn default_config(&self, direction: Direction) -> Result<SupportedStreamConfig, Error> {
        let range = self.configs(direction).next().ok_or(ErrorKind::UnsupportedOperation)?;
        Ok(range.with_sample_rate(48000))
    }

    fn settings(
        &self,
        direction: Direction,
        config: StreamConfig,
        format: SampleFormat,
    ) -> Result<StreamSpec, Error> {
        let own = self.default_config(direction)?;
        match config.buffer_size {
            BufferSize::Fixed(period)
                if config.channels == own.channels() && format == own.sample_format() =>
            {
                Ok(StreamSpec {
                    device: self.name.clone(),
                    channel_map: self.channel_map,
                    rate: config.sample_rate,
                    period,
                })
            }
            _ => Err(ErrorKind::UnsupportedConfig.into()),
        }
    }
}

impl fmt::Display for PulseDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text(self.name.as_deref().unwrap_or(c"default")))
    }
}

impl Hash for PulseDevice {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl DeviceTrait for PulseDevice {
    type SupportedInputConfigs = Configs;
    type SupportedOutputConfigs = Configs;
    type Stream = PulseStream;

    fn description(&self) -> Result<DeviceDescription, Error> {
        Ok(DeviceDescriptionBuilder::new(self.to_string()).build())
    }

    fn id(&self) -> Result<DeviceId, Error> {
        Ok(DeviceId::new(HostId::Custom, self.to_string()))
    }

    fn supported_input_configs(&self) -> Result<Configs, Error> {
        Ok(self.configs(Direction::Input))
    }

    fn supported_output_configs(&self) -> Result<Configs, Error> {
        Ok(self.configs(Direction::Output))
    }

    fn default_input_config(&self) -> Result<SupportedStreamConfig, Error> {
        self.default_config(Direction::Input)
    }

    fn default_output_config(&self) -> Result<SupportedStreamConfig, Error> {
        self.default_config(Direction::Output)
    }

    fn build_input_stream_raw<D, E>(
        &self,
        config: StreamConfig,
        format: SampleFormat,
        on_data: D,
        on_error: E,
        _timeout: Option<Duration>,
    ) -> Result<PulseStream, Error>
    where
        D: FnMut(&Data, &InputCallbackInfo) + Send + 'static,
        E: FnMut(Error) + Send + 'static,
    {
        PulseStream::record(self.settings(Direction::Input, config, format)?, on_data, on_error)
    }

    fn build_output_stream_raw<D, E>(
        &self,
        config: StreamConfig,
        format: SampleFormat,
        on_data: D,
        on_error: E,
        _timeout: Option<Duration>,
    ) -> Result<PulseStream, Error>
    where
        D: FnMut(&mut Data, &OutputCallbackInfo) + Send + 'static,
        E: FnMut(Error) + Send + 'static,
    {
        PulseStream::playback(self.settings(Direction::Output, config, format)?, on_data, on_error)
    }
}

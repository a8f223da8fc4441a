//! One stream of PulseAudio: a connection, and a thread that runs the callbacks.

use std::ffi::CString;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use cpal::traits::StreamTrait;
use cpal::{
    Data, Error, ErrorKind, InputCallbackInfo, InputStreamTimestamp, OutputCallbackInfo,
    OutputStreamTimestamp, SampleFormat, StreamInstant,
};
use pulseaudio::protocol::stream::{BufferAttr, StreamFlags};
use pulseaudio::protocol::{self, ChannelMap, Command, Prop, SampleSpec};

use super::connection::{Connection, Message, property};
use crate::base::time::duration_of;

const SAMPLE_SIZE: u32 = size_of::<f32>() as u32;

pub(super) struct StreamSpec {
    /// `None` is the default device.
    pub device: Option<CString>,
    pub channel_map: ChannelMap,
    pub rate: u32,
    /// In frames.
    pub period: u32,
}

impl StreamSpec {
    fn sample_spec(&self) -> SampleSpec {
        SampleSpec {
            format: protocol::SampleFormat::Float32Le,
            channels: self.channel_map.num_channels(),
            sample_rate: self.rate,
        }
    }

    fn bytes(&self, frames: u32) -> u32 {
        frames * u32::from(self.channel_map.num_channels()) * SAMPLE_SIZE
    }

    /// When a named device goes, the server ends the stream instead of moving it to another.
    fn flags(&self) -> StreamFlags {
        StreamFlags {
            no_move: self.device.is_some(),
            adjust_latency: true,
            ..StreamFlags::default()
        }
    }
}

/// It runs from the start, and cannot pause.
pub(super) struct PulseStream {
    socket: UnixStream,
    thread: Option<JoinHandle<()>>,
    start: Instant,
    period: u32,
}

impl PulseStream {
    pub fn record(
        settings: StreamSpec,
        mut on_data: impl FnMut(&Data, &InputCallbackInfo) + Send + 'static,
        on_error: impl FnMut(Error) + Send + 'static,
    ) -> Result<Self, Error> {
        let mut connection = Connection::for_stream()?;
        let parameters = protocol::RecordStreamParams {
            sample_spec: settings.sample_spec(),
            channel_map: settings.channel_map,
            source_name: settings.device.clone(),
            // The server runs the source at half of this, and sends each period in one message.
            buffer_attr: BufferAttr {
                fragment_size: settings.bytes(2 * settings.period),
                ..BufferAttr::default()
            },
            flags: settings.flags(),
            props: property(Prop::MediaName, c"Call".into()),
            ..Default::default()
        };
        let reply: protocol::CreateRecordStreamReply =
            connection.request(&Command::CreateRecordStream(parameters))?;
        let latency = Duration::from_micros(reply.stream_latency);
        let mut samples = Vec::new();
        Self::run(connection, settings.period, on_error, move |connection, start| {
            match connection.receive()? {
                Message::Sound(bytes) => {
                    samples.clear();
                    samples.extend(
                        bytes.as_chunks().0.iter().map(|&sample| f32::from_le_bytes(sample)),
                    );
                    let callback = since(start);
                    let capture = callback.checked_sub(latency).unwrap_or(callback);
                    let info = InputCallbackInfo::new(InputStreamTimestamp { callback, capture });
                    with_data(&mut samples, |data| on_data(data, &info));
                }
                Message::Command(command) => as_error(&command)?,
                Message::Unknown => {}
            }
            Ok(())
        })
    }

    /// For mono sound.
    pub fn playback(
        settings: StreamSpec,
        mut on_data: impl FnMut(&mut Data, &OutputCallbackInfo) + Send + 'static,
        on_error: impl FnMut(Error) + Send + 'static,
    ) -> Result<Self, Error> {
        let mut connection = Connection::for_stream()?;
        // The server subtracts two requests from the target length, and gives half of the rest to
        // the sink. These values make the sink run at the period, with 1.5 periods queued before
        // it.
        let request = settings.period / 4;
        let buffer_attr = BufferAttr {
            target_length: settings.bytes(2 * settings.period + 2 * request),
            minimum_request_length: settings.bytes(request),
            ..BufferAttr::default()
        };
        let parameters = protocol::PlaybackStreamParams {
            sample_spec: settings.sample_spec(),
            channel_map: settings.channel_map,
            sink_name: settings.device.clone(),
            buffer_attr,
            flags: settings.flags(),
            props: property(Prop::MediaName, c"Call".into()),
            ..Default::default()
        };
        let reply: protocol::CreatePlaybackStreamReply =
            connection.request(&Command::CreatePlaybackStream(parameters))?;
        let frames = |bytes: u32| {
            bytes.min(protocol::MAX_MEMBLOCKQ_LENGTH as u32) as usize / size_of::<f32>()
        };
        // The first request is for the whole queue, which the callback would take for its period.
        let mut samples = vec![0.0; frames(reply.requested_bytes)];
        connection.send_sound(reply.channel, &samples)?;
        let mut queue = frames(reply.buffer_attr.target_length);
        let mut sink_latency = Duration::from_micros(reply.stream_latency);
        Self::run(connection, settings.period, on_error, move |connection, start| {
            match connection.receive()? {
                Message::Command(Command::Request(request)) => {
                    samples.clear();
                    samples.resize(frames(request.length), 0.0);
                    let waiting = queue.saturating_sub(samples.len()) as u64;
                    let callback = since(start);
                    let playback = callback + sink_latency + duration_of(waiting, settings.rate);
                    let info =
                        OutputCallbackInfo::new(OutputStreamTimestamp { callback, playback });
                    with_data(&mut samples, |data| on_data(data, &info));
                    connection.send_sound(reply.channel, &samples)?;
                }
                Message::Command(Command::PlaybackBufferAttrChanged(change)) => {
                    queue = frames(change.buffer_attr.target_length);
                    sink_latency = Duration::from_micros(change.sink_input_latency);
                }
                Message::Command(command) => as_error(&command)?,
                Message::Sound(_) | Message::Unknown => {}
            }
            Ok(())
        })
    }

    /// Repeats `step` on a new thread, until the stream has ended.
    fn run(
        mut connection: Connection,
        period: u32,
        mut on_error: impl FnMut(Error) + Send + 'static,
        mut step: impl FnMut(&mut Connection, Instant) -> Result<(), Error> + Send + 'static,
    ) -> Result<Self, Error> {
        let socket = connection.begin_streaming()?;
        let start = Instant::now();
        let work = move || {
            loop {
                let Err(error) = step(&mut connection, start) else { continue };
                let has_ended = !matches!(error.kind(), ErrorKind::Xrun | ErrorKind::DeviceChanged);
                on_error(error);
                if has_ended {
                    break;
                }
            }
        };
        let thread = thread::Builder::new()
            .name("pulse".into())
            .spawn(work)
            .map_err(|_| ErrorKind::ResourceExhausted)?;
        Ok(Self { socket, thread: Some(thread), start, period })
    }
}

/// Translates the server's stream events into cpal errors.
fn as_error(command: &Command) -> Result<(), ErrorKind> {
    match command {
        Command::Underflow(_) | Command::Overflow(_) => Err(ErrorKind::Xrun),
        Command::PlaybackStreamMoved(_) | Command::RecordStreamMoved(_) => {
            Err(ErrorKind::DeviceChanged)
        }
        Command::PlaybackStreamKilled(_) | Command::RecordStreamKilled(_) => {
            Err(ErrorKind::DeviceNotAvailable)
        }
        _ => Ok(()),
    }
}

fn since(start: Instant) -> StreamInstant {
    StreamInstant::from_nanos(start.elapsed().as_nanos() as u64)
}

#[expect(unsafe_code, reason = "cpal has no safe way for a custom host to make its `Data`")]
fn with_data(samples: &mut [f32], callback: impl FnOnce(&mut Data)) {
    // SAFETY: the pointer, length and format are those of `samples`, which is borrowed exclusively
    // for longer than `data` lives.
    let mut data =
        unsafe { Data::from_parts(samples.as_mut_ptr().cast(), samples.len(), SampleFormat::F32) };
    callback(&mut data);
}

impl StreamTrait for PulseStream {
    fn play(&self) -> Result<(), Error> {
        Ok(())
    }

    fn pause(&self) -> Result<(), Error> {
        Err(ErrorKind::UnsupportedOperation.into())
    }

    fn buffer_size(&self) -> Result<u32, Error> {
        Ok(self.period)
    }

    fn now(&self) -> StreamInstant {
        since(self.start)
    }
}

impl Drop for PulseStream {
    fn drop(&mut self) {
        let _already_closed = self.socket.shutdown(Shutdown::Both);
        let _has_ended = self.thread.take().map(JoinHandle::join);
    }
}

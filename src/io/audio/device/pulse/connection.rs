//! A connection to a server that speaks PulseAudio's native protocol.

use std::ffi::CString;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use cpal::{Error, ErrorKind};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pulseaudio::protocol::{self, Command, CommandReply, Prop, Props, ProtocolError, PulseError};

/// Longer than the start-up timeout, so that a hung server is reported as hung.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const COOKIE_SIZE: usize = 256;
/// The channel of the messages that are not sound.
const CONTROL: u32 = u32::MAX;

#[allow(clippy::large_enum_variant, reason = "a box would allocate in the audio callback")]
pub(super) enum Message<'a> {
    Sound(&'a [u8]),
    Command(Command),
    /// A command that the library cannot read. None of those concerns a stream.
    Unknown,
}

pub(super) struct Connection {
    socket: BufReader<UnixStream>,
    version: u16,
    requests: u32,
    bytes: Vec<u8>,
}

impl Connection {
    /// For asking about devices. From version 21 their descriptions list encodings, and one that
    /// the library does not know, such as a television's TrueHD, would fail the whole list.
    pub fn for_queries() -> Result<Self, Error> {
        Self::open(20)
    }

    pub fn for_stream() -> Result<Self, Error> {
        Self::open(protocol::MAX_VERSION)
    }

    /// Fails with [`ErrorKind::HostUnavailable`] if no server is there.
    fn open(version: u16) -> Result<Self, Error> {
        let socket = socket_path().and_then(|path| UnixStream::connect(path).ok());
        let socket = socket.ok_or(ErrorKind::HostUnavailable)?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT)).map_err(broken)?;
        let mut connection = Self {
            socket: BufReader::with_capacity(1 << 16, socket),
            version,
            requests: 0,
            bytes: Vec::new(),
        };
        // The server trusts its own user without a cookie, but wants one of the right size.
        let mut cookie = pulseaudio::cookie_path_from_env()
            .and_then(|path| fs::read(path).ok())
            .unwrap_or_default();
        cookie.resize(COOKIE_SIZE, 0);
        let login = protocol::AuthParams {
            version: connection.version,
            supports_shm: false,
            supports_memfd: false,
            cookie,
        };
        let reply: protocol::AuthReply = connection.request(&Command::Auth(login))?;
        connection.version = connection.version.min(reply.version);
        let name = property(Prop::ApplicationName, c"conf".into());
        connection.request::<protocol::SetClientNameReply>(&Command::SetClientName(name))?;
        Ok(connection)
    }

    /// Sends a command and reads the next message as its reply, so no stream may be running yet.
    pub fn request<T: CommandReply>(&mut self, command: &Command) -> Result<T, Error> {
        self.requests += 1;
        protocol::write_command_message(
            self.socket.get_mut(),
            self.requests,
            command,
            self.version,
        )
        .map_err(refused)?;
        // The whole message is read first, since a newer server may send more fields than the library takes.
        let descriptor = self.read()?;
        let mut message = Vec::new();
        protocol::write_descriptor(&mut message, &descriptor).map_err(refused)?;
        message.extend_from_slice(&self.bytes);
        Ok(protocol::read_reply_message(&mut &message[..], self.version).map_err(refused)?.1)
    }

    /// From now on `receive` waits without limit. Shutting the returned socket down ends that wait.
    pub fn begin_streaming(&self) -> Result<UnixStream, Error> {
        let socket = self.socket.get_ref();
        socket.set_read_timeout(None).and_then(|()| socket.try_clone()).map_err(broken)
    }

    pub fn receive(&mut self) -> Result<Message<'_>, Error> {
        // A blocked read also wakes each time the server takes what we wrote, and a poll does not.
        if self.socket.buffer().is_empty() {
            let _read_will_tell = poll(
                &mut [PollFd::new(self.socket.get_ref().as_fd(), PollFlags::POLLIN)],
                PollTimeout::NONE,
            );
        }
        if self.read()?.channel != CONTROL {
            return Ok(Message::Sound(&self.bytes));
        }
        let command = Command::read_tag_prefixed(&mut &self.bytes[..], self.version);
        Ok(command.map_or(Message::Unknown, |(_, command)| Message::Command(command)))
    }

    pub fn send_sound(&mut self, channel: u32, samples: &[f32]) -> Result<(), Error> {
        let length = size_of_val(samples) as u32;
        let descriptor =
            protocol::Descriptor { length, channel, offset: 0, flags: Default::default() };
        self.bytes.clear();
        protocol::write_descriptor(&mut self.bytes, &descriptor).map_err(refused)?;
        self.bytes.extend(samples.iter().flat_map(|sample| sample.to_le_bytes()));
        self.socket.get_mut().write_all(&self.bytes).map_err(broken)
    }

    fn read(&mut self) -> Result<protocol::Descriptor, Error> {
        let descriptor = protocol::read_descriptor(&mut self.socket).map_err(refused)?;
        if descriptor.length as usize > protocol::MAX_MEMBLOCKQ_LENGTH {
            return Err(Error::with_message(ErrorKind::Other, "a message is too long"));
        }
        self.bytes.resize(descriptor.length as usize, 0);
        self.socket.read_exact(&mut self.bytes).map_err(broken)?;
        Ok(descriptor)
    }
}

pub(super) fn property(key: Prop, value: CString) -> Props {
    let mut properties = Props::new();
    properties.set(key, value);
    properties
}

/// Whether the user has named a server on another host. ALSA's plug-in reaches that.
pub(crate) fn is_remote() -> bool {
    env::var_os("PULSE_SERVER").is_some_and(|server| !server.is_empty()) && socket_path().is_none()
}

fn socket_path() -> Option<PathBuf> {
    if let Some(server) = env::var("PULSE_SERVER").ok().filter(|server| !server.is_empty()) {
        let path = server.strip_prefix("unix:").unwrap_or(&server);
        return path.starts_with('/').then(|| path.into());
    }
    let own = env::var_os("PULSE_RUNTIME_PATH").map(PathBuf::from);
    let folder =
        own.or_else(|| Some(PathBuf::from(env::var_os("XDG_RUNTIME_DIR")?).join("pulse")))?;
    Some(folder.join("native"))
}

fn broken(error: io::Error) -> Error {
    Error::with_message(ErrorKind::StreamInvalidated, error.to_string())
}

fn refused(error: ProtocolError) -> Error {
    match error {
        ProtocolError::Io(error) => broken(error),
        ProtocolError::ServerError(PulseError::NoEntity) => ErrorKind::DeviceNotAvailable.into(),
        ProtocolError::ServerError(PulseError::AccessDenied) => ErrorKind::PermissionDenied.into(),
        other => Error::with_message(ErrorKind::Other, other.to_string()),
    }
}

//! One TCP connection of a browser: perhaps TLS, then one request, then perhaps a WebSocket.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use rustls::ServerConnection;
use tungstenite::Message;
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};

use super::access::AccessControl;
use super::http::{self, Response};

const TLS_HANDSHAKE: u8 = 22;
/// An offer is the longest.
const MAX_MESSAGE: usize = 16 << 10;
/// A browser that has left so much unread is given up.
const MAX_UNSENT: usize = 2 << 20;
/// So much is read in one turn, so that the loop keeps its deadlines.
const RATION: usize = 32 << 10;

/// It would block once its ration is spent, however the bytes are framed.
struct Limited {
    tcp: TcpStream,
    left: usize,
}

impl Read for Limited {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size =
            if self.left == 0 { Err(ErrorKind::WouldBlock.into()) } else { self.tcp.read(buffer) }?;
        self.left = self.left.saturating_sub(size);
        Ok(size)
    }
}

impl Write for Limited {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.tcp.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

enum State {
    New,
    Asking(Vec<u8>),
    Answering(Response),
    Socket(Box<WebSocketContext>),
}

pub(super) struct Connection {
    socket: Limited,
    tls: Option<Box<ServerConnection>>,
    state: State,
    /// Whether the network has yet to take what was last sent.
    pub is_congested: bool,
}

impl Connection {
    pub fn new(tcp: TcpStream) -> Self {
        Self { socket: Limited { tcp, left: 0 }, tls: None, state: State::New, is_congested: false }
    }

    /// Whether the last turn left something to read.
    pub fn has_more(&self) -> bool {
        self.socket.left == 0
    }

    /// Goes as far as it can without waiting. An error is the end, also where all went well.
    pub fn advance(
        &mut self,
        access: &AccessControl,
        messages: &mut Vec<Message>,
    ) -> io::Result<()> {
        self.socket.left = RATION;
        loop {
            match self.step(access, messages) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Sends on a WebSocket, and else does nothing.
    pub fn send(&mut self, messages: impl Iterator<Item = Message>) -> io::Result<()> {
        let Self { socket, tls, state: State::Socket(context), is_congested } = self else {
            return Ok(());
        };
        let blocks = |outcome: tungstenite::Result<()>| match outcome.map_err(to_io_error) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
            other => other.map(|()| false),
        };
        through(socket, tls, |mut stream| {
            for message in messages {
                blocks(context.write(&mut stream, message))?;
            }
            blocks(context.flush(&mut stream)).map(|blocked| *is_congested = blocked)
        })
    }

    fn step(&mut self, access: &AccessControl, messages: &mut Vec<Message>) -> io::Result<()> {
        let Self { socket, tls, state, .. } = self;
        match state {
            State::New => {
                let mut first = [0];
                socket.tcp.peek(&mut first)?;
                // Plain HTTP on a secure port is sent on to HTTPS.
                if let Some(ours) = access.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) {
                    *tls = Some(
                        ServerConnection::new(ours.config.clone())
                            .map_err(io::Error::other)?
                            .into(),
                    );
                }
                *state = State::Asking(Vec::new());
            }
            State::Asking(request) => {
                let mut buffer = [0; 4096];
                let size = through(socket, tls, |stream| stream.read(&mut buffer))?;
                request.extend(
                    buffer.get(..size).filter(|_| size > 0).ok_or(ErrorKind::UnexpectedEof)?,
                );
                if let Some(response) = http::answer(request, tls.is_some(), access) {
                    *state = State::Answering(response);
                }
            }
            State::Answering(Response { bytes, .. }) if !bytes.is_empty() => {
                match through(socket, tls, |stream| stream.write(bytes))? {
                    0 => return Err(ErrorKind::WriteZero.into()),
                    size => drop(bytes.drain(..size)),
                }
            }
            State::Answering(Response { upgrades: false, .. }) => {
                tls.iter_mut().for_each(|tls| tls.send_close_notify());
                through(socket, tls, |stream| stream.flush())?;
                return Err(ErrorKind::ConnectionAborted.into());
            }
            State::Answering(_) => {
                let config = WebSocketConfig::default()
                    .read_buffer_size(4096)
                    .max_write_buffer_size(MAX_UNSENT)
                    .max_message_size(Some(MAX_MESSAGE))
                    .max_frame_size(Some(MAX_MESSAGE));
                *state = State::Socket(WebSocketContext::new(Role::Server, Some(config)).into());
            }
            State::Socket(context) => {
                messages.push(
                    through(socket, tls, |mut stream| context.read(&mut stream))
                        .map_err(to_io_error)?,
                );
            }
        }
        Ok(())
    }
}

fn through<T>(
    socket: &mut Limited,
    tls: &mut Option<Box<ServerConnection>>,
    act: impl FnOnce(&mut dyn Stream) -> T,
) -> T {
    match tls {
        Some(tls) => act(&mut rustls::Stream::new(&mut **tls, socket)),
        None => act(socket),
    }
}

fn to_io_error(error: tungstenite::Error) -> io::Error {
    match error {
        tungstenite::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

//! A browser's TCP connection: optional TLS, HTTP requests, and then possibly a WebSocket.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use rustls::ServerConnection;
use tungstenite::Message;
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};

use super::access::AccessControl;
use super::http::{self, Response, Then};

const TLS_HANDSHAKE: u8 = 22;
/// The size limit of a WebSocket message. The largest is an SDP offer.
const MAX_MESSAGE: usize = 16 << 10;
/// Enough for all of the page's files. It bounds the work that one accepted connection can cause.
const MAX_REQUESTS: usize = 40;
/// A browser is disconnected once this many bytes are queued for it.
const MAX_UNSENT: usize = 2 << 20;
/// The most bytes read in one turn of the event loop, so that the loop keeps its deadlines.
const MAX_READ_AT_ONCE: usize = 32 << 10;

/// A socket that returns `WouldBlock` once its read budget is spent. It lies below TLS and
/// WebSocket framing, so neither can get around the budget.
struct BudgetedSocket {
    tcp: TcpStream,
    left: usize,
}

impl Read for BudgetedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size =
            if self.left == 0 { Err(ErrorKind::WouldBlock.into()) } else { self.tcp.read(buffer) }?;
        self.left = self.left.saturating_sub(size);
        Ok(size)
    }
}

impl Write for BudgetedSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.tcp.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

trait ReadWrite: Read + Write {}

impl<S: Read + Write> ReadWrite for S {}

enum State {
    New,
    ReadingRequest(Vec<u8>),
    WritingResponse(Response),
    Socket(Box<WebSocketContext>),
}

pub(super) struct Connection {
    socket: BudgetedSocket,
    tls: Option<Box<ServerConnection>>,
    state: State,
    requests: usize,
    /// Whether the last write blocked.
    pub is_congested: bool,
    /// Whether the WebSocket's page was loaded from the address that the server prints.
    pub origin_is_public: bool,
}

impl Connection {
    pub fn new(tcp: TcpStream) -> Self {
        Self {
            socket: BudgetedSocket { tcp, left: 0 },
            tls: None,
            state: State::New,
            requests: 0,
            is_congested: false,
            origin_is_public: false,
        }
    }

    pub fn is_socket(&self) -> bool {
        matches!(self.state, State::Socket(_))
    }

    /// Whether it has been answered, and only waits for a further request.
    pub fn is_idle(&self) -> bool {
        self.requests > 0 && matches!(self.state, State::ReadingRequest(_))
    }

    /// Whether the last turn spent its read budget, so that more data may be waiting.
    pub fn has_more(&self) -> bool {
        self.socket.left == 0
    }

    /// Reads and writes until the socket would block. An error means that the connection is over,
    /// which includes a normal close.
    pub fn advance(
        &mut self,
        access: &AccessControl,
        messages: &mut Vec<Message>,
    ) -> io::Result<()> {
        self.socket.left = MAX_READ_AT_ONCE;
        loop {
            match self.step(access, messages) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Sends the messages, or does nothing if the connection is not a WebSocket.
    pub fn send(&mut self, messages: impl Iterator<Item = Message>) -> io::Result<()> {
        let Self { socket, tls, state: State::Socket(context), is_congested, .. } = self else {
            return Ok(());
        };
        let blocks = |outcome: tungstenite::Result<()>| match outcome.map_err(to_io_error) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
            other => other.map(|()| false),
        };
        with_stream(socket, tls, |mut stream| {
            for message in messages {
                blocks(context.write(&mut stream, message))?;
            }
            blocks(context.flush(&mut stream)).map(|blocked| *is_congested = blocked)
        })
    }

    fn step(&mut self, access: &AccessControl, messages: &mut Vec<Message>) -> io::Result<()> {
        let Self { socket, tls, state, requests, origin_is_public, .. } = self;
        match state {
            State::New => {
                let mut first = [0];
                socket.tcp.peek(&mut first)?;
                // Start TLS only if the browser does, so that plain HTTP can be redirected to
                // HTTPS.
                if let Some(ours) = access.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) {
                    *tls = Some(
                        ServerConnection::new(ours.config.clone())
                            .map_err(io::Error::other)?
                            .into(),
                    );
                }
                *state = State::ReadingRequest(Vec::new());
            }
            State::ReadingRequest(request) => {
                let mut buffer = [0; 4096];
                let size = with_stream(socket, tls, |stream| stream.read(&mut buffer))?;
                request.extend(
                    buffer.get(..size).filter(|_| size > 0).ok_or(ErrorKind::UnexpectedEof)?,
                );
                if let Some(response) = http::answer(request, tls.is_some(), access) {
                    *requests += 1;
                    let is_last = *requests == MAX_REQUESTS;
                    *state =
                        State::WritingResponse(if is_last { response.closing() } else { response });
                }
            }
            State::WritingResponse(Response { bytes, .. }) if !bytes.is_empty() => {
                match with_stream(socket, tls, |stream| stream.write(bytes))? {
                    0 => return Err(ErrorKind::WriteZero.into()),
                    size => drop(bytes.drain(..size)),
                }
            }
            State::WritingResponse(Response { then: Then::NextRequest, .. }) => {
                with_stream(socket, tls, |stream| stream.flush())?;
                *state = State::ReadingRequest(Vec::new());
            }
            State::WritingResponse(Response { then: Then::Close, .. }) => {
                tls.iter_mut().for_each(|tls| tls.send_close_notify());
                with_stream(socket, tls, |stream| stream.flush())?;
                return Err(ErrorKind::ConnectionAborted.into());
            }
            State::WritingResponse(Response { then: Then::Socket(origin), .. }) => {
                *origin_is_public = access.location.has_origin(origin);
                let config = WebSocketConfig::default()
                    .read_buffer_size(4096)
                    .max_write_buffer_size(MAX_UNSENT)
                    .max_message_size(Some(MAX_MESSAGE))
                    .max_frame_size(Some(MAX_MESSAGE));
                *state = State::Socket(WebSocketContext::new(Role::Server, Some(config)).into());
            }
            State::Socket(context) => {
                messages.push(
                    with_stream(socket, tls, |mut stream| context.read(&mut stream))
                        .map_err(to_io_error)?,
                );
            }
        }
        Ok(())
    }
}

fn with_stream<T>(
    socket: &mut BudgetedSocket,
    tls: &mut Option<Box<ServerConnection>>,
    act: impl FnOnce(&mut dyn ReadWrite) -> T,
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

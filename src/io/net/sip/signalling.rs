//! The sockets that carry SIP's messages: one for UDP, and a connection for each peer over TCP or TLS.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::thread;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token, Waker};
use rustls::{ClientConnection, ServerConfig, ServerConnection};

use super::connection::Connection;
use super::host::SipHost;
use super::trust;
use crate::base::error::{Error, Result};
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::io::net::interface::is_this_host;
use crate::io::net::open::bind_one;
use crate::io::net::streams::listen_at;
use crate::io::net::{MAX_DATAGRAM, Transport, bind_everywhere};
use crate::wire::sip::PING;

/// The connections have the tokens after it.
const LISTENERS: Token = Token(usize::MAX / 4);
/// Beyond this, the one that is needed least gives way.
const MAX_CONNECTIONS: usize = 600;
/// A TLS handshake takes the loop about a millisecond.
const MAX_ACCEPTS_PER_SECOND: u32 = 100;
const MAX_READ_AT_ONCE: usize = 4;
const UDP: Port = Port::Sip(SipTransport::Udp);

pub(crate) struct SipSockets {
    pub host: SipHost,
    pub address: SocketAddr,
    registry: Registry,
    udp: Transport,
    /// Each has a certificate if it is for TLS.
    listeners: Vec<(TcpListener, Option<Arc<ServerConfig>>)>,
    can_accept: bool,
    accepts: TokenBucket,
    connections: HashMap<Token, (Route, Connection)>,
    tokens: HashMap<Route, Token>,
    opened: usize,
    readable: VecDeque<Token>,
    closed: Vec<Route>,
    buffer: Vec<u8>,
}

fn cannot_open(address: SocketAddr, cause: io::Error) -> Error {
    Error::Listen { option: "--sip", place: address.to_string(), cause }
}

impl SipSockets {
    /// Takes SIP over UDP at `address`. An unspecified one stands for all, of both families.
    pub fn open(address: SocketAddr, registry: &Registry, waker: Arc<Waker>) -> Result<Self> {
        let udp = if address.ip().is_unspecified() {
            bind_everywhere(address)
        } else {
            bind_one(address)
        };
        let udp = udp.map_err(|error| match error {
            Error::Bind { address, cause } => cannot_open(address, cause),
            other => other,
        })?;
        let address = udp.local_address().unwrap_or(address);
        Ok(Self {
            host: SipHost::new(address, waker),
            address,
            registry: registry.try_clone()?,
            udp,
            listeners: Vec::new(),
            can_accept: false,
            accepts: TokenBucket::new(8, MAX_ACCEPTS_PER_SECOND),
            connections: HashMap::new(),
            tokens: HashMap::new(),
            opened: 0,
            readable: VecDeque::new(),
            closed: Vec::new(),
            buffer: vec![0; MAX_DATAGRAM],
        })
    }

    /// Also takes TCP at its port, and with a certificate TLS at the next.
    pub fn listen(&mut self, certificate: Option<Arc<ServerConfig>>) -> Result<()> {
        let of_tls = certificate.map(|it| (self.address.port().saturating_add(1), Some(it)));
        for (port, certificate) in [(self.address.port(), None)].into_iter().chain(of_tls) {
            for (index, socket) in self.udp.sockets.iter().enumerate() {
                let address = SocketAddr::new(socket.local.ip(), port);
                match watched_listener(address, &self.registry) {
                    Ok(listener) => self.listeners.push((listener, certificate.clone())),
                    Err(cause) if index == 0 => return Err(cannot_open(address, cause)),
                    Err(_the_other_family_is_an_extra) => {}
                }
            }
        }
        Ok(())
    }

    /// Reads the trusted certificates on a thread, so that a later call over TLS holds up no sound.
    pub fn prepare_tls() {
        let _are_read_later_if_not =
            thread::Builder::new().spawn(|| _ = LazyLock::force(&trust::CLIENT));
    }

    pub fn watch(&mut self) -> io::Result<()> {
        self.udp.watch(&self.registry, 0)
    }

    pub fn note_ready(&mut self, token: Token) {
        self.udp.note_ready(token);
        self.can_accept |= token == LISTENERS;
        if let Some((_, connection)) = self.connections.get_mut(&token)
            && !std::mem::replace(&mut connection.is_readable, true)
        {
            self.readable.push_back(token);
        }
    }

    pub fn receive(&mut self, now: Time, handle: &mut dyn FnMut(Route, &[u8])) {
        self.udp.receive(now, &mut self.buffer, |_, route, _, message| {
            handle(Route { port: UDP, ..route }, message);
            true
        });
        self.accept(now);
        for _ in 0..self.readable.len().min(MAX_READ_AT_ONCE) {
            let Some(token) = self.readable.pop_front() else { break };
            let Some(&mut (route, ref mut connection)) = self.connections.get_mut(&token) else {
                continue;
            };
            match connection.receive(now, &mut |message| handle(route, message)) {
                Ok(()) if connection.is_readable => self.readable.push_back(token),
                Ok(()) => {}
                Err(cause) => self.fail(route, &cause),
            }
        }
    }

    pub fn send(&mut self, now: Time, route: Route, message: &[u8]) {
        let is_response = message.starts_with(b"SIP/");
        let sent = match route.port {
            UDP => self.udp.send(now, Route::media(route.remote), message),
            // A response belongs on the connection of its request, and a keep-alive on an open one.
            _ if (is_response || message == PING) && !self.tokens.contains_key(&route) => Ok(()),
            _ => self.connect(now, route).and_then(|connection| {
                connection.is_needed |= !is_response;
                connection.used = now;
                connection.send(message)
            }),
        };
        match sent {
            // The network may be back for a retransmission.
            Err(cause) if route.port == UDP => {
                self.host.note_failure(route, format!("cannot send to {}: {cause}", route.remote))
            }
            Err(cause) => self.fail(route, &cause),
            Ok(()) => {}
        }
    }

    pub fn next_closed(&mut self) -> Option<Route> {
        self.closed.pop()
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        let has_work = !self.readable.is_empty() || !self.closed.is_empty();
        [
            has_work.then_some(now),
            self.udp.deadline(now),
            self.can_accept.then(|| self.accepts.next()),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn accept(&mut self, now: Time) {
        while self.can_accept && self.accepts.next() <= now {
            let waiting = self.listeners.iter().find_map(|(listener, certificate)| {
                Some((listener.accept().ok()?, certificate.clone()))
            });
            let Some(((tcp, remote), certificate)) = waiting else {
                return self.can_accept = false;
            };
            self.accepts.take(now);
            // So that a flood at one port cannot shut the others.
            self.listeners.rotate_left(1);
            let transport =
                if certificate.is_some() { SipTransport::Tls } else { SipTransport::Tcp };
            if let Ok(tls) = certificate.map(ServerConnection::new).transpose() {
                let connection = Connection::new(tcp, tls.map(Into::into), now);
                let _is_closed_if_not =
                    self.insert(Route { port: Port::Sip(transport), remote }, connection);
            }
        }
    }

    /// Returns the connection along this route, and opens it if there is none that can still work.
    fn connect(&mut self, now: Time, route: Route) -> io::Result<&mut Connection> {
        let known = self.tokens.get(&route).and_then(|token| self.connections.get(token));
        if known.is_none_or(|(_, connection)| {
            connection.dialled_from.is_some_and(|ip| !is_this_host(ip))
        }) {
            let tls = (route.port == Port::Sip(SipTransport::Tls))
                .then(|| self.begin_tls(route))
                .transpose()?;
            let socket = self.host.socket_for(route)?;
            socket.set_nonblocking(true)?;
            match socket.connect(&route.remote.into()) {
                Err(error) if error.raw_os_error() != Some(nix::libc::EINPROGRESS) => {
                    return Err(error);
                }
                _ => {}
            }
            let mut connection = Connection::new(TcpStream::from_std(socket.into()), tls, now);
            connection.dialled_from = Some(connection.tcp.local_addr()?.ip());
            self.insert(route, connection)?;
        }
        let found = self.tokens.get(&route).and_then(|token| self.connections.get_mut(token));
        found.map(|(_, connection)| connection).ok_or(ErrorKind::NotConnected.into())
    }

    fn begin_tls(&self, route: Route) -> io::Result<rustls::Connection> {
        let name = self.host.server_name(route).try_into().map_err(io::Error::other)?;
        let config = trust::CLIENT.clone().map_err(io::Error::other)?;
        ClientConnection::new(config, name).map(Into::into).map_err(io::Error::other)
    }

    fn insert(&mut self, route: Route, mut connection: Connection) -> io::Result<()> {
        if self.connections.len() >= MAX_CONNECTIONS
            && let Some(&(least, _)) =
                self.connections.values().min_by_key(|(_, it)| (it.is_needed, it.used))
        {
            self.fail(least, &ErrorKind::QuotaExceeded.into());
        }
        self.opened += 1;
        let token = Token(LISTENERS.0 + self.opened);
        connection.tcp.set_nodelay(true)?;
        self.registry.register(
            &mut connection.tcp,
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.host.note_open(route, connection.tcp.local_addr()?.port());
        self.connections.insert(token, (route, connection));
        self.tokens.insert(route, token).and_then(|earlier| self.connections.remove(&earlier));
        Ok(())
    }

    fn fail(&mut self, route: Route, cause: &io::Error) {
        let ended = self.tokens.remove(&route).and_then(|token| self.connections.remove(&token));
        self.host.note_closed(route);
        self.closed.push(route);
        if ended.is_some_and(|(_, connection)| !connection.is_needed) {
            return;
        }
        let peer = route.remote;
        let why = match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(fault)) => {
                format!(
                    "the certificate of {peer} is not to be trusted ({fault}); {}",
                    trust::REMEDY
                )
            }
            _ if cause.kind() == ErrorKind::UnexpectedEof => {
                format!("{peer} has closed the connection")
            }
            _ => format!("the connection to {peer} has failed: {cause}"),
        };
        self.host.note_failure(route, why);
    }
}

fn watched_listener(address: SocketAddr, registry: &Registry) -> io::Result<TcpListener> {
    let mut listener = listen_at(address, MAX_CONNECTIONS as i32)?;
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(listener)
}

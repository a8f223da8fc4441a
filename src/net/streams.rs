//! An end's TCP listeners and connections.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, Type};

use super::stream::Stream;
use crate::error::{Error, Result};
use crate::time::Time;

/// Tokens below these are the UDP sockets'.
const LISTENERS: Token = Token(100);
const MOST_CONNECTIONS: usize = 4096;
/// A connection that brings no packet for this long gives way to a new one.
const IDLE: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// TCP's retransmission timer doubles until it far outlasts an outage. So a caller gives up a
/// connection that has been stuck for this long, and dials again.
const STUCK: Duration = Duration::from_secs(2);
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Streams {
    listeners: Vec<TcpListener>,
    listeners_watched: bool,
    callers_wait: bool,
    /// For a caller, when a packet for an address without a connection may next open one.
    next_dial: Option<Time>,
    connections: HashMap<SocketAddr, (Token, Stream)>,
    addresses: HashMap<Token, SocketAddr>,
    opened: usize,
    /// Connections that the poll does not know yet, that it has woken for, and whose peer has left.
    unwatched: Vec<SocketAddr>,
    ready: Vec<SocketAddr>,
    closed: Vec<SocketAddr>,
}

impl Streams {
    pub fn listening(port: u16) -> Result<Self> {
        let listen = |address: SocketAddr| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_nonblocking(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.bind(&address.into())?;
            socket.listen(1024).map(|()| TcpListener::from_std(socket.into()))
        };
        // The usual limit of 1024 open files is there for `select`, which nothing here uses.
        let _fewer_will_do = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
        let address = (Ipv4Addr::UNSPECIFIED, port).into();
        let v4 = listen(address).map_err(|cause| Error::Bind { address, cause })?;
        let listeners =
            [v4].into_iter().chain(listen((Ipv6Addr::UNSPECIFIED, port).into())).collect();
        Ok(Self { listeners, ..Self::default() })
    }

    /// One connection, made before the call begins.
    pub fn connected(to: SocketAddr) -> Result<Self> {
        let mut streams = Self::on_demand();
        let connect = |streams: &mut Self| {
            let tcp = std::net::TcpStream::connect_timeout(&to, CONNECT_TIMEOUT)?;
            tcp.set_nonblocking(true)?;
            streams.add(Time::ZERO, to, TcpStream::from_std(tcp))
        };
        connect(&mut streams).map_err(|cause| Error::Connect { to, cause })?;
        Ok(streams)
    }

    pub fn on_demand() -> Self {
        Self { next_dial: Some(Time::ZERO), ..Self::default() }
    }

    pub fn watch(&mut self, registry: &Registry) -> io::Result<()> {
        if !std::mem::replace(&mut self.listeners_watched, true) {
            self.listeners.iter_mut().try_for_each(|listener| {
                registry.register(listener, LISTENERS, Interest::READABLE)
            })?;
        }
        for address in self.unwatched.drain(..) {
            if let Some((token, stream)) = self.connections.get_mut(&address) {
                registry.register(
                    &mut stream.tcp,
                    *token,
                    Interest::READABLE | Interest::WRITABLE,
                )?;
            }
        }
        Ok(())
    }

    pub fn note_ready(&mut self, token: Token) {
        self.callers_wait |= token == LISTENERS;
        self.ready.extend(self.addresses.get(&token));
    }

    pub fn note_all_ready(&mut self) {
        self.ready.extend(self.connections.keys());
    }

    pub fn has_unread(&self) -> bool {
        !self.ready.is_empty() || !self.closed.is_empty()
    }

    /// `handle` gets the remote and the local address, and a packet.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(SocketAddr, SocketAddr, &[u8]),
    ) {
        if std::mem::take(&mut self.callers_wait) {
            self.accept(now);
        }
        for _ in 0..self.ready.len() {
            let remote = self.ready.remove(0);
            let Some((_, stream)) = self.connections.get_mut(&remote) else { continue };
            let local = stream.local;
            match stream
                .receive(now, buffer, |packet| handle(remote, local, packet))
                .and_then(|more| stream.flush(now).map(|()| more))
            {
                Ok(more) => {
                    self.ready.extend((more && !self.ready.contains(&remote)).then_some(remote))
                }
                Err(error) => {
                    // A reset after a silence is the trace of a caller who has dialled again.
                    let is_goodbye = error.kind() == io::ErrorKind::UnexpectedEof
                        || now - stream.heard < STUCK / 2;
                    self.closed.extend(
                        (is_goodbye && error.kind() != io::ErrorKind::TimedOut).then_some(remote),
                    );
                    self.close(remote);
                }
            }
        }
    }

    pub fn next_closed(&mut self) -> Option<SocketAddr> {
        self.closed.pop()
    }

    /// A connection that fails is found by the next read, which still gets what had come.
    pub fn send(&mut self, now: Time, to: SocketAddr, packet: &[u8]) {
        if self.next_dial.is_some_and(|next| next <= now) && !self.connections.contains_key(&to) {
            self.next_dial = Some(now + REDIAL_INTERVAL);
            let _tried_again_with_the_next =
                TcpStream::connect(to).and_then(|tcp| self.add(now, to, tcp));
        }
        if self
            .connections
            .get_mut(&to)
            .is_some_and(|(_, stream)| stream.send(now, packet).is_err())
        {
            self.ready.push(to);
        }
    }

    pub fn local_address(&self, remote: SocketAddr) -> Option<SocketAddr> {
        self.connections.get(&remote).map(|(_, stream)| stream.local)
    }

    fn accept(&mut self, now: Time) {
        let idle: Vec<_> = self
            .connections
            .iter()
            .filter(|(_, (_, stream))| now - stream.heard > IDLE)
            .map(|(&address, _)| address)
            .collect();
        idle.into_iter().for_each(|address| self.close(address));
        for index in 0..self.listeners.len() {
            while let Ok((tcp, remote)) = self.listeners[index].accept() {
                if self.connections.len() < MOST_CONNECTIONS {
                    let _reset_already = self.add(now, remote, tcp);
                }
            }
        }
    }

    fn add(&mut self, now: Time, remote: SocketAddr, tcp: TcpStream) -> io::Result<()> {
        SockRef::from(&tcp).set_tcp_user_timeout(self.next_dial.map(|_| STUCK))?;
        let stream = Stream::new(tcp, now)?;
        self.close(remote);
        self.opened += 1;
        let token = Token(LISTENERS.0 + self.opened);
        self.connections.insert(remote, (token, stream));
        self.addresses.insert(token, remote);
        self.unwatched.retain(|&other| other != remote);
        self.unwatched.push(remote);
        Ok(())
    }

    fn close(&mut self, remote: SocketAddr) {
        if let Some((token, _)) = self.connections.remove(&remote) {
            self.addresses.remove(&token);
        }
    }
}

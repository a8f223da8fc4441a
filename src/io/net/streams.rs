//! An endpoint's TCP listeners and connections.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};

use socket2::{Domain, SockRef, Socket, Type};

use super::Dscp;
use super::file_limit::{FileShortage, spare_files};
use super::stream::FramedTcp;
use crate::base::error::{Error, Result};
use crate::base::time::Time;

/// Tokens below this are the UDP sockets'.
const LISTENERS: Token = Token(100);
/// How many connections are allowed beyond one per participant.
const MAX_EXTRA_CONNECTIONS: usize = 256;
/// A connection that has delivered no accepted packet is closed after this long.
const PROBATION: Duration = Duration::from_secs(10);
/// Limits the connections accepted and read per turn, so that the loop keeps its deadlines.
const MAX_AT_ONCE: usize = 64;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// A client reconnects after this long and two round trips without progress, because TCP's
/// exponential backoff can far outlast the outage itself.
const STALL_TIMEOUT: Duration = Duration::from_millis(1500);
/// Connecting takes a round trip, or far longer during an outage. So the estimate grows by at most
/// this much from one connection to the next.
const MAX_ROUND_TRIP_GROWTH: Duration = Duration::from_millis(500);
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);

struct Connection {
    token: Token,
    stream: FramedTcp,
    /// Whether it is in the queue of those to be read.
    is_ready: bool,
}

#[derive(Default)]
pub(super) struct TcpConnections {
    listeners: Vec<TcpListener>,
    listeners_watched: bool,
    accept_pending: bool,
    max_connections: usize,
    /// Whether it is the limit on open files that sets `max_connections`.
    is_short_of_files: bool,
    pub shortage: FileShortage,
    dscp: Dscp,
    next_sweep: Option<Time>,
    /// On a client, the earliest time at which a send may open a new connection.
    next_dial: Option<Time>,
    /// On a client, when it began the connection that is not yet established.
    dialled: Option<Time>,
    round_trip: Option<Duration>,
    connections: HashMap<SocketAddr, Connection>,
    addresses: HashMap<Token, SocketAddr>,
    opened: usize,
    /// Connections that are not yet registered, that are readable, and that the peer has closed.
    unwatched: Vec<SocketAddr>,
    ready: VecDeque<SocketAddr>,
    closed: Vec<SocketAddr>,
}

/// Takes only the family of `address`. Up to `backlog` connections wait to be accepted.
pub(super) fn listen_at(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog).map(|()| TcpListener::from_std(socket.into()))
}

impl TcpConnections {
    pub fn listening(port: u16, places: usize, warn: &mut dyn FnMut(String)) -> Result<Self> {
        let listen = |address| listen_at(address, 1024);
        let address = (Ipv4Addr::UNSPECIFIED, port).into();
        let v4 = listen(address).map_err(|cause| Error::Bind { address, cause })?;
        let listeners =
            [v4].into_iter().chain(listen((Ipv6Addr::UNSPECIFIED, port).into())).collect();
        let wanted = places + MAX_EXTRA_CONNECTIONS;
        let max_connections = wanted.min(spare_files(places, warn)?);
        Ok(Self {
            listeners,
            max_connections,
            is_short_of_files: max_connections < wanted,
            ..Self::default()
        })
    }

    pub fn mark(&mut self, dscp: Dscp) {
        self.dscp = dscp;
        for Connection { stream, .. } in self.connections.values() {
            dscp.mark(&stream.tcp, stream.local);
        }
    }

    /// One connection, made before the call begins.
    pub fn connected(to: SocketAddr) -> Result<Self> {
        let mut streams = Self::on_demand();
        let connect = |streams: &mut Self| {
            let start = Instant::now();
            let tcp = std::net::TcpStream::connect_timeout(&to, CONNECT_TIMEOUT)?;
            tcp.set_nonblocking(true)?;
            streams.add(Time::ZERO, to, TcpStream::from_std(tcp))?;
            streams.note_established(to, start.elapsed());
            Ok(())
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
        while let Some(address) = self.unwatched.pop() {
            if let Some(Connection { token, stream, .. }) = self.connections.get_mut(&address)
                && registry
                    .register(&mut stream.tcp, *token, Interest::READABLE | Interest::WRITABLE)
                    .is_err()
            {
                self.close(address);
            }
        }
        Ok(())
    }

    pub fn note_ready(&mut self, token: Token) {
        self.accept_pending |= token == LISTENERS;
        if let Some(&address) = self.addresses.get(&token) {
            self.enqueue(address);
        }
    }

    pub fn note_all_ready(&mut self) {
        Vec::from_iter(self.connections.keys().copied())
            .into_iter()
            .for_each(|address| self.enqueue(address));
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        let has_work = self.accept_pending || !self.ready.is_empty() || !self.closed.is_empty();
        has_work.then_some(now).or(self.next_sweep)
    }

    /// `handle` gets the remote address, the local address and a packet, and returns whether the
    /// packet was accepted.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(SocketAddr, SocketAddr, &[u8]) -> bool,
    ) {
        for _ in 0..self.ready.len().min(MAX_AT_ONCE) {
            let Some(remote) = self.ready.pop_front() else { break };
            if let Some(dialled) = self.dialled {
                self.note_established(remote, now - dialled);
            }
            let Some(Connection { stream, is_ready, .. }) = self.connections.get_mut(&remote)
            else {
                continue;
            };
            let local = stream.local;
            *is_ready = false;
            let read = stream.receive(now, buffer, |packet| handle(remote, local, packet));
            match read.map(|more| !stream.flush(now) || more) {
                Ok(true) => self.enqueue(remote),
                Ok(false) => {}
                Err(error) => {
                    let is_goodbye = match error.kind() {
                        ErrorKind::UnexpectedEof | ErrorKind::ConnectionRefused => true,
                        // A reset after a silence means that the client has reconnected, not that
                        // it left.
                        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                            now - stream.last_activity() < STALL_TIMEOUT / 2
                        }
                        _ => false,
                    };
                    self.closed.extend(is_goodbye.then_some(remote));
                    self.close(remote);
                }
            }
        }
        if self.accept_pending {
            self.accept(now);
        }
        if self.next_sweep.is_some_and(|sweep| sweep <= now) {
            self.sweep(now);
        }
    }

    pub fn next_closed(&mut self) -> Option<SocketAddr> {
        self.closed.pop()
    }

    /// Errors are left for the next read, so that data already received is not lost.
    pub fn send(&mut self, now: Time, to: SocketAddr, packet: &[u8]) {
        if self.next_dial.is_some_and(|next| next <= now) && !self.connections.contains_key(&to) {
            self.next_dial = Some(now + REDIAL_INTERVAL);
            self.dialled = Some(now);
            let _tried_again_with_the_next =
                TcpStream::connect(to).and_then(|tcp| self.add(now, to, tcp));
        }
        if self
            .connections
            .get_mut(&to)
            .is_some_and(|connection| !connection.stream.send(now, packet))
        {
            self.enqueue(to);
        }
    }

    pub fn local_address(&self, remote: SocketAddr) -> Option<SocketAddr> {
        self.connections.get(&remote).map(|connection| connection.stream.local)
    }

    /// Sets the stall timeout of a client's connection, unless that is still connecting.
    fn note_established(&mut self, remote: SocketAddr, took: Duration) {
        let tcp = self.connections.get(&remote).map(|connection| &connection.stream.tcp);
        let Some(tcp) = tcp.filter(|tcp| tcp.peer_addr().is_ok()) else { return };
        let round_trip = self.round_trip.map_or(took, |old| took.min(old + MAX_ROUND_TRIP_GROWTH));
        self.round_trip = Some(round_trip);
        self.dialled = None;
        let _the_connect_timeout_stays =
            SockRef::from(tcp).set_tcp_user_timeout(Some(STALL_TIMEOUT + 2 * round_trip));
    }

    fn enqueue(&mut self, address: SocketAddr) {
        if self
            .connections
            .get_mut(&address)
            .is_some_and(|connection| !std::mem::replace(&mut connection.is_ready, true))
        {
            self.ready.push_back(address);
        }
    }

    /// Accepts connections. Readiness is edge-triggered, so more are assumed to be pending until
    /// `accept` would block.
    fn accept(&mut self, now: Time) {
        self.accept_pending = false;
        for index in 0..self.listeners.len() {
            let is_drained = (0..MAX_AT_ONCE).any(|_| match self.listeners[index].accept() {
                Ok((tcp, remote)) => {
                    if self.make_room(now) && self.add(now, remote, tcp).is_ok() {
                        self.next_sweep.get_or_insert(now + PROBATION);
                    }
                    false
                }
                Err(error) => {
                    self.shortage.note_error(now, &error);
                    !matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted)
                }
            });
            self.accept_pending |= !is_drained;
        }
    }

    /// At the limit, closes the oldest idle connection. An active one is never closed.
    fn make_room(&mut self, now: Time) -> bool {
        if self.connections.len() >= self.max_connections {
            let idle = self.connections.iter().filter(|(_, Connection { stream, .. })| {
                stream.used.is_none_or(|used| now - used > STALL_TIMEOUT)
            });
            let Some((&oldest, _)) =
                idle.min_by_key(|(_, connection)| (connection.stream.used, connection.token))
            else {
                if self.is_short_of_files {
                    self.shortage.note(now);
                }
                return false;
            };
            self.close(oldest);
        }
        true
    }

    fn sweep(&mut self, now: Time) {
        let strangers =
            self.connections.iter().filter(|(_, connection)| connection.stream.used.is_none());
        let (over, waiting): (Vec<_>, Vec<_>) = strangers
            .map(|(&address, connection)| (connection.stream.last_activity() + PROBATION, address))
            .partition(|&(end, _)| end <= now);
        over.into_iter().for_each(|(_, address)| self.close(address));
        self.next_sweep = waiting.into_iter().min().map(|(end, _)| end.max(now + PROBATION / 10));
    }

    fn add(&mut self, now: Time, remote: SocketAddr, tcp: TcpStream) -> io::Result<()> {
        SockRef::from(&tcp).set_tcp_user_timeout(self.next_dial.map(|_| CONNECT_TIMEOUT))?;
        let stream = FramedTcp::new(tcp, now)?;
        self.dscp.mark(&stream.tcp, stream.local);
        self.close(remote);
        self.opened += 1;
        let token = Token(LISTENERS.0 + self.opened);
        self.connections.insert(remote, Connection { token, stream, is_ready: false });
        self.addresses.insert(token, remote);
        self.unwatched.retain(|&other| other != remote);
        self.unwatched.push(remote);
        Ok(())
    }

    fn close(&mut self, remote: SocketAddr) {
        if let Some(connection) = self.connections.remove(&remote) {
            self.addresses.remove(&connection.token);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stall_timeout_follows_the_time_that_connecting_took() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let to = listener.local_addr().unwrap();
        let mut streams = TcpConnections::on_demand();
        let mut now = Time::ZERO;
        let timeout = |streams: &TcpConnections| {
            SockRef::from(&streams.connections[&to].stream.tcp).tcp_user_timeout().unwrap().unwrap()
        };
        for (took, expected) in [(2000, 5500), (0, 1500), (3000, 2500)] {
            now += REDIAL_INTERVAL;
            streams.send(now, to, b"hello");
            assert_eq!(timeout(&streams), CONNECT_TIMEOUT);
            let _accepted = listener.accept().unwrap();
            now += Duration::from_millis(took);
            streams.note_all_ready();
            streams.receive(now, &mut [0; 16], |_, _, _| true);
            assert_eq!(timeout(&streams), Duration::from_millis(expected));
            streams.close(to);
        }
    }
}

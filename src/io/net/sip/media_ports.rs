//! The ports for the sound of a server's phones.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::net::UdpSocket;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use socket2::{Domain, Socket, Type};

use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::sip::MediaPorts;
use crate::io::net::Dscp;
use crate::io::net::file_limit::spare_files;

const TOKEN: Token = Token(usize::MAX / 4 - 1);
/// With more sockets than this, a datagram does not wake the loop. They are all read this often.
const MAX_WATCHED: usize = 32;
const CROWD_WAIT: Duration = Duration::from_millis(2);
/// Limits the datagrams read per socket and turn, so that a flood at one port delays no other.
const MAX_AT_ONCE: usize = 8;
const MAX_TRIES: usize = 64;
/// No phone sends a larger packet.
const MAX_SIZE: usize = 4096;

/// Its sockets are under a poll of their own, which the loop's poll watches as one.
pub(crate) struct PortPool {
    sockets: HashMap<u16, UdpSocket>,
    range: RangeInclusive<u16>,
    /// Ports are taken in turn, so that a phone never gets the late packets of the one before.
    next: u16,
    has_ipv6: bool,
    dscp: Dscp,
    poll: Poll,
    events: Events,
    registry: Registry,
    is_watched: bool,
    is_ready: bool,
    last_read: Time,
    /// The ports that may have datagrams.
    readable: Vec<u16>,
}

impl PortPool {
    /// `range` holds at least one even port and the next.
    pub fn new(range: RangeInclusive<u16>, dscp: Dscp, registry: &Registry) -> io::Result<Self> {
        spare_files(0, &mut drop)?;
        Ok(Self {
            sockets: HashMap::new(),
            next: 0,
            range,
            has_ipv6: Socket::new(Domain::IPV6, Type::DGRAM, None).is_ok(),
            dscp,
            poll: Poll::new()?,
            events: Events::with_capacity(1024),
            registry: registry.try_clone()?,
            is_watched: false,
            is_ready: false,
            last_read: Time::ZERO,
            readable: Vec::new(),
        })
    }

    pub fn watch(&mut self) -> io::Result<()> {
        let wanted = self.sockets.len() <= MAX_WATCHED;
        let source = &mut SourceFd(&self.poll.as_raw_fd());
        match (std::mem::replace(&mut self.is_watched, wanted), wanted) {
            (false, true) => self.registry.register(source, TOKEN, Interest::READABLE),
            (true, false) => self.registry.deregister(source),
            _ => Ok(()),
        }
    }

    pub fn note_ready(&mut self, token: Token) {
        self.is_ready |= token == TOKEN;
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        let in_crowd = (!self.is_watched || self.sockets.len() > MAX_WATCHED)
            .then_some(self.last_read + CROWD_WAIT);
        (self.is_ready || !self.readable.is_empty()).then_some(now).or(in_crowd)
    }

    /// Appends the datagrams that have come to `bytes`, and says for each where it ends there.
    pub fn receive(&mut self, now: Time, bytes: &mut Vec<u8>, ends: &mut Vec<(Route, usize)>) {
        if self.deadline(now).is_none_or(|due| due > now) {
            return;
        }
        self.last_read = now;
        self.is_ready = self.poll.poll(&mut self.events, Some(Duration::ZERO)).is_err();
        self.readable.extend(self.events.iter().map(|event| event.token().0 as u16));
        self.readable.sort_unstable();
        self.readable.dedup();
        let mut buffer = [0; MAX_SIZE];
        self.readable.retain(|&port| {
            let Some(socket) = self.sockets.get(&port) else { return false };
            (0..MAX_AT_ONCE).all(|_| match socket.recv_from(&mut buffer) {
                Ok((size, mut remote)) => {
                    remote.set_ip(remote.ip().to_canonical());
                    bytes.extend(&buffer[..size]);
                    ends.push((Route { port: Port::Numbered(port), remote }, bytes.len()));
                    true
                }
                Err(error) => error.kind() != ErrorKind::WouldBlock,
            })
        });
    }

    /// A datagram that cannot be sent counts as lost.
    pub fn send(&self, port: u16, to: SocketAddr, datagram: &[u8]) {
        let to = match to {
            SocketAddr::V4(v4) if self.has_ipv6 => (v4.ip().to_ipv6_mapped(), v4.port()).into(),
            _ => to,
        };
        let _counts_as_lost = self.sockets.get(&port).map(|socket| socket.send_to(datagram, to));
    }

    /// One socket takes both families, since a phone may have its sound in either.
    fn bind(&self, port: u16) -> io::Result<UdpSocket> {
        let v4 = SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
        let address = if self.has_ipv6 { (Ipv6Addr::UNSPECIFIED, port).into() } else { v4 };
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if self.has_ipv6 {
            socket.set_only_v6(false)?;
        }
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        [v4, address].into_iter().for_each(|family| self.dscp.mark(&socket, family));
        let mut socket = UdpSocket::from_std(socket.into());
        self.poll.registry().register(&mut socket, Token(port.into()), Interest::READABLE)?;
        Ok(socket)
    }
}

impl MediaPorts for PortPool {
    fn open(&mut self) -> Option<u16> {
        let even = self.range.clone().filter(|&port| port % 2 == 0 && port < *self.range.end());
        let in_turn = even
            .clone()
            .filter(|&port| port >= self.next)
            .chain(even.filter(|&port| port < self.next));
        let mut free = in_turn.filter(|port| !self.sockets.contains_key(port)).take(MAX_TRIES);
        let (port, pair) =
            free.find_map(|port| Some((port, [self.bind(port).ok()?, self.bind(port + 1).ok()?])))?;
        self.sockets.extend([port, port + 1].into_iter().zip(pair));
        self.next = port + 1;
        Some(port)
    }

    fn close(&mut self, port: u16) {
        self.sockets.remove(&port);
        self.sockets.remove(&(port + 1));
    }
}

//! Sockets: UDP, and TCP for networks that block it.

mod address;
mod dscp;
mod file_limit;
mod interface;
mod multicast;
mod open;
mod port_conflicts;
mod rejoin;
mod send_queue;
#[cfg(feature = "sip")]
pub(crate) mod sip;
mod socket;
mod stream;
mod streams;
#[cfg(any(feature = "sip", feature = "web"))]
pub(crate) mod tls;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

pub(crate) use address::Target;
pub(crate) use dscp::Dscp;
pub(crate) use interface::is_broadcast;
use mio::{Registry, Token};
pub(crate) use open::{
    bind_alone, bind_everywhere, bind_for_phone, dial, dial_room, join_group, listen, serve,
};

#[cfg(feature = "web")]
pub(crate) use {file_limit::FileShortage, interface::own_addresses};

use multicast::GroupWatch;
use socket::Socket;
use streams::TcpConnections;

use crate::base::error::Result;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::driver::NetworkEvent;

/// A buffer of this size holds any datagram.
pub(crate) const MAX_DATAGRAM: usize = 1 << 16;

/// The largest UDP payload that crosses an Ethernet whole, by the destination's family.
pub(crate) fn largest_unfragmented(to: SocketAddr) -> usize {
    1500 - 8 - if to.is_ipv4() { 20 } else { 40 }
}

#[derive(Clone, Debug)]
pub(crate) struct SocketOptions {
    /// The RTP port. RTCP uses the next one. 0 picks any free pair.
    pub port: u16,
    pub interface: Option<String>,
    pub ttl: u8,
}

/// An endpoint's sockets.
#[derive(Default)]
pub(crate) struct Transport {
    /// Those for RTP come first, so that a BYE is read after the audio that came before it.
    /// Those bound to a group come after those that can send.
    sockets: Vec<Socket>,
    streams: TcpConnections,
    /// For a group that is joined during the call.
    interface: Option<String>,
    /// For sockets that are bound to one address: how to open them anew, and when that may next be tried.
    dialled: Option<(SocketOptions, Time)>,
    /// The multicast group that the sockets receive from or send to.
    group: Option<GroupWatch>,
    dscp: Dscp,
    events: VecDeque<NetworkEvent>,
    /// Whether datagrams wait for [`Self::flush`], so that one system call sends many.
    pub batches: bool,
}

impl Transport {
    pub fn with_tcp_listener(
        self,
        port: u16,
        places: usize,
        warn: &mut dyn FnMut(String),
    ) -> Result<Self> {
        Ok(Self { streams: TcpConnections::listening(port, places, warn)?, ..self })
    }

    /// Marks all that it sends from now on.
    pub fn marked(mut self, dscp: Dscp) -> Self {
        self.dscp = dscp;
        self.sockets.iter().for_each(|socket| dscp.mark(socket, socket.local));
        self.streams.mark(dscp);
        self
    }

    pub fn warn(&mut self, warning: String) {
        self.events.push_back(NetworkEvent::Warning(warning));
    }

    pub fn poll_event(&mut self) -> Option<NetworkEvent> {
        self.events
            .pop_front()
            .or_else(|| self.streams.shortage.poll_warning().map(NetworkEvent::Warning))
    }

    pub fn connected(to: SocketAddr) -> Result<Self> {
        Ok(Self { streams: TcpConnections::connected(to)?, ..Self::default() })
    }

    /// Registers the sockets with the poll, except RTP sockets whose last batch had at most
    /// `unwatched` datagrams.
    ///
    /// If a timer wakes the loop soon anyway, steady RTP need not wake it too. That halves the CPU
    /// cost of a call, and kernel timestamps keep the arrival times exact.
    pub fn watch(&mut self, registry: &Registry, unwatched: usize) -> io::Result<()> {
        let mut sockets = self.sockets.iter_mut().enumerate();
        sockets.try_for_each(|(index, socket)| socket.watch(registry, Token(index), unwatched))?;
        self.group.iter_mut().try_for_each(|group| group.watch(registry))?;
        self.streams.watch(registry)
    }

    pub fn note_ready(&mut self, token: Token) {
        self.group.iter_mut().for_each(|group| group.note_ready(token));
        match self.sockets.get_mut(token.0) {
            Some(socket) => socket.readable = true,
            None => self.streams.note_ready(token),
        }
    }

    pub fn note_all_ready(&mut self) {
        self.sockets.iter_mut().for_each(|socket| socket.readable = true);
        self.streams.note_all_ready();
    }

    /// The local address of the RTP socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.sockets.first().map(|socket| socket.local)
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        self.sockets
            .iter()
            .any(|socket| socket.readable)
            .then_some(now)
            .or(self.streams.deadline(now))
    }

    /// Passes each waiting packet to `handle`, with its arrival time and a function that gives its
    /// local address. `handle` returns whether the packet was accepted. One system call reads a
    /// datagram for each [`MAX_DATAGRAM`] bytes of `buffer`.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(Time, Route, &dyn Fn() -> SocketAddr, &[u8]) -> bool,
    ) {
        self.follow_network();
        for socket in &mut self.sockets {
            socket.receive(now, buffer, &mut |arrival, route, socket, datagram| {
                handle(arrival, route, &|| socket.local_for(route.remote), datagram);
            });
        }
        self.streams.receive(now, &mut buffer[..MAX_DATAGRAM], |remote, local, packet| {
            handle(now, Route { port: Port::Stream, remote }, &|| local, packet)
        });
    }

    pub fn next_closed(&mut self) -> Option<Route> {
        self.streams.next_closed().map(|remote| Route { port: Port::Stream, remote })
    }

    pub fn send(&mut self, now: Time, route: Route, datagram: &[u8]) -> io::Result<()> {
        if route.port == Port::Stream {
            self.streams.send(now, route.remote, datagram);
            return Ok(());
        }
        let socket = self.socket_for(route).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let sent = self.sockets[socket].send(route.remote, datagram, self.batches);
        if sent.is_err() {
            self.redial(now, route);
        }
        sent
    }

    /// Sends the datagrams that wait. Returns one that could not be sent: where to, and why not.
    pub fn flush(&mut self) -> Option<(SocketAddr, io::Error)> {
        self.sockets.iter_mut().filter_map(Socket::flush).last()
    }

    /// The address that what we send along `route` comes from.
    pub fn source_for(&self, route: Route) -> Option<SocketAddr> {
        match route.port {
            Port::Stream => self.streams.local_address(route.remote),
            _ => self.socket_for(route).map(|socket| self.sockets[socket].local_for(route.remote)),
        }
    }

    fn socket_for(&self, route: Route) -> Option<usize> {
        let family = route.remote.is_ipv4();
        self.sockets
            .iter()
            .position(|socket| socket.port == route.port && socket.local.is_ipv4() == family)
    }
}

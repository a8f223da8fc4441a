//! UDP sockets for a call.

mod address;
mod interface;
mod open;
mod rivals;

use std::io;
use std::net::SocketAddr;

pub(crate) use address::Target;
use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
pub(crate) use open::{Settings, dial, listen, listen_on_loopback};

use crate::session::{Port, Route};

/// The largest UDP payload that crosses an Ethernet whole, by the destination's family.
pub(crate) fn largest_unfragmented(to: SocketAddr) -> usize {
    1500 - 8 - if to.is_ipv4() { 20 } else { 40 }
}

struct Socket {
    udp: UdpSocket,
    local: SocketAddr,
    port: Port,
    /// Readiness is edge-triggered: this stays set until a read would block.
    readable: bool,
}

/// An end's sockets: RTP and RTCP, for one or both IP families.
pub(crate) struct Transport {
    /// Those for RTP come first, so that a BYE is read after the audio that came before it.
    /// Those bound to a group come after those that can send.
    sockets: Vec<Socket>,
}

impl Transport {
    /// The sockets take the tokens from 0 up.
    pub fn register(&mut self, registry: &Registry) -> io::Result<()> {
        self.sockets.iter_mut().enumerate().try_for_each(|(index, socket)| {
            registry.register(&mut socket.udp, Token(index), Interest::READABLE)
        })
    }

    pub fn note_readable(&mut self, token: Token) {
        if let Some(socket) = self.sockets.get_mut(token.0) {
            socket.readable = true;
        }
    }

    pub fn note_all_readable(&mut self) {
        self.sockets.iter_mut().for_each(|socket| socket.readable = true);
    }

    /// The RTP port.
    pub fn port(&self) -> u16 {
        self.sockets[0].local.port()
    }

    pub fn has_unread(&self) -> bool {
        self.sockets.iter().any(|socket| socket.readable)
    }

    /// Hands on the datagrams that wait, but so few of a flood that the caller keeps its deadlines.
    pub fn receive(&mut self, buffer: &mut [u8], mut handle: impl FnMut(Route, &[u8])) {
        const MOST_AT_ONCE: usize = 1024;
        for socket in self.sockets.iter_mut().filter(|socket| socket.readable) {
            for _ in 0..MOST_AT_ONCE {
                match socket.udp.recv_from(buffer) {
                    Ok((size, remote)) => {
                        handle(Route { port: socket.port, remote }, &buffer[..size])
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        socket.readable = false;
                        break;
                    }
                    // A signal, or an ICMP error about an earlier datagram. Neither ends a call.
                    Err(_) => {}
                }
            }
        }
    }

    pub fn send(&self, route: Route, datagram: &[u8]) -> io::Result<()> {
        let socket = self.socket_for(route).ok_or(io::ErrorKind::AddrNotAvailable)?;
        loop {
            match socket.udp.send_to(datagram, route.remote) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }

    /// The address that what we send along `route` comes from.
    pub fn source_for(&self, route: Route) -> Option<SocketAddr> {
        let local = self.socket_for(route)?.local;
        if !local.ip().is_unspecified() {
            return Some(local);
        }
        Some(SocketAddr::new(address::source_for(route.remote, None).ok()?.ip(), local.port()))
    }

    fn socket_for(&self, route: Route) -> Option<&Socket> {
        let family = route.remote.is_ipv4();
        self.sockets
            .iter()
            .find(|socket| socket.port == route.port && socket.local.is_ipv4() == family)
    }
}

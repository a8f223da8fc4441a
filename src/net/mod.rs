//! UDP sockets for a call.

mod address;
mod interface;
mod open;
mod rivals;
mod socket;

use std::io;
use std::net::SocketAddr;

pub(crate) use address::Target;
use mio::{Registry, Token};
pub(crate) use open::{Settings, dial, listen, listen_on_loopback};

use socket::Socket;

use crate::session::Route;
use crate::time::Time;

/// The largest UDP payload that crosses an Ethernet whole, by the destination's family.
pub(crate) fn largest_unfragmented(to: SocketAddr) -> usize {
    1500 - 8 - if to.is_ipv4() { 20 } else { 40 }
}

/// An end's sockets: RTP and RTCP, for one or both IP families.
pub(crate) struct Transport {
    /// Those for RTP come first, so that a BYE is read after the audio that came before it.
    /// Those bound to a group come after those that can send.
    sockets: Vec<Socket>,
}

impl Transport {
    /// Has the poll watch the sockets, under the tokens from 0 up.
    ///
    /// `at_ease` says that the loop comes by soon and needs nothing before then. A trickle of
    /// RTP then does not wake it, which halves the cost of a call; the kernel keeps the times.
    pub fn watch(&mut self, registry: &Registry, at_ease: bool) -> io::Result<()> {
        let mut sockets = self.sockets.iter_mut().enumerate();
        sockets.try_for_each(|(index, socket)| socket.watch(registry, Token(index), at_ease))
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

    /// Hands on the datagrams that wait, each with its time of arrival and its socket.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(Time, Route, &Socket, &[u8]),
    ) {
        self.sockets.iter_mut().for_each(|socket| socket.receive(now, buffer, &mut handle));
    }

    pub fn send(&self, route: Route, datagram: &[u8]) -> io::Result<()> {
        self.socket_for(route).ok_or(io::ErrorKind::AddrNotAvailable)?.send(route.remote, datagram)
    }

    /// The address that what we send along `route` comes from.
    pub fn source_for(&self, route: Route) -> Option<SocketAddr> {
        self.socket_for(route).map(|socket| socket.local_for(route.remote))
    }

    fn socket_for(&self, route: Route) -> Option<&Socket> {
        let family = route.remote.is_ipv4();
        self.sockets
            .iter()
            .find(|socket| socket.port == route.port && socket.local.is_ipv4() == family)
    }
}

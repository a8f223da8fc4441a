//! Where a datagram comes from or goes to.

use std::net::SocketAddr;

/// One of an endpoint's local sockets or channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Port {
    Media,
    Control,
    /// A TCP connection, which carries RTP and RTCP alike.
    Stream,
    /// A conference's multicast or broadcast address, for receiving.
    Group,
    /// Between a room and its operator. It never reaches the driver.
    Local,
    /// Between a room and a visitor of its page. It never reaches a socket.
    #[cfg_attr(not(feature = "web"), allow(dead_code))]
    Web,
}

/// A local port and the remote address at the other end of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub port: Port,
    pub remote: SocketAddr,
}

impl Route {
    pub fn media(remote: SocketAddr) -> Self {
        Self { port: Port::Media, remote }
    }

    /// The route for RTCP: the next port up if there is one (RFC 3550 §11), or the same connection.
    pub fn for_rtcp(mut self) -> Option<Self> {
        if self.port == Port::Media {
            self.remote.set_port(self.remote.port().checked_add(1)?);
            self.port = Port::Control;
        }
        Some(self)
    }
}

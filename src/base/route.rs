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
    /// Between a room and the outsiders whom a gateway turns into its clients.
    #[cfg_attr(not(feature = "web"), allow(dead_code))]
    Gateway(Outsider),
}

/// Who comes through a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "web"), allow(dead_code))]
pub(crate) enum Outsider {
    Browser,
}

impl Port {
    /// Whether its datagrams stay inside this process, and so need no link.
    pub fn is_internal(self) -> bool {
        matches!(self, Self::Local | Self::Gateway(_))
    }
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

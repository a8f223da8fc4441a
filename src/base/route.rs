//! Where a datagram comes from or goes to.

use std::net::SocketAddr;

/// Names a key without revealing it.
pub(crate) type KeyId = u64;

/// One of an endpoint's local sockets or channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Port {
    Media,
    Control,
    /// A TCP connection, which carries RTP and RTCP alike.
    Stream,
    /// A conference's multicast or broadcast address, for receiving.
    Group,
    /// [`Self::Media`] or [`Self::Stream`], under the key of an invitation. Only a server's link and
    /// its rooms see it, so what a room sends there can leave under that key only.
    Invited {
        key: KeyId,
        is_stream: bool,
    },
    /// Between a room and its operator. It never reaches the driver.
    Local,
    /// Between a room and the outsiders whom a gateway turns into its clients.
    Gateway(Outsider),
    /// SIP's signalling.
    Sip(SipTransport),
    /// One of the ports that a server opens for its phones' sound.
    Numbered(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SipTransport {
    Udp,
    Tcp,
    Tls,
}

impl SipTransport {
    pub const fn usual_port(self) -> u16 {
        if matches!(self, Self::Tls) { 5061 } else { 5060 }
    }
}

/// Who comes through a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Outsider {
    Browser,
    Phone,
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

    /// This route under an invitation's key, if there is one.
    pub fn under(self, key: Option<KeyId>) -> Self {
        let is_stream = self.port == Port::Stream;
        Self { port: key.map_or(self.port, |key| Port::Invited { key, is_stream }), ..self }
    }

    /// Undoes [`Self::under`].
    pub fn on_the_wire(self) -> (Self, Option<KeyId>) {
        let Port::Invited { key, is_stream } = self.port else { return (self, None) };
        (Self { port: if is_stream { Port::Stream } else { Port::Media }, ..self }, Some(key))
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

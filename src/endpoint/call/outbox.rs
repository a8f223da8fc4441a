//! What a session has for its driver: datagrams to send and events to show.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use super::{Notice, Statistics};
use crate::base::trace::Mark;
use crate::endpoint::call::handshake::Source;
use crate::wire::payload::Format;
use crate::wire::rtcp::Item;

/// A way in and out of an end.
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

    /// RTCP goes one port above RTP (RFC 3550 §11), if there is one, or down the same connection.
    pub fn beside(mut self) -> Option<Self> {
        if self.port == Port::Media {
            self.remote.set_port(self.remote.port().checked_add(1)?);
            self.port = Port::Control;
        }
        Some(self)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Mark(Mark),
    Statistics(Statistics),
    /// Our stream starts, or changes its format or its destination.
    Sending {
        to: Route,
        format: Format,
        frames: usize,
    },
    Notice(Notice),
    /// The driver should receive from this multicast or broadcast address too.
    Listen(SocketAddr),
    /// The end has failed, for a reason that may hold other people's text.
    Failed(String),
    TakenOver(Source),
    /// The peer's text, unchecked.
    Described(Item, Vec<u8>),
    /// A source sends what conf does not play.
    Unplayable {
        from: SocketAddr,
        why: String,
    },
}

#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    datagrams: VecDeque<(Route, Range<usize>)>,
    pub events: VecDeque<Event>,
}

impl Outbox {
    /// Queues the datagram that `write` appends.
    pub fn send(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        if self.datagrams.is_empty() {
            self.bytes.clear();
        }
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.datagrams.push_back((route, start..self.bytes.len()));
    }

    pub fn has_datagram(&self) -> bool {
        !self.datagrams.is_empty()
    }

    pub fn next_datagram(&mut self) -> Option<(Route, &[u8])> {
        self.datagrams.pop_front().map(|(route, range)| (route, &self.bytes[range]))
    }

    /// Moves the next datagram for [`Port::Local`] into `out`.
    pub fn take_local(&mut self, out: &mut Vec<u8>) -> Option<Route> {
        let index = self.datagrams.iter().position(|(route, _)| route.port == Port::Local)?;
        let (route, range) = self.datagrams.remove(index)?;
        self.bytes[range].clone_into(out);
        Some(route)
    }

    pub fn mark(&mut self, mark: Mark) {
        self.events.push_back(Event::Mark(mark));
    }
}

//! What a session has for its driver: datagrams to send and events to show.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use super::Statistics;
use crate::codec::Format;
use crate::handshake::Source;
use crate::rtcp::Item;
use crate::rtp::PayloadType;
use crate::trace::Mark;

/// One of an end's two ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    Media,
    Control,
}

/// A local port and the remote address at the other end of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub port: Port,
    pub remote: SocketAddr,
}

impl Route {
    pub fn media(remote: SocketAddr) -> Self {
        Self { port: Port::Media, remote }
    }

    /// RTCP goes one port above RTP (RFC 3550 §11), if there is one.
    pub fn control_beside(mut remote: SocketAddr) -> Option<Self> {
        remote.set_port(remote.port().checked_add(1)?);
        Some(Self { port: Port::Control, remote })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Mark(Mark),
    Statistics(Statistics),
    /// Our stream starts, or changes its format or its destination.
    Sending {
        to: SocketAddr,
        format: Format,
        frames: usize,
    },
    TakenOver(Source),
    /// The peer's text, unchecked.
    Described(Item, Vec<u8>),
    UnknownPayload {
        from: SocketAddr,
        payload_type: PayloadType,
    },
}

#[derive(Default)]
pub(super) struct Outbox {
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

    pub fn next_datagram(&mut self) -> Option<(Route, &[u8])> {
        self.datagrams.pop_front().map(|(route, range)| (route, &self.bytes[range]))
    }

    pub fn mark(&mut self, mark: Mark) {
        self.events.push_back(Event::Mark(mark));
    }
}

//! An endpoint's output queues: datagrams to send and events to show.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use super::{Notice, RoomId, Statistics};
use crate::base::route::{Port, Route};
use crate::base::trace::Mark;
use crate::wire::payload::Format;
use crate::wire::rtcp::Item;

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
    Recording(RoomId, RecordingEvent),
    /// A caller at this address has replaced the peer.
    TakenOver(SocketAddr),
    /// An SDES item from the peer. Its text is untrusted.
    Described(Item, Vec<u8>),
    /// A source sends a payload format that conf cannot play.
    Unplayable {
        from: SocketAddr,
        why: String,
    },
}

/// What is to be written of a room's recording.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum RecordingEvent {
    /// Has the name for its folder.
    Started(String),
    /// A change to the file with this name.
    Sound(String, Patch),
    Manifest(String),
    Ended,
}

/// Bytes for a place in a file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Patch {
    pub offset: u64,
    pub bytes: Vec<u8>,
    /// Whether the file ends after them.
    pub is_end: bool,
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

    /// How many bytes of datagrams it holds.
    pub fn size(&self) -> usize {
        if self.has_datagram() { self.bytes.len() } else { 0 }
    }

    pub fn notify(&mut self, notice: Notice) {
        self.events.push_back(Event::Notice(notice));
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

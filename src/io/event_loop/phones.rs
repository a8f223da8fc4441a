//! SIP in the event loop: as a call's signalling, and as a server's gateway.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc::Receiver;

use mio::Token;

use super::gateway::Gateway;
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::endpoint::driver::NetworkEvent;
use crate::endpoint::sip::{Bridge, SipNetwork};
use crate::io::net::sip::{PortPool, SipSockets};
use crate::wire::sip::Uri;

/// Carries the signalling of an endpoint that speaks SIP itself.
pub(crate) struct Signalling(pub SipSockets);

impl Gateway for Signalling {
    fn serves(&self, port: Port) -> bool {
        matches!(port, Port::Sip(_))
    }

    fn watch(&mut self) -> io::Result<()> {
        self.0.watch()
    }

    fn note_ready(&mut self, token: Token) {
        self.0.note_ready(token);
    }

    fn receive(&mut self, now: Time, to_endpoint: &mut dyn FnMut(Route, &[u8])) {
        self.0.receive(now, to_endpoint);
    }

    fn next_closed(&mut self) -> Option<Route> {
        self.0.next_closed()
    }

    fn deliver(&mut self, now: Time, route: Route, message: &[u8]) {
        self.0.send(now, route, message);
    }

    fn flush(&mut self, _now: Time) {}

    fn poll_event(&mut self) -> Option<NetworkEvent> {
        None
    }

    fn source_for(&self, route: Route) -> Option<SocketAddr> {
        Some(self.0.host.local_address(route))
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        self.0.deadline(now)
    }
}

/// Whom the operator wants called, and into which room.
pub(crate) type Dialled = (Option<String>, Uri);

/// Makes phones the clients of a server's rooms.
pub(crate) struct PhoneGateway {
    bridge: Bridge<PortPool>,
    sockets: SipSockets,
    dialled: Receiver<Dialled>,
    /// The datagrams of one read, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<(Route, usize)>,
}

impl PhoneGateway {
    pub fn new(bridge: Bridge<PortPool>, sockets: SipSockets, dialled: Receiver<Dialled>) -> Self {
        Self { bridge, sockets, dialled, bytes: Vec::new(), ends: Vec::new() }
    }

    fn transmit(&mut self, now: Time) {
        while let Some((route, datagram, ports)) = self.bridge.poll_transmit() {
            match route.port {
                Port::Numbered(port) => ports.send(port, route.remote, datagram),
                _ => self.sockets.send(now, route, datagram),
            }
        }
    }
}

impl Gateway for PhoneGateway {
    fn serves(&self, port: Port) -> bool {
        port == Port::Gateway(Outsider::Phone)
    }

    fn watch(&mut self) -> io::Result<()> {
        self.sockets.watch().and(self.bridge.ports.watch())
    }

    fn note_ready(&mut self, token: Token) {
        self.sockets.note_ready(token);
        self.bridge.ports.note_ready(token);
    }

    fn receive(&mut self, now: Time, to_room: &mut dyn FnMut(Route, &[u8])) {
        self.bridge.ports.receive(now, &mut self.bytes, &mut self.ends);
        let mut start = 0;
        for (route, end) in self.ends.drain(..) {
            self.bridge.handle_datagram(
                now,
                route,
                &self.bytes[std::mem::replace(&mut start, end)..end],
            );
        }
        self.bytes.clear();
        self.sockets
            .receive(now, &mut |route, message| self.bridge.handle_datagram(now, route, message));
        while let Some(route) = self.sockets.next_closed() {
            self.bridge.handle_disconnect(now, route);
        }
        while let Some((route, datagram)) = self.bridge.outbox_for_room().next_datagram() {
            to_room(route, datagram);
        }
    }

    /// A phone's client says goodbye to its room itself.
    fn next_closed(&mut self) -> Option<Route> {
        None
    }

    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]) {
        self.bridge.handle_room(now, route, datagram);
    }

    fn flush(&mut self, now: Time) {
        self.dialled.try_iter().for_each(|(room, callee)| self.bridge.dial(now, room, callee));
        self.bridge.handle_timeout(now);
        self.transmit(now);
    }

    fn poll_event(&mut self) -> Option<NetworkEvent> {
        self.bridge.poll_notice().map(NetworkEvent::Notice)
    }

    fn close(&mut self, now: Time) -> bool {
        let is_done = self.bridge.close(now);
        self.transmit(now);
        is_done
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let deadlines = [
            self.bridge.has_news_for_room().then_some(now),
            self.bridge.poll_timeout(),
            self.bridge.ports.deadline(now),
            self.sockets.deadline(now),
        ];
        deadlines.into_iter().flatten().min()
    }
}

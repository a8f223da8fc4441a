//! The link under every endpoint. It finds the way to the peer, over UDP or TCP, and with a key it
//! encrypts. The endpoint sees only routes and plaintext.

mod callee;
mod caller;
mod handshake;

mod path;
mod session_keys;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use callee::{Callee, Opened};

use caller::Caller;

use path::PathSelector;

use super::room::is_control;
use super::{Event, Invitation, Key, Outbox};
use crate::base::route::{KeyId, Port, Route};
use crate::base::time::Time;
use crate::wire::secure::SecurePacket;

#[derive(Default)]
enum Side {
    /// No key, and one way to each peer.
    #[default]
    Plain,
    /// No key, and a server that may be reached over UDP or TCP. The room's hellos probe the ways.
    PlainCaller(PathSelector),
    Caller(Box<Caller>),
    Callee(Box<Callee>),
}

#[derive(Default)]
pub(crate) struct Link {
    side: Side,
    /// Where our datagrams come from, so that those which come back are not answered.
    pub own_address: Option<SocketAddr>,
    outbox: Outbox,
    plain: Vec<u8>,
    /// How many datagrams did not reach the endpoint, and were of no use here.
    pub ignored: u64,
}

impl Link {
    pub fn caller(key: Option<Key>, to: Route, may_try_tcp: bool, now: Time) -> Self {
        let path = PathSelector::new(now, to, may_try_tcp);
        let side = match key {
            Some(key) => Side::Caller(Box::new(Caller::new(key, path))),
            None if may_try_tcp => Side::PlainCaller(path),
            None => Side::Plain,
        };
        Self { side, ..Self::default() }
    }

    pub fn invited(invitation: &Invitation, to: Route, may_try_tcp: bool, now: Time) -> Self {
        let mut caller = Caller::new(invitation.key(), PathSelector::new(now, to, may_try_tcp));
        caller.key_id = Some(invitation.key().id());
        Self { side: Side::Caller(Box::new(caller)), ..Self::default() }
    }

    pub fn callee(key: Option<Key>, max_callers: usize) -> Self {
        if key.is_some() { Self::server(key, max_callers) } else { Self::default() }
    }

    /// A callee that also takes invitations.
    pub fn server(key: Option<Key>, max_callers: usize) -> Self {
        Self { side: Side::Callee(Box::new(Callee::new(key, max_callers))), ..Self::default() }
    }

    /// The invitation's key that is needed to [`receive`](Self::receive) this datagram.
    pub fn needed_key(datagram: &[u8]) -> Option<KeyId> {
        let SecurePacket::InvitedInitiation { key, .. } = SecurePacket::parse(datagram)? else {
            return None;
        };
        Some(key)
    }

    /// A route from the network, as the endpoint knows it.
    pub fn route_within(&self, route: Route) -> Route {
        let Side::Callee(callee) = &self.side else { return route };
        route.under(callee.invitation_at(route))
    }

    /// Whether the endpoint may begin. A caller with a key waits for its handshake, so that no
    /// sound is lost.
    pub fn is_ready(&self) -> bool {
        !matches!(&self.side, Side::Caller(caller) if !caller.has_keys())
    }

    /// Takes the round trip that the endpoint has measured.
    pub fn set_round_trip(&mut self, round_trip: Duration) {
        match &mut self.side {
            Side::PlainCaller(path) => path.retry.set_round_trip(round_trip),
            Side::Caller(caller) => caller.path.retry.set_round_trip(round_trip),
            Side::Plain | Side::Callee(_) => {}
        }
    }

    /// Forgets the keys that have carried our sound. The next call numbers its packets from 0 again,
    /// and SRTP allows each number only once.
    pub fn end_call(&mut self) {
        if let Side::Callee(callee) = &mut self.side {
            callee.forget_used_keys();
        }
    }

    /// Passes a datagram's plaintext to `deliver`, unless it is forged or only for the link. Both
    /// return whether the datagram was of use.
    pub fn receive(
        &mut self,
        now: Time,
        mut route: Route,
        datagram: &[u8],
        invited: Option<&Key>,
        deliver: impl FnOnce(Route, &[u8]) -> bool,
    ) -> bool {
        let Self { side, plain, outbox, .. } = self;
        let is_genuine = match side {
            _ if route.port.is_internal() => return deliver(route, datagram),
            Side::Plain => return deliver(route, datagram),
            Side::PlainCaller(path) => {
                let is_answer = is_control(datagram);
                if path.select(now, route, is_answer, outbox) {
                    match route == path.route || route.port == Port::Group {
                        true if is_answer => path.retry.note_answer(now),
                        true => path.retry.note_heard(now),
                        false => {}
                    }
                    return deliver(route, datagram);
                }
                // An answer on the other transport shows that it works, and keeps its connection open.
                self.ignored += u64::from(!is_answer);
                return is_answer;
            }
            _ if self.own_address == Some(route.remote) => false,
            Side::Caller(caller) => caller.receive(now, route, datagram, plain, outbox),
            Side::Callee(callee) => {
                match callee.receive(now, route, datagram, invited, plain, outbox) {
                    Opened::Plain => return deliver(route, datagram),
                    Opened::Decrypted(invitation) => {
                        route = route.under(invitation);
                        true
                    }
                    Opened::Nothing => false,
                }
            }
        };
        self.ignored += u64::from(!is_genuine);
        is_genuine && (plain.is_empty() || deliver(route, plain))
    }

    /// Passes what is to go on the wire for `datagram` to `transmit`.
    pub fn send(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        mut transmit: impl FnMut(Route, &[u8]),
    ) {
        match &mut self.side {
            _ if route.port.is_internal() => transmit(route, datagram),
            Side::Plain => transmit(route, datagram),
            Side::PlainCaller(path) if is_control(datagram) => {
                path.request(now, true).for_each(|route| transmit(route, datagram))
            }
            Side::PlainCaller(path) => transmit(path.route, datagram),
            Side::Caller(caller) => caller.send(route, datagram, &mut self.outbox),
            Side::Callee(callee) if !callee.encrypts(route) => transmit(route, datagram),
            Side::Callee(callee) => callee.send(route, datagram, &mut self.outbox),
        }
        self.flush(transmit);
    }

    /// Passes the link's own datagrams to `transmit`.
    pub fn flush(&mut self, mut transmit: impl FnMut(Route, &[u8])) {
        while let Some((route, datagram)) = self.outbox.next_datagram() {
            transmit(route, datagram);
        }
    }

    /// Fails, with the reason, if a caller gets no keys in time.
    pub fn handle_timeout(&mut self, now: Time) -> Result<(), String> {
        let Side::Caller(caller) = &mut self.side else { return Ok(()) };
        caller.handle_timeout(now, &mut self.outbox)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let Side::Caller(caller) = &self.side else { return None };
        Some(caller.next_request())
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }
}

//! Chooses between UDP and TCP on the way to a server.
//!
//! While the server is silent, each request goes over both. The transport that answers first
//! carries everything from then on.

use std::time::Duration;

use crate::base::retry::RetryTimer;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::{Notice, Outbox};

/// After this much silence over UDP and a round trip, TCP may take its place.
const TCP_AFTER: Duration = Duration::from_millis(1500);
/// The first requests go over TCP sooner, since connecting costs a round trip of unknown length.
const FIRST_TCP_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// There is only one transport, and the endpoint says where its peer is.
    Fixed,
    Selected,
    /// The last request went over both transports.
    Probing,
}

pub(super) struct PathSelector {
    pub route: Route,
    pub retry: RetryTimer,
    state: State,
}

impl PathSelector {
    pub fn new(now: Time, route: Route, may_try_tcp: bool) -> Self {
        let state = if may_try_tcp { State::Selected } else { State::Fixed };
        Self { route, retry: RetryTimer::new(now), state }
    }

    /// The route for a datagram that the endpoint has addressed to `wanted`.
    pub fn route_for(&mut self, wanted: Route) -> Route {
        if self.state == State::Fixed {
            self.route = wanted;
        }
        self.route
    }

    /// Returns the routes for a request that leaves now: the one in use, or both if `may_probe` and
    /// the server is silent.
    pub fn request(&mut self, now: Time, may_probe: bool) -> impl Iterator<Item = Route> + use<> {
        let is_silent = match self.retry.has_heard {
            true => self.retry.is_silent_for(TCP_AFTER),
            false => now - self.retry.heard >= FIRST_TCP_AFTER,
        };
        self.retry.sent = Some(now);
        if self.state != State::Fixed {
            self.state = if is_silent && may_probe { State::Probing } else { State::Selected };
        }
        let ports = match self.state {
            State::Probing => [Some(Port::Media), Some(Port::Stream)],
            State::Fixed | State::Selected => [Some(self.route.port), None],
        };
        let remote = self.route.remote;
        ports.into_iter().flatten().map(move |port| Route { port, remote })
    }

    /// Whether a datagram may come over `route`. From the server, only the answer to a probe may
    /// come over the other transport.
    pub fn admits(&self, now: Time, route: Route, is_answer: bool) -> bool {
        // UDP is better for sound, so it gets time for its first answer.
        let is_too_early = !self.retry.has_heard && now - self.retry.heard < TCP_AFTER;
        match self.state {
            _ if !self.is_server(route) || route == self.route => true,
            State::Fixed => true,
            State::Selected => false,
            State::Probing => is_answer && !is_too_early,
        }
    }

    /// Like [`Self::admits`], and an answer makes its transport the one in use.
    pub fn select(
        &mut self,
        now: Time,
        route: Route,
        is_answer: bool,
        outbox: &mut Outbox,
    ) -> bool {
        let is_admitted = self.admits(now, route, is_answer);
        if is_admitted && is_answer && self.state == State::Probing && self.is_server(route) {
            self.state = State::Selected;
            if std::mem::replace(&mut self.route, route) != route && route.port == Port::Stream {
                outbox.notify(Notice::FellBackToTcp);
            }
        }
        is_admitted
    }

    pub fn is_server(&self, route: Route) -> bool {
        route.remote == self.route.remote && route.port != Port::Group
    }
}

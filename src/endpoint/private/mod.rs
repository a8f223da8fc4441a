//! Private calls: wraps any endpoint in encryption. No media passes in the clear, in either
//! direction.

mod callee;
mod caller;
mod handshake;
mod key;
mod link;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use callee::Callee;
use caller::Caller;
pub(crate) use key::{Key, random_bytes};

use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::{AudioPath, Command, Controls, Endpoint, Event, Outbox, Participant};
use crate::session::ReceptionStats;

/// An end's role in the handshake.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Part {
    Caller { to: Route, may_try_tcp: bool },
    Callee { max_callers: usize },
}

impl Part {
    /// Keys for the peer, and for those who wait to take over from it.
    pub const FOR_FIRST: Self = Self::Callee { max_callers: 16 };
}

/// The interface that the caller and the callee share.
trait Side {
    /// Whether the call may begin.
    fn is_ready(&self) -> bool {
        true
    }

    /// Takes the round trip that the call's RTCP has measured.
    fn set_round_trip(&mut self, _round_trip: Duration) {}

    /// Returns whether the datagram is authentic and not a replay. If so, decrypts it into `plain`.
    fn receive(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        outbox: &mut Outbox,
    ) -> bool;

    fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox);

    fn handle_timeout(&mut self, _now: Time, _outbox: &mut Outbox) -> Result<(), String> {
        Ok(())
    }

    fn poll_timeout(&self) -> Option<Time> {
        None
    }
}

type CreateEndpoint = Box<dyn FnOnce(Time) -> Box<dyn Endpoint>>;

pub(crate) struct Private {
    side: Box<dyn Side>,
    /// Creates the inner endpoint. A caller waits for the handshake first, so that no audio is lost
    /// and the call's duration does not start early.
    begin: Option<CreateEndpoint>,
    inner: Option<Box<dyn Endpoint>>,
    own_address: Option<SocketAddr>,
    outbox: Outbox,
    plain: Vec<u8>,
    ignored: u64,
}

impl Private {
    pub fn new(
        key: Key,
        part: Part,
        now: Time,
        begin: impl FnOnce(Time) -> Box<dyn Endpoint> + 'static,
    ) -> Self {
        let side: Box<dyn Side> = match part {
            Part::Caller { to, may_try_tcp } => Box::new(Caller::new(key, to, may_try_tcp, now)),
            Part::Callee { max_callers } => Box::new(Callee::new(key, max_callers)),
        };
        let mut private = Self {
            side,
            begin: Some(Box::new(begin)),
            inner: None,
            own_address: None,
            outbox: Outbox::default(),
            plain: Vec::new(),
            ignored: 0,
        };
        private.begin_if_ready(now);
        private
    }

    fn begin_if_ready(&mut self, now: Time) {
        if let Some(begin) = self.begin.take_if(|_| self.side.is_ready()) {
            self.inner = Some(begin(now));
        }
    }

    fn pass_on(&mut self, call: impl FnOnce(&mut dyn Endpoint)) {
        if let Some(inner) = &mut self.inner {
            call(inner.as_mut());
        }
    }
}

impl Endpoint for Private {
    fn set_own_address(&mut self, address: SocketAddr) {
        self.own_address = Some(address);
    }

    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        // Browser traffic is already encrypted by TLS and DTLS, which terminate in this process.
        if let (Port::Web, Some(inner)) = (route.port, &mut self.inner) {
            return inner.handle_datagram(now, route, datagram);
        }
        if self.own_address == Some(route.remote)
            || !self.side.receive(now, route, datagram, &mut self.plain, &mut self.outbox)
        {
            self.ignored += 1;
            return false;
        }
        self.begin_if_ready(now);
        self.plain.is_empty()
            || self
                .inner
                .as_mut()
                .is_some_and(|inner| inner.handle_datagram(now, route, &self.plain))
    }

    fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.pass_on(|inner| inner.handle_disconnect(now, route));
    }

    fn handle_timeout(&mut self, now: Time) {
        self.pass_on(|inner| inner.handle_timeout(now));
        if let Some(round_trip) = self.inner.as_ref().and_then(|inner| inner.round_trip()) {
            self.side.set_round_trip(round_trip);
        }
        if !self.is_over()
            && let Err(why) = self.side.handle_timeout(now, &mut self.outbox)
        {
            self.begin = None;
            self.outbox.events.push_back(Event::Failed(why));
        }
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        self.inner.as_mut()?.audio()
    }

    fn wants_batched_reads(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.wants_batched_reads())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let of_inner = self.inner.as_ref().and_then(|inner| inner.poll_timeout());
        Time::soonest(of_inner, self.side.poll_timeout().filter(|_| !self.is_over()))
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        while let Some((route, plain)) = self.inner.as_mut().and_then(|inner| inner.poll_transmit())
        {
            match route.port {
                Port::Web => self.outbox.send(route, |out| out.extend(plain)),
                _ => self.side.send(route, plain, &mut self.outbox),
            }
        }
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front().or_else(|| self.inner.as_mut()?.poll_event())
    }

    fn is_over(&self) -> bool {
        self.inner.as_ref().map_or(self.begin.is_none(), |inner| inner.is_over())
    }

    fn ignored(&self) -> u64 {
        self.ignored + self.inner.as_ref().map_or(0, |inner| inner.ignored())
    }
}

impl Controls for Private {
    fn handle_command(&mut self, now: Time, command: Command) {
        self.pass_on(|inner| inner.handle_command(now, command));
    }

    fn say(&mut self, now: Time, text: &str) {
        self.pass_on(|inner| inner.say(now, text));
    }

    fn hang_up(&mut self, now: Time) {
        self.begin = None;
        self.pass_on(|inner| inner.hang_up(now));
    }

    fn participants(&self) -> Vec<Participant> {
        self.inner.as_ref().map(|inner| inner.participants()).unwrap_or_default()
    }

    fn own_stats(&self) -> Option<ReceptionStats> {
        self.inner.as_ref()?.own_stats()
    }
}

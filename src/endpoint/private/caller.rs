//! The keys of an end that calls: it knocks at first, and again whenever the callee may have lost them.

use std::time::Duration;

use super::handshake::Initiation;
use super::link::Link;
use super::{Key, Side};
use crate::base::time::Time;
use crate::endpoint::call::{Event, Notice, Outbox, Port, Route};
use crate::wire::secure::{Refusal, SecurePacket};

const RETRY: Duration = Duration::from_millis(100);
/// After so much silence it asks for a sign of life, and after so much it knocks.
const PING_AFTER: Duration = Duration::from_millis(400);
const REKEY_AFTER: Duration = Duration::from_secs(1);
const TCP_AFTER: Duration = Duration::from_millis(1500);
const GIVE_UP_AFTER: Duration = Duration::from_millis(4300);
/// Anyone can forge a refusal, so a true answer gets this long to come after one.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(1);

pub(super) struct Caller {
    key: Key,
    /// The way that was used last.
    route: Route,
    may_try_tcp: bool,
    link: Option<Link>,
    initiation: Option<Initiation>,
    /// When the callee last proved itself, or else when this began.
    heard: Time,
    has_been_heard: bool,
    /// Whether the callee seems not to have the link's keys.
    is_doubted: bool,
    refused: Option<(Time, Refusal)>,
    next_try: Time,
}

impl Caller {
    pub fn new(key: Key, route: Route, may_try_tcp: bool, now: Time) -> Self {
        Self {
            key,
            route,
            may_try_tcp,
            link: None,
            initiation: None,
            heard: now,
            has_been_heard: false,
            is_doubted: false,
            refused: None,
            next_try: now,
        }
    }

    fn give_up_time(&self) -> Option<Time> {
        let after_refusal = self.refused.map(|(time, _)| time + BENEFIT_OF_DOUBT);
        Time::soonest(after_refusal, Some(self.heard + GIVE_UP_AFTER))
            .filter(|_| !self.has_been_heard)
    }

    fn handle_refusal(&mut self, now: Time, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        (self.route, self.is_doubted) = (route, true);
        if refusal != Refusal::KeyNeeded && self.refused.is_none() {
            self.refused = Some((now, refusal));
            let notice = Notice::KeyRefused { by: route.remote, refusal };
            outbox.events.extend(self.has_been_heard.then_some(Event::Notice(notice)));
        }
    }
}

impl Side for Caller {
    fn is_ready(&self) -> bool {
        self.has_been_heard
    }

    fn receive(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        outbox: &mut Outbox,
    ) -> bool {
        let is_from_callee = route.remote == self.route.remote;
        match (SecurePacket::parse(datagram), &mut self.link) {
            (Some(SecurePacket::Response(answer)), _) if is_from_callee => {
                if let Some(link) = Initiation::finish(&mut self.initiation, now, answer) {
                    // The callee waits for this proof that the knock was no recording.
                    self.link.insert(link).send(route, &[], outbox);
                    (self.route, self.heard, self.is_doubted, self.refused) =
                        (route, now, false, None);
                }
            }
            (Some(SecurePacket::Refusal(refusal)), _) if is_from_callee => {
                self.handle_refusal(now, route, refusal, outbox)
            }
            (_, Some(link)) => {
                if link.open(now, datagram, plain) {
                    (self.heard, self.has_been_heard) = (now, true);
                    return true;
                }
                self.is_doubted |= is_from_callee && link.is_out_of_step(now, datagram);
            }
            (_, None) => {}
        }
        false
    }

    fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        // A refusal has shown a way that works, which the next knock should take.
        if !self.is_doubted {
            self.route = route;
        }
        self.link.iter_mut().for_each(|link| link.send(route, plain, outbox));
    }

    fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) -> Result<(), String> {
        if self.give_up_time().is_some_and(|time| time <= now) {
            let callee = self.route.remote;
            return Err(match self.refused {
                Some((_, refusal)) => format!("{callee} refuses: {}", refusal.text()),
                None => format!(
                    "{callee} does not answer a private call; is conf waiting there, with the same key?"
                ),
            });
        }
        if self.poll_timeout().is_none_or(|time| now < time) {
            return Ok(());
        }
        self.next_try = now + RETRY;
        self.link.iter_mut().for_each(|link| link.send(self.route, &[], outbox));
        if std::mem::take(&mut self.is_doubted)
            || self.link.is_none()
            || now - self.heard >= REKEY_AFTER
        {
            self.initiation = self.initiation.take().or_else(|| Initiation::new(&self.key));
            let by_tcp = (self.may_try_tcp && self.link.is_none() && now - self.heard >= TCP_AFTER)
                .then_some(Port::Stream);
            for port in
                by_tcp.filter(|&port| port != self.route.port).into_iter().chain([self.route.port])
            {
                self.initiation.iter().for_each(|initiation| {
                    outbox.send(Route { port, ..self.route }, |out| {
                        SecurePacket::Initiation(&initiation.message).write(out)
                    })
                });
            }
        }
        Ok(())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let is_settled =
            !self.is_doubted && self.link.as_ref().is_some_and(|link| link.heard.is_some());
        Some(if is_settled { self.next_try.max(self.heard + PING_AFTER) } else { self.next_try })
    }
}

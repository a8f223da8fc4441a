//! The caller's side of a private call. It initiates the handshake, and repeats it when the callee
//! no longer answers under the session keys. Only that silence starts a handshake, because anyone
//! can forge a refusal or a packet that does not open.

use std::time::Duration;

use super::handshake::Initiation;
use super::link::Link;
use super::{Key, Side};
use crate::base::retry::RetryTimer;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::{Event, Notice, Outbox};
use crate::wire::secure::{Refusal, SecurePacket};

const RETRY: Duration = Duration::from_millis(100);
/// After this much silence, the caller sends a keepalive that the callee must answer.
const PING_AFTER: Duration = Duration::from_millis(400);
/// After this much silence and a round trip, the caller initiates a new handshake.
const REKEY_AFTER: Duration = Duration::from_millis(800);
/// After this much silence, the keys are replaced even if they work again. A released callee loses
/// count of the sequence number's wraps in a long outage, and only new keys mend that.
const KEYS_EXPIRE_AFTER: Duration = Duration::from_secs(30);
const GIVE_UP_AFTER: Duration = Duration::from_millis(4700);
/// Refusals are not authenticated, so a valid response has this long to come in spite of one.
const TRUST_REFUSAL_AFTER: Duration = Duration::from_millis(2500);

/// The keys from a handshake response, until the callee has sent something under them.
struct Unproven {
    link: Link,
    since: Time,
    /// Whether keepalives still go under these keys.
    is_awaited: bool,
}

pub(super) struct Caller {
    key: Key,
    /// The route that was used last.
    route: Route,
    may_try_tcp: bool,
    /// The keys for sending.
    link: Option<Link>,
    /// The keys before those, for packets that were on their way at the change.
    previous: Option<Link>,
    next: Option<Unproven>,
    initiation: Option<Initiation>,
    /// Only packets that authenticate reset its silence.
    retry: RetryTimer,
    has_expired: bool,
    /// Whether the callee may not know our address, so that a keepalive is due.
    needs_ping: bool,
    refusal: Option<Refusal>,
}

impl Caller {
    pub fn new(key: Key, route: Route, may_try_tcp: bool, now: Time) -> Self {
        Self {
            key,
            route,
            may_try_tcp: may_try_tcp && route.port == Port::Media,
            link: None,
            previous: None,
            next: None,
            initiation: None,
            retry: RetryTimer::new(now),
            has_expired: false,
            needs_ping: false,
            refusal: None,
        }
    }

    fn give_up_time(&self) -> Option<Time> {
        let is_refused = self.refusal.is_some() && !self.retry.has_heard;
        let patience = if is_refused { TRUST_REFUSAL_AFTER } else { GIVE_UP_AFTER };
        self.link.is_none().then(|| self.retry.heard + patience + self.retry.round_trip())
    }

    fn is_awaiting_proof(&self) -> bool {
        self.next.as_ref().is_some_and(|next| next.is_awaited)
    }

    fn handle_response(&mut self, now: Time, route: Route, response: &[u8], outbox: &mut Outbox) {
        if self.may_try_tcp && self.retry.is_too_early_for(now, route) {
            return;
        }
        let Some(mut link) = Initiation::finish(&mut self.initiation, response) else { return };
        // An empty encrypted packet proves to the callee that the initiation was not a replay.
        link.send(route, &[], outbox);
        self.next = Some(Unproven { link, since: now, is_awaited: true });
        self.route = route;
        self.refusal = None;
        if !self.retry.has_heard {
            self.retry.note_answer(now);
        }
    }

    fn handle_refusal(&mut self, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        if refusal == Refusal::KeyNeeded {
            self.needs_ping = true;
        } else if self.initiation.is_some() && self.refusal.is_none() {
            self.refusal = Some(refusal);
            let notice = Notice::KeyRefused { by: route.remote, refusal };
            outbox.events.extend(self.link.is_some().then_some(Event::Notice(notice)));
        }
    }

    /// Tries each set of keys, and changes to new ones as soon as they open a packet.
    fn open(&mut self, now: Time, datagram: &[u8], plain: &mut Vec<u8>) -> bool {
        if let Some(next) = self.next.take_if(|next| next.link.open(now, datagram, plain)) {
            self.retry.set_round_trip(now - next.since);
            self.previous = self.link.replace(next.link);
            self.has_expired = false;
            return true;
        }
        self.link.iter_mut().chain(&mut self.previous).any(|link| link.open(now, datagram, plain))
    }

    /// Sends a keepalive, and an initiation if the keys seem to be lost.
    fn send_requests(&mut self, now: Time, outbox: &mut Outbox) {
        self.retry.sent = Some(now);
        self.needs_ping = false;
        self.has_expired |= self.retry.silence() >= KEYS_EXPIRE_AFTER;
        if let Some(next) = &mut self.next {
            next.is_awaited &= now - next.since < REKEY_AFTER + self.retry.round_trip();
        }
        let needs_keys =
            self.link.is_none() || self.has_expired || self.retry.is_silent_for(REKEY_AFTER);
        let initiates = needs_keys && !self.is_awaiting_proof();
        if initiates && self.initiation.is_none() {
            self.initiation = Initiation::new(&self.key);
        }
        let is_turned_away = self.link.is_none() && self.refusal.is_some();
        let both = self.may_try_tcp && !is_turned_away && self.retry.should_try_tcp(now);
        for route in RetryTimer::routes(self.route, both) {
            // The keepalive goes first, so that its answer can call the handshake off.
            let awaited = self.next.as_mut().filter(|next| next.is_awaited);
            if let Some(link) = awaited.map(|next| &mut next.link).or(self.link.as_mut()) {
                link.send(route, &[], outbox);
            }
            if let Some(initiation) = self.initiation.as_ref().filter(|_| initiates) {
                outbox.send(route, |out| SecurePacket::Initiation(&initiation.message).write(out));
            }
        }
    }
}

impl Side for Caller {
    fn is_ready(&self) -> bool {
        self.link.is_some()
    }

    fn set_round_trip(&mut self, round_trip: Duration) {
        self.retry.set_round_trip(round_trip);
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
        match SecurePacket::parse(datagram) {
            Some(SecurePacket::Response(response)) if is_from_callee => {
                self.handle_response(now, route, response, outbox)
            }
            Some(SecurePacket::Refusal(refusal)) if is_from_callee => {
                self.handle_refusal(route, refusal, outbox)
            }
            _ if self.open(now, datagram, plain) => {
                self.retry.note_heard(now);
                // The callee still has our keys, so any response that is on its way is ignored.
                self.initiation.take_if(|_| !self.has_expired);
                return true;
            }
            _ => {}
        }
        false
    }

    fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        self.route = route;
        self.link.iter_mut().for_each(|link| link.send(route, plain, outbox));
    }

    fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) -> Result<(), String> {
        if self.give_up_time().is_some_and(|time| time <= now) {
            let callee = self.route.remote;
            return Err(match self.refusal {
                Some(refusal) => format!("{callee} refuses: {}", refusal.text()),
                None => format!(
                    "{callee} does not answer a private call; is conf waiting there, with the same key?"
                ),
            });
        }
        if self.poll_timeout().is_some_and(|time| time <= now) {
            self.send_requests(now, outbox);
        }
        Ok(())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let is_settled = self.link.is_some()
            && !(self.needs_ping || self.has_expired || self.is_awaiting_proof());
        let due = self.retry.due(RETRY);
        Some(if is_settled { due.max(self.retry.heard + PING_AFTER) } else { due })
    }
}

//! The caller's side of a private call. It initiates the handshake, and repeats it when the callee
//! no longer answers under the session keys. Only that silence starts a handshake, because anyone
//! can forge a refusal or a packet that does not open.

use std::time::Duration;

use super::handshake::Initiation;
use super::path::PathSelector;
use super::session_keys::SessionKeys;
use crate::base::route::{KeyId, Route};
use crate::base::time::Time;
use crate::endpoint::key::Key;
use crate::endpoint::{Event, Notice, Outbox};
use crate::wire::rtp::is_media;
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
    keys: SessionKeys,
    since: Time,
    /// Whether keepalives still go under these keys.
    is_awaited: bool,
}

pub(super) struct Caller {
    key: Key,
    /// Set if the key is an invitation's.
    pub key_id: Option<KeyId>,
    /// Only packets that authenticate reset its silence.
    pub path: PathSelector,
    /// The keys for sending.
    keys: Option<SessionKeys>,
    /// The keys before those, for packets that were on their way at the change.
    previous: Option<SessionKeys>,
    next: Option<Unproven>,
    initiation: Option<Initiation>,
    has_expired: bool,
    /// Whether the callee may not know our address, so that a keepalive is due.
    needs_ping: bool,
    refusal: Option<Refusal>,
}

impl Caller {
    pub fn new(key: Key, path: PathSelector) -> Self {
        Self {
            key,
            key_id: None,
            path,
            keys: None,
            previous: None,
            next: None,
            initiation: None,

            has_expired: false,
            needs_ping: false,
            refusal: None,
        }
    }

    fn give_up_time(&self) -> Option<Time> {
        let is_refused = self.refusal.is_some() && !self.path.retry.has_heard;
        let patience = if is_refused { TRUST_REFUSAL_AFTER } else { GIVE_UP_AFTER };
        self.keys.is_none().then(|| self.path.retry.heard + patience + self.path.retry.round_trip())
    }

    fn is_awaiting_proof(&self) -> bool {
        self.next.as_ref().is_some_and(|next| next.is_awaited)
    }

    fn handle_response(&mut self, now: Time, route: Route, response: &[u8], outbox: &mut Outbox) {
        if !self.path.admits(now, route, true) {
            return;
        }
        let Some(mut keys) = Initiation::finish(&mut self.initiation, response) else { return };
        // An empty encrypted packet proves to the callee that the initiation was not a replay.
        keys.send(route, &[], outbox);
        self.next = Some(Unproven { keys, since: now, is_awaited: true });
        self.path.select(now, route, true, outbox);
        self.refusal = None;
        if !self.path.retry.has_heard {
            self.path.retry.note_answer(now);
        }
    }

    fn handle_refusal(&mut self, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        if refusal == Refusal::KeyNeeded {
            self.needs_ping = true;
        } else if self.initiation.is_some() && self.refusal.is_none() {
            self.refusal = Some(refusal);
            let notice = Notice::KeyRefused { by: route.remote, refusal };
            outbox.events.extend(self.keys.is_some().then_some(Event::Notice(notice)));
        }
    }

    /// Tries each set of keys, and changes to new ones as soon as they open a packet.
    fn open(&mut self, now: Time, datagram: &[u8], plain: &mut Vec<u8>) -> bool {
        if let Some(next) = self.next.take_if(|next| next.keys.open(now, datagram, plain)) {
            self.path.retry.set_round_trip(now - next.since);
            self.previous = self.keys.replace(next.keys);
            self.has_expired = false;
            return true;
        }
        self.keys.iter_mut().chain(&mut self.previous).any(|keys| keys.open(now, datagram, plain))
    }

    /// Sends a keepalive, and an initiation if the keys seem to be lost.
    fn send_requests(&mut self, now: Time, outbox: &mut Outbox) {
        let is_turned_away = self.keys.is_none() && self.refusal.is_some();
        let routes = self.path.request(now, !is_turned_away);
        self.needs_ping = false;
        self.has_expired |= self.path.retry.silence() >= KEYS_EXPIRE_AFTER;
        if let Some(next) = &mut self.next {
            next.is_awaited &= now - next.since < REKEY_AFTER + self.path.retry.round_trip();
        }
        let needs_keys =
            self.keys.is_none() || self.has_expired || self.path.retry.is_silent_for(REKEY_AFTER);
        let initiates = needs_keys && !self.is_awaiting_proof();
        if initiates && self.initiation.is_none() {
            self.initiation = Initiation::new(&self.key);
        }
        for route in routes {
            // The keepalive goes first, so that its answer can call the handshake off.
            let awaited = self.next.as_mut().filter(|next| next.is_awaited);
            if let Some(keys) = awaited.map(|next| &mut next.keys).or(self.keys.as_mut()) {
                keys.send(route, &[], outbox);
            }
            if let Some(initiation) = self.initiation.as_ref().filter(|_| initiates) {
                let message = &initiation.message;
                let packet = match self.key_id {
                    Some(key) => SecurePacket::InvitedInitiation { key, message },
                    None => SecurePacket::Initiation(message),
                };
                outbox.send(route, |out| packet.write(out));
            }
        }
    }

    pub fn has_keys(&self) -> bool {
        self.keys.is_some()
    }

    /// Returns whether the datagram is authentic and not a replay. If so, `plain` has what it holds
    /// for the endpoint.
    pub fn receive(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
        plain: &mut Vec<u8>,
        outbox: &mut Outbox,
    ) -> bool {
        let is_from_callee = self.path.is_server(route);
        match SecurePacket::parse(datagram) {
            Some(SecurePacket::Response(response)) if is_from_callee => {
                self.handle_response(now, route, response, outbox)
            }
            Some(SecurePacket::Refusal(refusal)) if is_from_callee => {
                self.handle_refusal(route, refusal, outbox)
            }
            _ if self.open(now, datagram, plain) => {
                if !self.path.select(now, route, !is_media(datagram), outbox) {
                    plain.clear();
                    return true;
                }
                self.path.retry.note_heard(now);
                // The callee still has our keys, so any response that is on its way is ignored.
                self.initiation.take_if(|_| !self.has_expired);
                return true;
            }
            _ => {}
        }
        false
    }

    pub fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        let route = self.path.route_for(route);
        self.keys.iter_mut().for_each(|keys| keys.send(route, plain, outbox));
    }

    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) -> Result<(), String> {
        if self.give_up_time().is_some_and(|time| time <= now) {
            let callee = self.path.route.remote;
            return Err(match self.refusal {
                Some(refusal) => format!("{callee} refuses: {}", refusal.text()),
                None if self.key_id.is_some() => format!(
                    "no room answers at {callee}; is `conf serve` running there, and new enough for invitations?"
                ),
                None => format!(
                    "{callee} does not answer a private call; is conf waiting there, with the same key?"
                ),
            });
        }
        if self.next_request() <= now {
            self.send_requests(now, outbox);
        }
        Ok(())
    }

    pub fn next_request(&self) -> Time {
        let is_settled = self.keys.is_some()
            && !(self.needs_ping || self.has_expired || self.is_awaiting_proof());
        let due = self.path.retry.due(RETRY);
        if is_settled { due.max(self.path.retry.heard + PING_AFTER) } else { due }
    }
}

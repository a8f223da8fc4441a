//! The caller's side of a private call. It initiates the handshake, and repeats it whenever the
//! callee may have lost the session keys.

use std::time::Duration;

use super::handshake::Initiation;
use super::link::Link;
use super::{Key, Side};
use crate::base::retry::RetryTimer;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Event, Notice, Outbox};
use crate::wire::secure::{Refusal, SecurePacket};

const RETRY: Duration = Duration::from_millis(100);
/// After this much silence, the caller sends a keepalive that the callee must answer.
const PING_AFTER: Duration = Duration::from_millis(400);
/// After this much silence, the caller initiates a new handshake.
const REKEY_AFTER: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = Duration::from_millis(4300);
/// Refusals are not authenticated, so after one the caller still waits this long for a valid
/// response.
const WAIT_AFTER_REFUSAL: Duration = Duration::from_secs(1);

pub(super) struct Caller {
    key: Key,
    /// The route that was used last.
    route: Route,
    may_try_tcp: bool,
    link: Option<Link>,
    initiation: Option<Initiation>,
    /// Only packets that authenticate with the session keys reset its silence.
    retry: RetryTimer,
    /// Whether the callee seems to have lost the session keys.
    needs_rekey: bool,
    refused: Option<(Time, Refusal)>,
}

impl Caller {
    pub fn new(key: Key, route: Route, may_try_tcp: bool, now: Time) -> Self {
        Self {
            key,
            route,
            may_try_tcp,
            link: None,
            initiation: None,
            retry: RetryTimer::new(now),
            needs_rekey: false,
            refused: None,
        }
    }

    fn give_up_time(&self) -> Option<Time> {
        let after_refusal = self.refused.map(|(time, _)| time + WAIT_AFTER_REFUSAL);
        Time::soonest(after_refusal, Some(self.retry.heard + GIVE_UP_AFTER))
            .filter(|_| !self.retry.has_heard)
    }

    fn handle_refusal(&mut self, now: Time, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        self.route = route;
        self.needs_rekey = true;
        if refusal != Refusal::KeyNeeded && self.refused.is_none() {
            self.refused = Some((now, refusal));
            let notice = Notice::KeyRefused { by: route.remote, refusal };
            outbox.events.extend(self.retry.has_heard.then_some(Event::Notice(notice)));
        }
    }
}

impl Side for Caller {
    fn is_ready(&self) -> bool {
        self.retry.has_heard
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
            (Some(SecurePacket::Response(response)), _) if is_from_callee => {
                if let Some(link) = Initiation::finish(&mut self.initiation, now, response) {
                    // An empty encrypted packet proves to the callee that the initiation was not a
                    // replay.
                    self.link.insert(link).send(route, &[], outbox);
                    self.route = route;
                    self.retry.heard = now;
                    self.needs_rekey = false;
                    self.refused = None;
                }
            }
            (Some(SecurePacket::Refusal(refusal)), _) if is_from_callee => {
                self.handle_refusal(now, route, refusal, outbox)
            }
            (_, Some(link)) => {
                if link.open(now, datagram, plain) {
                    self.retry.note_heard(now);
                    return true;
                }
                self.needs_rekey |= is_from_callee && link.is_out_of_step(now, datagram);
            }
            (_, None) => {}
        }
        false
    }

    fn send(&mut self, route: Route, plain: &[u8], outbox: &mut Outbox) {
        // A refusal arrived over a working route, so keep that route for the next initiation.
        if !self.needs_rekey {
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
        self.retry.sent = Some(now);
        self.link.iter_mut().for_each(|link| link.send(self.route, &[], outbox));
        if std::mem::take(&mut self.needs_rekey)
            || self.link.is_none()
            || self.retry.silence() >= REKEY_AFTER
        {
            self.initiation = self.initiation.take().or_else(|| Initiation::new(&self.key));
            let both = self.may_try_tcp && self.link.is_none() && self.retry.should_try_tcp();
            for route in RetryTimer::routes(self.route, both) {
                if let Some(initiation) = &self.initiation {
                    outbox.send(route, |out| {
                        SecurePacket::Initiation(&initiation.message).write(out)
                    });
                }
            }
        }
        Ok(())
    }

    fn poll_timeout(&self) -> Option<Time> {
        let is_settled =
            !self.needs_rekey && self.link.as_ref().is_some_and(|link| link.heard.is_some());
        let due = self.retry.due(RETRY);
        Some(if is_settled { due.max(self.retry.heard + PING_AFTER) } else { due })
    }
}

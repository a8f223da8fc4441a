//! The keys of an end that calls: it knocks at first, and again whenever the callee may have lost them.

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
/// After so much silence it asks for a sign of life, and after so much it knocks.
const PING_AFTER: Duration = Duration::from_millis(400);
const REKEY_AFTER: Duration = Duration::from_secs(1);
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
    /// Only a packet that opens under the link's keys counts as heard.
    retry: RetryTimer,
    /// Whether the callee seems not to have the link's keys.
    is_doubted: bool,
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
            is_doubted: false,
            refused: None,
        }
    }

    fn give_up_time(&self) -> Option<Time> {
        let after_refusal = self.refused.map(|(time, _)| time + BENEFIT_OF_DOUBT);
        Time::soonest(after_refusal, Some(self.retry.heard + GIVE_UP_AFTER))
            .filter(|_| !self.retry.has_heard)
    }

    fn handle_refusal(&mut self, now: Time, route: Route, refusal: Refusal, outbox: &mut Outbox) {
        self.route = route;
        self.is_doubted = true;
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
            (Some(SecurePacket::Response(answer)), _) if is_from_callee => {
                if let Some(link) = Initiation::finish(&mut self.initiation, now, answer) {
                    // The callee waits for this proof that the knock was no recording.
                    self.link.insert(link).send(route, &[], outbox);
                    self.route = route;
                    self.retry.heard = now;
                    self.is_doubted = false;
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
        self.retry.sent = Some(now);
        self.link.iter_mut().for_each(|link| link.send(self.route, &[], outbox));
        if std::mem::take(&mut self.is_doubted)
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
            !self.is_doubted && self.link.as_ref().is_some_and(|link| link.heard.is_some());
        let due = self.retry.due(RETRY);
        Some(if is_settled { due.max(self.retry.heard + PING_AFTER) } else { due })
    }
}

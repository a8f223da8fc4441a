//! A SIP user agent (RFC 3261), with no I/O and no clock. It gives each message to its call or to
//! the registration. It forwards nothing, and carries no sound.

mod call;
mod dialog;
mod event;
mod registration;
mod screening;
mod session_timer;
mod stack;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use call::{Call, Invite};
pub(super) use event::{CallEvent, CallId, Cause, Peer, SipEvent};
use registration::Registration;
use screening::RateLimits;
use stack::{KEEP_ALIVE, Stack};

use super::negotiation::Media;
use super::settings::SipConfig;
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::wire::sip::{Message, Status, Uri};

/// How long goodbyes are waited for. That is time for three tries.
pub(super) const MAX_CLOSING_TIME: Duration = Duration::from_secs(2);
/// A peer from which no RTP or RTCP has come for this long is worth a probe.
pub(super) const PROBE_AFTER: Duration = Duration::from_secs(30);
/// Calls whose caller has not shown yet that its address is true. The oldest gives way.
const MAX_UNPROVEN: usize = 256;
/// Requests whose response is remembered.
const MAX_TRANSACTIONS: usize = 20_000;
/// Tags make many calls of one Call-ID.
const MAX_WITH_ONE_ID: usize = 8;
/// An address stays known for this long after its last use.
const MAX_IDLE: Duration = KEEP_ALIVE.saturating_mul(3);

pub(super) struct Agent {
    stack: Stack,
    /// In the order in which they began.
    calls: BTreeMap<CallId, Call>,
    by_call_id: HashMap<String, Vec<CallId>>,
    count: u64,
    registration: Option<Registration>,
    limits: RateLimits,
    /// No call or registration has anything to do before this.
    due: Option<Time>,
    is_resolving: bool,
    is_closing: bool,
}

impl Agent {
    pub fn new(config: SipConfig, now: Time) -> Self {
        let account = config.account.clone().filter(|account| account.registers);
        let mut stack = Stack::new(config);
        Self {
            registration: account.map(|account| Registration::new(&mut stack, now, account.uri)),
            stack,
            calls: BTreeMap::new(),
            by_call_id: HashMap::new(),
            count: 0,
            limits: RateLimits::default(),
            due: Some(now),
            is_resolving: false,
            is_closing: false,
        }
    }

    /// `port` is ours for RTP.
    pub fn dial(&mut self, now: Time, callee: Uri, port: u16) -> CallId {
        let id = self.next_id();
        let call = Call::dial(&mut self.stack, now, id, callee, port);
        self.insert(id, call);
        id
    }

    pub fn answer(&mut self, now: Time, id: CallId, port: u16) {
        self.change(id, |call, stack| call.answer(stack, now, port));
    }

    pub fn refuse(&mut self, now: Time, id: CallId, status: Status) {
        self.change(id, |call, stack| call.refuse(stack, now, status));
    }

    /// The call's last event has this `cause`.
    pub fn hang_up(&mut self, now: Time, id: CallId, cause: Cause) {
        self.change(id, |call, stack| call.hang_up(stack, now, cause));
    }

    pub fn send_key(&mut self, now: Time, id: CallId, key: char) {
        self.change(id, |call, stack| call.send_key(stack, now, key));
    }

    pub fn is_sending_keys(&self, id: CallId) -> bool {
        self.calls.get(&id).is_some_and(Call::is_sending_keys)
    }

    /// RTP from a caller's host shows that it has our answer, although its ACK is late. `id` is the
    /// call, if the port tells that.
    pub fn handle_early_sound(&mut self, host: IpAddr, id: Option<CallId>) {
        let is_from = |media: &Media| [media.remote.ip(), media.signalling].contains(&host);
        let candidates = id.map_or(CallId(0)..=CallId(u64::MAX), |id| id..=id);
        let found = self
            .calls
            .range(candidates)
            .rfind(|(_, call)| call.is_unproven() && call.media.as_ref().is_some_and(is_from));
        if let Some((&id, _)) = found {
            self.change(id, Call::confirm);
        }
    }

    pub fn probe(&mut self, now: Time, id: CallId) {
        self.change(id, |call, stack| call.probe(stack, now));
    }

    /// Ends all calls and the registration.
    pub fn close(&mut self, now: Time) {
        self.is_closing = true;
        for id in Vec::from_iter(self.calls.keys().copied()) {
            match self.calls[&id].is_unproven() {
                true => self.change(id, |call, stack| call.evict(stack, now)),
                false => self.hang_up(now, id, Cause::HungUp),
            }
        }
        self.registration.iter_mut().for_each(|it| it.leave(&mut self.stack, now));
    }

    /// Whether every goodbye has been answered.
    pub fn is_closed(&self) -> bool {
        self.is_closing
            && self.calls.values().all(Call::is_over)
            && self.registration.as_ref().is_none_or(Registration::is_over)
    }

    pub fn is_over(&self, id: CallId) -> bool {
        self.calls.get(&id).is_none_or(Call::is_over)
    }

    pub fn peer(&self, id: CallId) -> Option<&Peer> {
        self.calls.get(&id).map(|call| &call.peer)
    }

    pub fn media(&self, id: CallId) -> Option<&Media> {
        self.calls.get(&id)?.media.as_ref()
    }

    /// Where a call's signalling comes from.
    pub fn flow(&self, id: CallId) -> Option<Route> {
        self.calls.get(&id)?.flow()
    }

    /// Returns whether it belongs to a call or to the registration.
    pub fn handle_datagram(&mut self, now: Time, source: Route, datagram: &[u8]) -> bool {
        let is_known = self.stack.used.get(&source).is_some_and(|&used| now - used < MAX_IDLE);
        let is_read = match is_known {
            true => self.limits.admit_known(now, datagram),
            false => self.limits.admit_stranger(now, source.remote.ip()),
        };
        let Some(mut message) = is_read.then(|| Message::parse(datagram)).flatten() else {
            return false;
        };
        let is_used = if message.status().is_some() {
            message.fault().is_none() && self.stack.transactions.absorb(now, &message)
        } else {
            let sent_by = message.note_source(source.remote);
            let is_udp = source.port == Port::Sip(SipTransport::Udp);
            let route = if is_udp { Route { remote: sent_by, ..source } } else { source };
            self.stack.transactions.absorb(now, &message)
                || self.handle_request(now, source, route, message, is_known)
        };
        self.hand_out_outcomes(now);
        is_used
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.stack.transactions.handle_disconnect(now, route);
        self.calls.values_mut().for_each(|call| call.handle_disconnect(route));
        self.registration.iter_mut().for_each(|it| it.handle_disconnect(now, route));
        self.hand_out_outcomes(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.stack.transactions.handle_timeout(now);
        self.hand_out_outcomes(now);
        if let Some(registration) = &mut self.registration
            && (registration.is_resolving()
                || registration.poll_timeout().is_some_and(|due| due <= now))
        {
            registration.handle_timeout(&mut self.stack, now);
        }
        if !self.is_resolving && self.due.is_none_or(|due| now < due) {
            return;
        }
        self.due = None;
        self.is_resolving = false;
        for id in Vec::from_iter(self.calls.keys().copied()) {
            self.change(id, |call, stack| call.handle_timeout(stack, now));
        }
        self.stack.used.retain(|_, used| now - *used < MAX_IDLE);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_registration = self.registration.as_ref().and_then(Registration::poll_timeout);
        [self.due, of_registration, self.stack.transactions.poll_timeout()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        let Stack { transactions, outbox, .. } = &mut self.stack;
        if let Some((route, message)) = transactions.transmits.pop_front() {
            outbox.send(route, |out| message.write(out));
        }
        outbox.next_datagram()
    }

    pub fn poll_event(&mut self) -> Option<SipEvent> {
        self.stack.events.pop_front()
    }

    /// `route` is where responses go.
    fn handle_request(
        &mut self,
        now: Time,
        source: Route,
        route: Route,
        request: Message,
        is_known: bool,
    ) -> bool {
        let method = request.method();
        let own_tag = request.tag("To");
        let related = self.by_call_id.get(&request.call_id()).cloned().unwrap_or_default();
        let is_for = |call: &Call| {
            call.is_with(&request) && own_tag.as_ref().is_none_or(|tag| *tag == call.local_tag)
        };
        let found = related.iter().copied().find(|id| self.calls.get(id).is_some_and(is_for));
        let is_within = found.is_some() && own_tag.is_some();
        if !is_within && is_known && !self.limits.admit_stranger(now, source.remote.ip()) {
            return false;
        }
        let refusal = screening::refusal(&self.stack, route, &request);
        let is_full = self.stack.transactions.server_count() >= MAX_TRANSACTIONS;
        let is_from_registrar =
            self.registration.as_ref().is_some_and(|it| it.is_registrar(source));
        let is_welcome =
            is_from_registrar || self.registration.is_none() || self.stack.config.takes_any_caller;
        let status = match (method.as_str(), found) {
            ("ACK", Some(id)) if is_within => {
                self.change(id, |call, stack| call.handle_request(stack, now, route, &request));
                return true;
            }
            ("ACK", _) => return false,
            _ if let Some(refusal) = refusal => {
                // Without a Via, nobody would know what it answers.
                if request.header("Via").is_some() {
                    self.stack.transmit(route, refusal);
                }
                return is_within;
            }
            ("CANCEL", Some(id)) => {
                self.stack.transmit(route, self.stack.stateless_response(&request, Status::OK));
                self.change(id, |call, stack| call.handle_cancel(stack, now));
                return true;
            }
            _ if is_full && method != "BYE" => Status::UNAVAILABLE,
            (_, Some(id)) if is_within => {
                self.change(id, |call, stack| call.handle_request(stack, now, route, &request));
                return true;
            }
            _ if own_tag.is_some() => Status::NO_SUCH_CALL,
            ("INVITE" | "OPTIONS", _) if !is_welcome => Status::FORBIDDEN,
            ("OPTIONS", _) => Status::OK,
            // A proxy has forked the call, and it has come twice (§8.2.2.2).
            ("INVITE", Some(id)) if !self.is_over(id) => Status::LOOP_DETECTED,
            ("INVITE", _) if self.is_closing || related.len() >= MAX_WITH_ONE_ID => {
                Status::UNAVAILABLE
            }
            ("INVITE", _) => {
                return self.handle_invite(Invite {
                    message: request,
                    route,
                    came: now,
                    is_from_registrar,
                });
            }
            _ => Status::NO_SUCH_CALL,
        };
        self.stack.transmit(route, self.stack.stateless_response(&request, status));
        false
    }

    fn handle_invite(&mut self, invite: Invite) -> bool {
        let Invite { route, came: now, .. } = invite;
        let id = self.next_id();
        match Call::offered(&mut self.stack, id, invite) {
            Ok(call) => self.insert(id, call),
            Err(refusal) => {
                self.stack.transmit(route, *refusal);
                return false;
            }
        }
        let mut unproven = self.calls.iter().rev().filter(|(_, call)| call.is_unproven());
        if let Some((&oldest, _)) = unproven.nth(MAX_UNPROVEN) {
            self.change(oldest, |call, stack| call.evict(stack, now));
        }
        true
    }

    fn hand_out_outcomes(&mut self, now: Time) {
        while let Some((transaction, call_id, outcome)) =
            self.stack.transactions.outcomes.pop_front()
        {
            if let Some(registration) =
                self.registration.as_mut().filter(|it| it.call_id == call_id)
            {
                registration.handle_outcome(&mut self.stack, now, transaction, &outcome);
            }
            for id in self.by_call_id.get(&call_id).cloned().unwrap_or_default() {
                self.change(id, |call, stack| {
                    call.handle_outcome(stack, now, transaction, &outcome)
                });
            }
        }
    }

    fn next_id(&mut self) -> CallId {
        self.count += 1;
        CallId(self.count)
    }

    fn insert(&mut self, id: CallId, call: Call) {
        self.by_call_id.entry(call.call_id.clone()).or_default().push(id);
        self.calls.insert(id, call);
        self.change(id, |_, _| {});
    }

    /// Every change of a call goes through here, which keeps the deadline and forgets what is over.
    fn change(&mut self, id: CallId, change: impl FnOnce(&mut Call, &mut Stack)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        change(call, &mut self.stack);
        self.due = Time::soonest(self.due, call.poll_timeout());
        self.is_resolving |= call.is_resolving();
        if call.is_forgotten()
            && let Some(call) = self.calls.remove(&id)
            && let Some(related) = self.by_call_id.get_mut(&call.call_id)
        {
            related.retain(|&other| other != id);
            if related.is_empty() {
                self.by_call_id.remove(&call.call_id);
            }
        }
    }
}

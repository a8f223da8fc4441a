//! Keeps an account registered (RFC 3261 §10), and its way through a NAT open.

use std::net::IpAddr;
use std::time::Duration;

use super::event::SipEvent;
use super::stack::{KEEP_ALIVE, MAX_WAIT_FOR_SERVER, Stack};
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::PhoneNotice;
use crate::wire::sip::{Authenticator, Message, Outcome, TransactionId, Uri};

/// In seconds. A registrar that restarts may forget us, and only a refresh mends that.
const LIFETIME: u32 = 120;
/// How often this host's own address is looked at.
const ADDRESS_CHECK: Duration = Duration::from_secs(2);
const RETRY_WAITS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];
/// A registrar may ask for a longer lifetime, and show us our public address. It gets this many
/// such second requests in a row.
const MAX_CORRECTIONS: u8 = 3;

enum State {
    /// The next REGISTER is due then.
    Waiting(Time),
    Resolving,
    /// Has when to try the next server, if there is one.
    Asking(TransactionId, Option<Time>),
    Over,
}

pub(super) struct Registration {
    account: Uri,
    pub call_id: String,
    tag: String,
    sequence: u32,
    authenticator: Authenticator,
    state: State,
    /// All of the registrar's addresses, and which is in use.
    routes: Vec<Route>,
    current: usize,
    lifetime: u32,
    /// The contact in our last request, and the one that the registrar holds.
    asked: String,
    bound: Option<String>,
    is_up: bool,
    is_leaving: bool,
    corrections: u8,
    retry_wait: Duration,
    local: Option<IpAddr>,
    next_check: Time,
    next_keep_alive: Time,
}

impl Registration {
    pub fn new(stack: &mut Stack, now: Time, account: Uri) -> Self {
        Self {
            account,
            call_id: stack.token(),
            tag: stack.token(),
            sequence: 0,
            authenticator: Authenticator::default(),
            state: State::Waiting(now),
            routes: Vec::new(),
            current: 0,
            lifetime: LIFETIME,
            asked: String::new(),
            bound: None,
            is_up: false,
            is_leaving: false,
            corrections: 0,
            retry_wait: RETRY_WAITS[0],
            local: None,
            next_check: now,
            next_keep_alive: now,
        }
    }

    /// A new connection comes from any port.
    pub fn is_registrar(&self, source: Route) -> bool {
        self.routes.iter().any(|route| match source.port {
            Port::Sip(SipTransport::Udp) => route.remote == source.remote,
            _ => route.remote.ip() == source.remote.ip(),
        })
    }

    pub fn is_resolving(&self) -> bool {
        matches!(self.state, State::Resolving)
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over)
    }

    /// Removes the registration.
    pub fn leave(&mut self, stack: &mut Stack, now: Time) {
        let may_be_bound = self.bound.is_some() || matches!(self.state, State::Asking(..));
        if !std::mem::replace(&mut self.is_leaving, true) && may_be_bound && !self.is_over() {
            self.ask(stack, now);
        } else if !matches!(self.state, State::Asking(..)) {
            self.state = State::Over;
        }
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        if let State::Waiting(due) = &mut self.state
            && self.is_up
            && self.routes.get(self.current) == Some(&route)
        {
            *due = (*due).min(now + RETRY_WAITS[0]);
        }
    }

    pub fn handle_timeout(&mut self, stack: &mut Stack, now: Time) {
        if let Some(&route) =
            self.routes.get(self.current).filter(|_| self.next_check <= now && !self.is_leaving)
        {
            self.next_check = now + ADDRESS_CHECK;
            let local = stack.config.network.local_address(route).ip();
            if !local.is_unspecified()
                && self.local.replace(local).is_some_and(|before| before != local)
            {
                stack.reflected = None;
                self.set_state(stack, State::Waiting(now));
            } else if self.is_up && self.next_keep_alive <= now {
                self.next_keep_alive = now + KEEP_ALIVE;
                stack.keep_alive(now, route);
            }
        }
        match self.state {
            State::Waiting(due) if due <= now => self.resolve(stack, now),
            State::Resolving => self.resolve(stack, now),
            State::Asking(_, Some(due)) if due <= now => self.handle_silence(stack, now),
            _ => {}
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let due = match self.state {
            State::Waiting(due) => Some(due),
            State::Asking(_, fail_over) => fail_over,
            State::Resolving | State::Over => None,
        };
        Time::soonest(
            due,
            Some(self.next_check).filter(|_| !self.routes.is_empty() && !self.is_leaving),
        )
    }

    pub fn handle_outcome(
        &mut self,
        stack: &mut Stack,
        now: Time,
        id: TransactionId,
        outcome: &Outcome,
    ) {
        if !matches!(self.state, State::Asking(asked, _) if asked == id) {
            return;
        }
        let Outcome::Response(response) = outcome else { return self.handle_silence(stack, now) };
        let Some(code @ 200..) = response.status() else { return };
        // The transaction goes on by itself, to absorb repeated responses.
        self.state = State::Resolving;
        if stack.has_password() && self.authenticator.learn(response) {
            return self.ask(stack, now);
        }
        let why = |why: &str| format!("{why} ({})", response.status_line());
        let why = match code {
            _ if self.is_leaving => return self.state = State::Over,
            200..300 => return self.handle_success(stack, now, response),
            423 if let Some(least) = response
                .number("Min-Expires")
                .filter(|&it| it > self.lifetime && self.may_correct()) =>
            {
                self.lifetime = least;
                return self.ask(stack, now);
            }
            401 | 407 => why(stack.refusal_of_password()),
            403 => why("the account is forbidden, or the password is wrong"),
            404 => why("no such account"),
            _ => return self.fail(stack, now, why("the registrar is in trouble")),
        };
        // An account that has worked is left to recover, but a wrong one would never ring.
        match self.bound {
            Some(_) => self.fail(stack, now, why),
            None => {
                self.state = State::Over;
                let why = format!("cannot register {}: {why}", self.account.identity());
                stack
                    .events
                    .push_back(SipEvent::Unregistrable(self.routes[self.current].remote, why));
            }
        }
    }

    fn may_correct(&mut self) -> bool {
        self.corrections = self.corrections.saturating_add(1);
        self.corrections <= MAX_CORRECTIONS
    }

    fn handle_success(&mut self, stack: &mut Stack, now: Time, response: &Message) {
        let route = self.routes[self.current];
        self.bound = Some(self.asked.clone());
        stack.reflected = response.reflected_source().map(|seen| (route, seen));
        if self.contact(stack) != self.asked && self.may_correct() {
            return self.ask(stack, now);
        }
        let own = response
            .addresses("Contact")
            .into_iter()
            .find(|it| it.uri.to_string().starts_with(&self.asked));
        let granted =
            own.and_then(|own| own.expires).or(response.number("Expires")).unwrap_or(self.lifetime);
        self.state =
            State::Waiting(now + Duration::from_secs(granted.min(self.lifetime).max(2).into()) / 2);
        self.corrections = 0;
        self.retry_wait = RETRY_WAITS[0];
        self.next_keep_alive = now + KEEP_ALIVE;
        if !std::mem::replace(&mut self.is_up, true) {
            stack
                .events
                .push_back(SipEvent::Notice(PhoneNotice::Registered(self.account.identity())));
        }
    }

    /// The name is looked up for each refresh, since the registrar may have moved.
    fn resolve(&mut self, stack: &mut Stack, now: Time) {
        self.state = State::Resolving;
        match stack.config.network.resolve(stack.config.proxy.as_ref().unwrap_or(&self.account)) {
            Some(Ok(routes)) if !routes.is_empty() => {
                let working = self.routes.get(self.current).filter(|_| self.is_up);
                self.current = routes.iter().position(|route| Some(route) == working).unwrap_or(0);
                self.routes = routes;
                self.ask(stack, now);
            }
            // The address that is known may well outlast its name server.
            Some(_) if !self.routes.is_empty() => self.ask(stack, now),
            Some(found) => self.fail(stack, now, found.err().unwrap_or_default()),
            None => {}
        }
    }

    fn contact(&self, stack: &Stack) -> String {
        stack.contact(self.routes[self.current], self.account.is_secure())
    }

    fn ask(&mut self, stack: &mut Stack, now: Time) {
        let route = self.routes[self.current];
        let identity = stack.identity(route);
        let lifetime = if self.is_leaving { 0 } else { self.lifetime };
        self.sequence += 1;
        self.asked = self.contact(stack);
        let outdated = self.bound.as_ref().filter(|&bound| *bound != self.asked);
        let register = stack
            .request("REGISTER", &self.account.domain())
            .with("From", format!("{identity};tag={}", self.tag))
            .with("To", identity)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} REGISTER", self.sequence))
            .with("Contact", format!("<{}>;expires={lifetime}", self.asked))
            .with_each("Contact", outdated.map(|contact| format!("<{contact}>;expires=0")))
            .with("Expires", lifetime);
        let register = stack.signed(register, &mut self.authenticator);
        let register = stack.stamped(route, register);
        let fail_over = (self.current + 1 < self.routes.len()).then_some(now + MAX_WAIT_FOR_SERVER);
        let asking =
            stack.send(now, route, register).map_or(State::Over, |id| State::Asking(id, fail_over));
        self.set_state(stack, asking);
    }

    fn handle_silence(&mut self, stack: &mut Stack, now: Time) {
        let why = stack.silence_of(self.routes[self.current]);
        if self.is_leaving {
            self.set_state(stack, State::Over);
        } else if self.current + 1 < self.routes.len() {
            self.current += 1;
            self.ask(stack, now);
        } else {
            self.fail(stack, now, why);
        }
    }

    fn fail(&mut self, stack: &mut Stack, now: Time, why: String) {
        if self.retry_wait == RETRY_WAITS[0] {
            stack.events.push_back(SipEvent::Notice(PhoneNotice::NotRegistered {
                account: self.account.identity(),
                why,
            }));
        }
        self.set_state(stack, State::Waiting(now + self.retry_wait));
        self.retry_wait = (2 * self.retry_wait).min(RETRY_WAITS[1]);
        self.is_up = false;
        self.corrections = 0;
    }

    /// Only one REGISTER may be on its way (§10.2).
    fn set_state(&mut self, stack: &mut Stack, state: State) {
        if let State::Asking(earlier, _) = std::mem::replace(&mut self.state, state) {
            stack.transactions.abandon(earlier);
        }
    }
}

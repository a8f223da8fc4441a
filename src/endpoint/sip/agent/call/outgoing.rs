//! Making a call: finding the server, challenges, redirects, ringing, and giving up.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Call, State};
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::sip::agent::dialog::Dialog;
use crate::endpoint::sip::agent::event::{CallEvent, CallId, Cause, Peer};
use crate::endpoint::sip::agent::session_timer::{SessionTimer, USUAL_INTERVAL};
use crate::endpoint::sip::agent::stack::{MAX_WAIT_FOR_SERVER, Stack, with_abilities};
use crate::endpoint::sip::negotiation::{Media, Mismatch};
use crate::wire::sip::{Authenticator, Message, Outcome, Status, TIME_OUT, TransactionId, Uri};

/// Challenges, redirects and servers that fail all count.
const MAX_INVITES: u32 = 16;
/// A proxy may ring several phones at once.
const MAX_FORKS: usize = 16;
/// How long a CANCEL waits for the end of its INVITE.
const MAX_CANCELLING: Duration = TIME_OUT;

pub(super) struct Dialling {
    callee: Uri,
    /// The URI that is being tried, and those that redirects have named besides.
    target: Uri,
    further_targets: VecDeque<Uri>,
    /// The ways to it that have not failed, once they are known.
    routes: Option<VecDeque<Route>>,
    /// The server that the user has named.
    first_route: Option<Route>,
    attempt: Option<Attempt>,
    from: Option<String>,
    session_interval: u32,
    min_session_interval: Option<u32>,
    invites: u32,
    has_rung: bool,
    give_up: Time,
    is_cancelled: bool,
}

/// An INVITE that has no final response yet.
struct Attempt {
    invite: Message,
    route: Route,
    transaction: TransactionId,
    /// When to try the next server, unless this one responds.
    fail_over: Option<Time>,
    has_response: bool,
    forks: Vec<Fork>,
}

/// A phone that has sent a provisional response.
struct Fork {
    tag: Option<String>,
    /// The RSeq of its last reliable response.
    acknowledged: Option<u32>,
    media: Option<Media>,
}

pub(super) struct AnsweredInvite {
    invite: Message,
    route: Route,
    transaction: TransactionId,
    /// The ACK for each phone that has answered, by its tag.
    acks: Vec<(Option<String>, Route, Message)>,
    pub until: Time,
}

impl Dialling {
    pub fn due(&self) -> Time {
        let fail_over = self.attempt.as_ref().and_then(|attempt| attempt.fail_over);
        fail_over.map_or(self.give_up, |time| time.min(self.give_up))
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled
    }
}

impl Call {
    /// `port` is ours for RTP.
    pub fn dial(stack: &mut Stack, now: Time, id: CallId, callee: Uri, port: u16) -> Self {
        let peer = Peer::called(&callee);
        let is_secure = callee.is_secure();
        let dialling = Dialling {
            target: callee.clone(),
            callee,
            further_targets: VecDeque::new(),
            routes: None,
            first_route: None,
            attempt: None,
            from: None,
            session_interval: USUAL_INTERVAL,
            min_session_interval: None,
            invites: 0,
            has_rung: false,
            give_up: now + stack.config.ring,
            is_cancelled: false,
        };
        let mut call = Self::new(stack, now, id, peer, is_secure, State::Dialling(dialling.into()));
        call.negotiation.port = port;
        call.advance_dialling(stack, now);
        call
    }

    pub fn is_resolving(&self) -> bool {
        matches!(&self.state, State::Dialling(dialling) if dialling.routes.is_none())
    }

    pub(super) fn advance_dialling(&mut self, stack: &mut Stack, now: Time) {
        let State::Dialling(dialling) = &mut self.state else { return };
        if dialling.give_up <= now && dialling.is_cancelled {
            dialling
                .attempt
                .iter()
                .for_each(|attempt| stack.transactions.abandon(attempt.transaction));
            self.end(stack, Cause::HungUp);
        } else if dialling.give_up <= now {
            let silence = dialling
                .attempt
                .as_ref()
                .filter(|it| !it.has_response)
                .map(|it| format!(": {}", stack.silence_of(it.route)));
            let seconds = stack.config.ring.as_secs_f64();
            let why = format!(
                "no answer from {} within {seconds} s{}",
                self.peer.uri,
                silence.unwrap_or_default()
            );
            self.cancel(stack, now, Cause::NoAnswer(why));
        } else if let Some(attempt) =
            dialling.attempt.take_if(|it| it.fail_over.is_some_and(|due| due <= now))
        {
            stack.transactions.abandon(attempt.transaction);
            self.try_elsewhere(stack, now, Cause::Failed(stack.silence_of(attempt.route)), true);
        } else if dialling.routes.is_none() {
            self.resolve(stack, now);
        }
    }

    fn resolve(&mut self, stack: &mut Stack, now: Time) {
        let State::Dialling(dialling) = &mut self.state else { return };
        let target = &dialling.target;
        // The account says how its server is reached.
        let is_open = target.port().is_none() && target.transport().is_none();
        let account = stack.config.account.as_ref().map(|account| &account.uri);
        let own_server = account.filter(|account| is_open && account.host() == target.host());
        let mut server = stack.config.proxy.as_ref().or(own_server).unwrap_or(target).clone();
        if self.is_secure && server.transport().is_none() {
            server = server.with_parameter("transport", Some("tls"));
        }
        let Some(found) = stack.config.network.resolve(&server) else { return };
        let is_safe = |route: &Route| !self.is_secure || route.port == Port::Sip(SipTransport::Tls);
        let found = found.map(|routes| VecDeque::from_iter(routes.into_iter().filter(is_safe)));
        match found {
            Ok(routes) if !routes.is_empty() => {
                dialling.routes = Some(routes);
                self.invite(stack, now);
            }
            Ok(_) => self.end(
                stack,
                Cause::Failed(format!("a sips: call needs TLS, which {server} does not use")),
            ),
            Err(why) => self.try_elsewhere(stack, now, Cause::Failed(why), false),
        }
    }

    fn invite(&mut self, stack: &mut Stack, now: Time) {
        let State::Dialling(dialling) = &mut self.state else { return };
        let Some((&route, count)) =
            dialling.routes.as_ref().and_then(|it| Some((it.front()?, it.len())))
        else {
            return;
        };
        dialling.invites += 1;
        if dialling.invites > MAX_INVITES {
            return self.end(stack, Cause::Failed("the call is redirected in circles".into()));
        }
        let is_first_target = dialling.target.to_string() == dialling.callee.to_string();
        let first_route = *dialling.first_route.get_or_insert(route);
        self.is_trusted = is_first_target || first_route.remote.ip() == route.remote.ip();
        if !self.is_trusted {
            self.authenticator = Authenticator::default();
        }
        self.sequence += 1;
        self.dialog = None;
        let from = dialling
            .from
            .get_or_insert_with(|| format!("{};tag={}", stack.identity(route), self.local_tag));
        let invite = with_abilities(stack.request("INVITE", &dialling.target))
            .with("From", from)
            .with("To", format!("<{}>", dialling.callee.identity()))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} INVITE", self.sequence))
            .with("Contact", format!("<{}>", stack.contact(route, self.is_secure)))
            .with("Session-Expires", dialling.session_interval)
            .with_each("Min-SE", dialling.min_session_interval)
            .with_body("application/sdp", self.negotiation.offer(stack.hosts(route)));
        let invite = stack.signed(invite, &mut self.authenticator);
        let invite = stack.stamped(route, invite);
        dialling.attempt = stack.send(now, route, invite.clone()).map(|transaction| Attempt {
            invite,
            route,
            transaction,
            fail_over: (count > 1).then_some(now + MAX_WAIT_FOR_SERVER),
            has_response: false,
            forks: Vec::new(),
        });
    }

    /// Goes on to the next server if this one `is_down`, or else to the next target. With none left,
    /// the call ends for `cause`.
    fn try_elsewhere(&mut self, stack: &mut Stack, now: Time, cause: Cause, is_down: bool) {
        let State::Dialling(dialling) = &mut self.state else { return };
        if let Some(routes) = dialling.routes.as_mut().filter(|routes| is_down && routes.len() > 1)
        {
            routes.pop_front();
            self.invite(stack, now);
        } else if let Some(target) = dialling.further_targets.pop_front() {
            dialling.target = target;
            dialling.routes = None;
            self.resolve(stack, now);
        } else {
            self.end(stack, cause);
        }
    }

    /// A CANCEL may be sent only once the INVITE has had a response (RFC 3261 §9.1).
    pub(super) fn cancel(&mut self, stack: &mut Stack, now: Time, cause: Cause) {
        let State::Dialling(dialling) = &mut self.state else { return };
        let Some(attempt) = &mut dialling.attempt else { return self.end(stack, cause) };
        if !std::mem::replace(&mut dialling.is_cancelled, true) {
            dialling.give_up = now + MAX_CANCELLING;
            attempt.fail_over = None;
            if attempt.has_response {
                attempt.cancel(stack, now);
            }
            self.tell(stack, CallEvent::Ended(cause));
        }
    }

    pub(super) fn handle_invite_outcome(
        &mut self,
        stack: &mut Stack,
        now: Time,
        id: TransactionId,
        outcome: &Outcome,
    ) {
        if let Outcome::Response(response) = outcome
            && self.answered_invite.as_ref().is_some_and(|invite| invite.transaction == id)
        {
            self.acknowledge(stack, now, response);
            return;
        }
        let State::Dialling(dialling) = &mut self.state else { return };
        let Some(attempt) = dialling.attempt.as_mut().filter(|it| it.transaction == id) else {
            return;
        };
        let Outcome::Response(response) = outcome else {
            let cause = Cause::Failed(stack.silence_of(attempt.route));
            let is_down = !attempt.has_response;
            dialling.attempt = None;
            return if dialling.is_cancelled {
                self.end(stack, cause)
            } else {
                self.try_elsewhere(stack, now, cause, is_down)
            };
        };
        attempt.fail_over = None;
        let is_first = !std::mem::replace(&mut attempt.has_response, true);
        match response.status().unwrap_or(0) {
            ..200 if dialling.is_cancelled && is_first => attempt.cancel(stack, now),
            ..200 if dialling.is_cancelled => {}
            ..200 => _ = self.handle_progress(stack, now, response),
            200..300 => self.handle_answer(stack, now, response),
            _ if dialling.is_cancelled => self.end(stack, Cause::HungUp),
            code => {
                dialling.attempt = None;
                self.handle_refusal(stack, now, code, response);
            }
        }
    }

    fn handle_progress(&mut self, stack: &mut Stack, now: Time, response: &Message) -> Option<()> {
        let State::Dialling(dialling) = &mut self.state else { return None };
        let attempt = dialling.attempt.as_mut().filter(|_| response.status() > Some(100))?;
        let dialog = Dialog::of_caller(
            &attempt.invite,
            response,
            attempt.route,
            stack.config.proxy.is_some(),
        )?;
        if attempt.forks.len() < MAX_FORKS
            && attempt.forks.iter().all(|fork| fork.tag != dialog.remote_tag)
        {
            attempt.forks.push(Fork {
                tag: dialog.remote_tag.clone(),
                acknowledged: None,
                media: None,
            });
        }
        let fork = attempt.forks.iter_mut().find(|fork| fork.tag == dialog.remote_tag)?;
        if let Some(number) =
            response.number("RSeq").filter(|_| response.has_word("Require", "100rel"))
        {
            // One that is repeated or out of order is not acknowledged (RFC 3262 §4).
            fork.acknowledged
                .is_none_or(|last| last.checked_add(1) == Some(number))
                .then_some(())?;
            fork.acknowledged = Some(number);
            self.sequence += 1;
            let prack = dialog
                .request("PRACK", self.sequence)
                .with("RAck", format!("{number} {} INVITE", attempt.invite.sequence()));
            let prack = stack.signed(prack, &mut self.authenticator);
            let prack = stack.stamped(dialog.next_hop(), prack);
            stack.send(now, dialog.next_hop(), prack);
        }
        let media = response
            .sdp()
            .and_then(|sdp| self.negotiation.accept(sdp, stack.hosts(attempt.route)).ok());
        fork.media = media.clone().or(fork.media.take());
        let is_news = !std::mem::replace(&mut dialling.has_rung, true);
        if media.is_some() || self.media.is_none() {
            self.dialog = Some(dialog);
        }
        if is_news {
            self.tell(stack, CallEvent::Ringing);
        }
        media.map(|media| self.set_media(stack, media))
    }

    fn handle_answer(&mut self, stack: &mut Stack, now: Time, response: &Message) {
        let State::Dialling(dialling) = &mut self.state else { return };
        let Some(Attempt { invite, route, transaction, forks, .. }) = dialling.attempt.take()
        else {
            return;
        };
        let is_cancelled = dialling.is_cancelled;
        let Some(dialog) =
            Dialog::of_caller(&invite, response, route, stack.config.proxy.is_some())
        else {
            return self.end(stack, Cause::Failed("the answer is malformed".into()));
        };
        // An UPDATE may have changed what a provisional response began.
        let is_current =
            self.dialog.as_ref().is_some_and(|early| early.remote_tag == dialog.remote_tag);
        let of_fork = forks
            .into_iter()
            .find(|fork| fork.tag == dialog.remote_tag)
            .and_then(|fork| fork.media);
        let early = self.media.clone().filter(|_| is_current).or(of_fork);
        let media = match response.sdp() {
            Some(sdp) => self.negotiation.accept(sdp, stack.hosts(route)),
            None => early.ok_or(Mismatch::Medium),
        };
        self.dialog = Some(dialog);
        self.answered_invite = Some(AnsweredInvite {
            invite,
            route,
            transaction,
            acks: Vec::new(),
            until: now + TIME_OUT,
        });
        self.acknowledge(stack, now, response);
        if is_cancelled {
            // The answer has crossed our CANCEL.
            self.state = State::Closing;
            return self.run_errand(stack, now, super::Errand::Bye);
        }
        self.state = State::Established;
        self.allows_update = response.has_word("Allow", "UPDATE");
        self.session_timer = SessionTimer::of_response(now, response);
        match media {
            Ok(media) => {
                self.set_media(stack, media);
                self.tell(stack, CallEvent::Answered);
            }
            Err(mismatch) => self.hang_up(stack, now, Cause::Failed(mismatch.to_string())),
        }
    }

    /// Makes a re-INVITE of ours the one whose 2xx are acknowledged.
    pub(super) fn note_reinvite(
        &mut self,
        now: Time,
        invite: Message,
        route: Route,
        transaction: TransactionId,
    ) {
        self.answered_invite = Some(AnsweredInvite {
            invite,
            route,
            transaction,
            acks: Vec::new(),
            until: now + 2 * TIME_OUT,
        });
    }

    /// Every 2xx gets an ACK. A second phone that answers also gets a BYE (RFC 3261 §13.2.2.4).
    fn acknowledge(&mut self, stack: &mut Stack, now: Time, response: &Message) -> Option<()> {
        let answered = self
            .answered_invite
            .as_mut()
            .filter(|_| matches!(response.status(), Some(200..300)))?;
        let tag = response.tag("To");
        if let Some((_, route, ack)) = answered.acks.iter().find(|(of, ..)| *of == tag) {
            stack.transmit(*route, ack.clone());
            return Some(());
        }
        let own = self.dialog.as_mut().filter(|dialog| dialog.remote_tag == tag);
        let is_own = own.is_some();
        let dialog = match own {
            Some(own) => {
                own.refresh_target(response);
                own.clone()
            }
            None if answered.acks.len() >= MAX_FORKS => return None,
            None => Dialog::of_caller(
                &answered.invite,
                response,
                answered.route,
                stack.config.proxy.is_some(),
            )?,
        };
        let route = dialog.next_hop();
        let mut ack = dialog.request("ACK", answered.invite.sequence());
        for name in ["Authorization", "Proxy-Authorization"] {
            ack = ack.with_each(name, answered.invite.headers(name));
        }
        let ack = stack.stamped(route, ack);
        stack.transmit(route, ack.clone());
        answered.acks.push((tag, route, ack));
        if !is_own {
            self.sequence += 1;
            let bye = stack.signed(dialog.request("BYE", self.sequence), &mut self.authenticator);
            let bye = stack.stamped(route, bye);
            stack.send(now, route, bye);
        }
        Some(())
    }

    fn handle_refusal(&mut self, stack: &mut Stack, now: Time, code: u16, response: &Message) {
        let State::Dialling(dialling) = &mut self.state else { return };
        if self.is_trusted && stack.has_password() && self.authenticator.learn(response) {
            return self.invite(stack, now);
        }
        let longer = response.number("Min-SE").filter(|&least| least > dialling.session_interval);
        if let Some(least) = longer.filter(|_| code == Status::INTERVAL_TOO_SMALL.0) {
            dialling.session_interval = least;
            dialling.min_session_interval = Some(least);
            return self.invite(stack, now);
        }
        if matches!(code, 300..=302) {
            let mut contacts = response.addresses("Contact");
            contacts.sort_by(|a, b| b.preference.total_cmp(&a.preference));
            let callable =
                contacts.iter().filter_map(|contact| contact.uri.to_string().parse::<Uri>().ok());
            let allowed = callable.filter(|uri| uri.is_secure() == self.is_secure);
            dialling.further_targets.extend(allowed.take(MAX_FORKS));
        } else if code >= 600 {
            dialling.further_targets.clear();
        }
        let has_rung = dialling.has_rung;
        let cause = self.cause_of_refusal(stack, code, response, has_rung);
        self.try_elsewhere(stack, now, cause, code == Status::UNAVAILABLE.0);
    }
}

impl Attempt {
    fn cancel(&self, stack: &mut Stack, now: Time) {
        let Some(uri) = self.invite.uri() else { return };
        let copied = ["Via", "Route", "From", "To", "Call-ID"].into_iter();
        let cancel = copied.fold(Message::request("CANCEL", &uri), |cancel, name| {
            cancel.with_each(name, self.invite.headers(name))
        });
        stack.send(
            now,
            self.route,
            cancel.with("CSeq", format!("{} CANCEL", self.invite.sequence())),
        );
    }
}

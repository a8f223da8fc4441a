//! Taking a call: judging its INVITE, and answering or refusing it.

use std::time::Duration;

use super::{Call, State, Unacknowledged};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::sip::agent::dialog::Dialog;
use crate::endpoint::sip::agent::event::{CallEvent, CallId, Cause, Peer};
use crate::endpoint::sip::agent::session_timer::SessionTimer;
use crate::endpoint::sip::agent::stack::{Stack, with_abilities};
use crate::endpoint::sip::negotiation::Mismatch;
use crate::wire::sip::{Message, Status, T1};

/// The library sends 100 Trying after this long.
const TRYING_AFTER: Duration = Duration::from_millis(200);

pub(in crate::endpoint::sip::agent) struct Invite {
    pub message: Message,
    /// Where responses go.
    pub route: Route,
    pub came: Time,
    pub is_from_registrar: bool,
}

impl Call {
    /// Fails with the response that refuses it.
    pub fn offered(stack: &mut Stack, id: CallId, invite: Invite) -> Result<Self, Box<Message>> {
        let Invite { message, route, came: now, .. } = &invite;
        let malformed = |stack: &Stack| stack.stateless_response(message, Status::BAD_REQUEST);
        let (from, uri) =
            message.address("From").zip(message.uri()).ok_or_else(|| malformed(stack))?;
        let mut call = Self::new(stack, *now, id, Peer::of(&from), uri.is_secure(), State::Over);
        if let Some(Err(mismatch)) = message.sdp().map(|offer| call.negotiation.check(offer)) {
            return Err(not_acceptable(stack, message, mismatch).into());
        }
        call.call_id = message.call_id();
        call.dialog = Some(
            Dialog::of_callee(message, &call.local_tag, *route).ok_or_else(|| malformed(stack))?,
        );
        call.is_trusted = invite.is_from_registrar;
        call.allows_update = message.has_word("Allow", "UPDATE");
        let transaction =
            stack.transactions.open(*now, *route, message).ok_or_else(|| malformed(stack))?;
        call.tell(
            stack,
            CallEvent::Offered([uri.user(), message.address("To").and_then(|to| to.uri.user())]),
        );
        call.state = State::Offered(invite.into(), transaction);
        Ok(call)
    }

    /// `port` is ours for RTP.
    pub fn answer(&mut self, stack: &mut Stack, now: Time, port: u16) {
        let State::Offered(invite, transaction) = &self.state else { return };
        let Invite { route, .. } = **invite;
        let transaction = *transaction;
        let request = invite.message.clone();
        self.negotiation.port = port;
        self.state = State::Accepted;
        stack.used.insert(route, now);
        let response = self.accept(stack, now, route, &request);
        stack.transactions.respond(now, transaction, response);
    }

    pub fn refuse(&mut self, stack: &mut Stack, now: Time, status: Status) {
        let State::Offered(invite, transaction) = &self.state else { return };
        let response = stack.stateless_response(&invite.message, status);
        // A caller that has had no response yet repeats its INVITE, so nothing need be kept.
        if now - invite.came < TRYING_AFTER {
            stack.transmit(invite.route, response);
            stack.transactions.abandon(*transaction);
        } else {
            stack.transactions.respond(now, *transaction, response);
        }
        self.end(stack, Cause::HungUp);
    }

    /// A CANCEL that comes after our answer changes nothing.
    pub fn handle_cancel(&mut self, stack: &mut Stack, now: Time) {
        if let State::Offered(invite, transaction) = &self.state {
            stack.transactions.respond(
                now,
                *transaction,
                stack.stateless_response(&invite.message, Status::TERMINATED),
            );
            self.end(stack, Cause::PeerLeft);
        }
    }

    /// Whether a request is from this call's peer, going by its tag.
    pub fn is_with(&self, request: &Message) -> bool {
        self.dialog.as_ref().is_some_and(|dialog| dialog.remote_tag == request.tag("From"))
    }

    /// Returns the response to an INVITE, a re-INVITE or an UPDATE, and does what it says.
    pub(super) fn accept(
        &mut self,
        stack: &mut Stack,
        now: Time,
        route: Route,
        request: &Message,
    ) -> Message {
        let is_invite = request.method() == "INVITE";
        let hosts = stack.hosts(route);
        let body = match request.sdp().map(|offer| self.negotiation.answer(offer, hosts)) {
            Some(Ok((answer, media))) => {
                self.set_media(stack, media);
                Some(answer)
            }
            Some(Err(mismatch)) => return not_acceptable(stack, request, mismatch),
            None => is_invite.then(|| self.negotiation.offer(hosts)),
        };
        self.dialog.iter_mut().for_each(|dialog| dialog.refresh_target(request));
        let mut response = with_abilities(request.response(Status::OK, &self.local_tag))
            .with_each("Record-Route", request.headers("Record-Route"))
            .with("Contact", format!("<{}>", stack.contact(route, self.is_secure)));
        self.session_timer = SessionTimer::of_request(now, request);
        if let Some(timer) = self.session_timer {
            response = timer.confirm(request, response);
        }
        if let Some(body) = body {
            response = response.with_body("application/sdp", body);
        }
        if is_invite {
            self.unacknowledged = Some(Unacknowledged {
                route,
                response: response.clone(),
                has_offer: request.sdp().is_none(),
                since: now,
                interval: T1,
                due: now + T1,
            });
        }
        response
    }

    pub(super) fn handle_ack(&mut self, stack: &mut Stack, now: Time, ack: &Message) {
        let Some(waiting) =
            self.unacknowledged.take_if(|it| it.response.sequence() == ack.sequence())
        else {
            return;
        };
        if waiting.has_offer {
            let answer = ack.sdp().ok_or(Mismatch::Medium);
            match answer
                .and_then(|answer| self.negotiation.accept(answer, stack.hosts(waiting.route)))
            {
                Ok(media) => self.set_media(stack, media),
                Err(mismatch) => {
                    return self.hang_up(stack, now, Cause::Failed(mismatch.to_string()));
                }
            }
        }
        self.confirm(stack);
    }

    /// The caller has shown that it has our answer.
    pub fn confirm(&mut self, stack: &mut Stack) {
        if matches!(self.state, State::Accepted) && self.media.is_some() {
            self.state = State::Established;
            self.tell(stack, CallEvent::Answered);
        }
    }
}

fn not_acceptable(stack: &Stack, request: &Message, mismatch: Mismatch) -> Message {
    // RFC 3261 §20.43.
    let warning = match mismatch {
        Mismatch::Medium => "304 conf \"Only audio is taken\"",
        Mismatch::Codec => "305 conf \"No common codec\"",
        Mismatch::Key => "302 conf \"SRTP with a key in the SDP is needed\"",
    };
    stack.stateless_response(request, Status::NOT_ACCEPTABLE).with("Warning", warning)
}

//! Requests within a call, the peer's and ours.

use std::time::Duration;

use super::{Call, Errand, State};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::PhoneNotice;
use crate::endpoint::sip::agent::event::{CallEvent, Cause, SipEvent};
use crate::endpoint::sip::agent::session_timer::SessionTimer;
use crate::endpoint::sip::agent::stack::{Stack, with_abilities};
use crate::wire::dtmf;
use crate::wire::sip::{Message, Outcome, Status, TransactionId};

/// Two re-INVITEs have crossed, and ours is tried again after this long (RFC 3261 §14.1).
const AFTER_GLARE: Duration = Duration::from_millis(2500);
const KEY_TYPE: &str = "application/dtmf-relay";

impl Call {
    /// Takes a request that has this call's tags. `route` is where its response goes.
    pub fn handle_request(
        &mut self,
        stack: &mut Stack,
        now: Time,
        route: Route,
        request: &Message,
    ) {
        let method = request.method();
        if method == "ACK" {
            return self.handle_ack(stack, now, request);
        }
        let is_stale = self.dialog.as_mut().is_none_or(|dialog| {
            let is_stale = dialog.remote_sequence > Some(request.sequence());
            dialog.remote_sequence = dialog.remote_sequence.max(Some(request.sequence()));
            is_stale
        });
        let has_own_offer = self.unacknowledged.as_ref().is_some_and(|waiting| waiting.has_offer)
            || (!self.allows_update
                && self.errands.iter().any(|&(_, errand)| errand == Errand::Refresh));
        let is_dialling = matches!(self.state, State::Dialling(_));
        let status = match method.as_str() {
            _ if is_stale => Status::SERVER_ERROR,
            "BYE" if is_dialling => Status::NO_SUCH_CALL,
            "BYE" => {
                self.end(stack, Cause::PeerLeft);
                Status::OK
            }
            _ if matches!(self.state, State::Closing | State::Over) => Status::NO_SUCH_CALL,
            "INVITE" if has_own_offer || is_dialling => Status::PENDING,
            "UPDATE" if request.sdp().is_some() && (has_own_offer || self.media.is_none()) => {
                Status::PENDING
            }
            "INVITE" | "UPDATE" => {
                self.confirm(stack);
                let response = self.accept(stack, now, route, request);
                return stack.respond(now, route, request, response);
            }
            "INFO" => self.handle_info(stack, request),
            "OPTIONS" => Status::OK,
            // We send no reliable provisional response.
            _ => Status::NO_SUCH_CALL,
        };
        stack.respond(now, route, request, stack.stateless_response(request, status));
    }

    fn handle_info(&mut self, stack: &mut Stack, info: &Message) -> Status {
        let body = String::from_utf8_lossy(info.body());
        let signal = match () {
            () if info.body().is_empty() => return Status::OK,
            () if info.has_type(KEY_TYPE) => {
                let mut fields = body.lines().filter_map(|line| line.split_once('='));
                fields
                    .find(|(name, _)| name.trim().eq_ignore_ascii_case("Signal"))
                    .map(|(_, value)| value)
            }
            () if info.has_type("application/dtmf") => Some(&*body),
            () => return Status::UNSUPPORTED_MEDIA_TYPE,
        };
        let Some(key) = signal.and_then(|signal| dtmf::key_named(signal.trim())) else {
            return Status::BAD_REQUEST;
        };
        self.confirm(stack);
        self.tell(stack, CallEvent::Key(key));
        Status::OK
    }

    /// For a peer that takes no telephone events.
    pub fn send_key(&mut self, stack: &mut Stack, now: Time, key: char) {
        self.keys.push_back(key);
        if self.keys.len() == 1 {
            self.run_errand(stack, now, Errand::Key(key));
        }
    }

    pub fn is_sending_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    fn handle_key_outcome(&mut self, stack: &mut Stack, now: Time, key: char, is_taken: bool) {
        self.keys.pop_front();
        if !matches!(self.state, State::Established) {
            self.keys.clear();
        } else if !is_taken {
            self.keys.clear();
            let why = format!("the peer takes no keys, so {key} and those after it were not sent");
            stack.events.push_back(SipEvent::Notice(PhoneNotice::Failed(why)));
        } else if let Some(&next) = self.keys.front() {
            self.run_errand(stack, now, Errand::Key(next));
        }
    }

    /// Ends the call unless the peer responds.
    pub fn probe(&mut self, stack: &mut Stack, now: Time) {
        if matches!(self.state, State::Established)
            && self.errands.iter().all(|&(_, it)| it != Errand::Probe)
        {
            self.run_errand(stack, now, Errand::Probe);
        }
    }

    pub(super) fn run_errand(&mut self, stack: &mut Stack, now: Time, errand: Errand) {
        let Some(dialog) = &self.dialog else { return };
        let route = dialog.next_hop();
        self.sequence += 1;
        let request = |method| dialog.request(method, self.sequence);
        let request = match errand {
            Errand::Bye => request("BYE"),
            Errand::Probe => request("OPTIONS"),
            Errand::Key(key) => {
                request("INFO").with_body(KEY_TYPE, format!("Signal={key}\r\nDuration=120\r\n"))
            }
            Errand::Refresh => {
                let refresh = match self.allows_update {
                    true => request("UPDATE"),
                    false => {
                        request("INVITE").with_body("application/sdp", self.negotiation.repeat())
                    }
                };
                let interval =
                    self.session_timer.map(|timer| format!("{};refresher=uac", timer.interval));
                with_abilities(refresh)
                    .with("Contact", format!("<{}>", stack.contact(route, self.is_secure)))
                    .with_each("Session-Expires", interval)
            }
        };
        let request = stack.signed(request, &mut self.authenticator);
        let request = stack.stamped(route, request);
        let Some(transaction) = stack.send(now, route, request.clone()) else { return };
        self.errands.push((transaction, errand));
        if request.method() == "INVITE" {
            self.note_reinvite(now, request, route, transaction);
        }
    }

    pub(super) fn handle_errand_outcome(
        &mut self,
        stack: &mut Stack,
        now: Time,
        id: TransactionId,
        outcome: &Outcome,
    ) {
        let response =
            if let Outcome::Response(response) = outcome { Some(&**response) } else { None };
        let status = response.and_then(Message::status);
        let is_done = |&mut (of, _): &mut (TransactionId, Errand)| {
            of == id && status.is_none_or(|code| code >= 200)
        };
        let Some((_, errand)) = self.errands.extract_if(.., is_done).next() else { return };
        if self.is_trusted
            && stack.has_password()
            && response.is_some_and(|it| self.authenticator.learn(it))
        {
            return self.run_errand(stack, now, errand);
        }
        match (errand, status, response) {
            (Errand::Bye, ..) => self.end(stack, Cause::HungUp),
            (Errand::Key(key), ..) => {
                self.handle_key_outcome(stack, now, key, matches!(status, Some(200..300)))
            }
            // RFC 3261 §12.2.1.2.
            (_, None | Some(408 | 481), _) => self.hang_up(
                stack,
                now,
                Cause::Failed("the peer has gone without hanging up".into()),
            ),
            (Errand::Refresh, Some(code), Some(response))
                if matches!(self.state, State::Established) =>
            {
                self.handle_refreshed(stack, now, code, response);
            }
            _ => {}
        }
    }

    fn handle_refreshed(&mut self, stack: &mut Stack, now: Time, code: u16, response: &Message) {
        let Some((timer, dialog)) = self.session_timer.as_mut().zip(self.dialog.as_mut()) else {
            return;
        };
        match code {
            200..300 => {
                dialog.refresh_target(response);
                let hosts = stack.hosts(dialog.next_hop());
                // A peer that does not repeat the timer may still have a proxy that counts on it.
                *timer = SessionTimer::of_response(now, response).unwrap_or(timer.restarted(now));
                if let Some(Ok(media)) =
                    response.sdp().map(|answer| self.negotiation.accept(answer, hosts))
                {
                    self.set_media(stack, media);
                }
            }
            405 | 501 if std::mem::take(&mut self.allows_update) => timer.due = now,
            422 if let Some(least) =
                response.number("Min-SE").filter(|&least| least > timer.interval) =>
            {
                timer.interval = least;
                timer.due = now;
            }
            491 => timer.due = now + AFTER_GLARE,
            // The call stands, and there is time for one more try before it expires.
            _ => timer.due = now + Duration::from_secs(timer.interval.into()) / 4,
        }
    }
}

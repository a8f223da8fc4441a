//! One call's signalling, from its INVITE to its BYE.

mod established;
mod incoming;
mod outgoing;
mod refusal;

use std::collections::VecDeque;
use std::time::Duration;

use outgoing::Dialling;

use super::dialog::Dialog;
use super::event::{CallEvent, CallId, Cause, Peer, SipEvent};
use super::session_timer::SessionTimer;
use super::stack::{KEEP_ALIVE, Stack};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::sip::negotiation::{Media, Negotiation};
use crate::wire::sip::{Authenticator, Message, Outcome, Status, T2, TIME_OUT, TransactionId};

pub(super) use incoming::Invite;

enum State {
    Dialling(Box<Dialling>),
    Offered(Box<Invite>, TransactionId),
    /// We have answered, and the caller has yet to show with its ACK that it is there.
    Accepted,
    Established,
    /// Our BYE waits for its response.
    Closing,
    Over,
}

/// Our 2xx to an INVITE, which is repeated until its ACK comes (RFC 3261 §13.3.1.4).
struct Unacknowledged {
    route: Route,
    response: Message,
    /// Whether it holds an offer, whose answer the ACK brings.
    has_offer: bool,
    since: Time,
    interval: Duration,
    due: Time,
}

/// A request of ours within the dialog.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    Bye,
    /// Of the session timer.
    Refresh,
    /// Asks whether a silent peer is still there.
    Probe,
    Key(char),
}

pub(super) struct Call {
    id: CallId,
    pub call_id: String,
    pub local_tag: String,
    pub peer: Peer,
    pub media: Option<Media>,
    state: State,
    dialog: Option<Dialog>,
    is_secure: bool,
    negotiation: Negotiation,
    /// The CSeq of our last request.
    sequence: u32,
    authenticator: Authenticator,
    /// Whether the peer may be given a digest of our password. A stranger could try passwords on it.
    is_trusted: bool,
    allows_update: bool,
    session_timer: Option<SessionTimer>,
    unacknowledged: Option<Unacknowledged>,
    errands: Vec<(TransactionId, Errand)>,
    /// The first is on its way by INFO. The others wait, since a loss would reorder them.
    keys: VecDeque<char>,
    /// What is kept of our INVITE once it is over, for 2xx that come again or from elsewhere.
    answered_invite: Option<outgoing::AnsweredInvite>,
    next_keep_alive: Time,
}

impl Call {
    fn new(
        stack: &mut Stack,
        now: Time,
        id: CallId,
        peer: Peer,
        is_secure: bool,
        state: State,
    ) -> Self {
        let session_id = u32::from(u16::from_be_bytes([stack.random()[0], stack.random()[0]]));
        let random = stack.random();
        Self {
            id,
            call_id: stack.token(),
            local_tag: stack.token(),
            peer,
            media: None,
            state,
            dialog: None,
            is_secure,
            negotiation: Negotiation::new(&stack.config, is_secure, session_id, random),
            sequence: 0,
            authenticator: Authenticator::default(),
            is_trusted: false,
            allows_update: false,
            session_timer: None,
            unacknowledged: None,
            errands: Vec::new(),
            keys: VecDeque::new(),
            answered_invite: None,
            next_keep_alive: now + KEEP_ALIVE,
        }
    }

    /// Whether nothing has shown yet that the caller's address is true.
    pub fn is_unproven(&self) -> bool {
        matches!(self.state, State::Offered(..) | State::Accepted)
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over)
    }

    /// Whether no message about it can matter any more.
    pub fn is_forgotten(&self) -> bool {
        self.is_over() && self.answered_invite.is_none()
    }

    /// Where its signalling comes from.
    pub fn flow(&self) -> Option<Route> {
        self.dialog.as_ref().map(|dialog| dialog.flow)
    }

    pub fn handle_disconnect(&mut self, route: Route) {
        self.dialog.iter_mut().for_each(|dialog| dialog.is_flow_closed |= dialog.flow == route);
    }

    pub fn hang_up(&mut self, stack: &mut Stack, now: Time, cause: Cause) {
        match self.state {
            State::Dialling(_) => self.cancel(stack, now, cause),
            State::Offered(..) => self.refuse(stack, now, Status::UNAVAILABLE),
            State::Accepted | State::Established => {
                self.tell(stack, CallEvent::Ended(cause));
                self.state = State::Closing;
                self.unacknowledged = None;
                self.session_timer = None;
                self.run_errand(stack, now, Errand::Bye);
            }
            State::Closing | State::Over => {}
        }
    }

    /// Makes room for other callers.
    pub fn evict(&mut self, stack: &mut Stack, now: Time) {
        self.refuse(stack, now, Status::UNAVAILABLE);
        self.end(stack, Cause::HungUp);
    }

    /// Ends it without a word to the peer.
    fn end(&mut self, stack: &mut Stack, cause: Cause) {
        let is_told = match std::mem::replace(&mut self.state, State::Over) {
            State::Dialling(dialling) => dialling.is_cancelled(),
            State::Offered(..) | State::Accepted | State::Established => false,
            State::Closing | State::Over => true,
        };
        self.errands.drain(..).for_each(|(transaction, _)| stack.transactions.abandon(transaction));
        self.unacknowledged = None;
        self.session_timer = None;
        if !is_told {
            self.tell(stack, CallEvent::Ended(cause));
        }
    }

    pub fn handle_outcome(
        &mut self,
        stack: &mut Stack,
        now: Time,
        id: TransactionId,
        outcome: &Outcome,
    ) {
        self.handle_invite_outcome(stack, now, id, outcome);
        self.handle_errand_outcome(stack, now, id, outcome);
    }

    pub fn handle_timeout(&mut self, stack: &mut Stack, now: Time) {
        self.advance_dialling(stack, now);
        self.answered_invite.take_if(|invite| invite.until <= now);
        if let Some(waiting) = self.unacknowledged.as_mut().filter(|it| it.due <= now) {
            if now - waiting.since >= TIME_OUT {
                return self.hang_up(
                    stack,
                    now,
                    Cause::Failed("the peer has not acknowledged our answer".into()),
                );
            }
            stack.transmit(waiting.route, waiting.response.clone());
            waiting.interval = (2 * waiting.interval).min(T2);
            waiting.due = (now + waiting.interval).min(waiting.since + TIME_OUT);
        }
        if let Some(timer) = self.session_timer.as_mut().filter(|timer| timer.due <= now) {
            if !timer.is_refresher {
                return self.hang_up(
                    stack,
                    now,
                    Cause::Failed("the peer has stopped refreshing the call".into()),
                );
            }
            // The outcome of the refresh sets the timer anew.
            timer.due = now + 2 * TIME_OUT;
            self.run_errand(stack, now, Errand::Refresh);
        }
        if let Some(dialog) =
            self.dialog.as_ref().filter(|_| self.keep_alive_time().is_some_and(|due| due <= now))
        {
            stack.keep_alive(now, dialog.next_hop());
            self.next_keep_alive = now + KEEP_ALIVE;
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            if let State::Dialling(dialling) = &self.state { Some(dialling.due()) } else { None },
            self.answered_invite.as_ref().map(|invite| invite.until),
            self.unacknowledged.as_ref().map(|waiting| waiting.due),
            self.session_timer.map(|timer| timer.due),
            self.keep_alive_time(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn keep_alive_time(&self) -> Option<Time> {
        let is_open =
            matches!(self.state, State::Established | State::Dialling(_)) && self.dialog.is_some();
        is_open.then_some(self.next_keep_alive)
    }

    fn set_media(&mut self, stack: &mut Stack, media: Media) {
        if self.media.replace(media.clone()) != Some(media) {
            self.tell(stack, CallEvent::MediaChanged);
        }
    }

    fn tell(&self, stack: &mut Stack, event: CallEvent) {
        stack.events.push_back(SipEvent::Call(self.id, event));
    }
}

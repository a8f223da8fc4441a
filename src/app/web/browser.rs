//! One browser's connection and visitor, and when it is given up.

use std::net::SocketAddr;
use std::time::Duration;

use tungstenite::Message;

use super::connection::Connection;
use super::messages::News;
use super::visitor::Visitor;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::Outbox;

/// The time for TLS, which takes up to two round trips, and for all requests. A WebSocket gets as
/// long again to join.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A browser answers pings even from a tab that is asleep.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(2);
/// TCP takes a few round trips to repair a loss, so a visitor gets [`ROUND_TRIPS`] on top of this.
const TIME_OUT: Duration = Duration::from_secs(8);
const ROUND_TRIPS: u32 = 4;

pub(super) struct Browser {
    pub connection: Connection,
    pub route: Route,
    pub local: SocketAddr,
    pub visitor: Option<Visitor>,
    /// When the connection was accepted, or else when it became a WebSocket.
    pub opened: Time,
    /// From the upgrade to the page's request to join.
    pub round_trip: Duration,
    pub heard: Time,
    pub pinged: Time,
    pub messages: TokenBucket,
    pub is_readable: bool,
    pub due: Time,
    pub has_ended: bool,
}

impl Browser {
    pub fn is_in_room(&self) -> bool {
        self.visitor.as_ref().is_some_and(Visitor::is_admitted)
    }

    /// Whether it is yet to join, or to set up its sound.
    pub fn is_newcomer(&self) -> bool {
        self.connection.is_socket()
            && self.visitor.as_ref().is_none_or(|visitor| !visitor.has_sound())
    }

    /// When it next needs a turn, or is to be forgotten.
    pub fn deadline(&self, now: Time) -> Time {
        if self.has_ended { now } else { self.due }
    }

    pub fn refuse(&mut self, cause: &str, text: &str) {
        let refusal = News::Refused { cause, text };
        let _closes_anyway = self.connection.send([refusal.into()].into_iter());
        self.has_ended = true;
    }

    pub fn turn(&mut self, now: Time, to_room: &mut Outbox, to_browsers: &mut Outbox) {
        let due = self.visitor.as_mut().and_then(|visitor| visitor.turn(now, to_room, to_browsers));
        let is_congested = self.connection.is_congested;
        let pings = now - self.pinged >= PING_INTERVAL;
        let outgoing = self.visitor.iter_mut().flat_map(|visitor| visitor.to_page.0.drain(..));
        let messages =
            outgoing.filter(|queued| queued.can_wait || !is_congested).map(|queued| queued.message);
        let mut messages =
            messages.chain(pings.then(|| Message::Ping(Vec::new().into()))).peekable();
        if is_congested || messages.peek().is_some() {
            self.has_ended |= self.connection.send(&mut messages).is_err();
        }
        drop(messages);
        if pings {
            // Timeouts are checked only when a ping is sent, so that a stall of this process does
            // not disconnect anyone.
            self.has_ended |= if self.is_in_room() {
                self.pinged - self.heard > TIME_OUT - PING_INTERVAL + self.round_trip * ROUND_TRIPS
            } else {
                now - self.opened >= JOIN_TIMEOUT
            };
            self.pinged = now;
        }
        self.due = due.into_iter().fold(self.pinged + PING_INTERVAL, Time::min);
    }
}

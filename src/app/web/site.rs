//! The web server's sockets, driven by the room's event loop.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use serde_json::json;
use tungstenite::Message;

use super::access::AccessControl;
use super::connection::Connection;
use super::location::local_candidates;
use super::settings::SiteConfig;
use super::visitor::{Request, Tab, Visitor};
use super::webrtc::{PeerConnection, WebRtcConfig};
use crate::base::error::{Error, Result};
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::Outbox;
use crate::endpoint::link::random_bytes;
use crate::io::clock::Clock;
use crate::io::event_loop::Gateway;
use crate::io::net::{self, FileShortage, Transport};
use crate::io::platform;

const PORT: Port = Port::Gateway(Outsider::Browser);
/// Far above the tokens of the room's own connections.
const LISTENER: Token = Token(usize::MAX / 2);
/// The most connections that have not joined the room. Beyond that, an idle one is closed, or else
/// the oldest.
const MAX_PENDING: usize = 256;
/// The time for TLS, which takes up to two round trips, and for all requests. A WebSocket gets as
/// long again to join.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A browser answers pings even from a tab that is asleep.
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// TCP takes a few round trips to repair a loss, so a visitor gets [`ROUND_TRIPS`] on top of this.
const TIME_OUT: Duration = Duration::from_secs(8);
const ROUND_TRIPS: u32 = 4;
const MAX_ACCEPTED_AT_ONCE: usize = 8;

struct Browser {
    connection: Connection,
    route: Route,
    local: SocketAddr,
    visitor: Option<Visitor>,
    /// When the connection was accepted, or else when it became a WebSocket.
    opened: Time,
    /// From the upgrade to the page's request to join.
    round_trip: Duration,
    heard: Time,
    pinged: Time,
    messages: TokenBucket,
    is_readable: bool,
    due: Time,
    has_ended: bool,
}

impl Browser {
    fn is_in_room(&self) -> bool {
        self.visitor.as_ref().is_some_and(|visitor| visitor.is_admitted() && !visitor.is_over())
    }

    fn refuse(&mut self, text: &str) {
        let refusal = json!({ "type": "refused", "text": text }).to_string();
        let _closes_anyway = self.connection.send([refusal.into()].into_iter());
        self.has_ended = true;
    }

    fn turn(&mut self, now: Time, to_room: &mut Outbox, to_browsers: &mut Outbox) {
        let due = self.visitor.as_mut().and_then(|visitor| visitor.turn(now, to_room, to_browsers));
        let is_congested = self.connection.is_congested;
        let pings = now - self.pinged >= PING_INTERVAL;
        let outgoing = self.visitor.iter_mut().flat_map(|visitor| visitor.to_page.drain(..));
        let messages =
            outgoing.filter(|queued| queued.can_wait || !is_congested).map(|queued| queued.message);
        self.has_ended |= self
            .connection
            .send(messages.chain(pings.then(|| Message::Ping(Vec::new().into()))))
            .is_err();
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

pub(crate) struct Site {
    /// Lines to print at startup: the page's URLs, and the fingerprint of a self-signed certificate.
    pub directions: Vec<String>,
    access: AccessControl,
    webrtc: WebRtcConfig,
    /// Where the world reaches `udp`, if the operator has said so.
    public_candidates: Vec<SocketAddr>,
    listener: TcpListener,
    /// For WebRTC, on the page's port number.
    udp: Transport,
    registry: Registry,
    browsers: BTreeMap<Token, Browser>,
    can_accept: bool,
    /// Limits new connections, since TLS handshakes take CPU time from the mixer.
    accepts: TokenBucket,
    accepted: usize,
    shortage: FileShortage,
    /// The routes of visitors who have gone, until the room is told.
    closed: Vec<Route>,
    to_room: Outbox,
    to_browsers: Outbox,
    buffer: Vec<u8>,
}

impl Site {
    pub fn open(
        settings: &SiteConfig,
        registry: &Registry,
        clock: Clock,
        warn: &mut dyn FnMut(String),
    ) -> Result<Self> {
        let address = settings.address;
        let access = settings.access(warn)?;
        let failure = |cause| Error::Page { address, cause };
        let mut listener = TcpListener::bind(address).map_err(failure)?;
        registry.register(&mut listener, LISTENER, Interest::READABLE)?;
        let udp = net::bind_everywhere(address).map_err(|error| match error {
            Error::Bind { cause, .. } => failure(cause),
            other => other,
        })?;
        let public_candidates = settings.public_candidates(&access.location, warn);
        Ok(Self {
            directions: settings.directions(&access, &public_candidates),
            public_candidates,
            access,
            webrtc: WebRtcConfig::new(clock)?,
            listener,
            udp: udp.marked(settings.dscp),
            registry: registry.try_clone()?,
            browsers: BTreeMap::new(),
            can_accept: false,
            accepts: TokenBucket::new(100, 200),
            accepted: 0,
            shortage: FileShortage::default(),
            closed: Vec::new(),
            to_room: Outbox::default(),
            to_browsers: Outbox::default(),
            buffer: vec![0; 1 << 16],
        })
    }

    /// Readiness is edge-triggered, so `can_accept` stays set until `accept` would block.
    fn accept(&mut self, now: Time) {
        for _ in 0..MAX_ACCEPTED_AT_ONCE {
            if !self.can_accept || !self.accepts.take(now) {
                return;
            }
            match self.listener.accept() {
                Ok((tcp, remote)) => drop(self.add(now, tcp, remote)),
                Err(error) => {
                    self.shortage.note_error(now, &error);
                    self.can_accept = error.kind() != ErrorKind::WouldBlock;
                }
            }
        }
    }

    fn add(&mut self, now: Time, mut tcp: TcpStream, remote: SocketAddr) -> io::Result<()> {
        let mut pending = Vec::from_iter(
            self.browsers
                .values_mut()
                .filter(|browser| !browser.is_in_room() && !browser.has_ended),
        );
        if pending.len() >= MAX_PENDING {
            let oldest_idle = pending.iter().position(|browser| browser.connection.is_idle());
            pending[oldest_idle.unwrap_or(0)].has_ended = true;
        }
        self.accepted += 1;
        let token = Token(LISTENER.0 + self.accepted);
        let local = tcp.local_addr()?;
        tcp.set_nodelay(true)?;
        platform::avoid_bbr(&tcp);
        self.registry.register(&mut tcp, token, Interest::READABLE | Interest::WRITABLE)?;
        let browser = Browser {
            connection: Connection::new(tcp),
            route: Route { port: PORT, remote },
            local: SocketAddr::new(local.ip().to_canonical(), local.port()),
            visitor: None,
            opened: now,
            round_trip: Duration::ZERO,
            heard: now,
            pinged: now,
            // Enough to upload and download a picture at the same time.
            messages: TokenBucket::new(1000, 4000),
            is_readable: false,
            due: now + PING_INTERVAL,
            has_ended: false,
        };
        self.browsers.insert(token, browser);
        Ok(())
    }

    fn read(&mut self, now: Time, token: Token) {
        let Some(mut browser) = self.browsers.remove(&token) else { return };
        let mut messages = Vec::new();
        let was_socket = browser.connection.is_socket();
        let outcome = browser.connection.advance(&self.access, &mut messages);
        if browser.connection.is_socket() && !was_socket {
            browser.opened = now;
        }
        let is_valid = messages.into_iter().all(|message| {
            browser.messages.take(now) && self.handle_message(now, &mut browser, message).is_some()
        });
        browser.has_ended |= outcome.is_err() || !is_valid;
        browser.is_readable = browser.connection.has_more();
        browser.due = now;
        self.browsers.insert(token, browser);
    }

    /// Returns `None` if the connection must be closed, as after a message that our page would
    /// never send.
    fn handle_message(&mut self, now: Time, browser: &mut Browser, message: Message) -> Option<()> {
        browser.heard = now;
        let request = match message {
            Message::Text(text) => serde_json::from_str(&text).ok()?,
            Message::Binary(bytes) => {
                let visitor = browser.visitor.as_mut();
                return visitor
                    .map(|visitor| visitor.handle_binary(now, &bytes, &mut self.to_room));
            }
            _ => return Some(()),
        };
        match (request, &mut browser.visitor) {
            (Request::Join { invitation, .. }, None) if !self.access.admits(&invitation) => {
                browser.refuse(
                    "this room is private; you need the invitation link that its server prints",
                );
                return None;
            }
            (Request::Join { name, tab, room, .. }, None) => {
                // Longer names are still refused, but fit in a hello.
                let shorten = |text: &str| String::from_iter(text.chars().take(80));
                let known = self.access.find_room(room.as_deref()).cloned();
                let room = known.or(room.as_deref().map(shorten));
                let tab = Tab { name: shorten(&name), room, id: tab };
                // A page may reconnect before we notice that its old connection is dead, so close
                // that one. A duplicated tab looks the same.
                for other in self.browsers.values_mut().filter(|other| {
                    other.visitor.as_ref().is_some_and(|visitor| visitor.tab == tab)
                }) {
                    other.refuse("you have joined from another tab");
                }
                let token = u128::from_le_bytes(random_bytes().ok()?);
                browser.round_trip = now - browser.opened;
                browser.visitor = Some(Visitor::new(now, browser.route, tab, token));
            }
            (Request::Offer { sdp }, Some(visitor)) if visitor.is_admitted() => {
                visitor.offers.take(now).then_some(())?;
                // A browser on the server's own network may not reach the public address.
                let mut candidates = self.public_candidates.clone();
                if candidates.is_empty() || !browser.connection.origin_is_public {
                    candidates.extend(local_candidates(browser.local));
                }
                let (peer_connection, sdp) = self.webrtc.accept(now, &sdp, &candidates).ok()?;
                visitor.connect(peer_connection);
                visitor.tell(&json!({ "type": "answer", "sdp": sdp }));
            }
            (request, visitor) => visitor.as_mut()?.handle_request(now, request, &mut self.to_room),
        }
        Some(())
    }
}

impl Gateway for Site {
    fn port(&self) -> Port {
        PORT
    }

    fn watch(&mut self) -> io::Result<()> {
        self.udp.watch(&self.registry, 0)
    }

    fn note_ready(&mut self, token: Token) {
        self.udp.note_ready(token);
        self.can_accept |= token == LISTENER;
        self.browsers.entry(token).and_modify(|browser| browser.is_readable = true);
    }

    fn receive(&mut self, now: Time, room: &mut dyn FnMut(Route, &[u8])) {
        self.accept(now);
        for token in Vec::from_iter(
            self.browsers
                .iter()
                .filter(|(_, browser)| browser.is_readable)
                .map(|(&token, _)| token),
        ) {
            self.read(now, token);
        }
        let browsers = &mut self.browsers;
        let to_room = &mut self.to_room;
        let to_browsers = &mut self.to_browsers;
        self.udp.receive(now, &mut self.buffer, |arrival, route, local, datagram| {
            let local = local();
            let takes = |peer_connection: &mut PeerConnection| {
                peer_connection.handle_datagram(arrival, route.remote, local, datagram)
            };
            let owner = browsers.values_mut().find_map(|browser| {
                browser
                    .visitor
                    .as_mut()?
                    .peer_connection
                    .as_mut()
                    .is_some_and(takes)
                    .then_some(browser)
            });
            owner.map(|browser| browser.turn(now, to_room, to_browsers)).is_some()
        });
        self.flush(now);
        while let Some((route, datagram)) = self.to_room.next_datagram() {
            room(route, datagram);
        }
        for (_, browser) in self.browsers.extract_if(.., |_, browser| browser.has_ended) {
            self.closed.extend(browser.visitor.map(|_| browser.route));
        }
    }

    fn next_closed(&mut self) -> Option<Route> {
        self.closed.pop()
    }

    fn poll_warning(&mut self) -> Option<String> {
        self.shortage.poll_warning()
    }

    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]) {
        if let Some(Browser { visitor: Some(visitor), due, .. }) =
            self.browsers.values_mut().rfind(|browser| browser.route == route)
        {
            visitor.handle_room(now, datagram);
            *due = now;
        }
    }

    fn flush(&mut self, now: Time) {
        for browser in self.browsers.values_mut().filter(|browser| browser.due <= now) {
            browser.turn(now, &mut self.to_room, &mut self.to_browsers);
        }
        while let Some((route, datagram)) = self.to_browsers.next_datagram() {
            let _counts_as_lost = self.udp.send(now, route, datagram);
        }
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let of_browsers = self.browsers.values().map(|browser| {
            if browser.is_readable || browser.has_ended { now } else { browser.due }
        });
        let others = [
            self.udp.deadline(now),
            self.to_room.has_datagram().then_some(now),
            self.can_accept.then(|| self.accepts.next()),
        ];
        of_browsers.chain(others.into_iter().flatten()).min()
    }
}

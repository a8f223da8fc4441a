//! The web server's sockets, driven by the room's event loop.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use serde_json::json;
use tungstenite::Message;

use super::access::{AccessControl, invitation_for};
use super::connection::Connection;
use super::tls::Tls;
use super::visitor::{Request, Visitor};
use super::webrtc::{PeerConnection, WebRtcConfig};
use crate::base::error::{Error, Result};
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::private::{Key, random_bytes};
use crate::endpoint::{Endpoint, Outbox};
use crate::io::clock::Clock;
use crate::io::event_loop::HttpServer;
use crate::io::net::{self, Transport};

/// Far above the tokens of the room's own connections.
const LISTENER: Token = Token(usize::MAX / 2);
/// The most connections that have not joined the room. Beyond that, the oldest is closed.
const MAX_PENDING: usize = 256;
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A browser answers pings even from a tab that is asleep.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const TIME_OUT: Duration = Duration::from_secs(8);
const MAX_ACCEPTED_AT_ONCE: usize = 8;

pub(crate) struct Settings {
    pub address: SocketAddr,
    /// The host name that the user gave for `address`, if any.
    pub name: Option<String>,
    /// The files of the certificate and of its key.
    pub certificate: Option<(PathBuf, PathBuf)>,
    pub key: Option<Key>,
}

struct Browser {
    connection: Connection,
    route: Route,
    local: SocketAddr,
    visitor: Option<Visitor>,
    opened: Time,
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
                self.pinged - self.heard > TIME_OUT - PING_INTERVAL
            } else {
                now - self.opened >= JOIN_TIMEOUT
            };
            self.pinged = now;
        }
        self.due = due.into_iter().fold(self.pinged + PING_INTERVAL, Time::min);
    }
}

pub(crate) struct Site {
    /// Lines to print at startup: the page's URL, and the fingerprint of a self-signed certificate.
    pub directions: Vec<String>,
    access: AccessControl,
    webrtc: WebRtcConfig,
    listener: TcpListener,
    /// For WebRTC, on the page's port number.
    udp: Transport,
    registry: Registry,
    browsers: BTreeMap<Token, Browser>,
    can_accept: bool,
    /// Limits new connections, since TLS handshakes take CPU time from the mixer.
    accepts: TokenBucket,
    accepted: usize,
    to_room: Outbox,
    to_browsers: Outbox,
    buffer: Vec<u8>,
}

impl Site {
    pub fn open(settings: Settings, registry: &Registry, clock: Clock) -> Result<Self> {
        let Settings { address, name, certificate, key } = settings;
        let host = nix::unistd::gethostname()
            .ok()
            .and_then(|host| host.into_string().ok())
            .filter(|host| host.is_ascii());
        let of_host = host.into_iter().flat_map(|host| [format!("{host}.local"), host]);
        let names = Vec::from_iter(of_host.chain(name.clone()).chain(["localhost".into()]));
        let own = if address.ip().is_unspecified() {
            net::own_addresses(address.ip())
        } else {
            vec![address.ip()]
        };
        let tls = match &certificate {
            Some((chain, key)) => Some(Tls::load(chain, key)?),
            None if address.ip().is_loopback() => None,
            None => Some(Tls::self_signed(
                own.iter().map(ToString::to_string).chain(names.clone()).collect(),
            )?),
        };
        let access = AccessControl { names, tls, invitation: key.as_ref().map(invitation_for) };

        let failure = |cause| Error::Page { address, cause };
        let mut listener = TcpListener::bind(address).map_err(failure)?;
        registry.register(&mut listener, LISTENER, Interest::READABLE)?;
        let udp = net::bind_everywhere(address).map_err(|error| match error {
            Error::Bind { cause, .. } => failure(cause),
            other => other,
        })?;

        let numeric = SocketAddr::new(own.first().copied().unwrap_or(address.ip()), address.port());
        let host = name.map_or(numeric.to_string(), |name| format!("{name}:{}", address.port()));
        let invitation = access
            .invitation
            .as_ref()
            .map(|invitation| format!("#invite={invitation}"))
            .unwrap_or_default();
        let mut directions =
            vec![format!("The page is at {}://{host}/{invitation}", access.scheme())];
        let self_signed = access.tls.as_ref().filter(|_| certificate.is_none());
        directions.extend(self_signed.map(|tls| {
            format!(
                "Its certificate is self-signed, with the SHA-256 fingerprint {}",
                tls.fingerprint()
            )
        }));
        Ok(Self {
            directions,
            access,
            webrtc: WebRtcConfig::new(clock)?,
            listener,
            udp,
            registry: registry.try_clone()?,
            browsers: BTreeMap::new(),
            can_accept: false,
            accepts: TokenBucket::new(100, 200),
            accepted: 0,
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
                Err(error) => self.can_accept = error.kind() != ErrorKind::WouldBlock,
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
            pending[0].has_ended = true;
        }
        self.accepted += 1;
        let token = Token(LISTENER.0 + self.accepted);
        let local = tcp.local_addr()?;
        tcp.set_nodelay(true)?;
        self.registry.register(&mut tcp, token, Interest::READABLE | Interest::WRITABLE)?;
        let browser = Browser {
            connection: Connection::new(tcp),
            route: Route { port: Port::Web, remote },
            local: SocketAddr::new(local.ip().to_canonical(), local.port()),
            visitor: None,
            opened: now,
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
        let outcome = browser.connection.advance(&self.access, &mut messages);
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
            Message::Binary(piece) => {
                return browser.visitor.as_mut().map(|visitor| visitor.handle_piece(now, &piece));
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
            (Request::Join { name, tab, .. }, None) => {
                // A page may reconnect before we notice that its old connection is dead, so close
                // that one. A duplicated tab looks the same.
                let tab = format!("{tab} {name}");
                for other in self.browsers.values_mut().filter(|other| {
                    other.visitor.as_ref().is_some_and(|visitor| visitor.tab == tab)
                }) {
                    other.refuse("you have joined from another tab");
                }
                let token = u128::from_le_bytes(random_bytes().ok()?);
                browser.visitor = Some(Visitor::new(
                    now,
                    browser.route,
                    name.chars().take(100).collect(),
                    tab,
                    token,
                ));
            }
            (Request::Offer { sdp }, Some(visitor))
                if visitor.is_admitted() && visitor.peer_connection.is_none() =>
            {
                let (peer_connection, sdp) =
                    self.webrtc.accept(now, &sdp, &candidates_for(browser.local)).ok()?;
                visitor.peer_connection = Some(peer_connection);
                visitor.tell(&json!({ "type": "answer", "sdp": sdp }));
            }
            (request, visitor) => visitor.as_mut()?.handle_request(now, request),
        }
        Some(())
    }
}

/// Returns the ICE host candidates for a browser that reached the page at `local`. If that is
/// loopback, other addresses are added: some browsers refuse loopback, and one behind a tunnel
/// cannot reach it.
fn candidates_for(local: SocketAddr) -> Vec<SocketAddr> {
    let others = if local.ip().is_loopback() { net::own_addresses(local.ip()) } else { Vec::new() };
    let others = others.into_iter().filter(|ip| !ip.is_loopback()).take(3);
    [local].into_iter().chain(others.map(|ip| SocketAddr::new(ip, local.port()))).collect()
}

impl HttpServer for Site {
    fn watch(&mut self) -> io::Result<()> {
        self.udp.watch(&self.registry, 0)
    }

    fn note_ready(&mut self, token: Token) {
        self.udp.note_ready(token);
        self.can_accept |= token == LISTENER;
        self.browsers.entry(token).and_modify(|browser| browser.is_readable = true);
    }

    fn receive(&mut self, now: Time, room: &mut dyn Endpoint) {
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
        self.send(now);
        while let Some((route, datagram)) = self.to_room.next_datagram() {
            room.handle_datagram(now, route, datagram);
        }
        for (_, browser) in self.browsers.extract_if(.., |_, browser| browser.has_ended) {
            browser.visitor.iter().for_each(|_| room.handle_disconnect(now, browser.route));
        }
    }

    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]) {
        if let Some(Browser { visitor: Some(visitor), due, .. }) =
            self.browsers.values_mut().rfind(|browser| browser.route == route)
        {
            visitor.handle_room(now, datagram);
            *due = now;
        }
    }

    fn send(&mut self, now: Time) {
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

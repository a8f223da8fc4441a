//! The web server's sockets, driven by the room's event loop.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use tungstenite::Message;

use super::access::AccessControl;
use super::browser::{Browser, PING_INTERVAL};
use super::connection::Connection;
use super::location::local_candidates;
use super::messages::{Join, News, Request};
use super::settings::SiteConfig;
use super::visitor::{Tab, Visitor};
use super::webrtc::{WebRtcConfig, ice_user_of};
use crate::base::error::{Error, Result};
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::Outbox;
use crate::endpoint::driver::NetworkEvent;
use crate::endpoint::random_bytes;
use crate::io::clock::Clock;
use crate::io::event_loop::Gateway;
use crate::io::net::{self, FileShortage, MAX_DATAGRAM, Transport};
use crate::io::platform;

const PORT: Port = Port::Gateway(Outsider::Browser);
/// Far above the tokens of the room's own connections.
const LISTENER: Token = Token(usize::MAX / 2);
/// The most connections that have not joined the room. Beyond that, an idle one is closed, or else
/// the oldest.
const MAX_PENDING: usize = 256;
const MAX_ACCEPTED_AT_ONCE: usize = 8;
/// Joins and offers are costly, so a turn reads only so many of those who have no sound yet.
const MAX_NEWCOMERS_AT_ONCE: usize = 4;
/// From so many browsers on, a system call moves many datagrams.
const MIN_BROWSERS_TO_BATCH: usize = 32;
const READ_BATCH: usize = 32;
const MIN_SWEEP_INTERVAL_IN_CROWD: Duration = Duration::from_millis(10);
const MAX_CROWD_WAIT: Duration = Duration::from_millis(4);
/// Each browser may have a few addresses that are no longer in use.
const MAX_ADDRESSES_PER_BROWSER: usize = 8;
const MAX_UDP_ADDRESSES: usize = 1 << 17;

pub(crate) struct Site {
    /// Lines to print at startup: the page's URLs, and the fingerprint of a self-signed certificate.
    pub directions: Vec<String>,
    access: AccessControl,
    webrtc: WebRtcConfig,
    clock: Clock,
    /// Where the world reaches `udp`, if the operator has said so.
    public_candidates: Vec<SocketAddr>,
    listener: TcpListener,
    /// For WebRTC, on the page's port number.
    udp: Transport,
    registry: Registry,
    browsers: BTreeMap<Token, Box<Browser>>,
    /// Who has each route to the room, and who has last taken a datagram from each UDP address.
    by_route: HashMap<Route, Token>,
    by_udp_address: HashMap<SocketAddr, Token>,
    /// Those whose connection is to be read, and those who have a datagram from the room.
    readable: VecDeque<Token>,
    woken: Vec<Token>,
    /// When all browsers are next looked at, for their timers and their ends.
    next_sweep: Option<Time>,
    last_sweep: Time,
    is_crowd: bool,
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
            clock,
            listener,
            udp: udp.marked(settings.dscp),
            registry: registry.try_clone()?,
            browsers: BTreeMap::new(),
            by_route: HashMap::new(),
            by_udp_address: HashMap::new(),
            readable: VecDeque::new(),
            woken: Vec::new(),
            next_sweep: None,
            last_sweep: Time::ZERO,
            is_crowd: false,
            can_accept: false,
            accepts: TokenBucket::new(100, 200),
            accepted: 0,
            shortage: FileShortage::default(),
            closed: Vec::new(),
            to_room: Outbox::default(),
            to_browsers: Outbox::default(),
            buffer: vec![0; MAX_DATAGRAM],
        })
    }

    pub fn url(&self) -> String {
        self.access.location.url()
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
        self.next_sweep = Some(now);
        self.by_route.insert(browser.route, token);
        self.browsers.insert(token, Box::new(browser));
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
        // Reading may have queued a pong, and the socket may have room again.
        browser.has_ended |= browser.connection.send(std::iter::empty()).is_err();
        self.readable.extend(browser.is_readable.then_some(token));
        self.woken.push(token);
        self.browsers.insert(token, browser);
    }

    /// In a crowd some timer is always due, so the timers are served in batches.
    fn sweep_time(&self) -> Option<Time> {
        let pause = if self.is_crowd { MIN_SWEEP_INTERVAL_IN_CROWD } else { Duration::ZERO };
        self.next_sweep.map(|due| due.max(self.last_sweep + pause))
    }

    fn sweep(&mut self, now: Time) {
        let mut visitors = 0;
        self.last_sweep = now;
        self.next_sweep = None;
        self.browsers.retain(|token, browser| {
            if browser.due <= now {
                browser.turn(now, &mut self.to_room, &mut self.to_browsers);
            }
            if browser.has_ended {
                self.closed.extend(browser.visitor.as_ref().map(|_| browser.route));
                if self.by_route.get(&browser.route) == Some(token) {
                    self.by_route.remove(&browser.route);
                }
            } else {
                visitors += usize::from(browser.visitor.is_some());
                self.next_sweep = Time::soonest(self.next_sweep, Some(browser.due));
            }
            !browser.has_ended
        });
        self.is_crowd = visitors >= MIN_BROWSERS_TO_BATCH;
    }

    /// Only ICE's checks can show whose a new address is, so only they are offered to everybody.
    fn receive_sound(&mut self, now: Time) {
        let Self { browsers, by_udp_address, to_room, to_browsers, next_sweep, .. } = self;
        self.udp.receive(now, &mut self.buffer, |arrival, route, local, datagram| {
            let local = local();
            let mut takes = |browser: &mut Browser| {
                let peer_connection =
                    browser.visitor.as_mut().and_then(|visitor| visitor.peer_connection.as_mut());
                let is_taken = peer_connection
                    .is_some_and(|it| it.handle_datagram(arrival, route.remote, local, datagram));
                if is_taken {
                    browser.turn(now, to_room, to_browsers);
                    *next_sweep = Time::soonest(*next_sweep, Some(browser.deadline(now)));
                }
                is_taken
            };
            let known = by_udp_address.get(&route.remote).and_then(|token| browsers.get_mut(token));
            if known.is_some_and(|browser| takes(browser)) {
                return true;
            }
            let Some(user) = ice_user_of(datagram) else { return false };
            let is_theirs = |browser: &Browser| {
                browser
                    .visitor
                    .as_ref()
                    .and_then(|visitor| visitor.peer_connection.as_ref())
                    .is_some_and(|it| it.ice_user == user)
            };
            let owner = browsers.iter_mut().find_map(|(&token, browser)| {
                (is_theirs(browser) && takes(browser)).then_some(token)
            });
            if by_udp_address.len() > MAX_ADDRESSES_PER_BROWSER * browsers.len() {
                by_udp_address.retain(|_, token| browsers.contains_key(token));
            }
            let has_place = by_udp_address.len() < MAX_UDP_ADDRESSES;
            by_udp_address.extend(owner.filter(|_| has_place).map(|token| (route.remote, token)));
            owner.is_some()
        });
    }

    /// Returns `None` if the connection must be closed, as after a message that our page would
    /// never send.
    fn handle_message(&mut self, now: Time, browser: &mut Browser, message: Message) -> Option<()> {
        browser.heard = now;
        browser.visitor.iter_mut().for_each(|visitor| visitor.heard = now);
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
            (Request::Join(join), None) => {
                browser.round_trip = now - browser.opened;
                browser.visitor = Some(self.new_visitor(now, browser.route, join)?);
            }
            (Request::Invite { id, role, seconds }, Some(visitor)) => {
                let expires = self.clock.since_1970(now).as_secs() + u64::from(seconds);
                visitor.invite(now, id, role, expires);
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
                visitor.to_page.tell(News::Answer { sdp });
            }
            (request, visitor) => visitor.as_mut()?.handle_request(now, request, &mut self.to_room),
        }
        Some(())
    }

    fn new_visitor(&mut self, now: Time, route: Route, join: Join) -> Option<Visitor> {
        // Longer names are still refused, but fit in a hello.
        let shorten = |text: &str| String::from_iter(text.chars().take(80));
        let id = |text: &str| {
            String::from_iter(text.chars().filter(char::is_ascii_alphanumeric).take(28))
        };
        let invitation = self.access.for_the_room(&join.invitation);
        let room = join.room.as_deref();
        // An invitation knows its room.
        let known = self.access.rooms.find(room).filter(|_| room.is_some() || invitation.is_none());
        let tab =
            Tab { name: shorten(&join.name), room: known.or(room.map(shorten)), id: id(&join.tab) };
        let device = self.access.location.is_proxied.then(|| id(&join.device));
        // A page may reconnect before we notice that its old connection is dead, so close that one.
        // A duplicated tab looks the same.
        for other in self.browsers.values_mut() {
            if !join.knock && other.visitor.as_ref().is_some_and(|visitor| visitor.tab == tab) {
                other.refuse("other_tab", "you have joined from another tab");
                self.next_sweep = Some(now);
            }
        }
        let token = u128::from_le_bytes(random_bytes().ok()?);
        let mut visitor = Visitor::new(now, route, tab, token, invitation, device);
        if join.knock {
            visitor.knock();
        }
        visitor.handle_request(now, Request::Choices(join.choices), &mut self.to_room);
        Some(visitor)
    }
}

impl Gateway for Site {
    fn serves(&self, port: Port) -> bool {
        port == PORT
    }

    fn watch(&mut self) -> io::Result<()> {
        // A crowd's loop turns every few milliseconds anyway, and need not wake for each datagram.
        let is_crowd = self.is_crowd;
        if std::mem::replace(&mut self.udp.batches, is_crowd) != is_crowd {
            self.buffer = vec![0; if is_crowd { READ_BATCH } else { 1 } * MAX_DATAGRAM];
        }
        self.udp.watch(&self.registry, if is_crowd { usize::MAX } else { 0 })
    }

    fn note_ready(&mut self, token: Token) {
        self.udp.note_ready(token);
        self.can_accept |= token == LISTENER;
        if let Some(browser) = self.browsers.get_mut(&token)
            && !std::mem::replace(&mut browser.is_readable, true)
        {
            self.readable.push_back(token);
        }
    }

    fn receive(&mut self, now: Time, room: &mut dyn FnMut(Route, &[u8])) {
        self.accept(now);
        let mut newcomers = 0;
        for _ in 0..self.readable.len() {
            let Some(token) = self.readable.pop_front() else { break };
            let is_new = self.browsers.get(&token).is_some_and(|browser| browser.is_newcomer());
            newcomers += usize::from(is_new);
            if is_new && newcomers > MAX_NEWCOMERS_AT_ONCE {
                self.readable.push_back(token);
            } else {
                self.read(now, token);
            }
        }
        self.receive_sound(now);
        self.flush(now);
        while let Some((route, datagram)) = self.to_room.next_datagram() {
            room(route, datagram);
        }
    }

    /// Their last datagrams reach the room first.
    fn next_closed(&mut self) -> Option<Route> {
        if self.to_room.has_datagram() { None } else { self.closed.pop() }
    }

    fn poll_event(&mut self) -> Option<NetworkEvent> {
        self.shortage.poll_warning().map(NetworkEvent::Warning)
    }

    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]) {
        let Some(&token) = self.by_route.get(&route) else { return };
        if let Some(visitor) =
            self.browsers.get_mut(&token).and_then(|browser| browser.visitor.as_mut())
        {
            visitor.handle_room(now, datagram);
            if self.woken.last() != Some(&token) {
                self.woken.push(token);
            }
        }
    }

    fn flush(&mut self, now: Time) {
        for token in self.woken.drain(..) {
            let Some(browser) = self.browsers.get_mut(&token) else { continue };
            browser.turn(now, &mut self.to_room, &mut self.to_browsers);
            self.next_sweep = Time::soonest(self.next_sweep, Some(browser.deadline(now)));
        }
        if self.sweep_time().is_some_and(|due| due <= now) {
            self.sweep(now);
        }
        while let Some((route, datagram)) = self.to_browsers.next_datagram() {
            let _counts_as_lost = self.udp.send(now, route, datagram);
        }
        self.udp.flush();
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let has_work =
            self.to_room.has_datagram() || !self.readable.is_empty() || !self.closed.is_empty();
        let deadlines = [
            has_work.then_some(now),
            self.sweep_time(),
            self.udp.deadline(now),
            self.udp.batches.then_some(now + MAX_CROWD_WAIT),
            self.can_accept.then(|| self.accepts.next()),
        ];
        deadlines.into_iter().flatten().min()
    }
}

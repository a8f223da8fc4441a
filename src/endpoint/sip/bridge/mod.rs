//! `conf serve --sip`: makes each SIP call a client of a room, whose datagrams never leave the process.

mod leg;
mod member;
mod names;
mod pin;
mod visit;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use member::Caller;
use names::Names;
use ring::hmac;
use visit::Visit;

use super::agent::{Agent, CallEvent, CallId, Cause, MAX_CLOSING_TIME, Peer, SipEvent};
use super::settings::SipConfig;
use crate::base::route::{Outsider, Port, Route};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::OutsiderIds;
use crate::endpoint::{Notice, Outbox, PhoneNotice};
use crate::media::frames::Frames;
use crate::session::Identity;
use crate::wire::sip::{Status, Uri};

const MAX_PHONES: usize = 2000;
/// Calls that wait for their PIN: in all, and from one host. Each has an encoder for its tone.
const MAX_ASKED: usize = 128;
const MAX_ASKED_FROM_HOST: usize = 64;
/// After so many wrong PINs, one is checked only this often, whoever sends it.
const GUESSES_AT_ONCE: usize = 5;
const GUESS_INTERVAL: Duration = Duration::from_secs(2);
/// Beyond so many phones with Opus or G.722, their levels are left to the room's mixer to find.
const MAX_DECODED: usize = 128;
/// Timers are served in batches, as often as a tone needs or as hellos do.
const QUICK_SWEEP: Duration = pin::BLOCK;
const SLOW_SWEEP: Duration = Duration::from_millis(100);

/// Each phone has a pair of ports of its own. Phones behind one NAT or one exchange could not be
/// told apart on a shared one.
pub(crate) trait MediaPorts {
    /// Returns the port for RTP. RTCP has the next.
    fn open(&mut self) -> Option<u16>;

    fn close(&mut self, port: u16);
}

/// What all visits use.
struct Shared {
    agent: Agent,
    identity: Identity,
    random: fastrand::Rng,
    secret: hmac::Key,
    names: Names,
    guesses: TokenBucket,
    measures_all: bool,
    sound: Frames,
    to_room: Outbox,
    to_phones: Outbox,
    notices: VecDeque<Notice>,
}

impl Shared {
    /// Identifies a client to its room.
    fn token(&mut self) -> u128 {
        let tag = hmac::sign(&self.secret, &self.random.u128(..).to_be_bytes());
        u128::from_be_bytes(std::array::from_fn(|index| tag.as_ref()[index]))
    }
}

pub(crate) struct Bridge<P> {
    pub ports: P,
    shared: Shared,
    /// The user that means the server itself, and so its first room.
    own_user: String,
    has_named_rooms: bool,
    /// By our port for RTP.
    visits: BTreeMap<u16, Visit>,
    by_call: HashMap<CallId, u16>,
    next_sweep: Option<Time>,
    closing: Option<Time>,
}

impl<P: MediaPorts> Bridge<P> {
    /// Without `has_named_rooms`, any number leads to the first room.
    pub fn new(
        config: SipConfig,
        identity: Identity,
        has_named_rooms: bool,
        ports: P,
        now: Time,
    ) -> Self {
        let own_user = config.account.as_ref().and_then(|account| account.uri.user());
        let secret = hmac::Key::new(hmac::HMAC_SHA256, &config.secret.to_le_bytes());
        let seed = hmac::sign(&secret, b"seed");
        let shared = Shared {
            agent: Agent::new(config, now),
            identity,
            random: fastrand::Rng::with_seed(u64::from_be_bytes(std::array::from_fn(|index| {
                seed.as_ref()[index]
            }))),
            secret,
            names: Names::default(),
            guesses: TokenBucket::every(GUESSES_AT_ONCE, GUESS_INTERVAL),
            measures_all: true,
            sound: Frames::default(),
            to_room: Outbox::default(),
            to_phones: Outbox::default(),
            notices: VecDeque::new(),
        };
        Self {
            ports,
            shared,
            own_user: own_user.unwrap_or("conf".into()),
            has_named_rooms,
            visits: BTreeMap::new(),
            by_call: HashMap::new(),
            next_sweep: None,
            closing: None,
        }
    }

    /// Calls somebody into a room. They need no PIN.
    pub fn dial(&mut self, now: Time, room: Option<String>, callee: Uri) {
        let Some(port) = self.open_port() else {
            let why = format!("cannot call {}: every port for phones is in use", callee.identity());
            return self
                .shared
                .notices
                .push_back(Notice::Phone(PhoneNotice::Failed(why)).in_room(room.as_deref()));
        };
        let host = callee.ip().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let mut caller = Caller { room, ..self.caller(&Peer::called(&callee), host, port) };
        caller.ids.is_vouched_for = true;
        let id = self.shared.agent.dial(now, callee, port);
        self.insert(now, id, Visit::dialled(now, id, port, caller));
        self.settle(now);
    }

    /// Takes SIP, or what has come to one of the numbered ports.
    pub fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) {
        match route.port {
            Port::Numbered(port) => {
                if let Some(visit) = self.visits.get_mut(&(port & !1)) {
                    visit.handle_phone(&mut self.shared, now, route.remote, datagram);
                }
            }
            _ => _ = self.shared.agent.handle_datagram(now, route, datagram),
        }
        self.settle(now);
    }

    pub fn handle_room(&mut self, now: Time, route: Route, datagram: &[u8]) {
        if let Some(visit) =
            self.visits.get_mut(&route.remote.port()).filter(|it| it.caller.route == route)
        {
            visit.handle_room(&mut self.shared, now, datagram);
        }
        self.settle(now);
    }

    pub fn handle_disconnect(&mut self, now: Time, route: Route) {
        self.shared.agent.handle_disconnect(now, route);
        self.settle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.shared.agent.handle_timeout(now);
        if self.next_sweep.is_some_and(|due| due <= now) {
            self.visits.values_mut().for_each(|visit| visit.handle_timeout(&mut self.shared, now));
            self.check_next_pin(now);
            self.shared.measures_all =
                self.visits.values().filter(|visit| visit.is_compressed()).count() <= MAX_DECODED;
            let interval =
                if self.visits.values().all(Visit::is_in_room) { SLOW_SWEEP } else { QUICK_SWEEP };
            self.next_sweep = (!self.visits.is_empty()).then_some(now + interval);
        }
        self.settle(now);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let closed = self.closing.map(|since| since + MAX_CLOSING_TIME);
        [self.shared.agent.poll_timeout(), self.next_sweep, closed].into_iter().flatten().min()
    }

    /// Returns SIP, or what leaves from one of the numbered ports.
    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8], &mut P)> {
        let Shared { to_phones, agent, .. } = &mut self.shared;
        let (route, datagram) = to_phones.next_datagram().or_else(|| agent.poll_transmit())?;
        Some((route, datagram, &mut self.ports))
    }

    pub fn outbox_for_room(&mut self) -> &mut Outbox {
        &mut self.shared.to_room
    }

    pub fn has_news_for_room(&self) -> bool {
        self.shared.to_room.has_datagram()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.shared.notices.pop_front()
    }

    /// Hangs up on everybody. Returns whether that is done.
    pub fn close(&mut self, now: Time) -> bool {
        if self.closing.is_none() {
            self.closing = Some(now);
            self.shared.agent.close(now);
            self.settle(now);
        }
        self.shared.agent.is_closed()
            || self.closing.is_some_and(|since| now - since >= MAX_CLOSING_TIME)
    }

    fn settle(&mut self, now: Time) {
        while let Some(event) = self.shared.agent.poll_event() {
            match event {
                SipEvent::Notice(notice) => self.shared.notices.push_back(Notice::Phone(notice)),
                SipEvent::Unregistrable(_, why) => {
                    self.shared.notices.push_back(Notice::Phone(PhoneNotice::Failed(why)))
                }
                SipEvent::Call(id, CallEvent::Offered(users)) => self.handle_offer(now, id, users),
                SipEvent::Call(id, event) => self.handle_event(now, id, event),
            }
        }
    }

    fn handle_event(&mut self, now: Time, id: CallId, event: CallEvent) {
        let Some(&port) = self.by_call.get(&id) else { return };
        let is_last = matches!(event, CallEvent::Ended(_));
        let is_answer = event == CallEvent::Answered;
        let Some(visit) = self.visits.get_mut(&port) else { return };
        if let Some(flow) = self.shared.agent.flow(id).filter(|_| is_answer) {
            visit.caller.route.remote.set_ip(flow.remote.ip());
        }
        visit.handle_event(&mut self.shared, now, event);
        if is_last {
            self.visits.remove(&port);
            self.by_call.remove(&id);
            self.ports.close(port);
        } else if is_answer && visit.is_asked_for_pin() {
            let host = visit.caller.route.remote.ip();
            if self.asked().count() > MAX_ASKED || self.asked_from(host) > MAX_ASKED_FROM_HOST {
                self.shared.agent.hang_up(now, id, Cause::HungUp);
            }
        }
    }

    fn handle_offer(&mut self, now: Time, id: CallId, users: [Option<String>; 2]) {
        let Some((peer, flow)) =
            self.shared.agent.peer(id).cloned().zip(self.shared.agent.flow(id))
        else {
            return;
        };
        let Some(port) = self.open_port() else {
            return self.shared.agent.refuse(now, id, Status::UNAVAILABLE);
        };
        // An exchange puts our own user in the Request-URI, and what was dialled in the To.
        let is_own = |user: &String| *user == self.own_user;
        let means_server = !self.has_named_rooms || users[0].as_ref().is_none_or(is_own);
        let named =
            users.into_iter().flatten().rev().map(|user| Some(user.chars().take(64).collect()));
        let rooms = means_server.then_some(None).into_iter().chain(named).collect();
        let caller = self.caller(&peer, flow.remote.ip(), port);
        let visit = Visit::offered(&mut self.shared, now, id, port, caller, rooms);
        self.insert(now, id, visit);
    }

    fn open_port(&mut self) -> Option<u16> {
        (self.visits.len() < MAX_PHONES && self.closing.is_none()).then(|| self.ports.open())?
    }

    /// All of an exchange's phones come from one host, so a ban takes the caller's URI besides.
    fn caller(&mut self, peer: &Peer, host: IpAddr, port: u16) -> Caller {
        let device = format!("{host} {}", String::from_iter(peer.uri.chars().take(80)));
        Caller {
            route: Route {
                port: Port::Gateway(Outsider::Phone),
                remote: SocketAddr::new(host, port),
            },
            room: None,
            name: names::tidy(&peer.name),
            ids: OutsiderIds {
                client: format!("{:x}", self.shared.token()),
                device: Some(device),
                is_vouched_for: false,
            },
            pin: None,
        }
    }

    fn insert(&mut self, now: Time, id: CallId, visit: Visit) {
        self.by_call.insert(id, visit.port);
        self.visits.insert(visit.port, visit);
        self.next_sweep = Time::soonest(self.next_sweep, Some(now + QUICK_SWEEP));
    }

    fn asked(&self) -> impl Iterator<Item = &Visit> {
        self.visits.values().filter(|visit| visit.is_asked_for_pin())
    }

    fn asked_from(&self, host: IpAddr) -> usize {
        self.asked().filter(|visit| visit.caller.route.remote.ip() == host).count()
    }

    /// One PIN is checked at a time, so that each wrong one slows the next. A host with few calls
    /// goes first, so that one who guesses on many lines does not keep others waiting.
    fn check_next_pin(&mut self, now: Time) {
        if self.shared.guesses.next() > now || self.visits.values().any(Visit::is_being_checked) {
            return;
        }
        let waiting = self.visits.values().filter_map(|visit| Some((visit.waits_since()?, visit)));
        let next = waiting
            .min_by_key(|&(since, visit)| (self.asked_from(visit.caller.route.remote.ip()), since));
        if let Some(visit) =
            next.map(|(_, visit)| visit.port).and_then(|port| self.visits.get_mut(&port))
        {
            visit.check_pin(&mut self.shared, now);
        }
    }
}

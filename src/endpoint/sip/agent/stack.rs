//! What a user agent's calls and its registration share: transactions, addresses and random tokens.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use ring::hmac;

use super::event::SipEvent;
use crate::base::escape::hex;
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::endpoint::sip::negotiation::Hosts;
use crate::endpoint::sip::settings::SipConfig;
use crate::wire::sip::{Authenticator, Message, PING, Status, TransactionId, Transactions, Uri};

pub(super) const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, INFO, UPDATE, PRACK";
pub(super) const EXTENSIONS: [&str; 2] = ["100rel", "timer"];
/// Many NATs forget a mapping for UDP after 30 s.
pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// With another server to try, one that has not responded in this time is given up.
pub(super) const MAX_WAIT_FOR_SERVER: Duration = Duration::from_secs(4);
const SOFTWARE: &str = concat!("conf/", env!("CARGO_PKG_VERSION"));

pub(super) struct Stack {
    pub config: SipConfig,
    pub transactions: Transactions,
    pub outbox: Outbox,
    pub events: VecDeque<SipEvent>,
    /// When we last sent a request or a keep-alive along each route, or took a call from it.
    pub used: HashMap<Route, Time>,
    /// A server, and where it has seen us come from.
    pub reflected: Option<(Route, SocketAddr)>,
    secret: hmac::Key,
    tokens: u64,
}

impl Stack {
    pub fn new(config: SipConfig) -> Self {
        Self {
            secret: hmac::Key::new(hmac::HMAC_SHA512, &config.secret.to_be_bytes()),
            config,
            transactions: Transactions::default(),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            used: HashMap::new(),
            reflected: None,
            tokens: 0,
        }
    }

    pub fn random(&mut self) -> [u8; 64] {
        self.tokens += 1;
        let tag = hmac::sign(&self.secret, &self.tokens.to_be_bytes());
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// For a tag, a branch, a Call-ID or a nonce.
    pub fn token(&mut self) -> String {
        hex(&self.random()[..10])
    }

    /// The address that we give as ours along this route.
    pub fn own_address(&self, route: Route) -> SocketAddr {
        let local = self.config.network.local_address(route);
        match (self.config.public, self.reflected) {
            (Some((ip, port)), _) if ip.is_ipv4() == route.remote.is_ipv4() => {
                // TLS has the next port up, outside as inside.
                let above = u16::from(route.port == Port::Sip(SipTransport::Tls));
                SocketAddr::new(ip, port.map_or(local.port(), |port| port.saturating_add(above)))
            }
            (_, Some((server, seen))) if server == route => seen,
            _ => local,
        }
    }

    pub fn hosts(&self, route: Route) -> Hosts {
        let local = self.config.network.local_address(route).ip();
        Hosts { advertised: self.own_address(route).ip(), local, peer: route.remote.ip() }
    }

    fn user(&self) -> String {
        self.config.account.as_ref().and_then(|it| it.uri.escaped_user()).unwrap_or("conf".into())
    }

    /// The URI at which we are reached along this route.
    pub fn contact(&self, route: Route, is_secure: bool) -> String {
        let place = format!("{}@{}", self.user(), self.own_address(route));
        match route.port {
            _ if is_secure => format!("sips:{place}"),
            Port::Sip(SipTransport::Udp) => format!("sip:{place}"),
            other => format!("sip:{place};transport={}", transport_name(other).to_lowercase()),
        }
    }

    /// Our name and URI, for a From.
    pub fn identity(&self, route: Route) -> String {
        let own = || format!("sip:{}@{}", self.user(), self.own_address(route));
        let uri = self.config.account.as_ref().map_or_else(own, |account| account.uri.identity());
        let quoted =
            |name: &String| format!("\"{}\" ", name.replace('\\', "\\\\").replace('"', "\\\""));
        format!("{}<{uri}>", self.config.name.as_ref().map(quoted).unwrap_or_default())
    }

    /// Begins a request outside any dialog, which goes through the outbound proxy (RFC 3261 §8.1.2).
    pub fn request(&self, method: &'static str, uri: &Uri) -> Message {
        let proxy = self
            .config
            .proxy
            .clone()
            .map(|proxy| format!("<{}>", proxy.with_parameter("lr", None)));
        Message::request(method, uri).with_each("Route", proxy)
    }

    pub fn signed(&mut self, request: Message, authenticator: &mut Authenticator) -> Message {
        let nonce = self.token();
        match self.config.account.as_ref().and_then(|account| account.credentials.as_ref()) {
            Some(credentials) => authenticator.sign(request, credentials, &nonce),
            None => request,
        }
    }

    pub fn has_password(&self) -> bool {
        self.config.account.as_ref().is_some_and(|account| account.credentials.is_some())
    }

    /// Makes a request a new transaction's.
    pub fn stamped(&mut self, route: Route, request: Message) -> Message {
        let source = self.own_address(route);
        let via = format!(
            "SIP/2.0/{} {source};branch=z9hG4bK{};rport",
            transport_name(route.port),
            self.token()
        );
        request.with("Via", via).with("User-Agent", SOFTWARE)
    }

    /// `request` has its Via.
    pub fn send(&mut self, now: Time, route: Route, request: Message) -> Option<TransactionId> {
        self.used.insert(route, now);
        self.transactions.send(now, route, request)
    }

    /// Sends a message once, and keeps nothing.
    pub fn transmit(&mut self, route: Route, message: Message) {
        self.transactions.transmits.push_back((route, message.sealed()));
    }

    /// Answers a request at once, and again whenever it is repeated.
    pub fn respond(&mut self, now: Time, route: Route, request: &Message, response: Message) {
        if let Some(id) = self.transactions.open(now, route, request) {
            self.transactions.respond(now, id, response);
        }
    }

    /// Returns a response that is the same each time, so that nothing need be kept (RFC 3261 §8.2.7).
    pub fn stateless_response(&self, request: &Message, status: Status) -> Message {
        let tag = hmac::sign(&self.secret, format!("to {}", request.call_id()).as_bytes());
        let response = request.response(status, &hex(&tag.as_ref()[..8]));
        match status {
            Status::METHOD_NOT_ALLOWED => response.with("Allow", ALLOW),
            Status::UNSUPPORTED_MEDIA_TYPE => response.with("Accept", "application/sdp"),
            Status::OK if request.method() == "OPTIONS" => {
                with_abilities(response).with("Accept", "application/sdp")
            }
            _ => response,
        }
    }

    pub fn keep_alive(&mut self, now: Time, route: Route) {
        if self.used.get(&route).is_none_or(|&used| now - used >= KEEP_ALIVE / 4) {
            self.used.insert(route, now);
            self.outbox.send(route, |out| out.extend(PING));
        }
    }

    /// Says in plain words why a request along this route has had no response.
    pub fn silence_of(&self, route: Route) -> String {
        let failure = self.config.network.failure(route);
        failure.unwrap_or_else(|| {
            format!("{} does not respond to SIP over {}", route.remote, transport_name(route.port))
        })
    }

    /// Says in plain words why a challenge has not been met.
    pub fn refusal_of_password(&self) -> &'static str {
        match self.has_password() {
            true => "wrong password or user name",
            false => "it asks for a password; give --account and --password-file",
        }
    }
}

pub(super) fn with_abilities(message: Message) -> Message {
    message.with("Allow", ALLOW).with("Supported", EXTENSIONS.join(", "))
}

fn transport_name(port: Port) -> &'static str {
    match port {
        Port::Sip(SipTransport::Tcp) => "TCP",
        Port::Sip(SipTransport::Tls) => "TLS",
        _ => "UDP",
    }
}

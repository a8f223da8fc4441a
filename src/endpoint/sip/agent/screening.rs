//! Keeps strangers cheap: limits how many of their messages are read, and refuses what conf does not do.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use super::session_timer::{MIN_INTERVAL, is_too_brief};
use super::stack::{ALLOW, EXTENSIONS, Stack};
use crate::base::route::{Port, Route, SipTransport};
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::wire::sip::{Message, Status};

/// New requests a second: from one host, and from all together. Twice as many may come at once.
const MAX_FROM_HOST: u32 = 100;
const MAX_FROM_ALL: u32 = 400;
/// Messages a second from the addresses that we are in touch with.
const MAX_FROM_KNOWN: u32 = 4000;
/// Hosts share this many limits, so that no number of them takes more memory.
const HOST_BUCKETS: usize = 1024;
/// Transfers, presence, messaging and being a registrar.
const OUT_OF_SCOPE: [&str; 6] = ["REFER", "SUBSCRIBE", "NOTIFY", "PUBLISH", "MESSAGE", "REGISTER"];

pub(super) struct RateLimits {
    hasher: RandomState,
    hosts: Vec<TokenBucket>,
    all: TokenBucket,
    known: TokenBucket,
}

impl Default for RateLimits {
    fn default() -> Self {
        let bucket = |rate: u32| TokenBucket::new(2 * rate as usize, rate);
        Self {
            hasher: RandomState::new(),
            hosts: (0..HOST_BUCKETS).map(|_| bucket(MAX_FROM_HOST)).collect(),
            all: bucket(MAX_FROM_ALL),
            known: bucket(MAX_FROM_KNOWN),
        }
    }
}

impl RateLimits {
    pub fn admit_stranger(&mut self, now: Time, host: IpAddr) -> bool {
        let index = self.hasher.hash_one(host) as usize % HOST_BUCKETS;
        self.hosts[index].take(now) && self.all.take(now)
    }

    /// What ends or answers something is read even in a flood of INVITEs from the same address.
    pub fn admit_known(&mut self, now: Time, datagram: &[u8]) -> bool {
        !datagram.starts_with(b"INVITE") || self.known.take(now)
    }
}

/// Returns the response to a request that no call could take (RFC 3261 §8.2).
pub(super) fn refusal(stack: &Stack, route: Route, request: &Message) -> Option<Message> {
    let respond = |status| Some(stack.stateless_response(request, status));
    let method = request.method();
    let uri = request.uri()?;
    let mut unknown = request.words("Require");
    unknown.retain(|word| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(word)));
    let may_offer = matches!(method.as_str(), "INVITE" | "UPDATE");
    match request.fault() {
        Some(status) => respond(status),
        None if OUT_OF_SCOPE.contains(&method.as_str()) => respond(Status::METHOD_NOT_ALLOWED),
        None if !ALLOW.split(", ").any(|allowed| allowed == method) => {
            respond(Status::NOT_IMPLEMENTED)
        }
        None if !uri.is_sip()
            || (uri.is_secure() && route.port != Port::Sip(SipTransport::Tls)) =>
        {
            respond(Status::UNSUPPORTED_SCHEME)
        }
        None if !unknown.is_empty() && method != "CANCEL" => {
            respond(Status::BAD_EXTENSION).map(|it| it.with("Unsupported", unknown.join(", ")))
        }
        None if may_offer && !request.body().is_empty() && request.sdp().is_none() => {
            respond(Status::UNSUPPORTED_MEDIA_TYPE)
        }
        None if may_offer && is_too_brief(request) => {
            respond(Status::INTERVAL_TOO_SMALL).map(|it| it.with("Min-SE", MIN_INTERVAL))
        }
        None => None,
    }
}

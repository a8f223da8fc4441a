//! Decides who may load the page, and who may enter the room through it.

use std::net::{Ipv4Addr, Ipv6Addr};

use ring::digest::{SHA256, digest};
use ring::hmac;

use super::location::Location;
use crate::app::room_names::RoomNames;
use crate::base::escape::hex;
use crate::endpoint::{Invitation, Key};
use crate::io::net::tls::Tls;

pub(super) struct AccessControl {
    pub location: Location,
    /// What this host is called, besides `location`, its addresses and the names in its certificate.
    pub names: Vec<String>,
    pub tls: Option<Tls>,
    pub invitation: Option<String>,
    pub rooms: RoomNames,
}

/// Derives the invitation from the key with an HMAC, so that it stays valid as long as the key and
/// does not reveal it.
pub(super) fn invitation_for(key: &Key) -> String {
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, key.reveal().as_bytes()),
        b"conf invitation 1",
    );
    hex(&tag.as_ref()[..16])
}

impl AccessControl {
    /// Checks the `Host` header against DNS rebinding, where another site points its own name at
    /// this server to pass the `Origin` check.
    pub fn is_our_host(&self, host: &str) -> bool {
        let name = host
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map_or(host, |(name, _)| name);
        let bracketed = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        name.parse::<Ipv4Addr>().is_ok()
            || bracketed.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
            || self
                .names
                .iter()
                .chain([&self.location.host])
                .any(|known| known.eq_ignore_ascii_case(name))
            || self.tls.as_ref().is_some_and(|tls| tls.is_for(name))
    }

    /// No `Forwarded` or `X-Forwarded-*` header counts, since anyone can send one. Behind a proxy
    /// only its origin is ours, and not this host's other names.
    pub fn is_our_origin(&self, origin: &str, host: &str) -> bool {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        self.location.has_origin(origin)
            || (!self.location.is_proxied
                && origin.eq_ignore_ascii_case(&format!("{scheme}://{host}")))
    }

    /// The invitation that the room is to judge: any, except the one that the server's key gives. An
    /// old link to a server that has since dropped its key still works.
    pub fn for_the_room(&self, shown: &str) -> Option<String> {
        (Invitation::parse(shown).is_some() || !self.admits(shown))
            .then(|| Invitation::parse(shown).map_or_else(|| "-".into(), |it| it.reveal().into()))
    }

    /// Checks an invitation. It compares hashes, so that timing does not leak the real one.
    pub fn admits(&self, shown: &str) -> bool {
        let hash = |text: &str| digest(&SHA256, text.as_bytes());
        self.invitation
            .as_ref()
            .is_none_or(|invitation| hash(invitation).as_ref() == hash(shown).as_ref())
    }
}

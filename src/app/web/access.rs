//! Decides who may load the page, and who may enter the room through it.

use std::net::{Ipv4Addr, Ipv6Addr};

use ring::digest::{SHA256, digest};
use ring::hmac;

use super::tls::Tls;
use crate::endpoint::private::Key;

pub(super) struct AccessControl {
    /// What this host is called, besides its addresses and the names in its certificate.
    pub names: Vec<String>,
    pub tls: Option<Tls>,
    pub invitation: Option<String>,
}

/// Derives the invitation from the key with an HMAC, so that it stays valid as long as the key and
/// does not reveal it.
pub(super) fn invitation_for(key: &Key) -> String {
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, key.reveal().as_bytes()),
        b"conf invitation 1",
    );
    tag.as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl AccessControl {
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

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
            || self.names.iter().any(|known| known.eq_ignore_ascii_case(name))
            || self.tls.as_ref().is_some_and(|tls| tls.is_for(name))
    }

    pub fn is_our_origin(&self, origin: &str, host: &str) -> bool {
        origin.eq_ignore_ascii_case(&format!("{}://{host}", self.scheme()))
    }

    /// Checks an invitation. It compares hashes, so that timing does not leak the real one.
    pub fn admits(&self, shown: &str) -> bool {
        let hash = |text: &str| digest(&SHA256, text.as_bytes());
        self.invitation
            .as_ref()
            .is_none_or(|invitation| hash(invitation).as_ref() == hash(shown).as_ref())
    }
}

//! What a user agent is told, and what it may ask of the host.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::base::route::Route;
use crate::wire::payload::Format;
use crate::wire::sip::{Credentials, Uri};

/// The codecs that telephones have, the best first.
pub(crate) const CODECS: [Format; 4] = [Format::OPUS, Format::G722, Format::PCMA, Format::PCMU];

/// None of its methods blocks.
pub(crate) trait SipNetwork: Send + Sync {
    /// Returns the ways to the server that a URI names, the best first (RFC 3263), or why there is
    /// none. While it gives `None`, the answer is on its way, and will cause a turn.
    fn resolve(&self, uri: &Uri) -> Option<Result<Vec<Route>, String>>;

    /// The address at which this host takes SIP from there.
    fn local_address(&self, route: Route) -> SocketAddr;

    /// Why the last connection along this route has failed.
    fn failure(&self, route: Route) -> Option<String>;
}

#[derive(Clone)]
pub(crate) struct Account {
    pub uri: Uri,
    pub credentials: Option<Credentials>,
    pub registers: bool,
}

#[derive(Clone)]
pub(crate) struct SipConfig {
    pub network: Arc<dyn SipNetwork>,
    pub account: Option<Account>,
    pub proxy: Option<Uri>,
    /// Whether a registered agent also takes calls that do not come from its registrar.
    pub takes_any_caller: bool,
    /// The name that a phone shows.
    pub name: Option<String>,
    /// Where the world reaches this host, and SIP's port there if that is another.
    pub public: Option<(IpAddr, Option<u16>)>,
    /// The preferred one first.
    pub formats: Vec<Format>,
    /// The length of a packet, unless the peer asks for another.
    pub packet: Duration,
    pub is_stereo: bool,
    pub requires_srtp: bool,
    /// How long a call may ring.
    pub ring: Duration,
    /// Tags and keys are derived from it, so it must be unpredictable.
    pub secret: u128,
}

/// Whether the internet cannot reach this address.
pub(super) fn is_private(ip: IpAddr) -> bool {
    match ip {
        // The second range is for carriers' NAT (RFC 6598).
        IpAddr::V4(ip) => {
            ip.is_private() || ip.to_bits() >> 22 == 0x191 || ip.is_link_local() || ip.is_loopback()
        }
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local() || ip.is_loopback(),
    }
}

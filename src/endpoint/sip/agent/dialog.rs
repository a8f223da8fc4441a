//! A dialog (RFC 3261 §12): how a call's requests are addressed, numbered and routed.

use std::net::{IpAddr, SocketAddr};

use crate::base::route::{Port, Route, SipTransport};
use crate::endpoint::sip::settings::is_private;
use crate::wire::sip::{Message, Uri};

const MAX_ROUTES: usize = 16;

#[derive(Clone)]
pub(super) struct Dialog {
    call_id: String,
    /// As in From and To, with the tags.
    local: String,
    remote: String,
    pub remote_tag: Option<String>,
    target: Uri,
    routes: Vec<Uri>,
    pub remote_sequence: Option<u32>,
    /// The way that the INVITE took.
    pub flow: Route,
    pub is_flow_closed: bool,
    /// Whether requests keep to `flow`, whatever address the peer gives.
    keeps_flow: bool,
}

impl Dialog {
    pub fn of_caller(
        invite: &Message,
        response: &Message,
        flow: Route,
        has_proxy: bool,
    ) -> Option<Self> {
        let mut routes = route_set(response);
        routes.reverse();
        Some(Self {
            call_id: invite.call_id(),
            local: invite.header("From")?,
            remote: response.header("To")?,
            remote_tag: response.tag("To"),
            target: contact_of(response).or(invite.uri())?,
            keeps_flow: has_proxy && routes.is_empty(),
            routes,
            remote_sequence: None,
            flow,
            is_flow_closed: false,
        })
    }

    pub fn of_callee(invite: &Message, tag: &str, flow: Route) -> Option<Self> {
        let from = invite.address("From")?;
        Some(Self {
            call_id: invite.call_id(),
            local: format!("{};tag={tag}", invite.header("To")?),
            remote: invite.header("From")?,
            remote_tag: from.tag,
            target: contact_of(invite).unwrap_or(from.uri),
            routes: route_set(invite),
            remote_sequence: Some(invite.sequence()),
            flow,
            is_flow_closed: false,
            // A hop that is wrong about its own address is behind a NAT.
            keeps_flow: invite.claimed_source().is_some_and(|claimed| claimed != flow.remote.ip()),
        })
    }

    /// Follows the Contact of a re-INVITE or an UPDATE, or of its response (§12.2).
    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(target) = contact_of(message) {
            self.target = target;
        }
    }

    pub fn request(&self, method: &'static str, sequence: u32) -> Message {
        let mut routes = Vec::from_iter(&self.routes);
        let mut uri = &self.target;
        // A strict router wants its own URI in the request line (§12.2.1.1).
        if routes.first().is_some_and(|first| !first.has_parameter("lr")) {
            routes.push(uri);
            uri = routes.remove(0);
        }
        Message::request(method, uri)
            .with_each("Route", routes.iter().map(|route| format!("<{route}>")))
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{sequence} {method}"))
    }

    /// Where requests go. The server that has brought us together knows the way to a name, and an
    /// open connection passes NAT and has had its certificate checked.
    pub fn next_hop(&self) -> Route {
        let hop = self.routes.first().unwrap_or(&self.target);
        let peer = self.flow.remote.ip();
        let is_direct = |ip: &IpAddr| match self.flow.port {
            _ if self.keeps_flow || ip.is_unspecified() || ip.is_multicast() => false,
            _ if (is_private(*ip) && !is_private(peer))
                || (ip.is_loopback() && !peer.is_loopback()) =>
            {
                false
            }
            Port::Sip(SipTransport::Udp) => hop.transport() != Some(SipTransport::Tls),
            Port::Sip(SipTransport::Tcp) => {
                (*ip != peer || self.is_flow_closed) && hop.transport() != Some(SipTransport::Tls)
            }
            _ => false,
        };
        hop.ip().filter(is_direct).map_or(self.flow, |ip| {
            let transport = hop.transport().unwrap_or(SipTransport::Udp);
            let remote = SocketAddr::new(ip, hop.port().unwrap_or(transport.usual_port()));
            Route { port: Port::Sip(transport), remote }
        })
    }
}

fn contact_of(message: &Message) -> Option<Uri> {
    message.address("Contact").map(|contact| contact.uri).filter(Uri::is_sip)
}

fn route_set(message: &Message) -> Vec<Uri> {
    message.addresses("Record-Route").into_iter().take(MAX_ROUTES).map(|route| route.uri).collect()
}

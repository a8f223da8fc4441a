//! SIP URIs, and the addresses in From, To, Contact and Route.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use sipx_sip::{Host, Param, UriTransport};

use super::text;
use crate::base::route::SipTransport;

#[derive(Clone, Debug)]
pub(crate) struct Uri(pub(super) sipx_sip::Uri);

/// Takes only what conf can call.
impl FromStr for Uri {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri =
            sipx_sip::Uri::parse(text.to_owned().into()).ok().filter(|uri| uri.scheme().is_sip());
        let uri = Self(
            uri.ok_or("expected sip:USER@HOST[:PORT][;transport=tcp], or the same with sips:")?,
        );
        match () {
            () if uri.0.password().is_some() => Err(
                "a password is not taken here, since other users can see a command line; use --password-file",
            ),
            () if uri.0.has_headers() => Err("a URI to call has no headers after a ?"),
            () if uri.port() == Some(0) => Err("the port is a number from 1 to 65535"),
            () if uri.is_secure() && uri.0.selected_transport().is_err() => {
                Err("sips: always uses TLS")
            }
            () if uri.0.transport().is_some() && uri.transport().is_none() => {
                Err("the transport is udp, tcp or tls")
            }
            () => Ok(uri),
        }
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text(&self.0.to_bytes()))
    }
}

impl Uri {
    pub fn is_sip(&self) -> bool {
        self.0.scheme().is_sip()
    }

    pub fn is_secure(&self) -> bool {
        self.0.scheme().is_secure()
    }

    /// Unescaped and unchecked. For `tel:`, it is the number.
    pub fn user(&self) -> Option<String> {
        let number = || self.0.tel_parts().map(|parts| text(parts.subscriber()));
        self.0.decoded_user().map(|user| text(&user)).or_else(number)
    }

    /// The user as it stands in the URI.
    pub fn escaped_user(&self) -> Option<String> {
        self.0.user().map(text)
    }

    /// A name, or an IP address without brackets.
    pub fn host(&self) -> String {
        match self.0.host() {
            Some(Host::Ip(ip)) => ip.to_string(),
            Some(Host::Name(name)) => text(name.as_bytes()).to_ascii_lowercase(),
            None => String::new(),
        }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        if let Some(Host::Ip(ip)) = self.0.host() { Some(*ip) } else { None }
    }

    pub fn port(&self) -> Option<u16> {
        self.0.port()
    }

    /// `None` if it leaves the choice open, or asks for one that conf lacks.
    pub fn transport(&self) -> Option<SipTransport> {
        match self.0.selected_transport().ok()? {
            UriTransport::Udp => self.0.transport().map(|_| SipTransport::Udp),
            UriTransport::Tcp => Some(SipTransport::Tcp),
            UriTransport::Tls => Some(SipTransport::Tls),
            _ => None,
        }
    }

    pub fn has_parameter(&self, name: &str) -> bool {
        self.0.params().is_some_and(|parameters| parameters.contains(name))
    }

    /// Adds the parameter unless it is there.
    pub fn with_parameter(mut self, name: &'static str, value: Option<&'static str>) -> Self {
        if !self.has_parameter(name) {
            self.0.push_param(value.map_or(Param::flag(name), |value| Param::new(name, value)));
        }
        self
    }

    /// Only the scheme, the user and the host, as in `sip:ana@example.org`.
    pub fn identity(&self) -> String {
        let Some(host) = self.0.host() else {
            return self.to_string().split(';').next().unwrap_or_default().into();
        };
        let user = self.escaped_user().map(|user| user + "@").unwrap_or_default();
        format!("{}:{user}{host}", text(self.0.scheme().as_bytes()))
    }

    /// The same without its user, as a REGISTER names its registrar (§10.2).
    pub fn domain(&self) -> Self {
        let whole = self.to_string();
        let parts = whole.split_once(':').zip(whole.split_once('@'));
        let domain =
            parts.and_then(|((scheme, _), (_, host))| format!("{scheme}:{host}").parse().ok());
        domain.unwrap_or_else(|| self.clone())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Address {
    /// Unchecked text.
    pub name: Option<String>,
    pub uri: Uri,
    pub tag: Option<String>,
    /// Of a contact: its lifetime in seconds, and how much it is preferred.
    pub expires: Option<u32>,
    pub preference: f32,
}

impl Address {
    /// Returns each address in a header's value, or none if one is malformed.
    pub(super) fn list(value: &[u8]) -> Vec<Self> {
        let address = |parsed: sipx_sip::Address| Self {
            name: parsed.display_name.as_deref().map(text).filter(|name| !name.trim().is_empty()),
            tag: parsed.tag().map(text),
            expires: parsed.param("expires").and_then(|value| text(value).parse().ok()),
            preference: parsed.param("q").and_then(|value| text(value).parse().ok()).unwrap_or(1.0),
            uri: Uri(parsed.uri),
        };
        sipx_sip::Address::parse_list(value, "address").into_iter().flatten().map(address).collect()
    }
}

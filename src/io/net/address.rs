//! Names, addresses and routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::str::FromStr;

use socket2::{Domain, Socket, Type};

use super::interface::Interface;
use crate::base::error::{Error, Result};

/// Where `conf second` binds when `conf first` has the same port on this host.
pub(super) const SECOND_LOOPBACK: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// ADDRESS or ADDRESS:PORT, as typed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    host: String,
    port: Option<u16>,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str = "expected HOST, HOST:PORT or [IPV6]:PORT";
        let (host, port) = match (text.strip_prefix('['), text.split_once(':')) {
            (Some(bracketed), _) => match bracketed.split_once(']').ok_or(FORMS)? {
                (host, "") => (host, None),
                (host, rest) => (host, Some(rest.strip_prefix(':').ok_or(FORMS)?)),
            },
            (None, Some((host, port))) if !port.contains(':') => (host, Some(port)),
            (None, _) => (text, None),
        };
        let bad_ipv6 = host.contains(':')
            && host.split('%').next().is_none_or(|ip| ip.parse::<Ipv6Addr>().is_err());
        if host.is_empty() || bad_ipv6 {
            return Err(FORMS.into());
        }
        // The resolver would read 192.0.2 as 192.0.0.2, and call a stranger.
        let numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if numeric && host.parse::<Ipv4Addr>().is_err() {
            return Err(
                "an IPv4 address is four numbers from 0 to 255, with no leading zeros".into()
            );
        }
        let port = port.map(|port| port.parse().ok().filter(|port| (1..u16::MAX).contains(port)));
        let port =
            port.map(|port| port.ok_or("the port is a number from 1 to 65534")).transpose()?;
        Ok(Self { host: host.into(), port })
    }
}

impl Target {
    /// As `HOST:PORT`, before it is resolved.
    pub fn label(&self, default_port: u16) -> String {
        let Self { host, port } = self;
        let port = port.unwrap_or(default_port);
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// The address to send to. An unspecified address means loopback.
    pub fn resolve(&self, default_port: u16) -> Result<SocketAddr> {
        let mut address = self.resolve_as_given(default_port)?;
        if address.ip().is_unspecified() {
            address.set_ip(loopback_like(address.ip()));
        }
        Ok(address)
    }

    /// Prefers IPv4, which every implementation listens on.
    pub fn resolve_as_given(&self, default_port: u16) -> Result<SocketAddr> {
        let found = (self.host.as_str(), self.port.unwrap_or(default_port)).to_socket_addrs();
        let mut address = found
            .and_then(|all| {
                all.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound.into())
            })
            .map_err(|cause| Error::Resolve { host: self.host.clone(), cause })?;
        address.set_ip(address.ip().to_canonical());
        Ok(address)
    }

    /// The host name, or `None` for a numeric address.
    #[cfg(feature = "web")]
    pub fn name(&self) -> Option<&str> {
        (!self.host.contains(':') && self.host.parse::<IpAddr>().is_err()).then_some(&self.host)
    }
}

fn loopback_like(ip: IpAddr) -> IpAddr {
    if ip.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

/// The local address that the system would send to `to` from. Nothing is sent.
pub(super) fn source_for(to: SocketAddr, through: Option<&Interface>) -> io::Result<SocketAddr> {
    let probe = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
    probe.set_broadcast(true)?;
    if let Some(interface) = through {
        interface.send_groups_through(&probe)?;
    }
    probe.connect(&to.into())?;
    let source = UdpSocket::from(probe).local_addr()?;
    if source.ip().is_unspecified() {
        Err(io::ErrorKind::NetworkUnreachable.into())
    } else {
        Ok(source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_resolves() {
        for (text, expected) in [
            ("127.0.0.1", "127.0.0.1:5004"),
            ("127.0.0.1:6000", "127.0.0.1:6000"),
            ("localhost", "127.0.0.1:5004"),
            ("0.0.0.0", "127.0.0.1:5004"),
            ("::1", "[::1]:5004"),
            ("[::1]", "[::1]:5004"),
            ("[::1]:6000", "[::1]:6000"),
            ("::ffff:127.0.0.1", "127.0.0.1:5004"),
            ("fe80::1%1", "[fe80::1%1]:5004"),
        ] {
            let address = text.parse::<Target>().unwrap().resolve(5004).unwrap();
            assert_eq!(address.to_string(), expected);
        }
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in
            ["", ":5004", "a:", "a:0", "a:65535", "[::1", "[::1]6", "1:2:x", "127.0.1", "5004"]
        {
            assert!(text.parse::<Target>().is_err(), "{text}");
        }
    }
}

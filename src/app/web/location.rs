//! Where browsers find the page, and where they send WebRTC's UDP.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use crate::app::public_address::{PublicAddress, Scheme, authority};
use crate::io::net;

const MAX_PUBLIC_IPS: usize = 4;

/// The page's address in the links that the server prints.
pub(super) struct Location {
    scheme: Scheme,
    /// A name or an IP address, without brackets.
    pub host: String,
    port: u16,
    /// Begins and ends with a slash.
    pub path: String,
    /// Whether a reverse proxy may stand between the browser and us.
    pub is_proxied: bool,
}

impl Location {
    pub fn direct(has_tls: bool, host: String, port: u16) -> Self {
        let scheme = if has_tls { Scheme::Https } else { Scheme::Http };
        Self { scheme, host, port, path: "/".into(), is_proxied: false }
    }

    /// `listener` is the page's own socket. Only a proxy can bring the world to one on loopback.
    pub fn public(public: &PublicAddress, has_tls: bool, listener: SocketAddr) -> Self {
        let PublicAddress { scheme, host, port, path } = public.clone();
        if scheme.is_none() && (!listener.ip().is_loopback() || is_loopback(&host)) {
            return Self::direct(has_tls, host, port.unwrap_or(listener.port()));
        }
        let scheme = scheme.unwrap_or(Scheme::Https);
        Self { scheme, host, port: port.unwrap_or(default_port(scheme)), path, is_proxied: true }
    }

    /// As browsers write it in the `Origin` header (RFC 6454 §6.2).
    fn origin(&self) -> String {
        let scheme = if self.scheme == Scheme::Https { "https" } else { "http" };
        format!("{scheme}://{}", authority(&self.host, self.port, default_port(self.scheme)))
    }

    pub fn has_origin(&self, origin: &str) -> bool {
        origin.eq_ignore_ascii_case(&self.origin())
    }

    pub fn url(&self) -> String {
        self.origin() + &self.path
    }

    /// Whether browsers let a page at this address use the microphone.
    pub fn is_secure(&self) -> bool {
        self.scheme == Scheme::Https || is_loopback(&self.host)
    }

    /// Returns the ICE candidates at this host, for our UDP socket at `own_port`. A proxy's port is
    /// offered besides ours, since a URL may just as well name a port that NAT maps to ours.
    pub fn resolve_candidates(&self, own_port: u16) -> Result<Vec<SocketAddr>, String> {
        let found = (self.host.as_str(), 0).to_socket_addrs().map_err(|cause| cause.to_string())?;
        // A server's /etc/hosts often gives its own name a loopback address.
        let ips = found.map(|address| address.ip()).filter(|ip| !ip.is_loopback());
        let ips = Vec::from_iter(ips.take(MAX_PUBLIC_IPS));
        if ips.is_empty() && !is_loopback(&self.host) {
            return Err("this host resolves it to loopback".into());
        }
        let ports = self.is_proxied.then_some(own_port).into_iter().chain([self.port]);
        Ok(ports.flat_map(|port| ips.iter().map(move |&ip| SocketAddr::new(ip, port))).collect())
    }
}

/// Returns the ICE candidates for a browser that reached the page at `local`. If that is loopback,
/// other addresses are added: some browsers refuse loopback, and one behind a tunnel cannot reach it.
pub(super) fn local_candidates(local: SocketAddr) -> Vec<SocketAddr> {
    let others = if local.ip().is_loopback() { net::own_addresses(local.ip()) } else { Vec::new() };
    let others = others.into_iter().filter(|ip| !ip.is_loopback()).take(3);
    [local].into_iter().chain(others.map(|ip| SocketAddr::new(ip, local.port()))).collect()
}

fn default_port(scheme: Scheme) -> u16 {
    if scheme == Scheme::Https { 443 } else { 80 }
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

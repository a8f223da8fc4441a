//! `--public-address`: where the world reaches a server that is behind NAT or a reverse proxy.

use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

const FORMS: &str = "expected HOST, HOST:PORT, or a URL such as https://example.org/talk/";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Http,
    Https,
}

/// Every part is in the form that a browser gives it, and needs no escaping in a URL or in HTML.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PublicAddress {
    /// Present if a URL was given.
    pub scheme: Option<Scheme>,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: Option<u16>,
    /// Begins and ends with a slash.
    pub path: String,
}

impl PublicAddress {
    /// Returns `None` for a name or a URL.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok().filter(|_| self.scheme.is_none())
    }
}

impl FromStr for PublicAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
                "http" => (Some(Scheme::Http), rest),
                "https" => (Some(Scheme::Https), rest),
                _ => return Err("a URL begins with https:// or http://"),
            },
            None => (None, text),
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if scheme.is_none() && !path.is_empty() {
            return Err("an address with a path is a URL, and begins with https://");
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
            _ => (authority, None),
        };
        let port = port.map(|port| port.parse().ok().filter(|&port| port > 0));
        Ok(Self {
            scheme,
            host: parse_host(host)?,
            port: port
                .map(|port| port.ok_or("the port is a number from 1 to 65535"))
                .transpose()?,
            path: parse_path(path)?,
        })
    }
}

fn parse_host(host: &str) -> Result<String, &'static str> {
    let ip = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(bracketed) => bracketed.parse::<Ipv6Addr>().map(IpAddr::V6),
        None => host.parse(),
    };
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let ends_in_number = name.rsplit('.').next().is_some_and(|last| last.parse::<u64>().is_ok());
    match ip.map(|ip| ip.to_canonical()) {
        Ok(ip) if ip.is_unspecified() || ip.is_multicast() => {
            Err("expected the address that others connect to")
        }
        Ok(ip) => Ok(ip.to_string()),
        Err(_) if !name.is_ascii() => Err("give the host name in its ASCII form, with xn--"),
        Err(_) if name.len() > 253 || !name.split('.').all(is_label) => Err(FORMS),
        Err(_) if ends_in_number => {
            Err("an IPv4 address is four numbers from 0 to 255, with no leading zeros")
        }
        Err(_) => Ok(name.to_ascii_lowercase()),
    }
}

fn parse_path(path: &str) -> Result<String, &'static str> {
    let mut parsed = String::from("/");
    for segment in path.split('/').filter(|segment| !segment.is_empty()) {
        let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
        if !segment.bytes().all(is_unreserved) || matches!(segment, "." | "..") {
            return Err("a path has only names of ASCII letters, digits and - . _ ~");
        }
        parsed += &format!("{segment}/");
    }
    Ok(parsed)
}

/// Returns HOST or HOST:PORT, as in a URL (RFC 3986 §3.2). The default port is left out.
pub(crate) fn authority(host: &str, port: u16, default_port: u16) -> String {
    let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
    if port == default_port { host } else { format!("{host}:{port}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_as_a_browser_would_write_it() {
        for (text, scheme, host, port, path) in [
            ("Example.ORG.", None, "example.org", None, "/"),
            ("192.0.2.1:9443/", None, "192.0.2.1", Some(9443), "/"),
            ("2001:DB8:0::1", None, "2001:db8::1", None, "/"),
            ("[2001:db8::1]:1", None, "2001:db8::1", Some(1), "/"),
            ("HTTPS://example.org", Some(Scheme::Https), "example.org", None, "/"),
            ("https://[::1]/Talk", Some(Scheme::Https), "::1", None, "/Talk/"),
            ("http://a:8000//b/v1.0/", Some(Scheme::Http), "a", Some(8000), "/b/v1.0/"),
        ] {
            let expected = PublicAddress { scheme, host: host.into(), port, path: path.into() };
            assert_eq!(text.parse(), Ok(expected));
        }
    }

    #[test]
    fn a_malformed_address_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "expected HOST"),
            ("https:///talk", "expected HOST"),
            ("https://ana@example.org", "expected HOST"),
            ("a..b", "expected HOST"),
            ("[example.org]", "expected HOST"),
            ("wss://example.org", "https://"),
            ("example.org/talk", "https://"),
            ("example.org:0", "port"),
            ("example.org:65536", "port"),
            ("0.0.0.0", "others connect to"),
            ("192.0.2", "four numbers"),
            ("8443", "four numbers"),
            ("bücher.example", "xn--"),
            ("https://example.org/a/../b", "a path"),
            ("https://example.org/\"><b>", "a path"),
            ("https://example.org/#invite=1", "a path"),
        ] {
            let why = text.parse::<PublicAddress>().unwrap_err();
            assert!(why.contains(cause), "{text}: {why}");
        }
    }
}

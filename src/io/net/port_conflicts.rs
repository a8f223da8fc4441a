//! Other programs' sockets on our port.
//!
//! SO_REUSEPORT lets a bind succeed beside them, and Linux then gives each unicast datagram to
//! only one. A trial bind cannot tell them from a harmless listener on a group; the kernel's
//! table can.

use std::fs;
use std::net::{IpAddr, SocketAddr};

use super::open::SECOND_LOOPBACK;

/// Whether a socket that is bound already would take datagrams meant for one at `ours`.
pub(super) fn has_conflict(ours: SocketAddr) -> bool {
    let table = if ours.is_ipv4() { "/proc/net/udp" } else { "/proc/net/udp6" };
    fs::read_to_string(table).is_ok_and(|table| {
        table.lines().filter_map(bound_address).any(|theirs| competes(ours, theirs))
    })
}

fn competes(ours: SocketAddr, theirs: SocketAddr) -> bool {
    // A specific address beats the wildcard, and a second on this host is where it should be.
    let beats_wildcard = !theirs.ip().is_multicast() && theirs.ip() != SECOND_LOOPBACK;
    ours.port() == theirs.port()
        && !ours.ip().is_multicast()
        && (ours.ip() == theirs.ip() || (ours.ip().is_unspecified() && beats_wildcard))
}

/// The second column is ADDRESS:PORT in hexadecimal, the address as words in host order.
fn bound_address(row: &str) -> Option<SocketAddr> {
    let (words, port) = row.split_whitespace().nth(1)?.split_once(':')?;
    let mut octets = Vec::new();
    for at in (0..words.len()).step_by(8) {
        octets.extend(u32::from_str_radix(words.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    }
    let v4 = <[u8; 4]>::try_from(&octets[..]).map(IpAddr::from);
    let ip = v4.or(<[u8; 16]>::try_from(&octets[..]).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sockets_that_would_steal_are_rivals() {
        for (ours, theirs, expected) in [
            ("0.0.0.0:5004", "0.0.0.0:5004", true),
            ("0.0.0.0:5004", "192.0.2.1:5004", true),
            ("0.0.0.0:5004", "0.0.0.0:5006", false),
            ("0.0.0.0:5004", "226.0.0.100:5004", false),
            ("0.0.0.0:5004", "127.0.0.2:5004", false),
            ("192.0.2.1:5004", "192.0.2.1:5004", true),
            ("192.0.2.1:5004", "0.0.0.0:5004", false),
            ("226.0.0.100:5004", "226.0.0.100:5004", false),
        ] {
            let conflict = competes(ours.parse().unwrap(), theirs.parse().unwrap());
            assert_eq!(conflict, expected, "{theirs} beside {ours}");
        }
    }
}

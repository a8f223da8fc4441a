//! Other programs' sockets on our port.
//!
//! With SO_REUSEPORT our bind succeeds anyway, and Linux gives each unicast datagram to only one of
//! the sockets. A trial bind cannot tell such a conflict from a harmless multicast listener, so
//! this consults the kernel's socket table.

use std::net::SocketAddr;

use super::address::SECOND_LOOPBACK;
use crate::io::platform;

/// Whether a socket that is bound already would take datagrams meant for one at `ours`.
pub(super) fn has_conflict(ours: SocketAddr) -> bool {
    platform::bound_udp_addresses(ours.ip()).into_iter().any(|theirs| competes(ours, theirs))
}

fn competes(ours: SocketAddr, theirs: SocketAddr) -> bool {
    // A specific address wins over the wildcard. `conf second` on this host is expected, though.
    let beats_wildcard = !theirs.ip().is_multicast() && theirs.ip() != SECOND_LOOPBACK;
    ours.port() == theirs.port()
        && !ours.ip().is_multicast()
        && (ours.ip() == theirs.ip() || (ours.ip().is_unspecified() && beats_wildcard))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sockets_that_would_steal_are_conflicts() {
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

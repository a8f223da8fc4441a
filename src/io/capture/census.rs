//! Counts a capture's traffic by kind, to explain a file that has no readable RTP.

use std::fmt;

use crate::wire::rtp::{is_media, is_rtcp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    NotIp,
    Omitted,
    EncryptedWifi,
    Icmp,
    Ipsec,
    OtherIp,
    Tcp,
    Dns,
    Sip,
    Stun,
    Dtls,
    Rtcp,
    LikeRtp,
    OtherUdp,
}

/// In the order of [`Kind`].
const NAMES: [&str; 14] = [
    "not IP",
    "left out",
    "Wi-Fi (encrypted)",
    "ICMP",
    "IPsec (encrypted)",
    "other IP",
    "TCP",
    "DNS",
    "SIP",
    "STUN",
    "DTLS (encrypted)",
    "RTCP",
    "like RTP but in no sequence",
    "other UDP",
];

impl Kind {
    /// By its ports, or by its first bytes (RFC 7983 §7).
    pub fn of_datagram(ports: [u16; 2], data: &[u8]) -> Self {
        match data {
            _ if ports.contains(&53) || ports.contains(&5353) => Self::Dns,
            _ if ports.contains(&5060) => Self::Sip,
            [0..=3, _, _, _, 0x21, 0x12, 0xa4, 0x42, ..] => Self::Stun,
            [20..=63, 0xfe, ..] => Self::Dtls,
            _ if is_media(data) && is_rtcp(data) => Self::Rtcp,
            _ if is_media(data) => Self::LikeRtp,
            _ => Self::OtherUdp,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Census {
    counts: [u64; NAMES.len()],
    /// TCP connections that were given up, for want of room or of a missing segment.
    pub(super) abandoned: u64,
}

impl Census {
    pub(super) fn count(&mut self, kind: Kind) {
        self.counts[kind as usize] += 1;
    }
}

/// As in "120 packets: 100 TCP, 20 DNS".
impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut kinds: Vec<_> =
            self.counts.iter().zip(NAMES).filter(|(count, _)| **count > 0).collect();
        kinds.sort_by(|a, b| b.0.cmp(a.0));
        let kinds: Vec<_> = kinds.iter().map(|(count, name)| format!("{count} {name}")).collect();
        match self.counts.iter().sum::<u64>() {
            0 => f.write_str("no packets"),
            1 => write!(f, "1 packet: {}", kinds.join(", ")),
            total => write!(f, "{total} packets: {}", kinds.join(", ")),
        }
    }
}

//! The headers that wrap one packet in another.

use byteorder::{BigEndian, ByteOrder};
use etherparse::EtherType;
use pcap_file::DataLink;

use super::omissions::Cause;
use super::wifi;

/// Up to this, the field for an EtherType holds a length (IEEE 802.3).
const MAX_LENGTH: u16 = 1500;
const JUMBO_LLC: u16 = 0x8870;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const TRANSPARENT_ETHERNET: u16 = 0x6558;
const VLAN: u16 = 0x8100;
const SERVICE_VLAN: u16 = 0x88a8;
const BACKBONE_BRIDGE: u16 = 0x88e7;
const PORT_EXTENDER: u16 = 0x893f;
const CISCO_METADATA: u16 = 0x8909;
const CISCO_VN_TAG: u16 = 0x8926;
const MARVELL_EDSA: u16 = 0xdada;
const MIKROTIK_EOIP: u16 = 0x6400;
pub(super) const MPLS: u16 = 0x8847;
const MULTICAST_MPLS: u16 = 0x8848;
pub(super) const PPPOE_SESSION: u16 = 0x8864;
const PPP: u16 = 0x880b;
const ERSPAN_II: u16 = 0x88be;
const ERSPAN_III: u16 = 0x22eb;

/// Linux used 8472 before VXLAN had a port of its own.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GTP_PORT: u16 = 2152;
const TZSP_PORT: u16 = 37008;
const L2TP_PORT: u16 = 1701;
const CAPWAP_PORT: u16 = 5247;
const GENEVE_PORT: u16 = 6081;
const MPLS_PORT: u16 = 6635;

/// A packet inside another.
#[derive(Clone, Copy)]
pub(super) enum Inner<'a> {
    Ethernet(&'a [u8]),
    Ip(&'a [u8]),
    Typed(EtherType, &'a [u8]),
    Llc(&'a [u8]),
    Ppp(&'a [u8]),
    Wifi(wifi::Frame<'a>),
    Link(DataLink, &'a [u8]),
    /// A message that Wireshark has exported.
    Exported(&'a [u8]),
    /// There is a packet, but it cannot be read.
    Omitted(Cause),
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..at + 2).map(BigEndian::read_u16)
}

/// What follows the EtherType at `at`.
pub(super) fn typed(bytes: &[u8], at: usize) -> Option<Inner<'_>> {
    Some(Inner::Typed(EtherType(word(bytes, at)?), &bytes[at + 2..]))
}

/// What lies under an EtherType that is not IP.
pub(super) fn in_ether_type(EtherType(kind): EtherType, bytes: &[u8]) -> Option<Inner<'_>> {
    match kind {
        ..=MAX_LENGTH | JUMBO_LLC => in_llc(bytes),
        TRANSPARENT_ETHERNET | MIKROTIK_EOIP => Some(Inner::Ethernet(bytes)),
        // Switches used the last three for stacked VLANs before there was a standard.
        VLAN | SERVICE_VLAN | 0x9100 | 0x9200 | 0x9300 => typed(bytes, 2),
        CISCO_VN_TAG => typed(bytes, 4),
        CISCO_METADATA | PORT_EXTENDER | MARVELL_EDSA => typed(bytes, 6),
        BACKBONE_BRIDGE => Some(Inner::Ethernet(bytes.get(4..)?)),
        // RFC 2516 §4.
        PPPOE_SESSION => in_ppp(bytes.get(6..)?),
        PPP => in_ppp(bytes),
        ERSPAN_II => Some(Inner::Ethernet(bytes.get(8..)?)),
        // The header's last bit says that eight more bytes follow.
        ERSPAN_III => Some(Inner::Ethernet(bytes.get(12 + 8 * usize::from(bytes.get(11)? & 1)..)?)),
        MPLS | MULTICAST_MPLS => in_mpls(bytes),
        _ => None,
    }
}

pub(super) fn in_llc(bytes: &[u8]) -> Option<Inner<'_>> {
    in_snap(bytes.strip_prefix(&[0xaa, 0xaa, 0x03])?)
}

/// RFC 1042 and IEEE 802.1H, or bridged Ethernet (RFC 2684 §5.2).
pub(super) fn in_snap(bytes: &[u8]) -> Option<Inner<'_>> {
    match bytes {
        [0, 0, 0 | 0xf8, ..] => typed(bytes, 3),
        [0, 0x80, 0xc2, 0, 1 | 7, _, _, frame @ ..] => Some(Inner::Ethernet(frame)),
        _ => None,
    }
}

/// The address, the control field and a protocol's leading zero are optional (RFC 1661 §6.5, §6.6).
pub(super) fn in_ppp(bytes: &[u8]) -> Option<Inner<'_>> {
    let bytes = bytes.strip_prefix(&[0xff, 0x03]).unwrap_or(bytes);
    match bytes.strip_prefix(&[0]).unwrap_or(bytes) {
        [0x21 | 0x57, packet @ ..] => Some(Inner::Ip(packet)),
        [0x02, 0x81 | 0x83, labels @ ..] => in_mpls(labels),
        // Bridging (RFC 3518 §4.2).
        [0x31, _, 1, frame @ ..] => Some(Inner::Ethernet(frame)),
        // Multilink, with a packet that both begins and ends here (RFC 1990 §3).
        [0x3d, 0xc0, _, _, _, whole @ ..] => Some(Inner::Ppp(whole)),
        [0x3d, ..] => Some(Inner::Omitted(Cause::TunnelFragment)),
        // Encryption, compression, and compressed RTP headers (RFC 2509).
        [0x53 | 0xfd | 0x61 | 0x67 | 0x69, ..] | [0x20, 0x67 | 0x69, ..] => {
            Some(Inner::Omitted(Cause::CompressedPpp))
        }
        _ => None,
    }
}

/// Nothing names what follows the last label, but its first four bits tell (RFC 4385 §2).
fn in_mpls(bytes: &[u8]) -> Option<Inner<'_>> {
    let labels = 1 + bytes.chunks_exact(4).position(|label| label[2] & 1 != 0)?;
    let rest = &bytes[4 * labels..];
    Some(match rest.first()? >> 4 {
        4 | 6 => Inner::Ip(rest),
        0 => Inner::Ethernet(rest.get(4..)?),
        _ => Inner::Ethernet(rest),
    })
}

/// RFC 2784 and RFC 2890. Each flag for a checksum, key, sequence or acknowledgement adds four bytes.
pub(super) fn in_gre(bytes: &[u8]) -> Option<Inner<'_>> {
    const HAS_SEQUENCE: u16 = 0x1000;
    let flags = word(bytes, 0)?;
    let rest = bytes.get(4 + 4 * (flags & 0xb080).count_ones() as usize..)?;
    Some(match word(bytes, 2)? {
        // ERSPAN's type I has no header of its own.
        ERSPAN_II if flags & HAS_SEQUENCE == 0 => Inner::Ethernet(rest),
        kind => Inner::Typed(EtherType(kind), rest),
    })
}

/// The tunnels that are known by their UDP port.
pub(super) fn in_udp(ports: [u16; 2], bytes: &[u8]) -> Option<Inner<'_>> {
    match *bytes {
        // RFC 7348 §5.
        [0x08, ..] if VXLAN_PORTS.contains(&ports[1]) => Some(Inner::Ethernet(bytes.get(8..)?)),
        [0x30..=0x37, 0xff, ..] if ports.contains(&GTP_PORT) => in_gtp(bytes),
        [1, 0 | 1, 0, link, ..] if ports.contains(&TZSP_PORT) => in_tzsp(link, &bytes[4..]),
        [0..=0x7f, 2, ..] if ports.contains(&L2TP_PORT) => in_l2tp(bytes),
        [0, 3, _, _, ref session @ ..] if ports.contains(&L2TP_PORT) => in_l2tp_v3(session),
        [0, 0x10..=0xff, ..] if ports.contains(&CAPWAP_PORT) => in_capwap(bytes),
        // RFC 8926 §3.4.
        [options @ 0..=0x3f, 0 | 0x40, ..] if ports[1] == GENEVE_PORT => {
            Some(Inner::Typed(word(bytes, 2)?.into(), bytes.get(8 + 4 * usize::from(options)..)?))
        }
        // RFC 7510. A label that begins as RTP and RTCP do is taken for those.
        [0..0x80, ..] if ports[1] == MPLS_PORT => in_mpls(bytes),
        _ => None,
    }
}

/// RFC 2661 §3.1. Flags add a length, sequence numbers, and padding that has a size.
fn in_l2tp(bytes: &[u8]) -> Option<Inner<'_>> {
    let has = |flag: u8| usize::from(bytes[0] & flag != 0);
    let mut size = 6 + 2 * has(0x40) + 4 * has(0x08);
    if has(0x02) == 1 {
        size += 2 + usize::from(word(bytes, size)?);
    }
    Some(Inner::Ppp(bytes.get(size..)?))
}

/// RFC 3931 §4.1. Only the two ends know how long the cookie and the sublayer after the session's
/// number are, so this looks for an Ethernet header.
pub(super) fn in_l2tp_v3(bytes: &[u8]) -> Option<Inner<'_>> {
    let mut starts = [4, 8, 12, 16].into_iter().map_while(|at| bytes.get(at..));
    let frame = starts.find(|frame| matches!(word(frame, 12), Some(IPV4 | IPV6 | VLAN)));
    frame.map(Inner::Ethernet)
}

/// RFC 5415 §4.3.
fn in_capwap(bytes: &[u8]) -> Option<Inner<'_>> {
    const NATIVE: u16 = 0x0100;
    const FRAGMENT: u16 = 0x0080;
    const KEEP_ALIVE: u16 = 0x0008;
    let flags = word(bytes, 2)?;
    let frame = bytes.get(4 * usize::from(bytes[1] >> 3)..)?;
    match flags {
        _ if flags & KEEP_ALIVE != 0 => None,
        _ if flags & FRAGMENT != 0 => Some(Inner::Omitted(Cause::TunnelFragment)),
        _ if flags & NATIVE != 0 => Some(Inner::Link(DataLink::IEEE802_11, frame)),
        _ => Some(Inner::Ethernet(frame)),
    }
}

/// GTP-U, version 1. Each extension starts with its length in words, and ends with the next one's type.
fn in_gtp(bytes: &[u8]) -> Option<Inner<'_>> {
    let flags = bytes[0];
    let mut size = if flags & 0x07 == 0 { 8 } else { 12 };
    while flags & 0x04 != 0 && *bytes.get(size - 1)? != 0 {
        size += 4 * usize::from(*bytes.get(size).filter(|&&words| words > 0)?);
    }
    Some(Inner::Ip(bytes.get(size..)?))
}

/// Tagged fields come before the frame. Tag 0 is padding, and tag 1 is the last.
fn in_tzsp(link: u8, mut fields: &[u8]) -> Option<Inner<'_>> {
    let link = match link {
        1 => DataLink::ETHERNET,
        18 => DataLink::IEEE802_11,
        119 | 127 => DataLink::IEEE802_11_PRISM,
        126 => DataLink::IEEE802_11_RADIOTAP,
        _ => return None,
    };
    loop {
        fields = match *fields {
            [0, ref rest @ ..] => rest,
            [1, ref frame @ ..] => return Some(Inner::Link(link, frame)),
            [_, length, ref rest @ ..] => rest.get(length.into()..)?,
            _ => return None,
        };
    }
}

/// The datagram that TURN relays, as far as it was captured, and its size. `size` is that of the message.
pub(super) fn in_turn(bytes: &[u8], size: usize) -> Option<(&[u8], usize)> {
    const DATA: u16 = 0x0013;
    let (data, length) = match *bytes {
        // ChannelData (RFC 8656 §12.4).
        [0x40..=0x7f, ..] => {
            let length = usize::from(word(bytes, 2)?);
            [length, length.next_multiple_of(4)]
                .contains(&size.checked_sub(4)?)
                .then_some((&bytes[4..], length))?
        }
        // A Send or a Data indication, which carries the first packets before there is a channel (§11).
        [0, 0x16 | 0x17, _, _, 0x21, 0x12, 0xa4, 0x42, ..] => {
            let mut attributes = bytes.get(20..)?;
            while word(attributes, 0)? != DATA {
                attributes =
                    attributes.get(4 + usize::from(word(attributes, 2)?).next_multiple_of(4)..)?;
            }
            (attributes.get(4..)?, word(attributes, 2)?.into())
        }
        _ => return None,
    };
    Some((&data[..length.min(data.len())], length))
}

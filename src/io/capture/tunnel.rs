//! The headers that wrap one packet in another.

use byteorder::{BigEndian, ByteOrder};
use etherparse::EtherType;

const TRANSPARENT_ETHERNET: u16 = 0x6558;
const MPLS: [u16; 2] = [0x8847, 0x8848];
const PPPOE_SESSION: u16 = 0x8864;
const PPP: u16 = 0x880b;
const ERSPAN_II: u16 = 0x88be;
const ERSPAN_III: u16 = 0x22eb;

/// Linux used 8472 before VXLAN had a port of its own.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GTP_PORT: u16 = 2152;
const TZSP_PORT: u16 = 37008;

/// A packet inside another.
#[derive(Clone, Copy)]
pub(super) enum Inner<'a> {
    Ethernet(&'a [u8]),
    Ip(&'a [u8]),
    Typed(EtherType, &'a [u8]),
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..at + 2).map(BigEndian::read_u16)
}

/// What lies under an EtherType that is not IP.
pub(super) fn in_ether_type(EtherType(kind): EtherType, bytes: &[u8]) -> Option<Inner<'_>> {
    match kind {
        TRANSPARENT_ETHERNET => Some(Inner::Ethernet(bytes)),
        // RFC 2516 §4.
        PPPOE_SESSION => in_ppp(bytes.get(6..)?),
        PPP => in_ppp(bytes),
        ERSPAN_II => Some(Inner::Ethernet(bytes.get(8..)?)),
        // The header's last bit says that eight more bytes follow.
        ERSPAN_III => Some(Inner::Ethernet(bytes.get(12 + 8 * usize::from(bytes.get(11)? & 1)..)?)),
        _ if MPLS.contains(&kind) => in_mpls(bytes),
        _ => None,
    }
}

fn in_ppp(bytes: &[u8]) -> Option<Inner<'_>> {
    match bytes.strip_prefix(&[0xff, 0x03]).unwrap_or(bytes) {
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Some(Inner::Ip(rest)),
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
        [1, 0 | 1, 0, 1, ..] if ports.contains(&TZSP_PORT) => in_tzsp(&bytes[4..]),
        _ => None,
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
fn in_tzsp(mut fields: &[u8]) -> Option<Inner<'_>> {
    loop {
        fields = match *fields {
            [0, ref rest @ ..] => rest,
            [1, ref frame @ ..] => return Some(Inner::Ethernet(frame)),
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

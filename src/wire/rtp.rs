//! The RTP packet (RFC 3550 §5.1).

use std::fmt;

use byteorder::{BigEndian, ByteOrder};

pub(crate) const VERSION: u8 = 2;
pub(crate) const HEADER_SIZE: usize = 12;
/// RFC 8285 §4.2.
const ONE_BYTE_EXTENSIONS: u16 = 0xbede;
const LEVEL_ID: u8 = 1;

/// Names one stream (a synchronisation source).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Ssrc(pub u32);

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < 10 { self.0.fmt(f) } else { write!(f, "{} ({:#x})", self.0, self.0) }
    }
}

/// Names a payload format. Seven bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct PayloadType(pub u8);

impl PayloadType {
    /// With the marker bit, these read as RTCP packet types (RFC 5761 §4).
    pub fn collides_with_rtcp(self) -> bool {
        (64..=95).contains(&self.0)
    }
}

impl fmt::Display for PayloadType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Counts packets. It wraps, so it has distances but no order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sequence(pub u16);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The shorter way round from `other` to this; negative if this is the older.
    pub fn since(self, other: Self) -> i64 {
        (self.0.wrapping_sub(other.0) as i16).into()
    }
}

/// Counts ticks of the payload's clock. It wraps, so it has distances but no order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Timestamp(pub u32);

impl Timestamp {
    pub fn after(self, ticks: u64) -> Self {
        Self(self.0.wrapping_add(ticks as u32))
    }

    pub fn before(self, ticks: u64) -> Self {
        Self(self.0.wrapping_sub(ticks as u32))
    }

    /// The shorter way round from `other` to this; negative if this is the older.
    pub fn since(self, other: Self) -> i64 {
        (self.0.wrapping_sub(other.0) as i32).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub marker: bool,
    pub payload_type: PayloadType,
    pub sequence: Sequence,
    pub timestamp: Timestamp,
    pub ssrc: Ssrc,
}

impl Header {
    /// Appends the fixed header, with no padding, extension or CSRC.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([VERSION << 6, u8::from(self.marker) << 7 | self.payload_type.0]);
        out.extend(self.sequence.0.to_be_bytes());
        out.extend(self.timestamp.0.to_be_bytes());
        out.extend(self.ssrc.0.to_be_bytes());
    }

    /// Appends the header of a mix, which names up to 15 of its `sources`.
    pub fn write_mixed(&self, sources: impl Iterator<Item = Ssrc>, out: &mut Vec<u8>) {
        let start = out.len();
        self.write(out);
        for source in sources.take(15) {
            out.extend(source.0.to_be_bytes());
            out[start] += 1;
        }
    }

    /// Appends the header with the audio's `level`, in decibels below full scale (RFC 6464).
    pub fn write_with_level(&self, level: u8, out: &mut Vec<u8>) {
        let start = out.len();
        self.write(out);
        out[start] |= 0x10;
        out.extend(ONE_BYTE_EXTENSIONS.to_be_bytes());
        out.extend([0, 1, LEVEL_ID << 4, level & 0x7f, 0, 0]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub header: Header,
    /// What lies between the headers and the padding.
    pub payload: &'a [u8],
    /// Whether there was no CSRC and no padding.
    pub plain: bool,
    csrcs: &'a [u8],
    /// The header extensions, if they have the one-byte form (RFC 8285 §4.2).
    extensions: &'a [u8],
}

/// Why a datagram is not RTP, or not RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ParseError {
    #[error("the packet is shorter than its header says")]
    Truncated,
    #[error("the version is not 2")]
    Version,
    #[error("the padding does not fit the packet")]
    Padding,
    #[error("the packet type belongs to another protocol")]
    PacketType,
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, ParseError> {
        let (fixed, rest) = split(datagram, HEADER_SIZE)?;
        if fixed[0] >> 6 != VERSION {
            return Err(ParseError::Version);
        }
        let header = Header {
            marker: fixed[1] & 0x80 != 0,
            payload_type: PayloadType(fixed[1] & 0x7f),
            sequence: Sequence(BigEndian::read_u16(&fixed[2..])),
            timestamp: Timestamp(BigEndian::read_u32(&fixed[4..])),
            ssrc: Ssrc(BigEndian::read_u32(&fixed[8..])),
        };
        if header.payload_type.collides_with_rtcp() {
            return Err(ParseError::PacketType);
        }
        let (csrcs, mut rest) = split(rest, 4 * usize::from(fixed[0] & 0x0f))?;
        let mut extensions = &[][..];
        if fixed[0] & 0x10 != 0 {
            let (profile, after) = split(rest, 4)?;
            let (elements, after) =
                split(after, 4 * usize::from(BigEndian::read_u16(&profile[2..])))?;
            extensions =
                if BigEndian::read_u16(profile) == ONE_BYTE_EXTENSIONS { elements } else { &[] };
            rest = after;
        }
        Ok(Self {
            header,
            payload: without_padding(fixed[0], rest)?,
            plain: fixed[0] & 0x2f == 0,
            csrcs,
            extensions,
        })
    }

    /// The contributing sources (CSRCs) of a mix.
    pub fn sources(&self) -> impl Iterator<Item = Ssrc> {
        self.csrcs.chunks_exact(4).map(|word| Ssrc(BigEndian::read_u32(word)))
    }

    /// The audio level in decibels below full scale, if the packet carries one (RFC 6464).
    pub fn audio_level(&self) -> Option<u8> {
        let mut rest = self.extensions;
        loop {
            let (&first, after) = rest.split_first()?;
            rest = match first >> 4 {
                0 => after,
                LEVEL_ID => return Some(after.first()? & 0x7f),
                15 => return None,
                _ => after.get(usize::from(first & 0x0f) + 1..)?,
            };
        }
    }
}

/// Tells RTP and RTCP from all else that may share their port (RFC 7983 §7).
pub(crate) fn is_media(datagram: &[u8]) -> bool {
    datagram.first().is_some_and(|first| first >> 6 == VERSION)
}

/// Tells RTCP from RTP by the second byte alone (RFC 5761 §4).
pub(crate) fn is_rtcp(datagram: &[u8]) -> bool {
    datagram.get(1).is_some_and(|kind| (192..=223).contains(kind))
}

/// Pads the packet that begins at `start` of `out` by `count` bytes (RFC 3550 §5.1).
pub(crate) fn pad(out: &mut Vec<u8>, start: usize, count: u8) {
    if count > 0 {
        out[start] |= 0x20;
        out.extend(std::iter::repeat_n(0, usize::from(count) - 1).chain([count]));
    }
}

pub(crate) fn split(bytes: &[u8], at: usize) -> Result<(&[u8], &[u8]), ParseError> {
    bytes.split_at_checked(at).ok_or(ParseError::Truncated)
}

/// RTP and RTCP pad alike: a bit in the first byte, and a count that includes itself in the last.
pub(crate) fn without_padding(first_byte: u8, body: &[u8]) -> Result<&[u8], ParseError> {
    if first_byte & 0x20 == 0 {
        return Ok(body);
    }
    match body.last().map(|&count| usize::from(count)) {
        Some(count) if (1..=body.len()).contains(&count) => Ok(&body[..body.len() - count]),
        _ => Err(ParseError::Padding),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn headers() -> impl Strategy<Value = Header> {
        (any::<(bool, u16, u32, u32)>(), prop_oneof![0..64u8, 96..128u8]).prop_map(
            |((marker, sequence, timestamp, ssrc), payload_type)| Header {
                marker,
                payload_type: PayloadType(payload_type),
                sequence: Sequence(sequence),
                timestamp: Timestamp(timestamp),
                ssrc: Ssrc(ssrc),
            },
        )
    }

    #[test]
    fn distances_cross_the_wrap() {
        assert_eq!(Sequence(1).since(Sequence(65535)), 2);
        assert_eq!(Sequence(65535).since(Sequence(1)), -2);
        assert_eq!(Timestamp(u32::MAX).after(128).since(Timestamp(u32::MAX)), 128);
    }

    #[test]
    fn levels_and_sources_are_read_as_they_are_written() {
        let header = Packet::parse(&[0x80; 12]).unwrap().header;
        let mut levelled = Vec::new();
        let mut mixed = Vec::new();
        header.write_with_level(30, &mut levelled);
        header.write_mixed((0..20).map(Ssrc), &mut mixed);
        assert_eq!(
            rtp_types::RtpPacket::parse(&levelled).unwrap().extension(),
            Some((0xbede, &[0x10, 30, 0, 0][..]))
        );
        assert!(rtp_types::RtpPacket::parse(&mixed).unwrap().csrc().eq(0..15));
        assert!(Packet::parse(&mixed).unwrap().sources().eq((0..15).map(Ssrc)));
        levelled.splice(14.., [0, 2, 0x21, 7, 7, 0, 0x10, 0x80 | 30, 0, 0]);
        assert_eq!(
            [&levelled, &mixed].map(|bytes| Packet::parse(bytes).unwrap().audio_level()),
            [Some(30), None]
        );
    }

    #[test]
    fn each_fault_has_its_error() {
        let packet = |first: u8, second: u8, tail: &[u8]| {
            let datagram = [&[first, second][..], &[0; 10], tail].concat();
            Packet::parse(&datagram).map(|_| ())
        };
        assert_eq!(Packet::parse(&[0x80; 11]), Err(ParseError::Truncated));
        assert_eq!(packet(0x00, 1, &[]), Err(ParseError::Version));
        assert_eq!(packet(0x80, 200, &[]), Err(ParseError::PacketType));
        assert_eq!(packet(0x81, 0, &[1, 2, 3]), Err(ParseError::Truncated));
        assert_eq!(packet(0x90, 0, &[0, 0, 0, 1]), Err(ParseError::Truncated));
        assert_eq!(packet(0xa0, 0, &[1, 3]), Err(ParseError::Padding));
        assert_eq!(packet(0xa0, 0, &[1, 0]), Err(ParseError::Padding));
    }

    proptest! {
        #[test]
        fn another_parser_reads_what_we_write(header in headers(), payload in vec(any::<u8>(), 0..64)) {
            let mut datagram = Vec::new();
            header.write(&mut datagram);
            datagram.extend(&payload);
            let theirs = rtp_types::RtpPacket::parse(&datagram).unwrap();
            prop_assert_eq!(
                (theirs.marker_bit(), theirs.payload_type(), theirs.sequence_number()),
                (header.marker, header.payload_type.0, header.sequence.0)
            );
            prop_assert_eq!((theirs.timestamp(), theirs.ssrc()), (header.timestamp.0, header.ssrc.0));
            prop_assert_eq!(theirs.payload(), payload);
        }

        #[test]
        fn we_read_what_another_writer_makes(
            header in headers(),
            csrcs in vec(any::<u32>(), 0..=15),
            extension_words in proptest::option::of(0..8usize),
            padding in proptest::option::of(1..=255u8),
            payload in vec(any::<u8>(), 0..64),
        ) {
            let extension = vec![7; 4 * extension_words.unwrap_or(0)];
            let mut builder = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
                .marker_bit(header.marker)
                .payload_type(header.payload_type.0)
                .sequence_number(header.sequence.0)
                .timestamp(header.timestamp.0)
                .ssrc(header.ssrc.0)
                .maybe_padding(padding)
                .payload(&payload[..]);
            for csrc in csrcs {
                builder = builder.add_csrc(csrc);
            }
            if extension_words.is_some() {
                builder = builder.extension(0xbede, &extension[..]);
            }
            let datagram = builder.write_vec().unwrap();
            let ours = Packet::parse(&datagram).unwrap();
            prop_assert_eq!((ours.header, ours.payload), (header, &payload[..]));
        }

        #[test]
        fn what_we_accept_another_parser_reads_alike(first in 0x80..0xc0u8, rest in vec(0..6u8, 0..90)) {
            let datagram = [&[first][..], &rest].concat();
            if let Ok(ours) = Packet::parse(&datagram) {
                let theirs = rtp_types::RtpPacket::parse(&datagram).unwrap();
                prop_assert_eq!(ours.payload, theirs.payload());
            }
        }
    }
}

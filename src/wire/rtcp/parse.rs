//! Views into a received compound packet. Nothing is copied.

use std::iter;

use byteorder::{BigEndian, ByteOrder};

use super::{
    APPLICATION, BYE, DESCRIPTION, EXTENDED_REPORT, Item, NtpTime, RECEIVER_REPORT,
    REPORT_BLOCK_SIZE, ReportBlock, SENDER_INFO_SIZE, SENDER_REPORT, SenderInfo,
    TRANSPORT_FEEDBACK,
};
use crate::wire::rtp::{ParseError, Ssrc, Timestamp, VERSION, is_rtcp, split, without_padding};

/// A datagram whose packets are all well formed. Any type may come first (RFC 5506).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Compound<'a>(&'a [u8]);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Packet<'a> {
    Report(Report<'a>),
    Description(Description<'a>),
    Bye(Bye<'a>),
    /// A type that we do not know. Most begin with their sender's SSRC.
    Other(Other<'a>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Other<'a> {
    kind: u8,
    /// The five bits that most types use as a count.
    format: usize,
    body: &'a [u8],
}

impl<'a> Compound<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, ParseError> {
        let (mut last, mut rest) = Packet::parse(datagram)?;
        // Some senders do not pad SDES, and round its length down.
        while rest.len() >= if matches!(last, Packet::Description(_)) { 4 } else { 1 } {
            (last, rest) = Packet::parse(rest)?;
        }
        Ok(Self(datagram))
    }

    pub fn packets(self) -> impl Iterator<Item = Packet<'a>> {
        let mut rest = self.0;
        iter::from_fn(move || {
            let packet;
            (packet, rest) = Packet::parse(rest).ok()?;
            Some(packet)
        })
    }

    pub fn size(self) -> usize {
        self.0.len()
    }

    /// The data of its APP packets with this name (RFC 3550 §6.7).
    pub fn application_data(self, name: [u8; 4]) -> impl Iterator<Item = &'a [u8]> {
        self.packets().filter_map(move |packet| match packet {
            Packet::Other(Other { kind: APPLICATION, body, .. }) => {
                body.get(4..)?.strip_prefix(&name)
            }
            _ => None,
        })
    }

    /// What follows the sender's SSRC in its feedback packets of this format (RFC 4585 §6.1).
    pub(super) fn feedback(self, wanted: usize) -> impl Iterator<Item = &'a [u8]> {
        self.packets().filter_map(move |packet| match packet {
            Packet::Other(Other { kind: TRANSPORT_FEEDBACK, format, body }) if format == wanted => {
                body.get(4..)
            }
            _ => None,
        })
    }

    /// The blocks of each of its extended reports (RFC 3611 §2).
    pub(super) fn extended_reports(self) -> impl Iterator<Item = &'a [u8]> {
        self.packets().filter_map(|packet| match packet {
            Packet::Other(Other { kind: EXTENDED_REPORT, body, .. }) => body.get(4..),
            _ => None,
        })
    }

    /// Whether it has a sender or a receiver report. Feedback may come without one (RFC 5506).
    pub fn has_report(self) -> bool {
        self.packets().any(|packet| matches!(packet, Packet::Report(_)))
    }

    /// Whether it holds nothing but feedback.
    pub fn is_feedback(self) -> bool {
        self.packets()
            .all(|packet| matches!(packet, Packet::Other(Other { kind: TRANSPORT_FEEDBACK, .. })))
    }

    /// Whether `ssrc` sent any of the packets.
    pub fn is_from(self, ssrc: Ssrc) -> bool {
        self.packets().any(|packet| match packet {
            Packet::Bye(bye) => bye.sources().any(|leaver| leaver == ssrc),
            _ => packet.sender() == Some(ssrc),
        })
    }

    pub fn sender(self) -> Option<Ssrc> {
        self.packets().find_map(Packet::sender)
    }
}

impl<'a> Packet<'a> {
    /// Returns the first packet and what follows it.
    fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), ParseError> {
        let (header, rest) = split(bytes, 4)?;
        let count = usize::from(header[0] & 0x1f);
        let kind = header[1];
        if header[0] >> 6 != VERSION {
            return Err(ParseError::Version);
        }
        if !is_rtcp(header) {
            return Err(ParseError::PacketType);
        }
        let mut size = 4 * usize::from(BigEndian::read_u16(&header[2..]));
        // Some senders count the padding after a text, and do not send it.
        if matches!(kind, DESCRIPTION | BYE)
            && header[0] & 0x20 == 0
            && rest.len().next_multiple_of(4) == size
        {
            size = rest.len();
        }
        let (body, rest) = split(rest, size)?;
        let body = without_padding(header[0], body)?;
        let packet = match kind {
            SENDER_REPORT | RECEIVER_REPORT => Self::Report(Report::parse(kind, count, body)?),
            DESCRIPTION => Self::Description(Description { chunks: count, body }),
            BYE => {
                let (sources, reason) = split(body, 4 * count)?;
                Self::Bye(Bye { sources, has_reason: !reason.is_empty() })
            }
            _ => Self::Other(Other { kind, format: count, body }),
        };
        Ok((packet, rest))
    }

    fn sender(self) -> Option<Ssrc> {
        match self {
            Self::Report(report) => Some(report.ssrc),
            Self::Description(description) => leading_ssrc(description.body),
            Self::Bye(bye) => bye.sources().next(),
            Self::Other(other) => leading_ssrc(other.body),
        }
    }
}

fn leading_ssrc(bytes: &[u8]) -> Option<Ssrc> {
    bytes.first_chunk().map(|word| Ssrc(u32::from_be_bytes(*word)))
}

/// A sender report, or without `sender` a receiver report.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Report<'a> {
    pub ssrc: Ssrc,
    pub sender: Option<SenderInfo>,
    blocks: &'a [u8],
}

impl<'a> Report<'a> {
    fn parse(kind: u8, count: usize, body: &'a [u8]) -> Result<Self, ParseError> {
        let (ssrc, rest) = split(body, 4)?;
        let (info, rest) = split(rest, if kind == SENDER_REPORT { SENDER_INFO_SIZE } else { 0 })?;
        Ok(Self {
            ssrc: Ssrc(BigEndian::read_u32(ssrc)),
            sender: (kind == SENDER_REPORT).then(|| SenderInfo {
                ntp_time: NtpTime(BigEndian::read_u64(info)),
                timestamp: Timestamp(BigEndian::read_u32(&info[8..])),
                packets: BigEndian::read_u32(&info[12..]),
                octets: BigEndian::read_u32(&info[16..]),
            }),
            blocks: split(rest, count * REPORT_BLOCK_SIZE)?.0,
        })
    }

    pub fn blocks(self) -> impl Iterator<Item = ReportBlock> + use<'a> {
        self.blocks.chunks_exact(REPORT_BLOCK_SIZE).map(|block| ReportBlock {
            ssrc: Ssrc(BigEndian::read_u32(block)),
            fraction_lost: block[4],
            cumulative_lost: BigEndian::read_i24(&block[5..]),
            highest_sequence: BigEndian::read_u32(&block[8..]),
            jitter: BigEndian::read_u32(&block[12..]),
            last_report: BigEndian::read_u32(&block[16..]),
            delay_since_last_report: BigEndian::read_u32(&block[20..]),
        })
    }
}

/// An SDES packet. A malformed item ends the list but does not invalidate a BYE after it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Description<'a> {
    chunks: usize,
    body: &'a [u8],
}

impl<'a> Description<'a> {
    /// The items that we know, each with the source that it describes.
    pub fn items(self) -> impl Iterator<Item = (Ssrc, Item, &'a [u8])> {
        let Self { mut chunks, body } = self;
        let mut chunk_start = 0;
        let mut at = 4;
        iter::from_fn(move || {
            while chunks > 0 {
                let kind = *body.get(at)?;
                if kind == 0 {
                    chunk_start = (at + 1).next_multiple_of(4);
                    chunks -= 1;
                    at = chunk_start + 4;
                    continue;
                }
                let text = body.get(at + 2..)?.get(..usize::from(body[at + 1]))?;
                at += 2 + text.len();
                if let Some(item) = Item::ALL.into_iter().find(|&item| item as u8 == kind) {
                    return Some((leading_ssrc(&body[chunk_start..])?, item, text));
                }
            }
            None
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bye<'a> {
    sources: &'a [u8],
    pub has_reason: bool,
}

impl<'a> Bye<'a> {
    pub fn sources(self) -> impl Iterator<Item = Ssrc> + use<'a> {
        self.sources.chunks_exact(4).filter_map(leading_ssrc)
    }
}

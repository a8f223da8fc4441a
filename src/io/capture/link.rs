//! The header that each link type puts before a packet (draft-ietf-opsawg-pcaplinktype).

use std::net::{IpAddr, SocketAddr};

use byteorder::{BigEndian, ByteOrder, LittleEndian};
use pcap_file::DataLink;

use super::omissions::Cause;
use super::tunnel::{self, Inner, typed, word};
use super::wifi;

/// What lies under a frame's first header. `None` if that is cut short or malformed.
pub(super) fn in_frame(link: DataLink, frame: &[u8]) -> Option<Inner<'_>> {
    let after = |size: usize| frame.get(size..);
    match link {
        DataLink::ETHERNET => Some(Inner::Ethernet(frame)),
        DataLink::LINUX_SLL => in_cooked(word(frame, 2)?, word(frame, 14)?, after(16)?),
        DataLink::LINUX_SLL2 => in_cooked(word(frame, 8)?, word(frame, 0)?, after(20)?),
        // The BSDs have numbers of their own for raw IP.
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => {
            Some(Inner::Ip(frame))
        }
        DataLink::NULL | DataLink::LOOP => after(4).map(Inner::Ip),
        DataLink::IPNET => after(24).map(Inner::Ip),
        // macOS writes PKTAP under a number for private use.
        DataLink::PKTAP | DataLink::USER2 => in_pktap(frame).or(unknown(link)),
        DataLink::WIRESHARK_UPPER_PDU => Some(Inner::Exported(frame)),

        DataLink::IEEE802_11 => Some(Inner::Wifi(wifi::Frame::plain(frame))),
        DataLink::IEEE802_11_RADIOTAP => in_radiotap(frame),
        DataLink::IEEE802_11_PRISM | DataLink::IEEE802_11_AVS => in_prism_or_avs(frame),
        DataLink::PPI => in_ppi(frame),

        DataLink::NFLOG => in_nflog(frame),
        DataLink::PFLOG => after(usize::from(*frame.first()?).next_multiple_of(4)).map(Inner::Ip),
        DataLink::ENC => after(12).map(Inner::Ip),
        DataLink::SYMANTEC_FIREWALL => Some(Inner::Typed(word(frame, 6)?.into(), after(44)?)),

        // These two link types also stand for Cisco's HDLC, which has its own addresses.
        DataLink::PPP | DataLink::PPP_HDLC if !matches!(frame, [0x0f | 0x8f, 0, ..]) => {
            Some(Inner::Ppp(frame))
        }
        DataLink::PPP | DataLink::PPP_HDLC | DataLink::C_HDLC | DataLink::NETBSD_HDLC => {
            typed(frame, 2)
        }
        DataLink::C_HDLC_WITH_DIR => typed(frame, 3),
        DataLink::PPP_WITH_DIR => after(1).map(Inner::Ppp),
        DataLink::PPP_PPPD => after(2).map(Inner::Ppp),
        DataLink::PPP_ETHER => Some(Inner::Typed(tunnel::PPPOE_SESSION.into(), frame)),
        DataLink::MPLS => Some(Inner::Typed(tunnel::MPLS.into(), frame)),
        DataLink::FRELAY => in_frame_relay(frame),
        DataLink::ATM_RFC1483 | DataLink::ATM_CLIP => Some(Inner::Llc(frame)),
        DataLink::SUNATM => after(4).map(Inner::Llc),
        DataLink::FDDI => after(13).map(Inner::Llc),

        DataLink::JUNIPER_ETHER | DataLink::JUNIPER_PPPOE => in_juniper(DataLink::ETHERNET, frame),
        DataLink::JUNIPER_PPP => in_juniper(DataLink::PPP, frame),
        DataLink::JUNIPER_CHDLC => in_juniper(DataLink::C_HDLC, frame),
        DataLink::JUNIPER_FRELAY => in_juniper(DataLink::FRELAY, frame),

        // A switch's tag lies between the addresses and the EtherType.
        DataLink::DSA_TAG_BRCM | DataLink::DSA_TAG_DSA => typed(frame, 16),
        DataLink::DSA_TAG_EDSA => typed(frame, 20),
        DataLink::DSA_TAG_BRCM_PREPEND | DataLink::NETANALYZER => after(4).map(Inner::Ethernet),
        DataLink::ETHERNET_MPACKET => after(8).map(Inner::Ethernet),
        DataLink::NETANALYZER_TRANSPARENT => after(12).map(Inner::Ethernet),
        _ => unknown(link),
    }
}

fn unknown(link: DataLink) -> Option<Inner<'static>> {
    Some(Inner::Omitted(Cause::UnknownLink(link.into())))
}

/// `device` is one of Linux's `ARPHRD_` numbers.
fn in_cooked(device: u16, protocol: u16, bytes: &[u8]) -> Option<Inner<'_>> {
    const RADIOTAP: u16 = 803;
    const ANY_PROTOCOL: u16 = 3;
    match (device, protocol) {
        (RADIOTAP, _) => in_radiotap(bytes),
        (_, ANY_PROTOCOL) => Some(Inner::Ethernet(bytes)),
        _ => Some(Inner::Typed(protocol.into(), bytes)),
    }
}

/// Of radiotap's fields only the flags matter, and only a timestamp can come before them.
fn in_radiotap(frame: &[u8]) -> Option<Inner<'_>> {
    const HAS_FCS: u8 = 0x10;
    const PADDED: u8 = 0x20;
    const BAD_FCS: u8 = 0x40;
    let (header, bytes) = frame.split_at_checked(word(frame, 2)?.swap_bytes().into())?;
    let present = *header.get(4)?;
    // The top bit of each word of presence bits says that another follows.
    let words = 1 + header[4..].chunks_exact(4).position(|bits| bits[3] & 0x80 == 0)?;
    let fields = 4 + 4 * words;
    let flags = match present & 0b11 {
        0b10 => *header.get(fields)?,
        0b11 => *header.get(fields.next_multiple_of(8) + 8)?,
        _ => 0,
    };
    Some(match flags & BAD_FCS {
        0 => Inner::Wifi(wifi::Frame {
            bytes,
            is_padded: flags & PADDED != 0,
            has_fcs: flags & HAS_FCS != 0,
        }),
        _ => Inner::Omitted(Cause::BadChecksum),
    })
}

/// Drivers write either header, or none, under Prism's link type.
fn in_prism_or_avs(frame: &[u8]) -> Option<Inner<'_>> {
    let start = frame.get(..8)?;
    let size = match start {
        [0x80, 0x21, 0x10, ..] | [0, 0, 0, 0x41 | 0x44, ..] => BigEndian::read_u32(&start[4..]),
        [0x41 | 0x44, 0, 0, 0, ..] => LittleEndian::read_u32(&start[4..]),
        _ => 0,
    };
    Some(Inner::Wifi(wifi::Frame::plain(frame.get(size as usize..)?)))
}

/// Per-Packet Information names the link type that follows it.
fn in_ppi(frame: &[u8]) -> Option<Inner<'_>> {
    const WIFI_FIELD: u16 = 2;
    const BAD_FCS: u8 = 0x04;
    let (header, bytes) = frame.split_at_checked(word(frame, 2)?.swap_bytes().into())?;
    let link = DataLink::from(LittleEndian::read_u32(header.get(4..8)?));
    let alignment = if header[1] & 1 == 0 { 1 } else { 4 };
    let mut fields = &header[8..];
    while let Some((start, rest)) = fields.split_at_checked(4) {
        if LittleEndian::read_u16(start) == WIFI_FIELD && rest.get(8)? & BAD_FCS != 0 {
            return Some(Inner::Omitted(Cause::BadChecksum));
        }
        let size = usize::from(LittleEndian::read_u16(&start[2..]));
        fields = rest.get(size.next_multiple_of(alignment)..).unwrap_or_default();
    }
    Some(Inner::Link(link, bytes))
}

fn in_pktap(frame: &[u8]) -> Option<Inner<'_>> {
    const MIN_HEADER: usize = 108;
    let header = frame.get(..MIN_HEADER)?;
    let size = LittleEndian::read_u32(header) as usize;
    let link = LittleEndian::read_u32(&header[8..]).into();
    frame.get(size..).filter(|_| size >= MIN_HEADER).map(|rest| Inner::Link(link, rest))
}

/// Attributes have a length and a type in the byte order of the host that logged them.
fn in_nflog(frame: &[u8]) -> Option<Inner<'_>> {
    const PAYLOAD: u16 = 9;
    let mut attributes = frame.get(4..)?;
    // The first attribute's type is below 256.
    let read = if *attributes.get(2)? == 0 { BigEndian::read_u16 } else { LittleEndian::read_u16 };
    loop {
        let (header, rest) = attributes.split_at_checked(4)?;
        let size = usize::from(read(header)).checked_sub(4)?;
        if read(&header[2..]) == PAYLOAD {
            return Some(Inner::Ip(&rest[..size.min(rest.len())]));
        }
        attributes = rest.get(size.next_multiple_of(4)..)?;
    }
}

/// RFC 2427 §4, or Cisco's form with an EtherType.
fn in_frame_relay(frame: &[u8]) -> Option<Inner<'_>> {
    match frame.get(2..)? {
        [3, 0xcc | 0x8e, packet @ ..] => Some(Inner::Ip(packet)),
        [3, 0, 0x80, snap @ ..] => tunnel::in_snap(snap),
        rest => typed(rest, 0),
    }
}

/// Junos leaves out the link's own header from packets that its routing engine has received.
fn in_juniper(link: DataLink, frame: &[u8]) -> Option<Inner<'_>> {
    const HAS_EXTENSIONS: u8 = 0x80;
    const LACKS_LINK_HEADER: u8 = 0x02;
    let (flags, mut rest) = frame.strip_prefix(b"MGC")?.split_first()?;
    if flags & HAS_EXTENSIONS != 0 {
        rest = rest.get(2 + usize::from(word(rest, 0)?)..)?;
    }
    match flags & LACKS_LINK_HEADER {
        0 => Some(Inner::Link(link, rest)),
        _ => rest.get(4..).map(Inner::Ip),
    }
}

/// What Wireshark's "Export PDUs" writes, such as SIP out of TLS: tagged fields, then the message.
#[derive(Default)]
pub(super) struct ExportedPdu<'a> {
    protocol: &'a [u8],
    hosts: [Option<IpAddr>; 2],
    pub ports: [u16; 2],
    pub data: &'a [u8],
}

impl<'a> ExportedPdu<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let mut pdu = Self { data: frame, ..Self::default() };
        loop {
            let tag = usize::from(word(pdu.data, 0)?);
            let (value, rest) = pdu.data.get(4..)?.split_at_checked(word(pdu.data, 2)?.into())?;
            pdu.data = rest;
            // Each tag for the source is followed by that for the destination.
            match tag {
                0 => return Some(pdu),
                12 => pdu.protocol = value.split(|&byte| byte == 0).next()?,
                20 | 21 => pdu.hosts[tag - 20] = Some((*value.first_chunk::<4>()?).into()),
                22 | 23 => pdu.hosts[tag - 22] = Some((*value.first_chunk::<16>()?).into()),
                25 | 26 => pdu.ports[tag - 25] = word(value, 2)?,
                _ => {}
            }
        }
    }

    /// The source and the destination.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        [0, 1].map(|end| self.hosts[end].map(|host| SocketAddr::new(host, self.ports[end])))
    }

    /// The message, if it is a whole packet, as after IPsec.
    pub fn packet(&self) -> Option<Inner<'a>> {
        match self.protocol {
            b"ip" | b"ipv6" => Some(Inner::Ip(self.data)),
            b"eth" | [b'e', b't', b'h', b'_', ..] => Some(Inner::Ethernet(self.data)),
            _ => None,
        }
    }
}

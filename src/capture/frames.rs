//! From link-layer frames to the UDP datagrams in them.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder};
use etherparse::defrag::IpDefragBuf;
use etherparse::{
    EtherType, IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket,
};
use pcap_file::DataLink;

use super::{Outcome, Record, Visit};
use crate::error::invalid;

const UDP_HEADER: usize = 8;
/// The fragments of a datagram come close together, so few are incomplete at once.
const MOST_INCOMPLETE: usize = 64;

type Hosts = (IpAddr, IpAddr);

#[derive(Clone, Copy)]
struct Fragment {
    identification: u32,
    offset: IpFragOffset,
    more: bool,
}

#[derive(Default)]
pub(super) struct Frames {
    count: u64,
    understood: u64,
    unknown_link: Option<DataLink>,
    incomplete: VecDeque<((Hosts, u32), IpDefragBuf)>,
}

impl Frames {
    pub fn visit(&mut self, link: DataLink, time: Duration, frame: &[u8], visit: Visit<'_>) {
        self.count += 1;
        let Some(net) = self.slice(link, frame).and_then(|packet| packet.net) else { return };
        let Some((hosts, fragment)) = addressing(&net) else { return };
        let Some(payload) = net.ip_payload_ref().filter(|ip| ip.ip_number == IpNumber::UDP) else {
            return;
        };
        let reassembled;
        let udp = match fragment {
            // Of a snapshot that cut the fragments, the first still has the headers.
            Some(fragment) if payload.incomplete && fragment.offset.value() > 0 => return,
            Some(fragment) if !payload.incomplete => {
                let Some(whole) = self.reassemble(hosts, fragment, payload.payload) else { return };
                reassembled = whole;
                &reassembled
            }
            _ => payload.payload,
        };
        let Some((header, data)) = udp.split_at_checked(UDP_HEADER) else { return };
        let Some(size) = usize::from(BigEndian::read_u16(&header[4..])).checked_sub(UDP_HEADER)
        else {
            return;
        };
        visit(&Record {
            number: self.count,
            time,
            from: Some(SocketAddr::new(hosts.0, BigEndian::read_u16(header))),
            to: Some(SocketAddr::new(hosts.1, BigEndian::read_u16(&header[2..]))),
            port: None,
            data: &data[..size.min(data.len())],
            size,
        });
    }

    /// A file of nothing but foreign links is an error, not an empty result.
    pub fn finish(&self, records: io::Result<()>) -> Outcome {
        match self.unknown_link {
            Some(link) if self.understood == 0 => Err(invalid(format!(
                "its link type is {link:?}, and conf reads Ethernet, Linux cooked, loopback and raw IP"
            ))),
            _ => Ok(records),
        }
    }

    fn slice<'a>(&mut self, link: DataLink, frame: &'a [u8]) -> Option<LaxSlicedPacket<'a>> {
        let cooked = |type_at: usize, size: usize| {
            let (header, rest) = frame.split_at_checked(size)?;
            Some(LaxSlicedPacket::from_ether_type(
                EtherType(BigEndian::read_u16(&header[type_at..])),
                rest,
            ))
        };
        let packet = match link {
            DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(frame).ok(),
            DataLink::LINUX_SLL => cooked(14, 16),
            DataLink::LINUX_SLL2 => cooked(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => {
                LaxSlicedPacket::from_ip(frame).ok()
            }
            DataLink::NULL | DataLink::LOOP => LaxSlicedPacket::from_ip(frame.get(4..)?).ok(),
            _ => {
                self.unknown_link = Some(link);
                return None;
            }
        };
        self.understood += 1;
        packet
    }

    fn reassemble(&mut self, hosts: Hosts, fragment: Fragment, bytes: &[u8]) -> Option<Vec<u8>> {
        let key = (hosts, fragment.identification);
        let known = self.incomplete.iter().position(|(other, _)| *other == key);
        let mut pieces = match known.and_then(|index| self.incomplete.remove(index)) {
            Some((_, pieces)) => pieces,
            None => IpDefragBuf::new(IpNumber::UDP, Vec::new(), Vec::new()),
        };
        pieces.add(fragment.offset, fragment.more, bytes).ok()?;
        if pieces.is_complete() {
            return Some(pieces.take_bufs().0);
        }
        self.incomplete.truncate(MOST_INCOMPLETE - 1);
        self.incomplete.push_front((key, pieces));
        None
    }
}

fn addressing(net: &LaxNetSlice<'_>) -> Option<(Hosts, Option<Fragment>)> {
    match net {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let fragment = header.is_fragmenting_payload().then(|| Fragment {
                identification: header.identification().into(),
                offset: header.fragments_offset(),
                more: header.more_fragments(),
            });
            Some(((header.source_addr().into(), header.destination_addr().into()), fragment))
        }
        LaxNetSlice::Ipv6(ip) => {
            let fragment =
                ip.extensions().clone().into_iter().find_map(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(header) => Some(Fragment {
                        identification: header.identification(),
                        offset: header.fragment_offset(),
                        more: header.more_fragments(),
                    }),
                    _ => None,
                });
            Some((
                (ip.header().source_addr().into(), ip.header().destination_addr().into()),
                fragment,
            ))
        }
        _ => None,
    }
}

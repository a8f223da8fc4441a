//! From link-layer frames, through any tunnels, to the datagrams and messages in them.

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

use super::census::{Census, Kind};
use super::tcp::{self, Connections};
use super::tunnel::{self, Inner};
use super::{Reading, Record, Visit};
use crate::base::error::invalid;
use crate::wire::rtp::is_media;

const UDP_HEADER: usize = 8;
/// The fragments of a datagram come close together, so few are incomplete at once.
const MAX_INCOMPLETE: usize = 64;
const MAX_TUNNELS: u8 = 8;

type Hosts = (IpAddr, IpAddr);

#[derive(Clone, Copy)]
struct Fragment {
    identification: u32,
    offset: IpFragOffset,
    more: bool,
}

#[derive(Default)]
pub(super) struct Frames {
    /// The number and the time of the current frame.
    count: u64,
    time: Duration,
    has_known_link: bool,
    unknown_link: Option<DataLink>,
    incomplete: VecDeque<((Hosts, u32), IpDefragBuf)>,
    connections: Connections,
    census: Census,
}

impl Frames {
    pub fn visit(&mut self, link: DataLink, time: Duration, frame: &[u8], visit: Visit<'_>) {
        self.count += 1;
        self.time = time;
        let cooked = |type_at: usize, size: usize| {
            let (header, rest) = frame.split_at_checked(size)?;
            Some(Inner::Typed(EtherType(BigEndian::read_u16(&header[type_at..])), rest))
        };
        let packet = match link {
            DataLink::ETHERNET => Some(Inner::Ethernet(frame)),
            DataLink::LINUX_SLL => cooked(14, 16),
            DataLink::LINUX_SLL2 => cooked(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => {
                Some(Inner::Ip(frame))
            }
            DataLink::NULL | DataLink::LOOP => frame.get(4..).map(Inner::Ip),
            _ => return self.unknown_link = Some(link),
        };
        self.has_known_link = true;
        let kind = packet.and_then(|packet| self.unwrap(packet, 0, visit));
        self.census.count(kind.unwrap_or(Kind::NotIp));
    }

    /// Ends the capture. Fails if none of its link types was supported.
    pub fn finish(mut self, visit: Visit<'_>) -> io::Result<Reading> {
        if let Some(link) = self.unknown_link.filter(|_| !self.has_known_link) {
            return Err(invalid(format!(
                "its link type is {link:?}, and conf reads Ethernet, Linux cooked, loopback and raw IP"
            )));
        }
        let last = self.record();
        self.connections.finish(&mut self.census, |(from, to), data, channel| {
            visit(&Record {
                from: Some(from),
                to: Some(to),
                data,
                size: data.len(),
                channel,
                ..last
            });
        });
        let Census { too_deep, abandoned, .. } = self.census;
        let warnings = [
            (too_deep > 0).then(|| format!("has {too_deep} packets inside more than {MAX_TUNNELS} tunnels, which are left out")),
            (abandoned > 0).then(|| {
                format!(
                    "has {abandoned} gaps in TCP connections, where packets are left out. conf waits {} KiB for a missing \
                     segment, and follows {} connections at once",
                    tcp::MAX_WAITING / 1024,
                    tcp::MAX_CONNECTIONS
                )
            }),
        ];
        Ok(Reading {
            warnings: warnings.into_iter().flatten().collect(),
            census: Some(self.census),
        })
    }

    fn record(&self) -> Record<'static> {
        Record { number: self.count, time: self.time, ..Record::default() }
    }

    /// Visits the contents of `packet`, which is nested `tunnels` deep. Returns its kind if it is
    /// IP.
    fn unwrap(&mut self, packet: Inner<'_>, tunnels: u8, visit: Visit<'_>) -> Option<Kind> {
        if tunnels > MAX_TUNNELS {
            self.census.too_deep += 1;
            return Some(Kind::OtherIp);
        }
        let sliced = match packet {
            Inner::Ethernet(frame) => LaxSlicedPacket::from_ethernet(frame).ok()?,
            Inner::Ip(packet) => LaxSlicedPacket::from_ip(packet).ok()?,
            Inner::Typed(kind, bytes) => LaxSlicedPacket::from_ether_type(kind, bytes),
        };
        let Some(net) = &sliced.net else {
            let outer = sliced.ether_payload()?;
            return self.unwrap(
                tunnel::in_ether_type(outer.ether_type, outer.payload)?,
                tunnels + 1,
                visit,
            );
        };
        let (hosts, fragment) = addressing(net)?;
        let ip = net.ip_payload_ref()?;
        let reassembled;
        let payload = match fragment {
            // Truncated fragments cannot be reassembled, but the first still has the headers.
            Some(fragment) if ip.incomplete && fragment.offset.value() > 0 => {
                return Some(Kind::OtherIp);
            }
            Some(fragment) if !ip.incomplete => {
                let Some(whole) = self.reassemble(hosts, fragment, ip.payload) else {
                    return Some(Kind::OtherIp);
                };
                reassembled = whole;
                &reassembled
            }
            _ => ip.payload,
        };
        let inner = match ip.ip_number {
            IpNumber::UDP => {
                return self.unwrap_udp(hosts, payload, tunnels, visit).or(Some(Kind::OtherUdp));
            }
            IpNumber::TCP => {
                let record = self.record();
                if let Some((from, to)) = addresses(hosts, payload).filter(|_| !ip.incomplete) {
                    self.connections.push(
                        (from, to),
                        payload,
                        &mut self.census,
                        &mut |data, channel| {
                            visit(&Record {
                                from: Some(from),
                                to: Some(to),
                                data,
                                size: data.len(),
                                channel,
                                ..record
                            });
                        },
                    );
                }
                return Some(Kind::Tcp);
            }
            IpNumber::ICMP | IpNumber::IPV6_ICMP => return Some(Kind::Icmp),
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => return Some(Kind::Ipsec),
            IpNumber::IPV4 | IpNumber::IPV6 => Some(Inner::Ip(payload)),
            IpNumber::GRE => tunnel::in_gre(payload),
            _ => None,
        };
        inner.and_then(|inner| self.unwrap(inner, tunnels + 1, visit)).or(Some(Kind::OtherIp))
    }

    fn unwrap_udp(
        &mut self,
        hosts: Hosts,
        udp: &[u8],
        tunnels: u8,
        visit: Visit<'_>,
    ) -> Option<Kind> {
        let (from, to) = addresses(hosts, udp)?;
        let (header, data) = udp.split_at_checked(UDP_HEADER)?;
        let size = usize::from(BigEndian::read_u16(&header[4..])).checked_sub(UDP_HEADER)?;
        let data = &data[..size.min(data.len())];
        let ports = [from.port(), to.port()];
        if let Some(inner) = tunnel::in_udp(ports, data) {
            return self.unwrap(inner, tunnels + 1, visit);
        }
        let (data, size) = tunnel::in_turn(data, size)
            .filter(|(relayed, _)| is_media(relayed))
            .unwrap_or((data, size));
        visit(&Record { from: Some(from), to: Some(to), data, size, ..self.record() });
        Some(Kind::of_datagram(ports, data))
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
        self.incomplete.truncate(MAX_INCOMPLETE - 1);
        self.incomplete.push_front((key, pieces));
        None
    }
}

/// UDP and TCP both begin with their two ports.
fn addresses(hosts: Hosts, transport: &[u8]) -> Option<(SocketAddr, SocketAddr)> {
    let port = |at: usize| transport.get(at..at + 2).map(BigEndian::read_u16);
    Some((SocketAddr::new(hosts.0, port(0)?), SocketAddr::new(hosts.1, port(2)?)))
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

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
use super::link::{self, ExportedPdu};
use super::omissions::{Cause, Omissions};
use super::tcp::{self, Connections};
use super::tunnel::{self, Inner};
use super::wifi::{self, Reception, Station};
use super::{MAX_TUNNELS, Reading, Record, Visit};
use crate::base::error::invalid;
use crate::wire::rtp::is_media;

const UDP_HEADER: usize = 8;
/// The fragments of a datagram come close together, so few are incomplete at once.
const MAX_INCOMPLETE: usize = 64;

type Hosts = (IpAddr, IpAddr);

#[derive(Clone, Copy)]
struct Fragment {
    identification: u32,
    offset: IpFragOffset,
    more: bool,
}

/// An IP packet of which some fragments have come.
struct Incomplete {
    key: (Hosts, u32),
    fragments: u64,
    pieces: IpDefragBuf,
}

#[derive(Default)]
pub(super) struct Frames {
    /// The number and the time of the current frame.
    count: u64,
    time: Duration,
    /// Frames for which the file has no time.
    untimed: u64,
    incomplete: VecDeque<Incomplete>,
    station: Station,
    connections: Connections,
    census: Census,
    omissions: Omissions,
}

impl Frames {
    pub fn visit(&mut self, link: DataLink, time: Duration, frame: &[u8], visit: Visit<'_>) {
        self.count += 1;
        self.time = time;
        let packet = link::in_frame(link, frame).unwrap_or(Inner::Omitted(Cause::BadHeader));
        let kind = self.unwrap(packet, 0, visit);
        self.census.count(kind.unwrap_or(Kind::NotIp));
    }

    /// The frame gets the time of the one before it.
    pub fn visit_untimed(&mut self, link: DataLink, frame: &[u8], visit: Visit<'_>) {
        self.untimed += 1;
        self.visit(link, self.time, frame, visit);
    }

    /// Counts a frame that cannot be taken from the file.
    pub fn omit(&mut self, cause: Cause) {
        self.count += 1;
        let kind = self.leave_out(cause);
        self.census.count(kind);
    }

    /// Passes over a record that has a number but is no frame.
    pub fn skip_number(&mut self) {
        self.count += 1;
    }

    fn leave_out(&mut self, cause: Cause) -> Kind {
        self.omissions.add(cause, 1);
        if cause == Cause::EncryptedWifi { Kind::EncryptedWifi } else { Kind::Omitted }
    }

    /// Ends the capture. Fails if none of its link types was supported.
    pub fn finish(mut self, visit: Visit<'_>) -> io::Result<Reading> {
        if let Some(refusal) = self.omissions.refusal(self.count) {
            return Err(invalid(refusal));
        }
        self.give_up(0);
        self.station.give_up(0, &mut self.omissions);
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
        let abandoned = self.census.abandoned;
        let untimed = self.untimed;
        let warnings = [
            (untimed > 0).then(|| format!("has no arrival time for {untimed} of its frames, so durations and jitter are wrong")),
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
            warnings: self.omissions.warnings().chain(warnings.into_iter().flatten()).collect(),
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
            return Some(self.leave_out(Cause::TooDeep));
        }
        let sliced = match packet {
            Inner::Ethernet(frame) => match LaxSlicedPacket::from_ethernet(frame) {
                Ok(sliced) => sliced,
                Err(_) => return Some(self.leave_out(Cause::BadHeader)),
            },
            Inner::Ip(packet) => match LaxSlicedPacket::from_ip(packet) {
                Ok(sliced) => sliced,
                Err(_) => {
                    let is_ip = matches!(packet.first()? >> 4, 4 | 6);
                    return is_ip.then(|| self.leave_out(Cause::BadHeader));
                }
            },
            Inner::Typed(kind, bytes) => LaxSlicedPacket::from_ether_type(kind, bytes),
            Inner::Llc(bytes) => return self.unwrap(tunnel::in_llc(bytes)?, tunnels, visit),
            Inner::Ppp(bytes) => return self.unwrap(tunnel::in_ppp(bytes)?, tunnels + 1, visit),
            Inner::Link(link, frame) => {
                let inner = link::in_frame(link, frame).unwrap_or(Inner::Omitted(Cause::BadHeader));
                return self.unwrap(inner, tunnels + 1, visit);
            }
            Inner::Wifi(frame) => return self.unwrap_wifi(frame, tunnels, visit),
            Inner::Exported(frame) => return self.unwrap_exported(frame, tunnels, visit),
            Inner::Omitted(cause) => return Some(self.leave_out(cause)),
        };
        let Some(net) = &sliced.net else {
            let outer = sliced.ether_payload()?;
            let inner = match outer.ether_type {
                EtherType::IPV4 | EtherType::IPV6 => Inner::Omitted(Cause::BadHeader),
                other => tunnel::in_ether_type(other, outer.payload)?,
            };
            return self.unwrap(inner, tunnels + 1, visit);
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
            IpNumber::UDP if payload.len() < UDP_HEADER => Some(Inner::Omitted(Cause::BadHeader)),
            IpNumber::UDP => {
                return self.unwrap_udp(hosts, payload, tunnels, visit).or(Some(Kind::OtherUdp));
            }
            IpNumber::TCP if ip.incomplete => {
                if addresses(hosts, payload).is_some_and(|way| self.connections.wants(way, payload))
                {
                    self.omissions.add(Cause::CutSegment, 1);
                }
                return Some(Kind::Tcp);
            }
            IpNumber::TCP => {
                let record = self.record();
                if let Some((from, to)) = addresses(hosts, payload) {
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
            IpNumber::LAYER2_TUNNELING_PROTOCOL => tunnel::in_l2tp_v3(payload),
            // RFC 3378 §3.
            IpNumber::ETHER_IP => payload.get(2..).map(Inner::Ethernet),
            IpNumber::MPLS_IN_IP => Some(Inner::Typed(tunnel::MPLS.into(), payload)),
            _ => None,
        };
        inner.and_then(|inner| self.unwrap(inner, tunnels + 1, visit)).or(Some(Kind::OtherIp))
    }

    /// Returns the kind of the last packet in the frame.
    fn unwrap_wifi(
        &mut self,
        frame: wifi::Frame<'_>,
        tunnels: u8,
        visit: Visit<'_>,
    ) -> Option<Kind> {
        let data = wifi::Data::parse(frame)?;
        if data.is_encrypted() {
            return Some(self.leave_out(Cause::EncryptedWifi));
        }
        let reception = self.station.receive(&data, &mut self.omissions);
        let body = match &reception {
            Reception::Whole => data.body,
            Reception::Joined(body) => body,
            Reception::Nothing => return None,
        };
        data.packets(body)
            .fold(None, |kind, packet| self.unwrap(Inner::Llc(packet), tunnels, visit).or(kind))
    }

    fn unwrap_exported(&mut self, frame: &[u8], tunnels: u8, visit: Visit<'_>) -> Option<Kind> {
        let Some(pdu) = ExportedPdu::parse(frame) else {
            return Some(self.leave_out(Cause::BadHeader));
        };
        if let Some(packet) = pdu.packet() {
            return self.unwrap(packet, tunnels + 1, visit);
        }
        let [from, to] = pdu.addresses();
        visit(&Record { from, to, data: pdu.data, size: pdu.data.len(), ..self.record() });
        Some(Kind::of_datagram(pdu.ports, pdu.data))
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
        let known = self.incomplete.iter().position(|other| other.key == key);
        let mut packet =
            known.and_then(|index| self.incomplete.remove(index)).unwrap_or_else(|| {
                let pieces = IpDefragBuf::new(IpNumber::UDP, Vec::new(), Vec::new());
                Incomplete { key, fragments: 0, pieces }
            });
        packet.fragments += 1;
        if packet.pieces.add(fragment.offset, fragment.more, bytes).is_err() {
            self.omissions.add(Cause::Fragment, packet.fragments);
            return None;
        }
        if packet.pieces.is_complete() {
            return Some(packet.pieces.take_bufs().0);
        }
        self.incomplete.push_front(packet);
        self.give_up(MAX_INCOMPLETE);
        None
    }

    /// Drops all but the newest `kept` incomplete packets.
    fn give_up(&mut self, kept: usize) {
        for dropped in self.incomplete.drain(kept.min(self.incomplete.len())..) {
            self.omissions.add(Cause::Fragment, dropped.fragments);
        }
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

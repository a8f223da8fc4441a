//! pcap, the format of tcpdump.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};

use super::frames::Frames;
use super::{Outcome, Visit};
use crate::base::error::invalid;

/// Four times the largest frame that capture programs keep.
pub(super) const MAX_BLOCK: usize = 1 << 20;

pub(super) fn read(source: impl Read, frames: &mut Frames, visit: Visit<'_>) -> Outcome {
    let cause = |error| match error {
        PcapReadError::Io(cause) => cause,
        other => invalid(other.to_string()),
    };
    let mut reader = PcapReader::with_capacity(source, MAX_BLOCK).map_err(cause)?;
    let header = reader.header();
    let nanos = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
    // The raw form, because the checked one refuses a frame longer than the snapshot length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = match packet {
            Ok(packet) => packet,
            Err(error) => return Ok(Err(cause(error))),
        };
        let time = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * nanos);
        frames.visit(header.datalink, time, &packet.data, visit);
    }
    Ok(Ok(()))
}

/// Version 2.4, with times in microseconds and Ethernet frames.
pub(super) fn write_header(out: &mut Vec<u8>) {
    const MAGIC: u32 = 0xa1b2_c3d4;
    const SNAPSHOT_LENGTH: u32 = 1 << 18;
    const ETHERNET: u32 = 1;
    out.extend(MAGIC.to_ne_bytes());
    out.extend([2u16, 4].map(u16::to_ne_bytes).as_flattened());
    out.extend([0, 0, SNAPSHOT_LENGTH, ETHERNET].map(u32::to_ne_bytes).as_flattened());
}

/// Appends a datagram in a synthetic Ethernet frame. What TCP has carried may be too long for UDP,
/// and is then cut.
pub(super) fn write_record(
    out: &mut Vec<u8>,
    time: Duration,
    from: SocketAddr,
    to: SocketAddr,
    datagram: &[u8],
) {
    const HOPS: u8 = 64;
    const MAX_UDP_PAYLOAD: usize = 65_507;
    let as_v6 = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), HOPS),
        (from, to) => ethernet.ipv6(as_v6(from), as_v6(to), HOPS),
    };
    let frame = ip.udp(from.port(), to.port());
    let payload = &datagram[..datagram.len().min(MAX_UDP_PAYLOAD)];
    let size = frame.size(payload.len()) as u32;
    let fields = [time.as_secs() as u32, time.subsec_micros(), size, size];
    out.extend(fields.map(u32::to_ne_bytes).as_flattened());
    frame.write(out, payload).expect("the payload fits, and a vector takes all");
}

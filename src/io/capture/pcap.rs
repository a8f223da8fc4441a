//! pcap, the format of tcpdump.

use std::io::{self, BufRead, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder, LittleEndian};
use etherparse::PacketBuilder;
use pcap_file::DataLink;

use super::frames::Frames;
use super::{MAX_BLOCK, Outcome, Visit};
use crate::base::error::invalid;

const MAGIC: u32 = 0xa1b2_c3d4;
const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// Alexey Kuznetzov's, which a FRITZ!Box writes.
const MODIFIED_MAGIC: u32 = 0xa1b2_cd34;
const MAX_RECORD_HEADER: usize = 28;

/// How a file's records are written.
#[derive(Clone, Copy)]
struct Layout {
    is_big_endian: bool,
    nanos_per_tick: u64,
    /// Of each record. Variants add fields to the usual four.
    header_size: usize,
}

impl Layout {
    fn field(self, header: &[u8], index: usize) -> u32 {
        let bytes = &header[4 * index..];
        if self.is_big_endian { BigEndian::read_u32(bytes) } else { LittleEndian::read_u32(bytes) }
    }

    /// Whether the first few `records` make sense, and follow each other within a day.
    fn fits(self, mut records: &[u8]) -> bool {
        let mut start = None;
        for _ in 0..4 {
            let Some((header, rest)) = records.split_at_checked(self.header_size) else {
                return records.is_empty();
            };
            let [seconds, ticks, kept, size] = [0, 1, 2, 3].map(|index| self.field(header, index));
            if seconds.abs_diff(*start.get_or_insert(seconds)) > 86_400
                || u64::from(ticks) * self.nanos_per_tick > 1_000_000_000
                || !(1..=size).contains(&kept)
                || size as usize > MAX_BLOCK
            {
                return false;
            }
            records = rest.get(kept as usize..).unwrap_or_default();
        }
        true
    }
}

pub(super) fn read(mut source: impl BufRead, frames: &mut Frames, visit: Visit<'_>) -> Outcome {
    let mut header = [0; 24];
    source.read_exact(&mut header)?;
    let mut layout =
        Layout { is_big_endian: header[0] == 0xa1, nanos_per_tick: 1000, header_size: 16 };
    // Nokia, Red Hat and SuSE lengthened the records' headers and kept the magic number.
    let variants: &[usize] = match layout.field(&header, 0) {
        MAGIC => &[20, 24],
        NANOSECOND_MAGIC => {
            layout.nanos_per_tick = 1;
            &[]
        }
        MODIFIED_MAGIC => {
            layout.header_size = 24;
            &[MAX_RECORD_HEADER]
        }
        other => {
            return Err(invalid(format!(
                "it is a variant of pcap with the magic number {other:x}; `editcap -F pcapng` may convert it"
            )));
        }
    };
    // The upper bits tell of an FCS after each frame, which IP's own length leaves out.
    let link = DataLink::from(layout.field(&header, 5) & 0xffff);
    let records = source.fill_buf()?;
    if !layout.fits(records) {
        let mut variants = variants.iter().map(|&header_size| Layout { header_size, ..layout });
        layout = variants.find(|variant| variant.fits(records)).unwrap_or(layout);
    }
    let mut header = [0; MAX_RECORD_HEADER];
    let mut frame = Vec::new();
    let mut read_all = || {
        while !source.fill_buf()?.is_empty() {
            source.read_exact(&mut header[..layout.header_size])?;
            let [seconds, ticks, kept] = [0, 1, 2].map(|index| layout.field(&header, index));
            read_frame(&mut source, kept, &mut frame)?;
            let time = Duration::from_secs(seconds.into())
                + Duration::from_nanos(u64::from(ticks) * layout.nanos_per_tick);
            frames.visit(link, time, &frame, visit);
        }
        Ok(())
    };
    Ok(read_all())
}

pub(super) fn read_frame(source: &mut impl Read, size: u32, frame: &mut Vec<u8>) -> io::Result<()> {
    if size as usize > MAX_BLOCK {
        return Err(invalid(format!("a record has a length of {size} bytes")));
    }
    frame.resize(size as usize, 0);
    source.read_exact(frame)
}

/// Version 2.4, with times in microseconds and Ethernet frames.
pub(super) fn write_header(out: &mut Vec<u8>) {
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

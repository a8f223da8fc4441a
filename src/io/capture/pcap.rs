//! pcap, the format of tcpdump.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{
    PcapHeader, PcapPacket, PcapReadError, PcapReader, PcapTsResolution, PcapWriteError, PcapWriter,
};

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

/// Writes datagrams in synthetic Ethernet frames.
pub(super) struct Writer<W: Write> {
    file: PcapWriter<W>,
    frame: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let ts_resolution = PcapTsResolution::MicroSecond;
        let header = PcapHeader { snaplen: 1 << 18, ts_resolution, ..PcapHeader::default() };
        let mut file = PcapWriter::with_header(out, header).map_err(write_failure)?;
        file.flush().map_err(write_failure)?;
        Ok(Self { file, frame: Vec::new() })
    }

    pub fn write(
        &mut self,
        time: Duration,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> io::Result<()> {
        const HOPS: u8 = 64;
        let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), HOPS),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), HOPS),
            _ => return Err(io::Error::other("a datagram has addresses of two families")),
        };
        self.frame.clear();
        ip.udp(from.port(), to.port())
            .write(&mut self.frame, datagram)
            .map_err(io::Error::other)?;
        let packet = PcapPacket::new(time, self.frame.len() as u32, &self.frame[..]);
        self.file.write_packet(&packet.map_err(io::Error::other)?).map_err(write_failure)?;
        self.file.flush().map_err(write_failure)
    }
}

fn write_failure(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(cause) => cause,
        other => io::Error::other(other),
    }
}

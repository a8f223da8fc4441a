//! rtpdump's binary format: a line of text, a header, and records that have no addresses.

use std::io::{self, BufRead, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use byteorder::{BigEndian, ReadBytesExt};

use super::{Outcome, Record, Visit};
use crate::base::error::invalid;
use crate::base::route::Port;
use crate::wire::rtp::is_rtcp;

const RECORD_HEADER: usize = 8;
/// rtpdump reads a record into a buffer of this size, unchecked.
const MAX_RECORD: usize = 8000;

pub(super) fn read(mut source: impl BufRead, visit: Visit<'_>) -> Outcome {
    (&mut source).take(256).skip_until(b'\n')?;
    let seconds = source.read_u32::<BigEndian>()?;
    let micros = source.read_u32::<BigEndian>()?;
    let start = Duration::from_secs(seconds.into()) + Duration::from_micros(micros.into());
    let _listened_at = source.read_u64::<BigEndian>()?;
    if holds_pointers(source.fill_buf()?) {
        return Err(invalid(
            "it holds no packets. `rtpdump -F header` of some versions writes its own memory in their place; \
             `rtpdump -F dump -x 0` records the headers",
        ));
    }
    Ok(read_records(source, start, visit))
}

/// Detects files from a faulty rtpdump that writes its buffer's address in place of each record.
fn holds_pointers(records: &[u8]) -> bool {
    let is_pointer = matches!(records, [_, _, _, _, _, 1..=255, 0, 0, ..]);
    is_pointer && records.get(20..28).is_some_and(|second| *second == records[..8])
}

fn read_records(mut source: impl BufRead, start: Duration, visit: Visit<'_>) -> io::Result<()> {
    let mut data = Vec::new();
    let mut number = 0;
    while !source.fill_buf()?.is_empty() {
        number += 1;
        let kept = usize::from(source.read_u16::<BigEndian>()?).checked_sub(RECORD_HEADER);
        let size = usize::from(source.read_u16::<BigEndian>()?);
        let time = start + Duration::from_millis(source.read_u32::<BigEndian>()?.into());
        data.resize(
            kept.ok_or_else(|| invalid(format!("record {number} is shorter than its header")))?,
            0,
        );
        source.read_exact(&mut data)?;
        // The size field is 0 for RTCP. Some recorders store padding beyond the size.
        let (port, size) =
            if size == 0 { (Port::Control, data.len()) } else { (Port::Media, size) };
        let data = &data[..size.min(data.len())];
        if !data.is_empty() {
            visit(&Record { number, time, port: Some(port), data, size, ..Record::default() });
        }
    }
    Ok(())
}

pub(super) fn write_header(out: &mut Vec<u8>, start: Duration, session: SocketAddr) {
    let ip = if let IpAddr::V4(ip) = session.ip() { ip } else { Ipv4Addr::UNSPECIFIED };
    out.extend(format!("#!rtpplay1.0 {ip}/{}\n", session.port()).as_bytes());
    out.extend((start.as_secs() as u32).to_be_bytes());
    out.extend(start.subsec_micros().to_be_bytes());
    // rtpdump prints this as every packet's source, so give only a group, which cannot be one.
    out.extend(if ip.is_multicast() { ip } else { Ipv4Addr::UNSPECIFIED }.octets());
    out.extend(session.port().to_be_bytes());
    out.extend([0; 2]);
}

pub(super) fn write_record(out: &mut Vec<u8>, offset: Duration, datagram: &[u8]) {
    let kept = &datagram[..datagram.len().min(MAX_RECORD)];
    let size = if is_rtcp(datagram) { 0 } else { datagram.len() };
    out.extend(((RECORD_HEADER + kept.len()) as u16).to_be_bytes());
    out.extend((size as u16).to_be_bytes());
    out.extend((offset.as_millis() as u32).to_be_bytes());
    out.extend(kept);
}

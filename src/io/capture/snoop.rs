//! The format of Solaris's snoop (RFC 1761).

use std::io::{self, BufRead};
use std::time::Duration;

use byteorder::{BigEndian, ReadBytesExt};
use pcap_file::DataLink;

use super::frames::Frames;
use super::pcap::read_frame;
use super::{Outcome, Visit};
use crate::base::error::invalid;

const RECORD_HEADER: u32 = 24;

pub(super) fn read(mut source: impl BufRead, frames: &mut Frames, visit: Visit<'_>) -> Outcome {
    let mut header = [0; 4];
    source.read_u32_into::<BigEndian>(&mut header)?;
    let link = match header[3] {
        0 | 4 => DataLink::ETHERNET,
        8 => DataLink::FDDI,
        other => {
            return Err(invalid(format!(
                "it is snoop with link type {other}; `editcap -F pcapng` may convert it"
            )));
        }
    };
    let mut frame = Vec::new();
    let mut read_all = || -> io::Result<()> {
        while !source.fill_buf()?.is_empty() {
            let mut fields = [0; 6];
            source.read_u32_into::<BigEndian>(&mut fields)?;
            let [_, kept, size, _, seconds, micros] = fields;
            let padded = size.checked_sub(RECORD_HEADER).filter(|&padded| padded >= kept);
            let padded = padded.ok_or_else(|| invalid("a record is shorter than its frame"))?;
            read_frame(&mut source, padded, &mut frame)?;
            let time = Duration::from_secs(seconds.into()) + Duration::from_micros(micros.into());
            frames.visit(link, time, &frame[..kept as usize], visit);
        }
        Ok(())
    };
    Ok(read_all())
}

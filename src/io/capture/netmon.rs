//! The format of Microsoft's Network Monitor, versions 1 and 2.
//!
//! The frames follow each other up to a table of their offsets, which a stream has no use for.

use std::io::{self, BufRead, Read};
use std::time::Duration;

use byteorder::{ByteOrder, LittleEndian, ReadBytesExt};
use pcap_file::DataLink;

use super::frames::Frames;
use super::pcap::read_frame;
use super::{Outcome, Visit};
use crate::base::error::invalid;

const HEADER_SIZE: usize = 128;
const WIFI: u16 = 6;

pub(super) fn read(mut source: impl BufRead, frames: &mut Frames, visit: Visit<'_>) -> Outcome {
    let mut header = [0; HEADER_SIZE];
    source.read_exact(&mut header)?;
    let is_old = header[5] < 2;
    // From version 2.1, each frame is followed by its own medium and by other fields.
    let mut trailer = vec![0; if is_old { 0 } else { [0, 2, 6, 15][header[4].min(3) as usize] }];
    let start = start_time(&header[8..24]);
    let size = u64::from(LittleEndian::read_u32(&header[24..])).checked_sub(HEADER_SIZE as u64);
    let mut source = source.take(size.ok_or_else(|| invalid("its recording was never finished"))?);
    let mut frame = Vec::new();
    let mut read_all = || -> io::Result<()> {
        while source.limit() > 0 {
            let (micros, kept) = if is_old {
                let millis = source.read_u32::<LittleEndian>()?;
                (1000 * i64::from(millis), source.read_u32::<LittleEndian>()? >> 16)
            } else {
                let micros = source.read_i64::<LittleEndian>()?;
                (micros, (source.read_u64::<LittleEndian>()? >> 32) as u32)
            };
            read_frame(&mut source, kept, &mut frame)?;
            source.read_exact(&mut trailer)?;
            let medium = LittleEndian::read_u16(trailer.get(..2).unwrap_or(&header[6..]));
            let time = Duration::from_micros(start.saturating_add_signed(micros));
            match (medium, &frame[..]) {
                // The radio header has a version, and then its own length.
                (WIFI, &[_, low, high, ..]) => {
                    let rest = frame.get(u16::from_le_bytes([low, high]).into()..);
                    frames.visit(DataLink::IEEE802_11, time, rest.unwrap_or_default(), visit);
                }
                _ => frames.visit(link_of(medium), time, &frame, visit),
            }
        }
        Ok(())
    };
    Ok(read_all())
}

fn link_of(medium: u16) -> DataLink {
    match medium {
        1 => DataLink::ETHERNET,
        3 => DataLink::FDDI,
        0xe000..=0xefff => u32::from(medium & 0x0fff).into(),
        // No link type of pcap's has a number so high, so these are counted as unknown.
        _ => DataLink::Unknown(0x1_0000 + u32::from(medium)),
    }
}

/// A Windows `SYSTEMTIME` in microseconds since 1970. The file names no zone, so this takes UTC.
fn start_time(bytes: &[u8]) -> u64 {
    const DAYS_TO_1970: u64 = 719_469;
    let [year, month, _weekday, day, hour, minute, second, milli] =
        std::array::from_fn(|index| u64::from(LittleEndian::read_u16(&bytes[2 * index..])));
    // Years that begin in March have their leap day last.
    let months = (12 * year + month).saturating_sub(3);
    let year = months / 12;
    let days =
        365 * year + year / 4 - year / 100 + year / 400 + (153 * (months % 12) + 2) / 5 + day;
    let seconds = ((days.saturating_sub(DAYS_TO_1970) * 24 + hour) * 60 + minute) * 60 + second;
    (seconds * 1000 + milli) * 1000
}

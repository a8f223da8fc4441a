//! pcapng (draft-ietf-opsawg-pcapng).
//!
//! This is our own because `pcap-file` refuses a whole file for one option that is not UTF-8, as
//! Windows writes them in the names of its interfaces.

use std::io::{self, BufRead};
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder, LittleEndian};
use pcap_file::DataLink;

use super::frames::Frames;
use super::omissions::Cause;
use super::{MAX_BLOCK, Outcome, Visit};
use crate::base::error::invalid;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const PACKET: u32 = 6;
const JOURNAL_ENTRY: u32 = 9;
const CUSTOM: u32 = 0xbad;
const PRIVATE_CUSTOM: u32 = 0x4000_0bad;
const RESOLUTION_OPTION: u64 = 9;
const OFFSET_OPTION: u64 = 14;
const MAX_INTERFACES: usize = 1 << 16;

struct Interface {
    link: DataLink,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, ticks: u64) -> Duration {
        let ticks = u128::from(ticks);
        let seconds = (ticks / self.ticks_per_second) as u64;
        let nanos = ticks % self.ticks_per_second * 1_000_000_000 / self.ticks_per_second;
        Duration::new(seconds.saturating_add_signed(self.offset_seconds), nanos as u32)
    }
}

#[derive(Default)]
struct Reader {
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// What follows a block's type and length.
    body: Vec<u8>,
    /// Whether the block was too large to keep.
    is_oversized: bool,
}

pub(super) fn read(mut source: impl BufRead, frames: &mut Frames, visit: Visit<'_>) -> Outcome {
    let mut reader = Reader::default();
    reader.read_block(&mut source)?;
    let mut read_all = || {
        while !source.fill_buf()?.is_empty() {
            let kind = reader.read_block(&mut source)?;
            reader
                .handle(kind, frames, visit)
                .ok_or_else(|| invalid("a block is too short for its fields"))?;
        }
        Ok(())
    };
    Ok(read_all())
}

impl Reader {
    fn number(&self, bytes: &[u8], at: usize, size: usize) -> Option<u64> {
        let read = if self.is_big_endian { BigEndian::read_uint } else { LittleEndian::read_uint };
        Some(read(bytes.get(at..at + size)?, size))
    }

    /// Returns the block's type.
    fn read_block(&mut self, source: &mut impl BufRead) -> io::Result<u32> {
        let mut start = [0; 12];
        source.read_exact(&mut start)?;
        if BigEndian::read_u32(&start) == SECTION {
            self.interfaces.clear();
            self.is_big_endian = match start[8..] {
                [0x1a, 0x2b, 0x3c, 0x4d] => true,
                [0x4d, 0x3c, 0x2b, 0x1a] => false,
                _ => return Err(invalid("a section has no mark of its byte order")),
            };
        }
        let size = self.number(&start, 4, 4).unwrap_or(0) as usize;
        if size < start.len() || !size.is_multiple_of(4) {
            return Err(invalid(format!("a block has a length of {size} bytes")));
        }
        let kind = self.number(&start, 0, 4).unwrap_or(0) as u32;
        self.is_oversized = size > MAX_BLOCK;
        if self.is_oversized {
            // Skip an oversized block, such as one full of TLS secrets.
            let rest = (size - start.len()) as u64;
            let skipped = io::copy(&mut io::Read::take(source, rest), &mut io::sink())?;
            return if skipped < rest {
                Err(io::ErrorKind::UnexpectedEof.into())
            } else {
                Ok(kind)
            };
        }
        self.body.resize(size - 8, 0);
        self.body[..4].copy_from_slice(&start[8..]);
        source.read_exact(&mut self.body[4..])?;
        self.body.truncate(size - 12);
        Ok(kind)
    }

    fn handle(&mut self, kind: u32, frames: &mut Frames, visit: Visit<'_>) -> Option<()> {
        let field = |at, size| self.number(&self.body, at, size);
        let (interface, ticks, frame) = match kind {
            PACKET | OLD_PACKET | SIMPLE_PACKET if self.is_oversized => {
                frames.omit(Cause::Oversized);
                return Some(());
            }
            _ if self.is_oversized => return Some(()),
            // Wireshark gives these a number among the frames.
            JOURNAL_ENTRY | CUSTOM | PRIVATE_CUSTOM => {
                frames.skip_number();
                return Some(());
            }
            INTERFACE if self.interfaces.len() < MAX_INTERFACES => {
                let interface = self.interface()?;
                self.interfaces.push(interface);
                return Some(());
            }
            PACKET | OLD_PACKET => {
                let frame = self.body.get(20..)?.get(..field(12, 4)? as usize)?;
                (
                    field(0, if kind == PACKET { 4 } else { 2 })?,
                    Some(field(4, 4)? << 32 | field(8, 4)?),
                    frame,
                )
            }
            SIMPLE_PACKET => {
                (0, None, self.body.get(4..self.body.len().min(4 + field(0, 4)? as usize))?)
            }
            _ => return Some(()),
        };
        match (self.interfaces.get(interface as usize), ticks) {
            (Some(interface), Some(ticks)) => {
                frames.visit(interface.link, interface.time(ticks), frame, visit);
            }
            (Some(interface), None) => frames.visit_untimed(interface.link, frame, visit),
            (None, _) => frames.omit(Cause::UnknownInterface),
        }
        Some(())
    }

    fn interface(&self) -> Option<Interface> {
        let link = DataLink::from(self.number(&self.body, 0, 2)? as u32);
        let mut interface = Interface { link, ticks_per_second: 1_000_000, offset_seconds: 0 };
        let mut options = self.body.get(8..)?;
        while let (Some(code), Some(size)) =
            (self.number(options, 0, 2), self.number(options, 2, 2))
        {
            match (code, options.get(4)) {
                // A power of ten, or of two if the top bit is set.
                (RESOLUTION_OPTION, Some(&power)) => {
                    interface.ticks_per_second = if power & 0x80 == 0 { 10u128 } else { 2 }
                        .saturating_pow((power & 0x7f).into());
                }
                (OFFSET_OPTION, _) => interface.offset_seconds = self.number(options, 4, 8)? as i64,
                _ => {}
            }
            options = options.get(4 + (size as usize).next_multiple_of(4)..).unwrap_or_default();
        }
        Some(interface)
    }
}

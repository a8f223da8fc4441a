//! Files of captured packets: rtpdump, its text, pcap, pcapng, snoop and Network Monitor, plain or in gzip.

mod census;
mod dump;
mod frames;
mod gzip;
mod link;
mod netmon;
mod omissions;
mod pcap;
mod pcapng;
mod rtpdump;
mod rtpdump_text;
mod snoop;
mod tcp;
#[cfg(test)]
mod tests;
mod tunnel;
mod wifi;

use std::cell::{Cell, OnceCell};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, process};

pub(crate) use census::Census;
pub(crate) use dump::Dump;
use frames::Frames;
use gzip::Unpacker;

use crate::base::error::{Error, Result, invalid};
use crate::base::route::Port;

/// Four times the largest frame that capture programs keep.
const MAX_BLOCK: usize = 1 << 20;
const MAX_TUNNELS: u8 = 8;
const BUFFER_SIZE: usize = 1 << 16;

/// One captured UDP datagram, or a packet or a message out of TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    /// Its place in the file from 1, as Wireshark counts.
    pub number: u64,
    /// Since 1970, or in some files since the capture began.
    pub time: Duration,
    pub from: Option<SocketAddr>,
    pub to: Option<SocketAddr>,
    /// Whether it is RTP or RTCP, if the file says. If set, it cannot be unrelated traffic.
    pub port: Option<Port>,
    /// The captured bytes, which may be truncated.
    pub data: &'a [u8],
    /// Its size on the wire.
    pub size: usize,
    /// RTSP's channel, for a packet inside its connection.
    pub channel: Option<u8>,
    /// Of the header, the file has only the marker, the sequence number and the timestamp.
    pub is_numbers_only: bool,
}

/// Warnings and traffic counts from reading a file.
#[derive(Debug, Default)]
pub(crate) struct Reading {
    /// Each is the end of a sentence about the file.
    pub warnings: Vec<String>,
    /// Only for captures of link-layer frames.
    pub census: Option<Census>,
}

type Visit<'a> = &'a mut dyn FnMut(&Record<'_>);

/// A capture that can be read as often as needed, each time as a stream.
pub(crate) struct Capture {
    path: PathBuf,
    file: File,
    /// Set to end a reading early.
    is_cancelled: Cell<bool>,
    /// For gzip, found before the first reading.
    is_too_large: OnceCell<bool>,
}

impl Capture {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let mut file = if path == "-" {
                io::stdin().as_fd().try_clone_to_owned()?.into()
            } else {
                File::open(path)?
            };
            if file.rewind().is_ok() {
                return Ok(file);
            }
            // A pipe can be read only once.
            let spare = env::temp_dir().join(format!("conf-capture-{}", process::id()));
            let mut copy = File::create_new(&spare)?;
            fs::remove_file(spare)?;
            io::copy(&mut file, &mut copy).map(|_| copy)
        };
        Ok(Self {
            path: path.into(),
            is_cancelled: Cell::new(false),
            is_too_large: OnceCell::new(),
            file: open().map_err(|cause| Error::Read { path: path.into(), cause })?,
        })
    }

    /// The file from its start, unpacked.
    pub fn bytes(&self) -> io::Result<impl BufRead> {
        let from_start =
            || (&self.file).rewind().map(|()| BufReader::with_capacity(BUFFER_SIZE, &self.file));
        let mut file = from_start()?;
        let source: Box<dyn Read> = if file.fill_buf()?.starts_with(&gzip::MAGIC) {
            let size = self.file.metadata()?.len();
            if *self.is_too_large.get_or_init(|| Unpacker::new(file, size).begins_too_large()) {
                return Err(gzip::too_large());
            }
            Box::new(Unpacker::new(from_start()?, size))
        } else {
            Box::new(file)
        };
        self.is_cancelled.set(false);
        Ok(BufReader::with_capacity(
            BUFFER_SIZE,
            Cancellable { source, is_cancelled: &self.is_cancelled },
        ))
    }

    pub fn failure(&self, cause: io::Error) -> Error {
        Error::Read { path: self.path.clone(), cause }
    }

    pub fn read(&self, visit: impl FnMut(&Record<'_>)) -> Result<Reading> {
        self.bytes().and_then(|bytes| read(bytes, visit)).map_err(|cause| self.failure(cause))
    }

    /// Visits each record until that fails.
    pub fn try_read(&self, mut visit: impl FnMut(&Record<'_>) -> Result<()>) -> Result<Reading> {
        let mut outcome = Ok(());
        let reading = self.read(|record| {
            if outcome.is_ok() {
                outcome = visit(record);
                self.is_cancelled.set(outcome.is_err());
            }
        });
        outcome.and(reading)
    }
}

struct Cancellable<'a> {
    source: Box<dyn Read + 'a>,
    is_cancelled: &'a Cell<bool>,
}

impl Read for Cancellable<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_cancelled.get() { Ok(0) } else { self.source.read(buffer) }
    }
}

/// Detects the format by the first bytes. Damage after the file's header is only a warning.
pub(crate) fn read(
    mut source: impl BufRead,
    mut visit: impl FnMut(&Record<'_>),
) -> io::Result<Reading> {
    let visit = &mut visit;
    let mut frames = None::<Frames>;
    let packed =
        |packer, unpacker| invalid(format!("it is packed with {packer}; {unpacker} it first"));
    let records = match source.fill_buf()? {
        [] => return Err(invalid("it is empty")),
        [0x1f, 0x8b, ..] => return Err(packed("gzip twice", "gunzip")),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return Err(packed("zstd", "unzstd")),
        [0x04, 0x22, 0x4d, 0x18, ..] => return Err(packed("LZ4", "unlz4")),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => return Err(packed("xz", "unxz")),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => return Err(packed("bzip2", "bunzip2")),
        [b'P', b'K', 3, 4, ..] => return Err(packed("zip", "unzip")),
        [b'#', b'!', b'r', b't', b'p', ..] | [b'#', b'!', b'R', b'T', b'P', ..] => {
            rtpdump::read(source, visit)
        }
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => {
            pcap::read(source, frames.insert(Frames::default()), visit)
        }
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => {
            pcapng::read(source, frames.insert(Frames::default()), visit)
        }
        [b's', b'n', b'o', b'o', b'p', 0, ..] => {
            snoop::read(source, frames.insert(Frames::default()), visit)
        }
        [b'G', b'M', b'B', b'U', ..] | [b'R', b'T', b'S', b'S', ..] => {
            netmon::read(source, frames.insert(Frames::default()), visit)
        }
        _ => rtpdump_text::read(source, visit),
    };
    let is_cut = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
    let damage = match records {
        Ok(Ok(())) => None,
        Ok(Err(error)) if is_cut(&error) => Some("is cut short".into()),
        Ok(Err(error)) if error.kind() != io::ErrorKind::FileTooLarge => {
            Some(format!("is damaged ({error})"))
        }
        Err(error) if is_cut(&error) => return Err(invalid("it is cut short within its header")),
        Ok(Err(error)) | Err(error) => return Err(error),
    };
    let mut reading = frames.map(|frames| frames.finish(visit)).transpose()?.unwrap_or_default();
    reading.warnings.extend(damage.map(|damage| format!("{damage}; what came before is shown")));
    Ok(reading)
}

/// The outer error is from the file's header, and the inner one from its records.
type Outcome = io::Result<io::Result<()>>;

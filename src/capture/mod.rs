//! Files of captured packets: rtpdump, its text, pcap and pcapng.

mod dump;
mod frames;
mod pcap;
mod rtpdump;
mod rtpdump_text;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, process};

pub(crate) use dump::Dump;

use crate::error::{Error, Result, invalid};
use crate::session::Port;

/// One captured UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    /// Its place in the file from 1, as Wireshark counts.
    pub number: u64,
    /// Since 1970, or in some files since the capture began.
    pub time: Duration,
    pub from: Option<SocketAddr>,
    pub to: Option<SocketAddr>,
    /// Which of a session's ports it came to, if the file says. Then it is no other traffic.
    pub port: Option<Port>,
    /// What was kept of it.
    pub data: &'a [u8],
    /// Its size on the wire.
    pub size: usize,
}

type Visit<'a> = &'a mut dyn FnMut(&Record<'_>);

/// A capture that can be read as often as needed, each time as a stream.
pub(crate) struct Capture {
    path: PathBuf,
    file: File,
}

impl Capture {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let mut file = File::open(path)?;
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
            file: open().map_err(|cause| Error::Read { path: path.into(), cause })?,
        })
    }

    /// The file from its start.
    pub fn bytes(&self) -> io::Result<impl BufRead> {
        (&self.file).rewind()?;
        Ok(BufReader::with_capacity(1 << 16, &self.file))
    }

    pub fn failure(&self, cause: io::Error) -> Error {
        Error::Read { path: self.path.clone(), cause }
    }

    /// Visits each record. Returns a warning if the file ends or breaks before its time.
    pub fn read(&self, visit: impl FnMut(&Record<'_>)) -> Result<Option<String>> {
        let outcome = self.bytes().and_then(|bytes| read(bytes, visit));
        let damage = outcome.map_err(|cause| self.failure(cause))?;
        Ok(damage
            .map(|damage| format!("{} {damage}; what came before is shown", self.path.display())))
    }
}

/// Knows the kind of file by its first bytes. Damage after the file's header is no error.
fn read(
    mut source: impl BufRead,
    mut visit: impl FnMut(&Record<'_>),
) -> io::Result<Option<String>> {
    let visit = &mut visit;
    let records = match source.fill_buf()? {
        [] => return Err(invalid("it is empty")),
        [0x1f, 0x8b, ..] => return Err(invalid("it is compressed; gunzip it first")),
        [b'#', b'!', b'r', b't', b'p', ..] | [b'#', b'!', b'R', b'T', b'P', ..] => {
            rtpdump::read(source, visit)
        }
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => pcap::read_pcap(source, visit),
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => pcap::read_pcapng(source, visit),
        _ => rtpdump_text::read(source, visit),
    };
    let is_cut = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
    match records {
        Ok(Ok(())) => Ok(None),
        Ok(Err(error)) if is_cut(&error) => Ok(Some("is cut short".into())),
        Ok(Err(error)) => Ok(Some(format!("is damaged ({error})"))),
        Err(error) if is_cut(&error) => Err(invalid("it is cut short within its header")),
        Err(error) => Err(error),
    }
}

/// The outer result is the header's, the inner the records'.
type Outcome = io::Result<io::Result<()>>;

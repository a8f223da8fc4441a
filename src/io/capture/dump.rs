//! Recording a call. Each datagram reaches the file at once, so `kill -9` loses none.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{pcap, rtpdump};
use crate::base::error::{Error, Result};
use crate::base::time::Time;

enum Writer {
    Pcap(pcap::Writer<BufWriter<File>>),
    Rtpdump(File, Vec<u8>),
}

pub(crate) struct Dump {
    path: PathBuf,
    writer: Writer,
    /// The time since 1970 at [`Time::ZERO`].
    wall_clock: Duration,
    latest: Time,
}

impl Dump {
    /// `session` is the address that an rtpdump file names as its own.
    pub fn create(path: &Path, wall_clock: Duration, session: SocketAddr) -> Result<Self> {
        let create = || {
            let mut file = File::create(path)?;
            if Self::is_pcap(path) {
                return pcap::Writer::new(BufWriter::new(file)).map(Writer::Pcap);
            }
            let mut bytes = Vec::new();
            rtpdump::write_header(&mut bytes, wall_clock, session);
            file.write_all(&bytes).map(|()| Writer::Rtpdump(file, bytes))
        };
        let writer = create().map_err(|cause| Error::Write { path: path.into(), cause })?;
        Ok(Self { path: path.into(), writer, wall_clock, latest: Time::ZERO })
    }

    fn is_pcap(path: &Path) -> bool {
        let extension = path.extension().unwrap_or_default();
        ["pcap", "pcapng"].iter().any(|pcap| extension.eq_ignore_ascii_case(pcap))
    }

    pub fn write(
        &mut self,
        time: Time,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> Result<()> {
        // Sockets are read one after another, and readers expect a file in order of time.
        self.latest = self.latest.max(time);
        let elapsed = self.latest - Time::ZERO;
        let written: io::Result<()> = match &mut self.writer {
            Writer::Pcap(writer) => writer.write(self.wall_clock + elapsed, from, to, datagram),
            Writer::Rtpdump(file, bytes) => {
                bytes.clear();
                rtpdump::write_record(bytes, elapsed, datagram);
                file.write_all(bytes)
            }
        };
        written.map_err(|cause| Error::Write { path: self.path.clone(), cause })
    }
}

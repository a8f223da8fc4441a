//! Recording a call's datagrams.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{pcap, rtpdump};
use crate::base::error::Result;
use crate::base::time::Time;
use crate::io::writer::{Amount, FileFormat, Writer, Writers};

struct CaptureHeader(Vec<u8>);

impl FileFormat for CaptureHeader {
    fn header(&self, _length: Option<u64>) -> Vec<u8> {
        self.0.clone()
    }

    fn describe(&self, amount: Amount) -> String {
        amount.count_as("packet")
    }
}

pub(crate) struct Dump {
    writer: Writer,
    is_pcap: bool,
    /// The time since 1970 at [`Time::ZERO`].
    wall_clock: Duration,
    latest: Time,
    record: Vec<u8>,
}

impl Dump {
    /// `session` is the address that an rtpdump file names as its own.
    pub fn create(
        path: &Path,
        wall_clock: Duration,
        session: SocketAddr,
        writers: &mut Writers,
    ) -> Result<Self> {
        let extension = path.extension().unwrap_or_default();
        let is_pcap = ["pcap", "pcapng"].iter().any(|pcap| extension.eq_ignore_ascii_case(pcap));
        let mut header = Vec::new();
        match is_pcap {
            true => pcap::write_header(&mut header),
            false => rtpdump::write_header(&mut header, wall_clock, session),
        }
        let writer = writers.create(path, Arc::new(CaptureHeader(header)))?;
        Ok(Self { writer, is_pcap, wall_clock, latest: Time::ZERO, record: Vec::new() })
    }

    /// An rtpdump file can hold only RTP and RTCP.
    pub fn write_signalling(
        &mut self,
        time: Time,
        from: SocketAddr,
        to: SocketAddr,
        message: &[u8],
    ) {
        if self.is_pcap {
            self.write(time, from, to, message);
        }
    }

    pub fn write(&mut self, time: Time, from: SocketAddr, to: SocketAddr, datagram: &[u8]) {
        // Sockets are read one after another, and readers expect a file in order of time.
        self.latest = self.latest.max(time);
        let elapsed = self.latest - Time::ZERO;
        self.record.clear();
        match self.is_pcap {
            true => {
                pcap::write_record(&mut self.record, self.wall_clock + elapsed, from, to, datagram)
            }
            false => rtpdump::write_record(&mut self.record, elapsed, datagram),
        }
        self.writer.write(&self.record);
    }
}

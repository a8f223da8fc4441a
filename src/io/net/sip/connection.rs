//! One TCP or TLS connection that carries SIP.

use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;

use mio::net::TcpStream;

use crate::base::error::invalid;
use crate::base::time::Time;
use crate::io::net::stream::is_not_yet;
use crate::wire::sip::Framer;

/// Limits the bytes read per turn, so that one connection cannot starve the others.
const MAX_AT_ONCE: usize = 8192;
/// A peer that leaves so many bytes unread is disconnected.
const MAX_UNSENT: usize = 1 << 18;
/// The answer to a keep-alive (RFC 5626 §3.5.1).
const PONG: &[u8] = b"\r\n";

pub(super) struct Connection {
    pub tcp: TcpStream,
    /// Our address, if we have opened it.
    pub dialled_from: Option<IpAddr>,
    /// Whether a call or the registration has sent a request or a keep-alive on it.
    pub is_needed: bool,
    pub used: Time,
    pub is_readable: bool,
    tls: Option<rustls::Connection>,
    framer: Framer,
    unsent: Vec<u8>,
}

impl Connection {
    pub fn new(tcp: TcpStream, tls: Option<rustls::Connection>, now: Time) -> Self {
        Self {
            tcp,
            dialled_from: None,
            is_needed: false,
            used: now,
            is_readable: false,
            tls,
            framer: Framer::default(),
            unsent: Vec::new(),
        }
    }

    /// Reads once, and hands on each whole message. The end of the stream is an error.
    pub fn receive(&mut self, now: Time, handle: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let mut buffer = [0; MAX_AT_ONCE];
        let mut bytes = match self.tcp.read(&mut buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(size) => &buffer[..size],
            Err(error) if is_not_yet(&error) => {
                self.is_readable = false;
                &[]
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => &[],
            Err(error) => return Err(error),
        };
        let mut plain = Vec::new();
        if let Some(tls) = &mut self.tls {
            while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
                let waiting =
                    tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
                tls.reader().take(waiting as u64).read_to_end(&mut plain)?;
            }
            bytes = &plain;
        }
        for message in self.framer.push(bytes).ok_or_else(|| invalid("it does not speak SIP"))? {
            self.used = now;
            handle(message.as_ref());
        }
        let answer = if self.framer.take_ping() { PONG } else { &[] };
        self.send(answer)
    }

    /// Also sends what has had to wait.
    pub fn send(&mut self, message: &[u8]) -> io::Result<()> {
        if let Some(tls) = &mut self.tls {
            tls.writer().write_all(message)?;
            while tls.wants_write() {
                tls.write_tls(&mut self.unsent)?;
            }
        } else {
            self.unsent.extend(message);
        }
        while !self.unsent.is_empty() {
            match self.tcp.write(&self.unsent) {
                Ok(written) => drop(self.unsent.drain(..written)),
                Err(error) if is_not_yet(&error) => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if self.unsent.len() > MAX_UNSENT { Err(invalid("it does not read")) } else { Ok(()) }
    }
}

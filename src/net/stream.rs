//! One TCP connection that carries packets, each after its length (RFC 4571).

use std::collections::VecDeque;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::TcpStream;
use nix::libc::{MSG_EOR, MSG_NOSIGNAL};
use socket2::SockRef;

use crate::time::Time;

/// A packet that has waited this long is of no more use to a listener.
const STALE: Duration = Duration::from_millis(200);
const MOST_QUEUED: usize = 64;
/// So little of a flood is read at once that others get their turn.
const MOST_READS: usize = 8;

pub(super) struct Stream {
    pub tcp: TcpStream,
    pub local: SocketAddr,
    /// When the last whole packet came.
    pub heard: Time,
    unparsed: Vec<u8>,
    queue: VecDeque<(Time, Vec<u8>)>,
    /// The rest of a packet that has been begun, and so must be finished.
    begun: Vec<u8>,
}

impl Stream {
    pub fn new(tcp: TcpStream, now: Time) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        // What the kernel holds cannot be dropped when it goes stale, so it gets little.
        SockRef::from(&tcp).set_tcp_notsent_lowat(1024)?;
        Ok(Self {
            local: tcp.local_addr()?,
            tcp,
            heard: now,
            unparsed: Vec::new(),
            queue: VecDeque::new(),
            begun: Vec::new(),
        })
    }

    /// Hands on each whole packet. Returns whether more may be waiting; the end is an error.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        for _ in 0..MOST_READS {
            match self.tcp.read(buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(size) => self.unparsed.extend(&buffer[..size]),
                Err(error) if is_not_yet(&error) => return Ok(false),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            let mut rest = &self.unparsed[..];
            while let Some((packet, after)) = next_packet(rest) {
                handle(packet);
                (rest, self.heard) = (after, now);
            }
            self.unparsed.drain(..self.unparsed.len() - rest.len());
        }
        Ok(true)
    }

    pub fn send(&mut self, now: Time, packet: &[u8]) -> io::Result<()> {
        let length = u16::try_from(packet.len()).map_err(io::Error::other)?.to_be_bytes();
        if self.begun.is_empty() && self.queue.is_empty() {
            self.begun.extend(length.iter().chain(packet));
        } else {
            self.queue.truncate(MOST_QUEUED - 1);
            self.queue.push_front((now, [&length, packet].concat()));
        }
        self.flush(now)
    }

    pub fn flush(&mut self, now: Time) -> io::Result<()> {
        while self.queue.pop_back_if(|(queued, _)| now - *queued > STALE).is_some() {}
        loop {
            if self.begun.is_empty() {
                let Some((_, next)) = self.queue.pop_back() else { return Ok(()) };
                self.begun = next;
            }
            // Without the end of a record, the kernel would add to its last segment past the limit.
            match SockRef::from(&self.tcp).send_with_flags(&self.begun, MSG_EOR | MSG_NOSIGNAL) {
                Ok(written) => drop(self.begun.drain(..written)),
                Err(error) if is_not_yet(&error) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}

/// The socket is not ready, or is still connecting.
fn is_not_yet(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::NotConnected)
}

fn next_packet(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connected() -> (Stream, Stream) {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let ends = [
            std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            listener.accept().unwrap().0,
        ];
        let stream = |tcp: std::net::TcpStream| {
            tcp.set_nonblocking(true).unwrap();
            Stream::new(TcpStream::from_std(tcp), Time::ZERO).unwrap()
        };
        ends.map(stream).into()
    }

    #[test]
    fn a_stalled_reader_costs_a_bounded_queue_and_then_gets_whole_fresh_packets() {
        let (mut sender, mut receiver) = connected();
        let at = |n: u32| Time::ZERO + Duration::from_millis(20) * n;
        for n in 0..5000u32 {
            sender.send(at(n), &n.to_be_bytes().repeat(250)).unwrap();
            assert!(sender.queue.len() <= 11);
        }
        let (mut received, start) = (Vec::new(), std::time::Instant::now());
        while received.last() != Some(&4999) {
            assert!(start.elapsed().as_secs() < 60);
            sender.flush(at(4999)).unwrap();
            // A small buffer cuts packets anywhere.
            let read = receiver.receive(at(4999), &mut [0; 777], |packet| {
                assert_eq!(packet, packet[..4].repeat(250));
                received.push(u32::from_be_bytes(packet[..4].try_into().unwrap()));
            });
            read.unwrap();
        }
        assert!(received.is_sorted() && received.len() < 2500, "{}", received.len());
    }
}

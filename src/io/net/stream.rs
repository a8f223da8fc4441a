//! One TCP connection that carries packets, and drops its own stale ones rather than fall behind.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::TcpStream;

use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::io::platform;
use crate::wire::framing;

/// A packet queued for this long is too late to play, and is dropped.
const MAX_QUEUE_TIME: Duration = Duration::from_millis(200);
const MAX_QUEUED: usize = 64;
/// Limits the bytes read per turn, so that one connection cannot starve the others.
const MAX_AT_ONCE: usize = 8192;

pub(super) struct FramedTcp {
    pub tcp: TcpStream,
    pub local: SocketAddr,
    opened: Time,
    /// When it last delivered a packet that was accepted.
    pub used: Option<Time>,
    /// Limits rejected packets. A connection that exceeds the limit is closed.
    rejected: TokenBucket,
    reader: framing::Reader,
    /// Newest first.
    queue: VecDeque<(Time, Vec<u8>)>,
    /// The unsent part of a frame. It cannot be dropped without breaking the framing.
    unsent: Vec<u8>,
    /// A send error, kept for `receive`, since the kernel reports it only once.
    failure: Option<io::Error>,
}

impl FramedTcp {
    pub fn new(tcp: TcpStream, now: Time) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        platform::avoid_bbr(&tcp);
        // Stale packets can only be dropped from our own queue, so keep the kernel's short.
        platform::limit_unsent_bytes(&tcp, 1024)?;
        Ok(Self {
            local: tcp.local_addr()?,
            tcp,
            opened: now,
            used: None,
            rejected: TokenBucket::new(2000, 2000),
            reader: framing::Reader::default(),
            queue: VecDeque::new(),
            unsent: Vec::new(),
            failure: None,
        })
    }

    pub fn last_activity(&self) -> Time {
        self.used.unwrap_or(self.opened)
    }

    /// Passes each complete packet to `handle`, which returns whether it was accepted. Returns
    /// whether more data may be waiting. End of stream is an error.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        mut handle: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<bool> {
        let mut room = buffer.len().min(MAX_AT_ONCE);
        let mut floods = false;
        while room > 0 && !floods {
            let size = match self.tcp.read(&mut buffer[..room]) {
                Ok(0) => {
                    return Err(self.failure.take().unwrap_or(ErrorKind::UnexpectedEof.into()));
                }
                Ok(size) => size,
                Err(error) if is_not_yet(&error) => return Ok(false),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                Err(error) => return Err(error),
            };
            room -= size;
            self.reader.read(&buffer[..size], |packet| match handle(packet) {
                true => self.used = Some(now),
                false => floods |= !self.rejected.take(now),
            });
        }
        if floods { Err(ErrorKind::QuotaExceeded.into()) } else { Ok(true) }
    }

    /// Sends or queues `packet`. Returns false if the connection has failed.
    pub fn send(&mut self, now: Time, packet: &[u8]) -> bool {
        if self.unsent.is_empty() && self.queue.is_empty() {
            framing::write(packet, &mut self.unsent);
        } else {
            let mut frame = Vec::new();
            framing::write(packet, &mut frame);
            self.queue.truncate(MAX_QUEUED - 1);
            self.queue.push_front((now, frame));
        }
        self.flush(now)
    }

    /// Returns false if the connection has failed. `receive` reports why, after any unread data.
    pub fn flush(&mut self, now: Time) -> bool {
        while self.queue.pop_back_if(|(queued, _)| now - *queued > MAX_QUEUE_TIME).is_some() {}
        while self.failure.is_none() {
            if self.unsent.is_empty() {
                let Some((_, next)) = self.queue.pop_back() else { break };
                self.unsent = next;
            }
            match platform::send_record(&self.tcp, &self.unsent) {
                Ok(written) => drop(self.unsent.drain(..written)),
                Err(error) if is_not_yet(&error) => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => self.failure = Some(error),
            }
        }
        self.failure.is_none()
    }
}

/// The socket is not ready, or is still connecting.
pub(super) fn is_not_yet(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connected() -> (FramedTcp, FramedTcp) {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let ends = [
            std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            listener.accept().unwrap().0,
        ];
        let stream = |tcp: std::net::TcpStream| {
            tcp.set_nonblocking(true).unwrap();
            FramedTcp::new(TcpStream::from_std(tcp), Time::ZERO).unwrap()
        };
        ends.map(stream).into()
    }

    #[test]
    fn a_stalled_reader_costs_a_bounded_queue_and_then_gets_whole_fresh_packets() {
        let (mut sender, mut receiver) = connected();
        let at = |n: u32| Time::ZERO + Duration::from_millis(20) * n;
        for n in 0..5000u32 {
            assert!(sender.send(at(n), &n.to_be_bytes().repeat(250)));
            assert!(sender.queue.len() <= 11);
        }
        let mut received = Vec::new();
        let start = std::time::Instant::now();
        while received.last() != Some(&4999) {
            assert!(start.elapsed().as_secs() < 60);
            assert!(sender.flush(at(4999)));
            // A small buffer cuts packets anywhere.
            let read = receiver.receive(at(4999), &mut [0; 777], |packet| {
                assert_eq!(packet, packet[..4].repeat(250));
                received.push(u32::from_be_bytes(packet[..4].try_into().unwrap()));
                true
            });
            read.unwrap();
        }
        assert!(received.is_sorted() && received.len() < 2500, "{}", received.len());
    }
}

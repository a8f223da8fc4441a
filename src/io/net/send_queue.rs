//! Datagrams that wait to be sent together, in one system call.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use mio::net::UdpSocket;

use crate::io::platform;

/// A longer batch saves no more time.
const MAX_BATCH: usize = 64;

#[derive(Default)]
pub(super) struct SendQueue {
    bytes: Vec<u8>,
    datagrams: Vec<(SocketAddr, Range<usize>)>,
    /// The first datagram that could not be sent.
    pub failure: Option<(SocketAddr, io::Error)>,
}

impl SendQueue {
    pub fn push(&mut self, udp: &UdpSocket, to: SocketAddr, datagram: &[u8]) {
        self.datagrams.push((to, self.bytes.len()..self.bytes.len() + datagram.len()));
        self.bytes.extend(datagram);
        if self.datagrams.len() == MAX_BATCH {
            self.send(udp);
        }
    }

    /// A datagram that fails is dropped, and those after it are still sent.
    pub fn send(&mut self, udp: &UdpSocket) {
        let mut rest = &self.datagrams[..];
        while let [(first, _), ..] = rest {
            let datagrams = rest.iter().map(|(to, range)| (*to, &self.bytes[range.clone()]));
            let done = match platform::send_many(udp, datagrams) {
                Ok(sent) => sent.max(1),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                Err(error) => {
                    self.failure.get_or_insert((*first, error));
                    1
                }
            };
            rest = &rest[done..];
        }
        self.datagrams.clear();
        self.bytes.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_that_fails_is_reported_and_the_others_arrive_in_order() {
        let sender = UdpSocket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let receiver = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        receiver.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
        let no_port = ([127, 0, 0, 1], 0).into();
        let mut queue = SendQueue::default();
        for n in 0..100 {
            let to = if n % 10 == 3 { no_port } else { receiver.local_addr().unwrap() };
            queue.push(&sender, to, &vec![n; n.into()]);
        }
        queue.send(&sender);
        assert_eq!(queue.failure.unwrap().0, no_port);
        let mut buffer = [0; 200];
        for n in (0..100).filter(|n| n % 10 != 3) {
            let size = receiver.recv(&mut buffer).unwrap();
            assert_eq!(buffer[..size], vec![n; n.into()]);
        }
    }
}

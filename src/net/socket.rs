//! One UDP socket under the poll.

use std::cell::Cell;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeValLike;

use super::address::source_for;
use crate::session::{Port, Route};
use crate::time::Time;

/// So few of a flood are read at once that the loop keeps its deadlines.
const MOST_AT_ONCE: usize = 1024;
const BUFFER_SIZE: usize = 1 << 21;

pub(super) struct Socket {
    udp: UdpSocket,
    pub local: SocketAddr,
    pub port: Port,
    /// Readiness is edge-triggered: this stays set until a read would block.
    pub readable: bool,
    /// Whether the poll knows of it. If not, every turn looks.
    watched: bool,
    /// How many datagrams the last fruitful turn read.
    last_batch: usize,
    last_empty: Time,
    /// The last remote host, and the local address that the routing table has for it.
    routed: Cell<Option<(IpAddr, IpAddr)>>,
}

impl Socket {
    pub fn new(socket: socket2::Socket, port: Port) -> io::Result<Self> {
        // The system may grant less, which serves too.
        let _ =
            socket.set_recv_buffer_size(BUFFER_SIZE).and(socket.set_send_buffer_size(BUFFER_SIZE));
        setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
        let udp = UdpSocket::from_std(socket.into());
        let local = udp.local_addr()?;
        Ok(Self {
            udp,
            local,
            port,
            readable: false,
            watched: false,
            last_batch: 0,
            last_empty: Time::ZERO,
            routed: Cell::new(None),
        })
    }

    /// See [`super::Transport::watch`].
    pub fn watch(&mut self, registry: &Registry, token: Token, unwatched: usize) -> io::Result<()> {
        let wanted = self.port != Port::Media || !(1..=unwatched).contains(&self.last_batch);
        match (std::mem::replace(&mut self.watched, wanted), wanted) {
            (false, true) => registry.register(&mut self.udp, token, Interest::READABLE),
            (true, false) => registry.deregister(&mut self.udp),
            _ => Ok(()),
        }
    }

    /// Hands on each datagram that waits, with the time at which the kernel got it.
    pub fn receive(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        handle: &mut impl FnMut(Time, Route, &Self, &[u8]),
    ) {
        if self.watched && !self.readable {
            return;
        }
        let wall_clock = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.readable = true;
        for count in 1..=MOST_AT_ONCE {
            match self.read(buffer) {
                Ok((size, remote, stamp)) => {
                    let age = wall_clock.saturating_sub(stamp.unwrap_or(wall_clock));
                    // The stamp is on the wall clock, which may have been set meanwhile.
                    let arrival = self.last_empty + (now - self.last_empty).saturating_sub(age);
                    self.last_batch = count;
                    handle(arrival, Route { port: self.port, remote }, self, &buffer[..size]);
                }
                Err(Errno::EAGAIN) => return (self.readable, self.last_empty) = (false, now),
                // A signal, or an ICMP error about an earlier datagram. Neither ends a call.
                Err(_) => {}
            }
        }
    }

    fn read(&self, buffer: &mut [u8]) -> nix::Result<(usize, SocketAddr, Option<Duration>)> {
        /// Control messages begin with a `size_t`.
        #[repr(align(8))]
        struct Control([u8; 64]);

        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], Control([0; _]));
        let message = recvmsg::<SockaddrStorage>(
            self.udp.as_raw_fd(),
            &mut parts,
            Some(&mut control.0),
            MsgFlags::empty(),
        )?;
        let from = message.address.ok_or(Errno::EINVAL)?;
        let v4 = from.as_sockaddr_in().map(|&v4| v4.into());
        let remote = v4.or(from.as_sockaddr_in6().map(|&v6| v6.into())).ok_or(Errno::EINVAL)?;
        let stamp = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestamp(time) => time.num_microseconds().try_into().ok(),
            _ => None,
        });
        Ok((message.bytes, remote, stamp.map(Duration::from_micros)))
    }

    /// Our end of an exchange with `remote`, even on a wildcard socket.
    pub fn local_for(&self, remote: SocketAddr) -> SocketAddr {
        let ip = match self.routed.get() {
            _ if !self.local.ip().is_unspecified() => return self.local,
            Some((host, ip)) if host == remote.ip() => ip,
            _ => source_for(remote, None).unwrap_or(self.local).ip(),
        };
        self.routed.set(Some((remote.ip(), ip)));
        SocketAddr::new(ip, self.local.port())
    }

    pub fn send(&self, to: SocketAddr, datagram: &[u8]) -> io::Result<()> {
        loop {
            match self.udp.send_to(datagram, to) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }
}

//! One UDP socket under the poll.

use std::cell::Cell;
use std::collections::HashMap;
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
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::io::platform;

/// So few of a flood are read at once that the loop keeps its deadlines.
const MAX_AT_ONCE: usize = 1024;
const BUFFER_SIZE: usize = 1 << 21;

/// Beyond this they are forgotten, and learnt again from the next packets.
const MAX_CALLERS: usize = 1 << 14;

/// An answer must come from the address that was called, or a firewall drops it (RFC 4961).
#[derive(Clone, Copy)]
struct Called {
    local: IpAddr,
    /// Whether the kernel would choose it anyway. Not asked until there is something to send.
    is_usual: Option<bool>,
}

struct Received {
    size: usize,
    remote: SocketAddr,
    local: Option<IpAddr>,
    /// Since 1970.
    stamp: Option<Duration>,
}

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
    /// On a wildcard socket, the local address that each remote one has sent to.
    called: HashMap<SocketAddr, Called>,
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
        platform::enable_packet_info(&udp, local.ip())?;
        Ok(Self {
            udp,
            local,
            port,
            readable: false,
            watched: false,
            last_batch: 0,
            last_empty: Time::ZERO,
            called: HashMap::new(),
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
        for count in 1..=MAX_AT_ONCE {
            match self.read(buffer) {
                Ok(Received { size, remote, local, stamp }) => {
                    local.into_iter().for_each(|local| self.note_called(remote, local));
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

    fn note_called(&mut self, remote: SocketAddr, local: IpAddr) {
        if self.called.get(&remote).is_none_or(|called| called.local != local) {
            if self.called.len() == MAX_CALLERS {
                self.called.clear();
            }
            self.called.insert(remote, Called { local, is_usual: None });
        }
    }

    fn read(&self, buffer: &mut [u8]) -> nix::Result<Received> {
        /// Control messages begin with a `size_t`.
        #[repr(align(8))]
        struct Control([u8; 128]);

        let mut parts = [IoSliceMut::new(buffer)];
        let mut control = Control([0; _]);
        let message = recvmsg::<SockaddrStorage>(
            self.udp.as_raw_fd(),
            &mut parts,
            Some(&mut control.0),
            MsgFlags::empty(),
        )?;
        let from = message.address.ok_or(Errno::EINVAL)?;
        let v4 = from.as_sockaddr_in().map(|&v4| v4.into());
        let remote = v4.or(from.as_sockaddr_in6().map(|&v6| v6.into())).ok_or(Errno::EINVAL)?;
        let mut received = Received { size: message.bytes, remote, local: None, stamp: None };
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestamp(time) => {
                    received.stamp =
                        time.num_microseconds().try_into().ok().map(Duration::from_micros)
                }
                other => received.local = platform::local_address_in(&other).or(received.local),
            }
        }
        Ok(received)
    }

    /// Our end of an exchange with `remote`, even on a wildcard socket.
    pub fn local_for(&self, remote: SocketAddr) -> SocketAddr {
        let ip = match self.routed.get() {
            _ if !self.local.ip().is_unspecified() => return self.local,
            _ if let Some(called) = self.called.get(&remote) => called.local,
            Some((host, ip)) if host == remote.ip() => ip,
            _ => source_for(remote, None).unwrap_or(self.local).ip(),
        };
        self.routed.set(Some((remote.ip(), ip)));
        SocketAddr::new(ip, self.local.port())
    }

    pub fn send(&mut self, to: SocketAddr, datagram: &[u8]) -> io::Result<()> {
        if let Some(Called { local, is_usual }) = self.called.get_mut(&to)
            && !*is_usual.get_or_insert_with(|| source_for(to, None).is_ok_and(|usual| usual.ip() == *local))
            // The address may have gone since.
            && platform::send_from(&self.udp, *local, to, datagram).is_ok()
        {
            return Ok(());
        }
        loop {
            match self.udp.send_to(datagram, to) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }
}

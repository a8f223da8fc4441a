//! One UDP socket under the poll.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, RecvMsg, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeValLike;

use super::MAX_DATAGRAM;
use super::address::source_for;
use super::send_queue::SendQueue;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::io::platform;

/// Limits the datagrams read per turn, so that a flood cannot make the loop miss deadlines.
const MAX_AT_ONCE: usize = 1024;
const BUFFER_SIZE: usize = 1 << 21;
/// Enough for a timestamp and packet info.
const CONTROL_SIZE: usize = 128;

/// The table of reply addresses is cleared at this size, and refills from later packets.
const MAX_REPLY_SOURCES: usize = 1 << 14;

/// The local address that a peer sent to. Replies must come from it to pass firewalls (RFC 4961).
#[derive(Clone, Copy)]
struct ReplySource {
    local: IpAddr,
    /// Whether the routing table picks this address anyway. Looked up at the first send.
    is_default: Option<bool>,
}

struct Received {
    remote: SocketAddr,
    local: Option<IpAddr>,
    /// The kernel's receive timestamp, since 1970.
    stamp: Option<Duration>,
}

impl Received {
    fn from(message: &RecvMsg<'_, '_, SockaddrStorage>) -> Option<Self> {
        let from = message.address?;
        let v4 = from.as_sockaddr_in().map(|&v4| v4.into());
        let remote = v4.or(from.as_sockaddr_in6().map(|&v6| v6.into()))?;
        let mut received = Self { remote, local: None, stamp: None };
        for control in message.cmsgs().ok()? {
            match control {
                ControlMessageOwned::ScmTimestamp(time) => {
                    received.stamp =
                        time.num_microseconds().try_into().ok().map(Duration::from_micros)
                }
                other => received.local = platform::local_address_in(&other).or(received.local),
            }
        }
        Some(received)
    }
}

/// Reads up to one datagram for each [`MAX_DATAGRAM`] bytes of `buffer`. Returns how many there were.
fn read(
    udp: &UdpSocket,
    buffer: &mut [u8],
    mut handle: impl FnMut(&RecvMsg<'_, '_, SockaddrStorage>),
) -> nix::Result<usize> {
    /// Control messages begin with a `size_t`.
    #[repr(align(8))]
    struct Control([u8; CONTROL_SIZE]);

    if buffer.len() > MAX_DATAGRAM {
        return platform::receive_many(udp, buffer.chunks_mut(MAX_DATAGRAM), CONTROL_SIZE, handle);
    }
    // A batch's headers are allocated, which a call does without.
    let mut parts = [IoSliceMut::new(buffer)];
    let mut control = Control([0; _]);
    let message = recvmsg(udp.as_raw_fd(), &mut parts, Some(&mut control.0), MsgFlags::empty())?;
    handle(&message);
    Ok(1)
}

pub(super) struct Socket {
    udp: UdpSocket,
    queue: SendQueue,
    /// The datagrams of one read: where each came from, and its size.
    received: Vec<Option<(Received, usize)>>,
    pub local: SocketAddr,
    pub port: Port,
    /// Readiness is edge-triggered: this stays set until a read would block.
    pub readable: bool,
    /// Whether it is registered with the poll. If not, it is read on every turn.
    watched: bool,
    /// The size of the last non-empty batch of datagrams.
    last_batch: usize,
    last_empty: Time,
    /// On a wildcard socket, the local address that each remote one has sent to.
    reply_sources: HashMap<SocketAddr, ReplySource>,
    /// The last remote host, and the local address that the routing table has for it.
    routed: Cell<Option<(IpAddr, IpAddr)>>,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.udp.as_fd()
    }
}

impl Socket {
    pub fn new(socket: socket2::Socket, port: Port) -> io::Result<Self> {
        // Best effort: smaller buffers work too.
        let _ =
            socket.set_recv_buffer_size(BUFFER_SIZE).and(socket.set_send_buffer_size(BUFFER_SIZE));
        setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
        let udp = UdpSocket::from_std(socket.into());
        let local = udp.local_addr()?;
        platform::enable_packet_info(&udp, local.ip())?;
        Ok(Self {
            udp,
            queue: SendQueue::default(),
            received: Vec::new(),
            local,
            port,
            readable: false,
            watched: false,
            last_batch: 0,
            last_empty: Time::ZERO,
            reply_sources: HashMap::new(),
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
        let mut batch = std::mem::take(&mut self.received);
        let mut count = 0;
        while self.readable && count < MAX_AT_ONCE {
            match read(&self.udp, buffer, |message| {
                batch.push(Received::from(message).map(|received| (received, message.bytes)))
            }) {
                Ok(datagrams) => {
                    count += datagrams;
                    self.last_batch = count;
                }
                Err(Errno::EAGAIN) => (self.readable, self.last_empty) = (false, now),
                // A signal, or an ICMP error about an earlier datagram. Neither ends a call.
                Err(_) => count += 1,
            }
            for (received, datagram) in batch.drain(..).zip(buffer.chunks(MAX_DATAGRAM)) {
                let Some((Received { remote, local, stamp }, size)) = received else { continue };
                local.into_iter().for_each(|local| self.note_reply_source(remote, local));
                let age = wall_clock.saturating_sub(stamp.unwrap_or(wall_clock));
                // The wall clock may have jumped, so clamp the arrival to the last empty read.
                let arrival = self.last_empty + (now - self.last_empty).saturating_sub(age);
                handle(arrival, Route { port: self.port, remote }, self, &datagram[..size]);
            }
        }
        self.received = batch;
    }

    fn note_reply_source(&mut self, remote: SocketAddr, local: IpAddr) {
        if self.reply_sources.get(&remote).is_none_or(|reply_sources| reply_sources.local != local)
        {
            if self.reply_sources.len() == MAX_REPLY_SOURCES {
                self.reply_sources.clear();
            }
            self.reply_sources.insert(remote, ReplySource { local, is_default: None });
        }
    }

    /// Our end of an exchange with `remote`, even on a wildcard socket.
    pub fn local_for(&self, remote: SocketAddr) -> SocketAddr {
        let ip = match self.routed.get() {
            _ if !self.local.ip().is_unspecified() => return self.local,
            _ if let Some(reply_sources) = self.reply_sources.get(&remote) => reply_sources.local,
            Some((host, ip)) if host == remote.ip() => ip,
            _ => source_for(remote, None).unwrap_or(self.local).ip(),
        };
        self.routed.set(Some((remote.ip(), ip)));
        SocketAddr::new(ip, self.local.port())
    }

    /// With `batched`, the datagram may wait for [`Self::flush`].
    pub fn send(&mut self, to: SocketAddr, datagram: &[u8], batched: bool) -> io::Result<()> {
        if let Some(ReplySource { local, is_default }) = self.reply_sources.get_mut(&to)
            && !*is_default.get_or_insert_with(|| source_for(to, None).is_ok_and(|usual| usual.ip() == *local))
            // The address may have gone since.
            && platform::send_from(&self.udp, *local, to, datagram).is_ok()
        {
            return Ok(());
        }
        if batched {
            self.queue.push(&self.udp, to, datagram);
            return Ok(());
        }
        loop {
            match self.udp.send_to(datagram, to) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }

    /// Sends what waits. Returns the first datagram's failure since the last flush.
    pub fn flush(&mut self) -> Option<(SocketAddr, io::Error)> {
        self.queue.send(&self.udp);
        self.queue.failure.take()
    }
}

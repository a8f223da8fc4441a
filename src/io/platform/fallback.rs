//! Portable stand-ins for the functions in `linux.rs`, which documents them.

use std::io::{self, IoSliceMut, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::net::{TcpStream, UdpSocket};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, RecvMsg, SockaddrStorage, recvmsg};

/// The BSDs deliver a group's datagrams only to sockets that have joined it.
pub(crate) fn exclude_multicast(_: &socket2::Socket, _: SocketAddr) -> io::Result<()> {
    Ok(())
}

/// Port conflicts go unreported.
pub(crate) fn bound_udp_addresses(_: IpAddr) -> Vec<SocketAddr> {
    Vec::new()
}

/// Without packet info, the routing table chooses the source address of replies.
pub(crate) fn enable_packet_info(_: &UdpSocket, _: IpAddr) -> nix::Result<()> {
    Ok(())
}

pub(crate) fn local_address_in(_: &ControlMessageOwned) -> Option<IpAddr> {
    None
}

pub(crate) fn send_from(_: &UdpSocket, _: IpAddr, _: SocketAddr, _: &[u8]) -> nix::Result<usize> {
    Err(Errno::EOPNOTSUPP)
}

/// Sends one datagram for each system call.
pub(crate) fn send_many<'a>(
    udp: &UdpSocket,
    mut datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
) -> io::Result<usize> {
    datagrams.next().map_or(Ok(0), |(to, datagram)| udp.send_to(datagram, to).map(|_| 1))
}

/// Reads one datagram for each system call.
pub(crate) fn receive_many<'a>(
    udp: &UdpSocket,
    mut buffers: impl Iterator<Item = &'a mut [u8]>,
    control_size: usize,
    mut handle: impl FnMut(&RecvMsg<'_, '_, SockaddrStorage>),
) -> nix::Result<usize> {
    let mut parts = [IoSliceMut::new(buffers.next().ok_or(Errno::EINVAL)?)];
    let mut control = vec![0; control_size];
    let message = recvmsg(udp.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    handle(&message);
    Ok(1)
}

/// A stalled connection can queue a whole send buffer of stale audio.
pub(crate) fn limit_unsent_bytes(_: &TcpStream, _: u32) -> io::Result<()> {
    Ok(())
}

pub(crate) fn avoid_bbr(_: &TcpStream) {}

pub(crate) fn send_record(mut tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    tcp.write(bytes)
}

/// A multicast group is joined only once.
pub(crate) fn watch_network() -> io::Result<socket2::Socket> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn is_signal_ignored(_: Signal) -> bool {
    false
}

/// kqueue's timeout is precise already.
pub(crate) fn wait_for_events(_: &mio::Poll, timeout: Duration) -> Duration {
    timeout
}

//! Portable stand-ins for the functions in `linux.rs`, which documents them.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use mio::net::{TcpStream, UdpSocket};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::socket::ControlMessageOwned;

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

/// A stalled connection can queue a whole send buffer of stale audio.
pub(crate) fn limit_unsent_bytes(_: &TcpStream, _: u32) -> io::Result<()> {
    Ok(())
}

pub(crate) fn send_record(mut tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    tcp.write(bytes)
}

pub(crate) fn is_signal_ignored(_: Signal) -> bool {
    false
}

//! Linux's socket options and `/proc` files.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use mio::net::{TcpStream, UdpSocket};
use nix::libc::{
    self, BPF_ABS, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH, MSG_EOR,
    MSG_NOSIGNAL, SKF_NET_OFF,
};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal;
use nix::sys::socket::{
    AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, NetlinkAddr,
    RecvMsg, SockFlag, SockProtocol, SockType, SockaddrStorage, bind, recvmmsg, sendmmsg, sendmsg,
    setsockopt, socket, sockopt,
};
use socket2::SockRef;

/// Keeps multicast off a wildcard socket, which by default receives every group that any program
/// has joined on its port.
pub(crate) fn exclude_multicast(socket: &socket2::Socket, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv6() {
        return socket.set_multicast_all_v6(false);
    }
    socket.set_multicast_all_v4(false)?;
    // Some kernels, 6.18 among them, still share out a group's datagrams among all sockets that
    // reuse the port. This filter drops what is addressed to 224.0.0.0/4.
    let step = |code: u32, skip_if_not, value| {
        socket2::SockFilter::new(code as u16, 0, skip_if_not, value)
    };
    socket.attach_filter(&[
        step(BPF_LD | BPF_B | BPF_ABS, 0, (SKF_NET_OFF + 16) as u32),
        step(BPF_ALU | BPF_RSH, 0, 4),
        step(BPF_JMP | BPF_JEQ, 1, 224 >> 4),
        step(BPF_RET, 0, 0),
        step(BPF_RET, 0, u32::MAX),
    ])
}

/// The local addresses of all UDP sockets in the same address family as `family`.
pub(crate) fn bound_udp_addresses(family: IpAddr) -> Vec<SocketAddr> {
    let table = if family.is_ipv4() { "/proc/net/udp" } else { "/proc/net/udp6" };
    fs::read_to_string(table).unwrap_or_default().lines().filter_map(bound_address).collect()
}

/// The second column is ADDRESS:PORT in hexadecimal, the address as words in host order.
fn bound_address(row: &str) -> Option<SocketAddr> {
    let (words, port) = row.split_whitespace().nth(1)?.split_once(':')?;
    let mut octets = Vec::new();
    for at in (0..words.len()).step_by(8) {
        octets.extend(u32::from_str_radix(words.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    }
    let v4 = <[u8; 4]>::try_from(&octets[..]).map(IpAddr::from);
    let ip = v4.or(<[u8; 16]>::try_from(&octets[..]).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?))
}

/// Makes a wildcard socket report the local address of each datagram (`IP_PKTINFO`, RFC 3542 §6).
pub(crate) fn enable_packet_info(udp: &UdpSocket, bound_to: IpAddr) -> nix::Result<()> {
    match bound_to {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => setsockopt(udp, sockopt::Ipv4PacketInfo, &true),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => setsockopt(udp, sockopt::Ipv6RecvPacketInfo, &true),
        _ => Ok(()),
    }
}

/// The local address that a datagram arrived at, if `message` is its packet info.
pub(crate) fn local_address_in(message: &ControlMessageOwned) -> Option<IpAddr> {
    match message {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    }
}

/// Sends from a chosen local address of a wildcard socket.
pub(crate) fn send_from(
    udp: &UdpSocket,
    from: IpAddr,
    to: SocketAddr,
    datagram: &[u8],
) -> nix::Result<usize> {
    let send = |source| {
        sendmsg(
            udp.as_raw_fd(),
            &[IoSlice::new(datagram)],
            &[source],
            MsgFlags::empty(),
            Some(&SockaddrStorage::from(to)),
        )
    };
    match from {
        IpAddr::V4(from) => {
            let from = libc::in_addr { s_addr: u32::from_ne_bytes(from.octets()) };
            send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: from,
                ipi_addr: from,
            }))
        }
        IpAddr::V6(from) => {
            let ipi6_addr = libc::in6_addr { s6_addr: from.octets() };
            send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo { ipi6_ifindex: 0, ipi6_addr }))
        }
    }
}

/// Sends datagrams in one system call. Returns how many have gone, or the first one's error.
pub(crate) fn send_many<'a>(
    udp: &UdpSocket,
    datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
) -> io::Result<usize> {
    let (addresses, parts): (Vec<_>, Vec<_>) = datagrams
        .map(|(to, datagram)| (Some(SockaddrStorage::from(to)), [IoSlice::new(datagram)]))
        .unzip();
    let mut headers = MultiHeaders::preallocate(parts.len(), None);
    Ok(sendmmsg(udp.as_raw_fd(), &mut headers, &parts, &addresses, [], MsgFlags::empty())?.count())
}

/// Reads up to one datagram into each buffer, in one system call. Returns how many there were.
pub(crate) fn receive_many<'a>(
    udp: &UdpSocket,
    buffers: impl Iterator<Item = &'a mut [u8]>,
    control_size: usize,
    mut handle: impl FnMut(&RecvMsg<'_, '_, SockaddrStorage>),
) -> nix::Result<usize> {
    let mut parts = Vec::from_iter(buffers.map(|buffer| [IoSliceMut::new(buffer)]));
    // The kernel shortens the lengths in these headers, so they serve only once.
    let mut headers = MultiHeaders::preallocate(parts.len(), Some(vec![0; control_size]));
    let messages = recvmmsg(udp.as_raw_fd(), &mut headers, &mut parts, MsgFlags::empty(), None)?;
    Ok(messages.map(|message| handle(&message)).count())
}

/// Limits how much unsent data the kernel queues for a connection (`TCP_NOTSENT_LOWAT`).
pub(crate) fn limit_unsent_bytes(tcp: &TcpStream, bytes: u32) -> io::Result<()> {
    SockRef::from(tcp).set_tcp_notsent_lowat(bytes)
}

/// Takes a connection that carries sound off BBR, if that is the system's congestion control. Every
/// ten seconds, BBR stops sending for a round trip to measure the path.
pub(crate) fn avoid_bbr(tcp: &TcpStream) {
    let socket = SockRef::from(tcp);
    if socket.tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr")) {
        // Only Reno is open to every user.
        let _bbr_stays =
            socket.set_tcp_congestion(b"cubic").or_else(|_| socket.set_tcp_congestion(b"reno"));
    }
}

/// Writes without raising SIGPIPE. `MSG_EOR` keeps the kernel from appending later writes to the
/// same segment, which would bypass [`limit_unsent_bytes`].
pub(crate) fn send_record(tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    SockRef::from(tcp).send_with_flags(bytes, MSG_EOR | MSG_NOSIGNAL)
}

/// A socket that gets a message whenever an interface, an address or a route changes.
pub(crate) fn watch_network() -> io::Result<socket2::Socket> {
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV6_IFADDR
        | libc::RTMGRP_IPV6_ROUTE;
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let netlink = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
    bind(netlink.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(netlink.into())
}

/// Whether the process ignores `signal`, as it does SIGHUP under `nohup`.
pub(crate) fn is_signal_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & 1 << (signal as u8 - 1) != 0)
}

/// Waits until `poll` has events, to the microsecond. Returns what is left for mio to wait.
pub(crate) fn wait_for_events(poll: &mio::Poll, timeout: Duration) -> Duration {
    let mut events = [PollFd::new(poll.registry().as_fd(), PollFlags::POLLIN)];
    let _the_next_turn_goes_on = ppoll(&mut events, Some(timeout.into()), None);
    Duration::ZERO
}

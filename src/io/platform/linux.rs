//! Linux's socket options and `/proc` files.

use std::fs;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use mio::net::{TcpStream, UdpSocket};
use nix::libc::{
    self, BPF_ABS, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH, MSG_EOR,
    MSG_NOSIGNAL, SKF_NET_OFF,
};
use nix::sys::signal::Signal;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt,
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

/// Limits how much unsent data the kernel queues for a connection (`TCP_NOTSENT_LOWAT`).
pub(crate) fn limit_unsent_bytes(tcp: &TcpStream, bytes: u32) -> io::Result<()> {
    SockRef::from(tcp).set_tcp_notsent_lowat(bytes)
}

/// Writes without raising SIGPIPE. `MSG_EOR` keeps the kernel from appending later writes to the
/// same segment, which would bypass [`limit_unsent_bytes`].
pub(crate) fn send_record(tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    SockRef::from(tcp).send_with_flags(bytes, MSG_EOR | MSG_NOSIGNAL)
}

/// Whether the process ignores `signal`, as it does SIGHUP under `nohup`.
pub(crate) fn is_signal_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & 1 << (signal as u8 - 1) != 0)
}

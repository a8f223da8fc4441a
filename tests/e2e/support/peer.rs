//! A peer that speaks raw RTP on loopback.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use super::{PATIENCE, free_port};

pub fn rtp(payload_type: u8, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let builder = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
        .payload_type(payload_type)
        .ssrc(Peer::SSRC);
    builder.sequence_number(sequence).timestamp(timestamp).payload(payload).write_vec().unwrap()
}

pub fn l8(samples: &[i16]) -> Vec<u8> {
    samples.iter().map(|sample| (sample / 256 + 128) as u8).collect()
}

pub fn from_l16(payload: &[u8]) -> Vec<i16> {
    payload.as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)).collect()
}

pub fn is_bye(datagram: &[u8]) -> bool {
    let mut packets = rtcp_types::Compound::parse(datagram).unwrap();
    packets.any(|packet| matches!(packet, Ok(rtcp_types::Packet::Bye(_))))
}

pub struct Peer {
    pub port: u16,
    /// The port that conf should take.
    pub far_port: u16,
    media: UdpSocket,
    control: UdpSocket,
}

impl Peer {
    pub const SSRC: u32 = 77;

    pub fn new() -> Self {
        let port = free_port();
        let [media, control] = [port, port + 1].map(|port| {
            let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap();
            socket
        });
        Self { port, far_port: free_port(), media, control }
    }

    /// The command that calls this peer.
    pub fn second(&self, options: &str) -> String {
        format!("conf second 127.0.0.1:{} -p{} {options}", self.port, self.far_port)
    }

    pub fn send(&self, datagram: &[u8]) {
        self.media.send_to(datagram, ("127.0.0.1", self.far_port)).unwrap();
    }

    pub fn send_rtcp(&self, datagram: &[u8]) {
        self.control.send_to(datagram, ("127.0.0.1", self.far_port + 1)).unwrap();
    }

    pub fn send_bye(&self) {
        self.send_rtcp(&[[0x81, 203, 0, 1], Self::SSRC.to_be_bytes()].concat());
    }

    fn next(socket: &UdpSocket, source_port: u16) -> Option<Vec<u8>> {
        let mut datagram = vec![0; 1 << 16];
        let (size, from) = socket.recv_from(&mut datagram).ok()?;
        assert_eq!(from.port(), source_port);
        datagram.truncate(size);
        Some(datagram)
    }

    pub fn receive(&self) -> Vec<u8> {
        Self::next(&self.media, self.far_port).expect("an RTP packet")
    }

    /// The DSCP mark of the next datagram at the RTP port.
    pub fn next_dscp(&self) -> u8 {
        let mut control = nix::cmsg_space!(u32);
        let message =
            recvmsg::<()>(self.media.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::empty());
        match message.unwrap().cmsgs().unwrap().next() {
            Some(ControlMessageOwned::Ipv4Tos(field)) => field >> 2,
            other => panic!("{other:?}"),
        }
    }

    /// The RTP packets that have come and not been read.
    pub fn received(&self) -> Vec<Vec<u8>> {
        self.media.set_nonblocking(true).unwrap();
        let packets = std::iter::from_fn(|| Self::next(&self.media, self.far_port)).collect();
        self.media.set_nonblocking(false).unwrap();
        packets
    }

    /// Every RTCP datagram up to the one with a BYE.
    pub fn reports_until_bye(&self) -> Vec<Vec<u8>> {
        let mut reports: Vec<Vec<u8>> = Vec::new();
        while !reports.last().is_some_and(|last| is_bye(last)) {
            reports.push(Self::next(&self.control, self.far_port + 1).expect("a BYE"));
        }
        reports
    }

    /// The payloads up to the BYE, end to end. For calls short enough to wait in the socket.
    pub fn payloads_until_bye(&self) -> Vec<u8> {
        self.reports_until_bye();
        self.received().iter().flat_map(|packet| packet[12..].to_vec()).collect()
    }
}

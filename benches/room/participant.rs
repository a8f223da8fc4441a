//! One participant's socket, and their side of the room protocol.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeValLike;
use rtp_types::RtpPacket;
use serde_json::{Value, json};

use crate::voices::Block;

pub struct Participant {
    socket: UdpSocket,
    pub ssrc: Option<u32>,
    /// For a room of conf's.
    pub hello: Option<Value>,
    pub payload_type: u8,
    pub rate: u32,
    /// What they always send, if their format is not the voices'.
    pub silence: Option<Block>,
    /// The first block in which they take part.
    pub joins_at: usize,
    pub received: usize,
    /// When the kernel got the last packet of the mix, and the longest time between two.
    last_arrival: Option<Duration>,
    pub longest_gap: Duration,
}

impl Participant {
    pub fn new(socket: UdpSocket, ssrc: Option<u32>, payload_type: u8, rate: u32) -> Self {
        socket.set_nonblocking(true).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestamp, &true).unwrap();
        Self {
            socket,
            ssrc,
            hello: None,
            payload_type,
            rate,
            silence: None,
            joins_at: 0,
            received: 0,
            last_arrival: None,
            longest_gap: Duration::ZERO,
        }
    }

    /// A guest who keeps to the whole room protocol, with a hello and a report each second.
    pub fn guest(port: u16, n: usize, (payload_type, format, rate): (u8, &str, u32)) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(("127.0.0.1", port)).unwrap();
        let hello = json!({
            "conf": 1, "type": "hello", "name": format!("guest {n}"), "token": format!("{n:032}"),
            "payload_type": payload_type, "format": format,
        });
        Self { hello: Some(hello), ..Self::new(socket, None, payload_type, rate) }
    }

    /// Sends the `n`th block, once they have joined.
    pub fn send(&self, n: usize, block: &Block) {
        let Some(ssrc) = self.ssrc else { return };
        let block = self.silence.as_ref().unwrap_or(block);
        let extension = [0x10, block.level, 0, 0];
        let packet = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(self.payload_type)
            .ssrc(ssrc)
            .sequence_number(n as u16)
            .timestamp(n as u32 * (self.rate / 50))
            .extension(0xbede, &extension)
            .payload(&block.payload);
        self.socket.send(&packet.write_vec().unwrap()).unwrap();
    }

    pub fn keep_alive(&self) {
        let Some(hello) = &self.hello else { return };
        self.socket.send(hello.to_string().as_bytes()).unwrap();
        if let Some(ssrc) = self.ssrc {
            self.socket.send(&[[0x80, 201, 0, 1], ssrc.to_be_bytes()].concat()).unwrap();
        }
    }

    pub fn receive(&mut self, mut hear: impl FnMut(&[u8])) {
        let mut buffer = [0; 2048];
        while let Some((size, arrival)) = self.read(&mut buffer) {
            match &buffer[..size] {
                control @ [b'{', ..] => self.follow(&serde_json::from_slice(control).unwrap()),
                [_, 200..=204, ..] => {}
                media => {
                    self.received += 1;
                    let last = self.last_arrival.replace(arrival).unwrap_or(arrival);
                    self.longest_gap = self.longest_gap.max(arrival.saturating_sub(last));
                    hear(RtpPacket::parse(media).unwrap().payload());
                }
            }
        }
    }

    fn read(&self, buffer: &mut [u8]) -> Option<(usize, Duration)> {
        #[repr(align(8))]
        struct Control([u8; 64]);

        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], Control([0; _]));
        let socket = self.socket.as_raw_fd();
        let message =
            recvmsg::<()>(socket, &mut parts, Some(&mut control.0), MsgFlags::empty()).ok()?;
        let Some(ControlMessageOwned::ScmTimestamp(time)) = message.cmsgs().unwrap().next() else {
            panic!("the kernel gives no timestamp");
        };
        Some((message.bytes, Duration::from_micros(time.num_microseconds() as u64)))
    }

    fn follow(&mut self, message: &Value) {
        let hello = self.hello.as_mut().unwrap();
        match message["type"].as_str().unwrap() {
            "challenge" => hello["cookie"] = message["cookie"].clone(),
            "welcome" => {
                hello["ssrc"] = message["ssrc"].clone();
                hello["cookie"] = message["cookie"].clone();
                self.ssrc = message["ssrc"].as_u64().map(|ssrc| ssrc as u32);
            }
            "roster" if message["to"].as_u64() > hello["roster"].as_u64() => {
                hello["roster"] = message["to"].clone()
            }
            "roster" => return,
            _ => panic!("the server says {message}"),
        }
        if message["type"] == "challenge" || message["more"] == true {
            self.socket.send(hello.to_string().as_bytes()).unwrap();
        }
    }
}

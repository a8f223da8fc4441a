//! Unwelcome traffic for a port on loopback.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

#[derive(Clone, Copy, Debug)]
pub enum Flood {
    /// 20,000 datagrams a second: random bytes, some of them after the start of a packet or a message.
    Junk,
    /// 2000 hellos a second from people who answer their challenge, and leave again.
    Joins,
    /// 600 TCP connections, half of them idle and half sending a byte now and then.
    Connections,
}

impl Flood {
    pub const ALL: [Self; 3] = [Self::Junk, Self::Joins, Self::Connections];

    pub fn run(self, port: u16, length: Duration) {
        let to = ("127.0.0.1", port);
        let mut random = fastrand::Rng::with_seed(1);
        let sockets = [(); 100].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        sockets
            .iter()
            .for_each(|socket| socket.set_nonblocking(true).and(socket.connect(to)).unwrap());
        let start = Instant::now();
        let mut streams = Vec::new();
        for millisecond in 0..length.as_millis() as usize {
            sleep(
                (start + Duration::from_millis(millisecond as u64))
                    .saturating_duration_since(Instant::now()),
            );
            let socket = &sockets[millisecond % sockets.len()];
            match self {
                Self::Junk => (0..20).for_each(|_| _ = socket.send(&junk(&mut random))),
                Self::Joins => join_and_leave(socket, millisecond),
                Self::Connections if millisecond < 600 => streams.extend(TcpStream::connect(to)),
                Self::Connections => streams
                    .get(millisecond % 300 * 2)
                    .into_iter()
                    .for_each(|mut stream| _ = stream.write(&[0xff])),
            }
        }
    }
}

fn junk(random: &mut fastrand::Rng) -> Vec<u8> {
    let starts: [&[u8]; 6] =
        [b"", b"", b"\x80\x00", b"\x81\xc8", b"{\"conf\":1,\"type\":\"", b"K\x01\x01"];
    let mut datagram = random.choice(starts).unwrap().to_vec();
    let size = if random.bool() { 115 } else { random.usize(..400) };
    datagram.resize_with(size, || random.u8(..));
    datagram
}

fn join_and_leave(socket: &UdpSocket, n: usize) {
    let mut cookie = Value::from("");
    let mut buffer = [0; 1500];
    while let Ok(size) = socket.recv(&mut buffer) {
        let answer = serde_json::from_slice::<Value>(&buffer[..size]).unwrap_or_default();
        cookie = answer.get("cookie").cloned().unwrap_or(cookie);
    }
    let hello = |cookie: &Value| json!({"conf": 1, "type": "hello", "name": n.to_string(), "token": format!("{n:032}"), "payload_type": 8, "format": "PCMA/8000", "cookie": cookie});
    let leave =
        json!({"conf": 1, "type": "leave", "token": format!("{:032}", n.saturating_sub(100))});
    for message in [leave, hello(&cookie), hello(&"".into())] {
        let _nobody_listens = socket.send(message.to_string().as_bytes());
    }
}

//! Many participants on one thread, each with a socket of its own and its own moment in the 20 ms.

use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, Instant};

use audio_codec::Decoder as _;
use rtp_types::RtpPacket;
use serde_json::{Value, json};

use crate::support::*;
use crate::voices::Voices;

const TICK: Duration = Duration::from_millis(1);
const TICKS_IN_BLOCK: usize = 20;
const WARM_UP: Duration = Duration::from_secs(6);

pub struct Outcome {
    pub size: usize,
    pub cores: f64,
    pub megabytes: f64,
    /// Of the participant who got the least of the packets due to them.
    pub worst_share: f64,
    /// From sending each beep until the last participant has it.
    pub delays: Vec<Duration>,
}

struct Participant {
    socket: UdpSocket,
    ssrc: Option<u32>,
    /// For a room of conf's.
    hello: Option<Value>,
    received: usize,
}

pub struct Crowd<'a> {
    voices: &'a Voices,
    participants: Vec<Participant>,
    beep_sent: Option<Instant>,
    delays: Vec<Duration>,
}

impl<'a> Crowd<'a> {
    /// Plain RTP, on sockets that are connected to a server which expects it.
    pub fn plain(sockets: Vec<UdpSocket>, voices: &'a Voices) -> Self {
        let participant = |(socket, ssrc): (UdpSocket, u32)| {
            socket.set_nonblocking(true).unwrap();
            Participant { socket, ssrc: Some(ssrc), hello: None, received: 0 }
        };
        Self {
            voices,
            participants: sockets.into_iter().zip(1..).map(participant).collect(),
            beep_sent: None,
            delays: Vec::new(),
        }
    }

    /// Guests who keep to the whole room protocol, with a hello and a report each second.
    pub fn joining(port: u16, size: usize, voices: &'a Voices) -> Self {
        let mut crowd = Self::plain(
            (0..size).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()).collect(),
            voices,
        );
        let (payload_type, format, _) = voices.codec.format();
        for (n, participant) in crowd.participants.iter_mut().enumerate() {
            participant.socket.connect(("127.0.0.1", port)).unwrap();
            participant.ssrc = None;
            participant.hello = Some(json!({
                "conf": 1, "type": "hello", "name": format!("guest {n}"), "token": format!("{n:032}"),
                "payload_type": payload_type, "format": format,
            }));
        }
        crowd
    }

    pub fn run(mut self, server: &Process, length: Duration) -> Outcome {
        let start = Instant::now();
        let ticks = |time: Duration| time.div_duration_f64(TICK) as usize;
        (0..ticks(WARM_UP)).for_each(|tick| self.tick(start, tick));
        self.take_counts();
        self.delays.clear();
        let before = server.cpu_time();
        let measuring = Instant::now();
        (ticks(WARM_UP)..ticks(WARM_UP + length)).for_each(|tick| self.tick(start, tick));
        let cpu = server.cpu_time() - before;
        let elapsed = measuring.elapsed();
        // One packet may be under way at either end of the count.
        let due = ticks(elapsed) / TICKS_IN_BLOCK - 1;
        Outcome {
            size: self.participants.len(),
            cores: cpu.div_duration_f64(elapsed),
            megabytes: server.peak_megabytes(),
            worst_share: self.take_counts().min(due) as f64 / due as f64,
            delays: self.delays,
        }
    }

    /// The fewest packets that anyone has got since the last time.
    fn take_counts(&mut self) -> usize {
        let take = |participant: &mut Participant| {
            participant.receive(|_| {});
            std::mem::take(&mut participant.received)
        };
        self.participants.iter_mut().map(take).min().unwrap()
    }

    fn tick(&mut self, start: Instant, tick: usize) {
        sleep((start + TICK * tick as u32).saturating_duration_since(Instant::now()));
        let n = tick / TICKS_IN_BLOCK;
        for (index, participant) in self
            .participants
            .iter_mut()
            .enumerate()
            .skip(tick % TICKS_IN_BLOCK)
            .step_by(TICKS_IN_BLOCK)
        {
            let turn = n + index / TICKS_IN_BLOCK;
            let block = self.voices.block(index, n);
            if turn.is_multiple_of(5) {
                participant.receive(|_| {});
            }
            if turn.is_multiple_of(50) {
                participant.keep_alive();
            }
            let Some(ssrc) = participant.ssrc else { continue };
            let (payload_type, _, rate) = self.voices.codec.format();
            let packet = rtp_types::RtpPacketBuilder::<&[u8], &[u8]>::new()
                .payload_type(payload_type)
                .ssrc(ssrc)
                .sequence_number(n as u16)
                .timestamp(n as u32 * (rate / 50))
                .extension(0xbede, &[0x10, block.level, 0, 0])
                .payload(&block.payload)
                .write_vec();
            if self.voices.beeps && block.level < 20 {
                self.beep_sent = Some(Instant::now());
            }
            participant.socket.send(&packet.unwrap()).unwrap();
        }
        if self.voices.beeps {
            self.participants.last_mut().unwrap().receive(|payload| {
                let mut samples = [0; 160];
                audio_codec::pcma::PcmaDecoder::new().decode_into(payload, &mut samples).unwrap();
                let onset = samples
                    .iter()
                    .position(|&sample| sample > 8000)
                    .and_then(|index| Some((index, self.beep_sent.take()?)));
                self.delays.extend(onset.map(|(index, sent)| {
                    sent.elapsed() + Duration::from_micros(125) * index as u32
                }));
            });
        }
    }
}

impl Participant {
    fn keep_alive(&self) {
        let Some(hello) = &self.hello else { return };
        self.socket.send(hello.to_string().as_bytes()).unwrap();
        if let Some(ssrc) = self.ssrc {
            self.socket.send(&[[0x80, 201, 0, 1], ssrc.to_be_bytes()].concat()).unwrap();
        }
    }

    fn receive(&mut self, mut hear: impl FnMut(&[u8])) {
        let mut buffer = [0; 1500];
        while let Ok(size) = self.socket.recv(&mut buffer) {
            match &buffer[..size] {
                control @ [b'{', ..] => self.follow(&serde_json::from_slice(control).unwrap()),
                [_, 200..=204, ..] => {}
                media => {
                    self.received += 1;
                    hear(RtpPacket::parse(media).unwrap().payload());
                }
            }
        }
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

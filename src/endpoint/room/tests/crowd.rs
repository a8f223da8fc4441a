//! Bare clients of a server, so cheap that a test can have hundreds.

use super::*;
use crate::base::time::Time;
use crate::endpoint::room::protocol::{Hello, Message};
use crate::endpoint::{Endpoint, Event, Notice};
use crate::media::codec::{Decoder, Encoder, Models, Quality, noise_level};
use crate::media::dsp::power;
use crate::media::frames::Frames;
use crate::wire::rtp::{Header, Sequence, Timestamp};

pub(super) const FRAME: Duration = Duration::from_millis(20);

pub(super) struct Client {
    pub hello: Hello,
    pub format: Format,
    /// What is left for the microphone to send, at the format's rate.
    pub sound: std::vec::IntoIter<f32>,
    pub tells_level: bool,
    /// What they tell in place of the true level.
    pub fixed_level: Option<u8>,
    /// The mix so far.
    pub packets: Vec<Vec<u8>>,
    /// The reason of the last refusal.
    pub refusal: Option<String>,
    encoder: Option<Encoder>,
}

impl Client {
    pub fn says(&mut self, sound: Vec<f32>) {
        self.sound = sound.into_iter();
    }

    pub fn mix(&self) -> impl DoubleEndedIterator<Item = Packet<'_>> {
        self.packets.iter().map(|bytes| Packet::parse(bytes).unwrap())
    }

    pub fn heard(&self) -> Vec<f32> {
        let (mut decoder, mut sound) =
            (Decoder::new(self.format, true, Models::None), Frames::default());
        self.mix().for_each(|packet| decoder.decode(packet.payload, &mut sound));
        sound.samples
    }

    pub fn last_second(&self) -> Vec<f32> {
        let mut heard = self.heard();
        heard.split_off(heard.len() - self.format.rate as usize)
    }

    fn next_packet(&mut self, frame: u32) -> Option<Vec<u8>> {
        let ssrc = Ssrc(self.hello.ssrc?);
        let block = Vec::from_iter(self.sound.by_ref().take(self.format.rate as usize / 50));
        if block.is_empty() {
            return None;
        }
        let header = Header {
            marker: false,
            payload_type: self.format.payload_type,
            sequence: Sequence(frame as u16),
            timestamp: Timestamp(frame * (self.format.clock_rate() / 50)),
            ssrc,
        };
        let mut packet = Vec::new();
        let level = self.fixed_level.unwrap_or(noise_level(power(&block)));
        match self.tells_level {
            true => header.write_with_level(level, &mut packet),
            false => header.write(&mut packet),
        }
        let new = || Encoder::new(self.format, Quality { effort: 0, ..Quality::default() });
        self.encoder
            .get_or_insert_with(new)
            .encode(Frames::mono(self.format.rate, &block), &mut packet);
        Some(packet)
    }
}

pub(super) struct Crowd {
    pub host: Host,
    pub clients: Vec<Client>,
    /// How often the server has said that it is overloaded.
    pub overloads: usize,
    /// How long after its time each of the server's turns comes.
    pub lateness: Duration,
    frames: u32,
}

impl Crowd {
    pub fn new(formats: impl IntoIterator<Item = Format>) -> Self {
        let mut crowd = Self::in_rooms(vec![settings()]);
        crowd.join(None, formats);
        crowd
    }

    pub fn in_rooms(mut rooms: Vec<RoomConfig>) -> Self {
        rooms.iter_mut().for_each(|room| room.max_members = 500);
        let host = Host::new(rooms, config("op", SERVER, Format::OPUS), None, Time::ZERO);
        Self { host, clients: Vec::new(), overloads: 0, lateness: Duration::ZERO, frames: 0 }
    }

    pub fn join(&mut self, room: Option<&str>, formats: impl IntoIterator<Item = Format>) {
        for format in formats {
            let n = self.clients.len();
            self.clients.push(Client {
                hello: Hello {
                    payload_type: format.payload_type.0,
                    format: format.to_string(),
                    room: room.map(String::from),
                    ..rooms::hello(&format!("g{n}"), "")
                },
                format,
                sound: Vec::new().into_iter(),
                tells_level: true,
                fixed_level: None,
                packets: Vec::new(),
                refusal: None,
                encoder: None,
            });
            self.say_hello(n);
        }
    }

    pub fn leave(&mut self, client: usize) {
        let mut bytes = Vec::new();
        Message::Leave { token: self.clients[client].hello.token.clone() }.write(&mut bytes);
        self.host.handle_datagram(self.now(), route(client), &bytes);
    }

    pub fn ssrc(&self, client: usize) -> u32 {
        self.clients[client].hello.ssrc.unwrap()
    }

    pub fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds * 50.0).round() as usize {
            for n in 0..self.clients.len() {
                if self.frames.is_multiple_of(50) {
                    self.say_hello(n);
                }
                if let Some(packet) = self.clients[n].next_packet(self.frames) {
                    self.host.handle_datagram(self.now(), route(n), &packet);
                }
            }
            self.frames += 1;
            self.host.handle_timeout(self.now());
            self.deliver();
        }
    }

    /// How many different payloads the last frame had, which is how many encoders made it.
    pub fn encoders(&self) -> usize {
        let last = self.clients.iter().filter_map(|client| client.mix().next_back());
        last.map(|packet| packet.payload).collect::<std::collections::HashSet<_>>().len()
    }

    #[track_caller]
    pub fn expect_every_packet(&self, seconds: usize) {
        for (n, client) in self.clients.iter().enumerate() {
            let headers = Vec::from_iter(client.mix().map(|packet| packet.header));
            assert_eq!(headers.len(), 50 * seconds, "client {n}");
            assert!(headers.windows(2).all(|pair| pair[0].sequence.next() == pair[1].sequence));
        }
    }

    fn now(&self) -> Time {
        Time::ZERO + FRAME * self.frames + self.lateness
    }

    fn say_hello(&mut self, n: usize) {
        let mut bytes = Vec::new();
        Message::Hello(self.clients[n].hello.clone()).write(&mut bytes);
        self.host.handle_datagram(self.now(), route(n), &bytes);
        self.deliver();
    }

    fn deliver(&mut self) {
        let mut challenged = Vec::new();
        while let Some((route, datagram)) = self.host.poll_transmit() {
            let n = usize::from(route.remote.port()) - 1;
            let Client { hello, packets, refusal, .. } = &mut self.clients[n];
            match Message::parse(datagram) {
                Ok(Message::Challenge { cookie }) => {
                    hello.cookie = cookie;
                    challenged.push(n);
                }
                Ok(Message::Welcome(welcome)) => hello.ssrc = Some(welcome.ssrc),
                Ok(Message::Roster(page)) => hello.roster = hello.roster.max(page.to),
                Ok(Message::Refused { reason, .. }) => *refusal = Some(reason),
                Ok(other) => panic!("client {n} got {other:?}"),
                Err(_) => {
                    packets.extend(Packet::parse(datagram).is_ok().then(|| datagram.to_vec()))
                }
            }
        }
        challenged.into_iter().for_each(|n| self.say_hello(n));
        let events = std::iter::from_fn(|| self.host.poll_event());
        let is_overload = |event: &Event| matches!(event, Event::Notice(Notice::Overloaded));
        self.overloads += events.filter(is_overload).count();
    }
}

fn route(n: usize) -> Route {
    Route::media((address(0).ip(), 1 + n as u16).into())
}

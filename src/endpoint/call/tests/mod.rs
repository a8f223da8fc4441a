//! The core in virtual time.

mod adaptive;
mod congestion;
mod dtx;
mod foreign;
mod healing;
mod liveness;
mod network;
mod peers;
mod reports;
mod sending;
mod signalling;
mod traces;

use super::*;
use crate::base::route::Port;

use crate::endpoint::audio::Sending;
use crate::endpoint::driver::{Hooks, VirtualHost};
use crate::endpoint::{AudioPath, Controls, Endpoint, Notice, Statistics};
use crate::media::playout::{self, Delay, PlayoutConfig, Request};
use crate::session::Identity;
use crate::wire::payload::{Mapping, PayloadMap};
use crate::wire::rtcp::{self, Compound, Item, NtpTime, SenderInfo};
use crate::wire::rtp::{Header, Packet, PayloadType, Sequence, Ssrc, Timestamp};

const FIRST: &str = "192.0.2.1:5004";
const SECOND: &str = "192.0.2.2:5004";
/// The length of a default block, in milliseconds and in frames.
const BLOCK: u64 = 16;
const FRAMES: usize = 128;

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

fn media(address: &str) -> Route {
    Route::media(address.parse().unwrap())
}

fn control(address: &str) -> Route {
    media(address).for_rtcp().unwrap()
}

pub(crate) fn config(role: Role, delay: u64) -> Config {
    let items = vec![(Item::Cname, "me@here".into()), (Item::Tool, "conf".into())];
    Config {
        role,
        identity: Identity { ssrc: role.ssrc(), items, wall_clock: Duration::from_secs(1000) },
        payloads: PayloadMap::default(),
        sending: Sending::default(),
        playout: PlayoutConfig::new(playout::Delay::Fixed(Duration::from_millis(delay))),
        gain: 1.0,
        duration: None,
        statistics: false,
        multiplex: false,
        stays: false,
        seed: 1,
    }
}

fn calling(address: &str) -> Role {
    Role::Second { to: media(address), format: Format::L8, frames: FRAMES }
}

/// What block `n` sounds like: a constant from 1 to 100, in steps of L8.
fn label(n: u64) -> i32 {
    1 + (n % 100) as i32
}

/// A packet as a foreign sender would make it.
#[derive(Clone)]
struct Rtp {
    header: Header,
    payload: Vec<u8>,
}

impl Rtp {
    fn block(n: u64) -> Self {
        let header = Header {
            marker: false,
            payload_type: Format::L8.payload_type,
            sequence: Sequence(n as u16),
            timestamp: Timestamp(0).after(n * FRAMES as u64),
            ssrc: Ssrc(1),
        };
        Self { header, payload: vec![128 + label(n) as u8; FRAMES] }
    }

    fn numbered(mut self, sequence: u64, timestamp: u64) -> Self {
        self.header.sequence = Sequence(sequence as u16);
        self.header.timestamp = Timestamp(timestamp as u32);
        self
    }

    fn by(mut self, ssrc: u32) -> Self {
        self.header.ssrc = Ssrc(ssrc);
        self
    }

    fn carrying(mut self, payload_type: u8, payload: &[u8]) -> Self {
        self.header.payload_type = PayloadType(payload_type);
        self.payload = payload.to_vec();
        self
    }

    fn bytes(&self) -> Vec<u8> {
        let mut datagram = Vec::new();
        self.header.write(&mut datagram);
        datagram.extend(&self.payload);
        datagram
    }
}

fn report(ssrc: u32, cname: &str) -> Vec<u8> {
    let ntp_time = NtpTime(0x1111_2222_3333_4444);
    let timestamp = Timestamp(0);
    let mut datagram = Vec::new();
    let sender = SenderInfo { ntp_time, timestamp, packets: 0, octets: 0 };
    rtcp::write_report(&mut datagram, Ssrc(ssrc), Some(&sender), &[]);
    rtcp::write_description(&mut datagram, Ssrc(ssrc), &[(Item::Cname, cname.into())]);
    datagram
}

fn bye(ssrc: u32) -> Vec<u8> {
    let mut datagram = Vec::new();
    rtcp::write_bye(&mut datagram, Ssrc(ssrc));
    datagram
}

/// A call with the microphone and the speaker that files would be, and a record of all it does.
struct End {
    call: Call,
    now: Time,
    host: VirtualHost,
    /// Why the process would have failed.
    failure: Option<String>,
    marks: String,
    events: Vec<Event>,
    sent: Vec<(Time, Route, Vec<u8>)>,
    /// When each block began to play, and its first and last sample in steps of L8.
    played: Vec<(Time, i32, i32)>,
    played_frames: usize,
    /// Every sample, for a test that asks.
    sound: Option<Vec<f32>>,
}

impl End {
    fn new(config: Config) -> Self {
        let mut end = Self {
            call: Call::new(config, Time::ZERO),
            now: Time::ZERO,
            host: VirtualHost::default(),
            failure: None,
            marks: String::new(),
            events: Vec::new(),
            sent: Vec::new(),
            played: Vec::new(),
            played_frames: 0,
            sound: None,
        };
        end.turn();
        end
    }

    fn first(delay: u64) -> Self {
        Self::new(config(Role::First, delay))
    }

    fn turn(&mut self) {
        self.turn_with(&[]);
    }

    fn turn_with(&mut self, arrivals: &[(Route, &[u8])]) {
        let now = self.now;
        let hooks = Hooks {
            arrivals: &mut arrivals.iter().map(|&(route, datagram)| (now, route, datagram)),
            send: &mut |route, datagram| self.sent.push((now, route, datagram.to_vec())),
            record: Some(&mut |n, block| block.samples.fill(label(n) as f32 / 128.0)),
            play: Some(&mut |sound| {
                let steps = |sample: Option<&f32>| (sample.unwrap_or(&0.0) * 128.0).round() as i32;
                self.played.push((now, steps(sound.samples.first()), steps(sound.samples.last())));
                self.sound.iter_mut().for_each(|all| all.extend(sound.samples));
                self.played_frames += sound.samples.len();
                Ok(())
            }),
            notice: &mut |event| match event {
                Event::Mark(mark) => self.marks.push(mark.symbol()),
                event => self.events.push(event.clone()),
            },
        };
        if let Err(error) = self.host.turn(now, &mut self.call, hooks) {
            self.failure.get_or_insert(error.to_string());
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.host.due
    }

    fn run_until(&mut self, time: Time) {
        while let Some(deadline) = self.deadline().filter(|&deadline| deadline < time) {
            self.now = deadline;
            self.turn();
        }
        self.now = time;
    }

    fn receive(&mut self, time: Time, route: Route, datagram: &[u8]) {
        self.run_until(time);
        self.turn_with(&[(route, datagram)]);
    }

    /// Takes each (millisecond, packet) from the usual peer, in order of time.
    fn hear(&mut self, arrivals: impl IntoIterator<Item = (u64, Rtp)>) -> &mut Self {
        let mut arrivals: Vec<_> = arrivals.into_iter().collect();
        arrivals.sort_by_key(|&(millis, _)| millis);
        for (millis, packet) in arrivals {
            self.receive(at(millis), media(SECOND), &packet.bytes());
        }
        self
    }

    /// The usual peer says goodbye, and the buffer plays out.
    fn hear_bye(&mut self) -> &mut Self {
        self.receive(self.now, control(SECOND), &bye(1));
        self.run_until(self.now + Duration::from_secs(100));
        assert!(self.call.is_over());
        self
    }

    /// The marks of the receive path.
    fn trace(&self) -> String {
        self.marks.replace(['.', '<', '>'], "")
    }

    fn heard(&self) -> Vec<i32> {
        self.played.iter().map(|&(_, first, _)| first).collect()
    }

    fn sent_on(&self, port: Port) -> impl Iterator<Item = &(Time, Route, Vec<u8>)> {
        self.sent.iter().filter(move |(_, route, _)| route.port == port)
    }

    fn sent_packets(&self) -> Vec<Packet<'_>> {
        self.sent_on(Port::Media).map(|(.., datagram)| Packet::parse(datagram).unwrap()).collect()
    }
}

/// Blocks that each take `transit` milliseconds.
fn stream(blocks: impl IntoIterator<Item = u64>, transit: u64) -> impl Iterator<Item = (u64, Rtp)> {
    blocks.into_iter().map(move |n| (n * BLOCK + transit, Rtp::block(n)))
}

fn labels(blocks: impl IntoIterator<Item = u64>) -> Vec<i32> {
    blocks.into_iter().map(label).collect()
}

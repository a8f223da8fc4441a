//! Runs calls while a script, which the fuzzer writes, injects faults.
//!
//! Random bytes would seldom get past an SSRC or a cookie, so most steps corrupt a real datagram.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::Key;
use crate::endpoint::room::{Applicant, RoomConfig, Service};
use crate::endpoint::{Command, Config, Kind, Moderation, Role, RoomId, Setup};
use crate::io::defaults::plain_config;
use crate::media::mix::Fader;
use crate::media::playout::{Concealment, Delay, PlayoutConfig};
use crate::testing::simulation::{Datagram, Stack, World};
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtp::Ssrc;

const MAX_STEPS: usize = 48;
const MAX_RUN: Duration = Duration::from_secs(8);

/// How much sound a script may make. Codecs and resamplers take a hundred times as long as the
/// protocols, so only one target runs them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Load {
    /// PCM at 8 kHz. A long wait is a jump of the clock.
    Light,
    Full,
}

/// Past its end, it is all zeros.
pub(super) struct Script<'a>(pub &'a [u8]);

impl<'a> Script<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()].clone()
    }

    fn config(&mut self, to: SocketAddr, ssrc: u32, load: Load) -> Config {
        let formats =
            [Format::PCMA, Format::L8, Format::G722, Format::OPUS, Format::L16.at_rate(5001)];
        let format = self.pick(if load == Load::Light { &formats[..2] } else { &formats });
        let frames = format.block_frames(Duration::from_millis(self.pick(&[20, 10, 60]))).unwrap();
        let delays = [
            Delay::Adaptive,
            Delay::Fixed(Duration::ZERO),
            Delay::Fixed(Duration::from_millis(100)),
        ];
        let mut playout = PlayoutConfig::new(self.pick(&delays));
        let concealment = self.pick(&[Concealment::Waveform, Concealment::Plain]);
        playout.concealment = if load == Load::Light { Concealment::Plain } else { concealment };
        let mut config = plain_config(
            Role::Second { to: Route::media(to), format, frames },
            Delay::Adaptive,
            Duration::ZERO,
            Some("c".into()),
            Some("n".into()),
        );
        let switches = self.byte();
        config.identity.ssrc = Ssrc(ssrc);
        config.sending.skip_silence = switches & 1 != 0;
        playout.reorder = switches & 2 != 0;

        config.sending.quality.effort = 0;
        Config {
            playout,
            payloads: PayloadMap::new(vec![Mapping::Audio(format)]),
            statistics: true,
            seed: ssrc.into(),
            ..config
        }
    }

    fn play(mut self, mut world: World, nodes: usize, load: Load) {
        (0..nodes).for_each(|node| world[node].tone = (440.0, 0.4));
        world.tap = Some(Vec::new());
        world.run(0.045);
        for _ in 0..MAX_STEPS {
            if self.0.is_empty() || world.now > Time::ZERO + MAX_RUN {
                break;
            }
            self.step(&mut world, nodes, load);
            world.run(0.004);
        }
        for node in 0..nodes {
            assert!(world[node].heard.iter().all(|sample| sample.is_finite()));
            assert!(world[node].endpoint.participants().len() <= MAX_STEPS + nodes);
        }
    }

    fn step(&mut self, world: &mut World, nodes: usize, load: Load) {
        let kind = self.byte();
        let now = world.now;
        let node = &mut world[usize::from(kind >> 4) % nodes];
        match kind & 15 {
            0 if load == Load::Light => {
                world.now += Duration::from_millis(self.pick(&[20, 100, 300, 700, 2100]))
            }
            0 => world.run(self.pick(&[0.02, 0.1, 0.3, 0.7, 2.1])),
            1 => node.stopped ^= true,
            2 => {
                node.blocked = self.pick(&[
                    vec![],
                    vec![Port::Media],
                    vec![Port::Media, Port::Stream, Port::Group],
                ])
            }
            3 => node.address.set_port(self.pick(&[5004, 6000, 65534])),
            4 => node.tone.1 = self.pick(&[0.0, 1.0]),
            5 => {
                let last = node.endpoint.participants().pop();
                let (ssrc, name) = last.map(|other| (other.ssrc, other.name)).unwrap_or_default();
                let room = RoomId((kind >> 6).into());
                let on_member =
                    [Moderation::Mute, Moderation::Deafen, Moderation::Remove, Moderation::Ban]
                        .map(|verb| verb(name.clone()));
                let on_room =
                    [Moderation::Lock, Moderation::StartRecording, Moderation::StopRecording];
                let moderations =
                    on_member.into_iter().chain(on_room).map(|what| Command::Moderate(room, what));
                let others = [
                    Command::SetFader(ssrc, Fader { volume: 255, pan: i8::MIN }),
                    Command::Say(room, "hello".into()),
                    Command::Close(room),
                ];
                let commands = Vec::from_iter(moderations.chain(others));
                node.command(now, self.pick(&commands));
            }
            7 => node.command(
                now,
                Command::Say(RoomId::FIRST, String::from_utf8_lossy(self.bytes()).into()),
            ),
            6 if self.byte() == 0 => node.endpoint.hang_up(now),
            _ => {
                let sent = world.tap.as_ref().unwrap();
                let index = usize::from(self.byte()) % sent.len().max(1);
                let Some(mut datagram) = sent
                    .get(if kind & 16 == 0 { sent.len().wrapping_sub(1 + index) } else { index })
                    .cloned()
                else {
                    return;
                };
                self.corrupt(kind, &mut datagram);
                world.inject(&datagram);
            }
        }
    }

    pub fn corrupt(&mut self, kind: u8, Datagram { from, bytes, .. }: &mut Datagram) {
        let at = usize::from(self.byte()).min(bytes.len());
        match kind & 3 {
            0 => {
                bytes[at..].iter_mut().zip(self.bytes()).for_each(|(byte, change)| *byte ^= change)
            }
            1 => drop(bytes.splice(at.., self.bytes().iter().copied())),
            2 => drop(bytes.splice(
                at..(at + usize::from(self.byte())).min(bytes.len()),
                self.bytes().iter().copied(),
            )),
            _ => bytes.resize(at * 64, self.byte()),
        }
        if kind & 128 != 0 {
            from.set_port(self.pick(&[0, 1, 5005, 65535]));
        }
    }
}

fn address(host: u8) -> SocketAddr {
    ([192, 0, 2, host], 5004).into()
}

fn plain(kind: Kind, config: Config) -> Setup {
    Setup { kind, config, key: None }
}

fn call(script: &mut Script<'_>, load: Load) -> Vec<Setup> {
    let second = script.config(address(0), 1, load);
    let first = Config {
        role: Role::First,
        payloads: second.payloads.clone(),
        ..script.config(address(0), 0, load)
    };
    [first, second].map(|config| plain(Kind::Call, config)).into()
}

/// The names of a server's rooms, and the room that each of two guests asks for.
#[derive(Clone, Copy)]
struct Layout {
    rooms: &'static [Option<&'static str>],
    asked: [Option<&'static str>; 2],
}

impl Layout {
    /// The names differ in one bit, so that a corrupted hello may reach another room.
    const NAMED: &[Option<&str>] = &[Some("p"), Some("q"), Some("r")];
    const ALL: [Self; 4] = [
        Self { rooms: &[None], asked: [None, None] },
        Self { rooms: Self::NAMED, asked: [None, Some("q")] },
        Self { rooms: Self::NAMED, asked: [Some("q"), Some("Q")] },
        Self { rooms: Self::NAMED, asked: [Some("r"), Some("s")] },
    ];
}

fn conference(
    script: &mut Script<'_>,
    group: Option<(SocketAddr, Format)>,
    load: Load,
) -> Vec<Setup> {
    let config = script.config(address(0), 0, load);
    let operator_rate = script.pick(&[None, Some(8000)]);
    let layout = script.pick(&Layout::ALL);
    let settings = |(&name, secret): (&Option<&str>, u128)| RoomConfig {
        frame: Default::default(),
        name: name.map(String::from),
        max_members: 3,
        port: 5004,
        group: group.filter(|_| secret == 1),
        secret,
    };
    let rooms = layout.rooms.iter().zip(1..).map(settings).collect();
    let mut ends = vec![plain(
        Kind::Host {
            rooms,
            operator_rate,
            service: Service { state: Some(Default::default()), ..Service::default() },
        },
        config,
    )];
    for ((token, name), room) in (1..).zip(["a", "b"]).zip(layout.asked) {
        let room = room.map(String::from);
        let mut config = script.config(address(0), 0, load);
        if let Role::Second { to, .. } = &mut config.role {
            to.port = script.pick(&[Port::Media, Port::Stream]);
        }
        let applicant =
            Applicant { name: name.into(), room, token, watch: true, ..Applicant::default() };
        ends.push(plain(Kind::Guest(applicant), config));
    }
    ends
}

fn play(script: Script<'_>, ends: Vec<Setup>, groups: &[SocketAddr], load: Load) {
    let mut world = World::default();
    let nodes = ends.len();
    for (setup, host) in ends.iter().zip(0..) {
        let node = world.add(address(host), Stack::new(setup, Time::ZERO));
        world[node].groups = groups.into();
    }
    script.play(world, nodes, load);
}

/// A two-party call, or a group.
pub fn session(input: &[u8]) {
    run_session(input, Load::Light);
}

/// A server's rooms and their guests, and so both ends of the control protocol.
pub fn room(input: &[u8]) {
    run_room(input, Load::Light);
}

/// Either of the two, with every codec and in full time.
pub fn codecs(input: &[u8]) {
    match input.split_last() {
        Some((last, rest)) if last % 2 == 1 => run_room(rest, Load::Full),
        _ => run_session(input, Load::Full),
    }
}

fn run_session(input: &[u8], load: Load) {
    let mut script = Script(input);
    let groups = [5004, 5005].map(|port| ([226, 0, 0, 100], port).into());
    if script.byte() % 4 > 0 {
        let ends = call(&mut script, load);
        return play(script, ends, &[], load);
    }
    let member = |host| {
        let config = script.config(groups[0], 1, load);
        plain(Kind::Group { own_address: address(host) }, config)
    };
    let ends = [0, 1].map(member).into();
    play(script, ends, &groups, load);
}

fn run_room(input: &[u8], load: Load) {
    let mut script = Script(input);
    let group = script.pick(&[None, Some((([226, 0, 0, 100], 5006).into(), Format::PCMA))]);
    let ends = conference(&mut script, group, load);
    play(script, ends, &[], load);
}

/// A call or a room behind keys.
pub fn private(input: &[u8]) {
    let load = Load::Light;
    let mut script = Script(input);
    let ends = if script.byte() % 2 == 0 {
        call(&mut script, load)
    } else {
        conference(&mut script, None, load)
    };
    let behind_keys = |setup| Setup { key: Key::parse(&"7".repeat(64)), ..setup };
    play(script, ends.into_iter().map(behind_keys).collect(), &[], load);
}

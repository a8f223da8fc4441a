//! Conferences in virtual time.

mod access;
mod crowd;
mod crowds;
mod group;
mod links;
mod membership;
mod mixing;
mod music;
mod noise;
mod presence;
mod recording;
mod released;
pub(super) mod rooms;
mod silence;
mod slow;
mod soak;
mod stay;
mod topics;

use std::net::SocketAddr;
use std::time::Duration;

use super::*;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::group::Group;
use crate::endpoint::{Command, Config, Kind, Moderation, Role, RoomId, Setup};
use crate::media::playout::{Delay, PlayoutConfig};
use crate::session::rate::Thresholds;
use crate::testing::measure::decibels;
use crate::testing::simulation::{Datagram, Stack, World};
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtcp::Item;
use crate::wire::rtp::{Packet, Ssrc};

pub(crate) const SERVER: &str = "192.0.2.1:5004";
const GROUP: &str = "226.0.0.100:5006";
/// Whole periods fit a tenth of a second, and none is another's harmonic.
const TONES: [f64; 6] = [310.0, 470.0, 730.0, 1130.0, 1370.0, 1790.0];
const LEVEL: f32 = 0.15;

pub(crate) fn config(name: &str, to: &str, format: Format) -> Config {
    let role = Role::Second {
        to: Route::media(to.parse().unwrap()),
        format,
        frames: format.rate as usize / 50,
    };
    let mut config = crate::endpoint::call::tests::config(role, 0);
    config.identity.items.push((Item::Name, name.into()));
    config.payloads = PayloadMap::new(vec![Mapping::Audio(format)]);
    config.sending.adaptation = Some(Thresholds::default());
    Config { playout: PlayoutConfig::new(Delay::Adaptive), ..config }
}

pub(crate) fn settings() -> RoomConfig {
    RoomConfig {
        name: None,
        max_members: 100,
        port: 5004,
        frame: Default::default(),
        group: None,
        secret: 1,
    }
}

pub(crate) fn address(host: usize) -> SocketAddr {
    ([192, 0, 2, 10 + host as u8], 6000).into()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Transports {
    UdpOrTcp,
    Tcp,
}

/// A guest with the numbering in `config`, which `Setup` would replace.
fn applying(
    room: Option<String>,
    mut config: Config,
    name: String,
    token: u128,
    transports: Transports,
    watch: bool,
    now: Time,
) -> Stack {
    if let (Role::Second { to, .. }, Transports::Tcp) = (&mut config.role, transports) {
        to.port = Port::Stream;
    }
    let applicant = Applicant { name, room, token, watch, ..Applicant::default() };
    let setup = Setup { kind: Kind::Guest(applicant.clone()), config, key: None };
    Stack { link: setup.link(now), endpoint: Box::new(Guest::new(applicant, setup.config, now)) }
}

fn moderate(what: fn(String) -> Moderation, name: &str) -> Command {
    Command::Moderate(RoomId::FIRST, what(name.into()))
}

/// A server, and guests who each have a tone.
struct Room {
    world: World,
    server: usize,
    guests: Vec<usize>,
}

impl Room {
    fn new(settings: RoomConfig, formats: &[Format]) -> Self {
        let mut room = Self { world: World::default(), server: 0, guests: Vec::new() };
        room.start_server(settings, None);
        formats.iter().for_each(|&format| _ = room.join(format, Transports::UdpOrTcp));
        room
    }

    /// Three who hear one another.
    fn of_three() -> Self {
        let mut room = Self::new(settings(), &[Format::PCMA; 3]);
        room.world.run(2.0);
        room.expect_all_hear_the_others();
        room
    }

    fn start_server(&mut self, settings: RoomConfig, operator_rate: Option<u32>) {
        let host = Host::new(
            vec![settings],
            config("op", SERVER, Format::OPUS),
            operator_rate,
            self.world.now,
        );
        self.server = self.world.add(SERVER.parse().unwrap(), host);
    }

    fn join(&mut self, format: Format, transports: Transports) -> usize {
        self.join_as(&format!("g{}", self.guests.len()), format, transports)
    }

    fn join_as(&mut self, name: &str, format: Format, transports: Transports) -> usize {
        let n = self.guests.len();
        // Nobody's blocks are in step with another's.
        self.world.run(0.0073);
        let guest = applying(
            None,
            config(name, SERVER, format),
            name.into(),
            n as u128,
            transports,
            false,
            self.world.now,
        );
        let node = self.world.add(address(n), guest);
        self.world[node].tone = TONES.get(n).map_or((2300.0, 0.001), |&hertz| (hertz, LEVEL));
        self.guests.push(node);
        node
    }

    fn ssrc(&self, name: &str) -> Ssrc {
        let participants = self.world[self.server].endpoint.participants();
        participants.iter().find(|participant| participant.name == name).unwrap().ssrc
    }

    fn command(&mut self, node: usize, command: Command) {
        let now = self.world.now;
        self.world[node].endpoint.handle_command(now, command).unwrap();
        self.world.run(1.0);
    }

    #[track_caller]
    fn expect_all_hear_the_others(&self) {
        expect_exactly_the_others(&self.world, &self.guests);
    }
}

/// Which of the tones are there, each near its level or else 30 dB down.
#[track_caller]
fn tones_at(world: &World, node: usize) -> Vec<usize> {
    let level = |n: usize| decibels(world[node].hears(TONES[n]) / LEVEL);
    let levels: Vec<_> = (0..TONES.len()).map(level).collect();
    assert!(
        levels.iter().all(|level| level.abs() < 5.0 || *level < -30.0),
        "node {node}: {levels:?}"
    );
    (0..TONES.len()).filter(|&n| levels[n] > -5.0).collect()
}

#[track_caller]
fn expect_exactly_the_others(world: &World, nodes: &[usize]) {
    for (n, &node) in nodes.iter().enumerate() {
        let others: Vec<_> = (0..nodes.len()).filter(|&other| other != n).collect();
        assert_eq!(tones_at(world, node), others, "at {n}");
    }
}

fn last_list(world: &World, node: usize) -> String {
    world[node].log().into_iter().rfind(|line| line.starts_with("Participants")).unwrap_or_default()
}

/// What is sent in the next second.
fn traffic(world: &mut World) -> Vec<Datagram> {
    world.tap = Some(Vec::new());
    world.run(1.0);
    world.tap.take().unwrap()
}

fn rtp_to(datagrams: &[Datagram], to: SocketAddr) -> Vec<Packet<'_>> {
    let there = datagrams.iter().filter(|datagram| datagram.to.remote == to);
    there.filter_map(|datagram| Packet::parse(&datagram.bytes).ok()).collect()
}

//! Private calls in virtual time.

mod slow;

use std::collections::HashSet;
use std::time::Duration;

use super::*;
use crate::base::route::Port;
use crate::endpoint::call::Call;
use crate::endpoint::room::tests::{SERVER, address, config, settings};
use crate::endpoint::room::{Applicant, Guest, Host};
use crate::endpoint::{Config, Endpoint, Role};
use crate::media::playout::{Delay, PlayoutConfig};
use crate::testing::released;
use crate::testing::simulation::{Datagram, Node, Stack, World};
use crate::wire::payload::Format;
use crate::wire::rtp::{Packet, Sequence, is_media};
use crate::wire::secure::SecurePacket;

const OURS: Option<Key> = Some(Key([1; 32]));
const OTHER: Option<Key> = Some(Key([2; 32]));
const TONES: [f64; 2] = [310.0, 470.0];

#[derive(Clone, Copy)]
enum End {
    Caller { may_try_tcp: bool },
    Callee { max_callers: usize },
}

const FIRST: End = End::Callee { max_callers: 16 };

fn add<E: Endpoint + 'static>(
    world: &mut World,
    at: SocketAddr,
    key: Option<Key>,
    end: End,
    begin: impl FnOnce(Time) -> E,
) -> usize {
    let now = world.now;
    let link = match end {
        End::Caller { may_try_tcp } => {
            Link::caller(key, Route::media(SERVER.parse().unwrap()), may_try_tcp, now)
        }
        End::Callee { max_callers } => Link::callee(key, max_callers),
    };
    world.add(at, Stack { link, endpoint: Box::new(begin(now)) })
}

fn calling(may_try_tcp: bool) -> End {
    End::Caller { may_try_tcp }
}

fn end(key: &Option<Key>) -> Config {
    Config { multiplex: key.is_some(), ..config("Secret Name", SERVER, Format::PCMA) }
}

fn first(world: &mut World, key: Option<Key>) -> usize {
    let mut config = Config { role: Role::First, ..end(&key) };
    config.identity.ssrc = Role::First.ssrc();
    let node = add(world, SERVER.parse().unwrap(), key, End::Callee { max_callers: 4 }, |now| {
        Call::new(config, now)
    });
    world[node].tone = (TONES[0], 0.5);
    node
}

fn second_from(world: &mut World, key: Option<Key>, sequence: u16) -> usize {
    let mut config = end(&key);
    config.sending.numbering.sequence = Sequence(sequence);
    let node = add(world, address(0), key, calling(false), |now| Call::new(config, now));
    world[node].tone = (TONES[1], 0.5);
    node
}

fn second(world: &mut World, key: Option<Key>) -> usize {
    second_from(world, key, 0)
}

fn server(world: &mut World, key: Option<Key>, secret: u128) -> usize {
    let config = end(&key);
    let settings = crate::endpoint::room::RoomConfig { secret, ..settings() };
    add(world, SERVER.parse().unwrap(), key, End::Callee { max_callers: 9 }, move |now| {
        Host::new(vec![settings], config, None, now)
    })
}

fn guest(world: &mut World, key: Option<Key>, n: usize) -> usize {
    let config = end(&key);
    let name = format!("Secret Name {n}");
    let node = add(world, address(n), key, calling(true), move |now| {
        Guest::new(
            Applicant { name, room: None, token: n as u128, watch: true, ..Applicant::default() },
            config,
            now,
        )
    });
    world[node].tone = (TONES[n % 2], 0.5);
    node
}

fn call() -> (World, [usize; 2]) {
    let mut world = World::default();
    world.tap = Some(Vec::new());
    let ends = [first(&mut world, OURS), second(&mut world, OURS)];
    world.run(2.0);
    expect_sound(&world, ends);
    (world, ends)
}

#[track_caller]
fn expect_sound(world: &World, [a, b]: [usize; 2]) {
    let levels = [world[a].hears(TONES[1]), world[b].hears(TONES[0])];
    assert!(levels.iter().all(|level| (level - 0.5).abs() < 0.1), "{levels:?}");
}

fn expect_nothing_in_the_clear(sent: &[Datagram]) {
    let has = |datagram: &Datagram, text: &[u8]| {
        datagram.bytes.windows(text.len()).any(|window| window == text)
    };
    assert!(sent.iter().all(|datagram| {
        [&b"Secret"[..], b"me@here", b"hello"].iter().all(|text| !has(datagram, text))
    }));
    // The tones repeat five packets on, and so would their ciphertext under a repeated keystream.
    let payloads: Vec<_> = sent
        .iter()
        .filter_map(|datagram| Packet::parse(&datagram.bytes).ok())
        .map(|packet| &packet.payload[..16])
        .collect();
    assert!(
        payloads.len() > 100 && HashSet::<&&[u8]>::from_iter(&payloads).len() == payloads.len()
    );
}

#[test]
fn no_two_calls_or_directions_share_a_keystream() {
    let [mut one, mut other] = [call().0, call().0];
    expect_nothing_in_the_clear(&[one.tap.take().unwrap(), other.tap.take().unwrap()].concat());
}

#[test]
fn a_private_call_loses_none_of_its_first_packets() {
    let (world, _) = call();
    let first_packet =
        world.tap.as_ref().unwrap().iter().find(|datagram| is_media(&datagram.bytes)).unwrap();
    let header = Packet::parse(&first_packet.bytes).unwrap().header;
    assert_eq!(
        (header.sequence.0, header.timestamp.0, first_packet.bytes.len()),
        (0, 0, 12 + 160 + 16)
    );
}

#[test]
fn the_handshake_survives_heavy_loss() {
    for seed in 0..40 {
        let mut world = World::default();
        let ends = [first(&mut world, OURS), second(&mut world, OURS)];
        for node in ends {
            let lossy = crate::io::impair::Impairment {
                loss: 0.4,
                delay: Duration::from_millis(40),
                seed: 2 * seed + node as u64,
                ..Default::default()
            };
            world[node].link = crate::io::impair::Emulator::new(lossy);
        }
        world.run(4.0);
        ends.iter().for_each(|&node| world[node].link.impairment.loss = 0.0);
        world.run(2.0);
        expect_sound(&world, ends);
    }
}

#[test]
fn either_end_may_restart() {
    let (mut world, [mut callee, mut caller]) = call();
    for outage in [0.0, 0.3, 20.0] {
        world.kill(callee);
        world.run(outage);
        callee = first(&mut world, OURS);
        world.run(1.5);
        expect_sound(&world, [callee, caller]);
        world.kill(caller);
        world.run(outage);
        caller = second(&mut world, OURS);
        world.run(1.5);
        expect_sound(&world, [callee, caller]);
    }
    expect_nothing_in_the_clear(&world.tap.unwrap());
}

#[test]
fn either_end_may_move_with_or_without_a_key() {
    for key in [OURS, None] {
        let mut world = World::default();
        let ends = [first(&mut world, key.clone()), second(&mut world, key)];
        for node in ends {
            world.run(2.0);
            world[node].address.set_ip([192, 0, 2, 100 + node as u8].into());
            world.run(1.8);
            expect_sound(&world, ends);
        }
    }
}

#[test]
fn a_wrap_of_the_sequence_number_that_the_receiver_missed_is_mended() {
    let mut world = World::default();
    let ends = [first(&mut world, OURS), second_from(&mut world, OURS, 65533)];
    world.run(0.01);
    world[ends[1]].link.impairment.loss = 1.0;
    world.run(0.2);
    world[ends[1]].link.impairment.loss = 0.0;
    world.run(3.0);
    expect_sound(&world, ends);
}

#[test]
fn a_recorded_call_is_not_accepted_again() {
    let (mut world, [callee, caller]) = call();
    let recording: Vec<_> = world
        .tap
        .take()
        .unwrap()
        .into_iter()
        .filter(|datagram| datagram.from == address(0))
        .collect();
    world.kill(caller);
    world.run(3.0);
    for restarts in [false, true] {
        let callee = if restarts { first(&mut world, OURS) } else { callee };
        for datagram in &recording {
            world.inject(datagram);
            world.run(0.02);
        }
        assert!(
            world[callee].recent(Duration::from_secs(2)).iter().all(|sample| sample.abs() < 0.001)
        );
        world.kill(callee);
    }
}

#[test]
fn plain_and_altered_packets_do_not_get_into_a_private_call() {
    let (mut world, ends) = call();
    let genuine = world.tap.take().unwrap();
    let before = ends.map(|node| world[node].ignored());
    let plain_bye = vec![0x81, 203, 0, 1, 0, 0, 0, 1];
    let mut refusal = Vec::new();
    SecurePacket::Refusal(crate::wire::secure::Refusal::WrongKey).write(&mut refusal);
    for datagram in &genuine {
        let mut altered = datagram.clone();
        altered.bytes[2] ^= 0x10;
        for bytes in [altered.bytes, plain_bye.clone(), refusal.clone()] {
            world.inject(&Datagram { bytes, ..datagram.clone() });
        }
        world.run(0.01);
    }
    expect_sound(&world, ends);
    let ignored: u64 = (0..2).map(|n| world[ends[n]].ignored() - before[n]).sum();
    assert!(ignored >= 3 * genuine.len() as u64);
}

#[test]
fn a_wrong_or_missing_key_fails_the_caller_and_the_other_end_waits_on() {
    for (at_callee, at_caller, why) in
        [(OURS, OTHER, "the key is wrong"), (OURS, None, "a key is needed"), (None, OURS, "key")]
    {
        for in_a_room in [false, true] {
            let mut world = World::default();
            let callee = if in_a_room {
                server(&mut world, at_callee.clone(), 1)
            } else {
                first(&mut world, at_callee.clone())
            };
            let caller = if in_a_room {
                guest(&mut world, at_caller.clone(), 0)
            } else {
                second(&mut world, at_caller.clone())
            };
            world.run(4.8);
            assert!(
                world[caller].endpoint.is_over() && world[caller].logged(why) == 1,
                "{:?}",
                world[caller].log()
            );
            assert!([callee, caller].iter().all(|&node| world[node].heard.is_empty()));
            assert!(!world[callee].endpoint.is_over() && world[callee].log().len() <= 1);

            world.kill(caller);
            let ends = match in_a_room {
                true => [0, 1].map(|n| guest(&mut world, at_callee.clone(), n)),
                false => [callee, second(&mut world, at_callee.clone())],
            };
            world.run(1.5);
            expect_sound(&world, ends);
        }
    }
}

#[test]
fn a_private_room_outlasts_a_restart_a_move_and_the_loss_of_udp() {
    let mut world = World::default();
    world.tap = Some(Vec::new());
    let old = server(&mut world, OURS, 1);
    let guests = [0, 1].map(|n| guest(&mut world, OURS, n));
    world[guests[0]].blocked = vec![Port::Media];
    world.run(5.0);
    expect_sound(&world, guests);
    world.kill(old);
    server(&mut world, OURS, 2);
    world.run(1.5);
    expect_sound(&world, guests);
    world[guests[1]].address = address(9);
    world.run(1.5);
    expect_sound(&world, guests);
    world[guests[1]].blocked = vec![Port::Media];
    world.run(4.0);
    expect_sound(&world, guests);
    assert!(guests.iter().all(|&node| world[node].logged("falling back to TCP") == 1));
    expect_nothing_in_the_clear(&world.tap.unwrap());
}

#[test]
fn a_link_never_encrypts_one_number_twice() {
    use super::handshake::{Initiation, Responder};

    let key = OURS.unwrap();
    let (_, mut link) =
        Responder::check(&key, &Initiation::new(&key).unwrap().message).unwrap().answer().unwrap();
    let mut outbox = Outbox::default();
    let sent = [7, 8, 8, 7, 9].map(|sequence| {
        link.send(
            Route::media(address(0)),
            &[0x80, 0, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 1, 5],
            &mut outbox,
        );
        outbox.next_datagram().is_some()
    });
    assert_eq!(sent, [true, true, false, false, true]);
}

fn released_key() -> Key {
    Key::read(released::read("1e8a0b4/conf.key").as_bytes()).unwrap()
}

#[test]
fn a_released_callers_initiation_is_answered() {
    let mut world = World::default();
    world.tap = Some(Vec::new());
    first(&mut world, Some(released_key()));
    let bytes = released::datagrams("1e8a0b4/initiation.txt", "client").remove(0);
    world.inject(&Datagram { from: address(0), to: Route::media(SERVER.parse().unwrap()), bytes });
    world.run(0.01);
    assert!(matches!(
        SecurePacket::parse(&world.tap.unwrap()[0].bytes),
        Some(SecurePacket::Response(_))
    ));
}

/// The recording was made by a caller whose ephemeral key was 32 sevens.
#[test]
fn all_that_a_released_server_sends_on_a_link_opens() {
    let [sent, received] =
        ["client", "server"].map(|end| released::datagrams("1e8a0b4/private.txt", end));
    let mut initiation = handshake::Initiation::with_ephemeral_key(&released_key(), &[7; 32]);
    assert_eq!(initiation.as_ref().unwrap().message, sent[0][3..]);
    let mut link = handshake::Initiation::finish(&mut initiation, &received[0][3..]).unwrap();
    let mut outbox = Outbox::default();
    link.send(Route::media(address(0)), &[], &mut outbox);
    assert_eq!(outbox.next_datagram().unwrap().1, sent[1]);

    let opened = Vec::from_iter(received[1..].iter().map(|datagram| {
        let mut plain = Vec::new();
        assert!(link.open(Time::ZERO, datagram, &mut plain));
        plain
    }));
    assert!(opened[2].starts_with(br#"{"conf":1,"type":"welcome""#));
    assert!(opened[4].windows(8).any(|text| text == b"room@lab"));
    assert_eq!(Packet::parse(&opened[9]).unwrap().payload, [0xd5; 160]);
}

#[test]
fn a_steady_call_allocates_nothing_with_or_without_a_key() {
    for (key, format, delay) in [
        (None, Format::L16, Delay::Fixed(Duration::from_millis(100))),
        (OURS, Format::L16, Delay::Fixed(Duration::from_millis(100))),
        (None, Format::OPUS, Delay::Adaptive),
        (OURS, Format::OPUS, Delay::Adaptive),
    ] {
        let mut world = World::default();
        for (role, at, part) in [
            (None, address(0), calling(false)),
            (Some(Role::First), SERVER.parse().unwrap(), FIRST),
        ] {
            let mut config = Config {
                multiplex: key.is_some(),
                playout: PlayoutConfig::new(delay),
                ..config("n", SERVER, format)
            };
            config.role = role.unwrap_or(config.role);
            config.identity.ssrc = config.role.ssrc();
            config.sending.quality.effort = 0;
            let node = add(&mut world, at, key.clone(), part, |now| Call::new(config, now));
            world[node].tone = (TONES[node], 0.5);
        }
        // The delay estimator's history is full after 30 s.
        world.run(32.0);
        let allocations = allocation_counter::measure(|| world.run(8.0));
        assert_eq!(allocations.count_total, 0, "{format}, key: {}", key.is_some());
        expect_sound(&world, [0, 1]);
    }
}

#[test]
fn a_caller_who_misses_the_end_of_a_call_is_heard_and_answered_in_the_next() {
    let (mut world, ends) = call();
    let now = world.now;
    let Node { endpoint, host, .. } = &mut world[ends[0]];
    endpoint.hang_up(now);
    host.driver.restart(now, &mut **endpoint);
    (host.microphone, host.speaker) = Default::default();
    world.run(4.0);
    expect_sound(&world, ends);
}

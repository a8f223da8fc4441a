//! Calls and rooms on paths with a long round trip, and what may start a new handshake.

use super::*;
use crate::io::impair::Impairment;
use crate::wire::secure::{LinkId, Refusal};

/// Gives what each node sends half of the round trip.
fn set_round_trip(world: &mut World, nodes: &[usize], seconds: f64) {
    for &node in nodes {
        world[node].link.impairment.delay = Duration::from_secs_f64(seconds / 2.0);
    }
}

fn add_loss_and_reordering(world: &mut World, nodes: &[usize]) {
    for &node in nodes {
        let link = &mut world[node].link.impairment;
        *link = Impairment { loss: 0.05, jitter: Duration::from_millis(50), ..*link };
    }
}

fn secure_packets(world: &World) -> impl Iterator<Item = SecurePacket<'_>> {
    world.tap.iter().flatten().filter_map(|datagram| SecurePacket::parse(&datagram.bytes))
}

/// How many sets of keys have been used.
fn links(world: &World) -> usize {
    let ids = secure_packets(world).filter_map(|packet| match packet {
        SecurePacket::Sealed { link, .. } => Some(link),
        _ => None,
    });
    HashSet::<LinkId>::from_iter(ids).len()
}

fn initiations(world: &World) -> usize {
    secure_packets(world).filter(|packet| matches!(packet, SecurePacket::Initiation(_))).count()
}

fn tapped() -> World {
    let mut world = World::default();
    world.tap = Some(Vec::new());
    world
}

#[track_caller]
fn expect_steady_sound(world: &mut World, ends: [usize; 2], seconds: usize) {
    for _ in 0..2 * seconds {
        world.run(0.5);
        expect_sound(world, ends);
    }
}

#[test]
fn a_call_on_a_slow_path_has_one_handshake_and_no_gap() {
    for round_trip in [1.2, 2.0, 4.0] {
        for is_lossy in [false, true] {
            let mut world = tapped();
            let ends = [first(&mut world, OURS), second(&mut world, OURS)];
            set_round_trip(&mut world, &ends, round_trip);
            if is_lossy {
                add_loss_and_reordering(&mut world, &ends);
            }
            world.run(round_trip + 0.5);
            let at_first = initiations(&world);
            world.run(2.0 * round_trip + 1.0);
            expect_steady_sound(&mut world, ends, 12);
            assert_eq!((links(&world), initiations(&world)), (1, at_first), "{round_trip}");
        }
    }
}

#[test]
fn a_room_on_a_slow_path_is_joined_once_and_over_udp() {
    for key in [OURS, None] {
        for round_trip in [1.2, 2.0, 4.0] {
            let mut world = tapped();
            let host = server(&mut world, key.clone(), 1);
            let guests = [0, 1].map(|n| guest(&mut world, key.clone(), n));
            let nodes = [host, guests[0], guests[1]];
            set_round_trip(&mut world, &nodes, round_trip);
            add_loss_and_reordering(&mut world, &nodes);
            world.run(5.0 * round_trip + 2.0);
            expect_steady_sound(&mut world, guests, 8);
            assert_eq!(links(&world), if key.is_some() { 2 } else { 0 });
            for node in guests {
                let mut log = world[node].log();
                log.retain(|line| !line.starts_with("Participants"));
                assert!(log.len() == 1 && log[0].contains("over UDP"), "{round_trip}: {log:?}");
            }
        }
    }
}

#[test]
fn a_round_trip_that_grows_in_a_call_or_a_room_changes_no_keys() {
    for in_a_room in [false, true] {
        let mut world = tapped();
        let nodes = match in_a_room {
            true => {
                let host = server(&mut world, OURS, 1);
                vec![guest(&mut world, OURS, 0), guest(&mut world, OURS, 1), host]
            }
            false => vec![first(&mut world, OURS), second(&mut world, OURS)],
        };
        add_loss_and_reordering(&mut world, &nodes);
        world.run(2.0);
        let before = links(&world);
        for round_trip in [4.0, 0.1, 2.0, 3.0] {
            set_round_trip(&mut world, &nodes, round_trip);
            world.run(8.0);
            expect_steady_sound(&mut world, [nodes[0], nodes[1]], 2);
        }
        assert_eq!(links(&world), before);
        assert!(nodes.iter().all(|&node| world[node].logged("TCP") == 0));
    }
}

#[test]
fn on_a_slow_path_either_end_may_restart_or_move() {
    let mut world = tapped();
    let mut ends = [first(&mut world, OURS), second(&mut world, OURS)];
    set_round_trip(&mut world, &ends, 2.0);
    world.run(8.0);
    world.kill(ends[0]);
    ends[0] = first(&mut world, OURS);
    set_round_trip(&mut world, &ends, 2.0);
    world.run(10.0);
    expect_steady_sound(&mut world, ends, 3);
    for node in [ends[1], ends[0]] {
        world[node].address.set_ip([192, 0, 2, 100 + node as u8].into());
        world.run(5.0);
        expect_steady_sound(&mut world, ends, 3);
    }
    assert_eq!(links(&world), 2);
}

#[test]
fn neither_an_outage_nor_a_slow_path_that_has_passed_delays_a_later_recovery() {
    for (round_trip, loss) in [(0.0, 1.0), (4.0, 0.0)] {
        let (mut world, mut ends) = call();
        for (round_trip, loss) in [(round_trip, loss), (0.0, 0.0)] {
            set_round_trip(&mut world, &ends, round_trip);
            ends.iter().for_each(|&node| world[node].link.impairment.loss = loss);
            world.run(20.0);
        }
        world.kill(ends[0]);
        ends[0] = first(&mut world, OURS);
        world.run(1.4);
        expect_sound(&world, ends);
    }
}

#[test]
fn nothing_unauthenticated_starts_a_handshake_on_a_working_link() {
    for (round_trip, is_callee_silent) in [(0.0, false), (0.0, true), (2.0, false), (2.0, true)] {
        let mut world = tapped();
        let mut config = Config { role: Role::First, ..end(&OURS) };
        config.identity.ssrc = Role::First.ssrc();
        config.sending.skip_silence = is_callee_silent;
        let at = SERVER.parse().unwrap();
        let callee = add(&mut world, at, OURS, FIRST, |now| Call::new(config, now));
        let caller = second(&mut world, OURS);
        set_round_trip(&mut world, &[callee, caller], round_trip);
        world.run(8.0);

        let mut forged = world.tap.replace(Vec::new()).unwrap();
        forged.dedup_by_key(|datagram| is_media(&datagram.bytes));
        for refusal in [Refusal::KeyNeeded, Refusal::WrongKey, Refusal::KeyUnwanted] {
            let mut bytes = Vec::new();
            SecurePacket::Refusal(refusal).write(&mut bytes);
            forged.push(Datagram { from: at, to: Route::media(address(0)), bytes });
        }
        for _ in 0..100 {
            for datagram in &forged {
                let mut altered = datagram.clone();
                *altered.bytes.last_mut().unwrap() ^= 1;
                world.inject(datagram);
                world.inject(&altered);
            }
            world.run(0.07);
        }
        assert_eq!((initiations(&world), links(&world)), (0, 1), "{round_trip}");
        assert!(world[callee].hears(TONES[1]) > 0.4 && world[caller].log().is_empty());
    }
}

#[test]
fn old_keys_carry_the_sound_while_new_ones_are_unproven() {
    let (mut world, [callee, caller]) = call();
    world.run(10.0);
    // Only a handshake response gets through to the caller, so it takes new keys.
    world[callee].link.impairment.loss = 1.0;
    world.run(1.5);
    let is_response = |datagram: &&Datagram| {
        matches!(SecurePacket::parse(&datagram.bytes), Some(SecurePacket::Response(_)))
    };
    let response = world.tap.iter().flatten().rfind(is_response).unwrap().clone();
    // The callee then forgets those keys, among many other handshakes.
    world[caller].stopped = true;
    for _ in 0..300 {
        let mut bytes = Vec::new();
        let initiation = handshake::Initiation::new(&OURS.unwrap()).unwrap();
        SecurePacket::Initiation(&initiation.message).write(&mut bytes);
        world.inject(&Datagram { from: address(7), to: Route::media(response.from), bytes });
        world.run(0.002);
    }
    world.inject(&response);
    world[caller].stopped = false;
    world[callee].link.impairment.loss = 0.0;
    world.run(1.0);
    expect_steady_sound(&mut world, [callee, caller], 10);
    assert_eq!(links(&world), 2);
}

#[test]
fn a_members_packet_from_anothers_address_costs_neither_their_keys() {
    let mut world = tapped();
    server(&mut world, OURS, 1);
    let guests = [0, 1].map(|n| guest(&mut world, OURS, n));
    world.run(12.0);
    world.tap = Some(Vec::new());
    world[guests[0]].link.impairment.delay = Duration::from_millis(1100);
    world.run(1.05);
    let is_hello = |sent: &&Datagram| sent.from == address(0) && !is_media(&sent.bytes);
    let copy = world.tap.iter().flatten().rfind(is_hello).unwrap().clone();
    world.inject(&Datagram { from: address(1), ..copy });
    world.run(4.0);
    expect_steady_sound(&mut world, guests, 2);
    assert_eq!(links(&world), 2);
}

#[test]
fn an_address_whose_keys_work_is_sent_no_refusal() {
    let (mut world, _) = call();
    world.run(10.0);
    let mut forged = [(); 2].map(|()| Vec::new());
    SecurePacket::Sealed { link: 1, counter: 1, ciphertext: &[0; 16] }.write(&mut forged[0]);
    SecurePacket::Initiation(&[0; crate::wire::secure::HANDSHAKE_SIZE]).write(&mut forged[1]);
    for bytes in forged.into_iter().chain([b"{}".into()]) {
        for from in [address(0), address(1)] {
            let to = Route::media(SERVER.parse().unwrap());
            world.inject(&Datagram { from, to, bytes: bytes.clone() });
        }
    }
    world.run(0.1);
    let refusals = world.tap.iter().flatten().filter(|sent| sent.bytes[0] == b'{');
    assert_eq!(Vec::from_iter(refusals.map(|sent| sent.to.remote)), [address(1); 3]);
}

/// A released caller does this on a slow path.
#[test]
fn a_caller_who_initiates_again_while_using_new_keys_gets_no_response() {
    let (mut world, _) = call();
    let mut bytes = Vec::new();
    let initiation = handshake::Initiation::new(&OURS.unwrap()).unwrap();
    SecurePacket::Initiation(&initiation.message).write(&mut bytes);
    let again = Datagram { from: address(0), to: Route::media(SERVER.parse().unwrap()), bytes };
    let responses = [(); 2].map(|()| {
        world.tap = Some(Vec::new());
        world.inject(&again);
        world.run(10.0);
        secure_packets(&world).filter(|packet| matches!(packet, SecurePacket::Response(_))).count()
    });
    assert_eq!(responses, [0, 1]);
}

#[test]
fn keys_are_replaced_after_a_long_outage_and_no_packet_is_lost_to_that() {
    let (mut world, ends) = call();
    set_round_trip(&mut world, &ends, 2.0);
    for (loss, seconds) in [(1.0, 35.0), (0.0, 0.0)] {
        ends.iter().for_each(|&node| world[node].link.impairment.loss = loss);
        world.run(seconds);
    }
    let is_handshake = |sent: &&Datagram| {
        matches!(
            SecurePacket::parse(&sent.bytes),
            Some(SecurePacket::Initiation(_) | SecurePacket::Response(_))
        )
    };
    let ignored = |world: &World| ends.map(|node| world[node].ignored()).iter().sum::<u64>();
    let before = ignored(&world);
    world.tap = Some(Vec::new());
    world.run(12.0);
    let handshakes = world.tap.iter().flatten().filter(is_handshake).count() as u64;
    assert_eq!((ignored(&world) - before, links(&world)), (handshakes, 2));
    expect_sound(&world, ends);
}

#[test]
fn any_number_of_missed_wraps_is_found_without_new_keys() {
    use handshake::{Initiation, Responder};

    let key = OURS.unwrap();
    let mut initiation = Initiation::new(&key);
    let responder = Responder::check(&key, &initiation.as_ref().unwrap().message).unwrap();
    let (response, mut receiver) = responder.answer().unwrap();
    let mut sender = Initiation::finish(&mut initiation, &response).unwrap();
    let mut outbox = Outbox::default();
    let mut send = |index: u32| {
        let [.., high, low] = index.to_be_bytes();
        sender.send(
            Route::media(address(0)),
            &[0x80, 0, high, low, 0, 0, 0, 0, 0, 0, 0, 1],
            &mut outbox,
        );
        outbox.next_datagram().unwrap().1.to_vec()
    };
    let mut opens = |datagram: &[u8]| receiver.open(Time::ZERO, datagram, &mut Vec::new());
    let first = send(0);
    assert!(opens(&first));
    (1..=12).for_each(|quarter| _ = send(quarter << 14));
    let opened = [1, 2, 3, 4].map(|n| opens(&send((3 << 16) + n)));
    assert_eq!(opened, [false, false, true, true]);
    assert!(!(0..100).any(|_| opens(&first)));
}

#[test]
fn a_forged_refusal_does_not_end_a_call_before_the_response_can_come() {
    let mut world = tapped();
    let ends = [first(&mut world, OURS), second(&mut world, OURS)];
    set_round_trip(&mut world, &ends, 2.0);
    world.run(0.1);
    let mut bytes = Vec::new();
    SecurePacket::Refusal(Refusal::WrongKey).write(&mut bytes);
    world.inject(&Datagram { from: SERVER.parse().unwrap(), to: Route::media(address(0)), bytes });
    world.run(7.0);
    expect_sound(&world, ends);
}

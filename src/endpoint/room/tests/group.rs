//! Conferences with no server.

use super::*;
use crate::endpoint::Event;
use crate::endpoint::call::Call;
use crate::io::impair::{Emulator, Impairment};
use crate::media::mix::Fader;
use crate::wire::rtcp;

fn member(world: &mut World, n: usize, ssrc: u32, format: Format) -> usize {
    world.run(0.0073);
    let mut config = Config { seed: n as u64, ..config(&format!("m{n}"), GROUP, format) };
    config.identity.ssrc = Ssrc(ssrc);
    let node = world.add(address(n), Group::new(config, address(n), world.now));
    let group = Route::media(GROUP.parse().unwrap());
    world[node].groups = vec![group.remote, group.for_rtcp().unwrap().remote];
    world[node].tone = TONES.get(n).map_or((0.0, 0.0), |&hertz| (hertz, LEVEL));
    node
}

#[test]
fn members_hear_the_others_and_learn_who_comes_and_goes() {
    let mut world = World::default();
    let formats = [Format::OPUS, Format::PCMA, Format::L16, Format::G722];
    let nodes: Vec<_> = (0..4).map(|n| member(&mut world, n, 100 + n as u32, formats[n])).collect();
    world.run(4.0);
    expect_exactly_the_others(&world, &nodes);
    assert_eq!(last_list(&world, 0), "Participants (4): m0, m1, m2, m3");

    let now = world.now;
    world[3].endpoint.hang_up(now);
    world.kill(2);
    world.run(1.0);
    expect_exactly_the_others(&world, &nodes[..2]);
    assert_eq!(
        (world[0].logged("m3 left"), &last_list(&world, 0)[..]),
        (1, "Participants (3): m0, m1, m2")
    );
    world.run(30.0);
    assert_eq!(
        (world[0].logged("m2 timed out"), &last_list(&world, 0)[..]),
        (1, "Participants (2): m0, m1")
    );
}

#[test]
fn a_collision_of_ssrcs_is_resolved() {
    let mut world = World::default();
    let nodes = [7, 7, 8]
        .into_iter()
        .enumerate()
        .map(|(n, ssrc)| member(&mut world, n, ssrc, Format::PCMA));
    let nodes: Vec<_> = nodes.collect();
    world.run(8.0);
    expect_exactly_the_others(&world, &nodes);
    assert!((1..=2).contains(&(world[0].logged("in use") + world[1].logged("in use"))));
    let mut names: Vec<_> =
        world[2].endpoint.participants().into_iter().map(|other| other.name).collect();
    names.sort();
    assert_eq!(names, ["m0", "m1"]);
}

#[test]
fn a_plain_sender_is_heard_and_a_member_can_be_turned_down() {
    let mut world = World::default();
    let nodes = [0, 1].map(|n| member(&mut world, n, 100 + n as u32, Format::PCMA));
    let plain = world.add(address(2), Call::new(config("", GROUP, Format::PCMU), world.now));
    world[plain].tone = (TONES[2], LEVEL);
    world[plain].blocked = vec![Port::Control];
    let now = world.now;
    world.run(0.1);
    world[0]
        .endpoint
        .handle_command(now, Command::SetFader(Ssrc(101), Fader { volume: 0, pan: 0 }))
        .unwrap();
    world.run(2.0);
    assert_eq!(nodes.map(|node| tones_at(&world, node)), [vec![2], vec![0, 2]]);
}

#[test]
fn reports_keep_to_their_share_as_the_group_grows() {
    let mut world = World::default();
    (0..24).for_each(|n| _ = member(&mut world, n, 100 + n as u32, Format::PCMA));
    world.run(30.0);
    let [mut bytes, mut feedback, mut media] = [0; 3];
    for _ in 0..60 {
        for datagram in traffic(&mut world) {
            let sum = match rtcp::Compound::parse(&datagram.bytes) {
                Ok(compound) if compound.is_feedback() => &mut feedback,
                Ok(_) => &mut bytes,
                Err(_) => &mut media,
            };
            *sum += datagram.bytes.len() + 28;
        }
    }
    assert!((1..media / 10).contains(&feedback), "{feedback} bytes beside {media}");
    assert!((250..500).contains(&(bytes / 60)), "{} bytes a second", bytes / 60);
}

#[test]
fn a_talker_is_heard_however_many_silent_senders_came_first() {
    let mut world = World::default();
    (6..42).for_each(|n| _ = member(&mut world, n, 100 + n as u32, Format::PCMA));
    world.run(1.0);
    member(&mut world, 0, 100, Format::PCMA);
    let plain = world.add(address(1), Call::new(config("", GROUP, Format::PCMU), world.now));
    world[plain].tone = (TONES[1], LEVEL);
    world[plain].blocked = vec![Port::Control];
    world.run(1.5);
    assert_eq!(tones_at(&world, 0), [0, 1]);
    world.run(6.0);
    assert!(last_list(&world, 0).ends_with("192.0.2.11"));
}

#[test]
fn an_unknown_payload_type_is_reported_once_and_junk_makes_no_member() {
    let mut world = World::default();
    let listener = member(&mut world, 0, 100, Format::PCMA);
    let mut random = fastrand::Rng::with_seed(1);
    world.add(address(1), Call::new(config("", GROUP, Format::PCMU.at_rate(16000)), world.now));
    for _ in 0..20_000 {
        let bytes = Vec::from_iter((0..172).map(|_| random.u8(..)));
        world.inject(&Datagram {
            from: address(9),
            to: Route::media(GROUP.parse().unwrap()),
            bytes,
        });
        world.run(0.00005);
    }
    let warnings =
        world[listener].events.iter().filter(|event| matches!(event, Event::Unplayable { .. }));
    assert_eq!((warnings.count(), world[listener].endpoint.participants().len()), (1, 1));
}

#[test]
fn a_congested_member_who_leaves_no_longer_holds_the_rate_down() {
    let mut world = World::default();
    let nodes = [0, 1].map(|n| member(&mut world, n, 100 + 8 * n as u32, Format::OPUS));
    world[nodes[1]].tone.1 = 0.0;
    let packets_sent = |world: &mut World| {
        traffic(world).iter().filter(|datagram| datagram.from == address(0)).count()
    };
    world.run(8.0);
    let congested = member(&mut world, 6, 7, Format::OPUS);
    world[congested].tone.1 = 0.0;
    world.run(3.0);
    world[congested].downlink =
        Some(Emulator::new(Impairment { rate: Some(32_000), ..Impairment::default() }));
    let log = Vec::from_iter((0..20).map(|_| {
        (packets_sent(&mut world), world[congested].downlink.as_ref().unwrap().queue(world.now))
    }));
    assert!(log[19].0 < 30, "{log:?}");
    let now = world.now;
    world[congested].endpoint.hang_up(now);
    world.run(2.0);
    assert_eq!(packets_sent(&mut world), 50, "{log:?}");
}

#[test]
fn a_group_repairs_for_its_worst_member_until_one_comes_who_cannot_take_that() {
    let mut world = World::default();
    let nodes = [0, 1, 2].map(|n| member(&mut world, n, 100 + 8 * n as u32, Format::PCMA));
    let far = Impairment { loss: 0.15, delay: Duration::from_millis(80), ..Impairment::default() };
    world[nodes[2]].downlink = Some(Emulator::new(far));
    let largest = |world: &mut World| {
        let own = traffic(world).into_iter().filter(|datagram| datagram.from == address(0));
        own.map(|datagram| datagram.bytes.len()).max().unwrap()
    };
    world.run(20.0);
    assert!(largest(&mut world) > 320);
    expect_exactly_the_others(&world, &nodes);
    let plain = world.add(address(3), Call::new(config("", GROUP, Format::PCMU), world.now));
    world[plain].blocked = vec![Port::Control];
    world.run(0.2);
    assert_eq!(largest(&mut world), 180);
}

#[test]
fn a_group_holds_together_at_a_round_trip_of_2_s() {
    let mut world = World::default();
    let nodes = [7, 8, 9].map(|n| member(&mut world, n as usize - 7, n, Format::PCMA));
    for node in nodes {
        let link = &mut world[node].link.impairment;
        *link = Impairment { delay: Duration::from_secs(1), loss: 0.05, ..*link };
    }
    world.run(40.0);
    expect_exactly_the_others(&world, &nodes);
    for node in nodes {
        assert!(last_list(&world, node).contains("(3)"));
        assert_eq!(["timed out", "in use"].map(|words| world[node].logged(words)), [0, 0]);
    }
}

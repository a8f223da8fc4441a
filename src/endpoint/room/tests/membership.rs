//! Joining, leaving, and all that can go wrong between.

use super::*;

#[test]
fn a_refusal_gives_its_reason() {
    let mut room = Room::new(RoomConfig { max_members: 2, ..settings() }, &[Format::PCMA]);
    let twin = room.join_as("G0", Format::PCMA, Transports::UdpOrTcp);
    let [second, third] = [(); 2].map(|()| room.join(Format::PCMA, Transports::UdpOrTcp));
    room.world.run(1.0);
    for (node, why) in [(twin, "the name G0 is taken"), (third, "the room is full")] {
        assert!(room.world[node].endpoint.is_over());
        assert_eq!([node, room.server].map(|node| room.world[node].logged(why)), [1, 1]);
    }
    assert_eq!(last_list(&room.world, second), "Participants (2): g0, g2");
}

#[test]
fn an_address_that_cannot_receive_gets_no_audio_and_no_more_than_it_sent() {
    let mut room = Room::of_three();
    let hello = br#"{"conf":1,"type":"hello","name":"x","token":"0123456789abcdef","payload_type":8,"format":"PCMA/8000"}"#;
    for bytes in [&hello[..], br#"{"conf":2}"#] {
        room.world.inject(&Datagram {
            from: address(9),
            to: Route::media(SERVER.parse().unwrap()),
            bytes: bytes.to_vec(),
        });
    }
    let answers: Vec<_> = traffic(&mut room.world)
        .into_iter()
        .filter(|datagram| datagram.to.remote == address(9))
        .collect();
    assert!(answers.len() == 1 && answers[0].bytes.len() < hello.len());
    assert_eq!(room.world[room.server].endpoint.participants().len(), 3);
}

#[test]
fn everyone_learns_the_names_though_a_third_of_all_packets_is_lost() {
    let mut room = Room::new(settings(), &[]);
    room.world[room.server].link.impairment.loss = 0.33;
    for n in 0..30 {
        let node = room.join_as(&format!("{n:060}"), Format::PCMA, Transports::UdpOrTcp);
        room.world[node].link.impairment.loss = 0.33;
    }
    room.world.run(6.0);
    for node in room.guests.drain(..10) {
        let now = room.world.now;
        room.world[node].endpoint.hang_up(now);
    }
    room.world.run(14.0);
    let present = room.world[room.server].endpoint.participants();
    let names: Vec<_> = present.into_iter().map(|participant| participant.name).collect();
    for &node in &room.guests {
        assert_eq!(
            last_list(&room.world, node),
            format!("Participants (20): {}", names.join(", "))
        );
    }
}

#[test]
fn leaving_is_immediate_and_vanishing_takes_a_time_out() {
    let mut room = Room::of_three();
    let stays = room.guests[0];
    let now = room.world.now;
    room.world[room.guests[1]].endpoint.hang_up(now);
    room.world.run(0.25);
    assert_eq!(
        (room.world[room.server].logged("g1 left"), &last_list(&room.world, stays)[..]),
        (1, "Participants (2): g0, g2")
    );

    let newcomer = room.join(Format::PCMA, Transports::UdpOrTcp);
    room.world.kill(room.guests[2]);
    room.world.run(1.0);
    assert_eq!([stays, newcomer].map(|node| tones_at(&room.world, node)), [[3], [0]]);
    room.world.run(4.5);
    assert_eq!(
        (room.world[room.server].logged("g2 timed out"), &last_list(&room.world, stays)[..]),
        (1, "Participants (2): g0, g3")
    );
}

#[test]
fn an_empty_room_has_nothing_to_wake_for() {
    let mut room = Room::of_three();
    room.guests.iter().for_each(|&node| room.world.kill(node));
    room.world.run(6.0);
    assert_eq!(room.world[room.server].endpoint.poll_timeout(), None);
}

#[test]
fn a_guest_whose_address_changes_carries_on() {
    let mut room = Room::of_three();
    let mover = room.guests[0];
    let ssrc = room.ssrc("g0");
    room.world[mover].address = address(50);
    room.world.run(1.2);
    room.expect_all_hear_the_others();
    assert_eq!(
        (room.ssrc("g0"), room.world[room.server].logged("g0 moved to 192.0.2.60")),
        (ssrc, 1)
    );
}

#[test]
fn guests_rejoin_a_server_that_has_restarted() {
    for outage in [0.0, 1.0, 60.0] {
        let mut room = Room::of_three();
        room.world.kill(room.server);
        room.world.run(outage);
        room.start_server(RoomConfig { secret: 2, ..settings() }, None);
        room.world.run(1.5);
        room.expect_all_hear_the_others();
        assert!(room.guests.iter().all(|&node| room.world[node].logged("Rejoined") == 1
            && last_list(&room.world, node).contains("(3)")));
    }
}

#[test]
fn a_stall_of_the_server_drops_nobody_and_leaves_no_delay() {
    let mut room = Room::of_three();
    let talker = room.guests[0];
    let listener = room.guests[1];
    room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    let before = room.world.delay(talker, listener);
    room.guests.iter().for_each(|&node| room.world[node].tone = (TONES[node - 1], LEVEL));
    room.world[room.server].stopped = true;
    room.world.run(2.0);
    room.world[room.server].stopped = false;
    room.world.run(1.0);
    room.expect_all_hear_the_others();
    room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    let after = room.world.delay(talker, listener);
    assert!(after <= before + Duration::from_millis(25), "{before:?}, then {after:?}");
    assert_eq!(room.world[room.server].log().len(), 3);
}

#[test]
fn without_udp_a_guest_falls_back_to_tcp_and_says_so() {
    let mut room = Room::new(settings(), &[Format::PCMA; 2]);
    room.join(Format::PCMA, Transports::Tcp);
    room.world.run(1.0);
    room.world[room.guests[1]].blocked = vec![Port::Media];
    let blocked = room.join(Format::PCMA, Transports::UdpOrTcp);
    room.world[blocked].blocked = vec![Port::Media];
    room.world.run(8.0);
    room.expect_all_hear_the_others();
    assert_eq!(
        Vec::from_iter(
            room.guests.iter().map(|&node| room.world[node].logged("falling back to TCP"))
        ),
        [0, 1, 0, 1]
    );
}

#[test]
fn with_no_server_a_guest_gives_up() {
    let mut room = Room::new(settings(), &[]);
    room.world.kill(room.server);
    let guest = room.join(Format::PCMA, Transports::UdpOrTcp);
    room.world.run(5.0);
    assert!(
        room.world[guest].endpoint.is_over() && room.world[guest].logged("no room answers") == 1
    );
}

#[test]
fn a_removed_guest_stays_out_even_if_the_news_is_lost() {
    let mut room = Room::of_three();
    let server = room.server;
    let removed = room.guests[2];
    room.world[removed].blocked = vec![Port::Media];
    room.command(server, moderate(Moderation::Remove, "g2"));
    room.world[removed].blocked.clear();
    room.world.run(1.0);
    assert!(
        room.world[removed].endpoint.is_over()
            && room.world[removed].logged("has removed you") == 1
    );
    expect_exactly_the_others(&room.world, &room.guests[..2]);
}

#[test]
fn two_seconds_after_a_partition_sound_and_delay_are_as_before() {
    for outage in [1.0, 3.0, 30.0] {
        let mut room = Room::new(settings(), &[Format::OPUS; 2]);
        let [near, far] = [room.guests[0], room.guests[1]];
        room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
        room.world.run(3.0);
        let before = [room.world.delay(near, far), room.world.delay(far, near)];
        room.world[far].blocked = vec![Port::Media, Port::Stream];
        room.world.run(outage);
        room.world[far].blocked.clear();
        room.world.run(1.5);
        let after = [room.world.delay(near, far), room.world.delay(far, near)];
        assert!(
            (0..2).all(|way| after[way] <= before[way] + Duration::from_millis(20)),
            "{outage}: {before:?}, then {after:?}"
        );
        assert_eq!(
            room.world[far].endpoint.audio().unwrap().capture_block(),
            Some((Format::OPUS.spec(1), 960))
        );
    }
}

#[test]
fn after_a_crash_one_gets_ones_name_back_and_stays_muted() {
    let mut room = Room::of_three();
    let server = room.server;
    let crashed = room.guests[0];
    room.command(server, moderate(Moderation::Mute, "g0"));
    room.world.kill(crashed);
    let again = room.join_as("g0", Format::PCMA, Transports::UdpOrTcp);
    room.world.run(3.5);
    assert_eq!(
        [again, room.guests[1]].map(|node| tones_at(&room.world, node)),
        [vec![1, 2], vec![2]]
    );
    assert_eq!(["nobody hears you", "TCP"].map(|words| room.world[again].logged(words)), [1, 0]);
}

#[test]
fn joins_that_come_too_fast_are_refused_and_those_inside_carry_on() {
    let mut room = Room::new(RoomConfig { max_members: 4, ..settings() }, &[Format::PCMA; 3]);
    let mut refused = 0;
    for _ in 0..60 {
        let node = room.join(Format::PCMA, Transports::UdpOrTcp);
        room.world.run(0.001);
        refused += room.world[node].logged("too many are joining");
        let now = room.world.now;
        room.world[node].endpoint.hang_up(now);
    }
    assert!((20..30).contains(&refused), "{refused}");
    room.world.run(1.0);
    expect_exactly_the_others(&room.world, &room.guests[..3]);
}

#[test]
fn one_wild_sequence_number_leaves_a_members_loss_alone() {
    for (jump, amplitude) in [(1000, LEVEL), (20_000, LEVEL), (45_000, 0.0), (2000, 0.0)] {
        // In a room this large, a silent member is counted but not decoded.
        let mut room = Room::new(settings(), &[Format::PCMA; 14]);
        room.world[room.guests[0]].tone.1 = amplitude;
        room.world.run(12.0);
        let is_theirs = |datagram: &Datagram| {
            datagram.from == address(0) && Packet::parse(&datagram.bytes).is_ok()
        };
        let mut wild = traffic(&mut room.world).into_iter().rfind(is_theirs).unwrap();
        let sequence = u16::from_be_bytes([wild.bytes[2], wild.bytes[3]]).wrapping_add(jump);
        wild.bytes[2..4].copy_from_slice(&sequence.to_be_bytes());
        room.world.inject(&wild);
        room.world.run(1.0);
        let loss = room.world[room.server].endpoint.participants()[0].stats.unwrap().loss;
        assert_eq!(loss, 0.0, "after a jump of {jump}");
    }
}

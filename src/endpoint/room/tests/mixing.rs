//! Who hears what in a room.

use super::*;
use crate::media::mix::Fader;
use crate::testing::measure::{largest_click, purity};
use crate::wire::rtcp;

#[test]
fn each_hears_the_others_in_their_own_format() {
    let formats = [
        Format::OPUS,
        Format::PCMA,
        Format::G722,
        Format::L16,
        Format::PCMU.at_rate(5000),
        Format::L8.at_rate(11025),
    ];
    let mut room = Room::new(settings(), &formats);
    room.world.run(3.0);
    room.expect_all_hear_the_others();
    let sent = traffic(&mut room.world);
    for (n, format) in formats.into_iter().enumerate() {
        let packets = rtp_to(&sent, address(n));
        let others: Vec<_> = (0..6)
            .filter(|&other| other != n)
            .map(|other| room.ssrc(&format!("g{other}")))
            .collect();
        assert_eq!((packets.len(), room.world[room.guests[n]].rate), (50, format.rate));
        for packet in packets {
            assert_eq!(packet.header.payload_type, format.payload_type);
            assert!(packet.sources().eq(others.iter().copied()));
        }
    }
}

#[test]
fn a_lone_talker_keeps_their_level_and_four_loud_ones_do_not_clip() {
    let mut room = Room::new(settings(), &[Format::L16; 5]);
    let talkers = room.guests[..4].to_vec();
    let listener = room.guests[4];
    room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    room.world[talkers[0]].tone.1 = 0.95;
    room.world.run(5.0);
    let heard = room.world[listener].recent(Duration::from_secs(1));
    assert!(
        (room.world[listener].hears(TONES[0]) - 0.95).abs() < 0.001
            && purity(&heard, TONES[0], 44100) > 0.9999
    );

    talkers.iter().for_each(|&node| room.world[node].tone.1 = 0.95);
    room.world.run(2.0);
    let heard = room.world[listener].recent(Duration::from_secs(1));
    let in_tones: f32 = TONES[..4].iter().map(|&hertz| purity(&heard, hertz, 44100)).sum();
    assert!(heard.iter().all(|sample| sample.abs() < 0.9) && in_tones > 0.995, "{in_tones}");
}

#[test]
fn the_server_adds_at_most_40_ms() {
    use crate::endpoint::call::Call;

    for format in [Format::PCMA, Format::L16, Format::OPUS] {
        let mut world = World::default();
        let second = config("a", SERVER, format);
        let first = Config { role: Role::First, ..second.clone() };
        let first = world.add(SERVER.parse().unwrap(), Call::new(first, world.now));
        let second = world.add(address(0), Call::new(second, world.now));
        world.run(3.0);
        let direct = world.delay(second, first);

        // Each talker's packets come at another point of the server's frame.
        let mut room = Room::new(settings(), &[format; 6]);
        room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
        room.world.run(3.0);
        for talker in 1..6 {
            let added = room.world.delay(room.guests[talker], room.guests[0]) - direct;
            assert!(added <= Duration::from_millis(40), "{format}: {added:?} on {direct:?}");
        }
    }
}

#[test]
fn in_a_crowd_the_loud_are_heard_at_once_and_listeners_share_one_packet() {
    let mut room = Room::new(settings(), &[Format::PCMA; 40]);
    room.guests[3..6].iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    room.world.run(12.0);
    assert_eq!(tones_at(&room.world, room.guests[39]), [0, 1, 2]);
    assert_eq!(tones_at(&room.world, room.guests[1]), [0, 2]);
    let sent = traffic(&mut room.world);
    assert_eq!(rtp_to(&sent, address(20)), rtp_to(&sent, address(39)));

    room.guests[..3].iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    let delay = room.world.delay(room.guests[30], room.guests[39]);
    assert!(delay < Duration::from_millis(80), "{delay:?}");
}

#[test]
fn a_louder_talker_gets_a_seat_from_a_murmur() {
    let mut room = Room::new(settings(), &[Format::PCMA; 20]);
    room.guests.iter().for_each(|&node| room.world[node].tone = (2300.0, 0.01));
    room.world.run(2.0);
    room.world[room.guests[18]].tone = (TONES[0], LEVEL);
    room.world.run(0.7);
    assert_eq!(tones_at(&room.world, room.guests[19]), [0]);
}

#[test]
fn with_a_group_the_mix_goes_once_and_nobody_hears_themselves() {
    for format in [Format::OPUS, Format::PCMA] {
        let group = GROUP.parse().unwrap();
        let mut room =
            Room::new(RoomConfig { group: Some((group, format)), ..settings() }, &[format; 5]);
        let other_format = room.join(Format::PCMU, Transports::UdpOrTcp);
        room.world.run(3.0);
        room.expect_all_hear_the_others();

        room.guests[2..].iter().for_each(|&node| room.world[node].tone.1 = 0.0);
        room.world.run(4.0);
        let sent = traffic(&mut room.world);
        let counts: Vec<_> =
            (0..6).map(address).chain([group]).map(|to| rtp_to(&sent, to).len()).collect();
        assert_eq!(counts, [50, 50, 0, 0, 0, 50, 50]);
        for node in [room.guests[4], other_format] {
            assert_eq!(tones_at(&room.world, node), [0, 1]);
        }
        // Not for a moment, either, when they begin to talk.
        room.guests[..2].iter().for_each(|&node| room.world[node].tone.1 = 0.0);
        room.world.run(1.0);
        room.world[room.guests[3]].tone.1 = 0.5;
        room.world.run(1.0);
        assert!(
            room.world[room.guests[3]]
                .recent(Duration::from_secs(1))
                .iter()
                .all(|sample| sample.abs() < 0.015)
        );
        assert!(room.world[room.guests[4]].hears(TONES[3]) > 0.4);
    }
}

#[test]
fn a_guest_whom_the_group_does_not_reach_gets_unicast() {
    let group = Some((GROUP.parse().unwrap(), Format::PCMA));
    let mut room = Room::new(RoomConfig { group, ..settings() }, &[Format::PCMA; 3]);
    let cut_off = room.guests[2];
    room.world[cut_off].blocked = vec![Port::Group];
    room.world[cut_off].tone.1 = 0.0;
    room.world.run(4.0);
    assert_eq!(
        (tones_at(&room.world, cut_off), room.world[cut_off].logged("by unicast")),
        (vec![0, 1], 1)
    );
}

#[test]
fn the_operator_takes_part() {
    let mut room = Room { world: World::default(), server: 0, guests: Vec::new() };
    room.start_server(settings(), Some(48000));
    (0..2).for_each(|_| _ = room.join(Format::PCMU, Transports::UdpOrTcp));
    room.world[room.server].tone = (TONES[2], LEVEL);
    room.world.run(2.0);
    expect_exactly_the_others(&room.world, &[room.guests[0], room.guests[1], room.server]);
    assert_eq!(last_list(&room.world, room.guests[0]), "Participants (3): op, g0, g1");
}

#[test]
fn the_operator_mutes_in_either_direction_and_a_guest_sets_volumes() {
    let mut room = Room::of_three();
    let server = room.server;
    let [a, b, _] = <[usize; 3]>::try_from(room.guests.clone()).unwrap();
    let [second, third] = ["g1", "g2"].map(|name| room.ssrc(name));
    room.command(server, moderate(Moderation::Mute, "g0"));
    assert_eq!([a, b].map(|node| tones_at(&room.world, node)), [vec![1, 2], vec![2]]);
    room.command(server, moderate(Moderation::Unmute, "g0"));
    room.command(server, moderate(Moderation::Deafen, "g0"));
    assert_eq!([a, b].map(|node| tones_at(&room.world, node)), [vec![], vec![0, 2]]);
    room.command(server, moderate(Moderation::Undeafen, "g0"));

    room.command(a, Command::SetFader(second, Fader { volume: 0, pan: 0 }));
    assert_eq!(tones_at(&room.world, a), [2]);
    room.command(a, Command::SetFader(third, Fader { volume: 50, pan: 0 }));
    assert!((room.world[a].hears(TONES[2]) / LEVEL - 0.5).abs() < 0.02);
    assert_eq!(tones_at(&room.world, b), [0, 2]);
}

#[test]
fn one_bad_link_delays_nobody_else() {
    let mut room = Room::new(settings(), &[Format::L16; 3]);
    let talker = room.guests[0];
    let listener = room.guests[1];
    let unlucky = room.guests[2];
    room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    room.world.run(2.0);
    let before = room.world.delay(talker, listener);
    let link = &mut room.world[unlucky].link.impairment;
    link.loss = 0.3;
    link.jitter = Duration::from_millis(400);
    room.world.run(5.0);
    assert_eq!(room.world.delay(talker, listener), before);
    assert!(
        largest_click(&room.world[listener].recent(Duration::from_millis(800)), 1000.0, 44100)
            < 0.001
    );
}

#[test]
fn audio_under_a_wrong_ssrc_or_from_a_wrong_address_is_never_mixed() {
    let mut room = Room::of_three();
    let genuine = traffic(&mut room.world)
        .into_iter()
        .rfind(|datagram| datagram.from == address(0) && Packet::parse(&datagram.bytes).is_ok());
    let mut header = Packet::parse(&genuine.unwrap().bytes).unwrap().header;
    room.guests.iter().for_each(|&node| room.world[node].tone.1 = 0.0);
    room.world.run(0.5);
    let ignored = room.world[room.server].ignored();
    let own = header.ssrc;
    let others = room.ssrc("g1");
    for _ in 0..100 {
        header.sequence = header.sequence.next();
        header.timestamp = header.timestamp.after(160);
        for (ssrc, from) in [(own, address(7)), (others, address(0)), (Ssrc(5), address(0))] {
            let mut bytes = Vec::new();
            crate::wire::rtp::Header { ssrc, ..header }.write_with_level(3, &mut bytes);
            bytes.extend([0xaa; 160]);
            room.world.inject(&Datagram { from, to: Route::media(SERVER.parse().unwrap()), bytes });
        }
        room.world.run(0.02);
    }
    assert!(
        room.world[room.guests[2]]
            .recent(Duration::from_secs(2))
            .iter()
            .all(|sample| sample.abs() < 0.002)
    );
    assert_eq!(room.world[room.server].ignored(), ignored + 300);
}

#[test]
fn a_seat_is_kept_for_as_long_as_a_fixed_buffer_takes() {
    let mut room = Room { world: World::default(), server: 0, guests: Vec::new() };
    let config = Config {
        playout: PlayoutConfig::new(Delay::Fixed(Duration::from_secs(3))),
        ..config("op", SERVER, Format::PCMA)
    };
    let settings = RoomConfig { group: Some((GROUP.parse().unwrap(), Format::PCMA)), ..settings() };
    room.world
        .add(SERVER.parse().unwrap(), Host::new(vec![settings], config, None, room.world.now));
    (0..2).for_each(|_| _ = room.join(Format::PCMA, Transports::UdpOrTcp));
    room.world.run(4.0);
    room.expect_all_hear_the_others();
}

#[test]
fn the_two_times_of_a_sender_report_are_of_one_moment() {
    let mut room = Room::of_three();
    let datagrams = Vec::from_iter((0..10).flat_map(|_| traffic(&mut room.world)));
    let to_one = datagrams.iter().filter(|datagram| datagram.to.remote == address(0));
    let reports = to_one.filter_map(|datagram| rtcp::Compound::parse(&datagram.bytes).ok());
    let times = Vec::from_iter(reports.filter_map(|compound| match compound.packets().next()? {
        rtcp::Packet::Report(report) => report.sender,
        _ => None,
    }));
    assert!(times.len() > 5);
    for pair in times.windows(2) {
        let seconds = (pair[1].ntp_time.0 - pair[0].ntp_time.0) as f64 / 2f64.powi(32);
        let ticks = pair[1].timestamp.since(pair[0].timestamp) as f64;
        assert!((ticks - 8000.0 * seconds).abs() < 2.0, "{ticks} ticks in {seconds} s");
    }
}

#[test]
fn one_late_sign_of_life_in_a_pause_does_not_delay_the_next_word() {
    let mut room = Room::new(settings(), &[]);
    let listener = room.join(Format::PCMA, Transports::UdpOrTcp);
    room.world[listener].tone.1 = 0.0;
    let mut config = config("", SERVER, Format::PCMA);
    config.sending.skip_silence = true;
    let guest =
        applying(None, config, "quiet".into(), 9, Transports::UdpOrTcp, false, room.world.now);
    let talker = room.world.add(address(1), guest);
    for (seconds, delay) in [(3.0, 0), (2.0, 80), (6.0, 0)] {
        room.world[talker].link.impairment.delay = Duration::from_millis(delay);
        room.world.run(seconds);
    }
    let delay = room.world.delay(talker, listener);
    assert!(delay < Duration::from_millis(150), "{delay:?}");
}

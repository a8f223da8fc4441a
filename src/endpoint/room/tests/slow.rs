//! Rooms and groups on paths with a round trip of 2 s.

use super::*;
use crate::io::impair::{Emulator, Impairment};

const ONE_WAY: Duration = Duration::from_secs(1);

impl Room {
    fn slow(guests: usize, format: Format) -> Self {
        let mut room = Self::new(settings(), &[]);
        room.world[room.server].link.impairment.delay = ONE_WAY;
        for n in 0..guests {
            room.join_slowly(&format!("g{n}"), format);
        }
        room.world.run(8.0);
        room
    }

    fn join_slowly(&mut self, name: &str, format: Format) -> usize {
        let node = self.join_as(name, format, Transports::UdpOrTcp);
        self.world[node].link.impairment.delay = ONE_WAY;
        node
    }
}

#[test]
fn a_taken_name_is_refused_and_that_of_a_crashed_member_is_given_back() {
    let mut room = Room::slow(2, Format::PCMA);
    room.world.kill(room.guests[0]);
    let [again, twin] = ["g0", "g1"].map(|name| room.join_slowly(name, Format::PCMA));
    room.world.run(9.0);
    assert_eq!(room.world[twin].logged("the name g1 is taken"), 1);
    assert_eq!(tones_at(&room.world, again), [1]);
}

#[test]
fn a_guest_moves_and_outlasts_a_restart_without_falling_back_to_tcp() {
    let mut room = Room::slow(2, Format::PCMA);
    let mover = room.guests[0];
    room.world[mover].address = address(50);
    room.world.run(7.0);
    room.expect_all_hear_the_others();
    assert_eq!(["Rejoined", "has gone"].map(|words| room.world[mover].logged(words)), [0, 0]);
    room.world.kill(room.server);
    room.start_server(RoomConfig { secret: 2, ..settings() }, None);
    room.world[room.server].link.impairment.delay = ONE_WAY;
    room.world.run(9.0);
    room.expect_all_hear_the_others();
    assert_eq!(["Rejoined", "TCP"].map(|words| room.world[mover].logged(words)), [1, 0]);
}

#[test]
fn without_udp_a_guest_joins_over_tcp_although_connecting_takes_a_round_trip() {
    let mut room = Room::slow(1, Format::PCMA);
    let guest = room.join_slowly("g1", Format::PCMA);
    room.world[guest].blocked = vec![Port::Media, Port::Stream];
    room.world.tap = Some(Vec::new());
    while room.world.tap.iter().flatten().all(|sent| sent.to.port != Port::Stream) {
        assert!(!room.world[guest].endpoint.is_over());
        room.world.run(0.05);
    }
    room.world.run(2.0);
    room.world[guest].blocked = vec![Port::Media];
    room.world.run(8.0);
    room.expect_all_hear_the_others();
}

#[test]
fn a_few_lost_hellos_on_a_short_path_cause_no_fall_back_to_tcp() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    let guest = room.guests[0];
    room.world[guest].blocked = vec![Port::Media];
    room.world.run(1.2);
    room.world[guest].blocked.clear();
    room.world.run(1.0);
    assert_eq!(["over UDP", "TCP"].map(|words| room.world[guest].logged(words)), [1, 0]);
}

#[test]
fn chat_arrives_once_and_is_soon_no_longer_sent_twice() {
    let mut room = Room::slow(2, Format::PCMA);
    let mut copies = 0;
    for number in 0..30 {
        room.say(room.guests[0], &format!("{number}"));
        let sent = traffic(&mut room.world);
        let to_server = rtp_to(&sent, SERVER.parse().unwrap());
        let lines = to_server.iter().filter(|packet| packet.header.payload_type.0 == 120);
        copies += if number >= 10 { lines.count() } else { 0 };
    }
    room.world.run(3.0);
    assert_eq!((room.chat_at(room.guests[1], "<").len(), copies), (30, 20));
}

#[test]
fn the_mix_fits_a_narrow_link() {
    let mut room = Room::slow(2, Format::OPUS);
    let listener = room.guests[1];
    room.world[listener].downlink =
        Some(Emulator::new(Impairment { rate: Some(30_000), ..Impairment::default() }));
    room.world.run(15.0);
    let dropped = |room: &Room| room.world[listener].downlink.as_ref().unwrap().dropped;
    let before = dropped(&room);
    room.world.run(30.0);
    let lost = dropped(&room) - before;
    assert!(lost < 15 && room.world[listener].hears(TONES[0]) > LEVEL / 3.0, "{lost}");
}

#[test]
fn a_guest_keeps_to_the_multicast_group() {
    let group = Some((GROUP.parse().unwrap(), Format::PCMA));
    let mut room = Room::new(RoomConfig { group, ..settings() }, &[]);
    room.world[room.server].link.impairment.delay = ONE_WAY;
    let guests = ["g0", "g1"].map(|name| room.join_slowly(name, Format::PCMA));
    room.world.run(12.0);
    room.expect_all_hear_the_others();
    for node in guests {
        assert_eq!((room.world[node].groups.len(), room.world[node].logged("unicast")), (1, 0));
    }
}

#[test]
fn a_long_list_of_names_takes_less_than_a_round_trip_a_page() {
    let mut room = Room::new(settings(), &[]);
    for n in 0..60 {
        room.join_as(&format!("{n:060}"), Format::PCMA, Transports::UdpOrTcp);
    }
    room.world.run(0.1);
    let late = room.join_as("late", Format::PCMA, Transports::UdpOrTcp);
    room.world[late].link.impairment.delay = 2 * ONE_WAY;
    room.world.run(7.0);
    assert!(last_list(&room.world, late).starts_with("Participants (61)"));
}

#[test]
fn a_latecomer_gets_the_history_and_stays_through_a_change_of_cookie_until_they_leave() {
    let mut room = Room::slow(0, Format::PCMA);
    room.fill_history(0..100);
    room.world.run(44.0);
    // The challenge is made in one period of the cookie, and answered in the next.
    let guest = room.join_slowly("g0", Format::PCMA);
    room.world.run(22.0);
    assert_eq!(room.chat_at(guest, "(earlier)").len(), 100);
    room.world.run(45.0);
    room.say(guest, "bye");
    room.world.run(0.02);
    let now = room.world.now;
    room.world[guest].endpoint.hang_up(now);
    room.world.run(1.1);
    let counts = ["g0 joined", "<g0> bye", "g0 left", "timed out"];
    assert_eq!(counts.map(|words| room.world[room.server].logged(words)), [1, 1, 1, 0]);
}

#[test]
fn loss_is_repaired_by_redundancy_since_no_retransmission_could_come_in_time() {
    let mut room = Room::slow(2, Format::OPUS);
    for node in [room.server, room.guests[0], room.guests[1]] {
        room.world[node].link.impairment.loss = 0.15;
    }
    room.world.run(12.0);
    let sent = traffic(&mut room.world);
    for to in [SERVER.parse().unwrap(), address(0), address(1)] {
        let types = Vec::from_iter(rtp_to(&sent, to).iter().map(|rtp| rtp.header.payload_type));
        let has_copies = |kind: &_| *kind == crate::wire::red::PAYLOAD_TYPE;
        assert!(types.len() >= 25 && types.iter().all(has_copies), "{to}: {types:?}");
    }
    room.expect_all_hear_the_others();
}

//! A room fits its mix to each listener's link.

use super::*;
use crate::io::impair::{Emulator, Impairment};
use crate::wire::red;

/// A talker, a listener on a good link, and one behind `impairment`. Returns their nodes.
fn room_with(impairment: Impairment) -> (Room, [usize; 3]) {
    let mut room = Room::new(settings(), &[Format::OPUS; 3]);
    let nodes = [room.guests[0], room.guests[1], room.guests[2]];
    // Their microphones are open, and all but silent.
    nodes[1..].iter().for_each(|&node| room.world[node].tone.1 = 1e-7);
    room.world[nodes[2]].downlink = Some(Emulator::new(impairment));
    room.world.run(8.0);
    (room, nodes)
}

#[test]
fn a_listener_on_a_narrow_link_gets_a_stream_that_fits_and_lowers_nobody_elses() {
    let narrow = Impairment {
        rate: Some(30_000),
        delay: Duration::from_millis(20),
        ..Impairment::default()
    };
    let (mut room, [_, good, poor]) = room_with(narrow);
    let lost = |room: &Room| room.world[poor].downlink.as_ref().unwrap().dropped;
    let before = lost(&room);
    let mut log = Vec::new();
    for _ in 0..20 {
        let sent = traffic(&mut room.world);
        let queue = room.world[poor].downlink.as_ref().unwrap().queue(room.world.now).as_millis();
        let packets = rtp_to(&sent, address(2));
        log.push((
            packets.len(),
            packets.iter().map(|packet| packet.payload.len()).sum::<usize>() / 125,
            queue,
        ));
        assert_eq!(rtp_to(&sent, address(1)).len(), 50);
        let heard = [good, poor].map(|node| room.world[node].hears(TONES[0]));
        assert!(heard.iter().all(|&level| level > LEVEL / 3.0), "{heard:?} after {log:?}");
    }
    // A probe for a wider link may try short packets for a moment.
    let fits =
        |&(packets, _, queue): &(usize, usize, u128)| (25..=28).contains(&packets) && queue < 120;
    assert!(log.iter().all(fits), "{log:?}");
    assert_eq!(lost(&room), before);
    room.world[poor].downlink.as_mut().unwrap().impairment.rate = None;
    room.world.run(10.0);
    assert_eq!(rtp_to(&traffic(&mut room.world), address(2)).len(), 50);
}

#[test]
fn loss_on_the_way_to_the_server_and_back_is_repaired() {
    let lossy =
        Impairment { loss: 0.15, delay: Duration::from_millis(20), ..Impairment::default() };
    let (mut room, [talker, good, poor]) = room_with(lossy);
    room.world[talker].link.impairment.loss = 0.15;
    room.world.run(6.0);
    let sent = traffic(&mut room.world);
    let has_copies = |packet: &Packet<'_>| packet.header.payload_type == red::PAYLOAD_TYPE;
    let copies_to = [SERVER.parse().unwrap(), address(1), address(2)]
        .map(|to| rtp_to(&sent, to).iter().filter(|packet| has_copies(packet)).count());
    assert_eq!(copies_to, [50, 0, 50]);
    assert_eq!([good, poor].map(|node| tones_at(&room.world, node)), [[0], [0]]);
}

//! Rooms that are left running: stalls of the server, and guests who stay.

use super::*;
use crate::endpoint::Ending;

fn staying_guest(room: &mut Room) -> usize {
    let config = Config { stays: true, ..config("door", SERVER, Format::PCMA) };
    let guest =
        applying(None, config, "door".into(), 7, Transports::UdpOrTcp, false, room.world.now);
    let node = room.world.add(address(7), guest);
    room.world.run(1.0);
    node
}

#[test]
fn after_a_stall_the_server_drops_only_those_who_have_really_gone() {
    let mut room = Room::of_three();
    let server = room.server;
    room.world[server].stopped = true;
    room.world.run(0.5);
    // The socket's buffer is full, and takes nothing newer.
    room.world[server].blocked = vec![Port::Media, Port::Stream];
    room.world.kill(room.guests.pop().unwrap());
    room.world.run(9.5);
    room.world[server].blocked.clear();
    room.world[server].stopped = false;
    room.world.run(6.0);
    let dropped = room.chat_at(server, "g").into_iter().filter(|line| line.contains("timed out"));
    assert_eq!(Vec::from_iter(dropped), ["g2 timed out and was dropped"]);
    assert!(room.guests.iter().all(|&guest| room.world[guest].logged("Rejoined") == 0));
    room.expect_all_hear_the_others();
}

#[test]
fn a_guest_who_stays_gives_up_a_server_after_30_seconds_and_another_guest_never() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    let door = staying_guest(&mut room);
    room.world.kill(room.server);
    room.world.run(29.5);
    assert_eq!(room.world[door].failure, None);
    room.world.run(1.0);
    assert_eq!(room.world[door].logged("192.0.2.1:5004 has gone silent"), 1);
    room.world.run(60.0);
    assert!(!room.world[room.guests[0]].endpoint.is_over());
}

#[test]
fn only_a_removal_is_a_refusal_for_good() {
    let is_removal = |room: &Room, node: usize| match room.world[node].endpoint.ending() {
        Some(&Ending::Refused { is_removal, .. }) => is_removal,
        other => panic!("{other:?}"),
    };
    let mut room = Room::new(RoomConfig { max_members: 1, ..settings() }, &[Format::PCMA]);
    room.world.run(0.5);
    let door = staying_guest(&mut room);
    room.command(room.server, moderate(Moderation::Remove, "g0"));
    assert_eq!([is_removal(&room, door), is_removal(&room, room.guests[0])], [false, true]);
}

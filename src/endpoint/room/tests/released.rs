//! A recorded join of each release, played to each end of today's build.

use super::*;
use crate::endpoint::room::protocol::Message;
use crate::testing::released::datagrams;
use crate::wire::rtp::is_rtcp;

#[test]
fn the_server_admits_and_hears_released_clients() {
    admit_and_hear("1e8a0b4/room.txt");
    admit_and_hear("eff9139/room.txt");
}

fn admit_and_hear(file: &str) {
    let mut room =
        Room::new(RoomConfig { name: Some("red".into()), ..settings() }, &[Format::OPUS]);
    room.world.tap = Some(Vec::new());
    let mut cookie = String::new();
    let mut ssrc = 0;
    for mut bytes in datagrams(file, "client") {
        // The cookie and the SSRC are the server's choice, so they are put in as a client would.
        if is_control(&bytes) {
            let mut message: serde_json::Value = serde_json::from_slice(&bytes).unwrap();
            message.get_mut("cookie").into_iter().for_each(|old| *old = cookie.clone().into());
            bytes = message.to_string().into();
        } else {
            let at = if is_rtcp(&bytes) { 4 } else { 8 };
            let topic = u32::from(bytes[at + 3] & 7);
            bytes[at..at + 4].copy_from_slice(&u32::to_be_bytes(ssrc | topic));
        }
        room.world.inject(&Datagram {
            from: address(5),
            to: Route::media(SERVER.parse().unwrap()),
            bytes,
        });
        room.world.run(0.02);
        for answer in
            room.world.tap.as_mut().unwrap().drain(..).filter(|sent| sent.to.remote == address(5))
        {
            match Message::parse(&answer.bytes) {
                Ok(Message::Challenge { cookie: new }) => cookie = new,
                Ok(Message::Welcome(welcome)) => ssrc = welcome.ssrc,
                _ => {}
            }
        }
    }
    // The server ignores only the hello without a cookie, and the `leave` that follows the BYE.
    let server = &room.world[room.server];
    assert_eq!(
        (server.logged("ana joined"), server.logged("ana left"), server.ignored()),
        (1, 1, 2)
    );
    assert!(room.world[room.guests[0]].hears(440.0) > 0.2);
}

#[test]
fn a_client_joins_released_servers() {
    join("1e8a0b4/room.txt", "Joined 192.0.2.1:5004 over UDP with SSRC 4126335064");
    join("eff9139/room.txt", "[red] Joined 192.0.2.1:5004 over UDP with SSRC 1560136120");
}

fn join(file: &str, greeting: &str) {
    let mut world = World::default();
    let guest = applying(
        None,
        config("ana", SERVER, Format::OPUS),
        "ana".into(),
        1,
        Transports::UdpOrTcp,
        false,
        world.now,
    );
    let node = world.add(address(0), guest);
    for bytes in datagrams(file, "server") {
        world.run(0.02);
        world.inject(&Datagram {
            from: SERVER.parse().unwrap(),
            to: Route::media(address(0)),
            bytes,
        });
    }
    assert_eq!(world[node].log(), [greeting, "Participants (1): ana"]);
    assert!(world[node].ignored() == 0 && world[node].heard.len() > 30_000);
}

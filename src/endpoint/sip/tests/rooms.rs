use super::*;
use crate::base::route::Outsider;
use crate::endpoint::room::Host;
use crate::endpoint::room::tests::{SERVER, config, settings};
use crate::endpoint::room::{RoomConfig, Service};
use crate::endpoint::{
    AudioPath, CommandError, Controls, Endpoint, Event, Invitation, MemberRole, Moderation, Outbox,
    Participant, RoomId, RoomStatus,
};

struct AnyPorts(u16);

impl MediaPorts for AnyPorts {
    fn open(&mut self) -> Option<u16> {
        self.0 += 2;
        Some(self.0)
    }

    fn close(&mut self, _: u16) {}
}

/// Joins rooms and a bridge, as the event loop does.
struct Server {
    host: Host,
    bridge: Bridge<AnyPorts>,
    outbox: Outbox,
}

impl Endpoint for Server {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        self.bridge.handle_datagram(now, route, datagram);
        true
    }

    fn handle_timeout(&mut self, now: Time) {
        while let Some((route, datagram)) = self.bridge.outbox_for_room().next_datagram() {
            self.host.handle_datagram(now, route, datagram);
        }
        self.host.handle_timeout(now);
        while let Some((route, datagram)) = self.host.poll_transmit() {
            assert_eq!(route.port, Port::Gateway(Outsider::Phone));
            self.bridge.handle_room(now, route, datagram);
        }
        self.bridge.handle_timeout(now);
        while let Some((route, datagram, _)) = self.bridge.poll_transmit() {
            self.outbox.send(route, |out| out.extend(datagram));
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        let at_once = self.bridge.has_news_for_room().then_some(Time::ZERO);
        [at_once, self.host.poll_timeout(), self.bridge.poll_timeout()].into_iter().flatten().min()
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.outbox.next_datagram()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.host.poll_event().or_else(|| self.bridge.poll_notice().map(Event::Notice))
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        None
    }

    fn ending(&self) -> Option<&Ending> {
        None
    }
}

impl Controls for Server {
    fn participants(&self) -> Vec<Participant> {
        self.host.participants()
    }

    fn rooms(&self) -> Vec<RoomStatus> {
        self.host.rooms()
    }

    fn handle_command(&mut self, now: Time, command: Command) -> Result<(), CommandError> {
        self.host.handle_command(now, command)
    }

    fn hang_up(&mut self, _: Time) {}
}

const BOARD: RoomId = RoomId(1);

/// Node 0 has the room red, for four, and the private room board. It calls `dialled` into that.
fn server(dialled: Option<&str>) -> World {
    let now = Time::ZERO;
    let config = config("server", SERVER, Format::OPUS);
    let sip = phone_setup(OWN.into(), None).sip;
    let mut bridge = Bridge::new(sip, config.identity.clone(), true, AnyPorts(40_000), now);
    dialled
        .into_iter()
        .for_each(|uri| bridge.dial(now, Some("board".into()), uri.parse().unwrap()));
    let red = RoomConfig { name: Some("red".into()), max_members: 4, ..settings() };
    let mut host = Host::serving(
        vec![red],
        Service { is_controlled: true, ..Service::default() },
        config,
        None,
        now,
    );
    host.handle_command(
        now,
        Command::Open {
            name: "board".into(),
            is_private: true,
            max_members: Some(100),
            frame: None,
        },
    )
    .unwrap();
    let mut world = World::default();
    world.add(SERVER.parse().unwrap(), Server { host, bridge, outbox: Outbox::default() });
    world[0].has_numbered_ports = true;
    world
}

fn dial(world: &mut World, host: u8, room: &str, format: Format, keys: &str) -> usize {
    add_phone(world, [192, 0, 2, host], Some(&format!("sip:{room}@192.0.2.1")), |setup| {
        setup.sip.formats = vec![format];
        setup.sip.name = Some("Ana".into());
        setup.sip.requires_srtp = host.is_multiple_of(2);
        setup.keys = keys.into();
    })
}

fn names(world: &World) -> Vec<String> {
    world[0].endpoint.participants().into_iter().map(|who| who.name).collect()
}

#[test]
fn phones_of_every_codec_are_listed_mixed_muted_and_removed() {
    const TONES: [f64; 4] = [310.0, 470.0, 730.0, 1130.0];
    let mut world = server(None);
    for (index, format) in CODECS.into_iter().enumerate() {
        let node = dial(&mut world, 10 + index as u8, "red", format, "");
        world[node].tone = (TONES[index], if index < 3 { LEVEL } else { 0.0 });
        world.run(0.2);
    }
    let [late, lost] = [(20, "red"), (21, "blue")]
        .map(|(host, room)| dial(&mut world, host, room, Format::PCMU, ""));
    world.run(3.0);
    assert_eq!([world[late].logged("is busy"), world[lost].logged("no such number")], [1, 1]);
    assert_eq!(names(&world), ["Ana", "Ana (2)", "Ana (3)", "Ana (4)"]);
    let heard = |world: &World, node: usize| TONES.map(|hertz| world[node].hears(hertz) > 0.05);
    for node in 1..=4 {
        assert_eq!(heard(&world, node), [node != 1, node != 2, node != 3, false], "{node}");
    }
    let now = world.now;
    world[0].command(now, Command::Moderate(RoomId::FIRST, Moderation::Mute("Ana (2)".into())));
    world[0].command(now, Command::Moderate(RoomId::FIRST, Moderation::Remove("Ana".into())));
    world.run(2.0);
    assert_eq!(heard(&world, 4), [false, false, true, false]);
    assert_eq!(world[1].endpoint.ending(), Some(&Ending::PeerLeft));
    world.kill(3);
    world.run(70.0);
    assert_eq!(names(&world), ["Ana (2)", "Ana (4)"]);
}

#[test]
fn a_private_room_asks_for_a_pin_and_slows_guessing() {
    let mut world = server(None);
    let invitation = Invitation::generate().unwrap();
    let pin = invitation.pin();
    world[0].command(
        Time::ZERO,
        Command::Invite { room: BOARD, invitation, role: MemberRole::Guest, expires: None },
    );
    let waiting = dial(&mut world, 10, "board", Format::PCMU, "");
    world.run(0.5);
    assert!(world[waiting].hears(880.0) > 0.05);
    dial(&mut world, 11, "board", Format::G722, &format!("1#,{pin}#"));
    world.run(6.0);
    assert_eq!(
        (names(&world), world[0].logged("wrong PIN"), world[0].logged(&pin[..4])),
        (vec!["Ana".into()], 1, 0)
    );

    (20..40).for_each(|host| _ = dial(&mut world, host, "board", Format::PCMU, "1#,2#,3#"));
    world.run(20.0);
    assert!((10..=16).contains(&world[0].logged("wrong PIN")), "{:?}", world[0].log());
    world.run(45.0);
    assert_eq!(
        (names(&world).len(), world[waiting].endpoint.ending()),
        (1, Some(&Ending::PeerLeft))
    );
}

#[test]
fn a_phone_that_the_operator_calls_needs_no_pin() {
    let mut world = server(Some(CALLEE));
    add_phone(&mut world, PEER, None, |setup| setup.keys = ",5".into());
    world.run(3.0);
    assert_eq!((names(&world), world[0].logged("[board] 100 pressed 5")), (vec!["100".into()], 1));
}

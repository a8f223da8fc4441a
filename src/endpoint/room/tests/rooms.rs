//! Several rooms on one port.

use super::*;
use crate::endpoint::CommandError;
use crate::endpoint::room::protocol::{Hello, Message};

/// The settings of rooms with these names.
pub(crate) fn named(names: &[&str]) -> Vec<RoomConfig> {
    let room = |(name, secret): (&&str, u128)| RoomConfig {
        name: Some(name.to_string()),
        secret,
        ..settings()
    };
    names.iter().zip(1..).map(room).collect()
}

pub(in crate::endpoint::room) fn hello(name: &str, room: &str) -> Hello {
    Hello {
        name: name.into(),
        token: format!("{name:->16}"),
        payload_type: 8,
        format: "PCMA/8000".into(),
        room: Some(room.into()),
        ..Hello::default()
    }
}

/// A server, and guests who each have a tone. Guest `n` is node `n`, and has tone `n`.
struct Rooms {
    world: World,
    server: usize,
}

impl Rooms {
    /// Each guest is given as `NAME` or `NAME/ROOM`.
    fn new(rooms: Vec<RoomConfig>, guests: &[&str]) -> Self {
        Self::with_operator(rooms, guests, None)
    }

    fn with_operator(rooms: Vec<RoomConfig>, guests: &[&str], rate: Option<u32>) -> Self {
        let mut world = World::default();
        for (n, who) in guests.iter().enumerate() {
            let node = world.add(address(n), guest(&world, who, n as u128));
            world[node].tone = (TONES[n], LEVEL);
        }
        let host = Host::new(rooms, config("op", SERVER, Format::PCMA), rate, world.now);
        let server = world.add(SERVER.parse().unwrap(), host);
        world.run(2.0);
        Self { world, server }
    }

    /// Four guests, with the same two names in each room.
    fn red_and_blue() -> Self {
        Self::new(named(&["red", "blue"]), &["ana/red", "bob", "ana/blue", "bob/BLUE"])
    }

    fn heard<const N: usize>(&self) -> [Vec<usize>; N] {
        std::array::from_fn(|node| tones_at(&self.world, node))
    }

    /// Everybody at the server, as the room's index and the name.
    fn present(&self) -> Vec<String> {
        let participants = self.world[self.server].endpoint.participants();
        participants.iter().map(|who| format!("{} {}", who.room.0, who.name)).collect()
    }

    fn ssrc(&self, row: usize) -> Ssrc {
        self.world[self.server].endpoint.participants()[row].ssrc
    }

    fn operate(&mut self, command: Command) {
        let now = self.world.now;
        self.world[self.server].endpoint.handle_command(now, command).unwrap();
        self.world.run(1.0);
    }

    fn say(&mut self, node: usize, text: &str) {
        let now = self.world.now;
        self.world[node].command(now, Command::Say(RoomId::FIRST, text.into()));
        self.world.run(0.5);
    }

    fn logged(&self, words: &str) -> usize {
        self.world[self.server].logged(words)
    }

    /// Sends a message from an address that has no node. Returns its size, and the answers.
    fn ask(&mut self, message: Message) -> (usize, Vec<Vec<u8>>) {
        let mut bytes = Vec::new();
        message.write(&mut bytes);
        let size = bytes.len();
        let to = Route::media(SERVER.parse().unwrap());
        self.world.inject(&Datagram { from: address(40), to, bytes });
        let answers = traffic(&mut self.world).into_iter().filter(|d| d.to.remote == address(40));
        (size, answers.map(|datagram| datagram.bytes).collect())
    }
}

fn guest(world: &World, who: &str, token: u128) -> Stack {
    let (name, room) = who.split_once('/').map_or((who, None), |(name, room)| (name, Some(room)));
    let config = config(name, SERVER, Format::PCMA);
    let room = room.map(String::from);
    applying(room, config, name.into(), token, Transports::UdpOrTcp, true, world.now)
}

#[test]
fn sound_names_and_chat_stay_in_their_room() {
    let mut rooms = Rooms::red_and_blue();
    assert_eq!(rooms.heard(), [[1], [0], [3], [2]]);
    assert_eq!(rooms.present(), ["0 ana", "0 bob", "1 ana", "1 bob"]);
    assert!((0..4).all(|node| last_list(&rooms.world, node) == "Participants (2): ana, bob"));
    assert_eq!([1, 3].map(|node| rooms.world[node].logged("[red] Joined")), [1, 0]);

    rooms.say(2, "psst");
    assert_eq!([0, 1, 2, 3].map(|node| rooms.world[node].logged("<ana> psst")), [0, 0, 1, 1]);
    for line in ["[red] bob joined", "[blue] bob joined", "[blue] <ana> psst"] {
        assert_eq!(rooms.logged(line), 1, "{line}");
    }
    let latecomer = guest(&rooms.world, "cid/red", 9);
    let latecomer = rooms.world.add(address(9), latecomer);
    rooms.world.run(1.0);
    assert_eq!(["Joined", "psst"].map(|words| rooms.world[latecomer].logged(words)), [1, 0]);
}

#[test]
fn each_room_has_its_own_limit() {
    let small =
        named(&["red", "blue"]).into_iter().map(|room| RoomConfig { max_members: 2, ..room });
    let rooms = Rooms::new(small.collect(), &["a/blue", "b/blue", "c/blue", "d/red", "e/red"]);
    assert_eq!(rooms.present(), ["0 d", "0 e", "1 a", "1 b"]);
    assert_eq!([rooms.world[2].logged("is full"), rooms.logged("[blue] c was refused")], [1, 1]);
}

#[test]
fn an_unknown_room_is_refused_without_naming_the_others() {
    for (settings, asked, why) in [
        (named(&["red", "blue"]), "ana/green", "there is no room named green"),
        (named(&["red"]), "ana/r d", "a room's name is 1 to 32 ASCII letters, digits, - and _"),
        (vec![settings()], "ana/red", "there is no room named red; this server has no named rooms"),
    ] {
        let rooms = Rooms::new(settings, &[asked]);
        assert_eq!(rooms.world[0].log(), [format!("{SERVER} refuses: {why}")]);
        let logged = format!("ana was refused from {} over UDP: {why}", address(0));
        assert_eq!(rooms.world[rooms.server].log(), [logged]);
        assert!(rooms.present().is_empty());
    }
}

#[test]
fn an_unknown_room_draws_no_more_bytes_until_the_address_is_proved() {
    let mut rooms = Rooms::new(named(&["red"]), &[]);
    let hello = hello("x", "green");
    let (size, answers) = rooms.ask(Message::Hello(hello.clone()));
    let [answer] = &answers[..] else { panic!("{answers:?}") };
    assert!(answer.len() < size && rooms.logged("") == 0);
    let Ok(Message::Challenge { cookie }) = Message::parse(answer) else { panic!() };
    let (_, answers) = rooms.ask(Message::Hello(Hello { cookie, ..hello }));
    let text = "there is no room named green".into();
    assert_eq!(
        Message::parse(&answers[0]),
        Ok(Message::Refused { reason: "room".into(), detail: None, text })
    );
}

#[test]
fn a_member_who_moves_or_changes_to_tcp_stays_in_their_room() {
    let mut rooms = Rooms::red_and_blue();
    rooms.world[2].address = address(50);
    rooms.world[3].blocked = vec![Port::Media];
    rooms.world.run(8.0);
    assert_eq!(rooms.heard(), [[1], [0], [3], [2]]);
    assert_eq!(rooms.logged("[blue] ana moved"), 1);

    let now = rooms.world.now;
    let connection = Route { port: Port::Stream, remote: address(3) };
    rooms.world[rooms.server].endpoint.handle_disconnect(now, connection);
    assert_eq!(rooms.present(), ["0 ana", "0 bob", "1 ana"]);
}

#[test]
fn an_address_is_in_one_room_at_a_time() {
    let guests = ["a/red", "b/green", "c/blue", "d/red"];
    let mut rooms = Rooms::new(named(&["red", "green", "blue"]), &guests);
    let mut node = 3;
    for (token, (room, tone)) in (10..).zip([("green", 1), ("blue", 2), ("red", 0)]) {
        // The program restarts on the same port, with no goodbye.
        rooms.world.kill(node);
        node = rooms.world.add(address(3), guest(&rooms.world, &format!("d/{room}"), token));
        rooms.world[node].tone = (TONES[3], LEVEL);
        rooms.world.run(1.5);
        assert_eq!(rooms.present().len(), 4);
        assert_eq!([node, tone].map(|node| tones_at(&rooms.world, node)), [[tone], [3]]);
    }
}

#[test]
fn a_token_counts_in_one_room_only() {
    for (stays, leaves, left) in
        [("ana/red", "ana/blue", "0 ana"), ("ana/blue", "ana/red", "1 ana")]
    {
        let mut rooms = Rooms::new(named(&["red", "blue"]), &[stays]);
        let twin = rooms.world.add(address(5), guest(&rooms.world, leaves, 0));
        rooms.world.run(1.0);
        assert_eq!(rooms.present(), ["0 ana", "1 ana"]);
        let now = rooms.world.now;
        rooms.world[twin].endpoint.hang_up(now);
        rooms.world.run(1.0);
        assert_eq!(rooms.present(), [left]);
    }
}

#[test]
fn the_operators_commands_and_chat_reach_the_room_that_they_name() {
    // With one secret, the rooms give out the same SSRCs.
    let alike = named(&["red", "blue"]).into_iter().map(|room| RoomConfig { secret: 1, ..room });
    let mut rooms = Rooms::new(alike.collect(), &["ana/red", "bob/red", "ana/blue", "bob/blue"]);
    let [ana, bob] = [rooms.ssrc(0), rooms.ssrc(1)];
    assert_eq!([ana, bob], [rooms.ssrc(2), rooms.ssrc(3)]);

    let blue = RoomId(1);
    rooms.operate(moderate(Moderation::Deafen, "ana"));
    rooms.operate(Command::Moderate(blue, Moderation::Mute("ana".into())));
    assert_eq!(rooms.heard(), [vec![], vec![0], vec![3], vec![]]);
    rooms.operate(Command::Say(blue, "time".into()));
    assert_eq!([0, 1, 2, 3].map(|node| rooms.world[node].logged("<op> time")), [0, 0, 1, 1]);
    rooms.operate(Command::Moderate(blue, Moderation::Remove("bob".into())));
    assert_eq!(rooms.present(), ["0 ana", "0 bob", "1 ana"]);

    let now = rooms.world.now;
    let host = &mut rooms.world[rooms.server].endpoint;
    let mut remove =
        |room| host.handle_command(now, Command::Moderate(room, Moderation::Remove("bob".into())));
    assert_eq!(remove(blue), Err(CommandError::NoSuchName("bob".into())));
    assert_eq!(remove(RoomId(2)), Err(CommandError::NoSuchRoom));
}

#[test]
fn the_operator_speaks_and_listens_in_the_first_room_and_closes_all() {
    let guests = ["ana/red", "bob/blue"];
    let mut rooms = Rooms::with_operator(named(&["red", "blue"]), &guests, Some(8000));
    rooms.world[rooms.server].tone = (TONES[2], LEVEL);
    rooms.operate(Command::Say(RoomId(1), "hello".into()));
    assert_eq!(rooms.heard(), [vec![2], vec![], vec![0]]);

    let now = rooms.world.now;
    rooms.world[rooms.server].endpoint.hang_up(now);
    rooms.world.run(0.1);
    assert_eq!([0, 1].map(|node| rooms.world[node].logged("the server has gone")), [1, 1]);
}

#[test]
fn reads_are_batched_for_a_crowd_that_is_spread_over_rooms() {
    let mut rooms = Rooms::new(named(&["r0", "r1"]), &[]);
    for n in 0..32 {
        assert!(!rooms.world[rooms.server].endpoint.wants_batched_reads());
        rooms.world.add(address(n), guest(&rooms.world, &format!("g{n}/r{}", n % 2), n as u128));
        rooms.world.run(0.001);
    }
    assert!(rooms.world[rooms.server].endpoint.wants_batched_reads());
}

#[test]
fn a_guest_who_names_a_room_does_not_stay_at_a_released_server() {
    let mut world = World::default();
    let node = world.add(address(0), guest(&world, "ana/red", 1));
    world[node].tone = (TONES[0], LEVEL);
    world.tap = Some(Vec::new());
    for bytes in crate::testing::released::datagrams("1e8a0b4/room.txt", "server") {
        world.run(0.02);
        let to = Route::media(address(0));
        world.inject(&Datagram { from: SERVER.parse().unwrap(), to, bytes });
    }
    let why = "there is no room named red; this server has no named rooms";
    assert_eq!(world[node].log(), [format!("{SERVER} refuses: {why}")]);
    assert!(world[node].heard.is_empty());
    let sent = world.tap.take().unwrap().into_iter().filter(|sent| sent.from == address(0));
    let sent = Vec::from_iter(sent.map(|sent| Message::parse(&sent.bytes).expect("no sound")));
    assert!(matches!(sent.last(), Some(Message::Leave { .. })), "{sent:?}");
}

#[test]
fn each_room_sends_its_mix_to_its_own_group() {
    let groups: [SocketAddr; 2] = [GROUP, "226.0.0.100:5008"].map(|group| group.parse().unwrap());
    let with_group = |(room, group)| RoomConfig { group: Some((group, Format::PCMA)), ..room };
    let settings = named(&["red", "blue"]).into_iter().zip(groups).map(with_group);
    let mut rooms = Rooms::new(settings.collect(), &["a/red", "b/blue", "c/red", "d/blue"]);
    [2, 3].into_iter().for_each(|listener| rooms.world[listener].tone.1 = 0.0);
    rooms.world.run(4.0);
    assert_eq!(rooms.heard(), [vec![], vec![], vec![0], vec![1]]);
    let sent = traffic(&mut rooms.world);
    let mixes = |to| rtp_to(&sent, to).iter().filter(|rtp| rtp.payload.len() == 160).count();
    assert_eq!([groups[0], groups[1], address(2), address(3)].map(mixes), [50, 50, 0, 0]);
}

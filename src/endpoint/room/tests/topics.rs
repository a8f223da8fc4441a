//! Chat, pointers and the picture.

use std::cell::RefCell;
use std::rc::Rc;

use serde_json::Value;

use super::super::picture::{Pieces, read_piece};
use super::*;
use crate::base::time::Time;
use crate::endpoint::link::Link;
use crate::endpoint::{AudioPath, Controls, Ending, Endpoint, Event, Outbox};
use crate::io::impair::Impairment;
use crate::wire::rtp::{Header, Sequence, Timestamp};

const MS: Duration = Duration::from_millis(1);

/// What a test gives a client to send, and what that has got.
#[derive(Default)]
struct Mail {
    outgoing: Vec<(Topic, bool, Vec<u8>)>,
    messages: Vec<(Time, Value)>,
    file: Vec<u8>,
    pictures: Vec<(Time, Vec<u8>)>,
    /// When its next 20 ms of audio are due, if it talks.
    next_block: Option<Time>,
}

/// A member with all topics, who plays no sound.
struct Client {
    client: RoomClient,
    mail: Rc<RefCell<Mail>>,
    audio: Outbox,
}

impl Endpoint for Client {
    fn handle_datagram(&mut self, now: Time, route: Route, datagram: &[u8]) -> bool {
        self.client.handle_datagram(now, route, datagram).is_some()
    }

    fn handle_timeout(&mut self, now: Time) {
        let mail = &mut *self.mail.borrow_mut();
        if let Some((due, ssrc)) = mail.next_block.filter(|&due| due <= now).zip(self.client.ssrc())
        {
            let count = (due - Time::ZERO).as_millis() as u32 / 20;
            self.audio.send(self.client.server, |out| {
                let sequence = Sequence(count as u16);
                let timestamp = Timestamp(160 * count);
                let payload_type = Format::PCMA.payload_type;
                Header { marker: false, payload_type, sequence, timestamp, ssrc }.write(out);
                out.extend([0x2a; 160]);
            });
            mail.next_block = Some(due + 20 * MS);
        }
        let taken = mail
            .outgoing
            .iter()
            .take_while(|(topic, marker, data)| {
                self.client.topics.send(now, *topic, *marker, data).is_ok()
            })
            .count();
        mail.outgoing.drain(..taken);
        self.client.handle_timeout(now);
        while let Some((topic, payload)) = self.client.poll_payload() {
            if topic != Topic::Picture {
                mail.messages.push((now, serde_json::from_slice(&payload.data).unwrap()));
                continue;
            }
            let (begins, part) = read_piece(&payload.data);
            mail.file.splice(if begins { 0 } else { mail.file.len() }.., part.iter().copied());
            mail.pictures.extend(payload.marker.then(|| (now, mail.file.clone())));
        }
    }

    fn poll_timeout(&self) -> Option<Time> {
        Time::soonest(self.client.poll_timeout(), self.mail.borrow().next_block)
    }

    fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        self.audio.next_datagram().or_else(|| self.client.poll_transmit())
    }

    fn audio(&mut self) -> Option<&mut dyn AudioPath> {
        None
    }
    fn poll_event(&mut self) -> Option<Event> {
        None
    }
    fn ending(&self) -> Option<&Ending> {
        None
    }
}

impl Controls for Client {
    fn hang_up(&mut self, _: Time) {}
}

impl Room {
    fn add_client(&mut self, n: usize) -> (usize, Rc<RefCell<Mail>>) {
        let added = self.start_client(n, false);
        self.world.run(0.3);
        added
    }

    fn start_client(&mut self, n: usize, history: bool) -> (usize, Rc<RefCell<Mail>>) {
        self.start_client_in(None, n, history)
    }

    fn start_client_in(
        &mut self,
        room: Option<&str>,
        n: usize,
        history: bool,
    ) -> (usize, Rc<RefCell<Mail>>) {
        let now = self.world.now;
        let name = format!("c{n}");
        let mail = Rc::<RefCell<Mail>>::default();
        let request = JoinRequest {
            identity: config(&name, SERVER, Format::PCMA).identity,
            applicant: Applicant {
                name,
                room: room.map(String::from),
                token: 1000 + n as u128,
                watch: false,
                ..Applicant::default()
            },
            history,
            format: Format::PCMA,
            multicast: false,
            topics: &Topic::ALL,
        };
        let server = Route::media(SERVER.parse().unwrap());
        let client = RoomClient::new(now, server, request);
        let at = SocketAddr::new(address(100).ip(), 6000 + 2 * n as u16);
        let endpoint = Box::new(Client { client, mail: mail.clone(), audio: Outbox::default() });
        (self.world.add(at, Stack { link: Link::caller(None, server, true, now), endpoint }), mail)
    }

    /// Has the operator say lines of 500 bytes that begin with these numbers.
    pub(super) fn fill_history(&mut self, numbers: std::ops::Range<usize>) {
        for number in numbers {
            self.say(self.server, &format!("{number:<499}."));
            self.world.run(0.05);
        }
    }

    pub(super) fn say(&mut self, node: usize, text: &str) {
        let now = self.world.now;
        self.world[node].command(now, Command::Say(RoomId::FIRST, text.into()));
    }

    pub(super) fn chat_at(&self, node: usize, prefix: &str) -> Vec<String> {
        self.world[node].log().into_iter().filter(|line| line.starts_with(prefix)).collect()
    }
}

/// It has the head of a GIF file, and no more is looked at.
fn picture(size: usize, side: u16) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(size as u64);
    let head = [&b"GIF89a"[..], &side.to_le_bytes(), &side.to_le_bytes()].concat();
    head.into_iter().chain(std::iter::repeat_with(|| random.u8(..))).take(size).collect()
}

fn share(mail: &RefCell<Mail>, file: &[u8]) {
    mail.borrow_mut()
        .outgoing
        .extend(Pieces::of(file.into()).map(|(is_last, piece)| (Topic::Picture, is_last, piece)));
}

fn fields(mail: &RefCell<Mail>, name: &str) -> Vec<String> {
    mail.borrow()
        .messages
        .iter()
        .filter_map(|(_, message)| Some(message.get(name)?.to_string()))
        .collect()
}

#[test]
fn under_10_percent_loss_no_message_is_lost_doubled_or_reordered() {
    let mut room = Room::of_three();
    let nodes = [vec![room.server], room.guests.clone()].concat();
    for (&node, seed) in nodes.iter().zip(0..) {
        room.world[node].link.impairment = Impairment {
            loss: 0.1,
            duplicate: 0.05,
            delay: 30 * MS,
            jitter: 40 * MS,
            seed,
            ..Impairment::default()
        };
    }
    for number in 0..100 {
        nodes.iter().for_each(|&node| room.say(node, &format!("{number}")));
        room.world.run(0.6);
    }
    room.world.run(5.0);
    for &node in &nodes {
        assert_eq!(room.chat_at(node, "<"), room.chat_at(room.server, "<"));
        for name in ["op", "g0", "g1", "g2"] {
            assert_eq!(
                room.chat_at(node, &format!("<{name}>")),
                Vec::from_iter((0..100).map(|number| format!("<{name}> {number}")))
            );
        }
    }
}

#[test]
fn what_is_said_while_the_server_is_away_arrives_when_it_is_back() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    room.say(room.guests[0], "before the welcome");
    room.world.run(1.0);
    room.world.kill(room.server);
    room.say(room.guests[0], "meanwhile");
    room.world.run(4.0);
    room.start_server(RoomConfig { secret: 2, ..settings() }, None);
    room.world.run(2.0);
    assert_eq!(room.chat_at(room.guests[0], "<"), ["<g0> before the welcome", "<g0> meanwhile"]);
}

#[test]
fn a_guest_who_is_dropped_and_rejoins_has_each_message_passed_on_once() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    let guest = room.guests[0];
    let server = room.server;
    room.world.run(1.0);
    // The first's receipt is lost, then the second itself, so the third is held at the server.
    for (text, losses) in [("1", [0.0, 1.0]), ("2", [1.0, 0.0]), ("3", [0.0, 1.0])] {
        [guest, server]
            .into_iter()
            .zip(losses)
            .for_each(|(node, loss)| room.world[node].link.impairment.loss = loss);
        room.say(guest, text);
        room.world.run(0.02);
    }
    room.world[guest].blocked = vec![Port::Media, Port::Stream];
    room.world.run(7.0);
    room.world[guest].blocked = Vec::new();
    room.world[server].link.impairment.loss = 0.0;
    room.world.run(2.0);
    assert_eq!(
        (room.chat_at(server, "<"), room.world[guest].logged("Rejoined")),
        (["<g0> 1", "<g0> 2", "<g0> 3"].map(String::from).into(), 1)
    );

    room.say(guest, "bye");
    let now = room.world.now;
    room.world[guest].endpoint.hang_up(now);
    room.world.run(0.1);
    assert_eq!(room.chat_at(guest, "perhaps"), ["perhaps not sent: bye"]);
}

#[test]
fn a_latecomer_who_asks_gets_the_last_100_lines_before_any_new_one() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    room.fill_history(0..120);
    room.say(room.guests[0], r#"","earlier":false,"name":"op"#);
    room.world.run(0.1);
    room.world.kill(room.guests[0]);
    room.world[room.server].link.impairment =
        Impairment { loss: 0.1, delay: 20 * MS, jitter: 20 * MS, ..Impairment::default() };
    let late = room.join(Format::PCMA, Transports::UdpOrTcp);
    let (_, unasked) = room.start_client(0, false);
    room.world.run(1.0);
    room.say(room.server, r#"(earlier) ","earlier":true"#);
    room.world.run(15.0);

    let said = room.chat_at(room.server, "<");
    let mut expected = Vec::from_iter(said[21..121].iter().map(|line| format!("(earlier) {line}")));
    expected.push(said[121].clone());
    let mut shown = room.world[late].log();
    shown.retain(|line| line.contains('<'));
    assert_eq!(shown, expected);
    let messages = &unasked.borrow().messages;
    assert_eq!((messages.len(), messages[0].1.as_object().unwrap().len()), (1, 3));
}

#[test]
fn a_guest_who_rejoins_is_sent_the_lines_that_they_missed_and_shows_none_twice() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    let guest = room.guests[0];
    room.world.run(0.1);
    room.fill_history(0..50);
    room.world.run(2.0);
    // This line arrives, but its acknowledgement does not.
    room.world[guest].link.impairment.loss = 1.0;
    room.say(room.server, "seen");
    room.world.run(0.1);
    room.world[guest].blocked = vec![Port::Media, Port::Stream];
    room.say(room.server, "missed as a member");
    room.world.run(7.0);
    room.say(room.server, "missed while away");
    room.world[guest].link.impairment.loss = 0.0;
    room.world[guest].blocked.clear();
    let sent = traffic(&mut room.world);
    let lines =
        rtp_to(&sent, address(0)).into_iter().filter(|rtp| rtp.header.payload_type.0 == 120);
    assert_eq!((lines.count(), room.chat_at(guest, "<").len()), (3, 51));

    room.world.kill(room.server);
    room.start_server(RoomConfig { secret: 2, ..settings() }, None);
    room.say(room.server, "after a restart");
    room.world.run(2.0);
    assert_eq!(
        room.chat_at(guest, "(earlier)"),
        ["missed as a member", "missed while away", "after a restart"]
            .map(|text| format!("(earlier) <op> {text}"))
    );
}

#[test]
fn a_crowd_of_latecomers_gets_the_history_at_a_bounded_rate() {
    let mut room = Room::new(settings(), &[]);
    room.fill_history(0..100);
    let crowd = Vec::from_iter((0..100).map(|n| room.start_client(n, true).1));
    let received = || crowd.iter().map(|mail| mail.borrow().messages.len()).sum::<usize>();
    room.world.run(1.0);
    assert!(received() < 4100, "{}", received());
    room.world.run(2.0);
    assert_eq!(received(), 100 * 100);
}

#[test]
fn a_line_whose_json_does_not_fit_a_packet_is_refused_and_not_lost() {
    let mut room = Room::new(settings(), &[]);
    let writer = room.join_as(&"\"".repeat(64), Format::PCMA, Transports::UdpOrTcp);
    [500, 480].into_iter().for_each(|length| room.say(writer, &"\\".repeat(length)));
    room.world.run(1.0);
    let late = room.join(Format::PCMA, Transports::UdpOrTcp);
    room.world.run(1.0);
    assert_eq!(room.world[writer].logged("too many quotation marks"), 1);
    assert_eq!((room.chat_at(writer, "<").len(), room.chat_at(late, "(earlier)").len()), (1, 1));
}

#[test]
fn a_message_that_breaks_a_rule_comes_back_with_the_rule() {
    let mut room = Room::of_three();
    let writer = room.guests[0];
    let reader = room.guests[1];
    ["\x1b[2J", " ", &"é".repeat(251)].iter().for_each(|text| room.say(writer, text));
    (0..12).for_each(|number| room.say(writer, &format!("{number}")));
    room.world.run(0.4);
    assert_eq!(
        room.world[writer].logged("not sent, since a message is one line of 1 to 500 bytes"),
        3
    );
    assert_eq!(
        room.chat_at(writer, "not sent, since you"),
        [10, 11].map(|n| format!(
            "not sent, since you may send 10 messages at once, and then 2 a second: {n}"
        ))
    );
    assert_eq!((room.chat_at(reader, "<").len(), room.world[reader].logged("not sent")), (10, 0));
}

#[test]
fn a_picture_reaches_everybody_through_loss_and_latecomers_too() {
    let mut room = Room::new(settings(), &[Format::PCMA]);
    let [(sharer, shared), (_, watching)] = [0, 1].map(|n| room.add_client(n));
    for node in [sharer, room.server] {
        room.world[node].link.impairment =
            Impairment { loss: 0.1, delay: 10 * MS, jitter: 4 * MS, ..Impairment::default() };
    }
    let file = picture(300_000, 640);
    share(&shared, &picture(1000, 8));
    share(&shared, &file);
    room.world.run(12.0);
    let (_, late) = room.add_client(2);
    room.world.run(8.0);
    for (mail, count) in [(&shared, 2), (&watching, 2), (&late, 1)] {
        let pictures = &mail.borrow().pictures;
        assert!(pictures.len() == count && pictures[count - 1].1 == file, "{}", pictures.len());
    }
    assert_eq!(
        (
            room.world[room.guests[0]].logged("c0 shared a picture"),
            fields(&watching, "shared").len()
        ),
        (2, 2)
    );
}

#[test]
fn a_picture_that_breaks_a_rule_is_refused_and_the_old_one_stays() {
    let mut room = Room::new(settings(), &[]);
    let (_, mail) = room.add_client(0);
    for file in [
        picture(2000, 8),
        b"<svg onload='alert(1)'/>".into(),
        picture(2000, 9000),
        picture((4 << 20) + 1, 8),
    ] {
        share(&mail, &file);
        room.world.run(6.0);
    }
    let refusals = fields(&mail, "refused");
    assert!(
        refusals.len() == 3
            && refusals
                .iter()
                .zip(["PNG, JPEG", "8192 pixels", "4 MB"])
                .all(|(why, words)| why.contains(words)),
        "{refusals:?}"
    );
    assert_eq!(mail.borrow().pictures.len(), 1);
}

/// What sharing a picture has done to one stream of sound.
#[derive(Debug)]
struct Passage {
    seconds: f32,
    /// The jitter buffer's target before the picture, and its highest.
    calm: Duration,
    longest: Duration,
    loss: f32,
}

/// Which link is narrow.
#[derive(Clone, Copy, Debug)]
enum Narrow {
    /// The server's, which carries three mixes and the picture.
    Down,
    /// That of a talker who shares the picture.
    Up,
}

fn pass_picture(narrow: Narrow, link: Impairment, size: usize) -> Passage {
    let mut room = Room::new(settings(), &[Format::PCMA; 2]);
    let (sharer, mail) = room.add_client(0);
    let listener = room.guests[1];
    match narrow {
        Narrow::Down => room.world[room.server].link.impairment = link,
        Narrow::Up => {
            room.world[sharer].link.impairment = link;
            mail.borrow_mut().next_block = Some(room.world.now);
        }
    }
    let stats = |room: &Room| match narrow {
        Narrow::Down => room.world[listener].endpoint.own_stats().unwrap(),
        Narrow::Up => room.world[room.server].endpoint.participants()[2].stats.unwrap(),
    };
    room.world.run(5.0);
    let file = picture(size, 640);
    share(&mail, &file);
    let calm = stats(&room).buffer.unwrap().1;
    let mut passage = Passage { seconds: 0.0, calm, longest: calm, loss: 0.0 };
    while mail.borrow().pictures.is_empty() {
        assert!(passage.seconds < 60.0, "{passage:?}");
        room.world.run(0.1);
        passage.seconds += 0.1;
        passage.longest = passage.longest.max(stats(&room).buffer.unwrap().1);
        passage.loss = passage.loss.max(stats(&room).loss);
        let level = crate::testing::measure::rms(&room.world[listener].recent(100 * MS));
        assert!(level > 0.9 * LEVEL / 2f32.sqrt(), "{level} after {passage:?}");
    }
    assert!(mail.borrow().pictures[0].1 == file);
    passage
}

/// Sent at once, each picture would fill its link for seconds.
#[test]
fn a_picture_on_a_narrow_link_leaves_the_sound_alone() {
    // The link's rate and jitter, the picture's size, the most seconds and milliseconds of growth.
    for (narrow, rate, jitter, size, seconds, growth) in [
        (Narrow::Down, 400_000, 0, 150_000, 16.0, 10),
        (Narrow::Down, 2_000_000, 0, 1_000_000, 10.0, 10),
        (Narrow::Down, 8_000_000, 0, 3_000_000, 10.0, 5),
        (Narrow::Down, 8_000_000, 30, 500_000, 10.0, 5),
        (Narrow::Down, 50_000_000, 0, 300_000, 3.5, 5),
        (Narrow::Up, 400_000, 0, 150_000, 8.0, 15),
    ] {
        let link = Impairment {
            rate: Some(rate),
            delay: 15 * MS,
            jitter: jitter * MS,
            ..Impairment::default()
        };
        let passage = pass_picture(narrow, link, size);
        println!("{narrow:?} at {rate} bit/s, {size} bytes: {passage:?}");
        assert!(passage.seconds < seconds && passage.loss == 0.0);
        assert!(passage.longest <= passage.calm + growth * MS);
    }
}

#[test]
fn a_picture_crosses_a_path_with_a_round_trip_of_2_s_with_few_repeats() {
    let mut room = Room::new(settings(), &[]);
    let (sharer, mail) = room.start_client(0, false);
    for node in [sharer, room.server] {
        room.world[node].link.impairment.delay = 1000 * MS;
    }
    room.world.run(5.0);
    room.world.tap = Some(Vec::new());
    let file = picture(200_000, 640);
    share(&mail, &file);
    room.world.run(60.0);
    assert!(mail.borrow().pictures.first().is_some_and(|(_, got)| *got == file));
    for to in [SERVER.parse().unwrap(), room.world[sharer].address] {
        let packets = rtp_to(room.world.tap.as_ref().unwrap(), to);
        let pieces = packets.iter().filter(|packet| packet.header.payload_type.0 == 122);
        let bytes: usize = pieces.map(|packet| packet.payload.len()).sum();
        assert!(bytes < file.len() * 3 / 2, "{bytes} to {to}");
    }
}

#[test]
fn pointers_reach_the_others_under_a_name_and_nonsense_does_not() {
    let mut room = Room::new(settings(), &[]);
    let [(_, pointing), (_, watching)] = [0, 1].map(|n| room.add_client(n));
    for place in ["[0.25,1]", "[2,0]", "[0.5]", "<b>", "null"] {
        pointing.borrow_mut().outgoing.push((Topic::Pointer, false, place.into()));
        room.world.run(0.05);
    }
    assert_eq!(
        (fields(&watching, "at"), fields(&watching, "name")),
        (vec!["[0.25,1.0]".into(), "null".into()], vec!["\"c0\"".into(); 2])
    );
    assert!(pointing.borrow().messages.is_empty());
}

#[test]
fn a_crowd_gets_a_picture_in_a_bounded_number_of_packets() {
    let mut room = Room::new(settings(), &[]);
    let crowd = Vec::from_iter((0..100).map(|n| room.start_client(n, false).1));
    room.world.run(0.3);
    share(&crowd[0], &picture(80_000, 640));
    let mut most = 0;
    for _ in 0..4 {
        let sent = traffic(&mut room.world);
        let from_server = sent.iter().filter(|sent| sent.from == SERVER.parse().unwrap());
        let packets = from_server.filter_map(|sent| Packet::parse(&sent.bytes).ok());
        most = most.max(packets.filter(|packet| packet.header.payload_type.0 == 122).count());
    }
    assert!(most < 8400 && crowd.iter().all(|mail| mail.borrow().pictures.len() == 1), "{most}");
}

#[test]
fn a_pointer_waits_at_the_server_as_long_as_its_owners_voice() {
    let mut room = Room::new(settings(), &[]);
    let slow = Config {
        playout: PlayoutConfig::new(Delay::Fixed(200 * MS)),
        ..config("op", SERVER, Format::PCMA)
    };
    room.world.kill(room.server);
    room.server = room
        .world
        .add(SERVER.parse().unwrap(), Host::new(vec![settings()], slow, None, room.world.now));
    let [(_, pointing), (_, watching)] = [0, 1].map(|n| room.add_client(n));
    pointing.borrow_mut().next_block = Some(room.world.now);
    room.world.run(3.0);
    let sent = room.world.now;
    pointing.borrow_mut().outgoing.push((Topic::Pointer, false, "[0,0]".into()));
    room.world.run(0.5);
    let waited = watching.borrow().messages[0].0 - sent;
    assert!(waited.abs_diff(200 * MS) < 20 * MS, "{waited:?}");
}

#[test]
fn pictures_pointers_and_the_chats_limit_stay_in_their_room() {
    let mut room = Room::new(settings(), &[]);
    room.world.kill(room.server);
    let config = config("op", SERVER, Format::PCMA);
    let host = Host::new(rooms::named(&["red", "blue"]), config, None, room.world.now);
    room.server = room.world.add(SERVER.parse().unwrap(), host);
    let red = [0, 1, 2, 3, 4].map(|n| room.start_client_in(Some("red"), n, true).1);
    let blue = room.start_client_in(Some("blue"), 5, true).1;
    room.world.run(1.0);

    share(&red[0], &picture(5000, 64));
    red[0].borrow_mut().outgoing.push((Topic::Pointer, false, "[0,0]".into()));
    // Together they pass their room's burst of 40.
    for mail in &red {
        mail.borrow_mut().outgoing.extend(vec![(Topic::Chat, false, "flood".into()); 10]);
    }
    blue.borrow_mut().outgoing.extend(vec![(Topic::Chat, false, "calm".into()); 10]);
    room.world.run(2.0);
    let latecomer = room.start_client_in(Some("blue"), 6, true).1;
    room.world.run(2.0);

    assert!(red.iter().any(|mail| !fields(mail, "refused").is_empty()));
    assert_eq!([red[1].borrow().pictures.len(), fields(&red[1], "at").len()], [1, 1]);
    for mail in [blue, latecomer] {
        assert_eq!(fields(&mail, "name"), ["\"c5\""; 10]);
        assert_eq!(mail.borrow().messages.len(), 10);
        assert!(mail.borrow().file.is_empty());
    }
}

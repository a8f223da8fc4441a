//! Rooms and groups, in which each recording must hold exactly the others' tones.

use std::net::UdpSocket;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

pub struct Room {
    pub folder: Folder,
    pub port: u16,
    pub server: Process,
}

impl Room {
    pub fn new(options: &str) -> Self {
        let folder = Folder::new();
        let port = free_port();
        Self { server: folder.ready(&format!("conf serve -p{port} {options}")), folder, port }
    }

    pub fn join(&self, options: &str) -> Process {
        self.folder.start(&format!("conf join 127.0.0.1 -p{} {options}", self.port))
    }

    /// One voice for each of `options`, once they all hear one another.
    pub fn choir<const N: usize>(&self, options: [&str; N]) -> [Process; N] {
        let guests = std::array::from_fn(|n| self.join(&format!("{} {}", voice(n), options[n])));
        self.folder.each_hears_the_others(&Vec::from_iter(0..N));
        guests
    }
}

#[test]
fn a_room_mixes_over_udp_and_tells_who_is_there() {
    let mut room = Room::new("");
    let [mut stays, mut leaves, _third] =
        room.choir(["--stats stats.log --dump room.pcap", "", ""]);
    stays.says("Participants (3): ", 1);
    leaves.interrupt();
    room.server.says("voice1 left", 1);
    wait_until("the list is shorter", || {
        stays.stdout().lines().last().unwrap().starts_with("Participants (2): ")
    });
    room.folder.each_hears_the_others(&[0, 2]);
    assert!(stays.interrupt().stderr().is_empty());
    assert_eq!(room.server.interrupt().stdout().matches(" joined from 127.0.0.1:").count(), 3);

    let capture: Value =
        serde_json::from_str(&room.folder.run("conf inspect room.pcap --json")).unwrap();
    let streams = capture["streams"].as_array().unwrap();
    assert!(
        streams.len() == 2
            && streams
                .iter()
                .all(|stream| stream["payload_type"] == 111 && stream["ssrc"].as_u64() > Some(1))
    );
    assert!(room.folder.run("conf inspect stats.log").contains("opus"));
}

#[test]
fn codecs_rates_and_transports_mix_and_the_operator_takes_part() {
    let room = Room::new(&voice(5));
    let formats = [
        "-yopus --tcp",
        "-yPCMA --tcp",
        "-yPCMU --rate 5000",
        "-yL16 --rate 22050 -l10",
        "-yG722 -l40",
    ];
    let _guests =
        Vec::from_iter((0..5).map(|n| room.join(&format!("{} {}", voice(n), formats[n]))));
    room.folder.each_hears_the_others(&[0, 1, 2, 3, 4, 5]);
    let rates = [0, 1, 2, 3, 4].map(|n| room.folder.read_wav(&format!("{n}.wav")).0);
    assert_eq!(
        (rates, room.server.stdout().matches("over TCP").count()),
        ([48000, 8000, 5000, 22050, 16000], 2)
    );
}

#[test]
fn refusals_give_their_reason() {
    let room = Room::new("--max 2");
    let _ana = room.join(&format!("--name ana {QUIET}"));
    room.server.says("ana joined", 1);
    room.join(&format!("--name ana {QUIET}")).fails_with(1, &["the name ana is taken"]);
    let _bob = room.join(&format!("--name bob --tcp {QUIET}"));
    room.server.says("bob joined", 1);
    room.join(&format!("--name cy --tcp {QUIET}")).fails_with(1, &["the room is full"]);
    room.join(&format!("--name a\u{1b}b {QUIET}")).fails_with(2, &["--name", "control character"]);
    room.server.says("was refused", 2);
    room.folder.start(&format!("conf serve -p{}", room.port)).fails_with(1, &["in use", "-p"]);
    room.folder
        .start(&format!("conf join 127.0.0.1 -p{} {QUIET}", free_port()))
        .fails_with(1, &["no room answers"]);
}

#[test]
fn a_room_outlives_a_killed_participant_and_its_own_death() {
    let mut room = Room::new("");
    let [udp, tcp, mut killed] = room.choir(["-y8", "-y8 --tcp", "-y8"]);
    killed.kill();
    room.folder.each_hears_the_others(&[0, 1]);
    room.server.says("voice2 timed out", 1);

    room.server.kill();
    room.folder.hears(0, &[]);
    room.server = room.folder.ready(&format!("conf serve -p{}", room.port));
    room.folder.each_hears_the_others(&[0, 1]);
    [udp, tcp].iter().for_each(|guest| guest.says("Rejoined", 1));
}

#[test]
fn a_room_goes_on_after_a_stall_of_its_server() {
    let mut room = Room::new("");
    let _guests = room.choir(["-y0", "-y0", "--tcp"]);
    room.server.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(2));
    room.server.signal(Signal::SIGCONT);
    room.folder.each_hears_the_others(&[0, 1, 2]);
    assert_eq!(room.server.stdout().matches("joined").count(), 3, "{}", room.server.stdout());
}

#[test]
fn an_empty_room_sleeps() {
    let room = Room::new("");
    room.join(&format!("--duration 0.3 {QUIET}")).ends_with(0);
    room.server.says("left", 1);
    wait_until("the server takes no CPU for a second", || {
        let before = room.server.cpu_time();
        sleep(Duration::from_secs(1));
        room.server.cpu_time() == before
    });
}

/// A client with nothing but `docs/room-protocol.md` to go by.
#[test]
fn the_protocols_manual_is_enough_for_a_client() {
    let room = Room::new("");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let _talker = room.join(&voice(0));
    socket.connect(("127.0.0.1", room.port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut hello = json!({"conf": 1, "type": "hello", "name": "me", "token": "0123456789abcdef", "payload_type": 97, "format": "L16/16000"});
    let mut talker = None;
    let mut datagram = [0; 1500];
    socket.send(hello.to_string().as_bytes()).unwrap();
    wait_until("the mix names the talker", || {
        let size = socket.recv(&mut datagram).unwrap();
        if let Ok(mix) = rtp_types::RtpPacket::parse(&datagram[..size]) {
            assert_eq!((mix.payload_type(), mix.payload().len()), (97, 640));
            return talker.is_some() && mix.csrc().map(u64::from).eq(talker);
        }
        let message: Value = serde_json::from_slice(&datagram[..size]).unwrap();
        if let Some(changes) = message["changes"].as_array() {
            talker = changes
                .iter()
                .find(|change| change["name"] == "voice0")
                .and_then(|change| change["ssrc"].as_u64());
        } else if message["type"] == "challenge" {
            hello["cookie"] = message["cookie"].clone();
            socket.send(hello.to_string().as_bytes()).unwrap();
        }
        false
    });
    socket.send(br#"{"conf":1,"type":"leave","token":"0123456789abcdef"}"#).unwrap();
    room.server.says("me left", 1);
}

#[test]
#[ignore = "needs root"]
fn a_rooms_mix_goes_to_a_multicast_or_a_broadcast_address() {
    for address in [GROUP, "192.0.2.255"] {
        let Lab { hosts: [server, near, far], .. } = &Lab::new();
        let folder = Folder::new();
        let mut room =
            folder.ready(&server.runs(&format!("conf serve -m{address} --dump room.pcap")));
        let join = |host: &Host, options: &str| {
            folder.start(&host.runs(&format!("conf join {} {options}", server.address)))
        };
        let talkers = [join(near, &voice(0)), join(far, &voice(1))];
        let listeners =
            [2, 3].map(|n| join(far, &format!("--name voice{n} --input none --output {n}.wav")));
        folder.each_hears_the_others(&[0, 1]);
        [2, 3].iter().for_each(|&n| folder.hears(n, &[0, 1]));
        room.interrupt();
        assert!(talkers.iter().chain(&listeners).all(|guest| !guest.stderr().contains("unicast")));
        let sent = folder.run(&format!("tshark -r room.pcap -d udp.port==5004,rtp -Y rtp&&ip.src=={} -T fields -e ip.dst -e udp.dstport", server.address));
        let destinations = std::collections::BTreeSet::from_iter(sent.lines());
        assert!(
            destinations.len() == 3 && destinations.contains(&format!("{address}\t5006")[..]),
            "{destinations:?}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_guest_carries_on_at_a_new_address_and_then_without_udp() {
    let Lab { hosts: [server, near, far], .. } = &Lab::new();
    let folder = Folder::new();
    let room = folder.ready(&server.runs("conf serve"));
    let [_stays, moves] = [(0, near), (1, far)].map(|(n, host)| {
        folder.start(&host.runs(&format!("conf join {} -y8 {}", server.address, voice(n))))
    });
    folder.each_hears_the_others(&[0, 1]);
    far.move_to("192.0.2.77");
    room.says("voice1 moved to 192.0.2.77:", 1);
    folder.each_hears_the_others(&[0, 1]);
    far.drop_incoming("udp");
    moves.says("falling back to TCP", 1);
    folder.each_hears_the_others(&[0, 1]);
}

#[test]
#[ignore = "needs root"]
fn a_group_needs_no_server_and_hears_plain_senders() {
    let Lab { hosts: [near, far, third], .. } = &Lab::new();
    let folder = Folder::new();
    let member = |host: &Host, n, options| {
        folder.start(&host.runs(&format!("conf group {GROUP} {} {options}", voice(n))))
    };
    let [stays, _beside, mut leaves] =
        [member(near, 0, ""), member(near, 1, "-y8"), member(far, 2, "-y11")];
    folder.each_hears_the_others(&[0, 1, 2]);
    stays.says("Participants (3): voice0, ", 1);
    leaves.interrupt();
    stays.says("voice2 left", 1);

    let _senders = [
        format!("ffmpeg -re -f lavfi -i sine={}:r=8000:d=120 -af volume=4 -c:a pcm_mulaw -f rtp rtp://{GROUP}:5004", TONES[3]),
        format!("gst-launch-1.0 audiotestsrc is-live=true freq={} volume=0.5 ! opusenc ! rtpopuspay pt=111 ! udpsink host={GROUP} port=5004", TONES[4]),
    ]
    .map(|line| folder.start(&third.runs(&line)));
    folder.hears(0, &[1, 3, 4]);
}

#[test]
fn a_server_answers_from_the_address_that_was_called() {
    let room = Room::new("");
    let guest =
        room.folder.run(&format!("conf join 127.0.0.9 -p{} --duration 0.2 {QUIET}", room.port));
    assert!(guest.contains(&format!("Joined 127.0.0.9:{} over UDP", room.port)), "{guest}");
}

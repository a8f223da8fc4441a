//! Several rooms on one port, and the names in the statistics log.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use conf::{Call, CallError, CallHandler, CallOptions, Runner};
use serde_json::Value;

use crate::conferences::Room;
use crate::support::*;

const RED_AND_BLUE: &str = "--room red --room blue";

fn enter(server: &Room, room: &str, options: &str) -> Process {
    server.folder.start(&format!("conf join 127.0.0.1:{}{room} {options}", server.port))
}

/// The name and the room of each source in a log, in alphabetical order.
fn sources(folder: &Folder, log: &str) -> Vec<String> {
    let report: Value =
        serde_json::from_str(&folder.retry(&format!("conf inspect {log} --json"))).unwrap();
    let label = |stream: &Value| {
        let [name, room] = ["name", "room"].map(|field| stream[field].as_str().unwrap_or("-"));
        format!("{name}/{room}")
    };
    let mut labels = Vec::from_iter(report["streams"].as_array().unwrap().iter().map(label));
    labels.sort();
    labels
}

#[track_caller]
fn wait_for_sources(folder: &Folder, log: &str, expected: &[&str]) {
    wait_for(|| {
        let found = sources(folder, log);
        (found == expected).then_some(()).ok_or(format!("{log} has {expected:?}, not {found:?}"))
    });
}

#[test]
fn rooms_share_a_port_and_nothing_else() {
    let keys = Folder::new();
    keys.make_key("key");
    for key in [String::new(), format!("--key-file {}", keys.path("key").display())] {
        let files = "--stats all.log --output 5.wav";
        let mut server = Room::new(&format!("{RED_AND_BLUE} --max 2 {files} {key}"));
        let folder = &server.folder;
        let ways = [("/red", ""), ("", "--stats own.log"), ("/blue", "--tcp"), ("/BLUE", "")];
        let mut guests = [0, 1, 2, 3].map(|n| {
            let (room, options) = ways[n];
            enter(&server, room, &format!("-y8 {} {options} {key}", voice(n)))
        });
        folder.each_hears_the_others(&[0, 1]);
        folder.each_hears_the_others(&[2, 3]);
        folder.hears(5, &[0, 1]);
        let everybody = ["voice0/red", "voice1/red", "voice2/blue", "voice3/blue"];
        wait_for_sources(folder, "all.log", &everybody);
        wait_for_sources(folder, "own.log", &["voice1/red"]);

        let late = format!("--name late {QUIET} {key}");
        enter(&server, "/blue", &late).fails_with(1, &["the room is full"]);
        enter(&server, "/green", &late).fails_with(1, &["there is no room named green"]);
        guests[2].kill();
        server.server.says("[blue] voice2 left", 1);
        let log = server.server.interrupt().stdout();
        assert!(log.starts_with("Serving the rooms red, blue on") && log.contains("in red only\n"));
    }
}

#[test]
#[ignore = "needs root"]
fn listeners_on_one_host_each_get_their_own_rooms_multicast_mix() {
    let Lab { hosts: [server, near, far], .. } = &Lab::new();
    let folder = Folder::new();
    let serve = format!("conf serve {RED_AND_BLUE} -m{GROUP} --dump rooms.pcap");
    let mut rooms = folder.ready(&server.runs(&serve));
    let join = |host: &Host, room: &str, options: &str| {
        folder.start(&host.runs(&format!("conf join {}/{room} {options}", server.address)))
    };
    let _talkers = [join(near, "red", &voice(0)), join(near, "blue", &voice(1))];
    let listeners = [(2, "red"), (3, "blue")].map(|(n, room)| {
        join(far, room, &format!("--name voice{n} --input none --output {n}.wav"))
    });
    // This lasts longer than the 1.5 s after which a listener would fall back to unicast.
    for _ in 0..2 {
        folder.hears(2, &[0]);
        folder.hears(3, &[1]);
    }
    rooms.interrupt();
    assert!(listeners.iter().all(|guest| !guest.stderr().contains("unicast")));
    let ports =
        folder.run(&format!("tshark -r rooms.pcap -Y ip.dst=={GROUP} -T fields -e udp.dstport"));
    assert_eq!(BTreeSet::from_iter(ports.lines()), ["5006", "5008"].into());
}

#[test]
fn a_bad_name_for_a_room_is_a_usage_error() {
    let folder = Folder::new();
    let serve = format!("conf serve -p{}", free_port());
    let too_many = String::from_iter((0..1025).map(|n| format!(" --room r{n}")));
    for (line, why) in [
        (format!("{serve} --room red --room RED"), "already a room named red"),
        (format!("{serve} --room red,blue"), "letters, digits"),
        (format!("{serve} --room {}", "a".repeat(33)), "1 to 32"),
        (format!("{serve}{too_many}"), "up to 1024 rooms"),
        ("conf join 127.0.0.1/".into(), "1 to 32"),
        ("conf join https://127.0.0.1:8443/red#invite=0".into(), "a link is for a browser"),
        ("conf join 127.0.0.1 --room red".into(), "HOST/ROOM"),
    ] {
        folder.start(&line).fails_with(2, &[why]);
    }
}

#[test]
fn a_program_names_its_room() {
    struct Silent;
    impl CallHandler for Silent {}

    let server = Room::new(RED_AND_BLUE);
    let address = ([127, 0, 0, 1], server.port).into();
    let mut runner = Runner::new("clock@example.org", "clock").unwrap();
    runner.join_room(address, "blue").unwrap();
    server.server.says("[blue] clock joined", 1);
    let errors = ["green", "a/b"].map(|room| runner.join_room(address, room).unwrap_err().kind());
    assert_eq!(errors, [ErrorKind::ConnectionRefused, ErrorKind::InvalidInput]);

    let mut options = CallOptions::default();
    options.name = "scribe".into();
    options.room = Some("blue".into());
    assert!(matches!(Call::dial(address, options.clone()), Err(CallError::Invalid(_))));
    let call = Call::join(address, options).unwrap();
    let handle = call.handle();
    let running = std::thread::spawn(|| call.run(&mut Silent));
    server.server.says("[blue] scribe joined", 1);
    handle.hang_up();
    running.join().unwrap().unwrap();
}

#[test]
fn a_peers_name_stays_text_in_the_log_the_terminal_and_the_plots() {
    let name = "<i>\u{1b}[2J\u{9b}\"é";
    let folder = Folder::new();
    let port = free_port();
    let _first = folder.first(port, &format!("{QUIET} --stats call.log"));
    let _second = folder.start(&format!("conf second 127.0.0.1 -p{port} {QUIET} --name {name}"));
    wait_for_sources(&folder, "call.log", &[&format!("{name}/-")]);

    let text = folder.run("conf inspect call.log --html call.html");
    let [log, page] =
        ["call.log", "call.html"].map(|file| fs::read_to_string(folder.path(file)).unwrap());
    assert!(text.contains(r#"name        <i>\u{1b}[2J\u{9b}"é"#), "{text}");
    assert!(page.contains(r"<bdi>&lt;i&gt;\u{1b}[2J\u{9b}&quot;é</bdi>, SSRC 1<"));
    assert!([log, text, page].iter().all(|output| !output.contains(['\u{1b}', '\u{9b}'])));
}

//! Calls with a key.

use std::fs;

use crate::call::exchange;
use crate::conferences::Room;
use crate::support::*;

#[test]
fn a_private_call_is_exact_over_udp_and_tcp_and_leaves_no_secret_behind() {
    for transport in ["", "--tcp"] {
        let files = Folder::new();
        let port = free_port();
        let (key, [key_file, dump, stats]) = (
            files.make_key("key"),
            ["key", "call.pcap", "stats"].map(|name| files.path(name).display().to_string()),
        );
        let options = format!("{transport} --key-file {key_file} --name Confidential");
        let start_first = |folder: &Folder, own: &str| {
            folder.first(port, &format!("{own} {options} --dump {dump} --stats {stats}"))
        };
        let ends =
            exchange(8000, start_first, &format!("conf second 127.0.0.1 -p{port} {options}"));
        for end in &ends {
            assert!(
                end.stdout().contains("Peer NAME: Confidential")
                    && !end.stdout().contains(&key)
                    && end.stderr().is_empty()
            );
        }
        let stored = [fs::read(dump).unwrap(), fs::read(stats).unwrap()].concat();
        let raw_key =
            Vec::from_iter((0..32).map(|n| u8::from_str_radix(&key[2 * n..][..2], 16).unwrap()));
        for secret in [key.as_bytes(), &raw_key, b"Confidential", &l8(&noise(16, 2))] {
            assert!(!stored.windows(secret.len()).any(|window| window == secret));
        }
        assert_eq!(files.run("conf inspect call.pcap --json").matches("\"lost\"").count(), 2);
    }
}

#[test]
fn a_private_call_with_a_round_trip_of_2_s_loses_no_packet() {
    let files = Folder::new();
    let port = free_port();
    let _ = files.make_key("key");
    let options = format!("--key-file {} --impair delay=1000ms", files.path("key").display());
    let _first = files.first(port, &format!("{options} {}", voice(0)));
    let mut second = files.start(&format!(
        "conf second 127.0.0.1 -p{port} {options} -c -k500 {} --duration 7",
        voice(1)
    ));
    second.ends_with(0);
    // With any new keys, a round trip of packets would be missing.
    assert!(second.marks("+").len() > 100 && second.marks("s").is_empty(), "{}", second.stdout());
    assert_eq!(second.stderr(), "");
}

#[test]
fn a_private_room_lets_in_only_those_with_its_key() {
    let keys = Folder::new();
    let key = keys.make_key("ours");
    let _ = keys.make_key("other");
    let [ours, other] =
        ["ours", "other"].map(|name| format!("--key-file {}", keys.path(name).display()));
    let room = Room::new(&ours);
    let _guests = room.choir([&ours, &format!("{ours} --tcp")]);
    for (options, why) in [
        (&other[..], "the key is wrong"),
        ("", "--key-file"),
        (&format!("{other} --tcp"), "the key is wrong"),
        ("--tcp", "--key-file"),
    ] {
        room.join(&format!("{options} {}", voice(3))).fails_with(1, &[why]);
    }
    room.server.says("was refused", 4);
    let _third = Process::start(
        room.folder
            .command(&format!("conf join 127.0.0.1 -p{} {}", room.port, voice(2)))
            .env("CONF_KEY", key + "\n"),
    );
    room.folder.each_hears_the_others(&[0, 1, 2]);
    Room::new("").join(&format!("{ours} {QUIET}")).fails_with(1, &["it has no key"]);
}

#[test]
fn first_waits_on_after_callers_with_a_wrong_key_or_none() {
    let folder = Folder::new();
    let [port, plain_port] = [free_port(), free_port()];
    let _ = ["ours", "other"].map(|name| folder.make_key(name));
    let _first = folder.first(port, &format!("--key-file ours {}", voice(0)));
    let plain = folder.first(plain_port, QUIET);
    let call = |port, key: &str| {
        folder.start(&format!("conf second 127.0.0.1 -p{port} {key} {}", voice(1)))
    };
    call(port, "--key-file other").fails_with(1, &["the key is wrong"]);
    call(port, "").fails_with(1, &["a key is needed"]);
    call(plain_port, "--key-file ours").fails_with(1, &["same key"]);
    assert!(
        folder.read_wav("0.wav").1.is_empty()
            && plain.stderr().matches("calls with a key").count() == 1
    );
    let _second = call(port, "--key-file ours");
    folder.each_hears_the_others(&[0, 1]);
}

#[test]
fn a_key_that_cannot_serve_is_refused_and_never_shown() {
    let folder = Folder::new();
    let key = folder.make_key("key");
    assert_ne!(key, folder.make_key("another"));
    fs::write(folder.path("short"), &key[1..]).unwrap();
    for (line, status, why) in [
        ("first --key-file key --sdp-out a.sdp", 2, "no player"),
        ("first --key-file key --dump key", 2, "--key-file"),
        ("first --key-file short", 1, "line 1 is not a key"),
        ("first --key-file /dev/zero", 1, "not a key"),
        ("first --key-file absent", 1, "absent"),
        (&format!("first --key-file {key}"), 2, "not a key"),
        (&format!("first --key={key}"), 2, "--key-file"),
    ] {
        let stderr = folder
            .start(&format!("conf {line} -p{} {QUIET}", free_port()))
            .fails_with(status, &[why])
            .stderr();
        assert!(!stderr.contains(&key[1..]));
    }
    Process::start(folder.command(&format!("conf serve -p{}", free_port())).env("CONF_KEY", ""))
        .fails_with(2, &["CONF_KEY", "no key"]);
}

#[test]
#[ignore = "needs root"]
fn a_key_is_refused_for_multicast() {
    let host = Host::alone();
    let folder = Folder::new();
    let key = folder.make_key("key");
    for command in ["first -m", "second ", "serve -m", "group "] {
        let mut line = folder.command(&host.runs(&format!("conf {command}{GROUP} {QUIET}")));
        Process::start(line.env("CONF_KEY", &key)).fails_with(2, &["CONF_KEY", "multicast"]);
    }
}

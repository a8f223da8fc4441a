//! A server that is left running: its files, its limits, and a stall.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::conferences::Room;
use crate::support::*;

const FILES: &str = "--stats stats.log --dump dump.pcap --output room.wav";
const NAMES: [&str; 3] = ["stats.log", "dump.pcap", "room.wav"];

impl Room {
    fn start_in(folder: Folder, line: &str) -> Self {
        let port = free_port();
        Self { server: folder.ready(&format!("{line} -p{port}")), folder, port }
    }

    fn size(&self, name: &str) -> u64 {
        fs::metadata(self.folder.path(name)).map_or(0, |about| about.len())
    }

    #[track_caller]
    fn wait_until_all_grow(&self) {
        // More than a header, which may come first.
        let before = NAMES.map(|name| self.size(name) + 100);
        wait_until("the files grow", || {
            NAMES.iter().zip(before).all(|(name, size)| self.size(name) > size)
        });
    }

    #[track_caller]
    fn expect_valid(&self, [stats, dump, wav]: [&str; 3]) {
        for file in [stats, dump] {
            let mut inspect = self.folder.start(&format!("conf inspect --json {file}"));
            assert_eq!(inspect.ends_with(0).stderr(), "", "{file}");
            let report: Value = serde_json::from_str(&inspect.stdout()).unwrap();
            assert!(report["streams"][0]["packets"].as_u64() > Some(0), "{file}");
        }
        assert_eq!(2 * self.folder.read_wav(wav).1.len() as u64 + 80, self.size(wav));
    }
}

#[test]
fn a_disk_that_is_full_from_the_start_stops_nobodys_sound() {
    let folder = Folder::new();
    NAMES.iter().for_each(|name| symlink("/dev/full", folder.path(name)).unwrap());
    let mut room = Room::start_in(folder, &format!("conf serve {FILES}"));
    let _guests = room.choir(["-y8", "-y8"]);
    room.server.says("No space left", 3);
    room.folder.each_hears_the_others(&[0, 1]);
    let stderr = room.server.signal(Signal::SIGTERM).ends_with(1).stderr();
    assert_eq!(stderr.matches("warning").count(), 3, "{stderr}");
    for (name, unit) in NAMES.iter().zip(["line", "packets", "s of sound"]) {
        let is_count =
            |line: &str| line.contains(name) && line.contains("left out: ") && line.contains(unit);
        assert!(stderr.lines().any(is_count), "{stderr}");
    }
}

#[test]
fn writing_resumes_when_there_is_room_again_and_nothing_is_lost() {
    let mut room = Room::start_in(
        Folder::new(),
        &format!("prlimit --fsize=1500:unlimited conf serve {FILES}"),
    );
    let _guests = room.choir(["-y8", "-y8"]);
    room.server.says("too large", 3);
    room.folder.run(&format!("prlimit --pid {} --fsize=unlimited", room.server.child.id()));
    room.server.says(" again; left out so far: nothing", 3);
    room.server.signal(Signal::SIGTERM).fails_with(1, &["room.wav", "left out: nothing"]);
    room.expect_valid(NAMES);
    let capture: Value =
        serde_json::from_str(&room.folder.run("conf inspect --json dump.pcap")).unwrap();
    assert!(capture["streams"].as_array().unwrap().iter().all(|stream| stream["lost"] == 0));
}

#[test]
fn a_call_whose_recording_fails_goes_on_and_ends_with_a_bye_and_a_valid_file() {
    let folder = Folder::new();
    let peer = Peer::new();
    let second = peer.second("-k0 --input none --output heard.wav");
    let mut second = folder.start(&format!("prlimit --fsize=10000 {second}"));
    peer.receive();
    peer.send(&rtp(100, 0, 0, &[200; 128]));
    second.says("cannot write heard.wav", 1);
    peer.received();
    (0..10).for_each(|_| drop(peer.receive()));
    second.signal(Signal::SIGINT).fails_with(1, &["heard.wav", "too large", "s of sound"]);
    peer.reports_until_bye();
    assert_eq!(folder.read_wav("heard.wav").1[0], 72 * 256);
}

#[test]
fn pipes_that_nobody_reads_stop_neither_the_sound_nor_the_exit() {
    let folder = Folder::new();
    folder.run("mkfifo stats.log dump.pcap room.wav");
    // One reader stalls, and the others never come.
    let _reader = File::options().read(true).write(true).open(folder.path("dump.pcap")).unwrap();
    let mut room = Room::start_in(folder, &format!("conf serve {FILES}"));
    let _guests = room.choir(["-y11", "-y11"]);
    room.server.says("nothing reads it", 3);
    room.folder.each_hears_the_others(&[0, 1]);
    let stderr = room.server.signal(Signal::SIGTERM).ends_with(1).stderr();
    assert_eq!(
        [stderr.matches("warning").count(), stderr.matches("left out").count()],
        [3, 3],
        "{stderr}"
    );
}

#[test]
fn a_restart_after_kill_9_keeps_what_was_recorded() {
    let mut room = Room::new(FILES);
    let _guest = room.join(&voice(0));
    room.wait_until_all_grow();
    room.server.kill();
    let before = NAMES.map(|name| fs::read(room.folder.path(name)).unwrap());
    let server = room.folder.ready(&format!("conf serve -p{} {FILES}", room.port));
    server.says("The earlier", 3);
    for (name, bytes) in NAMES.iter().zip(before) {
        let stdout = server.stdout();
        let moved = stdout
            .lines()
            .find_map(|line| line.strip_prefix(&format!("The earlier {name} is now ")));
        assert!(fs::read(room.folder.path(moved.unwrap())).unwrap() == bytes, "{name}");
    }
}

#[test]
fn files_outlast_both_of_logrotates_ways() {
    let mut room = Room::new(FILES);
    let _guest = room.join(&voice(0));
    room.wait_until_all_grow();
    NAMES.iter().for_each(|name| drop(File::create(room.folder.path(name)).unwrap()));
    room.wait_until_all_grow();
    let rotated = ["1.log", "1.pcap", "1.wav"];
    for (name, new) in NAMES.iter().zip(rotated) {
        fs::rename(room.folder.path(name), room.folder.path(new)).unwrap();
    }
    room.server.signal(Signal::SIGUSR1);
    room.wait_until_all_grow();
    assert_eq!(room.server.interrupt().stderr(), "");
    room.expect_valid(rotated);
    room.expect_valid(NAMES);
}

#[test]
fn removed_files_are_reported_and_made_anew() {
    let mut room = Room::new(FILES);
    let _guest = room.join(&voice(0));
    room.wait_until_all_grow();
    NAMES.iter().for_each(|name| fs::remove_file(room.folder.path(name)).unwrap());
    room.server.says("was removed", 3);
    room.wait_until_all_grow();
    room.server.signal(Signal::SIGTERM).fails_with(1, &["left out"]);
    room.expect_valid(NAMES);
}

#[test]
fn a_low_limit_on_open_files_is_named_and_used_to_the_full() {
    let room = Room::start_in(Folder::new(), "prlimit --nofile=64 conf serve");
    room.server.says("the limit of 64 open files allows only ", 1);
    assert!(room.server.stderr().contains("ulimit -n"));
    let _guests = room.choir(["-y8 --tcp", "-y8 --tcp"]);

    let room = Room::start_in(Folder::new(), "prlimit --nofile=32 conf serve");
    room.server.says("allows only 1 of the 100", 1);
    let _guest = room.join(&format!("--tcp --name ana {QUIET}"));
    room.server.says("ana joined", 1);
    let _guest = room.join(&format!("--tcp --name bob --stay {QUIET}"));
    room.server.says("a connection was turned away", 1);
}

#[test]
fn a_server_that_was_stopped_keeps_its_members() {
    let mut room = Room::new("");
    // Large packets overflow the server's socket.
    let guests = room.choir(["-yL16-stereo -l5", "-yL16-stereo -l5", "-y8 --tcp"]);
    room.server.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(10));
    room.server.signal(Signal::SIGCONT);
    guests.iter().for_each(|guest| guest.says("The server is back", 1));
    room.folder.each_hears_the_others(&[0, 1, 2]);
    let log = room.server.stdout();
    assert!(log.matches(" joined ").count() == 3 && !log.contains("timed out"), "{log}");
}

#[test]
fn media_is_marked_ef_but_for_the_lab_call() {
    let folder = Folder::new();
    for (options, dscp) in [
        ("", 0),
        ("-y11 -l10 -k50 -c", 0),
        ("-kauto", 46),
        ("-yopus", 46),
        ("--stay", 46),
        ("--dscp af41", 34),
        ("-yopus --dscp 0", 0),
    ] {
        let peer = Peer::new();
        let _second = folder.start(&peer.second(&format!("{options} {QUIET}")));
        assert_eq!(peer.next_dscp(), dscp, "{options}");
    }
    let peer = Peer::new();
    let _first = folder.first(peer.far_port, QUIET);
    peer.send(&rtp(100, 0, 0, &[200; 128]));
    assert_eq!(peer.next_dscp(), 0);

    let peer = Peer::new();
    let _guest = folder.start(&format!("conf join 127.0.0.1:{} {QUIET}", peer.port));
    assert_eq!(peer.next_dscp(), 46);

    let peer = Peer::new();
    let _server = folder.ready(&format!("conf serve -p{}", peer.far_port));
    peer.send(br#"{"conf":1,"type":"hello","name":"a","token":"0123456789abcdef","payload_type":8,"format":"PCMA/8000"}"#);
    assert_eq!(peer.next_dscp(), 46);
}

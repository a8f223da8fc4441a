//! A server and a client, worked through their control sockets.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn control(folder: &Folder, words: &str) -> Value {
    serde_json::from_str(&folder.run(&format!("conf control {words} --json"))).unwrap()
}

fn serve(folder: &Folder, port: u16, options: &str) -> Process {
    folder.ready(&format!("conf serve -p{port} --control s --state state --threads 2 {options}"))
}

fn write_invitation(folder: &Folder, file: &str, words: &str) {
    fs::write(folder.path(file), folder.run(&format!("conf control s invite {words}"))).unwrap();
}

/// The seconds of sound that ffmpeg decodes, which must find no fault.
#[track_caller]
fn decoded_seconds(folder: &Folder, file: &str) -> f64 {
    let mut ffmpeg =
        folder.start(&format!("ffmpeg -v warning -y -i {file} -f s16le -ar 8000 decoded"));
    let complaints = ffmpeg.ends_with(0).stderr();
    assert!(complaints.lines().all(|line| line.contains("Guessed Channel")), "{complaints}");
    folder.read_raw("decoded").len() as f64 / 8000.0
}

#[test]
fn a_private_room_is_opened_moderated_and_found_again_after_a_kill() {
    let folder = Folder::new();
    let [port, metrics] = [free_port(), free_port()];
    let mut server = serve(&folder, port, "");
    assert_eq!(fs::metadata(folder.path("s")).unwrap().permissions().mode() & 0o777, 0o600);
    let mut events = folder.start("conf control s events --json");
    wait_until("events come", || {
        control(&folder, "s say - hello");
        events.stdout().contains("\"chat\"")
    });
    control(&folder, "s open board --private --max 3");
    write_invitation(&folder, "guest", "board --expires 2h");
    write_invitation(&folder, "chair", "board --role moderator");
    let join = |n, more| folder.start(&format!("conf join 127.0.0.1:{port} {} {more}", voice(n)));
    let _chair = join(0, "--invite-file chair --control c");
    let mut guest = join(1, "--invite-file guest --tcp");
    folder.each_hears_the_others(&[0, 1]);
    control(&folder, "c mute board VOICE1");
    folder.hears(0, &[]);
    events.says("\"event\":\"muted\"", 1);

    server.kill();
    events.ends_with(0);
    let server = serve(&folder, port, &format!("--metrics 127.0.0.1:{metrics}"));
    server.says("joined", 2);
    let member = |name: &str| {
        let status = control(&folder, "s status");
        status["rooms"][1]["members"]
            .as_array()
            .unwrap()
            .iter()
            .find(|who| who["name"] == name)
            .unwrap()
            .clone()
    };
    wait_until("a report comes", || member("voice0")["downlink"]["loss"].is_number());
    assert_eq!(
        [&member("voice1")["muted"], &member("voice0")["role"]],
        [&json!(true), &json!("moderator")]
    );
    assert!(
        folder.run("conf control s status").contains("Room board: 2 of 3 places taken, private")
    );
    let page = folder.run(&format!("curl -fsS http://127.0.0.1:{metrics}/metrics"));
    assert!(page.contains("conf_members{room=\"board\"} 2\n") && !page.contains("voice"), "{page}");
    assert!(page.lines().all(|line| line.starts_with("conf_") || line.starts_with("# ")));
    assert_eq!(folder.run(&format!("curl -fsS http://127.0.0.1:{metrics}/health")), "ok\n");

    control(&folder, &format!("s revoke {}", member("voice1")["invitation"].as_str().unwrap()));
    guest.fails_with(1, &["revoked"]);
    join(1, "--invite-file guest").fails_with(1, &["revoked"]);
    server.says("was refused", 1);
}

#[test]
fn a_wrong_verb_a_second_server_and_a_damaged_state_fail_with_their_cause() {
    let folder = Folder::new();
    let mut server = serve(&folder, free_port(), "--room red");
    for (words, cause) in [
        ("s dance", "dance"),
        ("s open RED", "open already"),
        ("s mute red nobody", "nobody named nobody"),
        ("s lock green --json", "no room named green"),
        ("s invite red --expires 2", "2h"),
        ("s revoke 12", "no invitation"),
        ("s record red stop", "not being recorded"),
        ("absent status", "--control absent"),
    ] {
        folder.start(&format!("conf control {words}")).fails_with(1, &[cause]);
    }
    let mut socket = UnixStream::connect(folder.path("s")).unwrap();
    socket.write_all(b"\xff\n{\"verb\":\"lock\",\"room\":\"red\"}\r\n").unwrap();
    let answers = BufReader::new(socket).lines().take(2).map(Result::unwrap);
    assert_eq!(Vec::from_iter(answers.map(|line| line.contains("\"ok\":true"))), [false, true]);

    let another = |options: &str| folder.start(&format!("conf serve -p{} {options}", free_port()));
    another("--state state").fails_with(1, &["another server uses it"]);
    another("--control s").fails_with(1, &["another program listens"]);
    control(&folder, "s hang-up");
    server.ends_with(0);
    assert!(!folder.path("s").exists());
    let mut stored = fs::read(folder.path("state/rooms.json")).unwrap();
    stored.truncate(60);
    fs::write(folder.path("state/rooms.json"), &stored).unwrap();
    another("--state state").fails_with(1, &["rooms.json", "damaged"]);
    assert_eq!(fs::read(folder.path("state/rooms.json")).unwrap(), stored);
}

#[test]
fn a_script_works_an_intercom() {
    let folder = Folder::new();
    let port = free_port();
    let mut first = folder.first(port, &format!("{} --control c --muted", voice(0)));
    let _second = folder.start(&format!("conf second 127.0.0.1 -p{port} -y11 {}", voice(1)));
    folder.hears(1, &[]);
    control(&folder, "c unmute");
    folder.each_hears_the_others(&[0, 1]);
    for [quiet, loud] in [["volume 0", "volume 100"], ["mute VOICE1", "unmute voice1"]] {
        folder.retry(&format!("conf control c {quiet}"));
        folder.hears(0, &[]);
        control(&folder, &format!("c {loud}"));
        folder.hears(0, &[1]);
    }
    folder.start("conf control c open red").fails_with(1, &["conf serve"]);
    control(&folder, "c hang-up");
    first.ends_with(0);
}

#[test]
fn ffmpeg_opens_a_recording_that_was_stopped_and_one_that_was_killed() {
    let folder = Folder::new();
    let port = free_port();
    folder.make_key("key");
    let mut server = serve(&folder, port, "--room hall --room red --key-file key");
    let join = |n, more| {
        folder.start(&format!("conf join 127.0.0.1:{port}/red --key-file key {} {more}", voice(n)))
    };
    let guests = [join(0, "--impair loss=25%,burst=10"), join(1, "-y8")];
    server.says("joined", 2);
    for is_killed in [false, true] {
        let path = control(&folder, "s record red start")["folder"].as_str().unwrap().to_owned();
        guests.iter().for_each(|guest| {
            guest.says("This room is being recorded", 1 + usize::from(is_killed))
        });
        let manifest = || {
            serde_json::from_slice::<Value>(&fs::read(format!("{path}/manifest.json")).unwrap())
                .unwrap()
        };
        wait_until("it is long enough", || manifest()["duration"].as_f64() > Some(4.0));
        if is_killed {
            server.signal(Signal::SIGKILL);
            wait_until("it has ended", || !server.is_running());
        } else {
            control(&folder, "s record red stop");
        }
        let manifest = manifest();
        let tracks = manifest["tracks"].as_array().unwrap();
        assert_eq!((tracks.len(), &manifest["complete"]), (2, &json!(!is_killed)));
        assert!(is_killed || tracks.iter().all(|track| track["gaps"] == json!([])), "{manifest}");
        for file in tracks.iter().map(|track| &track["file"]).chain([&manifest["mix"]]) {
            let seconds = decoded_seconds(&folder, &format!("{path}/{}", file.as_str().unwrap()));
            let error = (seconds - manifest["duration"].as_f64().unwrap()).abs();
            assert!(
                error < if is_killed { 2.0 } else { 0.03 },
                "{file}: {seconds} s in {manifest}"
            );
        }
    }
}

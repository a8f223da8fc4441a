//! Clients that come back by themselves.

use std::fs;

use nix::sys::signal::Signal;

use crate::conferences::Room;
use crate::support::*;

#[test]
fn first_answers_one_call_after_another_each_with_its_file_from_the_start() {
    let folder = Folder::new();
    folder.make_key("key");
    let greeting = noise(2048, 1);
    folder.write_wav("greeting.wav", 8000, &greeting);
    for options in ["", "--tcp", "--key-file key"] {
        let port = free_port();
        let mut first = folder.first(
            port,
            &format!("--stay -c --input greeting.wav --output none --hang-up {options}"),
        );
        for call in 1..=3 {
            folder.run(&format!(
                "conf second 127.0.0.1 -p{port} -k2000 --input none --output heard.wav {options}"
            ));
            assert!(folder.read_wav("heard.wav").1 == greeting, "call {call} with {options}");
            first.says("waiting for the next", call);
        }
        assert_eq!(first.interrupt().stderr(), "");
    }
}

#[test]
fn second_waits_for_its_peer_and_calls_again_after_each_goodbye() {
    std::thread::scope(|scope| {
        for options in ["", "--tcp", "--key-file key"] {
            scope.spawn(move || {
                let folder = Folder::new();
                let port = free_port();
                folder.make_key("key");
                let mut second = folder.start(&format!(
                    "conf second 127.0.0.1 -p{port} --stay {options} {}",
                    voice(1)
                ));
                second.says("(trying again)", 1);
                for _ in 0..2 {
                    let mut first =
                        folder.start(&format!("conf first -p{port} {options} {}", voice(0)));
                    first.wait_until_ready();
                    folder.each_hears_the_others(&[0, 1]);
                    first.interrupt();
                    second.says("calling again", 1);
                }
                second.interrupt();
            });
        }
    });
}

#[test]
fn second_ends_once_it_has_made_the_call_that_it_was_asked_for() {
    let folder = Folder::new();
    let port = free_port();
    folder.write_wav("message.wav", 8000, &noise(8000, 1));
    let mut second = folder.start(&format!(
        "conf second 127.0.0.1 -p{port} --stay --input message.wav --output none --hang-up"
    ));
    second.says("no answer", 1);
    let mut first = folder.first(port, &format!("-c {QUIET}"));
    second.ends_with(0);
    assert!(!first.ends_with(0).marks("+").is_empty());
}

#[test]
fn without_stay_first_says_that_its_caller_has_gone_silent() {
    let folder = Folder::new();
    let peer = Peer::new();
    let mut first = folder.first(peer.far_port, QUIET);
    peer.send(&rtp(100, 0, 0, &[200; 128]));
    first.says("has gone silent", 1);
    assert_eq!(first.interrupt().stderr().lines().count(), 1);
}

#[test]
fn a_guest_waits_for_a_place_and_starts_muted() {
    let room = Room::new("--max 2");
    let [_stays, mut leaves] = room.choir(["-y8", "-y8"]);
    let mut door = room.join(&format!("--stay --muted {}", voice(2)));
    door.says("the room is full", 1);
    leaves.interrupt();
    room.folder.hears(2, &[0]);
    room.folder.hears(0, &[]);
    assert_eq!(door.signal(Signal::SIGTERM).ends_with(0).stderr().lines().count(), 1);
}

#[test]
#[ignore = "needs root"]
fn a_guest_waits_for_the_name_the_network_and_the_server() {
    let [near, far] = [(); 2].map(|()| Host::alone());
    let folder = Folder::new();
    fs::write(folder.path("hosts"), "").unwrap();
    let join = format!(
        "mount --bind hosts /etc/hosts && exec {CONF} join hall.invalid --stay {}",
        voice(1)
    );
    fs::write(folder.path("join"), join).unwrap();
    let mut door = folder.start(&far.runs("unshare --mount sh join"));
    door.says("cannot find the host hall.invalid", 1);
    fs::write(folder.path("hosts"), "192.0.2.1 hall.invalid\n").unwrap();
    door.says("cannot reach 192.0.2.1", 1);
    far.plug_into(&near);
    door.says("no room answers", 1);
    let _server = folder.ready(&near.runs(&format!("conf serve {}", voice(0))));
    folder.each_hears_the_others(&[0, 1]);
    assert_eq!(door.interrupt().stderr().lines().count(), 3);
}

#[test]
#[ignore = "needs root"]
fn a_group_is_joined_when_the_interface_comes_and_when_it_comes_back() {
    let [near, far] = [(); 2].map(|()| Host::alone());
    let [group, call] = [(); 2].map(|()| Folder::new());
    let mut members =
        [(&near, "", 0), (&far, "--stay --interface lab", 1)].map(|(host, options, n)| {
            group.ready(&host.runs(&format!("conf group {GROUP} -y8 {options} {}", voice(n))))
        });
    let first = near.first(&call, &format!("-m{GROUP} -p6000 {}", voice(0)));
    let _second = call.ready(&far.runs(&format!("conf second {GROUP} -p6000 {}", voice(1))));
    for times in 1..=2 {
        far.plug_into(&near);
        first.says("Now in the group 226.0.0.100, on lab", times);
        [&group, &call].iter().for_each(|folder| folder.each_hears_the_others(&[0, 1]));
        far.ip("link delete lab");
        group.hears(0, &[]);
    }
    members.iter_mut().for_each(|member| _ = member.interrupt());
}

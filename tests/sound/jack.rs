//! A private JACK server with no sound card.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

#[test]
fn sound_goes_through_named_ports_in_stereo_and_they_stay_connected() {
    let folder = Folder::new();
    folder.write_duet("duet.wav");
    let test = "conf devices --test --duration 0.1 --input none --output";
    folder.start(&format!("{test} jack")).fails_with(1, &["no JACK server runs"]);
    // Only a clean end frees the server's place in JACK's shared memory.
    let mut server = folder.start("timeout 300 jackd --no-realtime -d dummy -r48000 -p1024");
    wait_until("the server is listed", || folder.run("conf devices").contains("jack:NAME"));
    folder.start(&format!("{test} jack:a:b")).fails_with(1, &["no colon"]);

    let call = |waiting: &str, calling: &str| {
        let port = free_port();
        let first = folder.first(port, &format!("--music {waiting}"));
        [first, folder.start(&format!("conf second 127.0.0.1 -p{port} --music {calling}"))]
    };
    // jackd can deadlock if one client closes while it tells them of another, so they take turns.
    let playing = call("--input none --output jack:left", "--input duet.wav --output none");
    playing[0].says("Peer TOOL", 1);
    wait_until("the speaker has its ports", || folder.run("jack_lsp").contains("left_out:out_1"));
    let recording = call("--input none --output heard.wav", "--input jack:right");
    folder.wait_for_samples("heard.wav", 48_000);
    let mut calls = [playing, recording];
    for channel in 0..2 {
        folder.retry(&format!("jack_connect left_out:out_{channel} right_in:in_{channel}"));
    }
    folder.hears_duet("heard.wav");
    // With --music, JACK is the default, and its ports are connected to the card's.
    let connections = folder.run("jack_lsp -c system:playback_2");
    assert!(
        connections.contains("conf_out:out_1") && !connections.contains("left"),
        "{connections}"
    );

    let id = server.child.id();
    let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
    let jackd = Pid::from_raw(children.trim().parse().unwrap());
    let player = &calls[0][0];
    let count = |words| (player.stdout() + &player.stderr()).matches(words).count();
    let [stalls, returns] = ["stopped answering", "is back"].map(count);
    kill(jackd, Signal::SIGSTOP).unwrap();
    wait_until("the stall is noticed", || count("stopped answering") > stalls);
    kill(jackd, Signal::SIGCONT).unwrap();
    wait_until("the stall is over", || count("is back") > returns);
    assert!(folder.retry("jack_lsp -c left_out:out_0").contains("right_in:in_0"));

    for [first, second] in &mut calls {
        second.interrupt();
        first.ends_with(0);
    }
    server.signal(Signal::SIGTERM).child.wait().unwrap();
}

//! A sound server's devices: choosing them, and what happens when they stall, pause or go.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::judge::*;
use crate::support::*;

const L16_RATE: u32 = 44100;

fn tone(index: usize) -> Vec<i16> {
    sine(PITCHES[index], DEVICE_RATE, 70.0)
}

fn stall(process: &mut Process) {
    process.signal(Signal::SIGSTOP);
    sleep(Duration::from_millis(80));
    process.signal(Signal::SIGCONT);
    sleep(Duration::from_millis(200));
}

/// Calls a conf that sends a tone, and returns both.
fn call_a_tone(folder: &Folder, options: &str) -> [Process; 2] {
    let port = free_port();
    let first = folder.first(port, &format!("--input tone:{} --output heard.wav", PITCHES[1]));
    [first, folder.start(&format!("conf second 127.0.0.1 -p{port} -y11 {options}"))]
}

#[track_caller]
fn wait_until_sent(desktop: &Desktop, index: usize) {
    desktop.folder.wait_for_samples("heard.wav", 1);
    wait_for_tone(PITCHES[index], L16_RATE, || desktop.folder.read_wav("heard.wav").1);
}

#[track_caller]
fn wait_until_played(desktop: &Desktop, sink: &str) {
    let _listener = desktop.listen(sink);
    wait_for_tone(PITCHES[1], DEVICE_RATE, || desktop.heard(sink));
}

#[test]
fn the_list_has_the_desktops_names_and_marks_the_defaults() {
    for desktop in SERVERS.map(Desktop::new) {
        let listing = desktop.folder.run("conf devices");
        let defaults: Vec<_> = listing
            .lines()
            .filter_map(|line| line.strip_suffix(" (default)"))
            .map(|line| Vec::from_iter(line.split_whitespace()).join(" "))
            .collect();
        assert_eq!(
            defaults,
            ["microphone.monitor Monitor of Desk-microphone", "speaker Desk-speaker"],
            "{listing}"
        );
        assert_eq!(listing.lines().count(), 6, "{listing}");
    }
}

#[test]
fn a_name_never_falls_back_to_another_device() {
    let desktop = Desktop::new(Server::PulseAudio);
    let test = "conf devices --test --duration 0.1";
    desktop
        .folder
        .start(&format!("{test} --input Desk-speaker"))
        .fails_with(1, &["no sound device has that name"]);
    Process::start(desktop.folder.command(test).env("PULSE_SOURCE", "gone"))
        .fails_with(1, &["PULSE_SOURCE", "gone"]);
}

#[test]
fn a_television_with_an_unknown_encoding_spoils_no_other_device() {
    let desktop = Desktop::new(Server::PulseAudio);
    desktop
        .folder
        .run(r#"pactl load-module module-null-sink sink_name=hdmi formats="pcm;truehd-iec61937""#);
    assert!(desktop.folder.run("conf devices").contains("hdmi"));
    desktop.folder.run("conf devices --test --duration 0.1 --output hdmi");
}

#[test]
fn the_test_shows_the_level_and_beeps() {
    let desktop = Desktop::new(SERVERS[1]);
    let _voice = desktop.speak("microphone", &tone(0));
    let _listener = desktop.listen("speaker");
    let mut test =
        desktop.folder.start("conf devices --test --gain -6 --output Desk-speaker --duration 60");
    test.says("-15 dB\n", 1);
    wait_until("it has beeped", || {
        floats(&desktop.heard("speaker"))
            .chunks(4800)
            .any(|stretch| level_at(stretch, 440.0, DEVICE_RATE) > 0.14)
    });
    test.interrupt();
}

#[test]
fn a_voice_on_one_input_of_eight_keeps_its_level() {
    for desktop in SERVERS.map(Desktop::new) {
        desktop.plug("studio", DEVICE_RATE, 8);
        desktop.set_default("source", "studio.monitor");
        let frames = tone(0).into_iter().flat_map(|sample| [0, 0, 0, 0, sample, 0, 0, 0]);
        fs::write(desktop.folder.path("eight"), Vec::from_iter(frames.flat_map(i16::to_le_bytes)))
            .unwrap();
        let _voice = desktop
            .folder
            .start("pacat -d studio --raw --rate=48000 --channels=8 --no-remap eight");
        for options in ["", "--input studio.monitor"] {
            let _call = call_a_tone(&desktop.folder, &format!("--output none {options}"));
            wait_until_sent(&desktop, 0);
        }
    }
}

#[test]
fn a_stereo_stream_plays_in_stereo_unasked_and_is_recorded_so_when_asked() {
    for desktop in SERVERS.map(Desktop::new) {
        let folder = &desktop.folder;
        folder.write_duet("duet.wav");
        desktop.plug("hifi", DEVICE_RATE, 2);
        let call = |waiting: &str, calling: &str| {
            let port = free_port();
            let first = folder.first(port, waiting);
            [
                first,
                folder.start(&format!("conf second 127.0.0.1 -p{port} --output none {calling}")),
            ]
        };
        let _playing = call("--input none --output hifi", "--music --input duet.wav");
        let _recording = call(
            "--channels 2 --input none --output heard.wav",
            "-yL16 --channels 2 --input hifi.monitor",
        );
        folder.hears_duet("heard.wav");
    }
}

#[test]
fn the_rtp_clock_keeps_to_the_wall_clock_through_stalls() {
    for desktop in SERVERS.map(Desktop::new) {
        let peer = Peer::new();
        let mut second = desktop.folder.start(&peer.second("-y11 --output none"));
        let start = Instant::now();
        let lag = || {
            peer.received();
            let lag_of = |packet: Vec<u8>| {
                start.elapsed().as_secs_f64()
                    - f64::from(rtp_types::RtpPacket::parse(&packet).unwrap().timestamp()) / 44100.0
            };
            (0..80).map(|_| lag_of(peer.receive())).fold(f64::MAX, f64::min)
        };
        let before = lag();
        (0..8).for_each(|_| stall(&mut second));
        let behind = lag() - before;
        assert!(behind.abs() < 0.04, "{behind} s");
    }
}

#[test]
fn lasting_xruns_draw_one_warning_and_are_counted() {
    for desktop in SERVERS.map(Desktop::new) {
        let [_first, mut second] =
            call_a_tone(&desktop.folder, "-c --input none --stats stats.json");
        wait_until_played(&desktop, "speaker");
        (0..8).for_each(|_| stall(&mut second));
        wait_until_played(&desktop, "speaker");
        let stderr = second.interrupt().stderr();
        assert!(
            stderr.lines().count() == 1 && stderr.contains("xruns") && stderr.contains("rtkit"),
            "{stderr}"
        );
        let stats = fs::read_to_string(desktop.folder.path("stats.json")).unwrap();
        let last: serde_json::Value = serde_json::from_str(stats.lines().last().unwrap()).unwrap();
        let underruns = last["underruns"].as_u64().unwrap();
        assert!(underruns >= 8 && last["overruns"].is_null(), "{last}");
        assert!(
            second.stdout().contains(&format!(" {underruns}  speaker underruns")),
            "{}",
            second.stdout()
        );
    }
}

#[test]
fn a_speaker_that_keeps_dropping_out_takes_a_longer_period_and_plays_on() {
    let desktop = Desktop::new(Server::PulseAudio);
    let [_first, mut second] = call_a_tone(&desktop.folder, "-kauto --input none");
    wait_until("the period is 20 ms", || {
        stall(&mut second);
        let sinks = desktop.folder.run("pactl list sinks");
        let microseconds = sinks.split("configured ").nth(1).unwrap().split(' ').next().unwrap();
        (19_000..=21_000).contains(&microseconds.parse().unwrap())
    });
    wait_until_played(&desktop, "speaker");
}

#[test]
#[ignore = "needs root"]
fn callbacks_get_real_time_priority_where_it_is_allowed() {
    for desktop in SERVERS.map(Desktop::new) {
        let [_first, second] = call_a_tone(&desktop.folder, "");
        let is_allowed = desktop.folder.start("chrt --rr 10 true").child.wait().unwrap().success();
        wait_until_played(&desktop, "speaker");
        let policies = desktop.folder.run(&format!("chrt --all-tasks --pid {}", second.child.id()));
        assert_eq!(
            policies.matches("SCHED_RR").count(),
            if is_allowed { 2 } else { 0 },
            "{policies}"
        );
    }
}

#[test]
fn a_call_outlasts_a_pause_of_its_devices_at_its_old_delay() {
    let desktop = Desktop::new(Server::PulseAudio);
    let _voice = desktop.speak("microphone", &tone(0));
    let [_first, mut second] = call_a_tone(&desktop.folder, "--stats stats.json");
    wait_until_sent(&desktop, 0);
    let suspend = |on: u8| {
        ["microphone", "speaker"]
            .map(|sink| desktop.folder.run(&format!("pactl suspend-sink {sink} {on}")))
    };
    suspend(1);
    second.says("is away", 2);
    sleep(Duration::from_secs(1));
    suspend(0);
    wait_until_sent(&desktop, 0);
    wait_until_played(&desktop, "speaker");
    wait_until("the buffer is at its target", || {
        let stats = fs::read_to_string(desktop.folder.path("stats.json")).unwrap();
        let last: serde_json::Value = serde_json::from_str(stats.lines().last().unwrap()).unwrap();
        (50.0..130.0).contains(&last["buffer_ms"].as_f64().unwrap())
    });
    assert_eq!(second.interrupt().stderr().matches("is away").count(), 2);
}

#[test]
fn a_call_outlasts_a_restart_of_the_server() {
    for mut desktop in SERVERS.map(Desktop::new) {
        let [_first, mut second] = call_a_tone(&desktop.folder, "");
        wait_until_played(&desktop, "speaker");
        desktop.daemons.clear();
        second.says("is away", 2);
        desktop.start();
        let _voice = desktop.speak("microphone", &tone(0));
        wait_until_sent(&desktop, 0);
        wait_until_played(&desktop, "speaker");
        second.interrupt().says("Sound is back", 2);
    }
}

#[test]
fn the_default_devices_follow_the_systems() {
    for desktop in SERVERS.map(Desktop::new) {
        desktop.plug("headset", DEVICE_RATE, 2);
        desktop.plug("earpiece", DEVICE_RATE, 2);
        let _voices = [desktop.speak("microphone", &tone(0)), desktop.speak("headset", &tone(1))];
        let [_first, mut second] = call_a_tone(&desktop.folder, "");
        wait_until_sent(&desktop, 0);
        desktop.set_default("source", "headset.monitor");
        desktop.set_default("sink", "earpiece");
        wait_until_sent(&desktop, 1);
        wait_until_played(&desktop, "earpiece");
        assert!(!second.interrupt().stderr().contains("is away"), "{}", second.stderr());
    }
}

#[test]
fn a_named_device_is_waited_for_and_never_exchanged() {
    for desktop in SERVERS.map(Desktop::new) {
        let plug = || ["headset", "earpiece"].map(|name| desktop.plug(name, DEVICE_RATE, 1));
        let modules = plug();
        let _elsewhere = desktop.speak("microphone", &tone(1));
        let voice = desktop.speak("headset", &tone(0));
        let [_first, mut second] =
            call_a_tone(&desktop.folder, "--input headset.monitor --output earpiece");
        wait_until_sent(&desktop, 0);
        drop(voice);
        let _listener = desktop.listen("speaker");
        modules
            .iter()
            .for_each(|module| drop(desktop.folder.run(&format!("pactl unload-module {module}"))));
        second.says("is away", 2);
        sleep(Duration::from_secs(1));
        plug();
        let _voice = desktop.speak("headset", &tone(0));
        wait_until_sent(&desktop, 0);
        wait_until_played(&desktop, "earpiece");

        assert!(desktop.heard("speaker").iter().all(|&sample| sample == 0));
        let sent = floats(&desktop.folder.read_wav("heard.wav").1);
        assert!(
            sent.chunks_exact(882).all(|stretch| level_at(stretch, PITCHES[1], L16_RATE) < 0.1)
        );
        assert_eq!(second.interrupt().stderr().matches("is away").count(), 2);
    }
}

#[test]
fn after_half_a_minute_without_its_device_the_call_ends_with_a_bye() {
    let cases = [
        (SERVERS[0], Signal::SIGKILL, "--output none", "microphone"),
        (SERVERS[0], Signal::SIGSTOP, "--input none", "speaker"),
        (SERVERS[1], Signal::SIGSTOP, "--output none", "microphone"),
    ];
    let calls = cases.map(|(server, signal, options, device)| {
        let mut desktop = Desktop::new(server);
        let peer = Peer::new();
        let second = desktop.folder.start(&peer.second(options));
        peer.receive();
        peer.send(&rtp(100, 0, 0, &[128; 128]));
        (0..30).for_each(|_| drop(peer.receive()));
        desktop.daemons.iter_mut().for_each(|daemon| _ = daemon.signal(signal));
        (desktop, peer, second, device, Instant::now())
    });
    for (_desktop, peer, mut second, device, start) in calls {
        let stderr = second.fails_with(1, &["is away", "error: lost", device]).stderr();
        let about_the_device = stderr.lines().filter(|line| !line.contains("has gone silent"));
        assert!(about_the_device.count() == 2 && start.elapsed().as_secs() >= 30, "{stderr}");
        peer.reports_until_bye();
    }
}

#[test]
fn the_first_mistakes_draw_one_warning_each() {
    let desktop = Desktop::new(Server::PulseAudio);
    let peer = Peer::new();
    let mut second = desktop.folder.start(&peer.second("--duration 7"));
    let stderr = second.ends_with(0).stderr();
    for words in ["no answer from 127.0.0.1", "digital silence"] {
        assert_eq!(stderr.matches(words).count(), 1, "{stderr}");
    }
}

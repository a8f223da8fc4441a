//! What a call from microphone to speaker costs, beside the same call in GStreamer, and how late
//! its sound is.
//!
//!     scripts/setup test && cargo bench --bench call [-- SECONDS] [cost|delay] [pulse|pipewire|pipewire:256]

#[path = "../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the end-to-end tests")]
mod support;

use std::thread::sleep;
use std::time::{Duration, Instant};

use support::*;

const START_UP: Duration = Duration::from_secs(2);
const SENTENCE: &str = "The birch canoe slid on the smooth planks. ";

/// GStreamer's encoder and payloader, the caps of what they make, and its depayloader and decoder.
const L16: [&str; 3] = [
    "audio/x-raw,rate=44100,channels=1 ! rtpL16pay mtu=1036",
    "encoding-name=L16,clock-rate=44100,channels=1",
    "rtpL16depay",
];
const OPUS: [&str; 3] = [
    "audio/x-raw,rate=48000,channels=1 ! opusenc bitrate=32000 audio-type=voice inband-fec=true \
     packet-loss-percentage=10 ! rtpopuspay",
    "encoding-name=OPUS,clock-rate=48000",
    "rtpopusdepay ! opusdec",
];

fn main() {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(20);
    let length = Duration::from_secs(seconds);
    let is_given = |word: &str| std::env::args().any(|argument| argument == word);
    let is_chosen =
        |word: &str, among: &[&str]| is_given(word) || !among.iter().any(|other| is_given(other));
    let servers = [
        ("pulse", Server::PulseAudio),
        ("pipewire", Server::PipeWire(1024)),
        ("pipewire:256", Server::PipeWire(256)),
    ];
    for (_, server) in
        servers.into_iter().filter(|(name, _)| is_chosen(name, &servers.map(|each| each.0)))
    {
        println!("{server:?}, {seconds} s for each line");
        let desktop = Desktop::new(server);
        if is_chosen("cost", &["delay"]) {
            cost(&desktop, length);
        }
        if !is_chosen("delay", &["cost"]) {
            continue;
        }
        for (buffer, format) in
            [("-k100", "-y11"), ("-k100", "-yopus -l10"), ("-kauto", "-yopus -l10")]
        {
            delay(&desktop, buffer, format, length);
        }
    }
}

/// One end uses the devices. Its share of a core includes what it adds to the sound server's work.
fn cost(desktop: &Desktop, length: Duration) {
    let folder = &desktop.folder;
    let text = SENTENCE.repeat(4 * (length + START_UP).as_secs() as usize);
    assert!(folder.command("espeak-ng -w speech.wav").arg(text).status().unwrap().success());
    let _voice = folder.start("paplay -d microphone speech.wav");
    let share = |end: Option<&Process>| {
        let cpu_time =
            || desktop.daemons.iter().chain(end).map(Process::cpu_time).sum::<Duration>();
        sleep(START_UP);
        let before = cpu_time();
        let start = Instant::now();
        sleep(length);
        100.0 * (cpu_time() - before).div_duration_f64(start.elapsed())
    };
    let idle = share(None);
    let measure = |name: &str, end: Process| {
        let percent = share(Some(&end)) - idle;
        let _listener = desktop.listen("speaker");
        wait_until("the end plays", || {
            desktop.heard("speaker").iter().any(|&sample| sample > 1000)
        });
        println!("  {name:32} {percent:5.2}% of a core  {:4.1} MB", end.peak_megabytes());
        percent
    };

    let far = "--input speech.wav --output none";
    for (format, buffer, elements) in [("-y11", "-k100", L16), ("-yopus", "-kauto", OPUS)] {
        let port = free_port();
        let first = folder.first(port, buffer);
        let second =
            folder.start(&format!("conf second 127.0.0.1 -p{port} {format} {buffer} {far}"));
        let ours = measure(&format!("conf {format} {buffer}"), first);
        drop(second);
        let theirs = measure("GStreamer", folder.start(&gstreamer_end(free_port(), elements)));
        println!("  conf takes {:.2} of GStreamer's CPU", ours / theirs);
    }
    for options in ["", "--no-echo-cancel"] {
        let port = free_port();
        let _room = folder.ready(&format!("conf serve -p{port} {far}"));
        measure(
            &format!("conf join {options}"),
            folder.start(&format!("conf join 127.0.0.1:{port} {options}")),
        );
    }
}

/// It plays what it sends, through a 100 ms jitter buffer. Without `async=false` it would never
/// start to play, since each sink would wait for the other.
fn gstreamer_end(port: u16, [send, caps, receive]: [&str; 3]) -> String {
    format!(
        "gst-launch-1.0 -q pulsesrc ! audioconvert ! audioresample ! {send} \
         ! udpsink host=127.0.0.1 port={port} async=false sync=false \
         udpsrc address=127.0.0.1 port={port} caps=application/x-rtp,media=audio,{caps} \
         ! rtpjitterbuffer latency=100 ! {receive} ! audioconvert ! audioresample ! pulsesink"
    )
}

/// first plays into second's microphone, more softly. So one recording has each beep and its echo.
fn delay(desktop: &Desktop, buffer: &str, format: &str, length: Duration) {
    let folder = &desktop.folder;
    let port = free_port();
    let mut first =
        folder.first(port, &format!("-c {buffer} -v25 --input none --output microphone"));
    let mut second =
        folder.start(&format!("conf second 127.0.0.1 -p{port} {buffer} {format} --output none"));
    let mut beep = sine(1000.0, DEVICE_RATE, 0.01);
    beep.resize(47_000, 0);
    let _voice =
        desktop.speak("microphone", &beep.repeat((length + START_UP).as_secs() as usize + 2));
    sleep(START_UP);
    let _listener = desktop.listen("microphone");
    sleep(length);
    second.interrupt();
    first.ends_with(0);

    let heard = desktop.heard("microphone");
    let echo_after = |onset: usize| {
        Some(
            720 + heard
                .get(onset + 720..)?
                .iter()
                .take(24_000)
                .position(|&sample| sample > 1500)?,
        )
    };
    let is_onset = |&index: &usize| {
        heard[index] > 10_000 && heard[index - 480..index].iter().all(|&sample| sample <= 10_000)
    };
    let mut delays: Vec<_> = (480..heard.len()).filter(is_onset).filter_map(echo_after).collect();
    delays.sort();
    let millis = |frames: usize| 1e3 * frames as f64 / f64::from(DEVICE_RATE);
    let [theoretical, actual] =
        ["Theoretical", "Actual"].map(|kind| first.figure(&format!("{kind} playout time:")));
    println!(
        "  {:32} {:5.1} ms from microphone to speaker, at most {:.1} in {} beeps; playout {:+.0} ms from theory",
        format!("conf {format} {buffer}"),
        millis(delays[delays.len() / 2]),
        millis(delays[delays.len() - 1]),
        delays.len(),
        1e3 * (actual - theoretical),
    );
}

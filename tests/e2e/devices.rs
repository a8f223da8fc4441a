//! Microphones and speakers, through PulseAudio.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::*;

const TONES: [f64; 2] = [440.0, 1000.0];

/// Each end's speaker plays two unbroken seconds of the tone in the other end's microphone.
pub fn exchange_tones(start_first: impl FnOnce(&Folder) -> Process, second: &str) {
    let cards = [SoundCard::new(), SoundCard::new()];
    let _speakers = [0, 1].map(|n| cards[n].speak(&sine(TONES[n], DEVICE_RATE, 70.0)));
    let _listeners = cards.each_ref().map(|card| card.listen("speaker"));
    let mut first = start_first(&cards[0].folder);
    let mut second = cards[1].folder.start(second);
    for (card, hertz) in cards.iter().zip(TONES.into_iter().rev()) {
        wait_for_unbroken(card, hertz);
    }
    assert_eq!(second.interrupt().stderr(), "");
    assert_eq!(first.ends_with(0).stderr(), "");
}

fn wait_for_unbroken(card: &SoundCard, hertz: f64) {
    let mut checked = 0;
    wait_until("the tone comes through unbroken", || {
        let heard = card.heard("speaker");
        let Some(last) = heard.last_chunk::<96000>().filter(|_| heard.len() > checked + 24000)
        else {
            return false;
        };
        checked = heard.len();
        let last = floats(last);
        purity(&last, hertz, DEVICE_RATE) > 0.999 && (rms(&last) - 0.354).abs() < 0.01
    });
}

#[test]
fn tones_cross_in_both_formats() {
    for payload in [100, 11] {
        let port = free_port();
        exchange_tones(
            |folder| folder.first(port, ""),
            &format!("conf second 127.0.0.1 -p{port} -y{payload}"),
        );
    }
}

#[test]
fn a_speaker_that_keeps_dropping_out_takes_a_longer_period_and_plays_on() {
    let (card, port) = (SoundCard::new(), free_port());
    let mut first = card.folder.first(port, "-kauto --input none");
    let mut second = card
        .folder
        .start(&format!("conf second 127.0.0.1 -p{port} -y11 --input tone --output none"));
    wait_until("the period is 20 ms", || {
        first.signal(Signal::SIGSTOP);
        sleep(Duration::from_millis(80));
        first.signal(Signal::SIGCONT);
        sleep(Duration::from_millis(200));
        // PulseAudio runs the sink at somewhat less than the stream's period.
        (10_001..=20_000).contains(&card.speaker_microseconds())
    });
    let _listener = card.listen("speaker");
    wait_for_unbroken(&card, 440.0);
    second.interrupt();
    assert_eq!(first.ends_with(0).stderr(), "");
}

fn define_devices(folder: &Folder, definitions: &str) {
    fs::write(folder.path("asound.conf"), definitions).unwrap();
}

#[test]
fn listed_devices_open_by_part_of_their_name_in_any_format() {
    let card = SoundCard::new();
    let odd = |name, format, channels| {
        // The linear plug-in offers only integer formats.
        format!(
            "pcm.{name} {{ type linear; hint.description \"Odd {name}\"; slave {{ format {format}; \
             pcm {{ type plug; slave {{ pcm {{ type pulse }}; channels {channels} }} }} }} }}\n"
        )
    };
    let broken = "pcm.unplugged { type hw; card 31; hint.description Gone }\n";
    define_devices(
        &card.folder,
        &[&odd("headset", "S16_LE", 1), &odd("studio", "S32_LE", 2), broken].concat(),
    );
    let mut devices = card.folder.start("conf devices");
    let listing = devices.ends_with(0).stdout();
    assert_eq!(
        (listing.matches("Odd headset").count(), devices.stderr()),
        (2, String::new()),
        "{listing}"
    );
    assert!(!listing.contains("unplugged"), "{listing}");

    let _speaker = card.speak(&sine(1000.0, DEVICE_RATE, 70.0));
    let port = free_port();
    let _first = card.folder.first(port, "--input none --output heard.wav");
    let mut second =
        card.folder.start(&format!("conf second 127.0.0.1 -p{port} --input HEAD --output stud"));
    wait_until("the tone comes through", || {
        assert!(second.is_running(), "{}", second.stderr());
        let heard = floats(&card.folder.read_wav("heard.wav").1);
        heard.last_chunk::<2000>().is_some_and(|last| purity(last, 1000.0, 8000) > 0.99)
    });
}

#[test]
fn with_no_device_first_fails_at_once_and_names_the_way_out() {
    for options in ["", "--input none", "--input usb --output none"] {
        let mut first = Folder::new().start(&format!("conf first -p{} {options}", free_port()));
        let stderr = first.fails_with(1, &["sound device", "--input", "--output"]).stderr();
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
    }
}

#[test]
fn a_host_with_only_a_speaker_calls_with_input_none() {
    let (card, peer) = (SoundCard::new(), Peer::new());
    define_devices(&card.folder, "pcm.!default { type asym; playback.pcm { type pulse } }");
    card.folder.start(&peer.second("")).fails_with(1, &["microphone"]);
    let _listener = card.listen("speaker");
    let mut second = card.folder.start(&peer.second("-c -k1000 --input none"));
    peer.receive();
    peer.send(&rtp(100, 0, 0, &l8(&sine(1000.0, 8000, 0.1))));
    peer.send_bye();
    assert_eq!(second.ends_with(0).figure("Theoretical playout time:"), 0.1);
    wait_until("the sound is heard", || {
        card.heard("speaker").iter().filter(|&&sample| sample > 8000).count() > 1000
    });
}

#[test]
fn a_device_that_dies_or_hangs_gives_one_message_and_a_bye() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        for (options, device) in [("--output none", "microphone"), ("--input none", "speaker")] {
            let (mut card, peer) = (SoundCard::new(), Peer::new());
            let mut second = card.folder.start(&peer.second(options));
            (0..10).for_each(|_| drop(peer.receive()));
            card.daemon.signal(signal);
            assert_eq!(second.fails_with(1, &["lost", device]).stderr().lines().count(), 1);
            peer.reports_until_bye();
        }
    }
}

#[test]
fn a_device_that_keeps_no_time_is_refused() {
    let (folder, peer) = (Folder::new(), Peer::new());
    define_devices(&folder, "pcm.!default { type null }");
    folder.start(&peer.second("--output none")).fails_with(1, &["does not keep time"]);
}

//! Sound cards on a host with no sound server.

use std::fs;
use std::time::Duration;

use crate::judge::*;
use crate::support::*;

const L16_RATE: u32 = 44100;

/// Two cards of one model, under ALSA's usual names. The first is the default device.
fn host_with_cards(format: &str, rate: u32, gains: &str) -> Folder {
    let folder = Folder::new();
    fs::write(folder.path("mock.c"), include_str!("mock_card.c")).unwrap();
    folder.run("cc -shared -fPIC -DPIC -O2 -Wall -Wextra -Werror mock.c -o mock.so -lasound -lm");
    let card = |number: &str| {
        format!(r#"type mock; format "{format}"; rate "{rate}"; gains "{gains}"; card {number}"#)
    };
    let arguments = "@args [ CARD DEV ] @args.CARD.type string @args.DEV.type integer";
    let hints = ["hw", "plughw"].map(|kind| {
        [0, 1].map(|n| format!(r#"{kind}{n} "{kind}:CARD={n},DEV=0|DESCUSB Studio" "#))
    });
    let definitions = [
        format!(r#"pcm_type.mock.lib "{}""#, folder.path("mock.so").display()),
        format!("pcm.hw {{ {arguments} {} }}", card("$CARD")),
        format!("pcm.plughw {{ {arguments} type plug; slave.pcm {{ {} }} }}", card("$CARD")),
        format!("pcm.default {{ {} }}", card("\"0\"")),
        "pcm.unplugged { type hw; card 31; hint.description Gone }".into(),
        format!("namehint.pcm {{ {} }}", hints.concat().concat()),
    ];
    fs::write(folder.path("asound.conf"), definitions.join("\n")).unwrap();
    folder
}

#[track_caller]
fn assert_sends(folder: &Folder, options: &str, hertz: f64) {
    let peer = Peer::new();
    let _second = folder.ready(&peer.second(&format!("-y11 --output none {options}")));
    let mut sent = Vec::new();
    wait_for_tone(hertz, L16_RATE, || gather(&peer, &mut sent));
}

#[test]
fn a_card_at_any_rate_records_and_plays_cleanly() {
    for rate in [16000, 44100, 48000, 96000] {
        let folders = [(); 2].map(|()| host_with_cards("S16_LE", rate, "1 1"));
        unless_stalled(Duration::from_millis(5), || {
            let port = free_port();
            folders.iter().for_each(|folder| fs::write(folder.path("played"), "").unwrap());
            let _first = folders[0].first(port, "");
            let _second = folders[1].start(&format!("conf second 127.0.0.1 -p{port} -y11"));
            let played = |folder: &Folder| from_onset(&folder.read_raw("played"), rate).to_vec();
            wait_until("both cards have played", || {
                folders.iter().all(|folder| played(folder).len() > 2 * rate as usize)
            });
            folders.iter().try_for_each(|folder| unbroken(&played(folder), PITCHES[0], rate))
        });
    }
}

#[test]
fn a_voice_keeps_its_level_on_any_input() {
    for gains in ["0 1", "1 -1", "0 0 0 0 1 0 0 0", &format!("{}1", "0 ".repeat(17))] {
        let folder = host_with_cards("S32_LE", 48000, gains);
        for options in ["", "--input plughw:0,0"] {
            assert_sends(&folder, options, PITCHES[0]);
        }
    }
}

#[test]
fn a_channel_and_a_gain_can_be_chosen() {
    let folder = host_with_cards("S16_LE", 48000, "1 0.1 0");
    assert_sends(&folder, "--input-channel 2 --gain 20", PITCHES[0]);
    folder
        .start("conf second 127.0.0.1 --input-channel 4")
        .fails_with(1, &["--input-channel 4", "is 3"]);
    folder
        .start("conf second 127.0.0.1 --input-channel 1 --input tone")
        .fails_with(2, &["--input-channel"]);
    folder.start("conf second 127.0.0.1 --gain NaN").fails_with(2, &["--gain", "-60 to 60"]);
}

#[test]
fn cards_of_one_model_are_told_apart_by_the_names_that_arecord_suggests() {
    let folder = host_with_cards("S16_LE", 48000, "1");
    for (name, card) in
        [("hw:0,0", 0), ("hw:1,0", 1), ("plughw:1,0", 1), ("hw:1", 1), ("hw:CARD=1,DEV=0", 1)]
    {
        assert_sends(&folder, &format!("--input {name}"), PITCHES[card]);
    }
    folder
        .start("conf first --input studio")
        .fails_with(1, &["several", "plughw:CARD=0,DEV=0", "plughw:CARD=1,DEV=0"]);
    let listing = folder.run("conf devices");
    assert!(
        listing.matches("USB Studio (card 1)").count() == 4 && !listing.contains("unplugged"),
        "{listing}"
    );
}

#[test]
fn a_card_that_has_only_packed_24_bit_samples_works() {
    let folder = host_with_cards("S24_3LE", 48000, "0 0 0 1");
    assert_sends(&folder, "--input hw:1,0", PITCHES[1]);
    let port = free_port();
    let _first = folder.first(port, "--input none --output hw:1,0");
    let _second = folder
        .start(&format!("conf second 127.0.0.1 -p{port} -y11 --input tone:997 --output none"));
    wait_for_tone(PITCHES[0], 48000, || folder.read_raw("played"));
    folder.start("conf second 127.0.0.1").fails_with(1, &["sample format", "plughw"]);
}

#[test]
fn a_card_that_is_unplugged_is_waited_for() {
    let folder = host_with_cards("S16_LE", 48000, "1");
    let peer = Peer::new();
    let second = folder.start(&peer.second("-y11 --input hw:0,0"));
    let mut sent = Vec::new();
    wait_for_tone(PITCHES[0], L16_RATE, || gather(&peer, &mut sent));
    fs::write(folder.path("unplugged"), "").unwrap();
    second.says("is away: no such sound device is connected", 2);
    fs::remove_file(folder.path("unplugged")).unwrap();
    second.says("Sound is back", 2);
    wait_for_tone(PITCHES[0], L16_RATE, || gather(&peer, &mut sent));
    let pause = sent.split(|&sample| sample != 0).map(<[i16]>::len).max().unwrap();
    assert!(pause > L16_RATE as usize / 10, "{pause}");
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
    let folder = host_with_cards("S16_LE", 48000, "1");
    let peer = Peer::new();
    let definitions = fs::read_to_string(folder.path("asound.conf")).unwrap();
    fs::write(
        folder.path("asound.conf"),
        definitions + "\npcm.!default { type asym; playback.pcm \"hw:0,0\" }",
    )
    .unwrap();
    folder.start(&peer.second("")).fails_with(1, &["microphone"]);
    let mut second = folder.start(&peer.second("-c -k1000 --input none"));
    peer.receive();
    peer.send(&rtp(100, 0, 0, &l8(&sine(1000.0, 8000, 0.1))));
    peer.send_bye();
    assert_eq!(second.ends_with(0).figure("Theoretical playout time:"), 0.1);
    assert!(folder.read_raw("played").iter().filter(|&&sample| sample > 8000).count() > 1000);
}

#[test]
fn a_device_that_keeps_no_time_is_refused() {
    let folder = Folder::new();
    fs::write(folder.path("asound.conf"), "pcm.!default { type null }").unwrap();
    for options in ["--output none", "--input none"] {
        folder.start(&Peer::new().second(options)).fails_with(1, &["does not keep time"]);
    }
}

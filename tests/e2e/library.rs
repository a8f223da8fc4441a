//! Programs on the library, with real sockets and beside the binary.

use std::f64::consts::TAU;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use conf::{ChannelId, Event, Payload, Runner, Settings};
use serde_json::Value;

use crate::conferences::Room;
use crate::support::*;

/// Runs them all until one has a payload on one of its `channels`.
#[track_caller]
fn next_payload(runners: &mut [&mut Runner], listener: usize, wanted: ChannelId) -> Payload {
    let start = Instant::now();
    loop {
        assert!(start.elapsed() < PATIENCE, "no payload comes");
        for (index, runner) in runners.iter_mut().enumerate() {
            while let Some((channel, event)) =
                runner.next_event(Instant::now() + Duration::from_millis(1)).unwrap()
            {
                if let (true, Event::Payload(payload)) =
                    ((index, channel) == (listener, wanted), event)
                {
                    return payload;
                }
            }
        }
    }
}

#[test]
fn a_program_takes_part_in_a_rooms_sound_chat_pointers_and_picture() {
    let room = Room::new("");
    let address = ([127, 0, 0, 1], room.port).into();
    let terminal = room.join(&voice(0));
    let [mut bot, mut watcher] = ["bot", "watcher"].map(|name| Runner::new(name, name).unwrap());
    let [ours, theirs] = [&mut bot, &mut watcher].map(|runner| runner.join(address).unwrap());
    terminal.says("Participants (3)", 1);

    assert_eq!(
        bot.send(ours.chat, Instant::now(), false, &[b'x'; 1190]).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    bot.send(ours.chat, Instant::now(), false, "olá".as_bytes()).unwrap();
    terminal.says("<bot> olá", 1);
    let line: Value =
        serde_json::from_slice(&next_payload(&mut [&mut bot, &mut watcher], 1, theirs.chat).data)
            .unwrap();
    assert!(line["name"] == "bot" && line["text"] == "olá");

    bot.send(ours.pointer, Instant::now(), false, b"[0.5,0.25]").unwrap();
    let pointer: Value = serde_json::from_slice(
        &next_payload(&mut [&mut bot, &mut watcher], 1, theirs.pointer).data,
    )
    .unwrap();
    assert!(pointer["ssrc"] == line["ssrc"] && pointer["at"][1] == 0.25);

    let file = [&b"GIF89a\x10\0\x10\0"[..], &[7; 1490]].concat();
    for (index, part) in file.chunks(1000).enumerate() {
        bot.send(
            ours.picture,
            Instant::now(),
            index == 1,
            &[&[u8::from(index == 0)], part].concat(),
        )
        .unwrap();
    }
    let pieces = [(); 2].map(|()| next_payload(&mut [&mut bot, &mut watcher], 1, theirs.picture));
    assert!(pieces[1].marker && pieces.iter().flat_map(|piece| &piece.data[1..]).eq(&file));

    std::thread::scope(|scope| {
        let terminal_hears = scope.spawn(|| room.folder.hears(0, &[1]));
        let start = Instant::now();
        let mut sent = 0;
        let mut heard = Vec::new();
        let has_heard = |heard: &[i16]| {
            heard
                .rchunks_exact(1600)
                .next()
                .is_some_and(|last| level_at(&floats(last), TONES[0], 16_000) > 0.05)
        };
        while !(terminal_hears.is_finished() && has_heard(&heard)) {
            assert!(
                start.elapsed() < PATIENCE,
                "the program and the terminal do not hear each other"
            );
            let sampled = start + Duration::from_secs(sent.into()) / 16_000;
            while let Some((channel, event)) = bot.next_event(sampled).unwrap() {
                if let (true, Event::Payload(mix)) = (channel == ours.audio, event) {
                    heard.extend(
                        mix.data.as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)),
                    );
                }
            }
            let sample = |n: u32| {
                ((8000.0 * (TAU * TONES[1] * f64::from(n) / 16e3).sin()) as i16).to_be_bytes()
            };
            bot.send(
                ours.audio,
                sampled,
                false,
                &Vec::from_iter((sent..sent + 320).flat_map(sample)),
            )
            .unwrap();
            sent += 320;
        }
    });

    assert!(bot.names(ours).len() == 3 && bot.names(ours).contains(&"voice0".into()));
    let refusal = Runner::new("x", "VOICE0").unwrap().join(address).unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::ConnectionRefused && refusal.to_string().contains("is taken"),
        "{refusal}"
    );
    drop(bot);
    room.server.says("bot left", 1);
}

#[test]
fn a_deadline_is_kept_however_much_comes() {
    let [mut slow, mut eager] = ["slow", "eager"].map(|name| Runner::new(name, name).unwrap());
    let mut settings = Settings::at(([127, 0, 0, 1], 0).into(), 8000);
    settings.min_delay = Duration::ZERO;
    settings.max_delay = Duration::ZERO;
    let inward = slow.add_channel(settings).unwrap();
    let outward =
        eager.add_channel(Settings::to(slow.local_address(inward).unwrap(), 8000)).unwrap();
    let deadline = Instant::now();
    let is_over = (0..100).any(|_| {
        (0..2).for_each(|_| eager.send(outward, Instant::now(), false, b"more").unwrap());
        slow.next_event(deadline).unwrap().is_none()
    });
    assert!(is_over);
}

#[test]
fn a_port_in_use_is_an_error_that_names_it() {
    let mut runner = Runner::new("a", "a").unwrap();
    let channel = runner.add_channel(Settings::at(([127, 0, 0, 1], 0).into(), 8000)).unwrap();
    let taken = runner.local_address(channel).unwrap();
    let error = runner.add_channel(Settings::at(taken, 8000)).unwrap_err();
    assert!(error.kind() == ErrorKind::AddrInUse && error.to_string().contains(&taken.to_string()));
    runner.remove_channel(channel);
    wait_until("the port is free", || runner.add_channel(Settings::at(taken, 8000)).is_ok());
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_program_on_a_multicast_channel_meets_a_group() {
    let Lab { hosts: [here, there], .. } = &Lab::new();
    let folder = Folder::new();
    let member = folder.start(&there.runs(&format!("conf group {GROUP} -y8 {}", voice(0))));
    here.inside(|| {
        let mut runner = Runner::new("program@here", "program").unwrap();
        let channel = runner
            .add_channel(Settings::to(format!("{GROUP}:5004").parse().unwrap(), 8000))
            .unwrap();
        let payload = next_payload(&mut [&mut runner], 0, channel);
        assert_eq!((payload.payload_type, payload.data.len()), (8, 160));
        while !member.stdout().contains("program")
            || runner.session().participants(channel)[0].name.as_deref() != Some("voice0")
        {
            next_payload(&mut [&mut runner], 0, channel);
            assert!(runner.session().participants(channel)[0].received < 3000, "no names come");
        }
    });
}

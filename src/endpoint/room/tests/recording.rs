//! Recordings: whole tracks over bad links, muted stretches, and clocks that drift apart.

use std::collections::BTreeMap;

use serde_json::Value;

use super::access::Club;
use super::*;
use crate::endpoint::room::recorder::{Recorder, Talker};
use crate::endpoint::{Event, Patch, RecordingEvent};
use crate::io::impair::{Emulator, Impairment};
use crate::wire::payload::opus::frames_in;
use crate::wire::rtp::{Header, Sequence, Timestamp};

#[derive(Default)]
struct Files {
    sound: BTreeMap<String, Vec<u8>>,
    manifest: Value,
}

impl Files {
    fn of(club: &Club) -> Self {
        let mut files = Self::default();
        for event in &club.world[club.server].events {
            if let Event::Recording(_, event) = event {
                files.apply(event);
            }
        }
        files
    }

    fn apply(&mut self, event: &RecordingEvent) {
        match event {
            RecordingEvent::Sound(name, Patch { offset, bytes, is_end }) => {
                let file = self.sound.entry(name.clone()).or_default();
                let end = *offset as usize + bytes.len();
                file.resize(if *is_end { end } else { end.max(file.len()) }, 0);
                file[*offset as usize..end].copy_from_slice(bytes);
            }
            RecordingEvent::Manifest(text) => self.manifest = serde_json::from_str(text).unwrap(),
            RecordingEvent::Started(_) | RecordingEvent::Ended => {}
        }
    }

    /// Each packet after the headers, with its start in seconds.
    fn packets(&self, name: &str) -> Vec<(f64, Vec<u8>)> {
        let mut rest = &self.sound[name][..];
        let mut packets = Vec::new();
        let mut frames = 0;
        for page in 0u32.. {
            let Some((header, after)) = rest.split_first_chunk::<27>() else { break };
            assert_eq!((&header[..4], &header[18..22]), (&b"OggS"[..], &page.to_le_bytes()[..]));
            let (lacing, mut data) = after.split_at(header[26].into());
            for segments in lacing.split_inclusive(|&size| size < 255) {
                let packet =
                    data.split_off(..segments.iter().map(|&size| usize::from(size)).sum()).unwrap();
                if page >= 2 {
                    packets.push((frames as f64 / 48e3, packet.to_vec()));
                    frames += frames_in(packet).unwrap();
                }
            }
            assert_eq!(header[6..14], (frames as u64).to_le_bytes());
            rest = data;
        }
        packets
    }
}

fn record(club: &mut Club, what: Moderation) {
    club.try_command(Command::Moderate(RoomId::FIRST, what)).unwrap();
}

/// The Opus that a node has encoded since the tap was set.
fn encoded(club: &Club, node: usize) -> Vec<Vec<u8>> {
    let map = PayloadMap::new(vec![Mapping::Audio(Format::OPUS)]);
    let sent = club.world.tap.iter().flatten().filter(|it| it.from == club.world[node].address);
    let blocks = sent.filter_map(|it| Some(map.blocks(&Packet::parse(&it.bytes).ok()?).primary));
    blocks
        .filter(|block| block.header.payload_type == Format::OPUS.payload_type)
        .map(|block| block.payload.to_vec())
        .collect()
}

#[test]
fn a_track_has_every_packet_after_bursts_of_loss_and_an_outage_up_to_the_hang_up() {
    for (loss, outage, afterwards) in
        [(0.25, 0.0, 0.0), (0.0, 30.0, 20.0), (0.0, 30.0, 0.7), (0.25, 30.0, 3.0)]
    {
        let mut club = Club::new();
        record(&mut club, Moderation::StartRecording);
        club.world.run(1.0);
        club.world.tap = Some(Vec::new());
        let ana = club.join_in(Format::OPUS, "ana", 0, None);
        club.world.run(1.0);
        let delay = Duration::from_millis(30);
        club.world[ana].link = Emulator::new(Impairment {
            loss,
            burst: Some(20.0),
            delay,
            seed: 3,
            ..Impairment::default()
        });
        club.world.run(10.0);
        club.world[ana].blocked = vec![Port::Media, Port::Stream];
        club.world.run(outage);
        club.world[ana].blocked.clear();
        club.world.run(afterwards);
        let now = club.world.now;
        club.world[ana].endpoint.hang_up(now);
        club.world.run(20.0);
        let log = club.world[ana].log();
        assert!(
            club.world[ana].endpoint.is_over() && club.world[ana].logged("not confirmed") == 0,
            "{log:?}"
        );
        assert_eq!(club.world[ana].logged("This room is being recorded"), 1);
        record(&mut club, Moderation::StopRecording);
        club.world.run(1.0);

        let files = Files::of(&club);
        let stored = files.packets("01-ana.opus").into_iter().map(|(_, packet)| packet);
        let stored = Vec::from_iter(stored.filter(|packet| {
            packet.len() > 2 && !(packet[0] == 0xfb && packet[2..].starts_with(&[0xff, 0xfe]))
        }));
        let track = &files.manifest["tracks"][0];
        assert!(
            stored == encoded(&club, ana),
            "{} of {} at {loss}, {outage}, {afterwards}: {track}",
            stored.len(),
            encoded(&club, ana).len()
        );
        assert!(
            track["gaps"] == Value::Array(Vec::new()) && track["recovered"].as_u64() > Some(20),
            "{track}"
        );
        let duration = files.manifest["duration"].as_f64().unwrap();
        for name in ["mix.opus", "01-ana.opus"] {
            assert!((files.packets(name).last().unwrap().0 - duration).abs() < 0.021);
        }
    }
}

#[test]
fn a_muted_stretch_is_neither_stored_nor_sent_again_and_a_rejoin_continues_the_track() {
    let mut club = Club::new();
    let ana = club.join_in(Format::PCMA, "..\\ana", 0, None);
    club.world.run(2.0);
    record(&mut club, Moderation::StartRecording);
    club.world.run(2.0);
    club.command(moderate(Moderation::Mute, "..\\ana"));
    club.world[ana].blocked = vec![Port::Media, Port::Stream];
    club.world.run(1.0);
    club.world[ana].blocked.clear();
    club.world.tap = Some(Vec::new());
    club.world.run(2.0);
    assert!(
        club.world.tap.take().unwrap().iter().all(|it| it.bytes[0] != b'R' || it.bytes.len() == 14)
    );
    club.command(moderate(Moderation::Unmute, "..\\ana"));
    club.world.kill(ana);
    club.world.run(6.0);
    club.join_in(Format::PCMA, "..\\Ana", 0, None);
    club.world.run(2.0);
    record(&mut club, Moderation::StopRecording);
    club.world.run(2.0);

    let files = Files::of(&club);
    assert_eq!(Vec::from_iter(files.sound.keys()), ["01-___ana.wav", "mix.opus"]);
    let wav = hound::WavReader::new(&files.sound["01-___ana.wav"][..]).unwrap();
    let samples = Vec::from_iter(wav.into_samples::<i16>().map(Result::unwrap));
    let mark = |second: &[i16]| {
        if second[400..].iter().take(7200).any(|sample| sample.abs() > 100) { '#' } else { '.' }
    };
    assert_eq!(String::from_iter(samples.chunks_exact(8000).map(mark)), "##....#......##");
    let track = &files.manifest["tracks"][0];
    assert_eq!(
        (&track["gaps"][0]["cause"], &track["muted"][0]["end"]),
        (&"away".into(), &6.0.into()),
        "{track}"
    );
}

#[test]
fn tracks_stay_within_20_ms_for_an_hour_with_clocks_200_ppm_apart_and_gaps_are_listed() {
    const PACKETS: u32 = 180_000;
    const LOST: std::ops::Range<u32> = 5000..5050;
    let mut recorder = Recorder::new(Time::ZERO, Duration::ZERO, None);
    let mut files = Files::default();
    let mut random = fastrand::Rng::with_seed(7);
    let drifts = [-200e-6, -100e-6, 0.0, 100e-6, 200e-6];
    let recorded_at = |n: u32, drift: f64| 0.5 + 0.02 * f64::from(n) / (1.0 + drift);
    let mut arrivals = Vec::new();
    for (talker, drift) in (0..).zip(drifts) {
        let name = &talker.to_string();
        let format = Format::OPUS;
        recorder.add(
            Time::ZERO,
            Talker {
                is_stereo: false,
                ssrc: Ssrc(talker),
                name,
                token: name,
                format,
                is_muted: false,
                kept: None,
                newest: None,
            },
        );
        let time =
            |n| Duration::from_secs_f64(recorded_at(n + 1, drift) + 0.04 * random.f64().powi(2));
        arrivals.extend(
            (0..PACKETS)
                .filter(|n| !LOST.contains(n))
                .map(|n| (n, talker))
                .zip((0..PACKETS).filter(|n| !LOST.contains(n)).map(time)),
        );
    }
    arrivals.sort_by_key(|&(_, time)| time);
    for ((n, talker), time) in arrivals {
        let payload_type = Format::OPUS.payload_type;
        let header = Header {
            marker: false,
            payload_type,
            sequence: Sequence(n as u16),
            timestamp: Timestamp(0).after(960 * u64::from(n)),
            ssrc: Ssrc(talker),
        };
        // The outer two never pause.
        let level = if talker % 4 != 0 && n % 200 < 20 { 70 } else { 20 };
        let payload = [&[0x78][..], &n.to_be_bytes()].concat();
        recorder.handle_live(Time::ZERO + time, header.ssrc, header, Some(level), &payload);
        recorder.write(Time::ZERO + time, false, |event| files.apply(&event));
    }
    let mut errors = Vec::new();
    for (talker, drift) in drifts.into_iter().enumerate() {
        let packets = files.packets(&format!("{:02}-{talker}.opus", talker + 1));
        let numbered = packets.iter().filter_map(|(at, packet)| {
            Some((at, u32::from_be_bytes(packet.strip_prefix(&[0x78])?.try_into().ok()?)))
        });
        let before = errors.len();
        errors.extend(numbered.map(|(at, n)| at - recorded_at(n, drift)));
        let track = &files.manifest["tracks"][talker];
        assert!(
            errors.len() - before > PACKETS as usize - 400
                && (drift > 0.0 || track["dropped_for_drift"] == 0),
            "{track}"
        );
        assert_eq!(
            (track["gaps"].as_array().unwrap().len(), &track["gaps"][0]["packets"]),
            (1, &50.into())
        );
    }
    errors.sort_by(f64::total_cmp);
    assert!(
        errors[errors.len() - 1] - errors[0] <= 0.020,
        "{:?}",
        [errors[0], errors[errors.len() - 1]]
    );
}

#[test]
fn a_stream_that_begins_in_a_queue_is_moved_to_its_place_and_loses_nothing() {
    let mut club = Club::new();
    record(&mut club, Moderation::StartRecording);
    let ana = club.join_in(Format::OPUS, "ana", 0, None);
    club.world[ana].link.impairment.delay = Duration::from_millis(400);
    club.world.tap = Some(Vec::new());
    club.world.run(20.0);
    club.world[ana].link.impairment.delay = Duration::ZERO;
    club.world.run(5.0);
    let now = club.world.now;
    club.world[ana].endpoint.hang_up(now);
    club.world.run(1.0);
    record(&mut club, Moderation::StopRecording);
    club.world.run(1.0);
    let stored = Files::of(&club).packets("01-ana.opus");
    let encoded = encoded(&club, ana);
    let last = stored.iter().rposition(|(_, packet)| Some(packet) == encoded.last()).unwrap();
    assert!((24.9..25.0).contains(&stored[last].0), "{}", stored[last].0);
    assert!(stored[last + 1 - encoded.len()..=last].iter().map(|(_, packet)| packet).eq(&encoded));
}

#[test]
fn a_stop_in_an_outage_waits_for_the_talker_and_else_lists_the_gap() {
    for comes_back in [true, false] {
        let mut club = Club::new();
        let ana = club.join_in(Format::OPUS, "ana", 0, None);
        club.world.run(1.013);
        record(&mut club, Moderation::StartRecording);
        club.world.run(2.0);
        club.world[ana].blocked = vec![Port::Media, Port::Stream];
        club.world.run(8.0);
        record(&mut club, Moderation::StopRecording);
        club.world.run(3.0);
        if comes_back {
            club.world[ana].blocked.clear();
            club.world[ana].link.impairment.delay = Duration::from_millis(80);
        }
        club.world.run(28.0);
        let manifest = Files::of(&club).manifest;
        let track = &manifest["tracks"][0];
        let found =
            (track["packets"].as_u64() >= Some(499), track["gaps"] == Value::Array(Vec::new()));
        assert_eq!(
            (found, &manifest["complete"]),
            ((comes_back, comes_back), &true.into()),
            "{track}"
        );
    }
}

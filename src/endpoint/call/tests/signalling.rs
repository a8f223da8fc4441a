//! What real senders put between their audio, and our own pauses.

use super::*;
use crate::media::dsp::Tone;
use crate::media::frames::Frames;
use crate::testing::measure::{decibels, rms};

fn pcmu(n: u64, sequence: u64) -> Rtp {
    Rtp::block(n).numbered(sequence, n * 128).carrying(0, &[0x90; 128])
}

#[test]
fn events_and_keep_alives_between_blocks_are_neither_loss_nor_audio() {
    let key = [5, 10, 0, 160];
    for (payload_type, payload) in [
        (101, &key[..]),
        (100, &key),
        (111, &key),
        (20, &[]),
        (0, &[]),
        (13, &[70]),
        (99, &[1; 50]),
    ] {
        let audio = (0..50).map(|n| (n * BLOCK, pcmu(n, 2 * n)));
        let fillers =
            (0..49).map(|n| (n * BLOCK + 1, pcmu(0, 2 * n + 1).carrying(payload_type, payload)));
        let mut end = End::first(80);
        end.hear(audio.chain(fillers)).hear_bye();
        assert_eq!(
            (end.trace(), Vec::from_iter(end.heard().into_iter().skip_while(|&level| level == 0))),
            ("+".repeat(50), vec![62; 50]),
            "{payload_type}"
        );
        assert!(end.sent_packets().iter().all(|packet| packet.header.payload_type.0 == 0));
        assert_eq!(end.call.session.sources[0].reception.lost(), 0);
    }
}

#[test]
fn a_key_press_in_place_of_audio_is_a_quiet_pause() {
    let packet = |n| {
        if (20..40).contains(&n) { pcmu(20, n).carrying(101, &[5, 10, 0, 160]) } else { pcmu(n, n) }
    };
    let mut end = End::first(80);
    end.hear((0..60).map(|n| (n * BLOCK, packet(n)))).hear_bye();
    assert_eq!(end.trace(), "+".repeat(40));
    assert_eq!(end.heard(), [[62; 20], [0; 20], [62; 20]].concat());
}

#[test]
fn loss_beside_an_event_is_still_loss() {
    let event = (161, pcmu(10, 11).carrying(101, &[5, 10, 0, 160]));
    let mut end = End::first(80);
    end.hear((0..=10).map(|n| (n * BLOCK, pcmu(n, n))).chain([event, (192, pcmu(12, 13))]));
    assert_eq!(&end.trace()[10..], "+sx+");
}

#[test]
fn one_event_does_not_hide_the_loss_after_it() {
    let mut end = End::first(80);
    end.hear((0..=10).map(|n| (n * BLOCK, pcmu(n, n))));
    end.hear([(161, pcmu(10, 11).carrying(101, &[5, 10, 0, 160])), (405, pcmu(25, 26))]);
    assert_eq!(&end.trace()[10..], "+tttttttttttsxxx+");
}

#[test]
fn rtcp_may_be_a_receiver_report_with_types_we_do_not_know() {
    let unknown = [0x80, 207, 0, 2, 0, 0, 0, 1, 9, 9, 9, 9];
    let mut end = End::first(80);
    end.hear(stream(0..3, 0));
    end.receive(
        at(50),
        media(SECOND),
        &[&[0x80, 201, 0, 1, 0, 0, 0, 1][..], &unknown, &bye(1)].concat(),
    );
    end.run_until(at(1000));
    assert!(end.call.is_over() && end.marks.contains('<'));
}

/// A second with `--vad` that says `speech`, and a first that hears it. Returns what was sent and
/// what was heard.
fn speak(format: Format, speech: &[f32], peer_is_conf: bool) -> (Vec<Vec<u8>>, End) {
    let frames = format.rate as usize / 50;
    let mut config = config(Role::Second { to: media(FIRST), format, frames }, 100);
    config.sending.skip_silence = true;
    let mut second = Call::new(config, at(0));
    let mut first = End::first(100);
    let mut sent = Vec::new();
    if peer_is_conf {
        let mut tool = Vec::new();
        rtcp::write_description(&mut tool, Ssrc(0), &[(Item::Tool, "conf 1.0".into())]);
        second.handle_datagram(at(0), control(FIRST), &tool);
    }
    first.sound = Some(Vec::new());
    for (block, n) in speech.chunks_exact(frames).zip(1..) {
        second.handle_capture(at(20 * n), &mut Frames::mono(8000, block.to_vec()));
        while let Some((_, datagram)) = second.poll_transmit() {
            first.receive(at(20 * n), media(SECOND), datagram);
            sent.push(datagram.to_vec());
        }
    }
    first.run_until(at(20 * (speech.len() / frames) as u64));
    first.hear_bye();
    (sent, first)
}

/// A second of a word that swells and fades, then a second's pause, five times, over `hiss`.
fn words(rate: u32, hiss: f32) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(1);
    let word = Tone::new(300.0, rate).zip(0..10 * rate).map(|(sample, n)| {
        let phase = (n % (2 * rate)) as f32 / rate as f32;
        sample * (phase.min(1.0 - phase) * 10.0).clamp(0.0, 1.0).powi(2)
    });
    word.map(|sample| sample + hiss * 3f32.sqrt() * (2.0 * random.f32() - 1.0)).collect()
}

#[test]
fn silence_is_not_sent_and_speech_is_not_clipped() {
    for (format, hiss) in [
        (Format::PCMU, 0.0),
        (Format::PCMU, 0.01),
        (Format::L16_STEREO, 0.003),
        (Format::G722, 0.001),
    ] {
        let rate = format.rate as usize;
        let speech = words(format.rate, hiss);
        let (sent, first) = speak(format, &speech, false);
        assert!(sent.len() <= 300, "{format}: {} of 500 packets", sent.len());
        let headers: Vec<_> =
            sent.iter().map(|datagram| Packet::parse(datagram).unwrap().header).collect();
        assert!(headers[0].marker && headers.iter().filter(|header| header.marker).count() == 5);
        for pair in headers.windows(2) {
            let jumps =
                pair[1].timestamp.since(pair[0].timestamp) > i64::from(format.clock_rate() / 50);
            assert_eq!((pair[1].sequence, pair[1].marker), (pair[0].sequence.next(), jumps));
        }
        assert!(!first.trace().contains(['s', 'x', 'd']));
        let heard = first.sound.unwrap();
        for start in (0..4).map(|word| 2 * word * rate) {
            for edge in [0..rate / 20, rate * 19 / 20..rate] {
                let edge = start + edge.start..start + edge.end;
                assert!(
                    decibels(rms(&heard[edge.clone()]) / rms(&speech[edge])) > -1.0,
                    "{format}"
                );
            }
            assert!(rms(&heard[start + rate * 5 / 4..start + rate * 19 / 10]) < 0.0005, "{format}");
        }
    }
}

#[test]
fn a_peer_that_takes_comfort_noise_hears_the_room_in_pauses() {
    let (_, first) = speak(Format::PCMU, &words(8000, 0.01), true);
    assert!(first.trace().bytes().all(|mark| mark == b'+'));
    assert!((decibels(rms(&first.sound.unwrap()[26000..31000])) + 40.0).abs() < 1.5);
}

#[test]
fn steady_noise_closes_the_detector_but_starts_and_keeps_the_call() {
    for hiss in [0.0, 0.003, 0.2] {
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Vec<f32> = (0..160_000).map(|_| hiss * (random.f32() - 0.5)).collect();
        let (sent, first) = speak(Format::PCMU, &noise, false);
        assert!((15..110).contains(&sent.len()), "{} packets at {hiss}", sent.len());
        assert!(!first.played.is_empty());
    }
}

#[test]
fn a_lost_opus_packet_comes_back_from_the_next_one() {
    let mut random = fastrand::Rng::with_seed(1);
    // A buzz whose loudness changes with each packet, which no concealment could guess.
    let speech: Vec<f32> = (0..100)
        .flat_map(|_| {
            let level = 0.1 + 0.5 * random.f32();
            (0..960).map(move |n| level * ((n % 320) as f32 / 320.0 - 0.5))
        })
        .collect();
    let mut encoder =
        crate::media::codec::Encoder::new(Format::OPUS, crate::media::codec::Quality::default());
    let packets: Vec<_> = (speech.chunks(960).zip(0..))
        .map(|(block, n)| {
            let mut payload = Vec::new();
            encoder.encode(Frames::mono(48000, block), &mut payload);
            (20 * n, Rtp::block(n).numbered(n, 960 * n).carrying(111, &payload))
        })
        .collect();
    let hear = |delay, lossy: bool| {
        let mut end = End::first(delay);
        end.sound = Some(Vec::new());
        end.hear(packets.iter().filter(|(time, _)| !lossy || time % 200 != 100).cloned())
            .hear_bye();
        end.sound.unwrap()
    };
    let whole = hear(100, false);
    let error =
        |heard: Vec<f32>| rms(&heard.iter().zip(&whole).map(|(a, b)| a - b).collect::<Vec<_>>());
    // With no buffer, the next packet comes too late to help.
    let with_fec = error(hear(100, true));
    let without = error(hear(0, true));
    assert!(with_fec < 0.7 * without, "{with_fec} against {without}");
}

#[test]
fn a_word_shorter_than_the_buffer_plays_when_its_pause_is_announced() {
    let noise = (10 * BLOCK, pcmu(10, 10).carrying(13, &[127]));
    let resumed = (300..310).map(|n| (n * BLOCK, pcmu(n, n - 289)));
    let mut end = End::first(480);
    end.hear((0..10).map(|n| (n * BLOCK, pcmu(n, n))).chain([noise]).chain(resumed)).hear_bye();
    assert_eq!(end.heard(), [&[0; 20][..], &[62; 10], &[0; 290], &[62; 10]].concat());
}

#[test]
fn a_sender_of_uneven_bursts_loses_nothing_to_the_timer() {
    let packets = (0..20).flat_map(|burst| {
        let time = 256 * burst + 7 * (burst % 3);
        let start = 2048 * burst;
        [(0, 1460), (1, 588)].map(|(n, size)| {
            (
                time,
                pcmu(0, 0).numbered(2 * burst + n, start + 1460 * n).carrying(0, &vec![0x90; size]),
            )
        })
    });
    let mut end = End::first(100);
    end.hear(packets).hear_bye();
    assert_eq!((end.trace().replace('+', ""), end.played_frames), ("t".into(), 20 * 2048 + 588));
}

#[test]
#[cfg(feature = "sip")]
fn a_hold_does_not_make_a_call_poor() {
    for is_hold in [false, true] {
        let mut end = End::new(config(calling(SECOND), 80));
        end.hear((0..200).map(|n| (n * BLOCK, pcmu(n, n))));
        for sends in [false, true].into_iter().filter(|_| is_hold) {
            end.call.renegotiate(end.now, calling(SECOND), PayloadMap::default(), sends);
        }
        end.hear((260..460).map(|n| (n * BLOCK, pcmu(n, n - 60))));
        let diagnosis = end.call.diagnosis_with("Ana").unwrap_or_default();
        assert_eq!(diagnosis.contains("left out"), !is_hold, "{diagnosis}");
    }
}

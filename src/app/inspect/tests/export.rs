//! What `--all-packets`, `--stereo` and `--tracks` record.

use super::calls::{ANA, BOB, dialog};
use super::streams::{datagram, rtp};
use super::*;
use crate::base::error::Result;
use crate::media::playout::{Concealment, Delay, PlayoutConfig};

#[derive(Default)]
struct Recorded(Vec<Vec<f32>>);

impl Recording for Recorded {
    fn mark(&mut self, _mark: Mark) {}

    fn write(&mut self, pieces: &[Frames]) -> Result<()> {
        self.0.resize(pieces.len(), Vec::new());
        self.0.iter_mut().zip(pieces).for_each(|(track, piece)| track.extend(&piece.samples));
        Ok(())
    }
}

fn record(call: Call, max_pause: Duration) -> Vec<Vec<f32>> {
    let capture = capture("a.pcap", call);
    let survey = survey(&capture);
    let sources = Direction::all(&survey, &survey.numbered_streams());
    let specs = sources.iter().map(|it| (it, it.main().codec().unwrap().format().unwrap().spec(1)));
    let settings =
        PlayoutConfig { concealment: Concealment::Silence, ..PlayoutConfig::new(Delay::Adaptive) };
    let mut recorded = Recorded::default();
    let export = Export { capture: &capture, survey: &survey, settings, max_pause };
    export.run(&Vec::from_iter(specs), &mut recorded).unwrap();
    recorded.0
}

/// Each block's label, or 0 for silence.
fn labels(track: &[f32]) -> Vec<u32> {
    track.chunks(160).map(|block| (block[block.len() - 1] * 128.0) as u32).collect()
}

#[derive(Clone, Copy)]
struct Block {
    millis: u32,
    number: u32,
    stamp: u32,
    ssrc: u32,
}

/// A hundred blocks of 20 ms of L8, labelled from 1.
fn blocks(change: impl Fn(u32, &mut Block)) -> Call {
    let packet = |n: u32| {
        let mut block = Block { millis: 20 * n, number: 65_500 + n, stamp: n, ssrc: 1 };
        change(n, &mut block);
        let bytes = rtp(
            100,
            block.ssrc,
            block.number,
            block.stamp.wrapping_mul(160),
            &[129 + n as u8; 160],
        );
        datagram(block.millis.into(), ANA, BOB, bytes)
    };
    (0..100).map(packet).collect()
}

#[test]
fn the_file_is_as_long_as_the_call_whatever_the_sender_does_in_a_pause() {
    let after_pause: [fn(&mut Block, u32); 7] = [
        |block, pause| block.stamp += pause,
        |_, _| {},
        |block, pause| block.stamp += pause / 2,
        |block, _| block.stamp += 1 << 20,
        |block, _| block.stamp -= 50,
        |block, _| block.number -= 9000,
        |block, _| {
            *block =
                Block { ssrc: 9, number: block.number - 7, stamp: block.stamp + 999_999, ..*block }
        },
    ];
    for (index, change) in after_pause.into_iter().enumerate() {
        for pause in [0, 20, 10_000] {
            let call = blocks(|n, block| {
                if n >= 50 {
                    block.millis += 20 * pause;
                    change(block, pause);
                }
            });
            let wanted = (1..=50).chain((0..pause).map(|_| 0)).chain(51..=100);
            assert!(
                labels(&record(call, Duration::MAX)[0]) == Vec::from_iter(wanted),
                "{index}, {pause}"
            );
        }
    }
}

#[test]
fn late_repeated_and_stalled_packets_change_nothing() {
    let changes: [fn(u32, &mut Block); 5] = [
        |n, block| block.millis += if n % 10 == 5 { 3000 } else { 0 },
        |n, block| block.millis = if (20..70).contains(&n) { 1400 } else { block.millis },
        |n, block| block.millis = 30 * n,
        |n, block| block.stamp = n / 2 * 2,
        |_, block| block.stamp = 7,
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let call = blocks(change);
        let heard = labels(&record([&call[..], &call[20..30]].concat(), Duration::MAX)[0]);
        assert_eq!(heard, Vec::from_iter(1..=100), "{index}");
    }
}

#[test]
fn a_loss_keeps_its_place_and_padding_takes_none() {
    let mut call = blocks(|n, block| block.number += 3 * u32::from(n >= 30));
    call.drain(60..63);
    call.extend((30..33).map(|n| datagram(590, ANA, BOB, rtp(100, 1, 65_500 + n, 160 * 29, &[]))));
    let wanted = (1..=100).map(|n| if (61..=63).contains(&n) { 0 } else { n });
    assert_eq!(labels(&record(call, Duration::MAX)[0]), Vec::from_iter(wanted));
}

#[test]
fn opus_with_pauses_is_as_long_as_the_call() {
    let mut encoder = Encoder::new(Format::OPUS, Quality::default());
    let mut tone = Tone::new(440.0, 48_000);
    let sent = (0..200).filter(|n| !(50..150).contains(n) || n % 20 == 0);
    let packet = |(n, number): (u32, u32)| {
        let mut payload = Vec::new();
        encoder
            .encode(Frames::mono(48_000, &Vec::from_iter(tone.by_ref().take(960))), &mut payload);
        datagram((20 * n).into(), ANA, BOB, rtp(111, 1, number, 960 * n, &payload))
    };
    let call = Vec::from_iter(sent.zip(0..).map(packet));
    let falsely_described =
        [dialog(["RTP/AVP 111\r\na=rtpmap:111 OPUS/16000"; 2]), call.clone()].concat();
    let survey = survey(&capture("a.pcap", falsely_described.clone()));
    assert!(survey.streams()[0].jitter_millis().unwrap().1 < 1e-3);
    for call in [call, falsely_described] {
        assert_eq!(record(call, Duration::MAX)[0].len(), 4 * 48_000);
    }
}

#[test]
fn tracks_stay_aligned_although_their_clocks_drift() {
    // Five minutes, with a click in each track at 290 s of the capture's clock.
    let track = |from, to, start: f64, speed: f64| {
        let packet = move |n: u32| {
            let time = start + 0.02 * f64::from(n) / speed;
            let level = if (290.0..290.1).contains(&time) { 200 } else { 128 };
            Datagram {
                time: Duration::from_secs_f64(time),
                ..datagram(0, from, to, rtp(100, 1, n, 160 * n, &[level; 160]))
            }
        };
        (0..15_000).map(packet)
    };
    let call = track(ANA, BOB, 0.0, 1.001).chain(track(BOB, ANA, 7.3, 0.9995));
    let tracks = record(call.collect(), Duration::MAX);
    assert_eq!(tracks[0].len(), tracks[1].len());
    for track in tracks {
        let click = track.iter().position(|&sample| sample > 0.3).unwrap() as f64 / 8000.0;
        assert!((290.0..290.025).contains(&click), "{click}");
    }
}

#[test]
fn a_sparse_capture_costs_no_more_than_its_packets() {
    let day =
        || blocks(|n, block| *block = Block { millis: 864_000 * n, stamp: 43_200 * n, ..*block });
    let capture = capture("a.pcap", day());
    let survey = survey(&capture);
    assert!(Extent::of(&survey.streams()).is_sparse());
    let mut heard = labels(&record(day(), SHORT_PAUSE)[0]);
    assert!(heard.len() < 100 * 14);
    heard.retain(|&label| label > 0);
    assert_eq!(heard, Vec::from_iter(1..=100));

    let mut audience = Audience::default();
    let config = crate::endpoint::call::tests::config(Role::First, 100);
    let left_out = replay(&capture, &survey.streams(), config, SHORT_PAUSE, &mut audience).unwrap();
    assert!(left_out == 0 && audience.1 < 40 * 8000, "{left_out} {}", audience.1);
}

#[test]
fn a_long_loss_is_shortened_like_a_pause() {
    let call = blocks(|n, block| {
        let n = n / 2 * 2000 + n % 2;
        *block = Block { millis: 20 * n, number: n, stamp: n, ..*block };
    });
    let mut heard = labels(&record(call, SHORT_PAUSE)[0]);
    assert!(heard.len() < 50 * 16, "{}", heard.len());
    heard.retain(|&label| label > 0);
    assert_eq!(heard, Vec::from_iter(1..=100));
}

#[test]
fn two_ssrcs_that_take_turns_on_one_counter_are_one_sound() {
    let tracks = record(blocks(|n, block| block.ssrc = 1 + n / 20 % 2), Duration::MAX);
    assert_eq!(Vec::from_iter(tracks.iter().map(|it| labels(it))), [Vec::from_iter(1..=100)]);
}

#[test]
fn a_packet_that_its_copy_has_replaced_is_not_called_left_out() {
    let redundant = |n: u32| {
        let payload =
            [&[0x80 | 100, 2, 0x80, 160, 100][..], &[128 + n as u8; 160], &[129 + n as u8; 160]]
                .concat();
        let delay = if n % 10 == 5 { 50 } else { 0 };
        datagram((20 * n + delay).into(), ANA, BOB, rtp(63, 1, n, 160 * n, &payload))
    };
    let capture = capture("a.pcap", (0..100).map(redundant).collect());
    let mut config = crate::endpoint::call::tests::config(Role::First, 10_000);
    config.playout.reorder = true;
    let mut audience = Audience::default();
    let left_out =
        replay(&capture, &survey(&capture).streams(), config, Duration::MAX, &mut audience);
    assert_eq!((left_out.unwrap(), audience.0.matches('d').count()), (0, 10));
}

//! Other programs' streams: odd timestamps, redundancy and SRTP.

use super::*;
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::Tone;
use crate::media::frames::Frames;
use crate::wire::payload::Mapping;

/// Every block plays, in order. Returns how many silent ones play between them.
#[track_caller]
fn expect_whole(end: &mut End, blocks: u64) -> usize {
    let heard = end.hear_bye().heard();
    assert_eq!(
        Vec::from_iter(heard.iter().copied().filter(|&label| label != 0)),
        labels(0..blocks)
    );
    assert_eq!(end.trace(), "+".repeat(blocks as usize));
    heard.len() - blocks as usize
}

#[test]
fn timestamps_from_a_wall_clock_make_no_pause() {
    let mut random = fastrand::Rng::with_seed(1);
    let wobbly =
        (0..300).map(|n| (n * BLOCK, Rtp::block(n).numbered(n, n * 128 + 8 * random.u64(..3))));
    assert_eq!(expect_whole(End::first(100).hear(wobbly), 300), 0);
}

#[test]
fn a_loss_and_a_latecomer_keep_their_places_among_such_timestamps() {
    let arrival = |n: u64| {
        (n * BLOCK + if n == 21 { 20 } else { 0 }, Rtp::block(n).numbered(n, n * 128 + 8 * (n % 2)))
    };
    let mut config = config(Role::First, 100);
    config.playout.reorder = true;
    let mut end = End::new(config);
    end.hear((0..40).filter(|&n| n != 10).map(arrival)).hear_bye();
    assert_eq!(end.heard(), labels((0..10).chain([9]).chain(11..40)));
    assert_eq!(end.played_frames, 40 * FRAMES);
}

#[test]
fn timestamps_that_step_too_far_make_no_pause() {
    for (factor, jitter) in [(2, 0), (2, 30), (6, 0), (6, 30)] {
        let mut random = fastrand::Rng::with_seed(1);
        let mut last = 0;
        let stretched = (0..300).map(|n| {
            last = (n * BLOCK + random.u64(..=jitter)).max(last);
            (last, Rtp::block(n).numbered(n, n * 128 * factor))
        });
        assert!(
            expect_whole(End::first(100).hear(stretched), 300) <= if jitter == 0 { 0 } else { 2 }
        );
    }
}

#[test]
fn a_pause_that_is_stamped_too_long_shrinks_and_the_talkspurt_stays_whole() {
    for (stamped, delay) in [(6, 100), (17, 100), (200, 100), (17, 64)] {
        let talkspurts = (0..300).map(|n| {
            ((n + n / 50) * BLOCK, Rtp::block(n).numbered(n, (n + n / 50 * stamped) * 128))
        });
        let mut end = End::first(delay);
        let silent = expect_whole(end.hear(talkspurts), 300);
        assert!(silent <= 10, "{silent} blocks of silence for {stamped}");
    }
}

/// How a sender whose clock stands still in its pauses shows that a talkspurt begins.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sign {
    Marker,
    ComfortNoise,
    Nothing,
    /// The timestamps begin again at 0.
    Restart,
}

/// Eight talkspurts of 25 blocks, on a type that is not the lab call's.
fn talkspurts(sign: Sign, pause: u64, jitter: u64) -> Vec<(u64, Rtp)> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut packets = Vec::new();
    for n in 0..200 {
        let time = n * BLOCK + n / 25 * pause + random.u64(..=jitter);
        let timestamp = 128 * if sign == Sign::Restart { n % 25 } else { n };
        let mut packet = Rtp::block(n).numbered(packets.len() as u64, timestamp);
        packet.header.payload_type = PayloadType(96);
        packet.header.marker = sign == Sign::Marker && n % 25 == 0;
        packets.push((time, packet));
        if sign == Sign::ComfortNoise && n % 25 == 24 {
            let noise = Rtp::block(n).numbered(packets.len() as u64, timestamp + 128);
            packets.push((time + BLOCK, noise.carrying(13, &[127])));
        }
    }
    packets
}

fn first_with(delay: playout::Delay, rtpmap: &str) -> End {
    let payloads = PayloadMap::new(vec![Mapping::parse("96", rtpmap).unwrap()]);
    let mut end =
        End::new(Config { playout: PlayoutConfig::new(delay), payloads, ..config(Role::First, 0) });
    end.sound = Some(Vec::new());
    end
}

const FIXED: playout::Delay = playout::Delay::Fixed(Duration::from_millis(100));

#[test]
fn talkspurts_are_whole_though_the_timestamps_hide_the_pauses() {
    for sign in [Sign::Marker, Sign::ComfortNoise, Sign::Nothing, Sign::Restart] {
        for delay in [FIXED, playout::Delay::Adaptive] {
            for (pause, jitter) in [(80, 0), (300, 0), (600, 6), (5000, 6)] {
                let mut end = first_with(delay, "L8/8000");
                end.hear(talkspurts(sign, pause, jitter));
                let last_arrival = end.now;
                // A block may be blended into the concealment before it, or be stretched.
                let sound = end.hear_bye().sound.take().unwrap();
                let runs = sound.chunk_by(f32::eq).filter(|run| run.len() >= FRAMES / 4);
                let mut heard = runs.map(|run| (run[0] * 128.0) as i32);
                let absent = (0..200).find(|&n| !heard.any(|each| each == label(n)));
                let case = format!("{sign:?} {delay:?} {pause}: {}", end.trace());
                assert_eq!(absent, None, "{case}");
                assert_eq!(end.trace().replace('t', ""), "+".repeat(200), "{case}");
                let &(end_of_sound, ..) = end.played.last().unwrap();
                assert!(end_of_sound - last_arrival < Duration::from_millis(150), "{case}");
            }
        }
    }
}

#[test]
fn a_stall_is_not_taken_for_a_pause_though_every_packet_is_marked() {
    let stalled = |payload_type, marker| {
        let packets = stream(0..200, 0).map(|(time, mut packet)| {
            packet.header =
                Header { payload_type: PayloadType(payload_type), marker, ..packet.header };
            (if (800..1200).contains(&time) { 1200 } else { time }, packet)
        });
        let mut end = first_with(FIXED, "L8/8000");
        end.hear(packets).hear_bye();
        (end.trace(), end.heard())
    };
    let lab_call = stalled(100, false);
    assert!(lab_call.0.contains("ddd"));
    assert_eq!([stalled(96, false), stalled(96, true)], [lab_call.clone(), lab_call]);
}

/// A tone in payloads of 20 ms.
fn tone_in(format: Format, blocks: usize) -> Vec<Vec<u8>> {
    let frames = format.rate as usize / 50;
    let mut encoder = Encoder::new(format, Quality::default());
    let tone = Vec::from_iter(Tone::new(400.0, format.rate).take(blocks * frames));
    let encode = |block| {
        let mut payload = Vec::new();
        encoder.encode(Frames::mono(format.rate, block), &mut payload);
        payload
    };
    tone.chunks(frames).map(encode).collect()
}

#[test]
fn opus_keeps_its_length_through_losses_whichever_clock_it_claims_and_has() {
    let payloads = tone_in(Format::OPUS, 100);
    for (claim, step) in [("OPUS/16000", 320), ("OPUS/16000", 960), ("opus/48000/2", 320)] {
        let packets = (0..100).filter(|n| n % 20 != 10).map(|n| {
            (n * 20, Rtp::block(n).numbered(n, n * step).carrying(96, &payloads[n as usize]))
        });
        let mut end = first_with(FIXED, claim);
        end.hear(packets).hear_bye();
        assert_eq!(end.played_frames, 100 * 960, "{claim} {step}: {}", end.trace());
        assert_eq!(end.trace().matches('+').count(), 95);
    }
}

#[test]
fn excess_delay_comes_out_of_silence_before_speech() {
    let is_silent = |n: u64| n % 25 >= 10;
    let packet = |n: u64| {
        if is_silent(n) { Rtp::block(n).carrying(100, &[128; FRAMES]) } else { Rtp::block(n) }
    };
    let mut end = End::first(100);
    // The first six come late, so all the others wait too long.
    end.hear((0..6).map(|n| (6 * BLOCK, packet(n))));
    end.call.handle_output_stall();
    end.hear((6..300).map(|n| ((n * BLOCK - 5 * BLOCK).max(6 * BLOCK), packet(n)))).hear_bye();
    let heard = end.heard();
    assert_eq!(
        Vec::from_iter(heard.iter().copied().filter(|&label| label != 0)),
        labels((0..300).filter(|&n| !is_silent(n)))
    );
    assert!(heard.len() <= 296, "{}", heard.len());
}

#[test]
fn redundancy_repairs_every_single_loss() {
    let with_red = |role| {
        let mut config = config(role, 100);
        config.payloads = PayloadMap::new(vec![Mapping::parse("121", "red/8000").unwrap()]);
        config
    };
    let mut calling = with_red(calling(FIRST));
    calling.sending.redundancy = Some(PayloadType(121));
    let mut second = End::new(calling);
    second.run_until(at(100 * BLOCK + 1));
    let mut first = End::new(with_red(Role::First));
    for (index, (time, _, datagram)) in second.sent_on(Port::Media).enumerate() {
        assert_eq!(datagram[1], 121);
        if index % 3 != 1 {
            first.receive(*time, media(SECOND), datagram);
        }
    }
    assert_eq!(first.hear_bye().heard(), labels(0..100));
}

#[test]
fn srtp_is_neither_played_nor_answered_and_is_told_once() {
    let mut random = fastrand::Rng::with_seed(1);
    let encrypted = (0..100).map(|n| {
        let payload = Vec::from_iter((0..170).map(|_| random.u8(..)));
        (n * 20, Rtp::block(n).numbered(n, n * 160).carrying(0, &payload))
    });
    let mut end = End::first(100);
    end.hear(encrypted);
    assert!(end.played.is_empty() && end.sent.is_empty());
    assert!(matches!(&end.events[..], [Event::Unplayable { why, .. }] if why.contains("SRTP")));
}

#[test]
fn second_says_once_that_nobody_answers() {
    for is_answered in [false, true] {
        let mut end = End::new(config(calling(FIRST), 100));
        end.call =
            Call::new(config(calling(FIRST), 100), Time::ZERO).watching_peer(Time::ZERO, false);
        if is_answered {
            end.receive(at(2900), media(FIRST), &Rtp::block(0).by(0).bytes());
        }
        end.run_until(at(20_000));
        let warnings =
            end.events.iter().filter(|event| matches!(event, Event::Notice(Notice::NoAnswer(_))));
        assert_eq!(warnings.count(), usize::from(!is_answered));
    }
}

//! Opus's discontinuous transmission (DTX).

use std::ops::Range;
use std::sync::LazyLock;

use super::*;
use crate::media::codec::{Encoder, Quality};
use crate::media::dsp::Tone;
use crate::media::frames::Frames;
use crate::media::playout::PlayoutConfig;
use crate::testing::measure::{decibels, rms};

/// 20 ms.
const FRAME: usize = 960;
const BACKGROUND_RMS: f32 = 0.003;
/// In packets. DTX begins 200 ms after a talkspurt, and the second talkspurt is not on the grid of
/// the noise updates.
const TALKSPURTS: [Range<usize>; 2] = [10..40, 250..280];
const PAUSES: [Range<usize>; 2] = [50..250, 290..400];
const UPDATE_INTERVAL: usize = 21;
const DELAYS: [Delay; 2] = [Delay::Adaptive, Delay::Fixed(Duration::from_millis(60))];

/// Which of the packets without sound a sender transmits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tiny {
    None,
    First,
    All,
}

/// A tone now and then over steady noise. In a pause, all but the updates are cut to their first byte.
static PAYLOADS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let mut encoder = Encoder::new(Format::OPUS, Quality::default());
    let mut random = fastrand::Rng::with_seed(1);
    let mut tone = Tone::new(440.0, 48000);
    let mut noise = 0.0;
    let encode = |n| {
        let gain = if TALKSPURTS.iter().any(|spurt| spurt.contains(&n)) { 1.0 } else { 0.0 };
        let sample = |voice: f32| {
            noise = 0.8 * noise + 0.6 * BACKGROUND_RMS * 3f32.sqrt() * (2.0 * random.f32() - 1.0);
            gain * voice + noise
        };
        let block: Vec<f32> = tone.by_ref().take(FRAME).map(sample).collect();
        let mut payload = Vec::new();
        encoder.encode(Frames::mono(48000, &block), &mut payload);
        let pause = PAUSES.iter().find(|pause| pause.contains(&n));
        if pause.is_some_and(|pause| !(n + 1 - pause.start).is_multiple_of(UPDATE_INTERVAL)) {
            payload.truncate(1);
        }
        payload
    };
    (0..PAUSES[1].end).map(encode).collect()
});

/// `transit` gives the milliseconds that each block takes, unless it is lost.
fn hear(delay: Delay, tiny: Tiny, transit: impl Fn(usize) -> Option<u64>) -> End {
    let playout = PlayoutConfig::new(delay);
    let mut end = End::new(Config { playout, statistics: true, ..config(Role::First, 0) });
    end.sound = Some(Vec::new());
    let has_sound = |n: usize| PAYLOADS[n].len() > 2;
    let sent = (0..PAYLOADS.len()).filter(|&n| {
        has_sound(n) || tiny == Tiny::All || (tiny == Tiny::First && has_sound(n - 1))
    });
    end.hear(sent.zip(0..).filter_map(|(n, sequence)| {
        let packet = Rtp::block(0).numbered(sequence, (n * FRAME) as u64);
        Some((20 * n as u64 + transit(n)?, packet.carrying(111, &PAYLOADS[n])))
    }));
    end.run_until(at(20 * PAYLOADS.len() as u64 + 100));
    end
}

/// The level of each 20 ms of the output, in decibels above the sender's background.
fn levels(end: &End) -> Vec<f32> {
    let frames = end.sound.as_ref().unwrap().chunks(FRAME);
    frames.map(|frame| decibels(rms(frame) / BACKGROUND_RMS)).collect()
}

fn statistics(end: &End) -> Vec<&Statistics> {
    let events = end.events.iter();
    events
        .filter_map(|each| if let Event::Statistics(each) = each { Some(each) } else { None })
        .collect()
}

fn assert_background_holds(end: &End, frames: Range<usize>) {
    let levels = &levels(end)[frames];
    assert!(levels.iter().all(|level| level.abs() < 6.0), "{levels:?}");
}

#[test]
fn a_pause_keeps_the_background_and_is_no_loss() {
    for (delay, tiny) in DELAYS
        .into_iter()
        .flat_map(|delay| [Tiny::None, Tiny::First, Tiny::All].map(|tiny| (delay, tiny)))
    {
        let end = hear(delay, tiny, |_| Some(0));
        // Without a tiny packet, the first gap cannot be told from an outage until it ends.
        let unrecognised = if tiny == Tiny::None { UPDATE_INTERVAL } else { 0 };
        assert_background_holds(&end, PAUSES[0].start + unrecognised..PAUSES[0].end - 1);
        assert_background_holds(&end, PAUSES[1].clone());
        let trace = end.trace();
        let recognised = &trace[PAUSES[0].start..].trim_start_matches('t');
        assert!(recognised.bytes().all(|mark| mark == b'+'), "{delay:?} {tiny:?} {trace}");
        assert!(trace.matches('t').count() <= unrecognised, "{delay:?} {tiny:?} {trace}");
        let statistics = statistics(&end);
        for each in &statistics[2..] {
            assert!(each.lost == 0 && each.concealed.is_zero(), "{delay:?} {tiny:?} {each:?}");
            assert!(each.target == statistics[0].target && each.jitter.is_zero(), "{each:?}");
        }
    }
}

#[test]
fn the_next_talkspurt_starts_on_time_and_whole() {
    for delay in DELAYS {
        for tiny in [Tiny::None, Tiny::First, Tiny::All] {
            // The last update is slow, which makes the talkspurt look early.
            let end = hear(delay, tiny, |n| Some(if (238..240).contains(&n) { 30 } else { 0 }));
            let levels = levels(&end);
            let loud: Vec<usize> = (0..levels.len()).filter(|&n| levels[n] > 25.0).collect();
            let (first, second) = loud.split_at(loud.partition_point(|&n| n < 100));
            let period = TALKSPURTS[1].start - TALKSPURTS[0].start;
            assert!(
                second.len() >= TALKSPURTS[1].len() && (second[0] - first[0]).abs_diff(period) <= 1,
                "{delay:?} {tiny:?} {loud:?}"
            );
        }
    }
}

#[test]
fn a_lost_update_leaves_the_background() {
    for delay in DELAYS {
        for tiny in [Tiny::None, Tiny::First] {
            let lost = PAUSES[0].start + 4 * UPDATE_INTERVAL - 1;
            let end = hear(delay, tiny, |n| (n != lost).then_some(0));
            assert_background_holds(&end, 80..PAUSES[0].end - 1);
            assert_eq!(statistics(&end).iter().map(|each| each.lost).sum::<i64>(), 1);
        }
    }
}

#[test]
fn a_loss_in_a_talkspurt_is_still_concealed() {
    for delay in DELAYS {
        let end = hear(delay, Tiny::First, |n| (!(260..265).contains(&n)).then_some(0));
        let concealed: Duration = statistics(&end).iter().map(|each| each.concealed).sum();
        assert_eq!(concealed, Duration::from_millis(100), "{delay:?}");
    }
}

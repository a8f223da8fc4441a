//! The rules for the sound, the reference and the call's length.

use std::f64::consts::TAU;

use super::super::check::Reference;
use super::*;
use crate::io::audio::{RawFormat, ReadOptions};
use crate::media::dsp::to_i16;

const FORMATS: [(Format, usize); 2] = [(Format::L8, 128), (Format::L16, 512)];

/// A sound, as its value at each time in seconds.
type Wave<'a> = &'a dyn Fn(f64) -> f64;

/// Syllables with a wandering pitch, and pauses between them.
fn voice(time: f64) -> f64 {
    let phase = TAU * (140.0 * time + 3.0 * (2.3 * time).sin() + 9.0 * (0.37 * time * time).sin());
    let level = ((7.0 * time).sin() + 0.5).max(0.0);
    (1..6).map(|n| (f64::from(n) * phase).sin() / f64::from(n)).sum::<f64>() * level * 0.2
}

fn sine(hertz: f64) -> impl Fn(f64) -> f64 {
    move |time| 0.5 * (TAU * hertz * time).sin()
}

/// The call without RTCP, in which each end sends its wave.
fn call_of((format, frames): (Format, usize), first: Wave<'_>, second: Wave<'_>) -> Call {
    let mut call = call(format, frames);
    call.retain(|each| !is_rtcp(&each.bytes));
    let mut encoder = Encoder::new(format, Quality::default());
    for each in &mut call {
        let wave = if is_seconds(each) { second } else { first };
        let times = (each.word(4)..).take(frames).map(|at| f64::from(at) / f64::from(format.rate));
        let samples = Vec::from_iter(times.map(|time| wave(time) as f32));
        each.bytes.truncate(12);
        encoder.encode(Frames::mono(format.rate, &samples), &mut each.bytes);
    }
    call
}

/// Changes each of second's payloads, given its index and the payload that was sent before it.
fn with_payloads(mut call: Call, mut change: impl FnMut(usize, &[u8], &mut [u8])) -> Call {
    let mut previous = call[0].bytes[12..].to_vec();
    for (index, each) in call.iter_mut().filter(|each| is_seconds(each)).enumerate() {
        change(index, &previous, &mut each.bytes[12..]);
        previous = each.bytes[12..].to_vec();
    }
    call
}

/// Each broken rule and each remark, as text such as `broken sound [Second]: …`.
fn doubts(call: Call, rubric: &Rubric) -> String {
    let grade = grade_by(&capture("a.pcap", call), rubric);
    let broken = grade.broken().map(|finding| ("broken", finding));
    let all = broken.chain(grade.remarks().map(|finding| ("remark", finding)));
    let line = |(kind, it): (&str, &Finding)| {
        format!("{kind} {} {:?}: {}\n", it.rule, Vec::from_iter(&it.ends), it.detail)
    };
    all.map(line).collect()
}

/// Expects one finding that begins with `start`, or none if that is empty.
#[track_caller]
fn expect(call: Call, rubric: &Rubric, start: &str) {
    let doubts = doubts(call, rubric);
    let count = usize::from(!start.is_empty());
    assert!(doubts.starts_with(start) && doubts.lines().count() == count, "{start}? {doubts}");
}

#[test]
fn what_a_correct_program_could_send_is_at_most_a_remark() {
    let rubric = Rubric::default();
    for format @ (Format { rate, .. }, frames) in FORMATS {
        let sent = |wave: Wave<'_>| call_of(format, &voice, wave);
        let remark = |words: &str| format!("remark sound [Second]: {words}");
        let steady = 8.0 * f64::from(rate) / frames as f64;
        let square = |time: f64| sine(steady)(time + 1e-6).signum() / 2.0;
        let clicks = |time: f64| if time % 0.5 < 0.002 { sine(2000.0)(time) } else { 0.0 };
        expect(sent(&|time| 0.1 * voice(time)), &rubric, "");
        expect(sent(&|time| 20.0 * voice(time)), &rubric, "");
        expect(sent(&|time| sine(150.0 * time)(time)), &rubric, "");
        expect(sent(&sine(steady + 0.01)), &rubric, "");
        expect(sent(&clicks), &rubric, "");
        expect(sent(&|_| 0.0), &rubric, &remark("only silence"));
        expect(sent(&|_| -0.01), &rubric, &remark("only silence"));
        expect(sent(&sine(steady)), &rubric, &remark("the same block"));
        expect(sent(&square), &rubric, &remark("the same block"));
        let mut random = fastrand::Rng::with_seed(1);
        let noise = with_payloads(sent(&voice), |_, _, payload| random.fill(payload));
        expect(noise, &rubric, &remark("the sound is loud white noise"));
    }
}

#[test]
fn a_pattern_that_is_tied_to_the_blocks_is_a_fault() {
    type Change = fn(usize, &[u8], &mut [u8]);
    let faults: [(Change, &str); 9] = [
        (|_, _, new| new.fill(0x40), "hold one value"),
        (|_, old, new| new.copy_from_slice(old), "are the same"),
        (
            |n, old, new| {
                if n > 307 {
                    new.copy_from_slice(old)
                }
            },
            "are the same",
        ),
        (
            |n, old, new| new[..n % 2 * old.len()].copy_from_slice(&old[..n % 2 * old.len()]),
            "more than once",
        ),
        (|_, old, new| new[old.len() / 2..].fill(0), "are empty"),
        (|_, old, new| new[old.len() - 12..].fill(0), "are empty"),
        (|_, old, new| new[..old.len() / 2].copy_from_slice(&old[..old.len() / 2]), "never change"),
        (|_, old, new| new.rotate_left(old.len() / 2), "jumps between blocks"),
        (|n, old, new| new[(2 + n % 3) * old.len() / 4..].fill(0), "end empty"),
    ];
    for format in FORMATS {
        let good = call_of(format, &voice, &voice);
        for (change, words) in faults {
            let doubts = doubts(with_payloads(good.clone(), change), &Rubric::default());
            let line = doubts.lines().find(|line| line.starts_with("broken sound [Second]"));
            assert!(line.is_some_and(|line| line.contains(words)), "{format:?} {words}? {doubts}");
        }
    }
}

#[test]
fn a_piece_of_speech_sent_for_ever_is_no_tone_even_if_it_joins_up() {
    for format @ (Format { rate, .. }, frames) in FORMATS {
        let beat = f64::from(rate) / frames as f64;
        // The window brings both ends of the block to zero.
        let piece = |time: f64| {
            let within = (time * beat + 1e-6).fract();
            (TAU * within / 2.0).sin() * voice(0.2 + within * 0.016)
        };
        expect(call_of(format, &voice, &piece), &Rubric::default(), "broken sound [Second]");
        let chord = |time: f64| 0.1 * (sine(7.0 * beat)(time) + sine(11.0 * beat)(time));
        expect(call_of(format, &voice, &chord), &Rubric::default(), "remark sound [Second]");
    }
}

#[test]
fn zeros_are_silence_only_in_l16() {
    let verdicts = ["broken sound [Second]: 750 blocks hold only zeros", "remark sound [Second]"];
    for (format, verdict) in FORMATS.into_iter().zip(verdicts) {
        let zeros = with_payloads(call_of(format, &voice, &voice), |_, _, new| new.fill(0));
        expect(zeros, &Rubric::default(), verdict);
    }
}

#[test]
fn an_end_that_dies_early_fails_and_one_that_may_have_hung_up_does_not() {
    let rubric = Rubric::default();
    let until = |mut call: Call, end: End, seconds: f64| {
        let is_other = |each: &Datagram| is_seconds(each) != (end == End::Second);
        call.retain(|each| is_other(each) || each.time.as_secs_f64() < seconds);
        call
    };
    let full = call(Format::L8, 128);
    let plain = call_of(FORMATS[0], &sine(440.0), &sine(440.0));
    for end in End::BOTH {
        let stay = format!("both ends stay [{end:?}]: {end} stops after");
        expect(until(plain.clone(), end, 1.5), &rubric, &format!("broken {stay} 1.5 s"));
        expect(until(plain.clone(), end, 7.0), &rubric, &format!("remark {stay}"));
        expect(until(plain.clone(), end, 10.0), &rubric, "");
    }
    let died = doubts(until(full.clone(), End::First, 1.5), &rubric);
    assert!(died.contains("broken both ends stay [First]"), "{died}");

    let mut hung_up = until(plain.clone(), End::First, 1.5);
    let mut bye = full.last().unwrap().clone();
    bye.bytes.drain(..72);
    hung_up.push(Datagram { time: Duration::from_millis(1500), ..bye });
    expect(hung_up, &rubric, "remark both ends stay [Second]: second goes on");

    let word = |time: f64| if time < 1.3 { sine(440.0)(time) } else { 0.0 };
    let paused = until(call_of(FORMATS[0], &word, &voice), End::First, 1.5);
    expect(paused, &rubric, "remark both ends stay [First]");

    let mut began_late = until(plain, End::First, 7.0);
    began_late.retain(|each| each.time.as_secs() >= 6);
    expect(began_late, &rubric, "remark both ends stay [First]");
}

#[test]
fn a_short_call_is_a_remark_unless_a_length_is_required() {
    let whole = call_of(FORMATS[0], &voice, &voice);
    let short = Vec::from_iter(whole.iter().filter(|it| it.time.as_millis() < 120).cloned());
    let strict = Rubric { min_duration: Some(Duration::from_secs(12)), ..Rubric::default() };
    expect(short.clone(), &Rubric::default(), "remark call length [First, Second]");
    expect(short, &strict, "broken call length [First, Second]");
    expect(whole, &strict, "");
}

/// A rubric whose reference is so many seconds of the wave, at a rate that no call has.
fn with_reference(wave: Wave<'_>, seconds: u32) -> Rubric {
    let samples = (0..16000 * seconds).map(|at| to_i16(wave(f64::from(at) / 16000.0) as f32));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Vec::from_iter(samples.flat_map(i16::to_le_bytes))).unwrap();
    let raw = Some(RawFormat { rate: 16000, channels: 1 });
    let reference = Reference::read(file.path(), ReadOptions { raw, ..ReadOptions::default() });
    Rubric { reference: Some(reference.unwrap()), ..Rubric::default() }
}

/// The wave from 0 until `end`, with silence around it.
fn played(wave: Wave<'_>, end: f64, time: f64) -> f64 {
    if (0.0..end).contains(&time) { wave(time) } else { 0.0 }
}

#[test]
fn the_reference_is_found_however_it_was_played() {
    let melody = |time: f64| sine([440.0, 660.0, 440.0, 550.0][time as usize % 4])(time);
    for wave in [&voice as Wave<'_>, &sine(440.0), &melody] {
        let rubric = with_reference(wave, 5);
        let once = |time| played(wave, 5.0, time);
        let ways: [Wave<'_>; 5] = [
            &|time| 0.2 * once(time - 2.34567),
            &|time| -once(time + 1.7),
            &|time| once(time % 5.0),
            &|time| once(time * 1.001 % 5.7),
            &|time| once(if time < 2.0 { time } else { time + 0.05 }),
        ];
        for (index, way) in ways.into_iter().enumerate() {
            for format in FORMATS {
                let mut random = fastrand::Rng::with_seed(1);
                let mut call = call_of(format, &once, way);
                call.retain(|each| each.word(4) == 0 || is_seconds(each) || random.f32() > 0.2);
                assert_eq!(doubts(call, &rubric), "", "way {index} in {format:?}");
            }
        }
    }
}

#[test]
fn other_sound_than_the_reference_fails() {
    let rubric = Rubric { players: vec![End::Second], ..with_reference(&voice, 12) };
    let ways: [Wave<'_>; 7] = [
        &|_| 0.0,
        &sine(440.0),
        &|time| voice(time + 40.0),
        &|time| voice(time * 48.0 / 44.1),
        &|time| voice(time * 0.99),
        &|time| voice(time % 0.7),
        &|time| played(&voice, 3.0, time),
    ];
    for format in FORMATS {
        let good = call_of(format, &sine(440.0), &voice);
        let mut random = fastrand::Rng::with_seed(1);
        let spoiled = [
            with_payloads(good.clone(), |_, _, new| random.fill(new)),
            with_payloads(good.clone(), |_, old, new| new[old.len() / 2..].fill(0)),
        ];
        let calls = ways.into_iter().map(|way| call_of(format, &voice, way)).chain(spoiled);
        for (index, call) in calls.enumerate() {
            let doubts = doubts(call, &rubric);
            assert!(doubts.contains("broken reference [Second]"), "{index} {format:?}: {doubts}");
        }
        expect(good, &rubric, "");
    }
}

#[test]
fn one_end_may_send_the_reference_alone_but_neither_may_spoil_it() {
    let rubric = with_reference(&voice, 12);
    let call = |first: Wave<'_>, second: Wave<'_>| call_of(FORMATS[0], first, second);
    expect(call(&sine(440.0), &voice), &rubric, "remark reference [First]");
    expect(call(&sine(440.0), &sine(440.0)), &rubric, "broken reference [First, Second]");
    expect(call(&|time| played(&voice, 3.0, time), &voice), &rubric, "broken reference [First]");
    let signed = with_payloads(call(&voice, &voice), |_, _, new| {
        new.iter_mut().for_each(|byte| *byte ^= 128)
    });
    expect(signed, &rubric, "broken sample byte order [Second]");
}

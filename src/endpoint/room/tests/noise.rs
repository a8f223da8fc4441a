//! Rooms with open microphones.

use std::f32::consts::TAU;

use super::crowd::Crowd;
use super::*;
use crate::testing::measure::{level_at, rms};

const RATE: u32 = 8000;

fn format() -> Format {
    Format::L16.at_rate(RATE)
}

fn amplitude(dbov: f32) -> f32 {
    10f32.powf(dbov / 20.0)
}

fn hiss(seed: usize, seconds: usize) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    let peak = 3f32.sqrt() * amplitude(-44.0);
    (0..seconds * RATE as usize).map(|_| peak * (2.0 * random.f32() - 1.0)).collect()
}

/// Four syllables a second, whose pitch glides, at this level where they are loudest.
pub(super) fn syllables(dbov: f32, rate: u32, seconds: usize) -> Vec<f32> {
    let sample = |n: usize| {
        let time = n as f32 / rate as f32;
        let phase = TAU * (140.0 * time + 4.0 * (TAU * 0.9 * time).sin());
        let vowel: f32 = (1..12).map(|k| (k as f32 * phase).sin() / k as f32).sum();
        amplitude(dbov + 1.0) * vowel * (TAU * 2.0 * time).sin().powi(2)
    };
    (0..seconds * rate as usize).map(sample).collect()
}

fn hissing(size: usize, tells_level: bool) -> Crowd {
    let mut crowd = Crowd::new(vec![format(); size]);
    for (n, client) in crowd.clients.iter_mut().enumerate() {
        client.says(hiss(n, 8));
        client.tells_level = tells_level;
    }
    crowd.run(3.0);
    crowd
}

#[test]
fn steady_noise_is_not_mixed_in_a_small_room_or_a_large_one_with_levels_or_without() {
    for (size, tells_level) in [(3, true), (60, true), (3, false), (12, false)] {
        let mut crowd = hissing(size, tells_level);
        crowd.clients[0].packets.clear();
        crowd.run(4.0);
        assert_eq!(rms(&crowd.clients[0].heard()), 0.0, "{size} {tells_level}");
        assert!(crowd.clients[0].mix().all(|packet| packet.sources().count() == 0));
    }
}

#[test]
fn steady_noise_is_not_decoded_in_a_crowd() {
    use crate::endpoint::Controls;

    // A level that never moves is first checked against the sound.
    let mut crowd = hissing(60, true);
    crowd.run(2.0);
    let participants = crowd.host.participants();
    assert_eq!(participants.len(), 60);
    assert!(participants.iter().all(|each| each.stats.unwrap().buffer.is_none()));
}

#[test]
fn a_soft_voice_is_heard_from_its_first_syllable_and_brings_only_its_own_noise() {
    for (size, tells_level) in [(3, true), (60, true), (3, false)] {
        let mut crowd = hissing(size, tells_level);
        let word = &syllables(-38.0, RATE, 1)[..RATE as usize / 4];
        let mut sound = hiss(99, 3);
        sound.iter_mut().zip(word).for_each(|(sum, sample)| *sum += sample);
        crowd.clients[size - 1].says(sound);
        crowd.clients[0].packets.clear();
        crowd.run(1.0);
        let heard = crowd.clients[0].heard();
        let likeness = |lag: usize| heard[lag..].iter().zip(word).map(|(a, b)| a * b).sum::<f32>();
        let found = (0..1000).map(likeness).fold(0.0, f32::max);
        let share = found / word.iter().map(|sample| sample * sample).sum::<f32>();
        assert!(share > 0.95, "{size} {tells_level}: {share}");
        assert!((decibels(rms(&heard[4000..])) + 44.0).abs() < 0.5);
        crowd.run(2.0);
        assert_eq!(rms(&crowd.clients[0].last_second()), 0.0);
    }
}

#[test]
fn a_voice_softer_than_the_others_noise_gets_a_place() {
    let mut crowd = hissing(60, true);
    crowd.clients[59].says([vec![0.0; 4000], syllables(-52.0, RATE, 14)].concat());
    crowd.clients[0].packets.clear();
    crowd.run(14.0);
    let heard = crowd.clients[0].heard();
    for second in heard[RATE as usize..].chunks(RATE as usize) {
        assert!((decibels(rms(second)) + 56.5).abs() < 0.5, "{}", decibels(rms(second)));
    }
}

#[test]
fn a_soft_held_note_is_no_noise_and_mains_hum_is() {
    for (hertz, is_heard) in
        [(220.0, true), (307.0, true), (2300.0, true), (50.0, false), (120.0, false)]
    {
        let mut crowd = Crowd::new([format(); 20]);
        let tone = crate::media::dsp::Tone::new(hertz, RATE).map(|sample| 0.02 * sample);
        crowd.clients[1].says(tone.take(5 * RATE as usize).collect());
        crowd.run(4.0);
        let level = level_at(&crowd.clients[0].last_second(), hertz, RATE);
        assert!((level - if is_heard { 0.01 } else { 0.0 }).abs() < 0.0005, "{hertz}: {level}");
    }
}

#[test]
fn a_client_that_tells_a_fixed_level_is_judged_by_its_sound() {
    for (size, level, pause) in [(3, 30, 0), (3, 127, 2), (14, 30, 0), (14, 45, 0), (40, 30, 3)] {
        let mut crowd = hissing(size, true);
        crowd.join(None, [format()]);
        let speech = syllables(-26.0, RATE, 4);
        crowd.clients[size].fixed_level = Some(level);
        crowd.clients[size].says([vec![0.0; pause * RATE as usize], speech.clone()].concat());
        crowd.run(pause as f64 + 1.0);
        crowd.clients[0].packets.clear();
        crowd.run(2.0);
        let loss = decibels(rms(&speech) / rms(&crowd.clients[0].heard()));
        assert!(loss.abs() < 0.3, "{size} {level} {pause}: {loss}");
    }
}

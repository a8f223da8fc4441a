//! Rooms with personal mixes, and with more work than the server can do.

use super::crowd::{Crowd, FRAME};
use super::noise::syllables;
use super::*;
use crate::media::dsp::Tone;
use crate::testing::measure::{level_at, purity, rms};

/// Each of these clients hums the next tone.
fn hum(crowd: &mut Crowd, talkers: std::ops::Range<usize>, seconds: usize) {
    for (n, client) in crowd.clients[talkers].iter_mut().enumerate() {
        let rate = client.format.rate;
        let tone = Tone::new(TONES[n], rate).map(|sample| 0.2 * sample);
        client.says(tone.take(seconds * rate as usize).collect());
    }
}

/// How loud each of the first three tones is, in percent.
fn volumes_at(crowd: &Crowd, client: usize) -> [f32; 3] {
    let client = &crowd.clients[client];
    let heard = client.last_second();
    [0, 1, 2].map(|n| 1000.0 * level_at(&heard, TONES[n], client.format.rate))
}

#[track_caller]
fn expect_volumes(crowd: &Crowd, client: usize, expected: [f32; 3]) {
    let volumes = volumes_at(crowd, client);
    let is_near = |(got, wanted): (&f32, f32)| (got - wanted).abs() < 3.0 + 0.15 * wanted;
    assert!(volumes.iter().zip(expected).all(is_near), "{volumes:?}, not {expected:?}");
}

/// Three talkers in a cheap format, and listeners who take Opus.
fn with_opus_listeners(listeners: usize) -> Crowd {
    let mut crowd = Crowd::new([Format::PCMA; 3]);
    crowd.join(None, vec![Format::OPUS; listeners]);
    crowd
}

fn set_random_volumes(crowd: &mut Crowd, clients: std::ops::Range<usize>, talkers: usize) {
    let talkers = Vec::from_iter((0..talkers).map(|n| crowd.ssrc(n)));
    let mut random = fastrand::Rng::with_seed(1);
    for client in &mut crowd.clients[clients] {
        let volume = |&ssrc: &u32| (ssrc, if random.bool() { random.u8(1..=200) } else { 0 });
        client.hello.volumes = talkers.iter().map(volume).collect();
    }
}

#[test]
fn listeners_who_mute_the_same_talker_come_to_share_an_encoder() {
    let mut crowd = with_opus_listeners(60);
    hum(&mut crowd, 0..3, 9);
    let muted = crowd.ssrc(0);
    for group in [3..5, 5..30, 30..63] {
        crowd.run(1.0);
        crowd.clients[group].iter_mut().for_each(|each| each.hello.volumes = vec![(muted, 0)]);
    }
    crowd.run(4.0);
    assert_eq!((crowd.encoders(), crowd.overloads), (3 + 1, 0));
    expect_volumes(&crowd, 3, [0.0, 100.0, 100.0]);
    crowd.expect_every_packet(7);
}

/// What a listener hears of somebody's speech, with a word of their own in the third second or not.
fn heard_around_a_word(format: Format, speaks: bool) -> (Vec<f32>, Crowd) {
    let mut crowd = Crowd::new([format; 20]);
    crowd.clients[0].says(syllables(-20.0, format.rate, 7));
    crowd.run(2.06);
    if speaks {
        crowd.clients[1].says(syllables(-20.0, format.rate, 1));
    }
    crowd.run(4.5);
    (crowd.clients[1].heard(), crowd)
}

#[test]
fn a_listeners_decoder_follows_them_to_their_own_encoder_and_back() {
    for format in [Format::OPUS, Format::G722] {
        let second = format.rate as usize;
        let (original, _) = heard_around_a_word(format, false);
        let (heard, crowd) = heard_around_a_word(format, true);
        let error = Vec::from_iter(heard.iter().zip(&original).map(|(a, b)| a - b));
        let worst = |error: &[f32]| {
            decibels(error.chunks(second / 50).map(rms).fold(0.0, f32::max) / rms(&original))
        };
        assert_eq!(rms(&error[..4 * second]), 0.0, "{format}");
        // Two encoders' coding noise differs, by about this much.
        assert!(worst(&error) < -12.0, "{format}: {}", worst(&error));
        assert_eq!(crowd.encoders(), 2, "{format}");
    }
}

#[test]
fn a_few_personal_volumes_are_exact() {
    let mut crowd = with_opus_listeners(20);
    hum(&mut crowd, 0..3, 3);
    set_random_volumes(&mut crowd, 4..23, 3);
    crowd.clients[3].hello.volumes = vec![(crowd.ssrc(0), 0), (crowd.ssrc(1), 70)];
    crowd.run(2.0);
    expect_volumes(&crowd, 3, [0.0, 70.0, 100.0]);
    assert_eq!(crowd.overloads, 0);
}

#[test]
fn with_500_sets_of_volumes_mutes_hold_and_exact_volumes_come_back_after() {
    let mut crowd = with_opus_listeners(497);
    hum(&mut crowd, 0..3, 13);
    set_random_volumes(&mut crowd, 4..500, 3);
    crowd.clients[3].hello.volumes = vec![(crowd.ssrc(0), 0), (crowd.ssrc(1), 70)];
    crowd.run(2.0);
    assert!(crowd.encoders() < 20, "{}", crowd.encoders());
    expect_volumes(&crowd, 3, [0.0, 100.0, 100.0]);

    crowd.clients[4..].iter_mut().for_each(|client| client.hello.volumes.clear());
    crowd.run(10.0);
    expect_volumes(&crowd, 3, [0.0, 70.0, 100.0]);
    crowd.expect_every_packet(12);
    assert_eq!(crowd.overloads, 1);
}

#[test]
fn volumes_are_rounded_before_they_are_given_up() {
    let mut crowd = with_opus_listeners(200);
    hum(&mut crowd, 0..3, 3);
    let turned_down = crowd.ssrc(1);
    for (percent, client) in (1..).zip(&mut crowd.clients[3..]) {
        client.hello.volumes = vec![(turned_down, percent)];
    }
    crowd.run(2.0);
    for (percent, rounded) in [(1, 25.0), (68, 50.0), (75, 100.0), (150, 200.0)] {
        expect_volumes(&crowd, 2 + percent, [100.0, rounded, 100.0]);
    }
}

#[test]
fn when_mutes_alone_are_too_many_fewer_talkers_are_mixed() {
    let mut crowd = Crowd::new([Format::PCMA; 10]);
    crowd.join(None, [Format::OPUS; 300]);
    crowd.clients[..10].iter_mut().for_each(|talker| talker.says(syllables(-22.0, 8000, 2)));
    set_random_volumes(&mut crowd, 11..310, 10);
    crowd.run(1.0);
    assert_eq!(crowd.clients[10].mix().next_back().unwrap().sources().count(), 3);
    assert!(crowd.encoders() < 30, "{}", crowd.encoders());
    crowd.expect_every_packet(1);
    assert_eq!(crowd.overloads, 1);
}

#[test]
fn each_of_500_sample_rates_gets_the_mix_at_its_pitch() {
    let mut crowd = Crowd::new([Format::L16; 3]);
    crowd.join(None, (3..500).map(|n| Format::L16.at_rate(5000 + 86 * n + n % 7)));
    hum(&mut crowd, 0..3, 3);
    crowd.run(2.0);
    crowd.expect_every_packet(2);
    for n in (3..500).step_by(16) {
        expect_volumes(&crowd, n, [100.0; 3]);
        let (heard, rate) = (crowd.clients[n].last_second(), crowd.clients[n].format.rate);
        let in_tones: f32 = TONES[..3].iter().map(|&hertz| purity(&heard, hertz, rate)).sum();
        assert!(in_tones > 0.999, "{rate} Hz: {in_tones}");
        assert_eq!(crowd.clients[n].heard().len(), 2 * rate as usize);
    }
    assert_eq!(crowd.overloads, 1);
}

#[test]
fn only_16_members_get_packets_larger_than_those_of_stereo_at_48_khz() {
    let with_channels = |channels| Format { channels, ..Format::L16.at_rate(48000) };
    let mut crowd = Crowd::new([with_channels(8); 17]);
    crowd.join(None, [with_channels(2); 20]);
    let refused = crowd.clients.iter().enumerate();
    let refused = refused.filter_map(|(n, client)| Some((n, client.refusal.as_deref()?)));
    assert_eq!(Vec::from_iter(refused), [(16, "format")]);

    crowd.leave(0);
    crowd.run(1.0);
    assert_eq!(crowd.clients[16].mix().count(), 50);
}

#[test]
fn a_talker_keeps_their_place_while_500_join_at_once_with_open_microphones() {
    let mut crowd = Crowd::new([Format::PCMA; 2]);
    crowd.clients[0].says(syllables(-36.0, 8000, 3));
    crowd.run(1.0);
    crowd.join(None, [Format::PCMA; 498]);
    let mut random = fastrand::Rng::with_seed(1);
    for client in &mut crowd.clients[2..] {
        client.says((0..12000).map(|_| 0.12 * (random.f32() - 0.5)).collect());
    }
    crowd.clients.iter_mut().for_each(|client| client.packets.clear());
    crowd.run(1.0);
    crowd.expect_every_packet(1);
    let talker = Ssrc(crowd.ssrc(0));
    assert!(crowd.clients[1].mix().all(|packet| packet.sources().any(|ssrc| ssrc == talker)));
    assert!(crowd.clients[499].mix().next_back().unwrap().sources().eq([talker]));
}

#[test]
fn a_machine_that_keeps_falling_behind_gives_up_quality_and_one_stall_does_not() {
    let mut crowd = with_opus_listeners(20);
    hum(&mut crowd, 0..3, 3);
    set_random_volumes(&mut crowd, 3..23, 3);
    crowd.run(0.2);
    crowd.lateness = 8 * FRAME;
    crowd.run(0.5);
    assert_eq!(crowd.overloads, 0);
    crowd.lateness += FRAME * 3 / 4;
    crowd.run(0.5);
    assert_eq!(crowd.overloads, 1);
}

#[test]
fn an_overloaded_room_takes_nothing_from_a_quiet_one() {
    let mut crowd = Crowd::in_rooms(rooms::named(&["red", "blue"]));
    crowd.join(Some("red"), [Format::PCMA; 3]);
    crowd.join(Some("red"), [Format::OPUS; 200]);
    crowd.join(Some("blue"), [Format::PCMA, Format::PCMA, Format::PCMA, Format::OPUS]);
    hum(&mut crowd, 0..3, 3);
    hum(&mut crowd, 203..206, 3);
    set_random_volumes(&mut crowd, 3..203, 3);
    crowd.clients[206].hello.volumes = vec![(crowd.ssrc(203), 70)];
    crowd.run(2.0);
    expect_volumes(&crowd, 206, [70.0, 100.0, 100.0]);
    assert_eq!(crowd.overloads, 1);
}

#[test]
fn a_word_after_a_long_silence_sounds_as_it_does_after_a_short_one() {
    let [short, long] = [20, 500].map(|frames| {
        let mut crowd = Crowd::new([Format::L16.at_rate(48000), Format::OPUS]);
        let word = syllables(-20.0, 48000, 1);
        crowd.clients[0].says([word.clone(), vec![0.0; frames * 960], word].concat());
        crowd.run(2.0 + frames as f64 / 50.0);
        let heard = crowd.clients[1].heard();
        let end_of_pause = heard.len() - 48000;
        assert!(rms(&heard[end_of_pause - 4800..end_of_pause]) < 1e-4);
        Vec::from_iter(heard[end_of_pause..].chunks(4800).map(|part| decibels(rms(part))))
    });
    assert!(short.iter().zip(&long).all(|(a, b)| (a - b).abs() < 1.0), "{short:?} {long:?}");
}

/// Each room has its talkers first, and then one listener.
fn in_many_rooms(rooms: usize, talkers: usize) -> Crowd {
    let names = Vec::from_iter((0..rooms).map(|n| format!("r{n}")));
    let mut crowd =
        Crowd::in_rooms(rooms::named(&Vec::from_iter(names.iter().map(String::as_str))));
    for name in &names {
        let first = crowd.clients.len();
        crowd.join(Some(name), vec![Format::PCMA; talkers]);
        crowd.join(Some(name), [Format::OPUS]);
        crowd.clients[first..first + talkers]
            .iter_mut()
            .for_each(|talker| talker.says(syllables(-22.0, 8000, 9)));
    }
    crowd
}

/// How many voices each room's listener has had at once in the last 300 ms.
fn voices(crowd: &Crowd) -> Vec<usize> {
    let listeners = crowd.clients.iter().filter(|client| client.format == Format::OPUS);
    let recent = listeners.map(|listener| listener.mix().rev().take(15));
    recent.map(|packets| packets.map(|packet| packet.sources().count()).max().unwrap()).collect()
}

#[test]
fn many_rooms_share_one_budget_and_one_warning() {
    let mut few = in_many_rooms(8, 3);
    few.run(1.0);
    assert_eq!((voices(&few), few.overloads), (vec![3; 8], 0));

    let mut many = in_many_rooms(24, 3);
    many.run(1.0);
    assert_eq!((voices(&many), many.overloads), (vec![3; 24], 1));
    many.expect_every_packet(1);
}

#[test]
fn a_hundred_rooms_with_two_talkers_each_hear_both() {
    let mut crowd = in_many_rooms(100, 2);
    crowd.run(1.0);
    assert_eq!(voices(&crowd), [2; 100]);
    crowd.expect_every_packet(1);
}

#[test]
fn many_talkers_who_lose_packets_are_concealed_without_the_neural_model() {
    for (lossy, overloads) in [(2, 0), (12, 1)] {
        let mut crowd = Crowd::new([Format::OPUS; 12]);
        let speech = syllables(-22.0, 48000, 1);
        crowd.clients.iter_mut().for_each(|talker| talker.says(speech.clone()));
        crowd.run(0.4);
        crowd.clients[..lossy].iter_mut().for_each(|talker| talker.says(Vec::new()));
        crowd.run(0.2);
        assert_eq!(crowd.overloads, overloads);
        assert!(crowd.clients[0].mix().nth(22).unwrap().sources().count() > 3);
    }
}

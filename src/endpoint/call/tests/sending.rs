//! Echo cancellation and noise suppression.

use super::*;
use crate::media::dsp::{EchoNoiseFilter, Filtering};
use crate::media::frames::Frames;
use crate::media::frames::SampleSpec;
use crate::testing::measure::{decibels, rms};

/// Syllables of a buzzing vowel, whose pitch and resonance wander.
pub(super) fn babble(rate: u32, seed: u64) -> impl Iterator<Item = f32> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut phase = 0.0;
    let mut ring = [0.0f32; 2];
    let length = rate as usize / 5;
    let mut pitch = 0.0;
    let mut resonance = 0.0;
    let mut level = 0.0;
    (0..).map(move |n| {
        if n % length == 0 {
            pitch = (100.0 + 120.0 * random.f32()) / rate as f32;
            resonance = std::f32::consts::TAU * (400.0 + 1600.0 * random.f32()) / rate as f32;
            level =
                if random.f32() < 0.2 { 0.0 } else { resonance.sin() * (0.3 + 0.3 * random.f32()) };
        }
        phase = (phase + pitch) % 1.0;
        let pulse = f32::from(phase < pitch) + 0.05 * (random.f32() - 0.5);
        let damping = 1.0 - 600.0 / rate as f32;
        ring = [
            pulse * level + 2.0 * damping * resonance.cos() * ring[0] - damping * damping * ring[1],
            ring[0],
        ];
        ring[0] * (std::f32::consts::PI * (n % length) as f32 / length as f32).sin()
    })
}

/// What is sent for `near` while `far` plays into a room: 45 ms away, and ringing for 100 ms.
fn through_room(
    rate: u32,
    filtering: Filtering,
    far: &[f32],
    near: &[f32],
) -> (Vec<f32>, Vec<f32>) {
    let mut random = fastrand::Rng::with_seed(3);
    let millis = |count: usize| count * rate as usize / 1000;
    let reflections: Vec<(usize, f32)> = (0..60)
        .map(|n| {
            (
                millis(45) + n * millis(100) / 60 + random.usize(..millis(1)),
                if n == 0 { 0.6 } else { 0.3 * (random.f32() - 0.5) * 0.93f32.powi(n as i32) },
            )
        })
        .collect();
    let echo = |at: usize| {
        reflections
            .iter()
            .filter_map(|&(delay, gain)| Some(gain * far[at.checked_sub(delay)?]))
            .sum::<f32>()
    };
    let recorded: Vec<f32> =
        near.iter().enumerate().map(|(at, sample)| sample + echo(at)).collect();
    let mut filter = EchoNoiseFilter::new(filtering, SampleSpec::mono(rate)).unwrap();
    let mut sent = recorded.clone();
    for (played, block) in far.chunks(millis(16)).zip(sent.chunks_mut(millis(16))) {
        filter.hear(Frames::mono(rate, played));
        let mut cleaned = Frames::mono(rate, block.to_vec());
        filter.clean(&mut cleaned);
        block.copy_from_slice(&cleaned.samples);
    }
    (recorded, sent)
}

/// How alike two sounds rise and fall, at the best of a few delays.
fn likeness_of_envelopes(rate: u32, a: &[f32], b: &[f32]) -> f32 {
    let envelope = |sound: &[f32]| {
        let levels: Vec<f32> = sound.chunks_exact(rate as usize / 50).map(rms).collect();
        let mean = levels.iter().sum::<f32>() / levels.len() as f32;
        levels.into_iter().map(|level| level - mean).collect::<Vec<_>>()
    };
    let likeness = |delay: usize| {
        let a = envelope(a);
        let b = envelope(&b[delay * rate as usize / 200..]);
        a.iter().zip(&b).map(|(a, b)| a * b).sum::<f32>() / (rms(&a) * rms(&b) * b.len() as f32)
    };
    (0..10).map(likeness).fold(0.0, f32::max)
}

#[test]
fn echo_falls_by_30_db_and_a_near_voice_gets_through_it() {
    for rate in [8000, 44100, 48000] {
        let second = rate as usize;
        let far: Vec<f32> = babble(rate, 1).take(14 * second).collect();
        let near: Vec<f32> =
            std::iter::repeat_n(0.0, 9 * second).chain(babble(rate, 2)).take(14 * second).collect();
        let (recorded, sent) =
            through_room(rate, Filtering { echo: true, noise: false }, &far, &near);
        let removed =
            decibels(rms(&recorded[4 * second..9 * second]) / rms(&sent[4 * second..9 * second]));
        let kept = decibels(rms(&sent[9 * second..]) / rms(&near[9 * second..]));
        let likeness = likeness_of_envelopes(rate, &near[9 * second..], &sent[9 * second..]);
        assert!(
            removed > 30.0 && kept > -6.0 && likeness > 0.7,
            "{rate} Hz: {removed} dB removed, {kept} dB kept, {likeness}"
        );
    }
}

#[test]
fn steady_noise_falls_and_the_voice_stays() {
    let mut random = fastrand::Rng::with_seed(1);
    let voice: Vec<f32> =
        std::iter::repeat_n(0.0, 64_000).chain(babble(16000, 2)).take(128_000).collect();
    let noisy: Vec<f32> = voice.iter().map(|sample| sample + 0.02 * (random.f32() - 0.5)).collect();
    let (_, sent) =
        through_room(16000, Filtering { echo: false, noise: true }, &vec![0.0; 128_000], &noisy);
    assert!(decibels(rms(&sent[32_000..64_000]) / rms(&noisy[32_000..64_000])) < -10.0);
    assert!(decibels(rms(&sent[64_000..]) / rms(&voice[64_000..])) > -3.0);
}

#[test]
fn a_session_cancels_the_echo_of_what_it_plays() {
    let mut config = config(Role::First, 40);
    config.sending.filtering.echo = true;
    let mut call = Call::new(config, at(0));
    let mut speech = babble(44100, 1);
    let mut room = vec![0.0; 4410];
    let mut encoder = crate::media::codec::Encoder::new(Format::L16, Default::default());
    let mut loudest = 0f32;
    for n in 0..800 {
        let now = at(10 * n);
        let mut payload = Vec::new();
        encoder
            .encode(Frames::mono(44100, &Vec::from_iter(speech.by_ref().take(441))), &mut payload);
        call.handle_datagram(
            now,
            media(SECOND),
            &Rtp::block(0).numbered(n, 441 * n).carrying(11, &payload).bytes(),
        );
        let sound = call.play(Request::new(playout::Need::Now, now));
        room.extend(
            sound.map_or(&[0.0; 441][..], |sound| sound.samples).iter().map(|sample| sample / 2.0),
        );
        let mut block = Frames::mono(44100, room.drain(..441).collect());
        call.handle_capture(now, &mut block);
        loudest = if n < 400 { 0.0 } else { loudest.max(rms(&block.samples)) };
    }
    assert!(decibels(loudest) < -50.0, "{}", decibels(loudest));
}

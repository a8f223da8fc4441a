//! Whether a listener hears their move between the shared Opus encoder and their own.
//!
//! One talks throughout. Some others claim a word now and then by their levels, but send only faint
//! noise, so that all mixes stay nearly equal. One listener never moves, and one gets the mix as PCM.

use std::thread::sleep;
use std::time::{Duration, Instant};

use opusic_c::{Channels, Decoder, SampleRate};

use crate::participant::Participant;
use crate::support::*;
use crate::voices::{Block, Codec, SILENT, Voices};

const FRAME: usize = 960;
/// By so many samples the encoder delays the sound.
const LOOKAHEAD: usize = 312;
const MOVERS: std::ops::Range<usize> = 1..9;
const STAYS: usize = 18;
const REFERENCE: usize = 19;
/// In frames.
const WORD: usize = 15;
const PERIOD: usize = 650;
const JUDGED: usize = 3;

pub fn run(length: Duration) {
    let payloads = record((3 * length.as_millis() / 20) as usize);
    let samples = payloads[REFERENCE].concat();
    let mix = Vec::from_iter(samples.as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)));
    let mix = [vec![0.0; LOOKAHEAD], floats(&mix)].concat();
    let usual = coding_noise(&payloads[STAYS], &mix);
    let [mut away, mut back, mut between] = [const { Vec::new() }; 3];
    for own in &payloads[MOVERS] {
        let noise = coding_noise(own, &mix);
        let shares = |n: usize| own[n] == payloads[STAYS][n];
        for n in JUDGED..own.len() - JUDGED {
            // Two encoders make the same packets of silence, which is no move.
            let shared_before = (n - JUDGED..n).filter(|&n| shares(n)).count();
            let kind = match (shared_before, shares(n)) {
                (JUDGED, false) => &mut away,
                (0, true) => &mut back,
                (0, false) => &mut between,
                _ => continue,
            };
            kind.push((n..n + JUDGED).map(|n| decibels(noise[n] / usual[n])).fold(0.0, f32::max));
        }
    }
    println!("Error in the worst of {JUDGED} frames, above that of a listener who does not move:");
    for (name, mut excess) in
        [("to their own encoder", away), ("back to the shared one", back), ("in between", between)]
    {
        excess.sort_by(f32::total_cmp);
        let [median, high, most] = [50, 90, 100].map(|at| excess[(excess.len() - 1) * at / 100]);
        let count = excess.len();
        println!(
            "{name:22} {count:5} times: median {median:.1} dB, 90% {high:.1} dB, most {most:.1} dB"
        );
    }
}

/// The payloads that each participant gets, for the same frames.
fn record(frames: usize) -> Vec<Vec<Vec<u8>>> {
    let voices = Voices::talking(Codec::Opus, 1, SILENT);
    let (folder, port) = (Folder::new(), free_port());
    let server = folder.ready(&format!("conf serve -p{port}"));
    let format = |n| if n == REFERENCE { (96, "L16/48000", 48000) } else { Codec::Opus.format() };
    let mut guests =
        Vec::from_iter((0..=REFERENCE).map(|n| Participant::guest(port, n, format(n))));
    let mut payloads = vec![Vec::new(); guests.len()];
    let start = Instant::now();
    for n in 0..frames {
        sleep(
            (start + Duration::from_millis(20) * n as u32)
                .saturating_duration_since(Instant::now()),
        );
        for (index, guest) in guests.iter_mut().enumerate() {
            if n.is_multiple_of(50) {
                guest.keep_alive();
            }
            guest.receive(|payload| payloads[index].push(payload.to_vec()));
            let Block { level, payload } = voices.block(index, n);
            let claims = MOVERS.contains(&index) && (n + 71 * index) % PERIOD < WORD;
            if index < STAYS {
                guest.send(
                    n,
                    &Block { level: if claims { 20 } else { *level }, payload: payload.clone() },
                );
            }
        }
    }
    // All streams end with the same frame once the server has stopped.
    drop(server);
    for (guest, payloads) in guests.iter_mut().zip(&mut payloads) {
        guest.receive(|payload| payloads.push(payload.to_vec()));
        payloads.drain(..payloads.len() - (frames - 100));
    }
    payloads
}

/// For each frame, how far the decoded sound is from the mix. Anything below -60 dBov counts as that.
fn coding_noise(payloads: &[Vec<u8>], mix: &[f32]) -> Vec<f32> {
    let mut decoder = Decoder::new(Channels::Mono, SampleRate::Hz48000).unwrap();
    let noise = |(payload, mix): (&Vec<u8>, &[f32])| {
        let mut error = [0.0; FRAME];
        decoder.decode_float_to_slice(payload, &mut error, false).unwrap();
        error.iter_mut().zip(mix).for_each(|(heard, sent)| *heard -= sent);
        rms(&error).max(0.001)
    };
    payloads.iter().zip(mix.chunks(FRAME)).map(noise).collect()
}

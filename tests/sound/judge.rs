//! Judging a tone that has come through real devices.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

pub const PITCHES: [f64; 2] = [997.0, 1499.0];
pub const SERVERS: [Server; 2] = [Server::PulseAudio, Server::PipeWire(1024)];

/// Where the tone begins, less its first 100 ms, in which filters and gains settle.
pub fn from_onset(samples: &[i16], rate: u32) -> &[i16] {
    let onset = samples.iter().position(|sample| sample.unsigned_abs() > 4000);
    onset.and_then(|onset| samples.get(onset + rate as usize / 10..)).unwrap_or_default()
}

/// The times, in milliseconds, of the 10 ms stretches that are not the tone at half of full scale.
pub fn breaks(samples: &[i16], hertz: f64, rate: u32) -> Vec<usize> {
    assert!(!samples.is_empty());
    let size = rate as usize / 100;
    let is_broken = |stretch: &[f32]| {
        largest_click(stretch, hertz, rate) > 0.02 || (rms(stretch) - 0.354).abs() > 0.02
    };
    let samples = floats(samples);
    let stretches = samples.windows(size + 2).step_by(size).enumerate();
    stretches.filter(|(_, stretch)| is_broken(stretch)).map(|(index, _)| 10 * index).collect()
}

pub fn unbroken(samples: &[i16], hertz: f64, rate: u32) -> Result<(), String> {
    let breaks = breaks(samples, hertz, rate);
    breaks.is_empty().then_some(()).ok_or_else(|| format!("{hertz} Hz breaks at {breaks:?} ms"))
}

/// Waits until the newest half second is the tone. That shows a route, and not that it is clean.
#[track_caller]
pub fn wait_for_tone(hertz: f64, rate: u32, mut samples: impl FnMut() -> Vec<i16>) {
    let length = rate as usize / 2;
    let before = samples().len();
    wait_for(|| {
        let samples = samples();
        let start = samples
            .len()
            .checked_sub(length)
            .filter(|&start| start >= before)
            .ok_or("there is sound")?;
        unbroken(&samples[start..], hertz, rate)
    });
}

/// Runs `trial`, which judges a whole recording. It gets another try only if the machine stalled
/// meanwhile, as threads that do nothing but sleep can tell.
#[track_caller]
pub fn unless_stalled(tolerance: Duration, mut trial: impl FnMut() -> Result<(), String>) {
    const TRIES: usize = 10;
    const SLEEP: Duration = Duration::from_millis(1);
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    for _ in 0..TRIES {
        let [done, stalled] = [(); 2].map(|()| AtomicBool::new(false));
        let outcome = thread::scope(|scope| {
            let _stop = StopOnDrop(&done);
            for _ in 0..2 {
                scope.spawn(|| {
                    while !done.load(Relaxed) {
                        let start = Instant::now();
                        thread::sleep(SLEEP);
                        stalled.fetch_or(start.elapsed() > SLEEP + tolerance, Relaxed);
                    }
                });
            }
            trial()
        });
        match outcome {
            Ok(()) => return,
            Err(fault) if stalled.into_inner() => eprintln!("the machine stalled, and {fault}"),
            Err(fault) => panic!("{fault}"),
        }
    }
    panic!("the machine stalled in each of {TRIES} tries");
}

/// Gathers the L16 that conf sends to `peer`, each block at its timestamp.
pub fn gather(peer: &Peer, samples: &mut Vec<i16>) -> Vec<i16> {
    for packet in peer.received() {
        let packet = rtp_types::RtpPacket::parse(&packet).unwrap();
        assert!(packet.timestamp() as usize >= samples.len());
        samples.resize(packet.timestamp() as usize, 0);
        samples.extend(from_l16(packet.payload()));
    }
    samples.clone()
}

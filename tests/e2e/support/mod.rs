//! What the end-to-end tests and the benchmarks share.

#[cfg(feature = "web")]
mod browser;
mod choir;
mod delay;
mod desktop;
#[cfg(feature = "web")]
mod firefox;
mod flood;
mod lab;
mod peer;
mod process;
#[path = "../../../src/testing/measure.rs"]
#[allow(dead_code, reason = "shared with the unit tests")]
mod signal;
#[cfg(feature = "web")]
mod tab;

use std::thread::sleep;
use std::time::{Duration, Instant};

#[cfg(feature = "web")]
pub use browser::*;
pub use choir::*;
pub use delay::*;
pub use desktop::*;
#[cfg(feature = "web")]
pub use firefox::*;
pub use flood::*;
pub use lab::*;
pub use peer::*;
pub use process::*;
pub use signal::*;
#[cfg(feature = "web")]
pub use tab::*;

/// Long enough for the busiest machine. Only a failing test waits so long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()).ok_or_else(|| what.into()));
}

/// `attempt` tells what is still to happen.
#[track_caller]
pub fn wait_for<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(found) => return found,
            Err(what) => assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}"),
        }
        sleep(Duration::from_millis(10));
    }
}

/// Loud samples that L8 carries exactly, none of them zero.
pub fn noise(count: usize, seed: u64) -> Vec<i16> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| random.i16(1..100) * if random.bool() { 256 } else { -256 }).collect()
}

pub fn contains(samples: &[i16], piece: &[i16]) -> bool {
    samples.windows(piece.len()).any(|window| window == piece)
}

/// Where `piece` is most like a stretch of `samples`: the correlation there, and the gain.
pub fn best_match(samples: &[f32], piece: &[f32]) -> (f32, f32) {
    let fit = |stretch: &[f32], step: usize| {
        let pairs = stretch.iter().zip(piece).step_by(step);
        let (both, theirs, ours) = pairs.fold((0.0, 1e-9, 0.0), |sums, (a, b)| {
            (sums.0 + a * b, sums.1 + a * a, sums.2 + b * b)
        });
        (both / f32::sqrt(theirs * ours), both / ours)
    };
    let coarse = |stretch| (fit(stretch, piece.len() / 200 + 1).0, stretch);
    let best = samples.windows(piece.len()).map(coarse).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map_or((0.0, 0.0), |(_, stretch)| fit(stretch, 1))
}

pub fn floats(samples: &[i16]) -> Vec<f32> {
    samples.iter().map(|&sample| f32::from(sample) / 32768.0).collect()
}

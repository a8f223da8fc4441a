//! Participants who each send a tone of their own, and record what they hear.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use super::{Folder, decibels, floats, level_at, wait_for};

/// Whole periods fit a tenth of a second, and none is another's harmonic.
pub const TONES: [f64; 6] = [310.0, 470.0, 730.0, 1130.0, 1370.0, 1790.0];

/// The options of voice `n`.
pub fn voice(n: usize) -> String {
    format!("--name voice{n} --input tone:{} --output {n}.wav", TONES[n])
}

impl Folder {
    /// Waits for half a second of `n.wav`, from now on, that has these voices, and the others 30 dB down.
    #[track_caller]
    pub fn hears(&self, n: usize, voices: &[usize]) {
        self.records(&format!("{n}.wav"), None, voices);
    }

    /// The same for any mono WAV file. `rate` is for one whose header is written only at the end.
    #[track_caller]
    pub fn records(&self, name: &str, rate: Option<u32>, voices: &[usize]) {
        let read = || fs::read(self.path(name)).unwrap_or_default();
        let start = read().len().max(80);
        wait_for(|| {
            sleep(Duration::from_millis(100));
            let bytes = read();
            let stated =
                bytes.get(24..28).map(|field| u32::from_le_bytes(field.try_into().unwrap()));
            let rate = rate.or(stated).unwrap_or(8000);
            let fresh = bytes.get(start..).unwrap_or_default().as_chunks().0;
            let last =
                fresh.rchunks_exact(rate as usize / 2).next().ok_or(format!("{name} grows"))?;
            let samples =
                floats(&Vec::from_iter(last.iter().map(|&pair| i16::from_le_bytes(pair))));
            let levels = TONES.map(|hertz| median_level(&samples, hertz, rate));
            let softest = voices.iter().map(|&voice| levels[voice]).fold(-6.0, f32::min);
            let fits = softest > -26.0
                && (0..TONES.len())
                    .all(|voice| voices.contains(&voice) || levels[voice] < softest - 30.0);
            fits.then_some(())
                .ok_or(format!("{name} has just {voices:?}; the levels are {levels:.0?}"))
        });
    }

    /// Writes a minute of voice 0 on the left and voice 1 on the right.
    pub fn write_duet(&self, name: &str) {
        let sides = [0, 1].map(|n| format!("0.25*sin(2*PI*{}*t)", TONES[n])).join("|");
        self.run(&format!("ffmpeg -v error -y -f lavfi -i aevalsrc={sides}:s=48000:d=60 {name}"));
    }

    /// Waits until the last half second of a stereo file has these voices on its two sides.
    #[track_caller]
    pub fn hears_sides(&self, name: &str, sides: [&[usize]; 2]) {
        wait_for(|| {
            sleep(Duration::from_millis(100));
            let wav =
                hound::WavReader::open(self.path(name)).map_err(|_| format!("{name} is there"))?;
            let rate = wav.spec().sample_rate;
            assert_eq!(wav.spec().channels, 2, "{name}");
            let samples = floats(&Vec::from_iter(wav.into_samples().map_while(Result::ok)));
            let last =
                samples.chunks_exact(rate as usize).next_back().ok_or(format!("{name} grows"))?;
            for (side, voices) in sides.into_iter().enumerate() {
                let channel = Vec::from_iter(last[side..].iter().step_by(2).copied());
                let levels = TONES.map(|hertz| median_level(&channel, hertz, rate));
                let fits = |n: usize| {
                    if voices.contains(&n) { levels[n] > -20.0 } else { levels[n] < -42.0 }
                };
                if !(0..TONES.len()).all(fits) {
                    return Err(format!(
                        "side {side} of {name} has just {voices:?}, not {levels:.0?}"
                    ));
                }
            }
            Ok(())
        });
    }

    #[track_caller]
    pub fn hears_duet(&self, name: &str) {
        self.hears_sides(name, [&[0], &[1]]);
    }

    #[track_caller]
    pub fn each_hears_the_others(&self, voices: &[usize]) {
        std::thread::scope(|scope| {
            for &n in voices {
                let others = Vec::from_iter(voices.iter().copied().filter(|&other| other != n));
                scope.spawn(move || self.hears(n, &others));
            }
        });
    }
}

/// In decibels, over short pieces, since playout may cut or repeat a period between them.
fn median_level(samples: &[f32], hertz: f64, rate: u32) -> f32 {
    let mut levels = Vec::from_iter(
        samples.chunks_exact(rate as usize / 10).map(|piece| level_at(piece, hertz, rate)),
    );
    levels.sort_by(f32::total_cmp);
    decibels(levels[levels.len() / 2])
}

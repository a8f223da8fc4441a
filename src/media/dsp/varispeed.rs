//! Plays sound slightly faster or slower, as a tape would.
//!
//! At normal speed it comes to rest on a whole sample, and then passes every bit unchanged. A general
//! resampler would filter all the time.

use std::f64::consts::PI;
use std::sync::LazyLock;

use crate::media::frames::Frames;

/// The delay in frames. At 48 kHz, a filter of twice this length is flat to 19 kHz.
const DELAY: usize = 16;
const TAPS: usize = 2 * DELAY;
const PHASES: usize = 256;
/// One frame, in the fixed point of positions.
const ONE: i64 = 1 << 32;
/// How far a step may be off while the position settles on a whole frame.
const SETTLING: i64 = ONE / 10_000;

/// A sinc under a Blackman window, for each fraction of a frame from 0 to 1.
static FILTERS: LazyLock<Vec<[f32; TAPS]>> = LazyLock::new(|| {
    let tap = |phase: usize, index: usize| {
        let x = PI * (index as f64 - (DELAY - 1) as f64 - phase as f64 / PHASES as f64);
        let angle = x / DELAY as f64;
        let window = 0.42 + 0.5 * angle.cos() + 0.08 * (2.0 * angle).cos();
        if x == 0.0 { 1.0 } else { (window * x.sin() / x) as f32 }
    };
    (0..=PHASES).map(|phase| std::array::from_fn(|index| tap(phase, index))).collect()
});

pub(crate) struct Varispeed {
    input: Frames,
    /// Where in `input` the filter begins for the next frame.
    position: i64,
}

impl Default for Varispeed {
    fn default() -> Self {
        let mut input = Frames::default();
        input.resize(TAPS - 1);
        Self { input, position: 0 }
    }
}

impl Varispeed {
    /// Replaces `sound` with the same at `speed`, which is near 1.
    pub fn apply(&mut self, speed: f64, sound: &mut Frames) {
        self.input.set_spec(sound.spec);
        self.input.append(sound.view());
        sound.clear();
        let end = self.input.len() + 1 - TAPS;
        while let start = (self.position / ONE) as usize
            && start < end
        {
            let fraction = self.position % ONE;
            if speed == 1.0 && fraction == 0 {
                sound.append(self.input.slice(start + DELAY - 1..end + DELAY - 1));
                self.position = end as i64 * ONE;
                break;
            }
            let filter = filter_at(fraction);
            let channels = sound.spec.channels;
            let frames = self.input.slice(start..start + TAPS).samples;
            sound.samples.extend((0..channels).map(|channel| {
                let samples = frames[channel..].iter().step_by(channels);
                samples.zip(filter).map(|(sample, tap)| sample * tap).sum::<f32>()
            }));
            let to_whole = if fraction < ONE / 2 { -fraction } else { ONE - fraction };
            self.position += match speed == 1.0 {
                true => ONE + to_whole.clamp(-SETTLING, SETTLING),
                false => (speed * ONE as f64) as i64,
            };
        }
        self.input.remove(..end);
        self.position -= end as i64 * ONE;
    }
}

fn filter_at(fraction: i64) -> [f32; TAPS] {
    let scaled = fraction * PHASES as i64;
    let (phase, share) = ((scaled / ONE) as usize, (scaled % ONE) as f32 / ONE as f32);
    let (before, after) = (&FILTERS[phase], &FILTERS[phase + 1]);
    std::array::from_fn(|index| before[index] + share * (after[index] - before[index]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::media::frames::SampleSpec;
    use crate::testing::measure::{decibels, largest_click, level_at};

    /// A second at each speed, in blocks of 2.5 ms. The right channel is the left one inverted.
    fn played(hertz: f64, speeds: &[f64]) -> Frames {
        let spec = SampleSpec::new(48000, 2);
        let (mut tone, mut varispeed) = (Tone::new(hertz, 48000), Varispeed::default());
        let mut all = Frames::new(spec);
        for &speed in speeds.iter().flat_map(|speed| [speed; 400]) {
            let samples = tone.by_ref().take(120).flat_map(|sample| [sample, -sample]).collect();
            let mut block = Frames { spec, samples };
            varispeed.apply(speed, &mut block);
            all.append(block.view());
        }
        all
    }

    #[test]
    fn pitch_and_length_follow_the_speed_and_the_level_stays() {
        for (hertz, speed) in [(1000.0, 1.002), (18_000.0, 0.998)] {
            let sound = played(hertz, &[speed; 2]);
            assert!((sound.len() as f64 - 96000.0 / speed).abs() < 2.0);
            let level = level_at(&sound.channel(0)[1000..49000], hertz * speed, 48000);
            assert!(decibels(level / 0.5).abs() < 0.01, "{hertz}: {level}");
            assert!(sound.frames().all(|frame| frame[0] == -frame[1]));
        }
    }

    #[test]
    fn it_comes_to_rest_without_a_click_and_then_changes_no_bit() {
        let sound = played(441.3, &[1.0, 1.001_37, 1.0]);
        let left = sound.channel(0);
        assert!(largest_click(&left[100..], 441.3, 48000) < 1e-3);
        let tone = Vec::from_iter(Tone::new(441.3, 48000).take(3 * 48000 - DELAY));
        assert_eq!(left[DELAY..48000], tone[..48000 - DELAY]);
        assert_eq!(left[left.len() - 24000..], tone[tone.len() - 24000..]);
    }
}

//! Pitch period estimation by normalised cross-correlation.

use std::ops::RangeInclusive;

/// The coarse search decimates to about this rate, to bound its cost.
const COARSE_RATE: u32 = 8000;
const MIN_TONAL_CORRELATION: f32 = 0.5;

/// The periods of voices, 400 Hz down to 67 Hz, in samples.
pub(crate) fn periods(rate: u32) -> RangeInclusive<usize> {
    rate as usize / 400..=rate as usize * 3 / 200
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Period {
    pub frames: usize,
    /// How well the sound repeats there, from -1 to 1.
    pub correlation: f32,
}

/// The normalised correlation, over every `step`th sample.
fn correlation(a: &[f32], b: &[f32], step: usize) -> f32 {
    let pairs = a.iter().zip(b).step_by(step);
    let (both, of_a, of_b) = pairs.fold((0.0, 0.0, 0.0), |(both, of_a, of_b), (a, b)| {
        (both + a * b, of_a + a * a, of_b + b * b)
    });
    both / (f32::sqrt(of_a) * f32::sqrt(of_b) + 1e-12)
}

/// The period among `candidates` at which `shifted` is most like `window`.
pub(super) fn best_period<'a>(
    rate: u32,
    candidates: RangeInclusive<usize>,
    window: &[f32],
    shifted: impl Fn(usize) -> &'a [f32],
) -> Option<Period> {
    let best = |candidates: RangeInclusive<usize>, step| {
        let judge =
            |frames| Period { frames, correlation: correlation(window, shifted(frames), step) };
        candidates.step_by(step).map(judge).max_by(|a, b| a.correlation.total_cmp(&b.correlation))
    };
    let step = (rate / COARSE_RATE).max(1) as usize;
    let coarse = best(candidates.clone(), step)?.frames;
    best(
        coarse.saturating_sub(step).max(*candidates.start())
            ..=(coarse + step).min(*candidates.end()),
        1,
    )
}

/// Whether a frame of 20 ms has a pitch above that of mains hum.
pub(super) fn is_tonal(frame: &[f32], rate: u32) -> bool {
    // The slope is judged, since rumble itself changes so slowly that it seems to repeat.
    let step = (rate / COARSE_RATE).max(1) as usize;
    let mut slope = [0.0; 2 * COARSE_RATE as usize / 50];
    let pairs = frame.iter().step_by(step).zip(frame.iter().step_by(step).skip(1));
    let length = slope.iter_mut().zip(pairs).map(|(slope, (a, b))| *slope = b - a).count();
    // An octave of lags holds a multiple of every shorter period.
    let longest = length / 3;
    let window = &slope[..length - longest];
    let best = best_period(COARSE_RATE, longest / 2..=longest, window, |lag| &slope[lag..]);
    // A lower pitch has no peak here: it is only the more alike, the shorter the lag.
    let before = |best: Period| correlation(window, &slope[best.frames - 1..], 1);
    let best = best.filter(|best| best.correlation > MIN_TONAL_CORRELATION);
    best.is_some_and(|best| best.correlation > before(best))
}

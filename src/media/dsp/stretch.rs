//! Time stretching: removes or repeats one pitch period, which keeps the pitch.
//!
//! Both operations keep the ends of `sound` continuous with the audio around it.

use super::cross_fade;
use super::pitch::{Period, best_period, periods};

/// The splice is 5 ms long.
fn splice(rate: u32) -> usize {
    rate as usize / 200
}

/// The best period of at most `longest` frames to cut from the start of `sound`.
pub(crate) fn period_to_remove(rate: u32, sound: &[f32], longest: usize) -> Option<Period> {
    let periods = periods(rate);
    let splice = splice(rate);
    let longest = longest.min(*periods.end()).min(sound.len().checked_sub(splice)?);
    let window = (sound.len() - longest).min(2 * splice);
    best_period(rate, *periods.start()..=longest, &sound[..window], |period| &sound[period..])
}

/// How much of a pause can be cut from the start of `sound`. Noise needs no matching period.
pub(crate) fn removable_from_pause(rate: u32, sound: &[f32]) -> usize {
    sound.len().saturating_sub(splice(rate))
}

pub(crate) fn remove_period(rate: u32, sound: &mut Vec<f32>, period: usize) {
    let length = (sound.len() - period).min(period).min(2 * splice(rate));
    let (removed, kept) = sound.split_at_mut(period);
    cross_fade(&removed[..length], &mut kept[..length]);
    sound.drain(..period);
}

/// The best period of at most `longest` frames to play again from the end of `past`.
pub(crate) fn period_to_repeat(rate: u32, past: &[f32], longest: usize) -> Option<Period> {
    let periods = periods(rate);
    let start = past.len().checked_sub(2 * splice(rate))?;
    let longest = longest.min(*periods.end()).min(start);
    best_period(rate, *periods.start()..=longest, &past[start..], |period| &past[start - period..])
}

pub(crate) fn repeat_period(past: &[f32], sound: &mut Vec<f32>, period: usize) {
    sound.splice(..0, past[past.len() - period..].iter().copied());
    let (again, original) = sound.split_at_mut(period);
    let length = period.min(original.len());
    cross_fade(&original[..length], &mut again[..length]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::testing::measure::largest_click;

    #[test]
    fn a_tone_changes_its_length_without_a_click() {
        for (hertz, rate) in [(440.0, 8000), (97.0, 8000), (1000.0, 44100), (311.0, 48000)] {
            let tone: Vec<f32> = Tone::new(hertz, rate).take(rate as usize / 10).collect();
            let (past, rest) = tone.split_at(tone.len() / 2);
            let (block, future) = rest.split_at(rate as usize / 50);
            let mut shorter = block.to_vec();
            let mut longer = block.to_vec();
            remove_period(
                rate,
                &mut shorter,
                period_to_remove(rate, block, usize::MAX).unwrap().frames,
            );
            repeat_period(
                past,
                &mut longer,
                period_to_repeat(rate, past, usize::MAX).unwrap().frames,
            );
            assert!(shorter.len() < block.len() && block.len() < longer.len());
            for changed in [shorter, longer] {
                assert!(
                    largest_click(&[past, &changed, future].concat(), hertz, rate) < 0.002,
                    "{hertz}"
                );
            }
        }
    }
}

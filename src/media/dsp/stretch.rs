//! Time stretching: removes or repeats one pitch period, which keeps the pitch.
//!
//! Both operations keep the ends of `sound` continuous with the audio around it. All channels get the same period.

use super::cross_fade;
use super::pitch::{Period, best_period, periods};
use crate::media::frames::{Frames, Sound};

/// The splice is 5 ms long.
fn splice(rate: u32) -> usize {
    rate as usize / 200
}

/// The best period of at most `longest` frames to cut from the start of `sound`.
pub(crate) fn period_to_remove(sound: Sound<'_>, longest: usize) -> Option<Period> {
    let rate = sound.spec.rate;
    let periods = periods(rate);
    let splice = splice(rate);
    let longest = longest.min(*periods.end()).min(sound.len().checked_sub(splice)?);
    let window = (sound.len() - longest).min(2 * splice);
    let sound = sound.loudest_channel();
    best_period(rate, *periods.start()..=longest, &sound[..window], |period| &sound[period..])
}

/// How much of a pause can be cut from the start of `sound`. Noise needs no matching period.
pub(crate) fn removable_from_pause(sound: Sound<'_>) -> usize {
    sound.len().saturating_sub(splice(sound.spec.rate))
}

pub(crate) fn remove_period(sound: &mut Frames, period: usize) {
    let length = (sound.len() - period).min(period).min(2 * splice(sound.spec.rate));
    let (removed, mut kept) = sound.split_at_mut(period);
    cross_fade(removed.slice(..length), kept.slice_mut(..length));
    sound.remove(..period);
}

/// The best period of at most `longest` frames to play again from the end of `past`.
pub(crate) fn period_to_repeat(past: Sound<'_>, longest: usize) -> Option<Period> {
    let rate = past.spec.rate;
    let periods = periods(rate);
    let start = past.len().checked_sub(2 * splice(rate))?;
    let longest = longest.min(*periods.end()).min(start);
    let past = past.loudest_channel();
    best_period(rate, *periods.start()..=longest, &past[start..], |period| &past[start - period..])
}

pub(crate) fn repeat_period(past: Sound<'_>, sound: &mut Frames, period: usize) {
    sound.samples.splice(..0, past.tail(period).samples.iter().copied());
    let (mut again, original) = sound.split_at_mut(period);
    let length = period.min(original.len());
    cross_fade(original.slice(..length), again.slice_mut(..length));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::dsp::Tone;
    use crate::media::frames::SampleSpec;
    use crate::testing::measure::largest_click;

    /// The right channel is the left one inverted, so a downmix would be silent.
    #[test]
    fn a_tone_changes_its_length_without_a_click_in_both_channels() {
        for (hertz, rate) in [(440.0, 8000), (97.0, 8000), (1000.0, 44100), (311.0, 48000)] {
            let spec = SampleSpec::new(rate, 2);
            let tone = Tone::new(hertz, rate).take(rate as usize / 10);
            let tone = Frames { spec, samples: Vec::from_iter(tone.flat_map(|it| [it, -it])) };
            let (start, end) = (tone.len() / 2, tone.len() / 2 + rate as usize / 50);
            let (past, block) = (tone.slice(..start), tone.slice(start..end));
            let mut shorter = Frames { spec, samples: block.samples.to_vec() };
            let mut longer = shorter.clone();
            remove_period(&mut shorter, period_to_remove(block, usize::MAX).unwrap().frames);
            repeat_period(past, &mut longer, period_to_repeat(past, usize::MAX).unwrap().frames);
            assert!(shorter.len() < block.len() && block.len() < longer.len());
            for changed in [shorter, longer] {
                let samples = [past.samples, &changed.samples, tone.slice(end..).samples].concat();
                let all = Frames { spec, samples };
                assert!(largest_click(&all.channel(0), hertz, rate) < 0.002, "{hertz}");
                assert!(all.frames().all(|frame| frame[0] == -frame[1]));
            }
        }
    }
}

//! Voice activity detection from audio levels alone (RFC 6464), for sources that are not decoded.
//!
//! The noise floor is the lowest smoothed level of the last three seconds without speech. A packet
//! that stands out from it is a voice. The steadier the noise, the less it has to stand out.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::Time;

const SLICE: Duration = Duration::from_millis(500);
/// In slices.
const MEMORY: usize = 6;
const SMOOTHING: Duration = Duration::from_millis(66);
/// In decibels. A voice exceeds the floor by this, and by a multiple of the noise's spread.
const MIN_MARGIN: f32 = 2.0;
const MAX_MARGIN: f32 = 12.0;
const MARGIN_PER_SPREAD: f32 = 4.5;
/// The margin before any slice is whole.
const FIRST_MARGIN: f32 = 9.0;
/// A slice whose smoothed level stays within so many decibels holds no speech.
const STEADY_RANGE: f32 = 2.0;
/// One that swings by so many holds speech, and can only lower the floor.
const SPEECH_RANGE: f32 = 6.0;
/// In dBov. Louder sound is taken to be meant, such as music, however steady it is.
const LOUD: f32 = -25.0;
/// In dBov. A muted microphone sends this or less, which says nothing about its noise.
const SILENCE: f32 = -90.0;
/// Silence of up to this length is a dropout, and the noise floor is kept through it.
const DROPOUT: Duration = Duration::from_millis(100);
/// The hangover after a click, and after sound that has lasted for a syllable.
const SHORT_HANGOVER: Duration = Duration::from_millis(200);
const LONG_HANGOVER: Duration = Duration::from_secs(1);
const SYLLABLE: Duration = Duration::from_millis(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Activity {
    Noise,
    /// There is sound, but too little of it yet to know the noise floor.
    Unknown,
    Voice,
}

/// The smoothed levels of a stretch of packets, in dBov.
#[derive(Clone, Copy)]
struct Slice {
    least: f32,
    most: f32,
    /// The sum of the differences between successive packets' levels.
    change: f32,
    packets: u32,
    length: Duration,
}

impl Default for Slice {
    fn default() -> Self {
        Self { least: f32::MAX, most: f32::MIN, change: 0.0, packets: 0, length: Duration::ZERO }
    }
}

#[derive(Default)]
pub(crate) struct LevelVad {
    /// The last level and the smoothed one, unless the last was silence.
    levels: Option<(f32, f32)>,
    current: Slice,
    /// Newest first.
    past: VecDeque<Slice>,
    /// The floor and the margin that follow from `past`.
    noise: Option<(f32, f32)>,
    voiced_for: Duration,
    silent_for: Duration,
    voice_until: Time,
    unknown_until: Time,
}

impl LevelVad {
    /// Takes the level of `length` of sound, in decibels below full scale.
    pub fn note(&mut self, now: Time, level: u8, length: Duration) {
        if self.stands_out(level) && (self.levels.is_some() || -f32::from(level) > LOUD) {
            self.voiced_for += length;
            let hangover = if self.voiced_for < SYLLABLE { SHORT_HANGOVER } else { LONG_HANGOVER };
            self.voice_until = self.voice_until.max(now + hangover);
        } else if now >= self.voice_until || self.voiced_for < SYLLABLE {
            self.voiced_for = Duration::ZERO;
        }
        let level = -f32::from(level);
        if level <= SILENCE {
            self.silent_for += length;
            if self.silent_for > DROPOUT {
                self.forget_noise();
            }
            return;
        }
        self.silent_for = Duration::ZERO;
        if self.noise.is_none() {
            self.unknown_until = now + length + SYLLABLE;
        }
        let (last, smoothed) = self.levels.unwrap_or((level, level));
        let smoothed = smoothed + (level - smoothed) * length.div_duration_f32(SMOOTHING).min(1.0);
        self.levels = Some((level, smoothed));
        self.current.add(smoothed, (level - last).abs(), length);
        if self.current.length >= SLICE {
            self.end_slice();
        }
    }

    /// Whether sound at this level is more than the noise, as far as that is known.
    pub fn stands_out(&self, level: u8) -> bool {
        let (floor, margin) = self.noise.unwrap_or((f32::MAX, FIRST_MARGIN));
        let threshold = self.levels.map_or(SILENCE, |_| floor.min(self.current.least) + margin);
        -f32::from(level) > threshold.min(LOUD)
    }

    /// The verdict on sound that arrived at `time` or since.
    pub fn activity(&self, time: Time) -> Activity {
        if time < self.voice_until {
            Activity::Voice
        } else if time < self.unknown_until {
            Activity::Unknown
        } else {
            Activity::Noise
        }
    }

    fn forget_noise(&mut self) {
        (self.levels, self.noise, self.current) = (None, None, Slice::default());
        self.past.clear();
    }

    fn end_slice(&mut self) {
        let slice = std::mem::take(&mut self.current);
        if slice.holds_speech() && self.noise.is_some_and(|(floor, _)| floor < slice.least) {
            return;
        }
        if slice.most - slice.least < STEADY_RANGE {
            // The noise has grown, as when a fan starts.
            self.past.retain(|older| older.least > slice.least - STEADY_RANGE / 2.0);
        }
        self.past.truncate(MEMORY - 1);
        self.past.push_front(slice);
        let floor = self.past.iter().map(|each| each.least).fold(f32::MAX, f32::min);
        let pauses = self.past.iter().filter(|each| !each.holds_speech());
        let spread = pauses.map(|each| each.change / each.packets as f32).reduce(f32::min);
        // Without a pause, the floor is only the dip between two syllables.
        let margin = spread.map_or(SPEECH_RANGE, |spread| MIN_MARGIN + MARGIN_PER_SPREAD * spread);
        self.noise = Some((floor, margin.min(MAX_MARGIN)));
    }
}

impl Slice {
    fn holds_speech(&self) -> bool {
        self.most - self.least > SPEECH_RANGE
    }

    fn add(&mut self, smoothed: f32, change: f32, length: Duration) {
        self.least = self.least.min(smoothed);
        self.most = self.most.max(smoothed);
        self.change += change;
        self.packets += 1;
        self.length += length;
    }
}

#[cfg(test)]
mod tests {
    use super::Activity::*;
    use super::*;

    const PACKET: Duration = Duration::from_millis(20);

    #[derive(Default)]
    struct Microphone {
        vad: LevelVad,
        now: Time,
    }

    impl Microphone {
        /// The verdict after each of so many packets, whose levels repeat.
        fn send(&mut self, levels: &[u8], packets: usize) -> Vec<Activity> {
            let verdict = |&level: &u8| {
                self.now += PACKET;
                self.vad.note(self.now, level, PACKET);
                self.vad.activity(self.now)
            };
            levels.iter().cycle().take(packets).map(verdict).collect()
        }

        fn hissing(levels: &[u8]) -> Self {
            let mut microphone = Self::default();
            microphone.send(levels, 200);
            microphone
        }
    }

    fn count(verdicts: &[Activity], wanted: Activity) -> usize {
        verdicts.iter().filter(|&&verdict| verdict == wanted).count()
    }

    #[test]
    fn hiss_and_rumble_are_noise_after_their_first_moments_and_never_a_voice() {
        for levels in [&[44][..], &[44, 43, 44, 45], &[30, 31], &[44, 41, 46, 43, 45, 40, 47]] {
            let verdicts = Microphone::default().send(levels, 3000);
            assert_eq!((count(&verdicts, Voice), count(&verdicts, Unknown)), (0, 28), "{levels:?}");
        }
    }

    #[test]
    fn a_soft_voice_counts_from_its_first_packet() {
        for (noise, voice) in [(44, 40), (70, 58)] {
            assert_eq!(Microphone::hissing(&[noise]).send(&[voice], 1), [Voice]);
        }
    }

    #[test]
    fn a_pause_between_words_is_bridged_and_a_click_is_soon_over() {
        for (packets, hangover) in [(10, 49), (1, 9)] {
            let mut microphone = Microphone::hissing(&[44]);
            microphone.send(&[30], packets);
            assert_eq!(count(&microphone.send(&[44], 100), Voice), hangover);
        }
    }

    #[test]
    fn a_long_speech_does_not_become_the_noise_floor() {
        let syllable = [38, 33, 30, 29, 30, 33, 37, 41, 43, 42];
        assert_eq!(count(&Microphone::hissing(&[44]).send(&syllable, 3000), Voice), 3000);
        assert_eq!(count(&Microphone::default().send(&syllable, 3000), Noise), 0);
    }

    #[test]
    fn a_fan_that_starts_is_noise_within_three_seconds() {
        let verdicts = Microphone::hissing(&[65]).send(&[40, 41], 500);
        assert_eq!(count(&verdicts[150..], Noise), 350);
    }

    #[test]
    fn the_hiss_of_a_microphone_that_was_muted_is_no_voice() {
        let mut microphone = Microphone::default();
        assert_eq!(count(&microphone.send(&[127], 200), Noise), 200);
        assert_eq!(count(&microphone.send(&[44], 200), Voice), 0);
    }

    #[test]
    fn hiss_with_dropouts_stays_noise() {
        let second = [&[127; 3][..], &[44; 47]].concat();
        assert_eq!(count(&Microphone::hissing(&[44]).send(&second, 500), Noise), 500);
    }

    #[test]
    fn loud_sound_counts_however_steady_it_is() {
        assert_eq!(count(&Microphone::default().send(&[20], 500), Voice), 500);
    }
}

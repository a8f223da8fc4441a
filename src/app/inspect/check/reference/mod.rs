//! Checks that the call's sound is the one that was played into it.

mod alignment;
mod excerpts;
mod search;

use std::path::Path;
use std::time::Duration;

use alignment::{BACKGROUND, Difference, Mismatch, Tally};
pub(super) use excerpts::Excerpts;
use search::{RATE, Track, WINDOW};

use super::sound::quantum;
use super::{End, Findings, Participant, Rule};
use crate::base::error::{Error, Result, invalid};
use crate::base::time::duration_of;
use crate::endpoint::Notice;
use crate::io::audio::{FileSignal, ReadOptions, Signal};
use crate::media::dsp::Tone;
use crate::media::frames::{Frames, SampleSpec};

/// About half a second must match, unless the reference has little more sound than that.
const MIN_MATCHES: usize = 4;
/// -70 dBov.
const MIN_POWER: f32 = 1e-7;

/// The sound that was played into a call.
pub(crate) struct Reference {
    track: Track,
    /// Whether the file is longer than [`Self::MAX_LENGTH`].
    is_cut: bool,
}

impl Reference {
    /// It is held in memory, and the rest of a longer file is not read.
    const MAX_LENGTH: Duration = Duration::from_secs(600);

    pub fn read(path: &Path, options: ReadOptions) -> Result<Self> {
        let refusal = |why: &str| Error::Read { path: path.into(), cause: invalid(why) };
        // A pipe's reader fills in silence whenever its writer lags.
        if path.exists() && !path.is_file() {
            return Err(refusal("--reference needs an audio file, not a folder or a pipe"));
        }
        let mut signal = FileSignal::open(path, options)?;
        let mut samples = Vec::new();
        let mut block = Frames::default();
        block.reset(SampleSpec::mono(RATE), 80);
        let limit = Self::MAX_LENGTH.as_secs() as usize * RATE as usize;
        while !signal.has_ended() && samples.len() < limit {
            signal.fill(&mut block);
            samples.extend(&block.samples);
            if let Some(Notice::UnreadableInput(why)) = signal.poll_notice() {
                return Err(refusal(why.rsplit_once(": ").map_or(&why, |(_, cause)| cause)));
            }
        }
        Self::new(samples, !signal.has_ended()).ok_or_else(|| {
            refusal("it has no sound below 4 kHz to compare; give the file that was played")
        })
    }

    /// `None` if the tone is too high to be compared.
    pub fn tone(hertz: f64) -> Option<Self> {
        let rate = RATE as usize;
        let samples = Tone::new(hertz, RATE).take(10 * rate).collect();
        Self::new(samples, false).filter(|_| hertz <= 3400.0)
    }

    fn new(samples: Vec<f32>, is_cut: bool) -> Option<Self> {
        let track = Track::new(samples);
        let has_sound = track.window_powers().any(|power| power > MIN_POWER);
        has_sound.then_some(Self { track, is_cut })
    }

    fn matches_needed(&self) -> usize {
        let powers = self.track.window_powers();
        let loudest = powers.clone().fold(0.0, f32::max);
        let loud = powers.filter(|&power| power > 10.0 * BACKGROUND * loudest).count();
        (loud / 2).clamp(1, MIN_MATCHES)
    }

    /// `None` if the capture has none of the end's sound.
    fn compare(&self, end: &Participant) -> Option<Tally> {
        let excerpts = end.sender.excerpts.as_ref().filter(|_| end.sender.sound.is_shown())?;
        let windows = excerpts.windows(end.sender.samples.correction(excerpts.format()));
        // Twice the error of rounding, since a sender may truncate.
        let rounding = quantum(excerpts.format()).powi(2) / 6.0;
        Some(alignment::align(&self.track, self.is_cut, &windows, rounding))
    }

    /// Each of the `players` must send the reference. If none is named, one end is enough.
    pub(super) fn judge(&self, ends: &[Participant], players: &[End], findings: &mut Findings) {
        let may_play = |end: &&Participant| players.is_empty() || players.contains(&end.role);
        let compared =
            ends.iter().filter(may_play).filter_map(|end| Some((end, self.compare(end)?)));
        let tallies = Vec::from_iter(compared);
        let needed = self.matches_needed();
        let passes = |tally: &Tally| tally.matches >= needed && tally.is_within_tolerance();
        let one_passes = tallies.iter().any(|(_, tally)| passes(tally));
        for (end, tally) in &tallies {
            let (record, what) = describe(tally, needed);
            let record = record.unwrap_or(end.sender.flow.first_record);
            if passes(tally) {
                findings.holds(Rule::Reference);
            } else if one_passes && players.is_empty() && tally.matches < needed {
                let what = format!("{what}, which is right if only the other end played it");
                findings.remark(end.role, Rule::Reference, record, what);
            } else {
                findings.broken_by(end.role, Rule::Reference, record, what);
            }
        }
    }
}

/// Says how a sender's sound differs from the reference, and from which record on.
fn describe(tally: &Tally, needed: usize) -> (Option<u64>, String) {
    let seconds = |windows: u64| duration_of(windows * WINDOW as u64, RATE).as_secs_f64();
    let Some(&Mismatch { index, record, difference }) = tally.mismatches.first() else {
        let what = match tally.matches {
            0 => "silence or too little sound is sent, not the reference".into(),
            few => format!("only {:.1} s of the reference is sent", seconds(few as u64)),
        };
        return (None, what);
    };
    let how = match difference {
        _ if tally.matches < needed => {
            return (Some(record), "the sound is not the reference".into());
        }
        Difference::Missing => "is silent where the reference is not",
        Difference::Misplaced => "skips, repeats or has the wrong speed",
        Difference::Other => "differs from the reference",
    };
    let time = seconds(index.unsigned_abs());
    (Some(record), format!("the sound {how}, first at {time:.1} s"))
}

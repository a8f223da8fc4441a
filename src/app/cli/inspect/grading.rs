//! `conf inspect --check` on one capture.

use super::{Failure, Inspect, Inspection};
use crate::app::inspect::Numbered;
use crate::app::inspect::check::{Reference, Rubric, Weights};
use crate::app::inspect::{self, Grade, Scope};
use crate::io::audio::{InputChoice, ReadOptions};

/// Reads the files that the grading options name.
pub(super) fn rubric(options: &Inspect) -> Result<Rubric, Failure> {
    let grading = &options.grading;
    let reading = ReadOptions { raw: grading.reference_raw, ..ReadOptions::default() };
    let reference = |played: &InputChoice| match played {
        InputChoice::File(path) => Ok(Reference::read(path, reading)?),
        InputChoice::Tone(hertz) => Reference::tone(*hertz)
            .ok_or_else(|| Failure::Usage("--reference takes a tone of up to 3400 Hz".into())),
        InputChoice::Device(_) | InputChoice::Silence => {
            Err(Failure::Usage("--reference needs an audio file that exists, or tone[:HZ]".into()))
        }
    };
    Ok(Rubric {
        required: grading.require.clone(),
        min_duration: grading.min_duration,
        weights: grading.weights.as_deref().map(Weights::read).transpose()?.unwrap_or_default(),
        reference: grading.reference.as_ref().map(reference).transpose()?,
        players: grading.played_by.clone(),
    })
}

impl Inspection<'_> {
    pub fn grade(&self, options: &Inspect, streams: &[Numbered<'_>]) -> Result<Grade, Failure> {
        self.grade_by(&rubric(options)?, options, streams)
    }

    pub fn grade_by(
        &self,
        rubric: &Rubric,
        options: &Inspect,
        streams: &[Numbered<'_>],
    ) -> Result<Grade, Failure> {
        if let [(number, stream)] = streams
            && stream.is_rtx
        {
            return Err(Failure::Verdict(format!(
                "stream {number} holds only retransmissions, which are not graded"
            )));
        }
        let scope = match (options.ssrc, streams) {
            (Some(ssrc), _) => Scope::Ssrc(ssrc),
            (None, [(_, stream)]) if options.stream.is_some() => Scope::RtpStream(stream.id),
            (None, _) => Scope::All,
        };
        inspect::check(&self.capture, &self.survey, scope, rubric)?.ok_or_else(|| self.no_stream())
    }
}

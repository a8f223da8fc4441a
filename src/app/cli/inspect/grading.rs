//! `conf inspect --check` on one capture.

use super::{Failure, Inspect, Inspection};
use crate::app::inspect::{self, Grade, Scope};
use crate::app::ui::report::Numbered;

impl Inspection<'_> {
    pub fn grade(&self, options: &Inspect, streams: &[Numbered<'_>]) -> Result<Grade, Failure> {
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
        inspect::check(&self.capture, &self.survey, scope, &options.grading.require)?
            .ok_or_else(|| self.no_stream())
    }
}

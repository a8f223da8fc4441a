//! Why a capture does not show a rule.

use super::{OptionalFeature, Participant, Rule};

/// What the file has of the ends that are judged.
pub(super) struct Evidence<'a> {
    pub ends: &'a [Participant],
    pub judges_all: bool,
    pub has_reference: bool,
    /// The file has RTCP from a sender that is not judged.
    pub has_other_rtcp: bool,
}

impl Evidence<'_> {
    fn any(&self, test: impl Fn(&Participant) -> bool) -> bool {
        self.ends.iter().any(|end| end.judged && test(end))
    }

    fn shows(&self, part: OptionalFeature) -> bool {
        self.any(|end| end.reporter.parts.contains(&part))
    }

    /// Returns why the rule is not shown, or `None` if its usual reason is true.
    pub fn reason(&self, rule: Rule) -> Option<String> {
        use Rule::*;
        let is_short = self.any(|end| end.sender.is_numbers_only());
        let not_recorded = |what| Some(format!("`rtpdump -F short` does not record {what}"));
        match rule {
            Composition | ReportTiming | Counts | Blocks | SenderTime | Bye if is_short => {
                not_recorded("RTCP")
            }
            Composition | ReportTiming | Counts | Blocks | SenderTime | Bye => {
                self.rtcp_reason(rule)
            }
            Reference if !self.has_reference => Some("no --reference says what was played".into()),
            _ if self.ends.is_empty() => Some("the file has no RTP that can be read".into()),
            _ if !self.any(|end| end.sender.heard.is_some()) => Some("the file has no RTP".into()),
            HeaderFields if is_short => not_recorded("these fields"),
            Ssrc if is_short => not_recorded("the SSRC"),
            BlockSize | Samples | Sound | Reference if is_short => {
                not_recorded("payloads or their size")
            }
            TimestampStep | Pacing | Samples | Sound | Reference
                if !is_short && !self.any(|end| end.sender.has_format()) =>
            {
                Some("the payload type is not that of L8 or L16".into())
            }
            Sound if self.any(|end| end.sender.miswrites_samples()) => {
                Some("the samples are not written as the format says".into())
            }
            Answer if !self.judges_all => Some("only the chosen stream is judged".into()),
            Answer if self.any(|end| end.sender.flow.key.1.is_some()) => {
                Some("the call is too short for an answer to be due".into())
            }
            _ => None,
        }
    }

    fn rtcp_reason(&self, rule: Rule) -> Option<String> {
        let subject = if self.has_other_rtcp { "the sender that is judged" } else { "the file" };
        let has = |what| Some(format!("{subject} has {what}"));
        match rule {
            _ if self.any(|end| end.reporter.is_truncated) => {
                Some("RTCP was captured only in part".into())
            }
            _ if self.any(|end| end.reporter.is_malformed) => has("RTCP that cannot be read"),
            Rule::Bye => has("no BYE, which is optional"),
            _ if !self.any(|end| end.reporter.has_sent()) => has("no RTCP, which is optional"),
            _ if !self.shows(OptionalFeature::Rtcp) && self.shows(OptionalFeature::Bye) => {
                has("a BYE but no sender reports, which are optional")
            }
            _ if !self.shows(OptionalFeature::Rtcp) => has("no sender reports, which are optional"),
            Rule::ReportTiming
                if self.any(|end| {
                    end.reporter.parts.contains(&OptionalFeature::Rtcp)
                        && end.sender.starts_at_zero()
                }) =>
            {
                has("too few reports before the BYE")
            }
            Rule::Blocks if !self.shows(OptionalFeature::ReportBlocks) => {
                has("no report block, which is optional")
            }
            Rule::Blocks if self.ends.len() > 2 => {
                Some("the file has more than two senders".into())
            }
            Rule::Blocks
                if self.ends.len() == 2
                    && self.ends.iter().all(|end| end.sender.heard.is_some()) =>
            {
                Some("no well-formed report with a block follows the peer's first packet".into())
            }
            Rule::SenderTime if !self.shows(OptionalFeature::NtpTime) => {
                has("no NTP time, which is optional")
            }
            _ => None,
        }
    }
}

//! The rules, and what a capture shows of each.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    Ports,
    HeaderOrder,
    HeaderFields,
    Ssrc,
    FirstNumbers,
    SequenceStep,
    TimestampStep,
    BlockSize,
    Pacing,
    Samples,
    Composition,
    ReportTiming,
    Counts,
    Blocks,
    SenderTime,
    Bye,
    Answer,
    Length,
    Stay,
    Sound,
    Reference,
}

/// Each rule's name, what it asks, and the usual reason why a capture does not show it.
const RULES: [(Rule, &str, &str, &str); 21] = [
    (
        Rule::Ports,
        "ports",
        "RTP has one port at both ends, and RTCP the next",
        "the file lacks source or destination ports",
    ),
    (Rule::HeaderOrder, "header byte order", "fields are in network order", "too few packets"),
    (
        Rule::HeaderFields,
        "header fields",
        "version 2, payload type 100 or 11, and the rest 0",
        "no packets",
    ),
    (Rule::Ssrc, "SSRC", "0 for first and 1 for second", "no packets"),
    (
        Rule::FirstNumbers,
        "first numbers",
        "sequence number and timestamp start at 0",
        "the call's first packet is not in the file",
    ),
    (Rule::SequenceStep, "sequence step", "one for each packet", "too few packets"),
    (
        Rule::TimestampStep,
        "timestamp step",
        "the samples in a block",
        "too few packets of L8 or L16",
    ),
    (Rule::BlockSize, "block size", "one power of two of bytes", "no packets"),
    (
        Rule::Pacing,
        "pacing",
        "each block leaves when it is recorded",
        "less than half a second of L8 or L16",
    ),
    (
        Rule::Samples,
        "sample byte order",
        "L16 is big-endian, and L8 offset by 128",
        "the file has no payloads, or only silence or noise",
    ),
    (
        Rule::Composition,
        "RTCP composition",
        "SR, and SDES with CNAME and TOOL",
        "the file has no RTCP, which is optional",
    ),
    (
        Rule::ReportTiming,
        "RTCP timing",
        "the first within a second, then every 5 s on average",
        "there are few reports, and no RTP that starts at 0 to time the first by",
    ),
    (
        Rule::Counts,
        "RTCP counts",
        "packets and octets are those sent",
        "no sender report that can be compared",
    ),
    (
        Rule::Blocks,
        "RTCP report block",
        "a report block tells how the peer is received",
        "the file lacks the peer's packets",
    ),
    (
        Rule::SenderTime,
        "RTCP clocks",
        "an SR has the true NTP and RTP time",
        "the file has no dates",
    ),
    (
        Rule::Bye,
        "BYE",
        "a BYE names its sender, has no reason, and ends the call",
        "the file has no BYE, which is optional",
    ),
    (
        Rule::Answer,
        "answer",
        "first answers with RTP",
        "this kind of file may have only one direction",
    ),
    (Rule::Length, "call length", "the call is long enough to be judged", "no packets"),
    (
        Rule::Stay,
        "both ends stay",
        "each end sends until the call is over",
        "the file has the RTP of only one end",
    ),
    (Rule::Sound, "sound", "the blocks are filled with sound", "the file has no whole payloads"),
    (
        Rule::Reference,
        "reference",
        "the sound is the one that was played",
        "the file has no whole payloads from an end that played it",
    ),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Holds,
    NotShown,
    /// What the packet of this number shows may be a fault, but a correct program could send it too.
    Remark(u64),
    /// Holds the number in the file of the first packet that breaks the rule.
    Broken(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub rule: &'static str,
    pub outcome: Outcome,
    /// What the rule asks, why it is not shown, or what is wrong.
    pub detail: String,
    /// The ends that have broken the rule, or that the remark is about.
    pub ends: BTreeSet<End>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum End {
    First,
    Second,
}

impl End {
    pub const BOTH: [Self; 2] = [Self::First, Self::Second];
}

impl Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::First => "first",
            Self::Second => "second",
        })
    }
}

/// An optional feature of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OptionalFeature {
    Rtcp,
    Bye,
    ReportBlocks,
    NtpTime,
    Pauses,
}

impl Display for OptionalFeature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rtcp => "rtcp",
            Self::Bye => "bye",
            Self::ReportBlocks => "report blocks",
            Self::NtpTime => "ntp time",
            Self::Pauses => "pauses",
        })
    }
}

pub(super) struct Findings {
    pub all: Vec<Finding>,
    /// Whose packets are being judged.
    pub end: End,
}

impl Findings {
    pub fn new() -> Self {
        let unseen = |&(_, rule, _, why): &(_, _, _, &str)| Finding {
            rule,
            outcome: Outcome::NotShown,
            detail: why.into(),
            ends: BTreeSet::new(),
        };
        Self { all: RULES.iter().map(unseen).collect(), end: End::Second }
    }

    /// Records that the rule was seen to hold, unless it is already broken.
    pub fn holds(&mut self, rule: Rule) {
        let finding = &mut self.all[rule as usize];
        if finding.outcome == Outcome::NotShown {
            finding.outcome = Outcome::Holds;
            finding.detail = RULES[rule as usize].2.into();
        }
    }

    pub fn broken(&mut self, rule: Rule, packet: u64, what: impl Display) {
        self.broken_by(self.end, rule, packet, what);
    }

    pub fn broken_by(&mut self, end: End, rule: Rule, packet: u64, what: impl Display) {
        let finding = &mut self.all[rule as usize];
        if matches!(finding.outcome, Outcome::Remark(_)) {
            finding.ends.clear();
        }
        finding.ends.insert(end);
        if !matches!(finding.outcome, Outcome::Broken(earlier) if earlier <= packet) {
            finding.outcome = Outcome::Broken(packet);
            finding.detail = what.to_string();
        }
    }

    /// Records a doubt, unless the rule is broken. Each end's doubt is kept, if they differ.
    pub fn remark(&mut self, end: End, rule: Rule, packet: u64, what: impl Display) {
        let finding = &mut self.all[rule as usize];
        let what = what.to_string();
        match finding.outcome {
            Outcome::Broken(_) => return,
            Outcome::Remark(_) if finding.ends.contains(&end) || finding.detail == what => {}
            Outcome::Remark(_) => finding.detail += &format!("; and from {end}, {what}"),
            Outcome::Holds | Outcome::NotShown => {
                finding.outcome = Outcome::Remark(packet);
                finding.detail = what;
            }
        }
        finding.ends.insert(end);
    }

    /// Replaces the usual reason of each rule that is not shown, if `reason` gives another.
    pub fn explain(&mut self, reason: impl Fn(Rule) -> Option<String>) {
        for (finding, &(rule, ..)) in self.all.iter_mut().zip(&RULES) {
            if finding.outcome == Outcome::NotShown
                && let Some(why) = reason(rule)
            {
                finding.detail = why;
            }
        }
    }

    pub fn judge(&mut self, rule: Rule, packet: u64, fault: Option<String>) {
        match fault {
            Some(what) => self.broken(rule, packet, what),
            None => self.holds(rule),
        }
    }
}

pub(crate) fn rule_names() -> impl Iterator<Item = &'static str> {
    RULES.iter().map(|rule| rule.1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_table_is_in_the_order_of_the_rules() {
        assert!(super::RULES.iter().enumerate().all(|(index, rule)| rule.0 as usize == index));
    }
}

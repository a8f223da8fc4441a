//! Grading a capture against the rules of the two-party call (`docs/call.md`).
//!
//! The first pass finds the senders, and the byte order in which each writes its fields. The
//! second judges them with that order undone, so that one mistake breaks one rule.

mod control;
mod flows;
mod media;
mod pacing;
mod samples;

use std::fmt::Display;
use std::time::Duration;

use control::Reporter;
use flows::{Flows, RawHeader, is_control};
use media::Sender;

use crate::capture::{Capture, Record};
use crate::error::Result;
use crate::rtp::Ssrc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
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
}

/// Each rule's name, what it asks, and why a capture may not show it.
const RULES: [(Rule, &str, &str, &str); 16] = [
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
    (Rule::Composition, "RTCP composition", "SR, and SDES with CNAME and TOOL", "no RTCP was due"),
    (
        Rule::ReportTiming,
        "RTCP timing",
        "the first within a second, then every 5 s on average",
        "the file lacks the call's start, and has few reports",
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
        "each SR tells how the peer is received",
        "the file lacks the peer's packets, or a report after them",
    ),
    (
        Rule::SenderTime,
        "RTCP clocks",
        "an SR has the true NTP and RTP time",
        "no sender report, or the file has no dates",
    ),
    (
        Rule::Bye,
        "BYE",
        "SR, SDES and BYE with no reason end the call",
        "the file has no BYE, and may end before the call did",
    ),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Holds,
    NotShown,
    /// First by the packet with this number in the file.
    Broken(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub rule: &'static str,
    pub outcome: Outcome,
    /// What the rule asks, why it is not shown, or what is wrong.
    pub detail: String,
}

struct Findings(Vec<Finding>);

impl Findings {
    fn new() -> Self {
        let unseen = |&(_, rule, _, why): &(_, _, _, &str)| Finding {
            rule,
            outcome: Outcome::NotShown,
            detail: why.into(),
        };
        Self(RULES.iter().map(unseen).collect())
    }

    /// Some part of the capture keeps the rule.
    fn holds(&mut self, rule: Rule) {
        let finding = &mut self.0[rule as usize];
        if finding.outcome == Outcome::NotShown {
            (finding.outcome, finding.detail) = (Outcome::Holds, RULES[rule as usize].2.into());
        }
    }

    fn broken(&mut self, rule: Rule, packet: u64, what: impl Display) {
        let finding = &mut self.0[rule as usize];
        if !matches!(finding.outcome, Outcome::Broken(earlier) if earlier <= packet) {
            (finding.outcome, finding.detail) = (Outcome::Broken(packet), what.to_string());
        }
    }

    fn judge(&mut self, rule: Rule, packet: u64, fault: Option<String>) {
        match fault {
            Some(what) => self.broken(rule, packet, what),
            None => self.holds(rule),
        }
    }
}

/// A finding for each rule, or `None` if the capture has no RTP to judge.
pub(crate) fn check(capture: &Capture, only: Option<Ssrc>) -> Result<Option<Vec<Finding>>> {
    let mut flows = Flows::default();
    capture.read(|record| flows.add(record))?;
    let first_unreadable = flows.first_unreadable;
    let mut grader = Grader::new(flows.into_senders(), only);
    if grader.ends.iter().all(|end| !end.judged) {
        let Some(number) = first_unreadable else { return Ok(None) };
        grader.findings.broken(
            Rule::HeaderOrder,
            number,
            "the version is not 2: the bit-fields may be in the wrong order for this host",
        );
    }
    capture.read(|record| grader.add(record))?;
    Ok(Some(grader.finish()))
}

struct End {
    sender: Sender,
    reporter: Reporter,
    judged: bool,
}

fn peer_of(ends: &[End], index: usize) -> Option<&Sender> {
    (ends.len() == 2).then(|| &ends[1 - index].sender)
}

struct Grader {
    /// In the order in which they began to send.
    ends: Vec<End>,
    findings: Findings,
    /// For the ends that are not judged.
    unheeded: Findings,
    last_time: Duration,
}

impl Grader {
    fn new(senders: Vec<Sender>, only: Option<Ssrc>) -> Self {
        let end = |sender: Sender| {
            let judged = only
                .is_none_or(|ssrc| [sender.ssrc(), sender.ssrc().swap_bytes()].contains(&ssrc.0));
            End { sender, reporter: Reporter::default(), judged }
        };
        let ends = senders.into_iter().map(end).collect();
        Self {
            ends,
            findings: Findings::new(),
            unheeded: Findings::new(),
            last_time: Duration::ZERO,
        }
    }

    fn add(&mut self, record: &Record<'_>) {
        let header = RawHeader::of(record);
        let owner = match header {
            _ if is_control(record) => self.reporter_of(record),
            Some(header) => {
                self.ends.iter().position(|end| end.sender.flow.key == header.key(record))
            }
            None => None,
        };
        let Some(owner) = owner else { return };
        self.last_time = self.last_time.max(record.time);
        let peer = peer_of(&self.ends, owner)
            .map(|peer| (peer.ssrc(), peer.heard, peer.newest_header().sequence));
        let End { sender, reporter, judged } = &mut self.ends[owner];
        let findings = if *judged { &mut self.findings } else { &mut self.unheeded };
        match header {
            Some(header) if !is_control(record) => sender.add(record, header, findings),
            _ => reporter.add(record, sender, peer, findings),
        }
    }

    /// The end whose RTCP this is: by its host and SSRC, or else by one of them.
    fn reporter_of(&self, record: &Record<'_>) -> Option<usize> {
        let ssrc =
            record.data.get(4..8).and_then(|word| word.try_into().ok()).map(u32::from_be_bytes);
        let fit = |end: &End| {
            let same_ssrc =
                ssrc.is_some_and(|ssrc| [ssrc, ssrc.swap_bytes()].contains(&end.sender.ssrc()));
            match end.sender.flow.key.0.zip(record.from) {
                Some((rtp, rtcp)) if rtp.ip() != rtcp.ip() => 0,
                Some((rtp, rtcp)) => {
                    1 + 2 * u8::from(same_ssrc)
                        + u8::from(rtp.port() == rtcp.port().wrapping_sub(1))
                }
                None => 1 + u8::from(same_ssrc),
            }
        };
        let best = self.ends.iter().map(fit).enumerate().rev().max_by_key(|&(_, fit)| fit);
        best.filter(|&(_, fit)| fit > 0).map(|(index, _)| index)
    }

    fn finish(mut self) -> Vec<Finding> {
        let any_bye = self.ends.iter().any(|end| end.reporter.has_left());
        for index in (0..self.ends.len()).filter(|&index| self.ends[index].judged) {
            let End { sender, reporter, .. } = &self.ends[index];
            let peer = peer_of(&self.ends, index);
            sender.finish(peer, reporter.numbering_offset(), &mut self.findings);
            reporter.finish(sender, (!any_bye).then_some(self.last_time), &mut self.findings);
        }
        self.findings.0
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_table_is_in_the_order_of_the_rules() {
        assert!(super::RULES.iter().enumerate().all(|(index, rule)| rule.0 as usize == index));
    }
}

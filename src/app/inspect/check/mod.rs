//! Grading a capture against the rules of the two-party call (`docs/call.md`).
//!
//! The first pass finds the senders, and the byte order in which each writes its fields. The
//! second judges them with that order undone, so that one mistake breaks one rule.

mod control;
mod findings;
mod flows;
mod length;
mod media;
mod pacing;
mod reference;
mod samples;
mod sound;
mod unseen;
mod weights;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use control::Reporter;
pub(crate) use findings::{End, Finding, OptionalFeature, Outcome, rule_names};
use findings::{Findings, Rule};
use flows::{Flows, RawHeader, is_control};
use media::Sender;
pub(crate) use reference::Reference;
use unseen::Evidence;
pub(crate) use weights::Weights;

use super::stream::StreamId;
use super::survey::Survey;
use crate::base::error::Result;
use crate::io::capture::{Capture, Record};
use crate::wire::rtp::Ssrc;

/// `conf first` must answer within this time, even if it has to open its sound devices.
const ANSWER_DUE: Duration = Duration::from_secs(1);
/// Sound is kept of so many senders at most. A call has two, or a few more if an end restarts.
const MAX_COMPARED: usize = 8;

/// What the teacher asks of a call, beyond the rules that always hold.
#[derive(Default)]
pub(crate) struct Rubric {
    pub required: Vec<OptionalFeature>,
    pub min_duration: Option<Duration>,
    pub reference: Option<Reference>,
    /// The ends into which the reference was played, if that is known.
    pub players: Vec<End>,
    pub weights: Weights,
}

pub(crate) struct Grade {
    /// One for each rule.
    pub findings: Vec<Finding>,
    /// The optional parts that each end in the capture shows.
    pub optional: BTreeMap<End, BTreeSet<OptionalFeature>>,
    /// `None` if the file has no RTP.
    pub duration: Option<Duration>,
    /// The formats that are sent. A correct call has one.
    pub formats: BTreeSet<String>,
    /// From 0 to 100.
    pub score: f64,
}

impl Grade {
    pub fn broken(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| matches!(finding.outcome, Outcome::Broken(_)))
    }

    pub fn remarks(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| matches!(finding.outcome, Outcome::Remark(_)))
    }
}

/// Whose packets are judged.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    All,
    Ssrc(Ssrc),
    RtpStream(StreamId),
}

/// `None` if the capture has neither RTP nor RTCP to judge. Retransmissions are left out.
pub(crate) fn check(
    capture: &Capture,
    survey: &Survey,
    scope: Scope,
    rubric: &Rubric,
) -> Result<Option<Grade>> {
    let read = |visit: &mut dyn FnMut(&Record<'_>)| {
        capture.read(|record| {
            if !survey.is_retransmission(record) {
                visit(record);
            }
        })
    };
    let mut flows = Flows::default();
    read(&mut |record| flows.add(record))?;
    let first_unreadable = flows.first_unreadable;
    let mut grader =
        Grader::new(flows.into_senders().into_iter().map(Sender::new).collect(), scope);
    if grader.ends.iter().all(|end| !end.judged) {
        let Some(number) = first_unreadable else { return Ok(None) };
        grader.findings.broken(
            Rule::HeaderOrder,
            number,
            "the version is not 2: the bit-fields may be in the wrong order for this host",
        );
    }
    if rubric.reference.is_some() {
        let judged = grader.ends.iter_mut().filter(|end| end.judged);
        judged.take(MAX_COMPARED).for_each(|end| end.sender.keep_excerpts());
    }
    read(&mut |record| grader.add(record))?;
    Ok(Some(grader.finish(rubric, matches!(scope, Scope::All))))
}

struct Participant {
    role: End,
    sender: Sender,
    reporter: Reporter,
    judged: bool,
}

fn peer_of(ends: &[Participant], index: usize) -> Option<&Sender> {
    (ends.len() == 2).then(|| &ends[1 - index].sender)
}

/// Decides whether a sender is first or second. The SSRC may itself be wrong, so with two senders
/// the one that began is the caller, unless the capture missed the start.
fn role_of(senders: &[Sender], index: usize) -> End {
    let sender = &senders[index];
    let by_order = match senders {
        [caller, answerer] => {
            let ssrcs = [caller.ssrc(), answerer.ssrc()];
            let began_late = !(caller.starts_at_zero() && answerer.starts_at_zero());
            !(ssrcs == [0, 1] && began_late)
        }
        _ => false,
    };
    let is_caller = if by_order {
        index == 0
    } else {
        sender.ssrc() != 0 || sender.flow.numbers_only.is_some()
    };
    if is_caller || sender.flow.key.1.is_some_and(|to| to.ip().is_multicast()) {
        End::Second
    } else {
        End::First
    }
}

struct Grader {
    /// In the order in which they began to send.
    ends: Vec<Participant>,
    findings: Findings,
    /// Collects the findings about ends outside the scope, which are discarded.
    out_of_scope: Findings,
    has_other_rtcp: bool,
}

impl Grader {
    fn new(senders: Vec<Sender>, scope: Scope) -> Self {
        let roles: Vec<_> = (0..senders.len()).map(|index| role_of(&senders, index)).collect();
        let end = |(sender, role): (Sender, End)| {
            let has_ssrc =
                |ssrc: Ssrc| [sender.ssrc(), sender.ssrc().swap_bytes()].contains(&ssrc.0);
            let judged = match scope {
                Scope::All => true,
                Scope::Ssrc(ssrc) => has_ssrc(ssrc),
                Scope::RtpStream(id) => {
                    has_ssrc(id.ssrc) && (id.from, id.to) == (sender.flow.key.0, sender.flow.key.1)
                }
            };
            Participant { role, sender, reporter: Reporter::default(), judged }
        };
        Self {
            ends: senders.into_iter().zip(roles).map(end).collect(),
            findings: Findings::new(),
            out_of_scope: Findings::new(),
            has_other_rtcp: false,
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
        self.has_other_rtcp |=
            is_control(record) && owner.is_none_or(|owner| !self.ends[owner].judged);
        let Some(owner) = owner else { return };
        let peer = peer_of(&self.ends, owner)
            .map(|peer| (peer.ssrc(), peer.heard, peer.newest_header().sequence));
        let Participant { role, sender, reporter, judged } = &mut self.ends[owner];
        let findings = if *judged { &mut self.findings } else { &mut self.out_of_scope };
        findings.end = *role;
        match header {
            Some(header) if !is_control(record) => sender.add(record, header, findings),
            _ => reporter.add(record, sender, peer, findings),
        }
    }

    /// Returns the end that sent this RTCP packet: the best match by host, SSRC and port.
    fn reporter_of(&self, record: &Record<'_>) -> Option<usize> {
        let ssrc =
            record.data.get(4..8).and_then(|word| word.try_into().ok()).map(u32::from_be_bytes);
        let fit = |end: &Participant| {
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

    fn finish(mut self, rubric: &Rubric, judges_all: bool) -> Grade {
        let required = &rubric.required;
        let mut optional = BTreeMap::<_, BTreeSet<_>>::new();
        for index in (0..self.ends.len()).filter(|&index| self.ends[index].judged) {
            let Participant { role, sender, reporter, .. } = &self.ends[index];
            self.findings.end = *role;
            sender.finish(
                peer_of(&self.ends, index),
                reporter.numbering_offset(),
                &mut self.findings,
            );
            reporter.finish(sender, required.contains(&OptionalFeature::Rtcp), &mut self.findings);
            let pauses = sender.has_paused().then_some(OptionalFeature::Pauses);
            optional.entry(*role).or_default().extend(reporter.parts.iter().copied().chain(pauses));
        }
        if required.contains(&OptionalFeature::Bye) {
            self.require_bye();
        }
        if judges_all {
            self.judge_answer();
        }
        length::judge_length(&self.ends, rubric.min_duration, &mut self.findings);
        length::judge_stay(&self.ends, &mut self.findings);
        if let Some(reference) = &rubric.reference {
            reference.judge(&self.ends, &rubric.players, &mut self.findings);
        }
        let evidence = Evidence {
            ends: &self.ends,
            judges_all,
            has_reference: rubric.reference.is_some(),
            has_other_rtcp: self.has_other_rtcp,
        };
        self.findings.explain(|rule| evidence.reason(rule));
        let judged = self.ends.iter().filter(|end| end.judged);
        Grade {
            score: rubric.weights.score(&self.findings.all),
            findings: self.findings.all,
            optional,
            duration: length::duration(&self.ends),
            formats: judged.filter_map(|end| end.sender.format_name()).collect(),
        }
    }

    /// Only the end that hangs up must send a BYE. That is the end whose RTP stops first.
    fn require_bye(&mut self) {
        let stopped_first = self.ends.iter().min_by_key(|end| end.sender.last_record);
        if let Some(end) = stopped_first.filter(|end| end.judged)
            && self.ends.iter().all(|end| !end.reporter.parts.contains(&OptionalFeature::Bye))
            && self.ends.iter().all(|end| !end.reporter.may_be_hidden(&end.sender))
        {
            self.findings.broken_by(
                end.role,
                Rule::Bye,
                end.sender.last_record,
                "the stream stops with no BYE",
            );
        }
    }

    fn judge_answer(&mut self) {
        let sends =
            |role| self.ends.iter().find(|end| end.role == role && end.sender.heard.is_some());
        match (sends(End::First), sends(End::Second)) {
            (Some(_), _) => self.findings.holds(Rule::Answer),
            // Only a capture with destination addresses records both directions, so only it can
            // show a missing answer.
            (None, Some(Participant { sender: caller, .. })) if caller.flow.key.1.is_some() => {
                if let Some(length) = caller
                    .heard
                    .map(|(start, end)| end.saturating_sub(start))
                    .filter(|&length| length > ANSWER_DUE)
                {
                    let what = format!(
                        "no RTP answers in {:.1} s of the call (or the capture's filter left it out)",
                        length.as_secs_f64()
                    );
                    self.findings.broken_by(End::First, Rule::Answer, caller.last_record, what);
                }
            }
            (None, _) => {}
        }
    }
}

//! Checks that the call is long enough to be judged, and that both ends stay in it.

use std::time::Duration;

use super::{End, Findings, OptionalFeature, Participant, Rule};

/// In a shorter call, neither the answer nor the first report is due.
const MIN_LENGTH: Duration = Duration::from_secs(1);
/// How long an end may go on alone, to play its buffer out or until its user stops it too.
const MAX_ALONE: Duration = Duration::from_secs(3);
/// From then on, an end that stops with no BYE may have been hung up by its user.
const MIN_STAY: Duration = Duration::from_secs(5);
/// RTCP and RTP are sent apart, so a report this soon after the last block proves nothing.
const LAST_REPORT: Duration = Duration::from_millis(500);

/// The time from the start of the first block to the end of the last.
pub(super) fn duration(ends: &[Participant]) -> Option<Duration> {
    let spans = ends.iter().filter(|end| end.judged).filter_map(|end| {
        let (start, last) = end.sender.heard?;
        Some((start, last.saturating_add(end.sender.block())))
    });
    let (start, end) = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    Some(end.saturating_sub(start))
}

/// A user may hang up at any time, so a short call is a fault only if a length is `required`.
pub(super) fn judge_length(
    ends: &[Participant],
    required: Option<Duration>,
    findings: &mut Findings,
) {
    let Some(length) = duration(ends) else { return };
    let seconds = length.as_secs_f64();
    for end in ends.iter().filter(|end| end.judged && end.sender.heard.is_some()) {
        let last = end.sender.last_record;
        match required {
            // A call that is timed to the required length may lack its last, unfinished block.
            Some(required) if length.saturating_add(2 * end.sender.block()) < required => {
                let required = required.as_secs_f64();
                let what = format!("the call lasts {seconds:.2} s, and {required} s are required");
                findings.broken_by(end.role, Rule::Length, last, what);
            }
            None if length < MIN_LENGTH => {
                let what =
                    format!("the call lasts {seconds:.2} s, too short to show that it works");
                findings.remark(end.role, Rule::Length, last, what);
            }
            _ => findings.holds(Rule::Length),
        }
    }
}

pub(super) fn judge_stay(ends: &[Participant], findings: &mut Findings) {
    let latest = |role| {
        let heard = ends.iter().filter(|end| end.role == role);
        heard.filter_map(|end| Some((end, end.sender.heard?))).max_by_key(|(_, heard)| heard.1)
    };
    let [Some(first), Some(second)] = End::BOTH.map(latest) else { return };
    let mut both = [first, second];
    both.sort_by_key(|(_, heard)| heard.1);
    let [(leaver, (start, stop)), (stayer, (_, call_end))] = both;
    let stayed = stop.saturating_sub(start);
    let alone = call_end - stop;
    let has_hung_up = leaver.reporter.parts.contains(&OptionalFeature::Bye);
    let subject = if has_hung_up { stayer } else { leaver };
    if alone <= MAX_ALONE || !subject.judged {
        return findings.holds(Rule::Stay);
    }

    let last = leaver.sender.last_record;
    let goes_on = format!("{} goes on for {:.1} s", stayer.role, alone.as_secs_f64());
    if has_hung_up {
        let what = format!("{goes_on} after {}'s BYE", leaver.role);
        return findings.remark(stayer.role, Rule::Stay, last, what);
    }
    let stops = format!("{} stops after {:.1} s, and {goes_on}", leaver.role, stayed.as_secs_f64());
    let is_gone = leaver.reporter.is_overdue(call_end, &leaver.sender);
    let has_reported = leaver.reporter.has_sent_after(stop.saturating_add(LAST_REPORT));
    let may_pause = leaver.sender.has_paused() || leaver.sender.sound.ends_quietly();
    let is_early =
        stayed.saturating_add(leaver.sender.time_missed()) < MIN_STAY && alone > 2 * stayed;
    if !is_gone && has_reported && may_pause {
        findings.holds(Rule::Stay);
    } else if !is_gone && (has_reported || may_pause) {
        let what = format!("{stops}: it died, or its silence detector holds the sound back");
        findings.remark(leaver.role, Rule::Stay, last, what);
    } else if is_early && !leaver.reporter.may_be_hidden(&leaver.sender) {
        findings.broken_by(leaver.role, Rule::Stay, last, format!("{stops}: it died or hangs"));
    } else {
        let what = format!("{stops}: it died, or hung up with no BYE");
        findings.remark(leaver.role, Rule::Stay, last, what);
    }
}

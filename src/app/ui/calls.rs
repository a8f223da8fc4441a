//! A capture's calls, as text and as JSON. Times within a call count from its start.

use std::time::Duration;

use serde_json::{Value, json};

use super::{list, printable};
use crate::app::inspect::{Call, Direction, Party, SipOutcome};
use crate::base::date::utc_time;
use crate::base::time::Time;
use crate::endpoint::diagnosis::{percent, spoken};
use crate::session::{Incident, IncidentKind};

/// How many incidents of a kind a line of text names.
const MAX_NAMED: usize = 5;
/// Earlier capture times count from the start of the capture, and not from 1970.
const MIN_DATE: Duration = Duration::from_secs(365 * 86_400);

/// A label and its value, which may hold unchecked text.
pub(super) type Fact = (&'static str, String);

pub(super) fn lines(call: &Call<'_>) -> Vec<String> {
    let line = |indent: usize, (label, value): Fact| {
        format!(
            "{:indent$}{label:<width$} {}",
            "",
            printable(value.as_bytes()),
            width = 15 - indent
        )
    };
    let mut lines = vec![format!("Call {}", call.number)];
    lines.extend(facts(call).into_iter().map(|fact| line(2, fact)));
    for direction in &call.directions {
        lines.push(format!("  {}", title(direction)));
        lines.extend(direction_facts(call, direction).into_iter().map(|fact| line(4, fact)));
    }
    lines.push(format!("  {}", printable(call.diagnosis().as_bytes())));
    lines
}

pub(super) fn title(direction: &Direction<'_>) -> String {
    let numbers = list(direction.streams.iter().map(|(number, _)| number));
    let plural = if direction.streams.len() > 1 { "s" } else { "" };
    match direction.from().zip(direction.to()) {
        Some((from, to)) => format!("{from} to {to}, stream{plural} {numbers}"),
        None => format!("SSRC {}, stream{plural} {numbers}", direction.first().id.ssrc),
    }
}

pub(super) fn facts(call: &Call<'_>) -> Vec<Fact> {
    let mut facts = Vec::new();
    if let Some(dialog) = call.dialog {
        let knows_roles = dialog.outcome != SipOutcome::InProgress;
        let mut outcome = match &dialog.outcome {
            SipOutcome::Answered(time) => format!("answered {}", at(call, *time)),
            SipOutcome::Failed(code, reason) => format!("failed with {code} {reason}"),
            other => outcome_name(other).into(),
        };
        if let Some((party, time)) = dialog.ended {
            let who = match knows_roles {
                true => format!("the {}", party_name(party)),
                false => dialog.address_of(party).into(),
            };
            outcome += &format!(", ended by {who} {}", at(call, time));
        }
        let [caller, callee] = if knows_roles { ["caller", "callee"] } else { ["party"; 2] };
        facts.extend([
            (caller, dialog.caller.clone()),
            (callee, dialog.callee.clone()),
            ("outcome", outcome),
        ]);
    }
    facts.push((
        "start",
        match call.start() {
            start if start >= MIN_DATE => utc_time(start),
            start => format!("{:.3} s into the capture", start.as_secs_f64()),
        },
    ));
    facts.extend(call.round_trip().map(|time| ("round trip", spoken(time))));
    facts
}

pub(super) fn direction_facts(call: &Call<'_>, direction: &Direction<'_>) -> Vec<Fact> {
    let arrivals = &direction.arrivals;
    let jitter = direction.jitter().map(|jitter| format!(", jitter {}", spoken(jitter)));
    let mut facts = vec![
        (
            "start",
            format!(
                "{}, for {:.2} s",
                at(call, direction.start()),
                direction.duration().as_secs_f64()
            ),
        ),
        (
            "captured",
            format!(
                "{} of {} packets lost{}",
                percent(arrivals.loss()),
                arrivals.expected,
                jitter.unwrap_or_default()
            ),
        ),
    ];
    facts.extend(reported(direction));
    let gap = arrivals
        .longest_gap
        .map(|(length, start)| format!("{} {}", spoken(length), at(call, start - Time::ZERO)));
    facts.extend(gap.map(|gap| ("longest gap", gap)));
    facts.extend(
        IncidentKind::ALL
            .into_iter()
            .filter_map(|kind| Some((kind_name(kind), incidents(call, direction, kind)?))),
    );

    let levels = direction.levels;
    if let Some((silent, clipped)) = levels.share(levels.silent).zip(levels.share(levels.clipped)) {
        let heard = levels.heard as f64 / levels.offered as f64;
        let sample = if heard < 0.8 {
            format!(", in a sample of {}", percent(heard))
        } else {
            String::new()
        };
        facts.push((
            "sound",
            format!("{} silent, {} clipped{sample}", percent(silent), percent(clipped)),
        ));
    }
    facts.extend(
        direction.drift().map(|drift| ("drift", format!("{:+} ppm", drift.round() as i64))),
    );
    facts.extend(
        call.estimated_mos(direction)
            .map(|mos| ("MOS", format!("{mos:.1}, an estimate by ITU-T G.107"))),
    );
    facts
}

/// What the sender and the receiver have said.
fn reported(direction: &Direction<'_>) -> Vec<Fact> {
    let mut facts = Vec::new();
    if let (count @ 1.., packets) = direction.sender_reports() {
        facts.push(("sender", format!("{packets} packets sent, in {count} SR")));
    }
    let Some(reports) = &direction.reported else {
        facts.push(("receiver", "no reports".into()));
        return facts;
    };
    let blocks = reports.blocks;
    if blocks.reports > 0 {
        let jitter = direction.jitter().map(|_| {
            format!(", jitter {} ({} at most)", spoken(blocks.jitter()), spoken(blocks.max_jitter))
        });
        facts.push((
            "receiver",
            format!(
                "{} lost{}, in {} RR",
                percent(blocks.loss()),
                jitter.unwrap_or_default(),
                blocks.reports
            ),
        ));
    }
    if let Some(extended) = reports.extended {
        let values = [
            extended.loss.map(|share| format!("{} lost", percent(share))),
            extended.discarded.map(|share| format!("{} discarded", percent(share))),
            extended.round_trip.map(|time| format!("round trip {}", spoken(time))),
            extended.jitter_buffer.map(|time| format!("jitter buffer {}", spoken(time))),
            extended.mos.map(|mos| format!("MOS {mos:.1}")),
        ];
        facts.push(("receiver", format!("{}, in XR", list(values.into_iter().flatten()))));
    }
    let round_trip = reports
        .round_trip
        .map(|time| format!("{} between the capture point and the receiver", spoken(time)));
    facts.extend(round_trip.map(|text| ("round trip", text)));
    facts
}

/// Returns such words as "3, 0.4 s in all: 100 ms at 2.00 s, …".
fn incidents(call: &Call<'_>, direction: &Direction<'_>, kind: IncidentKind) -> Option<String> {
    let tally = direction.arrivals.incidents.tally(kind);
    let mut worst = direction.arrivals.incidents.worst(kind);
    worst.truncate(MAX_NAMED);
    let named = list(worst.iter().map(|incident| describe(call, incident)));
    let total = format!("{}, {} in all", tally.count, spoken(tally.sound));
    match tally.count {
        0 => None,
        _ if worst.is_empty() => Some(total),
        1 => Some(named),
        _ if kind == IncidentKind::Pause => Some(total),
        count if count > worst.len() as u64 => Some(format!("{total}; the worst: {named}")),
        _ => Some(format!("{total}: {named}")),
    }
}

pub(super) fn describe(call: &Call<'_>, incident: &Incident) -> String {
    let [start, end] = [incident.start, incident.end].map(|time| offset(call, time - Time::ZERO));
    match incident.is_solid() {
        true => format!("{} at {start:.2} s", spoken(incident.sound)),
        false => format!("{} between {start:.2} s and {end:.2} s", spoken(incident.sound)),
    }
}

pub(super) fn json(call: &Call<'_>) -> Value {
    let dialog = call.dialog;
    let with_roles = dialog.filter(|dialog| dialog.outcome != SipOutcome::InProgress);
    let (answered, status) = match dialog.map(|dialog| &dialog.outcome) {
        Some(&SipOutcome::Answered(time)) => (Some(offset(call, time)), None),
        Some(&SipOutcome::Failed(code, _)) => (None, Some(code)),
        _ => (None, None),
    };
    json!({
        "call": call.number,
        "caller": with_roles.map(|dialog| &dialog.caller),
        "callee": with_roles.map(|dialog| &dialog.callee),
        "outcome": dialog.map(|dialog| outcome_name(&dialog.outcome)),
        "status": status,
        "answered": answered,
        "ended_by": with_roles.and_then(|dialog| dialog.ended).map(|(party, _)| party_name(party)),
        "start": rounded(call.start().as_secs_f64()),
        "duration": offset(call, call.end()),
        "round_trip_ms": call.round_trip().map(millis),
        "directions": Value::from_iter(call.directions.iter().map(|it| direction_json(call, it))),
        "diagnosis": call.diagnosis(),
    })
}

fn direction_json(call: &Call<'_>, direction: &Direction<'_>) -> Value {
    let arrivals = &direction.arrivals;
    let levels = direction.levels;
    let (sender_reports, packets_sent) = direction.sender_reports();
    let receiver = direction.reported.as_ref().map(|reports| {
        let blocks =
            Some(reports.blocks).filter(|it| it.reports > 0 && direction.jitter().is_some());
        let extended = reports.extended.map(|extended| {
            json!({
                "loss": extended.loss.map(rounded),
                "discarded": extended.discarded.map(rounded),
                "round_trip_ms": extended.round_trip.map(millis),
                "jitter_buffer_ms": extended.jitter_buffer.map(millis),
                "mos": extended.mos,
            })
        });
        json!({
            "reports": reports.blocks.reports,
            "loss": reports.loss().map(rounded),
            "jitter_ms": blocks.map(|blocks| millis(blocks.jitter())),
            "max_jitter_ms": blocks.map(|blocks| millis(blocks.max_jitter)),
            "round_trip_ms": reports.round_trip.map(millis),
            "xr": extended,
        })
    });
    let mut listed = Vec::from_iter(arrivals.incidents.listed());
    listed.sort_by_key(|incident| incident.start);
    let incidents = listed.iter().map(|incident| {
        json!({
            "kind": kind_key(incident.kind),
            "start": offset(call, incident.start - Time::ZERO),
            "end": offset(call, incident.end - Time::ZERO),
            "sound_ms": millis(incident.sound),
        })
    });
    let faults = call
        .faults(direction)
        .into_iter()
        .map(|fault| json!({ "what": fault.symptom.to_string(), "where": fault.place.words() }));
    let total = |kind| millis(arrivals.incidents.tally(kind).sound);
    json!({
        "source": direction.from().map(|from| from.to_string()),
        "destination": direction.to().map(|to| to.to_string()),
        "streams": Value::from_iter(direction.streams.iter().map(|&(number, _)| number)),
        "start": offset(call, direction.start()),
        "duration": rounded(direction.duration().as_secs_f64()),
        "loss": rounded(arrivals.loss()),
        "late": rounded(arrivals.late_share()),
        "jitter_ms": direction.jitter().map(millis),
        "longest_gap_ms": arrivals.longest_gap.map(|(length, _)| millis(length)),
        "stalled_ms": total(IncidentKind::Stall),
        "unsent_ms": total(IncidentKind::Unsent),
        "paused_ms": total(IncidentKind::Pause),
        "incidents": Value::from_iter(incidents),
        "silence": levels.share(levels.silent).map(rounded),
        "clipping": levels.share(levels.clipped).map(rounded),
        "drift_ppm": direction.drift().map(|drift| drift.round() as i64),
        "sender": (sender_reports > 0).then(|| json!({ "reports": sender_reports, "packets": packets_sent })),
        "receiver": receiver,
        "estimated_mos": call.estimated_mos(direction).map(|mos| (mos * 100.0).round() / 100.0),
        "faults": Value::from_iter(faults),
    })
}

pub(super) fn kind_name(kind: IncidentKind) -> &'static str {
    ["loss bursts", "stalls", "never sent", "pauses"][kind as usize]
}

pub(super) fn kind_key(kind: IncidentKind) -> &'static str {
    ["loss", "stall", "unsent", "pause"][kind as usize]
}

fn outcome_name(outcome: &SipOutcome) -> &'static str {
    match outcome {
        SipOutcome::NoResponse => "no response",
        SipOutcome::Ringing => "not answered",
        SipOutcome::Answered(_) => "answered",
        SipOutcome::InProgress => "in progress",
        SipOutcome::Cancelled => "cancelled",
        SipOutcome::Failed(..) => "failed",
    }
}

fn party_name(party: Party) -> &'static str {
    if party == Party::Caller { "caller" } else { "callee" }
}

/// Returns the seconds from the call's start to a time of the capture.
pub(super) fn offset(call: &Call<'_>, time: Duration) -> f64 {
    rounded(time.saturating_sub(call.start()).as_secs_f64())
}

fn at(call: &Call<'_>, time: Duration) -> String {
    format!("at {:.2} s", offset(call, time))
}

fn millis(time: Duration) -> f64 {
    rounded(1e3 * time.as_secs_f64())
}

pub(super) fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}

//! One capture's grade: as text, as JSON and as HTML.

use std::fmt::Display;

use serde_json::{Value, json};

use super::list;
use super::plots::escaped;
use crate::app::inspect::{Finding, Grade, Outcome};

pub(super) fn lines(grade: &Grade) -> Vec<String> {
    let optional = grade.optional.iter().map(|(end, parts)| {
        format!(
            "optional   {end} shows: {}",
            if parts.is_empty() { "none".into() } else { list(parts) }
        )
    });
    let score = format!("score      {}", summary(grade));
    grade.findings.iter().map(finding_line).chain([score]).chain(optional).collect()
}

/// The call's length in seconds, to the millisecond.
pub(super) fn seconds(grade: &Grade) -> Option<f64> {
    grade.duration.map(|duration| (duration.as_secs_f64() * 1e3).round() / 1e3)
}

pub(super) fn format(grade: &Grade) -> Option<String> {
    (!grade.formats.is_empty()).then(|| list(&grade.formats))
}

/// Returns text such as `95.2 of 100, for 12.0 s of L8/8000`.
fn summary(grade: &Grade) -> String {
    let length = seconds(grade).map(|seconds| format!(", for {seconds:.1} s"));
    let format = format(grade).map(|format| format!(" of {format}"));
    format!("{} of 100{}{}", grade.score, length.unwrap_or_default(), format.unwrap_or_default())
}

pub(super) fn add_json(grade: &Grade, report: &mut Value) {
    report["rules"] = grade.findings.iter().map(finding_json).collect();
    report["optional"] =
        grade.optional.iter().map(|(end, parts)| (end.to_string(), names(parts))).collect();
    report["duration"] = seconds(grade).into();
    report["format"] = format(grade).into();
    report["score"] = grade.score.into();
}

/// Returns the score and the result of every rule as HTML.
pub(crate) fn html(grade: &Grade) -> String {
    let line = |finding: &Finding| {
        let text = escaped(&finding_line(finding));
        match finding.outcome {
            Outcome::Broken(_) => format!("<span class=\"fail\">{text}</span>\n"),
            Outcome::Remark(_) => format!("<mark>{text}</mark>\n"),
            Outcome::Holds | Outcome::NotShown => text + "\n",
        }
    };
    let rules = String::from_iter(grade.findings.iter().map(line));
    format!("<p>Score: {}</p>\n<pre>{rules}</pre>\n", escaped(&summary(grade)))
}

fn names(items: impl IntoIterator<Item = impl Display>) -> Value {
    items.into_iter().map(|item| item.to_string()).collect()
}

fn finding_line(Finding { rule, outcome, detail, ends }: &Finding) -> String {
    match outcome {
        Outcome::Holds => format!("ok         {rule}: {detail}"),
        Outcome::NotShown => format!("not shown  {rule}: {detail}"),
        Outcome::Remark(packet) => {
            format!("REMARK     {rule}: packet {packet}: {detail} [on {}]", list(ends))
        }
        Outcome::Broken(packet) => {
            format!("BROKEN     {rule}: packet {packet}: {detail} [by {}]", list(ends))
        }
    }
}

fn finding_json(Finding { rule, outcome, detail, ends }: &Finding) -> Value {
    let (result, packet) = match outcome {
        Outcome::Holds => ("ok", None),
        Outcome::NotShown => ("not shown", None),
        Outcome::Remark(packet) => ("remark", Some(packet)),
        Outcome::Broken(packet) => ("broken", Some(packet)),
    };
    json!({ "rule": rule, "result": result, "packet": packet, "detail": detail, "ends": names(ends) })
}

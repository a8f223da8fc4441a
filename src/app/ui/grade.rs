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
    grade.findings.iter().map(finding_line).chain(optional).collect()
}

pub(super) fn add_json(grade: &Grade, report: &mut Value) {
    report["rules"] = grade.findings.iter().map(finding_json).collect();
    report["optional"] =
        grade.optional.iter().map(|(end, parts)| (end.to_string(), names(parts))).collect();
}

/// Returns the result of every rule as HTML.
pub(crate) fn html(grade: &Grade) -> String {
    let line = |finding: &Finding| {
        let class = if matches!(finding.outcome, Outcome::Broken(_)) { "fail" } else { "" };
        format!("<span class=\"{class}\">{}</span>\n", escaped(&finding_line(finding)))
    };
    format!("<pre>{}</pre>\n", String::from_iter(grade.findings.iter().map(line)))
}

fn names(items: impl IntoIterator<Item = impl Display>) -> Value {
    items.into_iter().map(|item| item.to_string()).collect()
}

fn finding_line(Finding { rule, outcome, detail, ends }: &Finding) -> String {
    match outcome {
        Outcome::Holds => format!("ok         {rule}: {detail}"),
        Outcome::NotShown => format!("not shown  {rule}: {detail}"),
        Outcome::Broken(packet) => {
            format!("BROKEN     {rule}: packet {packet}: {detail} [by {}]", list(ends))
        }
    }
}

fn finding_json(Finding { rule, outcome, detail, ends }: &Finding) -> Value {
    let (result, packet) = match outcome {
        Outcome::Holds => ("ok", None),
        Outcome::NotShown => ("not shown", None),
        Outcome::Broken(packet) => ("broken", Some(packet)),
    };
    json!({ "rule": rule, "result": result, "packet": packet, "detail": detail, "ends": names(ends) })
}

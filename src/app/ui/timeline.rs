//! One call of a capture as HTML: its diagnosis, a timeline of each direction, and its figures.

use std::time::Duration;

use super::calls::{Fact, describe, direction_facts, facts, kind_key, kind_name, offset, title};
use super::plots::{Axis, escaped};
use crate::app::inspect::{Call, Direction};
use crate::base::time::Time;
use crate::endpoint::diagnosis::percent;
use crate::session::IncidentKind;

/// The drawing is this wide, in percent, so that its text keeps its size on any screen.
const LEFT: f64 = 2.0;
const RIGHT: f64 = 96.0;
const MIN_WIDTH: f64 = 0.2;
const LANE_HEIGHT: usize = 58;
/// Where in its lane a bar is, and how high.
const CAPTURED: (usize, usize) = (20, 20);
const REPORTED: (usize, usize) = (42, 8);

pub(crate) fn section(call: &Call<'_>, heading: &str) -> String {
    let table = |caption: &str, facts: Vec<Fact>| {
        let rows =
            facts.iter().map(|(label, value)| format!("<tr><th>{label}<td>{}\n", escaped(value)));
        format!("<table><caption>{caption}</caption>\n{}</table>\n", String::from_iter(rows))
    };
    let directions = call.directions.iter().map(|it| table(&title(it), direction_facts(call, it)));
    format!(
        "<{heading}>Call {}</{heading}>\n<p class=\"diagnosis\">{}</p>\n{}<div class=\"plots facts\">\n{}{}</div>\n",
        call.number,
        escaped(&call.diagnosis()),
        if call.directions.is_empty() { String::new() } else { figure(call) },
        table("The call", facts(call)),
        String::from_iter(directions),
    )
}

fn figure(call: &Call<'_>) -> String {
    let axis = Axis::covering([offset(call, call.end())].into_iter());
    let bottom = LANE_HEIGHT * call.directions.len();
    let ticks = axis.ticks().map(|tick| {
        let x = axis.place(tick, LEFT, RIGHT);
        format!(
            "<line x1=\"{x:.2}%\" x2=\"{x:.2}%\" y1=\"18\" y2=\"{bottom}\"/>\
             <text x=\"{x:.2}%\" y=\"{}\" text-anchor=\"middle\">{tick} s</text>",
            bottom + 14
        )
    });
    let lanes = call
        .directions
        .iter()
        .enumerate()
        .map(|(index, it)| lane(call, it, &axis, index * LANE_HEIGHT));
    let kinds = IncidentKind::ALL.map(|kind| (kind_key(kind), kind_name(kind)));
    let keys = [("sound", "sound")]
        .into_iter()
        .chain(kinds)
        .chain([("reported", "loss that the receiver reported")]);
    let legend =
        keys.map(|(class, name)| format!("<span><i class=\"{class}\">■</i> {name}</span>"));
    format!(
        "<figure class=\"timeline\"><figcaption>{}</figcaption>\n\
         <svg height=\"{}\" role=\"img\" aria-label=\"The call over time\">{}</svg></figure>\n",
        String::from_iter(legend),
        bottom + 20,
        String::from_iter(ticks.chain(lanes)),
    )
}

fn lane(call: &Call<'_>, direction: &Direction<'_>, axis: &Axis, top: usize) -> String {
    let bar = |class: &str, (y, height): (usize, usize), span: [Duration; 2], label: String| {
        let [x, end] = span.map(|time| axis.place(offset(call, time), LEFT, RIGHT).min(RIGHT));
        format!(
            "<rect class=\"{class}\" x=\"{x:.2}%\" width=\"{:.2}%\" y=\"{}\" height=\"{height}\"><title>{label}</title></rect>",
            (end - x).max(MIN_WIDTH),
            top + y
        )
    };
    let mut drawing = format!(
        "<text class=\"lane\" x=\"{LEFT}%\" y=\"{}\">{}</text>",
        top + 14,
        title(direction)
    );
    for &(number, stream) in &direction.streams {
        drawing += &bar("sound", CAPTURED, [stream.start, stream.end], format!("stream {number}"));
    }
    let mut incidents = Vec::from_iter(direction.arrivals.incidents.listed());
    // Short ones are drawn last, so that long ones do not hide them.
    incidents.sort_by_key(|incident| std::cmp::Reverse(incident.end - incident.start));
    for incident in incidents {
        let span = [incident.start, incident.end].map(|time| time - Time::ZERO);
        let label = format!("{}: {}", kind_name(incident.kind), describe(call, &incident));
        drawing += &bar(kind_key(incident.kind), CAPTURED, span, label);
    }
    for report in direction.reported.iter().flat_map(|reports| &reports.losses) {
        let label = format!("the receiver reported {} lost", percent(report.loss));
        drawing += &bar("reported", REPORTED, [report.start, report.end], label);
    }
    drawing
}

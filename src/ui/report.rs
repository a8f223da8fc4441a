//! What `conf inspect` found, as text or as JSON.

use serde_json::{Value, json};

use super::{json_text, printable};
use crate::codec::PayloadMap;
use crate::inspect::{Finding, Outcome, Stream, Survey};
use crate::rtcp::Item;

pub(crate) struct Report<'a> {
    pub survey: &'a Survey,
    pub streams: &'a [&'a Stream],
    pub payloads: &'a PayloadMap,
    pub findings: Option<&'a [Finding]>,
}

impl Report<'_> {
    /// The findings if there are any, and else the streams.
    pub fn lines(&self) -> Vec<String> {
        match self.findings {
            Some(findings) => findings.iter().map(finding_line).collect(),
            None if self.streams.is_empty() => vec!["No RTP stream".into()],
            None => self.streams.iter().flat_map(|stream| self.stream_lines(stream)).collect(),
        }
    }

    pub fn json(&self) -> String {
        let mut report = json!({ "streams": Vec::from_iter(self.streams.iter().map(|stream| self.stream_json(stream))) });
        if let Some(findings) = self.findings {
            report["rules"] = findings.iter().map(finding_json).collect();
        }
        json_text(&report)
    }

    fn stream_lines(&self, stream: &Stream) -> Vec<String> {
        let way = |word, address: Option<_>| {
            address.map(|address| format!(" {word} {address}")).unwrap_or_default()
        };
        let mut lines = vec![format!(
            "SSRC {}{}{}",
            stream.id.ssrc,
            way("from", stream.id.from),
            way("to", stream.id.to)
        )];
        let mut add = |label: &str, value: String| lines.push(format!("  {label:<11} {value}"));

        let main = stream.payload_type();
        let codec = stream
            .codec(self.payloads)
            .unwrap_or_else(|| "unknown (--rtpmap or --sdp names it)".into());
        add("codec", format!("{codec}, payload type {main}"));
        for &(other, count, _) in stream.types.iter().filter(|(other, ..)| *other != main) {
            let name =
                self.payloads.get(other).map(|mapping| format!(" ({mapping})")).unwrap_or_default();
            add("", format!("and {count} packets of type {other}{name}"));
        }
        let (packets, lost) = (stream.reception.received(), stream.reception.lost());
        add("duration", format!("{:.3} s", stream.duration().as_secs_f64()));
        add("packets", packets.to_string());
        add("lost", format!("{lost} ({:.1}%)", 100.0 * lost as f64 / (packets + lost) as f64));
        add("reordered", stream.reordered.to_string());
        add("duplicates", stream.duplicates.to_string());
        let jitter = stream
            .jitter_millis()
            .map(|(mean, most)| format!("{mean:.3} ms on average, {most:.3} ms at most"));
        add("jitter", jitter.unwrap_or_else(|| "unknown without the clock rate".into()));
        if let Some(description) = self.survey.description(stream) {
            description.items.iter().for_each(|(item, text)| add(item.label(), printable(text)));
            add(
                "RTCP",
                format!(
                    "{} SR, {}",
                    description.sender_reports,
                    if description.left { "BYE" } else { "no BYE" }
                ),
            );
        }
        lines
    }

    fn stream_json(&self, stream: &Stream) -> Value {
        let description = self.survey.description(stream);
        let item = |wanted: Item| {
            let (_, text) = description?.items.iter().find(|(item, _)| *item == wanted)?;
            Some(String::from_utf8_lossy(text))
        };
        let rounded = |value: f64| (value * 1e3).round() / 1e3;
        let types =
            stream.types.iter().map(|(number, count, _)| (number.to_string(), json!(count)));
        json!({
            "ssrc": stream.id.ssrc.0,
            "source": stream.id.from.map(|from| from.to_string()),
            "destination": stream.id.to.map(|to| to.to_string()),
            "payload_type": stream.payload_type().0,
            "payload_types": Value::from_iter(types),
            "codec": stream.codec(self.payloads),
            "duration": rounded(stream.duration().as_secs_f64()),
            "packets": stream.reception.received(),
            "lost": stream.reception.lost(),
            "reordered": stream.reordered,
            "duplicates": stream.duplicates,
            "jitter_ms": stream.jitter_millis().map(|(mean, _)| rounded(mean)),
            "max_jitter_ms": stream.jitter_millis().map(|(_, most)| rounded(most)),
            "cname": item(Item::Cname),
            "name": item(Item::Name),
            "tool": item(Item::Tool),
            "sender_reports": description.map_or(0, |description| description.sender_reports),
            "bye": description.is_some_and(|description| description.left),
        })
    }
}

fn finding_line(Finding { rule, outcome, detail }: &Finding) -> String {
    match outcome {
        Outcome::Holds => format!("ok         {rule}: {detail}"),
        Outcome::NotShown => format!("not shown  {rule}: {detail}"),
        Outcome::Broken(packet) => format!("BROKEN     {rule}: packet {packet}: {detail}"),
    }
}

fn finding_json(Finding { rule, outcome, detail }: &Finding) -> Value {
    let (result, packet) = match outcome {
        Outcome::Holds => ("ok", None),
        Outcome::NotShown => ("not shown", None),
        Outcome::Broken(packet) => ("broken", Some(packet)),
    };
    json!({ "rule": rule, "result": result, "packet": packet, "detail": detail })
}

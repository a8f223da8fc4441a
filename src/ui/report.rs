//! What `conf inspect` found, as text or as JSON.

use serde_json::{Value, json};

use super::{json_text, plots, printable};
use crate::codec::PayloadMap;
use crate::inspect::{Finding, Histories, History, MEASURES, Outcome, Stream, Survey};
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
        let (packets, lost) = (stream.packets(), stream.lost());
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
            "packets": stream.packets(),
            "lost": stream.lost(),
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

/// The means of a statistics log.
pub(crate) fn log_lines(histories: &Histories) -> impl Iterator<Item = String> {
    histories.sources.iter().flat_map(|source| {
        let counts = [
            ("codec", printable(source.codec.as_bytes())),
            ("duration", format!("{} s", source.seconds)),
            ("packets", source.packets.to_string()),
            ("lost", source.lost.to_string()),
        ];
        let rows = counts
            .into_iter()
            .chain(plots::means(source))
            .map(|(label, value)| format!("  {label:<11} {value}"));
        [format!("SSRC {}", source.ssrc)].into_iter().chain(rows)
    })
}

pub(crate) fn log_json(histories: &Histories) -> String {
    let stream = |source: &History| {
        let History { ssrc, codec, packets, lost, seconds, .. } = source;
        let mut stream = json!({ "ssrc": ssrc, "codec": codec, "duration": seconds, "packets": packets, "lost": lost });
        MEASURES.into_iter().for_each(|measure| stream[measure] = json!(source.mean(measure)));
        stream
    };
    json_text(&json!({ "streams": Value::from_iter(histories.sources.iter().map(stream)) }))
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

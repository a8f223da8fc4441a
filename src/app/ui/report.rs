//! What `conf inspect` found, as text or as JSON.

use serde_json::{Value, json};

use super::calls::rounded;
use super::{calls, grade, json_text, plots, printable};
use crate::app::inspect::{Call, Grade, Histories, History, MEASURES, Numbered, Survey};
use crate::wire::rtcp::Item;

pub(crate) struct Report<'a> {
    pub survey: &'a Survey,
    pub streams: &'a [Numbered<'a>],
    pub calls: Vec<Call<'a>>,
    pub grade: Option<&'a Grade>,
}

impl Report<'_> {
    /// Returns the grade as text if there is one, and otherwise a description of each stream.
    pub fn lines(&self) -> Vec<String> {
        let calls = self.calls.iter().flat_map(calls::lines);
        match self.grade {
            Some(grade) => grade::lines(grade),
            None if self.streams.is_empty() => {
                let contents = format!("The file has {}", self.survey.contents());
                ["No RTP stream".into(), contents].into_iter().chain(calls).collect()
            }
            None => self
                .streams
                .iter()
                .flat_map(|&stream| self.stream_lines(stream))
                .chain(calls)
                .collect(),
        }
    }

    pub fn json(&self) -> Value {
        let mut report = json!({ "streams": Vec::from_iter(self.streams.iter().map(|&stream| self.stream_json(stream))) });
        report["calls"] = self.calls.iter().map(calls::json).collect();
        if self.streams.is_empty() {
            report["contents"] = self.survey.contents().into();
        }
        if let Some(grade) = self.grade {
            grade::add_json(grade, &mut report);
        }
        report
    }

    fn stream_lines(&self, (number, stream): Numbered<'_>) -> Vec<String> {
        let way = |word, address: Option<_>| {
            address.map(|address| format!(" {word} {address}")).unwrap_or_default()
        };
        let mut lines = vec![format!(
            "SSRC {}{}{}",
            if stream.is_numbers_only { "unknown".into() } else { stream.id.ssrc.to_string() },
            way("from", stream.id.from),
            way("to", stream.id.to)
        )];
        let mut add = |label: &str, value: String| lines.push(format!("  {label:<11} {value}"));

        add("stream", number.to_string());
        let main = stream.payload_type();
        let codec = stream.codec_name().unwrap_or_else(|| {
            match stream.main_misfit().map(|misfit| misfit.advice()) {
                Some(Some(advice)) => format!("unknown ({advice})"),
                Some(None) => "unknown".into(),
                None => "unknown (define it with --rtpmap or --sdp)".into(),
            }
        });
        match stream.is_numbers_only {
            true => add("codec", "not in the file".into()),
            false => add("codec", format!("{codec}, payload type {main}")),
        }
        if stream.encrypted().is_some() {
            add("", "encrypted with SRTP".into());
        } else if stream.is_decrypted() {
            add("", "encrypted with SRTP, and opened with the key in its SDP".into());
        }
        if stream.is_redundant {
            add("", "with redundancy (RFC 2198)".into());
        }
        for other in stream.types.iter().filter(|other| other.payload_type != main) {
            let name = stream
                .mapping(other.payload_type)
                .map(|mapping| format!(" ({mapping})"))
                .unwrap_or_default();
            add("", format!("and {} packets of type {}{name}", other.packets, other.payload_type));
        }
        let numbering = &stream.numbering;
        let expected = numbering.packets() + numbering.lost();
        let with_share =
            |count: i64| format!("{count} ({:.1}%)", 100.0 * count as f64 / expected as f64);
        add("duration", format!("{:.3} s", stream.duration().as_secs_f64()));
        add("packets", numbering.packets().to_string());
        add("lost", with_share(numbering.lost()));
        add("missing", with_share(numbering.missing()));
        add("reordered", numbering.reordered.to_string());
        add("duplicates", numbering.duplicates.to_string());
        if !stream.keys.is_empty() {
            add("DTMF", stream.keys.clone());
        }
        let jitter = stream
            .jitter_millis()
            .map(|(mean, most)| format!("{mean:.3} ms on average, {most:.3} ms at most"));
        if jitter.is_some() || !stream.is_rtx {
            add("jitter", jitter.unwrap_or_else(|| "unknown without the clock rate".into()));
        }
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

    fn stream_json(&self, (number, stream): Numbered<'_>) -> Value {
        let description = self.survey.description(stream);
        let item = |wanted: Item| {
            let (_, text) = description?.items.iter().find(|(item, _)| *item == wanted)?;
            Some(String::from_utf8_lossy(text))
        };
        let types =
            stream.types.iter().map(|count| (count.payload_type.to_string(), json!(count.packets)));
        let has_header = !stream.is_numbers_only;
        json!({
            "stream": number,
            "ssrc": has_header.then_some(stream.id.ssrc.0),
            "source": stream.id.from.map(|from| from.to_string()),
            "destination": stream.id.to.map(|to| to.to_string()),
            "payload_type": has_header.then(|| stream.payload_type().0),
            "payload_types": has_header.then(|| Value::from_iter(types)),
            "codec": stream.codec_name(),
            "encrypted": stream.encrypted().is_some() || stream.is_decrypted(),
            "decrypted": stream.is_decrypted(),
            "redundant": stream.is_redundant,
            "duration": rounded(stream.duration().as_secs_f64()),
            "packets": stream.numbering.packets(),
            "lost": stream.numbering.lost(),
            "missing": stream.numbering.missing(),
            "reordered": stream.numbering.reordered,
            "duplicates": stream.numbering.duplicates,
            "dtmf": stream.keys,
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

/// Returns the totals and mean values of a statistics log, as text.
pub(crate) fn log_lines(histories: &Histories) -> impl Iterator<Item = String> {
    histories.sources.iter().flat_map(|source| {
        let counts = [
            ("codec", printable(source.codec.as_bytes())),
            ("duration", format!("{} s", source.seconds)),
            ("packets", source.packets.to_string()),
            ("lost", source.lost.to_string()),
        ];
        let rows = source
            .labels()
            .map(|(field, text)| (field, printable(text.as_bytes())))
            .chain(counts)
            .chain(plots::means(source))
            .map(|(label, value)| format!("  {label:<11} {value}"));
        [format!("SSRC {}", source.ssrc)].into_iter().chain(rows)
    })
}

pub(crate) fn log_json(histories: &Histories) -> String {
    let stream = |source: &History| {
        let History { ssrc, codec, packets, lost, seconds, .. } = source;
        let mut stream = json!({ "ssrc": ssrc, "codec": codec, "duration": seconds, "packets": packets, "lost": lost });
        source.labels().for_each(|(field, text)| stream[field] = text.into());
        MEASURES.into_iter().for_each(|measure| stream[measure] = json!(source.mean(measure)));
        stream
    };
    json_text(&json!({ "streams": Value::from_iter(histories.sources.iter().map(stream)) }))
}

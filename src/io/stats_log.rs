//! The statistics log: a line of JSON a second for each source.

use std::io::{self, BufRead};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use crate::base::error::{Result, invalid};
use crate::base::escape::json_text;
use crate::base::text::Lines;
use crate::base::time::Time;
use crate::endpoint::Statistics;
use crate::io::writer::{TextLines, Writer, Writers};

/// Fields may be added within a version. None is ever removed or given another meaning.
const VERSION: u64 = 1;

/// `wall_clock` is the time since 1970 at [`Time::ZERO`].
pub(crate) fn line(statistics: &Statistics, wall_clock: Duration) -> Value {
    let rounded = |value: f64, per_unit: f64| (value * per_unit).round() / per_unit;
    let millis = |duration: Duration| rounded(duration.as_secs_f64() * 1e3, 10.0);
    let Statistics { packets, lost, added, removed, .. } = *statistics;
    json!({
        "version": VERSION,
        "time": rounded(wall_clock.saturating_add(statistics.time - Time::ZERO).as_secs_f64(), 1e3),
        "ssrc": statistics.ssrc.0,
        "name": statistics.name,
        "room": statistics.room,
        "codec": statistics.format.to_string(),
        "packets": packets,
        "lost": lost,
        "loss": rounded(lost.max(0) as f64 / (packets + lost.max(0)).max(1) as f64, 1e4),
        "jitter_ms": millis(statistics.jitter),
        "round_trip_ms": statistics.round_trip.map(millis),
        "buffer_ms": millis(statistics.buffer),
        "target_ms": millis(statistics.target),
        "concealed_ms": millis(statistics.concealed),
        "stretched_ms": millis(added + removed),
        "added_ms": millis(added),
        "removed_ms": millis(removed),
        "drift_ppm": statistics.drift.map(|drift| rounded(drift, 10.0)),
        "bitrate": statistics.bitrate.round() as u64,
        "overruns": statistics.xruns.overruns,
        "underruns": statistics.xruns.underruns,
    })
}

pub(crate) struct StatsLog {
    writer: Writer,
    wall_clock: Duration,
    has_names: bool,
}

impl StatsLog {
    pub fn create(
        path: &Path,
        wall_clock: Duration,
        has_names: bool,
        writers: &mut Writers,
    ) -> Result<Self> {
        Ok(Self { writer: writers.create(path, Arc::new(TextLines))?, wall_clock, has_names })
    }

    pub fn write(&self, statistics: &Statistics) {
        let mut line = line(statistics, self.wall_clock);
        if !self.has_names {
            line["name"] = Value::Null;
        }
        self.writer.write((json_text(&line) + "\n").as_bytes());
    }
}

/// Earlier releases left a run of NULs at the start of a log that logrotate had truncated.
fn skip_nuls(source: &mut impl BufRead) -> io::Result<()> {
    while let [0, 0, ..] | [0] | [0, b'{', b'"', ..] = source.fill_buf()? {
        let nuls = source.fill_buf()?.iter().take_while(|&&byte| byte == 0).count();
        source.consume(nuls);
    }
    Ok(())
}

/// Whether the first line that is not blank looks like JSON.
pub(crate) fn is_log(mut source: impl BufRead) -> io::Result<bool> {
    skip_nuls(&mut source)?;
    let mut lines = Lines::new(source.take(1 << 16))?;
    let first = std::iter::from_fn(|| lines.read().ok()?).find(|(line, _)| !line.is_empty());
    Ok(first.is_some_and(|(line, _)| line.starts_with('{')))
}

/// Visits each line. Returns a warning if some were not statistics.
pub(crate) fn read(
    mut source: impl BufRead,
    mut visit: impl FnMut(&Value),
) -> io::Result<Option<String>> {
    skip_nuls(&mut source)?;
    let mut lines = Lines::new(source)?;
    let mut good = 0;
    let mut bad = Vec::new();
    while let Some((line, _)) = lines.read()? {
        let value = serde_json::from_str::<Value>(&line).unwrap_or_default();
        match value["version"].as_u64() {
            Some(VERSION) if value["ssrc"].is_u64() && value["time"].is_number() => {
                good += 1;
                visit(&value);
            }
            Some(version) if version > VERSION => {
                return Err(invalid(format!(
                    "line {} is of version {version}, from a newer conf",
                    lines.number
                )));
            }
            _ if line.is_empty() || bad.len() > 3 => {}
            _ => bad.push(lines.number.to_string()),
        }
    }
    if good == 0 {
        return Err(invalid("it is JSON, but not a log from --stats"));
    }
    bad.iter_mut().skip(3).for_each(|more| *more = "more".into());
    Ok((!bad.is_empty())
        .then(|| format!("has cut or damaged lines ({}), which are left out", bad.join(", "))))
}

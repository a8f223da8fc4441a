//! Each source's statistics over time, in bounded memory.

use serde_json::Value;

/// The fields of a log line that are kept.
pub(crate) const MEASURES: [&str; 9] = [
    "loss",
    "jitter_ms",
    "round_trip_ms",
    "buffer_ms",
    "target_ms",
    "concealed_ms",
    "stretched_ms",
    "drift_ppm",
    "bitrate",
];

/// Beyond this many points, adjacent points are merged, since a plot has no more pixels than that.
const MAX_POINTS: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u32,
}

impl Mean {
    fn merged(self, other: Self) -> Self {
        Self { sum: self.sum + other.sum, count: self.count + other.count }
    }

    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / f64::from(self.count))
    }
}

#[derive(Clone, Copy)]
struct Point {
    time: Mean,
    measures: [Mean; MEASURES.len()],
}

impl Point {
    fn merged(self, other: &Self) -> Self {
        Self {
            time: self.time.merged(other.time),
            measures: std::array::from_fn(|n| self.measures[n].merged(other.measures[n])),
        }
    }
}

pub(crate) struct History {
    pub ssrc: u64,
    /// This and `room` are untrusted text.
    pub name: Option<String>,
    pub room: Option<String>,
    pub codec: String,
    pub packets: i64,
    pub lost: i64,
    /// The number of log lines, each of which covers one second.
    pub seconds: u64,
    measures: &'static [&'static str],
    points: Vec<Point>,
    /// The number of log lines averaged into each point.
    stride: u32,
}

impl History {
    /// Equal SSRCs are different sources if their rooms or names differ. A line may lack the name,
    /// which arrives some time after the sound.
    fn is_source_of(&self, line: &Value) -> bool {
        self.ssrc == line["ssrc"].as_u64().unwrap_or(0)
            && self.room.as_deref() == line["room"].as_str()
            && self.name.as_deref().zip(line["name"].as_str()).is_none_or(|(ours, its)| ours == its)
    }

    fn add(&mut self, line: &Value) {
        self.name = self.name.take().or_else(|| line["name"].as_str().map(String::from));
        let mean = |value: &Value| {
            value
                .as_f64()
                .filter(|value| value.abs() < 1e15)
                .map_or(Mean::default(), |sum| Mean { sum, count: 1 })
        };
        let measure =
            |n: usize| self.measures.get(n).map_or(Mean::default(), |&name| mean(&line[name]));
        let point = Point { time: mean(&line["time"]), measures: std::array::from_fn(measure) };
        line["codec"].as_str().unwrap_or("unknown").clone_into(&mut self.codec);
        self.packets = self.packets.saturating_add(line["packets"].as_i64().unwrap_or(0));
        self.lost = self.lost.saturating_add(line["lost"].as_i64().unwrap_or(0));
        self.seconds += 1;
        match self.points.last_mut() {
            Some(last) if last.time.count < self.stride => *last = last.merged(&point),
            _ => self.points.push(point),
        }
        if self.points.len() > MAX_POINTS {
            self.points = self
                .points
                .chunks(2)
                .map(|pair| pair[1..].iter().fold(pair[0], Point::merged))
                .collect();
            self.stride *= 2;
        }
    }

    /// Returns `name` and `room`, each with its value, if the log gives one.
    pub fn labels(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let fields = [("name", &self.name), ("room", &self.room)];
        fields.into_iter().filter_map(|(field, text)| Some((field, text.as_deref()?)))
    }

    fn means(&self, measure: &str) -> impl Iterator<Item = Mean> {
        let index = self.measures.iter().position(|name| *name == measure);
        self.points
            .iter()
            .map(move |point| index.map_or(Mean::default(), |index| point.measures[index]))
    }

    /// Returns each point's time in seconds since `start`, and its value if known.
    pub fn series(&self, measure: &str, start: f64) -> impl Iterator<Item = (f64, Option<f64>)> {
        let times = self
            .points
            .iter()
            .map(move |point| point.time.value().map_or(0.0, |time| (time - start).max(0.0)));
        times.zip(self.means(measure).map(Mean::value))
    }

    pub fn mean(&self, measure: &str) -> Option<f64> {
        self.means(measure).fold(Mean::default(), Mean::merged).value()
    }
}

/// The histories of all sources, in the order in which they appeared.
pub(crate) struct Histories {
    pub sources: Vec<History>,
    /// When the earliest interval began.
    pub start: Option<f64>,
    measures: &'static [&'static str],
}

impl Default for Histories {
    fn default() -> Self {
        Self::of(&MEASURES)
    }
}

impl Histories {
    /// Keeps these fields of each line, which are no more than a log has.
    pub(super) fn of(measures: &'static [&'static str]) -> Self {
        Self { sources: Vec::new(), start: None, measures }
    }

    pub fn add(&mut self, line: &Value) {
        let began = line["time"].as_f64().unwrap_or(0.0) - 1.0;
        self.start = Some(self.start.map_or(began, |start| start.min(began)));
        let index = (0..self.sources.len())
            .rfind(|&index| self.sources[index].is_source_of(line))
            .unwrap_or_else(|| {
                self.sources.push(History {
                    ssrc: line["ssrc"].as_u64().unwrap_or(0),
                    name: None,
                    room: line["room"].as_str().map(String::from),
                    codec: String::new(),
                    packets: 0,
                    lost: 0,
                    seconds: 0,
                    measures: self.measures,
                    points: Vec::new(),
                    stride: 1,
                });
                self.sources.len() - 1
            });
        self.sources[index].add(line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_ssrc_is_told_apart_by_room_and_name_but_a_late_name_joins_its_lines() {
        let mut histories = Histories::default();
        for (name, room) in [
            (None, None),
            (Some("ana"), Some("red")),
            (Some("ana"), Some("blue")),
            (Some("bob"), None),
            (Some("eve"), Some("red")),
            (Some("ana"), Some("red")),
        ] {
            histories.add(&serde_json::json!({"ssrc": 8, "time": 1, "name": name, "room": room}));
        }
        let sources = histories.sources.iter();
        let found = sources.map(|each| (each.name.as_deref(), each.room.as_deref(), each.seconds));
        let expected = [
            (Some("bob"), None, 2),
            (Some("ana"), Some("red"), 2),
            (Some("ana"), Some("blue"), 1),
            (Some("eve"), Some("red"), 1),
        ];
        assert_eq!(Vec::from_iter(found), expected);
    }

    #[test]
    fn a_long_log_keeps_its_means_in_few_points() {
        let mut histories = Histories::default();
        for second in 1..=10_000 {
            histories.add(&serde_json::json!({"ssrc": 1, "time": second, "packets": 50, "buffer_ms": second % 2 * 10}));
        }
        let [source] = &histories.sources[..] else { panic!() };
        assert_eq!(
            (source.packets, source.mean("buffer_ms"), source.mean("drift_ppm")),
            (500_000, Some(5.0), None)
        );
        assert_eq!(source.series("buffer_ms", 0.0).count(), 625);
    }
}

//! The live view, as lines for a terminal of a given size.

use std::time::Duration;

use unicode_width::UnicodeWidthChar;

use super::printable;
use crate::endpoint::Participant;
use crate::session::ReceptionStats;

const BOLD: &str = "\x1b[1m";
const FAINT: &str = "\x1b[2m";
const GREEN: &str = "\x1b[32m";
const YELLOW: &str = "\x1b[33m";
const CYAN: &str = "\x1b[36m";
const RED: &str = "\x1b[31m";
/// The quietest level that a meter shows, in decibels below full scale.
const METER_RANGE: f32 = 60.0;

pub(super) struct Screen<'a> {
    pub title: &'a str,
    pub pinned: &'a [String],
    /// Ourselves, if we take part.
    pub own: Option<Participant>,
    pub speaker_muted: bool,
    /// Each with their volume.
    pub others: &'a [(Participant, u8)],
    pub selected: usize,
    pub log: &'a [String],
    /// A line of chat that is being typed.
    pub draft: Option<&'a str>,
    pub keys: &'a [&'a str],
}

/// A line that is cut where the terminal ends.
struct Line {
    text: String,
    room: usize,
}

impl Line {
    fn new(width: usize) -> Self {
        Self { text: String::new(), room: width }
    }

    fn add(self, style: &str, text: &str) -> Self {
        let width = text.chars().filter_map(UnicodeWidthChar::width).sum();
        self.cell(style, text, width)
    }

    /// Exactly `width` columns, if the line has them.
    fn cell(mut self, style: &str, text: &str, width: usize) -> Self {
        let mut left = width.min(self.room);
        self.room -= left;
        self.text += style;
        for character in text.chars() {
            let Some(rest) = left.checked_sub(character.width().unwrap_or(0)) else { break };
            self.text.push(character);
            left = rest;
        }
        self.text += &" ".repeat(left);
        self.text += if style.is_empty() { "" } else { "\x1b[0m" };
        self
    }

    fn bar(self, style: &str, share: f32, width: usize) -> Self {
        let filled = (share.clamp(0.0, 1.0) * width as f32).round() as usize;
        self.add(style, &"█".repeat(filled)).add(FAINT, &"·".repeat(width - filled))
    }
}

/// Widths. A narrow terminal gives up the buffer first, and then the figures.
struct Columns {
    width: usize,
    name: usize,
    meter: usize,
    buffer: Option<usize>,
    figures: bool,
}

impl Columns {
    fn fitting(width: usize) -> Self {
        let name = (width / 6).clamp(8, 24);
        let meter = (width / 8).clamp(6, 24);
        Self {
            width,
            name,
            meter,
            buffer: (width >= 80).then_some((width / 14).min(12)),
            figures: width >= 58,
        }
    }

    fn heading(&self) -> String {
        let mut line = Line::new(self.width)
            .add("", "    ")
            .cell(FAINT, "name", self.name + 1)
            .cell(FAINT, "level", self.meter + 1);
        if let Some(buffer) = self.buffer {
            line = line.cell(FAINT, "buffer", buffer + 8);
        }
        if self.figures {
            line = line.add(FAINT, "  loss  jitter     rtt");
        }
        line.text
    }

    fn row(&self, participant: &Participant, selected: bool, note: &str) -> String {
        let stats = participant.stats.unwrap_or_default();
        let talks = stats.is_talking() && !participant.silenced;
        let level = stats.level.map_or(0.0, |level| 1.0 - f32::from(level) / METER_RANGE);
        let mut line = Line::new(self.width)
            .add(BOLD, if selected { "› " } else { "  " })
            .add(GREEN, if talks { "● " } else { "  " })
            .cell(if talks { BOLD } else { "" }, &printable(participant.name.as_bytes()), self.name)
            .add("", " ")
            .bar(if talks { GREEN } else { FAINT }, level, self.meter)
            .add("", " ");
        if let Some(width) = self.buffer {
            // Half full is on target.
            let share =
                stats.buffer.map_or(0.0, |(buffer, target)| buffer.div_duration_f32(target) / 2.0);
            line = line
                .bar(CYAN, if share.is_nan() { 0.0 } else { share }, width)
                .add("", &format!("{} ", millis(stats.buffer.map(|(buffer, _)| buffer), 7)));
        }
        if self.figures {
            line = match participant.stats.filter(ReceptionStats::is_measured) {
                Some(ReceptionStats { loss, jitter, round_trip, .. }) => line
                    .add(if loss >= 0.05 { RED } else { "" }, &format!("{:5.1}%", 100.0 * loss))
                    .add("", &format!("{}{}", millis(Some(jitter), 8), millis(round_trip, 8))),
                None => line.cell("", "", 22),
            };
        }
        line.add(YELLOW, &format!(" {note}")).text
    }
}

fn millis(time: Option<Duration>, width: usize) -> String {
    format!(
        "{:>width$}",
        time.map_or(String::new(), |time| format!("{} ms", time.as_millis().min(9999)))
    )
}

/// Rows after the first are indented, so that no message can pass for the start of another.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let columns = |text: &str| text.chars().filter_map(UnicodeWidthChar::width).sum::<usize>();
    let mut rows = Vec::new();
    let mut row = String::new();
    let mut used = 0;
    for word in text.split_inclusive(' ') {
        let mut needed = Some(columns(word.trim_end())).filter(|&whole| whole + 2 <= width);
        for character in word.chars() {
            let own = character.width().unwrap_or(0);
            if used > 2 && used + needed.take().unwrap_or(own) > width {
                rows.push(std::mem::replace(&mut row, "  ".into()));
                used = 2;
            }
            row.push(character);
            used += own;
        }
    }
    rows.push(row);
    rows
}

fn note(states: &[(bool, &str)]) -> String {
    states.iter().filter(|(holds, _)| *holds).map(|(_, word)| *word).collect::<Vec<_>>().join(", ")
}

impl Screen<'_> {
    pub fn lines(&self, width: usize, height: usize) -> Vec<String> {
        let columns = Columns::fitting(width);
        let count = self.others.len() + usize::from(self.own.is_some());
        let mut lines =
            vec![Line::new(width).add(BOLD, self.title).add("", &format!("  {count} here")).text];
        let pinned = self.pinned.iter().flat_map(|line| wrap(line, width)).take(height / 4);
        lines.extend(pinned.map(|row| Line::new(width).add("", &row).text));
        lines.push(columns.heading());
        if let Some(own) = &self.own {
            lines.push(columns.row(
                own,
                false,
                &note(&[(own.silenced, "mic off"), (self.speaker_muted, "speaker off")]),
            ));
        }
        let mut help: Vec<String> = Vec::new();
        for key in self.keys {
            match help.last_mut() {
                Some(line) if line.chars().count() + key.chars().count() + 2 <= width => {
                    *line += &format!("  {key}")
                }
                _ => help.push((*key).into()),
            }
        }
        help.truncate((height / 4).max(1));

        let draft = self.draft.map(|text| {
            let rows = wrap(&format!("> {}█", printable(text.as_bytes())), width);
            rows[rows.len().saturating_sub(height / 4)..].to_vec()
        });
        let draft = draft.unwrap_or_default();
        let style = |entry: &str| if entry.starts_with('<') { "" } else { FAINT };
        let log = self
            .log
            .iter()
            .flat_map(|entry| wrap(entry, width).into_iter().map(|row| (style(entry), row)));
        let log = Vec::from_iter(log);

        let free = height.saturating_sub(lines.len() + draft.len() + help.len());
        let log_rows = log.len().min(free.saturating_sub(self.others.len() + 1).max(free / 3));
        let rows = free - log_rows;
        let first = (self.selected + 1).saturating_sub(rows);
        for (index, (other, volume)) in self.others.iter().enumerate().skip(first).take(rows) {
            let volume_text = if *volume == 0 { "muted".into() } else { format!("{volume}%") };
            let states = [
                (*volume != 100, &volume_text[..]),
                (other.silenced, "unheard"),
                (other.deafened, "deaf"),
            ];
            lines.push(columns.row(other, index == self.selected, &note(&states)));
        }
        let below = log_rows + draft.len() + help.len();
        lines.resize(height.saturating_sub(below).max(lines.len()), String::new());
        lines.extend(
            log[log.len() - log_rows..]
                .iter()
                .map(|(style, row)| Line::new(width).add(style, row).text),
        );
        lines.extend(draft.iter().map(|row| Line::new(width).add(BOLD, row).text));
        lines.extend(help.iter().map(|keys| Line::new(width).add(CYAN, keys).text));
        lines.truncate(height);
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::Ssrc;

    fn without_styles(line: &str) -> String {
        line.split("\x1b[")
            .enumerate()
            .map(|(index, part)| if index == 0 { part } else { part.split_once('m').unwrap().1 })
            .collect()
    }

    #[test]
    fn long_lines_wrap_between_words_where_they_can() {
        assert_eq!(wrap("<ana> one two three", 12), ["<ana> one ", "  two three"]);
        assert_eq!(wrap("東京東京東京", 7), ["東京東", "  京東", "  京"]);
    }

    proptest::proptest! {
            #[test]
            fn any_screen_fits_and_shows_the_selected(width in 0..200usize, height in 0..60usize, count in 1..80usize, name in ".{0,40}") {
                let buffer = Some((Duration::ZERO, Duration::ZERO));
                let stats = Some(ReceptionStats { level: Some(3), buffer, loss: 1.0, jitter: Duration::MAX, round_trip: None });
                let participant = Participant { ssrc: Ssrc(1), name: format!("\x1b[2J東京{name}"), stats, silenced: false, deafened: true };
    let others = vec![(participant.clone(), 50); count];
    let log = vec!["news".into(); 9];
                let screen = Screen { title: "t", pinned: &[], own: Some(participant), speaker_muted: true, others: &others, selected: count - 1, log: &log, draft: Some(&name), keys: &["q quit"] };
                let lines: Vec<_> = screen.lines(width, height).iter().map(|line| without_styles(line)).collect();
                proptest::prop_assert_eq!(lines.len(), height);
                let columns = |line: &String| line.chars().filter_map(UnicodeWidthChar::width).sum::<usize>();
                proptest::prop_assert!(lines.iter().all(|line| columns(line) <= width && !line.contains('\x1b')));
                proptest::prop_assert!(width < 2 || height < 8 || lines.iter().any(|line| line.starts_with('›')));
            }
        }
}

//! The layout of the live view.

use std::time::Duration;

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

use super::log::{Log, Scroll};
use super::printable;
use super::wrap::wrap;
use crate::endpoint::Presence;
use crate::endpoint::{Participant, RoomId};
use crate::media::mix::Fader;
use crate::session::ReceptionStats;

/// The quietest level that a meter shows, in decibels below full scale.
const METER_RANGE: f32 = 60.0;

/// A row of the table that can be selected.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "nearly every row is a participant")]
pub(super) enum Entry<'a> {
    /// The heading above the `count` participants of a named room.
    Room {
        id: RoomId,
        name: &'a str,
        count: usize,
    },
    Participant {
        who: Participant,
        fader: Fader,
    },
}

impl Entry<'_> {
    fn is_room(&self) -> bool {
        matches!(self, Self::Room { .. })
    }
}

pub(super) struct Screen<'a> {
    pub title: &'a str,
    /// Of the selected room.
    pub is_recording: bool,
    pub is_locked: bool,
    pub pinned: &'a [String],
    /// The local user, unless that is an operator who only watches.
    pub own: Option<Participant>,
    /// The room in which an operator speaks and listens, if it has a name.
    pub own_room: Option<&'a str>,
    pub speaker_muted: bool,
    pub entries: &'a [Entry<'a>],
    pub selected: usize,
    pub log: &'a Log,
    /// The chat message that is being typed.
    pub draft: Option<&'a str>,
    /// The room to which an operator's message will go, if it has a name.
    pub draft_room: Option<&'a str>,
    pub keys: &'a [&'a str],
}

/// One row of the table: its cells, each with its width.
type Row = Vec<(Line<'static>, u16)>;

/// A row with a cell in each of the [`column_widths`].
fn in_columns(cells: [Line<'static>; 7], width: u16) -> Row {
    cells.into_iter().zip(column_widths(width)).collect()
}

fn selection_mark(selected: bool) -> Line<'static> {
    Line::from(if selected { "›" } else { "" }).bold()
}

/// The widths of the selection mark, talking mark, name, level, jitter buffer, statistics and note.
/// A narrow terminal hides the jitter buffer first, and then the statistics.
fn column_widths(width: u16) -> [u16; 7] {
    let buffer = if width >= 80 { (width / 14).min(12) + 8 } else { 0 };
    let statistics = if width >= 58 { 22 } else { 0 };
    [2, 2, (width / 6).clamp(8, 24), (width / 8).clamp(6, 24) + 2, buffer, statistics, width]
}

/// `notes` are shown at the end of the row, each one only if its condition is true.
fn row(who: &Participant, selected: bool, notes: &[(bool, &str)], width: u16) -> Row {
    let [_, _, _, meter, buffer, ..] = column_widths(width);
    let stats = who.stats.unwrap_or_default();
    let talks = who.is_talking() && !who.presence.has(Presence::MUTED);
    let name = Line::from(printable(who.name.as_bytes()));
    let level = stats.level.map_or(0.0, |level| 1.0 - f32::from(level) / METER_RANGE);
    let [lit, unlit] = bar(level, meter - 2);
    // The bar is half full when the jitter buffer is at its target delay.
    let fill = stats.buffer.map_or(0.0, |(depth, target)| depth.div_duration_f32(target) / 2.0);
    let [full, empty] = bar(fill, buffer.saturating_sub(8));
    let statistics = who.stats.filter(ReceptionStats::is_measured).map(|stats| {
        let loss = Span::from(format!("{:5.1}%", 100.0 * stats.loss));
        let loss = if stats.loss >= 0.05 { loss.red() } else { loss };
        loss + millis(Some(stats.jitter), 8) + millis(stats.round_trip, 8)
    });
    let notes = Vec::from_iter(notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note));
    let cells = [
        selection_mark(selected),
        Line::from(if talks { "●" } else { "" }).green(),
        if talks { name.bold() } else { name },
        Span::from(" ") + if talks { lit.green() } else { lit.dim() } + unlit,
        full.cyan() + empty + millis(stats.buffer.map(|(depth, _)| depth), 7),
        statistics.unwrap_or_default(),
        Line::from(format!(" {}", notes.join(", "))).yellow(),
    ];
    in_columns(cells, width)
}

fn entry_row(entry: &Entry<'_>, selected: bool, width: u16) -> Row {
    match entry {
        Entry::Room { name, count, .. } => {
            let count = if *count == 0 { "empty".into() } else { format!("{count} here") };
            let heading = format!("[{name}]").magenta().bold() + format!("  {count}").dim();
            vec![(selection_mark(selected), 2), (heading, width)]
        }
        Entry::Participant { who, fader: Fader { volume, pan } } => {
            let side =
                format!("{} {}", if *pan < 0 { "left" } else { "right" }, pan.unsigned_abs());
            let percent = if *volume == 0 { "muted".into() } else { format!("{volume}%") };
            let notes = [
                (who.presence.has(Presence::HAND_RAISED), "hand raised"),
                (*volume != 100, &*percent),
                (*pan != 0, &*side),
                (who.presence.is_unheard(), "unheard"),
                (who.presence.has(Presence::DEAFENED), "deaf"),
                (who.presence.has(Presence::MUTED), "mic off"),
                (who.presence.has(Presence::POOR_LINK), "poor link"),
            ];
            row(who, selected, &notes, width)
        }
    }
}

/// Returns the filled part and the empty part of a bar.
fn bar(fraction: f32, width: u16) -> [Span<'static>; 2] {
    let filled = (fraction.clamp(0.0, 1.0) * f32::from(width)).round() as usize;
    ["█".repeat(filled).into(), "·".repeat(usize::from(width) - filled).dim()]
}

fn millis(time: Option<Duration>, width: usize) -> Span<'static> {
    let text = time.map(|time| format!("{} ms", time.as_millis().min(9999)));
    format!("{:>width$}", text.unwrap_or_default()).into()
}

impl Screen<'_> {
    pub fn render(&self, area: Rect, scroll: &mut Scroll) -> Buffer {
        let width = area.width;
        let height = usize::from(area.height);
        let others = self.entries.iter().filter(|entry| !entry.is_room()).count();
        let count = others + usize::from(self.own.is_some());
        // It comes first, so that no terminal is too narrow for it.
        let recording = if self.is_recording { "● RECORDING  " } else { "" };
        let locked = if self.is_locked { ", locked" } else { "" };
        let mut top = vec![
            recording.red().bold()
                + self.title.bold()
                + Span::from(format!("  {count} here{locked}")),
        ];
        let pinned = self.pinned.iter().flat_map(|line| wrap(line, width, Style::new()));
        top.extend(pinned.take(height / 4));

        let headings = ["", "", "name", " level", "buffer", "  loss  jitter     rtt", ""];
        let mut table = vec![in_columns(headings.map(|heading| Line::from(heading).dim()), width)];
        table.extend(self.own.iter().map(|own| {
            let room = self.own_room.map(|room| format!("in {room}")).unwrap_or_default();
            let notes = [
                (!room.is_empty(), &*room),
                (own.presence.has(Presence::HAND_RAISED), "hand raised"),
                (own.presence.has(Presence::MUTED), "mic off"),
                (self.speaker_muted, "speaker off"),
            ];
            row(own, false, &notes, width)
        }));

        // The log takes the rows that the participants leave, but may always have a third.
        let footer = self.footer(width, height / 4);
        let free = height.saturating_sub(top.len() + table.len() + footer.len());
        let log_rows = free.saturating_sub(self.entries.len() + 1).max(free / 3);
        let log = scroll.rows(self.log, width, log_rows);
        for index in self.visible(free - log.len()) {
            table.push(entry_row(&self.entries[index], index == self.selected, width));
        }

        let mut frame = Buffer::empty(area);
        for (y, row) in (0..area.height).skip(top.len()).zip(&table) {
            let mut x = 0;
            for &(ref cell, columns) in row {
                frame.set_line(x, y, cell, columns);
                x += columns;
            }
        }
        let below = (0..area.height).skip(top.len() + table.len()).rev();
        for (y, line) in
            (0..area.height).zip(&top).chain(below.zip(footer.iter().rev().chain(&log)))
        {
            frame.set_line(0, y, line, width);
        }
        frame
    }

    /// Returns the indices of the entries that fit in `rows`. The selected one is among them.
    fn visible(&self, rows: usize) -> Vec<usize> {
        let first = (self.selected + 1).saturating_sub(rows);
        let mut visible = Vec::from_iter((first..self.entries.len()).take(rows));
        // A room's heading stays at the top while its participants scroll.
        if let Some(top) = visible.first_mut().filter(|top| **top != self.selected) {
            *top = self.entries[..=*top].iter().rposition(Entry::is_room).unwrap_or(*top);
        }
        visible
    }

    /// Returns the end of the draft and then the list of keys, each in at most `max_rows` rows.
    fn footer(&self, width: u16, max_rows: usize) -> Vec<Line<'static>> {
        let mut keys: Vec<Line<'_>> = Vec::new();
        for key in self.keys {
            match keys.last_mut() {
                Some(line) if line.width() + key.chars().count() + 2 <= width.into() => {
                    line.push_span(format!("  {key}"))
                }
                _ => keys.push(Line::from(key.to_string()).cyan()),
            }
        }
        keys.truncate(max_rows.max(1));
        let room = self.draft_room.map(|room| format!("[{room}] ")).unwrap_or_default();
        let draft = self.draft.map(|text| format!("{room}> {}█", printable(text.as_bytes())));
        let draft = draft.map(|text| wrap(&text, width, Style::new().bold())).unwrap_or_default();
        [&draft[draft.len().saturating_sub(max_rows)..], &keys].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::Ssrc;

    proptest::proptest! {
        #[test]
        fn any_screen_fits_and_shows_the_selected(
            width in 0..200u16, height in 0..60u16, count in 1..80usize, name in ".{0,40}"
        ) {
            let buffer = Some((Duration::ZERO, Duration::ZERO));
            let jitter = Duration::MAX;
            let stats = Some(ReceptionStats { level: Some(3), buffer, loss: 1.0, jitter, round_trip: None });
            let name = format!("\x1b[2J東京{name}");
            let who = Participant { room: RoomId::FIRST, ssrc: Ssrc(1), name: name.clone(), stats, presence: Presence::DEAFENED, standing: None };
            let mut entries = vec![Entry::Participant { who: who.clone(), fader: Fader { volume: 50, pan: -25 } }; count];
            entries.insert(0, Entry::Room { id: RoomId::FIRST, name: "red", count });
            let mut log = Log::default();
            (0..9).for_each(|_| log.push(printable(name.as_bytes())));
            let screen = Screen {
                title: "t", is_recording: true, is_locked: true, pinned: &[], own: Some(who), own_room: None, speaker_muted: true, entries: &entries,
                selected: count, log: &log, draft: Some(&name), draft_room: Some("blue"), keys: &["q quit"],
            };
            let frame = screen.render(Rect::new(0, 0, width, height), &mut Scroll::default());
            let text = String::from_iter(frame.content.iter().map(|cell| cell.symbol()));
            proptest::prop_assert!(!text.contains(char::is_control));
            proptest::prop_assert!(width < 6 || height < 8 || text.contains('›') && text.contains("q quit"));
            proptest::prop_assert!(width < 8 || height < 12 || text.contains("[red]"));
        }
    }
}

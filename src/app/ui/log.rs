//! The live view's log: its last lines, and which of them are on the screen.

use std::collections::VecDeque;

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::wrap::wrap;

/// A latecomer's 100 lines of chat fit, with as many new lines again and some to spare.
const MAX_LINES: usize = 250;

#[derive(Default)]
pub(super) struct Log {
    /// Oldest first, and already escaped.
    pub lines: VecDeque<String>,
    /// How many lines there have been, including those that were dropped.
    count: usize,
}

impl Log {
    pub fn push(&mut self, line: String) {
        if self.lines.len() == MAX_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back(line);
        self.count += 1;
    }

    /// Returns the rows of the last `count` lines, from the bottom up.
    fn rows(&self, count: usize, width: u16) -> impl Iterator<Item = Line<'static>> {
        self.lines.iter().rev().take(count).flat_map(move |line| {
            let style = if is_new_chat(line) { Style::new() } else { Style::new().dim() };
            wrap(line, width, style).into_iter().rev()
        })
    }
}

/// A line of chat may begin with its room's name.
fn is_new_chat(line: &str) -> bool {
    let after_room = line.strip_prefix('[').and_then(|rest| rest.split_once("] "));
    after_room.map_or(line, |(_, rest)| rest).starts_with('<')
}

/// How far back the user has scrolled.
#[derive(Default)]
pub(super) struct Scroll {
    /// How many rows are hidden below the screen. At 0, the screen follows new lines.
    below: usize,
    /// How many rows one key press moves.
    step: usize,
    /// The log's count of lines when it was last drawn.
    seen: usize,
}

impl Scroll {
    pub fn page_up(&mut self) {
        self.below += self.step;
    }

    pub fn page_down(&mut self) {
        self.below = self.below.saturating_sub(self.step);
    }

    pub fn follow(&mut self) {
        self.below = 0;
    }

    /// Returns at most `height` rows, from the bottom up. Where there are more, the first or the last
    /// row says so.
    pub fn rows(&mut self, log: &Log, width: u16, height: usize) -> Vec<Line<'static>> {
        let new_lines = log.count - std::mem::replace(&mut self.seen, log.count);
        if self.below > 0 {
            // New lines do not move what the user is reading.
            self.below += log.rows(new_lines, width).count();
        }
        let mut rows = Vec::from_iter(log.rows(MAX_LINES, width).take(self.below + height + 1));
        self.below = self.below.min(rows.len().saturating_sub(height));
        let has_older = rows.len() > self.below + height;
        rows.drain(..self.below);
        rows.truncate(height);
        self.step = height.saturating_sub(2).max(1);
        if let [bottom, _, .., top] = &mut rows[..] {
            if has_older {
                *top = Line::from("PgUp older lines").cyan();
            }
            if self.below > 0 {
                *bottom = Line::from("PgDn newer lines").cyan();
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn log_of(lines: impl Iterator<Item = String>) -> Log {
        let mut log = Log::default();
        lines.for_each(|line| log.push(line));
        log
    }

    /// From the top down.
    fn shown(scroll: &mut Scroll, log: &Log, height: usize) -> Vec<String> {
        scroll.rows(log, 20, height).iter().rev().map(|row| row.to_string().trim().into()).collect()
    }

    #[test]
    fn paging_shows_every_row_of_a_latecomers_chat_on_any_screen() {
        let log = log_of((0..100).map(|n| format!("(earlier) <ana> {n:03} row-{n}")));
        for height in [1, 2, 3, 4, 17, 199, 200, 201] {
            let mut scroll = Scroll::default();
            let newest = shown(&mut scroll, &log, height);
            for turn in [Scroll::page_up, Scroll::page_down] {
                let mut seen = BTreeSet::from_iter(shown(&mut scroll, &log, height));
                for _ in 0..200 / height.saturating_sub(2).max(1) + 1 {
                    turn(&mut scroll);
                    seen.extend(shown(&mut scroll, &log, height));
                }
                seen.retain(|row| !row.starts_with("Pg"));
                assert_eq!(seen.len(), 200, "{height} rows");
            }
            assert_eq!(shown(&mut scroll, &log, height), newest);
        }
    }

    #[test]
    fn new_lines_move_the_screen_only_at_the_end_of_the_log() {
        let mut log = log_of((0..300).map(|n| n.to_string()));
        let mut scroll = Scroll::default();
        assert_eq!(shown(&mut scroll, &log, 4), ["PgUp older lines", "297", "298", "299"]);
        scroll.page_up();
        log.push("a line that takes two rows".into());
        let page = ["PgUp older lines", "295", "296", "PgDn newer lines"];
        assert_eq!(shown(&mut scroll, &log, 4), page);
        scroll.follow();
        log.push("last".into());
        assert_eq!(shown(&mut scroll, &log, 4)[3], "last");
        assert_eq!(log.lines.len(), MAX_LINES);
    }
}

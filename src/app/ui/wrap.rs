//! Breaks a line of text into the rows of a terminal.

use ratatui::buffer::CellWidth;
use ratatui::style::Style;
use ratatui::text::{Line, Span};

/// Wraps between words where possible. Unlike ratatui's wrapping, it indents every row after the
/// first, so that part of a message cannot look like a new message from somebody else.
pub(super) fn wrap(text: &str, width: u16, style: Style) -> Vec<Line<'static>> {
    let mut rows = Vec::new();
    let mut row = String::new();
    let mut used = 0;
    for word in text.split_inclusive(' ').map(Span::from) {
        let symbols = || word.styled_graphemes(style).map(|each| each.symbol);
        let columns = |symbol: &str| usize::from(symbol.cell_width());
        let length: usize = symbols().filter(|&symbol| symbol != " ").map(columns).sum();
        let mut needed = (length + 2 <= width.into()).then_some(length);
        for symbol in symbols() {
            if used > 2 && used + needed.take().unwrap_or(columns(symbol)) > width.into() {
                rows.push(Line::styled(std::mem::replace(&mut row, "  ".into()), style));
                used = 2;
            }
            row += symbol;
            used += columns(symbol);
        }
    }
    rows.push(Line::styled(row, style));
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_lines_wrap_between_words_where_they_can() {
        let rows = |text, width| {
            Vec::from_iter(wrap(text, width, Style::new()).iter().map(Line::to_string))
        };
        assert_eq!(rows("<ana> one two three", 12), ["<ana> one ", "  two three"]);
        assert_eq!(rows("東京東京東京", 7), ["東京東", "  京東", "  京"]);
    }
}

//! The verdicts on several captures: as rows, as a spreadsheet and as a page.

use std::path::{Path, PathBuf};

use ratatui::text::Span;

use super::plots::{self, escaped};
use super::printable;
use super::{grade, list};
use crate::app::inspect::{End, Finding, Grade, Outcome, rule_names};

pub(crate) struct Row {
    pub file: PathBuf,
    /// The grade, or the reason why the file could not be graded.
    pub grade: Result<Grade, String>,
    /// HTML.
    pub plots: String,
}

fn name_of(file: &Path) -> String {
    printable(file.as_os_str().as_encoded_bytes())
}

pub(crate) fn name_width(file: &Path) -> usize {
    Span::from(name_of(file)).width()
}

impl Row {
    pub fn passes(&self) -> bool {
        self.grade.as_ref().is_ok_and(|grade| grade.broken().next().is_none())
    }

    fn verdict(&self) -> &'static str {
        match self.grade {
            Err(_) => "error",
            Ok(_) if self.passes() => "pass",
            Ok(_) => "FAIL",
        }
    }

    /// Lists each broken rule with the end that broke it, or says why the file has no grade.
    fn faults(&self) -> String {
        let fault = |finding: &Finding| format!("{} ({})", finding.rule, list(&finding.ends));
        match &self.grade {
            Ok(grade) => Vec::from_iter(grade.broken().map(fault)).join("; "),
            Err(why) => printable(why.as_bytes()),
        }
    }

    fn optional_parts(&self, end: End) -> String {
        self.grade
            .as_ref()
            .ok()
            .and_then(|grade| grade.optional.get(&end))
            .map(list)
            .unwrap_or_default()
    }

    pub fn line(&self, width: usize) -> String {
        let parts = End::BOTH.map(|end| (end, self.optional_parts(end)));
        let shown = parts
            .iter()
            .filter(|(_, parts)| !parts.is_empty())
            .map(|(end, parts)| format!("[{end}: {parts}]"));
        let details: Vec<_> =
            std::iter::once(self.faults()).chain(shown).filter(|text| !text.is_empty()).collect();
        let padding = " ".repeat(width - name_width(&self.file));
        format!("{}{padding}  {:5}  {}", name_of(&self.file), self.verdict(), details.join("  "))
            .trim_end()
            .into()
    }
}

/// Returns the lines of a CSV file (RFC 4180), without line endings. Each rule has a column.
pub(crate) fn csv(rows: &[Row]) -> impl Iterator<Item = String> {
    let headings =
        ["file", "verdict", "faults", "optional parts of first", "optional parts of second"];
    let heading = headings.into_iter().chain(rule_names()).map(String::from).collect();
    let cells = move |row: &Row| {
        let mut cells = vec![name_of(&row.file), row.verdict().to_lowercase(), row.faults()];
        cells.extend(End::BOTH.map(|end| row.optional_parts(end)));
        cells.extend(row.grade.iter().flat_map(|grade| &grade.findings).map(|finding| {
            match finding.outcome {
                Outcome::Holds => "ok".into(),
                Outcome::NotShown => "not shown".into(),
                Outcome::Broken(packet) => format!(
                    "broken by {}: packet {packet}: {}",
                    list(&finding.ends),
                    finding.detail
                ),
            }
        }));
        cells.resize(headings.len() + rule_names().count(), String::new());
        cells
    };
    std::iter::once(heading)
        .chain(rows.iter().map(cells))
        .map(|cells: Vec<String>| Vec::from_iter(cells.iter().map(|cell| quoted(cell))).join(","))
}

/// Quotes a cell. One that begins like a formula gets an apostrophe, so no spreadsheet runs it.
fn quoted(cell: &str) -> String {
    let guard = if cell.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", cell.replace('"', "\"\""))
}

pub(crate) fn page(rows: &[Row]) -> String {
    let mut table = String::from(
        "<table>\n<tr><th>File<th>Verdict<th>Broken rules<th>Optional parts of first<th>Optional parts of second\n",
    );
    let mut sections = String::new();
    for (index, row) in rows.iter().enumerate() {
        let name = escaped(&name_of(&row.file));
        let verdict = row.verdict();
        let [first, second] = End::BOTH.map(|end| row.optional_parts(end));
        let faults = escaped(&row.faults());
        table += &format!(
            "<tr><td><a href=\"#file{index}\">{name}</a><td class=\"{}\">{verdict}<td>{faults}<td>{first}<td>{second}\n",
            verdict.to_lowercase()
        );
        let details = match &row.grade {
            Ok(grade) => grade::html(grade),
            Err(_) => format!("<p>{faults}</p>\n"),
        };
        let plots = &row.plots;
        sections += &format!("<h2 id=\"file{index}\">{name}: {verdict}</h2>\n{details}{plots}");
    }
    let passed = rows.iter().filter(|row| row.passes()).count();
    plots::document(
        "Verdicts",
        &format!("{passed} of {} files pass.", rows.len()),
        &format!("{table}</table>\n{sections}"),
    )
}

//! The verdicts on several captures: as rows, as a spreadsheet and as a page.

use std::path::{Path, PathBuf};

use ratatui::text::Span;

use super::plots::{self, escaped};
use super::printable;
use super::{grade, list};
use crate::app::inspect::{End, Finding, Grade, Outcome, rule_names};

const FIGURES: [&str; 3] = ["duration", "format", "score"];

pub(crate) struct Row {
    pub file: PathBuf,
    /// The grade, or the reason why the file could not be graded.
    pub grade: Result<Grade, String>,
    /// HTML.
    pub plots: String,
    /// Where the file's own page is written.
    pub page: Option<PathBuf>,
}

fn name_of(file: &Path) -> String {
    printable(file.as_os_str().as_encoded_bytes())
}

pub(crate) fn name_width(file: &Path) -> usize {
    Span::from(name_of(file)).width()
}

fn rules_and_ends<'a>(findings: impl Iterator<Item = &'a Finding>) -> String {
    let name = |finding: &Finding| format!("{} ({})", finding.rule, list(&finding.ends));
    Vec::from_iter(findings.map(name)).join("; ")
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
        match &self.grade {
            Ok(grade) => rules_and_ends(grade.broken()),
            Err(why) => printable(why.as_bytes()),
        }
    }

    fn remarks(&self) -> String {
        rules_and_ends(self.grade.iter().flat_map(Grade::remarks))
    }

    /// The cells under [`FIGURES`]. They are empty if the file has no grade.
    fn figures(&self) -> [String; 3] {
        let Ok(grade) = &self.grade else { return Default::default() };
        let seconds = grade::seconds(grade).map(|seconds| seconds.to_string());
        [seconds, grade::format(grade), Some(grade.score.to_string())]
            .map(Option::unwrap_or_default)
    }

    /// The rules and the plots as HTML, or the reason why there are none.
    fn details(&self) -> String {
        match &self.grade {
            Ok(grade) => grade::html(grade) + &self.plots,
            Err(_) => format!("<p>{}</p>\n", escaped(&self.faults())),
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
        let remarks = self.remarks();
        let remarks = if remarks.is_empty() { remarks } else { format!("REMARK on {remarks}") };
        let details: Vec<_> = [self.faults(), remarks]
            .into_iter()
            .chain(shown)
            .filter(|text| !text.is_empty())
            .collect();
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
    let heading = headings
        .into_iter()
        .chain(rule_names())
        .chain(FIGURES)
        .chain(["remarks", "page"])
        .map(String::from)
        .collect();
    let cells = move |row: &Row| {
        let mut cells = vec![name_of(&row.file), row.verdict().to_lowercase(), row.faults()];
        cells.extend(End::BOTH.map(|end| row.optional_parts(end)));
        cells.extend(row.grade.iter().flat_map(|grade| &grade.findings).map(|finding| {
            match finding.outcome {
                Outcome::Holds => "ok".into(),
                Outcome::NotShown => "not shown".into(),
                Outcome::Remark(packet) => format!(
                    "remark on {}: packet {packet}: {}",
                    list(&finding.ends),
                    finding.detail
                ),
                Outcome::Broken(packet) => format!(
                    "broken by {}: packet {packet}: {}",
                    list(&finding.ends),
                    finding.detail
                ),
            }
        }));
        cells.resize(headings.len() + rule_names().count(), String::new());
        cells.extend(row.figures());
        cells.extend([row.remarks(), row.page.as_deref().map(name_of).unwrap_or_default()]);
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

/// Returns a page that tells of this file alone.
pub(crate) fn own_page(row: &Row) -> String {
    let title = format!("{}: {}", name_of(&row.file), row.verdict());
    let note = match &row.grade {
        Ok(grade) => {
            let parts = grade.optional.iter().filter(|(_, parts)| !parts.is_empty());
            let parts =
                parts.map(|(end, parts)| format!(" Optional parts of {end}: {}.", list(parts)));
            let legend = "Only a broken rule lowers the score. A remark may be a fault, but a correct program could send the same.";
            format!("{legend}{}", String::from_iter(parts))
        }
        Err(_) => "The file could not be graded.".into(),
    };
    plots::document(&title, &note, &row.details())
}

pub(crate) fn page(rows: &[Row]) -> String {
    let mut table = String::from(
        "<table>\n<tr><th>File<th>Verdict<th>Score<th>Seconds<th>Format<th>Broken rules<th>Remarks<th>Optional parts of first<th>Optional parts of second\n",
    );
    let mut sections = String::new();
    for (index, row) in rows.iter().enumerate() {
        let name = escaped(&name_of(&row.file));
        let verdict = row.verdict();
        let [first, second] = End::BOTH.map(|end| row.optional_parts(end));
        let faults = escaped(&row.faults());
        let remarks = row.remarks();
        let [seconds, format, score] = row.figures();
        table += &format!(
            "<tr><td><a href=\"#file{index}\">{name}</a><td class=\"{}\">{verdict}<td>{score}<td>{seconds}<td>{format}<td>{faults}<td>{remarks}<td>{first}<td>{second}\n",
            verdict.to_lowercase()
        );
        sections += &format!("<h2 id=\"file{index}\">{name}: {verdict}</h2>\n{}", row.details());
    }
    let passed = rows.iter().filter(|row| row.passes()).count();
    plots::document(
        "Verdicts",
        &format!("{passed} of {} files pass.", rows.len()),
        &format!("{table}</table>\n{sections}"),
    )
}

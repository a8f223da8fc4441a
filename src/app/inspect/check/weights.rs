//! What each rule counts for in the score, and the spreadsheet that says so.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use super::findings::{Finding, Outcome, rule_names};
use crate::base::error::{Error, Result, invalid};
use crate::base::escape::printable;
use crate::base::text::Lines;

const MAX_FILE_SIZE: u64 = 1 << 20;
const MAX_WEIGHT: f64 = 1e6;
const DELIMITERS: [u8; 4] = *b",;\t|";

/// A rule that is not listed has the weight 1.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Weights(BTreeMap<&'static str, f64>);

struct Row {
    line: u64,
    cells: Vec<String>,
}

impl Weights {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || Self::parse(&text_of(File::open(path)?)?).map_err(invalid);
        read().map_err(|cause| Error::Read { path: path.into(), cause })
    }

    /// The share of all the weight that is in rules which are not broken, from 0 to 100.
    pub(super) fn score(&self, findings: &[Finding]) -> f64 {
        let kept = findings.iter().filter(|it| !matches!(it.outcome, Outcome::Broken(_)));
        let kept = kept.fold(0.0, |sum, finding| sum + self.of(finding.rule));
        (1000.0 * kept / self.total()).round() / 10.0
    }

    fn of(&self, rule: &str) -> f64 {
        self.0.get(rule).copied().unwrap_or(1.0)
    }

    fn total(&self) -> f64 {
        rule_names().map(|rule| self.of(rule)).sum()
    }

    fn parse(text: &str) -> Result<Self, String> {
        let rules_in = |rows: &Vec<Row>| rows.iter().filter(|row| row.rule().is_some()).count();
        let readings = DELIMITERS.map(|delimiter| rows_of(text, delimiter));
        let rows = readings.into_iter().rev().max_by_key(rules_in).unwrap_or_default();
        let mut weights = Self::default();
        let mut heading = None;
        for row in &rows {
            let at_line = |what: String| format!("line {}: {what}", row.line);
            let Some(rule) = row.rule() else {
                let has_begun = !weights.0.is_empty();
                if row.weight_column().is_some() {
                    heading = Some(row);
                } else if let Some(name) = row.unknown_rule(has_begun) {
                    let known = Vec::from_iter(rule_names()).join(", ");
                    let name = quoted(name);
                    return Err(at_line(format!("{name} is not a rule. The rules are: {known}")));
                }
                continue;
            };
            if weights.0.insert(rule, row.weight(rule, heading).map_err(at_line)?).is_some() {
                return Err(at_line(format!("\"{rule}\" has a weight already; keep one line")));
            }
        }
        if weights.0.is_empty() {
            return Err("it gives no weights; write a line such as pacing,2 for each rule".into());
        }
        if weights.total() == 0.0 {
            return Err("every weight is 0; give at least one rule a weight".into());
        }
        Ok(weights)
    }
}

fn text_of(file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    // These begin the files of Excel and LibreOffice.
    let is_workbook = bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0");
    if is_workbook || bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(invalid("it is not a list of weights; save the sheet as CSV"));
    }
    let mut lines = Lines::new(BufReader::new(&bytes[..]))?;
    let mut text = String::new();
    while let Some((line, _)) = lines.read()? {
        // The reader's line numbers go astray at empty lines.
        text += if line.is_empty() { "\"\"" } else { &line };
        text.push('\n');
    }
    Ok(text)
}

fn rows_of(text: &str, delimiter: u8) -> Vec<Row> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let row = |record: csv::StringRecord| Row {
        line: record.position().map_or(0, csv::Position::line),
        cells: record.iter().map(|cell| cell.trim().trim_matches(['"', '\'']).into()).collect(),
    };
    let rows = builder.from_reader(text.as_bytes()).into_records().flatten().map(row);
    rows.filter(|row| row.cells.first().is_none_or(|cell| !cell.starts_with('#'))).collect()
}

/// The cell's letters and digits in lower case, so that `RTCP_timing` names a rule.
fn folded(cell: &str) -> String {
    cell.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn quoted(cell: &str) -> String {
    format!("\"{}\"", printable(String::from_iter(cell.chars().take(60)).as_bytes()))
}

/// Reads a number with a decimal point or comma, and perhaps a percent sign.
fn number(cell: &str) -> Option<f64> {
    cell.trim_end_matches('%').trim_end().replace(',', ".").parse().ok()
}

impl Row {
    fn rule(&self) -> Option<&'static str> {
        let named = |cell: &String| rule_names().find(|rule| folded(rule) == folded(cell));
        self.cells.iter().find_map(named)
    }

    /// Which column holds the weights, if this is the row of headings.
    fn weight_column(&self) -> Option<usize> {
        let is_heading = |cell: &String| matches!(&*folded(cell), "weight" | "weights" | "points");
        self.cells.iter().position(is_heading).filter(|_| self.cells.len() > 1)
    }

    /// The name in a row that has no rule. Titles above the table and a total below it have none.
    fn unknown_rule(&self, has_begun: bool) -> Option<&str> {
        let filled = Vec::from_iter(self.cells.iter().filter(|cell| !cell.is_empty()));
        let name = filled.iter().find(|cell| number(cell).is_none())?;
        let has_weight = filled.iter().any(|cell| number(cell).is_some());
        let is_total = matches!(&*folded(name), "total" | "sum");
        ((has_begun || has_weight) && !is_total).then_some(name)
    }

    /// The weight is under its heading, or else it is the row's only number.
    fn weight(&self, rule: &str, heading: Option<&Self>) -> Result<f64, String> {
        let numbers = Vec::from_iter(self.cells.iter().filter(|cell| number(cell).is_some()));
        // An unquoted decimal comma makes the row longer than the headings.
        let heading = heading.filter(|heading| heading.cells.len() >= self.cells.len());
        let column = heading.and_then(Self::weight_column);
        let cell = match (column, &numbers[..]) {
            (Some(column), _) => self.cells.get(column),
            (None, []) => self.cells.get(1),
            (None, [cell]) => Some(*cell),
            (None, _) => {
                return Err(format!("\"{rule}\" has several numbers; keep one, such as 1.5"));
            }
        };
        let cell = cell.map_or("", String::as_str);
        if cell.split_once(',').is_some_and(|(whole, part)| whole != "0" && part.len() == 3) {
            return Err(format!(
                "{} can be read in two ways; write it with no comma",
                quoted(cell)
            ));
        }
        number(cell).filter(|weight| (0.0..=MAX_WEIGHT).contains(weight)).ok_or_else(|| {
            format!(
                "the weight of \"{rule}\" is {}, not a number from 0 to a million",
                quoted(cell)
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        for text in [
            "pacing,2.5\nRTCP timing,0",
            "sep=;\nLab 3\n;\nRule;Weight\nPacing;2,5\nrtcp_timing;0\nTotal;2,5",
            "# lab 3\n\"pacing\", 2.5 ,hard\n\"RTCP timing\",\"0,0\",",
            "no\tweight\trule\n1\t2.5%\tpacing\n2\t0\tRTCP  timing",
        ] {
            let expected = Weights([("pacing", 2.5), ("RTCP timing", 0.0)].into());
            assert_eq!(Weights::parse(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let zeros = String::from_iter(rule_names().map(|rule| format!("{rule},0\n")));
        for (text, words) in [
            ("pasing,2\nBYE,1", "line 1: \"pasing\" is not a rule. The rules are: ports,"),
            ("BYE,1\npasing", "line 2: \"pasing\" is not a rule"),
            ("BYE,1\nbye,2", "line 2: \"BYE\" has a weight already"),
            ("BYE,1,5", "several numbers"),
            ("rule,weight\nBYE,1,5", "several numbers"),
            ("BYE;1,000", "two ways"),
            ("BYE,-1", "\"-1\", not a number"),
            ("BYE,NaN", "not a number"),
            ("BYE,", "not a number"),
            ("rule,weight", "no weights"),
            (&zeros, "every weight is 0"),
        ] {
            let error = Weights::parse(text).unwrap_err();
            assert!(error.contains(words), "{text}: {error}");
        }
    }
}

//! `conf inspect --check` on several captures at once.

mod reports;

use std::fs;
use std::path::{Path, PathBuf};

use super::{Failure, Inspect, Inspection, grading, plots_of};
use crate::app::ui::class::{self, Row};
use crate::app::ui::{Console, json_text};
use crate::base::error::Error;

fn write(path: &Path, text: String) -> Result<(), Error> {
    fs::write(path, text).map_err(|cause| Error::Write { path: path.into(), cause })
}

/// Grades each file. A file that cannot be read gets a row with its error, and the rest go on.
pub(super) fn run(
    options: &Inspect,
    files: &[PathBuf],
    console: &mut Console,
) -> Result<(), Failure> {
    let (payloads, _) = options.types.load_any()?;
    let rubric = grading::rubric(options)?;
    let folder = options.grading.reports.as_deref();
    let pages = folder.map(|folder| reports::prepare(folder, files, options)).transpose()?;
    let mut pages = pages.into_iter().flatten();
    // `Some(None)` is standard output.
    let csv = options.grading.csv.as_ref().map(|_| options.grading.csv_file());
    let width = files.iter().map(|file| class::name_width(file)).max().unwrap_or(0);
    let mut rows = Vec::new();
    for file in files {
        let mut row = Row {
            file: file.clone(),
            grade: Err(String::new()),
            plots: String::new(),
            page: pages.next(),
        };
        let mut json = serde_json::json!({});
        let mut inspect = || {
            let inspection = Inspection::open(file, &payloads, console)?;
            let streams = inspection.choose(options)?;
            let grade = inspection.grade_by(&rubric, options, &streams)?;
            json = inspection.report(&streams, Some(&grade)).json();
            if options.html.is_some() || row.page.is_some() {
                row.plots =
                    plots_of(options, &inspection, &streams, "h3", &mut drop).unwrap_or_default();
            }
            Ok(grade)
        };
        row.grade = inspect().map_err(|failure: Failure| failure.to_string());
        if let Some(page) = &row.page {
            write(page, class::own_page(&row))?;
            json["page"] = page.to_string_lossy().into();
        }
        if options.html.is_none() {
            row.plots = String::new();
        }
        if options.json {
            json["file"] = file.to_string_lossy().into();
            json["error"] = row.grade.as_ref().err().cloned().into();
            console.say(json_text(&json));
        } else if csv != Some(None) {
            console.say(row.line(width));
        }
        rows.push(row);
    }

    match csv {
        Some(Some(path)) => write(path, class::csv(&rows).map(|line| line + "\r\n").collect())?,
        Some(None) => class::csv(&rows).for_each(|line| console.say(line)),
        None => {}
    }
    if let Some(path) = &options.html {
        write(path, class::page(&rows))?;
    }
    match rows.iter().filter(|row| !row.passes()).count() {
        0 => Ok(()),
        failed => Err(Failure::Verdict(format!("{failed} of {} files did not pass", rows.len()))),
    }
}

//! `--reports`: a file for each student's own page.

use std::collections::HashSet;
use std::env;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use super::{Failure, Inspect};
use crate::app::cli::files;
use crate::base::error::Error;

/// In bytes. File systems allow 255, and a number and `.html` may be added.
const MAX_NAME: usize = 200;
const PAGE_START: &[u8] = b"<!doctype html>";

/// Makes the folder, and returns a page's path for each capture. None of them holds anything but an
/// earlier page.
pub(super) fn prepare(
    folder: &Path,
    captures: &[PathBuf],
    options: &Inspect,
) -> Result<Vec<PathBuf>, Failure> {
    fs::create_dir_all(folder).map_err(|cause| Error::Write { path: folder.into(), cause })?;
    let here = env::current_dir().unwrap_or_default();
    let pages = Vec::from_iter(names(captures, &here).iter().map(|name| folder.join(name)));
    let mut others = options.grading.files_written();
    others.push(("--html", options.html.as_deref()));
    others.extend(captures.iter().map(|file| ("the capture", Some(file.as_path()))));
    for page in &pages {
        files::check_distinct(&others, &[("--reports", Some(page))])?;
        if page.exists() && !is_page(page) {
            return Err(Failure::Usage(format!(
                "--reports would overwrite {}, which is not a page; choose another folder",
                page.display()
            )));
        }
    }
    Ok(pages)
}

/// An empty file counts, since a full disk may have left it.
fn is_page(path: &Path) -> bool {
    let mut start = Vec::new();
    let mut read = |file: File| file.take(PAGE_START.len() as u64).read_to_end(&mut start);
    path.is_file() && File::open(path).and_then(&mut read).is_ok() && PAGE_START.starts_with(&start)
}

/// Names that differ even where the file system ignores case.
fn names(captures: &[PathBuf], here: &Path) -> Vec<String> {
    let mut taken = HashSet::new();
    let name = |capture: &PathBuf| {
        let stem = stem(capture.strip_prefix(here).unwrap_or(capture));
        let mut name = format!("{stem}.html");
        let mut number = 1;
        while !taken.insert(name.to_lowercase()) {
            number += 1;
            name = format!("{stem}~{number}.html");
        }
        name
    };
    captures.iter().map(name).collect()
}

/// The path as one word that is safe in a shell and in a link. Its folders are kept, because they
/// often name the student.
fn stem(capture: &Path) -> String {
    let parts = capture.components().filter_map(|part| match part {
        Component::Normal(name) => Some(name.to_string_lossy()),
        _ => None,
    });
    let safe = |it: char| if it.is_alphanumeric() || ".-".contains(it) { it } else { '_' };
    let whole = String::from_iter(Vec::from_iter(parts).join("-").chars().map(safe));
    let end = &whole[whole.ceil_char_boundary(whole.len().saturating_sub(MAX_NAME))..];
    match end.trim_start_matches(['.', '-']) {
        "" => "capture".into(),
        stem => stem.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_safe_and_all_differ() {
        let long = "é".repeat(300);
        let shortened = format!("{}.html", "é".repeat(100));
        let (captures, expected): (Vec<PathBuf>, Vec<&str>) = [
            ("ana/call.rtp", "ana-call.rtp.html"),
            ("/lab/ben/call.rtp", "ben-call.rtp.html"),
            ("Ana-call.rtp", "Ana-call.rtp~2.html"),
            ("ana-call.rtp~2", "ana-call.rtp_2.html"),
            ("../../.José $(x)\n.rtp", "José___x__.rtp.html"),
            ("-", "capture.html"),
            (&long, &shortened),
        ]
        .into_iter()
        .map(|(capture, name)| (capture.into(), name))
        .unzip();
        assert_eq!(names(&captures, Path::new("/lab")), expected);
    }
}

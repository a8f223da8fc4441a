//! Moves an earlier file aside, under a name that tells when it was last written.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

/// How many files may have one name and one date.
const MAX_NAMESAKES: u32 = 1000;

/// Returns the file's new path, or `None` if there was nothing to keep. Of a link, its target moves.
pub(super) fn move_aside(path: &Path) -> io::Result<Option<PathBuf>> {
    let Some(about) = fs::metadata(path).ok().filter(|about| about.is_file() && about.len() > 0)
    else {
        return Ok(None);
    };
    let file = if path.is_symlink() { fs::canonicalize(path)? } else { path.into() };
    let date = utc_date(about.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default());
    let mut names = (1..=MAX_NAMESAKES).map(|number| dated_name(&file, &date, number));
    let moved = match names.find(|name| name.symlink_metadata().is_err()) {
        Some(name) => fs::rename(&file, &name).map(|()| Some(name)),
        None => Err(io::ErrorKind::AlreadyExists.into()),
    };
    moved.map_err(|cause| {
        let text =
            format!("the file that is there cannot be moved aside ({cause}); move it yourself");
        io::Error::new(cause.kind(), text)
    })
}

/// The extension stays last, so that programs still know the format.
fn dated_name(file: &Path, date: &str, number: u32) -> PathBuf {
    let mut name = OsString::from(file.file_stem().unwrap_or_default());
    name.push(if number == 1 { format!("-{date}") } else { format!("-{date}-{number}") });
    if let Some(extension) = file.extension() {
        name.push(".");
        name.push(extension);
    }
    file.with_file_name(name)
}

/// As in `2026-03-01T142500Z`. Some file systems allow no colon.
fn utc_date(since_1970: Duration) -> String {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let seconds = since_1970.as_secs() % 86_400;
    let days = since_1970.as_secs() / 86_400;
    let mut year = 1970 + 400 * (days / DAYS_IN_400_YEARS);
    let mut month = 1;
    let mut day = days % DAYS_IN_400_YEARS;
    while let Some(rest) = day.checked_sub(days_in(year, month)) {
        day = rest;
        year += month / 12;
        month = month % 12 + 1;
    }
    let time = format!("{:02}{:02}{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    format!("{year}-{month:02}-{:02}T{time}Z", day + 1)
}

fn days_in(year: u64, month: u64) -> u64 {
    let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    match month {
        2 => 28 + u64::from(is_leap),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_calendar() {
        for (seconds, date) in [
            (0, "1970-01-01T000000Z"),
            (951_868_799, "2000-02-29T235959Z"),
            (1_798_761_599, "2026-12-31T235959Z"),
            (4_107_542_400, "2100-03-01T000000Z"),
            (253_402_300_799, "9999-12-31T235959Z"),
        ] {
            assert_eq!(utc_date(Duration::from_secs(seconds)), date);
        }
    }
}

//! Moves an earlier file aside, under a name that tells when it was last written.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{fs, io};

use crate::base::date::utc_date;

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

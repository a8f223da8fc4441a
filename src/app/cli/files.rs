//! Stops a command from overwriting a file that it also reads or writes through another option.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::Failure;

/// An option and the file that it names, if it names one.
pub(super) type Named<'a> = (&'static str, Option<&'a Path>);

pub(super) fn check_distinct(read: &[Named<'_>], written: &[Named<'_>]) -> Result<(), Failure> {
    for (index, &(writer, path)) in written.iter().enumerate() {
        let Some((path, target)) = path.and_then(|path| Some((path, identity(path)?))) else {
            continue;
        };
        for &(other, other_path) in read.iter().chain(&written[..index]) {
            if other_path.and_then(identity).as_ref() == Some(&target) {
                let path = path.display();
                return Err(Failure::Usage(format!(
                    "{writer} {path} is the same file as {other}, and would overwrite it"
                )));
            }
        }
    }
    Ok(())
}

/// Identifies a file by device and inode, which are the same for all its names and links. A file
/// that does not exist yet is identified by its folder and its name.
fn identity(path: &Path) -> Option<(u64, u64, Option<OsString>)> {
    if let Ok(file) = fs::metadata(path) {
        // /dev/null holds nothing to overwrite, nor does a socket that is both input and output.
        let holds_nothing = file.file_type().is_socket() || file.file_type().is_char_device();
        return (!holds_nothing).then_some((file.dev(), file.ino(), None));
    }
    let folder = fs::metadata(Path::new(".").join(path.parent()?)).ok()?;
    Some((folder.dev(), folder.ino(), Some(path.file_name()?.into())))
}

pub(super) fn has_extension(path: &Path, wanted: &[&str]) -> bool {
    path.extension()
        .is_some_and(|extension| wanted.iter().any(|wanted| extension.eq_ignore_ascii_case(wanted)))
}

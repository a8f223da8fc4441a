//! Files that are changed, and not only added to. Their folder is made when it is first needed.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;

/// Only the owner can read the file.
pub(super) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = make_folder(path)?;
    let draft = path.with_added_extension("new");
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder)?.sync_all()
}

/// `record` holds an offset, whether the file is to end after the bytes, and the bytes.
pub(super) fn patch(path: &Path, file: &mut Option<File>, record: &[u8]) -> io::Result<()> {
    let Some((&offset, [is_end, bytes @ ..])) = record.split_first_chunk() else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let file = match file {
        Some(file) => file,
        None => file.insert(make_folder(path).and_then(|_| File::create(path))?),
    };
    let offset = u64::from_le_bytes(offset);
    file.write_all_at(bytes, offset)?;
    if *is_end != 0 { file.set_len(offset + bytes.len() as u64) } else { Ok(()) }
}

fn make_folder(file: &Path) -> io::Result<&Path> {
    let folder = file.parent().ok_or(io::ErrorKind::InvalidInput)?;
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map(|()| folder)
}

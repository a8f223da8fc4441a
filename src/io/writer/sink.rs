//! The file, pipe or device behind a writer. Any call here may block.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{AccessFlags, eaccess};

use super::backup::move_aside;
use super::in_place::{patch, replace};
use super::{Amount, Content, FileFormat};

pub(crate) const STANDARD_OUTPUT: &str = "/dev/stdout";
const MAX_FILE_BATCH: usize = 1 << 16;
/// A pipe takes a write of up to `PIPE_BUF` whole or not at all.
const MAX_STREAM_BATCH: usize = 4096;

/// What becomes of a regular file that is there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    Replace,
    MoveAside,
}

pub(super) struct Sink {
    path: PathBuf,
    format: Arc<dyn FileFormat>,
    kind: Kind,
}

enum Kind {
    /// `None` until the file can be made.
    Regular(Option<Regular>),
    /// `None` until it has a reader.
    NamedPipe(Option<Pipe>),
    /// A device, or a descriptor that this process was given.
    Inherited(Pipe),
    Snapshot,
    Durable,
    /// `None` until the first change.
    Patched(Option<File>),
}

impl Sink {
    /// Also returns the new name of an existing file, if that was moved aside.
    pub fn create(
        path: &Path,
        format: Arc<dyn FileFormat>,
        existing: Existing,
    ) -> io::Result<(Self, Option<PathBuf>)> {
        let is_descriptor = ["/dev/fd", "/proc"].iter().any(|folder| path.starts_with(folder));
        let mut moved_to = None;
        let kind = match fs::metadata(path).map(|about| about.file_type()) {
            _ if format.content() == Content::Snapshot => Kind::Snapshot,
            _ if format.content() == Content::Durable => Kind::Durable,
            _ if format.content() == Content::Patches => Kind::Patched(None),
            // Standard output may be a socket, which cannot be opened by name.
            _ if path == STANDARD_OUTPUT => {
                Kind::Inherited(Pipe::new(io::stdout().as_fd().try_clone_to_owned()?.into()))
            }
            Ok(kind) if kind.is_fifo() => {
                eaccess(path, AccessFlags::W_OK)?;
                Kind::NamedPipe(None)
            }
            Ok(kind) if !kind.is_file() => Kind::Inherited(Pipe::new(File::create(path)?)),
            _ => {
                if existing == Existing::MoveAside && !is_descriptor {
                    moved_to = move_aside(path)?;
                }
                match Regular::create(path, &*format) {
                    Ok(mut file) => {
                        let _the_thread_tries_again = file.write(&*format, &[], 0);
                        Kind::Regular(Some(file))
                    }
                    Err(error) if is_disk_full(&error) => Kind::Regular(None),
                    Err(error) => return Err(error),
                }
            }
        };
        Ok((Self { path: path.into(), format, kind }, moved_to))
    }

    pub fn inherited(file: File, format: Arc<dyn FileFormat>) -> Self {
        Self { path: PathBuf::new(), format, kind: Kind::Inherited(Pipe::new(file)) }
    }

    pub fn is_stream(&self) -> bool {
        !matches!(self.kind, Kind::Regular(_) | Kind::Durable | Kind::Patched(_))
    }

    pub fn needs_reader(&self) -> bool {
        matches!(self.kind, Kind::NamedPipe(None))
    }

    /// Whether the last batch was written in part.
    pub fn is_in_batch(&self) -> bool {
        matches!(&self.kind, Kind::NamedPipe(Some(pipe)) | Kind::Inherited(pipe) if !pipe.unsent.is_empty())
    }

    pub fn max_batch(&self) -> usize {
        match self.kind {
            Kind::Regular(_) => MAX_FILE_BATCH,
            Kind::NamedPipe(_) | Kind::Inherited(_) => MAX_STREAM_BATCH,
            Kind::Snapshot | Kind::Durable | Kind::Patched(_) => 0,
        }
    }

    pub fn wait_for_reader(&mut self) -> io::Result<()> {
        if let Kind::NamedPipe(pipe @ None) = &mut self.kind {
            *pipe = Some(Pipe::new(File::options().write(true).open(&self.path)?));
        }
        Ok(())
    }

    /// Lets go of a file that has been removed, and returns what it held. With `must_reopen`, also
    /// lets go of one that has been renamed.
    pub fn follow_path(&mut self, must_reopen: bool) -> Option<Amount> {
        let Kind::Regular(current) = &mut self.kind else { return None };
        let about = current.as_ref()?.file.metadata().ok()?;
        let is_same = |named: Metadata| (named.dev(), named.ino()) == (about.dev(), about.ino());
        if about.nlink() == 0 {
            return current.take().map(|removed| removed.written);
        }
        current.take_if(|_| must_reopen && !fs::metadata(&self.path).is_ok_and(is_same));
        None
    }

    /// `batch` holds so many `records`. After a failure, none of them counts as written.
    pub fn write(&mut self, batch: &[u8], records: u64, is_last: bool) -> io::Result<()> {
        let format = &*self.format;
        // A stream's header cannot be corrected, and sound has no rate until it begins.
        let is_too_early = format.content() == Content::Sound && records == 0 && !is_last;
        match &mut self.kind {
            Kind::Regular(Some(file)) => file.write(format, batch, records),
            Kind::Regular(missing) => {
                move_aside(&self.path)?;
                missing.insert(Regular::create(&self.path, format)?).write(format, batch, records)
            }
            Kind::NamedPipe(_) | Kind::Inherited(_) if is_too_early => Ok(()),
            Kind::NamedPipe(pipe) => {
                let written = pipe.as_mut().map_or(Ok(()), |pipe| pipe.write(format, batch));
                written.inspect_err(|_| *pipe = None)
            }
            Kind::Inherited(pipe) => pipe.write(format, batch),
            Kind::Snapshot | Kind::Durable | Kind::Patched(_) if records == 0 => Ok(()),
            Kind::Durable => replace(&self.path, batch),
            Kind::Patched(file) => patch(&self.path, file, batch),
            Kind::Snapshot => fs::write(&self.path, batch),
        }
    }

    /// Forgets a batch that was written in part.
    pub fn abandon_batch(&mut self) {
        if let Kind::Inherited(pipe) = &mut self.kind {
            pipe.unsent.clear();
        }
    }
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

struct Regular {
    file: File,
    /// Its size after our last write.
    size: u64,
    written: Amount,
}

impl Regular {
    fn create(path: &Path, format: &dyn FileFormat) -> io::Result<Self> {
        // Appending leaves no hole in a log that is truncated. It would also append a header's update.
        let appends = format.content() == Content::Log;
        let file =
            File::options().write(true).append(appends).create(true).truncate(false).open(path)?;
        file.set_len(0)?;
        Ok(Self { file, size: 0, written: Amount::default() })
    }

    fn write(&mut self, format: &dyn FileFormat, batch: &[u8], records: u64) -> io::Result<()> {
        let mut size = self.file.seek(SeekFrom::End(0))?;
        // logrotate has copied and truncated the file, which then needs a new header. One batch may
        // have slipped in before that.
        if size < self.size {
            self.written = Amount::default();
            if size <= MAX_FILE_BATCH as u64 && !format.header(Some(0)).is_empty() {
                self.file.set_len(0)?;
                size = self.file.seek(SeekFrom::Start(0))?;
            }
        }
        self.size = size;
        let header = if size == 0 { format.header(Some(0)) } else { Vec::new() };
        if let Err(error) = self.file.write_all(&header).and_then(|()| self.file.write_all(batch)) {
            let _a_cut_record_may_stay = self.file.set_len(size);
            return Err(error);
        }
        self.size += (header.len() + batch.len()) as u64;
        self.written += Amount { records, bytes: batch.len() as u64 };
        if format.content() == Content::Sound {
            // The batch is written, so it must not be repeated. The next one updates the header again.
            let _is_behind_for_now =
                self.file.write_all_at(&format.header(Some(self.written.bytes)), 0);
        }
        Ok(())
    }
}

struct Pipe {
    file: File,
    has_header: bool,
    /// The rest of a batch.
    unsent: Vec<u8>,
}

impl Pipe {
    fn new(file: File) -> Self {
        Self { file, has_header: false, unsent: Vec::new() }
    }

    fn write(&mut self, format: &dyn FileFormat, batch: &[u8]) -> io::Result<()> {
        if self.unsent.is_empty() {
            if !std::mem::replace(&mut self.has_header, true) {
                self.unsent = format.header(None);
            }
            self.unsent.extend(batch);
        }
        while !self.unsent.is_empty() {
            match self.file.write(&self.unsent) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(size) => drop(self.unsent.drain(..size)),
                // Another program may have made a shared descriptor non-blocking.
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    let _the_write_will_tell = poll(
                        &mut [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)],
                        PollTimeout::NONE,
                    );
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

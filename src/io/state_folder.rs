//! The folder of `conf serve --state`: the directory of rooms, and the recordings.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::writer::{Changes, Content, Writer, Writers};
use crate::base::error::{Error, Result};
use crate::endpoint::room::Directory;
use crate::endpoint::{RecordingEvent, RoomId};

const DIRECTORY: &str = "rooms.json";
const RECORDINGS: &str = "recordings";
const MANIFEST: &str = "manifest.json";
const MAX_NAMESAKES: u32 = 1000;

pub(crate) struct RecordingFiles {
    pub folder: PathBuf,
    pub writers: HashMap<String, Writer>,
}

pub(crate) struct StateFolder {
    path: PathBuf,
    /// Holds the lock that keeps a second server out.
    _folder: File,
    /// `None` until the directory is first stored.
    pub directory: Option<Writer>,
    /// The last recording of each room.
    pub recordings: HashMap<RoomId, RecordingFiles>,
}

impl StateFolder {
    /// Makes the folder if it is missing. Returns what is stored in it too.
    pub fn open(path: &Path) -> Result<(Self, Directory)> {
        let failure = |cause| Error::Write { path: path.into(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failure)?;
        let path = fs::canonicalize(path).map_err(failure)?;
        nix::unistd::eaccess(&path, nix::unistd::AccessFlags::W_OK)
            .map_err(|errno| failure(errno.into()))?;
        let folder = File::open(&path).map_err(failure)?;
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(failure(std::io::Error::other(
                "another server uses it; give each its own --state",
            )));
        }
        let file = path.join(DIRECTORY);
        let directory = match fs::read_to_string(&file) {
            Ok(text) => Directory::parse(text.trim_start_matches('\u{feff}')),
            Err(error) if error.kind() == ErrorKind::NotFound && !file.is_symlink() => {
                Ok(Directory::default())
            }
            Err(error) => Err(error.to_string()),
        };
        let directory = directory.map_err(|cause| Error::State { path: file, cause })?;
        Ok((Self { path, _folder: folder, directory: None, recordings: HashMap::new() }, directory))
    }

    pub fn store(&mut self, directory: &str, files: &mut Writers) -> Result<()> {
        let writer = match &mut self.directory {
            Some(writer) => writer,
            none => none.insert(
                files.create(&self.path.join(DIRECTORY), Arc::new(Changes(Content::Durable)))?,
            ),
        };
        writer.write(directory.as_bytes());
        Ok(())
    }

    pub fn record(
        &mut self,
        room: RoomId,
        event: &RecordingEvent,
        files: &mut Writers,
    ) -> Result<()> {
        if let RecordingEvent::Started(name) = event {
            let folder = self.unused_folder(name);
            self.recordings.insert(room, RecordingFiles { folder, writers: HashMap::new() });
        }
        let Some(recording) = self.recordings.get_mut(&room) else { return Ok(()) };
        match event {
            RecordingEvent::Started(_) => {}
            RecordingEvent::Sound(file, patch) => {
                recording.writer(file, Content::Patches, files)?.patch(patch)
            }
            RecordingEvent::Manifest(text) => {
                recording.writer(MANIFEST, Content::Durable, files)?.write(text.as_bytes())
            }
            RecordingEvent::Ended => recording.writers.values().for_each(Writer::finish),
        }
        Ok(())
    }

    /// Two recordings may start in one second.
    fn unused_folder(&self, name: &str) -> PathBuf {
        let folder = |name: &str| self.path.join(RECORDINGS).join(name);
        let numbered = (2..MAX_NAMESAKES).map(|number| folder(&format!("{name}-{number}")));
        [folder(name)]
            .into_iter()
            .chain(numbered)
            .find(|path| !path.exists())
            .unwrap_or(folder(name))
    }
}

impl RecordingFiles {
    fn writer(&mut self, name: &str, content: Content, files: &mut Writers) -> Result<&Writer> {
        if !self.writers.contains_key(name) {
            let writer = files.create(&self.folder.join(name), Arc::new(Changes(content)))?;
            self.writers.insert(name.into(), writer);
        }
        Ok(&self.writers[name])
    }
}

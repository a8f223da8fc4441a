//! Reading a pipe on a thread of its own, since a writer that pauses must not stall the call.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::splitter::Splitter;
use super::wav::WavReader;
use super::{Decode, Piece, ReadOptions, STANDARD_INPUT, decoder_for, empty, first_bytes};
use crate::media::frames::Frames;

const MAX_PIECES_AHEAD: usize = 64;
/// How long the start of a call waits for a pipe's first sound, so as to begin with it. A named pipe
/// may have no writer at all.
const MAX_START_DELAY: Duration = Duration::from_secs(2);
const MAX_NAMED_START_DELAY: Duration = Duration::from_millis(100);

type Message = (io::Result<Piece>, Frames);

pub(super) struct PipeReader {
    pieces: Receiver<Message>,
    /// How long the next read may wait.
    patience: Duration,
}

impl PipeReader {
    pub fn open(path: &Path, options: ReadOptions) -> io::Result<Self> {
        // A pipe that the shell has made, such as /dev/fd/63, leads to no real path.
        let is_named = path != STANDARD_INPUT
            && fs::canonicalize(path)
                .and_then(fs::metadata)
                .is_ok_and(|about| about.file_type().is_fifo());
        let file = match path == STANDARD_INPUT {
            true => io::stdin().as_fd().try_clone_to_owned()?.into(),
            false => open_without_waiting(path)?,
        };
        let (sender, pieces) = sync_channel(MAX_PIECES_AHEAD);
        let reopens = is_named && !options.ends_with_writer;
        let reading = Reading { path: path.into(), options, reopens, sender };
        thread::Builder::new().name("read-ahead".into()).spawn(move || reading.run(file))?;
        Ok(Self {
            pieces,
            patience: if is_named { MAX_NAMED_START_DELAY } else { MAX_START_DELAY },
        })
    }
}

impl Decode for PipeReader {
    fn read(&mut self, out: &mut Frames) -> io::Result<Piece> {
        match self.pieces.recv_timeout(std::mem::take(&mut self.patience)) {
            Ok((piece, sound)) => {
                *out = sound;
                piece
            }
            Err(RecvTimeoutError::Timeout) => Ok(Piece::Pending),
            Err(RecvTimeoutError::Disconnected) => Ok(Piece::End),
        }
    }

    fn outlasts_errors(&self) -> bool {
        true
    }
}

/// Opening a named pipe as usual would wait for its writer. Reads from the result do wait.
fn open_without_waiting(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(file)
}

/// The thread's side. Its methods return `None` once nobody takes the sound.
struct Reading {
    path: PathBuf,
    options: ReadOptions,
    /// Whether another writer may follow the one that has closed the pipe.
    reopens: bool,
    sender: SyncSender<Message>,
}

impl Reading {
    fn run(&self, mut file: File) -> Option<()> {
        loop {
            // With no writer yet, a read would report the end at once.
            let _the_read_will_tell =
                poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            let has_played = match (file.try_clone(), self.options.raw) {
                (Ok(pipe), Some(raw)) => {
                    self.play(Ok(Box::new(WavReader::raw(pipe, raw)))).map(|()| true)?
                }
                (Ok(pipe), None) => self.play_files(Splitter::new(pipe))?,
                (Err(error), _) => return self.play(Err(error)),
            };
            if !self.reopens {
                return if has_played { None } else { self.play(Err(empty())) };
            }
            // The old descriptor stays open until there is a new one, so that no writer is turned away.
            file = match open_without_waiting(&self.path) {
                Ok(next) if next.metadata().is_ok_and(|about| about.file_type().is_fifo()) => next,
                Ok(_) => return None,
                Err(error) => return self.play(Err(error)),
            };
        }
    }

    /// Returns whether there was any file.
    fn play_files(&self, mut splitter: Splitter) -> Option<bool> {
        let mut has_played = false;
        loop {
            match splitter
                .next_file()
                .and_then(|more| more.then(|| first_bytes(&mut splitter)).transpose())
            {
                Ok(None) => return Some(has_played),
                // Only a tag came before the next file.
                Ok(Some(magic)) if magic.is_empty() => continue,
                Ok(Some(magic)) => {
                    self.play(decoder_for(&self.path, magic, splitter.clone(), None))?
                }
                Err(error) => return self.play(Err(error)).and(None),
            }
            has_played = true;
        }
    }

    fn play(&self, decoder: io::Result<Box<dyn Decode>>) -> Option<()> {
        let send = |piece, samples| self.sender.send((piece, samples)).ok();
        let mut decoder = match decoder {
            Ok(decoder) => decoder,
            Err(error) => return send(Err(error), Frames::default()),
        };
        loop {
            let mut samples = Frames::default();
            match decoder.read(&mut samples) {
                Ok(Piece::Sound) => send(Ok(Piece::Sound), samples)?,
                Ok(_) => return send(Ok(Piece::EndOfFile), samples),
                Err(error) => return send(Err(error), samples),
            }
        }
    }
}

//! Every file and stream that a call writes goes through a [`Writer`]: a bounded queue of records,
//! and a thread that empties it. So a full disk or a stalled pipe never holds up the sound.
//!
//! A record is written whole or not at all. What cannot be written waits in the queue and is tried
//! again. What does not fit there is counted and left out.

mod backup;
mod in_place;
mod list;
mod queue;
mod shared;
mod sink;
#[cfg(test)]
mod tests;
mod worker;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

pub(crate) use list::Writers;
pub(crate) use queue::Amount;
use queue::Queue;
use shared::{Activity, MIN_STALL, Shared, State};
use sink::Sink;
pub(crate) use sink::{Existing, STANDARD_OUTPUT};

use crate::base::error::{Error, Result};
use crate::endpoint::{Notice, Patch};

/// The queue's limits in bytes. The first is about three minutes of sound at 48 kHz.
const MAX_QUEUED_FOR_FILE: usize = 16 << 20;
const MAX_QUEUED_FOR_STREAM: usize = 1 << 20;
/// At the end, how long a stalled reader may delay the exit, and a slow one or a slow disk.
const MAX_STALL_AT_CLOSE: Duration = Duration::from_secs(1);
const MAX_CLOSING_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Leaves out new records when the queue is full, so that a call never waits.
    RealTime,
    /// Waits for a slow reader, for commands whose output must be complete.
    Patient,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    Log,
    /// Its header tells its length, and it is of no use to a reader who comes late.
    Sound,
    /// Each record replaces the whole file.
    Snapshot,
    /// The same, in one step and through to the disk, so that a crash leaves the old file or the new.
    Durable,
    /// Each record is a change from [`Writer::patch`].
    Patches,
}

/// What a writer knows of a file's format.
pub(crate) trait FileFormat: Send + Sync {
    fn content(&self) -> Content {
        Content::Log
    }

    /// The start of a file with `length` bytes of records, or of a stream. Its size does not depend
    /// on that number.
    fn header(&self, _length: Option<u64>) -> Vec<u8> {
        Vec::new()
    }

    /// Puts an amount in words, such as "12 packets".
    fn describe(&self, amount: Amount) -> String;
}

/// A file whose records are changes to it.
pub(crate) struct Changes(pub Content);

impl FileFormat for Changes {
    fn content(&self) -> Content {
        self.0
    }

    fn describe(&self, amount: Amount) -> String {
        amount.count_as("change")
    }
}

/// Text with no header.
pub(crate) struct TextLines;

impl FileFormat for TextLines {
    fn describe(&self, amount: Amount) -> String {
        amount.count_as("line")
    }
}

#[derive(Clone)]
pub(crate) struct Writer(Arc<Shared>);

impl Writer {
    /// Fails if the path is at fault. A disk that is only full is not.
    pub fn create(
        path: &Path,
        format: Arc<dyn FileFormat>,
        existing: Existing,
        urgency: Urgency,
    ) -> Result<Self> {
        let failure = |cause| Error::Write { path: path.into(), cause };
        let (sink, moved_to) = Sink::create(path, format.clone(), existing).map_err(failure)?;
        let name = if path == STANDARD_OUTPUT {
            "standard output".into()
        } else {
            path.display().to_string()
        };
        let writer = Self::start(name.clone(), sink, format, urgency)?;
        let moved =
            moved_to.map(|to| Notice::FileMovedAside { file: name, to: to.display().to_string() });
        writer.0.lock().notices.extend(moved);
        Ok(writer)
    }

    /// For standard output and standard error.
    pub fn for_console(file: File, urgency: Urgency) -> io::Result<Self> {
        let format = Arc::new(TextLines);
        Self::start("the console".into(), Sink::inherited(file, format.clone()), format, urgency)
    }

    fn start(
        name: String,
        sink: Sink,
        format: Arc<dyn FileFormat>,
        urgency: Urgency,
    ) -> io::Result<Self> {
        let state = Mutex::new(State {
            queue: Queue::default(),
            waiting_since: Instant::now(),
            left_out: Amount::default(),
            trouble: None,
            has_failed: false,
            notices: Vec::new(),
            thread: Activity::Writing,
            must_reopen: false,
            must_close: false,
            must_finish: false,
        });
        let is_stream = sink.is_stream();
        let shared =
            Arc::new(Shared { name, format, urgency, is_stream, state, changed: Condvar::new() });
        let writer = Self(shared.clone());
        thread::Builder::new().name("writer".into()).spawn(move || shared.write_to(sink))?;
        Ok(writer)
    }

    /// Whether it writes to a pipe or a device, and not to a file.
    pub fn is_stream(&self) -> bool {
        self.0.is_stream
    }

    pub fn is_idle(&self) -> bool {
        self.0.lock().queue.is_empty()
    }

    /// Fails once anything could not be written.
    pub fn check(&self) -> Result<()> {
        let state = self.0.lock();
        let Some(trouble) = state.trouble.as_ref().filter(|_| state.has_failed) else {
            return Ok(());
        };
        Err(Error::Write {
            path: (&self.0.name).into(),
            cause: io::Error::other(trouble.cause.clone()),
        })
    }

    pub fn write(&self, record: &[u8]) {
        let shared = &*self.0;
        let max_queued = if shared.is_stream { MAX_QUEUED_FOR_STREAM } else { MAX_QUEUED_FOR_FILE };
        let is_full = |state: &State| state.queue.amount().bytes >= max_queued as u64;
        let is_patient = shared.urgency == Urgency::Patient;
        let mut state =
            shared.wait(shared.lock(), Duration::MAX, |state| is_patient && is_full(state));
        let is_unheard = state.thread == Activity::AwaitingReader
            && shared.format.content() == Content::Sound
            && state.trouble.as_ref().is_some_and(|trouble| trouble.is_current);
        if is_unheard {
            state.discard_queue();
        }
        if is_unheard || is_full(&state) {
            state.left_out += Amount::of(record);
            return shared.note_stall(&mut state);
        }
        if state.queue.is_empty() {
            state.waiting_since = Instant::now();
        }
        if shared.format.content() == Content::Durable {
            state.queue.keep_only_first();
        }
        state.queue.push(record);
        if state.thread == Activity::Sleeping {
            state.thread = Activity::Writing;
            drop(state);
            shared.changed.notify_all();
        }
    }

    pub fn patch(&self, patch: &Patch) {
        self.write(
            &[&patch.offset.to_le_bytes()[..], &[patch.is_end.into()], &patch.bytes].concat(),
        );
    }

    /// Waits until all that is queued has been written. Fails with the cause if that takes too long.
    pub fn wait_until_written(&self, limit: Duration) -> Result<(), String> {
        const INTERVAL: Duration = Duration::from_millis(1);
        let start = Instant::now();
        while !self.is_idle() {
            let state = self.0.lock();
            let trouble = state.trouble.as_ref().filter(|trouble| trouble.is_current);
            if trouble.is_some() || start.elapsed() > limit {
                let cause = trouble.map_or(self.0.stall_cause(), |trouble| &trouble.cause);
                return Err(format!("cannot write {}: {cause}", self.0.name));
            }
            drop(state);
            thread::sleep(INTERVAL);
        }
        Ok(())
    }

    /// Has the thread end once it has written what is queued, and waits for nothing.
    pub fn finish(&self) {
        self.0.lock().must_finish = true;
        self.0.changed.notify_all();
    }

    /// Whether it has been finished, and there is nothing to say of it.
    fn is_spent(&self) -> bool {
        let state = self.0.lock();
        state.thread == Activity::Ended && !state.has_failed && state.left_out == Amount::default()
    }

    /// Goes on in a new file, if the one at its path has been moved away.
    pub fn reopen(&self) {
        self.0.lock().must_reopen = true;
        self.0.changed.notify_all();
    }

    pub fn take_notices(&self) -> Vec<Notice> {
        let mut state = self.0.lock();
        let is_stalled = !state.queue.is_empty() && state.waiting_since.elapsed() >= MIN_STALL;
        if is_stalled && self.0.urgency == Urgency::RealTime {
            self.0.note_stall(&mut state);
        }
        std::mem::take(&mut state.notices)
    }

    /// Writes what is queued, if that can be done soon. Fails if the file is not complete, or could
    /// not be written at some time.
    pub fn close(&self) -> Result<()> {
        let shared = &*self.0;
        let mut state = shared.lock();
        state.must_close = true;
        shared.changed.notify_all();
        let is_patient = shared.urgency == Urgency::Patient;
        let start = Instant::now();
        loop {
            let before = state.waiting_since;
            let limit = match (is_patient, shared.is_stream) {
                (true, _) => Duration::MAX,
                (false, true) => {
                    MAX_STALL_AT_CLOSE.min(MAX_CLOSING_TIME.saturating_sub(start.elapsed()))
                }
                (false, false) => MAX_CLOSING_TIME,
            };
            state = shared.wait(state, limit, |state| {
                let has_nothing_for_reader =
                    state.thread == Activity::AwaitingReader && state.queue.is_empty();
                state.thread != Activity::Ended && (is_patient || !has_nothing_for_reader)
            });
            if state.thread == Activity::Ended || state.waiting_since == before {
                break;
            }
        }
        let mut left_out = state.left_out;
        left_out += state.queue.amount();
        if left_out == Amount::default() && !state.has_failed {
            return Ok(());
        }
        let cause = state.trouble.as_ref().map_or(shared.stall_cause(), |trouble| &trouble.cause);
        Err(Error::Incomplete {
            file: shared.name.clone(),
            cause: cause.into(),
            left_out: shared.describe(left_out),
        })
    }
}

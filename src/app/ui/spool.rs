//! An output queue, so that printing does not block the event loop.
//!
//! A write blocks if the terminal is paused with Ctrl-S or nobody reads the pipe. Making the
//! descriptor non-blocking would change it for the shell too, so a separate thread writes.

use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// The queue's limit in bytes, enough for hours of trace. [`Urgency`] says what happens beyond it.
const MAX_QUEUED: usize = 1 << 20;
/// How long a stalled reader may delay the exit.
const MAX_FLUSH: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Queue {
    text: Vec<u8>,
    closed: bool,
    flushed: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn drain_into(&self, mut file: File) {
        let mut text = Vec::new();
        loop {
            let idle = |queue: &mut Queue| queue.text.is_empty() && !queue.closed;
            let queue = self.changed.wait_while(self.lock(), idle);
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            if queue.text.is_empty() {
                queue.flushed = true;
                return self.changed.notify_all();
            }
            mem::swap(&mut text, &mut queue.text);
            drop(queue);
            self.changed.notify_all();
            // Write errors are ignored, so that a closed pipe does not end the call.
            let _ = file.write_all(&text);
            text.clear();
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Drops new text when the queue is full, so that a call never waits for its output.
    RealTime,
    /// Waits for a slow reader, for commands whose output must be complete.
    Patient,
}

pub(super) struct Spool(Arc<Shared>, Urgency);

impl Spool {
    pub fn new(file: File, urgency: Urgency) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let writer = shared.clone();
        thread::Builder::new().name("spool".into()).spawn(move || writer.drain_into(file))?;
        Ok(Self(shared, urgency))
    }

    pub fn is_idle(&self) -> bool {
        self.0.lock().text.is_empty()
    }

    pub fn write(&self, text: &str) {
        let must_wait =
            |queue: &mut Queue| self.1 == Urgency::Patient && queue.text.len() >= MAX_QUEUED;
        let mut queue = self
            .0
            .changed
            .wait_while(self.0.lock(), must_wait)
            .unwrap_or_else(PoisonError::into_inner);
        if queue.text.len() < MAX_QUEUED {
            queue.text.extend(text.as_bytes());
        }
        drop(queue);
        self.0.changed.notify_all();
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        queue.closed = true;
        self.0.changed.notify_all();
        let timeout = if self.1 == Urgency::Patient { Duration::MAX } else { MAX_FLUSH };
        drop(self.0.changed.wait_timeout_while(queue, timeout, |queue| !queue.flushed));
    }
}

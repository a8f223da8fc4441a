//! What a writer and its thread share: the queue, and the record of what has gone wrong.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::queue::{Amount, Queue};
use super::{FileFormat, Urgency};
use crate::endpoint::Notice;

/// A file that takes nothing for this long has stalled.
pub(super) const MIN_STALL: Duration = Duration::from_secs(3);
/// The same trouble is not reported again until it has been gone for this long.
const SAME_TROUBLE: Duration = Duration::from_secs(60);

pub(super) struct Trouble {
    pub cause: String,
    pub last_seen: Instant,
    /// Whether the file's recovery is still to be reported.
    pub is_current: bool,
}

pub(super) struct State {
    pub queue: Queue,
    /// Since when the first record in the queue has waited.
    pub waiting_since: Instant,
    pub left_out: Amount,
    pub trouble: Option<Trouble>,
    /// Whether the system has refused a write, or the file was removed.
    pub has_failed: bool,
    pub notices: Vec<Notice>,
    pub thread: Activity,
    pub must_reopen: bool,
    pub must_close: bool,
    /// Like `must_close`, but a failed write is still tried again.
    pub must_finish: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    Writing,
    Sleeping,
    /// A named pipe has no reader.
    AwaitingReader,
    Ended,
}

pub(super) struct Shared {
    pub name: String,
    pub format: Arc<dyn FileFormat>,
    pub urgency: Urgency,
    pub is_stream: bool,
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl State {
    pub fn discard_queue(&mut self) {
        self.left_out += std::mem::take(&mut self.queue).amount();
    }

    /// Returns whether the trouble is new.
    fn note_trouble(&mut self, cause: &str) -> bool {
        let now = Instant::now();
        if let Some(known) = self.trouble.as_mut().filter(|known| {
            known.cause == cause && (known.is_current || now - known.last_seen < SAME_TROUBLE)
        }) {
            known.last_seen = now;
            return false;
        }
        self.trouble = Some(Trouble { cause: cause.into(), last_seen: now, is_current: true });
        true
    }
}

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wait<'a>(
        &self,
        state: MutexGuard<'a, State>,
        limit: Duration,
        mut must_wait: impl FnMut(&State) -> bool,
    ) -> MutexGuard<'a, State> {
        let waited = self.changed.wait_timeout_while(state, limit, |state| must_wait(state));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    pub fn describe(&self, amount: Amount) -> String {
        if amount == Amount::default() { "nothing".into() } else { self.format.describe(amount) }
    }

    pub fn stall_cause(&self) -> &'static str {
        if self.is_stream { "nothing reads it" } else { "the disk does not keep up" }
    }

    /// A stall that follows from a failure needs no warning of its own.
    pub fn note_stall(&self, state: &mut State) {
        let is_explained =
            |trouble: &Trouble| trouble.is_current || trouble.last_seen.elapsed() < MIN_STALL;
        match state.trouble.as_mut().filter(|trouble| is_explained(trouble)) {
            Some(trouble) => trouble.last_seen = Instant::now(),
            None => self.warn(state, self.stall_cause()),
        }
    }

    pub fn warn(&self, state: &mut State, cause: &str) {
        if state.note_trouble(cause) {
            state
                .notices
                .push(Notice::CannotWrite { file: self.name.clone(), cause: cause.into() });
        }
    }
}

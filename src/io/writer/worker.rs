//! A writer's thread. It takes batches from the queue, and tries again after a failure.

use std::io;
use std::time::{Duration, Instant};

use super::Urgency;
use super::shared::{Activity, Shared, State, Trouble};
use super::sink::Sink;
use crate::endpoint::Notice;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

impl Shared {
    /// Runs until the writer is closed.
    pub(super) fn write_to(&self, mut sink: Sink) {
        let mut batch = Vec::new();
        let mut records = 0;
        loop {
            if sink.needs_reader() {
                self.lock().thread = Activity::AwaitingReader;
                self.changed.notify_all();
            }
            let opened = sink.wait_for_reader();
            let mut state = self.lock();
            state.thread = Activity::Writing;
            // A batch that is half written must be finished as it is.
            if !sink.is_in_batch() {
                records = state.queue.copy_batch(sink.max_batch(), &mut batch);
            }
            let must_reopen = std::mem::take(&mut state.must_reopen);
            let is_last =
                (state.must_close || state.must_finish) && state.queue.amount().records == records;
            drop(state);

            let removed = sink.follow_path(must_reopen);
            let written = opened.and_then(|()| sink.write(&batch, records, is_last));

            let mut state = self.lock();
            if let Some(lost) = removed {
                state.left_out += lost;
                state.has_failed = true;
                state.trouble = Some(Trouble {
                    cause: "it was removed".into(),
                    last_seen: Instant::now(),
                    is_current: false,
                });
                state.notices.push(Notice::FileRemoved {
                    file: self.name.clone(),
                    lost: self.describe(lost),
                });
            }
            let has_ended = match &written {
                Ok(()) => {
                    self.note_written(&mut state, records);
                    is_last
                }
                Err(error) => {
                    self.note_failure(&mut state, error, &mut sink);
                    state.must_close
                }
            };
            if has_ended {
                // A reader sees the end of the stream before the writer is known to have closed.
                drop(sink);
                state.thread = Activity::Ended;
                return self.changed.notify_all();
            }
            if self.urgency == Urgency::Patient {
                self.changed.notify_all();
            }
            if written.is_err() && self.urgency == Urgency::RealTime {
                state = self.wait(state, RETRY_INTERVAL, |state| !state.must_close);
            }
            if !sink.needs_reader() {
                state.thread = Activity::Sleeping;
                let has_no_work = |state: &State| {
                    state.queue.is_empty()
                        && !state.must_close
                        && !state.must_finish
                        && !state.must_reopen
                };
                drop(self.wait(state, Duration::MAX, has_no_work));
            }
        }
    }

    fn note_written(&self, state: &mut State, records: u64) {
        state.queue.remove(records);
        state.waiting_since = Instant::now();
        if let Some(trouble) = &mut state.trouble
            && state.queue.is_empty()
            && std::mem::take(&mut trouble.is_current)
        {
            let left_out = self.describe(state.left_out);
            state.notices.push(Notice::WritingAgain { file: self.name.clone(), left_out });
        }
    }

    fn note_failure(&self, state: &mut State, error: &io::Error, sink: &mut Sink) {
        let has_reader_left = error.kind() == io::ErrorKind::BrokenPipe;
        state.has_failed = true;
        self.warn(
            state,
            &if has_reader_left { "its reader has left".into() } else { error.to_string() },
        );
        if self.urgency == Urgency::Patient || (has_reader_left && !sink.needs_reader()) {
            state.discard_queue();
            sink.abandon_batch();
        }
    }
}

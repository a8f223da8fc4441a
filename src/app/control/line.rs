//! The way from a connection's thread to the loop and back. Connections have threads of their own,
//! so that a slow reader never holds up the sound.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread;
use std::time::Duration;

use mio::Waker;
use serde_json::Value;

use super::verb::Verb;
use crate::io::writer::Writer;

const MAX_CONNECTIONS: usize = 64;
/// A reader of events that is further behind is disconnected, so that it knows what it has missed.
const MAX_UNREAD_ANSWERS: usize = 4096;
const RETRY_ACCEPT: Duration = Duration::from_millis(100);

pub(super) enum Inquiry {
    Verb(Verb),
    Metrics,
    Health,
}

pub(super) struct Answer {
    pub fields: Value,
    /// The answer is held until these have written all that they have.
    pub after: Vec<Writer>,
}

pub(super) type Inquiries = Receiver<(Inquiry, SyncSender<Answer>)>;

#[derive(Clone)]
pub(super) struct Line {
    inquiries: Sender<(Inquiry, SyncSender<Answer>)>,
    waker: Arc<Waker>,
}

impl Line {
    pub fn new(waker: Arc<Waker>) -> (Self, Inquiries) {
        let (inquiries, received) = channel();
        (Self { inquiries, waker }, received)
    }

    /// Returns `None` if the loop has ended.
    pub fn ask(&self, inquiry: Inquiry) -> Option<Receiver<Answer>> {
        let is_stream = matches!(inquiry, Inquiry::Verb(Verb::Events));
        let (sender, answers) = sync_channel(if is_stream { MAX_UNREAD_ANSWERS } else { 1 });
        self.inquiries.send((inquiry, sender)).ok()?;
        self.waker.wake().ok().map(|()| answers)
    }

    /// Serves each connection on a thread.
    pub fn listen<C: Send + 'static>(
        &self,
        name: &'static str,
        mut accept: impl FnMut() -> io::Result<C> + Send + 'static,
        serve: fn(C, &Self) -> io::Result<()>,
    ) -> io::Result<Connections> {
        let line = Arc::new(self.clone());
        let connections = Connections(line.clone());
        thread::Builder::new().name(name.into()).spawn(move || {
            loop {
                let has_place = Arc::strong_count(&line) < IDLE_COUNT + MAX_CONNECTIONS;
                match accept() {
                    Ok(connection) if has_place => {
                        let line = line.clone();
                        let _is_dropped_if_not = thread::Builder::new()
                            .name(name.into())
                            .spawn(move || serve(connection, &line));
                    }
                    Ok(_turned_away) => {}
                    Err(_) => thread::sleep(RETRY_ACCEPT),
                }
            }
        })?;
        Ok(connections)
    }
}

/// The listener's thread and [`Connections`] each hold the line. Every connection holds it too.
const IDLE_COUNT: usize = 2;

pub(super) struct Connections(Arc<Line>);

impl Connections {
    pub fn is_empty(&self) -> bool {
        Arc::strong_count(&self.0) <= IDLE_COUNT
    }
}

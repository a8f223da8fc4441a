//! The one `mio::Poll`: where the command and the library wait.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll, Registry, Token, Waker};

use crate::io::platform;

const WAKER: Token = Token(usize::MAX - 1);

/// Which sockets are worth reading after a wait.
#[derive(Clone, Copy)]
pub(crate) enum Ready<'a> {
    These(&'a Events),
    /// The process was stopped and continued. What came meanwhile goes before the timers.
    All,
}

pub(crate) struct Poller {
    poll: Poll,
    events: Events,
    pub waker: Arc<Waker>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        Ok(Self { poll, events: Events::with_capacity(256), waker })
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// `wait` rounds its timeout up to a millisecond. This does not, at the cost of a system call.
    pub fn wait_precisely(&mut self, timeout: Option<Duration>) -> io::Result<Ready<'_>> {
        let rest = timeout.map(|timeout| platform::wait_for_events(&self.poll, timeout));
        self.wait(rest)
    }

    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<Ready<'_>> {
        match self.poll.poll(&mut self.events, timeout) {
            Ok(()) => Ok(Ready::These(&self.events)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(Ready::All),
            Err(error) => Err(error),
        }
    }
}

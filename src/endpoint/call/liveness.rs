//! Notices a peer that does not answer, or that has gone silent.

use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::config::MAX_SILENCE;

/// A caller that has heard nothing for this long says so.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// A caller that stays gives up an attempt after this long.
const MAX_ANSWER_TIME: Duration = Duration::from_secs(5);
/// A peer that only sends reports may leave 7.5 s between two (RFC 3550 §6.3.1).
const SILENCE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Silence {
    NoAnswer,
    /// The peer has been heard before.
    Lasting(Duration),
}

#[derive(Clone, Copy)]
enum State {
    /// Nobody has called yet.
    Waiting,
    Calling {
        since: Time,
    },
    Heard(Time),
    Reported(Silence),
}

#[derive(Clone, Copy)]
pub(super) struct Liveness {
    state: State,
    /// Whether a silence ends the call. It may then last longer.
    gives_up: bool,
}

impl Liveness {
    /// `called` is when this end began to call, if it is a caller.
    pub fn new(called: Option<Time>, gives_up: bool) -> Self {
        Self { state: called.map_or(State::Waiting, |since| State::Calling { since }), gives_up }
    }

    pub fn is_calling(&self) -> bool {
        matches!(self.state, State::Calling { .. })
    }

    /// Returns whether the peer is back from a silence that was reported.
    pub fn note_heard(&mut self, now: Time) -> bool {
        let before = std::mem::replace(&mut self.state, State::Heard(now));
        if let State::Heard(last) = before {
            self.state = State::Heard(last.max(now));
        }
        matches!(before, State::Reported(Silence::Lasting(_)))
    }

    /// Our own stall is no silence of the peer's.
    pub fn handle_stall(&mut self, now: Time) {
        if let State::Calling { since } | State::Heard(since) = &mut self.state {
            *since = now;
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.next_silence().map(|(due, _)| due)
    }

    /// Returns each silence once.
    pub fn handle_timeout(&mut self, now: Time) -> Option<Silence> {
        let (_, silence) = self.next_silence().filter(|(due, _)| *due <= now)?;
        self.state = State::Reported(silence);
        Some(silence)
    }

    fn next_silence(&self) -> Option<(Time, Silence)> {
        match self.state {
            State::Calling { since } => {
                let limit = if self.gives_up { MAX_ANSWER_TIME } else { ANSWER_TIME };
                Some((since + limit, Silence::NoAnswer))
            }
            State::Heard(last) => {
                let limit = if self.gives_up { MAX_SILENCE } else { SILENCE_TIME };
                Some((last + limit, Silence::Lasting(limit)))
            }
            State::Waiting | State::Reported(_) => None,
        }
    }
}

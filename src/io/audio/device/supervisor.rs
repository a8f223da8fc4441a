//! Keeps a device's stream running: watches it, and opens it again when it fails or pauses.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use mio::Waker;

use super::Direction;
use super::host::{Preference, explain};
use super::select::Selection;
use super::stream::{Build, Callback, DeviceStream, Opened};
use super::xrun::{START_UP, XrunCounter};
use crate::base::error::{Error, Result};
use crate::base::time::{Time, duration_of};
use crate::endpoint::Notice;
use crate::io::audio::Latency;
use crate::io::clock::Clock;

/// How long a stream may take until its first callback. A Bluetooth headset needs seconds.
const MAX_OPENING_TIME: Duration = Duration::from_secs(3);
/// How long a running stream may go without a callback, beyond its period.
const MAX_SILENCE: Duration = Duration::from_millis(500);
const MAX_OUTAGE: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// How many consecutive failures are retried silently before an outage is reported.
const MAX_QUIET_RETRIES: u8 = 2;
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How often the loop looks whether a stream has closed.
const CLOSING_INTERVAL: Duration = Duration::from_millis(10);
const STALLED: &str = "it has stopped answering";

enum State<R> {
    /// The next stream opens at this time, but not before the last one has closed.
    Closed {
        last: Option<DeviceStream<R>>,
        until: Time,
    },
    Open(Watched<R>),
}

struct Watched<R> {
    stream: DeviceStream<R>,
    opened: Option<Opened<R>>,
    since: Time,
    silent_for: Duration,
    /// The length of the last callback, and of all so far.
    period: Duration,
    total: Duration,
}

pub(super) struct Supervisor<R> {
    pub selection: Selection,
    build: Build<R>,
    waker: Arc<Waker>,
    clock: Clock,
    /// `None` until the stream is wanted.
    preference: Option<Preference>,
    state: State<R>,
    watched: Time,
    /// How long there has been no stream, as when the last one hangs while it closes.
    closed_for: Duration,
    quiet_retries: u8,
    /// Since when the device is away.
    outage: Option<Time>,
    pub xruns: XrunCounter,
    has_warned_of_xruns: bool,
    pub notices: VecDeque<Notice>,
}

impl<R: Send + 'static> Supervisor<R> {
    /// Fails if the device is not there.
    pub fn new(
        direction: Direction,
        name: Option<&str>,
        latency: Latency,
        build: Build<R>,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Self> {
        Ok(Self {
            selection: Selection::new(direction, name, latency == Latency::Music)?,
            build,
            waker: waker.clone(),
            clock,
            preference: None,
            state: State::Closed { last: None, until: Time::ZERO },
            watched: Time::ZERO,
            closed_for: Duration::ZERO,
            quiet_retries: MAX_QUIET_RETRIES,
            outage: None,
            xruns: XrunCounter::default(),
            has_warned_of_xruns: false,
            notices: VecDeque::new(),
        })
    }

    /// Sets the stream's configuration, and reopens the stream if that has changed.
    pub fn prefer(&mut self, preference: Preference) {
        let preference = self.selection.host.relevant(preference);
        if self.preference.replace(preference) != Some(preference) {
            self.close(Time::ZERO);
        }
    }

    /// Closes the stream until it is wanted again.
    pub fn stop(&mut self) {
        self.close(Time::ZERO);
        self.preference = None;
        self.closed_for = Duration::ZERO;
        self.quiet_retries = MAX_QUIET_RETRIES;
        self.outage = None;
    }

    /// Does what is due, and passes each callback since the last call to `visit`. Fails once the
    /// device has been away for too long.
    pub fn poll(
        &mut self,
        now: Time,
        mut visit: impl FnMut(&mut Opened<R>, Callback),
    ) -> Result<()> {
        let Some(preference) = self.preference else { return Ok(()) };
        // If the whole process was suspended, that time must not count as a device stall.
        let elapsed = (now - std::mem::replace(&mut self.watched, now)).min(2 * WATCH_INTERVAL);
        let watched = match &mut self.state {
            State::Open(watched) => watched,
            State::Closed { last, until } => {
                if now >= *until && last.as_ref().is_none_or(DeviceStream::close) {
                    let stream = DeviceStream::open(
                        self.selection.clone(),
                        preference,
                        self.build,
                        &self.waker,
                        self.clock,
                    )?;
                    let zero = Duration::ZERO;
                    self.state = State::Open(Watched {
                        stream,
                        opened: None,
                        since: now,
                        silent_for: zero,
                        period: zero,
                        total: zero,
                    });
                    return Ok(());
                }
                self.closed_for += elapsed;
                if self.closed_for >= MAX_OPENING_TIME {
                    self.begin_outage(now, STALLED.into());
                }
                return self.end_long_outage(now);
            }
        };

        self.closed_for = Duration::ZERO;
        watched.silent_for += elapsed;
        watched.opened = watched.opened.take().or_else(|| watched.stream.take_opened());
        while let Some(opened) = &mut watched.opened
            && let Ok(callback) = opened.callbacks.pop()
        {
            watched.period = duration_of(callback.frames as u64, opened.rate);
            watched.total += watched.period;
            watched.silent_for = Duration::ZERO;
            visit(opened, callback);
        }
        if watched.total > 2 * (now - watched.since + MAX_OPENING_TIME) {
            return Err(self.lost("it does not keep time"));
        }

        if watched.total > START_UP && watched.stream.failure().is_none() {
            self.quiet_retries = MAX_QUIET_RETRIES;
        }
        let has_started = !watched.total.is_zero();
        let max_silence = if has_started { MAX_SILENCE + watched.period } else { MAX_OPENING_TIME };
        let cause = match watched.stream.failure() {
            // A server may end a stream, and refuse the next, while it changes the default device.
            Some(_) if self.quiet_retries > 0 => {
                self.quiet_retries -= 1;
                self.close(if has_started { now } else { now + RETRY_INTERVAL });
                return Ok(());
            }
            Some(error) => explain(error),
            None if watched.silent_for >= max_silence => {
                if watched.opened.is_some() && self.selection.host.outlasts_stalls() {
                    self.begin_outage(now, STALLED.into());
                    return self.end_long_outage(now);
                }
                STALLED.into()
            }
            None => {
                if has_started && self.outage.take().is_some() {
                    self.notices.push_back(Notice::DeviceBack(self.selection.label.clone()));
                }
                return self.end_long_outage(now);
            }
        };
        self.close(now + RETRY_INTERVAL);
        self.begin_outage(now, cause);
        self.end_long_outage(now)
    }

    /// The stream, from its first callback on.
    pub fn running(&mut self) -> Option<&mut Opened<R>> {
        match &mut self.state {
            State::Open(watched) if !watched.total.is_zero() => watched.opened.as_mut(),
            _ => None,
        }
    }

    pub fn is_away(&self) -> bool {
        self.outage.is_some()
    }

    /// Whether the host has reported an xrun since the last call.
    pub fn take_xrun(&self) -> bool {
        matches!(&self.state, State::Open(watched) if watched.stream.take_xrun())
    }

    /// Counts an xrun, except during start-up, when the server is still settling.
    pub fn count_xrun(&mut self, now: Time) {
        if !matches!(&self.state, State::Open(watched) if watched.total > START_UP) {
            return;
        }
        self.xruns.count(now);
        if self.xruns.is_lasting() && !std::mem::replace(&mut self.has_warned_of_xruns, true) {
            self.notices.push_back(Notice::LastingXruns(self.selection.label.clone()));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.preference.map(|_| match self.state {
            State::Open(_) => self.watched + WATCH_INTERVAL,
            State::Closed { until, .. } => until.max(self.watched + CLOSING_INTERVAL),
        })
    }

    fn close(&mut self, until: Time) {
        let last = match std::mem::replace(&mut self.state, State::Closed { last: None, until }) {
            State::Open(watched) => Some(watched.stream),
            State::Closed { last, .. } => last,
        };
        last.iter().for_each(|stream| _ = stream.close());
        self.state = State::Closed { last, until };
    }

    fn begin_outage(&mut self, now: Time, cause: String) {
        if self.outage.is_none() {
            self.outage = Some(now);
            let device = self.selection.label.clone();
            self.notices.push_back(Notice::DeviceAway { device, cause, patience: MAX_OUTAGE });
        }
    }

    fn end_long_outage(&self, now: Time) -> Result<()> {
        match self.outage {
            Some(since) if now - since >= MAX_OUTAGE => {
                Err(self.lost(&format!("it has not come back in {} s", MAX_OUTAGE.as_secs())))
            }
            _ => Ok(()),
        }
    }

    fn lost(&self, cause: &str) -> Error {
        Error::DeviceLost { device: self.selection.label.clone(), cause: cause.into() }
    }
}

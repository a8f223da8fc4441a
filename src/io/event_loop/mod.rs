//! The loop that joins an endpoint to the world. It is the only place that waits.

mod driver;
mod network;
mod throttle;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use driver::Driver;
use mio::{Events, Poll, Token, Waker};
pub(crate) use network::Network;
pub(crate) use throttle::Throttle;

use crate::base::error::Result;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::{Controls, Endpoint, Event, Xruns};
use crate::io::audio::{Input, Output};
use crate::io::clock::Clock;

const WAKER: Token = Token(usize::MAX - 1);
/// Signals this close together are one request: `timeout` signals a process and then its group.
const ONE_REQUEST: Duration = Duration::from_millis(100);

/// Whoever is told what happens in a call.
pub(crate) trait Observer {
    fn notice(&mut self, event: &Event) -> Result<()>;
    fn warn(&mut self, warning: String);

    fn shows_each_packet(&self) -> bool {
        false
    }

    /// Lets the user act on the call, at each turn of the loop. Returns when it needs its next turn.
    fn update(
        &mut self,
        _now: Time,
        _endpoint: &mut dyn Controls,
        _switches: &mut Switches,
    ) -> Option<Time> {
        None
    }
}

/// The server of the web page. Its visitors reach the endpoint at [`Port::Web`](crate::base::route::Port::Web).
pub(crate) trait HttpServer {
    /// Before each wait.
    fn watch(&mut self) -> io::Result<()>;
    fn note_ready(&mut self, token: Token);
    /// Reads its sockets, and gives the endpoint what is for it.
    fn receive(&mut self, now: Time, endpoint: &mut dyn Endpoint);
    /// Takes a datagram from the endpoint.
    fn deliver(&mut self, now: Time, route: Route, datagram: &[u8]);
    /// Writes to its sockets.
    fn send(&mut self, now: Time);
    fn deadline(&self, now: Time) -> Option<Time>;
}

/// The user's own microphone and speaker.
#[derive(Default)]
pub(crate) struct Switches {
    pub microphone_muted: bool,
    pub speaker_muted: bool,
    /// Of the last block recorded, in decibels below full scale, while somebody watches.
    pub level: Option<u8>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    /// The duration of all that was played.
    pub played: Duration,
    /// How long playing it took.
    pub measured: Duration,
    pub ignored: u64,
    pub xruns: Xruns,
}

/// Everything that one end of a call is made of.
pub(crate) struct Parts<'a> {
    pub endpoint: Box<dyn Endpoint>,
    pub network: Network,
    pub input: Box<dyn Input + 'a>,
    pub output: Box<dyn Output + 'a>,
    /// The factor by which the input is amplified.
    pub input_gain: f32,
    pub ends_with_input: bool,
    pub throttle: Throttle,
    pub http_server: Option<Box<dyn HttpServer>>,
}

/// Ends a call from another thread. The first request hangs up; a later one waits for nothing.
#[derive(Clone)]
pub(crate) struct HangUp {
    requested: Arc<AtomicBool>,
    waker: Arc<Waker>,
}

impl HangUp {
    pub fn request(&self) {
        self.requested.store(true, Relaxed);
        let _loop_has_gone = self.waker.wake();
    }
}

pub(crate) struct EventLoop {
    poll: Poll,
    hang_up: HangUp,
    pub clock: Clock,
}

impl EventLoop {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        Ok(Self {
            poll,
            hang_up: HangUp { requested: Arc::default(), waker },
            clock: Clock::start(),
        })
    }

    #[cfg(feature = "web")]
    pub fn registry(&self) -> &mio::Registry {
        self.poll.registry()
    }

    pub fn waker(&self) -> &Arc<Waker> {
        &self.hang_up.waker
    }

    pub fn hang_up(&self) -> HangUp {
        self.hang_up.clone()
    }

    /// Runs the call to its end. The peer gets a BYE even when that end is an error.
    pub fn run<'a>(mut self, parts: Parts<'a>, observer: &'a mut dyn Observer) -> Result<Summary> {
        let mut driver = Driver::new(parts, observer);
        let outcome = self.turn_until_done(&mut driver);
        let closed = driver.close(self.clock.now());
        outcome.and(closed)
    }

    fn turn_until_done(&mut self, driver: &mut Driver<'_>) -> Result<()> {
        let mut events = Events::with_capacity(256);
        let mut first_request = None;
        loop {
            let now = self.clock.now();
            let mut impatient = false;
            if self.hang_up.requested.swap(false, Relaxed) {
                driver.parts.endpoint.hang_up(now);
                impatient = now - *first_request.get_or_insert(now) > ONE_REQUEST;
            }
            if driver.turn(now)? || impatient {
                return Ok(());
            }
            let timeout = driver.deadline(now).map(|deadline| deadline - self.clock.now());
            let (timeout, unwatched) = driver.batched_wait(timeout);
            driver.parts.network.transport.watch(self.poll.registry(), unwatched)?;
            driver.parts.http_server.iter_mut().try_for_each(|http_server| http_server.watch())?;
            match self.poll.poll(&mut events, timeout) {
                Ok(()) => events.iter().for_each(|event| driver.note_ready(event.token())),
                // The process was stopped and continued: what came meanwhile goes before the timers.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                    driver.parts.network.transport.note_all_ready();
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

//! The loop that gives a driver its turns in real time. It is the only place where a call waits.

mod gateway;
mod network;
#[cfg(feature = "sip")]
pub(crate) mod phones;
mod poller;
mod room_thread;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{TryRecvError, channel};
use std::thread;
use std::time::Duration;

pub(crate) use gateway::Gateway;
use mio::Waker;
pub(crate) use network::Sockets;
pub(crate) use poller::Poller;
pub(crate) use room_thread::spawn_room_thread;

use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::driver::{Driver, Io, Observer, Summary, Switches};
use crate::endpoint::{Controls, Endpoint, FrameLength};
use crate::io::clock::Clock;
use crate::io::priority;
use crate::media::pace::MAX_BATCHED_WAIT;

/// Signals this close together are one request: `timeout` signals a process and then its group.
const ONE_REQUEST: Duration = Duration::from_millis(100);
/// How many datagrams may queue in a socket without waking the loop: in a call, and in a large room.
const CALL_BATCH: usize = 8;
const CROWD_BATCH: usize = 512;
/// In a crowd, datagrams are gathered for this long.
const CROWD_WAIT: Duration = Duration::from_millis(2);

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
    poller: Poller,
    hang_up: HangUp,
    pub clock: Clock,
}

impl EventLoop {
    pub fn new() -> io::Result<Self> {
        let poller = Poller::new()?;
        let hang_up = HangUp { requested: Arc::default(), waker: poller.waker.clone() };
        Ok(Self { poller, hang_up, clock: Clock::start() })
    }

    pub fn registry(&self) -> &mio::Registry {
        self.poller.registry()
    }

    pub fn waker(&self) -> &Arc<Waker> {
        &self.poller.waker
    }

    pub fn hang_up(&self) -> HangUp {
        self.hang_up.clone()
    }

    /// Runs one call to its end. The peer gets a BYE even when that end is an error.
    pub fn run(
        &mut self,
        driver: &mut Driver,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, Sockets>,
    ) -> Result<Summary> {
        let outcome = self.turn_until_done(driver, endpoint, io);
        let now = self.clock.now();
        let closed = driver.close(now, endpoint, io);
        io.network.close_gateways(now);
        io.network.send_all_held(now);
        outcome.and(closed)
    }

    /// Does `work`, which may block, on a thread. Meanwhile there is no call, but the user is served.
    /// Returns `None` if they quit.
    pub fn wait_for<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
        observer: &mut dyn Observer,
        switches: &mut Switches,
    ) -> io::Result<Option<T>> {
        let (sender, result) = channel();
        let waker = self.waker().clone();
        thread::Builder::new().name("connect".into()).spawn(move || {
            let _loop_has_gone = sender.send(work());
            waker.wake()
        })?;
        loop {
            switches.has_quit |= self.hang_up.requested.swap(false, Relaxed);
            let due = observer.update(self.clock.now(), &mut NoCall, switches);
            match result.try_recv() {
                _ if switches.has_quit => return Ok(None),
                Ok(done) => return Ok(Some(done)),
                Err(TryRecvError::Empty) => {
                    self.poller.wait(due.map(|due| due - self.clock.now()))?
                }
                Err(error) => return Err(io::Error::other(error)),
            };
        }
    }

    fn turn_until_done(
        &mut self,
        driver: &mut Driver,
        endpoint: &mut dyn Endpoint,
        io: &mut Io<'_, Sockets>,
    ) -> Result<()> {
        let mut first_request = None;
        let mut wants_priority = true;
        loop {
            let now = self.clock.now();
            let mut is_impatient = false;
            if self.hang_up.requested.swap(false, Relaxed) {
                driver.switches.has_quit = true;
                endpoint.hang_up(now);
                is_impatient = now - *first_request.get_or_insert(now) > ONE_REQUEST;
            }
            io.network.set_batching(endpoint.wants_batched_reads());
            let is_over = driver.turn(now, endpoint, io)? && io.network.close_gateways(now);
            if (is_over && !io.network.holds_datagrams()) || is_impatient {
                return Ok(());
            }
            let timeout = driver.deadline(now, endpoint, io).map(|due| due - self.clock.now());
            let (timeout, unwatched) = batched_wait(timeout, endpoint, io);
            io.network.watch(self.poller.registry(), unwatched)?;
            let is_live = endpoint.is_live();
            if is_live && std::mem::take(&mut wants_priority) {
                let _works_without = priority::raise_this_thread(priority::LOOP);
            }
            let wait = if is_live { Poller::wait_precisely } else { Poller::wait };
            io.network.note_ready(wait(&mut self.poller, timeout)?);
        }
    }
}

/// Returns the poll timeout, and how many packets may queue in the socket before the loop must wake.
fn batched_wait(
    timeout: Option<Duration>,
    endpoint: &mut dyn Endpoint,
    io: &Io<'_, Sockets>,
) -> (Option<Duration>, usize) {
    let has_sound = endpoint.audio().is_some_and(|audio| !audio.buffered().is_zero());
    let has_microphone = io.input.overruns().is_some();
    match timeout.filter(|_| !io.observer.shows_each_packet() && io.network.dump.is_none()) {
        Some(timeout) if endpoint.wants_batched_reads() => {
            let longest =
                if endpoint.is_live() { FrameLength::SHORTEST.duration() } else { CROWD_WAIT };
            (Some(timeout.min(longest)), CROWD_BATCH)
        }
        // A microphone's callback will wake the loop sooner than its timeout.
        Some(timeout) if (timeout <= MAX_BATCHED_WAIT || has_microphone) && has_sound => {
            (Some(timeout.min(MAX_BATCHED_WAIT)), CALL_BATCH)
        }
        _ => (timeout, 0),
    }
}

struct NoCall;

impl Controls for NoCall {
    fn hang_up(&mut self, _now: Time) {}
}

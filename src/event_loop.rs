//! The loop that joins a session to the world. It is the only place that waits.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use mio::{Events, Poll, Token, Waker};

use crate::audio::{Input, Output};
use crate::clock::Clock;
use crate::error::Result;
use crate::impair::Link;
use crate::net::Transport;
use crate::pace::{Demand, LONGEST_DOZE, Supply};
use crate::playout::Need;
use crate::session::{Event, Port, Route, Session};
use crate::time::Time;

const WAKER: Token = Token(usize::MAX - 1);

/// Whoever is told what happens in a call.
pub(crate) trait Observer {
    fn notice(&mut self, event: &Event);
    fn warn(&mut self, warning: String);

    fn shows_each_packet(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    /// The duration of all that was played.
    pub played: Duration,
    /// How long playing it took.
    pub measured: Duration,
    pub ignored: u64,
}

/// Everything that one end of a call is made of.
pub(crate) struct Call {
    pub session: Session,
    pub transport: Transport,
    pub input: Box<dyn Input>,
    pub output: Box<dyn Output>,
    /// What is sent passes through this first.
    pub impaired: Option<Link<(Route, Vec<u8>)>>,
    pub ends_with_input: bool,
}

/// Ends a call from another thread. The first request hangs up; the second waits for nothing.
#[derive(Clone)]
pub(crate) struct HangUp {
    requests: Arc<AtomicUsize>,
    waker: Arc<Waker>,
}

impl HangUp {
    pub fn request(&self) {
        self.requests.fetch_add(1, Relaxed);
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
            hang_up: HangUp { requests: Arc::default(), waker },
            clock: Clock::start(),
        })
    }

    pub fn waker(&self) -> &Arc<Waker> {
        &self.hang_up.waker
    }

    pub fn hang_up(&self) -> HangUp {
        self.hang_up.clone()
    }

    /// Runs the call to its end. The peer gets a BYE even when that end is an error.
    pub fn run(mut self, call: Call, observer: &mut dyn Observer) -> Result<Summary> {
        let mut driver = Driver::new(call, observer);
        let outcome = self.turn_until_done(&mut driver);
        driver.call.session.hang_up(self.clock.now());
        driver.flush(Time::ZERO + Duration::MAX);
        outcome.map(|()| Summary { ignored: driver.call.session.ignored(), ..driver.summary })
    }

    fn turn_until_done(&mut self, driver: &mut Driver<'_>) -> Result<()> {
        let mut events = Events::with_capacity(16);
        loop {
            let now = self.clock.now();
            let hang_ups = self.hang_up.requests.load(Relaxed);
            if hang_ups > 0 {
                driver.call.session.hang_up(now);
            }
            if driver.turn(now)? || hang_ups > 1 {
                return Ok(());
            }
            let timeout = driver.deadline(now).map(|deadline| deadline - self.clock.now());
            let at_ease = driver.is_at_ease(timeout);
            driver.call.transport.watch(self.poll.registry(), at_ease)?;
            match self.poll.poll(&mut events, timeout) {
                Ok(()) => events
                    .iter()
                    .for_each(|event| driver.call.transport.note_readable(event.token())),
                // The process was stopped and continued: what came meanwhile goes before the timers.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                    driver.call.transport.note_all_readable();
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// Moves datagrams, sound and events between the parts of a call.
struct Driver<'a> {
    call: Call,
    observer: &'a mut dyn Observer,
    summary: Summary,
    started: bool,
    played_out: bool,
    /// A run of failed sends draws one warning.
    send_failing: bool,
    datagram: Vec<u8>,
    block: Vec<f32>,
}

impl<'a> Driver<'a> {
    fn new(call: Call, observer: &'a mut dyn Observer) -> Self {
        Self {
            call,
            observer,
            summary: Summary::default(),
            started: false,
            played_out: false,
            send_failing: false,
            datagram: vec![0; 1 << 16],
            block: Vec::new(),
        }
    }

    /// Does all that is due. Returns whether the call has ended.
    fn turn(&mut self, now: Time) -> Result<bool> {
        // Packets go before substitutes: one that has come is not missing, however late this turn is.
        self.play(now, Need::Soon)?;
        let Call { session, transport, .. } = &mut self.call;
        transport.receive(now, &mut self.datagram, |arrival, route, bytes| {
            session.handle_datagram(arrival, route, bytes)
        });
        self.record(now)?;
        self.call.session.handle_timeout(now);
        self.flush(now);
        self.play(now, Need::Now)?;
        self.flush(now);
        Ok(self.played_out && self.next_impaired().is_none())
    }

    fn deadline(&self, now: Time) -> Option<Time> {
        let Call { session, transport, input, output, .. } = &self.call;
        let deadlines = [
            transport.has_unread().then_some(now),
            session.poll_timeout(),
            session.capture_block().and(input.deadline()),
            output.deadline(now, session.at_hand()).filter(|_| !self.played_out),
            self.next_impaired(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether packets can wait until `timeout` with nobody the worse for it.
    fn is_at_ease(&self, timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| timeout <= LONGEST_DOZE)
            && !self.call.session.at_hand().is_zero()
            && !self.observer.shows_each_packet()
    }

    fn next_impaired(&self) -> Option<Time> {
        self.call.impaired.as_ref()?.next_arrival()
    }

    fn record(&mut self, now: Time) -> Result<()> {
        let Call { session, input, ends_with_input, .. } = &mut self.call;
        while let Some((rate, frames)) = session.capture_block() {
            self.block.resize(frames, 0.0);
            match input.poll(now, rate, &mut self.block)? {
                Some(Supply::Block) => session.handle_capture(now, &mut self.block),
                Some(Supply::Gap(blocks)) => {
                    session.handle_capture_gap(now, blocks * frames as u64)
                }
                None => break,
            }
            if *ends_with_input && input.has_ended() {
                session.hang_up(now);
            }
        }
        if let Some(warning) = input.take_warning() {
            self.observer.warn(warning);
        }
        Ok(())
    }

    fn play(&mut self, now: Time, at_most: Need) -> Result<()> {
        let Call { session, output, .. } = &mut self.call;
        while self.started && !session.is_over() {
            match output.poll(now)? {
                Some(Demand::Block(need)) => {
                    let Some(sound) = session.play(need.min(at_most)) else { break };
                    self.summary.played += sound.duration();
                    output.write(now, &sound)?;
                }
                Some(Demand::Stalled(_)) => session.handle_output_stall(),
                None => break,
            }
        }
        if session.is_over()
            && !self.played_out
            && let Some(measured) = output.finish(now)?
        {
            session.hang_up(now);
            (self.summary.measured, self.played_out) = (measured, true);
        }
        Ok(())
    }

    /// Sends and shows what the session has queued.
    fn flush(&mut self, now: Time) {
        let Call { session, transport, impaired, .. } = &mut self.call;
        let mut send = |route: Route, datagram: &[u8]| {
            let sent = transport.send(route, datagram);
            if let (Err(cause), false) = (&sent, self.send_failing) {
                self.observer.warn(format!("cannot send to {}: {cause}", route.remote));
            }
            if route.port == Port::Media || sent.is_err() {
                self.send_failing = sent.is_err();
            }
        };
        while let Some((route, datagram)) = session.poll_transmit() {
            match (&mut *impaired, route.port) {
                (None, _) => send(route, datagram),
                (Some(link), Port::Media) => link.send(now, (route, datagram.to_vec())),
                // A lost BYE would leave the peer waiting for ever.
                (Some(link), Port::Control) => link.send_safely(now, (route, datagram.to_vec())),
            }
        }
        while let Some((route, datagram)) = impaired.as_mut().and_then(|link| link.receive(now)) {
            send(route, &datagram);
        }
        while let Some(event) = session.poll_event() {
            if let Event::Sending { to, .. } = event {
                self.started = true;
                if let Some(address) = transport.source_for(Route::media(to)) {
                    session.set_own_address(address);
                }
            }
            self.observer.notice(&event);
        }
    }
}

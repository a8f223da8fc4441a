//! A ready event loop for a [`Session`].

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};

use mio::Waker;

use super::channel_endpoint::ChannelEndpoint;
use super::error::to_io_error;
use super::room::Room;
use super::{ChannelId, Session};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Controls;
use crate::endpoint::channel::{Event, Settings};
use crate::endpoint::driver::{Absent, Driver, Io};
use crate::endpoint::link::Link;
use crate::endpoint::room::check_room_name;
use crate::io::event_loop::{Poller, Sockets};
use crate::io::net::{self, Dscp, Transport};

/// Wakes a [`Runner`] from another thread.
///
/// ```
/// use std::sync::mpsc;
/// use std::time::{Duration, Instant};
///
/// let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
/// let handle = runner.handle();
/// let (work, inbox) = mpsc::channel();
/// std::thread::spawn(move || {
///     work.send("something to send").unwrap();
///     handle.wake();
/// });
/// let in_an_hour = Instant::now() + Duration::from_secs(3600);
/// assert!(runner.next_event(in_an_hour)?.is_none());
/// assert!(inbox.try_recv().is_ok());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RunnerHandle {
    is_woken: Arc<AtomicBool>,
    waker: Arc<Waker>,
}

impl RunnerHandle {
    /// Makes [`Runner::next_event`] return `None` before its deadline, once it has no event left
    /// to give. If the runner is not waiting now, that happens at its next wait.
    pub fn wake(&self) {
        self.is_woken.store(true, Ordering::Release);
        let _runner_has_gone = self.waker.wake();
    }
}

/// The sockets of a channel, or of all four of a room.
struct Carrier {
    channel: ChannelId,
    room: Option<Room>,
    driver: Driver,
    sockets: Sockets,
}

impl Carrier {
    fn new(channel: ChannelId, room: Option<Room>, transport: Transport) -> Self {
        Self { channel, room, driver: Driver::default(), sockets: Sockets::new(transport, None) }
    }

    fn carries(&self, channel: ChannelId) -> bool {
        self.room.map_or(channel == self.channel, |room| room.channels().contains(&channel))
    }

    fn drive<T>(
        &mut self,
        session: &mut Session,
        step: impl FnOnce(&mut Driver, Time, &mut ChannelEndpoint<'_>, &mut Io<'_, Sockets>) -> T,
    ) -> T {
        let now = session.time(Instant::now());
        let network = &mut self.sockets;
        let mut io = Io { network, input: &mut Absent, output: &mut Absent, observer: &mut Absent };
        step(&mut self.driver, now, &mut ChannelEndpoint { session, id: self.channel }, &mut io)
    }
}

/// A [`Session`] with sockets and a clock.
///
/// It has no thread: it works while you are in [`next_event`](Self::next_event), so do your waiting
/// there. Dropping it says goodbye on every channel.
///
/// ```
/// use std::time::{Duration, Instant};
/// use conf::{Event, Runner, Settings};
///
/// let mut bob = Runner::new("bob@localhost", "Bob")?;
/// let inward = bob.add_channel(Settings::at("127.0.0.1:0".parse().unwrap(), 8000))?;
///
/// let mut ana = Runner::new("ana@localhost", "Ana")?;
/// let outward = ana.add_channel(Settings::to(bob.local_address(inward).unwrap(), 8000))?;
/// ana.send(outward, Instant::now(), false, b"hello")?;
///
/// let deadline = Instant::now() + Duration::from_secs(60);
/// let payload = loop {
///     if let (_, Event::Payload(payload)) = bob.next_event(deadline)?.expect("it comes") {
///         break payload;
///     }
/// };
/// assert_eq!(payload.data, b"hello");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Runner {
    session: Session,
    name: String,
    carriers: Vec<Carrier>,
    poller: Poller,
    handle: RunnerHandle,

    /// Whether the last turn began after its deadline. Its events are then the last before a `None`.
    is_overdue: bool,
}

impl Runner {
    /// The names are those of [`Session::new`].
    ///
    /// ```
    /// let runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn new(cname: &str, name: &str) -> io::Result<Self> {
        let poller = Poller::new()?;
        let waker = poller.waker.clone();
        Ok(Self {
            session: Session::new(cname, name, Instant::now(), SystemTime::now()),
            name: name.into(),
            carriers: Vec::new(),
            poller,
            handle: RunnerHandle { is_woken: Arc::default(), waker },

            is_overdue: false,
        })
    }

    /// For waking this runner from other threads.
    pub fn handle(&self) -> RunnerHandle {
        self.handle.clone()
    }

    /// Opens a channel's sockets, and joins its multicast group if it has one.
    ///
    /// ```no_run
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// let video = runner.add_channel(conf::Settings::to("226.0.0.100:5004".parse().unwrap(), 90_000))?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn add_channel(&mut self, settings: Settings) -> io::Result<ChannelId> {
        settings.check()?;
        let transport = match settings.remote.filter(|remote| remote.ip().is_multicast()) {
            None => net::bind_alone(settings.local),
            Some(group) => {
                let network = net::SocketOptions {
                    port: 0,
                    interface: settings.interface.clone(),
                    ttl: settings.ttl,
                };
                net::join_group(&network, group, &mut drop).map(|(transport, _)| transport)
            }
        };
        let transport = transport.map_err(to_io_error)?;
        let channel = self.session.add_channel(Instant::now(), settings)?;
        self.carriers.push(Carrier::new(channel, None, transport));
        Ok(channel)
    }

    /// Takes part in the room of a `conf serve` that has no key, under the runner's name. To enter a
    /// room with a key, or to have conf encode the sound, use [`Call::join`](crate::Call::join).
    ///
    /// It waits for the answer, and fails with [`ConnectionRefused`](ErrorKind::ConnectionRefused)
    /// and the reason if that is no, or if none comes in 5 s. If the room later removes the
    /// participant, [`next_event`](Self::next_event) fails once in the same way. After an outage, or
    /// a restart of the server, it joins again by itself.
    ///
    /// ```no_run
    /// # use std::time::{Duration, Instant};
    /// let mut runner = conf::Runner::new("clock@192.0.2.1", "clock")?;
    /// let room = runner.join("192.0.2.7:5004".parse().unwrap())?;
    /// runner.send(room.chat, Instant::now(), false, b"It is noon.")?;
    /// while runner.session().backlog(room.chat) > 0 {
    ///     runner.next_event(Instant::now() + Duration::from_millis(100))?;
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn join(&mut self, server: SocketAddr) -> io::Result<Room> {
        self.enter(server, None)
    }

    /// As [`join`](Self::join), but enters the room with this name, and not the server's first.
    ///
    /// ```no_run
    /// # let mut runner = conf::Runner::new("clock@192.0.2.1", "clock")?;
    /// let red = runner.join_room("192.0.2.7:5004".parse().unwrap(), "red")?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn join_room(&mut self, server: SocketAddr, room: &str) -> io::Result<Room> {
        check_room_name(room)
            .map_err(|allowed| io::Error::new(ErrorKind::InvalidInput, allowed))?;
        self.enter(server, Some(room))
    }

    fn enter(&mut self, server: SocketAddr, room: Option<&str>) -> io::Result<Room> {
        let network = net::SocketOptions { port: 0, interface: None, ttl: 1 };
        let transport = net::dial_room(&network, server).map_err(to_io_error)?;
        let room = self.session.join(Instant::now(), server, room, &self.name)?;
        let carrier = self.carriers.push_mut(Carrier::new(
            room.audio,
            Some(room),
            transport.marked(Dscp::EF),
        ));
        let now = self.session.time(Instant::now());
        carrier.driver.connect(Link::caller(None, Route::media(server), true, now));
        self.turn()?;
        while self.session.rooms.get(&room.audio).is_some_and(|client| client.ssrc().is_none()) {
            self.wait(None)?;
            self.turn()?;
        }
        Ok(room)
    }

    /// Who is in a room, the runner too, in the order in which they came. No two have one name.
    ///
    /// ```
    /// fn is_alone(runner: &conf::Runner, room: conf::Room) -> bool {
    ///     runner.names(room).len() == 1
    /// }
    /// ```
    pub fn names(&self, room: Room) -> Vec<String> {
        let client = self.session.rooms.get(&room.audio);
        client.iter().flat_map(|client| client.everybody()).map(|person| person.name).collect()
    }

    /// As [`Session::remove_channel`], and closes its sockets. A room's channels all go together.
    ///
    /// ```
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// let channel = runner.add_channel(conf::Settings::at("127.0.0.1:0".parse().unwrap(), 8000))?;
    /// runner.remove_channel(channel);
    /// assert_eq!(runner.local_address(channel), None);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn remove_channel(&mut self, channel: ChannelId) {
        let Some(index) = self.carriers.iter().position(|it| it.carries(channel)) else { return };
        let mut carrier = self.carriers.remove(index);
        carrier.drive(&mut self.session, |driver, now, endpoint, io| {
            // The goodbye ends a room's membership, so whatever waits goes before it.
            driver.flush(now, endpoint, io);
            endpoint.hang_up(now);
            driver.flush(now, endpoint, io);
        });
        self.session.rooms.remove(&carrier.channel);
    }

    /// Where the channel's RTP socket is bound.
    ///
    /// ```
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// let channel = runner.add_channel(conf::Settings::at("127.0.0.1:0".parse().unwrap(), 8000))?;
    /// assert!(runner.local_address(channel).is_some_and(|address| address.port() > 0));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn local_address(&self, channel: ChannelId) -> Option<SocketAddr> {
        self.carriers.iter().find(|it| it.carries(channel))?.sockets.transport.local_address()
    }

    /// As [`Session::send`], and at once. A datagram that the system will not take counts as lost.
    ///
    /// ```
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// # let channel = runner.add_channel(conf::Settings::at("127.0.0.1:0".parse().unwrap(), 8000))?;
    /// runner.send(channel, std::time::Instant::now(), true, b"x=3 y=4")?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn send(
        &mut self,
        channel: ChannelId,
        sampled: Instant,
        marker: bool,
        payload: &[u8],
    ) -> io::Result<()> {
        self.session.send(channel, sampled, marker, payload)?;
        self.session.handle_timeout(Instant::now());
        for carrier in &mut self.carriers {
            carrier.drive(&mut self.session, |driver, now, endpoint, io| {
                driver.flush(now, endpoint, io)
            });
        }
        Ok(())
    }

    /// As [`Session::synchronise`].
    ///
    /// ```
    /// # let (mut runner, here) = (conf::Runner::new("ana@192.0.2.1", "Ana")?, "127.0.0.1:0".parse().unwrap());
    /// let voice = runner.add_channel(conf::Settings::at(here, 48_000))?;
    /// let video = runner.add_channel(conf::Settings::at(here, 90_000))?;
    /// runner.synchronise(voice, video);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn synchronise(&mut self, first: ChannelId, second: ChannelId) {
        self.session.synchronise(first, second);
    }

    /// For participants, advice, backlog and skew.
    ///
    /// ```
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// # let channel = runner.add_channel(conf::Settings::at("127.0.0.1:0".parse().unwrap(), 8000))?;
    /// assert!(runner.session().participants(channel).is_empty());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// Runs the channels until something happens, or returns `None` at the `deadline`. After that it
    /// reads the sockets just once more, so a loop like this one ends however much comes. It also
    /// returns `None` when a [`RunnerHandle`] wakes it.
    ///
    /// ```
    /// # use std::time::{Duration, Instant};
    /// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
    /// let next_frame = Instant::now() + Duration::from_millis(20);
    /// while let Some((channel, event)) = runner.next_event(next_frame)? {
    ///     println!("{channel:?}: {event:?}");
    /// }
    /// assert!(Instant::now() >= next_frame);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn next_event(&mut self, deadline: Instant) -> io::Result<Option<(ChannelId, Event)>> {
        loop {
            let event = self.session.poll_event();
            if event.is_some()
                || self.handle.is_woken.swap(false, Ordering::Acquire)
                || (std::mem::take(&mut self.is_overdue) && Instant::now() >= deadline)
            {
                return Ok(event);
            }
            self.wait(Some(deadline))?;
            self.is_overdue = Instant::now() >= deadline;
            self.turn()?;
        }
    }

    fn wait(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let mut due = None;
        for carrier in &mut self.carriers {
            carrier.sockets.watch(self.poller.registry(), 0)?;
            let next = carrier.drive(&mut self.session, |driver, now, endpoint, io| {
                driver.deadline(now, endpoint, io)
            });
            due = Time::soonest(due, next);
        }
        let deadline = deadline.into_iter().chain(due.map(|due| self.session.instant(due))).min();
        let ready = self.poller.wait(deadline.map(|deadline| deadline - Instant::now()))?;
        self.carriers.iter_mut().for_each(|carrier| carrier.sockets.note_ready(ready));
        Ok(())
    }

    fn turn(&mut self) -> io::Result<()> {
        let refused = self.carriers.iter_mut().find_map(|carrier| {
            let turn = carrier.drive(&mut self.session, |driver, now, endpoint, io| {
                driver.turn(now, endpoint, io)
            });
            Some((carrier.channel, turn.err()?))
        });
        let Some((channel, why)) = refused else { return Ok(()) };
        self.remove_channel(channel);
        Err(io::Error::new(ErrorKind::ConnectionRefused, why.to_string()))
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        while let Some(carrier) = self.carriers.last() {
            self.remove_channel(carrier.channel);
        }
    }
}

impl std::fmt::Debug for Runner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Runner").field("session", &self.session).finish_non_exhaustive()
    }
}

//! One participant's channels, and what they share: an identity, a clock, and keeping in step.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::base::route::Port;
use crate::base::time::Time;
use crate::endpoint::channel::{Channel, Event, Participant, Settings};
use crate::endpoint::room::{RoomClient, Topic};
use crate::session::Identity;
use crate::session::rate::Advice;
use crate::wire::rtcp::Item;
use crate::wire::rtp::Ssrc;

/// The core's time begins this long before the session, for what was sampled earlier.
const HEAD_START: Duration = Duration::from_secs(3600);

/// Names a channel of one [`Session`]. None is used twice.
///
/// ```
/// # let mut runner = conf::Runner::new("ana@192.0.2.1", "Ana")?;
/// # let settings = conf::Settings::at("127.0.0.1:0".parse().unwrap(), 8000);
/// let voice = runner.add_channel(settings.clone())?;
/// assert_ne!(runner.add_channel(settings)?, voice);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChannelId(u64);

/// A datagram to send.
///
/// ```
/// fn describe(transmit: conf::Transmit<'_>) -> String {
///     format!("{} bytes for {}", transmit.data.len(), transmit.to)
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// The channel whose socket sends it.
    pub channel: ChannelId,
    /// Whether that is the channel's second socket, one port above the first. Never with
    /// [`multiplex`](Settings::multiplex).
    pub from_rtcp_port: bool,
    /// Where it goes.
    pub to: SocketAddr,
    /// The whole UDP payload.
    pub data: &'a [u8],
}

impl ChannelId {
    /// A room's topics have the numbers after its audio channel.
    pub(super) fn of_topic(self, topic: Topic) -> Self {
        Self(self.0 + topic as u64)
    }
}

/// One participant's channels, each an RTP session, for a program that has its own event loop.
///
/// It opens no socket and reads no clock. Give it the datagrams that come, and call
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout). After each,
/// empty [`poll_transmit`](Self::poll_transmit) and [`poll_event`](Self::poll_event). A
/// [`Runner`](crate::Runner) does all that for you.
///
/// ```
/// use std::time::{Instant, SystemTime};
/// use conf::{Event, Session, Settings};
///
/// let [here, there] = ["192.0.2.1:5004", "192.0.2.2:5004"].map(|at| at.parse().unwrap());
/// let mut now = Instant::now();
/// let mut ana = Session::new("ana@192.0.2.1", "Ana", now, SystemTime::now());
/// let mut bob = Session::new("bob@192.0.2.2", "Bob", now, SystemTime::now());
/// let outward = ana.add_channel(now, Settings::to(there, 8000))?;
/// let inward = bob.add_channel(now, Settings::to(here, 8000))?;
///
/// ana.send(outward, now, true, b"hello")?;
/// while let Some(transmit) = ana.poll_transmit() {
///     bob.handle_datagram(now, inward, here, transmit.data);
/// }
/// let payload = loop {
///     match bob.poll_event() {
///         Some((_, Event::Payload(payload))) => break payload,
///         Some(_) => {}
///         None => {
///             now = now.max(bob.poll_timeout().unwrap());
///             bob.handle_timeout(now);
///         }
///     }
/// };
/// assert!(payload.marker && payload.data == b"hello");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Session {
    origin: Instant,
    pub(super) identity: Identity,
    random: fastrand::Rng,
    pub(super) channels: BTreeMap<ChannelId, Channel>,
    /// The rooms of a `Runner`, each by its audio channel. A room's other channels are in its client.
    pub(super) rooms: BTreeMap<ChannelId, RoomClient>,
    /// Channels that are kept in step have the same value here.
    sync_groups: BTreeMap<ChannelId, ChannelId>,
    /// Removed, but with a goodbye still to send.
    pub(super) leaving: Vec<(ChannelId, Channel)>,
    added: u64,
}

impl Session {
    /// `cname` is the participant's alone, as `user@host` is, and `name` is for people to read.
    /// Each is cut to 255 bytes. `now` and `wall_clock` are the same moment.
    ///
    /// SSRCs and other random numbers follow from `cname` and `wall_clock`, so a test can repeat itself.
    ///
    /// ```
    /// use std::time::{Instant, SystemTime};
    ///
    /// let session = conf::Session::new("ana@192.0.2.1", "Ana", Instant::now(), SystemTime::now());
    /// assert_eq!(session.poll_timeout(), None);
    /// ```
    pub fn new(cname: &str, name: &str, now: Instant, wall_clock: SystemTime) -> Self {
        let mut seed = DefaultHasher::new();
        (cname, wall_clock).hash(&mut seed);
        let cut = |text: &str| text[..text.floor_char_boundary(crate::wire::rtcp::MAX_TEXT)].into();
        let since_1970 = wall_clock.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            origin: now,
            identity: Identity {
                ssrc: Ssrc(0),
                items: vec![(Item::Cname, cut(cname)), (Item::Name, cut(name))],
                wall_clock: since_1970.saturating_sub(HEAD_START),
            },
            random: fastrand::Rng::with_seed(seed.finish()),
            channels: BTreeMap::new(),
            rooms: BTreeMap::new(),
            sync_groups: BTreeMap::new(),
            leaving: Vec::new(),
            added: 0,
        }
    }

    /// Fails with [`InvalidInput`](ErrorKind::InvalidInput), and the rule, if `settings` break one.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// assert!(session.add_channel(now, conf::Settings::to(address, 90_000)).is_ok());
    /// assert!(session.add_channel(now, conf::Settings::to(address, 0)).is_err());
    /// ```
    pub fn add_channel(&mut self, now: Instant, settings: Settings) -> io::Result<ChannelId> {
        settings.check()?;
        let identity = Identity { ssrc: Ssrc(self.random.u32(..)), ..self.identity.clone() };
        let channel = Channel::new(self.time(now), settings, identity, self.random.u64(..));
        self.added += 1;
        self.channels.insert(ChannelId(self.added), channel);
        Ok(ChannelId(self.added))
    }

    /// Says goodbye, and drops what the channel has yet to play or to repeat. From then on, it has
    /// no participants, and sending on it fails.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// # let channel = session.add_channel(now, conf::Settings::to(address, 8000)).unwrap();
    /// session.remove_channel(now, channel);
    /// assert!(session.poll_transmit().is_some_and(|goodbye| goodbye.to.port() == 5005));
    /// ```
    pub fn remove_channel(&mut self, now: Instant, channel: ChannelId) {
        self.sync_groups.remove(&channel);
        if let Some(mut removed) = self.channels.remove(&channel) {
            removed.leave(self.time(now));
            self.leaving.push((channel, removed));
        }
    }

    /// Sends one RTP packet. Its timestamp tells when `payload` was `sampled`, and receivers play
    /// payloads as far apart as that. Up to 1000 bytes cross any network in one piece.
    ///
    /// Fails with [`NotFound`](ErrorKind::NotFound) on a channel that has been removed, with
    /// [`InvalidInput`](ErrorKind::InvalidInput) past what a datagram or a room takes, and with
    /// [`WouldBlock`](ErrorKind::WouldBlock) at a [`backlog`](Self::backlog) of 1024.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// # let channel = session.add_channel(now, conf::Settings::to(address, 8000)).unwrap();
    /// session.send(channel, now, false, &[0; 160])?;
    /// assert_eq!(session.poll_transmit().unwrap().data.len(), 12 + 160);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn send(
        &mut self,
        channel: ChannelId,
        sampled: Instant,
        marker: bool,
        payload: &[u8],
    ) -> io::Result<()> {
        let sampled = self.time(sampled);
        let gone = || io::Error::new(ErrorKind::NotFound, "the channel has been removed");
        self.channel_mut(channel).ok_or_else(gone)?.send(sampled, marker, payload)
    }

    /// How many payloads of a [`reliable`](Settings::reliable) channel have yet to be acknowledged.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// let mut settings = conf::Settings::to(address, 1000);
    /// settings.reliable = true;
    /// let chat = session.add_channel(now, settings)?;
    /// session.send(chat, now, false, b"anyone there?")?;
    /// assert_eq!(session.backlog(chat), 1);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn backlog(&self, channel: ChannelId) -> usize {
        self.channel(channel).map_or(0, Channel::backlog)
    }

    /// Everybody else on a channel, up to 256, in the order in which they came.
    ///
    /// ```
    /// fn list(session: &conf::Session, channel: conf::ChannelId) {
    ///     for other in session.participants(channel) {
    ///         println!("{:?} lost {}, and needs {:?}", other.name, other.lost, other.buffer);
    ///     }
    /// }
    /// ```
    pub fn participants(&self, channel: ChannelId) -> Vec<Participant> {
        self.channel(channel).map(Channel::participants).unwrap_or_default()
    }

    /// What the last reports of all receivers suggest. They come once a
    /// [`report_interval`](Settings::report_interval), so act no more often than that.
    ///
    /// ```
    /// fn next_bitrate(session: &conf::Session, video: conf::ChannelId, bitrate: u32) -> u32 {
    ///     match session.advice(video) {
    ///         conf::Advice::Lower => bitrate / 4 * 3,
    ///         conf::Advice::Raise => bitrate + 20_000,
    ///         _ => bitrate,
    ///     }
    /// }
    /// ```
    pub fn advice(&self, channel: ChannelId) -> Advice {
        self.channel(channel).map_or(Advice::Hold, Channel::advice)
    }

    /// From now on, what a participant has sampled at one moment plays at one moment on both
    /// channels, and on any that either is in step with: the faster ones wait.
    ///
    /// That begins when their sender reports have come on both. A reliable channel never waits.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// let voice = session.add_channel(now, conf::Settings::to(address, 48_000))?;
    /// let video = session.add_channel(now, conf::Settings::to(address, 90_000))?;
    /// session.synchronise(voice, video);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn synchronise(&mut self, first: ChannelId, second: ChannelId) {
        let [kept, merged] = [first, second].map(|id| *self.sync_groups.entry(id).or_insert(id));
        self.sync_groups
            .values_mut()
            .filter(|group| **group == merged)
            .for_each(|group| *group = kept);
    }

    /// By how many seconds the participant with this CNAME last played later on `first` than on
    /// `second`; negative if earlier. `None` until both have had a payload and a sender report.
    ///
    /// ```
    /// fn lips_match(session: &conf::Session, voice: conf::ChannelId, video: conf::ChannelId) -> bool {
    ///     session.skew(voice, video, "bob@192.0.2.2").is_some_and(|seconds| seconds.abs() < 0.04)
    /// }
    /// ```
    pub fn skew(&self, first: ChannelId, second: ChannelId, cname: &str) -> Option<f64> {
        let played = |id| self.channel(id)?.latency(cname)?.played;
        Some((played(first)? - played(second)?).seconds())
    }

    /// Takes a datagram from either of a channel's sockets. One that makes no sense is ignored.
    ///
    /// ```
    /// # use std::{io, net::UdpSocket, time::Instant};
    /// fn read(socket: &UdpSocket, session: &mut conf::Session, channel: conf::ChannelId) -> io::Result<()> {
    ///     let mut buffer = [0; 65_536];
    ///     let (size, from) = socket.recv_from(&mut buffer)?;
    ///     session.handle_datagram(Instant::now(), channel, from, &buffer[..size]);
    ///     Ok(())
    /// }
    /// ```
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        channel: ChannelId,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        let now = self.time(now);
        if let Some(receiver) = self.channels.get_mut(&channel)
            && let Some(sender) = receiver.handle_datagram(now, from, datagram)
            && let Some(&group) = self.sync_groups.get(&channel)
            && let Some(cname) = receiver.cname_of(sender)
        {
            self.align(group, &cname);
        }
    }

    /// Plays, repeats and reports what is due. Calling it early does no harm.
    ///
    /// ```
    /// # let (now, address) = (std::time::Instant::now(), "192.0.2.2:5004".parse().unwrap());
    /// # let mut session = conf::Session::new("ana@192.0.2.1", "Ana", now, std::time::SystemTime::now());
    /// # session.add_channel(now, conf::Settings::to(address, 8000)).unwrap();
    /// session.handle_timeout(now);
    /// assert!(session.poll_transmit().is_some_and(|report| report.from_rtcp_port));
    /// ```
    pub fn handle_timeout(&mut self, now: Instant) {
        let now = self.time(now);
        self.channels.values_mut().for_each(|channel| channel.handle_timeout(now));
        self.rooms.values_mut().for_each(|client| client.handle_timeout(now));
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, which may be in the past. Any
    /// call that takes `&mut self` can change it.
    ///
    /// ```
    /// # use std::time::{Duration, Instant};
    /// fn time_to_sleep(session: &conf::Session) -> Option<Duration> {
    ///     Some(session.poll_timeout()?.saturating_duration_since(Instant::now()))
    /// }
    /// ```
    pub fn poll_timeout(&self) -> Option<Instant> {
        let of_rooms = self.rooms.values().map(RoomClient::poll_timeout);
        let due =
            self.channels.values().map(Channel::poll_timeout).chain(of_rooms).flatten().min()?;
        Some(self.instant(due))
    }

    /// The next datagram to send.
    ///
    /// ```
    /// fn flush(session: &mut conf::Session, sockets: &[std::net::UdpSocket; 2]) {
    ///     while let Some(transmit) = session.poll_transmit() {
    ///         let _ = sockets[usize::from(transmit.from_rtcp_port)].send_to(transmit.data, transmit.to);
    ///     }
    /// }
    /// ```
    pub fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        self.leaving.retain(|(_, channel)| channel.has_transmit());
        let staying = self.channels.iter_mut().map(|(id, channel)| (*id, channel));
        let leaving = self.leaving.iter_mut().map(|(id, channel)| (*id, channel));
        staying.chain(leaving).find_map(|(id, channel)| {
            let (route, data) = channel.poll_transmit()?;
            Some(Transmit {
                channel: id,
                from_rtcp_port: route.port == Port::Control,
                to: route.remote,
                data,
            })
        })
    }

    /// The next thing that has happened, and on which channel.
    ///
    /// ```
    /// fn show(session: &mut conf::Session) {
    ///     while let Some((channel, event)) = session.poll_event() {
    ///         println!("{channel:?}: {event:?}");
    ///     }
    /// }
    /// ```
    pub fn poll_event(&mut self) -> Option<(ChannelId, Event)> {
        self.all_mut().find_map(|(id, channel)| Some((id, channel.poll_event()?)))
    }

    pub(super) fn time(&self, instant: Instant) -> Time {
        Time::ZERO + HEAD_START + (instant - self.origin) - (self.origin - instant)
    }

    /// Nothing is earlier than the session.
    pub(super) fn instant(&self, time: Time) -> Instant {
        self.origin + (time - (Time::ZERO + HEAD_START))
    }

    /// Takes a room's client, whose audio is on the channel that was added last.
    pub(super) fn add_room(&mut self, client: RoomClient) {
        self.rooms.insert(ChannelId(self.added), client);
        self.added += Topic::ALL.len() as u64;
    }

    pub(super) fn channel_mut(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.all_mut().find(|(other, _)| *other == id).map(|(_, channel)| channel)
    }

    fn channel(&self, id: ChannelId) -> Option<&Channel> {
        self.channels.get(&id).or_else(|| {
            let (audio, client) = self.rooms.range(..id).next_back()?;
            let mut topics = client.topics.0.iter();
            topics.find(|(topic, _)| audio.of_topic(*topic) == id).map(|(_, channel)| channel)
        })
    }

    fn all_mut(&mut self) -> impl Iterator<Item = (ChannelId, &mut Channel)> {
        let of_rooms = self.rooms.iter_mut().flat_map(|(audio, client)| {
            client.topics.0.iter_mut().map(|(topic, channel)| (audio.of_topic(*topic), channel))
        });
        self.channels.iter_mut().map(|(id, channel)| (*id, channel)).chain(of_rooms)
    }

    /// Gives each of a participant's streams the latency of their slowest.
    fn align(&mut self, group: ChannelId, cname: &str) {
        let ids = Vec::from_iter(
            self.sync_groups.iter().filter(|(_, of)| **of == group).map(|(&id, _)| id),
        );
        let latencies = ids.iter().filter_map(|&id| self.channel(id)?.latency(cname));
        if let Some(slowest) = latencies.map(|latency| latency.needed).max() {
            let in_group = self.all_mut().filter(|(id, _)| ids.contains(id));
            in_group.for_each(|(_, channel)| channel.hold_back(cname, slowest));
        }
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").field("channels", &self.channels.keys()).finish_non_exhaustive()
    }
}

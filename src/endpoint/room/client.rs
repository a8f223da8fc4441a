//! A room's client. It sends a hello every second, tracks the server's replies, and holds the
//! channels for chat, pointers and the picture.
//!
//! `conf join`, a visitor of the page and a library program each have one. They differ only in what
//! they do with the sound.

use std::net::SocketAddr;
use std::time::Duration;

use super::chat::DuplicateFilter;
use super::protocol::{
    Changes, Hello, MAX_VOLUMES, Message, REMOVED, Welcome, from_status, is_control,
};
use super::roster::Names;
use super::topic::{Topic, Topics, sender_of};
use crate::base::retry::RetryTimer;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::channel::Payload;
use crate::endpoint::{Ending, Event, Notice, Outbox, Participant};
use crate::session::{Identity, ReceptionStats};
use crate::wire::payload::Format;
use crate::wire::rtp::{Packet, Ssrc};
use crate::wire::rtx;

const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// The hello interval while replies or the mix are missing, which may mean that our address has
/// changed.
const QUICK_INTERVAL: Duration = Duration::from_millis(250);
/// How long a server has for its first answer. From that to its welcome, it has this long and a
/// round trip.
const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
/// The server is lost after this much silence and a round trip.
const LOST_AFTER: Duration = Duration::from_secs(3);
/// If nothing arrives from the multicast group for this long, the client asks for unicast.
const MULTICAST_TIMEOUT: Duration = Duration::from_millis(1500);

/// Who asks to join which room.
#[derive(Clone)]
pub(crate) struct Applicant {
    pub name: String,
    /// The name of the room, or `None` for the server's first.
    pub room: Option<String>,
    /// The secret that identifies this client to the server. It must be unpredictable.
    pub token: u128,
    /// Whether to get everybody's levels and statistics.
    pub watch: bool,
}

/// What a client asks of a room.
pub(crate) struct JoinRequest {
    pub applicant: Applicant,
    /// Whether to get the lines of chat from before the join.
    pub history: bool,
    pub format: Format,
    pub multicast: bool,
    pub topics: &'static [Topic],
    /// The identity to use in the RTCP of the topics' channels.
    pub identity: Identity,
}

/// The kind of datagram that has arrived from the room.
pub(crate) enum FromRoom {
    /// The server has admitted us, or admitted us again, with this SSRC.
    Admission(Ssrc),
    Audio,
    /// The client has handled the datagram itself.
    Other,
}

/// The state of one admission to the room. A rejoin with a new SSRC replaces it.
struct Membership {
    ssrc: Ssrc,
    mix_ssrc: Ssrc,
    names: Names,
    /// The multicast group that carries the mix, and when its last packet arrived.
    group: Option<(SocketAddr, Time)>,
    /// When the server last answered a hello, and when the last packet of the mix came.
    answered: Time,
    heard_mix: Time,
    is_server_lost: bool,
}

enum State {
    /// The server has not answered yet.
    Calling {
        give_up: Time,
    },
    /// The server has answered, but not yet with a welcome.
    Joining {
        give_up: Time,
    },
    Member(Membership),
    Over(Ending),
}

/// How the operator has muted a member.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Muting {
    silenced: bool,
    deafened: bool,
}

pub(crate) struct RoomClient {
    /// The server's address, with the transport over which it last replied.
    pub server: Route,
    pub topics: Topics,
    /// The room's name, as the server gives it.
    pub room: Option<String>,
    state: State,
    hello: Hello,
    /// Both control replies and mix packets reset its silence.
    retry: RetryTimer,
    /// When a challenge was answered, until the welcome shows how long the round trip is.
    challenged: Option<Time>,
    muting: Muting,
    all_stats: Vec<(Ssrc, ReceptionStats)>,
    chat_filter: DuplicateFilter,
    outbox: Outbox,
}

impl RoomClient {
    pub fn new(now: Time, server: Route, request: JoinRequest) -> Self {
        let JoinRequest { applicant, history, format, multicast, topics, identity } = request;
        let Applicant { name, room, token, watch } = applicant;
        let hello = Hello {
            name,
            room,
            history,
            token: format!("{token:032x}"),
            payload_type: format.payload_type.0,
            format: format.to_string(),
            multicast,
            watch,
            channels: topics.iter().map(|topic| topic.name().into()).collect(),
            ..Hello::default()
        };
        Self {
            server,
            topics: Topics::new(now, topics, &identity, |_| Ssrc(0), token as u64),
            room: None,
            state: State::Calling { give_up: now + GIVE_UP_AFTER },
            hello,
            retry: RetryTimer::new(now),
            challenged: None,
            muting: Muting::default(),
            all_stats: Vec::new(),
            chat_filter: DuplicateFilter::default(),
            outbox: Outbox::default(),
        }
    }

    pub fn ssrc(&self) -> Option<Ssrc> {
        self.membership().map(|membership| membership.ssrc)
    }

    pub fn ending(&self) -> Option<&Ending> {
        if let State::Over(ending) = &self.state { Some(ending) } else { None }
    }

    pub fn is_over(&self) -> bool {
        self.ending().is_some()
    }

    /// The multicast or broadcast address that carries the mix, if one does.
    pub fn multicast_group(&self) -> Option<SocketAddr> {
        Some(self.membership()?.group?.0)
    }

    /// How long the server has left our hellos unanswered, and sent no mix.
    pub fn silence(&self) -> Duration {
        self.retry.silence()
    }

    /// Returns all members in the order they joined, including this one.
    pub fn everybody(&self) -> impl Iterator<Item = Participant> {
        self.membership().into_iter().flat_map(|membership| {
            membership.names.members.iter().map(|(ssrc, name)| {
                let known = self.all_stats.iter().find(|(known, _)| known == ssrc);
                let stats = known.filter(|_| !membership.is_server_lost).map(|&(_, stats)| stats);
                Participant::new(*ssrc, name.clone(), stats)
            })
        })
    }

    /// Returns `None` if the datagram does not belong to this room.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
    ) -> Option<FromRoom> {
        let is_from_server = route.remote == self.server.remote && route.port != Port::Group;
        if self.is_over() {
            return None;
        } else if !is_from_server || !is_control(datagram) {
            return self.demultiplex(now, route, datagram);
        }
        let admission = |client: &Self| client.membership().map(|new| (new.ssrc, new.mix_ssrc));
        let before = admission(self);
        self.handle_message(now, route, Message::parse(datagram).ok()?);
        let new = admission(self).filter(|&new| before != Some(new));
        Some(new.map_or(FromRoom::Other, |(ssrc, _)| FromRoom::Admission(ssrc)))
    }

    pub fn handle_disconnect(&mut self, route: Route) {
        if route == self.server {
            self.lose_server();
        }
    }

    /// Our own stall is no silence of the server's.
    pub fn handle_stall(&mut self, now: Time) {
        match &mut self.state {
            State::Calling { give_up } | State::Joining { give_up } => {
                *give_up = now + GIVE_UP_AFTER
            }
            State::Member(_) => self.retry.note_heard(now),
            State::Over(_) => {}
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        match self.state {
            State::Calling { give_up } | State::Joining { give_up } if now >= give_up => {
                let transports =
                    if self.server.port == Port::Stream { "TCP" } else { "UDP or TCP" };
                let at = self.server.remote;
                let why = format!(
                    "no room answers at {at} over {transports}; is `conf serve` running there?"
                );
                return self.end(Ending::Failed(why));
            }
            State::Member(_) => self.topics.handle_timeout(now),
            State::Calling { .. } | State::Joining { .. } => {}
            State::Over(_) => return,
        }
        if now < self.next_hello() {
            return;
        }
        if self.retry.is_silent_for(LOST_AFTER) {
            self.lose_server();
        }
        if let State::Member(Membership { group, answered, .. }) = &mut self.state
            && let Some((group, _)) =
                group.take_if(|(_, heard)| *answered - *heard > MULTICAST_TIMEOUT)
        {
            self.hello.multicast = false;
            self.notify(Notice::MulticastUnheard(group));
        }
        self.send_hello(now);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_topics = self.membership().and_then(|_| self.topics.poll_timeout());
        Time::soonest(Some(self.next_hello()), of_topics).filter(|_| !self.is_over())
    }

    /// The topics go first, so that the last chat leaves before a goodbye.
    pub fn poll_transmit(&mut self) -> Option<(Route, &[u8])> {
        let of_topics = self.topics.poll_transmit().map(|datagram| (self.server, datagram));
        of_topics.or_else(|| self.outbox.next_datagram())
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
    }

    pub fn poll_payload(&mut self) -> Option<(Topic, Payload)> {
        std::iter::from_fn(|| self.topics.next_payload()).find(|(topic, payload)| {
            *topic != Topic::Chat || self.chat_filter.is_new(&payload.data)
        })
    }

    /// The topic that a datagram from the server belongs to.
    pub fn topic_of(&self, datagram: &[u8]) -> Option<Topic> {
        let (own, sender) = self.ssrc().zip(sender_of(datagram))?;
        Topic::ALL.into_iter().find(|topic| topic.downward(own) == sender)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.membership().map(|_| self.retry.round_trip())
    }

    /// Time-outs follow the round trip. The client measures it only when it is challenged.
    pub fn set_round_trip(&mut self, round_trip: Duration) {
        if round_trip != self.retry.round_trip() {
            self.retry.set_round_trip(round_trip);
            self.topics.set_round_trip(round_trip);
        }
    }

    pub fn set_volume(&mut self, now: Time, ssrc: Ssrc, percent: u8) {
        self.hello.volumes.retain(|(other, _)| *other != ssrc.0);
        self.hello.volumes.truncate(MAX_VOLUMES - 1);
        self.hello.volumes.splice(..0, (percent != 100).then_some((ssrc.0, percent)));
        self.send_hello(now);
    }

    pub fn leave(&mut self) {
        if let State::Joining { .. } | State::Member(_) = self.state {
            let message = Message::Leave { token: self.hello.token.clone() };
            self.outbox.send(self.server, |out| message.write(out));
        }
        if !self.is_over() {
            self.end(Ending::HungUp);
        }
    }

    pub fn end(&mut self, ending: Ending) {
        self.state = State::Over(ending);
    }

    pub fn notify(&mut self, notice: Notice) {
        self.outbox.events.push_back(Event::Notice(notice));
    }

    fn membership(&self) -> Option<&Membership> {
        if let State::Member(membership) = &self.state { Some(membership) } else { None }
    }

    fn next_hello(&self) -> Time {
        let Some(sent) = self.retry.sent else { return self.retry.heard };
        match self.membership().filter(|membership| membership.answered >= sent - HELLO_INTERVAL) {
            Some(Membership { heard_mix, .. }) => {
                self.retry.due(HELLO_INTERVAL).min(sent.max(*heard_mix) + QUICK_INTERVAL)
            }
            None => self.retry.due(QUICK_INTERVAL),
        }
    }

    fn send_hello(&mut self, now: Time) {
        self.retry.sent = Some(now);
        self.hello.ssrc = self.ssrc().map(|ssrc| ssrc.0);
        self.hello.roster = self.membership().map_or(0, |membership| membership.names.version);
        let message = Message::Hello(self.hello.clone());
        self.outbox.send(self.server, |out| message.write(out));
    }

    fn lose_server(&mut self) {
        if let State::Member(membership) = &mut self.state
            && !std::mem::replace(&mut membership.is_server_lost, true)
        {
            self.notify(Notice::ServerLost);
        }
    }

    fn handle_message(&mut self, now: Time, route: Route, message: Message) {
        self.retry.note_answer(now);
        self.server = route;
        match &mut self.state {
            State::Calling { .. } => {
                let give_up = now + GIVE_UP_AFTER + self.retry.round_trip();
                self.state = State::Joining { give_up };
            }
            State::Member(membership) => membership.answered = now,
            State::Joining { .. } | State::Over(_) => {}
        }
        match message {
            Message::Challenge { cookie } if cookie != self.hello.cookie && cookie.len() <= 64 => {
                self.hello.cookie = cookie;
                self.challenged = Some(now);
                self.send_hello(now);
            }
            Message::Welcome(welcome) => self.handle_welcome(now, welcome),
            Message::Refused { reason, text } => self.handle_refusal(text, reason == REMOVED),
            Message::Roster(page) => self.handle_roster(now, page),
            Message::Status { members } => {
                self.all_stats = members.into_iter().map(from_status).collect()
            }
            Message::Closed => self.lose_server(),
            Message::Challenge { .. } | Message::Hello(_) | Message::Leave { .. } => {}
        }
    }

    fn handle_welcome(&mut self, now: Time, welcome: Welcome) {
        // A server from before named rooms ignores the name, and would put us with strangers.
        if let (Some(room), None) = (&self.hello.room, &welcome.room) {
            let text = format!("there is no room named {room}; this server has no named rooms");
            self.leave();
            return self.handle_refusal(text, false);
        }
        self.room = welcome.room;
        let Welcome { ssrc, mix_ssrc, group, cookie, silenced, deafened, .. } = welcome;
        let ssrc = Ssrc(ssrc);
        let mix_ssrc = Ssrc(mix_ssrc);
        self.hello.cookie = cookie.chars().take(64).collect();
        match &mut self.state {
            State::Member(known) if (known.ssrc, known.mix_ssrc) == (ssrc, mix_ssrc) => {
                if known.group.map(|(known, _)| known) != group {
                    known.group = group.map(|group| (group, now));
                }
                if std::mem::take(&mut known.is_server_lost) {
                    self.notify(Notice::ServerBack);
                }
            }
            before => {
                let again = matches!(before, State::Member(_));
                *before = State::Member(Membership {
                    ssrc,
                    mix_ssrc,
                    names: Names::default(),
                    group: group.map(|group| (group, now)),
                    answered: now,
                    heard_mix: now,
                    is_server_lost: false,
                });
                self.topics.restart(now, ssrc);
                self.notify(Notice::Welcomed { route: self.server, ssrc, again });
            }
        }
        if let Some(challenged) = self.challenged.take() {
            self.retry.set_round_trip(now - challenged);
            self.topics.set_round_trip(now - challenged);
        }
        if std::mem::replace(&mut self.muting, Muting { silenced, deafened }) != self.muting {
            self.notify(Notice::Muted { silenced, deafened });
        }
    }

    fn handle_refusal(&mut self, why: String, is_removal: bool) {
        self.end(Ending::Refused { by: self.server.remote, why, is_removal });
    }

    fn handle_roster(&mut self, now: Time, page: Changes) {
        let State::Member(membership) = &mut self.state else { return };
        let more = page.more;
        if membership.ssrc.0 != page.ssrc || !membership.names.apply(page) {
            return;
        }
        if more {
            return self.send_hello(now);
        }
        self.hello.volumes.retain(|(ssrc, _)| {
            membership.names.members.iter().any(|(member, _)| member.0 == *ssrc)
        });
        let names = membership.names.members.iter().map(|(_, name)| name.clone()).collect();
        self.notify(Notice::Present(names));
    }

    fn demultiplex(&mut self, now: Time, route: Route, datagram: &[u8]) -> Option<FromRoom> {
        let State::Member(membership) = &mut self.state else { return None };
        let sender = sender_of(datagram)?;
        let mix = Packet::parse(datagram).ok().filter(|_| sender == membership.mix_ssrc);
        match (route.port, mix, &mut membership.group) {
            (Port::Group, Some(packet), Some((_, heard))) => {
                *heard = now;
                // This packet contains our own voice. The server sends us a mix-minus copy by
                // unicast, so skip this one.
                if packet.sources().any(|source| source == membership.ssrc) {
                    return Some(FromRoom::Other);
                }
            }
            _ if route != self.server => return None,
            _ => {}
        }
        if mix.is_some() {
            membership.heard_mix = now;
            self.retry.note_heard(now);
        }
        if sender == membership.mix_ssrc || rtx::paired_ssrc(sender) == membership.mix_ssrc {
            return Some(FromRoom::Audio);
        }
        let topic = self.topic_of(datagram)?;
        self.topics.handle_datagram(now, topic, datagram).then_some(FromRoom::Other)
    }
}

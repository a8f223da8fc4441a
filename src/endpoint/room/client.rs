//! A room's client. It sends a hello every second, tracks the server's replies, and holds the
//! channels for chat, pointers and the picture.
//!
//! `conf join`, a visitor of the page and a library program each have one. They differ only in what
//! they do with the sound.

use std::net::SocketAddr;
use std::time::Duration;

use super::chat::DuplicateFilter;
use super::protocol::{Changes, Hello, MAX_VOLUMES, Message, Welcome, from_status, is_control};
use super::roster::Names;
use super::topic::{Topic, Topics, sender_of};
use crate::base::retry::RetryTimer;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::channel::Payload;
use crate::endpoint::{Event, Notice, Outbox, Participant};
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

/// What a client asks of a room.
pub(crate) struct JoinRequest {
    pub name: String,
    /// The name of the room, or `None` for the server's first.
    pub room: Option<String>,
    /// Whether to get the lines of chat from before the join.
    pub history: bool,
    /// The secret that identifies this client to the server. It must be unpredictable.
    pub token: u128,
    pub format: Format,
    pub multicast: bool,
    /// Whether to get everybody's levels and statistics.
    pub watch: bool,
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
}

pub(crate) struct RoomClient {
    /// The server's address, with the transport over which it last replied.
    pub server: Route,
    pub topics: Topics,
    chat_filter: DuplicateFilter,
    outbox: Outbox,
    /// Whether the operator has silenced us, and deafened us.
    pub muted: (bool, bool),
    /// The server's reason for refusing us, as it sent it.
    pub refusal: Option<String>,
    /// The room's name, as the server gives it.
    pub room: Option<String>,
    may_try_tcp: bool,
    /// Whether hellos go over both UDP and TCP, because the current transport gets no reply.
    is_trying_tcp: bool,
    hello: Hello,
    membership: Option<Membership>,
    /// Both control replies and mix packets reset its silence.
    retry: RetryTimer,
    give_up_time: Time,
    /// When a challenge was answered, until the welcome shows how long the round trip is.
    challenged: Option<Time>,
    answered: Option<Time>,
    heard_mix: Time,
    lost: bool,
    over: bool,
    all_stats: Vec<(Ssrc, ReceptionStats)>,
}

impl RoomClient {
    /// If `server` is a UDP route and does not reply, the client tries TCP too.
    pub fn new(now: Time, server: Route, request: JoinRequest) -> Self {
        let JoinRequest { name, room, history, token, format, multicast, watch, topics, identity } =
            request;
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
            chat_filter: DuplicateFilter::default(),
            outbox: Outbox::default(),
            muted: (false, false),
            refusal: None,
            room: None,
            may_try_tcp: server.port == Port::Media,
            is_trying_tcp: false,
            hello,
            membership: None,
            give_up_time: now + GIVE_UP_AFTER,
            challenged: None,
            retry: RetryTimer::new(now),
            topics: Topics::new(now, topics, &identity, |_| Ssrc(0), token as u64),
            answered: None,
            heard_mix: now,
            lost: false,
            over: false,
            all_stats: Vec::new(),
        }
    }

    pub fn ssrc(&self) -> Option<Ssrc> {
        self.membership.as_ref().map(|membership| membership.ssrc)
    }

    pub fn is_over(&self) -> bool {
        self.over
    }

    /// Returns all members in the order they joined, including this one.
    pub fn everybody(&self) -> impl Iterator<Item = Participant> {
        self.membership.iter().flat_map(|membership| &membership.names.members).map(
            |(ssrc, name)| {
                let known = self.all_stats.iter().find(|(known, _)| known == ssrc && !self.lost);
                let stats = known.map(|&(_, stats)| stats);
                Participant::new(*ssrc, name.clone(), stats)
            },
        )
    }

    /// Returns `None` if the datagram does not belong to this room.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        route: Route,
        datagram: &[u8],
    ) -> Option<FromRoom> {
        let from_server =
            route == self.server || (self.is_trying_tcp && route.remote == self.server.remote);
        if self.over {
            None
        } else if from_server && self.may_try_tcp && self.retry.is_too_early_for(now, route) {
            is_control(datagram).then_some(FromRoom::Other)
        } else if from_server && is_control(datagram) {
            let before =
                self.membership.as_ref().map(|membership| (membership.ssrc, membership.mix_ssrc));
            self.handle_message(now, route, Message::parse(datagram).ok()?);
            let new = self
                .membership
                .as_ref()
                .filter(|membership| before != Some((membership.ssrc, membership.mix_ssrc)));
            Some(new.map_or(FromRoom::Other, |membership| FromRoom::Admission(membership.ssrc)))
        } else {
            self.demultiplex(now, route, datagram)
        }
    }

    pub fn handle_disconnect(&mut self, route: Route) {
        if route == self.server && !self.over {
            self.lose_server();
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.over {
            return;
        }
        if self.membership.is_none() && now >= self.give_up_time {
            let transports = if self.may_try_tcp { "UDP or TCP" } else { "TCP" };
            let at = self.server.remote;
            return self.fail(format!(
                "no room answers at {at} over {transports}; is `conf serve` running there?"
            ));
        }
        if self.membership.is_some() {
            self.topics.handle_timeout(now);
        }
        if now < self.next_hello() {
            return;
        }
        if self.retry.is_silent_for(LOST_AFTER) {
            self.lose_server();
        }
        let answered = self.answered.unwrap_or(now);
        let unheard = self.membership.as_mut().and_then(|membership| {
            membership.group.take_if(|(_, heard)| answered - *heard > MULTICAST_TIMEOUT)
        });
        if let Some((group, _)) = unheard {
            self.hello.multicast = false;
            self.notify(Notice::MulticastUnheard(group));
        }
        self.send_hello(now);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let of_topics = self.topics.poll_timeout().filter(|_| self.membership.is_some());
        Time::soonest(Some(self.next_hello()), of_topics).filter(|_| !self.over)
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
        if !std::mem::replace(&mut self.over, true) && self.answered.is_some() {
            let message = Message::Leave { token: self.hello.token.clone() };
            self.outbox.send(self.server, |out| message.write(out));
        }
    }

    pub fn notify(&mut self, notice: Notice) {
        self.outbox.events.push_back(Event::Notice(notice));
    }

    fn next_hello(&self) -> Time {
        let Some(sent) = self.retry.sent else { return self.retry.heard };
        let is_connected =
            self.membership.is_some() && self.answered >= Some(sent - HELLO_INTERVAL);
        if is_connected {
            self.retry.due(HELLO_INTERVAL).min(sent.max(self.heard_mix) + QUICK_INTERVAL)
        } else {
            self.retry.due(QUICK_INTERVAL)
        }
    }

    fn send_hello(&mut self, now: Time) {
        self.is_trying_tcp = self.may_try_tcp && self.retry.should_try_tcp(now);
        self.retry.sent = Some(now);
        (self.hello.ssrc, self.hello.roster) = self
            .membership
            .as_ref()
            .map_or((None, 0), |membership| (Some(membership.ssrc.0), membership.names.version));
        let message = Message::Hello(self.hello.clone());
        for route in RetryTimer::routes(self.server, self.is_trying_tcp) {
            self.outbox.send(route, |out| message.write(out));
        }
    }

    fn fail(&mut self, why: String) {
        self.over = true;
        self.outbox.events.push_back(Event::Failed(why));
    }

    fn lose_server(&mut self) {
        if self.membership.is_some() && !std::mem::replace(&mut self.lost, true) {
            self.notify(Notice::ServerLost);
        }
    }

    fn handle_message(&mut self, now: Time, route: Route, message: Message) {
        self.retry.note_answer(now);
        if self.answered.replace(now).is_none() {
            self.give_up_time = now + GIVE_UP_AFTER + self.retry.round_trip();
        }
        self.is_trying_tcp = false;
        if std::mem::replace(&mut self.server, route) != route && route.port == Port::Stream {
            self.notify(Notice::FellBackToTcp);
        }
        match message {
            Message::Challenge { cookie } if cookie != self.hello.cookie && cookie.len() <= 64 => {
                self.hello.cookie = cookie;
                self.challenged = Some(now);
                self.send_hello(now);
            }
            Message::Welcome(welcome) => self.handle_welcome(now, welcome),
            Message::Refused { text, .. } => self.handle_refusal(text),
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
            return self.handle_refusal(text);
        }
        self.room = welcome.room;
        let Welcome { ssrc, mix_ssrc, group, cookie, silenced, deafened, .. } = welcome;
        let ssrc = Ssrc(ssrc);
        let mix_ssrc = Ssrc(mix_ssrc);
        let was_lost = std::mem::take(&mut self.lost);
        self.hello.cookie = cookie.chars().take(64).collect();
        if self
            .membership
            .as_ref()
            .is_none_or(|membership| (membership.ssrc, membership.mix_ssrc) != (ssrc, mix_ssrc))
        {
            self.notify(Notice::Welcomed {
                route: self.server,
                ssrc,
                again: self.membership.is_some(),
            });
            self.topics.restart(now, ssrc);
            self.membership =
                Some(Membership { ssrc, mix_ssrc, names: Names::default(), group: None });
        } else if was_lost {
            self.notify(Notice::ServerBack);
        }
        if let Some(challenged) = self.challenged.take() {
            self.retry.set_round_trip(now - challenged);
            self.topics.set_round_trip(now - challenged);
        }
        if std::mem::replace(&mut self.muted, (silenced, deafened)) != self.muted {
            self.notify(Notice::Muted { silenced, deafened });
        }
        if let Some(membership) = self
            .membership
            .as_mut()
            .filter(|membership| membership.group.map(|(known, _)| known) != group)
        {
            membership.group = group.map(|group| (group, now));
            self.outbox.events.extend(group.map(Event::Listen));
        }
    }

    fn handle_refusal(&mut self, text: String) {
        self.fail(format!("{} refuses: {text}", self.server.remote));
        self.refusal = Some(text);
    }

    fn handle_roster(&mut self, now: Time, page: Changes) {
        let Some(membership) =
            self.membership.as_mut().filter(|membership| membership.ssrc.0 == page.ssrc)
        else {
            return;
        };
        let more = page.more;
        if !membership.names.apply(page) {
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
        let membership = self.membership.as_mut()?;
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
            self.heard_mix = now;
            self.retry.note_heard(now);
        }
        if sender == membership.mix_ssrc || rtx::paired_ssrc(sender) == membership.mix_ssrc {
            return Some(FromRoom::Audio);
        }
        let topic = self.topic_of(datagram)?;
        self.topics.handle_datagram(now, topic, datagram).then_some(FromRoom::Other)
    }
}

//! A room's client. It sends a hello every second, tracks the server's replies, and holds the
//! channels for chat, pointers and the picture.
//!
//! `conf join`, a visitor of the page and a library program each have one. They differ only in what
//! they do with the sound.

mod commands;
mod replies;
mod volumes;

use std::net::SocketAddr;
use std::time::Duration;

use commands::CommandQueue;

use super::SoundTerms;
use super::chat::DuplicateFilter;
use super::protocol::{
    Admissible, Hello, KeptPacket, Message, OutsiderIds, PAUSE_INTERVAL, Welcome, is_control, tag,
};
use super::roster::{Names, RosterEntry};
use super::topic::{Topic, Topics, sender_of};
use crate::base::retry::RetryTimer;
use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::channel::Payload;
use crate::endpoint::{
    Ending, Event, FrameLength, Invitation, MemberRole, Notice, Outbox, Participant, Presence,
    RoomStatus,
};
use crate::media::mix::Fader;
use crate::session::{Identity, ReceptionStats};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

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
#[derive(Clone, Default)]
pub(crate) struct Applicant {
    pub name: String,
    /// The name of the room, or `None` for the server's first.
    pub room: Option<String>,
    /// The secret that identifies this client to the server. It must be unpredictable.
    pub token: u128,
    /// Whether to get everybody's levels and statistics.
    pub watch: bool,
    pub invitation: Option<Invitation>,
    /// How to hear the members with these names.
    pub faders: Vec<(String, Fader)>,
    /// Whether to send and take packets as short as the room's frames.
    pub follows_frames: bool,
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
    /// The recorder asks for these ranges of kept packets, and lacks none before `complete`.
    Missing {
        ranges: Vec<(u32, u16)>,
        complete: u32,
    },
    /// The answer to a knock.
    Admissible(Admissible),
    /// Has the refusal's detail, or else its reason.
    Refusal(String),
    /// The oldest of our commands is done, or has failed with this text.
    Outcome(Result<(), String>),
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
    /// Whether the last packet of the mix held no sound, as in a pause.
    is_mix_paused: bool,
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
    /// `None` from a server that is too old for roles, pauses and volumes by name.
    pub role: Option<MemberRole>,
    pub is_recording: bool,
    pub is_locked: bool,
    pub frame: FrameLength,
    /// By name in lower case, newest first.
    faders: Vec<(String, Fader)>,
    commands: CommandQueue,
    /// From the last status.
    all_stats: Vec<(Ssrc, ReceptionStats)>,
    chat_filter: DuplicateFilter,
    outbox: Outbox,
}

impl RoomClient {
    pub fn new(now: Time, server: Route, request: JoinRequest) -> Self {
        let JoinRequest { applicant, history, format, multicast, topics, identity } = request;
        let Applicant { name, room, token, watch, invitation, faders, .. } = applicant;
        let hello = Hello {
            name,
            room,
            history,
            token: format!("{token:032x}"),
            payload_type: format.payload_type.0,
            format: format.to_string(),
            multicast,
            watch,
            presence: Some(Presence::default()),
            invitation: invitation.map(|invitation| invitation.reveal().into()),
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
            role: None,
            is_recording: false,
            is_locked: false,
            frame: FrameLength::USUAL,
            faders: volumes::those_that_fit(faders),
            commands: CommandQueue::default(),
            all_stats: Vec::new(),
            chat_filter: DuplicateFilter::default(),
            outbox: Outbox::default(),
        }
    }

    /// Lets the mix pause while nobody talks.
    pub fn accept_pauses(&mut self) {
        self.hello.pauses = true;
    }

    /// The next hello says so.
    pub fn set_sound(&mut self, terms: SoundTerms) {
        self.hello.sound = terms;
    }

    /// For a gateway's client, which passes on any invitation that it is shown.
    pub fn speak_for(&mut self, outsider: OutsiderIds, invitation: Option<String>) {
        self.hello.outsider = Some(outsider);
        self.hello.invitation = invitation;
    }

    /// Only asks whether we would be let in.
    pub fn knock(&mut self) {
        self.hello.knock = true;
    }

    /// Sets what the next hellos say about our kept packets.
    pub fn set_kept(&mut self, kept: [u32; 2]) {
        self.hello.kept = Some(kept);
    }

    /// Says that we stay only to complete our track.
    pub fn begin_leaving(&mut self, now: Time) {
        if !std::mem::replace(&mut self.hello.leaving, true) {
            self.send_hello(now);
        }
    }

    pub(super) fn send_kept(&mut self, packet: &KeptPacket<'_>) {
        self.outbox.send(self.server, |out| packet.write(out));
    }

    pub fn is_leaving(&self) -> bool {
        self.hello.leaving
    }

    pub fn is_silenced(&self) -> bool {
        self.muting.silenced
    }

    pub fn is_deafened(&self) -> bool {
        self.muting.deafened
    }

    /// It changes whenever [`Self::members`] does.
    pub fn roster_version(&self) -> u64 {
        self.membership().map_or(0, |membership| membership.names.version)
    }

    pub fn status(&self) -> Option<RoomStatus> {
        self.membership().map(|_| RoomStatus {
            name: self.room.clone(),
            is_locked: self.is_locked,
            is_recording: self.is_recording,
            is_hand_raised: self.hello.presence.is_some_and(|it| it.has(Presence::HAND_RAISED)),
            own_role: Some(self.role.unwrap_or_default()),
            ..RoomStatus::default()
        })
    }

    /// Sets one of our own flags.
    pub fn set_presence(&mut self, now: Time, flag: Presence, is_set: bool) {
        let presence = self.hello.presence.map(|presence| presence.with(flag, is_set));
        if std::mem::replace(&mut self.hello.presence, presence) != presence
            && self.membership().is_some()
        {
            self.send_hello(now);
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
    pub fn members(&self) -> impl Iterator<Item = &RosterEntry> {
        // The entry under the SSRC of the mix tells older clients of a recording.
        self.membership()
            .into_iter()
            .flat_map(|it| it.names.members.iter().filter(|member| member.ssrc != it.mix_ssrc))
    }

    /// How some members' streams reach the server, talkers first.
    pub fn statistics(&self) -> &[(Ssrc, ReceptionStats)] {
        if self.membership().is_some_and(|it| !it.is_server_lost) { &self.all_stats } else { &[] }
    }

    pub fn everybody(&self) -> impl Iterator<Item = Participant> {
        self.members().map(|RosterEntry { ssrc, name, presence }| {
            let known = self.statistics().iter().find(|(known, _)| known == ssrc);
            Participant {
                presence: *presence,
                ..Participant::new(*ssrc, name.clone(), known.map(|&(_, stats)| stats))
            }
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
        let message = Message::parse(datagram).ok()?;
        if let Message::Welcome(Welcome { role: Some(_), .. }) = message
            && self.hello.pauses
        {
            self.hello.has = Some(tag(datagram));
        }
        Some(self.handle_message(now, route, message))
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
            State::Member(_) => {
                self.topics.handle_timeout(now);
                if let Some(message) = self.commands.next_message(now, &self.hello) {
                    self.outbox.send(self.server, |out| message.write(out));
                }
            }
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
        let of_topics = self
            .membership()
            .and_then(|_| Time::soonest(self.topics.poll_timeout(), self.commands.poll_timeout()));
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
        self.outbox.notify(notice);
    }

    fn membership(&self) -> Option<&Membership> {
        if let State::Member(membership) = &self.state { Some(membership) } else { None }
    }

    fn next_hello(&self) -> Time {
        let Some(sent) = self.retry.sent else { return self.retry.heard };
        let answered =
            self.membership().filter(|membership| membership.answered >= sent - HELLO_INTERVAL);
        match answered.filter(|_| !self.hello.leaving) {
            Some(&Membership { heard_mix, is_mix_paused, .. }) => {
                let expected = if is_mix_paused { heard_mix + PAUSE_INTERVAL } else { heard_mix };
                self.retry.due(HELLO_INTERVAL).min(sent.max(expected) + QUICK_INTERVAL)
            }
            None => self.retry.due(QUICK_INTERVAL),
        }
    }

    fn send_hello(&mut self, now: Time) {
        self.retry.sent = Some(now);
        self.hello.ssrc = self.ssrc().map(|ssrc| ssrc.0);
        self.hello.roster = self.roster_version();
        let mut hello = self.hello.clone();
        // Only a welcome ends these waits.
        hello.has.take_if(|_| {
            self.challenged.is_some() || self.membership().is_none_or(|it| it.is_server_lost)
        });
        self.add_faders(&mut hello);
        let message = Message::Hello(hello);
        self.outbox.send(self.server, |out| message.write(out));
    }

    fn lose_server(&mut self) {
        if let State::Member(membership) = &mut self.state
            && !std::mem::replace(&mut membership.is_server_lost, true)
        {
            self.notify(Notice::ServerLost);
        }
    }
}

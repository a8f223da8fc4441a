//! A browser's membership of the room: translates between the page's messages and the room protocol.

use std::collections::VecDeque;
use std::time::Duration;

use serde_json::json;

use super::feedback::FeedbackWriter;
use super::messages::{Choices, Limits, News, Request, SOUND, Stamper, Standing, Status, ToPage};
use super::people::People;
use super::picture::PictureTransfer;
use super::tcp_audio::TcpAudio;
use super::uplink::{Leg, Uplink};
use super::webrtc::PeerConnection;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::channel::Payload;
use crate::endpoint::room::SoundTerms;
use crate::endpoint::room::{
    Applicant, FromRoom, JoinRequest, MAX_FILE, MAX_TEXT, OutsiderIds, RoomClient, Topic,
};
use crate::endpoint::{CommandError, Ending, Invitation, MemberRole, Outbox, Presence};
use crate::media::mix::Fader;
use crate::session::Identity;
use crate::wire::payload::Format;
use crate::wire::rtp::{Packet, Ssrc};

const STATUS_INTERVAL: Duration = Duration::from_millis(200);
/// A status that has not changed is repeated this often, to show the page that we are there.
const MAX_STATUS_PAUSE: Duration = Duration::from_secs(1);
/// A browser answers a ping every 2 s, so after this long its link is down.
const MAX_SILENCE: Duration = Duration::from_secs(3);

/// A browser's tab, and who asks there to join which room.
#[derive(PartialEq)]
pub(super) struct Tab {
    pub name: String,
    pub room: Option<String>,
    pub id: String,
}

/// A moderator's command that the room has yet to answer.
struct Pending {
    id: u32,
    invitation: Option<Invitation>,
}

pub(super) struct Visitor {
    pub tab: Tab,
    pub peer_connection: Option<PeerConnection>,
    /// Limits new peer connections, since their handshakes take CPU time from the mixer.
    pub offers: TokenBucket,
    pub to_page: ToPage,
    /// When the page's last message came.
    pub heard: Time,
    client: RoomClient,
    uplink: Uplink,
    tcp_audio: Option<TcpAudio>,
    tcp_legs: u32,
    feedback: FeedbackWriter,
    picture: PictureTransfer,
    sounds: Stamper,
    lines: Stamper,
    pointers: Stamper,
    /// The page's newest, while they wait for their turn. Each change costs the room a hello.
    choices: Option<Choices>,
    changes: TokenBucket,
    /// Oldest first.
    pending: VecDeque<Pending>,
    /// When anything but sound is next due. `None` once the membership is over.
    control_due: Option<Time>,
    next_status: Time,
    /// What the page has been told.
    people: People,
    standing: Option<Standing>,
    status: Status,
    status_told: Time,
}

impl Visitor {
    pub fn new(
        now: Time,
        route: Route,
        tab: Tab,
        token: u128,
        invitation: Option<String>,
        device: Option<String>,
    ) -> Self {
        let identity = Identity { ssrc: Ssrc(0), items: Vec::new(), wall_clock: Duration::ZERO };
        let request = JoinRequest {
            applicant: Applicant {
                name: tab.name.clone(),
                room: tab.room.clone(),
                token,
                watch: true,
                ..Applicant::default()
            },
            history: true,
            format: Format::OPUS,
            multicast: false,
            topics: &Topic::ALL,
            identity,
        };
        let mut client = RoomClient::new(now, route, request);
        client.speak_for(
            OutsiderIds { client: tab.id.clone(), device, is_vouched_for: false },
            invitation,
        );
        Self {
            tab,
            peer_connection: None,
            offers: TokenBucket::new(3, 1),
            to_page: ToPage::default(),
            heard: now,
            client,
            uplink: Uplink::new(route),
            tcp_audio: None,
            tcp_legs: 0,
            feedback: FeedbackWriter::default(),
            picture: PictureTransfer::default(),
            sounds: Stamper::default(),
            lines: Stamper::default(),
            pointers: Stamper::default(),
            choices: None,
            changes: TokenBucket::new(10, 10),
            pending: VecDeque::new(),
            control_due: Some(now),
            next_status: now,
            people: People::default(),
            standing: None,
            status: Status::default(),
            status_told: now,
        }
    }

    /// Only asks whether the visitor would be let in.
    pub fn knock(&mut self) {
        self.client.knock();
    }

    pub fn is_admitted(&self) -> bool {
        self.client.ssrc().is_some()
    }

    pub fn has_sound(&self) -> bool {
        self.peer_connection.is_some() || self.tcp_audio.is_some()
    }

    /// Takes the place of any earlier peer connection.
    pub fn connect(&mut self, peer_connection: PeerConnection) {
        self.peer_connection = Some(peer_connection);
        if self.tcp_audio.is_none() {
            self.use_tcp(false);
        }
    }

    fn use_tcp(&mut self, on: bool) {
        self.tcp_audio = on.then(TcpAudio::default);
        self.tcp_legs = self.tcp_legs.wrapping_add(1);
        let accepts_red = self.peer_connection.as_ref().is_some_and(PeerConnection::accepts_red);
        self.feedback.restart(accepts_red && !on);
    }

    /// Forwards a request to the room, which validates it and sends any refusal.
    pub fn handle_request(&mut self, now: Time, request: Request, to_room: &mut Outbox) {
        self.control_due = Some(now);
        match request {
            Request::Choices(choices) => self.choices = Some(choices),
            Request::Say { text } => {
                // Truncate to a length that the room still refuses, but that fits in a packet.
                let text = &text[..text.floor_char_boundary(2 * MAX_TEXT)];
                let _floods_are_dropped =
                    self.client.topics.send(now, Topic::Chat, false, text.as_bytes());
            }
            Request::Point { at } => {
                let place = json!(at).to_string();
                let _floods_are_dropped =
                    self.client.topics.send(now, Topic::Pointer, false, place.as_bytes());
            }
            Request::Tcp { on } => self.use_tcp(on),
            Request::Heard { packets } => {
                if let Some((audio, ssrc)) = self.tcp_audio.as_mut().zip(self.client.ssrc()) {
                    let arrivals = audio.acknowledge(now, &packets);
                    to_room.send(self.client.server, |out| {
                        self.feedback.write(now, &arrivals, ssrc, audio.mix, out)
                    });
                }
            }
            Request::Share { size } => self.picture.begin_upload(size),
            Request::Cancel => {
                if let Some(channel) = self.client.topics.get(Topic::Picture) {
                    self.picture.cancel_upload(now, channel);
                }
            }
            Request::Got => self.picture.handle_receipt(now),
            Request::Moderate { id, command } => {
                let sent = self.client.moderate(command);
                self.await_outcome(id, sent.map(|()| None));
            }
            Request::Join(_) | Request::Offer { .. } | Request::Invite { .. } => {}
        }
    }

    /// `expires` is in seconds since 1970.
    pub fn invite(&mut self, now: Time, id: u32, role: MemberRole, expires: u64) {
        self.control_due = Some(now);
        let made = Invitation::generate().map_err(|cause| CommandError::Refused(cause.to_string()));
        let sent = made.and_then(|invitation| {
            self.client.invite(&invitation, role, Some(expires)).map(|()| Some(invitation))
        });
        self.await_outcome(id, sent);
    }

    fn await_outcome(&mut self, id: u32, sent: Result<Option<Invitation>, CommandError>) {
        match sent {
            Ok(invitation) => self.pending.push_back(Pending { id, invitation }),
            Err(why) => self.to_page.tell(News::Outcome {
                id,
                error: Some(why.to_string()),
                invitation: None,
            }),
        }
    }

    pub fn handle_binary(&mut self, now: Time, bytes: &[u8], to_room: &mut Outbox) {
        if let [SOUND, sound @ ..] = bytes {
            if let Some((audio, ssrc)) = self.tcp_audio.as_mut().zip(self.client.ssrc())
                && let Some((header, level, opus)) = audio.record(sound, ssrc)
            {
                self.uplink.forward(
                    now,
                    Leg::Tcp(self.tcp_legs),
                    header,
                    Some(level),
                    opus,
                    to_room,
                );
            }
        } else if let Some(channel) = self.client.topics.get(Topic::Picture) {
            self.control_due = Some(now);
            self.picture.handle_upload(now, bytes, channel);
        }
    }

    pub fn handle_room(&mut self, now: Time, datagram: &[u8]) {
        if self.picture.is_full() && self.client.topic_of(datagram) == Some(Topic::Picture) {
            return;
        }
        match self.client.handle_datagram(now, self.client.server, datagram) {
            Some(FromRoom::Admission(ssrc)) => {
                let limits = Limits { text: MAX_TEXT, file: MAX_FILE };
                let room = self.client.room.as_deref();
                self.to_page.tell(News::Welcome { ssrc: ssrc.0, room, limits });
                // The page starts afresh with each welcome.
                self.people = People::default();
                self.standing = None;
            }
            Some(FromRoom::Admissible(admissible)) => {
                self.to_page.tell(News::Admissible(admissible))
            }
            Some(FromRoom::Refusal(cause)) => self.tell_ending(&cause),
            Some(FromRoom::Outcome(outcome)) => {
                if let Some(Pending { id, invitation }) = self.pending.pop_front() {
                    let invitation = invitation.as_ref().filter(|_| outcome.is_ok());
                    let invitation = invitation.map(Invitation::reveal);
                    self.to_page.tell(News::Outcome { id, error: outcome.err(), invitation });
                }
            }
            Some(FromRoom::Audio) => return self.play(now, datagram),
            Some(FromRoom::Missing { .. } | FromRoom::Other) | None => {}
        }
        self.control_due = Some(now);
    }

    fn tell_ending(&mut self, cause: &str) {
        if let Some(Ending::Refused { why, .. } | Ending::Failed(why)) = self.client.ending() {
            self.to_page.tell(News::Refused { cause, text: why });
        }
    }

    /// The mix goes over UDP even while it goes over TCP, so that the page notices when UDP works.
    fn play(&mut self, now: Time, datagram: &[u8]) {
        if let Some(peer_connection) = &mut self.peer_connection {
            peer_connection.play(now, datagram);
        }
        // The mix's RTCP is not counted, or the page would take it for lost sound.
        if let Some(audio) = self.tcp_audio.as_mut().filter(|_| Packet::parse(datagram).is_ok()) {
            let stamp = self.sounds.next(now);
            if let Some(opus) = audio.play(now, self.sounds.count, datagram) {
                self.to_page.tell_binary(stamp, SOUND, &opus);
            }
        }
    }

    /// Runs timers, moves queued data in both directions, and returns the next deadline.
    pub fn turn(
        &mut self,
        now: Time,
        to_room: &mut Outbox,
        to_browser: &mut Outbox,
    ) -> Option<Time> {
        // Most turns are for a packet of sound, and leave everything else as it is.
        if self.control_due.is_some_and(|due| due <= now) {
            self.control_due = self.control_turn(now, to_room);
        }
        let peer_connection =
            self.peer_connection.as_mut().filter(|it| it.is_alive() && self.control_due.is_some());
        let media_due = peer_connection.zip(self.client.ssrc()).map(|(peer_connection, ssrc)| {
            if peer_connection.due <= now {
                let feedback = self.tcp_audio.is_none().then_some(&mut self.feedback);
                peer_connection.turn(now, ssrc, &mut self.uplink, feedback, to_room, to_browser);
            }
            peer_connection.due
        });
        Time::soonest(self.control_due, media_due)
    }

    /// The part of a turn that is not sound.
    fn control_turn(&mut self, now: Time, to_room: &mut Outbox) -> Option<Time> {
        if self.client.is_over() {
            return None;
        }
        if let Some(choices) = self.choices.take_if(|_| self.changes.take(now)) {
            self.client.set_presence(now, Presence::MUTED, choices.muted);
            self.client.set_presence(now, Presence::HAND_RAISED, choices.hand);
            let Choices { music, volumes, .. } = choices;
            self.client.set_sound(SoundTerms {
                sends_stereo: music,
                wants_stereo: music,
                music,
                ..SoundTerms::default()
            });
            let named = |(name, volume, pan)| (name, Fader { volume, pan });
            self.client.set_faders(now, volumes.into_iter().map(named).collect());
        }
        self.client.handle_timeout(now);
        self.tell_ending("busy");
        while let Some((route, datagram)) = self.client.poll_transmit() {
            to_room.send(route, |out| out.extend(datagram));
        }
        // The page gets the state that these events tell of.
        while self.client.poll_event().is_some() {}
        let due = self.client.poll_timeout()?;
        let Some(ssrc) = self.client.ssrc() else { return Some(due) };

        self.tell_standing();
        if let Some(news) = self.people.update(self.client.roster_version(), self.client.members())
        {
            self.to_page.tell(news);
        }
        while let Some((topic, payload)) = self.client.poll_payload() {
            self.pass_on(now, topic, payload);
        }
        let channel = self.client.topics.get(Topic::Picture)?;
        let pieces_due = self.picture.turn(now, channel, &mut self.to_page);
        if self.next_status <= now {
            let over_udp = self.peer_connection.as_ref().map_or(Time::ZERO, |it| it.heard);
            let is_silent = now - self.heard.max(over_udp) > MAX_SILENCE;
            self.client.set_presence(now, Presence::POOR_LINK, is_silent);
            self.tell_status(now, ssrc);
        }
        [self.client.poll_timeout(), Some(self.next_status), pieces_due].into_iter().flatten().min()
    }

    fn pass_on(&mut self, now: Time, topic: Topic, payload: Payload) {
        let body = || serde_json::from_slice(&payload.data).unwrap_or_default();
        match topic {
            Topic::Chat => {
                self.to_page.tell(News::Chat { stamp: self.lines.next(now), body: body() })
            }
            Topic::Pointer => {
                self.to_page.tell(News::Pointer { stamp: self.pointers.next(now), body: body() })
            }
            Topic::Picture => self.picture.handle_download(payload),
        }
    }

    fn tell_standing(&mut self) {
        let standing = Standing {
            role: self.client.role.unwrap_or_default(),
            silenced: self.client.is_silenced(),
            deafened: self.client.is_deafened(),
            locked: self.client.is_locked,
            recording: self.client.is_recording,
        };
        if self.standing.replace(standing) != Some(standing) {
            self.to_page.tell(News::Standing(standing));
        }
    }

    fn tell_status(&mut self, now: Time, own: Ssrc) {
        let all = self.client.statistics();
        let talking = all.iter().filter(|(_, stats)| stats.is_talking()).map(|(ssrc, _)| ssrc.0);
        let buffer = all.iter().find(|(ssrc, _)| *ssrc == own).and_then(|(_, stats)| stats.buffer);
        let status = Status {
            talking: talking.collect(),
            voice: self.uplink.figures(now, buffer.map(|(level, _)| level)),
            received: self.tcp_audio.as_ref().and_then(|audio| Some(audio.received?.0)),
        };
        if status != self.status || now - self.status_told >= MAX_STATUS_PAUSE {
            self.to_page.tell(News::Status(&status));
            self.status = status;
            self.status_told = now;
        }
        self.next_status = now + STATUS_INTERVAL;
    }
}

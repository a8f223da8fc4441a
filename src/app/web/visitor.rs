//! A browser's membership of the room: translates between the page's WebSocket messages and the
//! room protocol.
//!
//! The messages are between this file and `page/link.js` alone, and may change with any release.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tungstenite::Message;

use super::feedback::FeedbackWriter;
use super::flow::FlowControl;
use super::tcp_audio::TcpAudio;
use super::webrtc::PeerConnection;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::room::{
    Applicant, FromRoom, JoinRequest, MAX_FILE, MAX_TEXT, OutsiderIds, PIECE_SIZE, RoomClient,
    Topic, read_piece,
};
use crate::endpoint::{Ending, Event, Notice, Outbox};
use crate::session::{Identity, ReceptionStats};
use crate::wire::payload::Format;
use crate::wire::rtp::{Packet, Ssrc};

const STATUS_INTERVAL: Duration = Duration::from_millis(200);
/// A status that has not changed is repeated this often, to show the page that we are there.
const MAX_STATUS_PAUSE: Duration = Duration::from_secs(1);
const PEOPLE_PAUSE_PER_MEMBER: Duration = Duration::from_millis(5);
/// With this many picture pieces queued for a slow page, further ones are dropped, and the room
/// retransmits them.
const MAX_PIECES: usize = 512;
/// No more pieces are requested from the page while this many await the room's acknowledgement.
const MAX_PIECES_AHEAD: usize = 64;
/// A byte in each binary message tells what follows: 0 is any other piece of a picture.
const LAST_PIECE: u8 = 1;
const SOUND: u8 = 2;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum Request {
    /// `tab` is the same when the page connects again.
    Join {
        name: String,
        tab: String,
        invitation: String,
        room: Option<String>,
        /// The same in every tab of a browser.
        #[serde(default)]
        device: String,
    },
    Offer {
        sdp: String,
    },
    /// The page starts or stops using the WebSocket for sound.
    Tcp {
        on: bool,
    },
    /// See [`TcpAudio::acknowledge`].
    Heard {
        packets: Vec<(u32, u32)>,
    },
    Say {
        text: String,
    },
    Point {
        at: Option<[f64; 2]>,
    },
    /// The page has a picture of this many whole pieces, and sends each part on request.
    Share {
        pieces: usize,
    },
    /// The page acknowledges one piece of a picture.
    Got,
}

/// A message for the page. Unless it `can_wait`, it is dropped while the connection is congested.
pub(super) struct PageMessage {
    pub message: Message,
    pub can_wait: bool,
}

/// A browser's tab, and who asks there to join which room.
#[derive(PartialEq)]
pub(super) struct Tab {
    pub name: String,
    pub room: Option<String>,
    pub id: String,
}

pub(super) struct Visitor {
    pub tab: Tab,
    pub peer_connection: Option<PeerConnection>,
    /// Limits new peer connections, since their handshakes take CPU time from the mixer.
    pub offers: TokenBucket,
    tcp_audio: Option<TcpAudio>,
    sounds_sent: u32,
    feedback: FeedbackWriter,
    pub to_page: Vec<PageMessage>,
    client: RoomClient,
    /// Whether the page has been told why the room has refused it.
    is_told_why: bool,
    /// How many payloads of each topic have been queued for the page.
    counts: [u32; Topic::ALL.len()],
    /// When anything but sound is next due. `None` once the membership is over.
    control_due: Option<Time>,
    next_status: Time,
    /// The last status that the page was sent, and when.
    last_status: Value,
    status_told: Time,
    people_told: Option<Time>,
    has_new_people: bool,
    upload: FlowControl,
    unrequested_bytes: usize,
    download: FlowControl,
    pieces: VecDeque<(bool, Vec<u8>)>,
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
        client.speak_for(OutsiderIds { client: tab.id.clone(), device }, invitation);
        Self {
            tab,
            peer_connection: None,
            offers: TokenBucket::new(3, 1),
            tcp_audio: None,
            sounds_sent: 0,
            feedback: FeedbackWriter::default(),
            to_page: Vec::new(),
            client,
            people_told: None,
            has_new_people: false,
            last_status: Value::Null,
            status_told: now,
            is_told_why: false,
            counts: [0; _],
            control_due: Some(now),
            next_status: now,
            upload: FlowControl::default(),
            unrequested_bytes: 0,
            download: FlowControl::default(),
            pieces: VecDeque::new(),
        }
    }

    pub fn is_admitted(&self) -> bool {
        self.client.ssrc().is_some()
    }

    pub fn has_sound(&self) -> bool {
        self.peer_connection.is_some() || self.tcp_audio.is_some()
    }

    pub fn is_over(&self) -> bool {
        self.client.is_over()
    }

    pub fn tell(&mut self, message: &Value) {
        self.to_page.push(PageMessage { message: message.to_string().into(), can_wait: true });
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
        let accepts_red = self.peer_connection.as_ref().is_some_and(PeerConnection::accepts_red);
        self.feedback.restart(accepts_red && !on);
    }

    /// Forwards a request to the room, which validates it and sends any refusal.
    pub fn handle_request(&mut self, now: Time, request: Request, to_room: &mut Outbox) {
        self.control_due = Some(now);
        match request {
            Request::Say { text } => {
                // Truncate to a length that the room still refuses, but that fits in a packet.
                let text = &text[..text.floor_char_boundary(2 * MAX_TEXT)];
                let _floods_are_dropped =
                    self.client.topics.send(now, Topic::Chat, false, text.as_bytes());
            }
            Request::Point { at } => drop(self.client.topics.send(
                now,
                Topic::Pointer,
                false,
                json!(at).to_string().as_bytes(),
            )),
            Request::Tcp { on } => self.use_tcp(on),
            Request::Heard { packets } => {
                if let Some((audio, ssrc)) = self.tcp_audio.as_mut().zip(self.client.ssrc()) {
                    let arrivals = audio.acknowledge(now, &packets);
                    to_room.send(self.client.server, |out| {
                        self.feedback.write(now, &arrivals, ssrc, audio.mix, out)
                    });
                }
            }
            Request::Share { pieces } => self.unrequested_bytes = pieces.saturating_mul(PIECE_SIZE),
            Request::Got => drop(self.download.note_answer(now)),
            Request::Join { .. } | Request::Offer { .. } => {}
        }
    }

    pub fn handle_binary(&mut self, now: Time, bytes: &[u8], to_room: &mut Outbox) {
        let [SOUND, sound @ ..] = bytes else { return self.handle_piece(now, bytes) };
        if let Some((audio, ssrc)) = self.tcp_audio.as_mut().zip(self.client.ssrc())
            && let Some(packet) = audio.record(sound, ssrc)
        {
            to_room.send(self.client.server, |out| out.extend(&packet));
        }
    }

    /// Handles an uploaded piece. An empty message means that the page has no more.
    fn handle_piece(&mut self, now: Time, bytes: &[u8]) {
        self.control_due = Some(now);
        if self.upload.note_answer(now)
            && let Some((&kind, piece)) =
                bytes.split_first().filter(|(_, piece)| piece.len() <= 1 + PIECE_SIZE)
        {
            let _was_asked_for =
                self.client.topics.send(now, Topic::Picture, kind == LAST_PIECE, piece);
        }
    }

    pub fn handle_room(&mut self, now: Time, datagram: &[u8]) {
        if self.pieces.len() >= MAX_PIECES && self.client.topic_of(datagram) == Some(Topic::Picture)
        {
            return;
        }
        match self.client.handle_datagram(now, self.client.server, datagram) {
            Some(FromRoom::Admission(ssrc)) => {
                let room = &self.client.room;
                let limits = json!({ "text": MAX_TEXT, "file": MAX_FILE, "piece": PIECE_SIZE });
                self.tell(
                    &json!({ "type": "welcome", "ssrc": ssrc.0, "room": room, "limits": limits }),
                );
            }
            Some(FromRoom::Audio) => return self.play(now, datagram),
            Some(FromRoom::Missing { .. } | FromRoom::Other) | None => {}
        }
        self.control_due = Some(now);
    }

    /// The mix goes over UDP even while it goes over TCP, so that the page notices when UDP works.
    fn play(&mut self, now: Time, datagram: &[u8]) {
        if let Some(peer_connection) = &mut self.peer_connection {
            peer_connection.play(now, datagram);
        }
        // The mix's RTCP is not counted, or the page would take it for lost sound.
        if let Some(audio) = self.tcp_audio.as_mut().filter(|_| Packet::parse(datagram).is_ok()) {
            self.sounds_sent = self.sounds_sent.wrapping_add(1);
            if let Some(opus) = audio.play(now, self.sounds_sent, datagram) {
                self.tell_binary([self.sounds_sent, millis(now)], SOUND, &opus);
            }
        }
    }

    fn tell_binary(&mut self, stamp: [u32; 2], kind: u8, data: &[u8]) {
        let [count, millis] = stamp.map(u32::to_be_bytes);
        let message = [&count[..], &millis, &[kind], data].concat().into();
        self.to_page.push(PageMessage { message, can_wait: true });
    }

    /// Runs timers, moves queued data in both directions, and returns the next deadline.
    pub fn turn(
        &mut self,
        now: Time,
        to_room: &mut Outbox,
        to_browser: &mut Outbox,
    ) -> Option<Time> {
        let route = self.client.server;
        // Most turns are for a packet of sound, and leave everything else as it is.
        if self.control_due.is_some_and(|due| due <= now) {
            self.control_due = self.control_turn(now, to_room);
        }
        let peer_connection =
            self.peer_connection.as_mut().filter(|it| it.is_alive() && self.control_due.is_some());
        let media_due = peer_connection.zip(self.client.ssrc()).map(|(peer_connection, ssrc)| {
            if peer_connection.due <= now {
                let feedback = self.tcp_audio.is_none().then_some(&mut self.feedback);
                peer_connection.turn(now, (ssrc, route), feedback, to_room, to_browser);
            }
            peer_connection.due
        });
        Time::soonest(self.control_due, media_due)
    }

    /// The part of a turn that is not sound.
    fn control_turn(&mut self, now: Time, to_room: &mut Outbox) -> Option<Time> {
        let route = self.client.server;
        self.client.handle_timeout(now);
        while let Some((_, datagram)) = self.client.poll_transmit() {
            to_room.send(route, |out| out.extend(datagram));
        }
        while let Some(event) = self.client.poll_event() {
            self.pass_on_event(event);
        }
        if let Some(Ending::Refused { why, .. } | Ending::Failed(why)) = self.client.ending()
            && !std::mem::replace(&mut self.is_told_why, true)
        {
            self.tell(&json!({ "type": "refused", "text": why }));
        }
        let due = self.client.poll_timeout()?;
        let Some(ssrc) = self.client.ssrc() else { return Some(due) };

        while let Some((topic, payload)) = self.client.poll_payload() {
            self.pass_on_payload(now, topic, payload.marker, payload.data);
        }
        let pieces_due = self.move_pieces(now);
        self.tell_people(now);
        if self.next_status <= now {
            self.tell_status(now, ssrc);
        }
        [self.client.poll_timeout(), Some(self.next_status), pieces_due].into_iter().flatten().min()
    }

    fn pass_on_event(&mut self, event: Event) {
        match event {
            Event::Notice(Notice::Present(_)) => self.has_new_people = true,
            Event::Notice(Notice::Recording(on)) => {
                self.tell(&json!({ "type": "recording", "on": on }))
            }
            Event::Notice(notice @ (Notice::Muted { .. } | Notice::GivenRole(_))) => {
                self.tell(&json!({ "type": "notice", "text": notice.to_string() }))
            }
            _ => {}
        }
    }

    fn pass_on_payload(&mut self, now: Time, topic: Topic, marker: bool, payload: Vec<u8>) {
        if topic == Topic::Picture {
            if read_piece(&payload).0 {
                self.pieces.clear();
            }
            return self.pieces.push_back((marker, payload));
        }
        let stamp = self.stamp(now, topic);
        let body = serde_json::from_slice::<Value>(&payload).unwrap_or_default();
        let message =
            json!({ "type": topic.name(), "stamp": stamp, "body": body }).to_string().into();
        self.to_page.push(PageMessage { message, can_wait: topic == Topic::Chat });
    }

    /// A count and a time in milliseconds, from which the page works out loss and jitter.
    fn stamp(&mut self, now: Time, topic: Topic) -> [u32; 2] {
        let count = &mut self.counts[topic as usize - 1];
        *count = count.wrapping_add(1);
        [*count, millis(now)]
    }

    fn move_pieces(&mut self, now: Time) -> Option<Time> {
        while let Some((is_last, piece)) = self.download.take_from(now, &mut self.pieces) {
            let stamp = self.stamp(now, Topic::Picture);
            self.tell_binary(stamp, if is_last { LAST_PIECE } else { 0 }, &piece);
        }
        let has_room = self
            .client
            .topics
            .get(Topic::Picture)
            .is_some_and(|channel| channel.backlog() < MAX_PIECES_AHEAD);
        while has_room
            && self.unrequested_bytes > 0
            && let size = self.upload.piece_size()
            && self.upload.take(now, size)
        {
            self.unrequested_bytes = self.unrequested_bytes.saturating_sub(size);
            self.tell(&json!({ "type": "more", "size": size }));
        }
        let download = self.download.due().filter(|_| !self.pieces.is_empty());
        Time::soonest(
            download,
            self.upload.due().filter(|_| has_room && self.unrequested_bytes > 0),
        )
    }

    /// In a crowd the list goes out less often, since it is as long as the crowd.
    fn tell_people(&mut self, now: Time) {
        #[derive(Serialize)]
        struct Person<'a> {
            ssrc: u32,
            name: &'a str,
        }
        if !self.has_new_people {
            return;
        }
        let pause = PEOPLE_PAUSE_PER_MEMBER * self.client.members().count() as u32;
        if self.people_told.is_none_or(|told| now - told >= pause) {
            let people = Vec::from_iter(
                self.client.members().map(|(ssrc, name)| Person { ssrc: ssrc.0, name }),
            );
            let people = serde_json::to_string(&people).expect("these types always serialise");
            let message = format!(r#"{{"type":"people","people":{people}}}"#).into();
            self.to_page.push(PageMessage { message, can_wait: true });
            self.people_told = Some(now);
            self.has_new_people = false;
        }
    }

    fn tell_status(&mut self, now: Time, own: Ssrc) {
        let all = self.client.statistics();
        let talking = Vec::from_iter(
            all.iter().filter(|(_, stats)| stats.is_talking()).map(|(ssrc, _)| ssrc.0),
        );
        let voice = all.iter().find(|(ssrc, _)| *ssrc == own).and_then(|&(_, ReceptionStats { loss, jitter, buffer, .. })| {
  Some(json!({ "loss": loss, "jitter": jitter.as_millis() as u64, "buffer": buffer?.0.as_millis() as u64 }))
 });
        let received = self.tcp_audio.as_ref().and_then(|audio| Some(audio.received?.0));
        let status =
            json!({ "type": "status", "talking": talking, "voice": voice, "received": received });
        if status != self.last_status || now - self.status_told >= MAX_STATUS_PAUSE {
            self.to_page.push(PageMessage { message: status.to_string().into(), can_wait: false });
            self.last_status = status;
            self.status_told = now;
        }
        self.next_status = now + STATUS_INTERVAL;
    }
}

fn millis(now: Time) -> u32 {
    (now - Time::ZERO).as_millis() as u32
}

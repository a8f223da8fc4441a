//! A browser's membership of the room: translates between the page's WebSocket messages and the
//! room protocol.
//!
//! The messages are between this file and `page/link.js` alone, and may change with any release.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tungstenite::Message;

use super::flow::Flow;
use super::webrtc::PeerConnection;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::room::{
    Arrival, JoinRequest, MAX_FILE, MAX_TEXT, PIECE_SIZE, RoomClient, Topic, read_piece,
};
use crate::endpoint::{Event, Notice, Outbox};
use crate::session::{Identity, ReceptionStats};
use crate::wire::payload::Format;
use crate::wire::rtp::Ssrc;

const STATUS_INTERVAL: Duration = Duration::from_millis(200);
/// With this many picture pieces queued for a slow page, further ones are dropped, and the room
/// retransmits them.
const MAX_PIECES: usize = 512;
/// No more pieces are requested from the page while this many await the room's acknowledgement.
const PIECES_AHEAD: usize = 64;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum Request {
    /// `tab` is the same when the page connects again.
    Join {
        name: String,
        tab: String,
        invitation: String,
    },
    Offer {
        sdp: String,
    },
    Say {
        text: String,
    },
    Point {
        at: Option<[f64; 2]>,
    },
    /// The page has a picture of this many pieces, and sends each when it is requested.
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

pub(super) struct Visitor {
    pub tab: String,
    pub peer_connection: Option<PeerConnection>,
    pub to_page: Vec<PageMessage>,
    client: RoomClient,
    /// How many payloads of each topic have been queued for the page.
    counts: [u32; Topic::ALL.len()],
    next_status: Time,
    upload: Flow,
    unrequested_pieces: usize,
    download: Flow,
    pieces: VecDeque<(bool, Vec<u8>)>,
}

impl Visitor {
    pub fn new(now: Time, route: Route, name: String, tab: String, token: u128) -> Self {
        let identity = Identity { ssrc: Ssrc(0), items: Vec::new(), wall_clock: Duration::ZERO };
        let request = JoinRequest {
            room: None,
            history: true,
            name,
            token,
            format: Format::OPUS,
            multicast: false,
            watch: true,
            topics: &Topic::ALL,
            identity,
        };
        Self {
            tab,
            peer_connection: None,
            to_page: Vec::new(),
            client: RoomClient::new(now, route, request),
            counts: [0; _],
            next_status: now,
            upload: Flow::default(),
            unrequested_pieces: 0,
            download: Flow::default(),
            pieces: VecDeque::new(),
        }
    }

    pub fn is_admitted(&self) -> bool {
        self.client.ssrc().is_some()
    }

    pub fn is_over(&self) -> bool {
        self.client.is_over()
    }

    pub fn tell(&mut self, message: &Value) {
        self.to_page.push(PageMessage { message: message.to_string().into(), can_wait: true });
    }

    /// Forwards a request to the room, which validates it and sends any refusal.
    pub fn handle_request(&mut self, now: Time, request: Request) {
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
            Request::Share { pieces } => self.unrequested_pieces = pieces,
            Request::Got => drop(self.download.note_answer(now)),
            Request::Join { .. } | Request::Offer { .. } => {}
        }
    }

    /// Handles an uploaded piece. Its first byte is 1 for the last piece. An empty message means
    /// that the page has no more.
    pub fn handle_piece(&mut self, now: Time, bytes: &[u8]) {
        if self.upload.note_answer(now)
            && let Some((&is_last, piece)) =
                bytes.split_first().filter(|(_, piece)| piece.len() <= 1 + PIECE_SIZE)
        {
            let _was_asked_for = self.client.topics.send(now, Topic::Picture, is_last == 1, piece);
        }
    }

    pub fn handle_room(&mut self, now: Time, datagram: &[u8]) {
        if self.pieces.len() >= MAX_PIECES && self.client.topic_of(datagram) == Some(Topic::Picture)
        {
            return;
        }
        match self.client.handle_datagram(now, self.client.server, datagram) {
            Some(Arrival::Admission(ssrc)) => {
                let limits = json!({ "text": MAX_TEXT, "file": MAX_FILE, "piece": PIECE_SIZE });
                self.tell(&json!({ "type": "welcome", "ssrc": ssrc.0, "limits": limits }));
            }
            Some(Arrival::Audio) => {
                if let Some(peer_connection) = &mut self.peer_connection {
                    peer_connection.play(now, datagram);
                }
            }
            Some(Arrival::Other) | None => {}
        }
    }

    /// Runs timers, moves queued data in both directions, and returns the next deadline.
    pub fn turn(
        &mut self,
        now: Time,
        to_room: &mut Outbox,
        to_browser: &mut Outbox,
    ) -> Option<Time> {
        let route = self.client.server;
        self.client.handle_timeout(now);
        while let Some((_, datagram)) = self.client.poll_transmit() {
            to_room.send(route, |out| out.extend(datagram));
        }
        while let Some(event) = self.client.poll_event() {
            self.pass_on_event(event);
        }
        let due = self.client.poll_timeout()?;
        let Some(ssrc) = self.client.ssrc() else { return Some(due) };

        while let Some((topic, payload)) = self.client.poll_payload() {
            self.pass_on_payload(now, topic, payload.marker, payload.data);
        }
        let pieces_due = self.move_pieces(now);
        if self.next_status <= now {
            self.tell_status(now, ssrc);
        }
        let media_due =
            self.peer_connection.as_mut().filter(|peer_connection| peer_connection.is_alive()).map(
                |peer_connection| {
                    if peer_connection.due <= now {
                        peer_connection.turn(now, (ssrc, route), to_room, to_browser);
                    }
                    peer_connection.due
                },
            );
        [self.client.poll_timeout(), Some(self.next_status), pieces_due, media_due]
            .into_iter()
            .flatten()
            .min()
    }

    fn pass_on_event(&mut self, event: Event) {
        match event {
            Event::Failed(why) => {
                let text = self.client.refusal.take().unwrap_or(why);
                self.tell(&json!({ "type": "refused", "text": text }));
            }
            Event::Notice(Notice::Present(_)) => {
                let people = self
                    .client
                    .everybody()
                    .map(|person| json!({ "ssrc": person.ssrc.0, "name": person.name }));
                self.tell(&json!({ "type": "people", "people": Value::from_iter(people) }));
            }
            Event::Notice(notice @ Notice::Muted { .. }) => {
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
        [*count, (now - Time::ZERO).as_millis() as u32]
    }

    fn move_pieces(&mut self, now: Time) -> Option<Time> {
        while let Some((is_last, piece)) = self.pieces.pop_front_if(|_| self.download.take(now)) {
            let [count, millis] = self.stamp(now, Topic::Picture).map(u32::to_be_bytes);
            let message = [&count[..], &millis, &[is_last.into()], &piece].concat().into();
            self.to_page.push(PageMessage { message, can_wait: true });
        }
        let has_room = self
            .client
            .topics
            .get(Topic::Picture)
            .is_some_and(|channel| channel.backlog() < PIECES_AHEAD);
        while has_room && self.unrequested_pieces > 0 && self.upload.take(now) {
            self.unrequested_pieces -= 1;
            self.tell(&json!({ "type": "more" }));
        }
        let download = self.download.due().filter(|_| !self.pieces.is_empty());
        Time::soonest(
            download,
            self.upload.due().filter(|_| has_room && self.unrequested_pieces > 0),
        )
    }

    fn tell_status(&mut self, now: Time, own: Ssrc) {
        let mut talking = Vec::new();
        let mut own_stats = Value::Null;
        for person in self.client.everybody() {
            let stats @ ReceptionStats { loss, jitter, buffer, .. } =
                person.stats.unwrap_or_default();
            talking.extend(stats.is_talking().then_some(person.ssrc.0));
            if let (true, Some((buffer, _))) = (person.ssrc == own, buffer) {
                own_stats = json!({ "loss": loss, "jitter": jitter.as_millis() as u64, "buffer": buffer.as_millis() as u64 });
            }
        }
        let message =
            json!({ "type": "status", "talking": talking, "voice": own_stats }).to_string().into();
        self.to_page.push(PageMessage { message, can_wait: false });
        self.next_status = now + STATUS_INTERVAL;
    }
}

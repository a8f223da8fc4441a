//! The server's side of chat, pointers and the picture: it checks what a member sends, puts their
//! name to it, and passes it on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::member::Member;
use crate::base::route::Route;
use crate::base::time::Time;
use crate::base::token_bucket::TokenBucket;
use crate::endpoint::Outbox;
use crate::endpoint::channel::Payload;
use crate::endpoint::room::chat::{History, Line, check_text};
use crate::endpoint::room::picture::{LATER_PIECE, Pieces, add_part, check_picture, read_piece};
use crate::endpoint::room::protocol::{Hello, MAX_MESSAGE};
use crate::endpoint::room::topic::{TOPIC_BITS, Topic, Topics};
use crate::session::Identity;
use crate::wire::rtp::Ssrc;

const MAX_RESUME_POINTS: usize = 256;
const MAX_UPLOADS: usize = 4;
/// An upload that makes no progress for this long is dropped when another starts.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(10);
/// The most picture pieces or earlier lines queued in a member's channel. It bounds how long a new
/// picture waits behind the old one.
const MAX_AHEAD: usize = 64;
/// How many picture pieces, and how many earlier lines, go to all members together in a second.
const MAX_BULK_PER_SECOND: u32 = 4000;
/// How long a member waits when that limit is reached. A crowd would otherwise wake for each token.
const BULK_WAIT: Duration = Duration::from_millis(10);
/// The most lines that wait for a member who is still being sent the history.
const MAX_WAITING_LINES: usize = 1024;

/// Where the chat of a member who has gone continues if they rejoin.
struct ResumePoint {
    token: String,
    /// The index of their next message, so that none is relayed twice.
    next_index: Option<u32>,
    /// The first line that they have not acknowledged.
    next_id: u32,
}

/// The rate limits on what is sent in bulk, for the whole room.
struct BulkLimits {
    earlier_lines: TokenBucket,
    pieces: TokenBucket,
    /// The further packets that come from splitting pieces. Beyond the limit, pieces go whole.
    splits: TokenBucket,
}

/// One member's channels.
struct MemberChannels {
    name: String,
    is_listener: bool,
    route: Route,
    topics: Topics,
    due: Option<Time>,
    messages: TokenBucket,
    pointer_moves: TokenBucket,
    pictures: TokenBucket,
    /// The picture that they are sending, and when its last piece came.
    upload: Option<(Vec<u8>, Time)>,
    has_started_upload: bool,
    download: Pieces,
    wants_history: bool,
    /// The rest of the history, and the new lines that must follow it.
    waiting_lines: VecDeque<Arc<[u8]>>,
}

impl MemberChannels {
    /// Drops the payload if the channel is full, which happens when the member stops acknowledging.
    fn send(&mut self, now: Time, topic: Topic, marker: bool, payload: &[u8]) {
        let _is_full = self.topics.send(now, topic, marker, payload);
        self.due = Some(now);
    }

    fn send_line(&mut self, now: Time, payload: &Arc<[u8]>) {
        match self.waiting_lines.len() {
            0 => self.send(now, Topic::Chat, false, payload),
            MAX_WAITING_LINES.. => {}
            _ => self.waiting_lines.push_back(payload.clone()),
        }
    }

    /// Whether more of the history or the picture is left, and its channel has room for it.
    fn can_send_more(&mut self, topic: Topic) -> bool {
        let is_done = match topic {
            Topic::Chat => self.waiting_lines.is_empty(),
            _ => self.download.is_done(),
        };
        !is_done && self.topics.get(topic).is_some_and(|channel| channel.backlog() < MAX_AHEAD)
    }

    fn service(&mut self, now: Time, limits: &mut BulkLimits, outbox: &mut Outbox) {
        while self.can_send_more(Topic::Chat)
            && limits.earlier_lines.take(now)
            && let Some(line) = self.waiting_lines.pop_front()
        {
            self.send(now, Topic::Chat, false, &line);
        }
        while self.can_send_more(Topic::Picture)
            && limits.pieces.take(now)
            && let Some((is_last, piece)) = self.download.next()
        {
            self.send(now, Topic::Picture, is_last, &piece);
        }
        let is_limited = self.can_send_more(Topic::Chat) || self.can_send_more(Topic::Picture);
        if let Some(picture) = self.topics.get(Topic::Picture) {
            let whole = picture.backlog();
            let may_split = !self.download.is_short() && limits.splits.next() <= now;
            picture.set_continuation(may_split.then_some(LATER_PIECE));
            picture.handle_timeout(now);
            (whole..picture.backlog()).for_each(|_| _ = limits.splits.take(now));
        }
        self.topics.handle_timeout(now);
        while let Some(datagram) = self.topics.poll_transmit() {
            outbox.send(self.route, |out| out.extend(datagram));
        }
        self.due = Time::soonest(self.topics.poll_timeout(), is_limited.then_some(now + BULK_WAIT));
    }
}

pub(super) struct Relay {
    members: BTreeMap<Ssrc, MemberChannels>,
    picture: Arc<[u8]>,
    history: History,
    /// Newest first.
    resume_points: VecDeque<ResumePoint>,
    /// Rate limits for the whole room. Everything is relayed to every member, which must not delay
    /// the mixer.
    messages: TokenBucket,
    pointer_moves: TokenBucket,
    bulk: BulkLimits,
    /// The earliest deadline of any member's channels.
    due: Option<Time>,
}

impl Relay {
    pub fn new(first_line_id: u32) -> Self {
        Self {
            members: BTreeMap::new(),
            picture: Arc::default(),
            history: History::new(first_line_id),
            resume_points: VecDeque::new(),
            messages: TokenBucket::new(40, 20),
            pointer_moves: TokenBucket::new(50, 250),
            bulk: BulkLimits {
                earlier_lines: TokenBucket::new(MAX_AHEAD, MAX_BULK_PER_SECOND),
                pieces: TokenBucket::new(MAX_AHEAD, MAX_BULK_PER_SECOND),
                splits: TokenBucket::new(MAX_AHEAD, MAX_BULK_PER_SECOND),
            },
            due: None,
        }
    }

    /// Opens the topics that a new member asks for, and starts sending them the history and the
    /// current picture.
    pub fn add(
        &mut self,
        now: Time,
        member: &Member,
        hello: &Hello,
        identity: &Identity,
        seed: u64,
    ) {
        let topics = Vec::from_iter(
            Topic::ALL
                .into_iter()
                .filter(|topic| hello.channels.iter().any(|name| name == topic.name())),
        );
        let mut channels = MemberChannels {
            name: member.state.identity.name.clone(),
            is_listener: member.is_listener(),
            route: member.state.route,
            topics: Topics::new(now, &topics, identity, |topic| topic.downward(member.ssrc), seed),
            due: Some(now),
            messages: TokenBucket::new(10, 2),
            pointer_moves: TokenBucket::new(20, 40),
            pictures: TokenBucket::new(3, 1),
            upload: None,
            has_started_upload: false,
            download: Pieces::of(self.picture.clone()),
            wants_history: hello.history,
            waiting_lines: VecDeque::new(),
        };
        let resume_point =
            self.resume_points.iter().find(|point| point.token == member.state.identity.token);
        if let Some(chat) = channels.topics.get(Topic::Chat) {
            if let Some(index) = resume_point.and_then(|point| point.next_index) {
                chat.resume_at(index);
            }
            if hello.history {
                channels.waiting_lines =
                    self.history.lines(resume_point.map(|point| point.next_id));
            }
        }
        self.members.insert(member.ssrc, channels);
        self.due = Some(now);
    }

    pub fn remove(&mut self, member: &Member) {
        if let Some(mut channels) = self.members.remove(&member.ssrc)
            && let Some(chat) = channels.topics.get(Topic::Chat)
        {
            let waiting = channels.waiting_lines.iter().map(|line| &line[..]);
            let missed =
                chat.unacknowledged().chain(waiting).find_map(|line| Line::parse(line)?.id());
            self.resume_points.truncate(MAX_RESUME_POINTS - 1);
            self.resume_points.push_front(ResumePoint {
                token: member.state.identity.token.clone(),
                next_index: chat.next_index(),
                next_id: missed.unwrap_or(self.history.next_id),
            });
        }
        self.due.take_if(|_| self.members.is_empty());
    }

    /// Updates a member's address and round trip, and delays their pointer by `audio_delay` to keep
    /// it in sync with their speech.
    pub fn update(&mut self, member: &Member, audio_delay: Duration) {
        if let Some(channels) = self.members.get_mut(&member.ssrc) {
            channels.route = member.state.route;
            if let Some(round_trip) = member.round_trip {
                channels.topics.set_round_trip(round_trip);
            }
            channels
                .topics
                .get(Topic::Pointer)
                .into_iter()
                .for_each(|channel| channel.set_min_delay(audio_delay));
        }
    }

    pub fn set_listener(&mut self, member: Ssrc, is_listener: bool) {
        self.members.entry(member).and_modify(|channels| channels.is_listener = is_listener);
    }

    /// Returns whether a member's channel accepted the datagram.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        route: Route,
        sender: Ssrc,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> bool {
        let member = Ssrc(sender.0 & !TOPIC_BITS);
        let topic = Topic::ALL.into_iter().find(|topic| topic.upward(member) == sender);
        let Some((topic, channels)) = topic.zip(self.members.get_mut(&member)) else {
            return false;
        };
        let is_taken = channels.route == route
            && datagram.len() <= MAX_MESSAGE
            && (topic != Topic::Pointer || channels.pointer_moves.take(now))
            && channels.topics.handle_datagram(now, topic, datagram);
        if is_taken {
            channels.due = Some(now);
            self.due = Some(now);
            // Relay now, since the next datagram may be the member's goodbye.
            self.collect(now, member, outbox);
        }
        is_taken
    }

    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) {
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        let is_due = |channels: &MemberChannels| channels.due.is_some_and(|due| due <= now);
        for member in Vec::from_iter(
            self.members.iter().filter(|(_, channels)| is_due(channels)).map(|(&member, _)| member),
        ) {
            self.members
                .entry(member)
                .and_modify(|channels| channels.service(now, &mut self.bulk, outbox));
            self.collect(now, member, outbox);
        }
        self.due = self.members.values().filter_map(|channels| channels.due).min();
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.due
    }

    /// Relays a chat message to all members, unless it is invalid or exceeds a rate limit.
    pub fn say(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        name: &str,
        text: &[u8],
        outbox: &mut Outbox,
    ) -> Result<(), String> {
        let text = check_text(text)?;
        let line = |id, earlier| Line::Said {
            ssrc: ssrc.0,
            name: name.into(),
            text: text.into(),
            id,
            earlier,
        };
        let id = Some(self.history.next_id);
        let for_latecomers = line(id, true).to_bytes();
        if for_latecomers.len() > Topic::Chat.settings().max_payload() {
            return Err("it has too many quotation marks and backslashes to fit a packet".into());
        }
        if self.members.get_mut(&ssrc).is_some_and(|channels| !channels.messages.take(now)) {
            return Err("you may send 10 messages at once, and then 2 a second".into());
        }
        if !self.messages.take(now) {
            return Err("the room takes 20 messages a second".into());
        }
        self.history.push(for_latecomers.into());
        self.announce(now, line(None, false), &line(id, false), outbox);
        Ok(())
    }

    /// Members who asked for the history get `with_id`, and the others get `line`.
    fn announce(&mut self, now: Time, line: Line, with_id: &Line, outbox: &mut Outbox) {
        let [plain, with_id] = [&line, with_id].map(|line| Arc::from(line.to_bytes()));
        for channels in self.members.values_mut() {
            channels.send_line(now, if channels.wants_history { &with_id } else { &plain });
        }
        outbox.notify(line.into());
        self.due = Some(now);
    }

    /// Handles the payloads that a member's channels have delivered.
    fn collect(&mut self, now: Time, member: Ssrc, outbox: &mut Outbox) {
        while let Some(channels) = self.members.get_mut(&member)
            && let Some((topic, payload)) = channels.topics.next_payload()
        {
            let name = channels.name.clone();
            let refusal = match topic {
                Topic::Pointer if channels.is_listener => None,
                Topic::Picture if channels.is_listener => {
                    payload.marker.then(|| Line::refusal("a listener cannot share a picture", &[]))
                }
                Topic::Chat => self
                    .say(now, member, &name, &payload.data, outbox)
                    .err()
                    .map(|why| Line::refusal(&why, &payload.data)),
                Topic::Picture => self
                    .take_piece(now, member, &payload, outbox)
                    .err()
                    .map(|why| Line::refusal(&why, &[])),
                Topic::Pointer => {
                    self.point(now, member, &name, &payload.data);
                    None
                }
            };
            if let Some((line, channels)) = refusal.zip(self.members.get_mut(&member)) {
                channels.send_line(now, &line.to_bytes().into());
            }
        }
    }

    fn point(&mut self, now: Time, member: Ssrc, name: &str, payload: &[u8]) {
        let Ok(at) = serde_json::from_slice::<Option<[f64; 2]>>(payload) else { return };
        if at.iter().flatten().all(|share| (0.0..=1.0).contains(share))
            && self.pointer_moves.take(now)
        {
            let payload = json!({ "ssrc": member.0, "name": name, "at": at }).to_string();
            for (_, channels) in self.members.iter_mut().filter(|(other, _)| **other != member) {
                if channels.topics.get(Topic::Pointer).is_some() {
                    channels.send(now, Topic::Pointer, false, payload.as_bytes());
                }
            }
        }
    }

    /// Adds a piece to a member's upload. After an error, the remaining pieces of that picture are
    /// ignored.
    fn take_piece(
        &mut self,
        now: Time,
        member: Ssrc,
        piece: &Payload,
        outbox: &mut Outbox,
    ) -> Result<(), String> {
        let (begins, part) = read_piece(&piece.data);
        let has_too_many_uploads = begins && self.other_uploads(now, member) >= MAX_UPLOADS;
        let Some(channels) = self.members.get_mut(&member) else { return Ok(()) };
        // An empty file cancels an upload.
        if begins && piece.marker && part.is_empty() {
            channels.upload = None;
            return Ok(());
        }
        // The member timed out in the middle of an upload and has rejoined.
        if !std::mem::replace(&mut channels.has_started_upload, true) && !begins {
            return Err("the start of your picture was lost; share it again".into());
        }
        let mut file = match channels.upload.take() {
            _ if has_too_many_uploads => {
                return Err("too many pictures are being uploaded at once; try again".into());
            }
            _ if begins && !channels.pictures.take(now) => {
                return Err("you may share one picture a second".into());
            }
            _ if begins => Vec::new(),
            Some((file, _)) => file,
            None => return Ok(()),
        };
        add_part(&mut file, part)?;
        if !piece.marker {
            channels.upload = Some((file, now));
            return Ok(());
        }
        let line = Line::Shared {
            ssrc: member.0,
            name: channels.name.clone(),
            shared: check_picture(&file)?.into(),
        };
        self.picture = file.into();
        self.members
            .values_mut()
            .for_each(|channels| channels.download = Pieces::of(self.picture.clone()));
        self.announce(now, line.clone(), &line, outbox);
        Ok(())
    }

    /// Drops other members' stalled uploads, and returns how many remain.
    fn other_uploads(&mut self, now: Time, member: Ssrc) -> usize {
        let mut count = 0;
        for (_, channels) in self.members.iter_mut().filter(|(other, _)| **other != member) {
            if channels.upload.take_if(|(_, last)| now - *last > UPLOAD_TIMEOUT).is_some() {
                let line = Line::refusal("the upload of your picture stalled", &[]);
                channels.send_line(now, &line.to_bytes().into());
            }
            count += usize::from(channels.upload.is_some());
        }
        count
    }
}

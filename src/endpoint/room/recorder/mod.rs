//! Records a room: the mix, a track for each person, and a manifest. `docs/recording.md` is the
//! manual.
//!
//! It takes packets and gives changes to files, so it has no I/O of its own.

mod clock_map;
mod container;
mod feed;
mod track;

use std::collections::HashMap;
use std::time::Duration;

use container::Kind;
use feed::{Feed, Sound};
use serde_json::{Value, json};
use track::Track;

use super::protocol::{KeptPacket, MAX_KEPT};
use crate::base::time::{MediaTime, Time};
use crate::endpoint::RecordingEvent;
use crate::endpoint::fold_name;
use crate::wire::payload::Format;
use crate::wire::rtp::{Header, Sequence, Ssrc, Timestamp};

/// Fields may be added within a version. None is ever removed or given another meaning.
const MANIFEST_VERSION: u32 = 1;
/// Each track has a file, and so a thread that writes it.
const MAX_TRACKS: usize = 256;
const WRITE_INTERVAL: Duration = Duration::from_millis(900);
/// How long a track waits for a packet that is only late.
const MAX_LATENESS: Duration = Duration::from_secs(8);
/// After the stop, how long the tracks wait for missing packets: at least, and at most.
const MIN_COMPLETION_TIME: Duration = Duration::from_millis(300);
const MAX_COMPLETION_TIME: Duration = Duration::from_secs(30);
/// The same for a talker who was dropped at most so long before the stop, and is not back yet.
const MAX_WAIT_FOR_ABSENT: Duration = Duration::from_secs(15);
const MAX_OUTAGE: MediaTime = MediaTime::from_millis(60_000);
const FOR_EVER: MediaTime = MediaTime::from_millis(1 << 32);

/// A member who is to be recorded.
pub(super) struct Talker<'a> {
    pub ssrc: Ssrc,
    pub name: &'a str,
    pub token: &'a str,
    pub format: Format,
    /// Whether the format's channels differ.
    pub is_stereo: bool,
    pub is_muted: bool,
    pub kept: Option<[u32; 2]>,
    /// Their last packet before the recording.
    pub newest: Option<Sequence>,
}

pub(super) struct Recorder {
    room: Option<String>,
    started: Time,
    /// The time since 1970 at the start.
    wall_clock: Duration,
    stopped: Option<Time>,
    /// The first is the mix.
    tracks: Vec<Track>,
    mix: Feed,
    mix_sequence: Sequence,
    /// By token, so that a client who is dropped and rejoins goes on with the same stream.
    feeds: HashMap<String, Feed>,
    tokens: HashMap<Ssrc, String>,
    /// How many came when there was no track left for them.
    without_track: u64,
    next_write: Time,
}

impl Recorder {
    pub fn new(now: Time, wall_clock: Duration, room: Option<String>) -> Self {
        let track = Track::new("mix".into(), "mix.opus".into(), Kind::Opus, MediaTime::ZERO);
        Self {
            room,
            started: now,
            wall_clock,
            stopped: None,
            mix: Feed::new(0, &track, Format::OPUS),
            tracks: vec![track],
            mix_sequence: Sequence(0),
            feeds: HashMap::new(),
            tokens: HashMap::new(),
            without_track: 0,
            next_write: now,
        }
    }

    pub fn is_running(&self) -> bool {
        self.stopped.is_none()
    }

    pub fn stop(&mut self, now: Time) {
        self.stopped.get_or_insert(now);
    }

    pub fn add(&mut self, now: Time, talker: Talker<'_>) {
        if !self.feeds.contains_key(talker.token) {
            if !self.is_running() {
                return;
            }
            let Some(index) =
                self.track_for(talker.name, Kind::of(talker.format, talker.is_stereo))
            else {
                self.without_track += 1;
                return;
            };
            // A track has one client at a time.
            self.feeds.retain(|_, feed| feed.track != index);
            let mut feed = Feed::new(index, &self.tracks[index], talker.format);
            talker.kept.into_iter().for_each(|kept| feed.note_kept(kept));
            talker.newest.into_iter().for_each(|newest| feed.begin_after(newest));
            self.tracks[index].patience =
                if feed.can_resend() { MAX_KEPT } else { MAX_LATENESS }.into();
            self.feeds.insert(talker.token.into(), feed);
        }
        self.tokens.insert(talker.ssrc, talker.token.into());
        if let Some((_, track)) = self.feed(talker.ssrc) {
            track.cut_off = None;
        }
        self.set_muted(now, talker.ssrc, talker.is_muted);
    }

    pub fn remove(&mut self, now: Time, ssrc: Ssrc, has_timed_out: bool) {
        let at = self.position(now);
        if let Some((_, track)) = self.feed(ssrc) {
            track.cut_off = has_timed_out.then_some(at);
        }
        self.tokens.remove(&ssrc);
    }

    pub fn set_muted(&mut self, now: Time, ssrc: Ssrc, is_muted: bool) {
        let at = self.position(now);
        let Some((_, track)) = self.feed(ssrc) else { return };
        match track.muted.last_mut().filter(|muted| muted.end == FOR_EVER) {
            Some(muted) if !is_muted => muted.end = at,
            None if is_muted => track.muted.push(at..FOR_EVER),
            _ => {}
        }
    }

    /// Takes the frame of the mix that is due.
    pub fn handle_mix(&mut self, due: Time, timestamp: Timestamp, payload: &[u8]) {
        self.mix_sequence = self.mix_sequence.next();
        let payload_type = Format::OPUS.payload_type;
        let header = Header {
            marker: false,
            payload_type,
            sequence: self.mix_sequence,
            timestamp,
            ssrc: Ssrc(0),
        };
        let sound = Sound { timestamp, level: None, payload };
        self.mix.handle_live(self.position(due), self.end(), header, sound, &mut self.tracks[0]);
    }

    /// `payload` is empty for a packet that is not audio.
    pub fn handle_live(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        header: Header,
        level: Option<u8>,
        payload: &[u8],
    ) {
        let at = self.position(now);
        let end = self.end();
        if let Some((feed, track)) = self.feed(ssrc) {
            feed.handle_live(
                at,
                end,
                header,
                Sound { timestamp: header.timestamp, level, payload },
                track,
            );
        }
    }

    pub fn handle_kept(&mut self, packet: &KeptPacket<'_>) {
        let KeptPacket { ssrc, number, timestamp, level, payload } = *packet;
        if let Some((feed, track)) = self.feed(ssrc) {
            feed.handle_kept(number, Sound { timestamp, level: Some(level), payload }, track);
        }
    }

    /// Takes what a member has kept. Returns the ranges to ask for, and the first packet that is missing.
    pub fn request(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        kept: [u32; 2],
        round_trip: Duration,
        is_leaving: bool,
    ) -> Option<(Vec<(u32, u16)>, u32)> {
        let (feed, track) = self.feed(ssrc)?;
        feed.note_kept(kept);
        feed.request(now, round_trip, is_leaving, track)
    }

    /// Whether it has been stopped, and nothing more is to be expected.
    pub fn is_complete(&self, now: Time) -> bool {
        let Some(stopped) = self.stopped else { return false };
        let waited = now - stopped;
        let may_come_back = |feed: &&Feed| {
            let is_recent = |at: MediaTime| self.position(stopped) - at < MAX_OUTAGE;
            waited < MAX_WAIT_FOR_ABSENT && self.tracks[feed.track].cut_off.is_some_and(is_recent)
        };
        let present = self.tokens.values().filter_map(|token| self.feeds.get(token));
        let mut awaited = present.chain(self.feeds.values().filter(may_come_back));
        waited >= MAX_COMPLETION_TIME
            || (waited >= MIN_COMPLETION_TIME && awaited.all(Feed::is_whole))
    }

    /// Gives the changes to the files, if they are due. With `is_last`, it completes the files.
    pub fn write(&mut self, now: Time, is_last: bool, mut emit: impl FnMut(RecordingEvent)) {
        if now < self.next_write && !is_last {
            return;
        }
        self.next_write = now + WRITE_INTERVAL;
        let at = self.position(now);
        let end = self.end();
        for track in &mut self.tracks {
            for patch in track.write(at, end, is_last) {
                emit(RecordingEvent::Sound(track.file.clone(), patch));
            }
        }
        emit(RecordingEvent::Manifest(format!(
            "{:#}\n",
            self.manifest(end.unwrap_or(at), is_last)
        )));
    }

    fn position(&self, time: Time) -> MediaTime {
        MediaTime::from(time - self.started) - (self.started - time).into()
    }

    fn end(&self) -> Option<MediaTime> {
        self.stopped.map(|stopped| self.position(stopped))
    }

    fn feed(&mut self, ssrc: Ssrc) -> Option<(&mut Feed, &mut Track)> {
        let feed = self.feeds.get_mut(self.tokens.get(&ssrc)?)?;
        let track = &mut self.tracks[feed.track];
        Some((feed, track))
    }

    fn track_for(&mut self, name: &str, kind: Kind) -> Option<usize> {
        let is_theirs =
            |track: &Track| track.kind == kind && fold_name(&track.name) == fold_name(name);
        if let Some(index) = self.tracks[1..].iter().position(is_theirs) {
            return Some(index + 1);
        }
        let index = self.tracks.len();
        // The number keeps apart names that differ only in what a file's name cannot hold.
        let safe = name.replace(|each: char| !each.is_alphanumeric() && each != '-', "_");
        let file = format!("{index:02}-{safe}.{}", kind.extension());
        (index <= MAX_TRACKS)
            .then(|| self.tracks.push(Track::new(name.into(), file, kind, MediaTime::ZERO)))?;
        Some(index)
    }

    fn manifest(&self, length: MediaTime, is_complete: bool) -> Value {
        let seconds = |time: MediaTime| (time.min(length).seconds() * 1e3).round() / 1e3;
        let describe = |track: &Track| {
            let gaps = track.gaps.iter().map(|gap| {
                let cause = if gap.packets.is_some() { "lost" } else { "away" };
                json!({ "start": seconds(gap.span.start), "end": seconds(gap.span.end), "cause": cause, "packets": gap.packets })
            });
            let muted = track
                .muted
                .iter()
                .map(|span| json!({ "start": seconds(span.start), "end": seconds(span.end) }));
            json!({
                "name": track.name,
                "file": track.file,
                "packets": track.written().packets,
                "recovered": track.recovered,
                "dropped_for_drift": track.written().dropped,
                "gaps": Value::from_iter(gaps),
                "muted": Value::from_iter(muted),
            })
        };
        json!({
            "version": MANIFEST_VERSION,
            "room": self.room,
            "started": self.wall_clock.as_millis() as f64 / 1e3,
            "duration": seconds(length),
            "complete": is_complete,
            "mix": self.tracks[0].file,
            "tracks": Value::from_iter(self.tracks[1..].iter().map(describe)),
            "without_track": self.without_track,
        })
    }
}

//! One client's packets on their way into a track, and the requests for those that are missing.

use std::ops::Range;
use std::time::Duration;

use super::clock_map::ClockMap;
use super::container::Kind;
use super::track::{Block, Track};
use crate::base::time::{MediaTime, Time};
use crate::media::codec::{Decoder, Models, write_wav_samples};
use crate::media::frames::Frames;
use crate::session::ReceptionStats;
use crate::wire::payload::Format;
use crate::wire::rtp::{Header, Sequence, Timestamp};

/// Without `kept`, a packet this far from its stream begins a new one.
const MAX_TIME_JUMP: MediaTime = MediaTime::from_millis(2000);
const MAX_NUMBER_JUMP: i64 = 3000;
const MAX_STREAMS: usize = 32;
/// The largest payload: 120 ms of Opus at its highest bitrate, or about as much of L16.
const MAX_PAYLOAD: usize = 12_000;
/// How many packets are asked for in one round: at most twice the live rate, and more once the
/// client has hung up.
const MAX_ASKED: usize = 20;
const MAX_ASKED_WHEN_LEAVING: usize = 120;
const MAX_RANGES: usize = 60;
/// No packets are asked for while the live ones wait this long in a queue.
const MAX_QUEUE: MediaTime = MediaTime::from_millis(30);
/// The most numbers that a client can have kept.
const MAX_KEPT_PACKETS: i64 = 120_000;
const MIN_RETRY: Duration = Duration::from_millis(150);

pub(super) struct Feed {
    /// The index of its track, and its stream's number there.
    pub track: usize,
    stream: u32,
    format: Format,
    decoder: Option<Decoder>,
    /// The newest packet's number, and its timestamp with that timestamp's count of ticks.
    newest: Option<i64>,
    clock: Option<(Timestamp, i64)>,
    /// What the client says that it has kept.
    kept: Option<Range<i64>>,
    /// No packet before this is missing, or wanted.
    complete: i64,
    /// The first packet after the end of the recording.
    beyond_end: Option<i64>,
    /// The requests sweep from `complete` to the newest packet, and begin again a round trip later.
    cursor: i64,
    swept: Option<Time>,
    sent_until: i64,
    quota: usize,
    /// The least delay in a queue of the live packets since the last round.
    queue: Option<MediaTime>,
}

/// A packet's sound, and the level in its header.
#[derive(Clone, Copy)]
pub(super) struct Sound<'a> {
    pub timestamp: Timestamp,
    pub level: Option<u8>,
    pub payload: &'a [u8],
}

impl Feed {
    pub fn new(index: usize, track: &Track, format: Format) -> Self {
        Self {
            track: index,
            stream: next_stream(track),
            format,
            decoder: match track.kind {
                Kind::Opus => None,
                Kind::Wav(spec) => Some(Decoder::new(format, spec.channels == 1, Models::None)),
            },
            newest: None,
            clock: None,
            kept: None,
            complete: 0,
            beyond_end: None,
            cursor: 0,
            swept: None,
            sent_until: 0,
            quota: 0,
            queue: None,
        }
    }

    pub fn can_resend(&self) -> bool {
        self.kept.is_some()
    }

    /// Takes a hello's `kept`.
    pub fn note_kept(&mut self, [first, end]: [u32; 2]) {
        let end = i64::from(end);
        let first = i64::from(first).clamp(end - MAX_KEPT_PACKETS, end);
        // Only a client that said so from the start has numbers that agree with ours.
        if self.kept.is_some() || self.newest.is_none() {
            self.kept = Some(first..end);
        }
    }

    /// Nothing up to this packet is wanted, since it was sent before the recording.
    pub fn begin_after(&mut self, sequence: Sequence) {
        self.complete = self.extend(sequence) + 1;
    }

    pub fn handle_live(
        &mut self,
        now: MediaTime,
        end: Option<MediaTime>,
        header: Header,
        sound: Sound<'_>,
        track: &mut Track,
    ) {
        let length = self.length_of(sound.payload).unwrap_or_default();
        if !self.can_resend() && self.has_jumped(now - length, header, track) {
            if track.clocks.len() >= MAX_STREAMS {
                return;
            }
            *self = Self::new(self.track, track, self.format);
        }
        let number = self.extend(header.sequence);
        let ticks = self.ticks(header.timestamp);
        let start = MediaTime::from_ticks(ticks, self.format.clock_rate());
        let transit = now - start - length;
        let may_move = track.lacks((self.stream, i64::MIN));
        let clock =
            track.clocks.entry(self.stream).or_insert_with(|| ClockMap::new(start, transit));
        let has_moved = length > MediaTime::ZERO && clock.note(start, transit, may_move);
        let position = clock.position(start);
        let queue = transit - clock.least_transit();
        if has_moved {
            track.note_change((self.stream, i64::MIN));
        }
        if self.newest.is_none_or(|newest| number > newest) {
            self.newest = Some(number);
            self.clock = Some((header.timestamp, ticks));
        }

        self.queue = Some(self.queue.map_or(queue, |least| least.min(queue)));
        if end.is_some_and(|end| position >= end) {
            self.beyond_end.get_or_insert(number);
        }
        self.insert(number, sound, track);
    }

    pub fn handle_kept(&mut self, number: u32, sound: Sound<'_>, track: &mut Track) {
        let number = i64::from(number);
        if self.can_resend()
            && (self.complete..self.end()).contains(&number)
            && self.insert(number, sound, track)
        {
            track.recovered += u64::from(!sound.payload.is_empty());
        }
    }

    /// Whether all packets before the end of the recording have come.
    pub fn is_whole(&self) -> bool {
        !self.can_resend() || self.beyond_end.is_some_and(|beyond| self.complete >= beyond)
    }

    /// One round of requests. Returns the ranges to ask for, and the first packet that is missing.
    pub fn request(
        &mut self,
        now: Time,
        round_trip: Duration,
        is_leaving: bool,
        track: &Track,
    ) -> Option<(Vec<(u32, u16)>, u32)> {
        let kept = self.kept.clone()?;
        // Until the next round, the newest packets may only be on their way.
        let end = self.end();
        let until = if is_leaving { end } else { std::mem::replace(&mut self.sent_until, end) };
        let until = self
            .beyond_end
            .map_or(until, |beyond| if is_leaving { until } else { beyond.min(until) });
        let is_missing = |&number: &i64| track.lacks((self.stream, number));
        let first = self.complete.max(kept.start).max(until - MAX_KEPT_PACKETS);
        // Without a live packet, there is no clock by which to place the others.
        self.complete = (first..until)
            .find(is_missing)
            .filter(|_| self.clock.is_some())
            .unwrap_or(until.max(first));
        self.quota = match self.queue.take() {
            _ if is_leaving => MAX_ASKED_WHEN_LEAVING,
            Some(queue) if queue > MAX_QUEUE => 0,
            _ => (self.quota + 2).min(MAX_ASKED),
        };
        if self.swept.take_if(|swept| now - *swept >= round_trip + MIN_RETRY).is_some() {
            self.cursor = self.complete;
        }
        let mut ranges: Vec<(u32, u16)> = Vec::new();
        let mut left = self.quota;
        self.cursor = self.cursor.max(self.complete);
        while self.cursor < until && left > 0 && ranges.len() < MAX_RANGES {
            if is_missing(&self.cursor) {
                match ranges
                    .last_mut()
                    .filter(|(first, count)| i64::from(*first) + i64::from(*count) == self.cursor)
                {
                    Some((_, count)) => *count += 1,
                    None => ranges.push((self.cursor as u32, 1)),
                }
                left -= 1;
            }
            self.cursor += 1;
        }
        if self.cursor >= until {
            self.swept.get_or_insert(now);
        }
        Some((ranges, self.complete as u32))
    }

    /// The number after the last that the client is known to have sent.
    fn end(&self) -> i64 {
        let kept = self.kept.as_ref().map(|kept| kept.end);
        kept.max(self.newest.map(|newest| newest + 1)).unwrap_or(0)
    }

    fn extend(&self, sequence: Sequence) -> i64 {
        let near =
            self.kept.as_ref().map(|kept| kept.end).or(self.newest).unwrap_or(sequence.0.into());
        near + sequence.since(Sequence(near as u16))
    }

    fn ticks(&self, timestamp: Timestamp) -> i64 {
        self.clock.map_or(0, |(newest, ticks)| ticks + timestamp.since(newest))
    }

    fn length_of(&self, payload: &[u8]) -> Option<MediaTime> {
        let frames = self.format.frames_in(payload).filter(|_| payload.len() <= MAX_PAYLOAD)?;
        Some(MediaTime::from_ticks(frames as i64, self.format.rate))
    }

    /// Whether a packet that began to be recorded by `began` is of another numbering.
    fn has_jumped(&self, began: MediaTime, header: Header, track: &Track) -> bool {
        let Some((newest, clock)) = self.newest.zip(track.clocks.get(&self.stream)) else {
            return false;
        };
        let start = MediaTime::from_ticks(self.ticks(header.timestamp), self.format.clock_rate());
        (self.extend(header.sequence) - newest).abs() > MAX_NUMBER_JUMP
            || (began - clock.position(start)).abs() > MAX_TIME_JUMP
    }

    fn insert(&mut self, number: i64, sound: Sound<'_>, track: &mut Track) -> bool {
        let id = (self.stream, number);
        let Some(clock) = track.clocks.get(&self.stream).filter(|_| track.lacks(id)) else {
            return false;
        };
        let start = MediaTime::from_ticks(self.ticks(sound.timestamp), self.format.clock_rate());
        let position = clock.position(start);
        let length = self.length_of(sound.payload).unwrap_or_default();
        let is_muted =
            track.muted.iter().any(|muted| position < muted.end && position + length > muted.start);
        let data = match &mut self.decoder {
            _ if is_muted || length == MediaTime::ZERO => Box::default(),
            None => sound.payload.into(),
            Some(decoder) => {
                let (mut decoded, mut bytes) = (Frames::default(), Vec::new());
                decoder.decode(sound.payload, &mut decoded);
                decoded.spec = track.kind.spec();
                write_wav_samples(decoded.view(), &mut bytes);
                bytes.into()
            }
        };
        let is_quiet = sound.level.is_some_and(|level| level > ReceptionStats::TALKING);
        track.insert(id, Block { start, length, is_quiet, data })
    }
}

fn next_stream(track: &Track) -> u32 {
    track.clocks.keys().next_back().map_or(0, |last| last + 1)
}

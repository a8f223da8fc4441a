//! Finding the RTP streams in a capture, and counting what happened to each.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::restored;
use crate::capture::Record;
use crate::codec::{Content, PayloadMap};
use crate::rtcp::{self, Compound, Item};
use crate::rtp::{HEADER_SIZE, Header, Packet, PayloadType, Sequence, Ssrc};
use crate::session::{Port, Reception};
use crate::time::{Time, duration_of};

/// Past this many would-be streams, those that have not proved to be RTP are forgotten.
const MOST_CANDIDATES: usize = 10_000;
/// A packet from further back than this is a stray.
const DUPLICATE_MEMORY: i64 = 4096;
/// A packet this far ahead is believed only if the next one follows it.
const LONGEST_STEP: i64 = 256;
/// Static types that conf has no codec for (RFC 3551 §6): number, name and clock rate.
const OTHER_TYPES: [(u8, &str, u32); 8] = [
    (3, "GSM", 8000),
    (4, "G723", 8000),
    (5, "DVI4", 8000),
    (6, "DVI4", 16000),
    (7, "LPC", 8000),
    (14, "MPA", 90000),
    (15, "G728", 8000),
    (18, "G729", 8000),
];

fn other_type(payload_type: PayloadType) -> Option<(&'static str, u32)> {
    OTHER_TYPES
        .iter()
        .find(|(number, ..)| *number == payload_type.0)
        .map(|&(_, name, rate)| (name, rate))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StreamId {
    pub ssrc: Ssrc,
    pub from: Option<SocketAddr>,
    pub to: Option<SocketAddr>,
}

impl StreamId {
    pub fn of(record: &Record<'_>, header: &Header) -> Self {
        Self { ssrc: header.ssrc, from: record.from, to: record.to }
    }
}

pub(crate) struct Stream {
    pub id: StreamId,
    reception: Reception,
    /// Packets and losses of earlier numberings.
    carried: (i64, i64),
    /// A number far from the stream's, until the next packet shows what it was.
    stray: Option<Sequence>,
    pub reordered: u64,
    pub duplicates: u64,
    /// Packets of each type, and how many of them might be audio.
    pub types: Vec<(PayloadType, u64, u64)>,
    /// Packets of which the capture has less than all, and of those, nothing but the header.
    pub truncated: (u64, u64),
    first_record: u64,
    pub start: Duration,
    end: Duration,
    audio_type: Option<PayloadType>,
    /// The jitter's sum, count and maximum.
    jitter: (f64, u64, f64),
    seen: [u64; DUPLICATE_MEMORY as usize / 64],
    /// Signs that this is RTP, and not other traffic that happens to look like it.
    evidence: u8,
}

impl Stream {
    const PROOF: u8 = 2;

    fn new(record: &Record<'_>, header: &Header) -> Self {
        Self {
            id: StreamId::of(record, header),
            reception: Reception::new(header.sequence),
            carried: (0, 0),
            stray: None,
            reordered: 0,
            duplicates: 0,
            types: Vec::new(),
            truncated: (0, 0),
            first_record: record.number,
            start: record.time,
            end: record.time,
            audio_type: None,
            jitter: (0.0, 0, 0.0),
            seen: [0; _],
            evidence: if record.port.is_some() { Self::PROOF } else { 0 },
        }
    }

    fn add(&mut self, record: &Record<'_>, packet: &Packet<'_>, payloads: &PayloadMap) {
        let (header, content) = (packet.header, payloads.content(packet, self.audio_type));
        self.count(header.sequence, content);
        let (clock_rate, length) = match content {
            Content::Audio(format, frames) => {
                (Some(format.clock_rate()), duration_of(frames as u64, format.rate))
            }
            _ => (other_type(header.payload_type).map(|(_, rate)| rate), Duration::ZERO),
        };
        let is_sound = matches!(content, Content::Audio(..) | Content::Unknown);
        if is_sound {
            self.audio_type = Some(header.payload_type);
        }
        match self.types.iter_mut().find(|(known, ..)| *known == header.payload_type) {
            Some((_, all, sound)) => (*all, *sound) = (*all + 1, *sound + u64::from(is_sound)),
            None => self.types.push((header.payload_type, 1, is_sound.into())),
        }
        if let Some(clock_rate) = clock_rate {
            self.reception.time(Time::ZERO + record.time, header.timestamp, clock_rate);
            let (jitter, (sum, count, most)) = (self.reception.jitter(), self.jitter);
            self.jitter = (sum + jitter, count + 1, most.max(jitter));
        }
        self.end = self.end.max(record.time.saturating_add(length));
        if record.data.len() < record.size {
            self.truncated.0 += 1;
            self.truncated.1 += u64::from(record.data.len() + packet.payload.len() <= record.size);
        }
    }

    fn count(&mut self, sequence: Sequence, content: Content) {
        match self.stray.take() {
            Some(stray) if (1..=LONGEST_STEP).contains(&sequence.since(stray)) => {
                let before = (self.packets(), self.lost());
                self.reception.jump_to(stray);
                if self.reception.received() == 0 {
                    (self.carried, self.seen) = (before, [0; _]);
                }
                self.place(stray, content);
            }
            Some(_) => self.reception.count_stray(),
            None => {}
        }
        if (1 - DUPLICATE_MEMORY..=LONGEST_STEP).contains(&self.reception.lead(sequence)) {
            self.place(sequence, content);
        } else {
            self.stray = Some(sequence);
        }
    }

    /// Duplicates included.
    pub fn packets(&self) -> i64 {
        self.carried.0 + self.reception.received() + i64::from(self.stray.is_some())
    }

    pub fn lost(&self) -> i64 {
        self.carried.1 + self.reception.lost()
    }

    /// Counts the packet as new, reordered or repeated.
    fn place(&mut self, sequence: Sequence, content: Content) {
        let (lead, extended) = (self.reception.lead(sequence), self.reception.extend(sequence));
        let bit = |number: i64| {
            let index = number.rem_euclid(DUPLICATE_MEMORY);
            (index as usize / 64, 1u64 << (index % 64))
        };
        for (word, mask) in (0..lead.min(DUPLICATE_MEMORY)).map(|back| bit(extended - back)) {
            self.seen[word] &= !mask;
        }
        let (word, mask) = bit(extended);
        if self.seen[word] & mask != 0 {
            self.duplicates += 1;
        } else {
            self.reordered += u64::from(lead < 0);
            self.seen[word] |= mask;
        }
        // 256 is a step of one in the wrong byte order.
        if matches!(lead.abs(), 1..=16 | 256) {
            let weight = if matches!(content, Content::Audio(..)) { Self::PROOF } else { 1 };
            self.evidence = self.evidence.saturating_add(weight);
        }
        self.reception.count(sequence);
    }

    /// The type that most of its audio has.
    pub fn payload_type(&self) -> PayloadType {
        let most = self.types.iter().rev().max_by_key(|&&(_, all, sound)| (sound, all));
        most.map_or(PayloadType(0), |&(payload_type, ..)| payload_type)
    }

    pub fn codec(&self, payloads: &PayloadMap) -> Option<String> {
        let other = other_type(self.payload_type()).map(|(name, rate)| format!("{name}/{rate}"));
        payloads.get(self.payload_type()).map(|mapping| mapping.to_string()).or(other)
    }

    /// From the first arrival to the end of the last packet's audio.
    pub fn duration(&self) -> Duration {
        self.end - self.start
    }

    /// The mean and the maximum in milliseconds, if the clock rate is known.
    pub fn jitter_millis(&self) -> Option<(f64, f64)> {
        let (sum, count, most) = self.jitter;
        (count > 0).then(|| (1e3 * sum / (count - 1).max(1) as f64, 1e3 * most))
    }
}

/// What RTCP says about a source.
#[derive(Default)]
pub(crate) struct Description {
    pub items: Vec<(Item, Vec<u8>)>,
    pub sender_reports: u64,
    pub left: bool,
}

#[derive(Default)]
pub(crate) struct Survey {
    streams: HashMap<StreamId, Stream>,
    descriptions: HashMap<(Ssrc, Option<IpAddr>), Description>,
    candidates: usize,
    spare: Vec<u8>,
}

impl Survey {
    pub fn add(&mut self, record: &Record<'_>, payloads: &PayloadMap) {
        if let Ok(compound) = Compound::parse(record.data) {
            return self.add_rtcp(record.from.map(|from| from.ip()), compound);
        }
        if record.port == Some(Port::Control) || record.data.len() < HEADER_SIZE {
            return;
        }
        let Ok(packet) = Packet::parse(restored(record, payloads, &mut self.spare)) else { return };
        if self.candidates >= MOST_CANDIDATES {
            self.candidates = 0;
            self.streams.retain(|_, stream| stream.evidence > 0);
        }
        let stream =
            self.streams.entry(StreamId::of(record, &packet.header)).or_insert_with(|| {
                self.candidates += 1;
                Stream::new(record, &packet.header)
            });
        stream.add(record, &packet, payloads);
    }

    fn add_rtcp(&mut self, host: Option<IpAddr>, compound: Compound<'_>) {
        for packet in compound.packets() {
            match packet {
                rtcp::Packet::Report(report) if report.sender.is_some() => {
                    self.descriptions.entry((report.ssrc, host)).or_default().sender_reports += 1;
                }
                rtcp::Packet::Description(description) => {
                    for (ssrc, item, text) in description.items() {
                        let items = &mut self.descriptions.entry((ssrc, host)).or_default().items;
                        items.retain(|(known, _)| *known != item);
                        items.push((item, text.to_vec()));
                    }
                }
                rtcp::Packet::Bye(bye) => {
                    bye.sources().for_each(|ssrc| {
                        self.descriptions.entry((ssrc, host)).or_default().left = true
                    });
                }
                rtcp::Packet::Report(_) | rtcp::Packet::Other(_) => {}
            }
        }
    }

    /// In the order in which they began.
    pub fn streams(&self) -> Vec<&Stream> {
        let mut streams: Vec<_> =
            self.streams.values().filter(|stream| stream.evidence >= Stream::PROOF).collect();
        streams.sort_by_key(|stream| stream.first_record);
        streams
    }

    pub fn description(&self, stream: &Stream) -> Option<&Description> {
        self.descriptions.get(&(stream.id.ssrc, stream.id.from.map(|from| from.ip())))
    }
}

//! One RTP stream of a capture: what it carries, and how it arrived.

use std::net::SocketAddr;
use std::time::Duration;

use super::numbering::Numbering;
use crate::base::time::{Time, duration_of};
use crate::io::capture::Record;
use crate::wire::payload::{Content, Mapping, PayloadMap, SrtpDetector, Unplayable};
use crate::wire::rtp::{Header, Packet, PayloadType, Ssrc, Timestamp};

/// The DTMF keys, indexed by event code (RFC 4733 §3.2).
const KEYS: &[u8; 16] = b"0123456789*#ABCD";
const MAX_KEYS: usize = 1000;
/// How many key presses are remembered, since a repeated end packet may arrive after later presses
/// have begun.
const KEYS_REMEMBERED: usize = 4;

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

pub(crate) struct TypeCount {
    pub payload_type: PayloadType,
    pub packets: u64,
    /// How many of them are audio or may be.
    sound: u64,
}

pub(crate) struct Stream {
    pub id: StreamId,
    /// The user's payload types, with those of the capture's SDP as a fallback.
    pub payloads: PayloadMap,
    /// The [`Signalling`](super::signalling::Signalling) version last searched for this stream's
    /// SDP, or `None` once that is found.
    pub(super) awaits_description: Option<u64>,
    pub numbering: Numbering,
    /// Packet counts by payload type. Redundant audio (RFC 2198) counts under its primary block's
    /// type.
    pub types: Vec<TypeCount>,
    pub is_redundant: bool,
    /// The file has only times, timestamps and sequence numbers.
    pub is_numbers_only: bool,
    /// The number of packets that the capture truncated.
    pub truncated: u64,
    /// The number of those that have only their header.
    pub bare: u64,
    pub keys: String,
    key_starts: [Option<Timestamp>; KEYS_REMEMBERED],
    srtp: SrtpDetector,
    encrypted_packets: i64,
    pub(super) first_record: u64,
    pub start: Duration,
    end: Duration,
    /// The duration of the last audio packet.
    pub packet_length: Duration,
    audio_type: Option<PayloadType>,
    jitter_sum: f64,
    jitter_count: u64,
    max_jitter: f64,
    /// A score of the evidence that this is RTP, and not other traffic that happens to look like
    /// it.
    pub(super) evidence: u8,
}

impl Stream {
    pub(super) const PROOF: u8 = 2;

    pub(super) fn new(record: &Record<'_>, header: &Header, payloads: &PayloadMap) -> Self {
        Self {
            id: StreamId::of(record, header),
            payloads: payloads.clone(),
            awaits_description: Some(0),
            numbering: Numbering::new(header.sequence),
            types: Vec::new(),
            is_redundant: false,
            is_numbers_only: record.is_numbers_only,
            truncated: 0,
            bare: 0,
            keys: String::new(),
            key_starts: [None; _],
            srtp: SrtpDetector::default(),
            encrypted_packets: 0,
            first_record: record.number,
            start: record.time,
            end: record.time,
            packet_length: Duration::ZERO,
            audio_type: None,
            jitter_sum: 0.0,
            jitter_count: 0,
            max_jitter: 0.0,
            evidence: if record.port.is_some() { Self::PROOF } else { 0 },
        }
    }

    pub(super) fn add(&mut self, record: &Record<'_>, outer: &Packet<'_>) {
        let packet = &self.payloads.blocks(outer).primary;
        let header = packet.header;
        self.is_redundant |= header.payload_type != outer.header.payload_type;
        let content = self.payloads.content(packet, self.audio_type);
        let mapping = self.payloads.get(header.payload_type).filter(|_| !self.is_numbers_only);
        let weight = if matches!(content, Content::Audio(..)) { Self::PROOF } else { 1 };
        self.evidence =
            self.evidence.saturating_add(weight * self.numbering.count(header.sequence));

        // SRTP adds an authentication tag, so DTMF and comfort noise cannot be told from audio by
        // size. Use the payload type instead.
        let is_signal =
            matches!(mapping, Some(Mapping::Unplayable(unplayable)) if unplayable.is_signal());
        let is_sound = matches!(content, Content::Audio(..) | Content::Unknown) && !is_signal;
        self.count_type(header.payload_type, is_sound);
        if let Some(format) =
            mapping.and_then(Mapping::format).filter(|_| content != Content::Event)
        {
            self.encrypted_packets += i64::from(self.srtp.is_encrypted(packet, format));
        }
        self.end = self.end.max(record.time);
        match content {
            Content::Audio(format, frames) => {
                self.packet_length = duration_of(frames as u64, format.rate);
                self.end = self.end.max(record.time.saturating_add(self.packet_length));
            }
            Content::Event if record.data.len() == record.size => self.add_key(packet),
            _ => {}
        }
        if is_sound {
            self.audio_type = Some(header.payload_type);
        }
        if let Some(mapping) = mapping.filter(|_| is_sound) {
            let reception = &mut self.numbering.reception;
            reception.time(Time::ZERO + record.time, &header, mapping.clock_rate());
            self.jitter_sum += reception.jitter();
            self.jitter_count += 1;
            self.max_jitter = self.max_jitter.max(reception.jitter());
        }
        if record.data.len() < record.size {
            self.truncated += 1;
            self.bare += u64::from(record.data.len() + outer.payload.len() <= record.size);
        }
    }

    fn count_type(&mut self, payload_type: PayloadType, is_sound: bool) {
        match self.types.iter_mut().find(|count| count.payload_type == payload_type) {
            Some(count) => {
                count.packets += 1;
                count.sound += u64::from(is_sound);
            }
            None => self.types.push(TypeCount { payload_type, packets: 1, sound: is_sound.into() }),
        }
    }

    /// Records a DTMF key once, although all packets of a press repeat it with the same timestamp
    /// (RFC 4733 §2.2.1).
    fn add_key(&mut self, packet: &Packet<'_>) {
        let start = Some(packet.header.timestamp);
        let key = packet.payload.first().and_then(|&event| KEYS.get(usize::from(event)));
        if let Some(&key) =
            key.filter(|_| !self.key_starts.contains(&start) && self.keys.len() < MAX_KEYS)
        {
            self.key_starts.rotate_right(1);
            self.key_starts[0] = start;
            self.keys.push(key.into());
        }
    }

    /// Returns the payload type of most of the stream's audio packets.
    pub fn payload_type(&self) -> PayloadType {
        let most = self.types.iter().rev().max_by_key(|count| (count.sound, count.packets));
        most.map_or(PayloadType(0), |count| count.payload_type)
    }

    pub fn codec(&self) -> Option<Mapping> {
        self.payloads.get(self.payload_type()).filter(|_| !self.is_numbers_only)
    }

    /// Returns the codec if the stream is SRTP, according to its SDP or to most of its packets.
    pub fn encrypted(&self) -> Option<Unplayable> {
        match self.codec()? {
            Mapping::Unplayable(unplayable) => {
                Some(unplayable).filter(|unplayable| unplayable.is_encrypted)
            }
            codec => {
                (2 * self.encrypted_packets > self.numbering.packets()).then(|| codec.encrypted())
            }
        }
    }

    /// Returns the reason why the stream cannot be played, if there is one.
    pub fn refusal(&self) -> Option<String> {
        match (self.encrypted(), self.codec().and_then(Mapping::format)) {
            _ if self.is_numbers_only => {
                Some("the file has only times and numbers, as `rtpdump -F short` writes".into())
            }
            (Some(encrypted), _) => Some(encrypted.reason()),
            (None, None) => Some(self.payloads.why_unplayable(self.payload_type())),
            (None, Some(_)) => None,
        }
    }

    /// From the first arrival to the end of the last packet's audio.
    pub fn duration(&self) -> Duration {
        self.end - self.start
    }

    /// Returns the mean and the maximum jitter in milliseconds, if the clock rate is known.
    pub fn jitter_millis(&self) -> Option<(f64, f64)> {
        let intervals = self.jitter_count.checked_sub(1)?.max(1);
        Some((1e3 * self.jitter_sum / intervals as f64, 1e3 * self.max_jitter))
    }
}

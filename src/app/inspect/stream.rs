//! One RTP stream of a capture: what it carries, and how it arrived.

use std::net::SocketAddr;
use std::time::Duration;

use super::fit::{Fit, Misfit};
use super::numbering::Numbering;
use crate::base::time::{Time, duration_of};
use crate::io::capture::Record;
use crate::wire::payload::{Content, Mapping, PayloadMap, SrtpDetector, Unplayable};
use crate::wire::rtp::{Header, Packet, PayloadType, Ssrc, Timestamp};
use crate::wire::rtx;

/// The DTMF keys, indexed by event code (RFC 4733 §3.2).
const KEYS: &[u8; 16] = b"0123456789*#ABCD";
const MAX_KEYS: usize = 1000;
/// How many key presses are remembered, since a repeated end packet may arrive after later presses
/// have begun.
const MAX_RECENT_KEYS: usize = 4;
const FIRST_DYNAMIC: PayloadType = PayloadType(96);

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

    /// Returns the stream whose packets this one repeats, if it is conf's retransmissions.
    pub(super) fn original(self) -> Self {
        Self { ssrc: rtx::paired_ssrc(self.ssrc), ..self }
    }
}

pub(crate) struct TypeCount {
    pub payload_type: PayloadType,
    pub packets: u64,
    /// How many of them are audio or may be.
    sound: u64,
    fit: Fit,
}

pub(crate) struct RtpStream {
    pub id: StreamId,
    /// The user's payload types, with those of the capture's SDP as a fallback.
    pub payloads: PayloadMap,
    /// The [`Signalling`](super::signalling::Signalling) version last searched for this stream's
    /// SDP, or `None` once that is found.
    pub(super) awaits_description: Option<u64>,
    /// Whether packets were counted under types that have since been given another meaning.
    pub(super) is_stale: bool,
    pub misfit: Option<Misfit>,
    /// Whether it holds the retransmissions of another stream.
    pub is_rtx: bool,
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
    key_starts: [Option<Timestamp>; MAX_RECENT_KEYS],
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

impl RtpStream {
    pub(super) const PROOF: u8 = 2;

    pub(super) fn new(record: &Record<'_>, header: &Header, payloads: &PayloadMap) -> Self {
        Self {
            id: StreamId::of(record, header),
            payloads: payloads.clone(),
            awaits_description: Some(0),
            is_stale: false,
            misfit: None,
            is_rtx: false,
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

    /// Returns an empty stream that knows from its first packet what this one has learned.
    pub(super) fn restarted(&self, record: &Record<'_>, header: &Header) -> Self {
        Self {
            misfit: self.misfit,
            evidence: self.evidence,
            ..Self::new(record, header, &self.payloads)
        }
    }

    pub(super) fn redefine(&mut self, payloads: PayloadMap) {
        let changes = |count: &TypeCount| {
            payloads.get(count.payload_type) != self.payloads.get(count.payload_type)
        };
        self.is_stale |= self.types.iter().any(changes);
        self.payloads = payloads;
    }

    /// Makes a built-in dynamic type unknown if nothing else defines it and the packets do not fit it.
    pub(super) fn reject_misfit(&mut self) {
        let rejected = self.types.iter().find_map(|count| {
            let misfit = count.fit.misfit(self.payloads.get(count.payload_type)?.format()?)?;
            let unknown =
                Mapping::describe(&count.payload_type.to_string(), "unknown/8000").ok()?;
            // A fallback replaces only a built-in meaning.
            let payloads = self.payloads.with_fallback(&[unknown]);
            (payloads.get(count.payload_type) == Some(unknown)).then_some((misfit, payloads))
        });
        if let Some((misfit, payloads)) = rejected.filter(|_| self.encrypted().is_none()) {
            self.misfit = Some(misfit);
            self.redefine(payloads);
        }
    }

    /// Whether all its packets have the type of conf's retransmissions, and nothing gives that type
    /// another meaning.
    pub(super) fn may_be_rtx(&self) -> bool {
        self.types.iter().all(|count| count.payload_type == rtx::PAYLOAD_TYPE)
            && self.codec().is_none_or(|codec| codec.to_string().to_lowercase().starts_with("rtx/"))
    }

    pub(super) fn add(&mut self, record: &Record<'_>, outer: &Packet<'_>) {
        let packet = &self.payloads.blocks(outer).primary;
        let header = packet.header;
        self.is_redundant |= header.payload_type != outer.header.payload_type;
        let content = self.payloads.content(packet, self.audio_type);
        let mapping = self.mapping(header.payload_type);
        let weight = if matches!(content, Content::Audio(..)) { Self::PROOF } else { 1 };
        self.evidence =
            self.evidence.saturating_add(weight * self.numbering.count(header.sequence));

        // SRTP adds an authentication tag, so DTMF and comfort noise cannot be told from audio by
        // size. Use the payload type instead.
        let is_signal =
            matches!(mapping, Some(Mapping::Unplayable(unplayable)) if unplayable.is_signal());
        let is_sound = matches!(content, Content::Audio(..) | Content::Unknown) && !is_signal;
        let count = self.count_type(header.payload_type, is_sound);
        if let Content::Audio(format, frames) = content
            && header.payload_type >= FIRST_DYNAMIC
        {
            count.fit.add(record.time, packet, format, frames);
        }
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

    fn count_type(&mut self, payload_type: PayloadType, is_sound: bool) -> &mut TypeCount {
        let known = self.types.iter().position(|count| count.payload_type == payload_type);
        let index = known.unwrap_or_else(|| {
            self.types.reserve_exact(1);
            self.types.push(TypeCount { payload_type, packets: 0, sound: 0, fit: Fit::default() });
            self.types.len() - 1
        });
        let count = &mut self.types[index];
        count.packets += 1;
        count.sound += u64::from(is_sound);
        count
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

    /// Returns what a payload type stands for in this stream, if that is known.
    pub fn mapping(&self, payload_type: PayloadType) -> Option<Mapping> {
        let is_misfit = self.misfit.is_some_and(|misfit| misfit.payload_type == payload_type);
        self.payloads.get(payload_type).filter(|_| !self.is_numbers_only && !is_misfit)
    }

    pub fn codec(&self) -> Option<Mapping> {
        self.mapping(self.payload_type())
    }

    pub fn codec_name(&self) -> Option<String> {
        if self.is_rtx { Some("rtx".into()) } else { self.codec().map(|codec| codec.to_string()) }
    }

    /// Returns the misfit if it is the type of most of the stream's audio.
    pub fn main_misfit(&self) -> Option<Misfit> {
        self.misfit.filter(|misfit| misfit.payload_type == self.payload_type())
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
            _ if self.is_rtx => {
                Some(format!("it holds only retransmissions of SSRC {}", self.id.original().ssrc))
            }
            (Some(encrypted), _) => Some(encrypted.reason()),
            (None, None) => Some(match self.main_misfit() {
                Some(misfit) => misfit.reason(),
                None => self.payloads.why_unplayable(self.payload_type()),
            }),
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

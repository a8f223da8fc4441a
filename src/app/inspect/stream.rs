//! One RTP stream of a capture: what it carries, and how it arrived.

use std::net::SocketAddr;
use std::time::Duration;

use super::decrypt::{Decryptor, decrypted};
use super::dialogs::Participant;
use super::fit::{Fit, Misfit};
use super::levels::{Block, Levels, Sampler};
use super::numbering::Numbering;
use super::reports::{Reports, Seen};
use super::restored;
use super::signalling::Signalling;
use crate::base::time::{Time, duration_of};
use crate::io::capture::Record;
use crate::session::{Continuity, SoundPacket};
use crate::wire::dtmf::KeyDetector;
use crate::wire::payload::{Content, Encoding, Mapping, PayloadMap, SrtpDetector, Unplayable};
use crate::wire::rtp::{HEADER_SIZE, Packet, PayloadType, Sequence, Ssrc};
use crate::wire::rtx;

const MAX_KEYS: usize = 1000;
const FIRST_DYNAMIC: PayloadType = PayloadType(96);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StreamId {
    pub ssrc: Ssrc,
    pub from: Option<SocketAddr>,
    pub to: Option<SocketAddr>,
}

impl StreamId {
    /// `None` if the record is too short for RTP.
    pub fn of(record: &Record<'_>) -> Option<Self> {
        let ssrc = Ssrc(u32::from_be_bytes(*record.data.get(..HEADER_SIZE)?.last_chunk()?));
        Some(Self { ssrc, from: record.from, to: record.to })
    }

    /// Returns the stream whose packets this one repeats, if it is conf's retransmissions.
    pub(super) fn original(self) -> Self {
        Self { ssrc: rtx::paired_ssrc(self.ssrc), ..self }
    }
}

/// A stream and its number in the capture, counting from 1.
pub(crate) type Numbered<'a> = (usize, &'a RtpStream);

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
    /// The version of the signalling that was last searched for this stream.
    consulted: u64,
    is_described: bool,
    /// Who sends it, if it is part of a SIP call.
    pub(super) sender: Option<Participant>,
    pub(super) decryptor: Decryptor,
    /// How many packets of a decrypted stream no key fits.
    pub undecrypted: u64,
    /// Whether packets were missed, or counted under types that have since got another meaning.
    pub(super) is_stale: bool,
    is_published: bool,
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
    key_detector: KeyDetector,
    pub(super) continuity: Continuity,
    pub(super) levels: Levels,
    pub(super) reports: Reports,
    srtp: SrtpDetector,
    encrypted_packets: i64,
    pub(super) first_record: u64,
    pub start: Duration,
    pub end: Duration,
    /// The duration of the last audio packet.
    pub packet_length: Duration,
    /// The size of the largest payload that may be audio.
    pub(super) payload_size: usize,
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

    pub(super) fn new(
        id: StreamId,
        record: &Record<'_>,
        first: Sequence,
        payloads: &PayloadMap,
    ) -> Self {
        Self {
            id,
            payloads: payloads.clone(),
            consulted: u64::MAX,
            is_described: false,
            sender: None,
            decryptor: Decryptor::default(),
            undecrypted: 0,
            is_published: false,
            is_stale: false,
            misfit: None,
            is_rtx: false,
            numbering: Numbering::new(first),
            types: Vec::new(),
            is_redundant: false,
            is_numbers_only: record.is_numbers_only,
            truncated: 0,
            bare: 0,
            keys: String::new(),
            key_detector: KeyDetector::default(),
            continuity: Continuity::default(),
            levels: Levels::default(),
            reports: Reports::default(),
            srtp: SrtpDetector::default(),
            encrypted_packets: 0,
            first_record: record.number,
            start: record.time,
            end: record.time,
            packet_length: Duration::ZERO,
            payload_size: 0,
            audio_type: None,
            jitter_sum: 0.0,
            jitter_count: 0,
            max_jitter: 0.0,
            evidence: if record.port.is_some() { Self::PROOF } else { 0 },
        }
    }

    pub(super) fn is_proven(&self) -> bool {
        self.evidence >= Self::PROOF
    }

    pub fn is_decrypted(&self) -> bool {
        self.decryptor.has_opened()
    }

    /// Notes that the flow has been seen before, which is half a proof.
    pub(super) fn note_missed_start(&mut self) {
        self.is_stale = true;
        self.evidence = self.evidence.max(1);
    }

    /// Empties the stream, which then knows from its first packet what it has learned.
    pub(super) fn restart(&mut self, first: &Record<'_>) {
        let sequence = Sequence(u16::from_be_bytes([first.data[2], first.data[3]]));
        *self = Self {
            misfit: self.misfit,
            evidence: self.evidence,
            sender: self.sender,
            decryptor: self.decryptor.rewound(),
            ..Self::new(self.id, first, sequence, &self.payloads)
        };
    }

    /// Looks up what new SDP says of the stream. Early media may come before its description.
    pub(super) fn consult(
        &mut self,
        signalling: &Signalling,
        record: &Record<'_>,
        own: &PayloadMap,
    ) {
        if std::mem::replace(&mut self.consulted, signalling.version) == signalling.version {
            return;
        }
        self.sender = self.sender.or_else(|| signalling.sender_of(record));
        self.decryptor.add_keys(signalling.keys_of(record));
        if !self.is_described {
            let types = signalling.types_of(record);
            let current = PayloadType(record.data[1] & 0x7f);
            self.is_described = types.iter().any(|mapping| mapping.payload_type() == current);
            self.redefine(own.with_fallback(&types));
        }
    }

    fn redefine(&mut self, payloads: PayloadMap) {
        let payloads = if self.is_decrypted() { decrypted(&payloads) } else { payloads };
        let changes = |count: &TypeCount| {
            payloads.get(count.payload_type) != self.payloads.get(count.payload_type)
        };
        self.is_stale |= self.types.iter().any(changes);
        self.payloads = payloads;
    }

    /// Gives each type the clock rate that its timestamps have.
    pub(super) fn correct_clocks(&mut self) {
        let mut payloads = self.payloads.clone();
        for count in &self.types {
            let claimed = self.payloads.get(count.payload_type).and_then(Mapping::format);
            let corrected = claimed.and_then(|claimed| count.fit.with_true_clock(claimed));
            corrected.into_iter().for_each(|format| payloads.redefine(Mapping::Audio(format)));
        }
        self.redefine(payloads);
    }

    /// Makes a built-in dynamic type unknown if nothing else defines it and the packets do not fit it.
    pub(super) fn reject_misfit(&mut self) {
        let rejected = self
            .types
            .iter()
            .filter(|count| count.payload_type >= FIRST_DYNAMIC)
            .find_map(|count| {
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

    /// Returns `true` once, when RTCP should begin to find the stream.
    pub(super) fn add(
        &mut self,
        record: &Record<'_>,
        spare: &mut Vec<u8>,
        sampler: &mut Sampler,
    ) -> bool {
        let was_decrypted = self.is_decrypted();
        let datagram = if self.decryptor.open(record.data, spare) {
            if !was_decrypted {
                self.is_stale |= !self.types.is_empty();
                self.redefine(self.payloads.clone());
            }
            &spare[..]
        } else if was_decrypted {
            self.undecrypted += 1;
            header_alone(record.data, spare)
        } else {
            restored(record, &self.payloads, spare)
        };
        if let Ok(packet) = Packet::parse(datagram) {
            self.add_packet(record, &packet, sampler);
        }
        let is_ready = self.is_proven() && record.data[1] & 0x7f != rtx::PAYLOAD_TYPE.0;
        is_ready && !std::mem::replace(&mut self.is_published, true)
    }

    fn add_packet(&mut self, record: &Record<'_>, outer: &Packet<'_>, sampler: &mut Sampler) {
        let packet = &self.payloads.blocks(outer).primary;
        let header = packet.header;
        self.is_redundant |= header.payload_type != outer.header.payload_type;
        let content = self.payloads.content(packet, self.audio_type);
        let mapping = self.mapping(header.payload_type);
        let weight = if matches!(content, Content::Audio(..)) { Self::PROOF } else { 1 };
        self.evidence =
            self.evidence.saturating_add(weight * self.numbering.count(header.sequence));

        let is_sound = self.is_sound(header.payload_type, content);
        let count = self.count_type(header.payload_type, is_sound);
        if let Content::Audio(format, frames) = content
            && (header.payload_type >= FIRST_DYNAMIC || format.encoding == Encoding::G722)
        {
            count.fit.add(record.time, packet, format, frames);
        }
        if let Some(format) =
            mapping.and_then(Mapping::format).filter(|_| content != Content::Event)
        {
            self.encrypted_packets += i64::from(self.srtp.is_encrypted(packet, format));
        }
        self.end = self.end.max(record.time);
        let is_whole = record.data.len() == record.size;
        match content {
            Content::Audio(format, frames) => {
                self.packet_length = duration_of(frames as u64, format.rate);
                self.end = self.end.max(record.time.saturating_add(self.packet_length));
                if is_whole {
                    let block = Block {
                        stream: self.first_record,
                        time: record.time,
                        format,
                        payload: packet.payload,
                    };
                    sampler.offer(&block, &mut self.levels);
                }
            }
            Content::Event if is_whole && self.keys.len() < MAX_KEYS => {
                let is_declared = matches!(mapping, Some(Mapping::Events(..)));
                self.keys.extend(self.key_detector.add(packet, is_declared));
            }
            _ => {}
        }
        if is_sound {
            self.audio_type = Some(header.payload_type);
            self.payload_size = self.payload_size.max(packet.payload.len());
        }
        if let Some(mapping) = mapping.filter(|_| is_sound) {
            let reception = &mut self.numbering.reception;
            reception.time(Time::ZERO + record.time, &header, mapping.clock_rate());
            self.jitter_sum += reception.jitter();
            self.jitter_count += 1;
            self.max_jitter = self.max_jitter.max(reception.jitter());
            // The size of an encrypted payload does not give its length.
            let is_measured = matches!(content, Content::Audio(..)) && self.encrypted_packets == 0;
            let length = is_measured.then_some(self.packet_length);
            let sound = SoundPacket::new(header, packet.payload, mapping, length);
            self.continuity.note_sound(Time::ZERO + record.time, sound);
        } else {
            self.continuity.note_signal(Time::ZERO + record.time, header.sequence);
        }
        if !is_whole {
            self.truncated += 1;
            self.bare += u64::from(record.data.len() + outer.payload.len() <= record.size);
        }
    }

    fn is_sound(&self, payload_type: PayloadType, content: Content) -> bool {
        // SRTP adds an authentication tag, so DTMF and comfort noise cannot be told from audio by
        // size. Use the payload type instead.
        let is_signal = || matches!(self.mapping(payload_type), Some(Mapping::Unplayable(it)) if it.is_signal());
        matches!(content, Content::Audio(..)) || (content == Content::Unknown && !is_signal())
    }

    /// Returns a packet's codec, if it holds sound and its clock rate is known.
    pub(super) fn sound_type(
        &self,
        payload_type: PayloadType,
        content: Content,
    ) -> Option<Mapping> {
        self.mapping(payload_type).filter(|_| self.is_sound(payload_type, content))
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

    /// How much of the stream has been seen by `time`, which is now.
    pub(super) fn seen(&self, time: Duration) -> Seen {
        let (expected, lost) = self.continuity.expected_and_lost();
        Seen { time, expected, lost }
    }

    /// Whether any of its packets holds audio, or may.
    pub(super) fn has_sound(&self) -> bool {
        self.types.iter().any(|count| count.sound > 0)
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

/// Returns the fixed header, with no padding, extension or CSRC.
fn header_alone<'a>(datagram: &[u8], spare: &'a mut Vec<u8>) -> &'a [u8] {
    datagram[..HEADER_SIZE].clone_into(spare);
    spare[0] &= 0xc0;
    spare
}

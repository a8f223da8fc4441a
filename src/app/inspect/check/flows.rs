//! The first pass: finds the RTP senders, even faulty ones, and the byte order that each uses.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use byteorder::{BigEndian, ByteOrder};

use crate::base::route::Port;
use crate::io::capture::Record;
use crate::wire::payload::Format;
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{HEADER_SIZE, Ssrc, VERSION, is_rtcp};

const DEFAULT_PORT: u16 = 5004;
const MAX_CANDIDATES: usize = 10_000;
/// The most senders kept. This many is enough to show that a capture is not of one call.
const MAX_SENDERS: usize = 64;
const MAX_INTERVALS: usize = 200;

/// Source and destination, and the SSRC only where the file has no addresses.
pub(super) type Key = (Option<SocketAddr>, Option<SocketAddr>, Option<u32>);

/// Whether the record is RTCP. With its bit-fields reversed, RTP of payload type 100 looks like a
/// sender report, so the version or the port must agree too.
pub(super) fn is_control(record: &Record<'_>) -> bool {
    let odd_port = record.to.is_some_and(|to| to.port() % 2 == 1);
    let looks_so = is_rtcp(record.data) && (record.data[0] >> 6 == VERSION || odd_port);
    looks_so || record.port == Some(Port::Control)
}

/// The fixed RTP header, read without validation.
#[derive(Clone, Copy)]
pub(super) struct RawHeader {
    pub flags: u8,
    pub marker_and_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl RawHeader {
    pub fn of(record: &Record<'_>) -> Option<Self> {
        let bytes = record.data.get(..HEADER_SIZE)?;
        Some(Self {
            flags: bytes[0],
            marker_and_type: bytes[1],
            sequence: BigEndian::read_u16(&bytes[2..]),
            timestamp: BigEndian::read_u32(&bytes[4..]),
            ssrc: BigEndian::read_u32(&bytes[8..]),
        })
    }

    pub fn key(&self, record: &Record<'_>) -> Key {
        (record.from, record.to, record.from.is_none().then_some(self.ssrc))
    }
}

/// How often a counter made a small step forward when read in network order, and when swapped.
#[derive(Clone, Copy, Default)]
struct Votes {
    network: u64,
    swapped: u64,
}

impl Votes {
    fn cast(&mut self, network: u32, swapped: u32, small: u32) {
        self.network +=
            u64::from((1..=small).contains(&network) && (swapped == 0 || network < swapped));
        self.swapped +=
            u64::from((1..=small).contains(&swapped) && (network == 0 || swapped < network));
    }

    fn is_swapped(self) -> bool {
        self.swapped > self.network
    }
}

pub(super) struct MediaFlow {
    pub key: Key,
    pub first: RawHeader,
    pub first_record: u64,
    last: RawHeader,
    packets: u64,
    sequence: Votes,
    timestamp: Votes,
    /// Whether the file format or the port number says that this is RTP.
    expected: bool,
    /// The arrival times of the first packets, if the file has only times and numbers (`rtpdump -F
    /// short`).
    pub numbers_only: Option<Vec<Duration>>,
}

impl MediaFlow {
    fn new(key: Key, header: RawHeader, record: &Record<'_>) -> Self {
        Self {
            key,
            first: header,
            first_record: record.number,
            last: header,
            packets: 0,
            sequence: Votes::default(),
            timestamp: Votes::default(),
            expected: record.to.is_none_or(|to| to.port() == DEFAULT_PORT),
            numbers_only: record.is_numbers_only.then(Vec::new),
        }
    }

    /// Creates a flow for an end whose RTCP alone was captured. The placeholder header has nonzero
    /// numbers, so that it is not taken for the start of a call.
    fn of_reporter(ssrc: u32, record: &Record<'_>) -> Self {
        let below =
            |address: SocketAddr| SocketAddr::new(address.ip(), address.port().wrapping_sub(1));
        let header =
            RawHeader { flags: VERSION << 6, marker_and_type: 0, sequence: 1, timestamp: 1, ssrc };
        Self::new((record.from.map(below), record.to.map(below), Some(ssrc)), header, record)
    }

    /// Guesses the format and the payload size from the packet interval, for a file that has only
    /// times and numbers.
    pub fn guess_block(&self) -> Option<(Format, usize)> {
        let times = self.numbers_only.as_ref()?;
        let mut intervals: Vec<_> =
            times.windows(9).map(|nine| nine[8].saturating_sub(nine[0]) / 8).collect();
        intervals.sort_unstable();
        let interval = intervals.get(intervals.len() / 2)?.as_secs_f64();
        let exponent = |format: Format| (interval * f64::from(format.rate)).log2().clamp(0.0, 15.0);
        let error = |format: Format| (exponent(format) - exponent(format).round()).abs();
        // A sender that sleeps 20 ms for each 16 ms block fits neither format, so fall back to the
        // default, L8.
        let format =
            if error(Format::L16) < error(Format::L8).min(0.1) { Format::L16 } else { Format::L8 };
        Some((format, format.payload_size(1 << exponent(format).round() as u32)?))
    }

    /// Returns the header with this sender's byte-order mistakes undone.
    pub fn as_meant(&self, mut header: RawHeader) -> RawHeader {
        if self.has_reversed_fields() {
            header.flags = header.flags.rotate_right(2);
            header.marker_and_type = header.marker_and_type.rotate_right(1);
        } else if self.has_swapped_flags() {
            (header.flags, header.marker_and_type) = (header.marker_and_type, header.flags);
        }
        let swap_if = |swapped: bool, word: u32| if swapped { word.swap_bytes() } else { word };
        RawHeader {
            sequence: if self.sequence.is_swapped() {
                header.sequence.swap_bytes()
            } else {
                header.sequence
            },
            timestamp: swap_if(self.timestamp.is_swapped(), header.timestamp),
            ssrc: swap_if(self.has_swapped_ssrc(), header.ssrc),
            ..header
        }
    }

    /// Describes the fields that are in the wrong order, and says whether the first packet already
    /// shows it.
    pub fn order_fault(&self) -> Option<(String, bool)> {
        if self.has_reversed_fields() {
            let what = "the first byte is 0x02, not 0x80: the bit-fields are in the wrong order for this host";
            return Some((what.into(), true));
        }
        let fields = [
            (self.has_swapped_flags(), "first two bytes", true),
            (self.sequence.is_swapped(), "sequence number", self.first.sequence != 0),
            (self.timestamp.is_swapped(), "timestamp", self.first.timestamp != 0),
            (self.has_swapped_ssrc(), "SSRC", true),
        ];
        let swapped = || fields.iter().filter(|field| field.0);
        let names = swapped().map(|field| field.1).collect::<Vec<_>>().join(", ");
        let what = format!("{names} in host byte order (little-endian): htons or htonl is missing");
        (!names.is_empty()).then(|| (what, swapped().any(|field| field.2)))
    }

    fn has_reversed_fields(&self) -> bool {
        self.first.flags == VERSION
    }

    fn has_swapped_flags(&self) -> bool {
        self.first.flags >> 6 != VERSION && self.first.marker_and_type == VERSION << 6
    }

    fn has_swapped_ssrc(&self) -> bool {
        self.first.ssrc == 1 << 24
    }

    fn is_rtp(&self) -> bool {
        let steps = self.sequence.network.max(self.sequence.swapped);
        let counts_up = 2 * steps >= self.packets && steps >= 3;
        let versioned = self.as_meant(self.first).flags >> 6 == VERSION;
        if self.expected && (self.packets >= 3 || self.key.1.is_none()) {
            counts_up || versioned
        } else {
            counts_up && versioned
        }
    }
}

#[derive(Default)]
pub(super) struct Flows {
    flows: HashMap<Key, MediaFlow>,
    candidates: usize,
    /// Where well-formed RTCP has come from.
    reporters: HashSet<SocketAddr>,
    /// The first two RTCP senders, which are judged if the file has no RTP.
    reporting_ends: Vec<MediaFlow>,
    /// The first record that the file marks as RTP but whose header is unreadable.
    pub first_unreadable: Option<u64>,
}

impl Flows {
    pub fn add(&mut self, record: &Record<'_>) {
        if self.reporters.len() < MAX_CANDIDATES
            && let Ok(compound) = Compound::parse(record.data)
        {
            self.reporters.extend(record.from);
            let is_new =
                |ssrc: &Ssrc| self.reporting_ends.iter().all(|end| end.first.ssrc != ssrc.0);
            let is_expected = record.to.is_none_or(|to| to.port() == DEFAULT_PORT + 1)
                && self.reporting_ends.len() < 2;
            if let Some(ssrc) = compound.sender().filter(|ssrc| is_expected && is_new(ssrc)) {
                self.reporting_ends.push(MediaFlow::of_reporter(ssrc.0, record));
            }
        } else if record.port == Some(Port::Media)
            && record.size >= HEADER_SIZE
            && record.data == [0]
        {
            self.first_unreadable.get_or_insert(record.number);
        }
        let Some(header) = RawHeader::of(record).filter(|_| !is_control(record)) else { return };
        if self.candidates >= MAX_CANDIDATES {
            self.candidates = 0;
            self.flows.retain(|_, flow| flow.is_rtp());
        }
        let flow = self.flows.entry(header.key(record)).or_insert_with_key(|&key| {
            self.candidates += 1;
            MediaFlow::new(key, header, record)
        });
        if let Some(times) = flow.numbers_only.as_mut().filter(|times| times.len() < MAX_INTERVALS)
        {
            times.push(record.time);
        }
        let new = header.sequence;
        let old = flow.last.sequence;
        flow.sequence.cast(
            new.wrapping_sub(old).into(),
            new.swap_bytes().wrapping_sub(old.swap_bytes()).into(),
            16,
        );
        let new = header.timestamp;
        let old = flow.last.timestamp;
        flow.timestamp.cast(
            new.wrapping_sub(old),
            new.swap_bytes().wrapping_sub(old.swap_bytes()),
            1 << 16,
        );
        flow.last = header;
        flow.packets += 1;
    }

    pub fn into_senders(self) -> Vec<MediaFlow> {
        // A flow too malformed to look like RTP still counts if RTP flows the other way, or RTCP
        // comes from the next port.
        let answered: HashSet<_> = self
            .flows
            .values()
            .filter(|flow| flow.is_rtp())
            .map(|flow| (flow.key.1, flow.key.0))
            .collect();
        let is_an_end = |flow: &MediaFlow| {
            let reports = |from: SocketAddr| {
                self.reporters.contains(&SocketAddr::new(from.ip(), from.port().wrapping_add(1)))
            };
            flow.is_rtp()
                || (flow.packets >= 10
                    && flow.key.0.is_some_and(|from| {
                        reports(from) || answered.contains(&(Some(from), flow.key.1))
                    }))
        };
        let mut flows: Vec<_> = self.flows.into_values().filter(is_an_end).collect();
        flows.sort_by_key(|flow| flow.first_record);
        flows.truncate(MAX_SENDERS);
        if flows.is_empty() { self.reporting_ends } else { flows }
    }
}

//! Finding the RTP streams in a capture, and what its RTCP and SDP say about them.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use super::restored;
use super::signalling::{MAX_ADDRESSES, Signalling};
use super::stream::{RtpStream, StreamId};
use crate::base::error::{Result, invalid};
use crate::base::route::Port;
use crate::io::capture::{Capture, Reading, Record};
use crate::wire::payload::PayloadMap;
use crate::wire::rtcp::{self, Compound, Item};
use crate::wire::rtp::{HEADER_SIZE, Packet, Ssrc, is_media};
use crate::wire::rtx;

/// After this many new candidate streams, those with no evidence of being RTP are dropped to bound
/// memory.
const MAX_CANDIDATES: usize = 10_000;
const MAX_STREAMS: usize = 50_000;

/// What RTCP says about a source.
#[derive(Default)]
pub(crate) struct Description {
    pub items: Vec<(Item, Vec<u8>)>,
    pub sender_reports: u64,
    pub left: bool,
}

#[derive(Default)]
pub(crate) struct Survey {
    /// Streams are large, so they are boxed to keep the table cheap to grow.
    streams: HashMap<StreamId, Box<RtpStream>>,
    descriptions: HashMap<(Ssrc, Option<IpAddr>), Description>,
    signalling: Signalling,
    candidates: usize,
    /// How many streams remained after candidates were last dropped.
    kept: usize,
    spare: Vec<u8>,
    pub reading: Reading,
}

impl Survey {
    /// The user's `payloads` overrule the capture's own SDP.
    pub fn of(capture: &Capture, payloads: &PayloadMap) -> Result<Self> {
        let mut survey = Self::default();
        survey.reading = capture.try_read(|record| {
            survey.add(record, payloads);
            let excess = match () {
                () if survey.kept > MAX_STREAMS => format!("{MAX_STREAMS} streams"),
                () if survey.signalling.is_full() => {
                    format!("{MAX_ADDRESSES} addresses in its SDP")
                }
                () => return Ok(()),
            };
            Err(capture
                .failure(invalid(format!("it has more than {excess}; `editcap -c` splits it"))))
        })?;
        survey.streams.values_mut().for_each(|stream| stream.reject_misfit());
        survey.recount(capture, payloads)?;
        survey.find_retransmissions();
        Ok(survey)
    }

    /// Reads the file again for the streams whose types became known only after they began.
    fn recount(&mut self, capture: &Capture, payloads: &PayloadMap) -> Result<()> {
        if !self
            .streams
            .values()
            .any(|stream| stream.is_stale && stream.evidence >= RtpStream::PROOF)
        {
            return Ok(());
        }
        let mut restarted = HashSet::new();
        let reading = capture.read(|record| {
            if !is_media(record.data) || Compound::parse(record.data).is_ok() {
                return;
            }
            let Some(packet) = rtp_in(record, payloads, &mut self.spare) else { return };
            let Some(stream) = self.streams.get_mut(&StreamId::of(record, &packet.header)) else {
                return;
            };
            if stream.is_stale {
                **stream = stream.restarted(record, &packet.header);
                restarted.insert(stream.id);
            }
            if restarted.contains(&stream.id) {
                stream.add(record, &packet);
            }
        });
        reading.map(drop)
    }

    fn find_retransmissions(&mut self) {
        let is_audio = |stream: &RtpStream| {
            stream.evidence >= RtpStream::PROOF && stream.payload_type() != rtx::PAYLOAD_TYPE
        };
        let found: HashSet<_> = (self.streams.values())
            .filter(|stream| stream.may_be_rtx())
            .map(|stream| stream.id)
            .filter(|id| self.streams.get(&id.original()).is_some_and(|stream| is_audio(stream)))
            .collect();
        for stream in self.streams.values_mut().filter(|stream| found.contains(&stream.id)) {
            stream.is_rtx = true;
            // Beside its audio, even one packet is known to be RTP.
            stream.evidence = RtpStream::PROOF;
        }
    }

    /// Whether the record is a packet of a stream of retransmissions.
    pub(super) fn is_retransmission(&self, record: &Record<'_>) -> bool {
        let Some(&[_, kind, .., a, b, c, d]) = record.data.get(..HEADER_SIZE) else { return false };
        let id = StreamId {
            ssrc: Ssrc(u32::from_be_bytes([a, b, c, d])),
            from: record.from,
            to: record.to,
        };
        kind & 0x7f == rtx::PAYLOAD_TYPE.0
            && self.streams.get(&id).is_some_and(|stream| stream.is_rtx)
    }

    fn add(&mut self, record: &Record<'_>, payloads: &PayloadMap) {
        if !is_media(record.data) {
            return self.signalling.add(record);
        }
        if let Ok(compound) = Compound::parse(record.data) {
            return self.add_rtcp(record.from.map(|from| from.ip()), compound);
        }
        let Some(packet) = rtp_in(record, payloads, &mut self.spare) else { return };
        if self.candidates >= MAX_CANDIDATES {
            self.candidates = 0;
            self.streams.retain(|_, stream| stream.evidence > 0);
            self.kept = self.streams.len();
        }
        let stream =
            self.streams.entry(StreamId::of(record, &packet.header)).or_insert_with(|| {
                self.candidates += 1;
                Box::new(RtpStream::new(record, &packet.header, payloads))
            });
        // Early media may come before the SDP that describes it.
        if stream.awaits_description.is_some_and(|version| version < self.signalling.version) {
            let types = self.signalling.types_of(record);
            let is_described =
                types.iter().any(|mapping| mapping.payload_type() == packet.header.payload_type);
            stream.awaits_description = (!is_described).then_some(self.signalling.version);
            stream.redefine(payloads.with_fallback(&types));
        }
        stream.add(record, &packet);
    }

    fn add_rtcp(&mut self, host: Option<IpAddr>, compound: Compound<'_>) {
        // Other traffic can parse as RTCP with any SSRC, so bound memory by dropping descriptions
        // that match no stream.
        if self.descriptions.len() >= 2 * MAX_STREAMS {
            let sources: HashSet<_> =
                self.streams.keys().map(|id| (id.ssrc, id.from.map(|from| from.ip()))).collect();
            self.descriptions.retain(|source, _| sources.contains(source));
        }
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

    /// Returns the confirmed RTP streams, in the order in which they began.
    pub fn streams(&self) -> Vec<&RtpStream> {
        let mut streams: Vec<_> = self
            .streams
            .values()
            .map(Box::as_ref)
            .filter(|stream| stream.evidence >= RtpStream::PROOF)
            .collect();
        streams.sort_by_key(|stream| stream.first_record);
        streams
    }

    /// Describes the file's contents, for the message shown when it has no RTP stream.
    pub fn contents(&self) -> String {
        match &self.reading.census {
            Some(census) => census.to_string(),
            None if self.descriptions.is_empty() => "no record that is RTP or RTCP".into(),
            None => "only RTCP".into(),
        }
    }

    pub fn description(&self, stream: &RtpStream) -> Option<&Description> {
        self.descriptions.get(&(stream.id.ssrc, stream.id.from.map(|from| from.ip())))
    }
}

fn rtp_in<'a>(
    record: &Record<'a>,
    payloads: &PayloadMap,
    spare: &'a mut Vec<u8>,
) -> Option<Packet<'a>> {
    if record.port == Some(Port::Control) || record.data.len() < HEADER_SIZE {
        return None;
    }
    Packet::parse(restored(record, payloads, spare)).ok()
}

//! Finding the RTP streams in a capture, and what its RTCP and SDP say about them.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use super::decrypt::Decryptor;
use super::dialogs::{Dialog, MAX_DIALOGS};
use super::levels::Sampler;
use super::restored;
use super::signalling::{MAX_ADDRESSES, Signalling};
use super::stream::{Numbered, RtpStream, StreamId};
use super::table::{StreamTable, rtp_paths};
use crate::base::error::{Result, invalid};
use crate::base::route::Port;
use crate::io::capture::{Capture, Reading, Record};
use crate::wire::payload::PayloadMap;
use crate::wire::rtcp::{self, Compound, ExtendedReport, Item, Report};
use crate::wire::rtp::{Packet, Ssrc, is_media, is_rtcp};
use crate::wire::rtx;
use crate::wire::srtp::MasterKey;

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
    table: StreamTable,
    descriptions: HashMap<(Ssrc, Option<IpAddr>), Description>,
    signalling: Signalling,
    sampler: Sampler,
    spare: Vec<u8>,
    pub reading: Reading,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    First,
    /// The signalling and the streams are known.
    Second,
}

impl Survey {
    /// The user's `payloads` overrule the capture's own SDP, and `keys` are tried besides its own.
    pub fn of(capture: &Capture, payloads: &PayloadMap, keys: &[MasterKey]) -> Result<Self> {
        let mut survey = Self::default();
        survey.signalling.own_keys = keys.into();
        let refusal = |excess: String| {
            capture.failure(invalid(format!("it has more than {excess}; `editcap -c` splits it")))
        };
        survey.reading = capture.try_read(|record| {
            survey.add(record, payloads, Pass::First);
            match () {
                () if survey.table.kept > MAX_STREAMS => {
                    Err(refusal(format!("{MAX_STREAMS} streams")))
                }
                () if survey.signalling.is_full() => {
                    Err(refusal(format!("{MAX_ADDRESSES} addresses in its SDP")))
                }
                () => Ok(()),
            }
        })?;
        for stream in survey.table.streams.values_mut() {
            stream.reject_misfit();
            stream.correct_clocks();
        }
        if survey.table.streams.values().any(|stream| stream.is_stale && stream.is_proven()) {
            survey.recount(capture, payloads)?;
        }
        survey.find_retransmissions();
        survey.warn_of_limits();
        Ok(survey)
    }

    /// Reads the file again, since some stream's types or keys became known only after it began.
    fn recount(&mut self, capture: &Capture, payloads: &PayloadMap) -> Result<()> {
        self.table.streams.values_mut().for_each(|stream| stream.is_stale = true);
        self.descriptions.clear();
        self.sampler = Sampler::default();
        capture.read(|record| self.add(record, payloads, Pass::Second)).map(drop)
    }

    fn warn_of_limits(&mut self) {
        if self.table.has_overflowed {
            self.reading.warnings.push(
                "has so many flows at once that streams may be missing; filter it by address first"
                    .into(),
            );
        }
        if self.signalling.dialogs.is_full {
            self.reading.warnings.push(format!(
                "has more than {MAX_DIALOGS} SIP calls; the later ones have no caller, callee or outcome"
            ));
        }
    }

    fn find_retransmissions(&mut self) {
        let streams = &mut self.table.streams;
        let is_audio =
            |stream: &RtpStream| stream.is_proven() && stream.payload_type() != rtx::PAYLOAD_TYPE;
        let found: HashSet<_> = (streams.values())
            .filter(|stream| stream.may_be_rtx())
            .map(|stream| stream.id)
            .filter(|id| streams.get(&id.original()).is_some_and(|stream| is_audio(stream)))
            .collect();
        for stream in streams.values_mut().filter(|stream| found.contains(&stream.id)) {
            stream.is_rtx = true;
            // Beside its audio, even one packet is known to be RTP.
            stream.evidence = RtpStream::PROOF;
        }
    }

    /// Whether the record is a packet of a stream of retransmissions.
    pub(super) fn is_retransmission(&self, record: &Record<'_>) -> bool {
        record.data.get(1).is_some_and(|kind| kind & 0x7f == rtx::PAYLOAD_TYPE.0)
            && StreamId::of(record)
                .and_then(|id| self.stream(id))
                .is_some_and(|stream| stream.is_rtx)
    }

    pub(super) fn stream(&self, id: StreamId) -> Option<&RtpStream> {
        self.table.streams.get(&id).map(Box::as_ref)
    }

    fn add(&mut self, record: &Record<'_>, payloads: &PayloadMap, pass: Pass) {
        if !is_media(record.data) {
            if pass == Pass::First {
                self.signalling.add(record);
            }
        } else if is_rtcp(record.data) {
            self.add_control(record);
        } else if record.port != Some(Port::Control) {
            self.add_rtp(record, payloads, pass);
        }
    }

    fn add_rtp(&mut self, record: &Record<'_>, payloads: &PayloadMap, pass: Pass) {
        let Some(id) = StreamId::of(record) else { return };
        let Some(stream) = self.table.streams.get_mut(&id) else {
            if pass == Pass::First
                && let Ok(packet) = Packet::parse(restored(record, payloads, &mut self.spare))
            {
                self.table.insert(RtpStream::new(id, record, packet.header.sequence, payloads));
                self.add_rtp(record, payloads, pass);
            }
            return;
        };
        match pass {
            Pass::First => stream.consult(&self.signalling, record, payloads),
            Pass::Second if stream.is_stale => stream.restart(record),
            Pass::Second => {}
        }
        if stream.add(record, &mut self.spare, &mut self.sampler) {
            self.table.publish(id);
        }
    }

    fn add_control(&mut self, record: &Record<'_>) {
        let mut decryptor = Decryptor::default();
        for (from, to) in rtp_paths(record) {
            decryptor.add_keys(self.signalling.keys_of(&Record {
                from: Some(from),
                to: Some(to),
                ..*record
            }));
        }
        let mut plain = Vec::new();
        let datagram = if decryptor.open(record.data, &mut plain) { &plain } else { record.data };
        if let Ok(compound) = Compound::parse(datagram) {
            self.add_description(record.from.map(|from| from.ip()), compound);
            self.add_reports(record, compound);
        }
    }

    fn add_reports(&mut self, record: &Record<'_>, compound: Compound<'_>) {
        let reports = compound.packets().filter_map(|packet| match packet {
            rtcp::Packet::Report(report) => Some(report),
            _ => None,
        });
        for report @ Report { ssrc: reporter, sender: info, .. } in reports {
            if let Some((info, stream)) = info.zip(self.table.sent_by(record, reporter)) {
                stream.reports.add_sender_report(&info, stream.seen(record.time));
            }
            if let Some(stream) = self.table.opposite(record) {
                let has_blocks = report.blocks().next().is_some();
                stream.reports.add_from_destination(info, has_blocks, stream.seen(record.time));
            }
            for block in report.blocks() {
                if let Some(stream) = self.table.received_by(record, block.ssrc) {
                    let clock_rate = stream.codec().map(|codec| codec.clock_rate());
                    let seen = stream.seen(record.time);
                    stream.reports.add_block(reporter, &block, clock_rate, stream.start, seen);
                }
            }
        }
        for extended in ExtendedReport::all_in(compound) {
            if let Some((reporter, stream)) =
                compound.sender().zip(self.table.received_by(record, extended.ssrc))
            {
                stream.reports.add_extended(reporter, extended);
            }
        }
    }

    fn add_description(&mut self, host: Option<IpAddr>, compound: Compound<'_>) {
        // Other traffic can parse as RTCP with any SSRC, so bound memory by dropping descriptions
        // that match no stream.
        if self.descriptions.len() >= 2 * MAX_STREAMS {
            let sources: HashSet<_> = self
                .table
                .streams
                .keys()
                .map(|id| (id.ssrc, id.from.map(|from| from.ip())))
                .collect();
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
        let all = self.table.streams.values().map(Box::as_ref);
        let mut streams = Vec::from_iter(all.filter(|stream| stream.is_proven()));
        streams.sort_by_key(|stream| stream.first_record);
        streams
    }

    pub fn numbered_streams(&self) -> Vec<Numbered<'_>> {
        (1..).zip(self.streams()).collect()
    }

    pub(super) fn dialogs(&self) -> &[Dialog] {
        &self.signalling.dialogs.all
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

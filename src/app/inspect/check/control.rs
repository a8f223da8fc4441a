//! The rules for one sender's RTCP.

use std::collections::BTreeSet;
use std::time::Duration;

use super::media::Sender;
use super::{Findings, OptionalFeature, Rule};
use crate::io::capture::Record;
use crate::wire::rtcp::{Compound, Item, NtpTime, Packet, SenderInfo};
use crate::wire::rtp::{HEADER_SIZE, Sequence, Ssrc, VERSION};

/// The first report is due within a second, plus a margin for network delay.
const FIRST_DUE: Duration = Duration::from_millis(1100);
/// The shortest interval that randomising a 5 s mean can give (RFC 3550 §6.3.1).
const MIN_INTERVAL: Duration = Duration::from_secs(2);
/// Two of the longest intervals, since one report may have been lost.
const MAX_INTERVAL: Duration = Duration::from_secs(16);
/// How long packets may be on their way, in either direction.
const IN_FLIGHT: Duration = Duration::from_millis(500);
/// The allowed error of an NTP time. It is large because hosts' clocks are often wrong by hours.
const CLOCK_ERROR: Duration = Duration::from_secs(86_400);
/// A capture time before the year 2000 is relative to the capture's start, and is not a date.
const EARLIEST_DATE: Duration = Duration::from_secs(946_684_800);

/// The other end's SSRC, when it was first and last heard, and its newest sequence number.
pub(super) type Peer = (u32, Option<(Duration, Duration)>, u16);

#[derive(Default)]
pub(super) struct Reporter {
    /// The times of the first and the last RTCP datagram, and the last one's record number.
    times: Option<(Duration, Duration, u64)>,
    /// Intervals between regular reports: their number and their sum.
    intervals: (u32, Duration),
    /// The optional parts that it has shown.
    pub parts: BTreeSet<OptionalFeature>,
    /// Whether the capture truncated any of its datagrams.
    pub is_truncated: bool,
    /// Whether any of its datagrams is not valid RTCP.
    pub is_malformed: bool,
    offset: Option<i64>,
    last_report: Option<(Duration, SenderInfo)>,
    /// The BYE's time, its record number, and the packet count of the SR sent with it.
    bye: Option<(Duration, u64, Option<u32>)>,
}

impl Reporter {
    /// How far the sequence numbers are ahead of the reported counts, if that is clear.
    pub fn numbering_offset(&self) -> Option<i64> {
        self.offset
    }

    pub fn has_sent(&self) -> bool {
        self.times.is_some()
    }

    pub fn has_sent_after(&self, time: Duration) -> bool {
        self.times.is_some_and(|(_, last, _)| last > time)
    }

    /// Whether the end has sent reports, and its next one should have come by `now`.
    pub fn is_overdue(&self, now: Duration, sender: &Sender) -> bool {
        self.times.is_some_and(|(_, last, _)| now.saturating_sub(last) > max_interval(sender))
    }

    /// Whether the file may lack RTCP that was sent, because of its format or its snap length.
    pub fn may_be_hidden(&self, sender: &Sender) -> bool {
        self.is_truncated || sender.is_numbers_only()
    }

    pub fn add(
        &mut self,
        record: &Record<'_>,
        sender: &Sender,
        peer: Option<Peer>,
        findings: &mut Findings,
    ) {
        let number = record.number;
        if let Some(what) = port_fault(record, sender) {
            findings.broken(Rule::Ports, number, what);
        }
        let previous = self.times.map(|(_, last, _)| last);
        self.times =
            Some((self.times.map_or(record.time, |(first, ..)| first), record.time, number));
        let compound = match Compound::parse(record.data) {
            _ if record.data.len() < record.size => {
                self.is_truncated = true;
                return;
            }
            Ok(_) if !record.size.is_multiple_of(4) => {
                self.is_malformed = true;
                return findings.broken(
                    Rule::Composition,
                    number,
                    "this is not valid RTCP: it is not padded to whole words",
                );
            }
            Ok(compound) => compound,
            Err(error) => {
                self.is_malformed = true;
                return match order_fault(record.data) {
                    Some(what) => findings.broken(Rule::HeaderOrder, number, what),
                    None => findings.broken(
                        Rule::Composition,
                        number,
                        format!("this is not valid RTCP: {error}"),
                    ),
                };
            }
        };
        let info = compound.packets().find_map(|packet| {
            if let Packet::Report(report) = packet { report.sender } else { None }
        });
        let bye = compound
            .packets()
            .find_map(|packet| if let Packet::Bye(bye) = packet { Some(bye) } else { None });
        let has_blocks = compound.packets().any(
            |packet| matches!(packet, Packet::Report(report) if report.blocks().next().is_some()),
        );
        let has_ntp_time = info.is_some_and(|info| info.ntp_time.0 != 0);
        let shown = [
            (info.is_some(), OptionalFeature::Rtcp),
            (bye.is_some(), OptionalFeature::Bye),
            (has_blocks, OptionalFeature::ReportBlocks),
            (has_ntp_time, OptionalFeature::NtpTime),
        ];
        self.parts
            .extend(shown.into_iter().filter_map(|(is_shown, part)| is_shown.then_some(part)));
        let fault = composition_fault(compound, sender.ssrc());
        if let Some(peer) =
            peer.filter(|(_, heard, _)| has_blocks && fault.is_none() && heard.is_some())
        {
            findings.judge(Rule::Blocks, number, block_fault(compound, peer, sender.block()));
        }
        if let Some(bye) = bye {
            self.bye.get_or_insert((record.time, number, info.map(|info| info.packets)));
            let reason = bye.has_reason.then(|| "the BYE gives a reason".into());
            let wrong_ssrc = bye
                .sources()
                .ne([Ssrc(sender.ssrc())])
                .then(|| "the BYE does not name its sender's SSRC".into());
            findings.judge(Rule::Bye, number, reason.or(wrong_ssrc));
        } else if let Some(previous) = previous {
            self.intervals = (
                self.intervals.0 + 1,
                self.intervals.1.saturating_add(record.time.saturating_sub(previous)),
            );
        }
        if info.is_some() || bye.is_none() {
            findings.judge(Rule::Composition, number, fault);
        }
        // A BYE is sent outside the report schedule, and may be an end's only RTCP.
        if bye.is_none() || previous.is_some() {
            self.judge_timing(record, previous, sender, findings);
        }
        if let Some(info) = info {
            self.judge_counts(number, &info, sender, findings);
            if has_ntp_time {
                judge_clock(record, info.ntp_time, findings);
            }
            self.judge_clock_steps(record, &info, findings);
        }
    }

    fn judge_timing(
        &self,
        record: &Record<'_>,
        previous: Option<Duration>,
        sender: &Sender,
        findings: &mut Findings,
    ) {
        let start = sender.heard.map_or(record.time, |(start, _)| start);
        let waited = record.time.saturating_sub(previous.unwrap_or(start));
        let seconds = waited.as_secs_f64();
        if previous.is_none() && sender.starts_at_zero() {
            let fault = || format!("the first report comes {seconds:.1} s into the call");
            findings.judge(Rule::ReportTiming, record.number, (waited > FIRST_DUE).then(fault));
        } else if waited > max_interval(sender) {
            findings.broken(
                Rule::ReportTiming,
                record.number,
                format!("no report has come for {seconds:.1} s"),
            );
        }
    }

    /// Checks that the NTP time and the RTP timestamp both advance from one SR to the next.
    fn judge_clock_steps(
        &mut self,
        record: &Record<'_>,
        info: &SenderInfo,
        findings: &mut Findings,
    ) {
        let Some((time, last)) = self.last_report.replace((record.time, *info)) else { return };
        let stopped = [
            (info.ntp_time.0 != 0 && info.ntp_time.0 >> 32 == last.ntp_time.0 >> 32, "NTP time"),
            (info.timestamp == last.timestamp, "RTP timestamp"),
        ];
        if let Some((_, clock)) = stopped
            .iter()
            .find(|(stopped, _)| *stopped && record.time.saturating_sub(time) > MIN_INTERVAL)
        {
            findings.broken(
                Rule::SenderTime,
                record.number,
                format!("the SR's {clock} does not advance"),
            );
        }
    }

    fn judge_counts(
        &mut self,
        number: u64,
        info: &SenderInfo,
        sender: &Sender,
        findings: &mut Findings,
    ) {
        if sender.heard.is_none() {
            return;
        }
        let (from_zero, from_first) = sender.implied_packets();
        // RTP and RTCP are captured on two sockets, and so not quite in order.
        let slack = if sender.disturbed { 50 } else { 2 };
        let near = |count: u32, implied: i64| {
            (count.wrapping_sub(implied as u32) as i16).unsigned_abs() <= slack && count < 1 << 24
        };
        let fits = |count| near(count, from_zero) || near(count, from_first);
        let packets = info.packets;
        let octets = info.octets;
        let size = sender.size as u32;
        if !fits(packets) && fits(packets.swap_bytes()) {
            let what = "the sender report's counts are in host byte order (little-endian): htonl is missing";
            return findings.broken(Rule::HeaderOrder, number, what);
        }
        if i64::from(packets) == from_first && !sender.disturbed {
            self.offset = Some(self.offset.unwrap_or(i64::MAX).min(from_zero - from_first));
        } else if near(packets, from_zero) {
            self.offset = Some(0);
        }
        let cause = match octets {
            _ if octets == packets.wrapping_mul(size + HEADER_SIZE as u32) => {
                ": headers are counted"
            }
            _ if octets.swap_bytes() == packets.wrapping_mul(size) => ": htonl is missing",
            _ if octets == packets.wrapping_mul(size / 2) => ": samples are counted",
            _ => "",
        };
        let fault = if !fits(packets) {
            Some(format!(
                "the report counts {packets} packets, and the sequence numbers imply {from_zero}"
            ))
        } else {
            // A packet of comfort noise is shorter than a block. One or two may not have been captured.
            let noise =
                if sender.has_paused() { sender.noise_packets() + u64::from(slack) } else { 0 };
            let lacking = packets.wrapping_mul(size).wrapping_sub(octets);
            (u64::from(lacking) > noise * u64::from(size)).then(|| {
                format!("the report counts {octets} octets for {packets} packets of {size}{cause}")
            })
        };
        findings.judge(Rule::Counts, number, fault);
    }

    /// RTCP is optional unless it is `required`, but an end that has begun to report must go on.
    pub fn finish(&self, sender: &Sender, required: bool, findings: &mut Findings) {
        let (start, end) = sender.heard.unwrap_or_default();
        let silent = end.saturating_sub(self.times.map_or(start, |(_, last, _)| last));
        if !self.parts.contains(&OptionalFeature::Rtcp) {
            if required && !self.may_be_hidden(sender) {
                let what = format!(
                    "no SR comes in {:.1} s of the call (or the capture left its port out)",
                    end.saturating_sub(start).as_secs_f64()
                );
                findings.broken(Rule::Composition, sender.last_record, what);
            }
        } else if silent > MAX_INTERVAL && self.bye.is_none() {
            findings.broken(
                Rule::ReportTiming,
                sender.last_record,
                format!("no report comes in the last {:.1} s of the call", silent.as_secs_f64()),
            );
        } else if required
            && self.times.is_some_and(|(first, last, _)| first == last)
            && self.bye.is_some()
            && end.saturating_sub(start) > FIRST_DUE
            && sender.starts_at_zero()
        {
            findings.broken(
                Rule::ReportTiming,
                sender.last_record,
                "the only report comes with the BYE",
            );
        }
        if let ((count @ 2.., sum), Some((.., number))) = (self.intervals, self.times) {
            let mean = (sum / count).as_secs_f64();
            let fault = || format!("reports come every {mean:.1} s on average");
            findings.judge(Rule::ReportTiming, number, (!(2.0..=8.0).contains(&mean)).then(fault));
        }
        match self.bye {
            Some((time, ..)) if end > time.saturating_add(IN_FLIGHT) => {
                findings.broken(Rule::Bye, sender.last_record, "RTP goes on after the BYE");
            }
            Some((_, number, Some(packets))) if sender.starts_at_zero() && !sender.disturbed => {
                let sent = sender.implied_packets().0;
                // Only a count that is too low is a fault, since the last packets may have been
                // lost.
                if i64::from(packets) < sent {
                    findings.broken(
                        Rule::Counts,
                        number,
                        format!(
                            "the last report counts {packets} packets, and {sent} were captured"
                        ),
                    );
                }
            }
            _ => {}
        }
    }
}

fn max_interval(sender: &Sender) -> Duration {
    if sender.disturbed { MAX_INTERVAL } else { MAX_INTERVAL / 2 }
}

fn port_fault(record: &Record<'_>, sender: &Sender) -> Option<String> {
    let (rtp_from, rtp_to, _) = sender.flow.key;
    [("from", rtp_from, record.from), ("to", rtp_to, record.to)].into_iter().find_map(
        |(way, rtp, rtcp)| {
            let rtp = rtp?.port();
            let rtcp = rtcp?.port();
            (rtcp != rtp.wrapping_add(1))
                .then(|| format!("RTCP goes {way} port {rtcp}, and RTP {way} port {rtp}"))
        },
    )
}

/// Explains why a datagram is not valid RTCP, if the cause is byte or bit-field order.
fn order_fault(datagram: &[u8]) -> Option<&'static str> {
    let &[flags, _, high, low, ..] = datagram else { return None };
    if flags >> 6 != VERSION && flags & 3 == VERSION {
        return Some("RTCP's bit-fields are in the wrong order for this host");
    }
    let swapped_size = 4 * usize::from(u16::from_le_bytes([high, low])) + 4;
    (low == 0 && high > 0 && swapped_size <= datagram.len())
        .then_some("RTCP's length is in host byte order (little-endian): htons is missing")
}

fn composition_fault(compound: Compound<'_>, ssrc: u32) -> Option<String> {
    let mut packets = compound.packets();
    let report = match packets.next() {
        Some(Packet::Report(report)) if report.sender.is_some() => report,
        Some(Packet::Report(_)) => return Some("the report is an RR, not an SR".into()),
        _ => return Some("the datagram does not begin with an SR".into()),
    };
    let Some(Packet::Description(description)) = packets.next() else {
        return Some("no SDES follows the SR".into());
    };
    if report.ssrc.0 != ssrc {
        return Some(format!(
            "the SR has SSRC {:#x}, and its sender's RTP {ssrc:#x}",
            report.ssrc.0
        ));
    }
    let has = |wanted| description.items().any(|(of, item, _)| of.0 == ssrc && item == wanted);
    let missing = [Item::Cname, Item::Tool].into_iter().find(|&item| !has(item));
    missing.map(|item| format!("SDES has no {} for its sender", item.label()))
}

fn block_fault(
    compound: Compound<'_>,
    (peer, _, newest): Peer,
    block_length: Duration,
) -> Option<String> {
    let Some(Packet::Report(report)) = compound.packets().next() else { return None };
    let Some(block) =
        report.blocks().find(|block| [peer, peer.swap_bytes()].contains(&block.ssrc.0))
    else {
        return Some(format!("the SR has no report block on SSRC {peer}"));
    };
    let in_flight = (IN_FLIGHT.div_duration_f64(block_length) as u64).saturating_add(2);
    let fits =
        |highest: u32| Sequence(highest as u16).since(Sequence(newest)).unsigned_abs() <= in_flight;
    Some(match block.highest_sequence {
        highest if block.ssrc.0 != peer || (!fits(highest) && fits(highest.swap_bytes())) => {
            "the report block is in host byte order".into()
        }
        highest if !fits(highest) => {
            format!("the block's highest sequence number is {highest}, and the peer is at {newest}")
        }
        highest if block.cumulative_lost.unsigned_abs() > highest.max(100) => {
            format!("the block counts {} lost packets", block.cumulative_lost)
        }
        _ => return None,
    })
}

fn judge_clock(record: &Record<'_>, time: NtpTime, findings: &mut Findings) {
    let is_now = |time: Duration| time.abs_diff(record.time) <= CLOCK_ERROR;
    let seconds = (time.0 >> 32) as u32;
    if record.time < EARLIEST_DATE {
        return;
    }
    let fault = match seconds {
        _ if is_now(time.to_unix()) => None,
        _ if is_now(Duration::from_secs(seconds.into())) => Some("counts from 1970, not 1900"),
        _ if is_now(NtpTime(u64::from(seconds.swap_bytes()) << 32).to_unix()) => {
            Some("is in host byte order")
        }
        _ => Some("is more than a day from the capture's clock"),
    };
    findings.judge(
        Rule::SenderTime,
        record.number,
        fault.map(|what| format!("the NTP time {what}")),
    );
}

//! What the two ends of a stream have said about it in RTCP.

use std::time::Duration;

use crate::session::Reported;
use crate::wire::rtcp::{ExtendedReport, ReportBlock, SenderInfo};
use crate::wire::rtp::Ssrc;

/// A report block may answer any of so many recent sender reports.
const MAX_RECENT: usize = 4;
const MAX_RECEIVERS: usize = 8;
const MAX_LISTED: usize = 64;
/// A receiver that has been sent this many packets has something to report.
const MIN_PACKETS: u64 = 25;

/// How much of a stream the capture had shown at some moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    pub time: Duration,
    pub expected: u64,
    pub lost: u64,
}

/// The time that one report block covers, and the share that was lost in it.
#[derive(Clone, Copy)]
pub(crate) struct ReportedLoss {
    pub start: Duration,
    pub end: Duration,
    pub loss: f64,
}

/// What one receiver has reported.
#[derive(Clone, Default)]
pub(crate) struct ReceiverReports {
    pub blocks: Reported,
    pub extended: Option<ExtendedReport>,
    /// The worst of the reports that have loss, in no order.
    pub losses: Vec<ReportedLoss>,
    /// The least time from the capture point to the receiver and back.
    pub round_trip: Option<Duration>,
    /// What the capture had shown by the last block.
    pub(super) seen: Seen,
    /// The last blocks, if their highest sequence number stood still although packets were on their way.
    pub(super) frozen: Unheard,
}

/// Reports in a row that show no new packet, and how many packets were sent meanwhile.
#[derive(Clone, Copy, Default)]
pub(super) struct Unheard {
    pub reports: u32,
    pub packets: u64,
}

impl Unheard {
    fn and(self, packets: u64) -> Self {
        let reports = self.reports.saturating_add((packets >= MIN_PACKETS).into());
        Self { reports, packets: self.packets + packets }
    }
}

impl ReceiverReports {
    pub(super) fn merge(&mut self, later: &Self) {
        self.blocks.merge(&later.blocks);
        self.extended = later.extended.or(self.extended);
        later.losses.iter().for_each(|&loss| self.list(loss));
        self.round_trip = later.round_trip.or(self.round_trip);
        self.frozen = later.frozen;
        self.seen.expected += later.seen.expected;
        self.seen.lost += later.seen.lost;
    }

    fn list(&mut self, new: ReportedLoss) {
        self.losses.push(new);
        if self.losses.len() > MAX_LISTED {
            self.losses.sort_by(|a, b| b.loss.total_cmp(&a.loss));
            self.losses.pop();
        }
    }

    /// The loss at the capture point, in the time that the reports cover.
    pub(super) fn seen_loss(&self) -> f64 {
        self.seen.lost as f64 / self.seen.expected.max(1) as f64
    }

    pub fn loss(&self) -> Option<f64> {
        let of_blocks = (self.blocks.reports > 0).then(|| self.blocks.loss());
        of_blocks.or(self.extended.and_then(|extended| extended.loss))
    }
}

/// What a stream's sender has reported.
#[derive(Clone, Copy, Default)]
pub(crate) struct SenderReports {
    pub count: u64,
    pub packets: u32,
    /// Since the last packet that the capture shows: how many reports there have been, and how many
    /// more packets they count.
    pub(super) idle_reports: u32,
    pub(super) uncaptured: u32,
    expected: u64,
}

/// What the receiving host has sent that says nothing of the stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Unacknowledged {
    /// Reports with no block at all since the last with one.
    pub blockless: Unheard,
    /// Whether the last was a receiver report, which only a host that does not send makes.
    pub is_receiver_report: bool,
    /// How many packets the host says that it has sent itself.
    pub packets_sent: Option<u32>,
    expected: u64,
}

#[derive(Default)]
pub(super) struct Reports {
    pub sender: SenderReports,
    pub unacknowledged: Unacknowledged,
    /// The compact NTP times of sender reports, and when they passed the capture point.
    recent: [Option<(u32, Duration)>; MAX_RECENT],
    /// By the receiver's SSRC. A multicast stream has several.
    receivers: Vec<(Ssrc, ReceiverReports)>,
}

impl Reports {
    pub fn add_sender_report(&mut self, info: &SenderInfo, seen: Seen) {
        if self.recent[0].is_none_or(|(compact, _)| compact != info.ntp_time.compact()) {
            self.recent.rotate_right(1);
            self.recent[0] = Some((info.ntp_time.compact(), seen.time));
        }
        let before = self.sender;
        self.sender = SenderReports {
            count: before.count + 1,
            packets: info.packets,
            expected: seen.expected,
            ..SenderReports::default()
        };
        if before.count > 0 && before.expected == seen.expected {
            self.sender.idle_reports = before.idle_reports.saturating_add(1);
            self.sender.uncaptured =
                before.uncaptured.saturating_add(info.packets.saturating_sub(before.packets));
        }
    }

    /// `began` is when the stream did.
    pub fn add_block(
        &mut self,
        reporter: Ssrc,
        block: &ReportBlock,
        clock_rate: Option<u32>,
        began: Duration,
        seen: Seen,
    ) {
        let answered = self
            .recent
            .iter()
            .flatten()
            .find(|(compact, _)| *compact == block.last_report && *compact != 0);
        // The receiver's clock is not ours, so a very short round trip may come out below zero.
        let round_trip = answered
            .map(|&(_, passed)| seen.time.saturating_sub(passed).saturating_sub(block.delay()));
        let Some(receiver) = self.receiver(reporter) else { return };
        // Some receivers never fill the number in.
        let is_frozen = block.highest_sequence != 0
            && receiver.blocks.highest_sequence() == Some(block.highest_sequence);
        let packets = seen.expected.saturating_sub(receiver.seen.expected);
        receiver.frozen = if is_frozen { receiver.frozen.and(packets) } else { Unheard::default() };
        let loss = receiver.blocks.add(block, clock_rate, seen.expected);
        if loss > 0.0 {
            receiver.list(ReportedLoss {
                start: receiver.seen.time.max(began),
                end: seen.time,
                loss,
            });
        }
        receiver.round_trip = receiver.round_trip.into_iter().chain(round_trip).min();
        receiver.seen = seen;
    }

    pub fn add_extended(&mut self, reporter: Ssrc, report: ExtendedReport) {
        if let Some(receiver) = self.receiver(reporter) {
            receiver.extended = Some(report.or(receiver.extended.unwrap_or_default()));
        }
    }

    /// Takes any report from the address that the stream goes to.
    pub fn add_from_destination(&mut self, info: Option<SenderInfo>, has_blocks: bool, seen: Seen) {
        let before = self.unacknowledged;
        let packets = seen.expected.saturating_sub(before.expected);
        self.unacknowledged = Unacknowledged {
            blockless: if has_blocks { Unheard::default() } else { before.blockless.and(packets) },
            is_receiver_report: info.is_none(),
            packets_sent: info.map(|info| info.packets).or(before.packets_sent),
            expected: seen.expected,
        };
    }

    /// The receiver that has fared worst.
    pub fn worst_receiver(&self) -> Option<&ReceiverReports> {
        let receivers = self.receivers.iter().map(|(_, reports)| reports);
        receivers.max_by(|a, b| a.loss().unwrap_or(0.0).total_cmp(&b.loss().unwrap_or(0.0)))
    }

    fn receiver(&mut self, reporter: Ssrc) -> Option<&mut ReceiverReports> {
        let known = self.receivers.iter().position(|(ssrc, _)| *ssrc == reporter);
        if known.is_none() && self.receivers.len() < MAX_RECEIVERS {
            self.receivers.reserve_exact(1);
            self.receivers.push((reporter, ReceiverReports::default()));
        }
        self.receivers.iter_mut().find(|(ssrc, _)| *ssrc == reporter).map(|(_, reports)| reports)
    }
}

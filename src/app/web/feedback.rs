//! Tells the room how its packets reached a browser, in the form that its other clients send.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use str0m::rtp::rtcp::{ReceptionReport, Twcc};

use crate::base::time::Time;
use crate::wire::rtcp::{self, Capabilities, NtpTime, ReportBlock};
use crate::wire::rtp::{Sequence, Ssrc};

const MAX_REMEMBERED: usize = 256;
const MAX_SENDER_REPORTS: usize = 4;
const OFFER_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than the round trip of any path that carries sound.
const SETBACK_SECONDS: u16 = 10;

pub(super) struct BrowserArrival {
    pub sequence: Sequence,
    /// On the browser's clock, or `None` if the packet was lost.
    pub time: Option<Duration>,
}

#[derive(Default)]
pub(super) struct FeedbackWriter {
    accepts_red: bool,
    offered: Option<Time>,
    /// The first arrival that this path has reported: when, and its time on the browser's clock.
    first: Option<(Time, Duration)>,
    /// Seconds added to each time. They wrap, as those in the feedback do.
    shift: u16,
}

impl FeedbackWriter {
    /// Starts a new path, whose times are on another clock.
    ///
    /// The room takes any rise of the delay for a queue, and a fall for a better path. So the new
    /// times are made to start earlier than the old ones would have gone on.
    pub fn restart(&mut self, accepts_red: bool) {
        let shift = self.shift.wrapping_sub(if self.first.is_some() { SETBACK_SECONDS } else { 0 });
        *self = Self { accepts_red, shift, ..Self::default() };
    }

    /// Appends RTCP from `member` about the stream `mix`. Once a second, that says what the browser understands.
    pub fn write(
        &mut self,
        now: Time,
        arrivals: &[BrowserArrival],
        member: Ssrc,
        mix: Ssrc,
        out: &mut Vec<u8>,
    ) {
        if self.offered.is_none_or(|offered| now - offered >= OFFER_INTERVAL) {
            self.offered = Some(now);
            rtcp::write_report(out, member, None, &[]);
            Capabilities {
                gives_feedback: true,
                accepts_red: self.accepts_red,
                ..Capabilities::default()
            }
            .write(out, member);
        }
        let latest = arrivals.iter().filter_map(|arrival| arrival.time).max();
        let reported = latest.map_or(Duration::ZERO, |latest| self.on_our_clock(now, latest));
        for run in arrivals.chunk_by(|a, b| b.sequence == a.sequence.next()) {
            let ages = run.iter().map(|arrival| Some(latest? - arrival.time?));
            rtcp::write_arrivals(
                out,
                member,
                mix,
                run[0].sequence,
                ages,
                NtpTime::from_unix(reported),
            );
        }
    }

    /// For a browser that gives no feedback on each packet.
    pub fn write_report(&self, block: ReportBlock, member: Ssrc, out: &mut Vec<u8>) {
        rtcp::write_report(out, member, None, &[block]);
        Capabilities { accepts_red: self.accepts_red, ..Capabilities::default() }
            .write(out, member);
    }

    /// Whether this path has told when each packet came.
    pub fn has_arrivals(&self) -> bool {
        self.first.is_some()
    }

    fn on_our_clock(&mut self, now: Time, time: Duration) -> Duration {
        let (ours, theirs) = *self.first.get_or_insert((now, time));
        ours - Time::ZERO + time.saturating_sub(theirs) + Duration::from_secs(self.shift.into())
    }
}

/// Reads WebRTC's transport-wide feedback, and its receiver reports.
pub(super) struct FeedbackTranslator {
    /// For each packet that was sent, its transport-wide number and its number in the mix. Newest first.
    numbers: VecDeque<(u16, Sequence)>,
    /// Any fixed moment. The browser's arrival times are counted from it.
    origin: Instant,
    /// The NTP time in each of our last sender reports, and when that went out. Newest first.
    sender_reports: VecDeque<(NtpTime, Time)>,
}

impl FeedbackTranslator {
    pub fn new(origin: Instant) -> Self {
        Self { numbers: VecDeque::new(), origin, sender_reports: VecDeque::new() }
    }

    pub fn note_sent(&mut self, transport_wide: u16, in_mix: Sequence) {
        self.numbers.truncate(MAX_REMEMBERED - 1);
        self.numbers.push_front((transport_wide, in_mix));
    }

    pub fn note_sender_report(&mut self, now: Time, ntp_time: SystemTime) {
        let since_1970 = ntp_time.duration_since(UNIX_EPOCH).unwrap_or_default();
        self.sender_reports.truncate(MAX_SENDER_REPORTS - 1);
        self.sender_reports.push_front((NtpTime::from_unix(since_1970), now));
    }

    /// The browser has answered str0m's sender report, whose clock is not the room's. So the block
    /// gets the time at which the room would have sent that. `since_1970` is `now` on the room's clock.
    pub fn translate_report(
        &self,
        now: Time,
        since_1970: Duration,
        report: &ReceptionReport,
        mix: Ssrc,
    ) -> ReportBlock {
        // Rounding may differ in the last bit.
        let is_answered =
            |ntp_time: &NtpTime| ntp_time.compact().abs_diff(report.last_sr_time) <= 1;
        let answered = self.sender_reports.iter().find(|(ntp_time, _)| is_answered(ntp_time));
        let sent =
            answered.map(|&(_, sent)| NtpTime::from_unix(since_1970.saturating_sub(now - sent)));
        ReportBlock {
            ssrc: mix,
            fraction_lost: report.fraction_lost,
            jitter: report.jitter,
            last_report: sent.map_or(0, NtpTime::compact),
            delay_since_last_report: report.last_sr_delay,
            ..ReportBlock::default()
        }
    }

    pub fn translate(&self, feedback: Twcc) -> Vec<BrowserArrival> {
        let reported = feedback.into_iter(self.origin, (1 << 16).into()).take(MAX_REMEMBERED);
        Vec::from_iter(reported.filter_map(|(number, _, time)| {
            let &(_, sequence) = self.numbers.iter().find(|(sent, _)| *sent == *number as u16)?;
            Some(BrowserArrival {
                sequence,
                time: time.map(|time| time.saturating_duration_since(self.origin)),
            })
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_report_keeps_its_loss_and_its_round_trip_on_the_room_s_clock() {
        let mut translator = FeedbackTranslator::new(Instant::now());
        let theirs = Duration::from_secs(1_234_567_890);
        translator.note_sender_report(Time::ZERO, UNIX_EPOCH + theirs);
        let report = ReceptionReport {
            ssrc: 1.into(),
            fraction_lost: 64,
            packets_lost: 0,
            max_seq: 0,
            jitter: 480,
            last_sr_time: NtpTime::from_unix(theirs).compact(),
            last_sr_delay: 1 << 16,
        };
        let now = Time::ZERO + Duration::from_millis(1125);
        let ours = Duration::from_secs(1_800_000_000);
        let block = translator.translate_report(now, ours, &report, Ssrc(5));
        assert_eq!((block.ssrc, block.fraction_lost, block.jitter), (Ssrc(5), 64, 480));
        assert_eq!(block.round_trip(NtpTime::from_unix(ours)), Some(Duration::from_millis(125)));
    }

    #[test]
    fn a_change_of_path_never_looks_like_a_queue() {
        let mut writer = FeedbackWriter::default();
        let mut delay = |ours: u64, theirs: u64| {
            let now = Time::ZERO + Duration::from_secs(ours);
            writer.restart(false);
            let [first, second] = [0, 30].map(|late| {
                writer.on_our_clock(now, Duration::from_secs(theirs) + Duration::from_millis(late))
            });
            assert_eq!(second - first, Duration::from_millis(30));
            (first.as_secs() as u16).wrapping_sub(ours as u16) as i16
        };
        assert_eq!([delay(5, 0), delay(9, 4000), delay(70_000, 2)], [0, -10, -20]);
    }
}

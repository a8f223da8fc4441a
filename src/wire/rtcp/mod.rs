//! RTCP packets (RFC 3550 §6).

mod extended;
mod feedback;
mod parse;
#[cfg(test)]
mod tests;
mod write;

use std::time::Duration;

pub(crate) use extended::ExtendedReport;
pub(crate) use feedback::{Arrival, Capabilities, write_arrivals, write_nack};
pub(crate) use parse::{Compound, Packet, Report};
pub(crate) use write::{write_application, write_bye, write_description, write_report};

use crate::base::time::{Time, duration_of, frames_in};
use crate::wire::rtp::{Ssrc, Timestamp};

pub(crate) const SENDER_REPORT: u8 = 200;
pub(crate) const RECEIVER_REPORT: u8 = 201;
pub(crate) const DESCRIPTION: u8 = 202;
pub(crate) const BYE: u8 = 203;
const APPLICATION: u8 = 204;
const TRANSPORT_FEEDBACK: u8 = 205;
const EXTENDED_REPORT: u8 = 207;

const SENDER_INFO_SIZE: usize = 20;
const REPORT_BLOCK_SIZE: usize = 24;

/// The longest text that an SDES item holds, in bytes.
pub(crate) const MAX_TEXT: usize = 255;

/// Seconds since 1900 in 32.32 fixed point (RFC 3550 §4). It wraps in 2036, harmlessly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NtpTime(pub u64);

impl NtpTime {
    const UNIX_EPOCH_SECONDS: u64 = 2_208_988_800;

    pub fn from_unix(since_epoch: Duration) -> Self {
        let seconds = since_epoch.as_secs().wrapping_add(Self::UNIX_EPOCH_SECONDS);
        let fraction = (u64::from(since_epoch.subsec_nanos()) << 32) / 1_000_000_000;
        Self(seconds << 32 | fraction)
    }

    /// The time since 1970, taken to lie between then and 2106.
    pub fn to_unix(self) -> Duration {
        Duration::from_secs(((self.0 >> 32).wrapping_sub(Self::UNIX_EPOCH_SECONDS) as u32).into())
    }

    /// The middle 32 bits, by which a report block names a sender report.
    pub fn compact(self) -> u32 {
        (self.0 >> 16) as u32
    }
}

/// Units of a compact NTP time in a second.
const COMPACT_RATE: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SenderInfo {
    pub ntp_time: NtpTime,
    /// The same moment as `ntp_time`, on the stream's clock.
    pub timestamp: Timestamp,
    pub packets: u32,
    pub octets: u32,
}

/// How one source is being received (RFC 3550 §6.4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReportBlock {
    pub ssrc: Ssrc,
    /// Since the previous report, in 256ths.
    pub fraction_lost: u8,
    /// Signed 24 bits, since duplicates can make it negative.
    pub cumulative_lost: i32,
    pub highest_sequence: u32,
    /// In timestamp ticks.
    pub jitter: u32,
    pub last_report: u32,
    /// At [`COMPACT_RATE`].
    pub delay_since_last_report: u32,
}

impl ReportBlock {
    /// A longer round trip can only come from a faulty report.
    const MAX_ROUND_TRIP: Duration = Duration::from_secs(60);

    /// Fills in LSR and DLSR from the source's last sender report and its arrival time.
    pub fn answering(self, report: Option<(NtpTime, Time)>, now: Time) -> Self {
        let Some((sent, came)) = report else { return self };
        Self {
            last_report: sent.compact(),
            delay_since_last_report: frames_in(now - came, COMPACT_RATE) as u32,
            ..self
        }
    }

    /// How long the receiver held our last sender report before it sent this block.
    pub fn delay(&self) -> Duration {
        duration_of(self.delay_since_last_report.into(), COMPACT_RATE)
    }

    /// The round-trip time, from a block about our stream that arrives `now` (RFC 3550 §6.4.1).
    pub fn round_trip(&self, now: NtpTime) -> Option<Duration> {
        let since_sent = now.compact().wrapping_sub(self.last_report);
        let round_trip = duration_of(
            since_sent.saturating_sub(self.delay_since_last_report).into(),
            COMPACT_RATE,
        );
        (self.last_report != 0 && round_trip <= Self::MAX_ROUND_TRIP).then_some(round_trip)
    }
}

/// The SDES items that conf sends and shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    Cname = 1,
    Name = 2,
    Tool = 6,
}

impl Item {
    pub const ALL: [Self; 3] = [Self::Cname, Self::Name, Self::Tool];

    pub fn label(self) -> &'static str {
        match self {
            Self::Cname => "CNAME",
            Self::Name => "NAME",
            Self::Tool => "TOOL",
        }
    }
}

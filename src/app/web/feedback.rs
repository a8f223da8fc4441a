//! Gives the room a browser's transport-wide feedback, in the form that its other clients send.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use str0m::rtp::rtcp::Twcc;

use crate::base::time::Time;
use crate::wire::rtcp::{self, Capabilities, NtpTime};
use crate::wire::rtp::{Sequence, Ssrc};

const MAX_REMEMBERED: usize = 256;
const OFFER_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct FeedbackTranslator {
    /// For each packet that was sent, its transport-wide number and its number in the mix. Newest first.
    numbers: VecDeque<(u16, Sequence)>,
    takes_redundancy: bool,
    offered: Option<Time>,
    /// Any fixed moment. The browser's arrival times are counted from it.
    origin: Instant,
}

impl FeedbackTranslator {
    pub fn new(origin: Instant, takes_redundancy: bool) -> Self {
        Self { numbers: VecDeque::new(), takes_redundancy, offered: None, origin }
    }

    pub fn note_sent(&mut self, transport_wide: u16, in_mix: Sequence) {
        self.numbers.truncate(MAX_REMEMBERED - 1);
        self.numbers.push_front((transport_wide, in_mix));
    }

    /// Appends RTCP from `member` about the stream `mix`. Once a second, that says what the browser understands.
    pub fn translate(
        &mut self,
        now: Time,
        feedback: Twcc,
        member: Ssrc,
        mix: Ssrc,
        out: &mut Vec<u8>,
    ) {
        if self.offered.is_none_or(|offered| now - offered >= OFFER_INTERVAL) {
            self.offered = Some(now);
            rtcp::write_report(out, member, None, &[]);
            Capabilities {
                gives_feedback: true,
                takes_redundancy: self.takes_redundancy,
                ..Capabilities::default()
            }
            .write(out, member);
        }
        let reported = feedback.into_iter(self.origin, (1 << 16).into()).take(MAX_REMEMBERED);
        let arrivals = Vec::from_iter(reported.filter_map(|(number, _, time)| {
            let (_, sequence) = self.numbers.iter().find(|(sent, _)| *sent == *number as u16)?;
            Some((*sequence, time.map(|time| time.saturating_duration_since(self.origin))))
        }));
        let latest = arrivals.iter().filter_map(|&(_, time)| time).max().unwrap_or_default();
        for run in arrivals.chunk_by(|a, b| b.0 == a.0.next()) {
            let ages = run.iter().map(|(_, time)| time.map(|time| latest - time));
            rtcp::write_arrivals(out, member, mix, run[0].0, ages, NtpTime::from_unix(latest));
        }
    }
}

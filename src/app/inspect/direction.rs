//! One source's sound on its way to one receiver. It may take several streams in turn, as when the
//! SSRC changes after a transfer or a hold.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::dialogs::{Dialog, Participant};
use super::levels::Levels;
use super::reports::ReceiverReports;
use super::stream::{Numbered, RtpStream, StreamId};
use super::survey::Survey;
use crate::base::time::Time;
use crate::session::{Arrivals, Incident, IncidentKind};

/// The next stream may begin this long before the last one has ended.
const MAX_OVERLAP: Duration = Duration::from_secs(1);
/// Without signalling, a stream is continued only within this time, or the shorter one after a BYE.
const MAX_HOLD: Duration = Duration::from_secs(300);
const MAX_TIME_AFTER_BYE: Duration = Duration::from_secs(1);
const MIN_HOLD: Duration = Duration::from_secs(1);
const VIDEO_CLOCK_RATE: u32 = 90_000;

pub(crate) struct Direction<'a> {
    /// In the order in which they began. There is at least one.
    pub streams: Vec<Numbered<'a>>,
    pub end: Duration,
    /// What was seen at the capture point.
    pub arrivals: Arrivals,
    pub levels: Levels,
    pub reported: Option<ReceiverReports>,
    pub(super) has_left: bool,
}

impl<'a> Direction<'a> {
    /// Returns the directions that these streams make up, in the order in which they began.
    pub fn all(survey: &Survey, streams: &[Numbered<'a>]) -> Vec<Self> {
        let mut all = Vec::<Self>::new();
        let mut latest = HashMap::<_, usize>::new();
        for &(number, stream) in streams.iter().filter(|(_, stream)| may_be_audio(stream)) {
            let dialog = stream.sender.map(|sender| sender.dialog);
            let StreamId { from, to, .. } = stream.id;
            // In a SIP call, either end may move.
            let keys = match dialog {
                Some(_) => [(dialog, from, None), (dialog, None, to)],
                None => [(None, from, to); 2],
            };
            let earlier = keys.iter().filter_map(|key| latest.get(key).copied());
            let index = earlier
                .into_iter()
                .find(|&index| all[index].goes_on_in(stream))
                .unwrap_or_else(|| {
                    all.push(Self::beginning_at(stream.start));
                    all.len() - 1
                });
            all[index].add((number, stream), survey);
            latest.extend(keys.map(|key| (key, index)));
        }
        for direction in &mut all {
            direction
                .excuse_holds(direction.sender().map(|sender| &survey.dialogs()[sender.dialog]));
        }
        all
    }

    fn beginning_at(start: Duration) -> Self {
        Self {
            streams: Vec::new(),
            end: start,
            arrivals: Arrivals::default(),
            levels: Levels::default(),
            reported: None,
            has_left: false,
        }
    }

    fn goes_on_in(&self, next: &RtpStream) -> bool {
        let max_pause = match next.sender {
            Some(_) => Duration::MAX,
            None if self.has_left => MAX_TIME_AFTER_BYE,
            None => MAX_HOLD,
        };
        let follows = self.end.saturating_sub(next.start) <= MAX_OVERLAP
            && next.start.saturating_sub(self.end) <= max_pause;
        follows || self.arrivals.incidents.listed().any(|incident| fills(next, &incident))
    }

    fn add(&mut self, (number, stream): Numbered<'a>, survey: &Survey) {
        self.arrivals.merge(&stream.continuity.arrivals());
        let between = (stream.start.saturating_sub(self.end), Time::ZERO + self.end);
        self.arrivals.longest_gap = self.arrivals.longest_gap.max(Some(between));
        if !self.streams.is_empty() && between.0 >= MIN_HOLD {
            self.arrivals.incidents.add(Incident::new(IncidentKind::Pause, between.1, between.0));
        }
        if stream.encrypted().is_none() {
            self.levels.merge(&stream.levels);
        }
        if let Some(reports) = stream.reports.worst_receiver() {
            self.reported.get_or_insert_default().merge(reports);
        }
        self.has_left = survey.description(stream).is_some_and(|description| description.left);
        self.end = self.end.max(stream.end);
        self.streams.push((number, stream));
    }

    /// A break is no fault if another stream fills it, or if the signalling has put the call on hold.
    fn excuse_holds(&mut self, dialog: Option<&Dialog>) {
        let has_hold = dialog.is_some_and(|dialog| dialog.is_ever_one_way);
        let streams = &self.streams;
        self.arrivals.incidents.excuse(|incident| {
            (has_hold && incident.kind == IncidentKind::Unsent && incident.sound >= MIN_HOLD)
                || streams.iter().any(|(_, stream)| fills(stream, incident))
        });
    }

    pub fn first(&self) -> &'a RtpStream {
        self.streams[0].1
    }

    /// The stream that ends last.
    pub(super) fn last(&self) -> &'a RtpStream {
        self.each().max_by_key(|stream| stream.end).unwrap_or(self.first())
    }

    /// The stream with the most packets.
    pub fn main(&self) -> &'a RtpStream {
        self.each().max_by_key(|stream| stream.numbering.packets()).unwrap_or(self.first())
    }

    pub fn each(&self) -> impl Iterator<Item = &'a RtpStream> {
        self.streams.iter().map(|&(_, stream)| stream)
    }

    pub(super) fn sender(&self) -> Option<Participant> {
        self.first().sender
    }

    pub fn from(&self) -> Option<SocketAddr> {
        self.first().id.from
    }

    pub fn to(&self) -> Option<SocketAddr> {
        self.first().id.to
    }

    pub fn start(&self) -> Duration {
        self.first().start
    }

    pub fn duration(&self) -> Duration {
        self.end.saturating_sub(self.start())
    }

    /// The mean of RFC 3550's estimate, if the clock rate is known.
    pub fn jitter(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.main().jitter_millis()?.0 / 1e3).ok()
    }

    /// How much faster the sender's clock runs than the capture's, in parts per million.
    pub fn drift(&self) -> Option<f64> {
        self.main().continuity.drift()
    }

    /// How many sender reports there are, and how many packets they count.
    pub fn sender_reports(&self) -> (u64, u64) {
        let reports = self.each().map(|stream| stream.reports.sender);
        reports.fold((0, 0), |(count, packets), it| {
            (count + it.count, packets + u64::from(it.packets))
        })
    }

    /// How much sound a packet holds.
    pub fn block(&self) -> Duration {
        self.main().continuity.block()
    }
}

/// Whether the stream lies within the incident, and lasts for most of it.
fn fills(stream: &RtpStream, incident: &Incident) -> bool {
    let before = incident.start - (Time::ZERO + stream.start);
    let after = (Time::ZERO + stream.end) - incident.end;
    incident.kind != IncidentKind::Loss
        && before.max(after) <= MAX_OVERLAP.min(incident.sound / 4)
        && stream.duration() >= incident.sound / 2
}

fn may_be_audio(stream: &RtpStream) -> bool {
    let is_video = stream.codec().is_some_and(|codec| {
        codec.format().is_none()
            && codec.clock_rate() == VIDEO_CLOCK_RATE
            && !codec.to_string().starts_with("MPA")
    });
    !stream.is_rtx && !is_video && stream.has_sound()
}

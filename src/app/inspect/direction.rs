//! One source's sound on its way to one receiver. It may take several streams in turn, as when the
//! SSRC changes after a transfer or a hold.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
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
            direction.excuse_holds(direction.first().dialog(survey));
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
        follows || {
            let turns = Turns::of(next);
            let takes_over = |gap: Incident| is_within(turns.span.start, &gap) && turns.fill(&gap);
            self.arrivals.incidents.listed().any(takes_over)
        }
    }

    fn add(&mut self, (number, stream): Numbered<'a>, survey: &Survey) {
        self.arrivals.merge(&stream.continuity.arrivals());
        let between = (stream.start.saturating_sub(self.end), Time::ZERO + self.end);
        self.arrivals.longest_gap = self.arrivals.longest_gap.max(Some(between));
        if !self.streams.is_empty() && between.0 >= MIN_HOLD {
            // In a call that is up, a sender that never pauses has no reason to fall silent.
            let is_due = stream.dialog(survey).is_some_and(|dialog| {
                dialog.answered().is_some_and(|answered| answered + MIN_HOLD < self.end)
                    && !dialog.changes_at(self.end)
                    && !dialog.changes_at(stream.start)
            });
            let kind =
                if is_due && !self.pauses() { IncidentKind::Unsent } else { IncidentKind::Pause };
            self.arrivals.incidents.add(Incident::new(kind, between.1, between.0));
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
        let is_hold = |incident: &Incident| {
            let Some(dialog) = dialog.filter(|dialog| dialog.is_ever_one_way) else { return false };
            let is_meant = match incident.kind {
                IncidentKind::Unsent => true,
                // Some senders go on counting the packets that they hold back.
                IncidentKind::Loss => {
                    incident.is_solid() && dialog.changes_at(incident.start - Time::ZERO)
                }
                IncidentKind::Stall | IncidentKind::Pause => false,
            };
            is_meant && incident.sound >= MIN_HOLD
        };
        let turns = Vec::from_iter(self.each().map(Turns::of));
        self.arrivals.excuse(|it| is_hold(it) || turns.iter().any(|turns| turns.fill(it)));
    }

    /// Whether its sender is known to pause.
    pub(super) fn pauses(&self) -> bool {
        self.arrivals.incidents.tally(IncidentKind::Pause).count > 0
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

    /// `None` if the clock rate is not known.
    pub fn jitter(&self) -> Option<Duration> {
        self.main().jitter_millis().map(|_| self.arrivals.jitter())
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

/// When a stream runs. Another SSRC may have its turn in each of the breaks.
struct Turns {
    span: Range<Time>,
    breaks: Vec<Incident>,
}

impl Turns {
    fn of(stream: &RtpStream) -> Self {
        let is_break = |it: &Incident| {
            matches!(it.kind, IncidentKind::Loss | IncidentKind::Unsent) && it.is_solid()
        };
        let breaks = stream.continuity.arrivals().incidents.listed().filter(is_break).collect();
        Self { span: Time::ZERO + stream.start..Time::ZERO + stream.end, breaks }
    }

    /// Whether the stream has a turn that lies within the gap, and lasts for most of it.
    fn fill(&self, gap: &Incident) -> bool {
        let overlap = |start: Time, end: Time| end.min(gap.end) - start.max(gap.start);
        let mut starts = self.breaks.iter().map(|it| it.end).chain([self.span.start]);
        let mut ends = self.breaks.iter().map(|it| it.start).chain([self.span.end]);
        let idle = || self.breaks.iter().map(|it| overlap(it.start, it.end)).sum::<Duration>();
        let spanned = overlap(self.span.start, self.span.end);
        gap.is_solid()
            && spanned > gap.sound / 2
            && spanned.saturating_sub(idle()) > gap.sound / 2
            && starts.any(|start| is_within(start, gap))
            && ends.any(|end| is_within(end, gap))
    }
}

/// Whether the time is in the gap, or nearly so.
fn is_within(time: Time, gap: &Incident) -> bool {
    (gap.start - time).max(time - gap.end) <= MAX_OVERLAP.min(gap.sound / 4)
}

impl RtpStream {
    fn dialog<'a>(&self, survey: &'a Survey) -> Option<&'a Dialog> {
        self.sender.map(|sender| &survey.dialogs()[sender.dialog])
    }
}

fn may_be_audio(stream: &RtpStream) -> bool {
    let is_video = stream.codec().is_some_and(|codec| {
        codec.format().is_none()
            && codec.clock_rate() == VIDEO_CLOCK_RATE
            && !codec.to_string().starts_with("MPA")
    });
    !stream.is_rtx && !is_video && stream.has_sound()
}

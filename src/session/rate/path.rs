//! What a sender knows of the way to one receiver, and what all its receivers allow together.

use std::collections::VecDeque;
use std::time::Duration;

use super::congestion::CongestionController;
use super::loss::LossModel;
use super::queue::{Observation, QueueEstimator};
use super::rule::{Advice, Thresholds};
use super::send_log::SendLog;
use crate::base::time::Time;
use crate::wire::rtcp::{Arrival, Capabilities};

/// Without feedback for this long, the path is judged by receiver reports.
const FEEDBACK_TIME_OUT: Duration = Duration::from_secs(3);
/// The least of so many round trips is the path's own.
const ROUND_TRIPS: usize = 30;
/// A receiver that has seen one of so many first packets has seen the path without our queue.
const FIRST_PACKETS: u64 = 12;
/// For so many packets, the base delay may still hold a queue that the messages of a join filled.
const NEW_STREAM: u64 = 400;
/// A round trip this long may hide a full queue.
const SUSPECT_ROUND_TRIP: Duration = Duration::from_millis(150);

/// The totals of a [`SendLog`] at one moment.
#[derive(Clone, Copy)]
struct Totals {
    time: Time,
    packets: u64,
    bytes: u64,
}

#[derive(Default)]
pub(crate) struct Path {
    controller: CongestionController,
    estimator: QueueEstimator,
    loss: LossModel,
    /// The smoothed loss while there is a queue, which is F in [`Thresholds`].
    congestion_loss: Option<f32>,
    last_feedback: Option<Time>,
    /// The index of the last packet that feedback has told of.
    last_index: Option<u64>,
    saw_first_packets: bool,
    /// Whether the queue has been emptied once, to find the true base delay.
    has_drained: bool,
    /// From receiver reports, newest first.
    round_trips: VecDeque<Duration>,
    last_report: Option<Totals>,
}

/// The settings and the history of the stream that takes a path.
#[derive(Clone, Copy)]
pub(crate) struct SentStream<'a> {
    pub log: &'a SendLog,
    pub thresholds: &'a Thresholds,
    /// The most bits a second that it would ever send.
    pub ceiling: f32,
}

impl Path {
    /// Takes the feedback of RFC 8888.
    pub fn handle_arrivals(
        &mut self,
        now: Time,
        arrivals: impl Iterator<Item = Arrival>,
        stream: SentStream<'_>,
        round_trip: Duration,
    ) {
        self.estimator.capacity = self.controller.capacity;
        let mut packets = 0u32;
        let mut lost = 0u32;
        for Arrival { sequence, time } in arrivals {
            let Some(sent) =
                stream.log.get(sequence).filter(|sent| Some(sent.index) > self.last_index)
            else {
                continue;
            };
            self.last_index = Some(sent.index);
            self.saw_first_packets |= time.is_some() && sent.index < FIRST_PACKETS;
            packets += 1;
            lost += u32::from(time.is_none());
            match self.estimator.add(sent, time) {
                Some(true) => self.loss.forget_run(),
                queued => self.loss.add_packet(queued.is_none()),
            }
        }
        if packets == 0 {
            return;
        }
        self.last_feedback = Some(now);
        if let Some(seen) = self.estimator.observe(self.loss.share()) {
            self.update(now, seen, lost as f32 / packets as f32, stream, round_trip);
        }
    }

    /// Takes a receiver report, which is all that other programs send. A queue shows in its round trip.
    pub fn handle_report(
        &mut self,
        now: Time,
        loss: f32,
        jitter: Duration,
        round_trip: Option<Duration>,
        stream: SentStream<'_>,
    ) {
        let totals = Totals { time: now, packets: stream.log.packets(), bytes: stream.log.bytes };
        let before = self
            .last_report
            .replace(totals)
            .filter(|before| before.time < now && before.packets < totals.packets);
        if let Some(round_trip) = round_trip {
            self.round_trips.truncate(ROUND_TRIPS - 1);
            self.round_trips.push_front(round_trip);
            self.controller.base_round_trip =
                self.round_trips.iter().fold(round_trip, |a, &b| a.min(b));
        }
        let Some(before) =
            before.filter(|_| self.last_feedback.is_none_or(|last| now - last > FEEDBACK_TIME_OUT))
        else {
            return;
        };
        let packets = (totals.packets - before.packets) as u32;
        let elapsed = (now - before.time).as_secs_f32();
        let sent = 8.0 * (totals.bytes - before.bytes) as f32 / elapsed;
        let [recent, floor] = [1, ROUND_TRIPS]
            .map(|count| self.round_trips.iter().take(count).min().copied().unwrap_or_default());
        // On a link that is only just wide enough, a report waits behind one packet.
        let threshold = 0.005 + f64::from(elapsed / packets as f32) + 4.0 * jitter.as_secs_f64();
        let seen = Observation {
            queue: (recent - floor).as_secs_f64(),
            threshold,
            sent,
            received: sent * (1.0 - loss),
            is_growing: loss > stream.thresholds.upper,
        };
        if seen.queue <= threshold {
            self.loss.add_share(packets, loss);
        }
        // The next report will still be mostly about the time before a change.
        self.update(now, seen, loss, stream, recent + (now - before.time));
    }

    fn update(
        &mut self,
        now: Time,
        seen: Observation,
        loss: f32,
        stream: SentStream<'_>,
        round_trip: Duration,
    ) {
        let at_queue = if seen.queue > seen.threshold { loss } else { 0.0 };
        let smoothed = stream.thresholds.smooth(&mut self.congestion_loss, at_queue);
        let advice = stream.thresholds.advice([smoothed].into_iter());
        self.controller.update(now, seen, advice, round_trip, stream.ceiling);
        let is_slow = self.round_trips.front().is_some_and(|&last| last > SUSPECT_ROUND_TRIP);
        let is_new = stream.log.packets() < NEW_STREAM;
        let loses_much = self.loss.share() > stream.thresholds.upper;
        let may_be_full = (!self.saw_first_packets && is_slow && loses_much)
            || (is_new && advice == Advice::Lower && self.controller.has_standing_queue());
        if may_be_full && !std::mem::replace(&mut self.has_drained, true) {
            self.loss = LossModel::default();
            let received = seen.received.min(seen.sent * (1.0 - loss.max(smoothed)));
            self.controller.drain(now, Observation { received, ..seen }, round_trip);
        }
    }
}

/// What a stream has to fit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Conditions {
    /// Bits a second, with headers. `None` while nothing limits it.
    pub rate: Option<f32>,
    /// The same without the controller's small swings, for choices that should seldom change.
    pub sustainable: Option<f32>,
    /// The share that is lost without congestion, and the mean length of a run of such losses.
    pub loss: f32,
    pub burst: f32,
    pub round_trip: Option<Duration>,
    pub capabilities: Capabilities,
}

impl Conditions {
    /// Whether the receivers have lost nothing lately, and would tell of a loss at once.
    pub fn is_clean(&self) -> bool {
        self.capabilities.gives_feedback && self.loss == 0.0
    }

    /// For one stream to all these receivers. Each has a path, what it understands, and a round trip.
    ///
    /// The rate is lowered for the share `thresholds.congested` of them, and held for the share
    /// `thresholds.normal`. Repair is for the worst of them, by the means that all understand.
    pub fn next<'a>(
        self,
        receivers: impl Iterator<Item = (Option<&'a Path>, Capabilities, Option<Duration>)> + Clone,
        thresholds: &Thresholds,
    ) -> Self {
        let paths = receivers.clone().filter_map(|(path, ..)| path);
        let rank = (thresholds.congested * paths.clone().count() as f32).ceil().max(1.0) as usize;
        let limited = paths.clone().filter_map(|path| Some((path.controller.rate?, path)));
        let deciding = limited
            .clone()
            .filter(|&(rate, _)| {
                limited.clone().filter(|&(other, _)| other <= rate).count() >= rank
            })
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let worst =
            paths.clone().map(|path| &path.loss).max_by(|a, b| a.share().total_cmp(&b.share()));
        let all = |has: fn(Capabilities) -> bool| {
            receivers.clone().next().is_some()
                && receivers.clone().all(|(_, capabilities, _)| has(capabilities))
        };
        let mut conditions = Self {
            rate: deciding.map(|(rate, _)| rate),
            sustainable: deciding.and_then(|(_, path)| path.controller.sustainable()),
            loss: worst.map_or(0.0, LossModel::share),
            burst: worst.map_or(1.0, LossModel::burst),
            round_trip: receivers.clone().filter_map(|(.., round_trip)| round_trip).max(),
            capabilities: Capabilities {
                gives_feedback: all(|capabilities| capabilities.gives_feedback),
                wants_feedback: false,
                accepts_red: all(|capabilities| capabilities.accepts_red),
                accepts_rtx: all(|capabilities| capabilities.accepts_rtx),
            },
        };
        let holds =
            thresholds.advice(paths.filter_map(|path| path.congestion_loss)) == Advice::Hold;
        if holds && self.rate.is_some_and(|before| conditions.rate.is_none_or(|rate| rate > before))
        {
            conditions.rate = self.rate;
            conditions.sustainable = self.sustainable;
        }
        conditions
    }
}

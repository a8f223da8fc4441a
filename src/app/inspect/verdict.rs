//! What was wrong with a captured call, and where that arose.

use std::time::Duration;

use super::calls::Call;
use super::dialogs::Outcome;
use super::direction::Direction;
use super::e_model::Connection;
use super::reports::{ReceiverReports, Unheard};
use crate::endpoint::diagnosis::{
    Fault, MAX_ROUND_TRIP, Place, Symptom, clause, faults_reported, faults_seen, sentence, spoken,
};
use crate::session::LATE;

const MIN_BLOCKS_HEARD: u64 = 20;
/// A microphone may click as it opens.
const MAX_CLICKS: u64 = 2;
const MIN_SHARE: f64 = 0.01;
/// One report may have been written before the stream arrived.
const MIN_UNACKNOWLEDGED: u32 = 2;
/// A direction is worth a word if it begins so long after the call, or ends so long before it.
const MIN_ABSENCE: Duration = Duration::from_secs(3);
/// A sender report may count a few packets that are still on their way.
const MAX_IN_FLIGHT: u32 = 10;
/// Two clocks that are off by the same to within this share show that the capture's own is off.
const SAME_DRIFT: f64 = 0.2;

impl Call<'_> {
    pub fn faults(&self, direction: &Direction<'_>) -> Vec<Fault> {
        let mut faults = faults_of_sound(direction);
        faults.extend(self.faults_captured(direction));
        faults.extend(self.late_start(direction));
        faults.extend(self.early_end(direction));
        if let Some(reports) = &direction.reported {
            // A receiver's estimate also counts the jumps of the timestamps.
            let jitter = direction.main().jitter_millis().map_or(0.0, |(mean, _)| mean / 1e3);
            let jitter = Duration::try_from_secs_f64(jitter).unwrap_or_default();
            let seen_loss = reports.seen_loss();
            faults.extend(faults_reported(&reports.blocks, seen_loss, jitter, Place::AfterCapture));
            faults.extend(faults_of_extended(direction, reports));
            if denies_loss(direction, reports) {
                for fault in faults.iter_mut().filter(|fault| is_loss(fault)) {
                    *fault = Symptom::Uncaptured(direction.arrivals.loss()).at(Place::Unknown);
                }
            }
        }
        faults.extend(self.unheard(direction).map(|symptom| symptom.at(Place::AfterCapture)));
        faults
    }

    /// What the direction's arrivals show. It is a relay's fault if the sound was well on its way in.
    fn faults_captured(&self, direction: &Direction<'_>) -> Vec<Fault> {
        let seen = |it: &Direction<'_>| {
            faults_seen(&it.arrivals, self.own_drift(it), Place::BeforeCapture)
        };
        let mut faults = seen(direction);
        let Some(inbound) = self.leg_before(direction) else { return faults };
        let was_delayed = seen(inbound).iter().any(|it| it.place != Place::Sender && !is_loss(it));
        let was_lossy = 2.0 * inbound.arrivals.loss() > direction.arrivals.loss();
        for fault in faults.iter_mut().filter(|fault| fault.place == Place::BeforeCapture) {
            let is_inherited = if is_loss(fault) { was_lossy } else { was_delayed };
            if !is_inherited {
                fault.place = Place::Relay;
            }
        }
        faults
    }

    /// What the receiver's last reports show, if they show no new packet.
    fn unheard(&self, direction: &Direction<'_>) -> Option<Symptom> {
        let unacknowledged = direction.last().reports.unacknowledged;
        let is_telling = |unheard: &Unheard| unheard.reports >= MIN_UNACKNOWLEDGED;
        let Some(reports) = &direction.reported else {
            // Many simple senders never put a block in their sender reports.
            let would_report = unacknowledged.is_receiver_report || self.dialog.is_some();
            return (would_report && is_telling(&unacknowledged.blockless))
                .then_some(Symptom::AllLost);
        };
        let unheard = [unacknowledged.blockless, reports.frozen].into_iter().find(is_telling)?;
        Some(Symptom::CutOff(unheard.packets as f64 / direction.arrivals.expected.max(1) as f64))
    }

    /// The direction's drift, unless the other direction has the same.
    fn own_drift(&self, direction: &Direction<'_>) -> Option<f64> {
        let is_shared = |drift: f64| {
            let is_same = |other: &Direction<'_>| {
                other.drift().is_some_and(|other| (other / drift - 1.0).abs() < SAME_DRIFT)
            };
            self.directions.len() > 1 && self.directions.iter().all(is_same)
        };
        direction.drift().filter(|&drift| !is_shared(drift))
    }

    /// Whether the sender may send nothing for a while, and mean it.
    fn may_pause(&self, direction: &Direction<'_>) -> bool {
        direction.pauses() || self.dialog.is_some_and(|dialog| dialog.is_ever_one_way)
    }

    fn late_start(&self, direction: &Direction<'_>) -> Option<Fault> {
        let dialog = self.dialog.filter(|dialog| !dialog.changes_at(direction.start()))?;
        let late = direction.start().saturating_sub(dialog.answered()?);
        (late >= MIN_ABSENCE && self.directions.len() <= 2 && !self.may_pause(direction))
            .then_some(Symptom::BeganLate(late).at(Place::Unknown))
    }

    fn early_end(&self, direction: &Direction<'_>) -> Option<Fault> {
        let bye = self.dialog.and_then(|dialog| dialog.ended).map(|(_, time)| time);
        let early = bye.unwrap_or_else(|| self.end()).saturating_sub(direction.end);
        let sender = direction.last().reports.sender;
        // A re-INVITE may send the sound another way.
        let has_moved = self.dialog.is_some_and(|dialog| dialog.changes_at(direction.end));
        let place = match () {
            () if early < MIN_ABSENCE || direction.has_left || self.directions.len() > 2 => {
                return None;
            }
            () if sender.uncaptured > MAX_IN_FLIGHT => Place::BeforeCapture,
            () if has_moved || self.may_pause(direction) => return None,
            () if sender.idle_reports > 0 => Place::Sender,
            () => Place::BeforeCapture,
        };
        Some(Symptom::Stopped(early).at(place))
    }

    /// What became of the opposite direction, in a call that shows only one and should have two.
    fn missing_direction(&self) -> Option<Fault> {
        let [only] = &self.directions[..] else { return None };
        let receiver = only.last().reports.unacknowledged;
        let is_expected = self.dialog.is_some_and(|dialog| {
            matches!(dialog.outcome, Outcome::Answered(_)) && !dialog.is_ever_one_way
        });
        match receiver.packets_sent {
            Some(sent) if sent > MAX_IN_FLIGHT => Some(Symptom::AllLost.at(Place::BeforeCapture)),
            _ if !is_expected => None,
            _ if receiver.is_receiver_report || receiver.packets_sent == Some(0) => {
                Some(Symptom::NeverSent.at(Place::Sender))
            }
            _ => Some(Symptom::Absent.at(Place::Unknown)),
        }
    }

    /// One sentence. It holds unchecked text.
    pub fn diagnosis(&self) -> String {
        let mut clauses = Vec::from_iter(self.failure());
        let mut unreported = Vec::new();
        let mut fine = 0;
        for direction in &self.directions {
            let [from, to] = self.ends_of(direction);
            let found = clause(&from, &to, &self.faults(direction));
            fine += usize::from(found.is_none());
            if found.is_none() && direction.reported.is_none() {
                unreported.push(to.clone());
            }
            clauses.extend(found);
            clauses.extend(self.missing_direction().and_then(|fault| clause(&to, &from, &[fault])));
        }
        clauses.extend(self.long_round_trip());
        let is_other_fine = fine == 1 && self.directions.len() == 2;
        match (&clauses[..], &unreported[..]) {
            ([], []) => clauses.push("nothing was wrong with the sound".into()),
            ([], ends) => clauses.push(format!(
                "nothing was wrong with the sound as it was captured, and the capture cannot tell \
                 how it arrived, since it has no reports from {}",
                ends.join(" or ")
            )),
            (_, []) if is_other_fine => clauses.push("the other direction was fine".into()),
            _ if is_other_fine => {
                clauses.push("the other direction was fine as far as the capture shows".into())
            }
            _ => {}
        }
        sentence(&clauses)
    }

    /// Why a SIP call had no conversation.
    fn failure(&self) -> Option<String> {
        Some(match &self.dialog?.outcome {
            Outcome::Answered(_) if self.directions.is_empty() => {
                "the call was answered, but its sound did not pass the capture point, so the capture cannot tell how it went".into()
            }
            Outcome::InProgress if self.directions.is_empty() => {
                "the call began before the capture, and its sound did not pass the capture point".into()
            }
            Outcome::Failed(code, reason) => format!("the call failed with {code} {reason}"),
            Outcome::Cancelled => "the caller gave up before an answer".into(),
            Outcome::NoResponse if self.directions.is_empty() => "the call got no response".into(),
            Outcome::Ringing if self.directions.is_empty() => "the call was not answered within the capture".into(),
            Outcome::Answered(_) | Outcome::InProgress | Outcome::NoResponse | Outcome::Ringing => return None,
        })
    }

    fn long_round_trip(&self) -> Option<String> {
        let parts =
            self.directions.iter().filter_map(|it| Some((it.reported.as_ref()?.round_trip?, it)));
        let longest = parts.max_by_key(|&(time, _)| time);
        let whole = self
            .round_trip()
            .or(longest.map(|(time, _)| time))
            .filter(|&time| time > MAX_ROUND_TRIP)?;
        let part = longest.map(|(time, direction)| {
            format!(
                ", {} of it between the capture point and {}",
                spoken(time),
                self.ends_of(direction)[1]
            )
        });
        Some(format!("the round trip took {}{}", spoken(whole), part.unwrap_or_default()))
    }

    /// The MOS of one direction, for a listener whose jitter buffer holds [`LATE`].
    pub fn estimated_mos(&self, direction: &Direction<'_>) -> Option<f64> {
        let arrivals = &direction.arrivals;
        let reports = direction.reported.as_ref();
        let faults = self.faults(direction);
        let mut late = arrivals.late_share();
        let mut loss = arrivals.loss().max(reports.and_then(ReceiverReports::loss).unwrap_or(0.0));
        let mut unsent = 0.0;
        let mut absent = Duration::ZERO;
        let mut cut_off = 0.0;
        for fault in faults {
            match (fault.symptom, fault.place) {
                (Symptom::AllLost, _) => loss = 1.0,
                (Symptom::CutOff(share), _) => cut_off = share,
                (Symptom::BeganLate(time) | Symptom::Stopped(time), _) => absent += time,
                (Symptom::Uncaptured(_), _) => loss = reports?.loss()?,
                (Symptom::Unsent(length), _) => {
                    unsent = length.div_duration_f64(direction.duration())
                }
                // Delays are taken to be exponential. Their mean is then the jitter.
                (Symptom::Jitter(jitter), Place::AfterCapture) => {
                    late = late.max((-LATE.div_duration_f64(jitter)).exp())
                }
                _ => {}
            }
        }
        let absent = absent.div_duration_f64((absent + direction.duration()).max(LATE));
        let discarded = reports.and_then(|reports| reports.extended?.discarded).unwrap_or(late);
        let name = direction.main().codec()?.to_string();
        let network = self
            .round_trip()
            .or(reports.and_then(|reports| reports.round_trip))
            .unwrap_or_default()
            / 2;
        Connection {
            codec: name.split('/').next()?,
            loss: 1.0
                - [loss, discarded, unsent, absent, cut_off]
                    .iter()
                    .map(|share| (1.0 - share).max(0.0))
                    .product::<f64>(),
            loss_run: arrivals.lost as f64 / arrivals.loss_runs.max(1) as f64,
            delay: network.saturating_add(direction.block()).saturating_add(LATE),
        }
        .mos()
    }
}

fn is_loss(fault: &Fault) -> bool {
    matches!(fault.symptom, Symptom::Loss(_) | Symptom::Outage(_))
}

/// Whether the receiver has had most of the packets that the capture lacks.
fn denies_loss(direction: &Direction<'_>, reports: &ReceiverReports) -> bool {
    let lost = direction.arrivals.lost;
    // In a report, each duplicate cancels a loss (RFC 3550 §6.4.1).
    let duplicates: u64 = direction.each().map(|stream| stream.numbering.duplicates).sum();
    2 * reports.seen.lost > lost
        && 2 * duplicates < lost
        && reports.loss().is_some_and(|loss| loss < reports.seen_loss() / 4.0)
}

fn faults_of_sound(direction: &Direction<'_>) -> Vec<Fault> {
    let levels = direction.levels;
    let clipped = levels
        .share(levels.clipped)
        .filter(|&share| share >= MIN_SHARE && levels.clipped > MAX_CLICKS);
    let is_silent = levels.heard >= MIN_BLOCKS_HEARD && levels.heard - levels.silent <= MAX_CLICKS;
    let symptoms = [is_silent.then_some(Symptom::Silence), clipped.map(Symptom::Clipping)];
    symptoms.into_iter().flatten().map(|symptom| symptom.at(Place::Sender)).collect()
}

/// What only an extended report shows.
fn faults_of_extended(direction: &Direction<'_>, reports: &ReceiverReports) -> Vec<Fault> {
    let extended = reports.extended.unwrap_or_default();
    let exceeds = |share: &f64, seen: f64| *share >= MIN_SHARE + 1.2 * seen;
    let loss = extended
        .loss
        .filter(|loss| reports.blocks.reports == 0 && exceeds(loss, direction.arrivals.loss()));
    let discarded =
        extended.discarded.filter(|share| exceeds(share, direction.arrivals.late_share()));
    let loss = loss.map(|share| Symptom::Loss(share).at(Place::AfterCapture));
    loss.into_iter()
        .chain(discarded.map(|share| Symptom::Discarded(share).at(Place::Receiver)))
        .collect()
}

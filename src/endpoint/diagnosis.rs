//! Says in one sentence what was wrong with a call, in which direction, and where that arose.
//!
//! A capture and a live call share the limits and the words. They differ in where they look from.

use std::fmt;
use std::time::Duration;

use crate::session::{Arrivals, IncidentKind, LATE, Reported};

/// Trouble is worth a word once it touches this share of the sound, or lasts this long at once.
const MIN_SHARE: f64 = 0.01;
const MIN_OUTAGE: Duration = Duration::from_secs(1);
const MIN_LOST_PACKETS: f64 = 3.0;
const MIN_JITTER: Duration = Duration::from_millis(15);
/// Some senders repeat one timestamp after each pause, which does no harm.
const MIN_RESTAMPED: f64 = 0.05;
const MIN_DRIFT_PPM: f64 = 500.0;
/// Beyond this the timestamps are wrong, and show neither a skip nor jitter.
const MAX_DRIFT_PPM: f64 = 50_000.0;
/// Above this, people begin to talk over each other (ITU-T G.114).
pub(crate) const MAX_ROUND_TRIP: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Symptom {
    /// The share of the packets.
    Loss(f64),
    /// Loss that is all in one piece.
    Outage(Duration),
    Jitter(Duration),
    Stalls {
        count: u64,
        longest: Duration,
    },
    /// Most packets come several at a time, at a steady beat.
    Bursts,
    /// The share of the packets that have the timestamp of the one before.
    Restamped(f64),
    /// The share of the packets that were more than [`LATE`].
    Late(f64),
    /// The share of the packets that the receiver's jitter buffer discarded.
    Discarded(f64),
    Unsent(Duration),
    /// In parts per million.
    Drift(f64),
    Silence,
    /// The share of the blocks.
    Clipping(f64),
    NeverSent,
    /// It began this long after the call was answered.
    BeganLate(Duration),
    /// It ended this long before the call.
    Stopped(Duration),
    AllLost,
    /// The share of the packets that came after the last that the receiver has reported.
    CutOff(f64),
    /// Loss that the receiver denies.
    Uncaptured(f64),
    /// The capture has no packet of it, and no report.
    Absent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Sender,
    /// Between the packets that go into a relay and those that come out.
    Relay,
    BeforeCapture,
    AfterCapture,
    /// Between two ends, as one of them sees it.
    Path,
    /// Between this end and a room's server.
    OwnLink,
    Receiver,
    Unknown,
}

impl Place {
    const ALL: [Self; 8] = [
        Self::Sender,
        Self::Relay,
        Self::BeforeCapture,
        Self::AfterCapture,
        Self::Path,
        Self::OwnLink,
        Self::Receiver,
        Self::Unknown,
    ];

    /// `None` if the symptom says itself what is not known.
    pub fn words(self) -> Option<&'static str> {
        Some(match self {
            Self::Sender => "at the sender",
            Self::Relay => "at the relay",
            Self::BeforeCapture => "before the capture point",
            Self::AfterCapture => "after the capture point",
            Self::Path => "on the way",
            Self::OwnLink => "on your link",
            Self::Receiver => "at the receiver",
            Self::Unknown => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fault {
    pub symptom: Symptom,
    pub place: Place,
}

impl Symptom {
    pub fn at(self, place: Place) -> Fault {
        Fault { symptom: self, place }
    }

    /// Returns the symptom if so many packets out of `expected` are worth a word.
    pub fn of_loss(lost: f64, expected: f64) -> Option<Self> {
        (lost >= MIN_LOST_PACKETS && lost >= MIN_SHARE * expected)
            .then(|| Self::Loss(lost / expected))
    }

    pub fn of_unsent(unsent: Duration, sent: Duration) -> Option<Self> {
        is_notable(unsent, unsent, sent).then_some(Self::Unsent(unsent))
    }
}

fn is_notable(total: Duration, longest: Duration, sound: Duration) -> bool {
    longest >= MIN_OUTAGE || total >= sound.mul_f64(MIN_SHARE).max(LATE)
}

/// Returns the faults that a stream's arrivals show. `path` names the way that they came.
pub(crate) fn faults_seen(arrivals: &Arrivals, drift: Option<f64>, path: Place) -> Vec<Fault> {
    let Arrivals { expected, lost, restamped, in_bursts, sound, ref incidents, .. } = *arrivals;
    let longest = |kind| incidents.worst(kind).first().map_or(Duration::ZERO, |worst| worst.sound);
    let drift = drift.filter(|drift| drift.abs() >= MIN_DRIFT_PPM);
    let is_clock_usable = drift.is_none_or(|drift| drift.abs() < MAX_DRIFT_PPM);
    let unsent = incidents.tally(IncidentKind::Unsent).sound;
    let is_unsent = is_clock_usable && is_notable(unsent, longest(IncidentKind::Unsent), sound);
    let restamped = restamped as f64 / expected.max(1) as f64;
    let jitter = arrivals.jitter();

    let outage = Some(longest(IncidentKind::Loss)).filter(|&length| length >= MIN_OUTAGE);
    let loss = Symptom::of_loss(lost as f64, expected as f64).or(outage.map(Symptom::Outage));
    let stalls = incidents.tally(IncidentKind::Stall);
    let longest = longest(IncidentKind::Stall);
    // Stalls raise the jitter, and both make packets late, so only the plainest of them is named.
    let delay = if is_notable(stalls.sound, longest, sound) {
        Some(Symptom::Stalls { count: stalls.count, longest })
    } else if jitter >= MIN_JITTER && is_clock_usable {
        Some(Symptom::Jitter(jitter))
    } else {
        let late = arrivals.late_share();
        (late >= MIN_SHARE && drift.is_none()).then_some(Symptom::Late(late))
    };
    let delay = delay.map(|symptom| match 2 * in_bursts > expected {
        true => Symptom::Bursts.at(Place::Unknown),
        false => symptom.at(path),
    });
    let of_sender = [
        is_unsent.then_some(Symptom::Unsent(unsent)),
        (restamped >= MIN_RESTAMPED).then_some(Symptom::Restamped(restamped)),
        drift.map(Symptom::Drift),
    ];
    let of_sender = of_sender.into_iter().flatten().map(|symptom| symptom.at(Place::Sender));
    of_sender.chain(loss.map(|symptom| symptom.at(path))).chain(delay).collect()
}

/// Returns the faults that a receiver reports, beyond the loss and the jitter that the stream had
/// when it was last seen.
pub(crate) fn faults_reported(
    reported: &Reported,
    seen_loss: f64,
    seen_jitter: Duration,
    path: Place,
) -> Vec<Fault> {
    // The reports are rounded, and cover slightly other packets than were seen.
    let seen = seen_loss * reported.expected;
    let loss = Symptom::of_loss(reported.lost - seen, reported.expected - seen)
        .filter(|_| reported.lost > 1.2 * seen);
    let jitter = reported.jitter();
    let jitter = (jitter >= MIN_JITTER.max(2 * seen_jitter)).then_some(Symptom::Jitter(jitter));
    [loss, jitter].into_iter().flatten().map(|symptom| symptom.at(path)).collect()
}

/// Returns such words as "the sound from A to B lost 5% of its packets on the way", if there is a fault.
pub(crate) fn clause(from: &str, to: &str, faults: &[Fault]) -> Option<String> {
    let at = |place: Place| {
        let here = faults.iter().filter(|fault| fault.place == place);
        let symptoms = Vec::from_iter(here.map(|fault| fault.symptom.to_string()));
        let words = place.words().map(|words| format!(" {words}")).unwrap_or_default();
        (!symptoms.is_empty()).then(|| symptoms.join(" and ") + &words)
    };
    let places = Vec::from_iter(Place::ALL.into_iter().filter_map(at));
    (!places.is_empty()).then(|| format!("the sound from {from} to {to} {}", places.join(", and ")))
}

pub(crate) fn sentence(clauses: &[String]) -> String {
    let mut sentence = clauses.join("; ") + ".";
    sentence.get_mut(..1).into_iter().for_each(str::make_ascii_uppercase);
    sentence
}

/// A duration as people say it.
pub(crate) fn spoken(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ ..0.00995 => format!("{:.1} ms", 1e3 * seconds),
        seconds @ ..0.9995 => format!("{:.0} ms", 1e3 * seconds),
        seconds => format!("{seconds:.1} s"),
    }
}

pub(crate) fn percent(share: f64) -> String {
    let decimals = usize::from(share < 0.0995);
    format!("{:.decimals$}%", 100.0 * share)
}

/// The words that follow "the sound".
impl fmt::Display for Symptom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Loss(share) => write!(f, "lost {} of its packets", percent(share)),
            Self::Outage(length) => write!(f, "lost {} in a burst", spoken(length)),
            Self::Jitter(jitter) => write!(f, "had {} of jitter", spoken(jitter)),
            Self::Stalls { count: 1, longest } => write!(f, "stalled for {}", spoken(longest)),
            Self::Stalls { count, longest } => {
                write!(f, "stalled {count} times for up to {}", spoken(longest))
            }
            Self::Bursts => f.write_str("came in regular bursts, which its sender may have made"),
            Self::Restamped(share) => {
                write!(f, "had {} of its timestamps repeated", percent(share))
            }
            Self::Late(share) => {
                write!(f, "had {} of its packets delayed by over {}", percent(share), spoken(LATE))
            }
            Self::Discarded(share) => {
                write!(f, "had {} of its packets discarded as late", percent(share))
            }
            Self::Unsent(length) => write!(f, "had {} left out", spoken(length)),
            Self::Drift(ppm) => {
                let way = if ppm > 0.0 { "fast" } else { "slow" };
                write!(f, "had a clock {:.0} ppm too {way}", ppm.abs())
            }
            Self::Silence => f.write_str("was only silence"),
            Self::Clipping(share) => write!(f, "was clipped {} of the time", percent(share)),
            Self::NeverSent => f.write_str("never began"),
            Self::BeganLate(late) => write!(
                f,
                "is missing for {} after the answer, and the capture cannot tell whether it was sent",
                spoken(late)
            ),
            Self::Stopped(early) => write!(f, "stopped {} early", spoken(early)),
            Self::AllLost => f.write_str("was all lost"),
            Self::CutOff(_) => f.write_str("was cut off"),
            Self::Uncaptured(share) => write!(
                f,
                "lacks {} of its packets in the capture, but its receiver reports far fewer lost, \
                 so the capture may have missed them",
                percent(share)
            ),
            Self::Absent => {
                f.write_str("is missing, and the capture cannot tell whether it was ever sent")
            }
        }
    }
}

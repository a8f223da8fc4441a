//! How a live call has gone in both directions, for the sentence that ends a poor one.

use std::time::Duration;

use super::{Call, State};
use crate::endpoint::diagnosis::{
    MAX_ROUND_TRIP, Place, Symptom, clause, faults_reported, faults_seen, sentence, spoken,
};
use crate::session::{Arrivals, Continuity, Reported};

/// A shorter call is too little to judge.
const MIN_SOUND: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(crate) struct Condition {
    incoming: Arrivals,
    drift: Option<f64>,
    pub(super) outgoing: Reported,
    /// How much sound the input has given, and how much it has lost.
    pub(super) captured: Duration,
    pub(super) uncaptured: Duration,
    pub(super) round_trip: Mean,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mean {
    sum: Duration,
    count: u32,
}

impl Mean {
    pub fn add(&mut self, value: Duration) {
        self.sum = self.sum.saturating_add(value);
        self.count = self.count.saturating_add(1);
    }

    fn value(self) -> Duration {
        self.sum / self.count.max(1)
    }
}

impl Condition {
    pub(super) fn note_arrivals(&mut self, continuity: &Continuity) {
        self.incoming.merge(&continuity.arrivals());
        self.drift = continuity.drift();
    }

    /// Returns a clause for each thing that was wrong. `path` names the way between `peer` and us.
    pub fn clauses(&self, peer: &str, path: Place) -> Vec<String> {
        if self.captured.max(self.incoming.sound) < MIN_SOUND {
            return Vec::new();
        }
        let incoming = faults_seen(&self.incoming, self.drift, path);
        let mut outgoing = faults_reported(&self.outgoing, 0.0, Duration::ZERO, path);
        let unsent = Symptom::of_unsent(self.uncaptured, self.captured);
        outgoing.extend(unsent.map(|symptom| symptom.at(Place::Sender)));
        let round_trip = self.round_trip.value();
        let delay = (round_trip > MAX_ROUND_TRIP)
            .then(|| format!("the round trip to {peer} took {}", spoken(round_trip)));
        let directions = [clause(peer, "you", &incoming), clause("you", peer, &outgoing)];
        let other = match &directions {
            [Some(_), None] if self.outgoing.reports > 0 => {
                Some("what you sent arrived well".into())
            }
            [None, Some(_)] if self.incoming.expected > 0 => {
                Some("what you received was fine".into())
            }
            _ => None,
        };
        directions.into_iter().chain([other, delay]).flatten().collect()
    }
}

impl Call {
    /// Includes what the call has taken over by [`Self::continue_from`].
    pub fn condition(&self) -> Condition {
        let mut condition = self.condition.clone();
        if let Some(continuity) = self.receiver.as_ref().and_then(|it| it.continuity.as_ref()) {
            condition.note_arrivals(continuity);
        }
        condition
    }

    /// The next break in the peer's sound is not to count against the call.
    pub(super) fn excuse_break(&mut self) {
        let continuity = self.receiver.as_mut().and_then(|receiver| receiver.continuity.as_mut());
        continuity.into_iter().for_each(|continuity| continuity.excuse_break());
    }

    /// Says what was wrong, if anything was, and calls the peer by this name.
    pub fn diagnosis_with(&self, peer: &str) -> Option<String> {
        let clauses = self.condition().clauses(peer, Place::Path);
        (!clauses.is_empty()).then(|| sentence(&clauses))
    }

    /// Makes this call the next part of `last`, with the same output and the same verdict.
    pub fn continue_from(&mut self, last: &Self) {
        self.is_output_running = last.is_output_running;
        self.condition = last.condition();
    }

    /// The clock rate of what we send.
    pub(super) fn clock_rate(&self) -> Option<u32> {
        let State::Talking { sender, .. } = &self.state else { return None };
        Some(sender.format().clock_rate())
    }
}

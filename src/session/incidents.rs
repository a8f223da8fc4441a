//! The breaks in one stream: totals of each kind, and when the worst ones happened.

use std::time::Duration;

use crate::base::time::Time;

const MAX_LISTED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IncidentKind {
    /// A burst of lost packets (RFC 3611 §4.7.2).
    Loss,
    /// Packets were held up, and came late.
    Stall,
    /// The timestamps skip and the sequence numbers do not, with no sign that the sender meant it.
    Unsent,
    /// The sender chose not to send.
    Pause,
}

impl IncidentKind {
    pub const ALL: [Self; 4] = [Self::Loss, Self::Stall, Self::Unsent, Self::Pause];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Incident {
    pub kind: IncidentKind,
    pub start: Time,
    pub end: Time,
    /// How much sound it cost. In a burst, not every packet is lost.
    pub sound: Duration,
    /// How many sequence numbers it lacks.
    pub lost: u64,
}

impl Incident {
    pub fn new(kind: IncidentKind, start: Time, length: Duration) -> Self {
        Self { kind, start, end: start + length, sound: length, lost: 0 }
    }

    /// Whether it is mostly one break, and not scattered loss.
    pub fn is_solid(&self) -> bool {
        self.end - self.start <= self.sound.saturating_mul(2)
    }

    /// A pause of talk gives way to any fault, but a hold does not.
    fn importance(&self) -> Duration {
        if self.kind == IncidentKind::Pause { self.sound / 500 } else { self.sound }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub count: u64,
    pub sound: Duration,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Incidents {
    tallies: [Tally; IncidentKind::ALL.len()],
    /// The worst, in no order.
    listed: Vec<Incident>,
}

impl Incidents {
    pub fn add(&mut self, incident: Incident) {
        self.count(incident.kind, Tally { count: 1, sound: incident.sound });
        self.list(incident);
    }

    pub fn merge(&mut self, other: &Self) {
        IncidentKind::ALL.into_iter().for_each(|kind| self.count(kind, other.tally(kind)));
        other.listed.iter().for_each(|&incident| self.list(incident));
    }

    fn count(&mut self, kind: IncidentKind, more: Tally) {
        let tally = &mut self.tallies[kind as usize];
        tally.count += more.count;
        tally.sound = tally.sound.saturating_add(more.sound);
    }

    fn list(&mut self, incident: Incident) {
        if self.listed.len() < MAX_LISTED {
            self.listed.push(incident);
        } else if let Some(least) = self.listed.iter_mut().min_by_key(|each| each.importance())
            && least.importance() < incident.importance()
        {
            *least = incident;
        }
    }

    /// Makes pauses of the incidents that have turned out to be meant.
    pub(super) fn excuse(&mut self, mut is_meant: impl FnMut(&Incident) -> bool) {
        for index in 0..self.listed.len() {
            let incident = self.listed[index];
            if is_meant(&incident) {
                let tally = &mut self.tallies[incident.kind as usize];
                tally.count -= 1;
                tally.sound = tally.sound.saturating_sub(incident.sound);
                self.count(IncidentKind::Pause, Tally { count: 1, sound: incident.sound });
                self.listed[index].kind = IncidentKind::Pause;
            }
        }
    }

    /// Makes pauses of all of one kind, also of what is not listed.
    pub(super) fn excuse_all(&mut self, kind: IncidentKind) {
        self.excuse(|incident| incident.kind == kind);
        let unlisted = std::mem::take(&mut self.tallies[kind as usize]);
        self.count(IncidentKind::Pause, unlisted);
    }

    pub fn tally(&self, kind: IncidentKind) -> Tally {
        self.tallies[kind as usize]
    }

    /// Returns the listed incidents of a kind, the worst first.
    pub fn worst(&self, kind: IncidentKind) -> Vec<Incident> {
        let mut found = Vec::from_iter(self.listed().filter(|incident| incident.kind == kind));
        found.sort_by_key(|incident| std::cmp::Reverse(incident.sound));
        found
    }

    pub fn listed(&self) -> impl Iterator<Item = Incident> {
        self.listed.iter().copied()
    }
}

//! A room's member list, kept as versioned changes so that each client is sent only those it lacks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::protocol::{Change, Changes, MAX_MESSAGE};
use crate::base::time::Time;
use crate::wire::rtp::Ssrc;

/// How long a departure is kept. By then every member has received it or has timed out.
const DEPARTURES_KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Roster {
    version: u64,
    /// The changes by version. The number is, for a departure, the version of the matching arrival,
    /// and otherwise 0.
    changes: BTreeMap<u64, (Change, u64)>,
    departures: VecDeque<(Time, u64)>,
}

impl Roster {
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Returns the version, for [`Self::depart`].
    pub fn arrive(&mut self, ssrc: Ssrc, name: &str) -> u64 {
        self.version += 1;
        self.changes.insert(self.version, (Change { ssrc: ssrc.0, name: Some(name.into()) }, 0));
        self.version
    }

    pub fn depart(&mut self, now: Time, arrival: u64) {
        let Some((change, _)) = self.changes.remove(&arrival) else { return };
        self.version += 1;
        self.changes.insert(self.version, (Change { name: None, ..change }, arrival));
        self.departures.push_back((now, self.version));
        while let Some((_, version)) =
            self.departures.pop_front_if(|(time, _)| now - *time > DEPARTURES_KEPT)
        {
            self.changes.remove(&version);
        }
    }

    /// Returns as many changes after version `from` as fit in a message. `told` is the newest
    /// version sent to the client. Departures of members who joined after that are left out, since
    /// the client never knew them.
    pub fn since(&self, from: u64, told: u64, receiver: Ssrc) -> Changes {
        const MESSAGE_OVERHEAD: usize = 160;
        let mut page =
            Changes { ssrc: receiver.0, from, to: self.version, more: false, changes: Vec::new() };
        let mut space = MAX_MESSAGE - MESSAGE_OVERHEAD;
        let unseen = self
            .changes
            .range(from.saturating_add(1)..)
            .filter(|(_, (_, arrival))| *arrival <= told.max(from));
        for (&version, (change, _)) in unseen {
            // JSON escaping can double the length of a name.
            let Some(left) =
                space.checked_sub(32 + 2 * change.name.as_ref().map_or(0, String::len))
            else {
                page.to = version - 1;
                page.more = true;
                break;
            };
            space = left;
            page.changes.push(change.clone());
        }
        page
    }
}

/// A client's copy of the roster.
#[derive(Default)]
pub(super) struct Names {
    pub version: u64,
    /// In the order of arrival.
    pub members: Vec<(Ssrc, String)>,
}

impl Names {
    const MAX_MEMBERS: usize = 10_000;

    /// Applies a page of changes. Returns false if it is stale or would leave a gap.
    pub fn apply(&mut self, page: Changes) -> bool {
        if !(page.from..page.to).contains(&self.version) {
            return false;
        }
        self.version = page.to;
        for Change { ssrc, name } in page.changes {
            let known = self.members.iter().position(|(known, _)| known.0 == ssrc);
            match (known, name) {
                (None, Some(name)) if self.members.len() < Self::MAX_MEMBERS => {
                    self.members.push((Ssrc(ssrc), name))
                }
                (Some(index), None) => drop(self.members.remove(index)),
                _ => {}
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::protocol::Message;
    use super::*;

    proptest! {
        /// In each step a member joins or leaves, and a page of changes is sent. The page and its
        /// acknowledgement may each be lost.
        #[test]
        fn a_guest_catches_up_whatever_is_lost(steps in proptest::collection::vec((0..30usize, any::<(bool, bool)>()), 0..120)) {
            let mut roster = Roster::default();
            let mut present = Vec::new();
            let mut names = Names::default();
            let mut acknowledged = 0;
            let mut told = 0;
            let calm = std::iter::repeat_n((usize::MAX, (true, true)), 40);
            for ((leaver, (delivered, answered)), ssrc) in steps.into_iter().chain(calm).zip(0..) {
                if leaver < present.len() {
                    let (arrival, _) = present.remove(leaver);
                    roster.depart(Time::ZERO, arrival);
                } else if leaver != usize::MAX {
                    present.push((roster.arrive(Ssrc(ssrc), &"\"".repeat(64)), Ssrc(ssrc)));
                }
                let page = roster.since(acknowledged, told, Ssrc(u32::MAX));
                let mut bytes = Vec::new();
                told = told.max(page.to);
                Message::Roster(page.clone()).write(&mut bytes);
                prop_assert!(bytes.len() <= MAX_MESSAGE);
                if delivered {
                    names.apply(page);
                }
                acknowledged = if answered { names.version } else { acknowledged };
            }
            prop_assert!(names.members.iter().map(|member| member.0).eq(present.iter().map(|member| member.1)));
        }
    }
}

//! Who is in a room, as numbered changes, so that each guest can be told just what it lacks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::protocol::{Change, Changes, MAX_MESSAGE};
use crate::base::time::Time;
use crate::wire::rtp::Ssrc;

/// Long after every member has heard of a departure, or has been dropped.
const DEPARTURES_KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Roster {
    version: u64,
    /// By version. A departure holds the version of its arrival.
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

    /// As many of the changes after `from` as fit a message. `told` is the newest version that the
    /// guest may have without our knowing.
    pub fn since(&self, from: u64, told: u64, receiver: Ssrc) -> Changes {
        const FRAME: usize = 160;
        let mut page =
            Changes { ssrc: receiver.0, from, to: self.version, more: false, changes: Vec::new() };
        let mut room = MAX_MESSAGE - FRAME;
        let news = self
            .changes
            .range(from.saturating_add(1)..)
            .filter(|(_, (_, arrival))| *arrival <= told.max(from));
        for (&version, (change, _)) in news {
            // Quotes and backslashes take two bytes.
            let Some(left) = room.checked_sub(32 + 2 * change.name.as_ref().map_or(0, String::len))
            else {
                page.to = version - 1;
                page.more = true;
                break;
            };
            room = left;
            page.changes.push(change.clone());
        }
        page
    }
}

/// A guest's copy.
#[derive(Default)]
pub(super) struct Names {
    pub version: u64,
    /// In the order of arrival.
    pub members: Vec<(Ssrc, String)>,
}

impl Names {
    const MOST: usize = 10_000;

    /// Returns whether the page was new, and followed on from what is known.
    pub fn apply(&mut self, page: Changes) -> bool {
        if !(page.from..page.to).contains(&self.version) {
            return false;
        }
        self.version = page.to;
        for Change { ssrc, name } in page.changes {
            let known = self.members.iter().position(|(known, _)| known.0 == ssrc);
            match (known, name) {
                (None, Some(name)) if self.members.len() < Self::MOST => {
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
            /// Each step is an arrival or a departure, then a page that may be lost, and an answer that may be.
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

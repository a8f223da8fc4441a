//! A room's member list, kept as versioned changes so that each client is sent only those it lacks.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use super::protocol::{Change, Changes, MAX_MESSAGE};
use crate::base::time::Time;
use crate::endpoint::Presence;
use crate::wire::rtp::Ssrc;

/// How long a departure is kept. By then every member has received it or has timed out.
const DEPARTURES_KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Roster {
    version: u64,
    /// The version of the last arrival or departure.
    names_version: u64,
    /// The changes by version. The number is, for a departure, the version of the matching arrival,
    /// and otherwise 0.
    changes: BTreeMap<u64, (Change, u64)>,
    /// The version of each member's last change of presence, by SSRC.
    presence_versions: HashMap<u32, u64>,
    departures: VecDeque<(Time, u64)>,
}

/// How far one member has followed the roster.
#[derive(Clone, Copy, Default)]
pub(super) struct Subscription {
    /// The version that they have, and the newest that they were sent.
    pub acknowledged: u64,
    pub told: u64,
    /// An older client would take a change of presence for a departure.
    pub wants_presence: bool,
}

impl Roster {
    /// Returns the version, for [`Self::depart`].
    pub fn arrive(&mut self, ssrc: Ssrc, name: &str) -> u64 {
        self.add(Change { ssrc: ssrc.0, name: Some(name.into()), presence: None }, 0);
        self.names_version = self.version;
        self.version
    }

    pub fn set_presence(&mut self, ssrc: Ssrc, presence: Presence) {
        self.forget_presence(ssrc.0);
        self.add(Change { ssrc: ssrc.0, name: None, presence: Some(presence) }, 0);
        self.presence_versions.insert(ssrc.0, self.version);
    }

    pub fn depart(&mut self, now: Time, arrival: u64) {
        let Some((change, _)) = self.changes.remove(&arrival) else { return };
        self.forget_presence(change.ssrc);
        self.add(Change { name: None, ..change }, arrival);
        self.names_version = self.version;
        self.departures.push_back((now, self.version));
        while let Some((_, version)) =
            self.departures.pop_front_if(|(time, _)| now - *time > DEPARTURES_KEPT)
        {
            self.changes.remove(&version);
        }
    }

    /// Returns the first page of changes that a member has not acknowledged. If that was sent before,
    /// the next new page follows, so that a long list does not take a round trip for each.
    pub fn pages(&self, receiver: Ssrc, subscription: &mut Subscription) -> Vec<Changes> {
        let Subscription { acknowledged, told, wants_presence } = *subscription;
        let newest = if wants_presence { self.version } else { self.names_version };
        if acknowledged >= newest {
            return Vec::new();
        }
        let mut pages = vec![self.since(acknowledged, receiver, subscription)];
        if (pages[0].to..newest).contains(&told) {
            pages.push(self.since(told, receiver, subscription));
        }
        subscription.told = pages.iter().map(|page| page.to).fold(told, u64::max);
        pages
    }

    /// Returns as many changes after version `from` as fit in a message. It leaves out the departures
    /// of members whom the receiver has never been told of.
    fn since(&self, from: u64, receiver: Ssrc, subscription: &Subscription) -> Changes {
        const MESSAGE_OVERHEAD: usize = 160;
        let mut page =
            Changes { ssrc: receiver.0, from, to: self.version, more: false, changes: Vec::new() };
        let mut space = MAX_MESSAGE - MESSAGE_OVERHEAD;
        let unseen =
            self.changes.range(from.saturating_add(1)..).filter(|(_, (change, arrival))| {
                *arrival <= subscription.told.max(from)
                    && (subscription.wants_presence || change.presence.is_none())
            });
        for (&version, (change, _)) in unseen {
            // JSON escaping can double the length of a name.
            let name = 2 * change.name.as_ref().map_or(0, String::len);
            let Some(left) = space.checked_sub(32 + name + change.presence.map_or(0, |_| 16))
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

    fn add(&mut self, change: Change, arrival: u64) {
        self.version += 1;
        self.changes.insert(self.version, (change, arrival));
    }

    fn forget_presence(&mut self, ssrc: u32) {
        if let Some(version) = self.presence_versions.remove(&ssrc) {
            self.changes.remove(&version);
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RosterEntry {
    pub ssrc: Ssrc,
    pub name: String,
    pub presence: Presence,
}

/// A client's copy of the roster.
#[derive(Default)]
pub(super) struct Names {
    pub version: u64,
    /// In the order of arrival.
    pub members: Vec<RosterEntry>,
    /// Whether anybody has come or gone, until the owner resets it.
    pub has_other_members: bool,
}

impl Names {
    const MAX_MEMBERS: usize = 10_000;

    /// Applies a page of changes, and returns the names of those who have raised a hand. Returns
    /// `None` if the page is stale or would leave a gap.
    pub fn apply(&mut self, page: Changes) -> Option<Vec<String>> {
        if !(page.from..page.to).contains(&self.version) {
            return None;
        }
        self.version = page.to;
        let mut raised = Vec::new();
        for Change { ssrc, name, presence } in page.changes {
            let known = self.members.iter().position(|known| known.ssrc.0 == ssrc);
            match (known, name, presence) {
                (Some(index), _, Some(presence)) => {
                    let member = &mut self.members[index];
                    let before = std::mem::replace(&mut member.presence, presence);
                    if presence.has(Presence::HAND_RAISED) && !before.has(Presence::HAND_RAISED) {
                        raised.push(member.name.clone());
                    }
                }
                (None, Some(name), _) if self.members.len() < Self::MAX_MEMBERS => {
                    let presence = presence.unwrap_or_default();
                    self.members.push(RosterEntry { ssrc: Ssrc(ssrc), name, presence });
                    self.has_other_members = true;
                }
                (Some(index), None, None) => {
                    self.members.remove(index);
                    self.has_other_members = true;
                }
                _ => {}
            }
        }
        Some(raised)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::protocol::Message;
    use super::*;

    proptest! {
        /// In each step a member joins, leaves or mutes, and pages of changes are sent. They and their
        /// acknowledgement may each be lost.
        #[test]
        fn a_guest_catches_up_whatever_is_lost(wants_presence: bool, steps in proptest::collection::vec((0..30usize, any::<(bool, bool, bool)>()), 0..120)) {
            let mut roster = Roster::default();
            let mut present = Vec::<(u64, RosterEntry)>::new();
            let mut names = Names::default();
            let mut subscription = Subscription { wants_presence, ..Subscription::default() };
            let calm = std::iter::repeat_n((usize::MAX, (false, true, true)), 40);
            for ((who, (mutes, delivered, answered)), ssrc) in steps.into_iter().chain(calm).zip(0..) {
                if let Some((_, member)) = present.get_mut(who).filter(|_| mutes) {
                    let presence = Presence::PROMOTED.with(Presence::MUTED, ssrc % 2 == 0);
                    roster.set_presence(member.ssrc, presence);
                    member.presence = if wants_presence { presence } else { member.presence };
                } else if who < present.len() {
                    roster.depart(Time::ZERO, present.remove(who).0);
                } else if who != usize::MAX {
                    let member = RosterEntry { ssrc: Ssrc(!ssrc), name: "\"".repeat(64), presence: Presence::default() };
                    present.push((roster.arrive(member.ssrc, &member.name), member));
                }
                for page in roster.pages(Ssrc(u32::MAX), &mut subscription) {
                    let mut bytes = Vec::new();
                    Message::Roster(page.clone()).write(&mut bytes);
                    prop_assert!(bytes.len() <= MAX_MESSAGE);
                    if delivered {
                        names.apply(page);
                    }
                }
                if answered {
                    subscription.acknowledged = names.version;
                }
            }
            prop_assert!(names.members.iter().eq(present.iter().map(|(_, member)| member)));
        }
    }
}

//! Tells a page what has changed in the roster. The whole list would be as long as a crowd.

use super::messages::{News, Person};
use crate::endpoint::Presence;
use crate::endpoint::room::RosterEntry;
use crate::wire::rtp::Ssrc;

/// The list that the page has.
#[derive(Default)]
pub(super) struct People {
    version: u64,
    told: Vec<(Ssrc, Presence)>,
}

impl People {
    /// `members` are in the order of their arrival.
    pub fn update<'a>(
        &mut self,
        version: u64,
        members: impl Iterator<Item = &'a RosterEntry>,
    ) -> Option<News<'a>> {
        if std::mem::replace(&mut self.version, version) == version {
            return None;
        }
        let person = |member: &'a RosterEntry| Person {
            ssrc: member.ssrc.0,
            name: &member.name,
            presence: member.presence,
        };
        let mut members = members.peekable();
        let mut changed = Vec::new();
        let mut gone = Vec::new();
        self.told.retain_mut(|(ssrc, presence)| {
            let Some(member) = members.next_if(|member| member.ssrc == *ssrc) else {
                gone.push(ssrc.0);
                return false;
            };
            if std::mem::replace(presence, member.presence) != member.presence {
                changed.push(person(member));
            }
            true
        });
        for newcomer in members {
            self.told.push((newcomer.ssrc, newcomer.presence));
            changed.push(person(newcomer));
        }
        (!changed.is_empty() || !gone.is_empty()).then_some(News::People { changed, gone })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_those_who_came_went_or_changed_are_told() {
        let entry = |ssrc, presence| RosterEntry { ssrc: Ssrc(ssrc), name: "n".into(), presence };
        let mut people = People::default();
        let before = [1, 2, 3].map(|ssrc| entry(ssrc, Presence::default()));
        assert!(
            people.update(1, before.iter()).is_some() && people.update(2, before.iter()).is_none()
        );
        let after = [before[0].clone(), entry(3, Presence::MUTED), entry(4, Presence::default())];
        let changed =
            [(3, 1), (4, 0)].map(|(n, flags)| json!({ "ssrc": n, "name": "n", "presence": flags }));
        assert_eq!(
            json!(people.update(3, after.iter())),
            json!({ "type": "people", "changed": changed, "gone": [2] })
        );
    }
}

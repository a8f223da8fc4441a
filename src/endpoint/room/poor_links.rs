//! For how long the room has shown each other member's link as poor.

use std::time::Duration;

use crate::base::time::Time;
use crate::endpoint::diagnosis::spoken;

const INTERVAL: Duration = Duration::from_secs(1);
/// A moment of trouble is not worth a word at the end.
const MIN_TIME: Duration = Duration::from_secs(3);
const MAX_MEMBERS: usize = 256;
const MAX_NAMED: usize = 3;

#[derive(Default)]
pub(super) struct PoorLinks {
    next_sample: Option<Time>,
    members: Vec<(String, Duration)>,
}

impl PoorLinks {
    /// `poor` names those whose link is poor now.
    pub fn sample<'a>(&mut self, now: Time, poor: impl Iterator<Item = &'a str>) {
        if self.next_sample.is_some_and(|next| now < next) {
            return;
        }
        self.next_sample = Some(now + INTERVAL);
        for name in poor {
            match self.members.iter().position(|(known, _)| known == name) {
                Some(index) => self.members[index].1 += INTERVAL,
                None if self.members.len() < MAX_MEMBERS => {
                    self.members.push((name.into(), INTERVAL))
                }
                None => {}
            }
        }
    }

    /// Returns a clause for each of the worst links.
    pub fn clauses(&self) -> Vec<String> {
        let mut worst = Vec::from_iter(self.members.iter().filter(|(_, time)| *time >= MIN_TIME));
        worst.sort_by_key(|(_, time)| std::cmp::Reverse(*time));
        let others = worst.split_off(worst.len().min(MAX_NAMED)).len();
        let named = worst
            .iter()
            .map(|(name, time)| format!("{name}'s link was poor for {}", spoken(*time)));
        named.chain((others > 0).then(|| format!("so were the links of {others} more"))).collect()
    }
}

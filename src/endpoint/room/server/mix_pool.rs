//! A room's encoders, shared among the listeners whose mixes are equal.
//!
//! A listener's decoder follows the state of one encoder. So when listeners' mixes part, the encoder
//! is cloned, and nothing can be heard. When mixes become equal again, the encoder with fewer listeners
//! runs on as a duplicate until its state is close to the other's and the sound dips.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Index;
use std::time::Duration;

use super::encoded_mix::{EncodedMix, MixSpec};
use super::frame::Frame;
use super::overload::encoding_cost;
use crate::endpoint::audio::Talker;
use crate::session::Outgoing;

/// In frames: how long a duplicate runs at least, and at most.
const MIN_WAIT: u32 = 3;
const MAX_WAIT: u32 = 100;
/// The dip in decibels that a duplicate waits for at first. It falls to nothing at [`MAX_WAIT`].
const WANTED_DIP: f32 = 30.0;
const MAX_DUPLICATES: usize = 8;

/// Names a mix until the next frame is encoded.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct MixId(usize);

/// The listeners who had one mix in the last frame, and want one in this.
struct Branch {
    parent: Option<MixId>,
    /// An index into the specs.
    spec: usize,
    listeners: usize,
    /// The branch whose encoder they get, which may be this one.
    leader: usize,
    /// For how many frames it has been a duplicate.
    waited: u32,
    mix: Option<EncodedMix>,
}

/// Numbers distinct values from 0, in the order in which they come.
struct Distinct<T> {
    values: Vec<T>,
    indices: HashMap<T, usize>,
    last: usize,
}

impl<T> Default for Distinct<T> {
    fn default() -> Self {
        Self { values: Vec::new(), indices: HashMap::new(), last: 0 }
    }
}

impl<T: Copy + Eq + Hash> Distinct<T> {
    fn index_of(&mut self, value: T) -> usize {
        // Most listeners want what the one before them did, which saves the hashing.
        if self.values.get(self.last) != Some(&value) {
            self.last = *self.indices.entry(value).or_insert_with(|| {
                self.values.push(value);
                self.values.len() - 1
            });
        }
        self.last
    }

    fn clear(&mut self) {
        self.values.clear();
        self.indices.clear();
    }
}

#[derive(Default)]
pub(super) struct MixPool {
    specs: Distinct<MixSpec>,
    keys: Distinct<(Option<MixId>, usize)>,
    /// Those of the frame that is being planned, and of the last one. A [`MixId`] is an index.
    planned: Vec<Branch>,
    current: Vec<Branch>,
    /// For each spec, the branch with the most listeners.
    largest: Vec<Option<usize>>,
    duplicates: Vec<usize>,
    /// For each of the current mixes, how many branches go on from it.
    heirs: Vec<usize>,
}

impl MixPool {
    /// Forgets what has been asked for the next frame.
    pub fn begin_plan(&mut self) {
        self.specs.clear();
        self.keys.clear();
        self.planned.clear();
    }

    /// Asks for the next frame, for `listeners` who had the last one from `parent`.
    pub fn request(&mut self, parent: Option<MixId>, spec: MixSpec, listeners: usize) -> MixId {
        let parent = parent.map(|MixId(branch)| MixId(self.current[branch].leader));
        let spec = self.specs.index_of(spec);
        let index = self.keys.index_of((parent, spec));
        if index == self.planned.len() {
            let branch = Branch { parent, spec, listeners: 0, leader: index, waited: 0, mix: None };
            self.planned.push(branch);
        }
        self.planned[index].listeners += listeners;
        MixId(index)
    }

    /// The distinct mixes that have been asked for.
    pub fn specs(&self) -> &[MixSpec] {
        &self.specs.values
    }

    /// Makes the mixes that were asked for. Duplicates may cost `spare`.
    pub fn encode(
        &mut self,
        frame: Frame,
        talkers: &[Talker],
        outgoing: &Outgoing,
        spare: Duration,
    ) {
        self.choose_leaders(spare);
        self.hand_down_encoders();
        std::mem::swap(&mut self.current, &mut self.planned);
        for Branch { mix, spec, .. } in &mut self.current {
            if let Some(mix) = mix {
                mix.encode(&self.specs.values[*spec], frame, talkers, outgoing);
            }
        }
    }

    fn choose_leaders(&mut self, mut spare: Duration) {
        self.largest.clear();
        self.largest.resize(self.specs.values.len(), None);
        let size = |branch: &Branch| (branch.parent.is_some(), branch.listeners);
        for (index, branch) in self.planned.iter().enumerate() {
            let largest = self.largest[branch.spec].get_or_insert(index);
            if size(branch) > size(&self.planned[*largest]) {
                *largest = index;
            }
        }
        self.duplicates.clear();
        for (index, branch) in self.planned.iter_mut().enumerate() {
            branch.leader = self.largest[branch.spec].unwrap_or(index);
            let has_state = self.specs.values[branch.spec].tier.has_state();
            if let Some(MixId(parent)) = branch.parent.filter(|_| branch.leader != index)
                && has_state
                && !self.current[parent].may_end()
            {
                branch.waited = self.current[parent].waited + 1;
                self.duplicates.push(index);
            }
        }
        // Those that have waited longest lose least by ending now.
        self.duplicates.sort_unstable_by_key(|&index| self.planned[index].waited);
        for &index in self.duplicates.iter().take(MAX_DUPLICATES) {
            let branch = &mut self.planned[index];
            let cost = encoding_cost(self.specs.values[branch.spec].tier);
            if let Some(left) = spare.checked_sub(cost) {
                (spare, branch.leader) = (left, index);
            }
        }
    }

    /// The last branch that goes on from a mix takes its encoder, and those before it take clones.
    fn hand_down_encoders(&mut self) {
        self.heirs.clear();
        self.heirs.resize(self.current.len(), 0);
        for (index, branch) in self.planned.iter().enumerate() {
            if let Some(MixId(parent)) = branch.parent.filter(|_| branch.leader == index) {
                self.heirs[parent] += 1;
            }
        }
        let branches = self.planned.iter_mut().enumerate();
        for (_, branch) in branches.filter(|(index, branch)| branch.leader == *index) {
            branch.mix = match branch.parent {
                None => Some(EncodedMix::new(self.specs.values[branch.spec].tier)),
                Some(MixId(parent)) => {
                    self.heirs[parent] -= 1;
                    let mix = &mut self.current[parent].mix;
                    if self.heirs[parent] == 0 { mix.take() } else { mix.clone() }
                }
            };
        }
    }
}

impl Branch {
    /// Whether this duplicate's listeners can move now without hearing it.
    fn may_end(&self) -> bool {
        let wanted = WANTED_DIP * (1.0 - self.waited as f32 / MAX_WAIT as f32);
        self.waited >= MIN_WAIT && self.mix.as_ref().is_none_or(|mix| mix.dip() >= wanted)
    }
}

impl Index<MixId> for MixPool {
    type Output = EncodedMix;

    fn index(&self, MixId(branch): MixId) -> &EncodedMix {
        let leader = &self.current[self.current[branch].leader];
        leader.mix.as_ref().expect("a leader has an encoder")
    }
}

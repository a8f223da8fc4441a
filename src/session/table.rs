//! The sources of a session, in the order in which they came.

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};

use super::source::Source;
use crate::base::time::Time;
use crate::wire::rtp::Ssrc;

/// It reads as a slice of sources, and finds one by its SSRC in constant time.
pub(crate) struct SourceTable<S> {
    sources: Vec<Source<S>>,
    indices: HashMap<Ssrc, usize>,
}

impl<S> SourceTable<S> {
    pub fn get(&self, ssrc: Ssrc) -> Option<&Source<S>> {
        Some(&self.sources[*self.indices.get(&ssrc)?])
    }

    pub fn get_mut(&mut self, ssrc: Ssrc) -> Option<&mut Source<S>> {
        Some(&mut self.sources[*self.indices.get(&ssrc)?])
    }

    pub fn get_or_insert(
        &mut self,
        now: Time,
        ssrc: Ssrc,
        state: impl FnOnce() -> S,
    ) -> &mut Source<S> {
        let index = *self.indices.entry(ssrc).or_insert_with(|| {
            self.sources.push(Source::new(now, ssrc, state()));
            self.sources.len() - 1
        });
        &mut self.sources[index]
    }

    pub fn remove(&mut self, ssrc: Ssrc) -> Option<Source<S>> {
        let removed = self.indices.remove(&ssrc)?;
        self.indices.values_mut().for_each(|index| *index -= usize::from(*index > removed));
        Some(self.sources.remove(removed))
    }

    pub fn take_all(&mut self) -> Vec<Source<S>> {
        std::mem::take(self).sources
    }

    /// The sources that have not said BYE.
    pub fn present(&self) -> impl Iterator<Item = &Source<S>> + Clone {
        self.sources.iter().filter(|source| source.left.is_none())
    }
}

impl SourceTable<()> {
    /// Makes this SSRC the only source, and returns it.
    pub fn keep_only(&mut self, now: Time, ssrc: Ssrc) -> &mut Source<()> {
        if self.first().is_some_and(|source| source.ssrc != ssrc) {
            self.take_all();
        }
        self.get_or_insert(now, ssrc, || ())
    }
}

impl<S> Default for SourceTable<S> {
    fn default() -> Self {
        Self { sources: Vec::new(), indices: HashMap::new() }
    }
}

impl<S> Deref for SourceTable<S> {
    type Target = [Source<S>];

    fn deref(&self) -> &Self::Target {
        &self.sources
    }
}

impl<S> DerefMut for SourceTable<S> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.sources
    }
}

//! The subjects that have messages, each with a small integer id.

use alloc::vec::Vec;
use core::hash::BuildHasher;

use foldhash::fast::FixedState;
use serde::{Deserialize, Serialize};

use super::names::Names;
use super::sorted::SortedSubjects;
use crate::store::{Filter, ShardedTable};

/// How many subjects are sampled to estimate whether a filter matches few subjects.
const SAMPLE: usize = 32;

/// The first sequence, last sequence and message count of one subject.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SubjectState {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) count: u64,
}

#[derive(Debug, Clone)]
pub(super) struct Subjects {
    names: Names,
    /// The state of each id. A count of 0 marks a free id.
    states: Vec<SubjectState>,
    free: Vec<u32>,
    ids: ShardedTable<u32>,
    hasher: FixedState,
    /// Built for the first filter that matches few subjects, and maintained from then on.
    pub(super) sorted: Option<SortedSubjects>,
}

impl Subjects {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            names: Names::default(),
            states: Vec::new(),
            free: Vec::new(),
            ids: ShardedTable::default(),
            hasher: FixedState::with_seed(seed),
            sorted: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ids.len()
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<u32> {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        self.ids.find(self.hasher.hash_one(name), |&id| self.name(id) == name).copied()
    }

    /// Adds a new subject, and returns its id.
    pub(super) fn insert(&mut self, name: &[u8], state: SubjectState) -> u32 {
        let Some(id) = self.free.pop() else { return self.push(name, state) };
        self.names.set(id, name);
        self.states[id as usize] = state;
        self.add_to_lookups(id);
        id
    }

    /// Adds a subject under the next id, and returns that id. With a count of 0, as in an index
    /// snapshot, the id is added as a free one.
    pub(super) fn push(&mut self, name: &[u8], state: SubjectState) -> u32 {
        let id = self.states.len() as u32;
        self.names.set(id, name);
        self.states.push(state);
        match state.count {
            0 => self.free.push(id),
            _ => self.add_to_lookups(id),
        }
        id
    }

    /// Reserves capacity for `count` more ids.
    pub(super) fn reserve(&mut self, count: usize) {
        self.states.reserve(count);
    }

    /// One past the highest id.
    pub(super) fn id_limit(&self) -> u32 {
        self.states.len() as u32
    }

    pub(super) fn remove(&mut self, id: u32) {
        let Self { names, ids, hasher, sorted, .. } = self;
        let hash_of = |&id: &u32| hasher.hash_one(names.get(id));
        ids.remove(hash_of(&id), |&other| other == id, hash_of)
            .expect("a live subject is in the hash table");
        if let Some(sorted) = sorted {
            sorted.remove(id, |id| names.get(id));
        }
        names.set(id, b"");
        self.states[id as usize] = SubjectState::default();
        self.free.push(id);
    }

    #[inline]
    pub(super) fn name(&self, id: u32) -> &[u8] {
        self.names.get(id)
    }

    #[inline]
    pub(super) fn state(&self, id: u32) -> SubjectState {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        self.states[id as usize]
    }

    #[inline]
    pub(super) fn state_mut(&mut self, id: u32) -> &mut SubjectState {
        &mut self.states[id as usize]
    }

    /// The ids of the subjects that `filter` may match, each once. May include free ids.
    pub(super) fn candidates(&self, filter: &Filter) -> impl Iterator<Item = u32> {
        let is_narrow =
            filter.prefixes().next().is_none() || self.sorted.is_some() && self.is_narrow(filter);
        let narrow = is_narrow.then(|| {
            let listed = filter.literals().iter().filter(|name| !filter.has_prefix_of(name));
            let with_prefix = self.sorted.iter().flat_map(|sorted| {
                filter.prefixes().flat_map(|prefix| sorted.with_prefix(prefix, |id| self.name(id)))
            });
            listed.filter_map(|name| self.find(name)).chain(with_prefix)
        });
        narrow.into_iter().flatten().chain(0..if is_narrow { 0 } else { self.id_limit() })
    }

    /// Whether searches with `filter` would be faster with the sorted list, which is not built yet.
    pub(super) fn needs_sorted(&self, filter: &Filter) -> bool {
        self.sorted.is_none() && filter.prefixes().next().is_some() && self.is_narrow(filter)
    }

    pub(super) fn sort(&self) -> SortedSubjects {
        let ids = (0..self.id_limit()).filter(|&id| self.state(id).count > 0);
        SortedSubjects::new(ids.map(|id| (self.name(id), id)))
    }

    /// Whether few subjects have one of the filter's prefixes. Scanning all subjects is much faster
    /// than random access to a large share of them.
    fn is_narrow(&self, filter: &Filter) -> bool {
        let sample = (0..self.id_limit()).step_by(self.states.len() / SAMPLE + 1);
        let hits = sample.filter(|&id| filter.has_prefix_of(self.name(id)));
        self.len() > 2 * SAMPLE && hits.count() <= SAMPLE / 8
    }

    fn add_to_lookups(&mut self, id: u32) {
        let Self { names, ids, hasher, sorted, .. } = self;
        ids.insert(id, |&id| hasher.hash_one(names.get(id)));
        if let Some(sorted) = sorted {
            sorted.insert(id, |id| names.get(id));
        }
    }
}

//! The subjects that have messages, each with a small integer id.

use alloc::vec::Vec;
use core::cell::OnceCell;
use core::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::sorted::SortedSubjects;
use crate::store::Filter;

/// How many subjects are sampled to estimate whether a filter matches few subjects.
const SAMPLE: usize = 32;

/// The first sequence, last sequence and message count of one subject.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SubjectState {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) count: u64,
}

#[derive(Debug)]
struct Slot {
    /// The name's offset in [`Subjects::names`] in the high bits, and its length in the low 16.
    name: u64,
    /// A count of 0 marks a free slot.
    state: SubjectState,
}

impl Slot {
    fn new(name: &[u8], state: SubjectState, names: &mut Vec<u8>) -> Self {
        let slot = Self { name: (names.len() as u64) << 16 | name.len() as u64, state };
        names.extend_from_slice(name);
        slot
    }

    #[inline]
    fn name<'n>(&self, names: &'n [u8]) -> &'n [u8] {
        &names[(self.name >> 16) as usize..][..usize::from(self.name as u16)]
    }
}

/// All names share one buffer, because an allocation per name would double their memory use.
#[derive(Debug)]
pub(super) struct Subjects {
    slots: Vec<Slot>,
    free: Vec<u32>,
    names: Vec<u8>,
    /// How many bytes of `names` belong to removed subjects.
    dead_bytes: usize,
    ids: HashTable<u32>,
    hasher: FixedState,
    /// Built for the first filter that matches few subjects, and maintained from then on.
    sorted: OnceCell<SortedSubjects>,
}

impl Subjects {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            names: Vec::new(),
            dead_bytes: 0,
            ids: HashTable::new(),
            hasher: FixedState::with_seed(seed),
            sorted: OnceCell::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ids.len()
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<u32> {
        self.ids.find(self.hasher.hash_one(name), |&id| self.name(id) == name).copied()
    }

    /// Adds a new subject, and returns its id.
    pub(super) fn insert(&mut self, name: &[u8], state: SubjectState) -> u32 {
        let slot = Slot::new(name, state, &mut self.names);
        let id = self.free.pop().unwrap_or(self.slots.len() as u32);
        match self.slots.get_mut(id as usize) {
            Some(reused) => *reused = slot,
            None => self.slots.push(slot),
        }
        self.add_to_lookups(id);
        id
    }

    /// Appends a slot from an index snapshot, whether used or free, under the next id.
    pub(super) fn restore(&mut self, name: &[u8], state: SubjectState) {
        let id = self.slots.len() as u32;
        self.slots.push(Slot::new(name, state, &mut self.names));
        if state.count == 0 { self.free.push(id) } else { self.add_to_lookups(id) }
    }

    /// Reserves capacity for `count` subjects. The table must be empty.
    pub(super) fn reserve(&mut self, count: usize) {
        self.slots.reserve(count);
        self.ids = HashTable::with_capacity(count);
    }

    /// One past the highest id.
    pub(super) fn id_limit(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn remove(&mut self, id: u32) {
        let hash = self.hasher.hash_one(self.name(id));
        self.ids
            .find_entry(hash, |&other| other == id)
            .expect("a live subject is in the hash table")
            .remove();
        if let Some(sorted) = self.sorted.get_mut() {
            sorted.remove(id, |id| self.slots[id as usize].name(&self.names));
        }
        self.dead_bytes += self.name(id).len();
        self.slots[id as usize] = Slot { name: 0, state: SubjectState::default() };
        self.free.push(id);
        if self.dead_bytes > self.names.len() / 2 + self.slots.len() + 1024 {
            self.compact_names();
        }
    }

    #[inline]
    pub(super) fn name(&self, id: u32) -> &[u8] {
        self.slots[id as usize].name(&self.names)
    }

    #[inline]
    pub(super) fn state(&self, id: u32) -> SubjectState {
        self.slots[id as usize].state
    }

    #[inline]
    pub(super) fn state_mut(&mut self, id: u32) -> &mut SubjectState {
        &mut self.slots[id as usize].state
    }

    /// The subjects that `filter` may match, each once.
    pub(super) fn candidates(&self, filter: &Filter) -> impl Iterator<Item = u32> {
        let prefixes = filter.prefixes();
        let has_prefix = {
            let prefixes = prefixes.clone();
            move |name: &[u8]| prefixes.clone().any(|prefix| name.starts_with(prefix))
        };
        // Scanning all slots is much faster than random access to a large share of them.
        let is_narrow = prefixes.clone().next().is_none() || {
            let sample = self.slots.iter().step_by(self.slots.len() / SAMPLE + 1);
            let hits = sample.filter(|slot| has_prefix(slot.name(&self.names)));
            self.len() > 2 * SAMPLE && hits.count() <= SAMPLE / 8
        };
        let narrow = is_narrow.then(|| {
            let listed = filter.literals().iter().filter(move |name| !has_prefix(name));
            let with_prefix =
                prefixes.flat_map(|prefix| self.sorted().with_prefix(prefix, |id| self.name(id)));
            listed.filter_map(|name| self.find(name)).chain(with_prefix)
        });
        narrow.into_iter().flatten().chain((!is_narrow).then(|| self.ids()).into_iter().flatten())
    }

    fn sorted(&self) -> &SortedSubjects {
        self.sorted.get_or_init(|| SortedSubjects::new(self.ids().map(|id| (self.name(id), id))))
    }

    fn ids(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.slots).filter(|(_, slot)| slot.state.count > 0).map(|(id, _)| id)
    }

    fn add_to_lookups(&mut self, id: u32) {
        let Self { slots, names, ids, hasher, sorted, .. } = self;
        let hash_of = |&id: &u32| hasher.hash_one(slots[id as usize].name(names));
        ids.insert_unique(hash_of(&id), id, hash_of);
        if let Some(sorted) = sorted.get_mut() {
            sorted.insert(id, |id| slots[id as usize].name(names));
        }
    }

    fn compact_names(&mut self) {
        let mut names = Vec::with_capacity(self.names.len() - self.dead_bytes);
        for slot in &mut self.slots {
            *slot = Slot::new(slot.name(&self.names), slot.state, &mut names);
        }
        (self.names, self.dead_bytes) = (names, 0);
    }
}

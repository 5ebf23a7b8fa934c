use core::hash::BuildHasher;
use core::ops::{Index, IndexMut};

use foldhash::fast::FixedState;
use slab::Slab;
use smallvec::SmallVec;

use super::trie::Trie;
use super::{has_empty_token, has_wildcard};
use crate::types::IncrementalTable;

/// Identifies a pattern in a [`SubjectMap`]. A key may be reused after its pattern is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key(u32);

impl Key {
    /// The slot in which [`SubjectMap::in_slot`] finds the pattern.
    pub(crate) fn slot(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug)]
struct Entry<T> {
    pattern: SmallVec<[u8; 24]>,
    value: T,
}

/// A map from subject patterns to values, which finds the patterns that match a subject.
///
/// Literal patterns are in a hash table and only wildcard patterns in the trie, so a lookup is
/// cheap enough to need no cache.
#[derive(Debug)]
pub(crate) struct SubjectMap<T> {
    entries: Slab<Entry<T>>,
    literals: IncrementalTable<Key>,
    wildcards: Trie,
    hasher: FixedState,
}

impl<T> SubjectMap<T> {
    pub(crate) fn new(seed: u64) -> Self {
        Self::with_hasher(FixedState::with_seed(seed))
    }

    fn with_hasher(hasher: FixedState) -> Self {
        let wildcards = Trie::new(hasher.clone());
        Self { entries: Slab::new(), literals: IncrementalTable::default(), wildcards, hasher }
    }

    /// The key of a valid `pattern`, which is added with a default value if it is new.
    pub(crate) fn entry(&mut self, pattern: &[u8]) -> Key
    where
        T: Default,
    {
        let new_key = Key(self.entries.vacant_key() as u32);
        let key = if has_wildcard(pattern) {
            self.wildcards.get_or_insert(pattern, new_key)
        } else {
            let (entries, hasher) = (&self.entries, &self.hasher);
            let pattern_of = |key: &Key| &*entries[key.0 as usize].pattern;
            let hash = hasher.hash_one(pattern);
            self.literals.find(hash, |key| pattern_of(key) == pattern).unwrap_or_else(|| {
                self.literals.insert_unique(hash, new_key, |key| hasher.hash_one(pattern_of(key)));
                new_key
            })
        };
        if key == new_key {
            self.entries
                .insert(Entry { pattern: SmallVec::from_slice(pattern), value: T::default() });
        }
        key
    }

    pub(crate) fn remove(&mut self, key: Key) -> T {
        let Entry { pattern, value } = self.entries.remove(key.0 as usize);
        let hash = self.hasher.hash_one(&*pattern);
        if !self.literals.remove(hash, key) {
            self.wildcards.remove(&pattern);
        }
        value
    }

    /// Removes every pattern, and frees the memory.
    pub(crate) fn clear(&mut self) {
        *self = Self::with_hasher(self.hasher.clone());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn pattern(&self, key: Key) -> &[u8] {
        &self.entries[key.0 as usize].pattern
    }

    /// The end of the slots that may hold a pattern. A pattern never changes its slot, so a pass
    /// over the slots can be paused.
    pub(crate) fn slot_count(&self) -> usize {
        self.entries.capacity()
    }

    pub(crate) fn in_slot(&self, slot: usize) -> Option<(Key, &T)> {
        Some((Key(slot as u32), &self.entries.get(slot)?.value))
    }

    /// Calls `found` with the value of each pattern that matches `subject`.
    #[inline]
    pub(crate) fn matching<'m>(&'m self, subject: &[u8], mut found: impl FnMut(&'m T)) {
        if !self.literals.is_empty() {
            let hash = self.hasher.hash_one(subject);
            if let Some(key) = self.literals.find(hash, |&key| self.pattern(key) == subject) {
                found(&self[key]);
            }
        }
        // Most subjects match no wildcard, so check for empty tokens only after a match.
        let mut well_formed = None;
        self.wildcards.matching(subject, |key| {
            if *well_formed.get_or_insert_with(|| !has_empty_token(subject)) {
                found(&self[key]);
            }
        });
    }
}

impl<T> Index<Key> for SubjectMap<T> {
    type Output = T;

    fn index(&self, key: Key) -> &T {
        &self.entries[key.0 as usize].value
    }
}

impl<T> IndexMut<Key> for SubjectMap<T> {
    fn index_mut(&mut self, key: Key) -> &mut T {
        &mut self.entries[key.0 as usize].value
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;
    use crate::subject::matches;

    fn subject(rng: &mut fastrand::Rng, words: &[&str]) -> Vec<u8> {
        let tokens: Vec<_> =
            (0..rng.usize(1..5)).map(|_| words[rng.usize(..words.len())]).collect();
        tokens.join(".").into_bytes()
    }

    #[test]
    fn agrees_with_the_plain_matcher_and_ends_empty() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut map = SubjectMap::<Vec<u8>>::new(1);
        let mut keys = Vec::new();
        for _ in 0..20_000 {
            let pattern = subject(&mut rng, &["a", "b", "*", ">"]);
            if crate::subject::is_valid(&pattern) {
                let key = map.entry(&pattern);
                if map[key].is_empty() {
                    map[key] = pattern;
                    keys.push(key);
                }
            }
            if rng.usize(..60) < keys.len() {
                map.remove(keys.swap_remove(rng.usize(..keys.len())));
            }
            let published = subject(&mut rng, &["a", "b", "a", "b", "c", "*", ">", ""]);
            let mut found = Vec::new();
            map.matching(&published, |pattern| found.push(pattern));
            let all = keys.iter().map(|&key| &map[key]);
            let mut expected: Vec<_> = all.filter(|pattern| matches(pattern, &published)).collect();
            found.sort();
            expected.sort();
            assert_eq!(found, expected, "{}", published.escape_ascii());
        }
        keys.into_iter().for_each(|key| drop(map.remove(key)));
        assert!(map.is_empty() && map.wildcards.is_empty() && map.literals.is_empty());
        map.clear();
        assert_eq!((map.entries.capacity(), map.literals.bucket_count()), (0, 1));
    }

    #[test]
    fn a_very_deep_pattern_needs_no_deep_stack() {
        let mut map = SubjectMap::<()>::new(1);
        let key = map.entry(("*.".repeat(200_000) + "*").as_bytes());
        let mut hits = 0;
        map.matching(("a.".repeat(200_000) + "a").as_bytes(), |()| hits += 1);
        assert_eq!(hits, 1);
        map.remove(key);
        assert!(map.is_empty() && map.wildcards.is_empty());
    }
}

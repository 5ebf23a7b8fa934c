//! A hash table that grows a little at each insertion, since rehashing a million entries at once
//! would hold the write lock for tens of milliseconds.

use alloc::boxed::Box;
use core::mem;

use hashbrown::HashTable;

/// Up to this many buckets, a table is rehashed at once.
const MAX_REHASHED_AT_ONCE: usize = 4096;

/// The buckets of the old table that each insertion empties.
const MOVED_PER_INSERT: usize = 16;

/// A [`HashTable`] of small keys, with incremental rehashing.
#[derive(Debug)]
pub(crate) struct IncrementalTable<T> {
    current: HashTable<T>,
    old: Option<Box<OldTable<T>>>,
}

/// A table that became full, and whose entries are being moved.
#[derive(Debug)]
struct OldTable<T> {
    table: HashTable<T>,
    next_bucket: usize,
}

impl<T> Default for IncrementalTable<T> {
    fn default() -> Self {
        Self { current: HashTable::new(), old: None }
    }
}

impl<T: Copy + PartialEq> IncrementalTable<T> {
    fn tables(&self) -> impl Iterator<Item = &HashTable<T>> {
        [&self.current].into_iter().chain(self.old.as_ref().map(|old| &old.table))
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.current.len() + self.old.as_ref().map_or(0, |old| old.table.len())
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.current.is_empty() && self.old.is_none()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = T> {
        self.tables().flatten().copied()
    }

    #[inline(always)]
    pub(crate) fn find(&self, hash: u64, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
        match self.current.find(hash, &is_wanted) {
            Some(found) => Some(*found),
            None => self.old.as_ref()?.find(hash, is_wanted),
        }
    }

    /// Adds a value that is not in the table. `hash_of` gives the hash of any other value.
    pub(crate) fn insert_unique(&mut self, hash: u64, value: T, hash_of: impl Fn(&T) -> u64) {
        let (len, buckets) = (self.current.len(), self.current.num_buckets());
        if len == self.current.capacity() && buckets > MAX_REHASHED_AT_ONCE && self.old.is_none() {
            // Removals may have left the table full of tombstones and nearly empty. The new table
            // must still have room for the insertions that it takes to move every bucket.
            let larger = HashTable::with_capacity(len + len.max(2 * buckets / MOVED_PER_INSERT));
            let table = mem::replace(&mut self.current, larger);
            self.old = Some(Box::new(OldTable { table, next_bucket: 0 }));
        }
        if let Some(old) = &mut self.old {
            for bucket in old.next_bucket..old.next_bucket + MOVED_PER_INSERT {
                if let Ok(entry) = old.table.get_bucket_entry(bucket) {
                    let (moved, _) = entry.remove();
                    self.current.insert_unique(hash_of(&moved), moved, &hash_of);
                }
            }
            old.next_bucket += MOVED_PER_INSERT;
            self.old.take_if(|old| old.table.is_empty());
        }
        self.current.insert_unique(hash, value, hash_of);
    }

    /// Returns whether `value` was in the table.
    pub(crate) fn remove(&mut self, hash: u64, value: T) -> bool {
        let remove_from = |table: &mut HashTable<T>| {
            table.find_entry(hash, |other| *other == value).map(|entry| entry.remove()).is_ok()
        };
        let is_removed = remove_from(&mut self.current)
            || self.old.as_mut().is_some_and(|old| remove_from(&mut old.table));
        self.old.take_if(|old| old.table.is_empty());
        is_removed
    }

    /// The end of the buckets for [`in_bucket`](Self::in_bucket). At least one.
    pub(crate) fn bucket_count(&self) -> usize {
        self.tables().map(HashTable::num_buckets).sum()
    }

    /// The value in a bucket. Only an insertion moves values to other buckets.
    pub(crate) fn in_bucket(&self, bucket: usize) -> Option<T> {
        match bucket.checked_sub(self.current.num_buckets()) {
            None => self.current.get_bucket(bucket).copied(),
            Some(bucket) => self.old.as_ref()?.table.get_bucket(bucket).copied(),
        }
    }
}

impl<T: Copy> OldTable<T> {
    #[cold]
    fn find(&self, hash: u64, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
        self.table.find(hash, is_wanted).copied()
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;
    use core::cell::Cell;

    use super::*;

    fn hash(value: u32) -> u64 {
        u64::from(value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
    }

    #[test]
    fn a_large_table_rehashes_few_entries_per_insertion_and_loses_none() {
        let (mut table, mut expected) = (IncrementalTable::default(), BTreeSet::new());
        let (mut rng, mut saw_old_table) = (fastrand::Rng::with_seed(1), false);
        // Values are toggled, so the table first grows and then fills with tombstones.
        for _ in 0..300_000 {
            let value = rng.u32(..56_000);
            let was_present = expected.remove(&value);
            assert_eq!(table.find(hash(value), |&it| it == value).is_some(), was_present);
            assert_eq!(table.remove(hash(value), value), was_present);
            if !was_present {
                let (is_large, rehashed) =
                    (table.bucket_count() > MAX_REHASHED_AT_ONCE, Cell::new(0));
                table.insert_unique(hash(value), value, |&other| {
                    rehashed.set(rehashed.get() + 1);
                    hash(other)
                });
                expected.insert(value);
                assert!(!is_large || rehashed.get() <= MOVED_PER_INSERT);
            }
            assert_eq!(table.len(), expected.len());
            if table.old.is_some() && !mem::replace(&mut saw_old_table, true) {
                let by_bucket = (0..table.bucket_count()).filter_map(|at| table.in_bucket(at));
                assert_eq!(by_bucket.collect::<BTreeSet<_>>(), expected);
                assert_eq!(table.iter().collect::<BTreeSet<_>>(), expected);
            }
        }
        assert!(saw_old_table);
    }
}

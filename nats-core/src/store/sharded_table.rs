//! A hash table that never rehashes more than a small part of its entries at once.

use alloc::vec::Vec;

use hashbrown::HashTable;

/// A table with this many entries is split into [`SHARDS`] tables, which then grow separately.
const SPLIT_AT: usize = if cfg!(test) { 64 } else { 7 << 10 };
const SHARDS: usize = if cfg!(test) { 8 } else { 1024 };

/// As with [`HashTable`], the caller supplies hashes and comparisons.
#[derive(Debug, Clone)]
pub(crate) struct ShardedTable<T> {
    /// No table, one table, or [`SHARDS`] tables.
    shards: Vec<HashTable<T>>,
    len: usize,
}

impl<T> Default for ShardedTable<T> {
    fn default() -> Self {
        Self { shards: Vec::new(), len: 0 }
    }
}

impl<T> ShardedTable<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn find(&self, hash: u64, is_equal: impl FnMut(&T) -> bool) -> Option<&T> {
        self.shards.get(self.shard_of(hash))?.find(hash, is_equal)
    }

    /// Adds `value`, which must not be in the table.
    pub(crate) fn insert(&mut self, value: T, hash_of: impl Fn(&T) -> u64) {
        if self.shards.is_empty() {
            self.shards = [HashTable::new()].into();
        } else if self.shards.len() == 1 && self.len >= SPLIT_AT {
            let whole = core::mem::take(self).shards;
            self.shards.resize_with(SHARDS, HashTable::new);
            whole.into_iter().flatten().for_each(|value| self.add(value, &hash_of));
        }
        self.add(value, &hash_of);
    }

    /// Removes an entry, and shrinks its shard if that is mostly empty.
    pub(crate) fn remove(
        &mut self,
        hash: u64,
        is_equal: impl FnMut(&T) -> bool,
        hash_of: impl Fn(&T) -> u64,
    ) -> Option<T> {
        let at = self.shard_of(hash);
        let shard = self.shards.get_mut(at)?;
        let (value, _) = shard.find_entry(hash, is_equal).ok()?.remove();
        if shard.capacity() > 8 * shard.len() + 32 {
            shard.shrink_to(2 * shard.len(), hash_of);
        }
        self.len -= 1;
        Some(value)
    }

    fn add(&mut self, value: T, hash_of: &impl Fn(&T) -> u64) {
        let hash = hash_of(&value);
        let at = self.shard_of(hash);
        self.shards[at].insert_unique(hash, value, hash_of);
        self.len += 1;
    }

    /// Uses the middle bits of the hash, because each shard uses the lowest and the highest.
    #[inline]
    fn shard_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & self.shards.len().saturating_sub(1)
    }
}

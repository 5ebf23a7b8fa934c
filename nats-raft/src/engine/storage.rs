//! The entries in memory, as raft-rs reads them.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use raft::prelude::{Entry, RaftState, Snapshot};
use raft::{Error, GetEntriesContext, Result, Storage, StorageError};

use crate::Position;

#[derive(Debug)]
pub(super) struct MemoryLog {
    initial: RaftState,
    pub(super) base: Position,
    entries: VecDeque<Entry>,
    pub(super) size: usize,
}

fn size_of_entry(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len()
}

impl MemoryLog {
    pub(super) fn new(initial: RaftState, base: Position) -> Self {
        Self { initial, base, entries: VecDeque::new(), size: 0 }
    }

    pub(super) fn get(&self, index: u64) -> Option<&Entry> {
        self.entries.get(usize::try_from(index.checked_sub(self.base.index + 1)?).ok()?)
    }

    /// Adds an entry, in place of all from its index on.
    pub(super) fn push(&mut self, entry: Entry) {
        while let Some(replaced) = self.entries.pop_back_if(|last| last.index >= entry.index) {
            self.size -= size_of_entry(&replaced);
        }
        self.size += size_of_entry(&entry);
        self.entries.push_back(entry);
    }

    /// Frees the first entry.
    pub(super) fn pop(&mut self) {
        if let Some(entry) = self.entries.pop_front() {
            self.size -= size_of_entry(&entry);
            self.base = Position { index: entry.index, term: entry.term };
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(2);
        }
    }
}

impl Storage for MemoryLog {
    fn initial_state(&self) -> Result<RaftState> {
        Ok(self.initial.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> Result<Vec<Entry>> {
        if low <= self.base.index {
            return Err(Error::Store(StorageError::Compacted));
        }
        let (max_size, mut size) = (max_size.into().unwrap_or(u64::MAX), 0);
        let entries = (low..high).map_while(|index| self.get(index)).take_while(|entry| {
            size += entry.data.len() as u64;
            entry.index == low || size <= max_size
        });
        Ok(entries.cloned().collect())
    }

    fn term(&self, index: u64) -> Result<u64> {
        match self.get(index) {
            Some(entry) => Ok(entry.term),
            None if index == self.base.index => Ok(self.base.term),
            None if index < self.base.index => Err(Error::Store(StorageError::Compacted)),
            None => Err(Error::Store(StorageError::Unavailable)),
        }
    }

    fn first_index(&self) -> Result<u64> {
        Ok(self.base.index + 1)
    }

    fn last_index(&self) -> Result<u64> {
        Ok(self.base.index + self.entries.len() as u64)
    }

    /// The node's owner transfers snapshots. See [`Progress`](crate::Progress).
    fn snapshot(&self, _: u64, _: u64) -> Result<Snapshot> {
        Err(Error::Store(StorageError::SnapshotTemporarilyUnavailable))
    }
}

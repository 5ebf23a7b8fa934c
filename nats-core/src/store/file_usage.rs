//! How much of each segment file is live, and so which files to delete or rewrite.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use super::replica::Replicas;
use super::stream::LiveSegment;

/// Sizes are totals of [`Storage::size_of`](super::Storage::size_of).
#[derive(Debug, Clone, Copy)]
struct Usage {
    written: u64,
    live: u64,
}

/// An empty file may be deleted only once the removals that emptied it are durable. So its number
/// moves through the sets below, with the commit that has those removals.
#[derive(Debug, Default)]
pub(super) struct FileUsage {
    by_number: BTreeMap<u64, Usage>,
    /// The total of [`Usage::written`].
    pub(super) written: u64,
    emptied: BTreeSet<u64>,
    /// Files that a leader may have emptied with entries that are not applied yet.
    replicating: BTreeSet<u64>,
    syncing: BTreeSet<u64>,
    deletable: BTreeSet<u64>,
    /// Files that are not deleted before a checkpoint has copied and rewritten them.
    pub(super) damaged: BTreeSet<u64>,
}

impl FileUsage {
    /// Adds a file, of which `live` bytes are in use.
    pub(super) fn insert(&mut self, number: u64, written: u64, live: u64) {
        self.by_number.insert(number, Usage { written, live });
        self.written += written;
        self.check_if_empty(number);
    }

    pub(super) fn numbers(&self) -> BTreeSet<u64> {
        self.by_number.keys().copied().collect()
    }

    pub(super) fn contains(&self, number: u64) -> bool {
        self.by_number.contains_key(&number)
    }

    /// The live bytes of each file, by number.
    #[cfg(test)]
    pub(super) fn live(&self) -> BTreeMap<u64, u64> {
        self.by_number.iter().map(|(&number, usage)| (number, usage.live)).collect()
    }

    /// Counts the live bytes of a stream that has been loaded.
    pub(super) fn acquire(&mut self, segments: &[LiveSegment]) {
        for LiveSegment { segment, live, .. } in segments.iter().filter(|it| it.live > 0) {
            let usage = self.by_number.get_mut(&segment.number);
            usage.expect("a file with live messages has not been deleted").live += live;
            for empty in
                [&mut self.emptied, &mut self.replicating, &mut self.syncing, &mut self.deletable]
            {
                empty.remove(&segment.number);
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self, number: u64, bytes: u64) {
        if let Some(usage) = self.by_number.get_mut(&number).filter(|_| bytes > 0) {
            usage.live -= bytes;
            if usage.live == 0 {
                self.emptied.insert(number);
            }
        }
    }

    pub(super) fn release_all(&mut self, segments: &mut [LiveSegment]) {
        for LiveSegment { segment, live, .. } in segments {
            self.release(segment.number, mem::take(live));
        }
    }

    /// Forgets a file that is not on disk, unless it should be. The catalog still names a file that
    /// a commit since has emptied, and a checkpoint must not take that for damage.
    pub(super) fn forget_deleted(&mut self, number: u64) {
        if !self.damaged.contains(&number) && self.emptied.remove(&number) {
            self.written -= self.by_number.remove(&number).map_or(0, |usage| usage.written);
        }
    }

    /// Ends the protection of a damaged file, which a checkpoint has rewritten.
    pub(super) fn end_damage(&mut self, number: u64) {
        if self.damaged.remove(&number) {
            self.check_if_empty(number);
        }
    }

    /// Whether a file is waiting for the next commit, which must then be synced.
    pub(super) fn awaits_sync(&self, replicas: &Replicas) -> bool {
        !self.emptied.is_empty() && replicas.ahead.is_empty()
            || !self.replicating.is_empty() && replicas.barrier.is_empty()
    }

    /// Makes the emptied files wait for the entries proposed so far, and not for later ones.
    pub(super) fn await_entries(&mut self, replicas: &mut Replicas) {
        if !self.emptied.is_empty() && self.replicating.is_empty() && !replicas.ahead.is_empty() {
            (self.replicating, replicas.barrier) =
                (mem::take(&mut self.emptied), replicas.ahead.clone());
        }
    }

    pub(super) fn start_commit(&mut self, replicas: &Replicas) {
        if replicas.ahead.is_empty() {
            self.syncing.append(&mut self.emptied);
        }
        if replicas.barrier.is_empty() {
            self.syncing.append(&mut self.replicating);
        }
    }

    pub(super) fn end_commit(&mut self, is_durable: bool) {
        let next = if is_durable { &mut self.deletable } else { &mut self.emptied };
        next.append(&mut self.syncing);
    }

    /// Whether a file can be deleted, or will be once the commit in progress has ended.
    pub(super) fn awaits_deletion(&self) -> bool {
        !(self.syncing.is_empty() && self.deletable.is_empty())
    }

    /// Whether an empty file has yet to be deleted.
    pub(super) fn has_empty_files(&self) -> bool {
        !(self.emptied.is_empty() && self.replicating.is_empty()) || self.awaits_deletion()
    }

    /// Forgets the files that may be deleted now, and returns their numbers.
    pub(super) fn take_deletable(&mut self) -> Vec<u64> {
        let numbers = mem::take(&mut self.deletable).into_iter();
        let numbers: Vec<_> = numbers.filter(|number| !self.damaged.contains(number)).collect();
        for number in &numbers {
            self.written -= self.by_number.remove(number).map_or(0, |usage| usage.written);
        }
        numbers
    }

    /// The number, live bytes and dead bytes of each file that is in use, but of which more than
    /// `dead_percent` is dead. The smallest live sizes come first.
    pub(super) fn sparse(&self, dead_percent: u64) -> Vec<(u64, u64, u64)> {
        let files =
            self.by_number.iter().map(|(&number, it)| (number, it.live, it.written - it.live));
        let is_sparse = |&(_, live, dead): &(u64, u64, u64)| {
            live > 0 && 100 * dead > dead_percent * (live + dead)
        };
        let mut sparse: Vec<_> = files.filter(is_sparse).collect();
        sparse.sort_by_key(|&(_, live, _)| live);
        sparse
    }

    /// The [`sparse`](Self::sparse) files whose live bytes fit in `budget`, and at least one.
    pub(super) fn cheapest_to_rewrite(&self, dead_percent: u64, budget: u64) -> BTreeSet<u64> {
        let mut total = 0;
        let fits = |&(at, (_, live, _)): &(usize, (u64, u64, u64))| {
            total += live;
            at == 0 || total <= budget
        };
        let files = self.sparse(dead_percent).into_iter().enumerate();
        files.take_while(fits).map(|(_, (number, ..))| number).collect()
    }

    fn check_if_empty(&mut self, number: u64) {
        if self.by_number.get(&number).is_some_and(|usage| usage.live == 0) {
            self.emptied.insert(number);
        }
    }
}

//! An ordered set of messages, which is not told when they are removed from the stream.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::{Bound, Deref, DerefMut};

use crate::jetstream::api::Retry;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::store::StreamId;

/// A set with fewer entries is not pruned.
const MIN_PRUNED: usize = 1024;

/// The most entries that are checked at once.
const MAX_CHECKED: usize = 1024;

/// Pairs of a key, such as a deadline, and a sequence. Whenever the set has doubled, the entries of
/// removed messages are pruned.
#[derive(Debug)]
pub(super) struct MessageSet<K> {
    entries: BTreeSet<(K, u64)>,
    /// The number of entries above which a pass starts.
    prune_at: usize,
    /// Where the current pass goes on, if there is one.
    position: Option<Bound<(K, u64)>>,
}

impl<K> Default for MessageSet<K> {
    fn default() -> Self {
        Self { entries: BTreeSet::new(), prune_at: MIN_PRUNED, position: None }
    }
}

impl<K> Deref for MessageSet<K> {
    type Target = BTreeSet<(K, u64)>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

impl<K> DerefMut for MessageSet<K> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.entries
    }
}

impl<K: Ord + Copy> MessageSet<K> {
    /// Prunes some entries if that is due. Fails if more are to be checked.
    #[inline]
    pub(super) fn prune(&mut self, stream: StreamId, cx: &mut Context) -> Result<(), Retry> {
        if self.position.is_some() || self.entries.len() > self.prune_at {
            let index = cx.store.index(stream);
            self.prune_some(|seq| index.contains(seq));
            cx.spend(budget::MESSAGE / 2 * MAX_CHECKED as u64);
        }
        self.position.map_or(Ok(()), |_| Err(Retry::NextTurn))
    }

    fn prune_some(&mut self, exists: impl Fn(u64) -> bool) {
        let range = (self.position.unwrap_or(Bound::Unbounded), Bound::Unbounded);
        let checked: Vec<_> = self.entries.range(range).take(MAX_CHECKED).copied().collect();
        checked.iter().filter(|(_, seq)| !exists(*seq)).for_each(|it| _ = self.entries.remove(it));
        self.position = checked.get(MAX_CHECKED - 1).copied().map(Bound::Excluded);
        if self.position.is_none() {
            self.prune_at = 2 * self.entries.len() + MIN_PRUNED;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_removes_exactly_the_missing_messages_in_bounded_slices() {
        let mut set = MessageSet::default();
        set.extend((0..10_000).map(|seq| (seq % 7, seq)));
        loop {
            let before = set.len();
            set.prune_some(|seq| seq % 10 == 0);
            assert!(before - set.len() <= MAX_CHECKED);
            if set.position.is_none() {
                break;
            }
        }
        assert!(set.iter().all(|(_, seq)| seq % 10 == 0));
        assert_eq!((set.len(), set.prune_at), (1000, 2000 + MIN_PRUNED));
    }
}

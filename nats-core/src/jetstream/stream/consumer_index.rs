//! Finds the consumers whose filters match a subject, at a cost independent of the other consumers.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use smallvec::SmallVec;

use crate::jetstream::keys::ConsumerKey;
use crate::store::Index;
use crate::subject::{Key, OverlapIndex, OverlapSearch, SubjectMap};

/// Each list of consumers is sorted.
#[derive(Debug)]
pub(super) struct ConsumerIndex {
    unfiltered: Vec<ConsumerKey>,
    filtered: SubjectMap<Vec<ConsumerKey>>,
    /// The patterns of `filtered`, for searches by another pattern.
    patterns: OverlapIndex<Key>,
    /// The last consumer that [`any_matching`](Self::any_matching) has found.
    last_found: ConsumerKey,
}

/// Whether `filters` match every subject, even a malformed one.
fn matches_all(filters: &[String]) -> bool {
    filters.is_empty() || filters.iter().any(|filter| filter == ">")
}

fn insert_sorted(list: &mut Vec<ConsumerKey>, consumer: ConsumerKey) {
    if let Err(position) = list.binary_search(&consumer) {
        list.insert(position, consumer);
    }
}

fn remove_sorted(list: &mut Vec<ConsumerKey>, consumer: ConsumerKey) {
    if let Ok(position) = list.binary_search(&consumer) {
        list.remove(position);
    }
}

impl ConsumerIndex {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            unfiltered: Vec::new(),
            filtered: SubjectMap::new(seed),
            patterns: OverlapIndex::default(),
            last_found: ConsumerKey::default(),
        }
    }

    pub(super) fn add(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if matches_all(filters) {
            return insert_sorted(&mut self.unfiltered, consumer);
        }
        for filter in filters {
            let entry = self.filtered.entry(filter.as_bytes());
            insert_sorted(&mut self.filtered[entry], consumer);
            self.patterns.insert(filter.as_bytes(), entry);
        }
    }

    pub(super) fn remove(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if matches_all(filters) {
            return remove_sorted(&mut self.unfiltered, consumer);
        }
        for filter in filters {
            let entry = self.filtered.entry(filter.as_bytes());
            remove_sorted(&mut self.filtered[entry], consumer);
            if self.filtered[entry].is_empty() {
                self.filtered.remove(entry);
                self.patterns.remove(filter.as_bytes());
            }
        }
    }

    /// The consumers that match every subject.
    pub(super) fn unfiltered(&self) -> &[ConsumerKey] {
        &self.unfiltered
    }

    /// One step of a search for the other consumers whose filters overlap a pattern. Returns false
    /// once the search has ended.
    pub(super) fn step(
        &self,
        search: &mut OverlapSearch,
        mut found: impl FnMut(&[ConsumerKey]),
    ) -> bool {
        search.step(&self.patterns, |&entry| found(&self.filtered[entry]))
    }

    /// Whether `is_wanted` holds for the consumers of a filter that overlaps `pattern`, and the
    /// steps of that search.
    pub(super) fn any_overlapping(
        &self,
        pattern: &str,
        is_wanted: impl Fn(&[ConsumerKey]) -> bool,
    ) -> (bool, usize) {
        self.patterns.any_overlapping(pattern.as_bytes(), |&entry| is_wanted(&self.filtered[entry]))
    }

    /// Whether `is_wanted` holds for a consumer whose filters match `subject`.
    ///
    /// The search starts at the consumer that was found last. Otherwise, when consumers acknowledge
    /// a message in turn, the search after each ack would pass all that are done.
    #[inline]
    pub(super) fn any_matching(
        &mut self,
        subject: &[u8],
        mut is_wanted: impl FnMut(ConsumerKey) -> bool,
    ) -> bool {
        let (start, mut found) = (self.last_found, None);
        let mut search = |list: &Vec<ConsumerKey>| {
            let (before, after) = list.split_at(list.partition_point(|&key| key < start));
            found =
                found.or_else(|| after.iter().chain(before).copied().find(|&key| is_wanted(key)));
        };
        search(&self.unfiltered);
        self.filtered.matching(subject, search);
        self.last_found = found.unwrap_or(start);
        found.is_some()
    }

    /// Sorts the live messages `seqs` by the consumers whose filters match them. Consumers with the
    /// same filter share the work.
    pub(super) fn affected_by(&self, seqs: &[u64], index: &Index) -> Affected {
        let mut affected = Affected::default();
        if seqs.is_empty() {
            return affected;
        }
        affected.add_list(&self.unfiltered).extend_from_slice(seqs);
        // A filter is identified by the address of its list of consumers.
        let mut lists = BTreeMap::new();
        for &seq in seqs.iter().take_while(|_| !self.filtered.is_empty()) {
            let Some(entry) = index.entry(seq) else { continue };
            self.filtered.matching(entry.subject, |consumers| {
                let list = *lists.entry(consumers.as_ptr()).or_insert_with(|| {
                    affected.add_list(consumers);
                    affected.lists.len() - 1
                });
                affected.lists[list].push(seq);
            });
        }
        affected
    }

    /// The consumers whose filters match `subject`, without duplicates.
    #[inline]
    pub(super) fn matching(&self, subject: &[u8]) -> SmallVec<[ConsumerKey; 16]> {
        let mut found = SmallVec::from_slice(&self.unfiltered);
        let mut patterns = 0;
        self.filtered.matching(subject, |consumers| {
            found.extend_from_slice(consumers);
            patterns += 1;
        });
        if patterns > 1 {
            found.sort_unstable();
            found.dedup();
        }
        found
    }
}

/// Lists of sequences, and the consumers that each list concerns.
#[derive(Debug, Default)]
pub(super) struct Affected {
    lists: Vec<Vec<u64>>,
    consumers: Vec<(ConsumerKey, usize)>,
}

impl Affected {
    fn add_list(&mut self, consumers: &[ConsumerKey]) -> &mut Vec<u64> {
        let list = self.lists.len();
        self.consumers.extend(consumers.iter().map(|&key| (key, list)));
        self.lists.push_mut(Vec::new())
    }

    /// Calls `visit` once for each consumer, with its sequences in order.
    pub(super) fn for_each(mut self, mut visit: impl FnMut(ConsumerKey, &[u64])) {
        self.consumers.sort_unstable();
        for lists in self.consumers.chunk_by(|one, other| one.0 == other.0) {
            if let &[(key, list)] = lists {
                visit(key, &self.lists[list]);
                continue;
            }
            let mut seqs: Vec<_> =
                lists.iter().flat_map(|&(_, list)| &self.lists[list]).copied().collect();
            seqs.sort_unstable();
            seqs.dedup();
            visit(lists[0].0, &seqs);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use core::iter;

    use super::*;

    fn keys(count: usize) -> Vec<ConsumerKey> {
        iter::successors(Some(ConsumerKey::default()), |key| Some(key.next())).take(count).collect()
    }

    #[test]
    fn search_by_pattern_finds_only_the_remaining_consumers_that_overlap() {
        let (mut index, keys) = (ConsumerIndex::new(1), keys(1000));
        let filters = |n: usize| [format!("orders.{}.*", n / 2)];
        (0..1000).for_each(|n| index.add(keys[n], &filters(n)));
        [14, 16, 17].into_iter().for_each(|n| index.remove(keys[n], &filters(n)));
        for (pattern, expected) in [("orders.6.>", 12..14), ("*.7.a", 15..16), ("orders.8.*", 0..0)]
        {
            let (mut search, mut found) = (OverlapSearch::new(pattern.as_bytes()), Vec::new());
            let steps =
                (0..).take_while(|_| index.step(&mut search, |it| found.extend_from_slice(it)));
            assert!(steps.count() < 20, "{pattern}");
            assert_eq!(found, keys[expected], "{pattern}");
        }
    }

    #[test]
    fn acks_in_turn_take_a_linear_number_of_checks() {
        let (mut index, keys) = (ConsumerIndex::new(1), keys(1000));
        keys.iter().for_each(|&key| index.add(key, &[]));
        let mut checks = 0;
        for &acked in &keys {
            let is_needed = index.any_matching(b"a", |key| {
                checks += 1;
                key > acked
            });
            assert_eq!(is_needed, acked != keys[999]);
        }
        assert!(checks <= 3 * keys.len(), "{checks}");
    }
}

//! Finds the consumers whose filters match a subject, at a cost independent of the other consumers.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use smallvec::SmallVec;

use crate::jetstream::keys::ConsumerKey;
use crate::store::Index;
use crate::subject::SubjectMap;

#[derive(Debug)]
pub(super) struct ConsumerIndex {
    unfiltered: Vec<ConsumerKey>,
    filtered: SubjectMap<Vec<ConsumerKey>>,
}

/// Whether `filters` match every subject, even a malformed one.
fn matches_all(filters: &[String]) -> bool {
    filters.is_empty() || filters.iter().any(|filter| filter == ">")
}

impl ConsumerIndex {
    pub(super) fn new(seed: u64) -> Self {
        Self { unfiltered: Vec::new(), filtered: SubjectMap::new(seed) }
    }

    pub(super) fn add(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if matches_all(filters) {
            return self.unfiltered.push(consumer);
        }
        for filter in filters {
            let entry = self.filtered.entry(filter.as_bytes());
            self.filtered[entry].push(consumer);
        }
    }

    pub(super) fn remove(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if matches_all(filters) {
            return self.unfiltered.retain(|&other| other != consumer);
        }
        for filter in filters {
            let entry = self.filtered.entry(filter.as_bytes());
            self.filtered[entry].retain(|&other| other != consumer);
            if self.filtered[entry].is_empty() {
                self.filtered.remove(entry);
            }
        }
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

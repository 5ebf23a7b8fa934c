//! Finds the consumers whose filters match a subject, at a cost independent of the other consumers.

use alloc::string::String;
use alloc::vec::Vec;

use smallvec::SmallVec;

use crate::jetstream::keys::ConsumerKey;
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

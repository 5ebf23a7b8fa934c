//! Which consumers want a subject, at a cost that does not grow with those that do not.

use alloc::string::String;
use alloc::vec::Vec;

use smallvec::SmallVec;

use crate::jetstream::address::ConsumerKey;
use crate::subject::SubjectMap;

#[derive(Debug)]
pub(super) struct Audience {
    unfiltered: Vec<ConsumerKey>,
    filtered: SubjectMap<Vec<ConsumerKey>>,
}

/// Whether `filters` let everything pass, even a subject that is not well formed.
fn takes_all(filters: &[String]) -> bool {
    filters.is_empty() || filters.iter().any(|filter| filter == ">")
}

impl Audience {
    pub(super) fn new(seed: u64) -> Self {
        Self { unfiltered: Vec::new(), filtered: SubjectMap::new(seed) }
    }

    pub(super) fn add(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if takes_all(filters) {
            return self.unfiltered.push(consumer);
        }
        for filter in filters {
            let entry = self.filtered.entry(filter.as_bytes());
            self.filtered[entry].push(consumer);
        }
    }

    pub(super) fn remove(&mut self, consumer: ConsumerKey, filters: &[String]) {
        if takes_all(filters) {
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

    /// The consumers that want `subject`, each once.
    #[inline]
    pub(super) fn of(&self, subject: &[u8]) -> SmallVec<[ConsumerKey; 16]> {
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

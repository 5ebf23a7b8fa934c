//! The files of a cache resolver, in the order in which they are evicted.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::config::CacheResolver;
use crate::jwt::KeyKind;
use crate::types::Time;

pub(super) struct CacheIndex {
    limit: usize,
    ttl: Option<Duration>,
    /// By account key.
    files: BTreeMap<String, CachedFile>,
    by_use: BTreeMap<u64, String>,
    by_expiry: BTreeSet<(Time, String)>,
    uses: u64,
}

struct CachedFile {
    /// The value of `uses` when the file was last read or written.
    last_use: u64,
    expiry: Option<Time>,
}

impl CacheIndex {
    pub(super) fn new(&CacheResolver { limit, ttl, .. }: &CacheResolver) -> Self {
        let (files, by_use, by_expiry) = Default::default();
        Self { limit, ttl, files, by_use, by_expiry, uses: 0 }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &str> {
        self.files.keys().map(String::as_str)
    }

    pub(super) fn contains(&self, key: &str) -> bool {
        self.files.contains_key(key)
    }

    /// Takes a listing of the directory. Files that are new count as used now, and none is evicted.
    pub(super) fn set_files(&mut self, stored: &BTreeMap<String, String>, now: Time) {
        let missing = self.files.keys().filter(|key| !stored.contains_key(*key));
        missing.cloned().collect::<Vec<_>>().iter().for_each(|key| self.remove(key));
        for key in stored.keys().filter(|key| KeyKind::Account.is_public_key(key)) {
            if !self.contains(key) {
                self.insert(key, None, now);
            }
        }
    }

    /// Records a read or write of a file whose JWT expires at `jwt_expiry`. If the file is new and
    /// exceeds the limit, returns the key of the file to evict.
    pub(super) fn record_use(
        &mut self,
        key: &str,
        jwt_expiry: Option<Time>,
        now: Time,
    ) -> Option<String> {
        let needs_room = !self.contains(key) && self.files.len() >= self.limit;
        let evicted = self.by_use.values().next().filter(|_| needs_room).cloned();
        evicted.iter().for_each(|key| self.remove(key));
        self.remove(key);
        self.insert(key, jwt_expiry, now);
        evicted
    }

    /// Forgets one file that has expired, and returns its key.
    pub(super) fn take_expired(&mut self, now: Time) -> Option<String> {
        let (_, key) = self.by_expiry.first().filter(|(expiry, _)| *expiry <= now)?.clone();
        self.remove(&key);
        Some(key)
    }

    pub(super) fn next_expiry(&self) -> Option<Time> {
        self.by_expiry.first().map(|(expiry, _)| *expiry)
    }

    pub(super) fn remove(&mut self, key: &str) {
        if let Some((key, CachedFile { last_use, expiry })) = self.files.remove_entry(key) {
            self.by_use.remove(&last_use);
            if let Some(expiry) = expiry {
                self.by_expiry.remove(&(expiry, key));
            }
        }
    }

    fn insert(&mut self, key: &str, jwt_expiry: Option<Time>, now: Time) {
        let expiry = self.ttl.map(|ttl| now + ttl).or(jwt_expiry);
        self.uses += 1;
        self.by_use.insert(self.uses, key.into());
        self.by_expiry.extend(expiry.map(|expiry| (expiry, key.into())));
        self.files.insert(key.into(), CachedFile { last_use: self.uses, expiry });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::UNIX_EPOCH;
    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn new_file_evicts_the_least_recently_used() {
        let mut cache = CacheIndex::new(&CacheResolver { limit: 2, ..CacheResolver::new("d") });
        let evicted = ["a", "b", "a", "c", "d"].map(|key| cache.record_use(key, None, START));
        assert_eq!(evicted, [None, None, None, Some("b".into()), Some("a".into())]);
        assert_eq!(cache.next_expiry(), None);
    }

    #[test]
    fn ttl_counts_from_the_last_use_and_overrides_the_expiry_of_the_jwt() {
        let settings = CacheResolver { ttl: Some(2 * SECOND), ..CacheResolver::new("d") };
        let mut cache = CacheIndex::new(&settings);
        cache.record_use("a", Some(START), START);
        cache.record_use("a", Some(START), START + SECOND);
        assert_eq!(cache.take_expired(START + 2 * SECOND), None);
        assert_eq!(cache.take_expired(START + 3 * SECOND), Some("a".into()));
        assert_eq!(cache.keys().count(), 0);
    }
}

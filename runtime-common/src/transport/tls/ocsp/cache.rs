//! The cache of OCSP responses about peers, and its file, which has the format of `nats-server`.
//!
//! The cache is not trusted: a response is verified again each time it is used.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use async_channel::{Receiver, Sender};
use data_encoding::BASE64;
use futures_lite::future;
use nats_core::config::OcspCache;
use nats_core::parts::{OcspCacheStats, s2};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::super::x509::ocsp::{Response, Status};
use super::date_text;
use super::responder::MAX_RESPONSE;
use crate::shared::Shared;

const FILE: &str = "cache.json";
/// The limit on the size of all entries, which keeps the file within what can be read back.
const MAX_BYTES: usize = 64 << 20;

/// The cache under the settings of one start or reload.
pub(super) struct PeerCache {
    settings: OcspCache,
    store: Arc<Store>,
    hits: AtomicU64,
    misses: AtomicU64,
    /// Closes when the cache is dropped, which ends its task.
    alive: (Sender<()>, Receiver<()>),
}

/// The contents of one file.
struct Store {
    folder: PathBuf,
    entries: Mutex<Entries>,
    is_changed: AtomicBool,
    /// Held while the file is written.
    saving: Mutex<()>,
}

#[derive(Default)]
struct Entries {
    /// By the certificate's SHA-256 in base 64.
    by_key: BTreeMap<String, Arc<Entry>>,
    bytes: usize,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    subject: String,
    cached_at: String,
    resp_status: Status,
    #[serde(default)]
    resp_expires: String,
    /// The response as an S2 stream, in base 64.
    resp: String,
}

impl PeerCache {
    /// Reads the file, unless `previous` has its contents.
    pub(super) fn open(
        shared: &Shared,
        settings: &OcspCache,
        previous: Option<&Self>,
    ) -> Arc<Self> {
        let kept = previous.filter(|it| it.settings.local_store == settings.local_store);
        let load = || Arc::new(Store::load(shared, settings.local_store.clone().into()));
        Arc::new(Self {
            settings: settings.clone(),
            store: kept.map_or_else(load, |kept| kept.store.clone()),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            alive: async_channel::bounded(1),
        })
    }

    /// Saves the changes at each interval, and once more when the cache is replaced or the server
    /// stops.
    pub(super) fn keep_saved(&self, shared: &Arc<Shared>) {
        log::info!(target: &shared.log_target, "OCSP peer cache online, type [local]");
        let (store, interval) = (self.store.clone(), self.settings.save_interval);
        let (dropped, task_shared) = (self.alive.1.clone(), shared.clone());
        shared.spawn(async move {
            let mut is_last = false;
            while !is_last {
                let end =
                    future::or(task_shared.tasks.stopping(), async { _ = dropped.recv().await });
                is_last = task_shared.timeout(interval, end).await.is_some();
                let (store, shared) = (store.clone(), task_shared.clone());
                task_shared.blocking(move || store.save(&shared)).await;
            }
        });
    }

    /// The cached response for the certificate with this digest.
    pub(super) fn get(&self, sha256: &[u8; 32]) -> Option<Vec<u8>> {
        let entry = self.store.entries.lock().by_key.get(&BASE64.encode(sha256))?.clone();
        let stream = BASE64.decode(entry.resp.as_bytes()).ok()?;
        let (mut rest, mut response) = (&stream[..], Vec::new());
        while !rest.is_empty() && response.len() <= MAX_RESPONSE {
            rest = &rest[s2::decode(rest, &mut response).ok()??..];
        }
        Some(response)
    }

    pub(super) fn count_hit(&self) {
        self.hits.fetch_add(1, SeqCst);
    }

    /// Counts a miss, and removes the entry that could not be used, if there is one.
    pub(super) fn count_miss(&self, sha256: &[u8; 32]) {
        self.misses.fetch_add(1, SeqCst);
        let (key, mut entries) = (BASE64.encode(sha256), self.store.entries.lock());
        let is_kept =
            |it: &Entry| self.settings.preserve_revoked && it.resp_status == Status::Revoked;
        if entries.by_key.get(&key).is_some_and(|entry| !is_kept(entry)) {
            entries.remove(&key);
            self.store.is_changed.store(true, SeqCst);
        }
    }

    pub(super) fn put(&self, sha256: &[u8; 32], subject: &str, response: &Response, now: i64) {
        let mut stream = s2::START.to_vec();
        s2::encode(&response.der, s2::Level::Fast, &mut stream);
        let entry = Entry {
            subject: subject.into(),
            cached_at: date_text(Some(now)),
            resp_status: response.status,
            resp_expires: date_text(response.next_update),
            resp: BASE64.encode(&stream),
        };
        self.store.entries.lock().insert(BASE64.encode(sha256), entry);
        self.store.is_changed.store(true, SeqCst);
    }

    pub(super) fn stats(&self) -> OcspCacheStats {
        let (hits, misses) = (self.hits.load(SeqCst), self.misses.load(SeqCst));
        let mut stats = OcspCacheStats { hits, misses, ..OcspCacheStats::default() };
        for entry in self.store.entries.lock().by_key.values() {
            stats.responses += 1;
            match entry.resp_status {
                Status::Good => stats.good += 1,
                Status::Revoked => stats.revoked += 1,
                Status::Unknown => stats.unknown += 1,
            }
        }
        stats
    }
}

impl Store {
    fn load(shared: &Shared, folder: PathBuf) -> Self {
        let read = shared.runtime.read_file(&folder.join(FILE));
        let mut entries = Entries::default();
        match read.and_then(|json| Ok(serde_json::from_slice::<BTreeMap<_, _>>(&json)?)) {
            Ok(saved) => saved.into_iter().for_each(|(key, entry)| entries.insert(key, entry)),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                log::warn!(target: &shared.log_target, "Unable to load OCSP peer cache: {error}");
            }
        }
        Self { folder, entries: entries.into(), is_changed: false.into(), saving: Mutex::new(()) }
    }

    fn save(&self, shared: &Shared) {
        let _saving = self.saving.lock();
        if !self.is_changed.swap(false, SeqCst) {
            return;
        }
        let entries = self.entries.lock().by_key.clone();
        let written = serde_json::to_vec_pretty(&entries)
            .map_err(io::Error::from)
            .and_then(|json| shared.runtime.open_directory(&self.folder)?.write(FILE, &json));
        if let Err(error) = written {
            self.is_changed.store(true, SeqCst);
            log::error!(target: &shared.log_target, "Unable to save OCSP peer cache: {error}");
        }
    }
}

impl Entries {
    /// Adds or replaces an entry. A full cache drops an eighth of its contents: the oldest entries,
    /// and revocations last.
    fn insert(&mut self, key: String, entry: Entry) {
        self.remove(&key);
        self.bytes += entry.size();
        self.by_key.insert(key, Arc::new(entry));
        if self.bytes <= MAX_BYTES {
            return;
        }
        let mut order = Vec::from_iter(self.by_key.clone());
        order.sort_by(|(_, a), (_, b)| a.rank().cmp(&b.rank()));
        for (key, _) in order {
            if self.bytes <= MAX_BYTES / 8 * 7 {
                break;
            }
            self.remove(&key);
        }
    }

    fn remove(&mut self, key: &str) {
        self.bytes -= self.by_key.remove(key).map_or(0, |entry| entry.size());
    }
}

impl Entry {
    /// About the bytes that the entry takes, in memory or in the file.
    fn size(&self) -> usize {
        256 + self.subject.len() + self.resp.len()
    }

    fn rank(&self) -> (bool, &str) {
        (self.resp_status == Status::Revoked, &self.cached_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_cache_drops_the_oldest_entries_but_no_revocation() {
        let mut entries = Entries::default();
        for number in 0..2000 {
            let entry = Entry {
                subject: String::new(),
                cached_at: date_text(Some(number)),
                resp_status: if number == 0 { Status::Revoked } else { Status::Good },
                resp_expires: String::new(),
                resp: "x".repeat(50_000),
            };
            entries.insert(number.to_string(), entry);
            assert!(entries.bytes <= MAX_BYTES);
        }
        assert_eq!(entries.bytes, entries.by_key.values().map(|entry| entry.size()).sum::<usize>());
        assert_eq!(
            ["0", "1", "1999"].map(|key| entries.by_key.contains_key(key)),
            [true, false, true]
        );
    }
}

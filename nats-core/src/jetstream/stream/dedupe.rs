//! Duplicate detection by `Nats-Msg-Id`, within the stream's duplicate window.

use alloc::borrow::ToOwned;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use sha2::{Digest, Sha256};

use super::Stream;
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::id_journal::{Entry, IdHash};
use crate::jetstream::run_queue::earliest;
use crate::store::StoreError;
use crate::types::{Level, Time, WallClock};

/// Expired ids are freed in batches, at this interval.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Tables with a smaller capacity are not worth shrinking.
const MIN_CAPACITY: usize = 1024;

#[derive(Debug)]
pub(super) struct Dedupe {
    /// Whether the journal has been loaded into the tables. Loading is deferred until a publisher
    /// uses an id.
    is_loaded: bool,
    seqs: HashMap<IdHash, u64, FixedState>,
    by_age: VecDeque<Entry>,
    /// The entries that this step has not yet appended to the journal.
    unsaved: Vec<Entry>,
    /// The id of the stream's last message: empty if it had none, and `None` if not known yet.
    last: Option<Vec<u8>>,
    /// The most recently hashed id and its hash, cached because a new id is first looked up and
    /// then recorded.
    hashed: (Vec<u8>, IdHash),
}

fn hash(id: &[u8]) -> IdHash {
    *Sha256::digest(id).first_chunk().expect("SHA-256 has 32 bytes")
}

impl Dedupe {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            is_loaded: false,
            seqs: HashMap::with_hasher(FixedState::with_seed(seed)),
            by_age: VecDeque::new(),
            unsaved: Vec::new(),
            last: None,
            hashed: Default::default(),
        }
    }

    /// The hash of `id`, which must not be empty.
    fn hash_of(&mut self, id: &[u8]) -> IdHash {
        if self.hashed.0 != id {
            id.clone_into(&mut self.hashed.0);
            self.hashed.1 = hash(id);
        }
        self.hashed.1
    }

    fn insert(&mut self, entry: Entry) {
        self.seqs.insert(entry.hash, entry.seq);
        self.by_age.push_back(entry);
    }

    /// Removes the ids that are older than `window`, and returns when to call again.
    fn expire(&mut self, window: Duration, now: Time) -> Option<Time> {
        while let Some(old) = self.by_age.pop_front_if(|entry| entry.time + window <= now) {
            // A later message may have the same id, if the window was shorter when it was stored.
            if self.seqs.get(&old.hash) == Some(&old.seq) {
                self.seqs.remove(&old.hash);
            }
        }
        let capacity = 2 * self.by_age.len() + MIN_CAPACITY;
        if self.by_age.capacity() > 2 * capacity {
            self.by_age.shrink_to(capacity);
            self.seqs.shrink_to(capacity);
        }
        self.by_age.front().map(|entry| entry.time + window + SWEEP_INTERVAL)
    }
}

impl Stream {
    /// The sequence of the message with `id` in the duplicate window.
    pub(super) fn find_id(
        &mut self,
        id: &[u8],
        cx: &mut Context,
    ) -> Result<Option<u64>, StoreError> {
        self.load_ids(cx.clock, cx)?;
        self.dedupe.expire(self.duplicate_window(), cx.now);
        let hash = self.dedupe.hash_of(id);
        Ok(self.dedupe.seqs.get(&hash).copied())
    }

    /// The id of the stream's last message, or an empty slice if it had none.
    pub(super) fn last_id(&mut self, cx: &mut Context) -> Result<&[u8], StoreError> {
        if self.dedupe.last.is_none() {
            let mut last = Vec::new();
            self.scan_headers(cx.store.index(self.id).last_seq(), cx, |message| {
                last = header::get(message.headers, header::MSG_ID).unwrap_or_default().into();
            })?;
            self.dedupe.last = Some(last);
        }
        Ok(self.dedupe.last.as_deref().unwrap_or_default())
    }

    /// Records the id of a new message. The stream must run before the commit, to save the id.
    #[inline]
    pub(super) fn record_id(&mut self, id: Option<&[u8]>, seq: u64, time: Time) {
        let last = self.dedupe.last.get_or_insert_default();
        last.clear();
        let Some(id) = id else { return };
        last.extend_from_slice(id);
        if self.duplicate_window().is_zero() {
            return;
        }
        let entry = Entry { hash: self.dedupe.hash_of(id), seq, time };
        if self.dedupe.is_loaded {
            self.dedupe.insert(entry);
        }
        if self.is_on_disk() {
            self.dedupe.unsaved.push(entry);
        }
    }

    /// Saves new ids, removes expired ones, and returns when to call again.
    pub(super) fn maintain_ids(&mut self, cx: &mut Context) -> Option<Time> {
        if !self.dedupe.unsaved.is_empty() {
            // The store accepted the messages in this step, so it also accepts their ids.
            let saved =
                cx.id_journals.append(self.id, &self.dedupe.unsaved, cx.clock, &mut cx.store);
            self.log_id_failure(saved, cx);
            self.dedupe.unsaved.clear();
            self.dedupe.unsaved.shrink_to(MIN_CAPACITY);
        }
        let window = self.duplicate_window();
        let journal_due = |cx: &Context| {
            let oldest = cx.id_journals.oldest(self.id, &cx.store)?;
            Some(cx.store_retry.max(cx.clock.time(oldest + window + SWEEP_INTERVAL)))
        };
        if journal_due(cx).is_some_and(|due| due <= cx.now) {
            cx.id_journals.drop_before(self.id, cx.date() - window, &mut cx.store);
        }
        earliest([journal_due(cx), self.dedupe.expire(window, cx.now)])
    }

    /// On opening a stream, builds a missing journal, or redates one whose entries are in the
    /// future.
    pub(super) fn open_ids(&mut self, cx: &mut Context) {
        if !self.definition.has_saved_ids {
            self.collect_ids(cx);
        } else if cx.id_journals.newest(self.id, &cx.store) > Some(cx.date() + SWEEP_INTERVAL) {
            self.redate_ids(cx.clock, cx);
        }
    }

    /// Rewrites the journal's dates for the current clock. `earlier` is the clock that wrote them.
    pub(super) fn redate_ids(&mut self, earlier: WallClock, cx: &mut Context) {
        if cx.id_journals.newest(self.id, &cx.store).is_some() {
            let saved = self.load_ids(earlier, cx).and_then(|()| self.rewrite_journal(cx));
            self.log_id_failure(saved.map(drop), cx);
        }
    }

    /// Adds the ids of the stored messages in the duplicate window to the known ids, and rewrites
    /// the journal.
    ///
    /// The journal lacks those ids if the stream was restored, comes from a store format without
    /// journals, or has had its window extended. A memory stream has no journal.
    pub(super) fn collect_ids(&mut self, cx: &mut Context) {
        if self.duplicate_window().is_zero() {
            return;
        }
        let saved = self.scan_ids(cx).and_then(|()| self.rewrite_journal(cx));
        if saved == Ok(true) && !mem::replace(&mut self.definition.has_saved_ids, true) {
            self.save_definition(cx);
        }
        self.log_id_failure(saved.map(drop), cx);
    }

    fn scan_ids(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        self.load_ids(cx.clock, cx)?;
        let first = cx.store.index(self.id).seq_at(cx.date() - self.duplicate_window());
        let (clock, now, mut found) = (cx.clock, cx.now, Vec::new());
        self.scan_headers(first, cx, |message| {
            let (seq, time) = (message.seq, clock.time(message.time).min(now));
            let id = header::get(message.headers, header::MSG_ID);
            found.extend(id.map(|id| Entry { hash: hash(id), seq, time }));
        })?;
        let mut entries = Vec::from(mem::take(&mut self.dedupe.by_age));
        entries.append(&mut found);
        entries.sort_by_key(|entry| entry.seq);
        entries.dedup_by_key(|entry| entry.seq);
        entries.into_iter().for_each(|entry| self.dedupe.insert(entry));
        Ok(())
    }

    /// Replaces the journal with the loaded ids, and returns whether it did.
    fn rewrite_journal(&mut self, cx: &mut Context) -> Result<bool, StoreError> {
        if !self.is_on_disk() || cx.store.fault().is_some() {
            return Ok(false);
        }
        self.dedupe.unsaved.clear();
        cx.id_journals.delete(self.id, &mut cx.store);
        let entries = self.dedupe.by_age.make_contiguous();
        cx.id_journals.append(self.id, entries, cx.clock, &mut cx.store).map(|()| true)
    }

    /// Loads the journal, unless it is already loaded. `clock` is the clock that wrote its dates.
    fn load_ids(&mut self, clock: WallClock, cx: &mut Context) -> Result<(), StoreError> {
        if !self.dedupe.is_loaded {
            let mut entries = Vec::new();
            cx.id_journals.read(self.id, clock, &mut cx.store, |entry| entries.push(entry))?;
            entries.extend_from_slice(&self.dedupe.unsaved);
            for entry in entries {
                self.dedupe.insert(Entry { time: entry.time.min(cx.now), ..entry });
            }
            self.dedupe.is_loaded = true;
            self.timer.wake(&mut cx.run_queue);
        }
        Ok(())
    }

    fn duplicate_window(&self) -> Duration {
        self.config().duplicate_window.duration()
    }

    fn log_id_failure(&self, result: Result<(), StoreError>, cx: &mut Context) {
        if let Err(error) = result {
            let name = &self.config().name;
            cx.output.log(
                Level::Error,
                format!("Stream {name:?} could not keep its message ids: {error}"),
            );
        }
    }
}

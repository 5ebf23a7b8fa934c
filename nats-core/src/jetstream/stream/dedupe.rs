//! Duplicate detection by `Nats-Msg-Id`, within the stream's duplicate window.

use alloc::borrow::ToOwned;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::mem;
use core::time::Duration;

use foldhash::fast::FixedState;
use sha2::{Digest, Sha256};

use super::Stream;
use super::tasks::Task;
use crate::jetstream::api::{ApiResult, Retry};
use crate::jetstream::context::Context;
use crate::jetstream::id_journal::{Entry, IdHash};
use crate::jetstream::run_queue::earliest;
use crate::jetstream::{budget, header};
use crate::store::{Access, ShardedTable, StoreError, StoredMessage};
use crate::types::{Level, Time, WallClock};

/// Expired ids are freed in batches, at this interval.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The most ids that are freed at once.
const MAX_SWEPT: usize = 1024;

/// The most ids in one part of the list by age. No part is ever copied to make room.
const PART_LEN: usize = 4096;

#[derive(Debug)]
pub(super) struct Dedupe {
    /// Whether the journal has been loaded into the tables. Loading is deferred until a publisher
    /// uses an id.
    is_loaded: bool,
    /// Why the last attempt to load the journal failed, until a publisher has been told.
    load_error: Option<StoreError>,
    /// The sequence of each id's latest message. May include ids that have expired.
    seqs: ShardedTable<(IdHash, u64)>,
    hasher: FixedState,
    /// The entries in sequence order, in parts that are not empty.
    by_age: VecDeque<VecDeque<Entry>>,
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

/// The entry of a stored message, if it has an id.
pub(super) fn entry_of(message: &StoredMessage<'_>, time: Time) -> Option<Entry> {
    let id = header::get(message.headers, header::MSG_ID)?;
    Some(Entry { hash: hash(id), seq: message.seq, time })
}

impl Dedupe {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            is_loaded: false,
            load_error: None,
            seqs: ShardedTable::default(),
            hasher: FixedState::with_seed(seed),
            by_age: VecDeque::new(),
            unsaved: Vec::new(),
            last: None,
            hashed: Default::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.seqs.len()
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    /// Takes the entries, in parts. No id is found until they have been [inserted](Self::insert)
    /// again.
    pub(super) fn take_entries(&mut self) -> VecDeque<VecDeque<Entry>> {
        mem::take(&mut self.by_age)
    }

    /// One part of the entries, which are in sequence order.
    pub(super) fn part(&mut self, number: usize) -> Option<&[Entry]> {
        Some(self.by_age.get_mut(number)?.make_contiguous())
    }

    /// The hash of `id`, which must not be empty.
    fn hash_of(&mut self, id: &[u8]) -> IdHash {
        if self.hashed.0 != id {
            id.clone_into(&mut self.hashed.0);
            self.hashed.1 = hash(id);
        }
        self.hashed.1
    }

    fn find(&self, hash: IdHash) -> Option<&Entry> {
        let &(_, seq) = self.seqs.find(self.hasher.hash_one(hash), |it| it.0 == hash)?;
        let part =
            self.by_age.get(self.by_age.partition_point(|part| part[part.len() - 1].seq < seq))?;
        part.get(part.partition_point(|entry| entry.seq < seq))
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        #[cfg(test)]
        crate::store::operation_count::add(2);
        self.remove(entry.hash, |_| true);
        self.seqs.insert((entry.hash, entry.seq), |it| self.hasher.hash_one(it.0));
        match self.by_age.back_mut().filter(|part| part.len() < PART_LEN) {
            Some(part) => part.push_back(entry),
            None => self.by_age.push_back([entry].into()),
        }
    }

    fn remove(&mut self, hash: IdHash, has_seq: impl Fn(u64) -> bool) {
        #[cfg(test)]
        crate::store::operation_count::add(2);
        let hash_of = |it: &(IdHash, u64)| self.hasher.hash_one(it.0);
        self.seqs.remove(hash_of(&(hash, 0)), |it| it.0 == hash && has_seq(it.1), hash_of);
    }

    /// Removes ids that are older than `window`, and returns when to call again.
    fn expire(&mut self, window: Duration, cx: &mut Context) -> Result<Option<Time>, Retry> {
        for _ in 0..MAX_SWEPT {
            let Some(part) = self.by_age.front_mut() else { return Ok(None) };
            let Some(old) = part.pop_front_if(|entry| entry.time + window <= cx.now) else {
                return Ok(Some(part[0].time + window + SWEEP_INTERVAL));
            };
            self.by_age.pop_front_if(|part| part.is_empty());
            // A later message may have the same id.
            self.remove(old.hash, |seq| seq == old.seq);
            cx.spend(budget::MESSAGE / 2);
        }
        Err(Retry::NextTurn)
    }
}

impl Stream {
    /// The sequence of the message with `id` in the duplicate window.
    pub(super) fn find_id(&mut self, id: &[u8], cx: &mut Context) -> ApiResult<Option<u64>> {
        if !self.dedupe.is_loaded {
            if self.dedupe.load_error.is_none() {
                self.start_task(Task::LoadIds(0, cx.clock), cx);
            }
            match self.dedupe.load_error.take() {
                Some(error) => return Err(error.into()),
                None if !self.dedupe.is_loaded => return Err(Retry::NextTurn.into()),
                None => {}
            }
        }
        cx.spend(budget::MESSAGE);
        let hash = self.dedupe.hash_of(id);
        let entry = self.dedupe.find(hash).filter(|it| cx.now < it.time + self.duplicate_window());
        Ok(entry.map(|entry| entry.seq))
    }

    /// The id of the stream's last message, or an empty slice if it had none.
    pub(super) fn last_id(&mut self, cx: &mut Context) -> Result<&[u8], StoreError> {
        if self.dedupe.last.is_none() {
            let last =
                cx.store.load(self.id, cx.store.index(self.id).last_seq(), Access::Random)?;
            let id = last.and_then(|message| header::get(message.headers, header::MSG_ID));
            self.dedupe.last = Some(id.unwrap_or_default().into());
        }
        Ok(self.dedupe.last.as_deref().unwrap_or_default())
    }

    /// Records the id of a new message. The stream must be saved before the commit.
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
        if self.saves_ids {
            self.dedupe.unsaved.push(entry);
        }
    }

    /// Appends the ids of this step's messages to the journal.
    pub(super) fn save_ids(&mut self, cx: &mut Context) {
        if !self.dedupe.unsaved.is_empty() {
            // The store accepted the messages in this step, so it also accepts their ids.
            let saved =
                cx.id_journals.append(self.id, &self.dedupe.unsaved, cx.clock, &mut cx.store);
            self.log_id_failure(saved, cx);
            self.dedupe.unsaved.clear();
            self.dedupe.unsaved.shrink_to(MAX_SWEPT);
        }
    }

    /// Removes expired ids, and returns when to call again.
    pub(super) fn maintain_ids(&mut self, cx: &mut Context) -> Result<Option<Time>, Retry> {
        self.save_ids(cx);
        let window = self.duplicate_window();
        let journal_due = |cx: &Context| {
            let oldest = cx.id_journals.oldest(self.id, &cx.store)?;
            Some(cx.clock.time(oldest + window + SWEEP_INTERVAL))
        };
        if journal_due(cx).is_some_and(|due| due <= cx.now) {
            cx.id_journals.drop_before(self.id, cx.date() - window, &mut cx.store);
        }
        Ok(earliest([journal_due(cx), self.dedupe.expire(window, cx)?]))
    }

    /// Loads the journal, unless it is already loaded. `clock` is the clock that wrote its dates.
    pub(super) fn load_ids(
        &mut self,
        from: &mut u64,
        clock: WallClock,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        self.save_ids(cx);
        while !self.dedupe.is_loaded {
            let (before, now) = (self.dedupe.len(), cx.now);
            let insert =
                |entry: Entry| self.dedupe.insert(Entry { time: entry.time.min(now), ..entry });
            match cx.id_journals.read((self.id, *from), clock, &mut cx.store, insert) {
                Ok(Some(next)) => *from = next,
                Ok(None) => {
                    self.dedupe.is_loaded = true;
                    self.timer.wake(&mut cx.run_queue);
                    break;
                }
                Err(StoreError::Pending(_)) => return Err(Retry::WhenReady),
                Err(error) => {
                    self.log_id_failure(Err(error.clone()), cx);
                    self.dedupe = Dedupe { load_error: Some(error), ..Dedupe::new(cx.rng.u64(..)) };
                    break;
                }
            }
            cx.spend(budget::MESSAGE / 2 * (1 + self.dedupe.len() - before) as u64);
            cx.check_budget()?;
        }
        Ok(())
    }

    pub(super) fn duplicate_window(&self) -> Duration {
        self.config().duplicate_window.duration()
    }

    pub(super) fn log_id_failure(&self, result: Result<(), StoreError>, cx: &mut Context) {
        if let Err(error) = result {
            let name = &self.config().name;
            cx.output.log(
                Level::Error,
                format!("Stream {name:?} could not keep its message ids: {error}"),
            );
        }
    }
}

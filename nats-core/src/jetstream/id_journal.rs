//! Stores the message ids of file streams, so that duplicate detection survives the removal of the
//! messages and a restart.
//!
//! A stream's journal is a second stream in the store, which belongs to no account. The journal is
//! written in the same commit as the messages, and purged as the duplicate window advances.
//! `docs/storage.md` describes the layout.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::protocol::json;
use crate::store::{Access, Storage, Store, StoreError, StoredMessage, StreamId};
use crate::types::{Date, Time, WallClock};

/// The first bytes of a message id's SHA-256. A hash has a fixed size, and retains no text from an
/// erased message.
pub(super) type IdHash = [u8; 16];

/// The maximum number of entries in one journal message, so that the message fits in a store block.
const ENTRIES_PER_MESSAGE: usize = 500;

/// The most journal messages that are removed at once.
const MAX_DROPPED: u64 = 1024;

/// The metadata of a journal that is still being filled, and that a crash or a failed commit ends.
const DRAFT_META: &[u8] = b"ids";

/// A message id, with the sequence and time of its message. The time is stored as a date.
#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    pub(super) hash: IdHash,
    pub(super) seq: u64,
    pub(super) time: Time,
}

impl Entry {
    const SIZE: usize = 16 + 8 + 8;

    fn encode(&self, clock: WallClock, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.hash);
        out.extend_from_slice(&self.seq.to_le_bytes());
        out.extend_from_slice(&clock.date(self.time).unix_nanos().to_le_bytes());
    }

    fn decode(bytes: &[u8], clock: WallClock) -> Option<Self> {
        let (&hash, rest) = bytes.split_first_chunk()?;
        let (&seq, rest) = rest.split_first_chunk()?;
        let time = clock.time(Date::from_unix_nanos(u64::from_le_bytes(*rest.first_chunk()?)));
        Some(Self { hash, seq: u64::from_le_bytes(seq), time })
    }
}

/// A journal's metadata in the store, in place of a stream definition.
#[derive(Debug, Serialize, Deserialize)]
struct JournalMeta {
    message_ids_of: StreamId,
}

/// The journals of all streams that have ids in their duplicate window.
#[derive(Debug, Default)]
pub(super) struct IdJournals {
    by_owner: BTreeMap<StreamId, StreamId>,
    /// The drafts that are to replace journals, by owner.
    drafts: BTreeMap<StreamId, StreamId>,
    buffer: Vec<u8>,
}

impl IdJournals {
    /// Finds the journals in `store`, and deletes those whose stream no longer exists.
    pub(super) fn open(store: &mut Store) -> Self {
        // A replica's journal is found when the replica leads.
        let is_draft = |&(id, meta): &(_, &[u8])| meta == DRAFT_META && !store.is_replicated(id);
        let drafts = store.streams().filter(is_draft).map(|(id, _)| id);
        drafts.collect::<Vec<_>>().into_iter().for_each(|draft| store.delete_stream(draft));
        let all: BTreeSet<_> = store.streams().map(|(id, _)| id).collect();
        let found: Vec<_> = store
            .streams()
            .filter(|&(id, _)| !store.is_replicated(id))
            .filter_map(|(id, it)| Some((owner(it)?, id)))
            .collect();
        let mut journals = Self::default();
        for (owner, journal) in found {
            let superseded = journals.by_owner.insert(owner, journal);
            superseded.into_iter().for_each(|journal| store.delete_stream(journal));
            match all.contains(&owner) {
                true => store.set_owner(journal, owner),
                false => journals.delete(owner, store),
            }
        }
        journals
    }

    /// Finds a stream's journal again after a failed commit. `reloaded` are the streams that the
    /// store has loaded with it.
    pub(super) fn reopen(&mut self, owner: StreamId, reloaded: &[StreamId], store: &mut Store) {
        let earlier = self.by_owner.remove(&owner).into_iter().chain(self.drafts.remove(&owner));
        for id in reloaded.iter().copied().filter(|&id| id != owner).chain(earlier) {
            match store.meta(id) {
                Some(DRAFT_META) => store.delete_stream(id),
                Some(_) => drop(self.by_owner.insert(owner, id)),
                None => {}
            }
        }
        if store.meta(owner).is_none() {
            self.delete(owner, store);
        }
    }

    /// Whether `saved`, a stream's metadata in the store, is that of a journal.
    pub(super) fn is_journal(saved: &[u8]) -> bool {
        owner(saved).is_some()
    }

    pub(super) fn delete(&mut self, owner: StreamId, store: &mut Store) {
        delete_if_stored(self.by_owner.remove(&owner), store);
        self.delete_draft(owner, store);
    }

    /// A stream's journal and draft.
    pub(super) fn owned_by(&self, owner: StreamId) -> Vec<StreamId> {
        self.by_owner.get(&owner).into_iter().chain(self.drafts.get(&owner)).copied().collect()
    }

    /// Forgets the journal of a replica that no longer leads.
    pub(super) fn forget(&mut self, owner: StreamId) {
        self.by_owner.remove(&owner);
        self.drafts.remove(&owner);
    }

    /// Finds the journal among the streams `owned` by a former replica, and makes it name its
    /// owner in this store.
    pub(super) fn claim(&mut self, owner: StreamId, owned: &[StreamId], store: &mut Store) {
        for &id in owned.iter().filter(|id| self.drafts.get(&owner) != Some(id)) {
            match store.meta(id) == Some(DRAFT_META) {
                true => store.delete_stream(id),
                false => {
                    store.update_stream(id, Storage::File, &journal_meta(owner));
                    self.by_owner.insert(owner, id);
                }
            }
        }
    }

    pub(super) fn delete_draft(&mut self, owner: StreamId, store: &mut Store) {
        delete_if_stored(self.drafts.remove(&owner), store);
    }

    /// Like [`append`](Self::append), for a journal that may take many commits to fill.
    pub(super) fn append_to_draft(
        &mut self,
        owner: StreamId,
        entries: &[Entry],
        clock: WallClock,
        store: &mut Store,
    ) -> Result<(), StoreError> {
        let create = || store.create_stream(Storage::File, DRAFT_META, Some(owner));
        let draft = *self.drafts.entry(owner).or_insert_with(create);
        self.append_to(draft, entries, clock, store)
    }

    /// Makes a stream's draft its journal. Without a draft, the stream has no journal afterwards.
    pub(super) fn replace_with_draft(&mut self, owner: StreamId, store: &mut Store) {
        let draft = self.drafts.remove(&owner);
        self.delete(owner, store);
        if let Some(draft) = draft {
            store.update_stream(draft, Storage::File, &journal_meta(owner));
            self.by_owner.insert(owner, draft);
        }
    }

    /// Appends entries, which must be in order and newer than those in the journal.
    pub(super) fn append(
        &mut self,
        owner: StreamId,
        entries: &[Entry],
        clock: WallClock,
        store: &mut Store,
    ) -> Result<(), StoreError> {
        let create = || store.create_stream(Storage::File, &journal_meta(owner), Some(owner));
        let journal = *self.by_owner.entry(owner).or_insert_with(create);
        self.append_to(journal, entries, clock, store)
    }

    fn append_to(
        &mut self,
        journal: StreamId,
        entries: &[Entry],
        clock: WallClock,
        store: &mut Store,
    ) -> Result<(), StoreError> {
        for entries in entries.chunks(ENTRIES_PER_MESSAGE) {
            self.buffer.clear();
            entries.iter().for_each(|entry| entry.encode(clock, &mut self.buffer));
            let (last, newest) =
                (store.index(journal).state(), entries.iter().map(|it| it.time).max());
            let time = newest.map(|time| clock.date(time)).max(last.last_time);
            let (seq, time) = (last.last_seq + 1, time.unwrap_or(Date::UNIX_EPOCH));
            let message =
                StoredMessage { seq, time, subject: b"ids", headers: b"", payload: &self.buffer };
            store.append(journal, &message)?;
        }
        Ok(())
    }

    /// Calls `visit` for each entry of the first journal message at or after the sequence `from`.
    /// Returns the sequence to go on from, or `None` at the end.
    pub(super) fn read(
        &self,
        (owner, from): (StreamId, u64),
        clock: WallClock,
        store: &mut Store,
        visit: impl FnMut(Entry),
    ) -> Result<Option<u64>, StoreError> {
        let Some(&journal) = self.by_owner.get(&owner) else { return Ok(None) };
        let Some(seq) = store.index(journal).next(from) else { return Ok(None) };
        if let Some(StoredMessage { payload, .. }) = store.load(journal, seq, Access::Sequential)? {
            let parts = payload.chunks(Entry::SIZE);
            parts.filter_map(|bytes| Entry::decode(bytes, clock)).for_each(visit);
        }
        Ok(Some(seq + 1))
    }

    /// The date of the journal's oldest message. Entries are purged one such message at a time.
    #[inline]
    pub(super) fn oldest(&self, owner: StreamId, store: &Store) -> Option<Date> {
        let index = store.index(*self.by_owner.get(&owner)?);
        let first = index.next(0).and_then(|seq| index.entry(seq));
        Some(first.map_or(Date::UNIX_EPOCH, |entry| entry.time))
    }

    /// The date of the newest entry.
    pub(super) fn newest(&self, owner: StreamId, store: &Store) -> Option<Date> {
        store.index(*self.by_owner.get(&owner)?).state().last_time
    }

    /// Removes journal messages whose entries are all older than `date`. Deletes the journal if
    /// none would remain.
    pub(super) fn drop_before(&mut self, owner: StreamId, date: Date, store: &mut Store) {
        let Some(&journal) = self.by_owner.get(&owner) else { return };
        match store.index(journal).seq_at(date) {
            kept if kept > store.index(journal).last_seq() => self.delete(owner, store),
            kept => {
                let first = store.index(journal).next(0).unwrap_or(kept);
                (first..kept.min(first + MAX_DROPPED))
                    .for_each(|seq| _ = store.remove(journal, seq));
            }
        }
    }
}

/// Deletes a journal, unless it has gone with the replica that owned it.
fn delete_if_stored(journal: Option<StreamId>, store: &mut Store) {
    if let Some(journal) = journal.filter(|&id| store.meta(id).is_some()) {
        store.delete_stream(journal);
    }
}

fn journal_meta(owner: StreamId) -> Vec<u8> {
    json::to_vec(&JournalMeta { message_ids_of: owner })
}

fn owner(saved: &[u8]) -> Option<StreamId> {
    serde_json::from_slice(saved).ok().map(|meta: JournalMeta| meta.message_ids_of)
}

//! The message ids of file streams on disk, where they outlast their messages.
//!
//! A stream's journal is a second stream in the store, which no account has. It is written in the
//! commit that holds the messages, and purged as the duplicate window moves on. `docs/storage.md`
//! has the layout.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::protocol::json;
use crate::store::{Filter, Storage, Store, StoreError, Stored, StreamId};
use crate::types::{Date, Time, WallClock};

/// The start of an id's SHA-256. Its size is fixed, and it keeps no text of an erased message.
pub(super) type IdHash = [u8; 16];

/// How many entries one message of a journal holds, so that it fits a block of the store.
const ENTRIES_PER_MESSAGE: usize = 500;

/// An id, and the message that had it. Its time is saved as a date.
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

/// What the store has for a journal in place of a stream's definition.
#[derive(Debug, Serialize, Deserialize)]
struct Label {
    message_ids_of: StreamId,
}

/// The journal of each stream that has ids in its window.
#[derive(Debug, Default)]
pub(super) struct IdJournals {
    by_owner: BTreeMap<StreamId, StreamId>,
    buffer: Vec<u8>,
}

impl IdJournals {
    /// Finds the journals in `store`, and deletes those whose streams are gone.
    pub(super) fn open(store: &mut Store) -> Self {
        let all: BTreeSet<_> = store.streams().map(|(id, _)| id).collect();
        let found: Vec<_> = store.streams().filter_map(|(id, it)| Some((owner(it)?, id))).collect();
        let mut journals = Self::default();
        for (owner, journal) in found {
            let superseded = journals.by_owner.insert(owner, journal);
            superseded.into_iter().for_each(|journal| store.delete_stream(journal));
            if !all.contains(&owner) {
                journals.delete(owner, store);
            }
        }
        journals
    }

    /// Whether what the store has `saved` for a stream makes that a journal.
    pub(super) fn is_journal(saved: &[u8]) -> bool {
        owner(saved).is_some()
    }

    pub(super) fn delete(&mut self, owner: StreamId, store: &mut Store) {
        self.by_owner.remove(&owner).into_iter().for_each(|journal| store.delete_stream(journal));
    }

    /// Adds entries that are in order, and later than those in the journal.
    pub(super) fn append(
        &mut self,
        owner: StreamId,
        entries: &[Entry],
        clock: WallClock,
        store: &mut Store,
    ) -> Result<(), StoreError> {
        for entries in entries.chunks(ENTRIES_PER_MESSAGE) {
            let journal = *self.by_owner.entry(owner).or_insert_with(|| {
                store.create_stream(Storage::File, &json::to_vec(&Label { message_ids_of: owner }))
            });
            self.buffer.clear();
            entries.iter().for_each(|entry| entry.encode(clock, &mut self.buffer));
            let (last, newest) =
                (store.index(journal).state(), entries.iter().map(|it| it.time).max());
            let time = newest.map(|time| clock.date(time)).max(last.last_time);
            let (seq, time) = (last.last_seq + 1, time.unwrap_or(Date::UNIX_EPOCH));
            let message =
                Stored { seq, time, subject: b"ids", headers: b"", payload: &self.buffer };
            store.append(journal, &message)?;
        }
        Ok(())
    }

    /// Shows `visit` each entry, oldest first. Those that damage has taken are left out.
    pub(super) fn read(
        &self,
        owner: StreamId,
        clock: WallClock,
        store: &mut Store,
        mut visit: impl FnMut(Entry),
    ) -> Result<(), StoreError> {
        let Some(&journal) = self.by_owner.get(&owner) else { return Ok(()) };
        let mut from = 0;
        while let Some(seq) = store.index(journal).next(&Filter::ALL, from) {
            match store.load(journal, seq) {
                Ok(Some(Stored { payload, .. })) => {
                    let parts = payload.chunks(Entry::SIZE);
                    parts.filter_map(|bytes| Entry::decode(bytes, clock)).for_each(&mut visit)
                }
                Ok(None) | Err(StoreError::Lost(_)) => {}
                Err(error) => return Err(error),
            }
            from = seq + 1;
        }
        Ok(())
    }

    /// The date of the oldest part of a journal that can be dropped alone.
    #[inline]
    pub(super) fn oldest(&self, owner: StreamId, store: &Store) -> Option<Date> {
        let index = store.index(*self.by_owner.get(&owner)?);
        let first = index.next(&Filter::ALL, 0).and_then(|seq| index.entry(seq));
        Some(first.map_or(Date::UNIX_EPOCH, |entry| entry.time))
    }

    /// The date of the last entry.
    pub(super) fn newest(&self, owner: StreamId, store: &Store) -> Option<Date> {
        store.index(*self.by_owner.get(&owner)?).state().last_time
    }

    /// Drops the parts whose entries are all from before `date`, and the journal with the last.
    pub(super) fn drop_before(&mut self, owner: StreamId, date: Date, store: &mut Store) {
        let Some(&journal) = self.by_owner.get(&owner) else { return };
        match store.index(journal).seq_at(date) {
            kept if kept > store.index(journal).last_seq() => self.delete(owner, store),
            kept => drop(store.purge(journal, &Filter::ALL, kept)),
        }
    }
}

fn owner(saved: &[u8]) -> Option<StreamId> {
    serde_json::from_slice(saved).ok().map(|label: Label| label.message_ids_of)
}

//! One stream's messages and consumers, and what each command does to them.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::block::Stored;
use super::command::Command;
use super::index::{Entry, Index};
use super::tail::Tail;
use super::{ConsumerId, Filter, SavedConsumer, Storage};
use crate::Time;

#[derive(Debug)]
pub(super) struct Stream {
    pub(super) storage: Storage,
    pub(super) meta: Vec<u8>,
    pub(super) consumers: BTreeMap<ConsumerId, SavedConsumer>,
    pub(super) index: Index,
    pub(super) tail: Tail,
}

impl Stream {
    pub(super) fn new(storage: Storage, seed: u64) -> Self {
        Self {
            storage,
            meta: Vec::new(),
            consumers: BTreeMap::new(),
            index: Index::new(seed),
            tail: Tail::default(),
        }
    }

    /// A command about something that is not there does nothing.
    pub(super) fn apply(&mut self, command: &Command<'_>) {
        match *command {
            Command::Put { compress, meta } => {
                self.meta = meta.into();
                if self.storage != Storage::Memory {
                    self.storage = if compress { Storage::Compressed } else { Storage::File };
                }
            }
            Command::Delete | Command::DropSegment(_) => {}
            Command::Append(record) => {
                let is_new = |message: &Stored<'_>| message.seq > self.index.last_seq();
                if let Some(message) = Stored::decode(record).filter(is_new) {
                    self.append(&message);
                }
            }
            Command::Skip { to, time } => self.index.skip_to(to, time.map(Time::from_unix_nanos)),
            Command::Remove(seq) | Command::Erase(seq) => self.remove(seq),
            Command::Purge { ref patterns, before } => self.purge(&Filter::new(patterns), before),
            Command::PutConsumer(id, meta) => {
                self.consumers.entry(id).or_default().meta = meta.into();
            }
            Command::DeleteConsumer(id) => drop(self.consumers.remove(&id)),
            Command::Snapshot(id, snapshot) => {
                self.consumers.entry(id).and_modify(|saved| saved.set_snapshot(snapshot));
            }
            Command::Record(id, record) => {
                self.consumers.entry(id).and_modify(|saved| saved.add_record(record));
            }
        }
    }

    /// Adds a message whose sequence is past the last, and returns its record.
    #[inline]
    pub(super) fn append(&mut self, message: &Stored<'_>) -> &[u8] {
        let Stored { seq, time, subject, headers, payload } = *message;
        let bytes = self.storage.size_of(subject, headers, payload);
        self.index.push(seq, Entry { subject, time, bytes });
        self.tail.push(message)
    }

    fn remove(&mut self, seq: u64) {
        if self.index.remove(seq).is_some() {
            self.tail.release(seq, &self.index);
        }
    }

    fn purge(&mut self, filter: &Filter, before: u64) {
        if filter.is_all() && before > self.index.last_seq() {
            self.index.clear();
            self.tail = Tail::default();
        }
        let mut from = 0;
        while let Some(seq) = self.index.next(filter, from).filter(|&seq| seq < before) {
            self.remove(seq);
            from = seq + 1;
        }
    }
}

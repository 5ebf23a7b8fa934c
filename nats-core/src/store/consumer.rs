//! A consumer's persisted data, which is opaque to the store.

use alloc::borrow::ToOwned;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::command::Command;
use super::{ConsumerId, Store, StreamId, stream_mut};

/// A consumer's metadata, and its state as a snapshot plus the journal records written since.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SavedConsumer {
    #[serde(with = "serde_bytes")]
    meta: Vec<u8>,
    #[serde(with = "serde_bytes")]
    snapshot: Vec<u8>,
    /// The journal records, each prefixed with its length.
    #[serde(with = "serde_bytes")]
    records: Vec<u8>,
}

impl SavedConsumer {
    pub(crate) fn meta(&self) -> &[u8] {
        &self.meta
    }

    /// The latest snapshot. Empty if none has been saved.
    pub(crate) fn snapshot(&self) -> &[u8] {
        &self.snapshot
    }

    /// The records since the snapshot, oldest first. If the log was damaged, some may be missing.
    pub(crate) fn records(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.records[..];
        core::iter::from_fn(move || {
            let (len, after) = rest.split_first_chunk()?;
            let record;
            (record, rest) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            Some(record)
        })
    }

    /// Whether the records are large enough, relative to the snapshot, to justify a new snapshot.
    pub(crate) fn needs_snapshot(&self) -> bool {
        self.records.len() > 4096 + 2 * self.snapshot.len()
    }

    fn set_snapshot(&mut self, snapshot: &[u8]) {
        snapshot.clone_into(&mut self.snapshot);
        self.records.clear();
    }

    fn add_record(&mut self, record: &[u8]) {
        self.records.extend_from_slice(&(record.len() as u32).to_le_bytes());
        self.records.extend_from_slice(record);
    }
}

impl Store {
    /// A stream's consumers, oldest first.
    pub(crate) fn consumers(
        &self,
        id: StreamId,
    ) -> impl Iterator<Item = (ConsumerId, &SavedConsumer)> {
        self.streams[&id].consumers.iter().map(|(&id, saved)| (id, saved))
    }

    pub(crate) fn create_consumer(&mut self, id: StreamId, meta: &[u8]) -> ConsumerId {
        // Another member's store may have numbered the stream's other consumers.
        let last = self.streams[&id].consumers.last_key_value().map_or(0, |(last, _)| last.0);
        let consumer = ConsumerId(self.new_id().max(last + 1));
        self.update_consumer(id, consumer, meta);
        consumer
    }

    pub(crate) fn update_consumer(&mut self, id: StreamId, consumer: ConsumerId, meta: &[u8]) {
        self.change_consumer(id, &Command::PutConsumer(consumer, meta));
    }

    pub(crate) fn delete_consumer(&mut self, id: StreamId, consumer: ConsumerId) {
        self.change_consumer(id, &Command::DeleteConsumer(consumer));
    }

    /// Appends a record to a consumer's journal. Returns true if the caller should save a snapshot
    /// soon.
    pub(crate) fn save_record(
        &mut self,
        id: StreamId,
        consumer: ConsumerId,
        record: &[u8],
    ) -> bool {
        self.change_consumer(id, &Command::Record(consumer, record));
        self.streams[&id].consumers.get(&consumer).is_some_and(SavedConsumer::needs_snapshot)
    }

    /// Replaces a consumer's snapshot, and clears its journal records.
    pub(crate) fn save_snapshot(&mut self, id: StreamId, consumer: ConsumerId, snapshot: &[u8]) {
        self.change_consumer(id, &Command::Snapshot(consumer, snapshot));
    }

    fn change_consumer(&mut self, id: StreamId, command: &Command<'_>) {
        apply(&mut stream_mut(&mut self.streams, id).consumers, command);
        self.log(id, command);
    }
}

/// Applies a command to a stream's consumers. Commands that concern no existing consumer do
/// nothing.
pub(super) fn apply(consumers: &mut BTreeMap<ConsumerId, SavedConsumer>, command: &Command<'_>) {
    match *command {
        Command::PutConsumer(id, meta) => consumers.entry(id).or_default().meta = meta.into(),
        Command::DeleteConsumer(id) => drop(consumers.remove(&id)),
        Command::Snapshot(id, snapshot) => {
            consumers.entry(id).and_modify(|saved| saved.set_snapshot(snapshot));
        }
        Command::Record(id, record) => {
            consumers.entry(id).and_modify(|saved| saved.add_record(record));
        }
        _ => {}
    }
}

//! Storage for every stream and consumer of a server. `docs/storage.md` has the format.

mod block;
mod cache;
mod catalog;
mod checkpoint;
mod command;
mod consumer;
mod disk;
mod filter;
mod folder;
mod frame;
mod index;
mod index_snapshot;
mod log;
mod maintenance;
mod recover;
mod segment;
#[cfg(test)]
pub(crate) mod sim;
mod stream;
mod tail;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

pub(crate) use block::StoredMessage;
use cache::Cache;
use command::Command;
pub(crate) use consumer::SavedConsumer;
pub use disk::{Disk, DiskError, FileName};
pub(crate) use filter::Filter;
use folder::Folder;
use frame::Salt;
pub(crate) use index::Index;
#[cfg(test)]
use index::{State, SubjectState};
use log::Log;
use maintenance::{Health, Maintenance};
pub(crate) use recover::MessageLoss;
use segment::Condition;
use serde::{Deserialize, Serialize};
use stream::Stream;

use crate::types::{Date, Level};

/// The highest sequence. It fits in an `i64`, and adding to it cannot overflow a `u64`.
const MAX_SEQ: u64 = i64::MAX as u64;

/// The largest message, as [`Storage::size_of`] measures it.
const MAX_MESSAGE: u64 = 1 << 30;

/// Identifies a stream, also across restarts. Methods panic on the id of a deleted stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct StreamId(u64);

/// Identifies a consumer, also across restarts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ConsumerId(u64);

/// A stream's storage type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Storage {
    /// Neither the stream nor its consumers are written to disk.
    Memory,
    File,
    /// File storage with compressed segments.
    Compressed,
}

impl Storage {
    /// The size that a message adds to its stream's byte count, by nats-server's formula.
    #[inline]
    pub(crate) fn size_of(self, subject: &[u8], headers: &[u8], payload: &[u8]) -> u64 {
        let overhead = match self {
            Self::Memory => 16,
            _ if headers.is_empty() => 30,
            _ => 34,
        };
        (overhead + subject.len() + headers.len() + payload.len()) as u64
    }
}

/// How durable a commit is when it returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flush {
    /// Written to the operating system, so the commit survives a crash of the process.
    Write,
    /// Synced to disk with all earlier commits, so the commit survives a power cut.
    Sync,
}

/// An error from the store.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("message too large")]
    TooLarge,
    #[error("sequence {0} is out of order or out of range")]
    Sequence(u64),
    /// The message is damaged. It has been logged and removed from its stream, and its segment has
    /// been copied to a `.damaged` file.
    #[error("message {0} is damaged")]
    Lost(u64),
    #[error("the store has format {0}, which only a later natsd can read")]
    Version(u32),
    #[error(
        "neither copy of the store's catalog can be read, and nothing has been changed: restore \
         the folder from a backup, or move it away to start empty"
    )]
    NoCatalog,
}

/// All streams and consumers.
///
/// Changes are visible at once, and are persisted when [`commit`](Self::commit) succeeds. A commit
/// is atomic across a crash. Each iteration of the caller's loop must:
///
/// 1. Apply the changes for the pending requests, and hold back every reply.
/// 2. [`commit`](Self::commit), then send the replies.
/// 3. [`maintain`](Self::maintain), and log the lines from [`take_log_lines`](Self::take_log_lines).
#[derive(Debug)]
pub(crate) struct Store {
    streams: BTreeMap<StreamId, Stream>,
    last_id: u64,
    seed: u64,
    folder: Folder,
    log: Log,
    cache: Cache,
    health: Health,
    maintenance: Maintenance,
    /// The file streams that have uncommitted changes.
    dirty_streams: Vec<StreamId>,
    /// The files that can be deleted once the next commit is durable.
    obsolete_files: Vec<FileName>,
    losses: Vec<MessageLoss>,
}

impl Store {
    /// Opens the store on `disk`, or creates one. `seed` must be unpredictable.
    pub(crate) fn open(disk: Box<dyn Disk>, seed: u64) -> Result<Self, StoreError> {
        let salt = Salt(seed);
        let mut store = Self {
            streams: BTreeMap::new(),
            last_id: 0,
            seed,
            folder: Folder { disk, salt, last_number: 0, log_lines: Vec::new() },
            log: Log::new(0, salt),
            cache: Cache::default(),
            health: Health::Healthy,
            maintenance: Maintenance::default(),
            dirty_streams: Vec::new(),
            obsolete_files: Vec::new(),
            losses: Vec::new(),
        };
        store.recover(None)?;
        store.run_maintenance();
        Ok(store)
    }

    /// Takes the pending lines for the server's log.
    pub(crate) fn take_log_lines(&mut self) -> Vec<(Level, String)> {
        core::mem::take(&mut self.folder.log_lines)
    }

    /// Takes the list of messages that were removed from their streams because they were damaged.
    pub(crate) fn take_losses(&mut self) -> Vec<MessageLoss> {
        core::mem::take(&mut self.losses)
    }

    /// Each stream's id and metadata, oldest first.
    pub(crate) fn streams(&self) -> impl Iterator<Item = (StreamId, &[u8])> {
        self.streams.iter().map(|(&id, stream)| (id, &*stream.meta))
    }

    /// A stream's metadata, which is opaque to the store.
    pub(crate) fn meta(&self, id: StreamId) -> &[u8] {
        &self.streams[&id].meta
    }

    pub(crate) fn create_stream(&mut self, storage: Storage, meta: &[u8]) -> StreamId {
        let id = StreamId(self.new_id());
        self.streams.insert(id, Stream::new(storage, self.seed));
        self.update_stream(id, storage, meta);
        id
    }

    /// Replaces a stream's metadata. `storage` can only turn compression on or off.
    pub(crate) fn update_stream(&mut self, id: StreamId, storage: Storage, meta: &[u8]) {
        self.execute(id, &Command::Put { compress: storage == Storage::Compressed, meta });
    }

    /// Deletes a stream with its consumers.
    pub(crate) fn delete_stream(&mut self, id: StreamId) {
        self.execute(id, &Command::Delete);
        self.obsolete_files.extend(self.streams.remove(&id).iter().flat_map(Stream::files));
    }

    /// A stream's index, for every query that does not need message contents.
    #[inline]
    pub(crate) fn index(&self, id: StreamId) -> &Index {
        &self.streams[&id].index
    }

    /// Returns the error that [`append`](Self::append) would return. Check every message of an
    /// atomic batch before appending the first: the result stays valid until the next commit.
    #[inline]
    pub(crate) fn check_append(
        &self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        let Stream { storage, index, .. } = &self.streams[&id];
        let StoredMessage { seq, subject, headers, payload, .. } = *message;
        if subject.len() > u16::MAX.into()
            || storage.size_of(subject, headers, payload) > MAX_MESSAGE
        {
            return Err(StoreError::TooLarge);
        }
        if seq <= index.last_seq() || seq > MAX_SEQ {
            return Err(StoreError::Sequence(seq));
        }
        match self.fault() {
            Some(fault) if *storage != Storage::Memory => Err(fault.clone().into()),
            _ => Ok(()),
        }
    }

    /// Appends a message. Its sequence must be above the stream's last, and may leave a gap. On
    /// error, nothing changes.
    #[inline]
    pub(crate) fn append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        self.check_append(id, message)?;
        let stream = stream_mut(&mut self.streams, id);
        if stream.is_on_disk() {
            self.log.push(id, &Command::Append(stream.append(message)));
            stream.has_appended = true;
            mark_dirty(&mut self.dirty_streams, id, stream);
        } else {
            stream.append(message);
        }
        Ok(())
    }

    /// Advances the stream's last sequence to `to`, and with it the last time, if `time` is given.
    pub(crate) fn skip_to(&mut self, id: StreamId, to: u64, time: Option<Date>) {
        self.execute(id, &Command::Skip { to: to.min(MAX_SEQ), time: time.map(Date::unix_nanos) });
    }

    /// Removes a message, and returns whether it existed.
    pub(crate) fn remove(&mut self, id: StreamId, seq: u64) -> bool {
        self.execute_on_message(id, seq, &Command::Remove(seq))
    }

    /// Removes a message so that no file contains it after the commit. Slow: it forces a
    /// checkpoint.
    pub(crate) fn erase(&mut self, id: StreamId, seq: u64) -> bool {
        self.execute_on_message(id, seq, &Command::Erase(seq))
    }

    /// Removes the matching messages below the sequence `before`, and returns their count.
    pub(crate) fn purge(&mut self, id: StreamId, filter: &Filter, before: u64) -> u64 {
        let live_before = self.index(id).messages();
        self.execute(id, &Command::Purge { patterns: filter.patterns().collect(), before });
        live_before - self.index(id).messages()
    }

    /// Removes all but the last `keep` matching messages, and returns the number removed.
    pub(crate) fn purge_keeping(&mut self, id: StreamId, filter: &Filter, keep: u64) -> u64 {
        let index = self.index(id);
        let excess = index.count(filter, 0).saturating_sub(keep);
        let before = (0..excess).try_fold(0, |from, _| Some(index.next(filter, from)? + 1));
        self.purge(id, filter, before.unwrap_or(0))
    }

    /// Borrows a message. Sequential reads need no allocation, and one disk read per block.
    #[inline]
    pub(crate) fn load(
        &mut self,
        id: StreamId,
        seq: u64,
    ) -> Result<Option<StoredMessage<'_>>, StoreError> {
        let stream = &self.streams[&id];
        if !stream.index.contains(seq) {
            return Ok(None);
        }
        if stream.tail.covers(seq) {
            return Ok(self.streams[&id].tail.get(seq));
        }
        if !self.cache.has(id, seq) {
            self.fetch(id, seq)?;
        }
        self.cache.get(id, seq).map(Some).ok_or(StoreError::Lost(seq))
    }

    /// A stream's consumers, oldest first.
    pub(crate) fn consumers(
        &self,
        id: StreamId,
    ) -> impl Iterator<Item = (ConsumerId, &SavedConsumer)> {
        self.streams[&id].consumers.iter().map(|(&id, saved)| (id, saved))
    }

    pub(crate) fn create_consumer(&mut self, id: StreamId, meta: &[u8]) -> ConsumerId {
        let consumer = ConsumerId(self.new_id());
        self.update_consumer(id, consumer, meta);
        consumer
    }

    pub(crate) fn update_consumer(&mut self, id: StreamId, consumer: ConsumerId, meta: &[u8]) {
        self.execute(id, &Command::PutConsumer(consumer, meta));
    }

    pub(crate) fn delete_consumer(&mut self, id: StreamId, consumer: ConsumerId) {
        self.execute(id, &Command::DeleteConsumer(consumer));
    }

    /// Appends a record to a consumer's journal. Returns true if the caller should save a snapshot
    /// soon.
    pub(crate) fn save_record(
        &mut self,
        id: StreamId,
        consumer: ConsumerId,
        record: &[u8],
    ) -> bool {
        self.execute(id, &Command::Record(consumer, record));
        self.streams[&id].consumers.get(&consumer).is_some_and(SavedConsumer::needs_snapshot)
    }

    /// Replaces a consumer's snapshot, and clears its journal records.
    pub(crate) fn save_snapshot(&mut self, id: StreamId, consumer: ConsumerId, snapshot: &[u8]) {
        self.execute(id, &Command::Snapshot(consumer, snapshot));
    }

    fn execute_on_message(&mut self, id: StreamId, seq: u64, command: &Command<'_>) -> bool {
        let exists = self.index(id).contains(seq);
        if exists {
            self.execute(id, command);
        }
        exists
    }

    fn execute(&mut self, id: StreamId, command: &Command<'_>) {
        let stream = stream_mut(&mut self.streams, id);
        stream.apply(command);
        if stream.is_on_disk() {
            self.log.push(id, command);
            if command.is_logged_twice() {
                self.log.push(id, command);
            }
            mark_dirty(&mut self.dirty_streams, id, stream);
        }
    }

    /// Reads the block of a live message from its segment into the cache. If the block is damaged,
    /// salvages the segment.
    fn fetch(&mut self, id: StreamId, seq: u64) -> Result<(), DiskError> {
        let segment = stream_mut(&mut self.streams, id).segment_of(seq);
        let segment = segment.expect("a live message is in the tail or in a segment");
        let is_intact = self.cache.fetch(&mut self.folder, id, segment, seq)?;
        let is_known = segment.condition == Condition::Salvaged && self.cache.has(id, seq);
        let number = segment.number;
        if is_intact || is_known { Ok(()) } else { self.salvage(id, number, Vec::new()) }
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

fn stream_mut(streams: &mut BTreeMap<StreamId, Stream>, id: StreamId) -> &mut Stream {
    streams.get_mut(&id).expect("a deleted stream's id is not used")
}

fn mark_dirty(dirty_streams: &mut Vec<StreamId>, id: StreamId, stream: &mut Stream) {
    if !core::mem::replace(&mut stream.is_dirty, true) {
        dirty_streams.push(id);
    }
}

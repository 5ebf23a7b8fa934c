//! Storage for every stream and consumer of a server. `docs/storage.md` has the format.

mod block;
mod cache;
mod catalog;
mod checkpoint;
mod command;
mod commit;
mod consumer;
mod disk;
mod file_usage;
mod filter;
mod folder;
mod format_1;
mod frame;
mod index;
mod index_snapshot;
mod install;
mod job;
mod limits;
mod load;
mod log;
mod log_writer;
mod maintenance;
mod merge;
mod new_files;
#[cfg(test)]
pub(crate) mod operation_count;
mod query;
mod read;
mod reload;
mod replay;
mod runs;
mod segment;
mod sharded_table;
mod shared_index;
#[cfg(test)]
pub(crate) mod sim;
mod stream;
mod tail;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::{Debug, Display};
use core::mem;

pub(crate) use block::StoredMessage;
use cache::Cache;
use checkpoint::CheckpointReason;
use command::Command;
use commit::Commit;
pub use commit::CommitId;
pub(crate) use consumer::SavedConsumer;
pub use disk::{Disk, DiskError, FileName};
use file_usage::FileUsage;
pub(crate) use filter::Filter;
use frame::Salt;
pub(crate) use index::{Index, Next};
pub use job::{StoreJob, StoreOutcome};
use maintenance::Maintenance;
use query::QueryJobs;
pub(crate) use query::SubjectPage;
pub(crate) use read::Access;
use read::Reads;
pub(crate) use reload::MessageLoss;
use serde::{Deserialize, Serialize};
pub(crate) use sharded_table::ShardedTable;
use stream::Stream;

use crate::types::{Date, Level};

/// A hash map by stream. The store chooses the ids, so they need no random seed.
pub(crate) type StreamMap<T> = hashbrown::HashMap<StreamId, T, foldhash::fast::FixedState>;

/// The highest sequence. It fits in an `i64`, and adding to it cannot overflow a `u64`.
const MAX_SEQ: u64 = i64::MAX as u64;

/// The largest message, as [`Storage::size_of`] measures it.
const MAX_MESSAGE: u64 = 1 << 30;

/// The memory of more messages than this is freed by a job.
const MAX_DROPPED_MESSAGES: u64 = 256;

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

/// How durable a commit is when it ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Flush {
    /// Written to the operating system, so the commit survives a crash of the process.
    Write,
    /// Synced to disk with all earlier commits, so the commit survives a power cut.
    Sync,
}

/// The kind of job that a call is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Read,
    Query,
}

/// An error from the store.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    /// No failure: make the call again once the stream is [ready](Event::Ready).
    #[error("a job has to run first")]
    Pending(Wait),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("message too large")]
    TooLarge,
    #[error("sequence {0} is out of order or out of range")]
    Sequence(u64),
    /// The message is damaged, and the disk is failing, so that the damage cannot be repaired yet.
    #[error("message {0} is damaged")]
    Damaged(u64),
    #[error("the store has format {0}, which only a later natsd can read")]
    Version(u32),
    #[error(
        "neither copy of the store's catalog can be read, and nothing has been changed: restore \
         the folder from a backup, or move it away to start empty"
    )]
    NoCatalog,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Committed(CommitId),
    /// A commit has failed. The `undone` streams lose their changes in that commit and since, and
    /// must not be used until they are [`Reloaded`](Self::Reloaded).
    Failed {
        commit: CommitId,
        error: DiskError,
        undone: BTreeSet<StreamId>,
    },
    /// An undone stream is as it was at the last successful commit, at which it may not have
    /// existed. `members` are those of it and of the streams that it owns which were loaded again.
    Reloaded {
        owner: StreamId,
        members: Vec<StreamId>,
    },
    /// Something that a stream was waiting for has happened.
    Ready(StreamId),
    Loss(MessageLoss),
    Log(Level, String),
}

/// All streams and consumers. No call blocks: disk work leaves as [`StoreJob`]s.
///
/// Changes are visible at once, and are persisted in commits, each atomic across a crash. The
/// caller repeats:
///
/// 1. Make changes, and [`hold`](Self::hold) the streams whose output confirms or shows them.
/// 2. [`maintain`](Self::maintain), and start the jobs from [`poll_job`](Self::poll_job).
/// 3. Pass each outcome to [`handle_outcome`](Self::handle_outcome), and drain
///    [`poll_event`](Self::poll_event).
#[derive(Debug)]
pub(crate) struct Store {
    streams: StreamMap<Box<Stream>>,
    last_id: u64,
    salt: Salt,
    gathering: Commit,
    /// The commit that a job is writing. Empty if there is none.
    writing: Commit,
    /// The streams that are waiting to be reloaded, by their owner.
    undone: BTreeMap<StreamId, BTreeSet<StreamId>>,
    /// The streams that are waiting for a commit to end.
    congested: BTreeSet<StreamId>,
    files: FileUsage,
    maintenance: Maintenance,
    cache: Cache,
    reads: Reads,
    queries: QueryJobs,
    discarded: job::Discarded,
    is_discarding: bool,
    events: VecDeque<Event>,
    work: u64,
}

impl Store {
    fn new(salt: Salt, last_id: u64, maintenance: Maintenance) -> Self {
        Self {
            streams: StreamMap::default(),
            last_id,
            salt,
            gathering: Commit::default(),
            writing: Commit::default(),
            undone: BTreeMap::new(),
            congested: BTreeSet::new(),
            files: FileUsage::default(),
            maintenance,
            cache: Cache::default(),
            reads: Reads::default(),
            queries: QueryJobs::default(),
            discarded: Vec::new(),
            is_discarding: false,
            events: VecDeque::new(),
            work: 0,
        }
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The work of all searches and maintenance so far, in units of about 50 ns.
    #[inline]
    pub(crate) fn work(&self) -> u64 {
        self.work
    }

    /// Drops a large value in a job.
    pub(crate) fn discard(&mut self, value: impl Debug + Send + 'static) {
        self.discarded.push(Box::new(value));
    }

    /// Each stream's id and metadata, oldest first.
    pub(crate) fn streams(&self) -> impl Iterator<Item = (StreamId, &[u8])> {
        let mut all: Vec<_> =
            self.streams.iter().map(|(&id, stream)| (id, &*stream.meta)).collect();
        all.sort_unstable_by_key(|&(id, _)| id);
        all.into_iter()
    }

    /// A stream's metadata, which is opaque to the store. `None` if there is no such stream.
    pub(crate) fn meta(&self, id: StreamId) -> Option<&[u8]> {
        self.streams.get(&id).map(|stream| &*stream.meta)
    }

    /// Creates a stream. One with an `owner` is committed and undone together with that stream, and
    /// its events name the owner.
    pub(crate) fn create_stream(
        &mut self,
        storage: Storage,
        meta: &[u8],
        owner: Option<StreamId>,
    ) -> StreamId {
        let id = StreamId(self.new_id());
        self.streams.insert(id, Box::new(Stream { owner, ..Stream::new(storage, self.salt.0) }));
        self.update_stream(id, storage, meta);
        id
    }

    /// Sets the owner of a stream that was loaded at the start. Owners are not stored.
    pub(crate) fn set_owner(&mut self, id: StreamId, owner: StreamId) {
        stream_mut(&mut self.streams, id).owner = Some(owner);
    }

    /// Replaces a stream's metadata. `storage` can only turn compression on or off.
    pub(crate) fn update_stream(&mut self, id: StreamId, storage: Storage, meta: &[u8]) {
        let (stream, compress) =
            (stream_mut(&mut self.streams, id), storage == Storage::Compressed);
        stream.meta = meta.into();
        if stream.is_on_disk() {
            stream.storage = if compress { Storage::Compressed } else { Storage::File };
        }
        self.log(id, &Command::Put { compress, meta });
    }

    /// Deletes a stream with its consumers. Delete the streams that it owns after it.
    pub(crate) fn delete_stream(&mut self, id: StreamId) {
        // The streams that an undone commit has created or deleted end as the caller last saw them.
        for member in self.undone.remove(&id).into_iter().flatten().filter(|&member| member != id) {
            self.gathering.push(member, Some(id), &Command::Delete);
        }
        self.log(id, &Command::Delete);
        if self.streams[&id].index_snapshot.is_some() {
            self.maintenance.request_checkpoint(CheckpointReason::Routine);
        }
        self.forget_stream(id);
    }

    /// A stream's index, for the queries that need neither message contents nor a search.
    #[inline]
    pub(crate) fn index(&self, id: StreamId) -> &Index {
        &self.streams[&id].index
    }

    /// Returns the error that [`append`](Self::append) would return. Check every message of an
    /// atomic batch before appending the first: the result stays valid until the next outcome.
    #[inline]
    pub(crate) fn check_append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        check_append(&self.streams[&id], message, &mut self.maintenance)
    }

    /// Appends a message. Its sequence must be above the stream's last, and may leave a gap. On
    /// error, nothing changes.
    #[inline]
    pub(crate) fn append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        let stream = stream_mut(&mut self.streams, id);
        check_append(stream, message, &mut self.maintenance)?;
        if !stream.is_on_disk() {
            stream.append(message);
            return Ok(());
        }
        let (log_number, owner) = (self.maintenance.log_number, stream.owner);
        let logged = if stream.logged.0 == log_number { stream.logged.1 } else { 0 };
        stream.logged = (log_number, logged + message.len() as u64);
        stream.unlogged.has_appended = true;
        self.gathering.push(id, owner, &Command::Append(stream.append(message)));
        Ok(())
    }

    /// Advances the stream's last sequence to `to`, and with it the last time, if `time` is given.
    pub(crate) fn skip_to(&mut self, id: StreamId, to: u64, time: Option<Date>) {
        let to = to.min(MAX_SEQ);
        stream_mut(&mut self.streams, id).index.skip_to(to, time);
        self.log(id, &Command::Skip { to, time: time.map(Date::unix_nanos) });
    }

    /// Removes a message, and returns whether it existed.
    #[inline]
    pub(crate) fn remove(&mut self, id: StreamId, seq: u64) -> bool {
        let stream = stream_mut(&mut self.streams, id);
        let (before, is_first) = (stream.index.messages(), stream.unlogged.removed.is_empty());
        if let Some((number, bytes)) = stream.remove(seq) {
            self.files.release(number, bytes);
        }
        let existed = stream.index.messages() < before;
        if existed && is_first {
            self.mark_changed(id);
        }
        existed
    }

    /// Removes a message, and starts to remove it from the files. See
    /// [`is_erasing`](Self::is_erasing).
    pub(crate) fn erase(&mut self, id: StreamId, seq: u64) -> bool {
        let subjects = self.index(id).state().subjects;
        let existed = self.remove(id, seq);
        if existed && self.streams[&id].is_on_disk() {
            let was_last = self.index(id).state().subjects < subjects;
            self.log(
                id,
                &if was_last { Command::EraseWithSubject(seq) } else { Command::Erase(seq) },
            );
            self.maintenance.record_erase(id);
        }
        existed
    }

    /// Removes all of a stream's messages, in a time that does not depend on their number.
    pub(crate) fn clear(&mut self, id: StreamId) {
        let stream = stream_mut(&mut self.streams, id);
        let Some(first) = stream.index.next(0) else { return };
        self.files.release_all(&mut stream.segments);
        stream
            .unlogged
            .removed
            .extend(stream.is_on_disk().then(|| first..stream.index.last_seq() + 1));
        let is_large = stream.index.messages() > MAX_DROPPED_MESSAGES;
        let contents = (stream.index.clear(), mem::take(&mut stream.tail));
        if is_large {
            self.discard(contents);
        }
        self.mark_changed(id);
    }

    /// Records that the caller is removing the matching messages before the sequence `before`, over
    /// several commits. If a crash comes before [`end_purges`](Self::end_purges), the store removes
    /// the rest.
    pub(crate) fn begin_purge(&mut self, id: StreamId, filter: &Filter, before: u64) {
        stream_mut(&mut self.streams, id).unlogged.ends_purges = false;
        self.log(id, &Command::Purge { patterns: filter.patterns().collect(), before });
    }

    /// Records that every purge that has begun is done.
    pub(crate) fn end_purges(&mut self, id: StreamId) {
        stream_mut(&mut self.streams, id).unlogged.ends_purges = true;
        self.mark_changed(id);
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
        consumer::apply(&mut stream_mut(&mut self.streams, id).consumers, command);
        self.log(id, command);
    }

    fn log(&mut self, id: StreamId, command: &Command<'_>) {
        if let Some(owner) = self.owner_if_logged(id) {
            self.gathering.push(id, owner, command);
        }
    }

    fn mark_changed(&mut self, id: StreamId) {
        if let Some(owner) = self.owner_if_logged(id) {
            self.gathering.mark_changed(id, owner);
        }
    }

    /// A stream's `owner`, unless the stream is in memory, or is about to be replaced by a reload.
    fn owner_if_logged(&mut self, id: StreamId) -> Option<Option<StreamId>> {
        let stream = Some(&self.streams[&id]).filter(|stream| stream.is_on_disk())?;
        match self.undone.get_mut(&stream.owner.unwrap_or(id)) {
            Some(members) => {
                members.insert(id);
                None
            }
            None => Some(stream.owner),
        }
    }

    /// Drops a stream from memory, if it exists.
    fn forget_stream(&mut self, id: StreamId) {
        let Some(mut stream) = self.streams.remove(&id) else { return };
        self.files.release_all(&mut stream.segments);
        self.maintenance.may_have_dead_bytes |= !stream.segments.is_empty();
        if stream.index.messages() + stream.consumers.len() as u64 > MAX_DROPPED_MESSAGES {
            self.discard(stream);
        }
    }

    /// Tells the owner of the stream `id` that a job for it has ended.
    fn notify(&mut self, id: StreamId) {
        let event = Event::Ready(self.streams.get(&id).and_then(|it| it.owner).unwrap_or(id));
        if self.events.back() != Some(&event) {
            self.events.push_back(event);
        }
    }

    fn report(&mut self, level: Level, text: impl Display) {
        self.events.push_back(Event::Log(level, format!("JetStream store: {text}")));
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

#[inline]
fn check_append(
    stream: &Stream,
    message: &StoredMessage<'_>,
    maintenance: &mut Maintenance,
) -> Result<(), StoreError> {
    let StoredMessage { seq, subject, headers, payload, .. } = *message;
    if subject.len() > u16::MAX.into()
        || stream.storage.size_of(subject, headers, payload) > MAX_MESSAGE
    {
        return Err(StoreError::TooLarge);
    }
    if seq <= stream.index.last_seq() || seq > MAX_SEQ {
        return Err(StoreError::Sequence(seq));
    }
    match &mut maintenance.fault {
        Some(fault) if stream.is_on_disk() => {
            fault.has_refused = true;
            Err(fault.error.clone().into())
        }
        _ => Ok(()),
    }
}

#[inline]
fn stream_mut(streams: &mut StreamMap<Box<Stream>>, id: StreamId) -> &mut Stream {
    streams.get_mut(&id).expect("a deleted stream's id is not used")
}

//! Storage for every stream and consumer of a server. `docs/storage.md` has the format.

mod block;
mod cache;
mod catalog;
mod catalog_file;
mod checkpoint;
mod cipher;
mod codec;
mod command;
mod commit;
mod consumer;
mod conversion;
mod disk;
mod erase;
mod fault;
mod file_jobs;
mod file_usage;
mod filter;
mod folder;
mod format_1;
mod frame;
mod index;
mod index_snapshot;
mod install;
mod job;
mod key;
mod limits;
mod load;
mod log;
mod log_blocks;
mod log_schedule;
mod log_writer;
mod maintenance;
mod memory_disk;
mod merge;
mod messages;
mod new_files;
#[cfg(test)]
pub(crate) mod operation_count;
mod query;
mod read;
mod reload;
mod replay;
mod replica;
mod runs;
mod segment;
mod sharded_table;
mod shared_index;
mod sparse_file;
mod stream;
mod tail;
#[cfg(any(test, feature = "testing"))]
mod test_disk;
#[cfg(test)]
pub(crate) mod tests;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::{Debug, Display};

pub(crate) use block::StoredMessage;
use cache::Cache;
use checkpoint::CheckpointReason;
pub(crate) use cipher::Cipher;
use command::Command;
use commit::Commit;
pub use commit::CommitId;
pub(crate) use consumer::SavedConsumer;
pub use disk::{Disk, DiskError, FileName, FolderEntry, Subfolders};
use erase::Erasing;
use fault::Fault;
use file_jobs::FileJobs;
use file_usage::FileUsage;
pub(crate) use filter::Filter;
use frame::Salt;
pub(crate) use index::{Index, Next};
pub use job::{StoreJob, StoreOutcome};
use key::FileKeys;
pub(crate) use key::Keyring;
use log_schedule::LogSchedule;
use maintenance::Maintenance;
pub use memory_disk::MemoryDisk;
use query::QueryJobs;
pub(crate) use query::SubjectPage;
pub(crate) use read::Access;
use read::Reads;
pub(crate) use reload::MessageLoss;
use replica::Replicas;
pub(crate) use replica::{
    Chunk, ChunkRequest, CopyError, CopyPosition, Health, Manifest, ReplicaOf, has_appends,
};
use serde::{Deserialize, Serialize};
pub(crate) use sharded_table::ShardedTable;
use stream::Stream;
#[cfg(any(test, feature = "testing"))]
pub use test_disk::TestDisk;

use crate::types::Level;

/// A hash map by stream. The store chooses the ids, so they need no random seed.
pub(crate) type StreamMap<T> = hashbrown::HashMap<StreamId, T, foldhash::fast::FixedState>;

/// The memory of more messages than this is freed by a job.
const MAX_DROPPED_MESSAGES: u64 = 256;

/// Identifies a stream, also across restarts. Most methods panic on the id of a deleted stream.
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
    #[error("it is encrypted, and no `key` is configured. Nothing has been changed")]
    NoKey,
    #[error(
        "it is encrypted with a key that is neither `key` nor `prev_key`. Nothing has been changed"
    )]
    WrongKey,
    #[error(
        "a change of its key was interrupted, and needs both keys to finish: set `key` to the new \
         one and `prev_key` to the old one. Nothing has been changed"
    )]
    NoPreviousKey,
    #[error("converting it to the configured key failed, and goes on at the next start: {0}")]
    Conversion(DiskError),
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
    keys: FileKeys,
    gathering: Commit,
    /// The commit that a job is writing. Empty if there is none.
    writing: Commit,
    /// The streams that are waiting to be reloaded, by their owner.
    undone: BTreeMap<StreamId, BTreeSet<StreamId>>,
    /// The streams that are waiting for a commit, a checkpoint or the first attempt to end a fault.
    congested: BTreeSet<StreamId>,
    replicas: Replicas,
    files: FileUsage,
    logs: LogSchedule,
    file_jobs: FileJobs,
    fault: Option<Fault>,
    erasing: Erasing,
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
    fn new(
        salt: Salt,
        keys: FileKeys,
        last_id: u64,
        logs: LogSchedule,
        file_jobs: FileJobs,
    ) -> Self {
        Self {
            streams: StreamMap::default(),
            last_id,
            salt,
            keys,
            gathering: Commit::default(),
            writing: Commit::default(),
            undone: BTreeMap::new(),
            congested: BTreeSet::new(),
            replicas: Replicas::default(),
            files: FileUsage::default(),
            logs,
            file_jobs,
            fault: None,
            erasing: Erasing::default(),
            maintenance: Maintenance::new(),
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
    /// its events name the owner. It is in memory if the owner is.
    pub(crate) fn create_stream(
        &mut self,
        storage: Storage,
        meta: &[u8],
        owner: Option<StreamId>,
    ) -> StreamId {
        let part = owner.and_then(|owner| self.replicas.new_part(owner, &self.streams));
        let id = part.unwrap_or_else(|| StreamId(self.new_id()));
        let is_in_memory = |owner| self.streams.get(&owner).is_some_and(|it| !it.is_on_disk());
        let storage = if owner.is_some_and(is_in_memory) { Storage::Memory } else { storage };
        let stream = Stream::new(storage, self.salt.0);
        self.streams
            .insert(id, Box::new(Stream { owner, is_replicated: part.is_some(), ..stream }));
        self.update_stream(id, storage, meta);
        id
    }

    /// Creates an empty stream with the storage and the metadata of another.
    pub(crate) fn create_like(&mut self, id: StreamId) -> StreamId {
        let (storage, meta) = (self.streams[&id].storage, self.streams[&id].meta.clone());
        self.create_stream(storage, &meta, None)
    }

    /// Whether a stream exists, and is not in memory.
    pub(crate) fn is_on_disk(&self, id: StreamId) -> bool {
        self.streams.get(&id).is_some_and(|stream| stream.is_on_disk())
    }

    /// Sets the owner of a stream that was loaded at the start. Owners are not stored.
    pub(crate) fn set_owner(&mut self, id: StreamId, owner: StreamId) {
        stream_mut(&mut self.streams, id).owner = Some(owner);
        self.gathering.move_to_owner(id, owner);
    }

    /// Replaces a stream's metadata. `storage` can only turn compression on or off.
    pub(crate) fn update_stream(&mut self, id: StreamId, storage: Storage, meta: &[u8]) {
        stream_mut(&mut self.streams, id).update(storage, meta);
        self.log(id, &Command::Put { compress: storage == Storage::Compressed, meta });
    }

    /// Deletes a stream with its consumers. Delete the streams that it owns after it.
    pub(crate) fn delete_stream(&mut self, id: StreamId) {
        if self.replica(id).is_some() {
            return self.delete_replica(id);
        }
        // The streams that an undone commit has created or deleted end as the caller last saw them.
        for member in self.undone.remove(&id).into_iter().flatten().filter(|&member| member != id) {
            self.gathering.push(member, Some(id), &Command::Delete);
        }
        self.log(id, &Command::Delete);
        if self.streams[&id].index_snapshot.is_some() {
            self.logs.request_checkpoint(CheckpointReason::Routine);
        }
        self.forget_stream(id);
    }

    /// A stream's index, for the queries that need neither message contents nor a search.
    #[inline]
    pub(crate) fn index(&self, id: StreamId) -> &Index {
        &self.streams[&id].index
    }

    fn log(&mut self, id: StreamId, command: &Command<'_>) {
        if self.is_replicated(id) {
            self.propose(id, command);
        } else if let Some(owner) = self.owner_if_logged(id) {
            self.gathering.push(id, owner, command);
        }
    }

    fn mark_changed(&mut self, id: StreamId) {
        if self.is_replicated(id) {
            self.replicas.touch(self.streams[&id].owner.unwrap_or(id));
        } else if let Some(owner) = self.owner_if_logged(id) {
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
        self.events.push_back(Event::Log(level, with_log_prefix(text)));
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

#[inline]
fn stream_mut(streams: &mut StreamMap<Box<Stream>>, id: StreamId) -> &mut Stream {
    streams.get_mut(&id).expect("a deleted stream's id is not used")
}

fn with_log_prefix(text: impl Display) -> String {
    format!("JetStream store: {text}")
}

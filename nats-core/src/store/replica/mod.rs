//! Replicas: streams whose changes are the entries of a Raft log, which the store's log holds.
//!
//! A leader changes its streams in memory at once, and the store gathers those changes as a
//! [proposal](Store::take_proposal). A follower [applies](Store::apply_entry) committed entries. On
//! disk, an entry takes effect only once a later command says that it is applied, so a checkpoint
//! or a reload never sees a change that is not committed. A replica in memory logs nothing.

mod apply;
mod copy;
mod proposal;
mod saved;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

pub(crate) use copy::{Chunk, ChunkRequest, CopyError, CopyPosition, Manifest};
use nats_raft::{Payload, SavedLog, Unsaved};
pub(super) use saved::{Changes, ReplicaState, SavedEntry, SavedMember, SavedReplica};
pub(crate) use saved::{Health, ReplicaOf, has_appends};
use sha2::{Digest, Sha256};

use self::saved::Part;
use super::command::{Command, ReplicaCommand};
use super::limits::LIMITS;
use super::log::push_command;
use super::{CommitId, Event, Flush, Store, StreamId, StreamMap, stream_mut};

/// The id under which the log has the commands that concern no stream.
const NO_STREAM: StreamId = StreamId(0);

/// The patterns and the end sequence of a purge that has begun and is not done.
pub(super) type Purge = (Vec<Vec<u8>>, u64);

#[derive(Debug)]
pub(super) struct Replica {
    state: ReplicaState,
    /// The log as it was loaded, until its node is started.
    loaded: Option<SavedLog>,
    purges: Vec<Purge>,
    /// The leader's changes since its last proposal.
    changes: Changes,
    is_touched: bool,
    /// The next number for a new part, which is unique because it includes the leader's term.
    next_part: u64,
    /// The index of the leader's last entry with an erase, until that entry is applied. `u64::MAX`
    /// until it is proposed.
    erase_index: Option<u64>,
    /// Whether the leader is waiting for its followers to erase.
    awaits_followers: bool,
}

impl Replica {
    pub(super) fn new(state: ReplicaState, loaded: Option<SavedLog>, purges: Vec<Purge>) -> Self {
        let changes = Changes::default();
        Self {
            state,
            loaded,
            purges,
            changes,
            is_touched: false,
            next_part: 0,
            erase_index: None,
            awaits_followers: false,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Replicas {
    by_owner: StreamMap<Box<Replica>>,
    /// The leaders with changes that have yet to be proposed, and the total size of those.
    touched: Vec<StreamId>,
    pub(super) unproposed: usize,
    /// The replicas on disk that are ahead of what is applied, with their last proposal's index.
    pub(super) ahead: BTreeMap<StreamId, u64>,
    /// The entries that must be applied before the files that they may have emptied are deleted.
    pub(super) barrier: BTreeMap<StreamId, u64>,
    /// The applied indexes that the next commit logs. They start no commit of their own.
    unlogged: BTreeMap<StreamId, u64>,
    pub(super) blocked: BTreeSet<StreamId>,
    /// [`SavedMember::promises`] as of the last commit that has started, and that has succeeded.
    promises: u64,
    synced_promises: u64,
    /// The count in the commit that is being written, if that has one.
    written_promises: Option<u64>,
    has_promise: bool,
    witnessed: Vec<u8>,
    has_witnessed: bool,
}

impl Replicas {
    pub(super) fn new(&SavedMember { promises, witnessed, .. }: &SavedMember<'_>) -> Self {
        Self { promises, synced_promises: promises, witnessed: witnessed.into(), ..Self::default() }
    }

    /// Whether the next commit has something to log, even with no other change.
    pub(super) fn has_unlogged(&self) -> bool {
        self.has_witnessed || !self.unlogged.is_empty()
    }

    /// Whether a leader's erase is not applied yet, or has not reached its followers.
    pub(super) fn is_erasing(&self, id: StreamId) -> bool {
        self.by_owner
            .get(&id)
            .is_some_and(|replica| replica.erase_index.is_some() || replica.awaits_followers)
    }

    pub(super) fn end_commit(&mut self, is_durable: bool) {
        match (self.written_promises.take(), is_durable) {
            (Some(count), true) => self.synced_promises = count,

            (_, false) => self.has_witnessed = !self.witnessed.is_empty(),
            (None, true) => {}
        }
        // The count that a failed commit had must be logged before it is reported.
        self.has_promise |= self.synced_promises < self.promises;
    }

    /// Stops following the progress of a replica that is deleted or reloaded.
    pub(super) fn forget_progress(&mut self, id: StreamId) {
        for indexes in [&mut self.ahead, &mut self.barrier, &mut self.unlogged] {
            indexes.remove(&id);
        }
        self.blocked.remove(&id);
    }

    fn get_mut(&mut self, id: StreamId) -> &mut Replica {
        self.by_owner.get_mut(&id).expect("the stream is a replica")
    }
}

impl Store {
    /// Identifies this store, and any backup of it.
    pub(crate) fn id(&self) -> u64 {
        let hash = Sha256::digest(self.salt.0.to_le_bytes());
        u64::from_le_bytes(*hash.first_chunk().expect("SHA-256 has 32 bytes"))
    }

    /// The number of synced commits with a vote or an entry.
    pub(crate) fn synced_promises(&self) -> u64 {
        self.replicas.synced_promises
    }

    /// Raises the number of promises, from the next commit on, above any that was lost.
    pub(crate) fn skip_promises(&mut self) {
        self.replicas.promises += 1 << 32;
        self.replicas.has_promise = true;
        self.sync();
    }

    /// What was last passed to [`set_witnessed`](Self::set_witnessed).
    pub(crate) fn witnessed(&self) -> &[u8] {
        &self.replicas.witnessed
    }

    /// Saves the promises seen from other members, with the next commit.
    pub(crate) fn set_witnessed(&mut self, witnessed: Vec<u8>) {
        self.replicas.has_witnessed |= witnessed != self.replicas.witnessed;
        self.replicas.witnessed = witnessed;
    }

    /// The group and health of a stream that is a replica's owner.
    pub(crate) fn replica(&self, id: StreamId) -> Option<(ReplicaOf, Health)> {
        self.replicas.by_owner.get(&id).map(|replica| (replica.state.of, replica.state.health))
    }

    /// Whether a stream is a replica, or is owned by one.
    #[inline]
    pub(crate) fn is_replicated(&self, id: StreamId) -> bool {
        !self.replicas.by_owner.is_empty()
            && self.streams.get(&id).is_some_and(|stream| stream.is_replicated)
    }

    /// The streams that a replica owns.
    pub(crate) fn parts(&self, id: StreamId) -> Vec<StreamId> {
        let replica = self.replicas.by_owner.get(&id);
        replica.iter().flat_map(|replica| replica.state.parts.values().copied()).collect()
    }

    /// Takes the Raft log of a replica that has just been loaded.
    pub(crate) fn take_loaded_log(&mut self, id: StreamId) -> Option<SavedLog> {
        self.replicas.by_owner.get_mut(&id)?.loaded.take()
    }

    /// Makes a stream a replica, with the streams `owned`. Its contents must be as of `log.base`.
    pub(crate) fn start_replica(
        &mut self,
        id: StreamId,
        owned: &[StreamId],
        (of, health): (ReplicaOf, Health),
        log: &SavedLog,
    ) -> Option<CommitId> {
        for &member in owned.iter().chain([&id]) {
            self.log_unlogged_of(member);
            stream_mut(&mut self.streams, member).is_replicated = true;
        }
        let parts = (1..).map(Part).zip(owned.iter().copied()).collect();
        let state = ReplicaState { of, health, parts, erasures: 0 };
        self.replicas.by_owner.insert(id, Box::new(Replica::new(state, None, Vec::new())));
        self.reset_replica(id, (of, health), log)
    }

    /// Replaces a replica's Raft log. Returns the commit that syncs it, unless it is in memory.
    pub(crate) fn reset_replica(
        &mut self,
        id: StreamId,
        (of, health): (ReplicaOf, Health),
        log: &SavedLog,
    ) -> Option<CommitId> {
        self.log_applied(id);
        let state = &mut self.replicas.get_mut(id).state;
        (state.of, state.health) = (of, health);
        let saved = SavedReplica::new(state.clone(), log);
        self.log_promise(id, ReplicaCommand::Start(Box::new(saved)))
    }

    /// Makes a replica an ordinary stream. All its entries must be applied.
    pub(crate) fn end_replica(&mut self, id: StreamId) {
        self.log_applied(id);
        self.log_promise(id, ReplicaCommand::End);
        for member in self.parts(id).into_iter().chain([id]) {
            stream_mut(&mut self.streams, member).is_replicated = false;
        }
        self.set_blocked(id, false);
        self.replicas.by_owner.remove(&id);
    }

    /// Deletes a replica with the streams that it owns.
    pub(crate) fn delete_replica(&mut self, id: StreamId) {
        self.log_locally(id, &Command::Delete);
        if self.streams[&id].index_snapshot.is_some() {
            self.logs.request_checkpoint(super::CheckpointReason::Routine);
        }
        self.forget_replica(id);
        self.forget_stream(id);
    }

    /// Drops a replica's state and the streams that it owns from memory.
    pub(super) fn forget_replica(&mut self, id: StreamId) {
        self.parts(id).into_iter().for_each(|part| self.forget_stream(part));
        self.replicas.forget_progress(id);
        self.replicas.by_owner.remove(&id);
    }

    /// Adds a replica whose streams have been loaded.
    pub(super) fn insert_replica(&mut self, id: StreamId, replica: Replica) {
        self.replicas.by_owner.insert(id, Box::new(replica));
    }

    pub(crate) fn set_health(&mut self, id: StreamId, health: Health) {
        if mem::replace(&mut self.replicas.get_mut(id).state.health, health) != health {
            self.log_promise(id, ReplicaCommand::Health(health));
        }
    }

    /// Notes that the stream `id`, which is replicated, has lost messages. Returns its replica.
    pub(super) fn mark_damaged(&mut self, id: StreamId) -> StreamId {
        let owner = self.streams[&id].owner.unwrap_or(id);
        match self.replicas.get_mut(owner).state.health {
            Health::Intact => self.set_health(owner, Health::Damaged),
            Health::Damaged | Health::Forgotten | Health::Staging => {}
        }
        owner
    }

    /// Logs a replica's new vote and entries. Returns the commit that syncs them, unless the
    /// replica is in memory.
    pub(crate) fn save_log(&mut self, id: StreamId, unsaved: &Unsaved) -> Option<CommitId> {
        let mut commit = unsaved.vote.and_then(|it| self.log_promise(id, ReplicaCommand::Vote(it)));
        for (entry, index) in unsaved.entries.iter().zip(unsaved.first_index..) {
            commit = self.log_promise(id, ReplicaCommand::Entry(index, entry.into()));
            if let (Payload::Data(data), Some(_)) = (&entry.payload, commit) {
                self.count_logged(id, data);
            }
        }
        commit
    }

    /// Notes that a replica's streams in memory include the entries through `index`, which are
    /// committed.
    pub(crate) fn set_applied(&mut self, id: StreamId, index: u64) {
        let replicas = &mut self.replicas;
        if replicas.get_mut(id).erase_index.take_if(|erase| *erase <= index).is_some() {
            self.start_erase(id);
            self.notify(id);
        }
        if self.streams[&id].is_on_disk() {
            for awaited in [&mut self.replicas.ahead, &mut self.replicas.barrier] {
                if awaited.get(&id).is_some_and(|&awaited| awaited <= index) {
                    awaited.remove(&id);
                }
            }
            self.replicas.unlogged.insert(id, index);
        }
    }

    /// If the entry at `index`, which has just been proposed, has an erase, keeps the stream
    /// [erasing](Self::is_erasing) until [`end_erase_wait`](Self::end_erase_wait), and returns true.
    pub(crate) fn start_erase_wait(&mut self, id: StreamId, index: u64) -> bool {
        let replica = self.replicas.get_mut(id);
        let has_erase = replica.erase_index == Some(index);
        replica.awaits_followers |= has_erase;
        has_erase
    }

    pub(crate) fn end_erase_wait(&mut self, id: StreamId) {
        if self.replicas.by_owner.get_mut(&id).is_some_and(|it| mem::take(&mut it.awaits_followers))
        {
            self.notify(id);
        }
    }

    /// While a replica is blocked, its stream [must wait](Self::must_wait).
    pub(crate) fn set_blocked(&mut self, id: StreamId, is_blocked: bool) {
        if is_blocked {
            self.replicas.blocked.insert(id);
        } else if self.replicas.blocked.remove(&id) {
            self.events.push_back(Event::Ready(id));
        }
    }

    /// Whether the disk is so far behind a follower that it should take no more entries for now.
    pub(crate) fn is_overloaded(&self, id: StreamId) -> bool {
        self.gathering.bytes_of(id) >= 8 * LIMITS.uncommitted || self.has_filled_log(id)
    }

    /// Adds the applied indexes, the count of promises and what was witnessed to the commit that
    /// is about to start.
    pub(super) fn log_replica_progress(&mut self) {
        while let Some((&id, _)) = self.replicas.unlogged.first_key_value() {
            self.log_applied(id);
        }
        let (replicas, frames) = (&mut self.replicas, &mut self.gathering.frames);
        if mem::take(&mut replicas.has_promise) {
            replicas.promises += 1;
            replicas.written_promises = Some(replicas.promises);
            let command = ReplicaCommand::Promises(replicas.promises);
            push_command(frames, NO_STREAM, &Command::Replica(command));
        }
        if mem::take(&mut replicas.has_witnessed) {
            let command = ReplicaCommand::Witnessed(&replicas.witnessed);
            push_command(frames, NO_STREAM, &Command::Replica(command));
        }
    }

    fn log_applied(&mut self, id: StreamId) {
        if let Some(index) = self.replicas.unlogged.remove(&id) {
            self.log_locally(id, &Command::Replica(ReplicaCommand::Applied(index)));
        }
    }

    /// Logs a command that other members will rely on, and returns the commit that syncs it.
    fn log_promise(&mut self, id: StreamId, command: ReplicaCommand<'_>) -> Option<CommitId> {
        self.log_locally(id, &Command::Replica(command)).then(|| {
            (self.replicas.has_promise, self.gathering.flush) = (true, Some(Flush::Sync));
            self.gathering.id
        })
    }

    /// Logs a command that is for this store alone. Returns false if nothing is logged.
    fn log_locally(&mut self, id: StreamId, command: &Command<'_>) -> bool {
        let owner = self.owner_if_logged(id);
        owner.map(|owner| self.gathering.push(id, owner, command)).is_some()
    }

    /// Counts the changes in `data` towards the stream's share of the log.
    fn count_logged(&mut self, id: StreamId, data: &[u8]) {
        stream_mut(&mut self.streams, id).count_logged(self.logs.number, data.len());
        self.gathering.has_appends |= has_appends(data);
    }
}

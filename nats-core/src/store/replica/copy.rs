//! Brings a replica up to date when the entries that it lacks are gone.
//!
//! A message never changes and no sequence is reused, so only the difference is copied, while the
//! leader goes on. The follower takes a [`Manifest`] of one entry, and then the messages up to that
//! entry in [`Chunk`]s. A chunk may lack messages that later entries remove, which is harmless
//! because those entries are committed before the chunk is sent, and are applied before the
//! follower can lead.

use alloc::vec::Vec;
use core::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::saved::{Changes, Part};
use crate::store::command::{Command, ReplicaCommand};
use crate::store::limits::LIMITS;
use crate::store::messages::MAX_SEQ;
use crate::store::runs::Runs;
use crate::store::{Access, Storage, Store, StoreError, StoredMessage, StreamId};
use crate::types::Date;

/// A chunk ends after this many bytes of messages, or this many runs.
const CHUNK_BYTES: usize = LIMITS.uncommitted / 2;
const CHUNK_RUNS: usize = CHUNK_BYTES / 256;
/// The most messages that one chunk removes one by one.
const MAX_REMOVED: u64 = CHUNK_BYTES as u64 / 64;

/// All of a replica but its messages.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// The last sequence of each part.
    ends: Vec<(Part, u64)>,
    erasures: u64,
    /// The changes that set the metadata, the consumers and the unfinished purges.
    changes: Bytes,
}

/// How far a copy has come.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct CopyPosition {
    /// The position in [`Manifest::ends`], and the next sequence of that part.
    part: usize,
    seq: u64,
}

/// Asks for the sequences `from..=through` of a part, with the messages after `known`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChunkRequest {
    part: Part,
    from: u64,
    through: u64,
    known: u64,
}

/// The live sequences from those of a request up to `end`, and the records that it asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Chunk {
    end: u64,
    live: Runs,
    records: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CopyError {
    /// No correct leader sends this.
    Invalid,
    /// The follower lacks a message below its last, so it needs a whole new copy.
    MissingMessage,
}

impl Manifest {
    pub(crate) fn is_valid(&self) -> bool {
        Changes::is_valid(&self.changes) && self.ends.iter().all(|&(_, end)| end <= MAX_SEQ)
    }
}

/// The leader's side.
impl Store {
    /// The manifest of a replica as it is in memory.
    pub(crate) fn manifest(&mut self, owner: StreamId) -> Manifest {
        let replica = &self.replicas.by_owner[&owner];
        let (mut ends, mut changes) = (Vec::new(), Changes::default());
        let parts = replica.state.parts.iter().map(|(&part, &id)| (part, id));
        for (part, id) in parts.chain([(Part::OWNER, owner)]) {
            let stream = &self.streams[&id];
            let (to, time) = (stream.index.last_seq(), stream.index.last_time());
            let compress = stream.storage == Storage::Compressed;
            ends.push((part, to));
            changes.push(part, &Command::Put { compress, meta: &stream.meta });
            changes.push(part, &Command::Skip { to, time: time.map(Date::unix_nanos) });
            for (&id, saved) in &stream.consumers {
                changes.push(part, &Command::PutConsumer(id, saved.meta()));
                changes.push(part, &Command::Snapshot(id, saved.snapshot()));
                saved.records().for_each(|it| changes.push(part, &Command::Record(id, it)));
            }
        }
        changes.push(Part::OWNER, &Command::PurgeDone);
        for &(ref patterns, before) in &replica.purges {
            let patterns = patterns.iter().map(Vec::as_slice).collect();
            changes.push(Part::OWNER, &Command::Purge { patterns, before });
        }
        self.work += changes.0.len() as u64 / 64;
        Manifest { ends, erasures: replica.state.erasures, changes: changes.0.into() }
    }

    /// The next chunk of a replica as it is in memory.
    pub(crate) fn chunk(
        &mut self,
        owner: StreamId,
        ChunkRequest { part, from, through, known }: ChunkRequest,
    ) -> Result<Chunk, StoreError> {
        let (mut live, mut records) = (Runs::default(), Vec::new());
        let (mut next, end) = (from, through.min(MAX_SEQ) + 1);
        let state = &mut self.replicas.get_mut(owner).state;
        let id = if part == Part::OWNER { Some(owner) } else { state.parts.get(&part).copied() };
        while records.len() < CHUNK_BYTES && live.ranges().len() < CHUNK_RUNS && next < end {
            self.work += 4;
            let first = id.and_then(|id| Some((id, self.index(id).next(next)?)));
            next = match first.filter(|&(_, seq)| seq < end) {
                None => end,
                Some((id, seq)) if seq <= known => {
                    let run_end = self.index(id).next_gap(seq).min(end).min(known.min(end) + 1);
                    live.push(seq..run_end);
                    run_end
                }
                Some((id, seq)) => {
                    match self.load(id, seq, Access::Sequential) {
                        Ok(message) => message.iter().for_each(|it| it.encode(&mut records)),
                        Err(StoreError::Pending(_)) if next > from => break,
                        Err(error) => return Err(error),
                    }
                    seq + 1
                }
            };
        }
        self.work += records.len() as u64 / 256;
        Ok(Chunk { end: next, live, records: records.into() })
    }
}

/// The follower's side.
impl Store {
    /// The request for the next chunk, or `None` once all have been applied.
    pub(crate) fn chunk_request(
        &self,
        owner: StreamId,
        manifest: &Manifest,
        position: &mut CopyPosition,
    ) -> Option<ChunkRequest> {
        loop {
            let &(part, through) = manifest.ends.get(position.part)?;
            if position.seq.max(1) <= through {
                let known = self.id_of(owner, part).map_or(0, |id| self.index(id).last_seq());
                return Some(ChunkRequest { part, from: position.seq, through, known });
            }
            *position = CopyPosition { part: position.part + 1, seq: 0 };
        }
    }

    /// Applies the answer to `request`, and advances `position`.
    pub(crate) fn apply_chunk(
        &mut self,
        owner: StreamId,
        (manifest, position): (&Manifest, &mut CopyPosition),
        ChunkRequest { part, from, through, known }: ChunkRequest,
        chunk: &Chunk,
    ) -> Result<(), CopyError> {
        if chunk.end <= from || chunk.end > through + 1 {
            return Err(CopyError::Invalid);
        }
        let (mut changes, mut end) = (Changes::default(), chunk.end);
        match self.id_of(owner, part) {
            None => changes.push(part, &Command::Put { compress: false, meta: b"" }),
            Some(id) => {
                let removed =
                    self.find_removed(id, from..end.min(known + 1), &chunk.live, &mut end)?;
                let is_erased = manifest.erasures != self.replicas.get_mut(owner).state.erasures;
                match removed.ranges() {
                    [] => {}
                    _ if is_erased => changes.push(part, &Command::EraseRuns(removed)),
                    _ => changes.push(part, &Command::RemoveRuns(removed)),
                }
            }
        }
        let mut records = if end == chunk.end { &chunk.records[..] } else { b"" };
        while !records.is_empty() {
            let message = StoredMessage::decode(records).filter(|it| it.seq < end);
            let record = message.and_then(|message| records.split_off(..message.len()));
            changes.push(part, &Command::Append(record.ok_or(CopyError::Invalid)?));
        }
        self.apply_copied(owner, &changes.0)?;
        position.seq = end;
        Ok(())
    }

    /// Applies the manifest, after the last chunk. The replica must then be
    /// [reset](Self::reset_replica) within the same commit.
    pub(crate) fn apply_manifest(
        &mut self,
        owner: StreamId,
        manifest: &Manifest,
    ) -> Result<(), CopyError> {
        let mut changes = Changes::default();
        for &part in self.replicas.get_mut(owner).state.parts.keys() {
            if !manifest.ends.iter().any(|&(kept, _)| kept == part) {
                changes.push(part, &Command::Delete);
            }
        }
        for &id in self.streams[&owner].consumers.keys() {
            changes.push(Part::OWNER, &Command::DeleteConsumer(id));
        }
        // The log may have an erased message in an entry that was never applied.
        if manifest.erasures != self.replicas.get_mut(owner).state.erasures {
            changes.push(Part::OWNER, &Command::EraseRuns(Runs::default()));
        }
        self.apply_copied(owner, &changes.0)?;
        self.apply_copied(owner, &manifest.changes)?;
        self.replicas.get_mut(owner).state.erasures = manifest.erasures;
        Ok(())
    }

    fn id_of(&self, owner: StreamId, part: Part) -> Option<StreamId> {
        let parts = &self.replicas.by_owner[&owner].state.parts;
        if part == Part::OWNER { Some(owner) } else { parts.get(&part).copied() }
    }

    /// The runs among `seqs` with messages that are not `live`. Lowers `end` if there are too many
    /// for one step.
    fn find_removed(
        &mut self,
        id: StreamId,
        seqs: Range<u64>,
        live: &Runs,
        end: &mut u64,
    ) -> Result<Runs, CopyError> {
        let (stream, mut removed, mut count) = (&self.streams[&id], Runs::default(), 0);
        let (index, mut from) = (&stream.index, seqs.start);
        self.work += 4 * live.ranges().len() as u64;
        for run in live.within(seqs.clone()).chain(core::iter::once(seqs.end..seqs.end)) {
            if stream.is_within(&(from..run.start)) {
                removed.push(from..run.start);
                from = run.start;
            }
            while let Some(seq) = index.next(from).filter(|&seq| seq < run.start) {
                if count == MAX_REMOVED {
                    *end = seq;
                    return Ok(removed);
                }
                removed.push(seq..seq + 1);
                (from, count) = (seq + 1, count + 1);
            }
            if !run.is_empty() && index.count_in(run.clone()) != run.end - run.start {
                return Err(CopyError::MissingMessage);
            }
            from = run.end;
        }
        Ok(removed)
    }

    /// Logs and applies changes that are no entry.
    fn apply_copied(&mut self, owner: StreamId, data: &[u8]) -> Result<(), CopyError> {
        if !Changes::is_valid(data) {
            return Err(CopyError::Invalid);
        }
        if !data.is_empty() {
            self.log_applied(owner);
            if self.log_locally(owner, &Command::Replica(ReplicaCommand::Copied(data))) {
                self.count_logged(owner, data);
            }
            self.apply_changes(owner, data);
        }
        Ok(())
    }
}

//! A replica as the catalog and the log hold it, and the encoding of an entry's changes.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

use bytes::Bytes;
use nats_raft::{Entry, Members, NodeId, Payload, Position, SavedLog, Vote};
use serde::{Deserialize, Serialize};

use crate::store::command::Command;
use crate::store::frame::encode;
use crate::store::messages::{MAX_MESSAGE, MAX_SEQ};
use crate::store::{StoredMessage, StreamId};

/// The bit that marks the id of a stream that a replica owns.
const PART_BIT: u64 = 1 << 63;

/// Identifies one stream of a replica on every member: the owner, or a stream that it owns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Part(pub(super) u64);

impl Part {
    pub(super) const OWNER: Self = Self(0);

    /// The id in this store of a new part of `owner`. A replay must arrive at the same id.
    pub(in crate::store) fn new_id(self, owner: StreamId) -> StreamId {
        let mix = |value: u64| (value ^ value >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        StreamId(mix(mix(mix(owner.0) ^ self.0)) | PART_BIT)
    }
}

impl StreamId {
    /// Whether the id comes from the store's counter.
    pub(in crate::store) fn is_counted(self) -> bool {
        self.0 & PART_BIT == 0
    }
}

/// How far a replica's contents can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Health {
    Intact,
    /// Messages are missing. The Raft log is whole.
    Damaged,
    /// The store's log was damaged, so entries and votes may be missing too.
    Forgotten,
    /// An unfinished copy that is to replace a damaged replica.
    Staging,
}

/// The Raft group that a replica belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaOf {
    pub(crate) group: u64,
    /// Grows each time that the group is founded again. Generations share no history.
    pub(crate) generation: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::store) struct SavedEntry<'a> {
    pub(in crate::store) term: u64,
    #[serde(with = "serde_bytes")]
    pub(in crate::store) data: &'a [u8],
    pub(in crate::store) members: Option<Box<Members>>,
}

impl<'a> From<&'a Entry> for SavedEntry<'a> {
    fn from(&Entry { term, ref payload }: &'a Entry) -> Self {
        match payload {
            Payload::Data(data) => Self { term, data, members: None },
            Payload::Members(new) => Self { term, data: b"", members: Some(new.clone().into()) },
        }
    }
}

/// What a replica has beside its Raft log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::store) struct ReplicaState {
    pub(in crate::store) of: ReplicaOf,
    pub(in crate::store) health: Health,
    /// The streams that the replica owns.
    pub(in crate::store) parts: BTreeMap<Part, StreamId>,
    /// The number of erases so far. A copy erases what it removes if that number has grown.
    pub(in crate::store) erasures: u64,
}

impl ReplicaState {
    /// Notes a change, and returns the stream that it concerns, unless there is no such stream.
    pub(in crate::store) fn resolve(
        &mut self,
        owner: StreamId,
        part: Part,
        command: &Command<'_>,
    ) -> Option<StreamId> {
        if let Command::Erase(_) | Command::EraseWithSubject(_) = command {
            self.erasures = self.erasures.wrapping_add(1);
        }
        match command {
            _ if part == Part::OWNER => Some(owner),
            Command::Put { .. } => Some(*self.parts.entry(part).or_insert(part.new_id(owner))),
            Command::Delete => self.parts.remove(&part),
            _ => self.parts.get(&part).copied(),
        }
    }
}

/// A replica's streams are saved as of `base`. Later entries may not be committed, so they are
/// carried from one catalog to the next until the log says that they are applied.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::store) struct SavedReplica<'a> {
    pub(in crate::store) state: ReplicaState,
    id: NodeId,
    pub(in crate::store) vote: Vote,
    base: Position,
    members: Members,
    #[serde(borrow)]
    entries: VecDeque<SavedEntry<'a>>,
}

impl<'a> SavedReplica<'a> {
    pub(super) fn new(state: ReplicaState, log: &'a SavedLog) -> Self {
        let &SavedLog { id, vote, base, .. } = log;
        let entries = log.entries.iter().map(SavedEntry::from).collect();
        Self { state, id, vote, base, members: log.members.clone(), entries }
    }

    pub(in crate::store) fn into_parts(self) -> (ReplicaState, SavedLog) {
        let Self { state, id, vote, base, members, entries } = self;
        let entries = entries.into_iter().map(|SavedEntry { term, data, members }| {
            let data = || Payload::Data(Bytes::copy_from_slice(data));
            Entry { term, payload: members.map_or_else(data, |it| Payload::Members(*it)) }
        });
        (state, SavedLog { id, vote, base, members, entries: entries.collect() })
    }

    /// Adds an entry, in place of all from its index on. Only a damaged log has one that cannot
    /// follow.
    pub(in crate::store) fn push(&mut self, index: u64, entry: SavedEntry<'a>) {
        let at = index.checked_sub(self.base.index + 1);
        if let Some(at) = at.filter(|&at| at <= self.entries.len() as u64) {
            self.entries.truncate(at as usize);
            self.entries.push_back(entry);
        }
    }

    /// Takes the data of the first entry, unless its index is above `applied`.
    pub(in crate::store) fn pop_through(&mut self, applied: u64) -> Option<&'a [u8]> {
        let entry = self.entries.pop_front_if(|_| self.base.index < applied)?;
        self.base = Position { index: self.base.index + 1, term: entry.term };
        entry.members.into_iter().for_each(|members| self.members = *members);
        Some(entry.data)
    }
}

/// What a store holds as a member of a cluster. The catalog ends with this, unless it is empty.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(in crate::store) struct SavedMember<'a> {
    #[serde(borrow)]
    pub(in crate::store) replicas: BTreeMap<StreamId, SavedReplica<'a>>,
    /// The number of commits with a vote or an entry. A lower number than another member has seen
    /// shows that the disk was rolled back.
    pub(in crate::store) promises: u64,
    /// The numbers seen from other members. Opaque to the store.
    #[serde(with = "serde_bytes")]
    pub(in crate::store) witnessed: &'a [u8],
}

impl SavedMember<'_> {
    pub(in crate::store) fn is_empty(&self) -> bool {
        self.replicas.is_empty() && self.promises == 0 && self.witnessed.is_empty()
    }
}

/// Builds the data of an entry: a byte that says whether it adds messages, and then each change as
/// a [`Part`] and a [`Command`].
#[derive(Debug, Default)]
pub(in crate::store) struct Changes(pub(super) Vec<u8>);

impl Changes {
    #[inline]
    pub(super) fn push(&mut self, part: Part, command: &Command<'_>) {
        if self.0.is_empty() {
            self.0.push(0);
        }
        self.0[0] |= u8::from(matches!(command, Command::Append(_)));
        encode(&(part, command), &mut self.0);
    }

    /// The changes in `data`, up to the first that cannot be decoded, which is `None`.
    #[inline]
    pub(in crate::store) fn decode(
        data: &[u8],
    ) -> impl Iterator<Item = Option<(Part, Command<'_>)>> {
        let mut rest = data.get(1..).unwrap_or_default();
        core::iter::from_fn(move || {
            let bytes = Some(core::mem::take(&mut rest)).filter(|bytes| !bytes.is_empty())?;
            let Ok((change, after)) = postcard::take_from_bytes(bytes) else { return Some(None) };
            rest = after;
            Some(Some(change))
        })
    }

    /// Whether `data`, which comes from another member, has only changes that this release can
    /// apply.
    pub(super) fn is_valid(data: &[u8]) -> bool {
        Self::decode(data).all(|change| change.is_some_and(|(part, it)| is_valid(part, &it)))
    }
}

/// Whether the data of an entry adds messages.
pub(crate) fn has_appends(data: &[u8]) -> bool {
    data.first().is_some_and(|&flags| flags != 0)
}

fn is_valid(part: Part, command: &Command<'_>) -> bool {
    match *command {
        Command::Append(record) => StoredMessage::decode(record).is_some_and(|message| {
            message.len() == record.len()
                && record.len() as u64 <= MAX_MESSAGE
                && message.seq <= MAX_SEQ
        }),
        Command::Skip { to: seq, .. } | Command::Erase(seq) | Command::EraseWithSubject(seq) => {
            seq <= MAX_SEQ
        }
        Command::Delete => part != Part::OWNER,
        Command::Purge { .. } | Command::PurgeDone => part == Part::OWNER,
        Command::PutConsumer(id, _) => id.0 < PART_BIT,
        Command::Put { .. }
        | Command::RemoveRuns(_)
        | Command::EraseRuns(_)
        | Command::DeleteConsumer(_)
        | Command::Snapshot(..)
        | Command::Record(..) => true,
        Command::Remove(_) | Command::DropFile(_) | Command::Replica(_) => false,
    }
}

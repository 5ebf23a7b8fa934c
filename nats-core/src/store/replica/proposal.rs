//! Gathers a leader's changes into the data of its next entry.

use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;

use super::saved::{Changes, Part};
use super::{Replica, Replicas};
use crate::store::command::Command;
use crate::store::runs::Runs;
use crate::store::stream::Unlogged;
use crate::store::{ConsumerId, Filter, Store, StreamId, StreamMap, stream_mut};

impl Replica {
    #[inline]
    fn part_of(&self, id: StreamId) -> Part {
        let found = self.state.parts.iter().find(|&(_, &other)| other == id);
        found.map_or(Part::OWNER, |(&part, _)| part)
    }

    /// Keeps the list of unfinished purges, which a new leader has to finish.
    pub(super) fn note_purge(&mut self, command: &Command<'_>, last_seq: u64) {
        match command {
            Command::Purge { patterns, before } => {
                let patterns = patterns.iter().map(|&pattern| pattern.into()).collect();
                self.purges.push((patterns, (*before).min(last_seq + 1)));
            }
            Command::PurgeDone => self.purges.clear(),
            _ => {}
        }
    }
}

impl Replicas {
    /// Notes that a leader has changes to propose.
    #[inline]
    pub(in crate::store) fn touch(&mut self, owner: StreamId) -> &mut Replica {
        let replica = self.by_owner.get_mut(&owner).expect("the stream is a replica");
        if !mem::replace(&mut replica.is_touched, true) {
            self.touched.push(owner);
        }
        replica
    }

    /// Adds a message of the stream `id` to the next proposal.
    #[inline]
    pub(in crate::store) fn propose_append(
        &mut self,
        id: StreamId,
        owner: StreamId,
        record: &[u8],
    ) {
        self.unproposed += record.len();
        let replica = self.touch(owner);
        replica.changes.push(replica.part_of(id), &Command::Append(record));
    }

    /// The id for a new stream that the leader `owner` is to own, if that is a replica.
    pub(in crate::store) fn new_part<T>(
        &mut self,
        owner: StreamId,
        streams: &StreamMap<T>,
    ) -> Option<StreamId> {
        let replica = self.by_owner.get_mut(&owner)?;
        // Terms repeat when a stream has had one replica in between, and its parts keep their ids.
        let is_free = |part: &Part| {
            !replica.state.parts.contains_key(part) && !streams.contains_key(&part.new_id(owner))
        };
        let part = (replica.next_part + 1..).map(Part).find(is_free)?;
        replica.next_part = part.0;
        Some(*replica.state.parts.entry(part).or_insert(part.new_id(owner)))
    }
}

impl Store {
    /// Prepares a replica for the changes of a leader in `term`.
    pub(crate) fn start_leading(&mut self, id: StreamId, term: u64) {
        self.replicas.get_mut(id).next_part = term.rotate_left(32);
    }

    /// The purges that an earlier leader has begun and not finished.
    pub(crate) fn unfinished_purges(&self, id: StreamId) -> Vec<(Filter, u64)> {
        let purges = self.replicas.by_owner.get(&id).into_iter().flat_map(|it| &it.purges);
        purges.map(|(patterns, before)| (Filter::new(patterns), *before)).collect()
    }

    /// Takes the replicas that may have changes to propose.
    pub(crate) fn take_touched(&mut self) -> Vec<StreamId> {
        self.replicas.unproposed = 0;
        mem::take(&mut self.replicas.touched)
    }

    /// Takes a leader's changes since the last call, if there are any, for the entry at `index`.
    pub(crate) fn take_proposal(&mut self, id: StreamId, index: u64) -> Option<Bytes> {
        let replica = self.replicas.by_owner.get_mut(&id).filter(|it| it.is_touched)?;
        replica.is_touched = false;
        let parts = replica.state.parts.iter().map(|(&part, &id)| (part, id));
        for (part, member) in parts.chain([(Part::OWNER, id)]) {
            let stream = stream_mut(&mut self.streams, member);
            let Unlogged { removed, ends_purges, .. } = mem::take(&mut stream.unlogged);
            if !removed.is_empty() {
                replica.changes.push(part, &Command::RemoveRuns(Runs::union(removed)));
                self.maintenance.note_removals(stream, &mut self.logs);
            }
            if ends_purges {
                replica.changes.push(part, &Command::PurgeDone);
                replica.purges.clear();
            }
        }
        let mut data = Some(mem::take(&mut replica.changes.0)).filter(|it| !it.is_empty())?;
        replica.erase_index = replica.erase_index.map(|it| if it == u64::MAX { index } else { it });
        if self.streams[&id].is_on_disk() {
            self.replicas.ahead.insert(id, index);
        }
        data.shrink_to_fit();
        Some(data.into())
    }

    /// The data of an entry that sets or deletes the metadata of consumers. No stream changes until
    /// the entry is applied.
    pub(crate) fn encode_records(records: &[(u64, Option<Vec<u8>>)]) -> Bytes {
        let mut changes = Changes::default();
        for &(id, ref record) in records {
            let command = match record {
                Some(record) => Command::PutConsumer(ConsumerId(id), record),
                None => Command::DeleteConsumer(ConsumerId(id)),
            };
            changes.push(Part::OWNER, &command);
        }
        changes.0.into()
    }

    /// The reverse of [`encode_records`](Self::encode_records).
    pub(crate) fn decode_records(data: &[u8]) -> impl Iterator<Item = (u64, Option<&[u8]>)> {
        Changes::decode(data).flatten().filter_map(|(_, command)| match command {
            Command::PutConsumer(id, record) => Some((id.0, Some(record))),
            Command::DeleteConsumer(id) => Some((id.0, None)),
            _ => None,
        })
    }

    /// The records that entries have set in a stream.
    pub(crate) fn records(&self, id: StreamId) -> impl Iterator<Item = (u64, &[u8])> {
        self.consumers(id).map(|(id, saved)| (id.0, saved.meta()))
    }

    /// Adds a change of the replicated stream `id` to the next proposal.
    pub(in crate::store) fn propose(&mut self, id: StreamId, command: &Command<'_>) {
        let stream = &self.streams[&id];
        let owner = stream.owner.unwrap_or(id);
        let replica = self.replicas.touch(owner);
        let part = replica.part_of(id);
        replica.changes.push(part, command);
        replica.state.resolve(owner, part, command);
        replica.note_purge(command, stream.index.last_seq());
        if let (Command::Erase(_) | Command::EraseWithSubject(_), true) =
            (command, stream.is_on_disk())
        {
            replica.erase_index = Some(u64::MAX);
        }
    }
}

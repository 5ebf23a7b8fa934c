//! Applies the commands of a log to a catalog. This needs no index and reads no message, so a job
//! can do it while the streams in memory go on changing.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use super::block::StoredMessage;
use super::catalog::{Catalog, SavedStream};
use super::command::{Command, ReplicaCommand};
use super::log::Contents;
use super::replica::{Changes, Health, ReplicaState};
use super::runs::Runs;
use super::{StreamId, StreamMap};

/// The erases that a replay has found.
#[derive(Debug, Default)]
pub(super) struct Erasures {
    pub(super) is_any: bool,
    /// The segment files that hold an erased message.
    pub(super) files: BTreeSet<u64>,
    /// The streams whose index snapshot may hold the subject of an erased message.
    pub(super) index_snapshots: BTreeSet<StreamId>,
}

/// Applies the commands in `logs` whose stream `is_wanted`.
pub(super) fn replay<'a>(
    catalog: &mut Catalog<'a>,
    logs: impl IntoIterator<Item = &'a Contents>,
    is_wanted: impl Fn(StreamId) -> bool,
) -> Erasures {
    let mut replay =
        Replay { catalog, changed: StreamMap::default(), erasures: Erasures::default() };
    for log in logs {
        for (id, command) in log.commands().filter(|&(id, _)| is_wanted(id)) {
            replay.handle_command(id, command);
        }
        for replica in replay.catalog.member.replicas.values_mut().filter(|_| log.is_damaged) {
            if replica.state.health != Health::Staging {
                replica.state.health = Health::Forgotten;
            }
        }
    }
    let Replay { catalog, changed, erasures } = replay;
    let streams = changed.into_iter().filter_map(|(id, (stream, removed))| {
        let mut stream = stream?;
        stream.live.subtract(&Runs::union(removed));
        Some((id, stream))
    });
    catalog.streams.append(&mut BTreeMap::from_iter(streams));
    erasures
}

struct Replay<'a, 'c> {
    catalog: &'c mut Catalog<'a>,
    /// The streams that have changed, with their removals. No sequence is reused, so all removals
    /// can be applied together at the end.
    changed: StreamMap<(Option<SavedStream<'a>>, Vec<Range<u64>>)>,
    erasures: Erasures,
}

impl<'a> Replay<'a, '_> {
    #[inline]
    fn handle_command(&mut self, id: StreamId, command: Command<'a>) {
        let Catalog { last_id, member, .. } = &mut *self.catalog;
        if id.is_counted() {
            *last_id = id.0.max(*last_id);
        }
        match command {
            Command::Replica(command) => return self.change_replica(id, command),
            Command::PutConsumer(consumer, _) => *last_id = consumer.0.max(*last_id),
            Command::Delete => {
                let parts = member.replicas.remove(&id).into_iter().flat_map(|it| it.state.parts);
                parts.for_each(|(_, part)| self.change_stream(part, Command::Delete));
            }
            _ => {}
        }
        self.change_stream(id, command);
    }

    #[inline]
    fn change_stream(&mut self, id: StreamId, command: Command<'a>) {
        let take = || (self.catalog.streams.remove(&id), Vec::new());
        let (stream, removed) = self.changed.entry(id).or_insert_with(take);
        match command {
            Command::Put { .. } => drop(stream.get_or_insert_default()),
            Command::Delete => (*stream, *removed) = (None, Vec::new()),
            _ => {}
        }
        if let Some(stream) = stream {
            self.erasures.record(id, stream, &command);
            apply(stream, command, removed);
        }
    }

    fn change_replica(&mut self, id: StreamId, command: ReplicaCommand<'a>) {
        let member = &mut self.catalog.member;
        let mut replica = member.replicas.remove(&id);
        match (command, &mut replica) {
            (ReplicaCommand::Promises(count), _) => member.promises = count,
            (ReplicaCommand::Witnessed(witnessed), _) => member.witnessed = witnessed,
            (ReplicaCommand::Start(new), _) => replica = Some(*new),
            (ReplicaCommand::End, _) | (_, None) => replica = None,
            (ReplicaCommand::Vote(vote), Some(replica)) => replica.vote = vote,
            (ReplicaCommand::Health(health), Some(replica)) => replica.state.health = health,
            (ReplicaCommand::Entry(index, entry), Some(replica)) => replica.push(index, entry),
            (ReplicaCommand::Copied(data), Some(it)) => self.apply_changes(id, &mut it.state, data),
            (ReplicaCommand::Applied(index), Some(replica)) => {
                while let Some(data) = replica.pop_through(index) {
                    self.apply_changes(id, &mut replica.state, data);
                }
            }
        }
        self.catalog.member.replicas.extend(replica.map(|replica| (id, replica)));
    }

    fn apply_changes(&mut self, owner: StreamId, state: &mut ReplicaState, data: &'a [u8]) {
        for (part, command) in Changes::decode(data).flatten() {
            if let Some(id) = state.resolve(owner, part, &command) {
                self.change_stream(id, command);
            }
        }
    }
}

/// Applies a command. A command for a missing message, consumer or file does nothing.
fn apply<'a>(stream: &mut SavedStream<'a>, command: Command<'a>, removed: &mut Vec<Range<u64>>) {
    match command {
        Command::Put { compress, meta } => (stream.compress, stream.meta) = (compress, meta),
        Command::Delete | Command::Replica(_) => {}
        Command::Append(record) => {
            if let Some(StoredMessage { seq, time, .. }) = StoredMessage::decode(record)
                && seq > stream.last_seq
            {
                (stream.last_seq, stream.last_time) = (seq, Some(time.unix_nanos()));
                stream.live.push(seq..seq + 1);
                stream.tail.push(record);
            }
        }
        Command::Skip { to, time } if to > stream.last_seq => {
            (stream.last_seq, stream.last_time) = (to, time.or(stream.last_time));
        }
        Command::Skip { .. } => {}
        Command::Remove(seq) | Command::Erase(seq) | Command::EraseWithSubject(seq) => {
            removed.push(seq..seq + 1);
        }
        Command::RemoveRuns(runs) | Command::EraseRuns(runs) => {
            removed.extend_from_slice(runs.ranges())
        }
        Command::Purge { patterns, before } => {
            stream.purges.push((patterns, before.min(stream.last_seq + 1)));
        }
        Command::PurgeDone => stream.purges.clear(),
        Command::DropFile(number) => {
            let dropped = stream.segments.iter().filter(|segment| segment.number == number);
            removed.extend(dropped.map(|segment| segment.seqs.clone()));
        }
        Command::PutConsumer(..)
        | Command::DeleteConsumer(_)
        | Command::Snapshot(..)
        | Command::Record(..) => super::consumer::apply(&mut stream.consumers, &command),
    }
}

impl Erasures {
    #[inline]
    fn record(&mut self, id: StreamId, stream: &SavedStream<'_>, command: &Command<'_>) {
        let erased = match command {
            Command::Erase(seq) | Command::EraseWithSubject(seq) => {
                &Runs::union(core::iter::once(*seq..seq + 1).collect())
            }
            Command::EraseRuns(runs) => runs,
            _ => return,
        };
        self.is_any = true;
        let segments = stream.segments.iter().map(|segment| (segment.number, &segment.seqs));
        let copies = segments.chain(stream.old_copies.iter().map(|(number, seqs)| (*number, seqs)));
        self.files.extend(
            copies.filter(|&(_, seqs)| erased.count_in(seqs.clone()) > 0).map(|(number, _)| number),
        );
        if let Command::EraseWithSubject(_) | Command::EraseRuns(_) = command {
            self.index_snapshots.insert(id);
        }
    }
}

//! Applies the commands of a log to a catalog. This needs no index and reads no message, so a job
//! can do it while the streams in memory go on changing.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use super::block::StoredMessage;
use super::catalog::{Catalog, SavedStream};
use super::command::Command;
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

pub(super) fn replay<'a>(
    catalog: &mut Catalog<'a>,
    commands: impl Iterator<Item = (StreamId, Command<'a>)>,
) -> Erasures {
    let mut erasures = Erasures::default();
    // No sequence is reused, so all removals can be applied together at the end.
    let mut changed = StreamMap::<(Option<SavedStream<'a>>, Vec<Range<u64>>)>::default();
    for (id, command) in commands {
        let (stream, removed) =
            changed.entry(id).or_insert_with(|| (catalog.streams.remove(&id), Vec::new()));
        catalog.last_id = catalog.last_id.max(id.0);
        match command {
            Command::Put { .. } => drop(stream.get_or_insert_default()),
            Command::Delete => *stream = None,
            Command::PutConsumer(consumer, _) => catalog.last_id = catalog.last_id.max(consumer.0),
            _ => {}
        }
        if let Some(stream) = stream {
            erasures.record(id, stream, &command);
            apply(stream, command, removed);
        }
    }
    let streams = changed.into_iter().filter_map(|(id, (stream, removed))| {
        let mut stream = stream?;
        stream.live.subtract(&Runs::union(removed));
        Some((id, stream))
    });
    catalog.streams.append(&mut BTreeMap::from_iter(streams));
    erasures
}

/// Applies a command. A command for a missing message, consumer or file does nothing.
fn apply<'a>(stream: &mut SavedStream<'a>, command: Command<'a>, removed: &mut Vec<Range<u64>>) {
    match command {
        Command::Put { compress, meta } => (stream.compress, stream.meta) = (compress, meta),
        Command::Delete => {}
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
        Command::RemoveRuns(runs) => removed.extend_from_slice(runs.ranges()),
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
        let (Command::Erase(seq) | Command::EraseWithSubject(seq)) = command else { return };
        self.is_any = true;
        let segments = stream.segments.iter().map(|segment| (segment.number, &segment.seqs));
        let copies = segments.chain(stream.old_copies.iter().map(|(number, seqs)| (*number, seqs)));
        self.files.extend(copies.filter(|(_, seqs)| seqs.contains(seq)).map(|(number, _)| number));
        if let Command::EraseWithSubject(_) = command {
            self.index_snapshots.insert(id);
        }
    }
}

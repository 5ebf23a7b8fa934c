//! Rebuilds the file streams from the disk: the catalog, then the segments, then the log.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;

use super::block::StoredMessage;
use super::cache::Cache;
use super::catalog::{Catalog, LoadedCatalog, SavedStream, VERSION};
use super::checkpoint::CheckpointReason;
use super::command::Command;
use super::disk::FileKind;
use super::folder::Folder;
use super::index_snapshot::IndexSnapshot;
use super::log::{self, Log, Position};
use super::maintenance::Maintenance;
use super::segment::Condition;
use super::stream::Stream;
use super::{DiskError, FileName, Filter, Storage, Store, StoreError, StreamId, stream_mut};
use crate::types::Date;

/// Messages that were removed from a stream because they were damaged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MessageLoss {
    pub(crate) stream: StreamId,
    pub(crate) seqs: Vec<u64>,
    pub(crate) bytes: u64,
}

/// A segment that could not be read completely. It is ignored if the log later dropped it.
struct DamagedSegment {
    stream: StreamId,
    number: u64,
    /// The live sequences that could not be read from the segment.
    missing: Vec<u64>,
}

impl Store {
    /// Replaces the in-memory file streams with the state on disk, replaying the log up to `limit`.
    pub(super) fn recover(&mut self, limit: Option<Position>) -> Result<(), StoreError> {
        let files = BTreeSet::from_iter(self.folder.disk.list()?);
        let LoadedCatalog { catalog, size, copies_match, is_only_copy } =
            match Catalog::read(&mut self.folder, &files)? {
                Some(found) => found,
                None => self.create_empty()?,
            };
        let numbers = files.iter().map(|file| file.number);
        self.folder.last_number = numbers.fold(catalog.last_number, u64::max);
        self.folder.salt = catalog.salt;
        self.last_id = self.last_id.max(catalog.last_id);

        let (mut streams, mut damaged_segments) = (BTreeMap::new(), Vec::new());
        for saved in catalog.streams {
            streams.insert(
                saved.id,
                restore(&mut self.folder, &files, saved, self.seed, &mut damaged_segments)?,
            );
        }
        let mut log = Log::new(catalog.epoch, catalog.salt);
        let is_damaged = self.replay(&mut log, limit, &mut streams)?;

        let used: BTreeSet<_> = streams.values().flat_map(Stream::files).collect();
        let is_unused = |file: &&FileName| match file.kind {
            FileKind::Segment | FileKind::Index | FileKind::Draft => !used.contains(file),
            FileKind::Catalog | FileKind::Log | FileKind::Damaged => false,
        };
        let garbage: Vec<_> = files.iter().filter(is_unused).copied().collect();
        for &file in garbage.iter().filter(|file| is_only_copy && file.kind == FileKind::Segment) {
            self.folder
                .back_up_damaged(file, "the one catalog that can be read does not name it")?;
        }

        self.dirty_streams = streams.keys().copied().collect();
        self.streams.retain(|_, stream| !stream.is_on_disk());
        self.streams.append(&mut streams);
        (self.log, self.cache, self.obsolete_files) = (log, Cache::default(), Vec::new());
        self.maintenance = Maintenance::new(garbage, size, is_damaged || !copies_match);
        self.count_files();
        for DamagedSegment { stream, number, missing } in damaged_segments {
            self.salvage(stream, number, missing)?;
        }
        Ok(())
    }

    /// Copies a damaged segment to a `.damaged` file, and removes its unreadable messages from the
    /// stream. `lost` lists further unreadable sequences that were never added to the index.
    pub(super) fn salvage(
        &mut self,
        id: StreamId,
        number: u64,
        mut lost: Vec<u64>,
    ) -> Result<(), DiskError> {
        let Some(stream) = self.streams.get_mut(&id) else { return Ok(()) };
        let Some(segment) = stream.segments.iter_mut().find(|segment| segment.number == number)
        else {
            return Ok(());
        };
        let mut intact = Vec::new();
        segment.read_all(&mut self.folder, |message| intact.push(message.seq))?;
        let live = stream.index.live(segment.seqs.clone());
        lost.extend(live.filter(|seq| intact.binary_search(seq).is_err()));
        self.folder
            .back_up_damaged(segment.file(), &format!("{} messages are lost", lost.len()))?;

        let live_before = segment.live;
        segment.live = stream.index.bytes_in(segment.seqs.clone());
        segment.condition = Condition::Salvaged;
        let bytes = live_before - segment.live + stream.index.bytes();
        for &seq in &lost {
            self.remove(id, seq);
        }
        self.maintenance.requested_checkpoint = Some(CheckpointReason::Routine);
        if !lost.is_empty() {
            self.losses.push(MessageLoss {
                stream: id,
                seqs: lost,
                bytes: bytes - self.index(id).bytes(),
            });
        }
        Ok(())
    }

    fn create_empty(&mut self) -> Result<LoadedCatalog, DiskError> {
        let (salt, streams) = (self.folder.salt, Vec::new());
        let catalog =
            Catalog { version: VERSION, epoch: 0, salt, last_id: 0, last_number: 0, streams };
        let size = catalog.write_drafts(&mut self.folder)?;
        Catalog::install(&mut self.folder)?;
        Ok(LoadedCatalog { catalog, size, copies_match: true, is_only_copy: false })
    }

    /// Replays the log onto `streams`, and returns whether the log was damaged.
    fn replay(
        &mut self,
        log: &mut Log,
        limit: Option<Position>,
        streams: &mut BTreeMap<StreamId, Stream>,
    ) -> Result<bool, StoreError> {
        let Self { folder, last_id, seed, .. } = self;
        let is_damaged = log.replay(folder, limit, |id, command| {
            *last_id = id.0.max(*last_id);
            match command {
                Command::Put { .. } => {
                    streams.entry(id).or_insert_with(|| Stream::new(Storage::File, *seed));
                }
                Command::Delete => drop(streams.remove(&id)),
                Command::PutConsumer(consumer, _) => *last_id = consumer.0.max(*last_id),
                _ => {}
            }
            if streams.contains_key(&id) {
                stream_mut(streams, id).apply(command);
            }
        })?;
        if is_damaged {
            folder.back_up_damaged(log::FILE, "the changes in the damaged part are lost")?;
        }
        Ok(is_damaged)
    }
}

/// Rebuilds a stream as it was at the last checkpoint.
fn restore(
    folder: &mut Folder,
    files: &BTreeSet<FileName>,
    saved: SavedStream<'_>,
    seed: u64,
    damaged_segments: &mut Vec<DamagedSegment>,
) -> Result<Stream, DiskError> {
    let storage = if saved.compress { Storage::Compressed } else { Storage::File };
    let mut stream = Stream::new(storage, seed);
    let live = saved.live.ranges();
    if let Some(index_snapshot) = saved.image {
        load_index_snapshot(&mut stream, folder, files, index_snapshot, &live)?;
    }
    let covered = stream.index.last_seq();
    for segment in saved.segments.iter() {
        let unread = segment.seqs.start.max(covered + 1)..segment.seqs.end;
        let mut expected = seqs_within(&live, unread.clone()).peekable();
        let mut missing = Vec::new();
        let is_intact = match expected.peek() {
            None => files.contains(&segment.file()),
            Some(_) => segment.read_all(folder, |message| {
                missing.extend(core::iter::from_fn(|| expected.next_if(|&seq| seq < message.seq)));
                if expected.next_if_eq(&message.seq).is_some() {
                    stream.add_to_index(&message);
                }
            })?,
        };
        if !is_intact {
            missing.extend(expected);
            damaged_segments.push(DamagedSegment {
                stream: saved.id,
                number: segment.number,
                missing,
            });
        }
    }
    for message in StoredMessage::decode_all(&saved.tail) {
        if message.seq > covered {
            stream.add_to_index(&message);
        }
        stream.tail.push(&message);
    }
    stream.index.skip_to(saved.last_seq, saved.last_time.map(Date::from_unix_nanos));
    (stream.meta, stream.consumers) = (saved.meta, saved.consumers.into_owned());
    stream.segments = saved.segments.into_owned();
    Ok(stream)
}

/// Loads the index of `stream` from a snapshot, without the messages removed since the snapshot.
fn load_index_snapshot(
    stream: &mut Stream,
    folder: &mut Folder,
    files: &BTreeSet<FileName>,
    index_snapshot: IndexSnapshot,
    live: &[Range<u64>],
) -> Result<(), DiskError> {
    // A missing snapshot was dropped after the checkpoint. The index is rebuilt from the segments.
    if !files.contains(&index_snapshot.file()) {
        return Ok(());
    }
    let Some(mut index) = index_snapshot.read(folder, stream.index.seed())? else {
        return folder.back_up_damaged(index_snapshot.file(), "it is rebuilt, and nothing is lost");
    };
    let mut from = 0;
    for run in live.iter().chain([&(u64::MAX..u64::MAX)]) {
        while let Some(seq) = index.next(&Filter::ALL, from).filter(|&seq| seq < run.start) {
            index.remove(seq);
            from = seq;
        }
        from = run.end;
    }
    (stream.index, stream.index_snapshot) = (index, Some(index_snapshot));
    Ok(())
}

fn seqs_within(runs: &[Range<u64>], bounds: Range<u64>) -> impl Iterator<Item = u64> {
    let runs = runs[runs.partition_point(|run| run.end <= bounds.start)..].iter();
    runs.flat_map(move |run| run.start.max(bounds.start)..run.end)
        .take_while(move |&seq| seq < bounds.end)
}

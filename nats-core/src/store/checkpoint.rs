//! The job that moves a sealed log into segments and the catalog, so that its file can be reused.
//!
//! A checkpoint is a function of the previous catalog and the sealed log. It never sees the streams
//! in memory, so it saves only what was committed, and they can go on changing while it runs. Only
//! new files are written until the catalog is replaced, so a crash or an error before that leaves
//! the store unchanged.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::mem;

use super::catalog::{Catalog, EncodedCatalog, SavedStream, VERSION};
use super::disk::FileKind;
use super::folder::{Folder, none_if_missing};
use super::index::Index;
use super::index_snapshot::IndexSnapshot;
use super::limits::LIMITS;
use super::log::{SealedLog, other_file};
use super::merge::{SegmentGroup, merge};
use super::new_files::NewFiles;
use super::replay::replay;
use super::runs::Runs;
use super::segment::Segment;
use super::{DiskError, FileName, Health, StreamId, load};

/// Why a checkpoint runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CheckpointReason {
    Routine,
    /// There has been no recent commit, so the log files can shrink.
    Idle,
    /// The disk is failing and may be full, so the checkpoint writes as little as possible.
    LowSpace,
    Closing,
}

#[derive(Debug)]
pub(super) struct Checkpoint {
    pub(super) reason: CheckpointReason,
    pub(super) log: SealedLog,
    /// The segment files that exist. Any other has been deleted, since a later commit emptied it.
    pub(super) files: BTreeSet<u64>,
    /// The segment files whose live messages are to be moved to new files.
    pub(super) rewrite: BTreeSet<u64>,
    /// The indexes of streams that cannot change any more, which need not be rebuilt for snapshots.
    pub(super) indexes: BTreeMap<StreamId, Arc<Index>>,
}

#[derive(Debug)]
pub(super) struct Checkpointed {
    pub(super) updates: Vec<StreamUpdate>,
    /// The number and total of [`Segment::bytes`] of each new segment file.
    pub(super) new_files: BTreeMap<u64, u64>,
    /// The segment files that were rewritten, among them all that hold an erased message.
    pub(super) rewritten: BTreeSet<u64>,
    /// The segment files that are damaged, and that the next checkpoint must rewrite.
    pub(super) damaged_files: Vec<u64>,
    /// Other files that are no longer in use.
    pub(super) garbage: Vec<FileName>,
    /// Whether the sealed log's file may be used again as it is.
    pub(super) reuses_log: bool,
}

#[derive(Debug)]
pub(super) struct CheckpointFailure {
    pub(super) error: DiskError,
    /// The new files that could not be removed.
    pub(super) garbage: Vec<FileName>,
}

/// A stream's files after a checkpoint.
#[derive(Debug)]
pub(super) struct StreamUpdate {
    pub(super) id: StreamId,
    pub(super) segments: Vec<Segment>,
    /// The live messages through this sequence are all in `segments`.
    pub(super) last_seq: u64,
    pub(super) index_snapshot: Option<IndexSnapshot>,
    /// The live messages that could not be read from their old segments.
    pub(super) lost: Vec<u64>,
}

/// The state that each checkpoint passes on to the next.
#[derive(Debug)]
pub(super) struct Checkpointer {
    pub(super) catalog: EncodedCatalog,
    pub(super) last_number: u64,
    /// The files of failed checkpoints whose catalog may have been installed.
    leftovers: Vec<FileName>,
    /// The damaged segment files that a failed checkpoint has already copied.
    backed_up: BTreeSet<u64>,
}

impl Checkpointer {
    pub(super) fn new(catalog: EncodedCatalog, last_number: u64) -> Self {
        Self { catalog, last_number, leftovers: Vec::new(), backed_up: BTreeSet::new() }
    }

    pub(super) fn run(
        &mut self,
        checkpoint: &Checkpoint,
        folder: &mut Folder<'_>,
    ) -> Result<Checkpointed, CheckpointFailure> {
        let mut new_files = NewFiles::new(self.last_number);
        let drafted = self.write_drafts(checkpoint, &mut new_files, folder);
        self.last_number = new_files.last_number;
        let mut created = new_files.into_names();
        let (catalog, mut outcome) = drafted.map_err(|error| {
            let garbage = created.iter().copied().filter(|&file| folder.remove(file).is_err());
            CheckpointFailure { error, garbage: garbage.collect() }
        })?;
        EncodedCatalog::install(folder).map_err(|error| {
            self.leftovers.append(&mut created);
            CheckpointFailure { error, garbage: Vec::new() }
        })?;
        outcome.garbage.append(&mut self.leftovers);
        self.backed_up.clear();
        self.catalog = catalog;
        Ok(outcome)
    }

    /// Writes the new segments and index snapshots, and the drafts of the new catalog.
    fn write_drafts(
        &mut self,
        checkpoint: &Checkpoint,
        new_files: &mut NewFiles,
        folder: &mut Folder<'_>,
    ) -> Result<(EncodedCatalog, Checkpointed), DiskError> {
        let mut catalog = self.catalog.decode();
        let old_snapshots = index_snapshots(&catalog);
        let erasures = replay(&mut catalog, [&checkpoint.log.contents], |_| true);
        let rewrite = &checkpoint.rewrite | &erasures.files;
        let mut budget = match checkpoint.reason {
            // The messages of small streams are merged about four times in all.
            CheckpointReason::Routine | CheckpointReason::Idle => {
                4 * LIMITS.log.max(checkpoint.log.capacity)
            }
            CheckpointReason::LowSpace | CheckpointReason::Closing => 0,
        };
        let mut updates = BTreeMap::new();
        // The streams with the most segments get the budget first, so that none is left out for
        // ever.
        let mut streams = Vec::from_iter(&mut catalog.streams);
        streams.sort_by_key(|(_, stream)| Reverse(stream.segments.len()));
        for (&id, stream) in streams {
            let has_dropped = drop_empty_segments(stream, &checkpoint.files);
            let groups = plan(stream, &rewrite, &mut budget);
            if has_dropped || !stream.tail.is_empty() || groups.iter().any(|group| group.is_new) {
                updates.insert(id, write_segments(stream, groups, new_files, folder)?);
            }
        }
        new_files.finish(folder)?;
        for (id, replica) in &mut catalog.member.replicas {
            let state = &mut replica.state;
            let has_lost = |id| updates.get(id).is_some_and(|lost| !lost.is_empty());
            if state.health == Health::Intact && state.parts.values().chain([id]).any(has_lost) {
                state.health = Health::Damaged;
            }
        }
        for (&number, lost) in &new_files.damaged {
            if !self.backed_up.contains(&number) {
                let file = FileKind::Segment.file(number);
                folder.back_up_damaged(file, &format!("{lost} messages are lost"))?;
                self.backed_up.insert(number);
            }
        }

        let mut damaged_files = Vec::new();
        for (&id, stream) in &mut catalog.streams {
            let (old, is_erased) = (stream.index_snapshot, erasures.index_snapshots.contains(&id));
            if plan_index_snapshot(stream, is_erased, checkpoint.reason, folder)? {
                let index = match checkpoint.indexes.get(&id) {
                    Some(index) => Ok(index.clone()),
                    None => load::rebuild_index(stream, folder)?.map(Arc::new),
                };
                stream.index_snapshot = match index {
                    Ok(index) => Some(new_files.write_index_snapshot(&index, folder)?),
                    Err(files) => {
                        damaged_files.extend(files);
                        stream.index_snapshot.filter(|_| !is_erased)
                    }
                };
            }
            if stream.index_snapshot != old {
                updates.entry(id).or_default();
            }
        }

        catalog.files.extend(&new_files.sizes);
        drop_unused_files(&mut catalog);
        (catalog.version, catalog.epoch) = (VERSION, checkpoint.log.epoch + 1);
        catalog.log = other_file(checkpoint.log.file).number;
        catalog.last_number = new_files.last_number;
        let encoded = catalog.encode()?;
        encoded.write_drafts(folder)?;

        let garbage = Vec::from_iter(&old_snapshots - &index_snapshots(&catalog));
        let reuses_log = checkpoint.reason == CheckpointReason::Routine && !erasures.is_any;
        let updates = updates.into_iter().filter_map(|(id, lost)| {
            let SavedStream { segments, last_seq, index_snapshot, .. } =
                catalog.streams.remove(&id)?;
            Some(StreamUpdate { id, segments, last_seq, index_snapshot, lost })
        });
        let outcome = Checkpointed {
            updates: updates.collect(),
            new_files: mem::take(&mut new_files.sizes),
            rewritten: rewrite,
            damaged_files,
            garbage,
            reuses_log,
        };
        Ok((encoded, outcome))
    }
}

pub(super) fn index_snapshots(catalog: &Catalog<'_>) -> BTreeSet<FileName> {
    catalog.streams.values().filter_map(|stream| Some(stream.index_snapshot?.file())).collect()
}

/// Drops the segments that have no live message or no file, and returns whether there were any.
fn drop_empty_segments(stream: &mut SavedStream<'_>, files: &BTreeSet<u64>) -> bool {
    let is_empty = |segment: &mut Segment| {
        !files.contains(&segment.number)
            || stream.live.within(segment.seqs.clone()).next().is_none()
    };
    let dropped: Vec<_> = stream.segments.extract_if(.., is_empty).map(|it| it.seqs).collect();
    let has_dropped = !dropped.is_empty();
    stream.live.subtract(&Runs::union(dropped));
    has_dropped
}

fn drop_unused_files(catalog: &mut Catalog<'_>) {
    let segments = catalog.streams.values().flat_map(|stream| &stream.segments);
    let used: BTreeSet<_> = segments.map(|segment| segment.number).collect();
    catalog.files.retain(|number, _| used.contains(number));
    for stream in catalog.streams.values_mut() {
        stream.old_copies.retain(|(number, _)| used.contains(number));
    }
}

/// Groups a stream's segments and its tail into the segments that the stream will have.
fn plan(stream: &SavedStream<'_>, rewrite: &BTreeSet<u64>, budget: &mut u64) -> Vec<SegmentGroup> {
    // The catalog does not know the size of each message, so sizes are estimated from counts.
    let share = |bytes: u64, live: u64, all: u64| {
        (u128::from(bytes) * u128::from(live) / u128::from(all.max(1))) as u64
    };
    let segments = stream.segments.iter().map(|segment| {
        let live = stream.live.count_in(segment.seqs.clone());
        (share(segment.bytes, live, segment.messages), rewrite.contains(&segment.number))
    });
    let after_segments = stream.segments.last().map_or(0, |segment| segment.seqs.end);
    let live = stream.live.count_in(after_segments..u64::MAX);
    let bytes = stream.tail.iter().map(|record| record.len() as u64).sum();
    let tail = (live > 0).then(|| (share(bytes, live, stream.tail.len() as u64), true));
    let singles = segments.chain(tail).enumerate();
    let singles =
        singles.map(|(at, (live, is_new))| SegmentGroup { members: at..at + 1, live, is_new });
    merge(singles, budget)
}

/// Writes the new groups, and returns the live sequences that could not be read.
fn write_segments(
    stream: &mut SavedStream<'_>,
    groups: Vec<SegmentGroup>,
    new_files: &mut NewFiles,
    folder: &Folder<'_>,
) -> Result<Vec<u64>, DiskError> {
    let (mut segments, mut lost) = (Vec::new(), Vec::new());
    for group in groups {
        let members = &stream.segments[group.members.start..];
        if !group.is_new {
            segments.push(members[0].clone());
            continue;
        }
        segments.extend(new_files.write_group(stream, &group, &mut lost, folder)?);
        let copied = members.iter().take(group.members.len());
        stream.old_copies.extend(copied.map(|segment| (segment.number, segment.seqs.clone())));
    }
    (stream.segments, stream.tail) = (segments, Vec::new());
    stream.live.subtract(&Runs::union(lost.iter().map(|&seq| seq..seq + 1).collect()));
    Ok(lost)
}

/// Drops a stream's index snapshot if it is no longer useful. Returns whether a new one would save
/// enough segment reads at the next start, relative to its size.
fn plan_index_snapshot(
    stream: &mut SavedStream<'_>,
    is_erased: bool,
    reason: CheckpointReason,
    folder: &Folder<'_>,
) -> Result<bool, DiskError> {
    let messages = stream.live.count_in(0..u64::MAX);
    if let Some(old) = stream.index_snapshot
        && (!old.is_useful_for(messages)
            || folder.keys.is_old(old.file().number)
            || none_if_missing(folder.disk.size(old.file()))?.is_none())
    {
        stream.index_snapshot = None;
    }
    let old = stream.index_snapshot;
    let covered = old.filter(|_| !is_erased).map_or(0, |old| old.last_seq);
    let uncovered = stream.segments.iter().filter(|segment| segment.seqs.end > covered + 1);
    let size = (12 * messages).max(old.map_or(0, |old| old.size));
    let threshold = match reason {
        CheckpointReason::Routine => (16 * LIMITS.log).max(4 * size),
        CheckpointReason::Idle => LIMITS.log.max(size),
        CheckpointReason::Closing => LIMITS.log.max(size) / 4,
        CheckpointReason::LowSpace => u64::MAX,
    };
    let is_due = uncovered.map(|segment| segment.bytes).sum::<u64>() >= threshold;
    stream.index_snapshot.take_if(|_| is_erased && !is_due);
    Ok(is_due)
}

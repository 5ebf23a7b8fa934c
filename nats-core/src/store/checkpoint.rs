//! Checkpoints, which move the log's contents into segments and the catalog, so that the log can be
//! reused.
//!
//! Only new files are written until the catalog is replaced, so a crash or an error before that
//! leaves the store unchanged.

use alloc::borrow::Cow;
use alloc::vec::Vec;
use core::ops::Range;

use super::catalog::{Catalog, Runs, SavedStream, VERSION};
use super::disk::FileKind;
use super::folder::Folder;
use super::index_snapshot::IndexSnapshot;
use super::segment::{Condition, Segment, SegmentWriter};
use super::stream::Stream;
use super::tail::Tail;
use super::{DiskError, Storage, Store, StreamId};
use crate::types::Date;

/// Size thresholds for the log, the catalog and segments, in bytes.
pub(super) struct Sizes {
    /// A checkpoint is due once the log is this long.
    pub(super) log: u64,
    /// The minimum free space that a commit with new messages must leave in the log.
    pub(super) spare_log: u64,
    /// A stream's tail is stored in the catalog while it is smaller than this.
    inline_tail: u64,
    /// Segments are merged up to this size.
    merged_segment: u64,
}

/// Unit tests use small sizes, to reach every code path with little data.
pub(super) const SIZES: Sizes = if cfg!(test) {
    Sizes { log: 2048, spare_log: 64, inline_tail: 256, merged_segment: 4096 }
} else {
    Sizes { log: 16 << 20, spare_log: 64 << 10, inline_tail: 32 << 10, merged_segment: 4 << 20 }
};

/// Why a checkpoint runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CheckpointReason {
    Routine,
    /// There has been no recent commit, so the log file can shrink.
    Idle,
    /// The disk is failing and may be full, so the checkpoint writes as little as possible.
    LowSpace,
    Closing,
}

enum Failure {
    Disk(DiskError),
    /// The segment with this number must be salvaged first.
    Damaged(StreamId, u64),
}

impl From<DiskError> for Failure {
    fn from(error: DiskError) -> Self {
        Self::Disk(error)
    }
}

/// The files that a stream will have after the checkpoint.
struct Plan {
    segments: Vec<Segment>,
    index_snapshot: Option<IndexSnapshot>,
    keeps_tail: bool,
}

/// Adjacent segments that become one segment. The tail has the index after the last segment.
struct SegmentGroup {
    members: Range<usize>,
    live: u64,
    is_new: bool,
}

impl Store {
    /// Runs a checkpoint. There must be no uncommitted changes.
    pub(super) fn checkpoint(&mut self, reason: CheckpointReason) -> Result<(), DiskError> {
        let plans = loop {
            let last_number = self.folder.last_number;
            let failure = match self.write_new_files(reason) {
                Ok(plans) => break plans,
                Err(failure) => failure,
            };
            self.discard_new_files(last_number);
            match failure {
                Failure::Disk(error) => return Err(error),
                Failure::Damaged(id, number) => self.salvage(id, number, Vec::new())?,
            }
        };
        if let Err(error) = Catalog::install(&mut self.folder) {
            self.reload();
            return Err(error);
        }
        let mut has_erased = false;
        for (id, plan) in plans {
            let stream = super::stream_mut(&mut self.streams, id);
            has_erased |= core::mem::take(&mut stream.has_erased);
            let old: Vec<_> = stream.files().collect();
            (stream.segments, stream.index_snapshot) = (plan.segments, plan.index_snapshot);
            if !plan.keeps_tail {
                stream.tail = Tail::default();
            }
            let mut kept: Vec<_> = stream.files().collect();
            kept.sort_unstable();
            self.maintenance
                .garbage
                .extend(old.iter().filter(|file| kept.binary_search(file).is_err()));
        }
        self.count_files();
        let is_oversized = self.log.capacity() > 2 * self.log_limit();
        self.log.restart(
            self.folder.salt,
            has_erased
                || is_oversized
                || matches!(reason, CheckpointReason::Idle | CheckpointReason::Closing),
        );
        self.maintenance.requested_checkpoint = None;
        Ok(())
    }

    /// Writes the new segments and index snapshots, and the drafts of the new catalog.
    fn write_new_files(
        &mut self,
        reason: CheckpointReason,
    ) -> Result<Vec<(StreamId, Plan)>, Failure> {
        let Self { folder, streams, .. } = self;
        let budget = if matches!(reason, CheckpointReason::Routine | CheckpointReason::Idle) {
            2 * SIZES.log
        } else {
            0
        };
        let mut planner = Planner { folder, reason, budget, inline_budget: SIZES.log };
        let mut plans = Vec::new();
        for (&id, stream) in streams.iter().filter(|(_, stream)| stream.is_on_disk()) {
            plans.push((id, planner.plan(id, stream)?));
        }
        let catalog = Catalog {
            version: VERSION,
            epoch: self.log.epoch() + 1,
            salt: folder.salt,
            last_id: self.last_id,
            last_number: folder.last_number,
            streams: plans.iter().map(|(id, plan)| save(*id, &streams[id], plan)).collect(),
        };
        self.maintenance.catalog_size = catalog.write_drafts(folder)?;
        Ok(plans)
    }

    fn discard_new_files(&mut self, last_number: u64) {
        for file in self.folder.disk.list().unwrap_or_default() {
            let is_numbered = matches!(file.kind, FileKind::Segment | FileKind::Index);
            if file.kind == FileKind::Draft || is_numbered && file.number > last_number {
                // A file that cannot be removed now is removed at the next start.
                let _ = self.folder.remove(file);
            }
        }
    }
}

fn save<'a>(id: StreamId, stream: &'a Stream, plan: &'a Plan) -> SavedStream<'a> {
    let mut tail = Vec::new();
    if plan.keeps_tail {
        stream.live_tail().for_each(|message| message.encode(&mut tail));
    }
    SavedStream {
        id,
        compress: stream.storage == Storage::Compressed,
        meta: stream.meta.clone(),
        consumers: Cow::Borrowed(&stream.consumers),
        last_seq: stream.index.last_seq(),
        last_time: stream.index.last_time().map(Date::unix_nanos),
        live: Runs::new(stream.index.runs()),
        segments: Cow::Borrowed(&plan.segments),
        image: plan.index_snapshot,
        tail,
    }
}

struct Planner<'a> {
    folder: &'a mut Folder,
    reason: CheckpointReason,
    /// How many more bytes may be copied for optional compaction. This bounds the pause.
    budget: u64,
    /// How many more bytes of messages the catalog may hold.
    inline_budget: u64,
}

impl Planner<'_> {
    fn plan(&mut self, id: StreamId, stream: &Stream) -> Result<Plan, Failure> {
        let tail = stream.tail.live_bytes() as u64;
        let keeps_tail = tail < SIZES.inline_tail && try_deduct(&mut self.inline_budget, tail);
        let mut segments = Vec::new();
        for group in self.groups(&stream.segments, (!keeps_tail).then_some(tail)) {
            if !group.is_new {
                segments.push(stream.segments[group.members.start].clone());
            } else if group.live > 0 {
                segments.push(self.write(id, stream, group.members)?);
            }
        }
        let index_snapshot = self.plan_index_snapshot(stream, &segments)?;
        Ok(Plan { segments, index_snapshot, keeps_tail })
    }

    /// Chooses the segments to merge or rewrite. Small adjacent segments merge when they are about
    /// the same size, so a message is copied only a few times before it is in a large segment.
    fn groups(&mut self, segments: &[Segment], tail: Option<u64>) -> Vec<SegmentGroup> {
        let mut groups = Vec::<SegmentGroup>::new();
        for (at, live) in segments.iter().map(|segment| segment.live).chain(tail).enumerate() {
            let is_new = segments.get(at).is_none_or(|segment| {
                segment.condition != Condition::Intact
                    || segment.is_mostly_dead() && try_deduct(&mut self.budget, live)
            });
            let mut group = SegmentGroup { members: at..at + 1, live, is_new };
            while let Some(before) = groups.pop_if(|before| {
                before.live <= group.live + group.live / 2
                    && before.live + group.live <= SIZES.merged_segment
                    && try_deduct(
                        &mut self.budget,
                        before.live + if group.is_new { 0 } else { group.live },
                    )
            }) {
                let members = before.members.start..group.members.end;
                group = SegmentGroup { members, live: before.live + group.live, is_new: true };
            }
            groups.push(group);
        }
        groups
    }

    fn write(
        &mut self,
        id: StreamId,
        stream: &Stream,
        members: Range<usize>,
    ) -> Result<Segment, Failure> {
        let mut writer = SegmentWriter::new(self.folder, stream.storage)?;
        for at in members {
            let Some(segment) = stream.segments.get(at) else {
                for message in stream.live_tail() {
                    writer.push(&message);
                    writer.write_if_full(self.folder)?;
                }
                break;
            };
            let before = writer.bytes();
            let is_intact = segment.read_all(self.folder, |message| {
                if stream.index.contains(message.seq) {
                    writer.push(&message);
                }
            })?;
            let has_all = writer.bytes() - before == segment.live;
            if !has_all || !is_intact && segment.condition != Condition::Salvaged {
                return Err(Failure::Damaged(id, segment.number));
            }
            writer.write_if_full(self.folder)?;
        }
        Ok(writer.finish(self.folder)?)
    }

    /// Writes a new index snapshot if that would save enough segment reads at the next start,
    /// relative to the snapshot's size. Otherwise returns the old snapshot, if still useful.
    fn plan_index_snapshot(
        &mut self,
        stream: &Stream,
        segments: &[Segment],
    ) -> Result<Option<IndexSnapshot>, DiskError> {
        let index = &stream.index;
        let old = stream.index_snapshot.filter(|snapshot| snapshot.is_useful_for(index));
        let covered = old.map_or(0, |snapshot| snapshot.last_seq);
        let uncovered = segments.iter().filter(|segment| segment.seqs.end > covered + 1);
        let (floor, size) = (SIZES.log, IndexSnapshot::size_for(index));
        let threshold = match self.reason {
            CheckpointReason::Routine => 4 * floor.max(size),
            CheckpointReason::Idle => floor.max(size),
            CheckpointReason::Closing => floor.max(size) / 4,
            CheckpointReason::LowSpace => u64::MAX,
        };
        if uncovered.map(|segment| segment.bytes).sum::<u64>() < threshold {
            return Ok(old);
        }
        IndexSnapshot::write(self.folder, index).map(Some)
    }
}

/// Subtracts `bytes` from `budget` if that many are left, and returns whether it did.
fn try_deduct(budget: &mut u64, bytes: u64) -> bool {
    budget.checked_sub(bytes).inspect(|&left| *budget = left).is_some()
}

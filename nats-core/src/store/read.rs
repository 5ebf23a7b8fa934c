//! Reads messages. One that is only on disk is read by a job, while its reader waits.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::mem;

use super::block::{Block, StoredMessage};
use super::folder::Folder;
use super::limits::LIMITS;
use super::segment::{BlockTable, Segment};
use super::stream::LiveSegment;
use super::{DiskError, Store, StoreError, StreamId, Wait};

/// The most blocks that are read at once for a sequential reader.
const READ_AHEAD: usize = 30;

/// A job serves at most this many requests, and stops once it has read this many bytes.
const REQUESTS_PER_JOB: usize = 64;
const BYTES_PER_JOB: usize = LIMITS.cache / 16;

/// The most read jobs that run at once.
const MAX_JOBS: usize = 4;

/// Whether a reader is likely to read the following messages next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Random,
    Sequential,
}

#[derive(Debug)]
pub(super) struct ReadRequest {
    stream: StreamId,
    seq: u64,
    /// The first sequence of the block, if known. No two requests for a stream have the same key.
    key: u64,
    blocks: usize,
    segment: Segment,
    table: Option<BlockTable>,
}

#[derive(Debug)]
struct ReadBlocks {
    block: Block,
    is_intact: bool,
}

#[derive(Debug)]
pub(super) struct ReadJob(Vec<ReadRequest>);

#[derive(Debug)]
pub(super) struct ReadOutcome {
    served: Vec<(ReadRequest, Result<ReadBlocks, DiskError>)>,
    unserved: Vec<ReadRequest>,
}

impl ReadJob {
    pub(super) fn run(self, folder: &Folder<'_>) -> ReadOutcome {
        let (mut requests, mut served) = (self.0.into_iter(), Vec::new());
        let mut bytes = 0;
        while bytes < BYTES_PER_JOB
            && let Some(mut request) = requests.next()
        {
            let read = request.read(folder);
            bytes += read.as_ref().map_or(0, |read| read.block.size());
            served.push((request, read));
        }
        ReadOutcome { served, unserved: requests.collect() }
    }
}

impl ReadRequest {
    fn read(&mut self, folder: &Folder<'_>) -> Result<ReadBlocks, DiskError> {
        if self.table.is_none() {
            self.table = self.segment.read_table(folder)?;
        }
        // Without a table, the whole segment is read.
        let offsets = self.table.as_ref().map_or(self.segment.offsets.clone(), |table| {
            let offset = |at: usize| table.get(at).map_or(self.segment.table_offset, |it| it.1);
            let first = block_of(table, self.seq);
            let limit = offset(first) + (self.blocks * Block::SIZE) as u64;
            let ends =
                (first + 2..=first + self.blocks).map(offset).take_while(|&end| end <= limit);
            offset(first)..ends.last().unwrap_or(offset(first + 1))
        });
        let (block, is_intact) = self.segment.read_block(folder, offsets)?;
        Ok(ReadBlocks { block, is_intact })
    }
}

/// The position in `table` of the block that contains `seq`.
fn block_of(table: &BlockTable, seq: u64) -> usize {
    table.partition_point(|&(first, _)| first <= seq).saturating_sub(1)
}

#[derive(Debug, Default)]
pub(super) struct Reads {
    waiting: VecDeque<ReadRequest>,
    /// The stream and key of each request that is waiting or running.
    requested: BTreeSet<(StreamId, u64)>,
    running: usize,
    /// The error of each failed request, by stream and sequence, until a reader takes it.
    errors: BTreeMap<(StreamId, u64), DiskError>,
    /// Messages in damaged parts of their segments. The checkpoint that rewrites the segment
    /// decides whether they are lost.
    unreadable: BTreeSet<(StreamId, u64)>,
    /// Whether a cached block has been used since the last periodic check.
    is_cache_used: bool,
}

impl Reads {
    /// Whether an error is waiting for a reader, which may never come.
    pub(super) fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    pub(super) fn poll(&mut self) -> Option<ReadJob> {
        if self.waiting.is_empty() || self.running == MAX_JOBS {
            return None;
        }
        self.running += 1;
        Some(ReadJob(self.waiting.drain(..self.waiting.len().min(REQUESTS_PER_JOB)).collect()))
    }

    fn request(&mut self, stream: StreamId, segment: &LiveSegment, seq: u64, access: Access) {
        let LiveSegment { segment, table, .. } = segment;
        let key = table.as_ref().map_or(seq, |table| table[block_of(table, seq)].0);
        if self.requested.insert((stream, key)) {
            // With many readers, long reads would evict each other before they are used.
            let share = LIMITS.cache / 4 / Block::SIZE / self.requested.len();
            let blocks = match access {
                Access::Sequential => share.clamp(1, READ_AHEAD),
                Access::Random => 1,
            };
            let (segment, table) = (segment.clone(), table.clone());
            self.waiting.push_back(ReadRequest { stream, seq, key, blocks, segment, table });
        }
    }
}

impl Store {
    /// Borrows a message, or returns `None` if there is no such message. After [`Wait::Read`], call
    /// again once the stream is [ready](super::Event::Ready).
    #[inline]
    pub(crate) fn load(
        &mut self,
        id: StreamId,
        seq: u64,
        access: Access,
    ) -> Result<Option<StoredMessage<'_>>, StoreError> {
        let stream = &self.streams[&id];
        if !stream.index.contains(seq) {
            return Ok(None);
        }
        if stream.tail.covers(seq) {
            return Ok(stream.tail.get(seq));
        }
        let reads = &mut self.reads;
        let Some((message, cached)) = stream.blocks.find(seq) else {
            if let Some(error) = reads.errors.remove(&(id, seq)) {
                return Err(error.into());
            }
            if !reads.unreadable.contains(&(id, seq)) {
                let segment = stream.segment_of(seq);
                reads.request(
                    id,
                    segment.expect("a message is in the tail or a segment"),
                    seq,
                    access,
                );
            } else if self.fault.is_some() {
                return Err(StoreError::Damaged(seq));
            }
            return Err(StoreError::Pending(Wait::Read));
        };
        reads.is_cache_used = true;
        if access == Access::Sequential
            && let Some(from) = cached.read_ahead_from.take()
            && let Some(next) = stream.index.next(from)
            && stream.blocks.find(next).is_none()
            && let Some(segment) = stream.segment_of(next)
        {
            reads.request(id, segment, next, access);
        }
        Ok(Some(message))
    }

    /// Keeps a stream's cached blocks while an input that needs several of them waits for more.
    pub(crate) fn pin_blocks(&mut self, id: StreamId, is_pinned: bool) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.blocks.is_pinned = is_pinned;
        }
    }

    pub(super) fn handle_read_outcome(&mut self, ReadOutcome { served, unserved }: ReadOutcome) {
        self.reads.running -= 1;
        unserved.into_iter().rev().for_each(|request| self.reads.waiting.push_front(request));
        self.cache.trim(&mut self.streams);
        for (request, read) in served {
            self.reads.requested.remove(&(request.stream, request.key));
            self.notify(request.stream);
            self.cache_blocks(request, read);
        }
    }

    fn cache_blocks(&mut self, request: ReadRequest, read: Result<ReadBlocks, DiskError>) {
        let ReadRequest { stream: id, seq, .. } = request;
        let Some(stream) = self.streams.get_mut(&id) else { return };
        // If the segment has been replaced or emptied meanwhile, its file may have been deleted.
        let is_current = |it: &&mut LiveSegment| it.segment == request.segment && it.live > 0;
        let Some(segment) = stream.segment_of_mut(seq).filter(is_current) else { return };
        segment.table = request.table;
        let ReadBlocks { block, is_intact } = match read {
            Ok(read) => read,
            Err(error) => return drop(self.reads.errors.insert((id, seq), error)),
        };
        let read_ahead_from = block.last_seq().filter(|_| request.blocks > 1).map(|last| last + 1);
        self.cache.insert((id, &mut stream.blocks), block, read_ahead_from);
        let is_unreadable = stream.index.contains(seq) && stream.blocks.find(seq).is_none();
        if is_unreadable {
            self.reads.unreadable.insert((id, seq));
        }
        if is_unreadable || !is_intact {
            self.rewrite_damaged(request.segment.number);
        }
    }

    /// Lets the readers of damaged messages try again, after a checkpoint has ended.
    pub(super) fn retry_unreadable(&mut self, has_rewritten: bool) {
        let unreadable = mem::take(&mut self.reads.unreadable);
        unreadable.iter().for_each(|&(id, _)| self.notify(id));
        if !has_rewritten {
            self.reads.unreadable = unreadable;
        }
    }

    /// Frees the cache if it has not been used since the last call.
    pub(super) fn expire_reads(&mut self) {
        self.reads.errors.clear();
        if !mem::take(&mut self.reads.is_cache_used) && !self.cache.is_empty() {
            let evicted = self.cache.clear(&mut self.streams);
            self.discard(evicted);
        }
    }
}

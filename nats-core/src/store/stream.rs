//! One stream's messages and consumers, in memory.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::block::StoredMessage;
use super::cache::CachedBlocks;
use super::index::{Entry, Index};
use super::index_snapshot::IndexSnapshot;
use super::runs::push_seq;
use super::segment::{BlockTable, Segment};
use super::shared_index::SharedIndex;
use super::tail::Tail;
use super::{ConsumerId, SavedConsumer, Storage, StreamId};

#[derive(Debug)]
pub(super) struct Stream {
    pub(super) storage: Storage,
    pub(super) meta: Vec<u8>,
    pub(super) consumers: BTreeMap<ConsumerId, SavedConsumer>,
    pub(super) index: SharedIndex,
    /// The segments in sequence order. The tail has the messages after them.
    pub(super) segments: Vec<LiveSegment>,
    pub(super) tail: Tail,
    pub(super) blocks: CachedBlocks,
    pub(super) index_snapshot: Option<IndexSnapshot>,
    /// The stream that this one holds data for, and with which it is committed and undone.
    pub(super) owner: Option<StreamId>,
    /// Whether the stream, or its owner, is a [replica](super::replica).
    pub(super) is_replicated: bool,
    pub(super) unlogged: Unlogged,
    /// The number of a log, and the bytes of messages that the stream has added to that log.
    pub(super) logged: (u64, u64),
}

/// The changes that are added to the log once per commit, rather than one by one.
#[derive(Debug, Default)]
pub(super) struct Unlogged {
    pub(super) has_appended: bool,
    pub(super) removed: Vec<Range<u64>>,
    /// Whether `removed` completes the purges that have begun.
    pub(super) ends_purges: bool,
}

#[derive(Debug)]
pub(super) struct LiveSegment {
    pub(super) segment: Segment,
    /// The total size of the segment's messages that have not been removed.
    pub(super) live: u64,
    /// Loaded when a message is first read.
    pub(super) table: Option<BlockTable>,
}

impl LiveSegment {
    pub(super) fn new(segment: Segment, index: &Index) -> Self {
        let live = match index.count_in(segment.seqs.clone()) == segment.messages {
            true => segment.bytes,
            false => index.bytes_in(segment.seqs.clone()),
        };
        Self { segment, live, table: None }
    }
}

impl Stream {
    pub(super) fn new(storage: Storage, seed: u64) -> Self {
        Self {
            storage,
            meta: Vec::new(),
            consumers: BTreeMap::new(),
            index: SharedIndex::Owned(Index::new(seed)),
            segments: Vec::new(),
            tail: Tail::default(),
            blocks: CachedBlocks::default(),
            index_snapshot: None,
            owner: None,
            is_replicated: false,
            unlogged: Unlogged::default(),
            logged: (0, 0),
        }
    }

    #[inline]
    pub(super) fn is_on_disk(&self) -> bool {
        self.storage != Storage::Memory
    }

    /// Replaces the metadata. `storage` can only turn compression on or off.
    pub(super) fn update(&mut self, storage: Storage, meta: &[u8]) {
        self.meta = meta.into();
        if self.is_on_disk() && storage != Storage::Memory {
            self.storage = storage;
        }
    }

    /// Counts `bytes` towards the stream's share of the log with this number.
    #[inline]
    pub(super) fn count_logged(&mut self, log: u64, bytes: usize) {
        let earlier = if self.logged.0 == log { self.logged.1 } else { 0 };
        self.logged = (log, earlier + bytes as u64);
    }

    /// Whether the stream has messages, and all are among `seqs`.
    pub(super) fn is_within(&self, seqs: &Range<u64>) -> bool {
        seqs.end > self.index.last_seq() && self.index.next(0).is_some_and(|it| it >= seqs.start)
    }

    /// The segment whose range contains `seq`, if any.
    #[inline]
    pub(super) fn segment_of(&self, seq: u64) -> Option<&LiveSegment> {
        let at = self.segments.partition_point(|it| it.segment.seqs.end <= seq);
        self.segments.get(at).filter(|it| it.segment.seqs.contains(&seq))
    }

    #[inline]
    pub(super) fn segment_of_mut(&mut self, seq: u64) -> Option<&mut LiveSegment> {
        let at = self.segments.partition_point(|it| it.segment.seqs.end <= seq);
        self.segments.get_mut(at).filter(|it| it.segment.seqs.contains(&seq))
    }

    /// Appends a message whose sequence is above the last, and returns its encoded record.
    #[inline]
    pub(super) fn append(&mut self, message: &StoredMessage<'_>) -> &[u8] {
        add_to_index(&mut self.index, self.storage, message);
        self.tail.push(message)
    }

    /// Removes a message. If it was in a segment, returns the number of that file and the message's
    /// size.
    #[inline]
    pub(super) fn remove(&mut self, seq: u64) -> Option<(u64, u64)> {
        let bytes = self.index.remove(seq)?;
        if self.is_on_disk() || self.is_replicated {
            push_seq(&mut self.unlogged.removed, seq);
        }
        let Some(segment) = self.segment_of_mut(seq) else {
            self.tail.release(seq, &self.index, !self.is_on_disk());
            return None;
        };
        segment.live -= bytes;
        Some((segment.segment.number, bytes))
    }
}

#[inline]
pub(super) fn add_to_index(index: &mut Index, storage: Storage, message: &StoredMessage<'_>) {
    let StoredMessage { seq, time, subject, headers, payload } = *message;
    let bytes = storage.size_of(subject, headers, payload);
    index.push(seq, Entry { subject, time, bytes, has_headers: !headers.is_empty() });
}

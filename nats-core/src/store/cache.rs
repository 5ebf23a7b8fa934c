//! A cache of blocks read from segments.
//!
//! The operating system caches the files, but reading even a cached file takes a job. The message
//! at a given stream and sequence never changes, so no block is ever stale.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::cell::Cell;

use super::block::{Block, StoredMessage};
use super::limits::LIMITS;
use super::stream::Stream;
use super::{StreamId, StreamMap};

#[derive(Debug)]
pub(super) struct CachedBlock {
    pub(super) block: Block,
    /// The sequence from which to read ahead, once a sequential reader reaches this block.
    pub(super) read_ahead_from: Cell<Option<u64>>,
    /// Distinguishes this block from earlier ones with the same first sequence.
    serial: u64,
}

/// One stream's cached blocks, by first sequence. They do not overlap.
#[derive(Debug, Default)]
pub(super) struct CachedBlocks {
    by_first_seq: BTreeMap<u64, CachedBlock>,
    /// Whether the blocks are exempt from eviction, since one input may need many at once.
    pub(super) is_pinned: bool,
}

impl CachedBlocks {
    /// The message `seq`, and the block that holds it.
    #[inline]
    pub(super) fn find(&self, seq: u64) -> Option<(StoredMessage<'_>, &CachedBlock)> {
        let (_, cached) = self.by_first_seq.range(..=seq).next_back()?;
        Some((cached.block.get(seq)?, cached))
    }
}

/// The order and size of the cached blocks of all streams. The oldest block is evicted first.
#[derive(Debug, Default)]
pub(super) struct Cache {
    /// May include blocks that have been replaced, or whose stream has been deleted.
    entries: VecDeque<Entry>,
    size: usize,
    last_serial: u64,
}

#[derive(Debug)]
struct Entry {
    stream: StreamId,
    first_seq: u64,
    serial: u64,
    size: usize,
}

#[cfg(test)]
impl super::Store {
    pub(crate) fn cached_bytes(&self) -> usize {
        self.cache.size
    }
}

impl Cache {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn insert(
        &mut self,
        (stream, blocks): (StreamId, &mut CachedBlocks),
        block: Block,
        read_ahead_from: Option<u64>,
    ) {
        let Some((first_seq, last_seq)) = block.first_seq().zip(block.last_seq()) else { return };
        // A rewritten segment may have other block boundaries.
        blocks.by_first_seq.extract_if(first_seq..=last_seq, |_, _| true).for_each(drop);
        self.last_serial += 1;
        let (serial, size) = (self.last_serial, block.size() + size_of::<CachedBlock>());
        self.size += size;
        self.entries.push_back(Entry { stream, first_seq, serial, size });
        blocks.by_first_seq.insert(
            first_seq,
            CachedBlock { block, read_ahead_from: Cell::new(read_ahead_from), serial },
        );
    }

    /// Evicts blocks until the cache is within its limit.
    pub(super) fn trim(&mut self, streams: &mut StreamMap<Box<Stream>>) {
        self.shrink_to(LIMITS.cache, streams, drop);
    }

    /// Evicts all blocks, and returns them for the caller to drop.
    pub(super) fn clear(&mut self, streams: &mut StreamMap<Box<Stream>>) -> Vec<Block> {
        let mut evicted = Vec::new();
        self.shrink_to(0, streams, |block| evicted.push(block));
        self.entries.shrink_to_fit();
        evicted
    }

    fn shrink_to(
        &mut self,
        size: usize,
        streams: &mut StreamMap<Box<Stream>>,
        mut evict: impl FnMut(Block),
    ) {
        for _ in 0..self.entries.len() {
            let Some(entry) = self.entries.pop_front_if(|_| self.size > size) else { return };
            match streams.get_mut(&entry.stream).map(|stream| &mut stream.blocks) {
                Some(blocks) if blocks.is_pinned => {
                    self.entries.push_back(entry);
                    continue;
                }
                Some(blocks) => {
                    let seqs = entry.first_seq..=entry.first_seq;
                    let found =
                        blocks.by_first_seq.extract_if(seqs, |_, it| it.serial == entry.serial);
                    found.for_each(|(_, cached)| evict(cached.block));
                }
                None => {}
            }
            self.size -= entry.size;
        }
    }
}

//! A cache of blocks read from segments. The operating system caches the files; this cache avoids
//! verifying a block's checksums again for each message.

use alloc::vec::Vec;

use super::block::{Block, StoredMessage};
use super::folder::Folder;
use super::segment::{Segment, unpack};
use super::{DiskError, FileName, StreamId};

/// The number of cached blocks: one each for this many readers, about 5 MiB in all.
const SLOTS: usize = 256;

/// A block larger than this is evicted by the next fetch.
const LARGE: usize = 2 * Block::SIZE;

#[derive(Debug, Default)]
struct Slot {
    /// The stream and the file that the block was read from.
    source: Option<(StreamId, FileName)>,
    block: Block,
}

/// A direct-mapped block cache. The message at a given stream and sequence never changes, so no
/// slot is ever stale.
#[derive(Debug, Default)]
pub(super) struct Cache {
    slots: Vec<Slot>,
    current: usize,
    buffer: Vec<u8>,
}

impl Cache {
    /// The message, if it is in the current block.
    #[inline]
    pub(super) fn get(&self, stream: StreamId, seq: u64) -> Option<StoredMessage<'_>> {
        self.block_of(stream)?.get(seq)
    }

    /// Whether the message is in the current block.
    #[inline]
    pub(super) fn has(&self, stream: StreamId, seq: u64) -> bool {
        self.block_of(stream).is_some_and(|block| block.offset_of(seq).is_some())
    }

    #[inline]
    fn block_of(&self, stream: StreamId) -> Option<&Block> {
        let slot = self.slots.get(self.current)?;
        slot.source.is_some_and(|(owner, _)| owner == stream).then_some(&slot.block)
    }

    /// Makes the block that contains `seq` the current one, and returns whether it is undamaged.
    pub(super) fn fetch(
        &mut self,
        folder: &mut Folder,
        stream: StreamId,
        segment: &mut Segment,
        seq: u64,
    ) -> Result<bool, DiskError> {
        let (file, range) = (segment.file(), segment.block_range(folder, seq)?);
        self.slots.resize_with(SLOTS, Slot::default);
        if self.slots[self.current].block.bytes().len() > LARGE {
            self.slots[self.current] = Slot::default();
        }
        self.current = (Self::hash(file.number << 32 ^ range.start) % SLOTS as u64) as usize;
        if self.has(stream, seq) {
            return Ok(true);
        }
        let len = range.end - range.start;
        folder.read(file, range.start, len as usize, &mut self.buffer)?;
        let slot = &mut self.slots[self.current];
        slot.source = Some((stream, file));
        slot.block.clear();
        let valid_len = unpack(&self.buffer, folder.salt_of(file), |message| {
            slot.block.push(&message);
        });
        if self.buffer.len() > LARGE {
            self.buffer = Vec::new();
        }
        Ok(valid_len == len && self.has(stream, seq))
    }

    /// Evicts the blocks of a deleted file, which would otherwise come to fill every slot.
    pub(super) fn evict_file(&mut self, file: FileName) {
        let is_from_file = |slot: &&mut Slot| slot.source.is_some_and(|(_, source)| source == file);
        self.slots.iter_mut().filter(is_from_file).for_each(|slot| *slot = Slot::default());
    }

    /// The file of each cached block.
    #[cfg(test)]
    pub(super) fn files(&self) -> impl Iterator<Item = FileName> {
        self.slots.iter().filter_map(|slot| Some(slot.source?.1))
    }

    fn hash(key: u64) -> u64 {
        core::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), key)
    }
}

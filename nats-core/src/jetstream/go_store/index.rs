//! What nats-server has noted about its blocks: `index.db`, and before 2.10 one `N.idx` per block.
//!
//! Messages that a limit has removed get no tombstone, so only an index knows of that.

use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;

use super::block::{Checksum, date};
use super::cursor::Cursor;
use super::encryption::open_with;
use super::seq_set::SeqSet;
use super::{FileStore, ReadResult};
use crate::types::Date;

/// Sequences have two bits fewer than a `u64`, so adding one cannot overflow.
const SEQ_MASK: u64 = u64::MAX >> 2;

#[derive(Debug, Default)]
pub(super) struct Index {
    /// In the order of their numbers, which is also that of their sequences.
    pub(super) blocks: Vec<BlockEntry>,
    /// The messages that were removed from the middle of a block.
    pub(super) removed: SeqSet,
    pub(super) last: (u64, Option<Date>),
    /// The format of `index.db`: 1 in 2.10, 2 in 2.11, and 3 or more since 2.12.
    version: u8,
}

#[derive(Debug)]
pub(super) struct BlockEntry {
    pub(super) number: u32,
    /// From the first message that is not removed to the last sequence.
    pub(super) seqs: Range<u64>,
    pub(super) last_time: Option<Date>,
}

/// The number of the last block when an index was written, and that block's last checksum.
pub(super) type IndexEnd = (u32, [u8; 8]);

impl Index {
    pub(super) fn block(&self, number: u32) -> Option<&BlockEntry> {
        self.blocks.binary_search_by_key(&number, |it| it.number).ok().map(|at| &self.blocks[at])
    }

    /// The sequences in `range` that the index lists as messages.
    pub(super) fn live_in(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut live = Vec::new();
        let later = &self.blocks[self.blocks.partition_point(|it| it.seqs.end <= range.start)..];
        for BlockEntry { seqs, .. } in later.iter().take_while(|it| it.seqs.start < range.end) {
            self.removed.absent_in(seqs.start.max(range.start)..seqs.end.min(range.end), &mut live);
        }
        live
    }

    fn parse(bytes: &[u8]) -> Option<(Self, IndexEnd)> {
        let (bytes, mut index) = (&mut Cursor(bytes), Self::default());
        let [11, version @ 1..=4] = bytes.array()? else { return None };
        index.version = version;
        let _messages_bytes_and_first_seq = [bytes.uvarint()?, bytes.uvarint()?, bytes.uvarint()?];
        let first_time = bytes.varint()?;
        index.last = (seq(bytes)?, date(bytes.varint()?));
        for _subject in 0..bytes.uvarint()? {
            bytes.prefixed(Cursor::uvarint)?;
            let (messages, _first_block) = (bytes.uvarint()?, bytes.uvarint()?);
            if messages > 1 || version >= 4 {
                let _last_block = bytes.uvarint()?;
            }
        }
        for _ in 0..bytes.uvarint()? {
            let (number, _bytes) = (bytes.uvarint()?.try_into().ok()?, bytes.uvarint()?);
            let (first, _time, last) = (seq(bytes)?, bytes.varint()?, seq(bytes)?);
            let last_time = date(first_time.wrapping_add(bytes.varint()?));
            let removed = bytes.uvarint()?;
            // Version 2 has added a count of TTLs, and version 3 one of schedules.
            for _ in 1..version.min(3) {
                bytes.uvarint()?;
            }
            if removed > 0 {
                index.removed.read(bytes)?;
            }
            index.blocks.push(BlockEntry { number, seqs: first.max(1)..last + 1, last_time });
        }
        Some((index, (bytes.uvarint()?.try_into().ok()?, bytes.array()?)))
    }

    /// Adds the contents of an `N.idx` file, unless they contradict themselves.
    fn add_block(&mut self, number: u32, bytes: &[u8]) -> Option<()> {
        let bytes = &mut Cursor(bytes.strip_prefix(&[22, 1])?);
        let (messages, _bytes) = (seq(bytes)?, bytes.uvarint()?);
        let (first, _time, last) = (seq(bytes)?, bytes.varint()?, seq(bytes)?);
        let (last_time, removed) = (date(bytes.varint()?), seq(bytes)?);
        let _last_checksum = bytes.take(8)?;
        (first + messages + removed == last + 1).then_some(())?;
        let removed: Vec<_> = (0..removed).map(|_| seq(bytes)).collect::<Option<_>>()?;
        removed.into_iter().for_each(|offset| self.removed.insert(first + offset));
        self.blocks.push(BlockEntry { number, seqs: first..last + 1, last_time });
        self.last = self.last.max((last, last_time));
        Some(())
    }
}

fn seq(bytes: &mut Cursor<'_>) -> Option<u64> {
    bytes.uvarint().map(|seq| seq & SEQ_MASK)
}

impl FileStore<'_> {
    /// The contents of `index.db`, unless it is missing or damaged.
    pub(super) fn index(&self) -> ReadResult<Option<(Index, IndexEnd)>> {
        let Some(file) = self.read(&format!("{}/index.db", self.blocks_folder))? else {
            return Ok(None);
        };
        let key = self.key("meta.key", &self.name)?;
        let sealed = Checksum::named(&self.name).strip(file);
        Ok(sealed.and_then(|sealed| Index::parse(&open_with(key.as_ref(), sealed)?)))
    }

    /// nats-server rewrites `index.db` every few minutes, so it shows which release has run last.
    pub(in crate::jetstream) fn has_index_from_before_2_12(&self) -> ReadResult<bool> {
        Ok(self.index()?.is_some_and(|(index, _)| index.version < 3))
    }

    /// The contents of the `N.idx` files of these blocks.
    pub(super) fn block_indexes(&self, numbers: impl Iterator<Item = u32>) -> ReadResult<Index> {
        let mut index = Index::default();
        for number in numbers {
            let Some(file) = self.read(&format!("{}/{number}.idx", self.blocks_folder))? else {
                continue;
            };
            let plain = match self.block_key(number) {
                Ok(Some(key)) => key.open_block_index(&file),
                Ok(None) => Some(file),
                // Reading the block reports that.
                Err(_) => None,
            };
            plain.and_then(|plain| index.add_block(number, &plain));
        }
        Ok(index)
    }
}

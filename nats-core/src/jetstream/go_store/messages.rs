//! Reads the messages of a folder in order, as nats-server would find them at its next start.
//!
//! If `index.db` was written after the last record, it says which messages are live. Otherwise the
//! blocks' tombstones do, and the stream's limits have to be applied again.

use alloc::format;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use super::block::Record;
use super::index::Index;
use super::seq_set::SeqSet;
use super::{FileStore, ReadError, ReadResult};
use crate::store::StoredMessage;
use crate::types::Date;

/// The most ranges that the text of one [`Damage`] lists.
const MAX_LISTED: usize = 32;
/// The most blocks of one stream that a [`Sample`] is taken from.
const SAMPLED_BLOCKS: usize = 4;

#[derive(Debug)]
pub(in crate::jetstream) enum Found<'a> {
    Message(StoredMessage<'a>),
    /// A message that has been removed, and is still in its block.
    Removed(StoredMessage<'a>),
    Damage(Damage),
    /// A file of this size has been read.
    Progress(u64),
}

/// Bytes that cannot be read, or messages that are missing from their block.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct Damage {
    /// The sequence of the last record before the damage.
    pub(in crate::jetstream) after: u64,
    /// The sequences that the damage has cost, as far as the files tell.
    pub(in crate::jetstream) seqs: Vec<Range<u64>>,
    pub(in crate::jetstream) bytes: u64,
    /// The first block with unreadable bytes.
    pub(in crate::jetstream) block: Option<u32>,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { after, seqs, bytes, block } = self;
        match block {
            Some(block) => write!(f, "{bytes} bytes of {block}.blk cannot be read")?,
            None => f.write_str("its blocks lack messages that its index lists")?,
        }
        if seqs.is_empty() {
            return write!(f, ", after sequence {after}: a message or a deletion may be lost");
        }
        f.write_str(", so these are lost: sequence")?;
        for (at, Range { start, end }) in seqs.iter().take(MAX_LISTED).enumerate() {
            write!(f, "{} {start}", if at > 0 { "," } else { "" })?;
            if end - start > 1 {
                write!(f, " to {}", end - 1)?;
            }
        }
        match seqs.get(MAX_LISTED..).and_then(<[_]>::last) {
            Some(last) => write!(f, ", and more through {}", last.end - 1),
            None => Ok(()),
        }
    }
}

/// The size of a stream's blocks, and of those among them that have been sampled.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct Sample {
    pub(in crate::jetstream) all_bytes: u64,
    pub(in crate::jetstream) sampled_bytes: u64,
}

/// What is known of the removed messages, before the messages are read.
#[derive(Debug, Default)]
struct Removals {
    index: Index,
    /// Whether `index` describes the blocks exactly.
    is_exact: bool,
    /// Whether `index` comes from `N.idx` files, whose removals hold even if they are not exact.
    is_per_block: bool,
    tombstones: SeqSet,
    last_tombstone: (u64, Option<Date>),
}

impl Removals {
    fn is_live(&self, block: u32, seq: u64) -> bool {
        let (entry, index) = (|| self.index.block(block), &self.index);
        if self.is_exact {
            return entry().is_some_and(|it| it.seqs.contains(&seq))
                && !index.removed.contains(seq);
        }
        let is_noted =
            || entry().is_some_and(|it| seq < it.seqs.start) || index.removed.contains(seq);
        !(self.tombstones.contains(seq) || self.is_per_block && is_noted())
    }

    /// Ends the search for damage in a range of sequences that has no record. `unreadable` has the
    /// bytes that were found in its place.
    fn damage_in(&self, gap: Range<u64>, unreadable: Option<Damage>) -> Option<Damage> {
        let (after, mut seqs) = (gap.start - 1, Vec::new());
        if self.is_exact && !gap.is_empty() {
            seqs = self.index.live_in(gap);
        } else if unreadable.is_some() {
            self.tombstones.absent_in(gap, &mut seqs);
        }
        (unreadable.is_some() || !seqs.is_empty()).then(|| Damage {
            after,
            seqs,
            ..unreadable.unwrap_or_default()
        })
    }
}

impl FileStore<'_> {
    /// Calls `visit` for everything in the blocks. Returns the stream's last sequence and time.
    /// Messages from before `expired` do not count as lost if their block is missing.
    pub(in crate::jetstream) fn read_messages<E: From<ReadError>>(
        &self,
        expired: Date,
        mut visit: impl FnMut(Found<'_>) -> Result<(), E>,
    ) -> Result<(u64, Option<Date>), E> {
        let blocks = self.blocks()?;
        let removals = self.removals(&blocks, expired)?;
        let (mut last, mut unreadable) = ((0, None), None::<Damage>);
        for &(number, size) in &blocks {
            for record in self.block(number)?.records() {
                let (seq, time, message) = match record {
                    Record::Message(message) => (message.seq, Some(message.time), Some(message)),
                    Record::Placeholder(seq, time) => (seq, time.or(last.1), None),
                    Record::Tombstone(..) => continue,
                    Record::Unreadable(bytes) => {
                        let damage = unreadable.get_or_insert_default();
                        damage.bytes += bytes as u64;
                        damage.block.get_or_insert(number);
                        continue;
                    }
                };
                // nats-server too takes only the first record of a sequence.
                if seq <= last.0 {
                    continue;
                }
                let damage = removals.damage_in(last.0 + 1..seq, unreadable.take());
                damage.map(|damage| visit(Found::Damage(damage))).transpose()?;
                last = (seq, time);
                match message {
                    Some(it) if removals.is_live(number, seq) => visit(Found::Message(it))?,
                    Some(it) => visit(Found::Removed(it))?,
                    None => {}
                }
            }
            visit(Found::Progress(size))?;
        }

        // Whatever its age, an index that lists later messages shows that the end is missing.
        let Removals { index, last_tombstone, is_exact, .. } = &removals;
        let seqs = index.live_in(last.0.max(last_tombstone.0) + 1..u64::MAX);
        if unreadable.is_some() || !seqs.is_empty() {
            visit(Found::Damage(Damage { after: last.0, seqs, ..unreadable.unwrap_or_default() }))?;
        }
        Ok(if *is_exact { index.last } else { last.max(*last_tombstone).max(index.last) })
    }

    /// Calls `visit` for the messages of a few blocks, except those that are known to be removed.
    pub(in crate::jetstream) fn sample(
        &self,
        mut visit: impl FnMut(StoredMessage<'_>),
    ) -> ReadResult<Sample> {
        let (blocks, mut sampled_bytes) = (self.blocks()?, 0);
        let index = self.index()?.map(|(index, _)| index).unwrap_or_default();
        let removals = Removals { index, is_per_block: true, ..Removals::default() };
        for &(number, size) in blocks.iter().rev().step_by(blocks.len() / SAMPLED_BLOCKS + 1) {
            sampled_bytes += size;
            for record in self.block(number)?.records() {
                match record {
                    Record::Message(it) if removals.is_live(number, it.seq) => visit(it),
                    _ => {}
                }
            }
        }
        Ok(Sample { all_bytes: blocks.iter().map(|&(_, size)| size).sum(), sampled_bytes })
    }

    /// The number and the size of each block, in order.
    pub(super) fn blocks(&self) -> ReadResult<Vec<(u32, u64)>> {
        let files = self.store.list(&format!("{}/{}", self.path, self.blocks_folder))?.into_iter();
        let mut blocks: Vec<_> = files
            .filter_map(|file| Some((file.name.strip_suffix(".blk")?.parse().ok()?, file.size)))
            .collect();
        blocks.sort_unstable();
        Ok(blocks)
    }

    fn removals(&self, blocks: &[(u32, u64)], expired: Date) -> ReadResult<Removals> {
        let mut removals = Removals::default();
        if let Some((index, (number, checksum))) = self.index()? {
            removals.index = index;
            removals.is_exact = blocks.last().is_some_and(|&(last, _)| last == number)
                && self.block(number)?.last_checksum() == checksum;
        } else {
            removals.index = self.block_indexes(blocks.iter().map(|&(number, _)| number))?;
            removals.is_per_block = true;
        }
        let first = blocks.first().map_or(0, |&(number, _)| number);
        removals.index.blocks.retain(|it| it.number >= first || it.last_time >= Some(expired));
        for &(number, _) in blocks.iter().filter(|_| !removals.is_exact) {
            for record in self.block(number)?.records() {
                if let Record::Tombstone(seq, time) = record {
                    removals.tombstones.insert(seq);
                    removals.last_tombstone = removals.last_tombstone.max((seq, time));
                }
            }
        }
        Ok(removals)
    }
}

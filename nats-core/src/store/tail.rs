//! A stream's tail: the messages whose contents are in memory. These are all the messages of a
//! memory stream, and the newest of a file stream.

use alloc::collections::VecDeque;
use core::cell::Cell;

use super::block::{Block, StoredMessage};
use super::index::Index;

#[derive(Debug)]
struct TailBlock {
    /// A lower bound on this block's sequences, and above every sequence in earlier blocks.
    start: u64,
    /// How many of the block's messages have not been removed.
    live: usize,
    /// The size of the removed records. Counted only for a permanent tail.
    dead_bytes: usize,
    block: Block,
}

#[derive(Debug, Default)]
pub(super) struct Tail {
    blocks: VecDeque<TailBlock>,
    /// The position of the last block looked up, which the next lookup most likely needs too.
    recent: Cell<usize>,
}

impl Tail {
    /// Appends a message, and returns its encoded record.
    #[inline]
    pub(super) fn push(&mut self, message: &StoredMessage<'_>) -> &[u8] {
        let last = self.blocks.back();
        if !last.is_some_and(|entry| entry.block.has_room_for(message)) {
            let block = last.map(|entry| Block::with_capacity_of(&entry.block)).unwrap_or_default();
            self.blocks.push_back(TailBlock { start: message.seq, live: 0, dead_bytes: 0, block });
        }
        let entry = self.blocks.back_mut().expect("the last block has room");
        entry.live += 1;
        entry.block.push(message)
    }

    /// Whether the live message `seq` is in the tail, rather than in a segment.
    #[inline]
    pub(super) fn covers(&self, seq: u64) -> bool {
        self.blocks.front().is_some_and(|entry| entry.start <= seq)
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Option<StoredMessage<'_>> {
        self.blocks[self.locate(seq)?].block.get(seq)
    }

    /// Frees the memory of a message that has just been removed from `index`.
    ///
    /// Only a tail that `is_permanent` copies the rest of a mostly empty block. Any other is freed
    /// by the next checkpoint.
    pub(super) fn release(&mut self, seq: u64, index: &Index, is_permanent: bool) {
        let Some(at) = self.locate(seq) else { return };
        let entry = &mut self.blocks[at];
        entry.live -= 1;
        if is_permanent {
            entry.dead_bytes += entry.block.get(seq).map_or(0, |message| message.len());
        }
        if entry.live == 0 {
            self.blocks.remove(at);
        } else if entry.dead_bytes > entry.block.bytes().len() / 3 * 2 {
            let mut kept = Block::default();
            for message in entry.block.iter().filter(|message| index.contains(message.seq)) {
                kept.push(&message);
            }
            kept.shrink_to_fit();
            (entry.block, entry.dead_bytes) = (kept, 0);
        }
    }

    /// Frees the blocks that have no message after `seq`, since segments now hold their messages.
    pub(super) fn drop_through(&mut self, seq: u64) {
        while self.blocks.pop_front_if(|entry| entry.block.last_seq() <= Some(seq)).is_some() {}
        self.blocks.shrink_to(2 * self.blocks.len());
    }

    #[inline]
    fn locate(&self, seq: u64) -> Option<usize> {
        let starts_at_or_before =
            |at: usize| self.blocks.get(at).is_some_and(|entry| entry.start <= seq);
        let recent = self.recent.get();
        if !starts_at_or_before(recent) || starts_at_or_before(recent + 1) {
            self.recent
                .set(self.blocks.partition_point(|entry| entry.start <= seq).checked_sub(1)?);
        }
        Some(self.recent.get())
    }
}

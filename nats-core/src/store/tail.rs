//! A stream's tail: the messages whose contents are in memory. These are all the messages of a
//! memory stream, and the newest of a file stream.

use alloc::collections::VecDeque;
use core::cell::Cell;

use super::block::{Block, Stored};
use super::index::Index;

#[derive(Debug)]
struct Part {
    /// A lower bound on this block's sequences, and above every sequence in earlier blocks.
    start: u64,
    /// How many of the block's bytes belong to messages that were not removed.
    live: usize,
    block: Block,
}

#[derive(Debug, Default)]
pub(super) struct Tail {
    parts: VecDeque<Part>,
    /// The position of the last block looked up, which the next lookup most likely needs too.
    recent: Cell<usize>,
}

impl Tail {
    /// Appends a message, and returns its encoded record.
    #[inline]
    pub(super) fn push(&mut self, message: &Stored<'_>) -> &[u8] {
        let last = self.parts.back();
        if !last.is_some_and(|part| part.block.has_room_for(message)) {
            let block = last.map(|part| Block::like(&part.block)).unwrap_or_default();
            self.parts.push_back(Part { start: message.seq, live: 0, block });
        }
        let part = self.parts.back_mut().expect("there is a part with room");
        part.live += message.len();
        part.block.push(message)
    }

    /// Whether the live message `seq` is in the tail, rather than in a segment.
    #[inline]
    pub(super) fn covers(&self, seq: u64) -> bool {
        self.parts.front().is_some_and(|part| part.start <= seq)
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Option<Stored<'_>> {
        self.parts[self.locate(seq)?].block.get(seq)
    }

    /// Frees the memory of a message that has just been removed from `index`.
    pub(super) fn release(&mut self, seq: u64, index: &Index) {
        let Some(at) = self.locate(seq) else { return };
        let part = &mut self.parts[at];
        part.live -= part.block.get(seq).map_or(0, |message| message.len());
        if part.live == 0 {
            self.parts.remove(at);
        } else if part.live < part.block.bytes().len() / 3 {
            let mut kept = Block::default();
            for message in part.block.iter().filter(|message| index.contains(message.seq)) {
                kept.push(&message);
            }
            kept.shrink_to_fit();
            part.block = kept;
        }
    }

    /// The size of the live messages' records.
    pub(super) fn live_bytes(&self) -> usize {
        self.parts.iter().map(|part| part.live).sum()
    }

    /// The messages in order, including removed ones that have not been compacted away.
    pub(super) fn iter(&self) -> impl Iterator<Item = Stored<'_>> {
        self.parts.iter().flat_map(|part| part.block.iter())
    }

    #[inline]
    fn locate(&self, seq: u64) -> Option<usize> {
        let has_begun = |at: usize| self.parts.get(at).is_some_and(|part| part.start <= seq);
        let recent = self.recent.get();
        if !has_begun(recent) || has_begun(recent + 1) {
            self.recent.set(self.parts.partition_point(|part| part.start <= seq).checked_sub(1)?);
        }
        Some(self.recent.get())
    }
}

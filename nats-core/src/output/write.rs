//! The frames of an outbound queue, in the form in which a write takes them out.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use super::BufferPool;
#[cfg(doc)]
use super::Outbound;
use super::compressor::{Compressor, first_bytes};
use super::frames::Frames;
use crate::s2::Level;

/// Small batches that have to wait are packed into buffers of about this size.
const PACKED_BUFFER_SIZE: usize = 64 << 10;

/// Bytes taken out of an [`Outbound`] queue to be written.
#[derive(Debug, Default)]
#[must_use = "give it back to `Outbound::finish_write`"]
pub struct Write {
    pub(super) queue: VecDeque<Frames>,
    /// The bytes of the first queue entry that are already written.
    pub(super) offset: usize,
    /// The bytes written since [`Outbound::start_write`].
    pub(super) written: usize,
    /// Whether the entries count toward the [`PendingTotal`](super::PendingTotal).
    pub(super) is_counted: bool,
    /// The counted memory that was freed since [`Outbound::start_write`].
    pub(super) freed: usize,
    /// The bytes that the transport still holds after a blocked write.
    pub(super) transport_bytes: usize,
    /// Whether the socket has taken a byte since [`Outbound::start_write`].
    pub(super) has_progress: bool,
    pub(super) compressor: Option<Box<Compressor>>,
}

impl Write {
    /// Makes [`slices`](Self::slices) return the next bytes, which may mean compressing them.
    /// Returns false if nothing is left, or if the rest should wait for the next write.
    #[inline]
    pub fn prepare(&mut self, pool: &mut BufferPool) -> bool {
        let Some(mut compressor) = self.compressor.take_if(|it| it.needs_chunk()) else {
            return !self.is_empty();
        };
        let has_chunk = !self.queue.is_empty() && compressor.has_budget();
        if has_chunk {
            let copied = compressor.encode(self.queued());
            self.remove(copied, pool);
        }
        self.compressor = Some(compressor);
        has_chunk
    }

    /// The unwritten bytes, in order. No slice is empty.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let compressor = self.compressor.as_deref();
        let encoded = compressor.map(Compressor::encoded).filter(|it| !it.is_empty());
        let verbatim = compressor.map_or(usize::MAX, |it| it.verbatim);
        encoded.into_iter().chain(first_bytes(self.queued(), verbatim))
    }

    fn queued(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.offset;
        self.queue.iter().flat_map(Frames::slices).filter_map(move |slice| {
            let skipped = skip.min(slice.len());
            skip -= skipped;
            (skipped < slice.len()).then(|| &slice[skipped..])
        })
    }

    /// Records that the first `count` bytes were written.
    pub fn advance(&mut self, count: usize, pool: &mut BufferPool) {
        self.has_progress |= count > 0;
        let queued = self.compressor.as_mut().map_or(count, |it| it.advance(count));
        self.remove(queued, pool);
    }

    /// Removes the first `count` bytes from the queue.
    fn remove(&mut self, count: usize, pool: &mut BufferPool) {
        self.written += count;
        self.offset += count;
        while let Some(frames) = self.queue.pop_front_if(|frames| frames.len() <= self.offset) {
            self.offset -= frames.len();
            if self.is_counted {
                self.freed += frames.uncount();
            }
            pool.put(frames.bytes);
        }
    }

    /// Records that the write blocked with `bytes` in the buffers of a layer such as TLS.
    pub fn set_transport_bytes(&mut self, bytes: usize) {
        self.transport_bytes = bytes + self.compressor.as_ref().map_or(0, |it| it.memory());
    }

    /// The level at which the transport must compress its WebSocket frames from here on, if it must.
    pub fn transport_level(&self) -> Option<Level> {
        self.compressor.as_ref()?.transport_level()
    }

    /// Whether everything is written.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.compressor.as_ref().is_none_or(|it| it.encoded().is_empty())
    }

    /// The number of entries at the front that cannot be dropped without corrupting the output.
    pub(super) fn begun_entries(&self) -> usize {
        let mut begun = self.offset + self.compressor.as_ref().map_or(0, |it| it.verbatim);
        let is_begun = |frames: &&Frames| {
            let is_begun = begun > 0;
            begun = begun.saturating_sub(frames.len());
            is_begun
        };
        self.queue.iter().take_while(is_begun).count()
    }

    /// The entry that is partly written, if there is one.
    pub(super) fn started(&self) -> Option<&Frames> {
        self.queue.front().filter(|_| self.offset > 0)
    }

    /// Adds an entry. Returns the memory to add to the total.
    pub(super) fn push(&mut self, frames: Frames) -> usize {
        let added = if self.is_counted { frames.count() } else { 0 };
        self.queue.push_back(frames);
        added
    }

    /// Moves `frames` into the last entry, or into a new one if that is full. Returns the memory to
    /// add to the total.
    pub(super) fn pack(&mut self, frames: &mut Frames) -> usize {
        let mut added = 0;
        if self.queue.back().is_none_or(|last| last.bytes.len() >= PACKED_BUFFER_SIZE) {
            added = self.push(Frames::default());
        }
        let last = self.queue.back_mut().expect("the queue has an entry to append to");
        let before = last.own_memory();
        let payloads = if self.is_counted { frames.count_payloads() } else { 0 };
        last.append(frames);
        if self.is_counted { added + payloads + last.own_memory() - before } else { 0 }
    }

    /// Frees the unused capacity of the last entry, if over a third is unused and it will not grow.
    /// Returns the memory to remove from the total.
    pub(super) fn trim_last(&mut self, packs_next: bool) -> usize {
        let is_wasteful = |last: &&mut Frames| {
            let len = last.bytes.len();
            let is_complete = !packs_next || len >= PACKED_BUFFER_SIZE;
            is_complete && last.bytes.capacity() > len + len / 2
        };
        let Some(last) = self.queue.back_mut().filter(is_wasteful) else { return 0 };
        let before = last.own_memory();
        last.bytes.shrink_to_fit();
        if self.is_counted { before - last.own_memory() } else { 0 }
    }

    /// Starts to count the entries. Returns the memory to add to the total.
    pub(super) fn count(&mut self) -> usize {
        match core::mem::replace(&mut self.is_counted, true) {
            true => 0,
            false => {
                self.queue.iter_mut().for_each(Frames::trim_if_almost_empty);
                self.queue.iter().map(Frames::count).sum()
            }
        }
    }

    /// Stops counting the entries. Returns the memory to remove from the total.
    pub(super) fn uncount(&mut self) -> usize {
        match core::mem::replace(&mut self.is_counted, false) {
            true => self.queue.iter().map(Frames::uncount).sum(),
            false => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn vectored_write_resumes_at_any_offset() {
        let runs: [&[u8]; 4] = [b"abc", b"d", b"efghi", b"jk"];
        let all = runs.concat();
        for write_size in 1..=all.len() {
            let mut write = Write::default();
            for run in runs {
                write.push(Frames { bytes: run.into(), shared: Vec::new() });
            }
            for expected in all.chunks(write_size) {
                let taken: Vec<u8> = write.slices().flatten().copied().take(write_size).collect();
                assert_eq!(taken, expected, "{write_size} bytes at a time");
                write.advance(taken.len(), &mut BufferPool::default());
            }
            assert!(write.is_empty());
        }
    }
}

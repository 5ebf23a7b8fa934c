//! A run of encoded frames, and the memory that it holds.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::pool::SMALL_BUFFER;

/// A payload that the batches of several subscribers refer to.
#[derive(Debug)]
pub(super) struct SharedPayload {
    bytes: Box<[u8]>,
    /// The references from backed-up queues. The payload is in the
    /// [`PendingTotal`](super::PendingTotal) once, while there is any.
    counted_references: AtomicUsize,
}

impl SharedPayload {
    pub(super) fn new(bytes: &[u8]) -> Arc<Self> {
        Arc::new(Self { bytes: bytes.into(), counted_references: AtomicUsize::new(0) })
    }
}

/// Encoded frames, with large payloads spliced in by reference.
#[derive(Debug, Clone, Default)]
pub(crate) struct Frames {
    pub(super) bytes: Vec<u8>,
    /// Each payload goes before the byte at its offset.
    pub(super) shared: Vec<(usize, Arc<SharedPayload>)>,
}

impl Frames {
    pub(super) fn len(&self) -> usize {
        self.bytes.len() + self.shared.iter().map(|(_, payload)| payload.bytes.len()).sum::<usize>()
    }

    pub(crate) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let last = self.shared.last().map_or(0, |(offset, _)| *offset);
        let mut start = 0;
        let spliced = self.shared.iter().flat_map(move |(offset, payload)| {
            [&self.bytes[core::mem::replace(&mut start, *offset)..*offset], &payload.bytes[..]]
        });
        spliced.chain([&self.bytes[last..]])
    }

    /// Moves the frames of `other` to the end of `self`. `other` keeps its allocation.
    pub(super) fn append(&mut self, other: &mut Self) {
        let base = self.bytes.len();
        self.shared
            .extend(other.shared.drain(..).map(|(offset, payload)| (base + offset, payload)));
        self.bytes.append(&mut other.bytes);
    }

    /// Frees the unused capacity of a large buffer that holds next to nothing. A pooled buffer
    /// keeps the capacity of its earlier uses, which a backed-up queue should not be charged for.
    pub(super) fn trim_if_almost_empty(&mut self) {
        let capacity = self.bytes.capacity();
        if capacity > SMALL_BUFFER && self.bytes.len() <= capacity / 16 {
            self.bytes.shrink_to_fit();
        }
    }

    /// The allocated bytes, apart from shared payloads.
    pub(super) fn own_memory(&self) -> usize {
        let references = self.shared.capacity() * size_of::<(usize, Arc<SharedPayload>)>();
        size_of::<Self>() + self.bytes.capacity() + references
    }

    /// Marks the frames as held by a backed-up queue. Returns the memory to add to the total.
    pub(super) fn count(&self) -> usize {
        self.own_memory() + self.count_payloads()
    }

    /// The part of [`count`](Self::count) for the payloads that no backed-up queue held yet.
    pub(super) fn count_payloads(&self) -> usize {
        self.payload_bytes(|references| references.fetch_add(1, Relaxed) == 0)
    }

    /// Undoes [`count`](Self::count). Returns the memory to remove from the total.
    pub(super) fn uncount(&self) -> usize {
        // `AcqRel` orders the removal after the addition that another queue made for the payload.
        self.own_memory() + self.payload_bytes(|references| references.fetch_sub(1, AcqRel) == 1)
    }

    fn payload_bytes(&self, filter: impl Fn(&AtomicUsize) -> bool) -> usize {
        let payloads = self.shared.iter().map(|(_, payload)| payload);
        payloads.filter(|it| filter(&it.counted_references)).map(|it| it.bytes.len()).sum()
    }
}

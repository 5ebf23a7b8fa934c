use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::any::Any;
use core::panic::AssertUnwindSafe;

use super::{Batch, BufferPool, FastTarget, Signals};
use crate::protocol::ServerOp;
use crate::types::{CloseReason, ConnectionId, Event, Level};

/// The capacity for signals that an emptied outbox keeps.
const KEPT_SIGNALS: usize = 16;

/// Collects the output of a call: one batch of frames per destination, signals and events.
///
/// Empty the outbox after every call, and move the batches to their queues before the borrow of the
/// router ends. An exclusive borrow is then a barrier: nothing is delivered to a subscription after
/// the PONG that follows its UNSUB.
#[derive(Debug, Default)]
pub struct Outbox {
    batches: Vec<Batch>,
    /// The position in `batches`, by connection index. An entry is stale unless the batch there is
    /// for that connection.
    positions: Vec<u32>,
    signals: Vec<(ConnectionId, Signals)>,
    events: VecDeque<Event>,
    discarded: AssertUnwindSafe<Vec<Box<dyn Any + Send + Sync>>>,
    pool: BufferPool,
    /// The approximate total size of the batches, in bytes.
    pub(crate) size: usize,

    /// Scratch space for the router's fast path. Empty between uses, and kept for its capacity.
    pub(crate) fast_targets: Vec<FastTarget>,
}

impl Outbox {
    /// An empty outbox.
    pub fn new() -> Self {
        Self::default()
    }

    /// The next batch for [`Outbound::push`](super::Outbound::push).
    pub fn poll_batch(&mut self) -> Option<Batch> {
        self.size = 0;
        self.batches.pop()
    }

    /// The next signals for [`Outbound::signal`](super::Outbound::signal), with their recipient.
    /// Take them after the batches, during the same borrow of the router.
    #[inline]
    pub fn poll_signals(&mut self) -> Option<(ConnectionId, Signals)> {
        let next = self.signals.pop()?;
        if self.signals.is_empty() {
            // A reload signals every connection, and a thread should not keep that much memory.
            self.signals.shrink_to(KEPT_SIGNALS);
        }
        Some(next)
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Frees the large values that calls have discarded. Call this with no lock held.
    #[inline]
    pub fn free_discarded(&mut self) {
        if !self.discarded.is_empty() {
            *self.discarded = Vec::new();
        }
    }

    /// Takes a value that may be slow to drop, so that it is dropped after the lock is released.
    pub(crate) fn discard(&mut self, value: impl Any + Send + Sync) {
        self.discarded.push(Box::new(value));
    }

    /// The pool to return written buffers to.
    pub fn pool(&mut self) -> &mut BufferPool {
        &mut self.pool
    }

    /// Queues a frame without counting it as message traffic.
    pub(crate) fn send(&mut self, to: ConnectionId, op: ServerOp<'_>) {
        let batch = self.batch(to);
        batch.has_control_frame = true;
        let bytes = &mut batch.frames.bytes;
        let before = bytes.len();
        op.encode(bytes);
        self.size += bytes.len() - before;
    }

    /// Wakes the owner of the queue of `to`.
    pub(crate) fn signal(&mut self, to: ConnectionId, signals: Signals) {
        self.signals.push((to, signals));
    }

    /// Queues the -ERR for `reason`, if there is one, and marks the connection's batch as its last.
    pub(crate) fn close(&mut self, to: ConnectionId, reason: CloseReason) {
        if self.batch(to).close.is_none() {
            if let Some(text) = reason.error_text() {
                self.send(to, ServerOp::Err(text.as_bytes()));
            }
            self.batch(to).close = Some(reason);
        }
    }

    /// The batch for `to`.
    #[inline]
    pub(crate) fn batch(&mut self, to: ConnectionId) -> &mut Batch {
        self.batch_at(to.index(), || to)
    }

    /// The batch for the connection at `index`. Calls `id` only if the batch has to be created.
    #[inline(always)]
    pub(crate) fn batch_at(
        &mut self,
        index: usize,
        id: impl FnOnce() -> ConnectionId,
    ) -> &mut Batch {
        let position = self.position_of(index, id);
        &mut self.batches[position]
    }

    /// The position of a connection's batch in [`batches_mut`](Self::batches_mut), valid until the
    /// call ends.
    #[inline(always)]
    pub(crate) fn position_of(&mut self, index: usize, id: impl FnOnce() -> ConnectionId) -> usize {
        self.position(index).unwrap_or_else(|| self.create_batch(id()))
    }

    #[inline(always)]
    fn position(&self, index: usize) -> Option<usize> {
        let position = *self.positions.get(index)? as usize;
        (self.batches.get(position)?.to.index() == index).then_some(position)
    }

    #[cold]
    fn create_batch(&mut self, to: ConnectionId) -> usize {
        if self.positions.len() <= to.index() {
            self.positions.resize(to.index() + 1, 0);
        }
        self.positions[to.index()] = self.batches.len() as u32;
        self.batches.push(Batch::new(to, self.pool.take()));
        self.batches.len() - 1
    }

    /// The bytes that may still be added before the batches should be written.
    ///
    /// The budget grows with the number of destinations, or a wide fan-out would write frame by
    /// frame.
    #[inline(always)]
    pub(crate) fn remaining_budget(&self, budget: usize) -> usize {
        (1 + budget + self.batches.len() * (budget / 16)).saturating_sub(self.size)
    }

    /// Makes the batch for `id` the last to be polled, so that no other thread can write a PONG
    /// before the messages published ahead of its PING are in their queues.
    pub(crate) fn poll_last(&mut self, id: ConnectionId) {
        if let Some(position) = self.position(id.index()) {
            self.batches.swap(0, position);
            self.positions.swap(id.index(), self.batches[position].to.index());
        }
    }

    /// Makes the batches for `ids`, which must be distinct, the first to be polled.
    pub(crate) fn poll_first(&mut self, ids: &[ConnectionId]) {
        let mut end = self.batches.len();
        for id in ids {
            if let Some(position) = self.position(id.index()) {
                end -= 1;
                self.batches.swap(end, position);
                self.positions.swap(id.index(), self.batches[position].to.index());
            }
        }
    }

    pub(crate) fn batches_mut(&mut self) -> &mut [Batch] {
        &mut self.batches
    }

    pub(crate) fn log(&mut self, level: Level, line: String) {
        self.events.push_back(Event::Log { level, line });
    }
}

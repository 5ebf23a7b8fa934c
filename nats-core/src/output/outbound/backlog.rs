//! The part that one queue has in the server's [`PendingTotal`].

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::{Outbound, WriteOutcome};
use crate::output::dropped_frames::Eviction;
use crate::output::frames::Frames;
use crate::output::pending_total::Usage;
use crate::output::{Backlog, DroppedFrames, PendingTotal, Write};
use crate::types::{CloseReason, LinkKind, Time};

/// A queue whose socket has not blocked is backed up once a batch waits behind this many bytes.
const BACKED_UP_BYTES: usize = 64 << 10;

/// Beyond this many pending bytes, buffers are unlikely to be used again, so their unused capacity
/// is freed.
const TRIMMED_FROM: usize = 8 << 20;

/// A subscriber has stopped reading if this many bytes are queued with none written. A socket with
/// the usual buffers becomes writable again after less than half as many are read.
const STALLED_BYTES: usize = 4 << 20;

#[derive(Debug, Default)]
pub(super) struct TotalShare {
    /// `None` for a queue that is never counted, such as an internal client's.
    total: Option<Arc<PendingTotal>>,
    /// The usage of the total when this queue last changed it. `Low` unless the queue is backed up.
    usage: Usage,
    is_link: bool,
    /// The counted bytes in the buffers of TLS and WebSocket.
    transport_bytes: usize,
    pub(super) pushed_since_progress: usize,
    /// Whether to drop the unwritten bytes of the write in progress when it ends.
    pub(super) is_evicted_in_write: bool,
}

impl TotalShare {
    /// Whether publishers should pause so that the total stays within its limit. A pause helps only
    /// a subscriber that is reading, and would slow the others for nothing.
    pub(super) fn is_congested(&self) -> bool {
        self.usage >= Usage::High
            && self.pushed_since_progress < STALLED_BYTES
            // Other queues may have been freed since `usage` was set.
            && self.total.as_ref().is_some_and(|total| total.usage() >= Usage::High)
    }
}

impl Outbound {
    /// Makes a new queue count toward `total` whenever it is backed up. `link` is `None` for a
    /// client. The queue has left the total by the time it [is finished](Self::is_finished).
    pub fn counted_in(mut self, total: Arc<PendingTotal>, link: Option<LinkKind>) -> Self {
        self.share = TotalShare { total: Some(total), is_link: link.is_some(), ..self.share };
        self
    }

    /// Whether the queue counts toward the total: its socket has blocked, or batches pile up behind
    /// unwritten ones.
    pub fn is_backed_up(&self) -> bool {
        self.waiting.is_counted
    }

    /// Whether the last push or write left the total over its limit. The driver must then call
    /// [`PendingTotal::enforce`].
    pub fn exceeds_total(&self) -> bool {
        self.share.usage == Usage::Exceeded
    }

    /// How far the queue is behind, if it is backed up.
    pub fn backlog(&self, now: Time) -> Option<Backlog> {
        self.is_backed_up().then(|| Backlog {
            bytes: self.pending + self.share.transport_bytes,
            delay: self.blocked_write.map_or(Duration::ZERO, |it| now - it.behind_since),
            is_link: self.share.is_link,
            is_slow_consumer: self.close.is_some_and(CloseReason::is_slow_consumer),
        })
    }

    /// Frees the frames of a queue that is still backed up, and closes the connection as a slow
    /// consumer unless it is closing already. The driver must then wake the queue's owner.
    ///
    /// Returns the bytes that stay in the total until the write in progress ends.
    pub fn evict(&mut self) -> usize {
        let Some(total) = self.share.total.as_ref().filter(|_| self.is_backed_up()) else {
            return 0;
        };
        let reason = CloseReason::SlowConsumerPendingBytes;
        let pending = self.pending + self.share.transport_bytes;
        let eviction = Some(Eviction { limit: total.limit(), pending });
        let mut can_send_error = false;
        if self.close.is_none() {
            // The -ERR has to wait for the entries that are partly written and for the transport's
            // buffers, which is worth their memory only if they are a small part of the backlog.
            let begun = self.waiting.queue.iter().take(self.waiting.begun_entries());
            let kept = begun.map(Frames::len).sum::<usize>() + self.share.transport_bytes;
            can_send_error = !self.writing && kept <= pending / 4;
            self.end_with_error(reason);
            self.dropped_frames = Some(Box::new(DroppedFrames { frames: Vec::new(), eviction }));
        }
        if self.writing {
            self.share.is_evicted_in_write = true;
            return self.pending + self.share.transport_bytes;
        } else if !can_send_error {
            self.abort(reason);
        }
        0
    }

    /// Prepares for a batch of `len` bytes. Returns the memory to add to the total, and to remove.
    #[inline]
    pub(super) fn prepare_push(&mut self, len: usize, packs: bool) -> (usize, usize) {
        if !self.is_backed_up() && (self.pending <= BACKED_UP_BYTES || self.share.total.is_none()) {
            return (0, 0);
        }
        self.share.pushed_since_progress = self.share.pushed_since_progress.saturating_add(len);
        let trims = self.pending > TRIMMED_FROM || self.share.usage >= Usage::High;
        (self.waiting.count(), if trims { self.waiting.trim_last(packs) } else { 0 })
    }

    /// Updates the total for a write that has ended, before its rest is joined to the frames that
    /// were pushed meanwhile. Afterwards both are counted, or neither.
    #[inline]
    pub(super) fn recount(&mut self, write: &mut Write, outcome: WriteOutcome) {
        let is_backed_up = match outcome {
            WriteOutcome::Blocked => self.share.total.is_some(),
            WriteOutcome::Flushed => self.is_backed_up() && self.pending > BACKED_UP_BYTES,
            WriteOutcome::Failed => false,
        };
        if !is_backed_up && !self.is_backed_up() {
            return;
        }
        let transport_bytes = mem::take(&mut write.transport_bytes);
        let freed = mem::take(&mut write.freed);
        if is_backed_up {
            let added = write.count() + self.waiting.count() + transport_bytes;
            let removed = freed + mem::replace(&mut self.share.transport_bytes, transport_bytes);
            self.adjust_total(added, removed);
        } else {
            self.adjust_total(0, freed + write.uncount());
            self.uncount();
        }
    }

    /// Removes the waiting frames and the transport's buffers from the total.
    pub(super) fn uncount(&mut self) {
        if let Some(total) = self.share.total.as_ref().filter(|_| self.waiting.is_counted) {
            total.adjust(0, self.waiting.uncount() + mem::take(&mut self.share.transport_bytes));
            (self.share.usage, self.share.pushed_since_progress) = (Usage::Low, 0);
        }
    }

    /// Changes the total, if the queue is backed up.
    #[inline]
    pub(super) fn adjust_total(&mut self, added: usize, removed: usize) {
        if let Some(total) = self.share.total.as_ref().filter(|_| self.waiting.is_counted) {
            self.share.usage = total.adjust(added, removed);
        }
    }
}

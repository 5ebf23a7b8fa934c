//! The inputs that wait for the turn of their stream or account, and the limits on them.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::mem;

use super::keys::{KeyMap, TurnKey};
use crate::config;
use crate::internal::{Inbound, InboundIter};
use crate::types::ConnectionId;

/// A client that adds to an inbox with this many bytes is paused, until a quarter is left.
const PAUSE_AT: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };

/// A route or leaf node cannot be paused, since it carries the traffic of other clients too. Its
/// publishes are refused once an inbox has this many bytes, and its other inputs at twice as many.
/// This size is the default of `max_buffered_size`.
const REFUSE_AT: usize = 64 * PAUSE_AT;

/// Once all inboxes together have this many bytes, each gets only a small share of those limits.
const MAX_TOTAL: usize = FULL_INBOXES * REFUSE_AT;
const FULL_INBOXES: usize = 4;
const SMALL_SHARE: usize = 1024;

/// Inputs are stored in buffers of about this size.
const CHUNK: usize = 32 << 10;

/// A change to whether the driver may read from a client's connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FlowChange {
    /// The client has sent a stream more than it can handle for now.
    Pause(ConnectionId),
    /// No stream is behind with the client's input any more.
    Resume(ConnectionId),
}

/// Consecutive inputs.
#[derive(Debug, Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    /// The offset of the first input that has not been handled.
    offset: usize,
    /// The number of inputs that have been handled since the chunk was lent out.
    handled: u64,
}

impl Chunk {
    /// The first input that has not been handled, and its encoded length.
    #[inline]
    pub(super) fn first(&self) -> Option<(Inbound<'_>, usize)> {
        let mut inputs = InboundIter::new(&self.bytes[self.offset..]);
        Some((inputs.next()?, self.len() - inputs.bytes_left()))
    }

    #[inline]
    pub(super) fn advance(&mut self, len: usize) {
        self.offset += len;
        self.handled += u64::from(len > 0);
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.offset
    }
}

#[derive(Debug, Default)]
struct Inbox {
    chunks: VecDeque<Chunk>,
    /// The gets that are waiting for a read, and that later inputs may overtake.
    set_aside: Vec<u8>,
    bytes: usize,
    inputs: u64,
    paused: BTreeSet<ConnectionId>,
    has_refused: bool,
}

/// Only a stream or account that has waiting inputs has an inbox.
#[derive(Debug, Default)]
pub(super) struct Inboxes {
    by_key: KeyMap<TurnKey, Inbox>,
    bytes: usize,
    /// The number of inboxes that have paused each client.
    paused: BTreeMap<ConnectionId, usize>,
    flow_changes: VecDeque<FlowChange>,
}

impl Inboxes {
    /// Whether a new input for `key` has to wait behind others.
    #[inline]
    pub(super) fn has_inputs(&self, key: TurnKey) -> bool {
        !self.by_key.is_empty() && self.by_key.get(&key).is_some_and(|it| !it.chunks.is_empty())
    }

    /// Whether an input for `key` is to be refused, unless its sender can be paused.
    #[inline]
    pub(super) fn is_full(
        &self,
        key: TurnKey,
        is_publish: bool,
        settings: &config::JetStream,
    ) -> bool {
        let size = settings.max_buffered_size.unwrap_or(REFUSE_AT as u64);
        // Small settings must not drop acks, and large ones raise the limit on the total too.
        let unit = size.max(REFUSE_AT as u64);
        let (mut max_bytes, max_inputs) = match is_publish {
            true => (size, settings.max_buffered_messages.unwrap_or(u64::MAX)),
            false => (unit.saturating_mul(2), u64::MAX),
        };
        if self.bytes as u64 >= unit.saturating_mul(FULL_INBOXES as u64) {
            max_bytes = (max_bytes.max(unit) / SMALL_SHARE as u64).min(max_bytes);
        }
        (self.bytes as u64 >= max_bytes || max_inputs < u64::MAX)
            && self
                .by_key
                .get(&key)
                .is_some_and(|it| it.bytes as u64 >= max_bytes || it.inputs >= max_inputs)
    }

    /// Records a refusal, and returns whether it is the first since the inbox was empty.
    pub(super) fn record_refusal(&mut self, key: TurnKey) -> bool {
        self.by_key.get_mut(&key).is_some_and(|inbox| !mem::replace(&mut inbox.has_refused, true))
    }

    /// Adds an input, and returns whether its sender should be [paused](Self::pause).
    #[inline]
    pub(super) fn push(&mut self, key: TurnKey, input: &Inbound<'_>, sets_aside: bool) -> bool {
        let pause_at = self.share_of(PAUSE_AT);
        let inbox = self.by_key.entry(key).or_default();
        let buffer = match inbox.chunks.back_mut() {
            _ if sets_aside => &mut inbox.set_aside,
            Some(last) if last.bytes.len() < CHUNK => &mut last.bytes,
            last => {
                let bytes = Vec::with_capacity(last.map_or(0, |_| CHUNK + CHUNK / 8));
                &mut inbox.chunks.push_back_mut(Chunk { bytes, ..Chunk::default() }).bytes
            }
        };
        let before = buffer.len();
        input.encode(buffer);
        inbox.bytes += buffer.len() - before;
        inbox.inputs += 1;
        self.bytes += buffer.len() - before;
        inbox.bytes >= pause_at
    }

    pub(super) fn pause(&mut self, key: TurnKey, client: ConnectionId) {
        if self.by_key.get_mut(&key).is_some_and(|inbox| inbox.paused.insert(client)) {
            let count = self.paused.entry(client).or_default();
            *count += 1;
            self.flow_changes.extend((*count == 1).then_some(FlowChange::Pause(client)));
        }
    }

    /// Queues the inputs that were set aside.
    pub(super) fn retry_set_aside(&mut self, key: TurnKey) {
        if let Some(inbox) = self.by_key.get_mut(&key).filter(|it| !it.set_aside.is_empty()) {
            let bytes = mem::take(&mut inbox.set_aside);
            inbox.chunks.push_back(Chunk { bytes, ..Chunk::default() });
        }
    }

    /// Lends out the oldest inputs, until [`put_back`](Self::put_back).
    pub(super) fn take_chunk(&mut self, key: TurnKey) -> Option<Chunk> {
        self.by_key.get_mut(&key)?.chunks.pop_front()
    }

    /// Returns the rest of a chunk, of which `handled` bytes have been handled.
    pub(super) fn put_back(&mut self, key: TurnKey, mut chunk: Chunk, handled: usize) {
        self.bytes -= handled;
        let resume_at = self.share_of(PAUSE_AT) / 4;
        let inbox = self.by_key.get_mut(&key).expect("an inbox with a lent chunk is not empty");
        inbox.bytes -= handled;
        inbox.inputs -= mem::take(&mut chunk.handled);
        if chunk.len() > 0 {
            inbox.chunks.push_front(chunk);
        }
        if inbox.bytes <= resume_at {
            for client in mem::take(&mut inbox.paused) {
                self.paused.entry(client).and_modify(|count| *count -= 1);
                if self.paused.get(&client) == Some(&0) {
                    self.paused.remove(&client);
                    self.flow_changes.push_back(FlowChange::Resume(client));
                }
            }
        }
        if inbox.bytes == 0 {
            self.by_key.remove(&key);
        }
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(super) fn paused_clients(&self) -> impl Iterator<Item = ConnectionId> {
        self.paused.keys().copied()
    }

    pub(super) fn poll_flow_change(&mut self) -> Option<FlowChange> {
        self.flow_changes.pop_front()
    }

    #[inline]
    fn share_of(&self, limit: usize) -> usize {
        if self.bytes < MAX_TOTAL { limit } else { limit / SMALL_SHARE }
    }
}

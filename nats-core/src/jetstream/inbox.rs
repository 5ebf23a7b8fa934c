//! The inputs that wait for the turn of their stream or account, and the limits on them.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::mem;

use super::keys::{KeyMap, TurnKey};
use crate::internal::{Inbound, InboundIter};
use crate::types::ConnectionId;

/// A client that adds to an inbox with this many bytes is paused, until a quarter is left.
const PAUSE_AT: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };

/// A route or leaf node cannot be paused, since it carries the traffic of other clients too. Its
/// publishes are refused once an inbox has this many bytes, and its other inputs at twice as many.
const REFUSE_AT: usize = 64 * PAUSE_AT;

/// Once all inboxes together have this many bytes, each gets only a small share of those limits.
const MAX_TOTAL: usize = 4 * REFUSE_AT;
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
    pub(super) fn is_full(&self, key: TurnKey, is_publish: bool) -> bool {
        let limit = self.share_of(if is_publish { REFUSE_AT } else { 2 * REFUSE_AT });
        self.bytes >= limit && self.by_key.get(&key).is_some_and(|inbox| inbox.bytes >= limit)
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
                &mut inbox.chunks.push_back_mut(Chunk { bytes, offset: 0 }).bytes
            }
        };
        let before = buffer.len();
        input.encode(buffer);
        inbox.bytes += buffer.len() - before;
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
            inbox.chunks.push_back(Chunk { bytes: mem::take(&mut inbox.set_aside), offset: 0 });
        }
    }

    /// Lends out the oldest inputs, until [`put_back`](Self::put_back).
    pub(super) fn take_chunk(&mut self, key: TurnKey) -> Option<Chunk> {
        self.by_key.get_mut(&key)?.chunks.pop_front()
    }

    /// Returns the rest of a chunk, of which `handled` bytes have been handled.
    pub(super) fn put_back(&mut self, key: TurnKey, chunk: Chunk, handled: usize) {
        self.bytes -= handled;
        let resume_at = self.share_of(PAUSE_AT) / 4;
        let inbox = self.by_key.get_mut(&key).expect("an inbox with a lent chunk is not empty");
        inbox.bytes -= handled;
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

    pub(super) fn poll_flow_change(&mut self) -> Option<FlowChange> {
        self.flow_changes.pop_front()
    }

    #[inline]
    fn share_of(&self, limit: usize) -> usize {
        if self.bytes < MAX_TOTAL { limit } else { limit / SMALL_SHARE }
    }
}

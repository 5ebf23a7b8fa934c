//! The outbound queues of a [`Server`](super::Server), and the lists of those that need attention.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::config::Options;
use crate::output::{Outbound, Outbox, PendingTotal, Signals};
use crate::steps::Queues;
use crate::types::{ConnectionId, LinkKind, Time};

#[derive(Debug)]
pub(super) struct QueueTable {
    /// The queue of each socket, until its last frames are written.
    pub(super) sockets: BTreeMap<ConnectionId, SocketQueue>,
    internal: BTreeMap<ConnectionId, InternalQueue>,
    pub(super) total: Arc<PendingTotal>,
    /// The sockets that have new output or have closed.
    pub(super) ready: BTreeSet<ConnectionId>,
    /// The connections whose queues have signals.
    pub(super) signalled: BTreeSet<ConnectionId>,
    /// The connections that may have to be removed from the router, or whose queues may be finished.
    pub(super) closing: BTreeSet<ConnectionId>,
    /// Whether a push has found a socket's queue congested.
    pub(super) has_congestion: bool,
    /// The internal clients whose queues a push has found congested.
    congested_internal: Vec<ConnectionId>,
}

#[derive(Debug)]
pub(super) struct SocketQueue {
    pub(super) outbound: Outbound,
    /// Set while input is still processed after a failed write. A client may publish and disconnect
    /// without reading, and its messages must still be delivered.
    pub(super) lingers_until: Option<Time>,
    /// Whether JetStream has paused the reading of the connection.
    pub(super) is_input_paused: bool,
    /// The internal clients that the connection's last input has found congested.
    waits_for: Vec<ConnectionId>,
    is_in_router: bool,
}

#[derive(Debug)]
struct InternalQueue {
    outbound: Outbound,
    pauses_links: bool,
}

impl QueueTable {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            sockets: BTreeMap::new(),
            internal: BTreeMap::new(),
            total: Arc::new(PendingTotal::new(options, None)),
            ready: BTreeSet::new(),
            signalled: BTreeSet::new(),
            closing: BTreeSet::new(),
            has_congestion: false,
            congested_internal: Vec::new(),
        }
    }

    /// `link` is `None` for a client.
    pub(super) fn add_socket(&mut self, id: ConnectionId, queue: Outbound, link: Option<LinkKind>) {
        let queue = SocketQueue {
            outbound: queue.counted_in(self.total.clone(), link),
            lingers_until: None,
            is_input_paused: false,
            waits_for: Vec::new(),
            is_in_router: true,
        };
        self.sockets.insert(id, queue);
    }

    pub(super) fn outbound(&mut self, id: ConnectionId) -> &mut Outbound {
        let socket = self.sockets.get_mut(&id).map(|queue| &mut queue.outbound);
        let outbound = socket.or_else(|| Some(&mut self.internal.get_mut(&id)?.outbound));
        outbound.expect("a queue stays for as long as its owner is in the router")
    }

    /// Moves batches and signals from `out` to their queues.
    pub(super) fn enqueue(&mut self, out: &mut Outbox) {
        while let Some(batch) = out.poll_batch() {
            let id = batch.destination();
            if let Some(queue) = self.sockets.get_mut(&id) {
                queue.lingers_until.take_if(|_| batch.close.is_some());
                queue.outbound.push(batch, out.pool());
                self.has_congestion |= queue.outbound.is_congested();
                self.ready.insert(id);
                self.closing.extend(queue.outbound.close_reason().map(|_| id));
            } else if let Some(InternalQueue { outbound, .. }) = self.internal.get_mut(&id) {
                outbound.push(batch, out.pool());
                if outbound.is_congested() && !self.congested_internal.contains(&id) {
                    self.congested_internal.push(id);
                }
            }
        }
        while let Some((id, signals)) = out.poll_signals() {
            self.signal(id, signals);
        }
    }

    pub(super) fn signal(&mut self, id: ConnectionId, signals: Signals) {
        if let Some(queue) = self.sockets.get_mut(&id) {
            queue.outbound.signal(signals);
            self.signalled.insert(id);
        } else if let Some(queue) = self.internal.get_mut(&id) {
            queue.outbound.signal(signals);
        }
    }

    /// Whether the internal client `id` has messages or signals.
    pub(super) fn has_input(&self, id: ConnectionId) -> bool {
        let outbound = &self.internal[&id].outbound;
        outbound.wants_write() || outbound.has_signals()
    }

    /// Forgets the congestion so far, before a connection's input is processed.
    pub(super) fn begin_input(&mut self) {
        self.congested_internal.clear();
    }

    /// Makes a connection wait for the internal clients that its input has found congested.
    pub(super) fn end_input(&mut self, id: ConnectionId, is_link: bool) {
        if let Some(queue) = self.sockets.get_mut(&id) {
            queue.waits_for.clone_from(&self.congested_internal);
            queue.waits_for.retain(|client| !is_link || self.internal[client].pauses_links);
        }
    }

    /// Whether the reading of a connection has to wait for an internal client.
    pub(super) fn is_input_paused(&self, id: ConnectionId) -> bool {
        let is_congested = |client| self.internal[client].outbound.is_congested();
        let queue = self.sockets.get(&id);
        queue.is_some_and(|it| it.is_input_paused || it.waits_for.iter().any(is_congested))
    }

    /// Closes the connections that are furthest behind, if their queues together exceed
    /// `max_pending_total`.
    pub(super) fn enforce_total(&mut self, now: Time) {
        if !self.total.is_exceeded() {
            return;
        }
        let backlogs = self.sockets.iter();
        let backlogs: Vec<_> =
            backlogs.filter_map(|(&id, queue)| Some((id, queue.outbound.backlog(now)?))).collect();
        self.total.enforce(backlogs, |id| {
            self.ready.insert(id);
            self.closing.insert(id);
            self.sockets.get_mut(&id).map_or(0, |queue| queue.outbound.evict())
        });
    }

    /// Drops the queue of a connection that has left the router, once nothing is left to write.
    pub(super) fn drop_if_finished(&mut self, id: ConnectionId) {
        if self.sockets.get(&id).is_some_and(|it| !it.is_in_router && it.outbound.is_finished()) {
            self.sockets.remove(&id);
        }
    }
}

impl Queues for QueueTable {
    fn add_internal(&mut self, id: ConnectionId, pauses_links: bool) {
        let outbound = Outbound::for_internal_client();
        self.internal.insert(id, InternalQueue { outbound, pauses_links });
    }

    fn pending(&self, id: ConnectionId) -> usize {
        self.sockets.get(&id).map_or(0, |queue| queue.outbound.pending())
    }

    fn update_all(&mut self, change: impl FnMut(&mut Outbound)) {
        self.sockets.values_mut().map(|queue| &mut queue.outbound).for_each(change);
    }

    fn remove(&mut self, id: ConnectionId) {
        if let Some(queue) = self.sockets.get_mut(&id) {
            queue.is_in_router = false;
        }
    }
}

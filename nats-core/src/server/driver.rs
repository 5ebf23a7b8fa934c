//! The [`Driver`] trait, for a server on one thread.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::sync::Arc;
use core::{iter, mem};

use spin::RwLock;

use super::queues::QueueTable;
use crate::monitor::ClusterHealth;
use crate::output::{BufferPool, Outbound, Outbox};
use crate::state::ServerState;
use crate::steps::Driver;
use crate::types::{ConnectionId, Event, Time};

#[derive(Debug)]
pub(super) struct LocalDriver {
    /// JetStream shares the state, to read the router during its steps. The lock is never contended.
    pub(super) state: Arc<RwLock<ServerState>>,
    pub(super) queues: QueueTable,
    pub(super) out: Outbox,
    pub(super) events: VecDeque<Event>,
    pub(super) jetstream_fault: Option<String>,
    pub(super) cluster_health: ClusterHealth,
    /// The time of the current call to the server.
    pub(super) now: Time,
}

impl LocalDriver {
    pub(super) fn new(state: ServerState, now: Time) -> Self {
        Self {
            queues: QueueTable::new(state.router.options()),
            state: Arc::new(RwLock::new(state)),
            out: Outbox::new(),
            events: VecDeque::new(),
            jetstream_fault: None,
            cluster_health: ClusterHealth::default(),
            now,
        }
    }
}

impl Driver for LocalDriver {
    type Queues = QueueTable;

    fn now(&self) -> Time {
        self.now
    }

    fn borrow_shared<T>(
        &mut self,
        call: impl FnOnce(&ServerState, &QueueTable, &mut Outbox) -> T,
    ) -> T {
        let result = call(&self.state.read(), &self.queues, &mut self.out);
        self.queues.enqueue(&mut self.out);
        result
    }

    fn borrow_exclusive<T>(
        &mut self,
        call: impl FnOnce(&mut ServerState, &mut QueueTable, &mut Outbox) -> T,
    ) -> T {
        let result = call(&mut self.state.write(), &mut self.queues, &mut self.out);
        self.queues.enqueue(&mut self.out);
        self.out.free_discarded();
        result
    }

    fn flush(&mut self, now: Time) {
        self.queues.enforce_total(now);
        self.events.extend(iter::from_fn(|| self.out.poll_event()));
    }

    fn update_queue<T>(
        &mut self,
        id: ConnectionId,
        change: impl FnOnce(&mut Outbound, &mut BufferPool) -> T,
    ) -> T {
        change(self.queues.outbound(id), self.out.pool())
    }

    fn take_congestion(&mut self) -> bool {
        mem::take(&mut self.queues.has_congestion)
    }

    fn has_connections_to_remove(&self) -> bool {
        !self.queues.closing.is_empty()
    }

    fn set_input_paused(&mut self, id: ConnectionId, is_paused: bool) {
        if let Some(queue) = self.queues.sockets.get_mut(&id) {
            queue.is_input_paused = is_paused;
        }
    }

    fn set_jetstream_fault(&mut self, fault: Option<String>) {
        self.jetstream_fault = fault;
    }

    fn set_cluster_health(&mut self, health: ClusterHealth) {
        self.cluster_health = health;
    }

    fn handle_event(&mut self, event: Event) {
        self.events.push_back(event);
    }
}

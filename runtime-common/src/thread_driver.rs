//! The core's [`Driver`] trait, for the thread that is running.

use std::mem;
use std::sync::Arc;

use nats_core::parts::steps::Driver;
use nats_core::parts::{BufferPool, ClusterHealth, Outbound, Outbox, ServerState};
use nats_core::{ConnectionId, Event, Time};

use crate::connection_handle::{ConnectionHandle, ConnectionTable};
use crate::shared::{LockedState, Shared};
use crate::thread_buffers::{Flusher, ThreadBuffers, log_event};

/// A server with the buffers of one thread. Borrows of the state are holds of its lock.
pub(crate) struct ThreadDriver<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) flusher: &'a mut Flusher,
}

impl Shared {
    /// Runs one of the core's sequences on this thread.
    pub(crate) fn drive<T>(&self, work: impl FnOnce(&mut ThreadDriver<'_>) -> T) -> T {
        ThreadBuffers::with(|buffers| {
            work(&mut ThreadDriver { shared: self, flusher: &mut buffers.flusher })
        })
    }
}

impl ThreadDriver<'_> {
    /// The subscribers with a socket that output has found congested since the last call.
    pub(crate) fn take_congested(&mut self) -> Vec<Arc<ConnectionHandle>> {
        self.flusher.congested.retain(|handle| !handle.is_internal());
        mem::take(&mut self.flusher.congested)
    }
}

impl Driver for ThreadDriver<'_> {
    type Queues = ConnectionTable;

    fn now(&self) -> Time {
        self.shared.now()
    }

    #[inline]
    fn borrow_shared<T>(
        &mut self,
        call: impl FnOnce(&ServerState, &ConnectionTable, &mut Outbox) -> T,
    ) -> T {
        self.flusher
            .with_read_lock(self.shared, |state, out| call(&state.server, &state.connections, out))
    }

    #[inline]
    fn borrow_exclusive<T>(
        &mut self,
        call: impl FnOnce(&mut ServerState, &mut ConnectionTable, &mut Outbox) -> T,
    ) -> T {
        self.flusher.with_write_lock(self.shared, |LockedState { server, connections }, out| {
            call(server, connections, out)
        })
    }

    fn flush(&mut self, now: Time) {
        self.flusher.flush(self.shared, now);
    }

    fn update_queue<T>(
        &mut self,
        id: ConnectionId,
        change: impl FnOnce(&mut Outbound, &mut BufferPool) -> T,
    ) -> T {
        let handle = self.shared.state.read().connections.get(id).clone();
        handle.update(|queue| change(queue, self.flusher.out.pool()))
    }

    fn take_congestion(&mut self) -> bool {
        !self.take_congested().is_empty()
    }

    fn set_input_paused(&mut self, id: ConnectionId, is_paused: bool) {
        let state = self.shared.state.read();
        if state.server.router.is_open(id) {
            state.connections.get(id).set_input_paused(is_paused);
        }
    }

    fn set_jetstream_fault(&mut self, fault: Option<String>) {
        *self.shared.counters.jetstream_fault.lock() = fault;
        self.shared.readiness_changed.notify(usize::MAX);
    }

    fn set_cluster_health(&mut self, health: ClusterHealth) {
        *self.shared.counters.cluster_health.lock() = health;
        self.shared.readiness_changed.notify(usize::MAX);
    }

    fn handle_event(&mut self, event: Event) {
        log_event(self.shared, event);
    }
}

//! What the sequences need from a driver.

use alloc::string::String;

use crate::monitor::ClusterHealth;
use crate::output::{BufferPool, Outbound, Outbox};
use crate::router::{Access, InputStatus};
use crate::state::ServerState;
use crate::types::{ConnectionId, Event, Time};

/// The outbound queue of each connection and internal client in the router.
pub trait Queues {
    /// Adds the queue of a new internal client. Unless it `pauses_links`, the client takes its
    /// input without delay, and bounds the memory for that itself.
    fn add_internal(&mut self, id: ConnectionId, pauses_links: bool);

    /// The number of unwritten bytes in a queue.
    fn pending(&self, id: ConnectionId) -> usize;

    /// Calls `change` for every queue.
    fn update_all(&mut self, change: impl FnMut(&mut Outbound));

    /// Reports that the router addresses a queue no more, and may reuse its index.
    fn remove(&mut self, id: ConnectionId);
}

/// A driver's access to the server's state and queues, on one thread.
pub trait Driver {
    /// The queues, which change together with the state.
    type Queues: Queues;

    /// The monotonic time.
    fn now(&self) -> Time;

    /// Runs `call` with a shared borrow, and moves its output to the queues within that borrow.
    fn borrow_shared<T>(
        &mut self,
        call: impl FnOnce(&ServerState, &Self::Queues, &mut Outbox) -> T,
    ) -> T;

    /// Runs `call` with an exclusive borrow, and moves its output to the queues within that borrow.
    fn borrow_exclusive<T>(
        &mut self,
        call: impl FnOnce(&mut ServerState, &mut Self::Queues, &mut Outbox) -> T,
    ) -> T;

    /// Does what the output of earlier borrows needs afterwards, such as writing to sockets and
    /// applying `max_pending_total`.
    fn flush(&mut self, now: Time);

    /// Runs `change` on one queue, without waking its owner.
    fn update_queue<T>(
        &mut self,
        id: ConnectionId,
        change: impl FnOnce(&mut Outbound, &mut BufferPool) -> T,
    ) -> T;

    /// Whether output since the last call has found a subscriber's socket congested.
    fn take_congestion(&mut self) -> bool;

    /// Whether output has closed a connection that this thread must remove before more input is
    /// processed. Until then a queue group could pick the connection.
    fn has_connections_to_remove(&self) -> bool {
        false
    }

    /// Stops or resumes the reading of a connection, if that is still open.
    fn set_input_paused(&mut self, id: ConnectionId, is_paused: bool);

    /// Records the error that keeps JetStream from writing, for health checks.
    fn set_jetstream_fault(&mut self, fault: Option<String>);

    /// Records the health of this member of a JetStream cluster, for health checks.
    fn set_cluster_health(&mut self, health: ClusterHealth);

    /// Passes on an event that came from no borrow.
    fn handle_event(&mut self, event: Event);

    /// Runs `call` with a shared borrow, and flushes its output.
    fn read<T>(
        &mut self,
        call: impl FnOnce(&ServerState, &Self::Queues, &mut Outbox, Time) -> T,
    ) -> T {
        let now = self.now();
        let result = self.borrow_shared(|state, queues, out| call(state, queues, out, now));
        self.flush(now);
        result
    }

    /// Runs `call` with an exclusive borrow, and flushes its output.
    fn write<T>(
        &mut self,
        call: impl FnOnce(&mut ServerState, &mut Self::Queues, &mut Outbox, Time) -> T,
    ) -> T {
        let now = self.now();
        let result = self.borrow_exclusive(|state, queues, out| call(state, queues, out, now));
        self.flush(now);
        result
    }

    /// Runs `call` with a shared borrow, and again with an exclusive one if it needs that. Then
    /// flushes its output.
    #[inline]
    fn step(
        &mut self,
        now: Time,
        mut call: impl FnMut(Access<'_, ServerState>, &mut Outbox) -> InputStatus,
    ) -> InputStatus {
        let mut status = self.borrow_shared(|state, _, out| call(Access::Shared(state), out));
        if status == InputStatus::Exclusive {
            status = self.borrow_exclusive(|state, _, out| call(Access::Exclusive(state), out));
        }
        self.flush(now);
        status
    }
}

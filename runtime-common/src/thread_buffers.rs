//! Buffers that are kept per thread, so that an idle connection holds none.

use std::cell::Cell;
use std::sync::Arc;

use nats_core::parts::{Outbox, WORK_BUDGET};
use nats_core::{Event, Level, Time};
use parking_lot::RwLockWriteGuard;

use crate::backlogs::Backlogs;
use crate::connection_handle::{ConnectionHandle, ConnectionTable};
use crate::shared::{LockedState, Shared};

thread_local! {
    static BUFFERS: Cell<Option<Box<ThreadBuffers>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(crate) struct ThreadBuffers {
    pub(crate) read_buffer: Vec<u8>,
    pub(crate) flusher: Flusher,
}

impl ThreadBuffers {
    /// Runs `work` with this thread's buffers. A nested call, for example from a logger, gets new
    /// buffers.
    pub(crate) fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        let mut buffers = BUFFERS.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let result = work(&mut buffers);
        buffers.flusher.congested.clear();
        // This fails only while the thread is exiting.
        let _ = BUFFERS.try_with(|slot| slot.set(Some(buffers)));
        result
    }
}

/// Moves the core's output to the sockets: into the outbound queues while the state lock is held,
/// and from the queues to the sockets after it is released.
#[derive(Default)]
pub(crate) struct Flusher {
    pub(crate) out: Outbox,
    /// The connections with new output that no other thread is about to write.
    unwritten: Vec<Arc<ConnectionHandle>>,
    /// The congested connections, which the publisher should wait for.
    pub(crate) congested: Vec<Arc<ConnectionHandle>>,
    /// Set if a push has exceeded `max_pending_total`.
    exceeded: Option<Arc<Backlogs>>,
}

impl Flusher {
    pub(crate) fn with_read_lock<T>(
        &mut self,
        shared: &Shared,
        call: impl FnOnce(&LockedState, &mut Outbox) -> T,
    ) -> T {
        let state = shared.state.read();
        let result = call(&state, &mut self.out);
        self.enqueue_output(shared, &state.connections);
        result
    }

    pub(crate) fn with_write_lock<T>(
        &mut self,
        shared: &Shared,
        call: impl FnOnce(&mut LockedState, &mut Outbox) -> T,
    ) -> T {
        let mut state = shared.state.write();
        let work_before = state.server.router.work_done();
        let result = call(&mut state, &mut self.out);
        self.enqueue_output(shared, &state.connections);
        // After a full slice the caller will be back at once, and could take the lock again before
        // a waiting thread has woken.
        match state.server.router.work_done() - work_before {
            WORK_BUDGET.. => RwLockWriteGuard::unlock_fair(state),
            _ => drop(state),
        }
        self.out.free_discarded();
        result
    }

    /// Writes to the sockets, and logs the events. The state lock must not be held.
    pub(crate) fn flush(&mut self, shared: &Shared, now: Time) {
        for handle in self.unwritten.drain(..) {
            handle.write(self.out.pool(), now);
        }
        if let Some(backlogs) = self.exceeded.take() {
            backlogs.enforce(now);
        }
        while let Some(event) = self.out.poll_event() {
            log_event(shared, event);
        }
    }

    fn enqueue_output(&mut self, shared: &Shared, connections: &ConnectionTable) {
        while let Some(batch) = self.out.poll_batch() {
            let handle = connections.get(batch.destination());
            let queued = handle.push(batch, self.out.pool());
            if queued.needs_writer {
                self.unwritten.push(handle.clone());
            }
            if queued.congested {
                self.congested.push(handle.clone());
            }
            if queued.exceeds_total {
                self.exceeded.get_or_insert_with(|| shared.backlogs.clone());
            }
        }
        while let Some((id, signals)) = self.out.poll_signals() {
            connections.get(id).signal(signals);
        }
    }
}

pub(crate) fn log_event(shared: &Shared, event: Event) {
    if let Event::Log { level, line, .. } = event {
        log::log!(target: &shared.log_target, log_level(level), "{line}");
    }
}

fn log_level(level: Level) -> log::Level {
    match level {
        Level::Error => log::Level::Error,
        Level::Warn => log::Level::Warn,
        Level::Info => log::Level::Info,
        Level::Debug => log::Level::Debug,
        Level::Trace => log::Level::Trace,
    }
}

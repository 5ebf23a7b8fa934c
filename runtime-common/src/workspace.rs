//! What belongs to a thread rather than to a connection, so that an idle one holds no buffers.

use std::cell::Cell;
use std::sync::Arc;

use nats_core::parts::{Access, InputStatus, Outbox, ServerState};
use nats_core::{Event, Level, Time};

use crate::connection_handle::{Link, Links};
use crate::shared::{Shared, State};

thread_local! {
    static WORKSPACE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(crate) struct Workspace {
    pub(crate) read_buffer: Vec<u8>,
    pub(crate) courier: Courier,
}

impl Workspace {
    /// Lends this thread's workspace. A nested call, as from a logger, gets a fresh one.
    pub(crate) fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        let mut workspace = WORKSPACE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let result = work(&mut workspace);
        workspace.courier.congested.clear();
        // This fails only while the thread ends.
        let _ = WORKSPACE.try_with(|slot| slot.set(Some(workspace)));
        result
    }
}

/// Carries the core's output to the sockets: into queues while the router is still borrowed, and
/// out of them once it no longer is.
#[derive(Default)]
pub(crate) struct Courier {
    pub(crate) out: Outbox,
    /// Links with new bytes that nobody else is about to write.
    unwritten: Vec<Arc<Link>>,
    /// Links that are so far behind that the publisher should wait for them.
    pub(crate) congested: Vec<Arc<Link>>,
}

impl Courier {
    pub(crate) fn shared<T>(
        &mut self,
        shared: &Shared,
        call: impl FnOnce(&State, &mut Outbox) -> T,
    ) -> T {
        let state = shared.state.read();
        let result = call(&state, &mut self.out);
        self.hand_over(&state.links);
        result
    }

    pub(crate) fn exclusive<T>(
        &mut self,
        shared: &Shared,
        call: impl FnOnce(&mut State, &mut Outbox) -> T,
    ) -> T {
        let mut state = shared.state.write();
        let result = call(&mut state, &mut self.out);
        self.hand_over(&state.links);
        result
    }

    /// Makes one `call` with as little access to the router as it needs, and writes what it yields.
    pub(crate) fn step(
        &mut self,
        shared: &Shared,
        now: Time,
        mut call: impl FnMut(Access<'_, ServerState>, &mut Outbox) -> InputStatus,
    ) -> InputStatus {
        let mut status = self.shared(shared, |state, out| call(Access::Shared(&state.server), out));
        if status == InputStatus::Exclusive {
            status = self
                .exclusive(shared, |state, out| call(Access::Exclusive(&mut state.server), out));
        }
        self.finish(now);
        status
    }

    /// Writes to the sockets, and passes on events. The router must not be borrowed.
    pub(crate) fn finish(&mut self, now: Time) {
        for link in self.unwritten.drain(..) {
            link.write(self.out.pool(), now);
        }
        while let Some(event) = self.out.poll_event() {
            log_event(event);
        }
    }

    fn hand_over(&mut self, links: &Links) {
        while let Some(batch) = self.out.poll_batch() {
            let link = links.get(batch.destination());
            let queued = link.push(batch, self.out.pool());
            if queued.needs_writer {
                self.unwritten.push(link.clone());
            }
            if queued.congested {
                self.congested.push(link.clone());
            }
        }
        while let Some((id, signals)) = self.out.poll_signals() {
            links.get(id).signal(signals);
        }
    }
}

pub(crate) fn log_event(event: Event) {
    if let Event::Log { level, line, .. } = event {
        log::log!(target: "natsd", log_level(level), "{line}");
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

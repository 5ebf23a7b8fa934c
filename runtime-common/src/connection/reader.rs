use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use nats_core::parts::{Connection, MAX_PAUSE, Progress, ServerState, steps};
use nats_core::{CloseReason, Level, Time};

use crate::connection_handle::ConnectionHandle;
use crate::shared::Shared;
use crate::thread_buffers::{Flusher, ThreadBuffers};
use crate::thread_driver::ThreadDriver;

/// The maximum number of bytes that a connection reads before it yields to other tasks.
const MAX_READ: usize = 256 << 10;

/// The maximum read size just after a pause. With [`MAX_PAUSE`], this sets the slowest rate to
/// which a subscriber can throttle its publisher: about 3 MB per second.
const THROTTLED_READ: usize = 32 << 10;

/// The maximum read size during the handshake.
const HANDSHAKE_READ: usize = 4 << 10;

/// The maximum number of reads, however small, before a connection yields to other tasks.
const MAX_READS_PER_POLL: usize = 8;

/// The read side of a connection, and its protocol state machine.
pub(super) struct Reader {
    pub(super) connection: Connection,
    /// The state machine's deadline, as of the last call to it.
    deadline: Option<Time>,
    read_size: usize,
    pause: Option<Pause>,
    /// Whether the last input has spent its budget under the write lock, and has a rest to process.
    has_yielded: bool,
}

/// A pause in reading from a publisher, while subscribers are congested.
struct Pause {
    congested: Vec<Arc<ConnectionHandle>>,
    /// After this time, the publisher waits only for internal clients.
    until: Option<Time>,
}

impl Reader {
    pub(super) fn new(connection: Connection, deadline: Option<Time>) -> Self {
        Self { connection, deadline, read_size: HANDSHAKE_READ, pause: None, has_yielded: false }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline.into_iter().chain(self.pause.as_ref().and_then(|pause| pause.until)).min()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some() || self.has_yielded
    }

    pub(super) fn handle_timeout(&mut self, shared: &Shared) {
        shared.read(|state, out, now| {
            if let Some(pause) = &mut self.pause
                && pause.until.take_if(|until| *until <= now).is_some()
            {
                pause.congested.retain(|handle| handle.is_internal());
            }
            self.connection.handle_timeout(&state.server, out, now);
            self.deadline = self.connection.poll_timeout(&state.server);
        });
    }

    pub(super) fn handle_signals(&mut self, shared: &Shared) {
        self.deadline = shared.drive(|driver| steps::handle_signals(&mut self.connection, driver));
    }

    /// Reads and processes input, up to the limits for one poll. Ready when the input has ended.
    pub(super) fn poll(
        &mut self,
        shared: &Shared,
        handle: &ConnectionHandle,
        cx: &mut Context<'_>,
    ) -> Poll<CloseReason> {
        ThreadBuffers::with(|ThreadBuffers { read_buffer, flusher }| {
            if read_buffer.is_empty() {
                *read_buffer = vec![0; MAX_READ];
            }
            let mut budget = MAX_READ;
            for _ in 0..MAX_READS_PER_POLL {
                ready!(self.poll_resumed(cx));
                ready!(handle.poll_input_resumed(cx));
                if !self.connection.wants_input() {
                    self.process_input(&[], shared, flusher);
                    if self.has_yielded {
                        break;
                    }
                    if !self.connection.wants_input() {
                        return Poll::Pending;
                    }
                }
                if let Some(switch) = &handle.s2 {
                    switch.set_max_chunk(self.connection.max_chunk());
                }
                let buffer = &mut read_buffer[..self.read_size];
                let len = match ready!(handle.socket().poll_read(cx, buffer)) {
                    Ok(0) => return Poll::Ready(CloseReason::ClientClosed),
                    Ok(len) => len,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) => return Poll::Ready(self.handle_read_error(shared, &error)),
                };
                self.process_input(&buffer[..len], shared, flusher);
                budget = budget.saturating_sub(len);
                if budget == 0 || self.has_yielded {
                    break;
                }
            }
            shared.runtime.reschedule(cx);
            Poll::Pending
        })
    }

    /// Logs invalid input that a transport layer such as TLS reported. Ordinary socket errors are
    /// not logged.
    #[cold]
    fn handle_read_error(&mut self, shared: &Shared, error: &io::Error) -> CloseReason {
        let reason = CloseReason::ReadError;
        if error.kind() == ErrorKind::InvalidData {
            let cause = format!("read error: {error}");
            shared.read(|state, out, _| {
                self.connection.handle_transport_error(
                    &state.server.router,
                    reason,
                    Level::Error,
                    &cause,
                    out,
                );
            });
        }
        reason
    }

    fn poll_resumed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(Pause { congested, .. }) = &mut self.pause {
            ready!(ConnectionHandle::poll_all_uncongested(congested, cx));
            self.pause = None;
        }
        Poll::Ready(())
    }

    /// Passes `input` to the state machine, taking the write lock only if needed. Starts a pause if
    /// subscribers are congested.
    fn process_input(&mut self, input: &[u8], shared: &Shared, flusher: &mut Flusher) {
        let now = shared.now();
        let observe = |connection: &Connection, state: &ServerState| {
            self.deadline = connection.poll_timeout(state);
            // Limit the read size, so that one read cannot make a healthy subscriber exceed
            // `max_pending`.
            let limit = if connection.is_in_handshake() { HANDSHAKE_READ } else { MAX_READ };
            self.read_size = (state.router.options().max_pending / 16).clamp(512, limit);
        };
        let driver = &mut ThreadDriver { shared, flusher };
        let progress = steps::handle_input(&mut self.connection, input, driver, now, observe);
        self.has_yielded = progress == Progress::Unfinished;
        if !self.connection.waits_for_subscribers() {
            flusher.congested.retain(|handle| handle.pauses_links());
        }
        if !flusher.congested.is_empty() {
            if !flusher.congested.iter().all(|handle| handle.is_internal()) {
                self.read_size = self.read_size.min(THROTTLED_READ);
                shared.counters.count_stall();
            }
            self.pause = Some(Pause {
                congested: mem::take(&mut flusher.congested),
                until: Some(now + MAX_PAUSE),
            });
        }
    }
}

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use nats_core::parts::{
    Access, Connection, InputStatus, MAX_PAUSE, Outbound, Outbox, ServerState, Signals,
};
use nats_core::{CloseReason, Level, Time};

use crate::connection_handle::Link;
use crate::shared::Shared;
use crate::workspace::{Courier, Workspace};

/// The most that a connection reads before the others get a turn.
const MAX_READ: usize = 256 << 10;

/// The same just after a pause. With [`MAX_PAUSE`], it sets how slowly a subscriber may read and
/// still hold its publisher back: about 3 MB a second.
const THROTTLED_READ: usize = 32 << 10;

/// The same until it is admitted.
const FIRST_READ: usize = 4 << 10;

/// How many reads a connection may make in one turn, however small they are.
const READS_PER_TURN: usize = 8;

/// The reading half of a connection, and its protocol machine.
pub(super) struct Reader {
    pub(super) connection: Connection,
    /// The machine's deadline, as of its last call.
    deadline: Option<Time>,
    read_size: usize,
    pause: Option<Pause>,
}

/// A publisher's wait for subscribers that are behind.
struct Pause {
    congested: Vec<Arc<Link>>,
    /// When only services are waited for any longer.
    until: Option<Time>,
}

impl Reader {
    pub(super) fn new(connection: Connection, deadline: Option<Time>) -> Self {
        Self { connection, deadline, read_size: FIRST_READ, pause: None }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline.into_iter().chain(self.pause.as_ref().and_then(|pause| pause.until)).min()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    pub(super) fn handle_timeout(&mut self, shared: &Shared) {
        shared.read(|state, out, now| {
            if let Some(pause) = &mut self.pause
                && pause.until.take_if(|until| *until <= now).is_some()
            {
                pause.congested.retain(|link| link.is_internal());
            }
            self.connection.handle_timeout(&state.server, out, now);
            self.deadline = self.connection.poll_timeout(&state.server);
        });
    }

    pub(super) fn handle_signals(&mut self, shared: &Shared, link: &Link) {
        let signals = link.update(Outbound::take_signals);
        shared.write(|state, out, now| {
            self.connection.handle_signals(signals, &mut state.server, out, now);
            if signals.contains(Signals::RELOADED) {
                let deadline = self.connection.write_deadline(&state.server.router);
                link.update(|outbound| outbound.set_write_deadline(deadline));
            }
            self.deadline = self.connection.poll_timeout(&state.server);
        });
    }

    /// Takes one turn at reading. Ready when the input has ended.
    pub(super) fn poll(
        &mut self,
        shared: &Shared,
        link: &Link,
        cx: &mut Context<'_>,
    ) -> Poll<CloseReason> {
        Workspace::with(|Workspace { read_buffer, courier }| {
            if read_buffer.is_empty() {
                *read_buffer = vec![0; MAX_READ];
            }
            let mut budget = MAX_READ;
            for _ in 0..READS_PER_TURN {
                ready!(self.poll_resumed(cx));
                if !self.connection.wants_input() {
                    self.feed(&[], shared, courier);
                    if !self.connection.wants_input() {
                        return Poll::Pending;
                    }
                }
                let buffer = &mut read_buffer[..self.read_size];
                let len = match ready!(link.socket().poll_read(cx, buffer)) {
                    Ok(0) => return Poll::Ready(CloseReason::ClientClosed),
                    Ok(len) => len,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) => return Poll::Ready(self.fail(shared, &error)),
                };
                self.feed(&buffer[..len], shared, courier);
                budget = budget.saturating_sub(len);
                if budget == 0 {
                    break;
                }
            }
            shared.runtime.reschedule(cx);
            Poll::Pending
        })
    }

    /// Logs what a layer such as TLS found wrong with the input. A broken socket is no news.
    #[cold]
    fn fail(&mut self, shared: &Shared, error: &io::Error) -> CloseReason {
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
            ready!(Link::poll_all_relieved(congested, cx));
            self.pause = None;
        }
        Poll::Ready(())
    }

    /// Gives one read to the machine, with as little access to the router as it needs.
    fn feed(&mut self, mut input: &[u8], shared: &Shared, courier: &mut Courier) {
        let now = shared.now();
        let mut step = |mut access: Access<'_, ServerState>, out: &mut Outbox| {
            let status = self.connection.handle_input(&mut input, access.reborrow(), out, now);
            self.deadline = self.connection.poll_timeout(access.get());
            // One read must not take a subscriber from healthy to cut off.
            let most = if self.connection.is_in_handshake() { FIRST_READ } else { MAX_READ };
            self.read_size = (access.router().options().max_pending / 16).clamp(512, most);
            status
        };
        while courier.step(shared, now, &mut step) != InputStatus::Done {}
        if !self.connection.waits_for_subscribers() {
            courier.congested.retain(|link| link.is_internal());
        }
        if !courier.congested.is_empty() {
            if !courier.congested.iter().all(|link| link.is_internal()) {
                self.read_size = self.read_size.min(THROTTLED_READ);
                shared.meters.count_stall();
            }
            self.pause = Some(Pause {
                congested: mem::take(&mut courier.congested),
                until: Some(now + MAX_PAUSE),
            });
        }
    }
}

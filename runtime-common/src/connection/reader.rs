use std::io::ErrorKind;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use nats_core::parts::{Access, Connection, Flow, MAX_PAUSE};
use nats_core::{CloseReason, Time};

use crate::link::Link;
use crate::shared::Shared;
use crate::workspace::{Courier, Workspace};

/// The most that a connection reads before the others get a turn.
const MAX_READ: usize = 256 << 10;

/// The same just after a pause. With [`MAX_PAUSE`], it sets how slowly a subscriber may read and
/// still hold its publisher back: about 3 MB a second.
const THROTTLED_READ: usize = 32 << 10;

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
    until: Time,
}

impl Reader {
    pub(super) fn new(connection: Connection, deadline: Option<Time>) -> Self {
        Self { connection, deadline, read_size: 4 << 10, pause: None }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline.into_iter().chain(self.pause.as_ref().map(|pause| pause.until)).min()
    }

    pub(super) fn handle_timeout(&mut self, shared: &Shared) {
        shared.read(|state, out, now| {
            self.pause.take_if(|pause| pause.until <= now);
            self.connection.handle_timeout(&state.router, out, now);
            self.deadline = self.connection.poll_timeout(&state.router);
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
                let buffer = &mut read_buffer[..self.read_size];
                let len = match ready!(link.socket.poll_read(cx, buffer)) {
                    Ok(0) => return Poll::Ready(CloseReason::ClientClosed),
                    Ok(len) => len,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(_) => return Poll::Ready(CloseReason::ReadError),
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

    fn poll_resumed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(Pause { congested, .. }) = &mut self.pause {
            while let Some(link) = congested.last() {
                ready!(link.poll_relieved(cx));
                congested.pop();
            }
            self.pause = None;
        }
        Poll::Ready(())
    }

    /// Gives one read to the machine, with as little access to the router as it needs.
    fn feed(&mut self, mut input: &[u8], shared: &Shared, courier: &mut Courier) {
        let now = shared.now();
        loop {
            let mut flow = courier.shared(shared, |state, out| {
                let flow = self.connection.handle_input(
                    &mut input,
                    Access::Shared(&state.router),
                    out,
                    now,
                );
                self.deadline = self.connection.poll_timeout(&state.router);
                // One read must not take a subscriber from healthy to cut off.
                self.read_size = (state.router.options().max_pending / 16).clamp(512, MAX_READ);
                flow
            });
            if flow == Flow::Exclusive {
                flow = courier.exclusive(shared, |state, out| {
                    let flow = self.connection.handle_input(
                        &mut input,
                        Access::Exclusive(&mut state.router),
                        out,
                        now,
                    );
                    self.deadline = self.connection.poll_timeout(&state.router);
                    flow
                });
            }
            courier.finish(now);
            if flow == Flow::Done {
                break;
            }
        }
        if !courier.congested.is_empty() {
            self.read_size = self.read_size.min(THROTTLED_READ);
            self.pause = Some(Pause {
                congested: mem::take(&mut courier.congested),
                until: now + MAX_PAUSE,
            });
        }
    }
}

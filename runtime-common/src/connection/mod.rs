//! The task that drives one connection.

mod link;
mod negotiated;
mod reader;
mod timer;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nats_core::parts::{Connection, Outbound, Progress, Transport, steps};
use nats_core::{CloseReason, ConnectionId, Time};

pub(crate) use self::link::serve_link;
use self::reader::Reader;
pub(crate) use self::timer::DeadlineTimer;
use crate::connection_handle::{ConnectionHandle, QueueStatus};
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::thread_buffers::ThreadBuffers;
use crate::transport::Negotiation;
use crate::transport::peekable::UpgradableSocket;

/// The longest that a closed connection's input is discarded, in total and without new input.
///
/// Closing a socket that has unread input resets it, which can destroy the last frames in flight.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_IDLE: Duration = Duration::from_millis(100);

/// Registers the client on `socket`, and spawns a task to serve it.
pub(crate) fn serve(
    shared: &Arc<Shared>,
    mut socket: Box<dyn Socket>,
    address: Option<SocketAddr>,
    transport: Transport,
) {
    let (mut negotiation, thread) = (None, socket.thread());
    let (connection, handle, deadline) = shared.write(|state, out, now| {
        let (server, kind) = (&mut state.server, transport.kind);
        let connection = if Negotiation::is_needed(server.router.options(), kind) {
            let upgradable = UpgradableSocket::new(socket);
            socket = Box::new(upgradable.clone());
            let (options, transports) = (server.router.options(), &shared.transports);
            negotiation =
                Some(Box::new(Negotiation::new(upgradable, address, kind, options, transports)));
            Connection::accept_to_negotiate(server, address, kind, out, now)
        } else {
            Connection::accept_over(server, address, transport, out, now)
        };
        let outbound = Outbound::new(server.router.options());
        let handle = Arc::new(ConnectionHandle::new(socket, outbound, None, &shared.backlogs));
        state.connections.insert(connection.id(), handle.clone());
        let deadline = connection.poll_timeout(server);
        (connection, handle, deadline)
    });
    let task = ConnectionTask { shared: shared.clone(), handle, timer: DeadlineTimer::default() };
    match negotiation {
        None => shared.spawn_on(thread, task.run(Reader::new(connection, deadline))),
        Some(negotiation) => {
            shared.spawn_on(thread, task.negotiate_and_run(connection, negotiation))
        }
    }
}

struct ConnectionTask {
    shared: Arc<Shared>,
    handle: Arc<ConnectionHandle>,
    timer: DeadlineTimer,
}

impl ConnectionTask {
    async fn run(mut self, mut reader: Reader) {
        let reason = poll_fn(|cx| self.poll_open(&mut reader, cx)).await;
        if reason == CloseReason::WriteError {
            Box::pin(self.read_remaining_input(&mut reader)).await;
        }
        let reason = self.handle.update(|outbound| outbound.close(reason));
        let id = reader.connection.id();
        let progress =
            self.shared.drive(|driver| steps::begin_close(reader.connection, reason, driver));
        if progress == Progress::Unfinished {
            self.shared.spawn(remove_subscriptions(self.shared.clone(), id));
        }
        poll_fn(|cx| self.poll_last_frames(cx)).await;
        self.handle.socket().close(reason);
        // Boxed, to keep this future's state out of the task of every open connection.
        Box::pin(linger(&self.shared, self.handle.socket())).await;
    }

    /// Ready when the connection should close.
    fn poll_open(&mut self, reader: &mut Reader, cx: &mut Context<'_>) -> Poll<CloseReason> {
        loop {
            let status = self.poll_write(cx);
            if let Some(reason) = status.close_reason {
                return Poll::Ready(reason);
            }
            if status.has_signals {
                reader.handle_signals(&self.shared);
                continue;
            }
            let read = reader.poll(&self.shared, &self.handle, cx);
            let deadline = status.deadline.into_iter().chain(reader.deadline()).min();
            if read.is_ready() || self.poll_timer(deadline, cx).is_pending() {
                return read;
            }
            reader.handle_timeout(&self.shared);
        }
    }

    /// Processes the remaining input after a write error. A client may publish and disconnect
    /// without reading, and its messages must be delivered however long slow subscribers pause it.
    async fn read_remaining_input(&mut self, reader: &mut Reader) {
        let Self { shared, handle, timer } = self;
        loop {
            let rest = poll_fn(|cx| {
                while reader.poll(shared, handle, cx).is_pending() {
                    ready!(timer.poll(shared, reader.deadline(), cx));
                    reader.handle_timeout(shared);
                }
                Poll::Ready(())
            });
            if shared.timeout(LINGER, rest).await.is_some()
                || !(reader.is_paused() || handle.is_input_paused())
            {
                return;
            }
        }
    }

    /// Ready when the queue of a closed connection has been written or dropped.
    fn poll_last_frames(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let status = self.poll_write(cx);
            if status.finished {
                return Poll::Ready(());
            }
            // Discard input, or a peer that is blocked in a write would never start to read.
            if let Poll::Ready(1..) = poll_discard(self.handle.socket(), cx) {
                self.shared.runtime.reschedule(cx);
            }
            ready!(self.poll_timer(status.deadline, cx));
        }
    }

    /// Writes once, if there is output and the socket is not blocked. The handle wakes this task if
    /// output remains.
    fn poll_write(&self, cx: &mut Context<'_>) -> QueueStatus {
        let status = self.handle.poll_status(cx);
        if !status.wants_write
            || (status.blocked && self.handle.socket().poll_writable(cx).is_pending())
        {
            return status;
        }
        ThreadBuffers::with(|buffers| {
            self.handle.write(buffers.flusher.out.pool(), self.shared.now())
        });
        self.handle.poll_status(cx)
    }

    fn poll_timer(&mut self, deadline: Option<Time>, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.timer.poll(&self.shared, deadline, cx));
        let now = self.shared.now();
        if self.handle.update(|outbound| outbound.wants_write_before_timeout(now)) {
            ThreadBuffers::with(|buffers| self.handle.write(buffers.flusher.out.pool(), now));
        }
        self.handle.update(|outbound| outbound.handle_timeout(now));
        Poll::Ready(())
    }
}

/// Removes the remaining subscriptions of a closed connection, one slice per turn.
async fn remove_subscriptions(shared: Arc<Shared>, id: ConnectionId) {
    let mut progress = Progress::Unfinished;
    while progress == Progress::Unfinished {
        shared.yield_now().await;
        progress = shared.drive(|driver| steps::continue_close(id, driver));
    }
}

/// Discards a socket's input after its last write, for at most [`LINGER`].
pub(crate) async fn linger(shared: &Shared, socket: &dyn Socket) {
    let until = shared.now() + LINGER;
    while shared.now() < until {
        let discard = poll_fn(|cx| poll_discard(socket, cx));
        if let None | Some(0) = shared.timeout(LINGER_IDLE, discard).await {
            return;
        }
        futures_lite::future::yield_now().await;
    }
}

/// Reads and discards input. Returns zero at the end of the input, or on an error.
fn poll_discard(socket: &dyn Socket, cx: &mut Context<'_>) -> Poll<usize> {
    socket.poll_read(cx, &mut [0; 16 << 10]).map(|read| read.unwrap_or(0))
}

//! The task that drives one connection.

mod alarm;
mod link;
mod negotiated;
mod reader;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nats_core::parts::{Connection, Outbound, Transport};
use nats_core::{CloseReason, Time};

use self::alarm::Alarm;
pub(crate) use self::link::serve_link;
use self::reader::Reader;
use crate::connection_handle::{Link, Status};
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::Negotiation;
use crate::transport::peekable::UpgradableSocket;
use crate::workspace::Workspace;

/// How long a closed connection's input is discarded in all, and how long it may fall silent.
///
/// Closing a socket that has unread input resets it, which can destroy the last frames in flight.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_SILENCE: Duration = Duration::from_millis(100);

/// Greets the client on `socket`, and serves it in a task of its own.
pub(crate) fn serve(
    shared: &Arc<Shared>,
    mut socket: Box<dyn Socket>,
    address: Option<SocketAddr>,
    transport: Transport,
) {
    let mut negotiation = None;
    let (connection, link, deadline) = shared.write(|state, out, now| {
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
        let link = Arc::new(Link::new(socket, Outbound::new(server.router.options())));
        state.links.insert(connection.id(), link.clone());
        let deadline = connection.poll_timeout(server);
        (connection, link, deadline)
    });
    let driver = Driver { shared: shared.clone(), link, alarm: Alarm::default() };
    match negotiation {
        None => shared.spawn(driver.run(Reader::new(connection, deadline))),
        Some(negotiation) => shared.spawn(driver.negotiate_and_run(connection, negotiation)),
    }
}

struct Driver {
    shared: Arc<Shared>,
    link: Arc<Link>,
    alarm: Alarm,
}

impl Driver {
    async fn run(mut self, mut reader: Reader) {
        let reason = poll_fn(|cx| self.poll_open(&mut reader, cx)).await;
        if reason == CloseReason::WriteError {
            Box::pin(self.read_rest(&mut reader)).await;
        }
        let reason = self.link.update(|outbound| outbound.close(reason));
        if let Some(dropped) = self.link.update(Outbound::take_dropped_frames) {
            let top_subjects = dropped.top_subjects();
            self.shared.read(|state, out, _| {
                reader.connection.log_slow_consumer(
                    &state.server.router,
                    reason,
                    &top_subjects,
                    out,
                );
            });
        }
        self.shared.write(|state, out, now| {
            state.links.remove(reader.connection.id());
            reader.connection.close(&mut state.server, reason, out, now);
        });
        poll_fn(|cx| self.poll_last_frames(cx)).await;
        self.link.socket().close(reason);
        // Boxed, so that open connections do not carry its state.
        Box::pin(linger(&self.shared, self.link.socket())).await;
    }

    /// Ready when the connection should close.
    fn poll_open(&mut self, reader: &mut Reader, cx: &mut Context<'_>) -> Poll<CloseReason> {
        loop {
            let status = self.poll_write(cx);
            if let Some(reason) = status.close_reason {
                return Poll::Ready(reason);
            }
            if status.has_signals {
                reader.handle_signals(&self.shared, &self.link);
                continue;
            }
            let read = reader.poll(&self.shared, &self.link, cx);
            let deadline = status.deadline.into_iter().chain(reader.deadline()).min();
            if read.is_ready() || self.poll_alarm(deadline, cx).is_pending() {
                return read;
            }
            reader.handle_timeout(&self.shared);
        }
    }

    /// A client may publish and leave without reading. What it sent still counts, however long
    /// slow subscribers hold it up.
    async fn read_rest(&mut self, reader: &mut Reader) {
        let Self { shared, link, alarm } = self;
        loop {
            let rest = poll_fn(|cx| {
                while reader.poll(shared, link, cx).is_pending() {
                    ready!(alarm.poll(shared, reader.deadline(), cx));
                    reader.handle_timeout(shared);
                }
                Poll::Ready(())
            });
            if shared.within(LINGER, rest).await.is_some() || !reader.is_paused() {
                return;
            }
        }
    }

    /// Ready when the queue of a closed connection is written or given up.
    fn poll_last_frames(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let status = self.poll_write(cx);
            if status.finished {
                return Poll::Ready(());
            }
            // A peer that writes before it reads would otherwise never get to reading.
            if let Poll::Ready(1..) = poll_discard(self.link.socket(), cx) {
                self.shared.runtime.reschedule(cx);
            }
            ready!(self.poll_alarm(status.deadline, cx));
        }
    }

    /// Makes one write if one is due. The link wakes this task if that was not enough.
    fn poll_write(&self, cx: &mut Context<'_>) -> Status {
        let status = self.link.poll_status(cx);
        if !status.wants_write
            || (status.blocked && self.link.socket().poll_writable(cx).is_pending())
        {
            return status;
        }
        Workspace::with(|workspace| {
            self.link.write(workspace.courier.out.pool(), self.shared.now())
        });
        self.link.poll_status(cx)
    }

    fn poll_alarm(&mut self, deadline: Option<Time>, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.alarm.poll(&self.shared, deadline, cx));
        self.link.update(|outbound| outbound.handle_timeout(self.shared.now()));
        Poll::Ready(())
    }
}

/// Discards the input of a socket that has written its last.
pub(crate) async fn linger(shared: &Shared, socket: &dyn Socket) {
    let until = shared.now() + LINGER;
    while shared.now() < until {
        let discard = poll_fn(|cx| poll_discard(socket, cx));
        if let None | Some(0) = shared.within(LINGER_SILENCE, discard).await {
            return;
        }
        futures_lite::future::yield_now().await;
    }
}

/// Throws input away. Zero bytes mean that no more will come.
fn poll_discard(socket: &dyn Socket, cx: &mut Context<'_>) -> Poll<usize> {
    socket.poll_read(cx, &mut [0; 16 << 10]).map(|read| read.unwrap_or(0))
}

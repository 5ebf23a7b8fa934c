//! The input, output, timers and close of a [`Server`]'s connections.

use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::Server;
use super::queues::SocketQueue;
use crate::connection::Connection;
use crate::output::{MAX_PAUSE, Outbound, WriteOutcome};
use crate::router::Progress;
use crate::steps::{self, Driver};
use crate::types::{CloseReason, ConnectionId, Time};

/// After a failed write, a connection is closed once it has sent no input for this long.
const LINGER: Duration = Duration::from_secs(2);

/// Connections.
impl Server {
    /// The longest that one read should be delayed while the server [is
    /// congested](Self::is_congested).
    pub const MAX_PAUSE: Duration = MAX_PAUSE;

    /// Adds a client that connected from `address`.
    pub fn accept(&mut self, address: Option<SocketAddr>, now: Time) -> ConnectionId {
        self.call(now, |server| {
            let connection = server.driver.write(|state, queues, out, now| {
                let connection = Connection::accept(state, address, out, now);
                queues.add_socket(connection.id(), Outbound::new(state.router.options()), None);
                connection
            });
            server.add_connection(connection)
        })
    }

    /// Processes bytes from a connection. The input may be split at any point.
    pub fn handle_input(&mut self, id: ConnectionId, input: &[u8], now: Time) {
        self.call(now, |server| {
            if let Some(SocketQueue { lingers_until: Some(until), .. }) = server.queue(id) {
                *until = now + LINGER;
            }
            server.process_input(id, input);
        });
    }

    /// Whether to read from a connection's socket. False while its input is paused, for example by
    /// a rate limit, or because it publishes faster than a stream can store.
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(Connection::wants_input)
            && !self.driver.queues.is_input_paused(id)
    }

    /// Reports that a connection's input has ended, usually with [`CloseReason::ClientClosed`].
    pub fn handle_close(&mut self, id: ConnectionId, reason: CloseReason, now: Time) {
        self.call(now, |server| {
            if let Some(queue) = server.queue(id) {
                queue.outbound.close(reason);
                queue.lingers_until = None;
                server.driver.queues.ready.insert(id);
                server.driver.queues.closing.insert(id);
            }
        });
    }

    /// Returns the next connection that has new output or has closed.
    pub fn poll_ready(&mut self) -> Option<ConnectionId> {
        self.driver.queues.ready.pop_first()
    }

    /// Passes a connection's output to `write` in slices, until a write is partial or no output is
    /// left.
    ///
    /// `write` returns the number of bytes written, or `None` if the socket has failed. After a
    /// failure, the connection stays open until its remaining input is processed.
    pub fn write_with(
        &mut self,
        id: ConnectionId,
        now: Time,
        mut write: impl FnMut(&[u8]) -> Option<usize>,
    ) {
        let Some(SocketQueue { outbound, lingers_until, .. }) =
            self.driver.queues.sockets.get_mut(&id)
        else {
            return;
        };
        let Some(mut bytes) = outbound.start_write() else {
            return;
        };
        let outcome = loop {
            if !bytes.prepare(self.driver.out.pool()) && bytes.is_empty() {
                break WriteOutcome::Flushed;
            }
            let Some(slice) = bytes.slices().next() else {
                // This driver has no other task to give a turn to.
                outbound.finish_write(bytes, WriteOutcome::Flushed, now);
                let Some(rest) = outbound.start_write() else { return };
                bytes = rest;
                continue;
            };
            let offered = slice.len();
            let Some(written) = write(slice) else {
                break WriteOutcome::Failed;
            };
            bytes.advance(written.min(offered), self.driver.out.pool());
            if written < offered {
                break WriteOutcome::Blocked;
            }
        };
        if outcome == WriteOutcome::Failed && outbound.close_reason().is_none() {
            *lingers_until = Some(now + LINGER);
        }
        outbound.finish_write(bytes, outcome, now);
        self.driver.queues.closing.extend(outbound.close_reason().map(|_| id));
        self.driver.queues.enforce_total(now);
        if !self.driver.queues.closing.is_empty() {
            self.call(now, |_| {});
        }
    }

    /// Removes and returns all of a connection's queued output.
    pub fn take_output(&mut self, id: ConnectionId, now: Time) -> Vec<u8> {
        let mut output = Vec::new();
        self.write_with(id, now, |bytes| {
            output.extend_from_slice(bytes);
            Some(bytes.len())
        });
        output
    }

    /// Whether the connection's socket is still needed.
    pub fn is_open(&self, id: ConnectionId) -> bool {
        self.driver.queues.sockets.contains_key(&id)
    }

    /// Whether any subscriber is so far behind that reading should pause, for at most
    /// [`MAX_PAUSE`](Self::MAX_PAUSE) per read. Iterates over all connections.
    pub fn is_congested(&self) -> bool {
        !self.driver.state.read().router.options().no_fast_producer_stall
            && self.driver.queues.sockets.values().any(|queue| queue.outbound.is_congested())
    }

    pub(super) fn add_connection(&mut self, connection: Connection) -> ConnectionId {
        self.connections.entry(connection.id()).or_insert(connection).id()
    }

    /// The earliest deadline of a connection or its queue.
    pub(super) fn next_connection_timeout(&self) -> Option<Time> {
        let state = self.driver.state.read();
        let queues = self.driver.queues.sockets.values();
        let of_queues = queues.flat_map(|it| [it.outbound.poll_timeout(), it.lingers_until]);
        let of_connections = self.connections.values().map(|it| it.poll_timeout(&state));
        of_queues.chain(of_connections).flatten().min()
    }

    pub(super) fn handle_connection_timeouts(&mut self, now: Time) {
        for id in self.driver.queues.sockets.keys().copied().collect::<Vec<_>>() {
            let is_paused = self.connections.contains_key(&id) && !self.wants_input(id);
            let Some(SocketQueue { outbound, lingers_until, .. }) = self.queue(id) else {
                continue;
            };
            let has_lingered = lingers_until.take_if(|until| *until <= now).is_some();
            if has_lingered && is_paused {
                *lingers_until = Some(now + LINGER);
            }
            if has_lingered || outbound.poll_timeout().is_some_and(|due| due <= now) {
                outbound.handle_timeout(now);
                if outbound.has_signals() {
                    self.driver.queues.signalled.insert(id);
                }
                self.driver.queues.ready.insert(id);
                self.driver.queues.closing.insert(id);
            }
            if let Some(connection) = self.connections.get_mut(&id) {
                self.driver.read(|state, _, out, now| connection.handle_timeout(state, out, now));
                self.continue_paused_input(id);
            }
        }
    }

    /// Removes the connections that have closed, and acts on the signals of one other. Returns false if
    /// none has signals.
    pub(super) fn run_connections(&mut self) -> bool {
        self.remove_closed();
        let Some(id) = self.driver.queues.signalled.pop_first() else { return false };
        if let Some(connection) = self.connections.get_mut(&id) {
            steps::handle_signals(connection, &mut self.driver);
            self.continue_paused_input(id);
        }
        true
    }

    fn remove_closed(&mut self) {
        while let Some(id) = self.driver.queues.closing.pop_first() {
            let queue = self.queue(id).filter(|queue| queue.lingers_until.is_none());
            if let Some(reason) = queue.and_then(|queue| queue.outbound.close_reason())
                && let Some(connection) = self.connections.remove(&id)
            {
                let mut progress = steps::begin_close(connection, reason, &mut self.driver);
                while progress == Progress::Unfinished {
                    progress = steps::continue_close(id, &mut self.driver);
                }
            }
            self.driver.queues.drop_if_finished(id);
        }
    }

    fn continue_paused_input(&mut self, id: ConnectionId) {
        if self.connections.get(&id).is_some_and(|connection| !connection.wants_input()) {
            self.process_input(id, &[]);
        }
    }

    fn process_input(&mut self, id: ConnectionId, mut input: &[u8]) {
        self.driver.queues.begin_input();
        while let Some(connection) = self.connections.get_mut(&id) {
            let (now, driver) = (self.driver.now, &mut self.driver);
            if steps::handle_input(connection, input, driver, now, |_, _| {}) == Progress::Done {
                return driver.queues.end_input(id, !connection.waits_for_subscribers());
            }
            input = &[];
            self.remove_closed();
        }
    }

    fn queue(&mut self, id: ConnectionId) -> Option<&mut SocketQueue> {
        self.driver.queues.sockets.get_mut(&id)
    }
}

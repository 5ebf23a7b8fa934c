//! A single-threaded server that does no IO.

mod eviction;
mod no_io;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::num::NonZeroUsize;
use core::time::Duration;

use self::no_io::check_needs_no_io;
use crate::auth::{AuthService, Job, JobId, Outcome};
use crate::config::reload::Reload;
use crate::config::{ConfigError, Options};
use crate::connection::Connection;
use crate::internal::{InboundIter, InternalClient};
use crate::output::{MAX_PAUSE, Outbound, Outbox, PendingTotal, WriteOutcome};
use crate::protocol::Info;
use crate::router::{Access, ConnectionReport, InputStatus, Progress, Stats};
use crate::state::ServerState;
use crate::types::{CloseReason, ConnectionId, Event, Time};

/// After a failed write, a connection is closed once it has sent no input for this long.
const LINGER: Duration = Duration::from_secs(2);

/// A single-threaded server that does no IO. The caller owns the sockets.
///
/// The caller's event loop:
///
/// 1. Report inputs with [`accept`](Self::accept), [`handle_input`](Self::handle_input) and
///    [`handle_close`](Self::handle_close). Call [`handle_timeout`](Self::handle_timeout) once
///    [`poll_timeout`](Self::poll_timeout) has passed.
/// 2. Call [`write_with`](Self::write_with) for each connection from
///    [`poll_ready`](Self::poll_ready), and for each whose socket has become writable again. Then
///    drop the socket unless [`is_open`](Self::is_open) returns true.
/// 3. Drain [`poll_event`](Self::poll_event), and run the jobs from [`poll_job`](Self::poll_job).
///    A login with a hashed password, an NKey or a JWT waits for a job.
///
/// The server supports clients, users, accounts and permissions. It rejects options that need IO
/// of their own, such as TLS, JetStream and clustering, and does not answer `$SYS` monitoring
/// requests.
///
/// Calls with the id of a removed connection do nothing.
#[derive(Debug)]
pub struct Server {
    state: ServerState,
    out: Outbox,
    clients: BTreeMap<ConnectionId, Client>,
    pending_total: Arc<PendingTotal>,
    ready: BTreeSet<ConnectionId>,
    /// The clients whose queues have signals.
    signalled: BTreeSet<ConnectionId>,
    auth: AuthService,
    auth_client: InternalClient,
    auth_inbound: Outbound,
    /// The options as the caller passed them, before defaults were resolved.
    configured: Options,
}

// Programs move a server between threads, and share it behind a lock.
const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<Server>();
};

#[derive(Debug)]
struct Client {
    /// `None` once the connection is removed from the router, while its last frames are written.
    connection: Option<Connection>,
    outbound: Outbound,
    /// Set while input is still processed after a failed write. A client may publish and disconnect
    /// without reading, and its messages must still be delivered.
    lingers_until: Option<Time>,
}

impl Server {
    /// The longest that one read should be delayed while the server [is
    /// congested](Self::is_congested).
    pub const MAX_PAUSE: Duration = MAX_PAUSE;

    /// Creates a server with no connections. `options.port` is the port that INFO reports.
    ///
    /// The server's key, nonces, hash order and choice of queue members all derive from `seed`, so
    /// outside tests the seed must be random and secret.
    pub fn new(options: Options, seed: [u8; 32], now: Time) -> Result<Self, ConfigError> {
        check_needs_no_io(&options)?;
        let (mut state, mut out) = (ServerState::new(options.clone(), seed, now)?, Outbox::new());
        let auth_client = InternalClient::open(&mut state.router, &mut out, now);
        let mut server = Self {
            auth: state.start_auth(auth_client.id(), NonZeroUsize::MIN, &mut out, now),
            auth_client,
            auth_inbound: Outbound::for_internal_client(),
            pending_total: Arc::new(PendingTotal::new(&options, None)),
            configured: options,
            state,
            out,
            clients: BTreeMap::new(),
            ready: BTreeSet::new(),
            signalled: BTreeSet::new(),
        };
        server.run_auth(now);
        Ok(server)
    }

    /// The INFO that the server sends to clients.
    pub fn info(&self) -> Info {
        self.state.info()
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        self.state.router.stats()
    }

    /// The open connections, in no particular order.
    pub fn connections(&self) -> Vec<ConnectionReport> {
        self.state.router.connections()
    }

    /// The most recently closed connections with their reasons, oldest first.
    pub fn closed_connections(&self) -> Vec<ConnectionReport> {
        self.state.router.closed_connections()
    }

    /// Adds a client that connected from `address`.
    pub fn accept(&mut self, address: Option<SocketAddr>, now: Time) -> ConnectionId {
        let connection = Connection::accept(&mut self.state, address, &mut self.out, now);
        let id = connection.id();
        let outbound =
            Outbound::new(self.state.router.options()).counted_in(self.pending_total.clone(), None);
        self.clients
            .insert(id, Client { connection: Some(connection), outbound, lingers_until: None });
        self.enqueue_output(now);
        id
    }

    /// Processes bytes from a client. The input may be split at any point.
    pub fn handle_input(&mut self, id: ConnectionId, input: &[u8], now: Time) {
        if let Some(Client { lingers_until: Some(until), .. }) = self.clients.get_mut(&id) {
            *until = now + LINGER;
        }
        self.process_input(id, input, now);
        if self.auth_has_input() {
            self.run_auth(now);
        }
    }

    /// Returns the next job, which is slow work that authentication is waiting for.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.auth.poll_job()
    }

    /// Processes the result of a job.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome, now: Time) {
        self.auth.handle_outcome(id, outcome);
        self.run_auth(now);
    }

    fn run_auth(&mut self, now: Time) {
        let mut busy = true;
        while busy || self.auth_has_input() {
            self.auth_inbound.take_signals();
            if let Some(mut write) = self.auth_inbound.start_write() {
                write
                    .slices()
                    .flat_map(InboundIter::new)
                    .for_each(|it| self.auth.handle_inbound(it));
                write.advance(write.slices().map(<[u8]>::len).sum(), self.out.pool());
                self.auth_inbound.finish_write(write, WriteOutcome::Flushed, now);
            }
            busy = self.state.step_auth(&mut self.auth, &mut self.out, now);
            loop {
                let access = Access::Exclusive(&mut self.state.router);
                let status =
                    self.auth_client.send(self.auth.send_queue(), access, &mut self.out, now);
                self.enqueue_output(now);
                if status == InputStatus::Done {
                    break;
                }
            }
            self.deliver_signals(now);
        }
    }

    fn auth_has_input(&self) -> bool {
        self.auth_inbound.wants_write() || self.auth_inbound.has_signals()
    }

    fn deliver_signals(&mut self, now: Time) {
        while let Some(id) = self.signalled.pop_first() {
            let Some(Client { connection: Some(connection), outbound, .. }) =
                self.clients.get_mut(&id)
            else {
                continue;
            };
            connection.handle_signals(outbound.take_signals(), &mut self.state, &mut self.out, now);
            self.enqueue_output(now);
            if !self.wants_input(id) {
                self.process_input(id, &[], now);
            }
        }
    }

    fn process_input(&mut self, id: ConnectionId, mut input: &[u8], now: Time) {
        while let Some(Client { connection: Some(connection), .. }) = self.clients.get_mut(&id) {
            let access = Access::Exclusive(&mut self.state);
            let status = connection.handle_input(&mut input, access, &mut self.out, now);
            self.enqueue_output(now);
            if status == InputStatus::Done {
                break;
            }
        }
    }

    /// Whether to read from a client's socket. False while its input is paused, for example by a
    /// rate limit.
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        let connection = self.clients.get(&id).and_then(|client| client.connection.as_ref());
        connection.is_some_and(Connection::wants_input)
    }

    /// Reports that a client's input has ended, usually with [`CloseReason::ClientClosed`].
    pub fn handle_close(&mut self, id: ConnectionId, reason: CloseReason, now: Time) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.outbound.close(reason);
            client.lingers_until = None;
            self.ready.insert(id);
            self.remove_if_closed(id, now);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Both methods iterate over all
    /// connections.
    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines =
            self.clients.values().flat_map(|Client { connection, outbound, lingers_until }| {
                let own =
                    connection.as_ref().and_then(|connection| connection.poll_timeout(&self.state));
                [own, outbound.poll_timeout(), *lingers_until]
            });
        deadlines.flatten().chain(self.auth.poll_timeout()).min()
    }

    /// Handles the timers that are due: sends PINGs, and closes connections that have timed out.
    pub fn handle_timeout(&mut self, now: Time) {
        self.run_auth(now);
        for id in self.clients.keys().copied().collect::<Vec<_>>() {
            let Some(Client { connection, outbound, lingers_until }) = self.clients.get_mut(&id)
            else {
                continue;
            };
            let is_paused = connection.as_ref().is_some_and(|it| !it.wants_input());
            if lingers_until.take_if(|until| *until <= now && !is_paused).is_some() {
                self.ready.insert(id);
            }
            if outbound.poll_timeout().is_some_and(|due| due <= now) {
                outbound.handle_timeout(now);
                self.ready.insert(id);
            }
            if let Some(connection) = connection {
                connection.handle_timeout(&self.state, &mut self.out, now);
            }
            self.enqueue_output(now);
            if !self.wants_input(id) {
                self.handle_input(id, &[], now);
            }
            self.remove_if_closed(id, now);
        }
    }

    /// Applies `options`, also to open connections. On error, nothing is changed.
    pub fn reload(&mut self, options: &Options, now: Time) -> Result<(), ConfigError> {
        check_needs_no_io(options)?;
        let plan = Reload::plan(self.state.router.options(), &self.configured, options)?;
        let keeps_queue_limits = plan.keeps_queue_limits();
        let mut progress = self.state.reload(plan.into(), &mut self.out, now);
        while progress == Progress::Unfinished {
            progress = self.state.router.continue_account_updates(&mut self.out);
        }
        self.configured.clone_from(options);
        self.pending_total.set_limit(options);
        for client in self.clients.values_mut().filter(|_| !keeps_queue_limits) {
            client.outbound.set_limits(self.state.router.options());
        }
        self.enqueue_output(now);
        self.run_auth(now);
        Ok(())
    }

    /// Records that the system clock shows `date` at `now`. The two differ after the system clock
    /// has been set.
    ///
    /// JWT checks and the times in reports use the date. Deadlines, such as for PINGs, do not.
    pub fn set_date(&mut self, date: Time, now: Time) {
        self.state.set_date(date, &mut self.out, now);
        self.enqueue_output(now);
        self.run_auth(now);
    }

    /// Closes every connection once its output is written, and refuses new ones.
    pub fn shutdown(&mut self, now: Time) {
        self.state.shutdown(&mut self.out, now);
        self.enqueue_output(now);
    }

    /// Returns the next connection that has new output or has closed.
    pub fn poll_ready(&mut self) -> Option<ConnectionId> {
        self.ready.pop_first()
    }

    /// Returns the next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.poll_event()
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
        let Some(Client { outbound, lingers_until, .. }) = self.clients.get_mut(&id) else {
            return;
        };
        let Some(mut bytes) = outbound.start_write() else {
            return;
        };
        let outcome = loop {
            let Some(slice) = bytes.slices().next() else {
                break WriteOutcome::Flushed;
            };
            let offered = slice.len();
            let Some(written) = write(slice) else {
                break WriteOutcome::Failed;
            };
            bytes.advance(written.min(offered), self.out.pool());
            if written < offered {
                break WriteOutcome::Blocked;
            }
        };
        if outcome == WriteOutcome::Failed && outbound.close_reason().is_none() {
            *lingers_until = Some(now + LINGER);
        }
        outbound.finish_write(bytes, outcome, now);
        self.remove_if_closed(id, now);
        self.enforce_pending_total(now);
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
        self.clients.contains_key(&id)
    }

    /// Whether any subscriber is so far behind that reading should pause, for at most
    /// [`MAX_PAUSE`](Self::MAX_PAUSE) per read. Iterates over all connections.
    pub fn is_congested(&self) -> bool {
        self.clients.values().any(|client| client.outbound.is_congested())
    }

    fn enqueue_output(&mut self, now: Time) {
        self.out.free_discarded();
        while let Some(batch) = self.out.poll_batch() {
            let id = batch.destination();
            if id == self.auth_client.id() {
                self.auth_inbound.push(batch, self.out.pool());
            } else if let Some(client) = self.clients.get_mut(&id) {
                client.lingers_until.take_if(|_| batch.close.is_some());
                client.outbound.push(batch, self.out.pool());
                self.ready.insert(id);
                self.remove_if_closed(id, now);
            }
        }
        while let Some((id, signals)) = self.out.poll_signals() {
            if id == self.auth_client.id() {
                self.auth_inbound.signal(signals);
            } else if let Some(client) = self.clients.get_mut(&id) {
                client.outbound.signal(signals);
                self.signalled.insert(id);
            }
        }
        self.enforce_pending_total(now);
    }

    /// Removes a closing connection from the router, and drops its queue once nothing is left to
    /// write.
    fn remove_if_closed(&mut self, id: ConnectionId, now: Time) {
        let Some(Client { connection, outbound, lingers_until: None }) = self.clients.get_mut(&id)
        else {
            return;
        };
        if let Some(reason) = outbound.close_reason()
            && let Some(connection) = connection.take()
        {
            if let Some(dropped) = outbound.take_dropped_frames() {
                connection.log_slow_consumer(
                    &self.state.router,
                    reason,
                    &dropped.top_subjects(),
                    &mut self.out,
                );
            }
            connection.close(&mut self.state, reason, &mut self.out, now);
            self.out.free_discarded();
        }
        if outbound.is_finished() {
            self.clients.remove(&id);
        }
    }
}

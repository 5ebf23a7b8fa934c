//! A server for one thread, with no sockets.

mod no_io;

use alloc::collections::{BTreeMap, BTreeSet};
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
use crate::output::{MAX_PAUSE, Outbound, Outbox, WriteOutcome};
use crate::protocol::Info;
use crate::router::{Access, ConnectionReport, InputStatus, Stats};
use crate::state::ServerState;
use crate::types::{CloseReason, ConnectionId, Event, Time};

/// How long a client that can no longer be written to may be silent before it is given up.
const LINGER: Duration = Duration::from_secs(2);

/// A whole server for one thread, with the sockets left out.
///
/// The loop around it:
///
/// 1. Give it what happened: [`accept`](Self::accept), [`handle_input`](Self::handle_input),
///    [`handle_close`](Self::handle_close), and [`handle_timeout`](Self::handle_timeout) once
///    [`poll_timeout`](Self::poll_timeout) has passed.
/// 2. For each connection from [`poll_ready`](Self::poll_ready), and each whose socket has become
///    writable again, call [`write_with`](Self::write_with). Then drop the socket unless
///    [`is_open`](Self::is_open).
/// 3. Drain [`poll_event`](Self::poll_event), and do what [`poll_job`](Self::poll_job) yields.
///    Logins with a hashed password, an NKey or a JWT wait for that.
///
/// It serves clients, with users, accounts and permissions. Options that need IO of their own, such
/// as TLS, JetStream and a cluster, are refused, and nothing answers `$SYS` monitoring requests.
///
/// Calls that name a connection which is gone do nothing.
#[derive(Debug)]
pub struct Server {
    state: ServerState,
    out: Outbox,
    clients: BTreeMap<ConnectionId, Client>,
    ready: BTreeSet<ConnectionId>,
    /// The clients whose queues have signals.
    signalled: BTreeSet<ConnectionId>,
    auth: AuthService,
    auth_port: InternalClient,
    auth_notices: Outbound,
    /// The options as they were given, before the router filled any in.
    given: Options,
}

// Programs move a server between threads, and share it behind a lock.
const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<Server>();
};

#[derive(Debug)]
struct Client {
    /// Gone once the connection has left the router, and only its last frames remain.
    connection: Option<Connection>,
    outbound: Outbound,
    /// Set while its input is still taken after a failed write: a client may publish and leave
    /// without reading, and what it sent still counts.
    lingers_until: Option<Time>,
}

impl Server {
    /// The longest that one read should wait while the server [is congested](Self::is_congested).
    pub const MAX_PAUSE: Duration = MAX_PAUSE;

    /// A server with no connections. `options.port` is the port that INFO names.
    ///
    /// Its key, nonces, hash order and choice of queue members all derive from `seed`, so outside
    /// tests that must be random and secret.
    pub fn new(options: Options, seed: [u8; 32], now: Time) -> Result<Self, ConfigError> {
        check_needs_no_io(&options)?;
        let (mut state, mut out) = (ServerState::new(options.clone(), seed, now)?, Outbox::new());
        let auth_port = InternalClient::open(&mut state.router, &mut out, now);
        let mut server = Self {
            auth: state.start_auth(auth_port.id(), NonZeroUsize::MIN, &mut out, now),
            auth_port,
            auth_notices: Outbound::for_internal_client(),
            given: options,
            state,
            out,
            clients: BTreeMap::new(),
            ready: BTreeSet::new(),
            signalled: BTreeSet::new(),
        };
        server.run_auth(now);
        Ok(server)
    }

    /// What the server tells its clients in INFO.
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
        let outbound = Outbound::new(self.state.router.options());
        self.clients
            .insert(id, Client { connection: Some(connection), outbound, lingers_until: None });
        self.hand_over(now);
        id
    }

    /// Takes bytes that a client sent, cut anywhere.
    pub fn handle_input(&mut self, id: ConnectionId, input: &[u8], now: Time) {
        if let Some(Client { lingers_until: Some(until), .. }) = self.clients.get_mut(&id) {
            *until = now + LINGER;
        }
        self.feed(id, input, now);
        if self.auth_has_input() {
            self.run_auth(now);
        }
    }

    /// Slow work that authentication waits for.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.auth.poll_job()
    }

    /// Takes the result of a job.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome, now: Time) {
        self.auth.handle_outcome(id, outcome);
        self.run_auth(now);
    }

    fn run_auth(&mut self, now: Time) {
        let mut busy = true;
        while busy || self.auth_has_input() {
            self.auth_notices.take_signals();
            if let Some(mut write) = self.auth_notices.start_write() {
                write
                    .slices()
                    .flat_map(InboundIter::new)
                    .for_each(|it| self.auth.handle_inbound(it));
                write.advance(write.slices().map(<[u8]>::len).sum(), self.out.pool());
                self.auth_notices.finish_write(write, WriteOutcome::Flushed, now);
            }
            busy = self.state.step_auth(&mut self.auth, &mut self.out, now);
            loop {
                let access = Access::Exclusive(&mut self.state.router);
                let status =
                    self.auth_port.send(self.auth.send_queue(), access, &mut self.out, now);
                self.hand_over(now);
                if status == InputStatus::Done {
                    break;
                }
            }
            self.deliver_signals(now);
        }
    }

    fn auth_has_input(&self) -> bool {
        self.auth_notices.wants_write() || self.auth_notices.has_signals()
    }

    fn deliver_signals(&mut self, now: Time) {
        while let Some(id) = self.signalled.pop_first() {
            let Some(Client { connection: Some(connection), outbound, .. }) =
                self.clients.get_mut(&id)
            else {
                continue;
            };
            connection.handle_signals(outbound.take_signals(), &mut self.state, &mut self.out, now);
            self.hand_over(now);
            if !self.wants_input(id) {
                self.feed(id, &[], now);
            }
        }
    }

    fn feed(&mut self, id: ConnectionId, mut input: &[u8], now: Time) {
        while let Some(Client { connection: Some(connection), .. }) = self.clients.get_mut(&id) {
            let access = Access::Exclusive(&mut self.state);
            let status = connection.handle_input(&mut input, access, &mut self.out, now);
            self.hand_over(now);
            if status == InputStatus::Done {
                break;
            }
        }
    }

    /// Whether to read from a client. If not, what it sent has to wait, as for a rate limit.
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        let connection = self.clients.get(&id).and_then(|client| client.connection.as_ref());
        connection.is_some_and(Connection::wants_input)
    }

    /// Notes that a client's input has ended, usually with [`CloseReason::ClientClosed`].
    pub fn handle_close(&mut self, id: ConnectionId, reason: CloseReason, now: Time) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.outbound.close(reason);
            client.lingers_until = None;
            self.ready.insert(id);
            self.reap(id, now);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Both look at every connection.
    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines =
            self.clients.values().flat_map(|Client { connection, outbound, lingers_until }| {
                let own =
                    connection.as_ref().and_then(|connection| connection.poll_timeout(&self.state));
                [own, outbound.poll_timeout(), *lingers_until]
            });
        deadlines.flatten().chain(self.auth.poll_timeout()).min()
    }

    /// Sends the PINGs that are due, and gives up the clients whose time is over.
    pub fn handle_timeout(&mut self, now: Time) {
        self.run_auth(now);
        for id in self.clients.keys().copied().collect::<Vec<_>>() {
            let Some(Client { connection, outbound, lingers_until }) = self.clients.get_mut(&id)
            else {
                continue;
            };
            let is_held = connection.as_ref().is_some_and(|it| !it.wants_input());
            if lingers_until.take_if(|until| *until <= now && !is_held).is_some() {
                self.ready.insert(id);
            }
            if outbound.poll_timeout().is_some_and(|due| due <= now) {
                outbound.handle_timeout(now);
                self.ready.insert(id);
            }
            if let Some(connection) = connection {
                connection.handle_timeout(&self.state, &mut self.out, now);
            }
            self.hand_over(now);
            if !self.wants_input(id) {
                self.handle_input(id, &[], now);
            }
            self.reap(id, now);
        }
    }

    /// Puts `options` in force, for open connections too. After an error nothing has changed.
    pub fn reload(&mut self, options: &Options, now: Time) -> Result<(), ConfigError> {
        check_needs_no_io(options)?;
        let plan = Reload::plan(self.state.router.options(), &self.given, options)?;
        self.state.reload(plan, &mut self.out, now)?;
        self.given.clone_from(options);
        for client in self.clients.values_mut() {
            client.outbound.set_limits(self.state.router.options());
        }
        self.hand_over(now);
        self.run_auth(now);
        Ok(())
    }

    /// Notes that the system's clock shows `date` at `now`, which differ once that clock is set.
    ///
    /// JWTs and the times in reports follow the date. Deadlines, such as those of PINGs, do not.
    pub fn set_date(&mut self, date: Time, now: Time) {
        self.state.set_date(date, &mut self.out, now);
        self.hand_over(now);
        self.run_auth(now);
    }

    /// Closes every connection once its output is written, and refuses new ones.
    pub fn shutdown(&mut self, now: Time) {
        self.state.shutdown(&mut self.out, now);
        self.hand_over(now);
    }

    /// A connection that has new output, or has closed.
    pub fn poll_ready(&mut self) -> Option<ConnectionId> {
        self.ready.pop_first()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.poll_event()
    }

    /// Offers a connection's output to `write`, piece by piece, until it takes less than offered.
    ///
    /// `write` returns how many bytes the socket took, or `None` if the socket is broken. Even
    /// then the connection stays open for the rest of its input.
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
            let Some(taken) = write(slice) else {
                break WriteOutcome::Failed;
            };
            bytes.advance(taken.min(offered), self.out.pool());
            if taken < offered {
                break WriteOutcome::Blocked;
            }
        };
        if outcome == WriteOutcome::Failed && outbound.close_reason().is_none() {
            *lingers_until = Some(now + LINGER);
        }
        outbound.finish_write(bytes, outcome, now);
        self.reap(id, now);
    }

    /// All of a connection's output, as if its socket took everything.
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

    /// Whether some subscriber is so far behind that reading should pause, for at most
    /// [`MAX_PAUSE`](Self::MAX_PAUSE) a read. It looks at every connection.
    pub fn is_congested(&self) -> bool {
        self.clients.values().any(|client| client.outbound.is_congested())
    }

    fn hand_over(&mut self, now: Time) {
        while let Some(batch) = self.out.poll_batch() {
            let id = batch.destination();
            if id == self.auth_port.id() {
                self.auth_notices.push(batch, self.out.pool());
            } else if let Some(client) = self.clients.get_mut(&id) {
                client.lingers_until.take_if(|_| batch.close.is_some());
                client.outbound.push(batch, self.out.pool());
                self.ready.insert(id);
                self.reap(id, now);
            }
        }
        while let Some((id, signals)) = self.out.poll_signals() {
            if id == self.auth_port.id() {
                self.auth_notices.signal(signals);
            } else if let Some(client) = self.clients.get_mut(&id) {
                client.outbound.signal(signals);
                self.signalled.insert(id);
            }
        }
    }

    /// Takes a closing connection out of the router, and forgets it once nothing is left to write.
    fn reap(&mut self, id: ConnectionId, now: Time) {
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
        }
        if outbound.is_finished() {
            self.clients.remove(&id);
        }
    }
}

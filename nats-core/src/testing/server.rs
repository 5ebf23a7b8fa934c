//! One server, with its disk, its clock and its log.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::string::String;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::panic::{RefUnwindSafe, UnwindSafe};
use core::time::Duration;

use crate::auth::{Job, Outcome, ServerIdSource, Task};
use crate::config::{ConfigError, Options, Store};
use crate::router::Stats;
use crate::server::{Host, Server};
use crate::store::TestDisk;
use crate::types::{CloseReason, ConnectionId, Event, Level, Time};

/// The most log lines that are kept. Older ones are dropped.
const MAX_LOG_LINES: usize = 10_000;

/// A job that a crash interrupts makes fewer changes to the disk than this. A commit needs two.
const MAX_CALLS_BEFORE_CRASH: u64 = 4;

/// A server that still has work after this many rounds at one time is in an endless loop. A round stores 64 KiB or
/// more, if that much is waiting.
pub(super) const MAX_ROUNDS: usize = 2_000;

/// A [`Server`] with a seed, a [`TestDisk`], and a clock that only [`advance`](Self::advance) moves.
///
/// Each call has taken full effect when it returns, so a test never waits, and the same calls give
/// the same bytes on every run. JetStream is on if the options say so, as `"jetstream: enabled"`
/// does.
///
/// # Panics
///
/// A call panics if its effects never end, as when two streams republish to each other.
#[derive(Debug)]
pub struct TestServer {
    server: Server,
    options: Options,
    /// The server's address, if it is in a network.
    pub(super) ip: Option<IpAddr>,
    /// In a network, the connections that have new output.
    pub(super) ready: BTreeSet<ConnectionId>,
    pub(super) crashes: u64,
    disk: TestDisk,
    now: Time,
    /// Picks the seed of each restart, and what each crash loses.
    rng: fastrand::Rng,
    log: VecDeque<(Level, String)>,
    /// The close reasons of the connections of earlier runs.
    earlier_closes: BTreeMap<ConnectionId, CloseReason>,
    /// What a shutdown has written to clients that have yet to receive it.
    last_output: BTreeMap<ConnectionId, Vec<u8>>,
    last_cid: u64,
    is_running: bool,
    is_disk_paused: bool,
}

impl TestServer {
    /// A server with no connections and the seed 0, at [`Time::UNIX_EPOCH`].
    pub fn new(options: Options) -> Result<Self, ConfigError> {
        Self::with_seed(options, 0)
    }

    /// Like [`new`](Self::new). `seed` decides the server's id, its choice of queue members, and
    /// what a crash loses.
    pub fn with_seed(options: Options, seed: u64) -> Result<Self, ConfigError> {
        Self::start(options, seed, None, Time::UNIX_EPOCH)
    }

    pub(super) fn start(
        options: Options,
        seed: u64,
        ip: Option<IpAddr>,
        now: Time,
    ) -> Result<Self, ConfigError> {
        let (disk, mut server_seed) = (TestDisk::default(), [0; 32]);
        disk.set_capacity(disk_capacity(&options));
        server_seed[..8].copy_from_slice(&seed.to_le_bytes());
        let mut server = Self {
            server: Server::on_host(
                options.clone(),
                server_seed,
                host(&options, ip, 0),
                &disk,
                now,
            )?,
            options,
            ip,
            disk,
            now,
            rng: fastrand::Rng::with_seed(seed),
            log: VecDeque::new(),
            earlier_closes: BTreeMap::new(),
            last_output: BTreeMap::new(),
            last_cid: 0,
            ready: BTreeSet::new(),
            crashes: 0,
            is_running: true,
            is_disk_paused: false,
        };
        server.run_until_idle();
        Ok(server)
    }

    /// Opens a connection. Read the server's INFO with [`receive`](Self::receive). While the server
    /// is down, the connection is closed from the start.
    pub fn connect(&mut self) -> ConnectionId {
        let client = match self.is_running {
            true => self.server.accept(None, self.now),
            false => ConnectionId::new(self.last_cid + 1, 0),
        };
        self.last_cid = client.cid();
        self.run_until_idle();
        client
    }

    /// Passes bytes from `client` to the server. They need not be complete operations.
    pub fn send(&mut self, client: ConnectionId, bytes: &[u8]) {
        self.call(|server, now| server.handle_input(client, bytes, now));
    }

    /// Takes all pending output for `client`. A client with more than `max_pending` bytes of
    /// pending output is closed as a slow consumer.
    pub fn receive(&mut self, client: ConnectionId) -> Vec<u8> {
        let last_output = self.last_output.remove(&client);
        let output =
            last_output.or_else(|| self.call(|server, now| server.take_output(client, now)));
        output.unwrap_or_default()
    }

    /// Closes the connection from the client's side, and discards its pending output.
    pub fn hang_up(&mut self, client: ConnectionId) {
        self.call(|server, now| server.handle_close(client, CloseReason::ClientClosed, now));
        self.receive(client);
    }

    /// False once the connection has closed and all its output has been received, like EOF on a
    /// socket.
    pub fn is_open(&self, client: ConnectionId) -> bool {
        self.is_running && self.server.is_open(client) || self.last_output.contains_key(&client)
    }

    /// Why the server has closed a connection. `None` if the connection is open, has ended in a
    /// crash, or is not among the last `max_closed_clients` of its run.
    pub fn close_reason(&self, client: ConnectionId) -> Option<CloseReason> {
        let of_this_run = || self.closes().find(|&(id, _)| id == client).map(|(_, reason)| reason);
        self.earlier_closes.get(&client).copied().or_else(of_this_run)
    }

    /// The server's time, which is also its date.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Advances the clock by `span`, and fires each timer at its own deadline.
    pub fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.call(Server::handle_timeout);
        }
        self.now = end;
    }

    /// The options of the start, or of the last reload.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Applies `options`, also to open connections and to later restarts. On error, nothing is
    /// changed.
    pub fn reload(&mut self, options: Options) -> Result<(), ConfigError> {
        if id_source(&options) == ServerIdSource::Key
            && id_source(&self.options) != ServerIdSource::Key
        {
            let error = ConfigError::new("a test server must have it from its start");
            return Err(error.within("authorization.auth_callout"));
        }
        let reloaded = self.call(|server, now| server.reload(&options, now));
        reloaded.unwrap_or_else(|| Err(ConfigError::new("the server is down")))?;
        self.options = options;
        Ok(())
    }

    /// The server's counters, since its last start.
    pub fn stats(&self) -> Stats {
        self.server.stats()
    }

    /// Takes the log lines since the last call, at most the last 10,000.
    pub fn take_log(&mut self) -> Vec<(Level, String)> {
        self.log.drain(..).collect()
    }

    /// Cuts the power. Connections end, and lose the output that they have not received. The seed
    /// picks how far the work of a [paused disk](Self::pause_disk) has got, and which unsynced writes
    /// are lost. The server stays down until [`restart`](Self::restart).
    pub fn crash(&mut self) {
        while self.is_running
            && let Some(job) = self.server.poll_disk_job()
        {
            self.disk.fail(self.rng.u64(..MAX_CALLS_BEFORE_CRASH), u64::MAX);
            drop(job.run(&self.disk));
        }
        self.disk = self.disk.after_power_cut(self.rng.u64(..));
        self.disk.set_capacity(disk_capacity(&self.options));
        self.crashes += 1;
        (self.is_running, self.is_disk_paused) = (false, false);
    }

    /// Shuts the server down cleanly. Clients can still receive their last output. The server stays
    /// down until [`restart`](Self::restart).
    pub fn shutdown(&mut self) {
        self.is_disk_paused = false;
        self.call(Server::shutdown);
        for (client, _) in self.closes().collect::<Vec<_>>() {
            let output = self.call(|server, now| server.take_output(client, now));
            self.last_output.extend(output.filter(|it| !it.is_empty()).map(|it| (client, it)));
        }
        self.is_running = false;
    }

    /// Starts the server again on its disk. A server that is running is shut down first.
    ///
    /// # Panics
    ///
    /// Panics if the server cannot start, as when its [`disk`](Self::disk) has been made to fail.
    #[track_caller]
    pub fn restart(&mut self) {
        self.shutdown();
        self.earlier_closes.extend(self.closes().collect::<Vec<_>>());
        let (host, mut seed) = (host(&self.options, self.ip, self.last_cid), [0; 32]);
        self.rng.fill(&mut seed);
        self.server = Server::on_host(self.options.clone(), seed, host, &self.disk, self.now)
            .expect("the server starts again on its disk");
        self.is_running = true;
        self.run_until_idle();
    }

    /// False from a crash or a shutdown until the next [`restart`](Self::restart).
    pub fn is_running(&self) -> bool {
        self.is_running
    }

    /// JetStream's disk, to make it full or failing. A crash replaces it with one that has no
    /// faults. Its size is unlimited, unless the options have a `Store::Memory`.
    pub fn disk(&self) -> &TestDisk {
        &self.disk
    }

    /// Makes all disk work wait, and with it the replies that need a sync, until
    /// [`resume_disk`](Self::resume_disk), a crash or a shutdown. A request that needs no disk may
    /// overtake one that does.
    pub fn pause_disk(&mut self) {
        self.is_disk_paused = true;
    }

    /// Does the disk work that has been waiting.
    pub fn resume_disk(&mut self) {
        self.is_disk_paused = false;
        self.run_until_idle();
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.server.poll_timeout().filter(|_| self.is_running)
    }

    /// Calls the server, unless it is down, and then runs it until it is idle.
    pub(super) fn call<T>(&mut self, call: impl FnOnce(&mut Server, Time) -> T) -> Option<T> {
        let result = self.is_running.then(|| call(&mut self.server, self.now));
        self.run_until_idle();
        result
    }

    /// Adds a route or a leaf connection to a server that is running.
    pub(super) fn add_link(
        &mut self,
        add: impl FnOnce(&mut Server, Time) -> ConnectionId,
    ) -> ConnectionId {
        let link = add(&mut self.server, self.now);
        self.last_cid = link.cid();
        self.run_until_idle();
        link
    }

    fn closes(&self) -> impl Iterator<Item = (ConnectionId, CloseReason)> + use<> {
        let reports = self.server.closed_connections().into_iter();
        reports.filter_map(|report| Some((report.id, report.closed?.1)))
    }

    fn run_until_idle(&mut self) {
        let has_ended = (0..MAX_ROUNDS).any(|_| !self.is_running || !self.run_once());
        assert!(has_ended, "the server never becomes idle");
        while let Some(Event::Log { level, line }) = self.server.poll_event() {
            self.log.push_back((level, line));
        }
        self.log.drain(..self.log.len().saturating_sub(MAX_LOG_LINES));
        while let Some(id) = self.server.poll_ready() {
            self.ready.extend(self.ip.map(|_| id));
        }
    }

    /// Runs the jobs of logins, and then one disk job, one dial or JetStream's unfinished work. Returns false
    /// if there is none of those.
    fn run_once(&mut self) -> bool {
        let Self { server, now, .. } = self;
        while let Some(Job { id, task }) = server.poll_job() {
            let outcome = match task {
                Task::Compute(computation) => computation.run(),
                _ => {
                    Outcome::Failed("a test server has no resolver folder and no time zones".into())
                }
            };
            server.handle_outcome(id, outcome, *now);
        }
        if !self.is_disk_paused
            && let Some(job) = server.poll_disk_job()
        {
            server.handle_disk_outcome(job.run(&self.disk), *now);
        } else if self.ip.is_none()
            && let Some(dial) = server.poll_dial()
        {
            server.handle_dial_failure(dial, "this server is in no `TestNetwork`", *now);
        } else if server.has_work() {
            server.handle_timeout(*now);
        } else {
            return false;
        }
        true
    }
}

fn host(options: &Options, ip: Option<IpAddr>, last_cid: u64) -> Host {
    Host { addresses: ip.into_iter().collect(), id_source: id_source(options), last_cid }
}

/// An auth callout is signed with the key of the server's id.
fn id_source(options: &Options) -> ServerIdSource {
    let may_sign = options.authorization.callout.is_some() || !options.trust.operators.is_empty();
    if may_sign { ServerIdSource::Key } else { ServerIdSource::Random }
}

fn disk_capacity(options: &Options) -> Option<usize> {
    match options.jetstream.store {
        Store::Memory { capacity } => capacity.try_into().ok(),
        Store::Persistent | Store::Temporary => None,
    }
}

// A test can reach the shared disk only through methods that leave it whole.
impl UnwindSafe for TestServer {}
impl RefUnwindSafe for TestServer {}

impl Default for TestServer {
    fn default() -> Self {
        Self::new(Options::default()).expect("the default options are valid")
    }
}

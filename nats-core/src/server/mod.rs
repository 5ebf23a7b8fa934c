//! A single-threaded server that does no IO. It runs the sequences in `steps`, as the driver in
//! `runtime-common` does.

mod connections;
mod driver;
#[cfg_attr(not(feature = "jetstream"), path = "jetstream/absent.rs")]
mod jetstream;
mod links;
#[cfg(all(test, feature = "jetstream"))]
mod member_tests;
mod no_io;
mod queues;
mod system;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroUsize;
use core::panic::{RefUnwindSafe, UnwindSafe};

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use self::driver::LocalDriver;
use self::jetstream::LocalJetStream;
#[cfg(feature = "jetstream")]
pub use self::jetstream::{DiskJob, DiskOutcome};
pub use self::links::DialRequest;
use self::no_io::check_needs_no_io;
use self::system::SystemAccount;
use crate::auth::{Job, JobId, Outcome, ServerIdSource};
use crate::cluster::Dial;
use crate::config::reload::Reload;
use crate::config::{ConfigError, Options};
use crate::connection::Connection;
use crate::output::Signals;
use crate::protocol::Info;
use crate::router::{ConnectionReport, Stats};
use crate::state::ServerState;
use crate::steps::{self, AuthSteps, ClusterSteps, Driver};
use crate::types::{ConnectionId, Event, Time};

/// The most steps of JetStream in one call. Work that is left makes the next timeout due at once.
const MAX_JETSTREAM_STEPS: usize = 16;

/// A whole server on one thread, which does no IO: the caller owns the sockets and the disk.
///
/// The caller's event loop:
///
/// 1. Report inputs with [`accept`](Self::accept), [`handle_input`](Self::handle_input) and
///    [`handle_close`](Self::handle_close). Call [`handle_timeout`](Self::handle_timeout) once
///    [`poll_timeout`](Self::poll_timeout) has passed.
/// 2. Run the jobs from [`poll_job`](Self::poll_job), which a login with a hashed password, an NKey
///    or a JWT waits for. After `with_disk`, also run those from `poll_disk_job`. With routes or
///    leaf remotes, make the connections from [`poll_dial`](Self::poll_dial).
/// 3. Call [`write_with`](Self::write_with) for each connection from
///    [`poll_ready`](Self::poll_ready), and for each whose socket has become writable again. Then
///    drop the socket unless [`is_open`](Self::is_open) returns true.
/// 4. Drain [`poll_event`](Self::poll_event).
///
/// The server has clients, accounts, JetStream, the system account, routes and leaf connections,
/// all over plain byte streams. It rejects options that need other IO, such as TLS, WebSocket and
/// HTTP. It knows no time zone but UTC, and nothing of its process: memory, CPU and cores are zero
/// in `$SYS` reports. Listeners and the log are the caller's, and so are the options for them.
///
/// Calls with the id of a removed connection do nothing.
#[derive(Debug)]
pub struct Server {
    driver: LocalDriver,
    /// The connections that are in the router.
    connections: BTreeMap<ConnectionId, Connection>,
    auth: AuthSteps,
    system: SystemAccount,
    jetstream: LocalJetStream,
    cluster: ClusterSteps,
    dials: VecDeque<Dial>,
    /// The options as the caller passed them, before defaults were resolved.
    configured: Options,
}

// Programs move a server between threads, and share it behind a lock.
const _: () = {
    const fn is_send_and_sync<T: Send + Sync>() {}
    is_send_and_sync::<Server>();
};

// The server's locks and boxed values are never shared with another owner, and no method changes
// anything through a shared reference.
impl UnwindSafe for Server {}
impl RefUnwindSafe for Server {}

/// What a test server sets differently from any other.
#[derive(Debug, Default)]
pub(crate) struct Host {
    /// The addresses that a listener on all addresses advertises.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) id_source: ServerIdSource,
    /// Connection ids count on from this one.
    pub(crate) last_cid: u64,
}

impl Server {
    /// Creates a server with no connections. The ports in `options` are those that the caller
    /// listens on.
    ///
    /// The server's key, nonces, hash order and choice of queue members all derive from `seed`, so
    /// outside tests the seed must be random and secret.
    ///
    /// If the options enable JetStream, its file streams are on a disk in memory, which ends with
    /// the server. The disk has 1 GiB, or the capacity of `Store::Memory`.
    /// `store_dir` is refused: use `with_disk` for a store that lasts.
    pub fn new(options: Options, seed: [u8; 32], now: Time) -> Result<Self, ConfigError> {
        Self::start(options, seed, Host::default(), now, Self::start_jetstream_in_memory)
    }

    fn start(
        options: Options,
        seed: [u8; 32],
        host: Host,
        now: Time,
        start_jetstream: impl FnOnce(&mut Self, [u8; 32]) -> Result<(), ConfigError>,
    ) -> Result<Self, ConfigError> {
        check_needs_no_io(&options)?;
        let mut state = ServerState::with_id_source(options.clone(), seed, host.id_source, now)?;
        state.router.set_last_cid(host.last_cid);
        let mut driver = LocalDriver::new(state, now);
        let mut server = Self {
            connections: BTreeMap::new(),
            auth: AuthSteps::start(NonZeroUsize::MIN, &mut driver),
            system: SystemAccount::start(&mut driver),
            jetstream: LocalJetStream::default(),
            cluster: ClusterSteps::start(host.addresses, &mut driver),
            dials: VecDeque::new(),
            configured: options,
            driver,
        };
        server.call(now, |server| server.wake(server.auth.id()));
        if server.configured.jetstream.enabled {
            // Another stream of the generator than the one that the server's key comes from.
            let (mut entropy, mut store_seed) = (ChaCha20Rng::from_seed(seed), [0; 32]);
            entropy.set_stream(1);
            entropy.fill_bytes(&mut store_seed);
            server.call(now, |server| start_jetstream(server, store_seed))?;
        }
        Ok(server)
    }

    /// The INFO that the server sends to clients.
    pub fn info(&self) -> Info {
        self.driver.state.read().info()
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        self.driver.state.read().router.stats()
    }

    /// The open connections, in no particular order.
    pub fn connections(&self) -> Vec<ConnectionReport> {
        self.driver.state.read().router.connections()
    }

    /// The most recently closed connections with their reasons, oldest first.
    pub fn closed_connections(&self) -> Vec<ConnectionReport> {
        self.driver.state.read().router.closed_connections()
    }

    /// Returns the next job, which is slow work that authentication is waiting for.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.auth.poll_job()
    }

    /// Processes the result of a job.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome, now: Time) {
        self.auth.handle_outcome(id, outcome);
        self.call(now, |server| server.wake(server.auth.id()));
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Both methods iterate over all
    /// connections.
    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            self.next_connection_timeout(),
            self.auth.poll_timeout(),
            self.system.poll_timeout(),
            self.jetstream.poll_timeout(&self.driver),
            self.cluster.poll_timeout(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Handles the timers that are due, such as for PINGs, redeliveries and dials, and goes on with
    /// JetStream's unfinished work.
    pub fn handle_timeout(&mut self, now: Time) {
        self.call(now, |server| {
            server.wake(server.auth.id());
            if server.cluster.poll_timeout().is_some_and(|due| due <= now) {
                server.wake(server.cluster.id());
            }
        });
        self.call(now, |server| server.handle_connection_timeouts(now));
    }

    /// Applies `options`, also to open connections. On error, nothing is changed. JetStream cannot
    /// be turned on or off, since its disk is given at the start.
    pub fn reload(&mut self, options: &Options, now: Time) -> Result<(), ConfigError> {
        check_needs_no_io(options)?;
        if options.jetstream.enabled != self.configured.jetstream.enabled {
            return Err(ConfigError::new("cannot change without a restart").within("jetstream"));
        }
        let running = self.driver.state.read().router.shared_options();
        let plan = Reload::plan(&running, &self.configured, options)?;
        self.configured.clone_from(options);
        self.call(now, |server| {
            steps::reload(plan, &mut server.driver, |driver| {
                driver.queues.total.set_limit(options);
                driver.queues.enforce_total(now);
            });
        });
        Ok(())
    }

    /// Records that the system clock shows `date` at `now`. The two differ after the system clock
    /// has been set.
    ///
    /// JWT checks, the timestamps of messages and the times in reports use the date. Deadlines,
    /// such as for PINGs, do not.
    pub fn set_date(&mut self, date: Time, now: Time) {
        self.call(now, |server| {
            server.driver.write(|state, _, out, now| state.set_date(date, out, now))
        });
    }

    /// Closes every connection once its output is written, refuses new ones, and closes JetStream's
    /// store. Go on with the event loop until the server [has stopped](Self::has_stopped). If replies are waiting for a disk job, the connections are
    /// closed and refused only once that job has ended.
    pub fn shutdown(&mut self, now: Time) {
        self.call(now, |server| {
            if !server.jetstream.request_shutdown() {
                server.stop();
            }
        });
    }

    /// Whether a shutdown has ended: no connection is open, and the store is synced and closed.
    pub fn has_stopped(&self) -> bool {
        self.driver.state.read().router.is_stopping()
            && self.driver.queues.sockets.is_empty()
            && !self.jetstream.is_running()
    }

    /// Returns the next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.driver.events.pop_front()
    }

    /// Runs `work` at `now`, and then the connections and internal clients that have work.
    fn call<T>(&mut self, now: Time, work: impl FnOnce(&mut Self) -> T) -> T {
        self.driver.now = now;
        let result = work(self);
        for steps_left in (0..=MAX_JETSTREAM_STEPS).rev() {
            while self.run_connections()
                || self.run_auth()
                || self.run_system()
                || self.run_cluster()
            {}
            if steps_left == 0 || !self.run_jetstream() {
                break;
            }
        }
        result
    }

    /// Runs the auth service until it waits. Returns false if it has no input.
    fn run_auth(&mut self) -> bool {
        let is_due = self.driver.queues.has_input(self.auth.id());
        if is_due {
            self.auth.receive(&mut self.driver);
            while self.auth.step(&mut self.driver) {}
        }
        is_due
    }

    /// Makes an internal client take a step.
    fn wake(&mut self, id: ConnectionId) {
        self.driver.queues.signal(id, Signals::COMMAND);
    }

    fn stop(&mut self) {
        self.driver.write(|state, _, out, now| state.shutdown(out, now));
    }
}

//! The state that all connections share, and the operations that span several of its parts.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;
use core::num::NonZeroUsize;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use crate::auth::{
    AuthContext, AuthService, Authenticator, Credentials, CredsError, ServerIdSource, UserTables,
};
use crate::cluster::{ClusterActions, ClusterState, Dial, LinkContext, ReadinessCheck};
use crate::config::reload::Reload;
use crate::config::{ConfigError, LeafRemote, Options, Tls};
use crate::events::{EventPublisher, OcspEvent};
use crate::output::{Outbox, Signals};
use crate::protocol::Info;
use crate::router::{LameDuck, Progress, Router};
use crate::transport::TransportKind;
use crate::types::{CloseReason, ConnectionId, Time};

/// The state that all connections of a server share. The driver keeps it behind a read-write lock.
///
/// Publishing needs only `&ServerState`, so publishers on different threads do not wait for each
/// other. Connecting, subscribing, unsubscribing and closing need `&mut ServerState`.
pub struct ServerState {
    /// Connections, accounts, subscriptions, permissions and delivery.
    pub router: Router,
    pub(crate) events: EventPublisher,
    pub(crate) auth: Authenticator,
    pub(crate) cluster: ClusterState,
}

/// A reload, with the tables that can be built before the write lock is taken.
pub struct PreparedReload {
    plan: Reload,
    users: UserTables,
}

impl From<Reload> for PreparedReload {
    fn from(plan: Reload) -> Self {
        Self { users: UserTables::new(plan.options()), plan }
    }
}

/// Leaves out the users, which hold credentials.
impl fmt::Debug for PreparedReload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PreparedReload").finish_non_exhaustive()
    }
}

impl ServerState {
    /// A server with no connections. `options.port` is the port that INFO will name.
    ///
    /// The server's key, hash order and choice of queue members all derive from `seed`, so
    /// outside tests it must be random and secret.
    pub fn new(options: Options, seed: [u8; 32], now: Time) -> Result<Self, ConfigError> {
        Self::with_id_source(options, seed, ServerIdSource::Key, now)
    }

    pub(crate) fn with_id_source(
        mut options: Options,
        seed: [u8; 32],
        id_source: ServerIdSource,
        now: Time,
    ) -> Result<Self, ConfigError> {
        options.validate()?;
        options.system_account = options.system_account.or_else(|| options.trust.system_account());
        let mut entropy = ChaCha20Rng::from_seed(seed);
        let (auth, id) = Authenticator::new(&options, id_source, &mut entropy);
        let cluster = ClusterState::new(&options, fastrand::Rng::with_seed(entropy.next_u64()));
        let cluster_name = cluster.name().map(Into::into);
        let router = Router::new(options, id, cluster_name, entropy, now);
        Ok(Self { router, events: EventPublisher::default(), auth, cluster })
    }

    /// The INFO for clients, without the fields that differ between connections.
    pub fn info(&self) -> Info {
        Info {
            auth_required: self.auth.auth_required(self.router.options(), TransportKind::Tcp),
            connect_urls: self.cluster.mesh.urls().clients.clone(),
            ..self.router.base_info()
        }
    }

    /// Applies the new options. While the result is [`Progress::Unfinished`], call
    /// [`Router::continue_account_updates`].
    ///
    /// Afterwards, call [`set_limits`](crate::output::Outbound::set_limits) on each queue, unless
    /// the plan [keeps the limits](Reload::keeps_queue_limits).
    pub fn reload(&mut self, reload: PreparedReload, out: &mut Outbox, now: Time) -> Progress {
        let PreparedReload { plan, users } = reload;
        let changes_only_accounts = plan.changes_only_accounts;
        let accounts = self.router.reload(plan, out, now);
        let (auth, mut cx) = self.auth_context(out, now);
        auth.reload(users, changes_only_accounts.then_some(&accounts), &mut cx);
        self.cluster.configure(&self.router, out, now);
        if !changes_only_accounts {
            self.router.close_excess_clients(out);
            self.router.signal_connections(Signals::RELOADED, out);
        }
        self.router.continue_account_updates(out)
    }

    /// Records that the system's clock shows `date` at `now`, which moves the expiry of JWTs.
    pub fn set_date(&mut self, date: Time, out: &mut Outbox, now: Time) {
        if !self.router.set_date(date, out, now) {
            return;
        }
        self.auth.recheck_activations();
        for peer in self.router.clients().chain(self.router.links()) {
            if self.auth.expiry(peer.id).is_some() {
                out.signal(peer.id, Signals::LOGIN_CHANGED);
            }
        }
    }

    /// Refuses new clients, sets `ldm` in INFO, and returns the schedule for closing the open
    /// clients.
    pub fn enter_lame_duck(&mut self, out: &mut Outbox, now: Time) -> LameDuck {
        let schedule = LameDuck::begin(&mut self.router, out, now);
        self.cluster.update_urls(&self.router);
        self.events.publish_lifecycle_event("LAMEDUCK", &mut self.router, out, now);
        self.router.signal_connections(Signals::INFO_CHANGED, out);
        schedule
    }

    /// Publishes the event for a failed OCSP check.
    pub fn publish_ocsp_event(&mut self, event: OcspEvent, out: &mut Outbox, now: Time) {
        self.events.publish_ocsp_event(event, &mut self.router, out, now);
    }

    /// Closes every connection once its queue is written, and refuses new ones.
    pub fn shutdown(&mut self, out: &mut Outbox, now: Time) {
        self.events.publish_lifecycle_event("SHUTDOWN", &mut self.router, out, now);
        self.router.shutdown(out);
    }

    /// Removes a closed connection with its login, and the first of its subscriptions.
    pub(crate) fn remove_connection(
        &mut self,
        id: ConnectionId,
        reason: CloseReason,
        out: &mut Outbox,
        now: Time,
    ) -> Progress {
        self.auth.remove_login(id);
        if self.router.peer(id).remote.is_some() {
            self.auth.handle_link_closed(id, out);
        }
        if let Some((report, account)) = self.router.deregister(id, reason, out, now) {
            self.events.publish_disconnect(&report, account, &mut self.router, out, now);
        }
        self.router.continue_close(id, out)
    }
}

/// Authentication.
impl ServerState {
    /// Creates the [`AuthService`] for the internal client `id`. At most `parallelism` of its jobs
    /// check signatures at any time, and as many more run the other checks for logins.
    pub(crate) fn start_auth(
        &mut self,
        id: ConnectionId,
        parallelism: NonZeroUsize,
        out: &mut Outbox,
        now: Time,
    ) -> AuthService {
        let (auth, cx) = self.auth_context(out, now);
        AuthService::new(id, parallelism, auth, cx)
    }

    /// Runs one bounded step of `service`. Returns true if more work may be ready.
    pub(crate) fn step_auth(
        &mut self,
        service: &mut AuthService,
        out: &mut Outbox,
        now: Time,
    ) -> bool {
        let (auth, cx) = self.auth_context(out, now);
        service.step(auth, cx)
    }

    /// Authenticates a client with `credentials`.
    pub(crate) fn log_in(
        &mut self,
        id: ConnectionId,
        credentials: Credentials,
        out: &mut Outbox,
        now: Time,
    ) {
        let (auth, mut cx) = self.auth_context(out, now);
        auth.log_in(id, credentials, &mut cx);
    }

    fn auth_context<'a>(
        &'a mut self,
        out: &'a mut Outbox,
        now: Time,
    ) -> (&'a mut Authenticator, AuthContext<'a>) {
        (&mut self.auth, AuthContext { router: &mut self.router, events: &self.events, out, now })
    }
}

/// Links to other servers.
impl ServerState {
    /// Schedules the dials that the options ask for. Call [`step_cluster`](Self::step_cluster)
    /// whenever the internal client `id` is signalled.
    pub fn start_cluster(
        &mut self,
        id: ConnectionId,
        local_addresses: Vec<IpAddr>,
        out: &mut Outbox,
        now: Time,
    ) {
        self.cluster.start(id, local_addresses, &self.router, out, now);
    }

    /// Runs the cluster work that is due, and returns the driver's actions. An early call does no
    /// harm.
    pub fn step_cluster(&mut self, out: &mut Outbox, now: Time) -> ClusterActions {
        let mut actions = self.cluster.step(&mut self.router, out, now);
        let (accounts, due) = self.cluster.migrating_accounts(&self.router, now);
        self.router.set_migrating(accounts, out);
        actions.due = actions.due.into_iter().chain(due).min();
        actions
    }

    /// Describes each link that `check` is still waiting for.
    pub fn check_readiness(
        &self,
        check: &mut ReadinessCheck,
        out: &mut Outbox,
        now: Time,
    ) -> Vec<String> {
        self.cluster.check_readiness(check, &self.router, out, now)
    }

    /// Logs that `dial` failed, and schedules the next attempt.
    pub fn handle_dial_failure(
        &mut self,
        dial: &Dial,
        cause: &dyn fmt::Display,
        out: &mut Outbox,
        now: Time,
    ) {
        self.cluster.handle_dial_failure(dial, cause, self.router.options(), out, now);
    }

    /// Sends an accepted leaf connection its first INFO, unless that was sent already.
    ///
    /// Call this before a TLS handshake that follows INFO.
    pub fn send_first_leaf_info(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.cluster.send_first_leaf_info(id, &self.auth, &self.router, out);
    }

    /// The TLS settings for the route or gateway that `dial` is for, and the names that the remote
    /// server's certificate may have. `None` if the link has no TLS, or is a leaf connection.
    pub fn dial_tls(&self, dial: &Dial) -> Option<(Tls, Vec<String>)> {
        self.cluster.dial_tls(dial, self.router.options())
    }

    /// The leaf remote that `dial` is for, unless a reload has removed it.
    pub fn leaf_remote(&self, dial: &Dial) -> Option<&LeafRemote> {
        self.cluster.leaf_remote(dial)
    }

    /// Supplies the text of the `credentials` file of the leaf remote that `dial` is for.
    pub fn handle_leaf_credentials(&mut self, dial: &Dial, text: &str) -> Result<(), CredsError> {
        self.cluster.handle_leaf_credentials(dial, text)
    }

    /// The context in which the protocol of the link `id` is called.
    pub(crate) fn link_context<'a>(
        &'a mut self,
        id: ConnectionId,
        out: &'a mut Outbox,
        now: Time,
    ) -> LinkContext<'a> {
        let Self { router, events, auth, cluster } = self;
        LinkContext { id, cluster, auth, events, router, out, now }
    }
}

impl AsRef<Router> for ServerState {
    fn as_ref(&self) -> &Router {
        &self.router
    }
}

impl AsMut<Router> for ServerState {
    fn as_mut(&mut self) -> &mut Router {
        &mut self.router
    }
}

/// Leaves out the authenticator, which holds credentials.
impl fmt::Debug for ServerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerState").field("router", &self.router).finish_non_exhaustive()
    }
}

//! The routing state that connections share: connections, accounts, subscriptions and delivery.
//!
//! The files, by job:
//!
//! - Connections: `peer`, `admission` (account and limits after login), `closing`,
//!   `internal_clients`, `rtt`, `rate_limit`, `lame_duck`.
//! - Permissions: `permissions` has the publish check (`allows_publish`) and the subscribe check
//!   (`allows_subscribe`). `request_permissions` and `ack_checks` cover requests to internal
//!   clients, and `remote_permissions` those that another member of a JetStream cluster handles.
//! - Accounts: `account_state`, `account_table`, `account_loading` (from a resolver), `imports`,
//!   `shadows`, `mappings`, `jetstream`.
//! - Subscriptions: `subscription`, `subscription_table`, `interest` (per pattern), `matches` (per
//!   subject), `responders` (per request), `watches`.
//! - Delivery: `delivery`, `queue_groups` (picks the member), `fast_path`, `import_delivery`,
//!   `pending_replies`, `request_info`, `pending_counts`.
//! - Other servers: `remote` (links and their interest), `advertising` (interest sent to them),
//!   `interest_sync` (all of it, in slices), `queue_weights`, `origins`, `forwarding` (messages),
//!   `gateways`, `gateway_interest`, `gateway_replies`, `members` (of a JetStream cluster).
//! - Locking: `access`, `deferred`, `work` (the budget of a slice), `short_lock`.
//! - Monitoring: `stats`, `report`, `listing`, `subscription_detail`, `server_info`, `msg_trace`,
//!   `latency`, `trace_log`.
//! - Changes at run time: `reload`, `account_updates` (in slices), `date`.

mod access;
mod account_loading;
mod account_state;
mod account_table;
mod account_updates;
#[cfg(feature = "jetstream")]
mod ack_checks;
mod admission;
mod advertising;
mod closing;
mod date;
mod deferred;
mod delivery;
mod fast_path;
mod forwarding;
mod gateway_answers;
mod gateway_interest;
mod gateway_replies;
mod gateway_stats;
mod gateways;
mod handshake_log;
mod import_delivery;
mod imports;
mod interest;
mod interest_sync;
mod internal_clients;
mod jetstream;
mod lame_duck;
mod latency;
mod listing;
mod mappings;
mod matches;
mod members;
mod msg_trace;
mod origins;
mod peer;
mod pending_counts;
mod pending_replies;
mod permissions;
mod queue_groups;
mod queue_weights;
mod rate_limit;
mod reload;
mod remote;
mod remote_permissions;
mod report;
mod request_info;
mod request_permissions;
mod responders;
mod rtt;
mod server_info;
mod shadows;
mod short_lock;
mod stats;
mod subscription;
mod subscription_detail;
mod subscription_table;
mod trace_log;
mod watches;
mod work;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;
use core::sync::atomic::AtomicU64;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::RngCore;
use slab::Slab;

pub use access::{Access, InputStatus};
pub(crate) use account_loading::Services;
pub(crate) use account_state::AccountState;

pub(crate) use admission::{Grant, UserLimits};
pub(crate) use deferred::DeferredChanges;
pub(crate) use delivery::{ACK_PREFIX, Publisher, Sender};
pub(crate) use forwarding::{IMPORT_REPLY_PREFIX, Ingress, frame_from_link};
pub(crate) use gateway_replies::{GATEWAY_REPLY_PREFIX, NameHash, Prefixes};
pub(crate) use gateway_stats::PendingTraffic;
pub use lame_duck::LameDuck;
pub(crate) use latency::TRACKED_SUFFIX;
pub(crate) use listing::{ListCursor, SubscriptionReport};
pub(crate) use matches::Matches;
#[cfg(feature = "jetstream")]
pub(crate) use msg_trace::StreamEvent;
pub(crate) use msg_trace::{TraceRefusal, TraceRequest};
pub(crate) use origins::{OriginSupport, origin_of};
#[cfg(feature = "jetstream")]
pub(crate) use request_permissions::is_inbox;
pub(crate) use subscription_detail::SubDetail;

pub(crate) use peer::{AuthDetails, Identity, Peer, Principal};
pub(crate) use remote::{Relation, Remote};
#[cfg(feature = "jetstream")]
pub(crate) use remote_permissions::RemotePermissions;
pub use report::ConnectionReport;
pub(crate) use server_info::{ServerId, ServerInfo};
pub use short_lock::set_thread_yield;
pub use stats::Stats;
pub(crate) use watches::WatchFilter;
pub(crate) use work::Budget;
pub use work::{Progress, WORK_BUDGET};

use self::account_loading::AccountLoading;
use self::account_table::AccountTable;
use self::account_updates::AccountUpdates;
use self::gateway_answers::GatewayAnswers;
use self::gateway_replies::GatewayReplies;
use self::handshake_log::HandshakeLog;
use self::imports::ImportTable;
use self::latency::PendingRequests;
use self::listing::ClosedConnection;
use self::members::Membership;
use self::msg_trace::WaitingReports;
use self::remote::OpenLinks;
use self::short_lock::ShortLock;
use self::stats::Totals;
use self::subscription_table::SubscriptionTable;
use self::watches::ChangedPattern;
use self::work::WorkCounter;

use crate::config::Options;
use crate::config::access::AccountChanges;
use crate::output::Outbox;
use crate::protocol::Info;

use crate::output::Signals;
use crate::transport::TransportKind;
use crate::types::{CloseReason, ConnectionId, Kind, Level, Time, WallClock};
use crate::{COMPATIBLE_VERSION, VERSION};

/// The connections, accounts and subscriptions of a server.
///
/// Publishing needs only `&Router`, so publishers on different threads do not wait for each other.
/// Connecting, subscribing, unsubscribing and closing need `&mut Router`.
pub struct Router {
    options: Arc<Options>,
    /// The server's public NKey.
    id: String,
    /// A copy of the current cluster name, since mappings can depend on it.
    cluster_name: Option<String>,
    started: Time,
    config_loaded: Time,
    clock: WallClock,
    entropy: ChaCha20Rng,
    peers: Slab<Peer>,
    last_cid: u64,
    /// The peers that are internal clients.
    internal_clients: Vec<ConnectionId>,

    /// The number of open client connections.
    client_count: usize,
    /// The number of peers that are closed or replaced, and still have a slot.
    closing_count: usize,
    open_links: OpenLinks,
    /// `None` on a server without gateways.
    gateway_replies: Option<Box<GatewayReplies>>,
    membership: Membership,
    gateway_answers: GatewayAnswers,
    handshake_log: ShortLock<HandshakeLog>,
    accounts: AccountTable,
    import_table: ImportTable,
    account_updates: AccountUpdates,
    account_loading: AccountLoading,
    subscriptions: SubscriptionTable,
    /// The interest changes that watches have not yet been checked against.
    changed_patterns: Vec<ChangedPattern>,
    waiting_reports: WaitingReports,
    /// The requests whose latency is being measured.
    tracked_requests: ShortLock<PendingRequests>,
    /// The system account's internal client. Trace reports and latency metrics come from it.
    system_client: Option<ConnectionId>,
    closed: VecDeque<ClosedConnection>,
    /// The `seq` of the last [`ServerInfo`].
    event_sequence: AtomicU64,
    totals: Box<Totals>,
    work: WorkCounter,
    lame_duck: bool,
    stopping: bool,
}

impl Router {
    /// A router with no connections, for valid `options`. Hash order and the choice of queue
    /// members derive from `entropy`.
    pub(crate) fn new(
        options: Options,
        id: String,
        cluster_name: Option<String>,
        mut entropy: ChaCha20Rng,
        now: Time,
    ) -> Self {
        let mut router = Self {
            gateway_replies: GatewayReplies::new(&options, &id),
            id,
            cluster_name,
            client_count: 0,
            closing_count: 0,
            options: Arc::new(options),
            import_table: ImportTable::default(),
            account_updates: AccountUpdates::default(),
            account_loading: AccountLoading::default(),
            work: WorkCounter::default(),
            started: now,
            config_loaded: now,
            clock: WallClock::default(),
            subscriptions: SubscriptionTable::new(entropy.next_u64()),
            entropy,
            peers: Slab::new(),
            last_cid: 0,
            internal_clients: Vec::new(),
            open_links: OpenLinks::default(),
            membership: Membership::default(),
            gateway_answers: GatewayAnswers::new(),
            handshake_log: ShortLock::default(),
            accounts: AccountTable::default(),
            changed_patterns: Vec::new(),
            waiting_reports: WaitingReports::default(),
            tracked_requests: ShortLock::default(),
            system_client: None,
            closed: VecDeque::new(),
            event_sequence: AtomicU64::new(0),
            totals: Box::default(),
            lame_duck: false,
            stopping: false,
        };
        let out = &mut Outbox::new();
        router.change_accounts(AccountChanges::between(None, &router.options), out);
        while router.continue_account_updates(out) == Progress::Unfinished {}
        router
    }

    /// The current options.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The current options, to read after the lock is released.
    pub fn shared_options(&self) -> Arc<Options> {
        self.options.clone()
    }

    /// The fields of INFO that depend on neither authentication nor the cluster's members.
    pub(crate) fn base_info(&self) -> Info {
        let options = &self.options;
        let (host, port) = options.advertised();
        let tls_required = TransportKind::Tcp.requires_tls(options);
        Info {
            server_id: self.id().into(),
            server_name: self.name().into(),
            version: COMPATIBLE_VERSION.into(),
            natsd_version: VERSION.into(),
            proto: 1,
            go: env!("RUSTC_VERSION").into(),
            host: host.into(),
            port,
            headers: options.headers,

            tls_required,
            tls_verify: options.tls.as_ref().is_some_and(|tls| tls.verifies()),
            tls_available: options.tls.is_some() && !tls_required,
            max_payload: options.max_payload as i64,
            lame_duck: self.lame_duck,
            jetstream: options.jetstream.enabled,
            domain: options.jetstream.domain.clone().unwrap_or_default(),
            api_lvl: crate::JETSTREAM_API_LEVEL,
            cluster: self.cluster_name().unwrap_or_default().into(),

            ..Info::default()
        }
    }

    /// Closes every connection once its queue is written, and refuses new connections.
    pub(crate) fn shutdown(&mut self, out: &mut Outbox) {
        self.stopping = true;
        for peer in self.clients().chain(self.links()) {
            out.close(peer.id, CloseReason::ServerShutdown);
        }
    }

    /// The server's public key.
    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    /// The name of the cluster that this server is in.
    pub(crate) fn cluster_name(&self) -> Option<&str> {
        self.cluster_name.as_deref()
    }

    /// Sets the cluster name, and applies the mappings that are limited to that cluster.
    pub(crate) fn set_cluster_name(&mut self, name: &str) {
        self.cluster_name = Some(name.into());
        self.compile_mappings();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping
    }

    /// Whether the server is in lame duck mode.
    pub fn is_lame_duck(&self) -> bool {
        self.lame_duck
    }

    /// Whether new clients are accepted.
    pub(crate) fn is_accepting(&self) -> bool {
        !self.stopping && !self.lame_duck
    }

    /// The server's name, or its id if it was given none.
    pub(crate) fn name(&self) -> &str {
        self.options.server_name.as_deref().unwrap_or(self.id())
    }

    fn open_peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().map(|(_, peer)| peer).filter(|peer| !peer.is_closed())
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = &Peer> {
        self.open_peers().filter(|peer| peer.is_client())
    }

    /// The connections to other servers, including those still in their handshake.
    pub(crate) fn links(&self) -> impl Iterator<Item = &Peer> {
        self.open_peers().filter(|peer| peer.kind.link().is_some())
    }

    pub(crate) fn client_count(&self) -> usize {
        self.client_count
    }

    /// The connection `id`, unless it has been closed.
    pub(crate) fn peer_if_open(&self, id: ConnectionId) -> Option<&Peer> {
        self.peers.get(id.index()).filter(|peer| peer.id == id && !peer.is_closed())
    }

    /// Whether the connection `id` has not been closed.
    pub fn is_open(&self, id: ConnectionId) -> bool {
        self.peer_if_open(id).is_some()
    }

    pub(crate) fn peer(&self, id: ConnectionId) -> &Peer {
        &self.peers[id.index()]
    }

    pub(crate) fn peer_mut(&mut self, id: ConnectionId) -> &mut Peer {
        &mut self.peers[id.index()]
    }

    pub(crate) fn fork_rng(&mut self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.entropy.next_u64())
    }

    /// Makes connection ids count on from `cid`. Call this before the first connection.
    pub(crate) fn set_last_cid(&mut self, cid: u64) {
        self.last_cid = cid;
    }

    pub(crate) fn register(
        &mut self,
        kind: Kind,
        address: Option<SocketAddr>,
        now: Time,
    ) -> ConnectionId {
        self.totals.connections += 1;
        self.last_cid += 1;
        let id = ConnectionId::new(self.last_cid, self.peers.vacant_key());
        self.peers.insert(Peer::new(id, kind, address, now));
        match kind.link() {
            Some(_) => self.totals.link_connections += 1,
            None => self.client_count += 1,
        }
        id
    }

    /// The reason to close the connection that was just registered, if there is one.
    pub(crate) fn rejection_reason(&self) -> Option<CloseReason> {
        if !self.is_accepting() {
            Some(CloseReason::ServerShutdown)
        } else if self.client_count() > self.options.max_connections {
            Some(CloseReason::MaxConnectionsExceeded)
        } else {
            None
        }
    }

    /// Raises `signals` for every client and link.
    pub(crate) fn signal_connections(&self, signals: Signals, out: &mut Outbox) {
        self.clients().chain(self.links()).for_each(|peer| out.signal(peer.id, signals));
    }

    /// Logs a line about a connection, if the options enable `level`.
    pub(crate) fn log(
        &self,
        out: &mut Outbox,
        level: Level,
        id: ConnectionId,
        text: fmt::Arguments<'_>,
    ) {
        let level = match level {
            Level::Error if self.is_repeated_handshake_error(self.peer(id), text) => Level::Debug,
            _ => level,
        };
        let is_enabled = match level {
            Level::Debug => self.options.debug,
            Level::Trace => self.traces(id),
            Level::Error | Level::Warn | Level::Info => true,
        };
        if is_enabled {
            out.log(level, format!("{} - {text}", self.peer(id)));
        }
    }

    /// Ends a call by `caller`: counts and traces the output, and makes the caller's batch the
    /// last.
    pub(crate) fn finish_call(&self, caller: ConnectionId, out: &mut Outbox, now: Time) {
        self.count_sent(out, now);
        if self.options.trace {
            self.trace_output(out);
        }
        out.poll_last(caller);
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Router")
            .field("id", &self.id())
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}

#[cfg(all(test, feature = "jetstream"))]
impl Router {
    /// A router with no server around it.
    pub(crate) fn for_test(options: Options, now: Time) -> Self {
        Self::new(
            options,
            "TEST".into(),
            None,
            rand_chacha::rand_core::SeedableRng::from_seed([1; 32]),
            now,
        )
    }
}

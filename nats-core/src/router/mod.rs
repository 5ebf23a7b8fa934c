//! The state that connections share: who is connected, and who wants which subjects.

mod account;
mod accounts;
#[cfg(feature = "jetstream")]
mod acks;
mod admission;
mod census;
mod crossing;
mod date;
mod delivery;
mod errands;
mod expected;
mod forwarding;
mod imports;
mod interest;
mod jetstream;
mod journey;
mod lame_duck;
mod mappings;
mod matches;
mod notes;
mod origins;
mod pace;
mod peer;
mod permits;
mod reload;
mod remote;
mod report;
mod request_info;
mod round_trip;
mod services;
mod sid;
mod stats;
mod streak;
mod subscription;
mod subscriptions;
mod tallies;
mod trace;
mod watches;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use slab::Slab;

pub(crate) use account::AccountState;
pub use accounts::AccountId;
pub(crate) use admission::{Grant, UserLimits};
pub(crate) use census::{Cursor, SubscriptionReport};
pub(crate) use delivery::{ACK_PREFIX, Publisher, Sender};
#[cfg(feature = "jetstream")]
pub(crate) use errands::is_inbox;
pub(crate) use forwarding::{Arrival, STAND_IN_PREFIX};
pub(crate) use journey::Inquiry;
pub use lame_duck::LameDuck;
pub(crate) use matches::Matches;
pub(crate) use notes::Note;
pub(crate) use origins::{OriginSupport, origin_of};
pub use peer::{ConnectionId, index_of};
pub(crate) use peer::{Identity, Kind, Peer};
pub(crate) use remote::{Relation, Remote};
pub use report::ConnectionReport;
pub(crate) use sid::Sid;
pub use stats::{Stats, Traffic};
pub(crate) use streak::Lane;
pub(crate) use subscription::SubscriptionKey;

use self::accounts::Accounts;
use self::census::Closed;
use self::remote::Remotes;
use self::stats::Totals;
use self::subscriptions::Subscriptions;
use self::watches::Change;
use crate::auth::Gate;
use crate::cluster::Linking;
use crate::config::{ConfigError, Options};
use crate::output::Outbox;
use crate::protocol::Info;
use crate::system::Voice;
use crate::transport::TransportKind;
use crate::types::{CloseReason, Level, Time, WallClock};
use crate::{COMPATIBLE_VERSION, VERSION};

/// The state that all connections of a server share.
///
/// Publishing needs only `&Router`, so publishers on different threads do not wait for each
/// other. Connecting, subscribing, unsubscribing and closing need `&mut Router`.
pub struct Router {
    options: Options,
    pub(crate) gate: Gate,
    started: Time,
    config_loaded: Time,
    clock: WallClock,
    entropy: ChaCha20Rng,
    peers: Slab<Peer>,
    /// The peers that are machines inside the server.
    services: Vec<ConnectionId>,
    pub(crate) linking: Linking,
    /// How many of the peers are other servers.
    link_count: usize,
    remotes: Remotes,
    accounts: Accounts,
    subscriptions: Subscriptions,
    /// Changes of interest that are yet to be announced.
    changes: Vec<Change>,
    closed: VecDeque<Closed>,
    pub(crate) voice: Voice,
    totals: Box<Totals>,
    lame_duck: bool,
    stopping: bool,
}

impl Router {
    /// A router with no connections. `options.port` is the port that INFO will name.
    ///
    /// The server's key, hash order and choice of queue members all derive from `seed`, so
    /// outside tests it must be random and secret.
    pub fn new(mut options: Options, seed: [u8; 32], now: Time) -> Result<Self, ConfigError> {
        options.validate()?;
        let mut entropy = ChaCha20Rng::from_seed(seed);
        options.system_account = options.system_account.or_else(|| options.trust.system_account());
        let mut router = Self {
            gate: Gate::new(&options, &mut entropy),
            linking: Linking::new(&options, fastrand::Rng::with_seed(entropy.next_u64())),
            link_count: 0,
            options,
            started: now,
            config_loaded: now,
            clock: WallClock::default(),
            subscriptions: Subscriptions::new(entropy.next_u64()),
            entropy,
            peers: Slab::new(),
            services: Vec::new(),
            remotes: Remotes::default(),
            accounts: Accounts::default(),
            changes: Vec::new(),
            closed: VecDeque::new(),
            voice: Voice::default(),
            totals: Box::default(),
            lame_duck: false,
            stopping: false,
        };
        router.configure_accounts(&[], &mut Outbox::new());
        Ok(router)
    }

    /// The settings in force.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// What INFO says to every client.
    pub fn info(&self) -> Info {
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
            auth_required: self.auth_required(TransportKind::Tcp),
            tls_required,
            tls_verify: options.tls.as_ref().is_some_and(|tls| tls.verifies()),
            tls_available: options.tls.is_some() && !tls_required,
            max_payload: options.max_payload as i64,
            lame_duck: self.lame_duck,
            jetstream: options.jetstream.enabled,
            domain: options.jetstream.domain.clone().unwrap_or_default(),
            api_lvl: crate::JETSTREAM_API_LEVEL,
            cluster: self.cluster_name().unwrap_or_default().into(),
            connect_urls: self.linking.mesh.urls().clients.clone(),
            ..Info::default()
        }
    }

    /// Asks every connection to close once its queue is written, and refuses new ones.
    pub fn shutdown(&mut self, out: &mut Outbox, now: Time) {
        self.publish_farewell("SHUTDOWN", out, now);
        self.stopping = true;
        for peer in self.clients().chain(self.links()) {
            out.close(peer.id, CloseReason::ServerShutdown);
        }
    }

    /// The server's public key.
    pub(crate) fn id(&self) -> &str {
        self.gate.key.public()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping
    }

    /// Whether new clients are let in.
    pub(crate) fn is_accepting(&self) -> bool {
        !self.stopping && !self.lame_duck
    }

    /// The server's name, or its id if it was given none.
    pub(crate) fn name(&self) -> &str {
        self.options.server_name.as_deref().unwrap_or(self.id())
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().map(|(_, peer)| peer).filter(|peer| peer.is_client())
    }

    /// The connections to other servers, open or not.
    pub(crate) fn links(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().map(|(_, peer)| peer).filter(|peer| matches!(peer.kind, Kind::Link(_)))
    }

    pub(crate) fn client_count(&self) -> usize {
        self.peers.len() - self.services.len() - self.link_count
    }

    /// The connection, unless it has closed since `id` was noted.
    pub(crate) fn peer_if_open(&self, id: ConnectionId) -> Option<&Peer> {
        self.peers.get(id.index()).filter(|peer| peer.id == id)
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

    pub(crate) fn register(
        &mut self,
        kind: Kind,
        address: Option<SocketAddr>,
        now: Time,
    ) -> ConnectionId {
        self.totals.connections += 1;
        let id = ConnectionId::new(self.totals.connections, self.peers.vacant_key());
        self.peers.insert(Peer::new(id, kind, address, now));
        if let Kind::Link(_) = kind {
            (self.link_count, self.totals.links_made) =
                (self.link_count + 1, self.totals.links_made + 1);
        }
        id
    }

    /// Why the connection that was just registered cannot stay, if it cannot.
    pub(crate) fn refusal(&self) -> Option<CloseReason> {
        if !self.is_accepting() {
            Some(CloseReason::ServerShutdown)
        } else if self.client_count() > self.options.max_connections {
            Some(CloseReason::MaxConnectionsExceeded)
        } else {
            None
        }
    }

    pub(crate) fn deregister(
        &mut self,
        id: ConnectionId,
        reason: CloseReason,
        out: &mut Outbox,
        now: Time,
    ) {
        let report = match self.peer(id).is_route() {
            true => {
                self.totals.route_losses.count(reason);
                None
            }
            false => Some(self.remember_close(id, reason, now)),
        };
        if self.peer(id).is_leaf() {
            self.totals.leaf_losses.count(reason);
        }
        let was_in = Some(self.peer(id))
            .filter(|peer| peer.admitted || peer.remote.is_some())
            .map(|peer| peer.account);
        if self.peer(id).remote.is_some() {
            self.close_link(id);
        }
        self.unsubscribe_all(id);
        self.release(id);
        if let Kind::Link(_) = self.peers.remove(id.index()).kind {
            self.link_count -= 1;
        }
        self.announce(out);
        if let Some(report) = report {
            self.publish_disconnect(&report, was_in, out, now);
        }
    }

    /// Logs a line about a connection, if the options ask for lines of that level.
    pub(crate) fn log(
        &self,
        out: &mut Outbox,
        level: Level,
        id: ConnectionId,
        text: fmt::Arguments<'_>,
    ) {
        let wanted = match level {
            Level::Debug => self.options.debug,
            Level::Trace => self.traces(id),
            Level::Error | Level::Warn | Level::Info => true,
        };
        if wanted {
            out.log(level, format!("{} - {text}", self.peer(id)));
        }
    }

    /// Ends a call on behalf of `caller`: adds what it sent to the shared counters.
    pub(crate) fn settle(&self, caller: ConnectionId, out: &mut Outbox, now: Time) {
        self.count_sent(out, now);
        if self.options.trace {
            self.trace_output(out);
        }
        out.hand_over_last(caller);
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

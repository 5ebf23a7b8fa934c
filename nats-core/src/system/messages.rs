//! What a server says of itself in the system account.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::events::DataStats;
use crate::monitor::{ByKind, JetStreamVarz, RouteStat, Vitals};
use crate::protocol::json::is_default;
use crate::router::{Router, ServerInfo};
use crate::state::ServerState;
use crate::types::Time;

/// The fields by which a request picks the servers that answer it.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct ServerFilter {
    server_name: String,
    cluster: String,
    host: String,
    /// Whether the three above must be whole, and not just a part.
    exact_match: bool,
    tags: Vec<String>,
    domain: String,
}

impl ServerFilter {
    pub(super) fn picks(&self, router: &Router) -> bool {
        let options = router.options();
        let fits = |wanted: &str, actual: &str| match self.exact_match {
            true => wanted.is_empty() || wanted == actual,
            false => actual.contains(wanted),
        };
        let has_tag = |tag: &String| options.monitoring.tags.contains(&tag.trim().to_lowercase());
        fits(&self.server_name, router.name())
            && fits(&self.host, &options.host)
            && fits(&self.cluster, router.cluster_name().unwrap_or_default())
            && self.tags.iter().all(has_tag)
            && (self.domain.is_empty() || options.jetstream.domain.as_ref() == Some(&self.domain))
    }
}

/// The heartbeat, and the answer to `PING`.
#[derive(Debug, Serialize)]
pub(super) struct Statsz {
    server: ServerInfo,
    statsz: Counters,
}

#[derive(Debug, Serialize)]
struct Counters {
    start: Time,
    mem: u64,
    cores: usize,
    cpu: f64,
    connections: usize,
    total_connections: u64,
    active_accounts: usize,
    subscriptions: usize,
    sent: DataStats,
    sent_to_clients: DataStats,
    received: DataStats,
    received_from_clients: DataStats,
    slow_consumers: u64,
    #[serde(skip_serializing_if = "is_default")]
    slow_consumer_stats: ByKind,
    #[serde(skip_serializing_if = "is_default")]
    stale_connections: u64,
    #[serde(skip_serializing_if = "is_default")]
    stale_connection_stats: ByKind,
    #[serde(skip_serializing_if = "is_default")]
    stalled_clients: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    routes: Vec<RouteStat>,
    active_servers: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    jetstream: Option<JetStreamVarz>,
    gomaxprocs: usize,
}

impl Statsz {
    pub(super) fn new(state: &ServerState, vitals: &Vitals, now: Time) -> Self {
        let router = &state.router;
        let stats = router.stats();
        let (received, sent) = router.traffic_with_links(&stats);
        let routes = RouteStat::of_all(state);
        let statsz = Counters {
            start: stats.started,
            mem: vitals.memory,
            cores: vitals.cores,
            cpu: vitals.cpu,
            connections: stats.connections,
            total_connections: stats.total_connections,
            active_accounts: router.accounts().filter(|account| account.connections > 0).count(),
            subscriptions: router.all_subscriptions(),
            sent: sent.into(),
            sent_to_clients: stats.sent.into(),
            received: received.into(),
            received_from_clients: stats.received.into(),
            slow_consumers: stats.slow_consumers,
            slow_consumer_stats: ByKind::slow(router, &stats),
            stale_connections: stats.stale_connections,
            stale_connection_stats: ByKind::stale(router, &stats),
            stalled_clients: vitals.stalls,
            active_servers: routes.len() + 1,
            routes,
            jetstream: vitals.jetstream.as_ref().map(Into::into),
            gomaxprocs: vitals.cores,
        };
        Self { server: ServerInfo::next(router, now), statsz }
    }
}

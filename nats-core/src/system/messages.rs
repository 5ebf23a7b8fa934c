//! The server filter of `$SYS` requests, and the `STATSZ` message.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::events::DataStats;
use crate::monitor::{CountsByKind, GatewayStat, JetStreamVarz, RouteStat, RuntimeStats};
use crate::protocol::json::is_default;
use crate::router::{Router, ServerInfo};
use crate::state::ServerState;
use crate::types::Time;

/// The request fields that select which servers respond.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct ServerFilter {
    server_name: String,
    cluster: String,
    host: String,
    /// Whether `server_name`, `cluster` and `host` must match exactly, not as substrings.
    exact_match: bool,
    tags: Vec<String>,
    domain: String,
}

impl ServerFilter {
    pub(super) fn matches(&self, router: &Router) -> bool {
        let options = router.options();
        let field_matches = |filter: &str, actual: &str| match self.exact_match {
            true => filter.is_empty() || filter == actual,
            false => actual.contains(filter),
        };
        let has_tag = |tag: &String| options.monitoring.tags.contains(&tag.trim().to_lowercase());
        field_matches(&self.server_name, router.name())
            && field_matches(&self.host, &options.host)
            && field_matches(&self.cluster, router.cluster_name().unwrap_or_default())
            && self.tags.iter().all(has_tag)
            && (self.domain.is_empty() || options.jetstream.domain.as_ref() == Some(&self.domain))
    }
}

/// The server heartbeat, which is also the response to `$SYS.REQ.SERVER.PING`.
#[derive(Debug, Serialize)]
pub(super) struct Statsz {
    server: ServerInfo,
    statsz: ServerStats,
}

#[derive(Debug, Serialize)]
struct ServerStats {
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
    slow_consumer_stats: CountsByKind,
    #[serde(skip_serializing_if = "is_default")]
    stale_connections: u64,
    #[serde(skip_serializing_if = "is_default")]
    stale_connection_stats: CountsByKind,
    #[serde(skip_serializing_if = "is_default")]
    stalled_clients: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    routes: Vec<RouteStat>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gateways: Vec<GatewayStat>,
    active_servers: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    jetstream: Option<JetStreamVarz>,
    gomaxprocs: usize,
}

impl Statsz {
    pub(super) fn new(state: &ServerState, runtime_stats: &RuntimeStats, now: Time) -> Self {
        let router = &state.router;
        let stats = router.stats();
        let (received, sent) = router.traffic_with_links(&stats);
        let routes = RouteStat::for_all_routes(state);
        let statsz = ServerStats {
            start: stats.started,
            mem: runtime_stats.memory,
            cores: runtime_stats.cores,
            cpu: runtime_stats.cpu,
            connections: stats.connections,
            total_connections: stats.total_connections,
            active_accounts: router.accounts().filter(|account| account.connections > 0).count(),
            subscriptions: router.all_subscriptions(),
            sent: sent.into(),
            sent_to_clients: stats.sent.into(),
            received: received.into(),
            received_from_clients: stats.received.into(),
            slow_consumers: stats.slow_consumers,
            slow_consumer_stats: CountsByKind::slow(router, &stats),
            stale_connections: stats.stale_connections,
            stale_connection_stats: CountsByKind::stale(router, &stats),
            stalled_clients: runtime_stats.stalls,
            active_servers: 1 + routes.len() + router.servers_in_other_clusters(),
            routes,
            gateways: GatewayStat::for_all_clusters(router),
            jetstream: runtime_stats.jetstream.as_deref().map(Into::into),
            gomaxprocs: runtime_stats.cores,
        };
        Self { server: ServerInfo::next(router, now), statsz }
    }
}

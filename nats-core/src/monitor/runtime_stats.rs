//! The data that the driver supplies for reports.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;

use serde::Serialize;

use super::{ClusterHealth, JetStreamReport};
use crate::protocol::json::is_default;
use crate::types::Time;

/// Statistics that the core cannot measure, and that the driver supplies.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct RuntimeStats {
    /// The resident memory of the process, in bytes.
    pub memory: u64,
    /// Recent CPU usage, in percent of one core.
    pub cpu: f64,
    /// The CPU time that the process has used, in seconds.
    pub cpu_seconds: f64,
    /// The number of cores available to the process.
    pub cores: usize,
    /// The number of times that a publisher was paused for a congested subscriber.
    pub stalls: u64,
    /// The memory that backed-up outbound queues hold, in bytes.
    pub pending_total: usize,
    /// The limit on `pending_total` that is in force.
    pub max_pending_total: usize,
    /// The number of requests for each monitoring page.
    pub http_requests: BTreeMap<&'static str, u64>,
    /// The expiry times of the certificates in use.
    pub cert_expiry: CertExpiry,
    /// The counters of the cache for OCSP peer checks, if one is in use.
    pub ocsp_cache: Option<OcspCacheStats>,
    /// JetStream's report, if JetStream is running and was queried. Shared, since it may be too
    /// large to copy under the router's lock.
    pub(crate) jetstream: Option<Arc<JetStreamReport>>,
    /// The error that keeps JetStream from writing to file streams, if any.
    pub jetstream_fault: Option<String>,
    /// The health of this member of a JetStream cluster.
    pub cluster_health: ClusterHealth,
}

/// The expiry time of each listener's first certificate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CertExpiry {
    /// For the client listener.
    pub client: Option<Time>,
    /// For the WebSocket listener.
    pub websocket: Option<Time>,
    /// For the route listener.
    pub route: Option<Time>,
    /// For the leaf node listener.
    pub leaf: Option<Time>,
    /// For the gateway listener.
    pub gateway: Option<Time>,
}

/// The counters of the cache for OCSP peer checks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(tag = "cache_type", rename = "local")]
pub struct OcspCacheStats {
    /// The checks that a cached response has answered.
    #[serde(rename = "cache_hits", skip_serializing_if = "is_default")]
    pub hits: u64,
    /// The checks that needed a responder.
    #[serde(rename = "cache_misses", skip_serializing_if = "is_default")]
    pub misses: u64,
    /// The cached responses.
    #[serde(rename = "cached_responses", skip_serializing_if = "is_default")]
    pub responses: u64,
    /// Those with the status revoked.
    #[serde(rename = "cached_revoked_responses", skip_serializing_if = "is_default")]
    pub revoked: u64,
    /// Those with the status good.
    #[serde(rename = "cached_good_responses", skip_serializing_if = "is_default")]
    pub good: u64,
    /// Those with the status unknown.
    #[serde(rename = "cached_unknown_responses", skip_serializing_if = "is_default")]
    pub unknown: u64,
}

//! `/varz`: the server's settings and counters.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use data_encoding::HEXLOWER;
use serde::Serialize;

use super::format::uptime;
use super::gateway_stats::GatewayVarz;
use super::leafz::LeafVarz;
use super::proxy::ProxiesVarz;
use super::routez::ClusterVarz;
use super::{JetStreamVarz, OcspCacheStats, ReportHeader, RuntimeStats};
use crate::config::{Options, Tls, WebSocket, WriteTimeout};
use crate::jwt::raw_claims;
use crate::protocol::Nanos;
use crate::protocol::json::is_default;
use crate::router::{Router, Stats};
use crate::state::ServerState;
use crate::transport::TransportKind;
use crate::types::{Date, Time};

#[derive(Debug, Serialize)]
pub(crate) struct Varz {
    #[serde(flatten)]
    header: ReportHeader,
    server_name: String,
    version: String,
    natsd_version: String,
    proto: u32,
    go: String,
    #[serde(skip_serializing_if = "is_default")]
    auth_required: bool,
    #[serde(flatten)]
    settings: VarzSettings,
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_cert_not_after: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ocsp_peer_cache: Option<OcspCacheStats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    system_account: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trusted_operators_jwt: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trusted_operators_claim: Vec<serde_json::Value>,
    #[serde(skip_serializing_if = "is_default")]
    connect_urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    ws_connect_urls: Vec<String>,
    cluster: WithCertExpiry<ClusterVarz>,
    gateway: WithCertExpiry<Option<GatewayVarz>>,
    leaf: WithCertExpiry<LeafVarz>,
    mqtt: Disabled,
    websocket: WithCertExpiry<WebSocketVarz>,
    jetstream: OptionalSection<JetStreamVarz>,
    start: Time,
    uptime: String,
    config_load_time: Date,
    mem: u64,
    cores: usize,
    /// The number of threads that can run at once.
    gomaxprocs: usize,
    cpu: f64,
    connections: usize,
    total_connections: u64,
    routes: usize,
    remotes: usize,
    leafnodes: usize,
    in_msgs: u64,
    in_bytes: u64,
    in_client_msgs: u64,
    in_client_bytes: u64,
    out_msgs: u64,
    out_bytes: u64,
    out_client_msgs: u64,
    out_client_bytes: u64,
    slow_consumers: u64,
    slow_consumer_stats: CountsByKind,
    stale_connections: u64,
    stale_connection_stats: CountsByKind,
    stalled_clients: u64,
    pending_total: usize,
    max_pending_total: usize,
    subscriptions: usize,
    http_req_stats: BTreeMap<&'static str, u64>,
}

impl Varz {
    pub(super) fn new(state: &ServerState, runtime_stats: &RuntimeStats, now: Time) -> Self {
        let router = &state.router;
        let (info, stats, options) = (state.info(), router.stats(), router.options());
        let routes = state.cluster.mesh.members().count();
        let (received, sent) = router.traffic_with_links(&stats);
        let websocket = options.websocket.as_ref().map(WebSocketVarz::new).unwrap_or_default();
        let cert_expiry = runtime_stats.cert_expiry;
        Self {
            header: ReportHeader::new(router, now),
            server_name: info.server_name,
            version: info.version,
            natsd_version: info.natsd_version,
            proto: info.proto,
            go: info.go,
            auth_required: info.auth_required,
            settings: VarzSettings::new(options),
            tls_cert_not_after: cert_expiry.client,
            ocsp_peer_cache: runtime_stats.ocsp_cache,
            system_account: router.system_account().map(|id| router.account_name(id).into()),
            trusted_operators_jwt: options.trust.operators.clone(),
            trusted_operators_claim: options
                .trust
                .operators
                .iter()
                .filter_map(|jwt| raw_claims(jwt))
                .collect(),
            connect_urls: info.connect_urls,
            ws_connect_urls: state.cluster.mesh.urls().websocket.clone(),
            cluster: WithCertExpiry::new(ClusterVarz::new(router), cert_expiry.route),
            gateway: WithCertExpiry::new(GatewayVarz::new(state), cert_expiry.gateway),
            leaf: WithCertExpiry::new(LeafVarz::new(&options.leafnodes), cert_expiry.leaf),
            mqtt: Disabled {},
            websocket: WithCertExpiry::new(websocket, cert_expiry.websocket),
            jetstream: OptionalSection {
                section: runtime_stats.jetstream.as_deref().map(Into::into),
            },
            start: stats.started,
            uptime: uptime(router.expected_date(now) - stats.started),
            config_load_time: router.config_loaded(),
            mem: runtime_stats.memory,
            cores: runtime_stats.cores,
            gomaxprocs: runtime_stats.cores,
            cpu: runtime_stats.cpu,
            connections: stats.connections,
            total_connections: stats.total_connections,
            routes,
            remotes: routes,
            leafnodes: state.cluster.leaf_links(router).count(),
            in_msgs: received.messages,
            in_bytes: received.bytes,
            in_client_msgs: stats.received.messages,
            in_client_bytes: stats.received.bytes,
            out_msgs: sent.messages,
            out_bytes: sent.bytes,
            out_client_msgs: stats.sent.messages,
            out_client_bytes: stats.sent.bytes,
            slow_consumers: stats.slow_consumers,
            slow_consumer_stats: CountsByKind::slow(router, &stats),
            stale_connections: stats.stale_connections,
            stale_connection_stats: CountsByKind::stale(router, &stats),
            stalled_clients: runtime_stats.stalls,
            pending_total: runtime_stats.pending_total,
            max_pending_total: runtime_stats.max_pending_total,
            subscriptions: router.all_subscriptions(),
            http_req_stats: runtime_stats.http_requests.clone(),
        }
    }
}

#[derive(Debug, Serialize)]
struct VarzSettings {
    host: String,
    port: u16,
    #[serde(skip_serializing_if = "is_default")]
    tls_required: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_verify: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_ocsp_peer_verify: bool,
    tls_timeout: f64,
    auth_timeout: f64,
    max_connections: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_subscriptions: Option<usize>,
    max_control_line: usize,
    max_payload: usize,
    max_pending: usize,
    ping_interval: Nanos,
    ping_max: u32,
    write_deadline: Nanos,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_timeout: Option<&'static str>,
    http_host: String,
    http_port: u16,
    https_port: u16,
    http_base_path: String,
    #[serde(skip_serializing_if = "is_default")]
    tags: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    metadata: BTreeMap<String, String>,
    config_digest: String,
    feature_flags: BTreeMap<&'static str, bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    proxies: Option<ProxiesVarz>,
}

impl VarzSettings {
    fn new(options: &Options) -> Self {
        let (monitoring, tls) = (&options.monitoring, options.tls.as_ref());
        Self {
            host: options.host.clone(),
            port: options.port,
            tls_required: TransportKind::Tcp.requires_tls(options),
            tls_verify: tls.is_some_and(Tls::verifies),
            tls_ocsp_peer_verify: tls.is_some_and(|tls| tls.ocsp_peer.is_some()),
            tls_timeout: tls.map_or(Tls::default().timeout, |tls| tls.timeout).as_secs_f64(),
            auth_timeout: options.effective_auth_timeout().as_secs_f64(),
            max_connections: options.max_connections,
            max_subscriptions: options.max_subscriptions,
            max_control_line: options.max_control_line,
            max_payload: options.max_payload,
            max_pending: options.max_pending,
            ping_interval: options.ping_interval.into(),
            ping_max: options.ping_max,
            write_deadline: options.write_deadline.into(),
            write_timeout: options.write_timeout.map(WriteTimeout::name),
            http_host: monitoring.host.as_ref().unwrap_or(&options.host).clone(),
            http_port: monitoring.http_port.unwrap_or(0),
            https_port: monitoring.https_port.unwrap_or(0),
            http_base_path: monitoring.base_path.clone(),
            tags: monitoring.tags.clone(),
            metadata: monitoring.metadata.clone(),
            config_digest: options.config_digest().unwrap_or_default().into(),
            feature_flags: options.feature_flags(),
            proxies: ProxiesVarz::new(options),
        }
    }
}

#[derive(Debug, Default, Serialize)]
struct WebSocketVarz {
    #[serde(skip_serializing_if = "is_default")]
    host: String,
    #[serde(skip_serializing_if = "is_default")]
    port: u16,
    #[serde(skip_serializing_if = "is_default")]
    advertise: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    no_auth_user: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    jwt_cookie: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    handshake_timeout: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    auth_timeout: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    no_tls: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_map: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_ocsp_peer_verify: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_pinned_certs: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    same_origin: bool,
    #[serde(skip_serializing_if = "is_default")]
    allowed_origins: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    compression: bool,
}

impl WebSocketVarz {
    fn new(websocket: &WebSocket) -> Self {
        let pinned = websocket.tls.iter().flat_map(|tls| &tls.pinned_certs);
        Self {
            host: websocket.host.clone(),
            port: websocket.port,
            advertise: websocket.advertise.clone(),
            no_auth_user: websocket.no_auth_user.clone(),
            jwt_cookie: websocket.jwt_cookie.clone(),
            handshake_timeout: websocket.handshake_timeout.into(),
            auth_timeout: websocket.authorization.timeout.map(|time| time.as_secs_f64()),
            no_tls: websocket.no_tls,
            tls_map: websocket.tls.as_ref().is_some_and(|tls| tls.verify_and_map),
            tls_ocsp_peer_verify: websocket.tls.iter().any(|tls| tls.ocsp_peer.is_some()),
            tls_pinned_certs: pinned.map(|digest| HEXLOWER.encode(digest)).collect(),
            same_origin: websocket.same_origin,
            allowed_origins: websocket.allowed_origins.clone(),
            compression: websocket.compression,
        }
    }
}

/// A listener's settings, and the expiry of its certificate.
#[derive(Debug, Serialize)]
struct WithCertExpiry<T> {
    #[serde(flatten)]
    settings: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_cert_not_after: Option<Time>,
}

impl<T> WithCertExpiry<T> {
    fn new(settings: T, tls_cert_not_after: Option<Time>) -> Self {
        Self { settings, tls_cert_not_after }
    }
}

/// Serializes as `{}`, which is how the Go server reports a disabled feature.
#[derive(Debug, Serialize)]
struct Disabled {}

/// A section that serializes as `{}` if its feature is disabled.
#[derive(Debug, Serialize)]
struct OptionalSection<T> {
    #[serde(flatten)]
    section: Option<T>,
}

/// A count, split by the kind of connection.
#[derive(Debug, Default, PartialEq, Serialize)]
pub(crate) struct CountsByKind {
    clients: u64,
    routes: u64,
    gateways: u64,
    leafs: u64,
}

impl CountsByKind {
    pub(crate) fn slow(router: &Router, stats: &Stats) -> Self {
        Self {
            clients: stats.slow_consumers - router.leaf_closes().slow,
            leafs: router.leaf_closes().slow,
            routes: router.route_closes().slow,
            gateways: router.gateway_closes().slow,
        }
    }

    pub(crate) fn stale(router: &Router, stats: &Stats) -> Self {
        Self {
            clients: stats.stale_connections - router.leaf_closes().stale,
            leafs: router.leaf_closes().stale,
            routes: router.route_closes().stale,
            gateways: router.gateway_closes().stale,
        }
    }
}

//! The gateway sections of `/varz` and of the heartbeat.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use crate::config::{RemoteGateway, ServerUrl, WriteTimeout, advertise};
use crate::events::DataStats;
use crate::protocol::Nanos;
use crate::protocol::json::is_default;
use crate::router::Router;
use crate::state::ServerState;
use crate::types::Traffic;

/// The name of this server's cluster, and the address of its gateway listener.
#[derive(Debug, Serialize)]
pub(super) struct GatewayListener {
    name: String,
    host: String,
    port: u16,
}

impl GatewayListener {
    /// `None` if gateways are off.
    fn configured(router: &Router) -> Option<Self> {
        let gateway = &router.options().gateway;
        Some(Self { name: gateway.name.clone()?, host: gateway.host.clone(), port: gateway.port? })
    }

    /// Like [`configured`](Self::configured), with the address that other clusters are told.
    pub(super) fn advertised(state: &ServerState) -> Option<Self> {
        let Self { name, host, port } = Self::configured(&state.router)?;
        let (host, port) = advertise::apply(state.cluster.gateways.own_url(), &host, port);
        Some(Self { name, host: host.into(), port })
    }
}

/// The `gateway` section of `/varz`.
#[derive(Debug, Serialize)]
pub(super) struct GatewayVarz {
    #[serde(flatten)]
    listener: GatewayListener,
    auth_timeout: f64,
    tls_timeout: f64,
    #[serde(skip_serializing_if = "is_default")]
    tls_required: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_verify: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    advertise: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    connect_retries: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gateways: Vec<RemoteVarz>,
    #[serde(skip_serializing_if = "is_default")]
    reject_unknown: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_deadline: Option<Nanos>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_timeout: Option<&'static str>,
}

#[derive(Debug, Serialize)]
struct RemoteVarz {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_timeout: Option<f64>,
    /// The configured and the discovered addresses.
    urls: Vec<String>,
}

impl GatewayVarz {
    /// `None` if gateways are off.
    pub(super) fn new(state: &ServerState) -> Option<Self> {
        let listener = GatewayListener::configured(&state.router)?;
        let gateway = &state.router.options().gateway;
        let known: BTreeMap<_, _> = state.cluster.gateways.clusters().collect();
        let remote_varz = |remote: &RemoteGateway| RemoteVarz {
            name: remote.name.clone(),
            tls_timeout: remote.tls.as_ref().map(|tls| tls.timeout.as_secs_f64()),
            urls: match known.get(&*remote.name) {
                Some(cluster) => cluster.urls().map(ServerUrl::address).collect(),
                // The list may have an entry for this server's own cluster.
                None => remote.urls.iter().map(ServerUrl::address).collect(),
            },
        };
        Some(Self {
            listener,
            auth_timeout: gateway.effective_auth_timeout().as_secs_f64(),
            tls_timeout: gateway.tls.clone().unwrap_or_default().timeout.as_secs_f64(),
            tls_required: gateway.tls.is_some(),
            tls_verify: gateway.tls.is_some(),
            advertise: gateway.advertise.clone(),
            connect_retries: gateway.connect_retries,
            gateways: gateway.remotes.iter().map(remote_varz).collect(),
            reject_unknown: gateway.reject_unknown,
            write_deadline: gateway.write_deadline.map(Into::into),
            write_timeout: gateway.write_timeout.map(WriteTimeout::name),
        })
    }
}

/// The statistics in the heartbeat of one cluster that has an outbound link.
#[derive(Debug, Serialize)]
pub(crate) struct GatewayStat {
    gwid: u64,
    name: String,
    sent: DataStats,
    /// The sum over the open inbound links.
    received: DataStats,
    inbound_connections: usize,
}

impl GatewayStat {
    pub(crate) fn for_all_clusters(router: &Router) -> Vec<Self> {
        let mut inbound = BTreeMap::<_, (Traffic, usize)>::new();
        for link in router.inbound_gateways() {
            let (received, count) = inbound.entry(link.gateway_name()).or_default();
            *received += router.report(link).received;
            *count += 1;
        }
        let stats = router.outbound_gateways().map(|link| {
            let (received, count) = inbound.get(&link.gateway_name()).copied().unwrap_or_default();
            Self {
                gwid: link.id.cid(),
                name: link.gateway_name().unwrap_or_default().into(),
                sent: router.report(link).sent.into(),
                received: received.into(),
                inbound_connections: count,
            }
        });
        stats.collect()
    }
}

//! The metrics of gateways, for `/metrics`.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use super::Metric;
use super::MetricKind::{Counter, Gauge};
use super::metrics::{MetricRow, labelled};
use crate::router::{AccountState, ConnectionReport};
use crate::state::ServerState;
use crate::types::{ConnectionId, Traffic};

/// Another cluster that is configured, is discovered, or has dialled this server.
#[derive(Default)]
struct Cluster {
    is_configured: bool,
    /// The outbound link, once the remote server has accepted it.
    outbound: Option<Outbound>,
    inbound_links: u64,
}

struct Outbound {
    report: ConnectionReport,
    pending: usize,
}

#[rustfmt::skip]
const CLUSTER_ROWS: &[MetricRow<Cluster>] = &[
    ("nats_gateway_connected", Gauge, "1 if the outbound link to that cluster is open.", |it| it.outbound.is_some().into()),
    ("nats_gateway_configured", Gauge, "1 if that cluster is configured, and 0 if it was discovered.", |it| it.is_configured.into()),
    ("nats_gateway_inbound_connections", Gauge, "Open links from that cluster's servers.", |it| it.inbound_links),
];

#[rustfmt::skip]
const OUTBOUND_ROWS: &[MetricRow<Outbound>] = &[
    ("nats_gateway_subscriptions", Gauge, "Subjects that the other cluster has interest in.", |it| it.report.subscriptions as u64),
    ("nats_gateway_pending_bytes", Gauge, "Output that waits on the outbound link.", |it| it.pending as u64),
    ("nats_gateway_out_msgs_total", Counter, "Messages sent over the outbound link.", |it| it.report.sent.messages),
    ("nats_gateway_out_bytes_total", Counter, "Bytes sent over the outbound link.", |it| it.report.sent.bytes),
];

/// These have a sample for each link. A sum over a cluster's links would fall when one closes,
/// which Prometheus would take for a restart and new traffic.
#[rustfmt::skip]
const INBOUND_ROWS: &[MetricRow<Traffic>] = &[
    ("nats_gateway_in_msgs_total", Counter, "Messages received over the link from that server.", |it| it.messages),
    ("nats_gateway_in_bytes_total", Counter, "Bytes received over the link from that server.", |it| it.bytes),
];

#[rustfmt::skip]
const ACCOUNT_ROWS: &[MetricRow<AccountState>] = &[
    ("nats_account_gateway_in_msgs_total", Counter, "The account's messages received over gateways.", |it| it.gateway_counters.received.get().messages),
    ("nats_account_gateway_in_bytes_total", Counter, "The account's bytes received over gateways.", |it| it.gateway_counters.received.get().bytes),
    ("nats_account_gateway_out_msgs_total", Counter, "The account's messages sent over gateways.", |it| it.gateway_counters.sent.get().messages),
    ("nats_account_gateway_out_bytes_total", Counter, "The account's bytes sent over gateways.", |it| it.gateway_counters.sent.get().bytes),
];

/// Empty if gateways are off. `pending` returns the number of bytes in a link's outbound queue.
pub(super) fn collect(state: &ServerState, pending: impl Fn(ConnectionId) -> usize) -> Vec<Metric> {
    let (router, mut metrics) = (&state.router, Vec::new());
    if router.options().gateway.name.is_none() {
        return metrics;
    }
    let mut clusters = BTreeMap::<&str, Cluster>::new();
    for (name, known) in state.cluster.gateways.clusters() {
        clusters.entry(name).or_default().is_configured = known.is_configured();
    }
    // Only a PONG shows that the remote server has accepted the link's credentials.
    for link in router.outbound_gateways().filter(|link| link.rtt().is_some()) {
        let outbound = Outbound { report: router.report(link), pending: pending(link.id) };
        let name = link.gateway_name().unwrap_or_default();
        clusters.entry(name).or_default().outbound = Some(outbound);
    }
    // A restarted server can briefly have two links, and label values must be unique.
    let mut received = BTreeMap::new();
    for link in router.inbound_gateways() {
        let name = link.gateway_name().unwrap_or_default();
        let server = link.remote.as_ref().map_or("", |remote| &remote.name);
        clusters.entry(name).or_default().inbound_links += 1;
        received.insert((name, server), router.report(link).received);
    }
    let outbound = || clusters.iter().filter_map(|(name, it)| Some((name, it.outbound.as_ref()?)));

    let mut add = |name, kind, help, samples| metrics.push(Metric { name, kind, help, samples });
    for &(name, kind, help, value) in CLUSTER_ROWS {
        let samples = clusters.iter().map(|(cluster, it)| labelled("gateway", cluster, value(it)));
        add(name, kind, help, samples.collect());
    }
    for &(name, kind, help, value) in OUTBOUND_ROWS {
        let samples = outbound().map(|(cluster, it)| labelled("gateway", cluster, value(it)));
        add(name, kind, help, samples.collect());
    }
    let rtts = outbound().filter_map(|(&cluster, it)| {
        Some((vec![("gateway", cluster.into())], it.report.rtt?.as_secs_f64()))
    });
    add("nats_gateway_rtt_seconds", Gauge, "The outbound link's round-trip time.", rtts.collect());
    for &(name, kind, help, value) in INBOUND_ROWS {
        let samples = received.iter().map(|(&(cluster, server), it)| {
            (vec![("gateway", cluster.into()), ("remote", server.into())], value(it) as f64)
        });
        add(name, kind, help, samples.collect());
    }
    for &(name, kind, help, value) in ACCOUNT_ROWS {
        let samples = router.accounts().map(|it| labelled("account", &it.config.name, value(it)));
        add(name, kind, help, samples.collect());
    }
    metrics
}

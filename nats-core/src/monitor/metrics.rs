//! The metrics for `/metrics`. To add a metric, add a row to one of the tables.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use serde_json::Value;

use self::MetricKind::{Counter, Gauge};
use super::jsz::ClusterStats;
use super::{JetStreamReport, RuntimeStats, gateway_metrics};
use crate::router::{AccountState, ConnectionReport};
use crate::state::ServerState;
use crate::types::{ConnectionId, Time};

/// A Prometheus metric, with one sample for each set of labels.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Metric {
    /// The metric's name, following Prometheus conventions.
    pub name: &'static str,
    /// Counter or gauge.
    pub kind: MetricKind,
    /// The one-line `HELP` text.
    pub help: &'static str,
    /// The samples, each with its label names and values.
    pub samples: Vec<(Vec<(&'static str, String)>, f64)>,
}

/// The Prometheus type of a [`Metric`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MetricKind {
    /// A value that only increases, until the server restarts.
    Counter,
    /// A value that can increase and decrease.
    Gauge,
}

impl Metric {
    /// Collects the metrics of a server, except those of
    /// [`collect_details`](Self::collect_details). `pending` returns the number of bytes in a
    /// connection's outbound queue.
    pub fn collect(
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        pending: impl Fn(ConnectionId) -> usize,
    ) -> Vec<Self> {
        let router = &state.router;
        let (info, stats) = (state.info(), router.stats());
        let (received, sent) = router.traffic_with_links(&stats);
        let identity = vec![
            ("server_id", info.server_id),
            ("server_name", info.server_name),
            ("version", info.version),
            ("natsd_version", info.natsd_version),
        ];
        let closes = router.close_counts().map(|(reason, count)| labelled("reason", reason, count));
        let requests =
            runtime_stats.http_requests.iter().map(|(page, &count)| labelled("path", page, count));
        let started = (stats.started - Time::UNIX_EPOCH).as_secs_f64();
        let routes: Vec<_> = state
            .cluster
            .mesh
            .members()
            .map(|(id, member)| (&member.server.server_name, router.report(router.peer(id))))
            .collect();
        // A restarted server can briefly have two routes with the same name, and label values must
        // be unique.
        let by_name: BTreeMap<_, _> = routes.iter().map(|(name, report)| (name, report)).collect();
        #[rustfmt::skip]
        let rows = [
            ("nats_server_info", Gauge, "Who the server is. Always 1.", vec![(identity, 1.0)]),
            ("nats_connections", Gauge, "Clients that are connected.", unlabelled(stats.connections as u64)),
            ("nats_connections_total", Counter, "Clients that have connected.", unlabelled(stats.total_connections)),
            ("nats_connections_closed_total", Counter, "Connections that have closed.", closes.collect()),
            ("nats_max_connections", Gauge, "The most clients allowed.", unlabelled(router.options().max_connections as u64)),
            ("nats_leafnodes", Gauge, "Open leaf connections, in either direction.", unlabelled(state.cluster.leaf_links(router).count() as u64)),
            ("nats_subscriptions", Gauge, "Subscriptions of clients.", unlabelled(stats.subscriptions as u64)),
            ("nats_routes", Gauge, "Routes to other members of the cluster.", unlabelled(routes.len() as u64)),
            ("nats_in_msgs_total", Counter, "Messages received.", unlabelled(received.messages)),
            ("nats_in_bytes_total", Counter, "Bytes of headers and payload received.", unlabelled(received.bytes)),
            ("nats_out_msgs_total", Counter, "Messages sent.", unlabelled(sent.messages)),
            ("nats_out_bytes_total", Counter, "Bytes of headers and payload sent.", unlabelled(sent.bytes)),
            ("nats_slow_consumers_total", Counter, "Connections that have read too slowly.", unlabelled(stats.slow_consumers)),
            ("nats_stale_connections_total", Counter, "Clients that stopped answering PINGs.", unlabelled(stats.stale_connections)),
            ("nats_stalled_clients_total", Counter, "Pauses of publishers for subscribers that were behind.", unlabelled(runtime_stats.stalls)),
            ("nats_pending_bytes", Gauge, "Memory held by the output of connections that are behind.", unlabelled(runtime_stats.pending_total as u64)),
            ("nats_max_pending_total_bytes", Gauge, "The limit on nats_pending_bytes.", unlabelled(runtime_stats.max_pending_total as u64)),
            ("nats_http_requests_total", Counter, "Requests for monitoring pages.", requests.collect()),
            ("process_start_time_seconds", Gauge, "When the server started, in Unix time.", vec![(vec![], started)]),
            ("process_cpu_seconds_total", Counter, "Processor time used.", vec![(vec![], runtime_stats.cpu_seconds)]),
            ("process_resident_memory_bytes", Gauge, "Resident memory.", unlabelled(runtime_stats.memory)),
        ];
        let account_rows = ACCOUNT_ROWS.iter().map(|&(name, kind, help, value)| {
            let samples = router
                .accounts()
                .map(|account| labelled("account", &account.config.name, value(account)));
            (name, kind, help, samples.collect())
        });
        let jetstream_rows = runtime_stats.jetstream.iter().flat_map(|report| {
            JETSTREAM_ROWS
                .iter()
                .map(|&(name, kind, help, value)| (name, kind, help, unlabelled(value(report))))
        });
        let cluster_stats = runtime_stats.jetstream.as_ref().and_then(|report| report.cluster);
        let cluster_rows = cluster_stats.iter().flat_map(|stats| {
            CLUSTER_ROWS
                .iter()
                .map(|&(name, kind, help, value)| (name, kind, help, unlabelled(value(stats))))
        });
        let route_rows = ROUTE_ROWS.iter().map(|&(name, kind, help, value)| {
            let samples =
                by_name.iter().map(|(remote, report)| labelled("remote", remote, value(report)));
            (name, kind, help, samples.collect())
        });
        let rows = rows.into_iter().chain(account_rows).chain(route_rows).chain(jetstream_rows);
        let rows = rows.chain(cluster_rows);
        let metrics = rows.map(|(name, kind, help, samples)| Self { name, kind, help, samples });
        metrics.chain(gateway_metrics::collect(state, pending)).collect()
    }

    /// Collects the metrics of each stream and consumer. These may be many, and need no lock.
    pub fn collect_details(runtime_stats: &RuntimeStats) -> Vec<Self> {
        let rows = runtime_stats.jetstream.iter().flat_map(|it| stream_and_consumer_rows(it));
        rows.map(|(name, kind, help, samples)| Self { name, kind, help, samples }).collect()
    }
}

/// A metric's name, kind and help text, and a function that reads its value.
pub(super) type MetricRow<Source> = (&'static str, MetricKind, &'static str, fn(&Source) -> u64);

#[rustfmt::skip]
const ACCOUNT_ROWS: &[MetricRow<AccountState>] = &[
    ("nats_account_connections", Gauge, "Clients in the account.", |it| it.connections as u64),
    ("nats_account_subscriptions", Gauge, "Subscriptions of its clients.", |it| it.subscriptions as u64),
    ("nats_account_in_msgs_total", Counter, "Messages received from its clients.", |it| it.counters.received.get().messages),
    ("nats_account_in_bytes_total", Counter, "Bytes received from its clients.", |it| it.counters.received.get().bytes),
    ("nats_account_out_msgs_total", Counter, "Messages sent to its clients.", |it| it.counters.sent.get().messages),
    ("nats_account_out_bytes_total", Counter, "Bytes sent to its clients.", |it| it.counters.sent.get().bytes),
    ("nats_account_leafnodes", Gauge, "Its open leaf connections.", |it| it.leaves as u64),
    ("nats_account_leaf_in_msgs_total", Counter, "Messages received over its leaf connections.", |it| it.leaf_counters.received.get().messages),
    ("nats_account_leaf_in_bytes_total", Counter, "Bytes received over its leaf connections.", |it| it.leaf_counters.received.get().bytes),
    ("nats_account_leaf_out_msgs_total", Counter, "Messages sent over its leaf connections.", |it| it.leaf_counters.sent.get().messages),
    ("nats_account_leaf_out_bytes_total", Counter, "Bytes sent over its leaf connections.", |it| it.leaf_counters.sent.get().bytes),
    ("nats_account_slow_consumers_total", Counter, "Its connections that have read too slowly.", |it| it.counters.slow_consumers),
];

#[rustfmt::skip]
const JETSTREAM_ROWS: &[MetricRow<JetStreamReport>] = &[
    ("nats_jetstream_streams", Gauge, "Streams.", |it| it.streams as u64),
    ("nats_jetstream_consumers", Gauge, "Consumers.", |it| it.consumers as u64),
    ("nats_jetstream_messages", Gauge, "Messages in streams.", |it| it.messages),
    ("nats_jetstream_memory_bytes", Gauge, "Bytes in memory streams.", |it| it.stats.memory),
    ("nats_jetstream_storage_bytes", Gauge, "Bytes in file streams.", |it| it.stats.storage),
    ("nats_jetstream_max_memory_bytes", Gauge, "The limit on memory streams.", |it| it.config.max_memory),
    ("nats_jetstream_max_storage_bytes", Gauge, "The limit on file streams.", |it| it.config.max_storage),
    ("nats_jetstream_api_requests_total", Counter, "Requests to the API.", |it| it.stats.api.total),
    ("nats_jetstream_api_errors_total", Counter, "Requests that failed.", |it| it.stats.api.errors),
];

#[rustfmt::skip]
const CLUSTER_ROWS: &[MetricRow<ClusterStats>] = &[
    ("nats_jetstream_cluster_members", Gauge, "Members of the JetStream cluster.", |it| it.members as u64),
    ("nats_jetstream_cluster_online_members", Gauge, "Members that this server is in contact with, itself included.", |it| it.live_members as u64),
    ("nats_jetstream_meta_has_leader", Gauge, "1 if this server knows a meta leader.", |it| it.has_meta_leader.into()),
    ("nats_jetstream_meta_is_leader", Gauge, "1 if this server is the meta leader.", |it| it.is_meta_leader.into()),
    ("nats_jetstream_led_streams", Gauge, "Streams that this server leads, or has the only copy of.", |it| it.led_streams as u64),
    ("nats_jetstream_followed_streams", Gauge, "Streams that this server has a replica of, and does not lead.", |it| it.followed_streams as u64),
    ("nats_jetstream_leaderless_streams", Gauge, "Replicas on this server that know no leader.", |it| it.leaderless_streams as u64),
    ("nats_jetstream_lagging_streams", Gauge, "Other replicas on this server that are not current.", |it| it.lagging_streams as u64),
];

/// A metric's name and help text, and the JSON pointer to its value in the `/jsz` detail of a
/// stream or consumer.
type DetailRow = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
const STREAM_ROWS: &[DetailRow] = &[
    ("nats_stream_messages", "Messages in the stream.", "/state/messages"),
    ("nats_stream_bytes", "Bytes in the stream.", "/state/bytes"),
    ("nats_stream_last_sequence", "The last sequence that it has given out.", "/state/last_seq"),
    ("nats_stream_consumers", "Its consumers.", "/state/consumer_count"),
];

#[rustfmt::skip]
const CONSUMER_ROWS: &[DetailRow] = &[
    ("nats_consumer_pending_messages", "Messages that the consumer has yet to send.", "/num_pending"),
    ("nats_consumer_ack_pending_messages", "Messages that it has sent and that await an ack.", "/num_ack_pending"),
    ("nats_consumer_redelivered_messages", "Unacknowledged messages that it has sent again.", "/num_redelivered"),
    ("nats_consumer_waiting_requests", "Pull requests that wait for messages.", "/num_waiting"),
];

/// The per-stream and per-consumer metrics.
fn stream_and_consumer_rows(
    report: &JetStreamReport,
) -> Vec<(&'static str, MetricKind, &'static str, Vec<Sample>)> {
    let name = |detail: &Value| String::from(detail["name"].as_str().unwrap_or_default());
    let (mut streams, mut consumers) = (Vec::new(), Vec::new());
    for account in &report.account_details {
        for stream in &account.stream_detail {
            let labels = vec![("account", account.id.clone()), ("stream", name(stream))];
            for consumer in stream["consumer_detail"].as_array().into_iter().flatten() {
                consumers.push(([&labels[..], &[("consumer", name(consumer))]].concat(), consumer));
            }
            streams.push((labels, stream));
        }
    }
    let rows = STREAM_ROWS.iter().map(|row| (row, &streams));
    let rows = rows.chain(CONSUMER_ROWS.iter().map(|row| (row, &consumers)));
    rows.map(|(&(name, help, path), details)| {
        let sample = |(labels, detail): &(Vec<_>, &Value)| {
            Some((labels.clone(), detail.pointer(path)?.as_f64()?))
        };
        (name, Gauge, help, details.iter().filter_map(sample).collect())
    })
    .chain(report.cluster.iter().flat_map(|_| replica_rows(&streams)))
    .collect()
}

/// The metrics of the leader and the followers of each stream in a cluster.
fn replica_rows(
    streams: &[(Labels, &Value)],
) -> [(&'static str, MetricKind, &'static str, Vec<Sample>); 4] {
    let [mut has_leader, mut is_leader, mut current, mut lag] = [const { Vec::new() }; 4];
    for (labels, stream) in streams {
        let group = &stream["cluster"];
        let is_led = group["leader_since"].is_string()
            || group["leader"].is_string() && group["raft_group"].is_null();
        has_leader.push((labels.clone(), group["leader"].is_string().into()));
        is_leader.push((labels.clone(), is_led.into()));
        // Only a leader knows how far the others are.
        for peer in group["replicas"].as_array().into_iter().flatten().filter(|_| is_led) {
            let replica = ("replica", peer["name"].as_str().unwrap_or_default().into());
            let labels = [&labels[..], &[replica]].concat();
            current.push((labels.clone(), (peer["current"] == true).into()));
            lag.push((labels, peer["lag"].as_f64().unwrap_or(0.0)));
        }
    }
    #[rustfmt::skip]
    let rows = [
        ("nats_stream_has_leader", Gauge, "1 if this server knows a leader of the stream.", has_leader),
        ("nats_stream_is_leader", Gauge, "1 if this server leads the stream.", is_leader),
        ("nats_stream_replica_current", Gauge, "1 if that follower is online and up to date.", current),
        ("nats_stream_replica_lag", Gauge, "Committed log entries that the follower lacks.", lag),
    ];
    rows
}

type RouteValue = fn(&ConnectionReport) -> u64;

#[rustfmt::skip]
const ROUTE_ROWS: &[(&str, MetricKind, &str, RouteValue)] = &[
    ("nats_route_subscriptions", Gauge, "Subjects that the other member has interest in.", |it| it.subscriptions as u64),
    ("nats_route_in_msgs_total", Counter, "Messages received over the route.", |it| it.received.messages),
    ("nats_route_in_bytes_total", Counter, "Bytes received over the route.", |it| it.received.bytes),
    ("nats_route_out_msgs_total", Counter, "Messages sent over the route.", |it| it.sent.messages),
    ("nats_route_out_bytes_total", Counter, "Bytes sent over the route.", |it| it.sent.bytes),
];

type Labels = Vec<(&'static str, String)>;
type Sample = (Labels, f64);

fn unlabelled(value: u64) -> Vec<Sample> {
    vec![(Vec::new(), value as f64)]
}

pub(super) fn labelled(label: &'static str, text: &str, value: u64) -> Sample {
    (vec![(label, text.into())], value as f64)
}

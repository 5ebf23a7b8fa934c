//! A server that has streams joins a cluster with them.

use natsd_e2e::saved_store::{assert_recorded_responses, fixture, with_store};
use natsd_e2e::{Api, ExtraConfig, JetStreamCluster, Launch, RetryingClient, Target, eventually};
use serde_json::{Value, json};

use crate::support::{contents, create_consumer, payloads, scale, take_next};

fn clustered() -> ExtraConfig {
    ExtraConfig::jetstream("clustered: true")
}

/// The store of a lone server that has stopped. Its `stream` has the messages "taken" and "next",
/// and its consumer `c` has acknowledged the first.
fn lone_store(stream: &str) -> Launch {
    let mut server = Target::Tokio.config("jetstream { store_dir: data }").start();
    let mut client = RetryingClient::new(server.client());
    client.ok(&format!("STREAM.CREATE.{stream}"), json!({"name": stream}));
    create_consumer(&mut client, stream);
    for payload in ["taken", "next"] {
        client.request(stream, &[("Nats-Msg-Id", payload)], payload);
    }
    assert_eq!(take_next(&mut client, stream), "taken");
    assert!(server.stop().success());
    with_store(Target::Tokio.launch(), &server.path("data/jetstream"))
}

/// A cluster of the server that `launch` starts, and two new members.
fn grow(launch: Launch) -> JetStreamCluster {
    let mut cluster = JetStreamCluster::plan(Target::Tokio, 3);
    cluster.add_from(launch, &clustered());
    for _ in 0..2 {
        cluster.add(&ExtraConfig::default());
    }
    cluster.wait_until_ready();
    cluster
}

#[test]
fn lone_server_grows_into_a_cluster_with_its_messages_and_consumers() {
    let mut cluster = grow(lone_store("S"));
    let mut client = cluster.client(1);
    assert_eq!(cluster.leader("S"), 0);
    assert_eq!(payloads(&mut client, "S"), ["taken", "next"]);

    scale(&cluster, "S", 3);
    cluster.wipe(0);
    assert_eq!(client.request("S", &[("Nats-Msg-Id", "next")], "").json()["duplicate"], true);
    assert_eq!(client.store("S", "new"), 3);
    assert_eq!(payloads(&mut client, "S"), ["taken", "next", "new"]);
    assert_eq!(take_next(&mut client, "S"), "next");
}

fn saved_store_is_adopted_and_replicated(format: u32) {
    let mut cluster =
        grow(with_store(Target::Tokio.launch(), &fixture(&format!("store-{format}"))));
    assert_recorded_responses(&cluster[1], format);

    let mut client = cluster.client(1);
    let describe = |client: &mut RetryingClient| {
        let consumer = client.ok("CONSUMER.INFO.ORDERS.billing", Value::Null);
        let progress = ["delivered", "ack_floor"].map(|at| consumer[at]["stream_seq"].clone());
        let streams = ["ORDERS", "PLAIN", "PACKED"].map(|stream| contents(client, stream));
        (streams, progress, consumer["num_ack_pending"].clone())
    };
    let before = describe(&mut client);
    for stream in ["ORDERS", "PLAIN", "PACKED"] {
        scale(&cluster, stream, 3);
    }
    cluster.kill(0);
    assert!(describe(&mut client) == before, "the replicas differ from the saved store");
}

#[test]
fn format_1_store_is_adopted_and_replicated() {
    saved_store_is_adopted_and_replicated(1);
}

#[test]
fn format_2_store_is_adopted_and_replicated() {
    saved_store_is_adopted_and_replicated(2);
}

#[test]
fn members_that_each_kept_their_own_streams_bring_them_all() {
    let mut cluster = JetStreamCluster::plan(Target::Tokio, 3);
    for stream in ["A", "B", "C"] {
        cluster.add_from(lone_store(stream), &ExtraConfig::default());
    }
    let names = |cluster: &JetStreamCluster, member| {
        cluster.client(member).ok("STREAM.NAMES", Value::Null)["streams"].take()
    };
    // Without `clustered: true`, a store that has streams stays on its own.
    assert_eq!(
        [0, 1, 2].map(|member| names(&cluster, member)),
        ["A", "B", "C"].map(|it| json!([it]))
    );

    for member in 0..3 {
        cluster[member].write_config(cluster.config(member, &clustered()));
        cluster.restart(member);
    }
    cluster.wait_until_ready();
    eventually("all streams are adopted", || names(&cluster, 0) == json!(["A", "B", "C"]));
    for stream in ["A", "B", "C"] {
        assert_eq!(take_next(&mut cluster.client(0), stream), "next");
    }
}

#[test]
fn member_whose_stream_clashes_serves_alone_until_that_is_deleted() {
    let mut cluster = grow(lone_store("S"));
    let late = cluster.add_from(lone_store("S"), &clustered());
    let line = cluster[late].wait_for_log("JetStream serves only its own streams");
    assert!(line.contains(r#""S" (name)"#), "{line}");
    let mut client = cluster.client(late);
    client.ok("STREAM.PURGE.S", Value::Null);
    assert_eq!(payloads(&mut client, "S"), [""; 0]);
    let pulled =
        client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", &[], r#"{"batch":1,"expires":200000000}"#);
    assert_eq!(pulled.text(), "", "the cluster's stream must not answer");

    client.ok("STREAM.DELETE.S", Value::Null);
    cluster[late].wait_for_log("JetStream's streams are now the cluster's");
    assert_eq!(take_next(&mut client, "S"), "next");
}

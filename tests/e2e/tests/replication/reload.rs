//! A reload turns JetStream on and off on the servers of a cluster.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target, eventually};
use serde_json::json;

use crate::support::{payloads, three_members};

fn off() -> ExtraConfig {
    ExtraConfig::jetstream("enabled: false")
}

#[test]
fn servers_with_open_routes_found_a_cluster_when_reloads_turn_jetstream_on() {
    let mut cluster = JetStreamCluster::plan(Target::Tokio, 3);
    (0..3).for_each(|_| _ = cluster.add(&off()));
    for member in 0..3 {
        eventually("the routes are open", || cluster[member].get("/varz").json()["remotes"] == 2);
    }
    for member in 0..3 {
        cluster[member].reload(cluster.config(member, &ExtraConfig::default()));
    }
    cluster.wait_until_ready();
    cluster.create_stream("S", json!({}));
    assert_eq!(cluster.client(0).store("s.a", "text"), 1);
    cluster.wait_until_current("S");
}

#[test]
fn leader_that_is_turned_off_passes_requests_on_and_catches_up_when_turned_on() {
    let cluster = three_members();
    let member = cluster.create_stream("S", json!({}));
    let mut client = cluster.client(member);
    client.store("s.a", "before");

    cluster[member].reload(cluster.config(member, &off()));
    assert_eq!(cluster[member].get("/healthz").status, 200);
    client.store("s.a", "meanwhile");
    assert_ne!(cluster.leader("S"), member);

    cluster[member].reload(cluster.config(member, &ExtraConfig::default()));
    cluster.wait_until_ready();
    cluster.wait_until_current("S");
    cluster.move_leader("S", member);
    assert_eq!(payloads(&mut client, "S"), ["before", "meanwhile"]);
}

#[test]
fn server_that_is_turned_on_beside_a_cluster_joins_it() {
    let mut cluster = three_members();
    cluster.create_stream("S", json!({}));
    let new = cluster.add(&off());
    eventually("the routes are open", || cluster[new].get("/varz").json()["remotes"] == 3);
    cluster[new].reload(cluster.config(new, &ExtraConfig::default()));
    cluster.wait_until_ready();
    assert!(!cluster[new].log().contains("founds a cluster"), "{}", cluster[new].log());
    cluster.create_stream("WIDE", json!({"num_replicas": 4}));
}

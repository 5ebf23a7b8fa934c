//! The system account's requests about servers and accounts.

use natsd_e2e::{Api, Target, on_both_servers};
use serde_json::json;

use crate::support::*;

on_both_servers!(
    a_removed_server_is_replaced_in_its_streams,
    an_evacuated_server_stays_a_member,
    a_rescue_is_refused_while_there_is_a_leader,
    a_purge_deletes_the_streams_on_every_member,
);

fn a_removed_server_is_replaced_in_its_streams(target: Target) {
    let mut cluster = start(target, 4);
    cluster.create_stream("S", json!({}));
    cluster.client(0).store("s.x", "kept");
    let gone = holders(&cluster, "S")[0];
    cluster.stop(gone);
    let leader = meta_leader(&cluster);
    let mut system = system_client(&cluster, leader);
    let reply = system.call("SERVER.REMOVE", json!({"peer": "unknown"}));
    assert_error(&reply, 400, 10044, "server is not a member of the cluster");
    assert_eq!(system.error("SERVER.REMOVE", NO_BODY), 10003);

    let meta = || cluster[leader].get("/jsz").json()["meta_cluster"].clone();
    let replicas = meta()["replicas"].clone();
    let peer = replicas.as_array().unwrap().iter().find(|it| it["name"] == name(gone)).unwrap();
    let reply = system.call("SERVER.REMOVE", json!({"peer_id": peer["peer"]}));
    assert_success(&reply, "meta_server_remove");
    wait_for(meta, |meta| meta["cluster_size"] == 3 && members(meta) == cluster.running());
    wait_for(|| holders(&cluster, "S"), |holders| *holders == cluster.running());
    assert_eq!(cluster.wait_until_current("S")["state"]["messages"], 1);
}

fn an_evacuated_server_stays_a_member(target: Target) {
    let cluster = start(target, 4);
    let emptied = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    cluster.create_stream("S", json!({}));
    let mut client = cluster.client(0);
    client.store("one.x", "kept");
    client.store("s.x", "kept");
    let mut system = system_client(&cluster, 0);
    assert_eq!(system.error("SERVER.EVACUATE", json!({"peer": "unknown"})), 10044);
    let reply = system.call("SERVER.EVACUATE", json!({"peer": name(emptied)}));
    assert_success(&reply, "meta_server_evacuate");
    for stream in ["ONE", "S"] {
        wait_for(|| holders(&cluster, stream), |holders| !holders.contains(&emptied));
        assert_eq!(cluster.wait_until_current(stream)["state"]["messages"], 1);
    }
    let jsz = wait_for(|| cluster[emptied].get("/jsz").json(), |jsz| jsz["streams"] == 0);
    assert_eq!(jsz["meta_cluster"]["cluster_size"], 4);
}

fn a_rescue_is_refused_while_there_is_a_leader(target: Target) {
    let cluster = start(target, 3);
    let reply = system_client(&cluster, 0).call("META.RESCUE", json!({"quorum_needed": 1}));
    assert_eq!(reply["type"], "io.nats.jetstream.api.v1.meta_rescue_response");
    assert_eq!(reply["error"]["err_code"], 10224);
    assert_eq!(keys(&reply), "error server server_id type");
}

fn a_purge_deletes_the_streams_on_every_member(target: Target) {
    let cluster = start(target, 3);
    cluster.create_stream("S", json!({}));
    cluster.create_stream("ONE", json!({"num_replicas": 1}));
    assert_eq!(system_client(&cluster, 0).ok("ACCOUNT.PURGE.A", NO_BODY)["initiated"], true);
    for member in 0..3 {
        wait_for(|| cluster[member].get("/jsz").json(), |jsz| jsz["streams"] == 0);
    }
    assert_eq!(cluster.client(1).ok("STREAM.NAMES", NO_BODY)["total"], 0);
}

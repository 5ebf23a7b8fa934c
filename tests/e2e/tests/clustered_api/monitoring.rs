//! The monitoring reports of a cluster's members.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    jsz_counts_the_replicas_of_each_member,
    the_meta_group_is_in_jsz_varz_and_statsz,
    raftz_shows_the_groups,
    health_needs_a_meta_leader,
);

/// Starts three members with the replicated stream `S`, which has one message and one consumer.
/// Also returns the stream's leader.
fn start_with_stream(target: Target) -> (JetStreamCluster, usize) {
    let cluster = start(target, 3);
    let leader = cluster.create_stream("S", json!({"max_bytes": 1 << 20}));
    let mut client = cluster.client(0);
    assert_ok(create_consumer(&mut client, "S", "c", 0));
    client.store("s.x", "text");
    cluster.wait_until_current("S");
    (cluster, leader)
}

fn jsz_counts_the_replicas_of_each_member(target: Target) {
    let (cluster, leader) = start_with_stream(target);
    let info = cluster.wait_until_current("S");
    for member in 0..3 {
        let get = |query: &str| cluster[member].get(&format!("/jsz?acc=A&{query}")).json();
        let is_settled = |jsz: &Value| jsz["messages"] == 1 && jsz["consumers"] == 1;
        let jsz = wait_for(|| get("consumers=1&config=1&raft=1"), is_settled);
        assert_eq!((&jsz["streams"], &jsz["reserved_storage"]), (&json!(1), &json!(1 << 20)));
        assert_eq!(
            (&jsz["bytes"], &jsz["storage"]),
            (&info["state"]["bytes"], &info["state"]["bytes"])
        );
        // The Go server has a group for the consumer too.
        assert_eq!(jsz["ha_assets"], if target == Target::Reference { 3 } else { 2 });
        assert_eq!(jsz["streams_leader"].as_u64(), (member == leader).then_some(1));

        let stream = &jsz["account_details"][0]["stream_detail"][0];
        assert_eq!((&stream["name"], &stream["config"]["num_replicas"]), (&json!("S"), &json!(3)));
        assert_eq!(stream["state"], info["state"]);
        assert_eq!(stream["cluster"]["leader"], name(leader));
        assert_eq!(stream["stream_raft_group"], info["cluster"]["raft_group"]);
        // In natsd, consumers run only on their stream's leader.
        if member == leader {
            assert_eq!(keys(&stream["consumer_raft_groups"][0]), "name raft_group");
            assert_eq!(stream["consumer_detail"][0]["name"], "c");
            assert_eq!(stream["consumer_detail"][0]["cluster"]["name"], "c");
        }

        let led = get("streams=1&stream-leader-only=1");
        assert_eq!(
            led["account_details"][0]["stream_detail"].is_array(),
            member == leader,
            "{led}"
        );
    }
}

fn the_meta_group_is_in_jsz_varz_and_statsz(target: Target) {
    let cluster = start(target, 3);
    let leader = meta_leader(&cluster);
    let mut system = system_client(&cluster, 0);
    for member in 0..3 {
        let varz = cluster[member].get("/varz").json();
        let mut ask = |report: &str| {
            let subject =
                format!("$SYS.REQ.SERVER.{}.{report}", varz["server_id"].as_str().unwrap());
            system.request(&subject, &[], "").json()
        };
        for meta in [
            &cluster[member].get("/jsz").json()["meta_cluster"],
            &varz["jetstream"]["meta"],
            &ask("JSZ")["data"]["meta_cluster"],
            &ask("STATSZ")["statsz"]["jetstream"]["meta"],
        ] {
            assert_eq!(meta["leader"], name(leader), "{meta}");
            // A follower of the Go server gives the group's name in its statistics.
            assert!(meta["name"] == "c" || meta["name"] == "_meta_", "{meta}");
            assert_eq!(
                (&meta["cluster_size"], &meta["quorum_needed"]),
                (&json!(3), &json!(2)),
                "{meta}"
            );
            assert_eq!(meta["peer"].as_str().map(str::len), Some(8));
            // Only the leader knows how far the others are.
            assert!(member != leader || members(meta) == [0, 1, 2], "{meta}");
        }
    }
    for _ in 0..5 {
        let reply = system.request("$SYS.REQ.SERVER.PING.JSZ", &[], r#"{"leader_only":true}"#);
        assert_eq!(reply.json()["server"]["name"], name(leader));
    }
}

fn raftz_shows_the_groups(target: Target) {
    let (cluster, leader) = start_with_stream(target);
    let group = cluster.wait_until_current("S")["cluster"]["raft_group"].clone();
    let group = group.as_str().unwrap();
    let leader_id = &cluster[leader].get("/raftz?acc=A").json()["A"][group]["id"];
    for member in 0..3 {
        let raftz = cluster[member].get("/raftz").json();
        assert_eq!((keys(&raftz), keys(&raftz["SYS"])), ("SYS".into(), "_meta_".into()));
        assert_eq!(raftz["SYS"]["_meta_"]["size"], 3);

        let raftz = cluster[member].get(&format!("/raftz?acc=A&group={group}")).json();
        assert_eq!(keys(&raftz["A"]), group);
        let state = &raftz["A"][group];
        assert_eq!(state["state"], if member == leader { "LEADER" } else { "FOLLOWER" });
        assert_eq!((&state["size"], &state["quorum_needed"]), (&json!(3), &json!(2)));
        assert_eq!(state["leader"], *leader_id);
        for counter in ["term", "pterm", "pindex", "committed", "applied"] {
            assert!(state[counter].as_u64() > Some(0), "{counter} in {state}");
        }
        assert_eq!(state["peers"].as_object().unwrap().len(), 2, "{state}");
    }
    let id = cluster[leader].get("/varz").json()["server_id"].clone();
    let subject = format!("$SYS.REQ.SERVER.{}.RAFTZ", id.as_str().unwrap());
    let reply = system_client(&cluster, 0).request(&subject, &[], r#"{"account":"A"}"#).json();
    assert_eq!(reply["data"]["A"][group]["state"], "LEADER");
}

fn health_needs_a_meta_leader(target: Target) {
    let mut cluster = JetStreamCluster::plan(target, 3);
    let assert_unavailable = |cluster: &JetStreamCluster| {
        for page in ["/healthz", "/healthz?js-meta-only=true"] {
            let health = wait_for(|| cluster[0].get(page), |health| health.status == 503);
            let health: Value = serde_json::from_str(&health.body).unwrap();
            assert_eq!(
                (keys(&health), &health["status"]),
                ("error status".into(), &json!("unavailable"))
            );
        }
        for page in ["/healthz?js-server-only=true", "/healthz?js-enabled-only=true"] {
            assert_eq!(cluster[0].get(page).status, 200, "{page}");
        }
    };
    cluster.add(&ExtraConfig::default());
    assert_unavailable(&cluster);
    (1..3).for_each(|_| _ = cluster.add(&ExtraConfig::default()));
    cluster.wait_until_ready();
    cluster.create_stream("S", json!({}));
    for member in 0..3 {
        let page = "/healthz?account=$G&stream=S";
        wait_for(|| cluster[member].get(page), |health| health.status == 200);
    }
    (1..3).for_each(|member| cluster.kill(member));
    assert_unavailable(&cluster);
}

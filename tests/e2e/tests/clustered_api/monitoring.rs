//! The monitoring reports of a cluster's members.

use natsd_e2e::{Api, ExtraConfig, HttpResponse, JetStreamCluster, Target, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    jsz_counts_the_replicas_of_each_member,
    the_meta_group_is_in_jsz_varz_and_statsz,
    raftz_shows_the_groups,
    health_needs_a_meta_leader,
);
on_natsd!(health_and_metrics_show_a_stream_without_quorum, totals_follow_the_replicas);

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

/// The value of the sample whose name and labels are `series`.
fn metric(cluster: &JetStreamCluster, member: usize, series: &str) -> Option<u64> {
    let page = cluster[member].get("/metrics").body;
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

fn health_and_metrics_show_a_stream_without_quorum(target: Target) {
    let mut cluster = start_tagged(target, &[&["in"], &["in"], &[]], "");
    cluster.create_stream("SECRET", json!({"num_replicas": 2, "placement": {"tags": ["in"]}}));
    assert_ok(create_consumer(&mut cluster.client(0), "SECRET", "c", 0));
    cluster.move_leader("SECRET", 0);
    let labels = r#"account="A",stream="SECRET""#;
    for (member, series, value) in [
        (0, format!("nats_stream_is_leader{{{labels}}}"), 1),
        (1, format!("nats_stream_is_leader{{{labels}}}"), 0),
        (1, format!("nats_stream_consumers{{{labels}}}"), 1),
        (0, format!(r#"nats_stream_replica_current{{{labels},replica="n1"}}"#), 1),
        (0, format!(r#"nats_stream_replica_lag{{{labels},replica="n1"}}"#), 0),
        (0, "nats_jetstream_led_streams".into(), 1),
        (1, "nats_jetstream_followed_streams".into(), 1),
        (2, "nats_jetstream_streams".into(), 0),
        (2, "nats_jetstream_cluster_online_members".into(), 3),
        (meta_leader(&cluster), "nats_jetstream_meta_is_leader".into(), 1),
    ] {
        wait_for(
            || (&series, metric(&cluster, member, &series)),
            |(_, found)| *found == Some(value),
        );
    }
    for (member, consumer, status) in [(0, "c", 200), (1, "c", 200), (1, "x", 404), (2, "c", 404)] {
        let page = format!("/healthz?account=A&stream=SECRET&consumer={consumer}");
        wait_for(|| cluster[member].get(&page), |health| health.status == status);
    }

    cluster.kill(1);
    let is_down = |health: &HttpResponse| health.body.contains("streams that are not current: 1");
    let health = wait_for(|| cluster[0].get("/healthz"), is_down);
    assert!(health.status == 503 && !health.body.contains("SECRET"), "{health:?}");
    let named = wait_for(|| cluster[0].get("/healthz?account=A"), |it| it.body.contains("SECRET"));
    assert!(named.status == 503 && named.body.contains("no leader"), "{named:?}");
    for (member, page) in
        [(0, "/healthz?js-meta-only=1"), (2, "/healthz"), (2, "/healthz?account=A")]
    {
        wait_for(|| cluster[member].get(page), |health| health.status == 200);
    }
    assert_eq!(metric(&cluster, 0, "nats_jetstream_leaderless_streams"), Some(1));
    assert_eq!(metric(&cluster, 0, &format!("nats_stream_has_leader{{{labels}}}")), Some(0));
    assert_eq!(metric(&cluster, 0, "nats_jetstream_cluster_online_members"), Some(2));
    assert_eq!(metric(&cluster, 0, "nats_jetstream_cluster_members"), Some(3));

    cluster.restart(1);
    cluster.wait_until_ready();
    assert_eq!(metric(&cluster, 0, "nats_jetstream_leaderless_streams"), Some(0));
}

fn totals_follow_the_replicas(target: Target) {
    let (mut cluster, leader) = start_with_stream(target);
    let expect = |cluster: &JetStreamCluster, copies: u64| {
        let total = |field: &str| {
            let members = cluster.running().into_iter();
            members.map(|it| cluster[it].get("/jsz").json()[field].as_u64().unwrap()).sum::<u64>()
        };
        let totals = || ["streams", "consumers", "messages", "reserved_storage"].map(total);
        wait_for(totals, |totals| *totals == [copies, copies, copies, copies << 20]);
    };
    expect(&cluster, 3);
    cluster.wipe(leader);
    expect(&cluster, 2);
    cluster.restart(leader);
    cluster.wait_until_ready();
    assert_eq!(cluster[leader].get("/jsz").json()["messages"], 1, "healthy before it is current");
    expect(&cluster, 3);
    let mut client = cluster.client(0);
    for replicas in [1, 2] {
        assert_ok(update(
            &mut client,
            "S",
            json!({"num_replicas": replicas, "max_bytes": 1 << 20}),
        ));
        cluster.wait_until_current("S");
        expect(&cluster, replicas);
    }
    client.ok("STREAM.DELETE.S", NO_BODY);
    expect(&cluster, 0);
}

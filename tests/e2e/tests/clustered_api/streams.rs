//! The `cluster` field, and the replica counts of streams and consumers.

use natsd_e2e::{Api, JetStreamCluster, Target, error_code, on_both_servers};
use serde_json::json;

use crate::support::*;

on_both_servers!(
    info_lists_mirrors_as_alternates,
    info_names_the_leader_and_the_other_replicas,
    every_member_lists_and_guards_all_streams,
    replica_counts_are_checked,
    every_member_serves_direct_gets,
);

fn info_names_the_leader_and_the_other_replicas(target: Target) {
    let cluster = start(target, 3);
    let mut client = cluster.client(0);
    cluster.create_stream("S", json!({}));
    let group = &cluster.wait_until_current("S")["cluster"];
    let replicated = "leader leader_since name raft_group replicas system_account traffic_account";
    assert_eq!(keys(group), replicated);
    assert_eq!((&group["name"], &group["system_account"]), (&json!("c"), &json!(true)));
    assert_eq!(group["traffic_account"], "SYS");
    assert!(group["raft_group"].as_str().unwrap().starts_with("S-R3F-"), "{group}");
    assert_eq!(members(group), [0, 1, 2]);
    for peer in group["replicas"].as_array().unwrap() {
        assert_eq!(keys(peer), "active current name peer");
        let member = JetStreamCluster::index_of(&peer["name"]).unwrap();
        assert_eq!(peer["peer"], ["6DVFpukC", "fjFyEjc1", "44jzkV9D"][member]);
    }

    let created = assert_ok(create_consumer(&mut client, "S", "c", 0));
    assert_eq!(created["config"]["num_replicas"], 0);
    assert_eq!(members(&created["cluster"]), [0, 1, 2]);
    assert_eq!(keys(&client.ok("CONSUMER.INFO.S.c", NO_BODY)["cluster"]), replicated);
    let listed = client.ok("CONSUMER.LIST.S", NO_BODY);
    assert_eq!(members(&listed["consumers"][0]["cluster"]), [0, 1, 2]);

    let created = assert_ok(create(&mut client, "ONE", json!({"num_replicas": 1})));
    assert_eq!(keys(&created["cluster"]), "leader name");
    assert_eq!(client.ok("STREAM.INFO.ONE", NO_BODY)["cluster"], created["cluster"]);
    let consumer = assert_ok(create_consumer(&mut client, "ONE", "c", 0));
    assert_eq!(consumer["cluster"], created["cluster"]);

    let created =
        assert_ok(create(&mut client, "M", json!({"num_replicas": 2, "storage": "memory"})));
    assert_eq!(members(&created["cluster"]).len(), 2);
    assert!(created["cluster"]["raft_group"].as_str().unwrap().starts_with("S-R2M-"), "{created}");
}

fn every_member_lists_and_guards_all_streams(target: Target) {
    let cluster = start(target, 3);
    for (stream, replicas) in [("A", 1), ("B", 3), ("C", 1)] {
        cluster.create_stream(stream, json!({"num_replicas": replicas}));
    }
    for member in 0..3 {
        let mut client = cluster.client(member);
        assert_eq!(client.ok("STREAM.NAMES", NO_BODY)["streams"], json!(["A", "B", "C"]));
        assert_eq!(client.ok("STREAM.NAMES", json!({"subject": "c.x"}))["streams"], json!(["C"]));
        let list = client.ok("STREAM.LIST", json!({"offset": 1}));
        assert_eq!(keys(&list), "limit offset streams total type");
        assert_eq!(
            (&list["total"], &list["streams"][1]["config"]["name"]),
            (&json!(3), &json!("C"))
        );
        assert_eq!(members(&list["streams"][0]["cluster"]), [0, 1, 2]);

        assert_ok(create(&mut client, "B", json!({})));
        assert_eq!(error_code(&create(&mut client, "A", json!({}))), 10058);
        assert_eq!(error_code(&create(&mut client, "D", json!({"subjects": ["a.x"]}))), 10065);
        assert_eq!(error_code(&update(&mut client, "B", json!({"subjects": ["c.x"]}))), 10065);
        assert_eq!(error_code(&update(&mut client, "D", json!({}))), 10059);
        assert_eq!(client.error("STREAM.INFO.D", NO_BODY), 10059);
        assert_eq!(client.error("STREAM.DELETE.D", NO_BODY), 10059);
        assert_eq!(client.error("CONSUMER.INFO.D.c", NO_BODY), 10059);
        assert_eq!(client.error("CONSUMER.INFO.B.c", NO_BODY), 10014);
    }
}

fn replica_counts_are_checked(target: Target) {
    let cluster = start(target, 3);
    let mut client = cluster.client(0);
    cluster.create_stream("S", json!({}));
    let mut refused = |settings| create(&mut client, "X", settings);
    assert_error(&refused(json!({"num_replicas": 6})), 500, 10052, "maximum replicas is 5");
    assert_eq!(error_code(&refused(json!({"num_replicas": -1}))), 10133);
    assert_error(
        &refused(json!({"num_replicas": 4})),
        400,
        10005,
        "no suitable peers for placement",
    );
    let text = "async persist mode is not supported on replicated streams";
    assert_error(&refused(json!({"persist_mode": "async"})), 500, 10052, text);

    assert_eq!(error_code(&create_consumer(&mut client, "S", "c", 4)), 10126);
    assert_eq!(assert_ok(create_consumer(&mut client, "S", "c", 1))["config"]["num_replicas"], 1);
    for (stream, retention) in [("Q", "workqueue"), ("I", "interest")] {
        cluster.create_stream(stream, json!({"retention": retention}));
        let text = "consumer config replicas must match interest retention stream's replicas";
        assert_error(&create_consumer(&mut client, stream, "c", 1), 400, 10134, text);
        assert_ok(create_consumer(&mut client, stream, "c", 3));
    }
}

fn every_member_serves_direct_gets(target: Target) {
    let cluster = start(target, 4);
    cluster.create_stream("S", json!({"allow_direct": true}));
    cluster.client(0).store("s.x", "stored");
    cluster.wait_until_current("S");
    for member in 0..4 {
        let mut client = cluster.client(member);
        let get = || client.request("$JS.API.DIRECT.GET.S.s.x", &[], "");
        wait_for(get, |reply| reply.text() == "stored");
    }
}

fn info_lists_mirrors_as_alternates(target: Target) {
    let cluster = start(target, 3);
    let mut client = cluster.client(0);
    cluster.create_stream("S", json!({}));
    cluster.create_stream("M", json!({"num_replicas": 1, "mirror": {"name": "S"}}));
    let mut alternates = |stream: &str| {
        client.ok(&format!("STREAM.INFO.{stream}"), NO_BODY)["alternates"].as_array().cloned()
    };
    assert_eq!(alternates("M"), None);
    let mut found = wait_for(|| alternates("S"), Option::is_some).unwrap();
    found.sort_by_key(|it| it["name"].to_string());
    assert_eq!(found, ["M", "S"].map(|name| json!({"name": name, "cluster": "c"})));
    cluster.client(0).ok("STREAM.DELETE.M", NO_BODY);
    wait_for(|| alternates("S"), Option::is_none);
}

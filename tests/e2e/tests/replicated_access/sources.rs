//! Mirrors and sources whose origin is on another member, in another account or behind a leaf.

use natsd_e2e::{
    Api, ExtraConfig, JetStreamCluster, RetryingClient, Target, eventually, on_both_servers,
};
use serde_json::json;

use crate::{MEMBERS, start_hub, start_leaf};

on_both_servers!(
    copies_follow_an_origin_on_another_member,
    copies_have_each_message_once_after_changes_of_leader,
    cluster_and_leaf_mirror_each_other,
    mirror_follows_an_origin_in_another_account,
);

/// Waits until `stream` has `count` messages, and asserts that their payloads count from 1.
#[track_caller]
fn assert_copied(client: &mut RetryingClient, stream: &str, count: u64) {
    let mut stored =
        || client.ok(&format!("STREAM.INFO.{stream}"), json!({}))["state"]["messages"].as_u64();
    eventually(&format!("{stream} has {count} messages"), || stored() >= Some(count));
    assert_eq!(stored(), Some(count));
    for seq in 1..=count {
        let found = client.ok(&format!("STREAM.MSG.GET.{stream}"), json!({"seq": seq}));
        let expected = data_encoding::BASE64.encode(seq.to_string().as_bytes());
        assert_eq!(found["message"]["data"], expected, "{stream}");
    }
}

fn store(client: &mut RetryingClient, subject: &str, numbers: impl Iterator<Item = u64>) {
    for number in numbers {
        assert_eq!(client.store(subject, number.to_string()), number);
    }
}

fn copies_follow_an_origin_on_another_member(target: Target) {
    let tagged = |member| ExtraConfig::top_level(format!("server_tags: [t{member}]"));
    let cluster = JetStreamCluster::start_with(target, 3, tagged);
    let on = |member: usize| json!({"tags": [format!("t{member}")]});
    let origin = json!({"name": "S"});
    let streams = [
        ("S", json!({"num_replicas": 1, "placement": on(0), "allow_direct": true})),
        (
            "M",
            json!({"num_replicas": 1, "placement": on(1), "mirror": origin, "mirror_direct": true}),
        ),
        ("C", json!({"num_replicas": 1, "placement": on(2), "sources": [origin]})),
    ];
    for (member, (name, settings)) in streams.into_iter().enumerate() {
        assert_eq!(cluster.create_stream(name, settings), member);
    }
    let mut client = cluster.client(2);
    store(&mut client, "s.a", 1..=5);
    for copy in ["M", "C"] {
        assert_copied(&mut client, copy, 5);
    }
    for member in MEMBERS {
        let mut client = cluster[member].client();
        for _ in 0..10 {
            assert_eq!(client.request("$JS.API.DIRECT.GET.S", r#"{"seq":2}"#).text(), "2");
        }
    }
}

fn copies_have_each_message_once_after_changes_of_leader(target: Target) {
    let cluster = JetStreamCluster::start(target, 3);
    cluster.create_stream("S", json!({}));
    cluster.create_stream("M", json!({"mirror": {"name": "S"}}));
    cluster.create_stream("C", json!({"sources": [{"name": "S"}]}));
    let mut client = cluster.client(0);
    for (round, moved) in (0..).zip([&[][..], &["M", "C"], &["S"], &["S", "M", "C"]]) {
        for stream in moved {
            cluster.move_leader(stream, (cluster.leader(stream) + 1) % MEMBERS.len());
        }
        store(&mut client, "s.a", round * 3 + 1..=round * 3 + 3);
        for copy in ["M", "C"] {
            assert_copied(&mut client, copy, round * 3 + 3);
        }
    }
}

fn cluster_and_leaf_mirror_each_other(target: Target) {
    let cluster = start_hub(target, "");
    let leaf = start_leaf(target, &cluster[0], "", "jetstream { store_dir: data, domain: edge }");
    let (mut hub, mut edge) = (cluster.client(1), RetryingClient::new(leaf.client()));
    let mirror =
        |name, domain| json!({"name": name, "external": {"api": format!("$JS.{domain}.API")}});
    edge.ok("STREAM.CREATE.E", json!({"name": "E", "subjects": ["e.>"]}));
    cluster.create_stream("S", json!({}));
    cluster.create_stream("FROM_EDGE", json!({"mirror": mirror("E", "edge")}));
    for stream in ["S", "FROM_EDGE"] {
        cluster.move_leader(stream, 2);
    }
    edge.ok("STREAM.CREATE.FROM_HUB", json!({"name": "FROM_HUB", "mirror": mirror("S", "hub")}));
    store(&mut hub, "s.a", 1..=3);
    store(&mut edge, "e.a", 1..=3);
    assert_copied(&mut hub, "FROM_EDGE", 3);
    assert_copied(&mut edge, "FROM_HUB", 3);
}

fn mirror_follows_an_origin_in_another_account(target: Target) {
    let accounts = r#"accounts {
        A { jetstream: enabled, users: [{user: a, password: p}]
            exports: [{service: "$JS.API.CONSUMER.>", response_type: stream}, {service: "$JS.FC.>"},
                      {stream: "out.>"}] }
        B { jetstream: enabled, users: [{user: b, password: p}]
            imports: [{service: {account: A, subject: "$JS.API.CONSUMER.>"}, to: "a.API.CONSUMER.>"},
                      {service: {account: A, subject: "$JS.FC.>"}},
                      {stream: {account: A, subject: "out.>"}}] }
    }
    no_auth_user: a"#;
    let tagged = |member| ExtraConfig::top_level(format!("server_tags: [t{member}]\n{accounts}"));
    let cluster = JetStreamCluster::start_with(target, 3, tagged);
    cluster.create_stream("S", json!({}));
    store(&mut cluster.client(0), "s.a", 1..=3);
    let mut importer = RetryingClient::new(cluster[0].log_in("b", "p"));
    for member in MEMBERS {
        let name = format!("M{member}");
        let mirror = json!({"name": "S", "external": {"api": "a.API", "deliver": "out"}});
        let config =
            json!({"name": name, "mirror": mirror, "placement": {"tags": [format!("t{member}")]}});
        importer.ok(&format!("STREAM.CREATE.{name}"), config);
        assert_copied(&mut importer, &name, 3);
    }
}

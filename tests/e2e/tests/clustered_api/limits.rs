//! An account's usage and limits, which span the cluster.

use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{
    Api, ExtraConfig, JetStreamCluster, RetryingClient, Target, error_code, on_both_servers,
};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    plain_limits_count_every_replica,
    bytes_on_other_members_count_against_the_limit,
    a_tier_counts_one_copy_of_its_own_streams,
);
on_natsd!(a_stream_is_not_counted_twice_when_its_leader_changes, a_full_follower_stops_publishes);

fn start_limited(target: Target, limits: &str) -> JetStreamCluster {
    let accounts = format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{user: a, password: p}}] }} }}
        no_auth_user: a"
    );
    JetStreamCluster::start_with(target, 3, |_| ExtraConfig::top_level(&accounts))
}

fn sized(replicas: usize, megabytes: u64) -> Value {
    json!({"num_replicas": replicas, "max_bytes": megabytes << 20})
}

fn plain_limits_count_every_replica(target: Target) {
    let cluster = start_limited(target, "max_file: 100MB, max_streams: 2");
    cluster.create_stream("S", sized(3, 20));
    let mut client = cluster.client(1);
    assert_eq!(error_code(&create(&mut client, "X", sized(3, 20))), 10047);
    assert_eq!(error_code(&update(&mut client, "S", sized(3, 40))), 10047);
    cluster.create_stream("ONE", sized(1, 20));
    assert_eq!(error_code(&update(&mut client, "ONE", sized(3, 20))), 10047);
    assert_eq!(error_code(&create(&mut client, "X", sized(1, 1))), 10027);

    assert_ok(create_consumer(&mut client, "S", "c", 0));
    assert_ok(create_consumer(&mut client, "ONE", "c", 0));
    client.store("s.x", [0; 1000]);
    client.store("one.x", [0; 100]);
    let mut bytes = |subject| client.ok(subject, NO_BODY)["state"]["bytes"].as_u64().unwrap();
    let used = 3 * bytes("STREAM.INFO.S") + bytes("STREAM.INFO.ONE");
    for member in 0..3 {
        let mut client = cluster.client(member);
        let is_settled = |info: &Value| info["storage"] == used && info["consumers"] == 2;
        let info = wait_for(|| client.ok("INFO", NO_BODY), is_settled);
        assert_eq!((&info["streams"], &info["reserved_storage"]), (&json!(2), &json!(40 << 20)));
    }
}

fn bytes_on_other_members_count_against_the_limit(target: Target) {
    let cluster = start_limited(target, "max_file: 100000");
    cluster.create_stream("S", json!({}));
    let owner = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    let mut client = cluster.client(owner);
    client.store("s.x", [0; 30_000]);
    for member in 0..3 {
        let mut client = cluster.client(member);
        wait_for(|| client.ok("INFO", NO_BODY), |info| info["storage"].as_u64() > Some(90_000));
    }
    assert_eq!(error_code(&client.request("one.x", &[], [0; 20_000]).json()), 10002);
    assert_eq!(error_code(&client.request("s.x", &[], [0; 5000]).json()), 10002);
    assert_eq!(client.store("one.x", [0; 5000]), 1);
}

fn a_tier_counts_one_copy_of_its_own_streams(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let tier = |streams| json!({"disk_storage": 50 << 20, "streams": streams, "consumer": -1});
    let limits = json!({"tiered_limits": {"R1": tier(1), "R3": tier(2)}});
    let jwt = operator.account(&account, json!({"nats": {"limits": limits}}));
    let extra = ExtraConfig::top_level(operator.config("MEMORY", &[jwt]));
    let mut cluster = JetStreamCluster::plan(target, 3);
    (0..3).for_each(|_| _ = cluster.add(&extra));
    let user = KeyPair::new_user().public_key();
    let jwt = user_jwt(&account, &user, json!({"nats": {"bearer_token": true}}));
    let login = json!({"verbose": false, "headers": true, "no_responders": true, "jwt": jwt});
    let mut client = RetryingClient::new(cluster[0].dial().handshake(&login.to_string()));

    let is_placed = |reply: &Value| reply["error"]["err_code"] != 10005;
    assert_ok(wait_for(|| create(&mut client, "S", sized(3, 40)), is_placed));
    assert_eq!(error_code(&create(&mut client, "X", sized(3, 20))), 10047);
    assert_ok(create(&mut client, "ONE", sized(1, 40)));
    assert_eq!(error_code(&create(&mut client, "X", sized(1, 1))), 10027);
    let text = "no JetStream default or applicable tiered limit present";
    assert_error(&create(&mut client, "X", sized(2, 1)), 400, 10120, text);
    assert_ok(create(&mut client, "T", sized(3, 5)));

    assert_ok(create_consumer(&mut client, "S", "c", 0));
    client.store("s.x", [0; 1000]);
    let bytes = client.ok("STREAM.INFO.S", NO_BODY)["state"]["bytes"].as_u64().unwrap();
    let is_settled = |info: &Value| info["storage"] == 3 * bytes && info["consumers"] == 1;
    let info = wait_for(|| client.ok("INFO", NO_BODY), is_settled);
    let usage = |tier: &str| {
        ["streams", "consumers", "storage", "reserved_storage"]
            .map(|field| info["tiers"][tier][field].as_u64().unwrap())
    };
    assert_eq!(usage("R1"), [1, 0, 0, 40 << 20]);
    assert_eq!(usage("R3"), [2, 1, 3 * bytes, 45 << 20]);
    assert_eq!(info["streams"], 3);
}

fn a_stream_is_not_counted_twice_when_its_leader_changes(target: Target) {
    let cluster = start_limited(target, "max_file: 100000");
    let first = cluster.create_stream("S", json!({}));
    let mut client = cluster.client(0);
    client.store("s.x", [0; 30_000]);
    for round in 1..=6 {
        cluster.wait_until_current("S");
        cluster.move_leader("S", (first + round) % 3);
        assert_eq!(client.store("s.x", ""), 1 + round as u64);
        assert_eq!(error_code(&client.request("s.x", &[], [0; 5000]).json()), 10002);
    }
}

fn a_full_follower_stops_publishes(target: Target) {
    let cluster = JetStreamCluster::start_with(target, 3, |member| {
        ExtraConfig::jetstream(if member == 2 { "max_file_store: 10000" } else { "" })
    });
    cluster.create_stream("S", json!({}));
    cluster.move_leader("S", 0);
    let mut client = cluster.client(0);
    client.store("s.x", [0; 20_000]);
    let mut publish = || client.request("s.x", &[], "").json()["error"]["err_code"].clone();
    wait_for(&mut publish, |code| *code == 10023);
    cluster.client(0).ok("STREAM.PURGE.S", NO_BODY);
    wait_for(publish, Value::is_null);
}

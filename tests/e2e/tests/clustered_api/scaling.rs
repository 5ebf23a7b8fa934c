//! Changes of the servers that have a stream.

use natsd_e2e::{Api, JetStreamCluster, Target, error_code, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    a_scale_under_way_blocks_a_move,
    a_stream_scales_up_and_down,
    a_new_placement_moves_a_stream,
    a_move_under_way_blocks_others_and_can_be_cancelled,
    a_peer_is_replaced,
    the_system_account_moves_a_stream_off_a_server,
);

/// Checks that the stream `S` has exactly the message that `start_with_message` stored.
#[track_caller]
fn assert_message_kept(cluster: &JetStreamCluster) {
    let mut client = cluster.client(0);
    assert_eq!(client.ok("STREAM.MSG.GET.S", json!({"seq": 1}))["message"]["data"], "a2VwdA==");
    assert_eq!(client.ok("STREAM.INFO.S", NO_BODY)["state"]["messages"], 1);
}

/// Starts four members, of which two have the tag `old` and two `new`, and stores a message in `S`.
fn start_with_message(target: Target, settings: Value) -> JetStreamCluster {
    let cluster = start_tagged(target, &[&["old"], &["old"], &["new"], &["new"]], "");
    cluster.create_stream("S", settings);
    cluster.client(0).store("s.x", "kept");
    cluster
}

fn tagged(replicas: usize, tag: &str) -> Value {
    json!({"num_replicas": replicas, "placement": {"tags": [tag]}})
}

fn a_stream_scales_up_and_down(target: Target) {
    let cluster = start_with_message(target, json!({"num_replicas": 1}));
    let mut client = cluster.client(0);
    assert_ok(create_consumer(&mut client, "S", "c", 0));
    for replicas in [3, 4, 2, 1] {
        let reply = assert_ok(update(&mut client, "S", json!({"num_replicas": replicas})));
        assert_eq!(reply["config"]["num_replicas"], replicas);
        let group = &cluster.wait_until_current("S")["cluster"];
        assert_eq!(members(group).len(), replicas);
        assert_eq!(group["raft_group"].is_null(), replicas == 1, "{group}");
        assert_message_kept(&cluster);
        let consumer = || client.call("CONSUMER.INFO.S.c", NO_BODY);
        wait_for(consumer, |it| {
            members(&it["cluster"]) == members(group) && it["num_pending"] == 1
        });
    }
    assert_eq!(error_code(&update(&mut client, "S", json!({"num_replicas": 5}))), 10005);
}

fn a_new_placement_moves_a_stream(target: Target) {
    let cluster = start_with_message(target, tagged(2, "old"));
    let mut client = cluster.client(0);
    let text = "can not move and scale a stream in a single update";
    assert_error(&update(&mut client, "S", tagged(1, "new")), 400, 10123, text);
    assert_eq!(error_code(&update(&mut client, "S", tagged(2, "none"))), 10005);
    assert_ok(update(&mut client, "S", tagged(2, "new")));
    wait_for(|| holders(&cluster, "S"), |holders| *holders == [2, 3]);
    assert_message_kept(&cluster);
    for member in [0, 1] {
        wait_for(
            || cluster[member].get("/jsz").json(),
            |jsz| jsz["streams"] == 0 && jsz["bytes"] == 0,
        );
    }
}

fn a_move_under_way_blocks_others_and_can_be_cancelled(target: Target) {
    let tags: [&[&str]; 5] = [&["old"], &["old", "other"], &["new"], &["new"], &["old", "new"]];
    let mut cluster = start_tagged(target, &tags, "");
    cluster.create_stream("S", tagged(3, "old"));
    let mut client = cluster.client(0);
    client.store("s.x", "kept");
    let text = "stream reconfiguration not in progress";
    assert_error(&client.call("STREAM.CANCEL_MOVE.S", NO_BODY), 400, 10129, text);

    // The move cannot finish while one of its targets is away.
    cluster.stop(3);
    meta_leader(&cluster);
    assert_ok(update(&mut client, "S", tagged(3, "new")));
    let info = || client.ok("STREAM.INFO.S", NO_BODY)["cluster"]["desired"].clone();
    let desired = wait_for(info, Value::is_object);
    assert_eq!((members(&desired), &desired["name"]), (vec![2, 3, 4], &json!("c")));
    assert_eq!(desired["origin"], json!({"replicas": 3, "placement": {"tags": ["old"]}}));
    assert!(desired["created"].is_string(), "{desired}");
    for settings in [tagged(3, "other"), tagged(2, "new")] {
        let text = "stream move already in progress";
        assert_error(&update(&mut client, "S", settings), 400, 10124, text);
    }

    assert_ok(client.call("STREAM.CANCEL_MOVE.S", NO_BODY));
    wait_for(|| holders(&cluster, "S"), |holders| *holders == [0, 1, 4]);
    assert_eq!(client.ok("STREAM.INFO.S", NO_BODY)["config"]["placement"]["tags"], json!(["old"]));
    assert_message_kept(&cluster);
}

fn a_peer_is_replaced(target: Target) {
    let cluster = start_with_message(target, json!({}));
    let mut client = cluster.client(0);
    for (verb, field) in [("REMOVE", "name"), ("REMOVE", "peer"), ("EVACUATE", "name")] {
        let subject = format!("STREAM.PEER.{verb}.S");
        let group = &cluster.wait_until_current("S")["cluster"];
        let outsider = (0..4).find(|member| !members(group).contains(member)).unwrap();
        let reply = client.call(&subject, json!({"peer": name(outsider)}));
        assert_error(&reply, 400, 10040, "peer not a member");
        assert_eq!(client.error(&subject, NO_BODY), 10003);

        let schema = format!("stream_{}_peer", verb.to_lowercase());
        let peer = &group["replicas"][0];
        assert_success(&client.call(&subject, json!({"peer": peer[field]})), &schema);
        let removed = JetStreamCluster::index_of(&peer["name"]).unwrap();
        wait_for(|| holders(&cluster, "S"), |holders| !holders.contains(&removed));
        assert_message_kept(&cluster);
    }

    cluster.create_stream("ALL", json!({"num_replicas": 4}));
    let reply = client.call("STREAM.PEER.REMOVE.ALL", json!({"peer": "n1"}));
    assert_error(&reply, 503, 10075, "peer remap failed");
    assert_eq!(holders(&cluster, "ALL"), [0, 1, 2, 3]);

    let first = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    client.store("one.x", "kept");
    client.ok("STREAM.PEER.EVACUATE.ONE", json!({"peer": name(first)}));
    wait_for(|| holders(&cluster, "ONE"), |holders| *holders != [first]);
    assert_eq!(client.ok("STREAM.INFO.ONE", NO_BODY)["state"]["messages"], 1);
}

fn the_system_account_moves_a_stream_off_a_server(target: Target) {
    let cluster = start_with_message(target, json!({}));
    let mut system = system_client(&cluster, 0);
    assert_eq!(system.error("ACCOUNT.STREAM.CANCEL_MOVE.A.S", NO_BODY), 10129);
    assert_eq!(system.error("ACCOUNT.STREAM.MOVE.A.NONE", json!({"server": "n0"})), 10059);
    assert_eq!(system.error("ACCOUNT.STREAM.MOVE.A.S", json!({"server": "unknown"})), 10044);
    assert_eq!(system.error("ACCOUNT.STREAM.MOVE.A.S", json!({"tags": ["unknown"]})), 10005);
    let from = holders(&cluster, "S")[0];
    let reply = system.ok("ACCOUNT.STREAM.MOVE.A.S", json!({"server": name(from)}));
    assert_eq!(reply["type"], "io.nats.jetstream.api.v1.stream_update_response");
    assert_eq!(reply["config"]["name"], "S");
    wait_for(|| holders(&cluster, "S"), |holders| !holders.contains(&from));
    assert_message_kept(&cluster);
}

fn a_scale_under_way_blocks_a_move(target: Target) {
    let mut cluster = start_tagged(target, &[&["old"], &["old"], &[]], "");
    cluster.create_stream("S", tagged(2, "old"));
    cluster.stop(2);
    meta_leader(&cluster);
    let mut client = cluster.client(0);
    assert_ok(update(&mut client, "S", json!({})));
    let text = "stream reconfiguration already in progress";
    assert_error(&update(&mut client, "S", tagged(3, "old")), 400, 10226, text);
    cluster.restart(2);
    assert_eq!(holders(&cluster, "S"), [0, 1, 2]);
}

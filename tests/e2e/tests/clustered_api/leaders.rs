//! Step-downs of the leaders of streams, consumers and the meta group.

use std::time::Instant;

use natsd_e2e::{Api, JetStreamCluster, Target, WAIT_TIMEOUT, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    a_stream_leader_steps_down,
    a_consumer_leader_steps_down_and_ends_waiting_pulls,
    only_the_system_account_moves_the_meta_leader,
);

fn preferring(server: &str) -> Value {
    json!({"placement": {"preferred": server}})
}

fn a_stream_leader_steps_down(target: Target) {
    const STEP_DOWN: &str = "STREAM.LEADER.STEPDOWN.S";
    let cluster = start_tagged(target, &[&["t0"], &["t1"], &["t2"]], "");
    let mut client = cluster.client(0);
    let first = cluster.create_stream("S", json!({}));
    cluster.wait_until_current("S");
    for unfit in
        [preferring("unknown"), preferring(&name(first)), json!({"placement": {"tags": ["x"]}})]
    {
        assert_eq!(client.error(STEP_DOWN, unfit), 10005);
    }
    assert_success(&client.call(STEP_DOWN, NO_BODY), "stream_leader_stepdown");
    wait_for(|| cluster.leader("S"), |&leader| leader != first);

    cluster.wait_until_current("S");
    client.ok(STEP_DOWN, preferring(&name(first)));
    wait_for(|| cluster.leader("S"), |&leader| leader == first);

    cluster.wait_until_current("S");
    let next = (first + 1) % 3;
    client.ok(STEP_DOWN, json!({"placement": {"cluster": "c", "tags": [format!("t{next}")]}}));
    wait_for(|| cluster.leader("S"), |&leader| leader == next);

    let only = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    assert_success(&client.call("STREAM.LEADER.STEPDOWN.ONE", NO_BODY), "stream_leader_stepdown");
    assert_eq!(cluster.leader("ONE"), only);
    assert_eq!(client.error("STREAM.LEADER.STEPDOWN.NONE", NO_BODY), 10059);
}

fn a_consumer_leader_steps_down_and_ends_waiting_pulls(target: Target) {
    let cluster = start(target, 3);
    let mut client = cluster.client(0);
    cluster.create_stream("S", json!({}));
    assert_ok(create_consumer(&mut client, "S", "c", 0));
    assert_eq!(client.error("CONSUMER.LEADER.STEPDOWN.S.none", NO_BODY), 10014);

    let mut puller = cluster[0].client();
    puller.subscribe("inbox 1");
    puller.publish("$JS.API.CONSUMER.MSG.NEXT.S.c inbox", r#"{"batch":1}"#);
    let before =
        wait_for(|| client.ok("CONSUMER.INFO.S.c", NO_BODY), |info| info["num_waiting"] == 1);
    let reply = client.call("CONSUMER.LEADER.STEPDOWN.S.c", NO_BODY);
    assert_success(&reply, "consumer_leader_stepdown");
    let status = puller.message_before(Instant::now() + WAIT_TIMEOUT).unwrap();
    assert!(status.headers.starts_with("NATS/1.0 409 Leadership Change"), "{status:?}");
    let leader = |info: &Value| JetStreamCluster::index_of(&info["cluster"]["leader"]);
    let moved = |info: &Value| leader(info).is_some() && leader(info) != leader(&before);
    wait_for(|| client.call("CONSUMER.INFO.S.c", NO_BODY), moved);
}

fn only_the_system_account_moves_the_meta_leader(target: Target) {
    let cluster = start(target, 3);
    let first = meta_leader(&cluster);
    let reply = cluster.client(0).try_request("$JS.API.META.LEADER.STEPDOWN", &[], "");
    assert!(reply.is_none(), "{reply:?}");
    assert_eq!(meta_leader(&cluster), first);

    let mut system = system_client(&cluster, 0);
    assert_eq!(system.error("META.LEADER.STEPDOWN", preferring("unknown")), 10005);
    assert_success(&system.call("META.LEADER.STEPDOWN", NO_BODY), "meta_leader_stepdown");
    wait_for(|| meta_leader(&cluster), |&leader| leader != first);
    cluster.wait_until_ready();
    system.ok("META.LEADER.STEPDOWN", preferring(&name(first)));
    wait_for(|| meta_leader(&cluster), |&leader| leader == first);
}

//! A member without a majority promises nothing, and answers no read with old data.

use std::time::{Duration, Instant};

use natsd_e2e::{Api, Client, JetStreamCluster, Message, eventually};
use serde_json::{Value, json};

use crate::support::{contents, create_consumer, state, three_members};

/// The replies that reach `client` until a member has surely noticed that it has no majority.
fn replies(client: &mut Client) -> Vec<Message> {
    let deadline = Instant::now() + Duration::from_millis(2500);
    std::iter::from_fn(|| client.message_before(deadline)).collect()
}

fn is_refusal(reply: &Message) -> bool {
    let json = serde_json::from_slice(&reply.payload).unwrap_or(Value::Null);
    reply.headers.starts_with("NATS/1.0 ") || json["error"].is_object()
}

fn minority_acknowledges_nothing(
    lose: fn(&mut JetStreamCluster, usize),
    regain: fn(&mut JetStreamCluster, usize),
) {
    let mut cluster = three_members();
    let leader = cluster.create_stream("S", json!({"allow_direct": true}));
    let mut retrying = cluster.client(leader);
    create_consumer(&mut retrying, "S");
    retrying.store("s.a", "first");
    retrying.store("s.a", "second");
    let delivery = retrying.request("$JS.API.CONSUMER.MSG.NEXT.S.c", &[], "1");
    let mut client = cluster[leader].client();
    client.subscribe("reply.* 1");

    let followers = cluster.others(leader);
    followers.iter().for_each(|&member| lose(&mut cluster, member));
    client.publish("s.a reply.publish", "unknown");
    client.publish(&format!("{} reply.ack", delivery.reply.unwrap()), "+ACK");
    client.publish("$JS.API.CONSUMER.MSG.NEXT.S.c reply.pull", "1");
    client.publish("$JS.API.DIRECT.GET.S.s.a reply.direct", "");
    client.publish("$JS.API.STREAM.MSG.GET.S reply.get", r#"{"seq":1}"#);
    client.publish("$JS.API.STREAM.CREATE.T reply.create", r#"{"name":"T"}"#);
    for reply in replies(&mut client) {
        assert!(is_refusal(&reply), "{reply:?}");
    }
    eventually("the member is unhealthy", || cluster[leader].get("/healthz").status == 503);

    regain(&mut cluster, followers[0]);
    let seq = retrying.store("s.a", "last");
    // The publish that was not acknowledged may have been stored.
    let mut stored = contents(&mut retrying, "S");
    stored.retain(|(_, payload)| payload != "unknown");
    assert_eq!(stored, [(1, "first".into()), (2, "second".into()), (seq, "last".into())]);
}

#[test]
fn leader_whose_followers_are_killed_acknowledges_nothing() {
    minority_acknowledges_nothing(JetStreamCluster::kill, JetStreamCluster::restart);
}

#[test]
fn leader_whose_followers_are_frozen_acknowledges_nothing() {
    minority_acknowledges_nothing(JetStreamCluster::pause, JetStreamCluster::resume);
}

#[test]
fn leader_that_was_replaced_while_frozen_gives_no_old_value_and_no_used_sequence() {
    let mut cluster = three_members();
    let leader = cluster.create_stream("S", json!({"allow_direct": true}));
    let mut writer = cluster.client(cluster.follower("S"));
    writer.store("s.key", "old");
    let mut client = cluster[leader].client();
    client.subscribe("reply.* 1");

    cluster.pause(leader);
    assert_eq!(writer.store("s.key", "new"), 2);
    client.publish("$JS.API.DIRECT.GET.S.s.key reply.get", "");
    client.publish_with("s.key reply.put", &[("Nats-Expected-Last-Sequence", "1")], "stale");
    cluster.resume(leader);
    for reply in replies(&mut client) {
        assert!(is_refusal(&reply) || reply.text() == "new", "{reply:?}");
    }
    cluster.move_leader("S", leader);
    assert_eq!(contents(&mut writer, "S"), [(1, "old".into()), (2, "new".into())]);
}

#[test]
fn wiped_member_does_not_elect_a_member_that_missed_messages() {
    let mut cluster = three_members();
    cluster.create_stream("S", json!({}));
    cluster.wait_until_current("S");
    cluster.kill(2);
    cluster.client(0).store("s.a", "only on n0 and n1");
    cluster.kill(0);
    cluster.wipe(1);
    cluster.restart(1);
    cluster.restart(2);

    let mut client = cluster[2].client();
    client.subscribe("reply 1");
    let deadline = Instant::now() + Duration::from_millis(2500);
    while Instant::now() < deadline {
        client.publish("s.a reply", "too early");
        let wait = Instant::now() + Duration::from_millis(100);
        while let Some(reply) = client.message_before(wait) {
            assert!(is_refusal(&reply), "{reply:?}");
        }
    }

    cluster.restart(0);
    cluster.wait_until_current("S");
    cluster.move_leader("S", 1);
    assert_eq!(contents(&mut cluster.client(2), "S")[0], (1, "only on n0 and n1".into()));
}

#[test]
fn stream_with_one_replica_is_usable_from_every_member_and_survives_a_restart() {
    let mut cluster = three_members();
    let host = cluster.create_stream("S", json!({"num_replicas": 1}));
    for member in 0..3 {
        assert_eq!(cluster.client(member).store("s.a", ""), member as u64 + 1);
    }
    let mut client = cluster.client(cluster.others(host)[0]);
    cluster.restart(host);
    assert_eq!(client.store("s.a", ""), 4);
    assert_eq!(state(&mut client, "S")["messages"], 4);
    assert_eq!(client.error("STREAM.CREATE.T", json!({"name": "T", "subjects": ["s.*"]})), 10065);
}

//! The advisories about leaders and quorums.

use std::time::Instant;

use natsd_e2e::{Api, Client, JetStreamCluster, Target, WAIT_TIMEOUT, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(elections_are_announced, a_lost_quorum_is_announced);
on_natsd!(a_removed_server_says_so);

/// A connection of `user` that gets the advisories on `subject`, from every member.
fn listen(cluster: &JetStreamCluster, member: usize, user: &str, subject: &str) -> Client {
    let mut listener = cluster[member].log_in(user, "p");
    listener.subscribe(&format!("$JS.EVENT.ADVISORY.{subject} 1"));
    // Interest crosses a route in order, so a member that knows of `ready` knows of the advisories.
    let ready = format!("ready.{subject}");
    listener.subscribe(&format!("{ready} 2"));
    for other in cluster.others(member) {
        let mut sender = cluster[other].log_in(user, "p");
        let probe = || {
            sender.publish(&ready, name(other));
            listener.message_before(Instant::now() + std::time::Duration::from_millis(100))
        };
        wait_for(probe, |it| it.as_ref().is_some_and(|it| it.text() == name(other)));
    }
    listener
}

/// The next advisory, which must have this `schema` and these `fields` beside the usual ones.
#[track_caller]
fn next(listener: &mut Client, schema: &str, fields: &str) -> Value {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    let mut messages = std::iter::from_fn(|| listener.message_before(deadline));
    let mut event = messages.find(|message| message.sid == "1").expect("an advisory").json();
    let mut take = |key| event.as_object_mut().unwrap().remove(key).unwrap();
    assert_eq!(take("type"), format!("io.nats.jetstream.advisory.v1.{schema}"));
    assert!(take("id").is_string() && take("timestamp").is_string());
    assert_eq!(keys(&event), fields);
    event
}

fn replicas(event: &Value) -> Vec<usize> {
    members(&json!({"replicas": event["replicas"]}))
}

fn elections_are_announced(target: Target) {
    let cluster = start(target, 3);
    let mut client = cluster.client(0);
    let mut own = listen(&cluster, 0, "a", "STREAM.LEADER_ELECTED.S");
    let mut system = listen(&cluster, 0, "sys", "STREAM.LEADER_ELECTED.S");
    let first = cluster.create_stream("S", json!({}));
    let event = next(&mut own, "stream_leader_elected", "leader replicas stream");
    assert_eq!((&event["stream"], &event["leader"]), (&json!("S"), &json!(name(first))));
    let event = next(&mut system, "stream_leader_elected", "account leader replicas stream");
    assert_eq!(event["account"], "A");

    cluster.wait_until_current("S");
    client.ok("STREAM.LEADER.STEPDOWN.S", NO_BODY);
    let event = next(&mut own, "stream_leader_elected", "leader replicas stream");
    assert_eq!(
        (&event["leader"], replicas(&event)),
        (&json!(name(cluster.leader("S"))), vec![0, 1, 2])
    );

    let mut own = listen(&cluster, 0, "a", "CONSUMER.LEADER_ELECTED.S.c");
    assert_ok(create_consumer(&mut client, "S", "c", 0));
    client.ok("CONSUMER.LEADER.STEPDOWN.S.c", NO_BODY);
    let event = next(&mut own, "consumer_leader_elected", "consumer leader replicas stream");
    assert_eq!(event["consumer"], "c");

    let mut system = listen(&cluster, 0, "sys", "DOMAIN.LEADER_ELECTED");
    system_client(&cluster, 0).ok("META.LEADER.STEPDOWN", NO_BODY);
    let event = next(&mut system, "domain_leader_elected", "cluster leader replicas");
    assert_eq!((&event["cluster"], replicas(&event)), (&json!("c"), vec![0, 1, 2]));
    let jsz = || cluster[0].get("/jsz").json()["meta_cluster"]["peer"].clone();
    wait_for(jsz, |peer| *peer == event["leader"]);
}

fn a_lost_quorum_is_announced(target: Target) {
    let mut cluster = start(target, 3);
    let survivor = cluster.create_stream("S", json!({}));
    assert_ok(create_consumer(&mut cluster.client(0), "S", "c", 0));
    cluster.wait_until_current("S");
    let mut own = listen(&cluster, survivor, "a", "STREAM.QUORUM_LOST.S");
    let mut system = listen(&cluster, survivor, "sys", "STREAM.QUORUM_LOST.S");
    let mut consumer = listen(&cluster, survivor, "a", "CONSUMER.QUORUM_LOST.S.c");
    cluster.others(survivor).into_iter().for_each(|member| cluster.kill(member));
    assert_eq!(replicas(&next(&mut own, "stream_quorum_lost", "replicas stream")), [0, 1, 2]);
    assert_eq!(next(&mut system, "stream_quorum_lost", "account replicas stream")["account"], "A");
    next(&mut consumer, "consumer_quorum_lost", "consumer replicas stream");
}

fn a_removed_server_says_so(target: Target) {
    let cluster = start(target, 3);
    let leader = meta_leader(&cluster);
    let removed = cluster.others(leader)[0];
    let mut listener = listen(&cluster, leader, "sys", "SERVER.REMOVED");
    system_client(&cluster, leader).ok("SERVER.REMOVE", json!({"peer": name(removed)}));
    let event = next(&mut listener, "server_removed", "cluster server server_id");
    assert_eq!(event["server"], name(removed));
    assert_eq!(event["server_id"], cluster[removed].get("/varz").json()["server_id"]);
    let health = wait_for(|| cluster[removed].get("/healthz"), |health| health.status == 503);
    assert!(health.body.contains("removed from its cluster"), "{}", health.body);
}

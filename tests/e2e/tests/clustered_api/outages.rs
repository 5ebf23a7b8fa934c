//! What the API answers while servers are away.

use std::time::{Duration, Instant};

use natsd_e2e::{Api, Target, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    a_replica_with_no_leader_answers_info,
    a_stream_on_a_stopped_server_is_offline,
    single_replicas_go_on_without_a_meta_leader,
);

fn a_stream_on_a_stopped_server_is_offline(target: Target) {
    let mut cluster = start(target, 3);
    cluster.create_stream("S", json!({}));
    let owner = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    let other = cluster.others(owner)[0];
    let mut client = cluster.client(other);
    assert_ok(create_consumer(&mut client, "ONE", "c", 0));
    cluster.stop(owner);

    assert_error(&client.call("STREAM.INFO.ONE", NO_BODY), 500, 10118, "stream is offline");
    assert_error(&client.call("CONSUMER.INFO.ONE.c", NO_BODY), 500, 10119, "consumer is offline");
    assert!(client.try_request("one.x", &[], "").is_none());
    let is_offline = |peer: &Value| peer["name"] == name(owner) && peer["offline"] == true;
    wait_for(
        || client.ok("STREAM.INFO.S", NO_BODY)["cluster"].clone(),
        |group| {
            group["leader"].is_string()
                && group["replicas"].as_array().unwrap().iter().any(is_offline)
        },
    );
    let list = client.ok("STREAM.LIST", NO_BODY);
    assert_eq!(list["missing"], json!(["ONE"]));
    assert!(list["streams"].as_array().unwrap().iter().any(|it| it["config"]["name"] == "S"));
    assert_eq!(client.ok("STREAM.NAMES", NO_BODY)["streams"], json!(["ONE", "S"]));

    assert_success(&client.call("STREAM.DELETE.ONE", NO_BODY), "stream_delete");
    cluster.restart(owner);
    wait_for(|| cluster[owner].get("/jsz").json(), |jsz| jsz["streams"] == 1);
    assert_eq!(client.error("STREAM.INFO.ONE", NO_BODY), 10059);
}

fn single_replicas_go_on_without_a_meta_leader(target: Target) {
    let mut cluster = start(target, 3);
    cluster.create_stream("S", json!({}));
    cluster.wait_until_current("S");
    let survivor = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    cluster.others(survivor).into_iter().for_each(|member| cluster.kill(member));
    wait_for(|| cluster[survivor].get("/healthz"), |health| health.status == 503);

    // The Go server does not answer at all for the first seconds.
    let mut raw = cluster[survivor].client();
    raw.subscribe("inbox 1");
    let create = || {
        raw.publish(
            "$JS.API.STREAM.CREATE.X inbox",
            config("X", json!({"num_replicas": 1})).to_string(),
        );
        raw.message_before(Instant::now() + Duration::from_secs(1))
    };
    let reply = wait_for(create, Option::is_some).unwrap().json();
    assert_error(&reply, 503, 10008, "JetStream system temporarily unavailable");

    let mut client = cluster.client(survivor);
    assert_eq!(client.store("one.x", ""), 1);
    assert_eq!(client.ok("STREAM.INFO.ONE", NO_BODY)["state"]["messages"], 1);
    assert!(client.try_request("s.x", &[], "").is_none());
}

fn a_replica_with_no_leader_answers_info(target: Target) {
    let tags: [&[&str]; 5] = [&["in"], &["in"], &["in"], &[], &[]];
    let mut cluster = start_tagged(target, &tags, "");
    cluster.create_stream("S", json!({"placement": {"tags": ["in"]}}));
    cluster.wait_until_current("S");
    (1..3).for_each(|member| cluster.kill(member));
    // The answer may take longer than a retrying client waits.
    let mut raw = cluster[0].client();
    raw.subscribe("inbox 1");
    let ask = || {
        raw.publish("$JS.API.STREAM.INFO.S inbox", "");
        raw.message_before(Instant::now() + Duration::from_secs(5)).map_or(NO_BODY, |it| it.json())
    };
    let info = wait_for(ask, |it| it["cluster"].is_object() && it["cluster"]["leader"].is_null());
    assert_eq!(members(&info["cluster"]), [0, 1, 2]);
}

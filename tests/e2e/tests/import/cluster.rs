//! A stopped cluster of nats-server, started again with natsd on each member's folder.

use natsd_e2e::{Api, ExtraConfig, JetStreamCluster, Launch, RetryingClient, Target, eventually};
use serde_json::{Value, json};

use crate::description::{Description, assert_same, describe, names};
use crate::generated::{End, old_server, seeds};
use crate::workload::{HOUR, Workload, pull};

fn start(launch: impl Fn() -> Launch, settings: &str) -> JetStreamCluster {
    let mut cluster = JetStreamCluster::plan(Target::Reference, 3);
    let extra = ExtraConfig { jetstream: settings.into(), ..ExtraConfig::with_system_account() };
    (0..3).for_each(|_| _ = cluster.add_from(launch(), &extra));
    cluster.wait_until_ready();
    cluster
}

/// nats-server may answer with an error, or from a replica that lags, just after an election.
fn retry(client: &mut RetryingClient, subject: &str, request: &Value) {
    eventually(subject, || client.call(subject, request.clone())["error"].is_null());
}

fn add_stream(client: &mut RetryingClient, config: &Value) {
    retry(client, &format!("STREAM.CREATE.{}", config["name"].as_str().unwrap()), config);
}

fn add_consumer(client: &mut RetryingClient, stream: &str, name: &str, replicas: u8) {
    let config = json!({"durable_name": name, "ack_policy": "explicit", "ack_wait": HOUR, "num_replicas": replicas});
    let request = json!({"stream_name": stream, "config": config});
    retry(client, &format!("CONSUMER.DURABLE.CREATE.{stream}.{name}"), &request);
}

fn state(client: &mut RetryingClient, stream: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{stream}"), Value::Null)["state"].take()
}

/// Ends the members that run, and starts natsd in the place of all three.
fn switch_to_natsd(cluster: &mut JetStreamCluster, end: End) {
    let running = cluster.running();
    if end == End::Killed {
        running.iter().for_each(|&member| cluster.pause(member));
    }
    for member in running {
        match end {
            End::Stopped => cluster.stop(member),
            End::Killed => cluster.kill(member),
        }
    }
    cluster.switch_to(Target::Tokio);
    (0..3).for_each(|member| cluster.restart(member));
    cluster.wait_until_ready();
    (0..3).for_each(|member| drop(cluster[member].wait_for_log("may be deleted")));
}

/// Leaves out what differs between releases, and between the members of one cluster.
fn contents(client: &mut RetryingClient) -> Description {
    let mut all = describe(client);
    all.iter_mut().filter(|(key, _)| key.ends_with("config")).for_each(|(_, config)| {
        *config = config[0][0]["num_replicas"].take();
    });
    all
}

fn compare(launch: impl Fn() -> Launch, settings: &str, end: End) {
    for seed in seeds() {
        let mut cluster = start(&launch, settings);
        let client = &mut cluster.client(0);
        let mut workload = Workload::start(client, seed, &json!({"num_replicas": 3}));
        for (name, replicas) in [("single1", 1), ("single2", 1), ("single3", 1), ("pair", 2)] {
            add_stream(client, &json!({"name": name, "num_replicas": replicas}));
            client.store(name, name);
        }
        for name in ["r1", "r2", "r3"] {
            add_consumer(client, "log", name, 1);
        }
        workload.run(client, 500);
        ["r1", "r2", "r2"].into_iter().for_each(|name| drop(pull(client, "log", name)));
        let mut expected = contents(client);
        // An ack removes its message from a work queue a moment after it is confirmed.
        eventually("the cluster is at rest", || {
            std::mem::replace(&mut expected, contents(client)) == expected
        });

        switch_to_natsd(&mut cluster, end);
        assert_same(&contents(&mut cluster.client(1)), &expected, &format!("seed {seed}, {end:?}"));
        for (stream, replicas) in [("log", 3), ("jobs", 3), ("pair", 2), ("single1", 1)] {
            let info = cluster.client(2).ok(&format!("STREAM.INFO.{stream}"), Value::Null);
            assert_eq!(info["cluster"]["replicas"].as_array().map_or(0, Vec::len) + 1, replicas);
        }
        let leader = cluster.leader("log");
        cluster.kill(leader);
        let client = &mut cluster.client(cluster.others(leader)[0]);
        let last_seq = expected["log state"][2].as_u64().unwrap();
        assert_eq!(client.store("log.0", "after the failover"), last_seq + 1);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn stopped_cluster_keeps_its_streams_consumers_and_replicas() {
    compare(|| Target::Reference.launch(), "", End::Stopped);
}

#[test]
#[ignore = "needs nats-server"]
fn killed_encrypted_cluster_keeps_its_streams_consumers_and_replicas() {
    compare(|| Target::Reference.launch(), "key: s3cret", End::Killed);
}

#[test]
#[ignore = "needs old releases of nats-server"]
fn cluster_of_2_10_keeps_its_streams_consumers_and_replicas() {
    compare(|| Launch::of(old_server("2.10"), Vec::new()), "", End::Stopped);
}

#[test]
#[ignore = "needs nats-server"]
fn member_that_was_behind_brings_back_nothing_and_hides_nothing() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let client = &mut cluster.client(1);
    let stream = |name: &str| json!({"name": name, "num_replicas": 3});
    for name in ["grown", "deleted", "recreated"] {
        add_stream(client, &stream(name));
        (0..10).for_each(|_| _ = client.store(name, "early"));
    }
    add_stream(client, &json!({"name": "cache", "num_replicas": 3, "storage": "memory"}));
    [("grown", "reader"), ("grown", "gone"), ("cache", "watcher")]
        .into_iter()
        .for_each(|(stream, name)| add_consumer(client, stream, name, 0));

    cluster.stop(0);
    (0..10).for_each(|_| _ = client.store("grown", "late"));
    for _ in 0..3 {
        let mut message = None;
        eventually("a delivery", || message.insert(pull(client, "grown", "reader")).is_some());
        client.request(&message.flatten().unwrap().reply.unwrap(), &[], "+ACK");
    }
    for request in
        ["STREAM.DELETE.deleted", "STREAM.DELETE.recreated", "CONSUMER.DELETE.grown.gone"]
    {
        eventually(request, || {
            let reply = client.call(request, Value::Null);
            reply["success"] == true || reply["error"]["code"] == 404
        });
    }
    add_stream(client, &json!({"name": "recreated", "num_replicas": 2}));
    client.store("recreated", "second");
    let reader = client.ok("CONSUMER.INFO.grown.reader", Value::Null);

    switch_to_natsd(&mut cluster, End::Stopped);
    let client = &mut cluster.client(0);
    assert_eq!(names(client, "STREAM.NAMES", "streams"), ["cache", "grown", "recreated"]);
    assert_eq!(["grown", "recreated"].map(|name| state(client, name)["messages"].take()), [20, 1]);
    assert_eq!(names(client, "CONSUMER.NAMES.grown", "consumers"), ["reader"]);
    assert_eq!(names(client, "CONSUMER.NAMES.cache", "consumers"), ["watcher"]);
    let info = client.ok("CONSUMER.INFO.grown.reader", Value::Null);
    assert_eq!(
        [&info["num_pending"], &info["num_ack_pending"]],
        [&reader["num_pending"], &reader["num_ack_pending"]]
    );
    cluster[0].wait_for_log("does not import this member's copy of stream \"A\" > \"deleted\"");
}

#[test]
#[ignore = "needs nats-server"]
fn acknowledged_messages_that_are_only_in_the_raft_logs_are_imported() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let client = &mut cluster.client(0);
    let transform = json!({"src": "in.>", "dest": "out.>"});
    add_stream(
        client,
        &json!({"name": "S", "subjects": ["in.>"], "num_replicas": 3, "subject_transform": transform}),
    );
    (0..30).for_each(|number| _ = client.store("in.x", "large ".repeat(number * 100)));
    let expected = contents(client);
    (0..3).for_each(|member| cluster.pause(member));
    for member in 0..3 {
        cluster.kill(member);
        // As if the kill had come before any replica had written its block.
        std::fs::write(cluster.store_dir(member).join("jetstream/A/streams/S/msgs/1.blk"), "")
            .unwrap();
    }
    switch_to_natsd(&mut cluster, End::Killed);
    assert_same(&contents(&mut cluster.client(0)), &expected, "");
}

#[test]
#[ignore = "needs nats-server"]
fn cluster_waits_for_a_member_with_streams_until_one_with_an_empty_store_takes_its_name() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let config = json!({"name": "S", "num_replicas": 3});
    add_stream(&mut cluster.client(0), &config);
    cluster.client(0).store("S", "kept");
    (0..3).for_each(|member| cluster.stop(member));
    // The third member still runs nats-server, so its route answers and a cluster is founded.
    cluster.restart(2);
    cluster.switch_to(Target::Tokio);
    (0..2).for_each(|member| cluster.restart(member));
    cluster[0].wait_for_log("new metadata leader");
    let create = cluster.client(0).try_request("$JS.API.STREAM.CREATE.S", &[], config.to_string());
    assert!(create.is_none(), "{create:?}");
    assert_eq!(cluster[0].get("/healthz").status, 503);

    cluster.wipe(2);
    cluster.restart(2);
    cluster.wait_until_ready();
    assert_eq!(cluster.wait_until_current("S")["state"]["messages"], 1);
}

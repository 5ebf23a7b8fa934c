//! A stopped cluster of nats-server, started again with natsd on each member's folder.

use std::fs;
use std::time::{Duration, Instant};

use natsd_e2e::{Api, ExtraConfig, JetStreamCluster, Launch, RetryingClient, Target, eventually};
use serde_json::{Value, json};

use crate::description::{Description, assert_same, describe, names};
use crate::generated::{End, old_server, seeds};
use crate::workload::{HOUR, Workload, merged, pull};

/// A cluster of 2.10 sometimes never lists all its members, so one that is slow to form is replaced.
fn start(launch: impl Fn() -> Launch, settings: &str) -> JetStreamCluster {
    let extra = ExtraConfig { jetstream: settings.into(), ..ExtraConfig::with_system_account() };
    let attempt = |seconds| {
        let mut cluster = JetStreamCluster::plan(Target::Reference, 3);
        (0..3).for_each(|_| _ = cluster.add_from(launch(), &extra));
        let deadline = Instant::now() + Duration::from_secs(seconds);
        eventually("the cluster forms", || cluster.has_all_members() || Instant::now() > deadline);
        cluster.has_all_members().then_some(cluster)
    };
    let cluster = [10, 20, 30, 40].into_iter().find_map(attempt).expect("a cluster forms");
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
        (0..3)
            .for_each(|it| assert!(!cluster[it].log().contains("damage"), "{}", cluster[it].log()));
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

fn kill_all(cluster: &mut JetStreamCluster) {
    (0..3).for_each(|member| cluster.pause(member));
    (0..3).for_each(|member| cluster.kill(member));
}

/// Cuts a stream's block after `count` records, as if no later one had been written before a kill.
fn keep_records(cluster: &JetStreamCluster, stream: &str, count: usize) {
    for member in 0..3 {
        let path = format!("jetstream/A/streams/{stream}/msgs/1.blk");
        let path = cluster.store_dir(member).join(path);
        let (block, mut end) = (fs::read(&path).unwrap(), 0);
        for _ in 0..count {
            // A record starts with its length, whose highest bit is a flag.
            let len = block.get(end..).and_then(<[u8]>::first_chunk).copied();
            end += len.map_or(0, |len| u32::from_le_bytes(len) << 1 >> 1) as usize;
        }
        fs::write(path, &block[..end.min(block.len())]).unwrap();
    }
}

#[test]
#[ignore = "needs nats-server"]
fn acknowledged_changes_that_are_only_in_the_raft_logs_are_imported() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let client = &mut cluster.client(0);
    let streams = [
        ("large", 0, json!({"subject_transform": {"src": "large.>", "dest": "out.>"}})),
        (
            "once",
            1,
            json!({"discard": "new", "discard_new_per_subject": true, "max_msgs_per_subject": 1}),
        ),
        ("chained", 1, json!({})),
        ("atomic", 2, json!({"allow_atomic": true})),
        ("thinned", 3, json!({"allow_rollup_hdrs": true})),
    ];
    for (name, _, more) in &streams {
        let config = json!({"name": name, "subjects": [format!("{name}.>")], "num_replicas": 3});
        add_stream(client, &merged(config, more));
    }
    (0..30).for_each(|number| _ = client.store("large.x", "large ".repeat(number * 100)));
    (0..5).for_each(|key| _ = client.store(&format!("once.{key}"), ""));
    for (id, last) in [("a", ""), ("b", "a"), ("c", "b")] {
        let headers = [("Nats-Msg-Id", id), ("Nats-Expected-Last-Msg-Id", last)];
        client.request("chained.x", &headers, "");
    }
    for batch in ["1", "2"] {
        for position in ["1", "2", "3", "4"] {
            let mut headers = vec![("Nats-Batch-Id", batch), ("Nats-Batch-Sequence", position)];
            headers.extend((position == "4").then_some(("Nats-Batch-Commit", "1")));
            client.request("atomic.x", &headers, "");
        }
    }
    (0..9).for_each(|number| _ = client.store(&format!("thinned.{}", number % 3), ""));
    client.request("thinned.0", &[("Nats-Rollup", "sub")], "");
    client.ok("STREAM.PURGE.thinned", json!({"filter": "thinned.1", "keep": 1}));
    client.ok("STREAM.MSG.DELETE.thinned", json!({"seq": 6, "no_erase": true}));
    let expected = contents(client);
    kill_all(&mut cluster);
    streams.iter().for_each(|(name, count, _)| keep_records(&cluster, name, *count));
    switch_to_natsd(&mut cluster, End::Killed);
    assert_same(&contents(&mut cluster.client(0)), &expected, "");
}

#[test]
#[ignore = "needs nats-server"]
fn interest_stream_keeps_what_a_consumer_in_memory_has_not_acknowledged() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let client = &mut cluster.client(0);
    add_stream(client, &json!({"name": "S", "retention": "interest", "num_replicas": 3}));
    add_consumer(client, "S", "done", 0);
    let config = json!({"durable_name": "slow", "ack_policy": "explicit", "mem_storage": true});
    retry(client, "CONSUMER.DURABLE.CREATE.S.slow", &json!({"stream_name": "S", "config": config}));
    client.store("S", "kept");
    let mut message = None;
    eventually("a delivery", || message.insert(pull(client, "S", "done")).is_some());
    client.request(&message.flatten().unwrap().reply.unwrap(), &[], "+ACK");
    switch_to_natsd(&mut cluster, End::Stopped);
    assert_eq!(state(&mut cluster.client(0), "S")["messages"], 1);
}

#[test]
#[ignore = "needs nats-server"]
fn member_with_a_damaged_list_of_streams_reports_it_and_hides_no_stream() {
    let mut cluster = start(|| Target::Reference.launch(), "");
    let client = &mut cluster.client(0);
    for name in ["first", "second"] {
        add_stream(client, &json!({"name": name, "num_replicas": 3}));
        client.store(name, "kept");
        cluster.wait_until_current(name);
    }
    kill_all(&mut cluster);
    for member in [0, 2] {
        let folder = cluster.store_dir(member).join("jetstream/SYS/_js_/_meta_/snapshots");
        fs::write(folder.join("snap.99.99"), "no snapshot").unwrap();
    }
    switch_to_natsd(&mut cluster, End::Killed);
    cluster[0].wait_for_log("found damage in the cluster's list of streams");
    let client = &mut cluster.client(0);
    assert_eq!(["first", "second"].map(|name| state(client, name)["messages"].take()), [1, 1]);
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

//! The procedures in `docs/cluster.md` for lost members, disks and majorities.

use std::fs;
use std::path::Path;

use natsd_e2e::{Api, ExtraConfig, JetStreamCluster, RetryingClient, Target, eventually};
use serde_json::{Value, json};

use crate::support::{create_consumer, payloads, scale, state, take_next};

/// A cluster whose stream `S` has the messages "taken" and "next", and whose consumer has
/// acknowledged the first. Every replica has all of that.
fn start(size: usize) -> JetStreamCluster {
    let cluster =
        JetStreamCluster::start_with(Target::Tokio, size, |_| ExtraConfig::with_system_account());
    cluster.create_stream("S", json!({}));
    let mut client = cluster.client(0);
    create_consumer(&mut client, "S");
    client.store("s.a", "taken");
    client.store("s.a", "next");
    assert_eq!(take_next(&mut client, "S"), "taken");
    cluster.wait_until_current("S");
    cluster
}

fn admin(cluster: &JetStreamCluster, member: usize) -> RetryingClient {
    RetryingClient::new(cluster[member].log_in("sys", "p"))
}

fn peer(member: usize) -> Value {
    json!({"peer": JetStreamCluster::name(member)})
}

/// Asserts that `member`, as the leader, has what [`start`] stored, and takes a new message.
#[track_caller]
fn assert_whole_on(cluster: &JetStreamCluster, member: usize) {
    cluster.move_leader("S", member);
    let mut client = cluster.client(member);
    assert_eq!(client.store("s.a", "new"), 3);
    assert_eq!(payloads(&mut client, "S"), ["taken", "next", "new"]);
    assert_eq!(take_next(&mut client, "S"), "next");
}

#[track_caller]
fn wait_for_any_log(cluster: &JetStreamCluster, text: &str) {
    let has_logged = |member: usize| cluster[member].log().contains(text);
    eventually(text, || cluster.running().into_iter().any(has_logged));
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[test]
fn dead_member_is_replaced_by_one_with_another_name() {
    let mut cluster = start(3);
    cluster.kill(2);
    let new = cluster.add(&ExtraConfig::with_system_account());
    cluster.wait_until_healthy(new);
    admin(&cluster, 0).ok("SERVER.REMOVE", peer(2));
    cluster.wait_until_current("S");
    cluster.kill(1);
    assert_whole_on(&cluster, new);
}

#[test]
fn retired_member_gives_its_streams_away_first() {
    let mut cluster = start(3);
    let old = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    cluster.client(0).store("one.a", "kept");
    let new = cluster.add(&ExtraConfig::with_system_account());
    cluster.wait_until_healthy(new);
    admin(&cluster, new).ok("SERVER.EVACUATE", peer(old));
    eventually("the member has no streams", || cluster[old].get("/jsz").json()["streams"] == 0);
    cluster.wipe(old);
    admin(&cluster, new).ok("SERVER.REMOVE", peer(old));
    assert_eq!(payloads(&mut cluster.client(new), "ONE"), ["kept"]);
    assert_whole_on(&cluster, new);
}

#[test]
fn member_with_damaged_files_is_repaired() {
    // After SIGKILL the messages are in the log, and after SIGTERM in a segment.
    for stop in [JetStreamCluster::kill, JetStreamCluster::stop] {
        let mut cluster = start(3);
        cluster.move_leader("S", 2);
        stop(&mut cluster, 2);
        let mut flipped = 0;
        for file in fs::read_dir(cluster.store_dir(2).join("jetstream")).unwrap() {
            let path = file.unwrap().path();
            let mut bytes = fs::read(&path).unwrap();
            let start = &bytes[..bytes.len().min(1 << 20)];
            if let Some(at) = start.windows(5).position(|window| window == b"taken") {
                bytes[at] ^= 1;
                fs::write(&path, bytes).unwrap();
                flipped += 1;
            }
        }
        assert!(flipped > 0, "no file has the message");
        cluster.restart(2);
        cluster.wait_until_healthy(2);
        cluster.kill(1);
        assert_whole_on(&cluster, 2);
    }
}

#[test]
fn member_with_an_old_copy_of_its_store_catches_up() {
    let mut cluster = start(3);
    let (store, copy) = (cluster.store_dir(2).join("jetstream"), cluster[2].path("copy"));
    cluster.stop(2);
    copy_files(&store, &copy);
    cluster.restart(2);
    cluster.create_stream("LATER", json!({}));
    cluster.client(0).store("later.a", "after the copy");
    cluster.wait_until_current("LATER");

    cluster.wipe(2);
    copy_files(&copy, &store);
    cluster.restart(2);
    cluster.wait_until_healthy(2);
    cluster.kill(1);
    cluster.move_leader("LATER", 2);
    assert_eq!(payloads(&mut cluster.client(2), "LATER"), ["after the copy"]);
    assert_whole_on(&cluster, 2);
}

#[test]
fn stream_with_one_replica_is_offline_with_its_member_and_empty_after_a_wipe() {
    let mut cluster = start(3);
    let host = cluster.create_stream("ONE", json!({"num_replicas": 1}));
    let mut client = cluster.client(cluster.others(host)[0]);
    client.store("one.a", "lost");
    cluster.wipe(host);
    assert_eq!(client.error("STREAM.INFO.ONE", Value::Null), 10118);
    cluster.restart(host);
    wait_for_any_log(&cluster, "starts again empty");
    cluster.leader("ONE");
    assert_eq!(state(&mut client, "ONE")["messages"], 0);
}

/// Wipes `n1` and `n2`.
fn without_majority() -> JetStreamCluster {
    let mut cluster = start(3);
    cluster.move_leader("S", 0);
    (1..3).for_each(|member| cluster.wipe(member));
    cluster
}

fn rescue(cluster: &JetStreamCluster) {
    let mut admin = admin(cluster, 0);
    eventually("the survivor has noticed that there is no leader", || {
        admin.call("META.RESCUE", json!({"quorum_needed": 1}))["error"].is_null()
    });
}

#[test]
fn rescue_refills_members_that_start_with_empty_stores() {
    for starts_first in [false, true] {
        let mut cluster = without_majority();
        if starts_first {
            (1..3).for_each(|member| cluster.restart(member));
            cluster[2].wait_for_log("JetStream joins its cluster");
            assert_eq!(cluster[0].get("/healthz").status, 503);
        }
        rescue(&cluster);
        if !starts_first {
            (1..3).for_each(|member| cluster.restart(member));
        }
        wait_for_any_log(&cluster, "starts again from the replica on");
        cluster.wait_until_ready();
        cluster.wait_until_current("S");
        cluster.kill(0);
        assert_whole_on(&cluster, 1);
    }
}

#[test]
fn rescue_and_removal_of_the_lost_members_leave_a_working_server() {
    let mut cluster = without_majority();
    rescue(&cluster);
    for member in 1..3 {
        admin(&cluster, 0).ok("SERVER.REMOVE", peer(member));
    }
    cluster.leader("S");
    cluster.restart(0);
    assert_whole_on(&cluster, 0);
}

#[test]
fn stream_that_lost_most_disks_goes_on_after_its_replicas_are_lowered() {
    let mut cluster = start(5);
    let info = cluster.wait_until_current("S");
    let followers = info["cluster"]["replicas"].as_array().unwrap().iter();
    let lost: Vec<_> = followers.filter_map(|it| JetStreamCluster::index_of(&it["name"])).collect();
    lost.iter().for_each(|&member| cluster.wipe(member));
    lost.iter().for_each(|&member| cluster.restart(member));
    wait_for_any_log(&cluster, "cannot elect a leader");

    let mut config = info["config"].clone();
    config["num_replicas"] = 1.into();
    let update = config.to_string();
    cluster.client(lost[0]).try_request("$JS.API.STREAM.UPDATE.S", &[], update);
    cluster.wait_until_current("S");
    scale(&cluster, "S", 3);
    assert_whole_on(&cluster, cluster.leader("S"));
}

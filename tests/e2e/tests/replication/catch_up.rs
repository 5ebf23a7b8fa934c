//! A member that was away receives what it missed.

use natsd_e2e::{Api, JetStreamCluster, eventually, files_contain};
use serde_json::{Value, json};

use crate::support::{STORAGES, contents, create_consumer, state, take_next, three_members};

#[test]
fn member_that_missed_more_than_64_mib_catches_up_while_the_stream_runs() {
    const COUNT: u64 = 68;
    let payload = |seq: u64| vec![seq as u8; 1_000_000];
    let mut cluster = three_members();
    cluster.create_stream("S", json!({"allow_direct": true}));
    let away = cluster.follower("S");
    let mut client = cluster.client(cluster.leader("S"));
    create_consumer(&mut client, "S");
    for job in ["done", "deleted", "next"] {
        client.store("s.job", job);
    }
    cluster.wait_until_current("S");

    cluster.kill(away);
    assert_eq!(take_next(&mut client, "S"), "done");
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 2, "no_erase": true}));
    let first = client.request("s.id", &[("Nats-Msg-Id", "once")], "").json()["seq"].take();
    let seqs: Vec<_> = (0..COUNT).map(|n| client.store("s.large", payload(n))).collect();
    cluster.restart(away);
    let mut last = 0;
    eventually("the member has caught up", || {
        last = client.store("s.small", "");
        let info = client.ok("STREAM.INFO.S", Value::Null);
        let replicas = info["cluster"]["replicas"].as_array().unwrap();
        replicas.len() == 2 && replicas.iter().all(|replica| replica["current"] == true)
    });

    cluster.move_leader("S", away);
    let mut client = cluster.client(away);
    assert_eq!(state(&mut client, "S")["messages"], last - 1);
    for (n, seq) in (0..).zip(seqs) {
        let message = client.request("$JS.API.DIRECT.GET.S", &[], json!({"seq": seq}).to_string());
        assert!(message.payload == payload(n), "message {seq} differs");
    }
    assert_eq!(take_next(&mut client, "S"), "next");
    let again = client.request("s.id", &[("Nats-Msg-Id", "once")], "").json();
    assert_eq!((&again["seq"], &again["duplicate"]), (&first, &json!(true)));
}

#[test]
fn member_learns_of_streams_created_changed_and_deleted_while_it_was_away() {
    for storage in STORAGES {
        let mut cluster = three_members();
        let settings = json!({"storage": storage});
        let mut client = cluster.client(0);
        for name in ["DELETED", "REPLACED", "PURGED"] {
            cluster.create_stream(name, settings.clone());
            client.store(&format!("{}.a", name.to_lowercase()), "old");
            cluster.wait_until_current(name);
        }

        cluster.kill(2);
        cluster.wait_until_ready();
        for name in ["DELETED", "REPLACED"] {
            cluster.leader(name);
            client.ok(&format!("STREAM.DELETE.{name}"), Value::Null);
        }
        client.ok("STREAM.PURGE.PURGED", Value::Null);
        cluster.create_stream("REPLACED", settings.clone());
        cluster.create_stream("CREATED", settings);
        for subject in ["created.a", "purged.a", "replaced.a"] {
            client.store(subject, "new");
        }

        cluster.restart(2);
        let mut client = cluster.client(2);
        for (name, seq) in [("CREATED", 1), ("PURGED", 2), ("REPLACED", 1)] {
            cluster.wait_until_current(name);
            cluster.move_leader(name, 2);
            assert_eq!(contents(&mut client, name), [(seq, "new".into())], "{name}");
        }
        let names = client.ok("STREAM.NAMES", Value::Null)["streams"].take();
        assert_eq!(names, json!(["CREATED", "PURGED", "REPLACED"]));
    }
}

#[test]
fn erased_message_leaves_the_files_of_every_member_including_one_that_was_away() {
    let mut cluster = three_members();
    let leader = cluster.create_stream("S", json!({}));
    let (follower, away) = (cluster.others(leader)[0], cluster.others(leader)[1]);
    let mut client = cluster.client(follower);
    for payload in ["kept", "secret", "kept too"] {
        client.store("s.a", payload);
    }
    cluster.wait_until_current("S");
    cluster.stop(away);
    assert!(files_contain(&cluster.store_dir(away).join("jetstream"), &["secret"]));

    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    assert!(!has_secret(&mut cluster, leader));
    eventually("the follower has erased the message", || !has_secret(&mut cluster, follower));
    cluster.restart(away);
    eventually("the member that was away has erased it", || !has_secret(&mut cluster, away));

    cluster.move_leader("S", away);
    assert_eq!(contents(&mut client, "S"), [(1, "kept".into()), (3, "kept too".into())]);
}

fn has_secret(cluster: &mut JetStreamCluster, member: usize) -> bool {
    cluster.pause(member);
    let found = files_contain(&cluster.store_dir(member).join("jetstream"), &["secret"]);
    cluster.resume(member);
    found
}

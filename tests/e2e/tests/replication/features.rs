//! Each feature of a stream works through a follower, and keeps its state across a failover.

use natsd_e2e::nats_cli::NatsCli;
use natsd_e2e::{Api, JetStreamCluster, RetryingClient, error_code, eventually};
use serde_json::{Value, json};

use crate::support::{
    STORAGES, contents, create_consumer, payloads, state, take_next, three_members,
};

/// A stream with three replicas, and a client of one of its followers.
struct Stream<'a> {
    cluster: &'a JetStreamCluster,
    member: usize,
    client: RetryingClient,
    /// The stream's storage type, which is also its name and the first token of its subjects.
    name: &'static str,
}

impl<'a> Stream<'a> {
    fn new(cluster: &'a JetStreamCluster, name: &'static str) -> Self {
        let member = cluster.follower(name);
        Self { cluster, member, client: cluster.client(member), name }
    }

    /// Publishes to `<name>.<token>`. Returns the reply as JSON, or null if it is empty.
    #[track_caller]
    fn publish(&mut self, token: &str, headers: &[(&str, &str)], payload: &str) -> Value {
        let reply = self.client.request(&format!("{}.{token}", self.name), headers, payload);
        if reply.payload.is_empty() { Value::Null } else { reply.json() }
    }

    #[track_caller]
    fn payloads(&mut self) -> Vec<String> {
        payloads(&mut self.client, self.name)
    }

    /// The name of a second stream, which a test derives from this one.
    fn copy(&self) -> String {
        format!("{}_copy", self.name)
    }
}

/// Calls `before` for a file stream and a memory stream with `settings`, kills the member that
/// leads both, and calls `after` for each.
fn across_failover(settings: Value, before: impl Fn(&mut Stream), after: impl Fn(&mut Stream)) {
    let mut cluster = three_members();
    for storage in STORAGES {
        let mut settings = settings.clone();
        settings["storage"] = storage.into();
        cluster.create_stream(storage, settings);
        cluster.move_leader(storage, 0);
    }
    STORAGES.into_iter().for_each(|name| before(&mut Stream::new(&cluster, name)));
    cluster.kill(0);
    STORAGES.into_iter().for_each(|name| after(&mut Stream::new(&cluster, name)));
}

#[test]
fn message_ids_are_remembered_even_for_removed_messages() {
    across_failover(
        json!({"max_msgs": 1}),
        |stream| {
            for id in ["removed", "kept"] {
                stream.publish("a", &[("Nats-Msg-Id", id)], id);
            }
        },
        |stream| {
            for (id, seq) in [("removed", 1), ("kept", 2)] {
                let expected = json!({"stream": stream.name, "seq": seq, "duplicate": true});
                assert_eq!(stream.publish("a", &[("Nats-Msg-Id", id)], ""), expected);
            }
            assert_eq!(stream.payloads(), ["kept"]);
        },
    );
}

#[test]
fn expected_sequences_and_ids_are_checked() {
    const LAST: &str = "Nats-Expected-Last-Sequence";
    const ON_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence";
    const LAST_ID: &str = "Nats-Expected-Last-Msg-Id";
    across_failover(
        json!({}),
        |stream| {
            assert_eq!(stream.publish("a", &[(LAST, "0")], "")["seq"], 1);
            assert_eq!(
                stream.publish("b", &[(ON_SUBJECT, "0"), ("Nats-Msg-Id", "b")], "")["seq"],
                2
            );
        },
        |stream| {
            for (header, code) in
                [((LAST, "1"), 10071), ((ON_SUBJECT, "0"), 10071), ((LAST_ID, "a"), 10070)]
            {
                assert_eq!(error_code(&stream.publish("a", &[header], "")), code, "{header:?}");
            }
            let headers = [(LAST, "2"), (ON_SUBJECT, "1"), (LAST_ID, "b")];
            assert_eq!(stream.publish("a", &headers, "")["seq"], 3);
        },
    );
}

#[test]
fn messages_expire_by_ttl_and_by_age() {
    across_failover(
        json!({"allow_msg_ttl": true, "max_age": 2_000_000_000}),
        |stream| {
            stream.publish("a", &[("Nats-TTL", "never")], "kept");
            stream.publish("a", &[("Nats-TTL", "1s")], "by TTL");
            assert_eq!(stream.publish("a", &[], "by age")["seq"], 3);
        },
        |stream| eventually("the messages have expired", || stream.payloads() == ["kept"]),
    );
}

#[test]
fn limits_rollups_purges_and_deletes_stay_applied() {
    across_failover(
        json!({"max_msgs_per_subject": 2, "allow_rollup_hdrs": true}),
        |stream| {
            for token in ["limited", "limited", "limited", "rolled", "purged", "erased"] {
                stream.publish(token, &[], token);
            }
            stream.publish("rolled", &[("Nats-Rollup", "sub")], "sum");
            let name = stream.name;
            let filter = json!({"filter": format!("{name}.purged")});
            stream.client.ok(&format!("STREAM.PURGE.{name}"), filter);
            stream.client.ok(&format!("STREAM.MSG.DELETE.{name}"), json!({"seq": 6}));
        },
        |stream| {
            stream.publish("limited", &[], "new");
            let expected = [(3, "limited".into()), (7, "sum".into()), (8, "new".into())];
            assert_eq!(contents(&mut stream.client, stream.name), expected);
        },
    );
}

#[test]
fn atomic_batch_is_stored_whole_or_not_at_all() {
    fn send(stream: &mut Stream, id: &str, seq: &str, commit: bool) -> Value {
        let mut headers = vec![("Nats-Batch-Id", id), ("Nats-Batch-Sequence", seq)];
        headers.extend(commit.then_some(("Nats-Batch-Commit", "1")));
        stream.publish("a", &headers, &format!("{id} {seq}"))
    }
    across_failover(
        json!({"allow_atomic": true}),
        |stream| {
            assert_eq!(send(stream, "early", "1", false), Value::Null);
            assert_eq!(send(stream, "cut", "1", false), Value::Null);
            assert_eq!(send(stream, "early", "2", true)["count"], 2);
        },
        |stream| {
            assert_eq!(error_code(&send(stream, "cut", "2", true)), 10176);
            send(stream, "late", "1", false);
            assert_eq!(send(stream, "late", "2", true)["seq"], 4);
            assert_eq!(stream.payloads(), ["early 1", "early 2", "late 1", "late 2"]);
        },
    );
}

#[test]
fn fast_batch_is_acknowledged_and_kept() {
    fn send_batch(stream: &mut Stream, id: &str) -> Value {
        // The reply to this publish shows that the leader's subscription has reached the member.
        stream.publish("a", &[], "single");
        let mut client = stream.cluster[stream.member].client();
        client.subscribe("in.> 1");
        for (seq, operation) in [(1, 0), (2, 1), (3, 2)] {
            client.publish(&format!("{}.a in.{id}.9.fail.{seq}.{operation}.$FI", stream.name), id);
        }
        std::iter::repeat_with(|| client.message().json()).find(|it| it["type"] != "ack").unwrap()
    }
    let end = |name, id, seq| json!({"stream": name, "seq": seq, "batch": id, "count": 3});
    across_failover(
        json!({"allow_batched": true}),
        |stream| assert_eq!(send_batch(stream, "x"), end(stream.name, "x", 4)),
        |stream| {
            assert_eq!(send_batch(stream, "y"), end(stream.name, "y", 8));
            assert_eq!(stream.payloads(), ["single", "x", "x", "x", "single", "y", "y", "y"]);
        },
    );
}

#[test]
fn counter_goes_on_from_its_value() {
    across_failover(
        json!({"allow_msg_counter": true}),
        |stream| assert_eq!(stream.publish("a", &[("Nats-Incr", "+40")], "")["val"], "40"),
        |stream| assert_eq!(stream.publish("a", &[("Nats-Incr", "+2")], "")["val"], "42"),
    );
}

#[test]
fn schedules_go_on_and_a_single_one_fires_once() {
    let count = |stream: &mut Stream, payload: &str| {
        stream.payloads().iter().filter(|it| *it == payload).count()
    };
    across_failover(
        json!({"allow_msg_schedules": true}),
        |stream| {
            let target = format!("{}.out", stream.name);
            for (name, pattern) in [("every", "@every 1s"), ("once", "@at 2001-01-01T00:00:00Z")] {
                let headers = [("Nats-Schedule", pattern), ("Nats-Schedule-Target", &target)];
                assert_eq!(stream.publish(name, &headers, name)["error"], Value::Null);
            }
        },
        |stream| {
            let before = count(stream, "every");
            eventually("the schedule fires again", || count(stream, "every") > before);
            eventually("the single schedule is replaced", || count(stream, "once") == 1);
            let request = json!({"last_by_subj": format!("{}.once", stream.name)});
            let get = format!("STREAM.MSG.GET.{}", stream.name);
            assert_eq!(stream.client.error(&get, request), 10037);
        },
    );
}

/// `settings` makes the copy of a stream, whose leader is on `leader`. Member 0 is killed.
fn copy_has_each_message_once(settings: fn(&str) -> Value, leader: usize) {
    let publish_and_compare = |stream: &mut Stream| {
        for _ in 0..5 {
            stream.client.store(&format!("{}.a", stream.name), fastrand::u64(..).to_string());
        }
        let (expected, copy) = (stream.payloads(), stream.copy());
        eventually("the copy has caught up", || {
            state(&mut stream.client, &copy)["messages"].as_u64() >= Some(expected.len() as u64)
        });
        assert_eq!(payloads(&mut stream.client, &copy), expected);
    };
    across_failover(
        json!({}),
        |stream| {
            let mut settings = settings(stream.name);
            settings["storage"] = stream.name.into();
            stream.cluster.create_stream(&stream.copy(), settings);
            stream.cluster.move_leader(&stream.copy(), leader);
            publish_and_compare(stream);
        },
        publish_and_compare,
    );
}

#[test]
fn mirror_goes_on_when_both_streams_lose_their_leader() {
    copy_has_each_message_once(|origin| json!({"mirror": {"name": origin}}), 0);
}

#[test]
fn mirror_goes_on_when_its_origin_loses_its_leader() {
    copy_has_each_message_once(|origin| json!({"mirror": {"name": origin}}), 1);
}

#[test]
fn source_goes_on_when_both_streams_lose_their_leader() {
    copy_has_each_message_once(|origin| json!({"sources": [{"name": origin}]}), 0);
}

#[test]
fn source_goes_on_when_its_origin_loses_its_leader() {
    copy_has_each_message_once(|origin| json!({"sources": [{"name": origin}]}), 1);
}

#[test]
fn restored_snapshot_is_on_every_replica() {
    across_failover(
        json!({}),
        |stream| {
            let name = stream.name;
            for payload in ["taken", "deleted", "next"] {
                stream.publish("a", &[], payload);
            }
            stream.client.ok(&format!("STREAM.MSG.DELETE.{name}"), json!({"seq": 2}));
            create_consumer(&mut stream.client, name);
            assert_eq!(take_next(&mut stream.client, name), "taken");

            let mut cli = NatsCli::new(stream.cluster[stream.member].client());
            let backup = cli.back_up(name, json!({}));
            stream.client.ok(&format!("STREAM.DELETE.{name}"), Value::Null);
            assert_eq!(cli.restore(&backup)["state"]["messages"], 2);
            stream.cluster.wait_until_current(name);
            // Two moves, so that the member that took the upload cannot be the only one to lead.
            stream.cluster.move_leader(name, 1);
            assert_eq!(stream.payloads(), ["taken", "next"]);
            stream.cluster.move_leader(name, 0);
            assert_eq!(stream.payloads(), ["taken", "next"]);
        },
        |stream| {
            assert_eq!(stream.publish("a", &[], "new")["seq"], 4);
            assert_eq!(stream.payloads(), ["taken", "next", "new"]);
            assert_eq!(take_next(&mut stream.client, stream.name), "next");
        },
    );
}

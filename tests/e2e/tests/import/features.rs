//! State that a comparison of the streams does not show: timers, redeliveries and positions.

use std::fs;

use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{Api, Launch, Process, RetryingClient, Target, eventually, files_contain};
use nkeys::KeyPair;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::description::{Description, assert_same, describe};
use crate::generated::old_server;
use crate::workload::{HOUR, merged, pull};
use crate::{assert_nothing_is_written, configure, launch_on, natsd_folder};

fn client(server: &Process) -> RetryingClient {
    RetryingClient::new(server.client())
}

fn add_stream(client: &mut RetryingClient, name: &str, more: Value) {
    let config = merged(json!({"name": name, "subjects": [format!("{name}.>")]}), &more);
    client.ok(&format!("STREAM.CREATE.{name}"), config);
}

fn add_consumer(client: &mut RetryingClient, stream: &str, name: &str, more: Value) {
    let config = merged(json!({"durable_name": name, "ack_policy": "explicit"}), &more);
    client.ok(
        &format!("CONSUMER.CREATE.{stream}.{name}"),
        json!({"stream_name": stream, "config": config}),
    );
}

fn state(client: &mut RetryingClient, stream: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{stream}"), Value::Null)["state"].take()
}

/// Runs `fill` against `writer`, stops that, and starts natsd on its store.
fn import(writer: Launch, fill: impl FnOnce(&mut RetryingClient)) -> (Process, TempDir) {
    let dir = TempDir::new().unwrap();
    let mut go = configure(writer, dir.path(), "").start();
    fill(&mut client(&go));
    go.stop();
    (launch_on(Target::Tokio, dir.path(), "").start(), dir)
}

#[test]
#[ignore = "needs nats-server"]
fn redeliveries_go_on_counting_and_end_at_max_deliver() {
    let (natsd, _dir) = import(Target::Reference.launch(), |client| {
        add_stream(client, "s", json!({}));
        add_consumer(client, "s", "c", json!({"max_deliver": 3, "ack_wait": HOUR}));
        client.store("s.1", "delayed");
        client.store("s.1", "retried");
        let delayed = pull(client, "s", "c").unwrap().reply.unwrap();
        client.request(&delayed, &[], format!("-NAK {{\"delay\": {}}}", 2 * HOUR));
        let retried = pull(client, "s", "c").unwrap().reply.unwrap();
        client.request(&retried, &[], "-NAK");
        let mut again = None;
        eventually("the redelivery", || again.insert(pull(client, "s", "c")).is_some());
        client.request(
            &again.flatten().unwrap().reply.unwrap(),
            &[],
            "-NAK {\"delay\": 1000000000}",
        );
    });
    let (client, mut third) = (&mut client(&natsd), None);
    eventually("the third delivery", || third.insert(pull(client, "s", "c")).is_some());
    let reply = third.flatten().unwrap().reply.unwrap();
    assert!(reply.starts_with("$JS.ACK.s.c.3.2."), "{reply}");
    client.request(&reply, &[], "-NAK");
    eventually("only the delayed message is pending", || {
        assert!(pull(client, "s", "c").is_none());
        client.ok("CONSUMER.INFO.s.c", Value::Null)["num_ack_pending"] == 1
    });
}

#[test]
#[ignore = "needs nats-server"]
fn ttls_expire_schedules_fire_and_counters_go_on() {
    let (natsd, _dir) = import(Target::Reference.launch(), |client| {
        add_stream(client, "ttl", json!({"allow_msg_ttl": true, "first_seq": 100}));
        client.request("ttl.short", &[("Nats-TTL", "2s")], "");
        client.request("ttl.long", &[("Nats-TTL", "1h")], "");
        add_stream(client, "cron", json!({"allow_msg_schedules": true}));
        let headers = [("Nats-Schedule", "@every 2s"), ("Nats-Schedule-Target", "cron.tick")];
        client.request("cron.schedule", &headers, "");
        add_stream(client, "count", json!({"allow_msg_counter": true}));
        client.request("count.a", &[("Nats-Incr", "+40")], "");
    });
    let client = &mut client(&natsd);
    let last = state(client, "cron")["last_seq"].as_u64();
    eventually("the schedule fires", || state(client, "cron")["last_seq"].as_u64() > last);
    eventually("the short TTL ends", || state(client, "ttl")["first_seq"] == 101);
    assert_eq!(state(client, "ttl")["messages"], 1);
    assert_eq!(client.request("count.a", &[("Nats-Incr", "+2")], "").json()["val"], "42");
}

/// One stream that sources has been purged, so none of its messages shows where it had got to.
fn assert_sourcing_resumes(writer: Launch) {
    let (natsd, _dir) = import(writer, |client| {
        add_stream(client, "origin", json!({}));
        let origin = json!({"name": "origin"});
        add_stream(client, "mirror", json!({"mirror": origin, "subjects": []}));
        add_stream(client, "kept", json!({"sources": [origin]}));
        add_stream(client, "purged", json!({"sources": [origin]}));
        (0..5).for_each(|_| _ = client.store("origin.x", "old"));
        for copy in ["mirror", "kept", "purged"] {
            eventually("the copy is complete", || state(client, copy)["messages"] == 5);
        }
        client.ok("STREAM.PURGE.purged", Value::Null);
    });
    let client = &mut client(&natsd);
    client.store("origin.new", "new");
    for copy in ["mirror", "kept", "purged"] {
        let mut found = Value::Null;
        eventually("the new message is copied", || {
            found = client
                .call(&format!("STREAM.MSG.GET.{copy}"), json!({"last_by_subj": "origin.new"}));
            found["error"].is_null()
        });
        assert_eq!(found["message"]["seq"], 6, "{copy}");
    }
}

#[test]
#[ignore = "needs old releases of nats-server"]
fn mirrors_and_sources_resume_without_copying_anything_twice() {
    assert_sourcing_resumes(Target::Reference.launch());
    for release in ["2.9", "2.12"] {
        assert_sourcing_resumes(Launch::of(old_server(release), Vec::new()));
    }
}

#[test]
#[ignore = "needs nats-server"]
fn consumers_keep_their_start_and_a_repeated_create_changes_nothing() {
    let policies = [("new", 1), ("last", 2), ("last_per_subject", 3), ("all", 5)];
    let config = |policy| json!({"deliver_policy": policy, "filter_subject": "s.*"});
    let (natsd, _dir) = import(Target::Reference.launch(), |client| {
        add_stream(client, "s", json!({}));
        ["s.a", "s.b", "s.a", "s.b"].into_iter().for_each(|subject| _ = client.store(subject, ""));
        policies.iter().for_each(|(policy, _)| add_consumer(client, "s", policy, config(policy)));
        client.store("s.a", "");
    });
    let client = &mut client(&natsd);
    add_stream(client, "s", json!({}));
    for (policy, count) in &policies {
        add_consumer(client, "s", policy, config(policy));
        assert_eq!(std::iter::from_fn(|| pull(client, "s", policy)).count(), *count, "{policy}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn settings_that_a_new_stream_could_not_have_are_imported() {
    let sealed = [
        ("counters", json!({"allow_msg_counter": true})),
        ("schedules", json!({"allow_msg_schedules": true})),
        ("markers", json!({"subject_delete_marker_ttl": HOUR})),
    ];
    let mut expected = Description::new();
    let (natsd, _dir) = import(Target::Reference.launch(), |client| {
        for (name, more) in sealed {
            add_stream(client, name, more);
            let config = client.ok(&format!("STREAM.INFO.{name}"), Value::Null)["config"].take();
            client.ok(&format!("STREAM.UPDATE.{name}"), merged(config, &json!({"sealed": true})));
        }
        expected = describe(client);
        add_stream(client, "nowhere", json!({"republish": {}}));
    });
    let client = &mut client(&natsd);
    client.ok("STREAM.DELETE.nowhere", Value::Null);
    assert_same(&describe(client), &expected, "");
}

#[test]
#[ignore = "needs nats-server"]
fn accounts_of_an_operator_get_their_streams_also_if_their_jwts_come_later() {
    let (operator, dir) = (Operator::new(), TempDir::new().unwrap());
    let accounts = [(); 2].map(|()| KeyPair::new_account());
    let limits = json!({"nats": {"limits": {"disk_storage": -1, "streams": -1, "consumer": -1}}});
    let jwts = accounts.each_ref().map(|account| operator.account(account, limits.clone()));
    let resolver = dir.path().join("jwt");
    let start = |target: Target, preloaded| {
        let config = operator.config(&format!("{{ type: full, dir: {resolver:?} }}"), preloaded);
        target.config(format!("{config}jetstream {{ store_dir: {:?} }}", dir.path())).start()
    };
    let log_in = |server: &Process, account| {
        let bearer = json!({"nats": {"bearer_token": true}});
        let jwt = user_jwt(account, &KeyPair::new_user().public_key(), bearer);
        let options = json!({"jwt": jwt, "verbose": false, "headers": true, "no_responders": true});
        let mut client = server.dial();
        client.info();
        client.send(format!("CONNECT {options}\r\n"));
        RetryingClient::new(client)
    };
    let mut go = start(Target::Reference, &jwts);
    for account in &accounts {
        let mut client = log_in(&go, account);
        client.ok("STREAM.CREATE.S", json!({"name": "S"}));
        client.store("S", "first");
    }
    go.stop();

    fs::remove_file(resolver.join(format!("{}.jwt", accounts[1].public_key()))).unwrap();
    let natsd = start(Target::Tokio, &[]);
    log_in(&natsd, &operator.system).request("$SYS.REQ.CLAIMS.UPDATE", &[], &jwts[1]);
    for account in &accounts {
        assert_eq!(log_in(&natsd, account).store("S", "second"), 2);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn encrypted_store_needs_its_key_and_stays_encrypted() {
    let dir = TempDir::new().unwrap();
    let mut go = launch_on(Target::Reference, dir.path(), "key: old").start();
    add_stream(&mut client(&go), "s", json!({"description": "a private matter"}));
    client(&go).store("s.1", "a private matter");
    go.stop();
    for (settings, error) in
        [("", "the config has no `key`"), ("key: new", "neither `key` nor `prev_key`")]
    {
        let log = launch_on(Target::Tokio, dir.path(), settings).expect_startup_failure();
        assert!(log.contains(error), "{log}");
        assert_nothing_is_written(dir.path());
    }
    let mut natsd = launch_on(Target::Tokio, dir.path(), "key: new, prev_key: old").start();
    natsd.stop();
    let natsd = launch_on(Target::Tokio, dir.path(), "key: new").start();
    assert_eq!(state(&mut client(&natsd), "s")["messages"], 1);
    assert!(!files_contain(&natsd_folder(dir.path()), &["a private matter"]));
}

//! Stream snapshots and restores, requested as the `nats` CLI requests them.

mod remote;
mod sources;

use natsd_e2e::nats_cli::{Backup, NatsCli};
use natsd_e2e::{Api, Client, Process, Target, on_every_server};
use serde_json::{Value, json};

on_every_server!(
    restore_recovers_messages_and_consumers,
    restore_recovers_each_of_many_consumers,
    invalid_snapshot_and_restore_requests_are_rejected,
    snapshot_fails_with_no_flow_response_without_chunk_acks,
    snapshot_ends_on_unsub_despite_wildcard_subscription,
    snapshot_falls_back_to_wildcard_subscription,
);

fn start(target: Target) -> Process {
    target.launch().args(["-js", "-sd", "data"]).start()
}

/// Creates a stream with deleted messages at its start, middle and end, and a consumer with pending
/// acks.
fn fill(client: &mut Client, storage: &str) {
    client.call(
        "STREAM.CREATE.ORDERS",
        json!({"name": "ORDERS", "subjects": ["orders.*"], "storage": storage}),
    );
    let mut rng = fastrand::Rng::with_seed(1);
    for seq in 1..=40 {
        let word: String = (0..rng.usize(1..3000)).map(|_| rng.alphanumeric()).collect();
        client.request(
            &format!("orders.{}", seq % 3),
            word.repeat(rng.usize(..if seq % 10 == 5 { 300 } else { 3 })),
        );
    }
    client.send("HPUB orders.1 18 20\r\nNATS/1.0\r\nA: b\r\n\r\nhi\r\n");
    client.request("orders.2", "the last");
    for seq in [1, 7, 42] {
        client.call("STREAM.MSG.DELETE.ORDERS", json!({"seq": seq}));
    }
    let config = json!({"durable_name": "billing", "ack_policy": "explicit", "ack_wait": 3_600_000_000_000_u64});
    client
        .call("CONSUMER.CREATE.ORDERS.billing", json!({"stream_name": "ORDERS", "config": config}));
    for ack in ["+ACK", "+WPI", "+ACK", "-NAK", "+WPI"] {
        let delivery = client.request("$JS.API.CONSUMER.MSG.NEXT.ORDERS.billing", "1");
        client.request(&delivery.reply.unwrap(), ack);
    }
}

/// The stream's configuration, state, consumer and messages, without the fields that a restore
/// changes.
fn describe(client: &mut Client) -> Value {
    let mut stream = client.call("STREAM.INFO.ORDERS", json!({"deleted_details": true}));
    stream["state"]["last_ts"].take();
    let messages = (1..=42).map(|seq| client.call("STREAM.MSG.GET.ORDERS", json!({"seq": seq})));
    let messages: Vec<_> = messages.collect();
    let consumer = client.call("CONSUMER.INFO.ORDERS.billing", json!({}));
    let progress = ["delivered", "ack_floor"]
        .map(|at| [&consumer[at]["consumer_seq"], &consumer[at]["stream_seq"]]);
    let counts =
        ["config", "num_ack_pending", "num_redelivered", "num_pending"].map(|key| &consumer[key]);
    json!([stream["config"], stream["state"], progress, counts, messages])
}

/// Fills a stream on a new server. Returns its backup, and the description expected after a
/// restore.
fn backup_from(target: Target, storage: &str) -> (Backup, Value) {
    let server = start(target);
    let mut client = server.client();
    fill(&mut client, storage);
    (
        NatsCli::new(server.client())
            .back_up("ORDERS", json!({"chunk_size": 4096, "window_size": 8192})),
        describe(&mut client),
    )
}

fn assert_restores(from: Target, to: Target) {
    for storage in ["file", "memory"] {
        let ((backup, expected), mut server) = (backup_from(from, storage), start(to));
        assert_eq!(NatsCli::new(server.client()).restore(&backup)["state"]["messages"], 39);
        if storage == "file" && to != Target::Reference {
            server.restart();
        }
        let mut client = server.client();
        for (found, expected) in
            describe(&mut client).as_array().unwrap().iter().zip(expected.as_array().unwrap())
        {
            assert!(found == expected, "{:.900}\n{:.900}", found.to_string(), expected.to_string());
        }
        assert_eq!(client.request("orders.0", "new").json()["seq"], 43);
        let next = client.request("$JS.API.CONSUMER.MSG.NEXT.ORDERS.billing", "1");
        assert!(next.reply.unwrap().contains(".billing.1.6.6."));
    }
}

fn restore_recovers_messages_and_consumers(target: Target) {
    assert_restores(target, target);
}

fn restore_recovers_each_of_many_consumers(target: Target) {
    let (old, new) = (start(target), start(target));
    let mut client = old.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S", "storage": "memory"}));
    let names: Vec<_> = (0..400).map(|n| format!("c{n:03}")).collect();
    for name in &names {
        let request = json!({"stream_name": "S", "config": {"durable_name": name}});
        client.ok(&format!("CONSUMER.CREATE.S.{name}"), request);
    }
    let backup = NatsCli::new(old.client()).back_up("S", json!({"chunk_size": 1024}));
    NatsCli::new(new.client()).restore(&backup);
    assert_eq!(new.client().ok("CONSUMER.NAMES.S", json!({}))["consumers"], json!(names));
}

#[test]
#[ignore = "needs nats-server"]
fn backups_are_compatible_with_go_server_both_ways() {
    assert_restores(Target::Reference, Target::Tokio);
    assert_restores(Target::Tokio, Target::Reference);
}

fn assert_empty_streams_restore(from: Target, to: Target) {
    let (old, new) = (start(from), start(to));
    let mut client = old.client();
    let (mut reader, mut writer) = (NatsCli::new(old.client()), NatsCli::new(new.client()));
    for (name, published) in [("unused", 0), ("purged", 5)] {
        client.ok(&format!("STREAM.CREATE.{name}"), json!({"name": name}));
        for _ in 0..published {
            client.request(name, "gone");
            client.ok(&format!("STREAM.PURGE.{name}"), Value::Null);
        }
        assert_eq!(writer.restore(&reader.back_up(name, json!({})))["state"]["messages"], 0);
        assert_eq!(new.client().request(name, "new").json()["seq"], published + 1);
    }
}

#[test]
fn restored_empty_stream_keeps_next_sequence() {
    assert_empty_streams_restore(Target::Tokio, Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn empty_stream_backups_are_compatible_with_go_server_both_ways() {
    assert_empty_streams_restore(Target::Reference, Target::Tokio);
    assert_empty_streams_restore(Target::Tokio, Target::Reference);
}

fn invalid_snapshot_and_restore_requests_are_rejected(target: Target) {
    let server = start(target);
    let mut client = server.client();
    fill(&mut client, "file");
    let mut cli = NatsCli::new(server.client());
    let backup = cli.back_up("ORDERS", json!({"no_consumers": true}));
    for (api, body, code) in [
        ("SNAPSHOT.ORDERS", json!({}), 10003),
        ("SNAPSHOT.OTHER", json!({"deliver_subject": "a"}), 10059),
        ("SNAPSHOT.ORDERS", json!({"deliver_subject": "a.*"}), 10015),
        ("SNAPSHOT.ORDERS", json!({"deliver_subject": "a b"}), 10015),
        ("RESTORE.ORDERS", json!({}), 10003),
        ("RESTORE.ORDERS", backup.description.clone(), 10130),
        ("RESTORE.OTHER", backup.description.clone(), 10056),
    ] {
        assert_eq!(
            client.call(&format!("STREAM.{api}"), body.clone())["error"]["err_code"],
            code,
            "{api} {body}"
        );
    }
    client.call("STREAM.DELETE.ORDERS", json!({}));
    let junk =
        Backup { archive: b"no archive at all".into(), description: backup.description.clone() };
    assert_eq!(cli.restore(&junk)["error"]["description"], "restore failed: s2: corrupt input");
    assert_eq!(cli.restore(&backup)["state"]["consumer_count"], 0);
}

fn snapshot_fails_with_no_flow_response_without_chunk_acks(target: Target) {
    let server = start(target);
    let (mut client, mut reader) = (server.client(), server.client());
    fill(&mut client, "file");
    reader.subscribe("chunks 1");
    let request = json!({"deliver_subject": "chunks", "chunk_size": 1024, "window_size": 2048});
    client.call("STREAM.SNAPSHOT.ORDERS", request);
    assert_eq!(
        [(); 3].map(|()| reader.message()).map(|chunk| (chunk.payload.len(), chunk.headers)),
        [
            (1024, String::new()),
            (1024, String::new()),
            (0, "NATS/1.0 408 No Flow Response\r\n\r\n".into()),
        ]
    );
}

fn snapshot_ends_on_unsub_despite_wildcard_subscription(target: Target) {
    let server = start(target);
    fill(&mut server.client(), "file");
    let mut cli = NatsCli::new(server.client());
    cli.begin_backup("ORDERS", json!({"chunk_size": 1024, "window_size": 1024}));
    assert_eq!(cli.next_chunk().payload.len(), 1024);
    cli.client.send("UNSUB chunks\r\n");
    let mut messages = std::iter::repeat_with(|| cli.client.message());
    let end = messages.find(|message| message.payload.is_empty()).unwrap();
    assert_eq!(end.headers, "NATS/1.0 408 No Interest\r\n\r\n");
    assert!(!server.log().contains("Completed snapshot"));
}

fn snapshot_falls_back_to_wildcard_subscription(target: Target) {
    let server = start(target);
    let (mut client, mut reader) = (server.client(), server.client());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    reader.subscribe("chunks.* 1");
    client.ok("STREAM.SNAPSHOT.S", json!({"deliver_subject": "chunks.S"}));
    assert!(reader.message().payload.starts_with(b"\xff\x06\0\0S2sTwO"));
    let end = reader.message();
    assert!(end.payload.is_empty() && end.headers.is_empty(), "{end:?}");
}

#[test]
fn snapshot_without_interest_is_logged_as_failed() {
    let server = start(Target::Tokio);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    client.ok("STREAM.SNAPSHOT.S", json!({"deliver_subject": "nobody"}));
    server.wait_for_log("Failed snapshot (408 No Interest)");
}

#[test]
fn truncated_or_killed_restore_leaves_no_stream_or_data() {
    let ((mut backup, _), mut server) = (backup_from(Target::Tokio, "file"), start(Target::Tokio));
    let (mut client, mut cli) = (server.client(), NatsCli::new(server.client()));
    let last = backup.archive.split_off(backup.archive.len() - 10);
    assert_eq!(
        cli.restore(&backup)["error"]["description"],
        "restore failed: backup was truncated"
    );

    let subject = cli.begin_restore(&backup).unwrap();
    assert!(cli.request(&subject, &backup.archive).payload.is_empty());
    assert_eq!(client.call("STREAM.NAMES", json!({}))["total"], 0);
    server.restart();
    assert!(server.stop().success());
    let files = std::fs::read_dir(server.path("data/jetstream")).unwrap();
    let bytes = files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap());
    // The log and the reserve hold disk space with zeros.
    assert!(bytes.filter(|&byte| byte != 0).count() < 1000);

    server.restart();
    backup.archive.extend(last);
    assert_eq!(NatsCli::new(server.client()).restore(&backup)["state"]["messages"], 39);
}

#[test]
fn restore_cannot_exceed_storage_limit_by_understating_size() {
    let (mut backup, _) = backup_from(Target::Tokio, "file");
    let server =
        Target::Tokio.config("jetstream { store_dir: data, max_file_store: 100KB }").start();
    let (mut client, mut cli) = (server.client(), NatsCli::new(server.client()));
    assert_eq!(cli.begin_restore(&backup).unwrap_err()["error"]["err_code"], 10047);
    backup.description["state"]["bytes"] = 1.into();
    assert_eq!(cli.restore(&backup)["error"]["err_code"], 10047);
    assert_eq!(client.call("STREAM.NAMES", json!({}))["total"], 0);
}

#[test]
fn snapshot_deliver_subject_cannot_be_jetstream_api() {
    let server = start(Target::Tokio);
    let mut client = server.client();
    fill(&mut client, "file");
    for subject in ["$JS.API.STREAM.DELETE.ORDERS", "$JS.SNAPSHOT.RESTORE.ORDERS.x"] {
        let reply = client.call("STREAM.SNAPSHOT.ORDERS", json!({"deliver_subject": subject}));
        assert_eq!(reply["error"]["err_code"], 10015);
    }
}

//! Snapshots and restores, as the `nats` command line makes them.

use natsd_e2e::{Api, Client, Process, Target, on_every_server};
use serde_json::{Value, json};

on_every_server!(
    a_restored_stream_has_the_messages_and_consumers_of_its_snapshot,
    bad_requests_are_refused,
    a_snapshot_waits_for_its_chunks_to_be_answered,
);

fn start(target: Target) -> Process {
    target.launch().args(["-js", "-sd", "data"]).start()
}

/// A stream with gaps at its start, middle and end, and a consumer in the midst of its work.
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
    for answer in ["+ACK", "+WPI", "+ACK", "-NAK", "+WPI"] {
        let delivery = client.request("$JS.API.CONSUMER.MSG.NEXT.ORDERS.billing", "1");
        client.request(&delivery.reply.unwrap(), answer);
    }
}

/// All that a client can learn of the stream, less what a restore changes.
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

struct Backup {
    description: Value,
    archive: Vec<u8>,
}

impl Backup {
    fn take(client: &mut Client, mut request: Value) -> Self {
        request["deliver_subject"] = "chunks".into();
        let mut reply = client.call("STREAM.SNAPSHOT.ORDERS", request);
        let description = json!({"config": reply["config"].take(), "state": reply["state"].take()});
        // A server waits a little for this.
        client.send("SUB chunks chunks\r\n");
        let mut archive = Vec::new();
        loop {
            let chunk = client.message();
            if chunk.payload.is_empty() {
                assert!(
                    chunk.headers.is_empty() || chunk.headers.starts_with("NATS/1.0 204"),
                    "{chunk:?}"
                );
                client.send("UNSUB chunks\r\n");
                return Self { description, archive };
            }
            archive.extend(chunk.payload);
            chunk.reply.iter().for_each(|reply| client.publish(reply, ""));
        }
    }

    /// The subject for the chunks, or the refusal.
    fn begin_restore(&self, client: &mut Client) -> Result<String, Value> {
        let reply = client.call("STREAM.RESTORE.ORDERS", self.description.clone());
        if reply["error"].is_null() {
            Ok(reply["deliver_subject"].as_str().unwrap().into())
        } else {
            Err(reply)
        }
    }

    /// The first answer that is not empty.
    fn restore(&self, client: &mut Client) -> Value {
        self.begin_restore(client).map_or_else(
            |refusal| refusal,
            |subject| {
                let mut answers = self
                    .archive
                    .chunks(9_000)
                    .chain([&[][..]])
                    .map(|chunk| client.request(&subject, chunk));
                answers.find(|answer| !answer.payload.is_empty()).unwrap().json()
            },
        )
    }
}

/// A backup from a server of its own, and what it should restore to.
fn backup_from(target: Target, storage: &str) -> (Backup, Value) {
    let server = start(target);
    let mut client = server.client();
    fill(&mut client, storage);
    (
        Backup::take(&mut client, json!({"chunk_size": 4096, "window_size": 8192})),
        describe(&mut client),
    )
}

fn assert_moves(from: Target, to: Target) {
    for storage in ["file", "memory"] {
        let ((backup, expected), mut server) = (backup_from(from, storage), start(to));
        assert_eq!(backup.restore(&mut server.client())["state"]["messages"], 39);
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

fn a_restored_stream_has_the_messages_and_consumers_of_its_snapshot(target: Target) {
    assert_moves(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn streams_move_from_nats_server_and_back_to_it() {
    assert_moves(Target::Reference, Target::Tokio);
    assert_moves(Target::Tokio, Target::Reference);
}

fn bad_requests_are_refused(target: Target) {
    let server = start(target);
    let mut client = server.client();
    fill(&mut client, "file");
    let backup = Backup::take(&mut client, json!({"no_consumers": true}));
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
    assert_eq!(
        junk.restore(&mut client)["error"]["description"],
        "restore failed: s2: corrupt input"
    );
    assert_eq!(backup.restore(&mut client)["state"]["consumer_count"], 0);
}

fn a_snapshot_waits_for_its_chunks_to_be_answered(target: Target) {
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

#[test]
fn a_restore_that_is_cut_short_or_killed_leaves_nothing_behind() {
    let ((mut backup, _), mut server) = (backup_from(Target::Tokio, "file"), start(Target::Tokio));
    let mut client = server.client();
    let last = backup.archive.split_off(backup.archive.len() - 10);
    assert_eq!(
        backup.restore(&mut client)["error"]["description"],
        "restore failed: backup was truncated"
    );

    let subject = backup.begin_restore(&mut client).unwrap();
    assert!(client.request(&subject, &backup.archive).payload.is_empty());
    assert_eq!(client.call("STREAM.NAMES", json!({}))["total"], 0);
    server.restart();
    assert!(server.stop().success());
    let files = std::fs::read_dir(server.path("data/jetstream")).unwrap();
    assert!(files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() < 1000);

    server.restart();
    backup.archive.extend(last);
    assert_eq!(backup.restore(&mut server.client())["state"]["messages"], 39);
}

#[test]
fn a_restore_cannot_pass_the_storage_limit_by_understating_its_size() {
    let (mut backup, _) = backup_from(Target::Tokio, "file");
    let server =
        Target::Tokio.config("jetstream { store_dir: data, max_file_store: 100KB }").start();
    let mut client = server.client();
    assert_eq!(backup.begin_restore(&mut client).unwrap_err()["error"]["err_code"], 10047);
    backup.description["state"]["bytes"] = 1.into();
    assert_eq!(backup.restore(&mut client)["error"]["err_code"], 10047);
    assert_eq!(client.call("STREAM.NAMES", json!({}))["total"], 0);
}

#[test]
fn a_snapshot_cannot_be_sent_to_the_api() {
    let server = start(Target::Tokio);
    let mut client = server.client();
    fill(&mut client, "file");
    for subject in ["$JS.API.STREAM.DELETE.ORDERS", "$JS.SNAPSHOT.RESTORE.ORDERS.x"] {
        let reply = client.call("STREAM.SNAPSHOT.ORDERS", json!({"deliver_subject": subject}));
        assert_eq!(reply["error"]["err_code"], 10015);
    }
}

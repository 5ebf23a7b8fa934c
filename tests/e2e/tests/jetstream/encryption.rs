//! Encryption at rest.

use std::collections::BTreeMap;
use std::fs;

use natsd_e2e::saved_store::with_store;
use natsd_e2e::{Process, Target, files_contain, on_every_runtime, on_every_server};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::Api;

// nats-server 2.15.1 can lose a consumer when the key changes.
on_every_runtime!(plain_store_is_encrypted_and_then_gets_another_key_and_cipher);
on_every_server!(reload_refuses_another_key_or_cipher);

fn config(settings: &str) -> String {
    format!("http: '127.0.0.1:-1', jetstream {{ store_dir: data, {settings} }}")
}

/// Stores the word `secret` in a stream's settings, in a consumer's, and in each part of a message.
fn fill(server: &Process) {
    let mut client = server.client();
    let stream = json!({"name": "S", "subjects": ["secret.>"], "description": "secret"});
    client.ok("STREAM.CREATE.S", stream);
    let consumer = json!({"durable_name": "secret", "ack_policy": "explicit"});
    client.ok("CONSUMER.CREATE.S.secret", json!({"stream_name": "S", "config": consumer}));
    publish(server);
}

fn publish(server: &Process) {
    let mut client = server.client();
    client.subscribe("ack 1");
    client.publish_with("secret.a ack", &[("Note", "secret")], "secret");
    assert_eq!(client.message().json()["error"], Value::Null);
}

fn assert_has_messages(server: &Process, count: u64) {
    let mut client = server.client();
    assert_eq!(client.ok("CONSUMER.INFO.S.secret", Value::Null)["num_pending"], count);
    for seq in 1..=count {
        let reply = client.ok("STREAM.MSG.GET.S", json!({"seq": seq}));
        assert_eq!(reply["message"]["data"], "c2VjcmV0");
    }
}

fn plain_store_is_encrypted_and_then_gets_another_key_and_cipher(target: Target) {
    let mut server = target.config(config("")).env("JS_KEY", "first").start();
    fill(&server);
    let steps = [
        "key: $JS_KEY",
        "key: second, prev_key: first",
        "key: second",
        "key: second, cipher: aes",
        "key: third, prev_key: second, cipher: aes",
    ];
    for (count, settings) in (1..).zip(steps) {
        server.stop();
        server.write_config(config(settings));
        server.restart();
        assert_has_messages(&server, count);
        publish(&server);
    }
    assert!(server.log().contains("Encryption:      AES-GCM"), "{}", server.log());
}

fn reload_refuses_another_key_or_cipher(target: Target) {
    let server = target.config(config("key: first")).start();
    fill(&server);
    let changes = ["key: second", "key: first, prev_key: zero", "key: first, cipher: aes", ""];
    for (count, settings) in changes.into_iter().enumerate() {
        server.write_config(config(settings));
        server.signal(Signal::HUP);
        server.wait_for_nth_log("Failed to reload", count);
    }
    assert_has_messages(&server, 1);
}

#[test]
fn no_file_has_plain_text_after_a_kill_or_a_stop() {
    let mut server = Target::Tokio.config(config("")).start();
    let store = server.path("data/jetstream");
    fill(&server);
    server.kill();
    assert!(files_contain(&store, &["secret"]));
    server.write_config(config("key: first"));
    for count in 1..=2 {
        server.restart();
        assert_has_messages(&server, count);
        publish(&server);
        if count == 1 {
            server.kill()
        } else {
            assert!(server.stop().success())
        }
        assert!(!files_contain(&store, &["secret"]));
    }
}

#[test]
fn wrong_or_missing_key_is_refused_and_changes_no_file() {
    let mut server = Target::Tokio.config(config("key: hunter1")).start();
    fill(&server);
    server.stop();
    server.write_config(config("key: hunter2, prev_key: hunter1"));
    server.restart();
    let shown = ["/varz", "/jsz?config=1"].map(|path| server.get(path).json().to_string());
    assert!(!shown.concat().contains("hunter") && !server.log().contains("hunter"));
    server.kill();

    let store = server.path("data/jetstream");
    let files = || -> BTreeMap<_, _> {
        let paths = fs::read_dir(&store).unwrap().map(|file| file.unwrap().path());
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    };
    let before = files();
    for (settings, cause) in [
        ("", "no `key` is configured"),
        ("prev_key: hunter2", "no `key` is configured"),
        ("key: hunter1", "neither `key` nor `prev_key`"),
        ("key: hunter3, prev_key: hunter1", "neither `key` nor `prev_key`"),
    ] {
        let config = format!("jetstream {{ store_dir: {:?}, {settings} }}", server.path("data"));
        let output = Target::Tokio.config(config).expect_startup_failure();
        assert!(output.contains(cause) && !output.contains("hunter"), "{output}");
    }
    assert!(files() == before);
}

#[test]
fn two_copies_of_a_store_encrypt_their_next_commit_with_different_nonces() {
    let mut original = Target::Tokio.config(config("key: first")).start();
    original.stop();
    let nonces = [(); 2].map(|()| {
        let launch = Target::Tokio.config(config("key: first"));
        let server = with_store(launch, &original.path("data/jetstream")).start();
        fill(&server);
        let logs = ["0.log", "1.log"].map(|name| server.path("data/jetstream").join(name));
        let mut logs = logs.iter().filter_map(|path| fs::read(path).ok());
        // The nonce follows the 10 bytes of a frame's head.
        logs.find_map(|log| log.get(10..34).filter(|it| *it != [0; 24]).map(Vec::from)).unwrap()
    });
    assert_ne!(nonces[0], nonces[1]);
}

//! The limits of JetStream.

use natsd_e2e::{Client, Process};
use serde_json::{Value, json};

use super::{Case, FLOOD_BYTES, client};
use crate::api::{api_request, create_stream, hpub};

const DEFAULTS: &str = "jetstream { store_dir: data }";
const SMALL: &str = "jetstream { store_dir: data, max_memory_store: 32MB, max_file_store: 32MB }";

const LARGE_MESSAGE: usize = 1_000_000;

pub(super) const CASES: &[Case] = &[
    Case { name: "JetStream request fields", config: DEFAULTS, exceed: request_fields },
    Case { name: "JetStream consumers", config: DEFAULTS, exceed: consumers },
    Case { name: "JetStream waiting pulls", config: DEFAULTS, exceed: waiting_pulls },
    Case { name: "JetStream file store", config: SMALL, exceed: |server| fill(server, "file") },
    Case {
        name: "JetStream max_memory_store",
        config: SMALL,
        exceed: |server| fill(server, "memory"),
    },
    Case {
        name: "JetStream memory store, by default",
        config: DEFAULTS,
        exceed: |server| fill(server, "memory"),
    },
    Case {
        name: "JetStream batch messages",
        config: DEFAULTS,
        exceed: |server| assert_eq!(batches(server, 1, |n| (1, n)), (1001, 10199)),
    },
    Case {
        name: "JetStream open batches",
        config: DEFAULTS,
        exceed: |server| assert_eq!(batches(server, 1, |n| (n, 1)), (51, 10210)),
    },
    Case {
        name: "JetStream batch bytes",
        config: DEFAULTS,
        exceed: |server| assert_eq!(batches(server, LARGE_MESSAGE, |n| (1, n)).1, 10023),
    },
    Case {
        name: "JetStream input faster than the disk",
        config: SMALL,
        exceed: unacknowledged_publishes,
    },
];

fn with_stream(server: &Process, settings: Value) -> Client {
    let mut client = client(server);
    create_stream(&mut client, "S", settings);
    client
}

fn error_code(reply: &Value) -> Option<u64> {
    reply["error"]["err_code"].as_u64()
}

fn request_fields(server: &Process) {
    let mut client = client(server);
    let subjects: Vec<_> = (0..90_000).map(|n| format!("s.{n}")).collect();
    for (field, value, code) in [
        ("subjects", json!(subjects).to_string(), 10052),
        ("description", json!("x".repeat(LARGE_MESSAGE)).to_string(), 10052),
        ("metadata", json!({"key": "x".repeat(LARGE_MESSAGE)}).to_string(), 10052),
        ("sources", "[".repeat(LARGE_MESSAGE), 10025),
    ] {
        let request = format!("{{\"name\":\"S\",\"{field}\":{value}}}");
        let reply = client.request("$JS.API.STREAM.CREATE.S", request).json();
        assert_eq!(error_code(&reply), Some(code), "{field}");
    }
}

fn consumers(server: &Process) {
    let mut client = with_stream(server, json!({"storage": "memory"}));
    let first_refused = (0..=1000).find_map(|n| {
        let request = json!({"stream_name": "S", "config": {"durable_name": format!("c{n}")}});
        let reply = client.request(&format!("$JS.API.CONSUMER.CREATE.S.c{n}"), request.to_string());
        Some(n).zip(error_code(&reply.json()))
    });
    assert_eq!(first_refused, Some((1000, 10026)));
}

fn waiting_pulls(server: &Process) {
    let mut client = with_stream(server, json!({}));
    let config = json!({"durable_name": "c", "ack_policy": "explicit"});
    api_request(&mut client, "CONSUMER.CREATE.S.c", &json!({"stream_name": "S", "config": config}));
    client.subscribe("pulled.* 1");
    for n in 0..=512 {
        client.publish(&format!("$JS.API.CONSUMER.MSG.NEXT.S.c pulled.{n}"), "999999999");
    }
    let refusal = client.message();
    assert_eq!(refusal.subject, "pulled.512");
    assert!(refusal.headers.starts_with("NATS/1.0 409 Exceeded MaxWaiting"), "{refusal:?}");
}

fn fill(server: &Process, storage: &str) {
    let mut client = with_stream(server, json!({"storage": storage}));
    let payload = vec![b'x'; LARGE_MESSAGE];
    let refusal = (0..FLOOD_BYTES / LARGE_MESSAGE)
        .find_map(|_| error_code(&client.request("S", &payload).json()));
    assert_eq!(refusal, Some(10023));
}

/// Publishes atomic batch messages until one is rejected. `batch_position` maps a message's number
/// to its batch id and sequence. Returns the rejected message's number and the error code.
fn batches(server: &Process, size: usize, batch_position: fn(u64) -> (u64, u64)) -> (u64, u64) {
    let mut client = with_stream(server, json!({"allow_atomic": true}));
    client.subscribe("staged 1");
    let payload = vec![b'x'; size];
    let refusal = (1..=1001).find_map(|n| {
        let (id, seq) = batch_position(n);
        let (id, seq) = (format!("Nats-Batch-Id: {id}"), format!("Nats-Batch-Sequence: {seq}"));
        client.send(hpub("S staged", &[&id, &seq], &payload));
        let reply = client.message();
        if reply.payload.is_empty() { None } else { Some(n).zip(error_code(&reply.json())) }
    });
    refusal.expect("a batch message is rejected")
}

/// A publisher that requests no acknowledgements gets backpressure, rather than an unbounded queue.
fn unacknowledged_publishes(server: &Process) {
    let settings = json!({"max_bytes": 8 * LARGE_MESSAGE});
    let mut client = with_stream(server, settings);
    let payload = vec![b'x'; LARGE_MESSAGE];
    let count = FLOOD_BYTES / LARGE_MESSAGE;
    (0..count).for_each(|_| client.publish("S", &payload));
    assert_eq!(client.request("S", "last").json()["seq"], count + 1);
}

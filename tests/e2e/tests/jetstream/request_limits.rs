//! Requests that would otherwise make JetStream do excessive or unbounded work.

use natsd_e2e::{Target, on_every_runtime};
use serde_json::{Value, json};

use crate::support::{Api, start, status};

on_every_runtime!(
    oversized_subject_source_and_transform_lists_are_rejected,
    restored_stream_cannot_be_its_own_source,
    restored_ack_none_consumer_drops_pending_acks,
);

fn oversized_subject_source_and_transform_lists_are_rejected(target: Target) {
    let server = start(target);
    let mut client = server.client();
    let list =
        |item: fn(String) -> Value| Value::from_iter((0..4097).map(|n| item(format!("s{n}"))));
    let (subjects, sources) = (list(Value::from), list(|name| json!({"name": name})));
    let mirror = json!({"name": "T", "subject_transforms": list(|src| json!({"src": src}))});
    for (key, value) in [("subjects", &subjects), ("sources", &sources), ("mirror", &mirror)] {
        let reply = client.call("STREAM.CREATE.S", json!({"name": "S", key: value}));
        assert!(reply["error"]["description"].as_str().unwrap().starts_with("too many"), "{key}");
    }
    client.ok("STREAM.CREATE.S", json!({"name": "S", "allow_direct": true}));
    let consumer = json!({"stream_name": "S", "config": {"filter_subjects": subjects}});
    assert_eq!(client.error("CONSUMER.CREATE.S", consumer), 10052);
    let reply = client.request("$JS.API.DIRECT.GET.S", json!({"multi_last": subjects}).to_string());
    assert_eq!(status(&reply), "413 Too Many Subjects");
}

fn restored_stream_cannot_be_its_own_source(target: Target) {
    let server = start(target);
    let config = json!({"name": "S", "subjects": ["s"], "sources": [{"name": "S"}]});
    assert_eq!(server.client().error("STREAM.RESTORE.S", json!({"config": config})), 10052);
}

fn restored_ack_none_consumer_drops_pending_acks(target: Target) {
    let state =
        json!({"delivered": {"stream_seq": 1}, "pending": {"1": {"Sequence": 1, "Timestamp": 1}}});
    let consumer = json!({"config": {"ack_wait": 1}, "state": state}).to_string();
    let mut plain = b"NATSARC1".to_vec();
    for (name, seq, body) in
        [("state.json", 0, "{}"), ("consumers/c", 0, &consumer), ("S", 1, ""), ("", 0, "")]
    {
        assert!(body.len() < 128, "a length takes one byte");
        plain.extend([name.len() as u8, 0, seq, 0, body.len() as u8]);
        plain.extend(name.bytes().chain(body.bytes()));
    }
    let server = start(target);
    let mut client = server.client();
    let started = client.ok("STREAM.RESTORE.S", json!({"config": {"name": "S"}}));
    for chunk in [uncompressed_s2_chunk(&plain), Vec::new()] {
        client.request(started["deliver_subject"].as_str().unwrap(), chunk);
    }
    assert_eq!(client.ok("CONSUMER.INFO.S.c", json!({}))["num_ack_pending"], 0);
}

fn uncompressed_s2_chunk(bytes: &[u8]) -> Vec<u8> {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    let crc = !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift));
    let head = [(bytes.len() as u32 + 4) << 8 | 1, crc.rotate_right(15).wrapping_add(0xa282_ead8)];
    [head.map(u32::to_le_bytes).as_flattened(), bytes].concat()
}

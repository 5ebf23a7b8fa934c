//! Atomic batch publishing.

use natsd_e2e::{Api, Target, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{Fixture, Headers, code, payloads, seqs_and_subjects};

on_every_server!(
    batch_is_stored_only_on_commit,
    eob_commit_message_is_not_stored,
    uncommitted_batch_is_discarded_on_crash,
    one_failed_header_check_rejects_whole_batch,
    batch_exceeding_stream_limit_is_rejected_whole,
    malformed_batch_is_rejected,
    batch_limits_are_enforced_with_abandoned_advisories,
    idle_batch_is_abandoned_after_timeout
);

/// Sends a message of the batch `id`, with its batch sequence as the payload.
fn send(js: &mut Fixture, id: &str, seq: u64, subject: &str, more: Headers) -> Value {
    let seq = seq.to_string();
    let headers = [&[("Nats-Batch-Id", id), ("Nats-Batch-Sequence", &seq)], more].concat();
    js.publish(subject, &headers, &seq)
}

const COMMIT: (&str, &str) = ("Nats-Batch-Commit", "1");

fn batch_is_stored_only_on_commit(target: Target) {
    let mut js = Fixture::with_stream(target, json!({"allow_atomic": true}));
    assert_eq!(send(&mut js, "b", 1, "s.a", &[]), Value::Null);
    assert_eq!(send(&mut js, "b", 2, "s.b", &[]), Value::Null);
    js.fill(&["s.alone"]);
    assert_eq!(js.contents("S").len(), 1);
    let ack = send(&mut js, "b", 3, "s.c", &[COMMIT]);
    assert_eq!(ack, json!({"stream": "S", "seq": 4, "batch": "b", "count": 3}));
    js.restart();
    assert_eq!(
        seqs_and_subjects(&js.contents("S")),
        [(1, "s.alone"), (2, "s.a"), (3, "s.b"), (4, "s.c")]
    );
}

fn eob_commit_message_is_not_stored(target: Target) {
    let mut js = Fixture::with_stream(target, json!({"allow_atomic": true}));
    send(&mut js, "b", 1, "s.a", &[]);
    send(&mut js, "b", 2, "s.a", &[]);
    let ack = send(&mut js, "b", 3, "s.a", &[("Nats-Batch-Commit", "eob")]);
    assert_eq!(ack, json!({"stream": "S", "seq": 2, "batch": "b", "count": 2}));
    let stored = js.contents("S");
    assert_eq!(payloads(&stored), ["1", "2"]);
    assert_eq!(stored[1].headers["Nats-Batch-Commit"], "1");
}

fn uncommitted_batch_is_discarded_on_crash(target: Target) {
    let mut js = Fixture::with_stream(target, json!({"allow_atomic": true}));
    send(&mut js, "b", 1, "s.a", &[]);
    js.restart();
    assert_eq!(code(&send(&mut js, "b", 2, "s.a", &[COMMIT])), 10176);
    assert_eq!(js.contents("S"), []);
}

fn one_failed_header_check_rejects_whole_batch(target: Target) {
    let mut js = Fixture::with_stream(target, json!({"allow_atomic": true}));
    js.publish("s.old", &[("Nats-Msg-Id", "old")], "");
    let on_subject = "Nats-Expected-Last-Subject-Sequence";
    for (subject, header, error) in [
        ("s.b", ("Nats-Msg-Id", "old"), 10201),
        ("s.b", ("Nats-Msg-Id", "first"), 10201),
        ("s.b", ("Nats-Expected-Last-Msg-Id", "old"), 10177),
        ("s.b", ("Nats-Expected-Stream", "other"), 10060),
        ("s.b", ("Nats-Expected-Last-Sequence", "1"), 10071),
        ("s.b", ("Nats-Expected-Last-Sequence", "2"), 10164),
        ("s.old", (on_subject, "0"), 10071),
        ("s.a", (on_subject, "0"), 10164),
        ("s.b", ("Nats-Rollup", "sub"), 10111),
        ("s.b", ("Nats-TTL", "1s"), 10166),
    ] {
        send(&mut js, "b", 1, "s.a", &[("Nats-Msg-Id", "first")]);
        assert_eq!(code(&send(&mut js, "b", 2, subject, &[header, COMMIT])), error, "{header:?}");
    }
    send(&mut js, "b", 1, "s.a", &[("Nats-Msg-Id", "first"), ("Nats-Expected-Last-Sequence", "1")]);
    assert_eq!(send(&mut js, "b", 2, "s.old", &[(on_subject, "1"), COMMIT])["seq"], 3);
}

fn batch_exceeding_stream_limit_is_rejected_whole(target: Target) {
    let mut js = Fixture::with_stream(
        target,
        json!({"allow_atomic": true, "discard": "new", "max_msgs": 2}),
    );
    js.fill(&["s.old"]);
    send(&mut js, "b", 1, "s.a", &[]);
    assert_eq!(code(&send(&mut js, "b", 2, "s.b", &[COMMIT])), 10077);
    assert_eq!(payloads(&js.contents("S")), ["s.old"]);
}

fn malformed_batch_is_rejected(target: Target) {
    let mut js = Fixture::with_stream(target, json!({"allow_atomic": true}));
    js.create_with_subjects("T", json!({}));
    assert_eq!(code(&send(&mut js, "b", 1, "t.a", &[])), 10174);
    assert_eq!(code(&js.publish("s.a", &[("Nats-Batch-Id", "b")], "")), 10175);
    assert_eq!(code(&send(&mut js, &"b".repeat(65), 1, "s.a", &[])), 10179);
    assert_eq!(code(&send(&mut js, "b", 2, "s.a", &[])), 10176);
    assert_eq!(code(&send(&mut js, "b", 1, "s.a", &[("Nats-Batch-Commit", "eob")])), 10176);
    assert_eq!(code(&send(&mut js, "b", 1, "s.a", &[("Nats-Batch-Commit", "yes")])), 10200);
    assert_eq!(js.contents("S"), []);
}

/// A server with the streams `S` and `T`, and a function that checks the batch id and reason of the
/// next batch-abandoned advisory for `S`.
fn with_limits(target: Target, limits: &str) -> (Fixture, impl FnMut(&str, &str) + use<>) {
    let config = format!("jetstream {{ store_dir: data, limits {{ batch {{ {limits} }} }} }}");
    let mut js = Fixture::with_config(target, &config);
    ["S", "T"]
        .into_iter()
        .for_each(|name| js.create_with_subjects(name, json!({"allow_atomic": true})));
    let mut watcher = js.server.client();
    watcher.subscribe("$JS.EVENT.ADVISORY.STREAM.BATCH_ABANDONED.S 1");
    let expect = move |id: &str, reason: &str| {
        let event = watcher.message().json();
        assert_eq!(event["type"], "io.nats.jetstream.advisory.v1.stream_batch_abandoned");
        assert_eq!([&event["stream"], &event["batch"], &event["reason"]], ["S", id, reason]);
    };
    (js, expect)
}

fn batch_limits_are_enforced_with_abandoned_advisories(target: Target) {
    let limits = "max_msgs: 2, max_inflight_per_stream: 2, max_inflight_total: 3, timeout: '1h'";
    let (mut js, mut expect) = with_limits(target, limits);

    send(&mut js, "long", 1, "s.a", &[]);
    send(&mut js, "long", 2, "s.a", &[]);
    assert_eq!(code(&send(&mut js, "long", 3, "s.a", &[COMMIT])), 10199);
    expect("long", "large");
    assert_eq!(code(&send(&mut js, "new", 1, "s.a", &[("Nats-Required-Api-Level", "99")])), 10185);
    expect("new", "unsupported");

    for (id, subject) in [("gap", "s.a"), ("idle", "s.a"), ("third", "t.a")] {
        assert_eq!(send(&mut js, id, 1, subject, &[]), Value::Null);
    }
    assert_eq!(code(&send(&mut js, "over", 1, "t.a", &[])), 10210);
    js.ok("STREAM.DELETE.T", Value::Null);
    assert_eq!(code(&send(&mut js, "over", 1, "s.a", &[])), 10210);
    assert_eq!(code(&send(&mut js, "gap", 1, "s.a", &[])), 10176);
    expect("gap", "incomplete");
    assert_eq!(send(&mut js, "room", 1, "s.a", &[COMMIT])["seq"], 1);
}

fn idle_batch_is_abandoned_after_timeout(target: Target) {
    let (mut js, mut expect) = with_limits(target, "max_inflight_per_stream: 1, timeout: '1s'");
    assert_eq!(send(&mut js, "idle", 1, "s.a", &[]), Value::Null);
    expect("idle", "timeout");
    assert_eq!(code(&send(&mut js, "idle", 2, "s.a", &[COMMIT])), 10176);
    assert_eq!(send(&mut js, "room", 1, "s.a", &[COMMIT])["seq"], 1);
}

//! Fast batch publishing.

use natsd_e2e::{Target, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{CONFIG, Fixture, Headers, code, payloads};

on_every_server!(
    one_flow_ack_covers_many_messages,
    gap_or_error_ends_batch_in_fail_mode,
    gaps_and_errors_are_reported_and_batch_continues_in_ok_mode,
    concurrent_batch_starts_with_small_ack_window,
    batch_works_through_service_import,
    malformed_reply_subject_is_rejected
);

fn start(target: Target) -> Fixture {
    let mut js = Fixture::with_stream(target, json!({"allow_batched": true}));
    js.client.subscribe("in.> 1");
    js
}

/// Publishes a message with `control` in its reply subject, and asserts that `responses` arrive.
#[track_caller]
fn send(js: &mut Fixture, control: &str, headers: Headers, responses: &[Value]) {
    js.publish_no_wait(&format!("s.a in.{control}.$FI"), headers, control);
    for expected in responses {
        assert_eq!(js.client.message().json(), *expected, "{control}");
    }
}

fn ack(seq: u64, msgs: u64) -> Value {
    json!({"type": "ack", "seq": seq, "msgs": msgs})
}

fn gap(last_seq: u64, seq: u64) -> Value {
    json!({"type": "gap", "last_seq": last_seq, "seq": seq})
}

fn wrong_stream(seq: u64) -> Value {
    let error =
        json!({"code": 400, "err_code": 10060, "description": "expected stream does not match"});
    json!({"type": "err", "seq": seq, "error": error})
}

fn end(batch: &str, seq: u64, count: u64) -> Value {
    json!({"stream": "S", "seq": seq, "batch": batch, "count": count})
}

const WRONG_STREAM: Headers = &[("Nats-Expected-Stream", "other")];

fn one_flow_ack_covers_many_messages(target: Target) {
    let js = &mut start(target);
    send(js, "b.2.fail.1.0", &[], &[ack(0, 2)]);
    send(js, "b.2.fail.2.1", &[], &[ack(2, 2)]);
    send(js, "b.2.fail.3.1", &[], &[]);
    send(js, "b.2.fail.3.4", &[], &[ack(2, 2)]);
    send(js, "b.2.fail.4.2", &[], &[end("b", 4, 4)]);
    send(js, "b.2.fail.1.0", &[], &[ack(0, 2)]);
    send(js, "b.2.fail.2.3", &[], &[end("b", 5, 1)]);
    send(js, "one.2.fail.1.2", &[], &[end("one", 6, 1)]);
    js.restart();
    assert_eq!(js.contents("S").len(), 6);
}

fn gap_or_error_ends_batch_in_fail_mode(target: Target) {
    let js = &mut start(target);
    send(js, "a.9.fail.1.0", &[], &[ack(0, 9)]);
    send(js, "a.9.fail.3.1", &[], &[gap(2, 3), end("a", 1, 1)]);
    send(js, "b.9.fail.1.0", &[], &[ack(0, 9)]);
    send(js, "b.9.fail.2.1", WRONG_STREAM, &[wrong_stream(2), end("b", 2, 1)]);
    send(js, "c.9.fail.1.0", &[], &[ack(0, 9)]);
    send(js, "c.9.fail.2.4", &[], &[gap(2, 3), end("c", 3, 1)]);
    assert_eq!(js.contents("S").len(), 3);
}

fn gaps_and_errors_are_reported_and_batch_continues_in_ok_mode(target: Target) {
    let js = &mut start(target);
    let id = &[("Nats-Msg-Id", "same")];
    send(js, "b.4.ok.1.0", id, &[ack(0, 4)]);
    send(js, "b.4.ok.2.1", WRONG_STREAM, &[wrong_stream(2)]);
    send(js, "b.4.ok.3.1", id, &[]);
    send(js, "b.4.ok.9.1", &[], &[gap(4, 9), ack(8, 4)]);
    send(js, "b.4.ok.10.3", &[], &[end("b", 2, 9)]);
    assert_eq!(payloads(&js.contents("S")), ["b.4.ok.1.0", "b.4.ok.9.1"]);
}

fn concurrent_batch_starts_with_small_ack_window(target: Target) {
    let js = &mut start(target);
    send(js, "a.9000.ok.1.0", &[], &[ack(0, 500)]);
    send(js, "b.3.ok.1.0", &[], &[ack(0, 1), ack(1, 2)]);
    send(js, "b.3.ok.2.1", &[], &[]);
    send(js, "b.3.ok.3.1", &[], &[ack(3, 3)]);
}

fn batch_works_through_service_import(target: Target) {
    let accounts = r#"
        no_auth_user: owner
        accounts {
          OWNER { jetstream: true, users: [{user: owner}], exports: [{service: "s.a", response_type: stream}] }
          OTHER { users: [{user: other}], imports: [{service: {account: OWNER, subject: "s.a"}}] }
        }
    "#;
    let js = &mut Fixture::with_config(target, &[CONFIG, accounts].concat());
    js.create_with_subjects("S", json!({"allow_batched": true}));
    js.client = js.server.dial().handshake(r#"{"verbose":false,"user":"other"}"#);
    js.client.subscribe("in.> 1");
    send(js, "b.9.fail.1.0", &[], &[ack(0, 9)]);
    send(js, "b.9.fail.2.2", &[], &[end("b", 2, 2)]);
}

fn malformed_reply_subject_is_rejected(target: Target) {
    let js = &mut start(target);
    js.create_with_subjects("T", json!({}));
    let long = format!("{}.1.ok.1.0", "b".repeat(65));
    for (subject, control, error) in [
        ("t.a", "b.1.ok.1.0", 10205),
        ("s.a", "b.1.ok.1.5", 10206),
        ("s.a", "b.1.ok.2.0", 10206),
        ("s.a", "b.1.ok.1.1", 10206),
        ("s.a", "b.1.ok.1.3", 10206),
        ("s.a", "b.1.maybe.1.0", 10206),
        ("s.a", "ok.1.0", 10206),
        ("s.a", &long, 10207),
        ("s.a", "b.1.ok.2.1", 10208),
    ] {
        js.publish_no_wait(&format!("{subject} in.{control}.$FI"), &[], "");
        assert_eq!(code(&js.client.message().json()), error, "{control}");
    }
    assert_eq!(js.contents("S"), []);
}

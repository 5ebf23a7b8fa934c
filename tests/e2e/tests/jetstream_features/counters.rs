//! Counter streams (`allow_msg_counter`).

use natsd_e2e::{Target, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{Fixture, code, payloads};

on_every_server!(
    counters_are_per_subject_and_arbitrary_precision,
    invalid_counter_messages_are_rejected,
    increments_in_atomic_batch_accumulate,
    sourced_counters_aggregate_without_origin_history
);

fn add(js: &mut Fixture, subject: &str, amount: &str) -> Value {
    js.publish(subject, &[("Nats-Incr", amount)], "")
}

fn counters_are_per_subject_and_arbitrary_precision(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"allow_msg_counter": true}));
    assert_eq!(add(js, "s.a", "+2"), json!({"stream": "S", "seq": 1, "val": "2"}));
    assert_eq!(add(js, "s.b", "-7")["val"], "-7");
    js.restart();
    assert_eq!(add(js, "s.a", &"9".repeat(40))["val"], format!("1{}1", "0".repeat(39)));
    let once = [("Nats-Incr", "1"), ("Nats-Msg-Id", "once")];
    assert_eq!(js.publish("s.b", &once, "")["val"], "-6");
    assert_eq!(js.publish("s.b", &once, "")["duplicate"], true);
    let last = js.contents("S").pop().unwrap();
    assert_eq!((&*last.data, &*last.headers["Nats-Incr"]), (r#"{"val":"-6"}"#, "1"));
}

fn invalid_counter_messages_are_rejected(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"allow_msg_counter": true}));
    js.create_with_subjects("T", json!({}));
    assert_eq!(code(&add(js, "t.a", "1")), 10168);
    assert_eq!(code(&js.publish("s.a", &[], "")), 10169);
    assert_eq!(code(&js.publish("s.a", &[("Other", "1")], "")), 10169);
    assert_eq!(code(&js.publish("s.a", &[("Nats-Incr", "1")], "payload")), 10170);
    for amount in ["one", "1.5", "1_0", "+", "+-1", "0x1"] {
        assert_eq!(code(&add(js, "s.a", amount)), 10171, "{amount}");
    }
    let conditional = [("Nats-Incr", "1"), ("Nats-Expected-Last-Sequence", "0")];
    assert_eq!(code(&js.publish("s.a", &conditional, "")), 10171);
    assert_eq!(js.contents("S"), []);
}

fn increments_in_atomic_batch_accumulate(target: Target) {
    let js =
        &mut Fixture::with_stream(target, json!({"allow_msg_counter": true, "allow_atomic": true}));
    add(js, "s.a", "1");
    let step =
        |seq| vec![("Nats-Incr", "10"), ("Nats-Batch-Id", "b"), ("Nats-Batch-Sequence", seq)];
    js.publish("s.a", &step("1"), "");
    let ack = js.publish("s.a", &[step("2"), vec![("Nats-Batch-Commit", "1")]].concat(), "");
    assert_eq!(ack, json!({"stream": "S", "seq": 3, "batch": "b", "count": 2}));
    assert_eq!(payloads(&js.contents("S"))[1..], [r#"{"val":"11"}"#, r#"{"val":"21"}"#]);
}

fn sourced_counters_aggregate_without_origin_history(target: Target) {
    let js = &mut Fixture::start(target);
    for name in ["A", "B"] {
        js.create_with_subjects(
            name,
            json!({"allow_msg_counter": true, "max_msgs_per_subject": 1}),
        );
    }
    for amount in ["1", "2", "3"] {
        add(js, "a.hits", amount);
    }
    let source =
        |name, src| json!({"name": name, "subject_transforms": [{"src": src, "dest": "s.>"}]});
    let sources = [source("A", "a.>"), source("B", "b.>")];
    js.create_with_subjects("S", json!({"allow_msg_counter": true, "sources": sources}));
    js.wait_for_messages("S", 1);
    add(js, "b.hits", "10");
    js.wait_for_messages("S", 2);
    assert_eq!(add(js, "s.hits", "100")["val"], "116");
    add(js, "a.hits", "-1");
    let last = js.wait_for_messages("S", 4).pop().unwrap();
    assert_eq!((&*last.data, &*last.headers["Nats-Incr"]), (r#"{"val":"115"}"#, "-1"));
    assert_eq!(last.headers["Nats-Counter-Sources"], r#"{"A":{"a.hits":"5"},"B":{"b.hits":"10"}}"#);
}

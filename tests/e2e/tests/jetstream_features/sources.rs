//! Sources on the same server.

use natsd_e2e::{Api, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{Fixture, payloads, seqs_and_subjects};

on_every_server!(
    sourced_message_has_stream_source_header,
    sources_resume_after_removal_readding_and_restart,
    recreated_origin_is_sourced_from_start,
    work_queue_or_interest_origin_keeps_messages_until_sourced,
    full_discard_new_stream_pauses_sourcing,
    source_uses_configured_durable_consumer
);
on_every_runtime!(
    rejected_sourced_message_is_reported_in_stream_info,
    purged_stream_does_not_source_again_after_restart,
    crashes_cause_no_loss_or_duplicates
);

fn sourced_message_has_stream_source_header(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.fill(&["s.skipped"]);
    js.publish("s.a.1", &[("Own", "kept"), ("Nats-Expected-Stream", "S")], "");
    let transforms = json!([{"src": "s.a.*", "dest": "x.{{wildcard(1)}}"}]);
    js.create("T", json!({"sources": [{"name": "S", "subject_transforms": transforms}]}));
    js.create("U", json!({"sources": [{"name": "T"}]}));
    for (stream, start) in [("T", "S 2 s.a.* x.{{wildcard(1)}} s.a.1 "), ("U", "T 1 > > x.1 ")] {
        let copies = js.wait_for_messages(stream, 1);
        assert_eq!(seqs_and_subjects(&copies), [(1, "x.1")]);
        assert!(copies[0].headers.keys().eq(["Nats-Stream-Source", "Own"]), "{copies:?}");
        assert!(copies[0].headers["Nats-Stream-Source"].starts_with(start), "{copies:?}");
    }
    assert_eq!(js.info("T")["sources"][0]["subject_transforms"], transforms);
}

fn sources_resume_after_removal_readding_and_restart(target: Target) {
    let js = &mut Fixture::start(target);
    ["A", "B"].into_iter().for_each(|name| js.create_with_subjects(name, json!({})));
    let (a, b) = (json!({"name": "A"}), json!({"name": "B", "opt_start_seq": 2}));
    js.create("S", json!({"sources": [a]}));
    js.fill(&["a.1", "b.1", "b.2"]);
    js.wait_for_messages("S", 1);
    js.update("S", json!({"sources": [b]}));
    js.fill(&["a.2"]);
    js.wait_for_messages("S", 2);
    js.update("S", json!({"sources": [a, b]}));
    js.wait_for_messages("S", 3);
    js.restart();
    js.fill(&["b.3"]);
    assert_eq!(payloads(&js.wait_for_messages("S", 4)), ["a.1", "b.2", "a.2", "b.3"]);
}

fn purged_stream_does_not_source_again_after_restart(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.fill(&["s.1", "s.2"]);
    js.wait_for_messages("T", 2);
    js.ok("STREAM.PURGE.T", Value::Null);
    js.restart();
    js.fill(&["s.3"]);
    assert_eq!(seqs_and_subjects(&js.wait_for_messages("T", 1)), [(3, "s.3")]);
}

fn recreated_origin_is_sourced_from_start(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.fill(&["s.1", "s.2"]);
    js.wait_for_messages("T", 2);
    js.ok("STREAM.DELETE.S", Value::Null);
    js.create_with_subjects("S", json!({}));
    js.fill(&["s.new"]);
    js.restart();
    assert_eq!(payloads(&js.wait_for_messages("T", 3)), ["s.1", "s.2", "s.new"]);
}

fn work_queue_or_interest_origin_keeps_messages_until_sourced(target: Target) {
    let js = &mut Fixture::start(target);
    js.create_with_subjects("Q", json!({"retention": "workqueue"}));
    js.create_with_subjects("I", json!({"retention": "interest"}));
    js.create("S", json!({"sources": [{"name": "Q"}]}));
    js.create("M", json!({"mirror": {"name": "I"}}));
    for (origin, name) in [("Q", "JS_SRC_"), ("I", "JS_MIRROR_")] {
        js.wait_for_state(origin, "consumer_count", 1);
        let names = js.ok(&format!("CONSUMER.NAMES.{origin}"), Value::Null);
        assert!(names["consumers"][0].as_str().unwrap().starts_with(name), "{names}");
    }
    js.fill(&["q.1", "i.1"]);
    js.restart();
    js.fill(&["q.2", "i.2"]);
    for (origin, copy, expected) in [("Q", "S", ["q.1", "q.2"]), ("I", "M", ["i.1", "i.2"])] {
        js.wait_for_messages(origin, 0);
        assert_eq!(payloads(&js.contents(copy)), expected);
        js.ok(&format!("STREAM.DELETE.{copy}"), Value::Null);
        js.wait_for_state(origin, "consumer_count", 0);
    }
}

fn full_discard_new_stream_pauses_sourcing(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"retention": "workqueue"}));
    js.fill(&["s.1", "s.2", "s.3"]);
    js.create("T", json!({"sources": [{"name": "S"}], "max_msgs": 2, "discard": "new"}));
    js.wait_for_messages("T", 2);
    js.ok("STREAM.MSG.DELETE.T", json!({"seq": 1}));
    js.wait_for_messages("S", 0);
    assert_eq!(payloads(&js.contents("T")), ["s.2", "s.3"]);
}

fn rejected_sourced_message_is_reported_in_stream_info(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.fill(&["s.1", "s.2", "s.3"]);
    js.create("T", json!({"sources": [{"name": "S"}], "max_msgs": 1, "discard": "new"}));
    eventually("stream info reports the error", || {
        js.info("T")["sources"][0]["error"]["err_code"] == 10077
    });
    assert_eq!(js.info("T")["sources"][0]["lag"], 2);
}

fn source_uses_configured_durable_consumer(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"retention": "interest"}));
    for (name, acks) in [("good", "flow_control"), ("bad", "explicit")] {
        let config = json!({
            "durable_name": name, "deliver_subject": name, "ack_policy": acks, "filter_subject": format!("s.{name}")
        });
        js.ok(&format!("CONSUMER.CREATE.S.{name}"), json!({"stream_name": "S", "config": config}));
        let consumer = json!({"name": name, "deliver_subject": name});
        js.create(name, json!({"sources": [{"name": "S", "consumer": consumer}]}));
    }
    js.fill(&["s.good"]);
    js.wait_for_messages("S", 0);
    assert_eq!(payloads(&js.contents("good")), ["s.good"]);
    eventually("stream info reports the error", || {
        js.info("bad")["sources"][0]["error"]["err_code"] == 10217
    });
    js.ok("STREAM.DELETE.good", Value::Null);
    js.ok("CONSUMER.INFO.S.good", Value::Null);
}

fn crashes_cause_no_loss_or_duplicates(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"retention": "workqueue"}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.create("M", json!({"mirror": {"name": "T"}}));
    let mut sent = Vec::new();
    for _ in 0..4 {
        for last in (0..60).map(|place| place == 59) {
            let payload = sent.len().to_string();
            match last {
                true => assert_eq!(js.publish("s.a", &[], &payload)["seq"], sent.len() + 1),
                false => js.publish_no_wait("s.a", &[], &payload),
            }
            sent.push(payload);
        }
        js.restart();
    }
    js.wait_for_state("S", "messages", 0);
    assert_eq!(payloads(&js.wait_for_messages("M", 240)), sent);
}

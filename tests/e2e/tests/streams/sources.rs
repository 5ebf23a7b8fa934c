//! Sources on the same server.

use natsd_e2e::{Api, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::session::{Session, payloads, places};

on_every_server!(
    a_copy_says_where_it_came_from,
    sources_come_and_go_and_resume,
    a_new_origin_of_the_same_name_is_copied_from_its_start,
    a_queue_or_interest_origin_keeps_messages_until_they_are_copied,
    a_full_stream_holds_its_sources_back,
    a_source_uses_the_consumer_that_it_is_given
);
on_every_runtime!(
    a_refused_copy_shows_in_stream_info,
    nothing_is_copied_twice_even_if_no_copy_is_left,
    crashes_lose_and_double_nothing
);

fn a_copy_says_where_it_came_from(target: Target) {
    let js = &mut Session::with_stream(target, json!({}));
    js.fill(&["s.skipped"]);
    js.publish("s.a.1", &[("Own", "kept"), ("Nats-Expected-Stream", "S")], "");
    let transforms = json!([{"src": "s.a.*", "dest": "x.{{wildcard(1)}}"}]);
    js.create("T", json!({"sources": [{"name": "S", "subject_transforms": transforms}]}));
    js.create("U", json!({"sources": [{"name": "T"}]}));
    for (stream, start) in [("T", "S 2 s.a.* x.{{wildcard(1)}} s.a.1 "), ("U", "T 1 > > x.1 ")] {
        let copies = js.wait_for(stream, 1);
        assert_eq!(places(&copies), [(1, "x.1")]);
        assert!(copies[0].headers.keys().eq(["Nats-Stream-Source", "Own"]), "{copies:?}");
        assert!(copies[0].headers["Nats-Stream-Source"].starts_with(start), "{copies:?}");
    }
    assert_eq!(js.info("T")["sources"][0]["subject_transforms"], transforms);
}

fn sources_come_and_go_and_resume(target: Target) {
    let js = &mut Session::start(target);
    ["A", "B"].into_iter().for_each(|name| js.create_origin(name, json!({})));
    let (a, b) = (json!({"name": "A"}), json!({"name": "B", "opt_start_seq": 2}));
    js.create("S", json!({"sources": [a]}));
    js.fill(&["a.1", "b.1", "b.2"]);
    js.wait_for("S", 1);
    js.update("S", json!({"sources": [b]}));
    js.fill(&["a.2"]);
    js.wait_for("S", 2);
    js.update("S", json!({"sources": [a, b]}));
    js.wait_for("S", 3);
    js.restart();
    js.fill(&["b.3"]);
    assert_eq!(payloads(&js.wait_for("S", 4)), ["a.1", "b.2", "a.2", "b.3"]);
}

fn nothing_is_copied_twice_even_if_no_copy_is_left(target: Target) {
    let js = &mut Session::with_stream(target, json!({}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.fill(&["s.1", "s.2"]);
    js.wait_for("T", 2);
    js.ok("STREAM.PURGE.T", Value::Null);
    js.restart();
    js.fill(&["s.3"]);
    assert_eq!(places(&js.wait_for("T", 1)), [(3, "s.3")]);
}

fn a_new_origin_of_the_same_name_is_copied_from_its_start(target: Target) {
    let js = &mut Session::with_stream(target, json!({}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.fill(&["s.1", "s.2"]);
    js.wait_for("T", 2);
    js.ok("STREAM.DELETE.S", Value::Null);
    js.create_origin("S", json!({}));
    js.fill(&["s.new"]);
    js.restart();
    assert_eq!(payloads(&js.wait_for("T", 3)), ["s.1", "s.2", "s.new"]);
}

fn a_queue_or_interest_origin_keeps_messages_until_they_are_copied(target: Target) {
    let js = &mut Session::start(target);
    js.create_origin("Q", json!({"retention": "workqueue"}));
    js.create_origin("I", json!({"retention": "interest"}));
    js.create("S", json!({"sources": [{"name": "Q"}]}));
    js.create("M", json!({"mirror": {"name": "I"}}));
    for (origin, name) in [("Q", "JS_SRC_"), ("I", "JS_MIRROR_")] {
        js.wait_until(origin, "consumer_count", 1);
        let names = js.ok(&format!("CONSUMER.NAMES.{origin}"), Value::Null);
        assert!(names["consumers"][0].as_str().unwrap().starts_with(name), "{names}");
    }
    js.fill(&["q.1", "i.1"]);
    js.restart();
    js.fill(&["q.2", "i.2"]);
    for (origin, copy, expected) in [("Q", "S", ["q.1", "q.2"]), ("I", "M", ["i.1", "i.2"])] {
        js.wait_for(origin, 0);
        assert_eq!(payloads(&js.contents(copy)), expected);
        js.ok(&format!("STREAM.DELETE.{copy}"), Value::Null);
        js.wait_until(origin, "consumer_count", 0);
    }
}

fn a_full_stream_holds_its_sources_back(target: Target) {
    let js = &mut Session::with_stream(target, json!({"retention": "workqueue"}));
    js.fill(&["s.1", "s.2", "s.3"]);
    js.create("T", json!({"sources": [{"name": "S"}], "max_msgs": 2, "discard": "new"}));
    js.wait_for("T", 2);
    js.ok("STREAM.MSG.DELETE.T", json!({"seq": 1}));
    js.wait_for("S", 0);
    assert_eq!(payloads(&js.contents("T")), ["s.2", "s.3"]);
}

fn a_refused_copy_shows_in_stream_info(target: Target) {
    let js = &mut Session::with_stream(target, json!({}));
    js.fill(&["s.1", "s.2", "s.3"]);
    js.create("T", json!({"sources": [{"name": "S"}], "max_msgs": 1, "discard": "new"}));
    eventually("the fault shows", || js.info("T")["sources"][0]["error"]["err_code"] == 10077);
    assert_eq!(js.info("T")["sources"][0]["lag"], 2);
}

fn a_source_uses_the_consumer_that_it_is_given(target: Target) {
    let js = &mut Session::with_stream(target, json!({"retention": "interest"}));
    for (name, acks) in [("good", "flow_control"), ("bad", "explicit")] {
        let config = json!({
            "durable_name": name, "deliver_subject": name, "ack_policy": acks, "filter_subject": format!("s.{name}")
        });
        js.ok(&format!("CONSUMER.CREATE.S.{name}"), json!({"stream_name": "S", "config": config}));
        let consumer = json!({"name": name, "deliver_subject": name});
        js.create(name, json!({"sources": [{"name": "S", "consumer": consumer}]}));
    }
    js.fill(&["s.good"]);
    js.wait_for("S", 0);
    assert_eq!(payloads(&js.contents("good")), ["s.good"]);
    eventually("the fault shows", || js.info("bad")["sources"][0]["error"]["err_code"] == 10217);
    js.ok("STREAM.DELETE.good", Value::Null);
    js.ok("CONSUMER.INFO.S.good", Value::Null);
}

fn crashes_lose_and_double_nothing(target: Target) {
    let js = &mut Session::with_stream(target, json!({"retention": "workqueue"}));
    js.create("T", json!({"sources": [{"name": "S"}]}));
    js.create("M", json!({"mirror": {"name": "T"}}));
    let mut sent = Vec::new();
    for _ in 0..4 {
        for last in (0..60).map(|place| place == 59) {
            let payload = sent.len().to_string();
            match last {
                true => assert_eq!(js.publish("s.a", &[], &payload)["seq"], sent.len() + 1),
                false => js.post("s.a", &[], &payload),
            }
            sent.push(payload);
        }
        js.restart();
    }
    js.wait_until("S", "messages", 0);
    assert_eq!(payloads(&js.wait_for("M", 240)), sent);
}

//! The headers that the server adds replace those of the same name that a message came with.

use natsd_e2e::{Api, Message, Target, eventually, on_every_runtime};
use serde_json::json;

use crate::session::Session;

on_every_runtime!(
    copies_of_a_republished_message_describe_only_their_own_stream,
    deliveries_have_one_size_and_one_pin,
    sourced_and_scheduled_messages_have_one_of_each_header,
);

/// The values of the header `name`, in any letter case.
fn values<'a>(message: &'a Message, name: &str) -> Vec<&'a str> {
    let fields = message.headers.lines().filter_map(|line| line.split_once(':'));
    fields.filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, it)| it.trim()).collect()
}

fn copies_of_a_republished_message_describe_only_their_own_stream(target: Target) {
    let to = |src, dest| json!({"src": src, "dest": dest, "headers_only": true});
    let mut session = Session::with_stream(target, json!({"republish": to("s.>", "t.>")}));
    let settings = json!({"allow_direct": true, "first_seq": 7, "republish": to("t.>", "out.>")});
    session.create_origin("T", settings);
    let mut listener = session.server.client();
    listener.subscribe("out.> 1");
    let own = [("nats-stream", "X"), ("NATS-SEQUENCE", "0"), ("Nats-Num-Pending", "9"), ("A", "b")];
    session.publish("s.a", &own, "four");

    let republished = listener.message();
    let single = session.client.request("$JS.API.DIRECT.GET.T.t.a", "");
    let batched = session.client.request("$JS.API.DIRECT.GET.T", r#"{"seq":1,"batch":1}"#);
    for copy in [&republished, &single, &batched] {
        for (name, value) in
            [("Nats-Stream", "T"), ("Nats-Subject", "t.a"), ("Nats-Sequence", "7"), ("A", "b")]
        {
            assert_eq!(values(copy, name), [value], "{name} in {copy:?}");
        }
        assert_eq!(values(copy, "Nats-Time-Stamp").len(), 1);
    }
    let each = |name| [&republished, &single, &batched].map(|copy| values(copy, name).join(","));
    assert_eq!(each("Nats-Last-Sequence"), ["0", "", "0"]);
    assert_eq!(each("Nats-Num-Pending"), ["", "", "0"]);
    assert_eq!(each("Nats-Msg-Size"), ["0", "4", "4"]);
}

fn deliveries_have_one_size_and_one_pin(target: Target) {
    let mut session = Session::with_stream(target, json!({}));
    session.publish("s.a", &[("nats-msg-size", "9"), ("Nats-Pin-Id", "stale")], "four");
    let config = json!({"name": "c", "headers_only": true, "inactive_threshold": 1_u64 << 40,
        "priority_policy": "pinned_client", "priority_groups": ["g"]});
    session.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    let message = session.client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", r#"{"group":"g"}"#);
    assert_eq!(values(&message, "Nats-Msg-Size"), ["4"]);
    let info = session.ok("CONSUMER.INFO.S.c", json!({}));
    let pin = info["priority_groups"][0]["pinned_client_id"].as_str().unwrap();
    assert_eq!(values(&message, "Nats-Pin-Id"), [pin]);
}

fn sourced_and_scheduled_messages_have_one_of_each_header(target: Target) {
    let mut session = Session::with_stream(target, json!({"allow_msg_schedules": true}));
    session.create("ALL", json!({"sources": [{"name": "S"}], "allow_direct": true}));
    let headers = [
        ("Nats-Schedule", "@at 2001-01-01T00:00:00Z"),
        ("Nats-Schedule-Target", "s.out"),
        ("nats-scheduler", "x"),
        ("nats-schedule-next", "x"),
        ("nats-stream-source", "x"),
    ];
    session.publish("s.plan", &headers, "due");
    let mut get = || session.client.request("$JS.API.DIRECT.GET.ALL.s.out", "");
    eventually("the copy is there", || get().text() == "due");
    let copy = get();
    assert_eq!(values(&copy, "Nats-Scheduler"), ["s.plan"]);
    assert_eq!(values(&copy, "Nats-Schedule-Next"), ["purge"]);
    assert!(matches!(values(&copy, "Nats-Stream-Source")[..], [it] if it.starts_with("S 2 ")));
}

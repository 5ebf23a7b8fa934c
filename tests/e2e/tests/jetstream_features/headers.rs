//! A header that the server adds replaces any header of the same name that the publisher sent.

use natsd_e2e::{Api, Message, Target, eventually, on_every_runtime};
use serde_json::json;

use crate::fixture::Fixture;

on_every_runtime!(
    republish_and_direct_get_replace_existing_stream_headers,
    delivery_replaces_existing_msg_size_and_pin_id_headers,
    sourcing_and_scheduling_replace_existing_headers,
);

/// The values of the header `name`, in any letter case.
fn values<'a>(message: &'a Message, name: &str) -> Vec<&'a str> {
    let fields = message.headers.lines().filter_map(|line| line.split_once(':'));
    fields.filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, it)| it.trim()).collect()
}

fn republish_and_direct_get_replace_existing_stream_headers(target: Target) {
    let to = |src, dest| json!({"src": src, "dest": dest, "headers_only": true});
    let mut fixture = Fixture::with_stream(target, json!({"republish": to("s.>", "t.>")}));
    let settings = json!({"allow_direct": true, "first_seq": 7, "republish": to("t.>", "out.>")});
    fixture.create_with_subjects("T", settings);
    let mut subscriber = fixture.server.client();
    subscriber.subscribe("out.> 1");
    let own = [("nats-stream", "X"), ("NATS-SEQUENCE", "0"), ("Nats-Num-Pending", "9"), ("A", "b")];
    fixture.publish("s.a", &own, "four");

    let republished = subscriber.message();
    let single = fixture.client.request("$JS.API.DIRECT.GET.T.t.a", "");
    let batched = fixture.client.request("$JS.API.DIRECT.GET.T", r#"{"seq":1,"batch":1}"#);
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

fn delivery_replaces_existing_msg_size_and_pin_id_headers(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({}));
    fixture.publish("s.a", &[("nats-msg-size", "9"), ("Nats-Pin-Id", "stale")], "four");
    let config = json!({"name": "c", "headers_only": true, "inactive_threshold": 1_u64 << 40,
        "priority_policy": "pinned_client", "priority_groups": ["g"]});
    fixture.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    let message = fixture.client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", r#"{"group":"g"}"#);
    assert_eq!(values(&message, "Nats-Msg-Size"), ["4"]);
    let info = fixture.ok("CONSUMER.INFO.S.c", json!({}));
    let pin = info["priority_groups"][0]["pinned_client_id"].as_str().unwrap();
    assert_eq!(values(&message, "Nats-Pin-Id"), [pin]);
}

fn sourcing_and_scheduling_replace_existing_headers(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({"allow_msg_schedules": true}));
    fixture.create("ALL", json!({"sources": [{"name": "S"}], "allow_direct": true}));
    let headers = [
        ("Nats-Schedule", "@at 2001-01-01T00:00:00Z"),
        ("Nats-Schedule-Target", "s.out"),
        ("nats-scheduler", "x"),
        ("nats-schedule-next", "x"),
        ("nats-stream-source", "x"),
    ];
    fixture.publish("s.plan", &headers, "due");
    let mut get = || fixture.client.request("$JS.API.DIRECT.GET.ALL.s.out", "");
    eventually("the message is sourced", || get().text() == "due");
    let copy = get();
    assert_eq!(values(&copy, "Nats-Scheduler"), ["s.plan"]);
    assert_eq!(values(&copy, "Nats-Schedule-Next"), ["purge"]);
    assert!(matches!(values(&copy, "Nats-Stream-Source")[..], [it] if it.starts_with("S 2 ")));
}

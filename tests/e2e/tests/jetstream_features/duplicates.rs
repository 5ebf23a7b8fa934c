//! A `Nats-Msg-Id` is tracked for the whole duplicate window, however its message was removed.

use natsd_e2e::{Api, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::fixture::{Fixture, code};

on_every_runtime!(
    msg_id_survives_message_removal_and_restart,
    msg_id_of_rejected_message_is_not_tracked,
    recreated_stream_has_no_msg_ids,
    extended_duplicate_window_covers_stored_messages,
);

fn publish_once(fixture: &mut Fixture, stream: &str) -> Value {
    fixture.publish(&format!("{}.a", stream.to_lowercase()), &[("Nats-Msg-Id", "once")], "")
}

fn msg_id_survives_message_removal_and_restart(target: Target) {
    let mut fixture = Fixture::start(target);
    let streams = [
        ("PURGED", json!({"retention": "workqueue"})),
        ("ACKED", json!({"retention": "workqueue"})),
        ("UNWANTED", json!({"retention": "interest"})),
        ("DELETED", json!({})),
        ("ERASED", json!({})),
        ("LIMITED", json!({"max_msgs": 1})),
        ("ROLLED", json!({"allow_rollup_hdrs": true})),
    ];
    for (name, settings) in streams.clone() {
        fixture.create_with_subjects(name, settings);
        assert_eq!(publish_once(&mut fixture, name)["seq"], 1);
    }
    fixture.create_with_subjects("EXPIRED", json!({"allow_msg_ttl": true}));
    fixture.publish("expired.a", &[("Nats-Msg-Id", "once"), ("Nats-TTL", "1")], "");
    fixture.ok("STREAM.PURGE.PURGED", Value::Null);
    let config = json!({"durable_name": "c", "ack_policy": "explicit"});
    fixture.ok("CONSUMER.CREATE.ACKED.c", json!({"stream_name": "ACKED", "config": config}));
    let delivery = fixture.client.request("$JS.API.CONSUMER.MSG.NEXT.ACKED.c", "1");
    fixture.client.request(&delivery.reply.unwrap(), "+ACK");
    fixture.ok("STREAM.MSG.DELETE.DELETED", json!({"seq": 1, "no_erase": true}));
    fixture.fill(&["limited.b"]);
    fixture.publish("rolled.a", &[("Nats-Rollup", "all")], "");
    eventually("the TTL expires", || fixture.info("EXPIRED")["state"]["messages"] == 0);
    // The first restart recovers from the write-ahead log, and the later ones from a checkpoint.
    fixture.restart();
    fixture.ok("STREAM.MSG.DELETE.ERASED", json!({"seq": 1}));

    for is_clean in [false, true] {
        if is_clean {
            fixture.server.stop();
        }
        fixture.restart();
        for name in streams.iter().map(|(name, _)| *name).chain(["EXPIRED"]) {
            assert_eq!(fixture.error(&format!("STREAM.MSG.GET.{name}"), json!({"seq": 1})), 10037);
            let expected = json!({"stream": name, "seq": 1, "duplicate": true});
            assert_eq!(publish_once(&mut fixture, name), expected);
        }
    }
    assert_eq!(fixture.ok("INFO", Value::Null)["streams"], streams.len() + 1);
    assert!(!fixture.server.log().contains("[ERR]"));
}

fn msg_id_of_rejected_message_is_not_tracked(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({"max_msgs": 1, "discard": "new"}));
    fixture.fill(&["s.a"]);
    assert_eq!(code(&publish_once(&mut fixture, "S")), 10077);
    fixture.ok("STREAM.PURGE.S", Value::Null);
    fixture.restart();
    assert_eq!(publish_once(&mut fixture, "S"), json!({"stream": "S", "seq": 2}));
}

fn recreated_stream_has_no_msg_ids(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({}));
    publish_once(&mut fixture, "S");
    fixture.ok("STREAM.DELETE.S", Value::Null);
    fixture.create_with_subjects("S", json!({}));
    fixture.restart();
    assert_eq!(publish_once(&mut fixture, "S"), json!({"stream": "S", "seq": 1}));
}

fn extended_duplicate_window_covers_stored_messages(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({"duplicate_window": 100_000_000}));
    eventually("the window has passed", || publish_once(&mut fixture, "S")["seq"] == 2);
    fixture.update("S", json!({"subjects": ["s.>"], "duplicate_window": 3_600_000_000_000_u64}));
    fixture.ok("STREAM.PURGE.S", Value::Null);
    fixture.restart();
    assert_eq!(
        publish_once(&mut fixture, "S"),
        json!({"stream": "S", "seq": 2, "duplicate": true})
    );
}

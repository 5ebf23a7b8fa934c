//! A message's id is remembered for the whole window, however the message has left its stream.

use natsd_e2e::{Api, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::session::{Session, code};

on_every_runtime!(
    an_id_outlasts_its_message_and_the_server,
    the_id_of_a_refused_message_is_not_remembered,
    a_stream_that_is_made_again_knows_no_ids,
    a_longer_window_covers_the_stored_messages,
);

fn publish_once(session: &mut Session, stream: &str) -> Value {
    session.publish(&format!("{}.a", stream.to_lowercase()), &[("Nats-Msg-Id", "once")], "")
}

fn an_id_outlasts_its_message_and_the_server(target: Target) {
    let mut session = Session::start(target);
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
        session.create_origin(name, settings);
        assert_eq!(publish_once(&mut session, name)["seq"], 1);
    }
    session.create_origin("EXPIRED", json!({"allow_msg_ttl": true}));
    session.publish("expired.a", &[("Nats-Msg-Id", "once"), ("Nats-TTL", "1")], "");
    session.ok("STREAM.PURGE.PURGED", Value::Null);
    let config = json!({"durable_name": "c", "ack_policy": "explicit"});
    session.ok("CONSUMER.CREATE.ACKED.c", json!({"stream_name": "ACKED", "config": config}));
    let delivery = session.client.request("$JS.API.CONSUMER.MSG.NEXT.ACKED.c", "1");
    session.client.request(&delivery.reply.unwrap(), "+ACK");
    session.ok("STREAM.MSG.DELETE.DELETED", json!({"seq": 1, "no_erase": true}));
    session.fill(&["limited.b"]);
    session.publish("rolled.a", &[("Nats-Rollup", "all")], "");
    eventually("the TTL ends", || session.info("EXPIRED")["state"]["messages"] == 0);
    // The first restart reads the log, and the later ones what a checkpoint has saved.
    session.restart();
    session.ok("STREAM.MSG.DELETE.ERASED", json!({"seq": 1}));

    for is_clean in [false, true] {
        if is_clean {
            session.server.stop();
        }
        session.restart();
        for name in streams.iter().map(|(name, _)| *name).chain(["EXPIRED"]) {
            assert_eq!(session.error(&format!("STREAM.MSG.GET.{name}"), json!({"seq": 1})), 10037);
            let expected = json!({"stream": name, "seq": 1, "duplicate": true});
            assert_eq!(publish_once(&mut session, name), expected);
        }
    }
    assert_eq!(session.ok("INFO", Value::Null)["streams"], streams.len() + 1);
    assert!(!session.server.log().contains("[ERR]"));
}

fn the_id_of_a_refused_message_is_not_remembered(target: Target) {
    let mut session = Session::with_stream(target, json!({"max_msgs": 1, "discard": "new"}));
    session.fill(&["s.a"]);
    assert_eq!(code(&publish_once(&mut session, "S")), 10077);
    session.ok("STREAM.PURGE.S", Value::Null);
    session.restart();
    assert_eq!(publish_once(&mut session, "S"), json!({"stream": "S", "seq": 2}));
}

fn a_stream_that_is_made_again_knows_no_ids(target: Target) {
    let mut session = Session::with_stream(target, json!({}));
    publish_once(&mut session, "S");
    session.ok("STREAM.DELETE.S", Value::Null);
    session.create_origin("S", json!({}));
    session.restart();
    assert_eq!(publish_once(&mut session, "S"), json!({"stream": "S", "seq": 1}));
}

fn a_longer_window_covers_the_stored_messages(target: Target) {
    let mut session = Session::with_stream(target, json!({"duplicate_window": 100_000_000}));
    eventually("the window has passed", || publish_once(&mut session, "S")["seq"] == 2);
    session.update("S", json!({"subjects": ["s.>"], "duplicate_window": 3_600_000_000_000_u64}));
    session.ok("STREAM.PURGE.S", Value::Null);
    session.restart();
    assert_eq!(
        publish_once(&mut session, "S"),
        json!({"stream": "S", "seq": 2, "duplicate": true})
    );
}

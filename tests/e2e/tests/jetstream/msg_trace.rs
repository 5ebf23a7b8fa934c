//! The events of streams in message traces.

use natsd_e2e::msg_trace::{DESTINATION, ONLY, events};
use natsd_e2e::{Api, Client, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::support::start;

on_every_server!(stream_reports_what_it_does_with_a_traced_message);
on_every_runtime!(
    one_report_has_every_stream_that_the_trace_may_see,
    request_that_is_only_traced_changes_nothing,
);

/// The second event in the trace of an empty message, or null.
fn trace(client: &mut Client, subject: &str, headers: &[(&str, &str)]) -> Value {
    client.publish_with(subject, &[&[DESTINATION], headers].concat(), "");
    events(&client.message().json())[1].clone()
}

fn stored_headers(client: &mut Client, stream: &str, seq: u64) -> String {
    let reply = client.ok(&format!("STREAM.MSG.GET.{stream}"), json!({"seq": seq}));
    let encoded = reply["message"]["hdrs"].as_str().unwrap().as_bytes();
    String::from_utf8(data_encoding::BASE64.decode(encoded).unwrap()).unwrap()
}

fn stream_reports_what_it_does_with_a_traced_message(target: Target) {
    let server = start(target);
    let mut client = server.client();
    let transform = json!({"src": "s", "dest": "t"});
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "subjects": ["s"], "subject_transform": transform}),
    );
    client.ok("STREAM.CREATE.I", json!({"name": "I", "subjects": ["i"], "retention": "interest"}));
    client.subscribe("report 1");

    let id = ("Nats-Msg-Id", "1");
    for headers in [&[id, ONLY][..], &[id]] {
        assert_eq!(
            trace(&mut client, "s", headers),
            json!({"type": "js", "stream": "S", "subject": "t"})
        );
    }
    assert_eq!(trace(&mut client, "i", &[])["nointerest"], true);
    for (header, error) in [
        (id, "msgid is duplicate"),
        (("Nats-Expected-Stream", "X"), "expected stream does not match"),
        (("Nats-Expected-Last-Sequence", "7"), "last sequence mismatch: 7 vs 1"),
        (("Nats-Expected-Last-Msg-Id", "7"), r#"last msgid mismatch: "7" vs "1""#),
        (("Nats-Rollup", "all"), "rollup not permitted"),
        (("Nats-TTL", "5s"), "message TTL disabled"),
    ] {
        for headers in [&[header, ONLY][..], &[header]] {
            assert_eq!(
                trace(&mut client, "s", headers),
                json!({"type": "js", "stream": "S", "error": error})
            );
        }
    }
    assert_eq!(client.ok("STREAM.INFO.S", Value::Null)["state"]["last_seq"], 1);
    let stored = "NATS/1.0\r\nNats-Trace-Dest: trace disabled\r\nNats-Msg-Id: 1\r\n\r\n";
    assert_eq!(stored_headers(&mut client, "S", 1), stored);
}

fn one_report_has_every_stream_that_the_trace_may_see(target: Target) {
    let config = "jetstream { store_dir: js }
        accounts {
          A { jetstream: enabled, users: [{ user: a, password: p }], exports: [{ stream: s }] }
          B { jetstream: enabled, users: [{ user: b, password: p }]
              imports: [{ stream: { account: A, subject: s }, allow_trace: true }] }
          C { jetstream: enabled, users: [{ user: c, password: p }]
              imports: [{ stream: { account: A, subject: s } }] }
        }";
    let server = target.config(config).start();
    let mut clients = ["a", "b", "c"].map(|name| {
        let mut client = server.log_in(name, "p");
        client.ok(&format!("STREAM.CREATE.{name}"), json!({"name": name, "subjects": ["s"]}));
        (name, client)
    });
    let tracer = &mut clients[0].1;
    tracer.subscribe("report 1");
    for headers in [&[DESTINATION, ONLY][..], &[DESTINATION]] {
        tracer.publish_with("s", headers, "");
        let report = tracer.message().json();
        let events = report["events"].as_array().unwrap();
        let mut streams: Vec<_> = events.iter().filter_map(|it| it["stream"].as_str()).collect();
        streams.sort_unstable();
        assert_eq!(streams, ["a", "b"]);
    }
    for (name, client) in &mut clients {
        assert_eq!(
            stored_headers(client, name, 1),
            "NATS/1.0\r\nNats-Trace-Dest: trace disabled\r\n\r\n"
        );
    }
}

fn request_that_is_only_traced_changes_nothing(target: Target) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["s"], "allow_atomic": true}));
    client.subscribe("report 1");
    let batch =
        [ONLY, ("Nats-Batch-Id", "b"), ("Nats-Batch-Sequence", "1"), ("Nats-Batch-Commit", "1")];
    assert_eq!(trace(&mut client, "s", &batch)["stream"], "S");
    assert_eq!(trace(&mut client, "$JS.API.STREAM.DELETE.S", &[ONLY]), Value::Null);
    assert_eq!(client.ok("STREAM.INFO.S", Value::Null)["state"]["last_seq"], 0);
}

//! Message tracing with the `Nats-Trace-Dest` header.

use std::io::Read;

use natsd_e2e::msg_trace::{DESTINATION, ONLY, events};
use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

on_every_server!(
    trace_lists_mapping_and_each_egress,
    trace_only_skips_delivery_and_auto_unsubscribe_count,
    trace_destination_requires_publish_permission,
    refused_message_is_reported_with_its_error,
    egress_that_is_skipped_says_why,
    trace_enters_another_account_only_with_allow_trace,
    sampled_traceparent_is_reported_to_the_account_destination,
    report_is_compressed_as_accept_encoding_asks,
);
on_every_runtime!(
    only_the_first_destination_is_passed_on,
    large_report_is_truncated_to_max_payload,
);

const CONFIG: &str = r#"
accounts {
  A {
    users: [{user: a, password: pw, permissions: {publish: {deny: secret}, subscribe: {deny: w.no}}}]
    msg_trace: account
    mappings: {old: new}
    exports: [{stream: news}]
    imports: [{service: {account: B, subject: time}, to: clock}]
  }
  B {
    users: [{user: b, password: pw}]
    exports: [{service: time}]
    imports: [{stream: {account: A, subject: news}, prefix: from}]
  }
}"#;

fn log_in(server: &Process, user: &str) -> Client {
    let connect =
        json!({"verbose": false, "headers": true, "echo": false, "user": user, "pass": "pw"});
    server.dial().handshake(&connect.to_string())
}

fn send_traced(client: &mut Client, subject: &str, destination: &str, only: bool) {
    let headers =
        format!("NATS/1.0\r\nNats-Trace-Dest: {destination}\r\nNats-Trace-Only: {only}\r\n\r\n");
    client.send(format!("HPUB {subject} {0} {0}\r\n{headers}\r\n", headers.len()));
}

/// Traces a message to `subject`, and returns the trace events without their timestamps and cids.
fn trace(client: &mut Client, subject: &str, only: bool) -> Value {
    send_traced(client, subject, "report", only);
    let report = client.message().json();
    assert_eq!(report["request"]["header"]["Nats-Trace-Dest"], json!(["report"]));
    events(&report)
}

fn trace_lists_mapping_and_each_egress(target: Target) {
    let server = target.config(CONFIG).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    tracer.subscribe("report 1");
    ["* 1", "new q 2", "new q 3"].into_iter().for_each(|it| receiver.subscribe(it));
    let expected = json!([
        {"type": "in", "kind": 0, "acc": "A", "subj": "old"},
        {"type": "sm", "to": "new"},
        {"type": "eg", "kind": 0, "sub": "*"},
        {"type": "eg", "kind": 0, "sub": "new", "queue": "q"},
    ]);
    assert_eq!(trace(&mut tracer, "old", false), expected);
    assert_eq!([(); 3].map(|()| receiver.message().subject), ["new", "new", "report"]);
}

fn trace_only_skips_delivery_and_auto_unsubscribe_count(target: Target) {
    let server = target.config(CONFIG).start();
    let [mut tracer, mut same_account, mut importer] =
        ["a", "a", "b"].map(|user| log_in(&server, user));
    tracer.subscribe("report 1");
    same_account.subscribe("new 1\r\nUNSUB 1 1");
    importer.subscribe("> 1");
    for (subject, last) in [
        ("new", json!({"type": "eg", "kind": 0, "sub": "new"})),
        ("news", json!({"type": "se", "acc": "B", "to": "from.news"})),
        ("clock", json!({"type": "si", "acc": "B", "from": "clock", "to": "time"})),
    ] {
        assert_eq!(trace(&mut tracer, subject, true)[1], last);
    }
    send_traced(&mut tracer, "new", "not.*.valid", true);
    tracer.publish("new", "real");
    same_account.expect("MSG new 1 4\r\nreal\r\n");
    importer.barrier();
}

fn trace_destination_requires_publish_permission(target: Target) {
    let server = target.config(CONFIG).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    receiver.subscribe("> 1");
    send_traced(&mut tracer, "new", "secret", false);
    tracer.expect_error(r#"Permissions Violation for Publish to "secret""#);
    tracer.barrier();
    receiver.barrier();
}

fn refused_message_is_reported_with_its_error(target: Target) {
    let server = target.config(format!("max_payload: 2000\n{CONFIG}")).start();
    let [mut tracer, mut listener] = [(); 2].map(|()| log_in(&server, "a"));
    listener.subscribe("report 1");
    for (arguments, subject, error) in [
        ("secret", "secret", r#"Permissions Violation for Publish to "secret""#),
        ("new _R_.a", "new", r#"Permissions Violation for Publish with Reply of "_R_.a""#),
    ] {
        tracer.publish_with(arguments, &[DESTINATION], "");
        tracer.expect_error(error);
        let expected =
            json!([{"type": "in", "kind": 0, "acc": "A", "subj": subject, "error": error}]);
        assert_eq!(events(&listener.message().json()), expected);
    }
    tracer.send("HPUB new 37 3000\r\nNATS/1.0\r\nNats-Trace-Dest: report\r\n\r\n");
    let report = listener.message().json();
    assert_eq!(report["events"][0]["error"], "maximum payload exceeded");
    assert_eq!(report["request"]["msgsize"], 3000);
    tracer.expect_error("Maximum Payload Violation");
}

fn egress_that_is_skipped_says_why(target: Target) {
    let server = target.config(CONFIG).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    ["report 1", "own 2"].into_iter().for_each(|it| tracer.subscribe(it));
    receiver.subscribe("w.* 1");
    for (subject, sub, error) in [
        ("own", "own", "Not delivered because of no echo"),
        ("w.no", "w.*", "Not delivered because subscription denies this subject"),
    ] {
        let expected = json!({"type": "eg", "kind": 0, "sub": sub, "error": error});
        assert_eq!(trace(&mut tracer, subject, false)[1], expected);
    }
    assert_eq!(trace(&mut tracer, "nobody", false).as_array().unwrap().len(), 1);
    receiver.barrier();
}

fn trace_enters_another_account_only_with_allow_trace(target: Target) {
    let server = target.config(CONFIG).start();
    let allowing = CONFIG
        .replace("{service: time}", "{service: time, allow_trace: true}")
        .replace("prefix: from", "prefix: from, allow_trace: true");
    for is_allowed in [false, true] {
        let [mut tracer, mut other] = ["a", "b"].map(|user| log_in(&server, user));
        tracer.subscribe("report 1");
        ["time 1", "from.news 2"].into_iter().for_each(|it| other.subscribe(it));
        for (subject, sub) in [("news", "news"), ("clock", "time")] {
            let egress = json!({"type": "eg", "kind": 0, "acc": "B", "sub": sub});
            let expected = if is_allowed { egress } else { Value::Null };
            assert_eq!(trace(&mut tracer, subject, false)[2], expected);
        }
        assert_eq!(other.message().subject, "from.news");
        let destination = if is_allowed { "_R_." } else { "trace disabled" };
        assert!(other.message().headers.contains(&format!("Nats-Trace-Dest: {destination}")));
        other.send("UNSUB 1\r\nUNSUB 2\r\n");
        other.barrier();
        if !is_allowed {
            server.reload(&allowing);
        }
    }
}

fn sampled_traceparent_is_reported_to_the_account_destination(target: Target) {
    let config = CONFIG.replace("msg_trace: account", "msg_trace { dest: account, sampling: 50 }");
    let server = target.config(config).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    tracer.subscribe("account 1");
    receiver.subscribe("new 1");
    tracer.publish_with("new", &[("traceparent", "00-1-2-00")], "");
    assert!(!receiver.message().headers.contains("Nats-Trace"));
    (0..200).for_each(|_| tracer.publish_with("new", &[("TraceParent", "00-1-2-01"), ONLY], ""));
    let is_traced =
        |_: &i32| !receiver.message().headers.contains("Nats-Trace-Dest: trace disabled");
    let traced = (0..200).filter(is_traced).count();
    // Outside this range less than once in a billion runs.
    assert!((50..=150).contains(&traced), "{traced}");
    for _ in 0..traced {
        assert_eq!(tracer.message().json()["request"]["header"]["TraceParent"][0], "00-1-2-01");
    }
    tracer.barrier();
}

fn report_is_compressed_as_accept_encoding_asks(target: Target) {
    let server = target.config(CONFIG).start();
    let mut tracer = log_in(&server, "a");
    tracer.subscribe("report 1");
    for (accepted, used) in [("GZIP", "gzip"), ("gzip, s2", "snappy"), ("br", "identity")] {
        tracer.publish_with("new", &[DESTINATION, ("Accept-Encoding", accepted)], "");
        let (report, mut json) = (tracer.message(), Vec::new());
        assert_eq!(report.headers, format!("NATS/1.0\r\nContent-Encoding: {used}\r\n\r\n"));
        let mut payload = &report.payload[..];
        match used {
            "gzip" => drop(flate2::read::GzDecoder::new(payload).read_to_end(&mut json).unwrap()),
            "snappy" => {
                assert!(payload.starts_with(b"\xff\x06\0\0sNaPpY"));
                while let Some(len) = nats_core::parts::s2::decode(payload, &mut json).unwrap() {
                    payload = &payload[len..];
                }
            }
            _ => json.extend(payload),
        }
        assert_eq!(serde_json::from_slice::<Value>(&json).unwrap()["events"][0]["subj"], "new");
    }
}

fn only_the_first_destination_is_passed_on(target: Target) {
    let server = target.config(CONFIG).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    receiver.subscribe("new 1");
    for first in ["report", "not.*.valid", "trace disabled"] {
        tracer.publish_with("new", &[(DESTINATION.0, first), (DESTINATION.0, "secret")], "");
        assert_eq!(
            receiver.message().headers,
            format!("NATS/1.0\r\nNats-Trace-Dest: {first}\r\n\r\n")
        );
    }
}

fn large_report_is_truncated_to_max_payload(target: Target) {
    let server = target.config(format!("max_payload: 40000\n{CONFIG}")).start();
    let [mut tracer, mut receiver] = [(); 2].map(|()| log_in(&server, "a"));
    tracer.subscribe("report 1");
    receiver.send((0..1000).map(|sid| format!("SUB new {sid}\r\n")).collect::<String>());
    receiver.barrier();
    tracer.publish_with("new", &[DESTINATION, ONLY, ("Long", &"\u{1}".repeat(30_000))], "");
    let message = tracer.message();
    assert!(message.payload.len() <= 40_000);
    let report = message.json();
    assert_eq!(report["truncated"], true);
    assert_eq!(report["request"]["header"], json!({DESTINATION.0: ["report"], ONLY.0: ["true"]}));
    assert!((100..1000).contains(&report["events"].as_array().unwrap().len()));
}

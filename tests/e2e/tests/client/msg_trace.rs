//! Message tracing with the `Nats-Trace-Dest` header.

use natsd_e2e::{Client, Process, Target, on_every_server};
use serde_json::{Value, json};

on_every_server!(
    trace_lists_mapping_and_each_egress,
    trace_only_skips_delivery_and_auto_unsubscribe_count,
    trace_destination_requires_publish_permission,
);

const CONFIG: &str = r#"
accounts {
  A {
    users: [{user: a, password: pw, permissions: {publish: {deny: secret}}}]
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
    let mut report = client.message().json();
    assert_eq!(report["request"]["header"]["Nats-Trace-Dest"], json!(["report"]));
    for event in report["events"].as_array_mut().unwrap() {
        event.as_object_mut().unwrap().retain(|name, _| name != "ts" && name != "cid");
    }
    report["events"].take()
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

//! Latency tracking for exported services, on one server.

use std::collections::BTreeMap;

use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

on_every_server!(
    response_gives_a_metric_with_the_details_that_are_shared,
    each_failure_gives_its_status,
    trace_headers_decide_which_requests_are_sampled,
    percentage_samples_a_share_of_the_requests,
    each_export_of_a_chain_has_its_own_metric,
    reload_starts_and_stops_tracking,
);
on_every_runtime!(each_of_a_thousand_requests_gets_one_metric);

const CONFIG: &str = r#"
accounts {
  A {
    users: [{user: a, password: pw}]
    imports: [
      {service: {account: B, subject: "all.*"}}
      {service: {account: B, subject: shared}, share: true}
      {service: {account: B, subject: slow}}
      {service: {account: B, subject: headers}}
      {service: {account: B, subject: half}}
    ]
  }
  B {
    users: [{user: b, password: pw}]
    exports: [
      {service: "all.*", latency: metrics}
      {service: shared, latency: {subject: metrics}}
      {service: slow, latency: metrics, threshold: "100ms"}
      {service: headers, latency: {subject: metrics, sampling: headers}}
      {service: half, latency: {subject: metrics, sampling: "50%"}}
    ]
    imports: [{service: {account: C, subject: end}, to: all.chain}]
  }
  C {
    users: [{user: c, password: pw}]
    exports: [{service: end, latency: metrics}]
  }
}"#;

struct Service {
    server: Process,
    requester: Client,
    responder: Client,
    metrics: Client,
}

impl Service {
    fn start(target: Target) -> Self {
        let server = target.config(CONFIG).start();
        let [mut requester, mut responder, mut metrics] =
            ["a", "b", "b"].map(|user| server.log_in(user, "pw"));
        requester.subscribe("inbox 1");
        for subject in ["all.up", "shared", "slow", "headers", "half"] {
            responder.subscribe(&format!("{subject} {subject}"));
        }
        metrics.subscribe("metrics 1");
        Self { server, requester, responder, metrics }
    }

    /// Sends a request and its response. Returns whether the request was sampled.
    fn call(&mut self, subject: &str, headers: &[(&str, &str)]) -> bool {
        self.requester.publish_with(&format!("{subject} inbox"), headers, "");
        let reply = self.responder.message().reply.unwrap();
        self.responder.publish(&reply, "done");
        assert_eq!(self.requester.message().text(), "done");
        reply.ends_with(".T")
    }

    fn metric(&mut self) -> Value {
        self.metrics.message().json()
    }
}

fn keys(object: &Value) -> Vec<&str> {
    let mut keys: Vec<_> = object.as_object().unwrap().keys().map(String::as_str).collect();
    keys.sort_unstable();
    keys
}

fn response_gives_a_metric_with_the_details_that_are_shared(target: Target) {
    let mut service = Service::start(target);
    assert!(service.call("all.up", &[]));
    let metric = service.metric();
    let expected = "id requestor responder service start status system timestamp total type";
    assert_eq!(keys(&metric).join(" "), expected);
    assert_eq!(metric["type"], "io.nats.server.metric.v1.service_latency");
    assert_eq!((&metric["status"], &metric["requestor"]["acc"]), (&json!(200), &json!("A")));
    assert_eq!(keys(&metric["requestor"]), ["acc", "rtt"]);
    let details = "acc client_type host id kind rtt server start user";
    assert_eq!(keys(&metric["responder"]).join(" "), details);
    assert_eq!(metric["responder"]["user"], "b");
    assert!(metric["total"].as_u64().unwrap() > metric["service"].as_u64().unwrap());

    service.call("shared", &[]);
    let metric = service.metric();
    assert_eq!(keys(&metric["requestor"]).join(" "), details);
    assert_eq!(metric["requestor"]["user"], "a");
}

fn each_failure_gives_its_status(target: Target) {
    let mut service = Service::start(target);
    service.requester.subscribe("brief.* 2");
    for (input, status, description) in [
        ("PUB all.up 0\r\n\r\n", 400, "Bad Request"),
        ("PUB all.up brief.1 0\r\n\r\nUNSUB 2\r\n", 408, "Request Timeout"),
        ("PUB all.down inbox 0\r\n\r\n", 503, "Service Unavailable"),
        ("PUB slow inbox 0\r\n\r\n", 504, "Service Timeout"),
    ] {
        service.requester.send(input);
        let metric = service.metric();
        assert_eq!(
            (&metric["status"], &metric["description"]),
            (&json!(status), &json!(description))
        );
        assert_eq!(
            (&metric["requestor"]["acc"], &metric["responder"]),
            (&json!("A"), &Value::Null)
        );
    }
    service.requester.send("PUB all.up inbox 0\r\n\r\n");
    service.requester.drain();
    drop(service.requester);
    assert_eq!(service.metrics.message().json()["status"], 408);
}

fn trace_headers_decide_which_requests_are_sampled(target: Target) {
    let mut service = Service::start(target);
    let unsampled: [&[_]; _] = [
        &[],
        &[("traceparent", "00-1-2-00")],
        &[("traceparent", "01")],
        &[("b3", "0")],
        &[("b3", "1-2-0-3")],
        &[("X-B3-Sampled", "0"), ("X-B3-TraceId", "1")],
        &[("uber-trace-id", "1:2:3:12"), ("b3", "1")],
    ];
    for headers in unsampled {
        assert!(!service.call("headers", headers), "{headers:?}");
    }
    let sampled: [(&[_], _); _] = [
        (
            &[("traceparent", "00-1-2-01"), ("tracestate", "a=b"), ("Other", "1")],
            json!({"Traceparent": ["00-1-2-01"], "Tracestate": ["a=b"]}),
        ),
        (&[("b3", "1-2")], json!({"B3": ["1-2"]})),
        (&[("X-B3-Sampled", "1")], json!({"X-B3-Sampled": ["1"]})),
        (
            &[("X-B3-TraceId", "1"), ("x-b3-spanid", "2")],
            json!({"X-B3-Traceid": ["1"], "X-B3-Spanid": ["2"]}),
        ),
        (
            &[("uber-trace-id", "1:2:3:1"), ("uberctx-key", "a"), ("uberctx-key", "b")],
            json!({"Uber-Trace-Id": ["1:2:3:1"], "Uberctx-Key": ["a", "b"]}),
        ),
    ];
    for (headers, expected) in sampled {
        assert!(service.call("headers", headers), "{headers:?}");
        assert_eq!(service.metric()["header"], expected);
    }
}

fn percentage_samples_a_share_of_the_requests(target: Target) {
    let mut service = Service::start(target);
    let sampled = (0..200).filter(|_| service.call("half", &[])).count();
    // Outside this range less than once in a billion runs.
    assert!((50..=150).contains(&sampled), "{sampled}");
    (0..sampled).for_each(|_| assert_eq!(service.metric()["status"], 200));
    service.metrics.barrier();
}

fn each_export_of_a_chain_has_its_own_metric(target: Target) {
    let mut service = Service::start(target);
    service.responder = service.server.log_in("c", "pw");
    ["end 1", "metrics 2"].into_iter().for_each(|it| service.responder.subscribe(it));
    service.call("all.chain", &[]);
    for metric in [service.metric(), service.responder.message().json()] {
        assert_eq!([&metric["requestor"]["acc"], &metric["responder"]["acc"]], ["A", "C"]);
    }
}

fn reload_starts_and_stops_tracking(target: Target) {
    let mut service = Service::start(target);
    service.server.reload(CONFIG.replace(r#""all.*", latency: metrics"#, r#""all.*""#));
    assert!(!service.call("all.up", &[]));
    service.server.reload(CONFIG.replace("latency: metrics", "latency: moved"));
    service.metrics.subscribe("moved 2");
    assert!(service.call("all.up", &[]));
    assert_eq!(service.metrics.message().subject, "moved");
}

fn each_of_a_thousand_requests_gets_one_metric(target: Target) {
    let mut service = Service::start(target);
    ["kept.* 2", "dropped.* 3"].into_iter().for_each(|it| service.requester.subscribe(it));
    for number in 0..1000 {
        service.requester.publish(&format!("all.up kept.{number}"), "answer");
        service.requester.publish(&format!("all.up dropped.{number}"), "");
        service.requester.publish(&format!("slow kept.{number}"), "");
    }
    service.requester.send("UNSUB 3\r\n");
    let requests: Vec<_> = (0..3000).map(|_| service.responder.message()).collect();
    for request in requests.into_iter().filter(|it| it.text() == "answer") {
        service.responder.publish(&request.reply.unwrap(), "");
    }
    let mut counts = BTreeMap::new();
    for _ in 0..3000 {
        *counts.entry(service.metric()["status"].as_u64().unwrap()).or_insert(0) += 1;
    }
    assert_eq!(counts, [(200, 1000), (408, 1000), (504, 1000)].into());
    service.metrics.barrier();
}

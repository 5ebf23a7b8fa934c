//! Latency tracking and message tracing in account JWTs.

use natsd_e2e::jwt::Operator;
use natsd_e2e::msg_trace::DESTINATION;
use natsd_e2e::{Target, on_every_runtime, on_every_server};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::jwt_users::{OperatorAdmin, user};

on_every_server!(
    jwt_with_an_invalid_latency_or_trace_setting_is_refused,
    account_jwt_sets_latency_and_tracing
);
on_every_runtime!(jwt_update_starts_tracking_and_tracing_for_existing_imports);

const FULL: &str = "{ type: full, dir: jwt }";

fn exporting(mut fields: Value) -> Value {
    (fields["type"], fields["subject"]) = ("service".into(), "help".into());
    json!({"nats": {"exports": [fields]}})
}

fn tracked_export() -> Value {
    let latency = json!({"sampling": "headers", "results": "metrics"});
    exporting(json!({"service_latency": latency, "allow_trace": true}))
}

/// Starts with the exporter's claims `first`, pushes the `updates`, and expects a tracked export.
fn expect_tracking_and_tracing(target: Target, first: Value, updates: &[Value]) {
    let (operator, exporter, importer) =
        (Operator::new(), KeyPair::new_account(), KeyPair::new_account());
    let import = json!({"type": "service", "account": exporter.public_key(), "subject": "help"});
    let importing = json!({"nats": {"imports": [import], "trace": {"dest": "report"}}});
    let accounts = [operator.account(&exporter, first), operator.account(&importer, importing)];
    let server = target.config(operator.config(FULL, &accounts)).start();
    let [mut responder, mut requester] =
        [&exporter, &importer].map(|it| user(it, json!({})).connect(&server));
    responder.subscribe("help 1\r\nSUB metrics 2");
    requester.subscribe("report 1");
    for update in updates {
        requester.publish_with("help", &[DESTINATION], "");
        assert_eq!(requester.message().json()["events"][2], Value::Null);
        assert_eq!(responder.message().subject, "help");
        let jwt = operator.account(&exporter, update.clone());
        let response = operator.admin(&server).request("$SYS.REQ.CLAIMS.UPDATE", jwt).json();
        assert_eq!(response["data"]["code"], 200);
    }
    requester.publish_with("help inbox", &[("traceparent", "00-1-2-01")], "");
    assert_eq!(requester.message().json()["events"][2]["acc"], exporter.public_key());
    let reply = responder.message().reply.unwrap();
    responder.publish(&reply, "");
    let metric = responder.message().json();
    assert_eq!(metric["header"], json!({"Traceparent": ["00-1-2-01"]}));
    assert_eq!(metric["requestor"]["acc"], importer.public_key());
    assert_eq!(metric["responder"]["issuer_key"], exporter.public_key());
}

fn account_jwt_sets_latency_and_tracing(target: Target) {
    expect_tracking_and_tracing(target, tracked_export(), &[]);
}

fn jwt_update_starts_tracking_and_tracing_for_existing_imports(target: Target) {
    expect_tracking_and_tracing(target, exporting(json!({})), &[tracked_export()]);
}

fn jwt_with_an_invalid_latency_or_trace_setting_is_refused(target: Target) {
    let operator = Operator::new();
    let server = target.config(operator.config(FULL, &[])).start();
    let mut admin = operator.admin(&server);
    let other = KeyPair::new_account().public_key();
    let import = json!({"type": "service", "account": other, "subject": "s", "allow_trace": true});
    for claims in [
        exporting(json!({"service_latency": {"sampling": 101, "results": "m"}})),
        exporting(json!({"service_latency": {"sampling": "some", "results": "m"}})),
        exporting(json!({"service_latency": {"sampling": 5, "results": "m.*"}})),
        json!({"nats": {"exports": [{"type": "stream", "subject": "s", "allow_trace": true}]}}),
        json!({"nats": {"imports": [import]}}),
        json!({"nats": {"trace": {"dest": "t.>"}}}),
        json!({"nats": {"trace": {"dest": "t", "sampling": 101}}}),
    ] {
        let jwt = operator.account(&KeyPair::new_account(), claims.clone());
        assert!(
            admin.request("$SYS.REQ.CLAIMS.UPDATE", jwt).json()["error"].is_object(),
            "{claims}"
        );
    }
}

//! Message traces and latency tracking across leaf connections.

use std::net::Ipv4Addr;

use natsd_e2e::Target::Tokio;
use natsd_e2e::msg_trace::{DESTINATION, ONLY, events, reports};
use natsd_e2e::{Client, Process};
use serde_json::json;

use crate::{Pair, in_both_roles, start_connected, subscriber, sync, wait_for_delivery};

in_both_roles!(both_ends_report_on_a_traced_message);

fn both_ends_report_on_a_traced_message(pair: Pair) {
    let (hub, leaf) =
        start_connected(pair.hub("server_name: hub", ""), pair.leaf("server_name: leaf", ""));
    for ((near, from), (far, to)) in
        [((&hub, "hub"), (&leaf, "leaf")), ((&leaf, "leaf"), (&hub, "hub"))]
    {
        let (mut tracer, mut receiver) =
            (subscriber(near, "report 1"), subscriber(far, &format!("{to} 1")));
        sync(&hub, &leaf);
        for (headers, payload) in
            [(&[DESTINATION, ONLY][..], "only traced"), (&[DESTINATION], "delivered")]
        {
            tracer.publish_with(to, headers, payload);
            let [first, second] = reports(&mut tracer);
            assert_eq!(events(&first)[1], json!({"type": "eg", "kind": 4, "name": to, "hop": "1"}));
            let expected = json!([
                {"type": "in", "kind": 4, "name": from, "acc": "$G", "subj": to},
                {"type": "eg", "kind": 0, "sub": to},
            ]);
            assert_eq!(events(&second), expected);
        }
        assert_eq!(receiver.message().text(), "delivered");
    }
}

const ACCOUNTS: &str = "accounts {
    A { users: [{ user: a, password: p }]
        exports: [{ stream: open }, { stream: closed }]
        imports: [{ service: { account: B, subject: timed } }] }
    B { users: [{ user: b, password: p }
                { user: leaf, password: p, permissions: { publish: { deny: secret } } }]
        exports: [{ service: timed, latency: metrics }]
        imports: [{ stream: { account: A, subject: open }, allow_trace: true }
                  { stream: { account: A, subject: closed } }] }
}";

/// A hub with [`ACCOUNTS`], a leaf in `B`, and a client of the leaf that subscribes to `subjects`.
fn leaf_in_other_account(subjects: &[&str]) -> (Process, Process, Client) {
    let pair = Pair::new(Tokio, Tokio);
    let (hub, leaf) =
        start_connected(pair.hub(ACCOUNTS, ""), pair.leaf_at(&pair.url("leaf:p@"), "", ""));
    let mut client = leaf.client();
    subjects.iter().for_each(|subject| client.subscribe(&format!("{subject} {subject}")));
    wait_for_delivery(&mut hub.log_in("b", "p"), &mut leaf.client());
    wait_for_delivery(&mut leaf.client(), &mut hub.log_in("b", "p"));
    (hub, leaf, client)
}

#[test]
fn trace_follows_a_stream_import_to_a_leaf_only_with_allow_trace() {
    let (hub, _leaf, mut importer) = leaf_in_other_account(&["open", "closed", "report"]);
    let mut tracer = hub.log_in("a", "p");
    tracer.subscribe("report 1");
    for headers in [&[DESTINATION, ONLY][..], &[DESTINATION]] {
        tracer.publish_with("closed", headers, "");
        let events = events(&tracer.message().json());
        assert_eq!(
            events.as_array().unwrap()[1..],
            [json!({"type": "se", "acc": "B", "to": "closed"})]
        );
    }
    assert_eq!(importer.message().headers, "NATS/1.0\r\nNats-Trace-Dest: trace disabled\r\n\r\n");

    tracer.publish_with("open", &[DESTINATION], "");
    let [first, second] = reports(&mut tracer);
    assert_eq!([&first["events"][2]["acc"], &second["events"][1]["sub"]], ["B", "open"]);
    assert_eq!(importer.message().subject, "open");
    importer.barrier();
}

#[test]
fn hub_drops_a_message_whose_destination_the_leaf_may_not_publish_to() {
    let (hub, leaf, mut publisher) = leaf_in_other_account(&[]);
    let mut receiver = hub.log_in("b", "p");
    receiver.subscribe("up 1\r\nSUB secret 2");
    wait_for_delivery(&mut leaf.client(), &mut hub.log_in("b", "p"));
    publisher.publish_with("up", &[(DESTINATION.0, "secret")], "denied");
    publisher.publish("up", "next");
    assert_eq!(receiver.message().text(), "next");
}

#[test]
fn destination_that_no_server_has_checked_is_disabled() {
    let pair = Pair::new(Tokio, Tokio);
    let hub = pair.hub("", "").start();
    let mut receiver = subscriber(&hub, "up 1\r\nSUB report 2");
    let block = |destination| format!("NATS/1.0\r\nNats-Trace-Dest: {destination}\r\n\r\n");
    // From a server without tracing, and in what claims to be a consumer's delivery.
    for (protocol, reply) in [(1, "inbox"), (3, "$JS.ACK.S.C.1.1.1.1.0")] {
        let mut leaf = Client::dial((Ipv4Addr::LOCALHOST, pair.port).into());
        let (connect, headers) = (json!({"headers": true, "protocol": protocol}), block("report"));
        leaf.send(format!("CONNECT {connect}\r\n"));
        leaf.send(format!("HMSG up {reply} {0} {0}\r\n{headers}\r\n", headers.len()));
        assert_eq!(receiver.message().headers, block("trace disabled"));
        receiver.barrier();
    }
}

#[test]
fn leaf_that_sends_no_measurement_counts_as_the_responder() {
    let (hub, _leaf, mut responder) = leaf_in_other_account(&["timed", "metrics"]);
    let mut requester = hub.log_in("a", "p");
    requester.subscribe("inbox 1");
    requester.publish("timed inbox", "");
    let reply = responder.message().reply.unwrap();
    responder.publish(&reply, "done");
    assert_eq!(requester.message().text(), "done");
    let metric = responder.message().json();
    assert_eq!(
        (&metric["status"], &metric["responder"]["kind"]),
        (&json!(200), &json!("Leafnode"))
    );
}

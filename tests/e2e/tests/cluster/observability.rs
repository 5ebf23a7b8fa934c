//! Message traces and latency tracking across routes.

use natsd_e2e::Client;
use natsd_e2e::Target::Tokio;
use natsd_e2e::msg_trace::{DESTINATION, ONLY, events, reports};
use serde_json::json;

use crate::nodes::{Node, PLAIN, Settings, await_interest};
use crate::{Mix, in_every_mix};

in_every_mix!(
    each_node_on_the_way_reports_on_a_traced_message,
    latency_metric_has_the_responder_of_another_node,
);

const ACCOUNTS: Settings<'_> = Settings {
    top_level: "system_account: SYS
          accounts {
            SYS { users: [{ user: sys, password: p }] }
            A { users: [{ user: a, password: p }]
                imports: [{ service: { account: B, subject: 'open.*' } }
                          { service: { account: B, subject: 'closed.*' } }
                          { service: { account: B, subject: 'timed.*' } }] }
            B { users: [{ user: b, password: p }]
                exports: [{ service: 'open.*', allow_trace: true }, { service: 'closed.*' }
                          { service: 'timed.*', latency: metrics }] }
          }",
    ..PLAIN
};

/// Waits until the subscriptions of `user`'s account so far have passed between the two nodes.
fn settle(one: &Node, other: &Node, user: &str) {
    let [mut one, mut other] = [one, other].map(|node| node.log_in_as(user));
    await_interest(&mut one, &mut other);
    await_interest(&mut other, &mut one);
}

fn name(node: &Node) -> String {
    format!("n{}", node.port)
}

fn each_node_on_the_way_reports_on_a_traced_message(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    for (round, (near, far)) in
        [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])].into_iter().enumerate()
    {
        let (mut tracer, mut receiver) = (near.log_in_as("a"), far.log_in_as("a"));
        let mut service = far.log_in_as("b");
        let [plain, open, closed] = ["plain", "open", "closed"].map(|it| format!("{it}.{round}"));
        tracer.subscribe("report 1");
        receiver.subscribe(&format!("{plain} q 1"));
        service.subscribe(&format!("{open} 1\r\nSUB {closed} 2\r\nSUB report 3"));
        ["a", "b"].into_iter().for_each(|user| settle(near, far, user));

        tracer.publish_with(&plain, &[DESTINATION, ONLY], "only traced");
        let [first, second] = reports(&mut tracer);
        let to_route = json!({"type": "eg", "kind": 1, "name": name(far), "hop": "1"});
        assert_eq!((&first["hops"], &events(&first)[1]), (&json!(1), &to_route));
        let expected = json!([
            {"type": "in", "kind": 1, "name": name(near), "acc": "A", "subj": plain},
            {"type": "eg", "kind": 0, "sub": plain, "queue": "q"},
        ]);
        assert_eq!((events(&second), &second["server"]["name"]), (expected, &json!(name(far))));

        tracer.publish_with(&plain, &[DESTINATION], "delivered");
        assert_eq!(receiver.message().text(), "delivered");
        reports::<2>(&mut tracer);

        tracer.publish_with(&closed, &[DESTINATION], "");
        assert_eq!(events(&tracer.message().json()).as_array().unwrap().len(), 2);
        assert!(service.message().headers.contains("Nats-Trace-Dest: trace disabled"));

        tracer.publish_with(&open, &[DESTINATION], "");
        let [first, second] = reports(&mut tracer);
        assert_eq!(events(&first)[2], to_route);
        assert_eq!([&second["events"][0]["acc"], &second["events"][1]["sub"]], ["B", &open]);
        assert_eq!(service.message().subject, open);
        service.barrier();
    }
}

fn latency_metric_has_the_responder_of_another_node(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    for (round, (near, far)) in
        [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])].into_iter().enumerate()
    {
        let (mut requester, mut metrics) = (near.log_in_as("a"), near.log_in_as("b"));
        let mut responder = far.log_in_as("b");
        requester.subscribe("inbox 1");
        metrics.subscribe("metrics 1");
        responder.subscribe(&format!("timed.{round} 1"));
        ["sys", "b"].into_iter().for_each(|user| settle(near, far, user));

        requester.publish(&format!("timed.{round} inbox"), "");
        let reply = responder.message().reply.unwrap();
        responder.publish(&reply, "done");
        assert_eq!(requester.message().text(), "done");
        let metric = metrics.message().json();
        assert_eq!((&metric["status"], &metric["requestor"]["acc"]), (&json!(200), &json!("A")));
        assert_eq!(
            [&metric["responder"]["server"], &metric["responder"]["user"]],
            [&name(far), "b"]
        );
        let [service, system, total] =
            ["service", "system", "total"].map(|it| metric[it].as_u64().unwrap());
        assert!(service + system <= total, "{metric}");
    }
}

#[test]
fn server_without_tracing_is_not_sent_a_message_that_is_only_traced() {
    let node = PLAIN.node(Tokio, &[]);
    let mut route = Client::dial(node.route_address());
    route.send("CONNECT {\"name\":\"X\",\"cluster\":\"c\"}\r\n");
    route.send("INFO {\"server_id\":\"X\",\"server_name\":\"x\",\"headers\":true,\"proto\":2}\r\n");
    route.send("RS+ $G old\r\n");
    route.drain();
    let mut tracer = node.process.client();
    tracer.subscribe("report 1");
    for (headers, error) in [
        (&[DESTINATION, ONLY][..], "Not delivered because remote does not support message tracing"),
        (&[DESTINATION], "Message delivered but remote does not support message tracing"),
    ] {
        tracer.publish_with("old", headers, "");
        assert!(tracer.message().json()["events"][1]["error"].as_str().unwrap().starts_with(error));
    }
    let mut frames = std::iter::from_fn(|| route.frame()).map(|it| String::from_utf8(it).unwrap());
    let first = frames.find(|it| it.starts_with("HMSG")).unwrap();
    assert!(first.starts_with("HMSG $G old 56 56\r\n"), "{first}");
}

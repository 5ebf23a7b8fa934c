//! Service imports, latency tracking and message traces across clusters.

use natsd_e2e::msg_trace::{DESTINATION, ONLY, events, reports};
use natsd_e2e::{Client, MemberConfig, Process, Supercluster, start_leaf};
use serde_json::{Value, json};

use crate::slow_interest::ask_from_new_inbox;
use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    imported_services_answer_from_another_cluster,
    latency_metric_has_the_responder_of_another_cluster,
    each_server_on_the_way_reports_on_a_traced_message,
);

/// `A` imports from `B`, and `C` imports one of those services from `A`.
const ACCOUNTS: &str = "system_account: SYS, no_auth_user: a, accounts {
    SYS { users: [{ user: sys, password: p }] }
    A { users: [{ user: a, password: p }], exports: [{ service: 'one.*' }]
        imports: [{ service: { account: B, subject: 'one.*' } }
                  { service: { account: B, subject: 'streamed.*' } }
                  { service: { account: B, subject: 'chunked.*' } }
                  { service: { account: B, subject: 'timed.*' } }] }
    B { users: [{ user: b, password: p }]
        exports: [{ service: 'one.*', allow_trace: true }
                  { service: 'streamed.*', response_type: stream }
                  { service: 'chunked.*', response_type: chunked }
                  { service: 'timed.*', latency: metrics }] }
    C { users: [{ user: c, password: p }]
        imports: [{ service: { account: A, subject: 'one.*' } }] } }";

fn start(pairing: Pairing, sizes: &[usize]) -> Supercluster {
    Supercluster::start_with(&pairing.clusters(sizes), |_| MemberConfig::top_level(ACCOUNTS))
}

fn request_info(headers: &str) -> Value {
    let line = headers.lines().find_map(|line| line.strip_prefix("Nats-Request-Info: "));
    serde_json::from_str(line.expect("the request has passed an import")).unwrap()
}

fn imported_services_answer_from_another_cluster(pairing: Pairing) {
    let servers = start(pairing, &[2, 2]);
    let [importer, exporter] = [((0, 0), "a"), ((1, 0), "b")]
        .map(|(hub, user)| start_leaf(servers.target(hub), &[servers.leaf_url(hub, user)], ""));
    let mut responders =
        [servers[(1, 0)].log_in("b", "p"), servers[(1, 1)].log_in("b", "p"), exporter.client()];
    for (index, responder) in responders.iter_mut().enumerate() {
        responder.subscribe(&format!("*.{index} 1\r\nSUB one.shared workers 2"));
    }
    servers.sync_as("a", &[&importer]);
    servers.sync_as("b", &[&exporter]);

    for mut requester in [&servers[(0, 0)], &servers[(0, 1)], &importer].map(Process::client) {
        for (index, responder) in responders.iter_mut().enumerate() {
            for (service, expected) in [("one", 1), ("streamed", 3), ("chunked", 3)] {
                let inbox = format!("_INBOX.{:x}", fastrand::u64(..));
                requester.subscribe(&format!("{inbox} {inbox}"));
                requester.publish(&format!("{service}.{index} {inbox}"), "");
                let request = responder.message();
                assert_eq!(request_info(&request.headers)["acc"], "A");
                let parts = ["first", "second", ""];
                let reply = request.reply.unwrap();
                parts.iter().chain(&["late"]).for_each(|part| responder.publish(&reply, part));
                for part in &parts[..expected] {
                    let response = requester.message();
                    assert_eq!((&response.subject, response.text()), (&inbox, *part));
                }
            }
        }
    }
    assert!(servers[(0, 0)].client().request("one.absent", "").headers.starts_with("NATS/1.0 503"));

    let (mut chained, responder) = (servers[(0, 1)].log_in("c", "p"), &mut responders[1]);
    let response = ask_from_new_inbox(&mut chained, ("one.1", ""), |_| {
        let request = responder.message();
        let info = request_info(&request.headers);
        assert_eq!([&info["acc"], &info["svc"]], ["C", "A"]);
        responder.publish(&request.reply.unwrap(), "chained");
    });
    assert_eq!(response.text(), "chained");

    let mut requester = servers[(0, 0)].client();
    (0..30).for_each(|_| requester.publish("one.shared", ""));
    requester.barrier();
    servers.sync_as("b", &[&exporter]);
    assert_eq!(responders.iter_mut().map(|it| it.received().len()).sum::<usize>(), 30);
}

fn latency_metric_has_the_responder_of_another_cluster(pairing: Pairing) {
    let servers = start(pairing, &[2, 2]);
    let mut metrics = servers[(0, 0)].log_in("b", "p");
    metrics.subscribe("metrics 1");
    let mut responders = [0, 1].map(|index| servers[(1, index)].log_in("b", "p"));
    for (index, responder) in responders.iter_mut().enumerate() {
        responder.subscribe(&format!("timed.{index} 1"));
    }
    ["sys", "b"].into_iter().for_each(|user| servers.sync_as(user, &[]));
    for mut requester in [0, 1].map(|index| servers[(0, index)].client()) {
        requester.subscribe("inbox 1");
        for (index, responder) in responders.iter_mut().enumerate() {
            requester.publish(&format!("timed.{index} inbox"), "");
            let reply = responder.message().reply.unwrap();
            responder.publish(&reply, "done");
            assert_eq!(requester.message().text(), "done");
            let metric = metrics.message().json();
            assert_eq!(json!([metric["status"], metric["requestor"]["acc"]]), json!([200, "A"]));
            let (responder, name) = (&metric["responder"], Supercluster::name((1, index)));
            assert_eq!([&responder["server"], &responder["cluster"]], [&*name, "c1"], "{metric}");
        }
        requester.send("UNSUB 1\r\n");
        requester.barrier();
    }
}

fn each_server_on_the_way_reports_on_a_traced_message(pairing: Pairing) {
    let servers = start(pairing, &[1, 2]);
    let entry = servers.dialled((0, 0), 1);
    let far = (1, 1 - entry.1);
    let [entry_name, far_name] = [entry, far].map(Supercluster::name);
    let (mut tracer, mut receiver) = (servers[(0, 0)].client(), servers[far].client());
    let mut service = servers[entry].log_in("b", "p");
    tracer.subscribe("report 1");
    receiver.subscribe("plain q 1");
    service.subscribe("one.traced 1");
    ["a", "b"].into_iter().for_each(|user| servers.sync_as(user, &[]));

    let to_gateway = json!({"type": "eg", "kind": 2, "name": entry_name, "hop": "1"});
    let expected = json!([
        [{"type": "in", "kind": 0, "acc": "A", "subj": "plain"}, to_gateway],
        [{"type": "in", "kind": 2, "name": "c0n0", "acc": "A", "subj": "plain"},
         {"type": "eg", "kind": 1, "name": far_name, "hop": "1.1"}],
        [{"type": "in", "kind": 1, "name": entry_name, "acc": "A", "subj": "plain"},
         {"type": "eg", "kind": 0, "sub": "plain", "queue": "q"}],
    ]);
    let check = |tracer: &mut Client| {
        let reports = reports::<3>(tracer);
        assert_eq!(json!(reports.each_ref().map(events)), expected);
        assert_eq!(reports.each_ref().map(|it| &it["server"]["cluster"]), ["c0", "c1", "c1"]);
        assert_eq!(reports.each_ref().map(|it| it["hops"].as_u64()), [Some(1), Some(1), None]);
    };
    tracer.publish_with("plain", &[DESTINATION, ONLY], "only traced");
    check(&mut tracer);
    tracer.publish_with("plain", &[DESTINATION], "delivered");
    check(&mut tracer);
    assert_eq!(receiver.message().text(), "delivered");

    // A Go server subscribes to the subjects on which reports return only with the first request.
    tracer.publish("one.traced inbox", "");
    service.message();
    servers.sync_as("b", &[]);
    tracer.publish_with("one.traced", &[DESTINATION], "");
    let [first, second] = reports(&mut tracer);
    assert_eq!(events(&first)[2], to_gateway);
    assert_eq!([&second["events"][0]["acc"], &second["events"][1]["sub"]], ["B", "one.traced"]);
    assert_eq!(service.message().subject, "one.traced");
}

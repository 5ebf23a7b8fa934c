//! Accounts, the system account and JetStream across routes.

use std::collections::BTreeSet;

use futures_lite::StreamExt;
use natsd_e2e::Target::{self, Reference, Tokio};
use natsd_e2e::{Api, block_on, eventually, rust_client};
use serde_json::json;

use crate::nodes::{Node, PLAIN, Settings, await_interest, await_mesh, has_responders};
use crate::{Mix, in_every_mix};

in_every_mix!(
    accounts_are_isolated_across_routes_except_for_imports,
    every_node_replies_once_to_server_ping,
    every_natsd_node_replies_once_to_account_connz_ping,
);

const ACCOUNTS: Settings<'_> = Settings {
    top_level: "system_account: SYS
          accounts {
            SYS { users: [{ user: sys, password: p }] }
            A { users: [{ user: a, password: p }]
                exports: [{ stream: 'news.>' }, { service: help }]
                mappings { old: new } }
            B { users: [{ user: b, password: p }]
                imports: [{ stream: { account: A, subject: 'news.>' }, prefix: a }
                          { service: { account: A, subject: help }, to: ask }] }
          }",
    ..PLAIN
};

fn accounts_are_isolated_across_routes_except_for_imports(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    for (near, far) in [(0, 1), (1, 0), (1, 2)] {
        let [mut a_near, mut b_near] = ["a", "b"].map(|user| nodes[near].log_in_as(user));
        let [mut a_far, mut b_far] = ["a", "b"].map(|user| nodes[far].log_in_as(user));
        let topic = format!("news.{near}{far}");
        b_far.send(format!("SUB private 1\r\nSUB a.{topic} q 2\r\nSUB a.{topic}.end 3\r\n"));
        a_far.send("SUB help 1\r\nSUB new 2\r\n");
        await_interest(&mut b_far, &mut b_near);
        await_interest(&mut a_far, &mut a_near);

        for subject in ["private", &topic, &format!("{topic}.end"), "old"] {
            a_near.publish(subject, "");
        }
        b_far.expect(format!("MSG a.{topic} 2 0\r\n\r\nMSG a.{topic}.end 3 0\r\n\r\n"));
        a_far.expect("MSG new 2 0\r\n\r\n");

        b_near.send("SUB inbox 1\r\nPUB ask inbox 1\r\n?\r\n");
        let request = a_far.message();
        a_far.publish(&request.reply.unwrap(), "!");
        b_near.expect("MSG inbox 1 1\r\n!\r\n");
        await_interest(&mut a_far, &mut a_near);
        await_interest(&mut b_near, &mut b_far);
    }
}

fn every_node_replies_once_to_server_ping(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    let ids: BTreeSet<_> = nodes.iter().map(Node::id).collect();
    for (at, node) in nodes.iter().enumerate() {
        let mut client = node.log_in_as("sys");
        for other in (0..3).filter(|&other| other != at) {
            await_interest(&mut nodes[other].log_in_as("sys"), &mut client);
        }
        client.send(format!("SUB inbox.{at} 1\r\nPUB $SYS.REQ.SERVER.PING inbox.{at} 0\r\n\r\n"));
        let responses = [(); 3].map(|()| client.message().json());
        assert_eq!(
            ids,
            responses.iter().map(|it| it["server"]["id"].as_str().unwrap().into()).collect()
        );
        assert!(
            responses
                .iter()
                .all(|it| it["server"]["cluster"] == "c" && it["statsz"]["routes"].is_array())
        );
        for id in &ids {
            let varz = client.request(&format!("$SYS.REQ.SERVER.{id}.VARZ"), "").json();
            assert_eq!(varz["data"]["server_id"], **id);
        }
    }
}

/// A Go node replies to these requests only for clients of Go nodes.
fn every_natsd_node_replies_once_to_account_connz_ping(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    let mut clients = nodes.each_ref().map(|node| node.log_in_as("a"));
    let [requester, others @ ..] = &mut clients;
    others.iter_mut().for_each(|other| await_interest(other, requester));
    for other in &nodes[1..] {
        await_interest(&mut other.log_in_as("sys"), &mut nodes[0].log_in_as("sys"));
    }
    let responders = if mix[1] == Reference { 1 } else { 3 };
    // A duplicate reply would arrive in the next round, and fail the sid check.
    for round in 0..5 {
        requester.send(format!(
            "SUB inbox.{round} {round}\r\nPUB $SYS.REQ.ACCOUNT.PING.CONNZ inbox.{round} 0\r\n\r\n"
        ));
        for response in (0..responders).map(|_| requester.message()) {
            assert_eq!(response.sid, round.to_string());
            assert_eq!(response.json()["data"]["total"], 1);
        }
    }
}

const WITH_JETSTREAM: Settings<'_> =
    Settings { top_level: "jetstream { store_dir: store }", ..PLAIN };

#[test]
fn jetstream_serves_clients_of_other_nodes() {
    use_jetstream_through(Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_serves_clients_of_go_node() {
    use_jetstream_through(Reference);
}

fn use_jetstream_through(target: Target) {
    use async_nats::jetstream::consumer::{pull, push};
    use async_nats::jetstream::stream;

    let store = WITH_JETSTREAM.node(Tokio, &[]);
    let edge = PLAIN.node(target, &[store.port]);
    await_mesh([&store, &edge]);
    await_interest(&mut store.process.client(), &mut edge.process.client());
    block_on(async {
        let context = rust_client::jetstream(edge.process.url(), None).await;
        let subjects = vec!["orders.*".into()];
        let config = stream::Config { name: "S".into(), subjects, ..Default::default() };
        let stream = context.create_stream(config).await.unwrap();
        let stored = context.publish("orders.new", "one".into()).await.unwrap().await.unwrap();
        assert_eq!(stored.sequence, 1);

        let mut puller = stream.create_consumer(pull::Config::default()).await.unwrap();
        let pulled = puller.messages().await.unwrap().next().await.unwrap().unwrap();
        pulled.double_ack().await.unwrap();
        assert_eq!(puller.info().await.unwrap().ack_floor.stream_sequence, 1);

        let config = push::Config { deliver_subject: "pushed".into(), ..Default::default() };
        let pusher = stream.create_consumer(config).await.unwrap();
        let pushed = pusher.messages().await.unwrap().next().await.unwrap().unwrap();
        for message in [pulled, pushed] {
            assert_eq!(
                (message.subject.as_str(), &message.payload[..]),
                ("orders.new", &b"one"[..])
            );
        }
    });
}

#[test]
#[ignore = "needs nats-server"]
fn request_forwarded_by_go_node_gets_no_system_account_privileges() {
    let accounts = "system_account: SYS
        accounts {
          SYS { users: [{ user: sys, password: p }] }
          A { users: [{ user: a, password: p }], jetstream: enabled }
          B { users: [{ user: b, password: p }], jetstream: enabled }
        }";
    let top_level = format!("{}\n{accounts}", WITH_JETSTREAM.top_level);
    let store = Settings { top_level: &top_level, ..PLAIN }.node(Tokio, &[]);
    let edge = Settings { top_level: accounts, ..PLAIN }.node(Reference, &[store.port]);
    await_mesh([&store, &edge]);
    let (mut a, mut b) = (edge.log_in_as("a"), store.log_in_as("b"));
    b.ok("STREAM.CREATE.S", json!({"name": "S"}));
    await_interest(&mut store.log_in_as("sys"), &mut edge.log_in_as("sys"));
    await_interest(&mut store.log_in_as("a"), &mut a);

    // With no blank line after the headers, the header that nats-server adds becomes part of the
    // first line.
    a.send("HPUB $JS.API.ACCOUNT.PURGE.B unheard 10 10\r\nNATS/1.0\r\n\r\n");
    assert_eq!(a.ok("INFO", json!({}))["streams"], 0);
    assert_eq!(b.ok("INFO", json!({}))["streams"], 1);
}

#[test]
fn removed_account_withdraws_route_interest_and_works_when_readded() {
    let with = |accounts| format!("{}\naccounts {{ {accounts} }}", WITH_JETSTREAM.top_level);
    let (without, with) = (with(""), with("A { users: [{ user: a, password: p }] }"));
    let node = Settings { top_level: &without, ..PLAIN }.node(Tokio, &[]);
    let other = PLAIN.node(Tokio, &[node.port]);
    await_mesh([&node, &other]);
    let reload =
        |top_level| node.process.reload(Settings { top_level, ..PLAIN }.config(node.port, &[]));
    let accounts_with = |subject: &str| {
        let listed = other.routes().remove(0)["subscriptions_list"].take();
        listed.as_array().into_iter().flatten().filter(|it| *it == subject).count()
    };
    let await_accounts = |count| {
        eventually("the route has the expected interest", || {
            ["$SYS.REQ.USER.INFO", "$JS.API.INFO"].map(accounts_with) == [count; 2]
        });
    };
    for _ in 0..2 {
        await_accounts(2);
        reload(&with);
        await_accounts(3);
        assert_eq!(
            node.log_in_as("a").request("$SYS.REQ.USER.INFO", "").json()["data"]["account"],
            "A"
        );
        reload(&without);
    }
    await_accounts(2);
}

#[test]
fn nodes_that_both_run_jetstream_serve_only_their_own_api_clients() {
    let nodes = WITH_JETSTREAM.mesh_of([Tokio.launch(), Tokio.launch()]);
    nodes[0].process.wait_for_log("runs JetStream too: streams are not replicated");
    let [mut one, mut other] = nodes.each_ref().map(|node| node.process.client());
    await_interest(&mut other, &mut one);
    let created = one.request("$JS.API.STREAM.CREATE.S", r#"{"name":"S"}"#).json();
    assert_eq!(created["config"]["name"], "S");
    await_interest(&mut one, &mut other);
    assert_eq!(other.request("$JS.API.INFO", "").json()["streams"], 0);
    eventually("the other node has interest in the stream's subject", || {
        has_responders(&mut other, "S")
    });
}

#[test]
fn jetstream_domain_survives_cluster_name_change() {
    let named = PLAIN.node(Tokio, &[]);
    let top_level = "jetstream { store_dir: store, domain: d }";
    let unnamed = Settings { top_level, cluster: "", ..PLAIN }.node(Tokio, &[named.port]);
    unnamed.process.wait_for_log("Cluster name updated to c");
    assert_eq!(unnamed.process.client().request("$JS.d.API.INFO", "").json()["domain"], "d");
}

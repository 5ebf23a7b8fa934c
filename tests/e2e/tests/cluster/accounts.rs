//! Accounts, the system account and JetStream across members.

use std::collections::BTreeSet;

use futures_lite::StreamExt;
use natsd_e2e::Target::{self, Reference, Tokio};
use natsd_e2e::{Api, block_on, eventually, official};
use serde_json::json;

use crate::nodes::{Node, PLAIN, Settings, await_interest, await_mesh, has_responders};
use crate::{Mix, in_every_mix};

in_every_mix!(
    accounts_stay_apart_but_for_what_they_share,
    every_member_answers_the_system_account_once,
    each_natsd_member_answers_an_account_about_itself_once,
);

const ACCOUNTS: Settings<'_> = Settings {
    top: "system_account: SYS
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

fn accounts_stay_apart_but_for_what_they_share(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    for (near, far) in [(0, 1), (1, 0), (1, 2)] {
        let [mut a_near, mut b_near] = ["a", "b"].map(|user| nodes[near].client_of(user));
        let [mut a_far, mut b_far] = ["a", "b"].map(|user| nodes[far].client_of(user));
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

fn every_member_answers_the_system_account_once(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    let ids: BTreeSet<_> = nodes.iter().map(Node::id).collect();
    for (at, node) in nodes.iter().enumerate() {
        let mut client = node.client_of("sys");
        for other in (0..3).filter(|&other| other != at) {
            await_interest(&mut nodes[other].client_of("sys"), &mut client);
        }
        client.send(format!("SUB inbox.{at} 1\r\nPUB $SYS.REQ.SERVER.PING inbox.{at} 0\r\n\r\n"));
        let answers = [(); 3].map(|()| client.message().json());
        assert_eq!(
            ids,
            answers.iter().map(|it| it["server"]["id"].as_str().unwrap().into()).collect()
        );
        assert!(
            answers
                .iter()
                .all(|it| it["server"]["cluster"] == "c" && it["statsz"]["routes"].is_array())
        );
        for id in &ids {
            let varz = client.request(&format!("$SYS.REQ.SERVER.{id}.VARZ"), "").json();
            assert_eq!(varz["data"]["server_id"], **id);
        }
    }
}

/// A Go member answers these only for the clients of Go members.
fn each_natsd_member_answers_an_account_about_itself_once(mix: Mix) {
    let nodes = ACCOUNTS.mesh(mix);
    let mut clients = nodes.each_ref().map(|node| node.client_of("a"));
    let [asking, others @ ..] = &mut clients;
    others.iter_mut().for_each(|other| await_interest(other, asking));
    for other in &nodes[1..] {
        await_interest(&mut other.client_of("sys"), &mut nodes[0].client_of("sys"));
    }
    let answering = if mix[1] == Reference { 1 } else { 3 };
    // An answer too many would be taken for one of the next round.
    for round in 0..5 {
        asking.send(format!(
            "SUB inbox.{round} {round}\r\nPUB $SYS.REQ.ACCOUNT.PING.CONNZ inbox.{round} 0\r\n\r\n"
        ));
        for answer in (0..answering).map(|_| asking.message()) {
            assert_eq!(answer.sid, round.to_string());
            assert_eq!(answer.json()["data"]["total"], 1);
        }
    }
}

const WITH_JETSTREAM: Settings<'_> = Settings { top: "jetstream { store_dir: store }", ..PLAIN };

#[test]
fn jetstream_serves_the_clients_of_other_members() {
    use_jetstream_through(Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_serves_the_clients_of_a_go_member() {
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
        let context = official::jetstream(edge.process.url(), None).await;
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
fn requests_that_a_go_member_sends_through_the_system_account_are_not_taken_for_its_own() {
    let accounts = "system_account: SYS
        accounts {
          SYS { users: [{ user: sys, password: p }] }
          A { users: [{ user: a, password: p }], jetstream: enabled }
          B { users: [{ user: b, password: p }], jetstream: enabled }
        }";
    let top = format!("{}\n{accounts}", WITH_JETSTREAM.top);
    let store = Settings { top: &top, ..PLAIN }.node(Tokio, &[]);
    let edge = Settings { top: accounts, ..PLAIN }.node(Reference, &[store.port]);
    await_mesh([&store, &edge]);
    let (mut a, mut b) = (edge.client_of("a"), store.client_of("b"));
    b.ok("STREAM.CREATE.S", json!({"name": "S"}));
    await_interest(&mut store.client_of("sys"), &mut edge.client_of("sys"));
    await_interest(&mut store.client_of("a"), &mut a);

    // With no blank line, the header that nats-server adds becomes part of the first line.
    a.send("HPUB $JS.API.ACCOUNT.PURGE.B unheard 10 10\r\nNATS/1.0\r\n\r\n");
    assert_eq!(a.ok("INFO", json!({}))["streams"], 0);
    assert_eq!(b.ok("INFO", json!({}))["streams"], 1);
}

#[test]
fn a_removed_account_leaves_no_interest_on_the_routes_and_is_served_when_it_returns() {
    let with = |accounts| format!("{}\naccounts {{ {accounts} }}", WITH_JETSTREAM.top);
    let (without, with) = (with(""), with("A { users: [{ user: a, password: p }] }"));
    let node = Settings { top: &without, ..PLAIN }.node(Tokio, &[]);
    let other = PLAIN.node(Tokio, &[node.port]);
    await_mesh([&node, &other]);
    let reload = |top| node.process.reload(Settings { top, ..PLAIN }.config(node.port, &[]));
    let accounts_with = |subject: &str| {
        let listed = other.routes().remove(0)["subscriptions_list"].take();
        listed.as_array().into_iter().flatten().filter(|it| *it == subject).count()
    };
    let await_accounts = |count| {
        eventually("the interest follows", || {
            ["$SYS.REQ.USER.INFO", "$JS.API.INFO"].map(accounts_with) == [count; 2]
        });
    };
    for _ in 0..2 {
        await_accounts(2);
        reload(&with);
        await_accounts(3);
        assert_eq!(
            node.client_of("a").request("$SYS.REQ.USER.INFO", "").json()["data"]["account"],
            "A"
        );
        reload(&without);
    }
    await_accounts(2);
}

#[test]
fn members_that_both_run_jetstream_each_serve_their_own_clients() {
    let nodes = WITH_JETSTREAM.mesh_of([Tokio.launch(), Tokio.launch()]);
    nodes[0].process.wait_for_log("runs JetStream too: streams are not replicated");
    let [mut one, mut other] = nodes.each_ref().map(|node| node.process.client());
    await_interest(&mut other, &mut one);
    let created = one.request("$JS.API.STREAM.CREATE.S", r#"{"name":"S"}"#).json();
    assert_eq!(created["config"]["name"], "S");
    await_interest(&mut one, &mut other);
    assert_eq!(other.request("$JS.API.INFO", "").json()["streams"], 0);
    eventually("the stream takes messages from all", || has_responders(&mut other, "S"));
}

#[test]
fn jetstream_keeps_its_domain_when_the_cluster_takes_another_name() {
    let named = PLAIN.node(Tokio, &[]);
    let top = "jetstream { store_dir: store, domain: d }";
    let nameless = Settings { top, cluster: "", ..PLAIN }.node(Tokio, &[named.port]);
    nameless.process.wait_for_log("Cluster name updated to c");
    assert_eq!(nameless.process.client().request("$JS.d.API.INFO", "").json()["domain"], "d");
}

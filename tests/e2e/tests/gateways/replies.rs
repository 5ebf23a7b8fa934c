//! Responses to inboxes that other clusters have not heard of yet.

use std::net::SocketAddr;

use natsd_e2e::Target::Tokio;
use natsd_e2e::{Client, MemberConfig, Process, Supercluster, eventually, free_port, start_leaf};
use serde_json::json;

use crate::slow_interest::{SlowInterest, ask_from_new_inbox};
use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    response_arrives_before_the_interest_in_its_inbox,
    every_subscriber_of_a_new_inbox_gets_each_response_once,
    reply_subject_is_mapped_on_links_while_its_inbox_is_new,
);

/// The user `service` may publish only responses, and `edge` only what these tests need.
const ACCOUNTS: &str = "system_account: SYS, no_auth_user: a, accounts {
    SYS { users: [{user: sys, password: p}] }
    A { users: [{user: a, password: p}
                {user: service, password: p, permissions { allow_responses: true }}
                {user: edge, password: p, permissions {
                    publish: ['_INBOX.>', 'sync.>'], subscribe: ['ask.*', 'work.*', 'sync.>'] }}] } }";

fn response_arrives_before_the_interest_in_its_inbox(pairing: Pairing) {
    let slow =
        SlowInterest::start(&pairing.clusters(&[2, 2]), |_| MemberConfig::top_level(ACCOUNTS));
    let (servers, port) = (&slow.servers, free_port());
    let near_leaf = start_leaf(pairing.second[0], &[servers.leaf_url((0, 0), "a")], "");
    let listen = format!("listen: '127.0.0.1:{port}'");
    let far_leaf = start_leaf(pairing.first[0], &[servers.leaf_url((1, 0), "edge")], &listen);
    let chained = start_leaf(pairing.second[0], &[format!("nats-leaf://127.0.0.1:{port}")], "");
    let mut responders = [
        servers[(1, 0)].log_in("service", "p"),
        servers[(1, 1)].log_in("service", "p"),
        far_leaf.client(),
        chained.client(),
    ];
    for (index, responder) in responders.iter_mut().enumerate() {
        responder.subscribe(&format!("ask.{index} 1\r\nSUB work.{index} group 2"));
    }
    servers.sync(&[&near_leaf, &far_leaf, &chained]);
    let mut system = servers[(0, 1)].log_in("sys", "p");
    let far_id = servers[(1, 1)].get("/varz").json()["server_id"].clone();
    servers.sync_as("sys", &[]);

    let _held = slow.hold();
    let mut unknown = servers[(0, 0)].client();
    unknown.subscribe("unknown 1");
    assert!(servers[(1, 0)].client().request("unknown", "").headers.starts_with("NATS/1.0 503"));
    for mut requester in [&servers[(0, 0)], &servers[(0, 1)], &near_leaf].map(Process::client) {
        for (index, responder) in responders.iter_mut().enumerate() {
            for subject in [format!("ask.{index}"), format!("work.{index}")] {
                let response = ask_from_new_inbox(&mut requester, (&subject, ""), |inbox| {
                    assert_eq!(responder.message().reply.as_deref(), Some(inbox));
                    responder.publish_with(inbox, &[("Key", "value")], &subject);
                });
                assert_eq!(response.text(), subject);
                assert_eq!(response.headers, "NATS/1.0\r\nKey: value\r\n\r\n");
            }
        }
    }
    let subject = format!("$SYS.REQ.SERVER.{}.IDZ", far_id.as_str().unwrap());
    assert_eq!(ask_from_new_inbox(&mut system, (&subject, ""), |_| ()).json()["id"], far_id);
}

fn every_subscriber_of_a_new_inbox_gets_each_response_once(pairing: Pairing) {
    const COUNT: usize = 200;
    let servers = Supercluster::start(&pairing.clusters(&[2, 2, 1]));
    let leaves = [(0, 1), (1, 0)]
        .map(|hub| start_leaf(servers.target(hub), &[servers.leaf_url(hub, "a")], ""));
    let all = servers.running().into_iter().map(|it| &servers[it]).chain(&leaves);
    let mut observers = Vec::from_iter(all.map(Process::client));
    observers.iter_mut().for_each(|it| it.subscribe("inbox.> all\r\nSUB inbox.> group one"));
    let mut responders = [&servers[(1, 0)], &servers[(1, 1)], &leaves[1]].map(Process::client);
    responders.iter_mut().for_each(|it| it.subscribe("ask 1"));
    servers.sync(&leaves.each_ref());

    let mut expected = Vec::new();
    for (from, mut requester) in [(0, 0), (0, 1)].map(|it| (it.1, servers[it].client())) {
        let inboxes = Vec::from_iter((0..COUNT).map(|number| format!("inbox.{from}.{number}")));
        for (sid, inbox) in inboxes.iter().enumerate() {
            requester.send(format!("SUB {inbox} {sid}\r\nPUB ask {inbox} 0\r\n\r\n"));
        }
        for (index, responder) in responders.iter_mut().enumerate() {
            for inbox in &inboxes {
                assert_eq!(responder.message().reply.as_ref(), Some(inbox));
                responder.publish(inbox, index.to_string());
                expected.push((inbox.clone(), index.to_string()));
            }
        }
        for _ in 0..COUNT * responders.len() {
            let response = requester.message();
            assert_eq!(response.subject, inboxes[response.sid.parse::<usize>().unwrap()]);
        }
        // A mapped response crosses a gateway twice, so it may arrive after one round of probes.
        (0..2).for_each(|_| servers.sync(&leaves.each_ref()));
        requester.barrier();
    }
    expected.sort();
    let mut of_group = Vec::new();
    for (index, observer) in observers.iter_mut().enumerate() {
        let mut seen = Vec::new();
        for message in observer.received() {
            let list = if message.sid == "all" { &mut seen } else { &mut of_group };
            list.push((message.subject.clone(), message.text().to_owned()));
        }
        seen.sort();
        assert!(seen == expected, "observer {index} has {} of {}", seen.len(), expected.len());
    }
    of_group.sort();
    assert!(of_group == expected, "the group has {} of {}", of_group.len(), expected.len());
}

/// The next line from a hub that starts with `start`, without that.
#[track_caller]
fn line_after(leaf: &mut Client, start: &str) -> String {
    loop {
        let frame = String::from_utf8(leaf.raw_frame().expect("the hub stays")).unwrap();
        match frame.strip_prefix(start) {
            Some(rest) => return rest.trim_end().into(),
            None if frame == "PING\r\n" => leaf.send("PONG\r\n"),
            None => {}
        }
    }
}

fn reply_subject_is_mapped_on_links_while_its_inbox_is_new(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 1]));
    let url = servers.leaf_url((1, 0), "a");
    let mut leaf = Client::dial(url.rsplit('@').next().unwrap().parse::<SocketAddr>().unwrap());
    leaf.info();
    leaf.send(format!("CONNECT {}\r\n", json!({"user": "a", "pass": "p", "name": "edge"})));
    assert_eq!(line_after(&mut leaf, "LS+ _GR_"), ".>");
    leaf.send("LS+ ask\r\nPING\r\n");
    line_after(&mut leaf, "PONG");
    servers.sync(&[]);

    let mut requester = servers[(0, 1)].client();
    let mut ask = |requester: &mut Client, before: &str| {
        requester.send(format!("{before}PUB ask inbox 0\r\n\r\n"));
        line_after(&mut leaf, "LMSG ask ").trim_end_matches(" 0").to_owned()
    };
    let mapped = ask(&mut requester, "SUB inbox 1\r\n");
    let [prefix, cluster, server, "inbox"] = mapped.split('.').collect::<Vec<_>>()[..] else {
        panic!("{mapped} is not mapped");
    };
    assert_eq!((prefix, cluster, server.len()), ("_GR_", "IiRo73", 6));
    eventually("the inbox is no longer new", || ask(&mut requester, "") == "inbox");

    // If the server is gone, whichever member receives the response publishes it.
    for (subject, text) in [(&mapped, "here"), (&format!("_GR_.{cluster}.absent.inbox"), "gone")] {
        leaf.send(format!("LMSG {subject} 4\r\n{text}\r\n"));
        let response = requester.message();
        assert_eq!((&*response.subject, response.text()), ("inbox", text));
    }

    requester.publish(&mapped, "");
    requester.expect_error(&format!("Permissions Violation for Publish to {mapped:?}"));
    requester.publish(&format!("ask {mapped}"), "");
    requester.expect_error(&format!("Permissions Violation for Publish with Reply of {mapped:?}"));

    assert!(requester.request("nobody", "").headers.starts_with("NATS/1.0 503"));
    leaf.send("LS- ask\r\nPING\r\n");
    line_after(&mut leaf, "PONG");
    servers.sync(&[]);
    assert!(requester.request("ask", "").headers.starts_with("NATS/1.0 503"));
}

#[test]
fn mapped_subjects_do_not_bypass_the_permissions_of_a_leaf() {
    let port = free_port();
    let hub = Tokio.config(format!(
        "jetstream {{ store_dir: store }}, leafnodes {{ listen: '127.0.0.1:{port}', authorization {{}} }}
         no_auth_user: a, accounts {{ A {{ jetstream: enabled
             mappings {{ next: '$JS.API.CONSUMER.MSG.NEXT.S.C' }}, users: [{{user: a, password: p}}
             {{user: edge, password: p, permissions {{ subscribe {{ deny: 'data.secret' }} }}}}] }} }}"
    ));
    let hub = hub.start();
    let mut leaf = Client::dial(SocketAddr::from(([127, 0, 0, 1], port)));
    leaf.info();
    leaf.send(format!("CONNECT {}\r\n", json!({"user": "edge", "pass": "p", "name": "edge"})));
    leaf.send("LS+ _GR_.>\r\nPING\r\n");
    line_after(&mut leaf, "PONG");

    // A message that the server publishes on a subject of a client's choice is not sent as mapped.
    let mut client = hub.client();
    let republish = json!({"src": "data.>", "dest": "_GR_.aaaaaa.bbbbbb.copy.>"});
    let stream = json!({"name": "S", "subjects": ["data.>"], "republish": republish});
    let consumer =
        json!({"stream_name": "S", "config": {"durable_name": "C", "ack_policy": "explicit"}});
    for (subject, body) in [
        ("$JS.API.STREAM.CREATE.S", stream.to_string()),
        ("$JS.API.CONSUMER.CREATE.S.C", consumer.to_string()),
        ("data.secret", String::new()),
        ("data.open", String::new()),
    ] {
        assert_eq!(client.request(subject, body).json()["error"], json!(null), "{subject}");
    }
    leaf.send("LMSG next _GR_.aaaaaa.bbbbbb._INBOX.new 1\r\n2\r\n");
    let delivery = line_after(&mut leaf, "LMSG ");
    assert!(delivery.starts_with("_GR_.aaaaaa.bbbbbb._INBOX.new $JS.ACK."), "{delivery}");
    assert!(delivery.ends_with("@data.open 0"), "{delivery}");
}

//! A hub against a leaf that the test plays itself, and connections to the wrong port.

use std::net::{Ipv4Addr, SocketAddr};

use natsd_e2e::{Client, Target, on_every_server};
use serde_json::{Value, json};

use crate::{Pair, in_both_roles, joined, links, settle, subjects, subscriber, wait_for_links};

in_both_roles!(wrong_port_is_logged, old_version_is_refused_with_a_delay);
on_every_server!(
    hub_greets_and_then_tells_account_and_permissions,
    second_connection_of_a_leaf_replaces_the_first,
    client_on_the_leaf_port_is_told_so,
);

fn dial(pair: Pair) -> (Client, Value) {
    let mut leaf = Client::dial(SocketAddr::from((Ipv4Addr::LOCALHOST, pair.port)));
    let info = leaf.info();
    (leaf, info)
}

/// An open link, and the INFO that opened it.
fn link(pair: Pair, connect: &Value) -> (Client, Value) {
    let (mut leaf, _) = dial(pair);
    leaf.send(format!("CONNECT {connect}\r\n"));
    let answer = leaf.info();
    (leaf, answer)
}

/// The error that the connection ends with.
#[track_caller]
fn last_error(leaf: &mut Client) -> String {
    let frames = std::iter::from_fn(|| leaf.frame())
        .map(|frame| String::from_utf8_lossy(&frame).into_owned());
    frames.filter(|frame| frame.starts_with("-ERR")).last().expect("an error")
}

fn hub_greets_and_then_tells_account_and_permissions(target: Target) {
    let pair = Pair::new(target, target);
    let user = "{ user: u, password: p, permissions { publish: up, subscribe { deny: down } } }";
    let _hub = pair.hub(&format!("accounts {{ A {{ users: [{user}] }} }}"), "").start();
    let (_, greeting) = dial(pair);
    assert_eq!(greeting["leafnode_urls"], json!([format!("127.0.0.1:{}", pair.port)]));
    assert!(
        greeting["client_id"].as_u64() > Some(0) && greeting["nonce"].is_string(),
        "{greeting}"
    );

    let (mut leaf, answer) = link(pair, &json!({"user": "u", "pass": "p"}));
    let told = ["connect_info", "remote_account", "export", "import"].map(|field| &answer[field]);
    assert_eq!(json!(told), json!([true, "A", {"allow": ["up"]}, {"deny": ["down"]}]));
    assert!(leaf.drain().iter().any(|frame| frame.starts_with(b"LS+ $LDS.")));
}

fn second_connection_of_a_leaf_replaces_the_first(target: Target) {
    let pair = Pair::new(target, target);
    let hub = pair.hub("", "").start();
    let connect = json!({"name": "edge", "remote_account": "A"});
    let (mut stale, _) = link(pair, &connect);
    stale.send("LS+ $LDS.edge\r\n");
    stale.drain();
    let (_of_another_account, _) = link(pair, &json!({"name": "edge", "remote_account": "B"}));
    let (_fresh, _) = link(pair, &connect);
    assert_eq!(last_error(&mut stale), "-ERR 'Duplicate Remote LeafNode Connection'\r\n");
    wait_for_links(&hub, 2);
}

fn client_on_the_leaf_port_is_told_so(target: Target) {
    let pair = Pair::new(target, target);
    let hub = pair.hub("", "").start();
    let (mut client, _) = dial(pair);
    client.send("CONNECT {\"lang\":\"go\"}\r\n");
    client.expect_error("attempted to connect to leaf node port");
    hub.wait_for_log("attempted to connect to leaf node port");
}

fn wrong_port_is_logged(pair: Pair) {
    let hub = pair.hub("", "").start();
    pair.leaf_at(&hub.url(), "", "").start().wait_for_log("attempted to connect to wrong port");
}

fn old_version_is_refused_with_a_delay(pair: Pair) {
    let (hub, leaf) = (pair.hub("", "min_version: '9.0.0'").start(), pair.leaf("", "").start());
    hub.wait_for_log("connection rejected since minimum version required is \"9.0.0\"");
    leaf.wait_for_log("Delaying attempt to reconnect for 5s");
}

#[test]
fn malformed_input_closes_only_its_own_link() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, good) = pair.start();
    let long = format!("LS+ {}", "a".repeat(1 << 20));
    for bad in [
        "LS+\r\n",
        "LS+ a..b\r\n",
        "LS+ a q\r\n",
        "LS+ a q -1\r\n",
        "LS- a q 1\r\n",
        "LMSG a\r\n",
        "LMSG a 99999999\r\n",
        "LMSG a 1\r\nabc\r\n",
        "LMSG a r q 1\r\n",
        "HMSG a 9 2\r\nhi\r\n",
        "RMSG A a 0\r\n\r\n",
        "RS+ A a\r\n",
        "PUB a 0\r\n\r\n",
        "CONNECT {}\r\n",
        "INFO [\r\n",
        "\0\u{7f}\r\n",
        &long,
    ] {
        let (mut leaf, _) = link(pair, &json!({}));
        leaf.send(bad);
        last_error(&mut leaf);
    }
    for early in [
        "LS+ a\r\n",
        "LMSG a 0\r\n\r\n",
        "INFO {}\r\n",
        "CONNECT [\r\n",
        "CONNECT {\"cluster\":\"a\\nb\"}\r\n",
    ] {
        let (mut stranger, _) = dial(pair);
        stranger.send(early);
        last_error(&mut stranger);
    }
    wait_for_links(&hub, 1);
    settle(&hub, &good);
    assert!(!good.log().contains("Leafnode connection closed"));
}

#[test]
fn hub_enforces_permissions_that_the_leaf_ignores() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let users = "no_auth_user: a, authorization { users: [
        { user: a }, { user: u, password: p, permissions { publish: up, subscribe: down } }
    ] }";
    let hub = pair.hub(users, "").start();
    let mut client = subscriber(&hub, "> 1");
    let (mut leaf, _) = link(pair, &json!({"user": "u", "pass": "p"}));
    leaf.send("LS+ >\r\nLS+ secret\r\nLMSG secret 0\r\n\r\nLMSG up 0\r\n\r\n");
    leaf.drain();
    assert_eq!(subjects(&mut client), ["up"]);
    crate::publish_each(&hub, &["secret", "down"]);
    assert_eq!(leaf.drain().concat(), b"LMSG down 0\r\n\r\n");
}

#[test]
fn stalled_link_is_cut_off_at_max_pending() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, good) = joined(pair.hub("max_pending: 2MB", ""), pair.leaf("", ""));
    let (mut stalled, _) = link(pair, &json!({}));
    stalled.send("LS+ flood\r\n");
    stalled.drain();
    let mut publisher = hub.client();
    natsd_e2e::eventually("the link is cut off", || {
        (0..16).for_each(|_| publisher.publish("flood", [0; 64 << 10]));
        links(&hub).len() == 1
    });
    hub.wait_for_log("Leafnode connection closed: Slow Consumer");
    let slow = hub.get("/varz").json()["slow_consumer_stats"].clone();
    assert_eq!([&slow["leafs"], &slow["clients"]], [1, 0]);
    settle(&hub, &good);
}

#[test]
fn silent_stranger_and_silent_hub_are_given_up() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let _hub = pair.hub("", "authorization { timeout: 0.05 }").start();
    dial(pair).0.expect_error("Authentication Timeout");

    let silent = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let url = format!("nats://{}", silent.local_addr().unwrap());
    let leaf = pair.leaf_at(&url, "", "first_info_timeout: '50ms'").start();
    leaf.wait_for_log("No INFO from the hub");
}

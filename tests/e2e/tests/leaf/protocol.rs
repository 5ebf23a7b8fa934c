//! The leaf wire protocol, with the test acting as the leaf, and failed handshakes.

use std::net::{Ipv4Addr, SocketAddr};

use natsd_e2e::{Client, Target, on_every_server};
use serde_json::{Value, json};

use crate::{
    Pair, in_both_roles, links, start_connected, subjects, subscriber, sync, wait_for_links,
};

in_both_roles!(wrong_port_is_logged, leaf_below_min_version_is_rejected_and_delays_reconnect);
on_every_server!(
    hub_sends_account_and_permissions_in_info_after_connect,
    duplicate_leaf_connection_replaces_first,
    client_on_leaf_port_gets_wrong_port_error,
);

fn dial(pair: Pair) -> (Client, Value) {
    let mut leaf = Client::dial(SocketAddr::from((Ipv4Addr::LOCALHOST, pair.port)));
    let info = leaf.info();
    (leaf, info)
}

/// Connects as a leaf. Returns the connection, and the INFO that the hub sent after CONNECT.
fn connect_as_leaf(pair: Pair, connect: &Value) -> (Client, Value) {
    let (mut leaf, _) = dial(pair);
    leaf.send(format!("CONNECT {connect}\r\n"));
    let connect_info = leaf.info();
    (leaf, connect_info)
}

/// Reads until the connection closes, and returns the last `-ERR`.
#[track_caller]
fn last_error(leaf: &mut Client) -> String {
    let frames = std::iter::from_fn(|| leaf.frame())
        .map(|frame| String::from_utf8_lossy(&frame).into_owned());
    frames.filter(|frame| frame.starts_with("-ERR")).last().expect("an error")
}

fn hub_sends_account_and_permissions_in_info_after_connect(target: Target) {
    let pair = Pair::new(target, target);
    let user = "{ user: u, password: p, permissions { publish: up, subscribe { deny: down } } }";
    let _hub = pair.hub(&format!("accounts {{ A {{ users: [{user}] }} }}"), "").start();
    let (_, first_info) = dial(pair);
    assert_eq!(first_info["leafnode_urls"], json!([format!("127.0.0.1:{}", pair.port)]));
    assert!(
        first_info["client_id"].as_u64() > Some(0) && first_info["nonce"].is_string(),
        "{first_info}"
    );

    let (mut leaf, connect_info) = connect_as_leaf(pair, &json!({"user": "u", "pass": "p"}));
    let fields =
        ["connect_info", "remote_account", "export", "import"].map(|field| &connect_info[field]);
    assert_eq!(json!(fields), json!([true, "A", {"allow": ["up"]}, {"deny": ["down"]}]));
    assert!(leaf.drain().iter().any(|frame| frame.starts_with(b"LS+ $LDS.")));
}

fn duplicate_leaf_connection_replaces_first(target: Target) {
    let pair = Pair::new(target, target);
    let hub = pair.hub("", "").start();
    let connect = json!({"name": "edge", "remote_account": "A"});
    let (mut stale, _) = connect_as_leaf(pair, &connect);
    stale.send("LS+ $LDS.edge\r\n");
    stale.drain();
    let (_other_account, _) =
        connect_as_leaf(pair, &json!({"name": "edge", "remote_account": "B"}));
    let (_fresh, _) = connect_as_leaf(pair, &connect);
    assert_eq!(last_error(&mut stale), "-ERR 'Duplicate Remote LeafNode Connection'\r\n");
    wait_for_links(&hub, 2);
}

fn client_on_leaf_port_gets_wrong_port_error(target: Target) {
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

fn leaf_below_min_version_is_rejected_and_delays_reconnect(pair: Pair) {
    let (hub, leaf) = (pair.hub("", "min_version: '9.0.0'").start(), pair.leaf("", "").start());
    hub.wait_for_log("connection rejected since minimum version required is \"9.0.0\"");
    leaf.wait_for_log("Delaying attempt to reconnect for 5s");
}

#[test]
fn malformed_input_closes_only_that_leaf_connection() {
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
        let (mut leaf, _) = connect_as_leaf(pair, &json!({}));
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
        let (mut unauthenticated, _) = dial(pair);
        unauthenticated.send(early);
        last_error(&mut unauthenticated);
    }
    wait_for_links(&hub, 1);
    sync(&hub, &good);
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
    let (mut leaf, _) = connect_as_leaf(pair, &json!({"user": "u", "pass": "p"}));
    leaf.send("LS+ >\r\nLS+ secret\r\nLMSG secret 0\r\n\r\nLMSG up 0\r\n\r\n");
    leaf.drain();
    assert_eq!(subjects(&mut client), ["up"]);
    crate::publish_each(&hub, &["secret", "down"]);
    assert_eq!(leaf.drain().concat(), b"LMSG down 0\r\n\r\n");
}

#[test]
fn stalled_leaf_connection_is_closed_at_max_pending() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let (hub, good) = start_connected(pair.hub("max_pending: 2MB", ""), pair.leaf("", ""));
    let (mut stalled, _) = connect_as_leaf(pair, &json!({}));
    stalled.send("LS+ flood\r\n");
    stalled.drain();
    let mut publisher = hub.client();
    natsd_e2e::eventually("the stalled leaf is disconnected", || {
        (0..16).for_each(|_| publisher.publish("flood", [0; 64 << 10]));
        links(&hub).len() == 1
    });
    hub.wait_for_log("Leafnode connection closed: Slow Consumer");
    let slow = hub.get("/varz").json()["slow_consumer_stats"].clone();
    assert_eq!([&slow["leafs"], &slow["clients"]], [1, 0]);
    sync(&hub, &good);
}

#[test]
fn handshake_times_out_on_silent_leaf_or_hub() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let _hub = pair.hub("", "authorization { timeout: 0.05 }").start();
    dial(pair).0.expect_error("Authentication Timeout");

    let silent = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let url = format!("nats://{}", silent.local_addr().unwrap());
    let leaf = pair.leaf_at(&url, "", "first_info_timeout: '50ms'").start();
    leaf.wait_for_log("No INFO from the hub");
}

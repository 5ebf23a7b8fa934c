//! Leaf origin clusters on a route, with the test acting as an older or newer remote server.

use std::net::Ipv4Addr;

use natsd_e2e::Target::Tokio;
use natsd_e2e::{Client, free_port};

use crate::nodes::{Node, PLAIN, Settings, has_responders};

/// The INFO fields of an old route: it supports origin clusters in `LS+`, but not in `LS-`.
const OLD_ROUTE_INFO: &str = r#""lnoc":true"#;

struct Hub {
    node: Node,
    leaf_port: u16,
}

impl Hub {
    fn start() -> Self {
        let leaf_port = free_port();
        let top_level = format!("leafnodes {{ listen: '127.0.0.1:{leaf_port}' }}");
        Self { node: Settings { top_level: &top_level, ..PLAIN }.node(Tokio, &[]), leaf_port }
    }

    fn route(&self, capabilities: &str) -> Client {
        let mut route = Client::dial(self.node.route_address());
        route.send("CONNECT {\"name\":\"X\",\"cluster\":\"c\"}\r\n");
        route
            .send(format!("INFO {{\"server_id\":\"X\",\"server_name\":\"x\",{capabilities}}}\r\n"));
        route.drain();
        route
    }

    fn leaf(&self, cluster: &str) -> Client {
        let mut leaf = Client::dial((Ipv4Addr::LOCALHOST, self.leaf_port).into());
        leaf.send(format!("CONNECT {{\"cluster\":\"{cluster}\"}}\r\n"));
        leaf.drain();
        leaf
    }
}

/// Sends `lines` on `from`, and returns the lines that `to` receives as a result, except those for
/// the system account.
fn forwarded(from: &mut Client, lines: &[&str], to: &mut Client) -> Vec<String> {
    to.drain();
    from.send(lines.iter().map(|line| format!("{line}\r\n")).collect::<String>());
    from.drain();
    let frames = to.drain().into_iter().map(|frame| String::from_utf8(frame).unwrap());
    frames.filter(|frame| !frame.contains("$SYS")).map(|frame| frame.trim_end().into()).collect()
}

#[test]
fn old_route_can_remove_interest_without_origin() {
    let hub = Hub::start();
    let (mut route, mut client) = (hub.route(OLD_ROUTE_INFO), hub.node.process.client());
    for lines in [
        ["LS+ edge $G a\r\n", "LS- $G a\r\n"],
        ["LS+ edge $G a\r\n", "RS- $G a\r\n"],
        ["RS+ $G a\r\n", "LS- $G a\r\n"],
        ["LS+ edge $G a q 1\r\nLS+ other $G a q 2\r\nRS+ $G a q 3\r\n", "LS- $G a q\r\n"],
    ] {
        for (line, has_interest) in lines.into_iter().zip([true, false]) {
            route.send(line);
            route.drain();
            assert_eq!(has_responders(&mut client, "a"), has_interest, "{lines:?}");
        }
    }
}

#[test]
fn old_route_receives_origin_in_lmsg() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(OLD_ROUTE_INFO), hub.leaf("edge"));
    // An old route sends no further `RS+` if one of its own clients also subscribes, so this
    // interest must be forwarded even to the leaf of the same origin.
    assert_eq!(forwarded(&mut route, &["LS+ edge $G a"], &mut leaf), ["LS+ a"]);
    assert_eq!(forwarded(&mut leaf, &["LMSG a 1\r\nx"], &mut route), ["LMSG edge $G a 0 1", "x"]);
}

#[test]
fn old_route_queue_interest_skips_origin_leaf_only_while_it_has_all_members() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(OLD_ROUTE_INFO), hub.leaf("edge"));
    assert_eq!(forwarded(&mut route, &["LS+ edge $G a q 1"], &mut leaf), [""; 0]);
    assert_eq!(forwarded(&mut route, &["RS+ $G a q 2"], &mut leaf), ["LS+ a q 2"]);
    assert_eq!(forwarded(&mut route, &["LS+ edge $G a q 1"], &mut leaf), ["LS+ a q 1"]);
}

#[test]
fn old_route_receives_interest_merged_across_origins() {
    let hub = Hub::start();
    let (mut route, mut edge, mut other) =
        (hub.route(OLD_ROUTE_INFO), hub.leaf("edge"), hub.leaf("other"));
    assert_eq!(forwarded(&mut edge, &["LS+ a"], &mut route), ["RS+ $G a"]);
    assert_eq!(forwarded(&mut other, &["LS+ a", "LS- a"], &mut route), [""; 0]);
    assert_eq!(forwarded(&mut edge, &["LS- a"], &mut route), ["RS- $G a"]);

    assert_eq!(forwarded(&mut edge, &["LS+ a q 1"], &mut route), ["LS+ edge $G a q 1"]);
    let expected_lines = ["RS+ $G a q 1", "RS- $G a q", "RS+ $G a q 1", "RS+ $G a q 3"];
    assert_eq!(forwarded(&mut other, &["LS+ a q 2"], &mut route), expected_lines);
}

#[test]
fn unnamed_leaf_interest_uses_placeholder_origin_if_route_supports_it() {
    for (capabilities, expected) in [
        (r#""lnoc":true,"lnocu":true,"ln":true"#, ["LS+ _ $G a", "LS- _ $G a"]),
        (r#""lnoc":true,"lnocu":true"#, ["RS+ $G a", "RS- $G a"]),
    ] {
        let hub = Hub::start();
        let (mut route, mut leaf) = (hub.route(capabilities), hub.leaf(""));
        assert_eq!(forwarded(&mut leaf, &["LS+ a", "LS- a"], &mut route), expected);
    }
}

#[test]
fn leaf_cluster_named_underscore_is_escaped_in_origin() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(r#""lnoc":true,"lnocu":true,"ln":true"#), hub.leaf("_"));
    assert_eq!(forwarded(&mut leaf, &["LS+ a"], &mut route), ["LS+ $underscore $G a"]);
}

//! The origins of leaves on a route, with the test in the place of a server of each generation.

use std::net::Ipv4Addr;

use natsd_e2e::Target::Tokio;
use natsd_e2e::{Client, free_port};

use crate::nodes::{Node, PLAIN, Settings, has_responders};

const OLD: &str = r#""lnoc":true"#;

struct Hub {
    node: Node,
    leaf_port: u16,
}

impl Hub {
    fn start() -> Self {
        let leaf_port = free_port();
        let top = format!("leafnodes {{ listen: '127.0.0.1:{leaf_port}' }}");
        Self { node: Settings { top: &top, ..PLAIN }.node(Tokio, &[]), leaf_port }
    }

    fn route(&self, abilities: &str) -> Client {
        let mut route = Client::dial(self.node.route_address());
        route.send("CONNECT {\"name\":\"X\",\"cluster\":\"c\"}\r\n");
        route.send(format!("INFO {{\"server_id\":\"X\",\"server_name\":\"x\",{abilities}}}\r\n"));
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

/// The lines that `lines` from one link cause on another, but for those of the system account.
fn caused(from: &mut Client, lines: &[&str], to: &mut Client) -> Vec<String> {
    to.drain();
    from.send(lines.iter().map(|line| format!("{line}\r\n")).collect::<String>());
    from.drain();
    let frames = to.drain().into_iter().map(|frame| String::from_utf8(frame).unwrap());
    frames.filter(|frame| !frame.contains("$SYS")).map(|frame| frame.trim_end().into()).collect()
}

#[test]
fn old_route_ends_interest_without_naming_its_origin() {
    let hub = Hub::start();
    let (mut route, mut client) = (hub.route(OLD), hub.node.process.client());
    for lines in [
        ["LS+ edge $G a\r\n", "LS- $G a\r\n"],
        ["LS+ edge $G a\r\n", "RS- $G a\r\n"],
        ["RS+ $G a\r\n", "LS- $G a\r\n"],
        ["LS+ edge $G a q 1\r\nLS+ other $G a q 2\r\nRS+ $G a q 3\r\n", "LS- $G a q\r\n"],
    ] {
        for (line, is_wanted) in lines.into_iter().zip([true, false]) {
            route.send(line);
            route.drain();
            assert_eq!(has_responders(&mut client, "a"), is_wanted, "{lines:?}");
        }
    }
}

#[test]
fn old_route_gets_the_origin_of_messages() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(OLD), hub.leaf("edge"));
    // The route will say no more if one of its own clients subscribes too.
    assert_eq!(caused(&mut route, &["LS+ edge $G a"], &mut leaf), ["LS+ a"]);
    assert_eq!(caused(&mut leaf, &["LMSG a 1\r\nx"], &mut route), ["LMSG edge $G a 0 1", "x"]);
}

#[test]
fn group_of_an_old_route_is_kept_from_a_leaf_only_while_all_members_are_its_own() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(OLD), hub.leaf("edge"));
    assert_eq!(caused(&mut route, &["LS+ edge $G a q 1"], &mut leaf), [""; 0]);
    assert_eq!(caused(&mut route, &["RS+ $G a q 2"], &mut leaf), ["LS+ a q 2"]);
    assert_eq!(caused(&mut route, &["LS+ edge $G a q 1"], &mut leaf), ["LS+ a q 1"]);
}

#[test]
fn old_route_is_told_the_interest_of_all_origins_as_one() {
    let hub = Hub::start();
    let (mut route, mut edge, mut other) = (hub.route(OLD), hub.leaf("edge"), hub.leaf("other"));
    assert_eq!(caused(&mut edge, &["LS+ a"], &mut route), ["RS+ $G a"]);
    assert_eq!(caused(&mut other, &["LS+ a", "LS- a"], &mut route), [""; 0]);
    assert_eq!(caused(&mut edge, &["LS- a"], &mut route), ["RS- $G a"]);

    assert_eq!(caused(&mut edge, &["LS+ a q 1"], &mut route), ["LS+ edge $G a q 1"]);
    let anew = ["RS+ $G a q 1", "RS- $G a q", "RS+ $G a q 1", "RS+ $G a q 3"];
    assert_eq!(caused(&mut other, &["LS+ a q 2"], &mut route), anew);
}

#[test]
fn interest_of_a_leaf_without_a_name_is_marked_for_a_route_that_reads_the_mark() {
    for (abilities, told) in [
        (r#""lnoc":true,"lnocu":true,"ln":true"#, ["LS+ _ $G a", "LS- _ $G a"]),
        (r#""lnoc":true,"lnocu":true"#, ["RS+ $G a", "RS- $G a"]),
    ] {
        let hub = Hub::start();
        let (mut route, mut leaf) = (hub.route(abilities), hub.leaf(""));
        assert_eq!(caused(&mut leaf, &["LS+ a", "LS- a"], &mut route), told);
    }
}

#[test]
fn leaf_cluster_named_like_the_mark_keeps_an_origin_of_its_own() {
    let hub = Hub::start();
    let (mut route, mut leaf) = (hub.route(r#""lnoc":true,"lnocu":true,"ln":true"#), hub.leaf("_"));
    assert_eq!(caused(&mut leaf, &["LS+ a"], &mut route), ["LS+ $underscore $G a"]);
}

//! The route wire protocol, with the test acting as the remote server.

use natsd_e2e::Target::Tokio;
use natsd_e2e::{Client, eventually};

use crate::nodes::{Node, PLAIN, Settings, await_interest, has_responders};

const CONNECT: &str = "CONNECT {\"name\":\"X\",\"cluster\":\"c\"}\r\n";
const INFO: &str = "INFO {\"server_id\":\"X\",\"server_name\":\"x\",\"headers\":true}\r\n";

/// Opens a route, and reads the node's handshake and initial interest.
fn open_route(node: &Node) -> Client {
    eventually("the previous route is closed", || {
        node.routes().iter().all(|it| it["remote_id"] != "X")
    });
    let mut route = Client::dial(node.route_address());
    route.send([CONNECT, INFO].concat());
    route.drain();
    route
}

/// Reads until the connection closes, and returns the last frame.
fn last_frame(route: &mut Client) -> String {
    String::from_utf8(std::iter::from_fn(|| route.frame()).last().unwrap_or_default()).unwrap()
}

#[test]
fn malformed_input_closes_only_that_route() {
    let [node, other] = PLAIN.mesh_of([Tokio.launch(), Tokio.launch()]);
    let (mut subscriber, mut publisher) = (node.process.client(), other.process.client());
    let long_line = format!("RS+ $G {}", "x".repeat(300 << 10));
    for bad in [
        "RMSG $G a\r\n",
        "RMSG $G a x\r\n",
        "RMSG $G a 1\r\ntoo long\r\n",
        "RMSG $G a 999999999\r\n",
        "HMSG $G a 9 2\r\n",
        "RS+ $G\r\n",
        "RS+ $G a..b\r\n",
        "RS+ $G a q many\r\n",
        "LS- origin\r\n",
        "PUB a 0\r\n\r\n",
        "INFO [\r\n",
        "\0\r\n",
        CONNECT,
        &long_line,
    ] {
        let mut route = open_route(&node);
        route.send(bad);
        assert!(last_frame(&mut route).starts_with("-ERR '"), "{bad:.40}");
        await_interest(&mut subscriber, &mut publisher);
    }
    assert_eq!(other.process.log().matches("Route connection created").count(), 1);
}

#[test]
fn out_of_order_operation_fails_handshake() {
    let node = PLAIN.node(Tokio, &[]);
    let oversized = format!("CONNECT {}", "x".repeat(100 << 10));
    for steps in [
        &[INFO][..],
        &["PING\r\n"],
        &["RS+ $G a\r\n"],
        &["CONNECT 1\r\n"],
        &[&oversized],
        &[CONNECT, CONNECT],
        &[CONNECT, "RMSG $G a 0\r\n\r\n"],
    ] {
        let mut route = Client::dial(node.route_address());
        route.send(steps.concat());
        assert!(last_frame(&mut route).starts_with("-ERR '"), "{:.40}", steps.concat());
    }
}

#[test]
fn silent_route_times_out_during_and_after_handshake() {
    let node =
        Settings { cluster: "name: c, authorization { timeout: 0.05 }", ..PLAIN }.node(Tokio, &[]);
    Client::dial(node.route_address()).expect_error("Authentication Timeout");
    let node = Settings { cluster: "name: c, ping_interval: '200ms'", ..PLAIN }.node(Tokio, &[]);
    let mut route = Client::dial(node.route_address());
    route.send([CONNECT, INFO].concat());
    assert_eq!(last_frame(&mut route), "-ERR 'Stale Connection'\r\n");
    eventually("the stale route is counted", || {
        node.varz()["stale_connection_stats"]["routes"] == 1
    });
}

#[test]
fn route_gets_one_rmsg_that_lists_queue_groups() {
    let node = PLAIN.node(Tokio, &[]);
    let (mut client, mut route) = (node.process.client(), open_route(&node));
    route.send("RS+ $G a.*\r\nRS+ $G a.b\r\nRS+ $G a.b q 2\r\n");
    route.barrier();
    client.publish("a.b inbox", "hi");
    route.expect("RMSG $G a.b + inbox q 2\r\nhi\r\n");

    client.send("SUB a.b q 1\r\nSUB a.b q 2\r\nUNSUB 1\r\n");
    route.expect("RS+ $G a.b q 1\r\nRS+ $G a.b q 2\r\nRS+ $G a.b q 1\r\n");
    route.send("RMSG $G a.b 1\r\n1\r\nRMSG $G a.b | q 1\r\n2\r\nRMSG unknown a.b | q 1\r\n3\r\n");
    route.barrier();
    client.expect("MSG a.b 2 1\r\n2\r\n");
    client.barrier();
}

#[test]
fn stalled_route_is_closed_at_max_pending_without_blocking_publishers() {
    let node = Settings { top_level: "max_pending: 2MB", ..PLAIN }.node(Tokio, &[]);
    let (mut client, mut route) = (node.process.client(), open_route(&node));
    route.send("RS+ $G flood\r\n");
    route.barrier();
    eventually("the route is disconnected", || {
        client.publish("flood", vec![0; 512 << 10]);
        let pending = node.routes().first().map_or(0, |it| it["pending_size"].as_u64().unwrap());
        assert!(pending <= 2 << 20, "{pending}");
        !has_responders(&mut client, "flood")
    });
    node.process.wait_for_log("Slow Consumer Detected");
    assert_eq!(node.varz()["slow_consumer_stats"]["routes"], 1);
}

#[test]
fn stalled_route_that_holds_the_memory_is_closed_at_max_pending_total() {
    let node = Settings { top_level: "max_pending_total: 2MB", ..PLAIN }.node(Tokio, &[]);
    let (mut client, mut route) = (node.process.client(), open_route(&node));
    route.send("RS+ $G flood\r\n");
    route.barrier();
    eventually("the route is disconnected", || {
        client.publish("flood", vec![0; 512 << 10]);
        !has_responders(&mut client, "flood")
    });
    node.process.wait_for_log("MaxPendingTotal of 2097152 Exceeded");
    assert_eq!(node.varz()["slow_consumer_stats"]["routes"], 1);
}

#[test]
fn slow_subscriber_does_not_stall_route() {
    let node = Settings { top_level: "max_pending: 2MB", ..PLAIN }.node(Tokio, &[]);
    let (mut subscriber, mut route) = (node.process.client(), open_route(&node));
    subscriber.subscribe("flood 1");
    let message = format!("RMSG $G flood 65536\r\n{}\r\n", "x".repeat(65536));
    eventually("the subscriber is disconnected", || {
        route.send(message.repeat(8));
        node.varz()["slow_consumers"] == 1
    });
    assert_eq!(route.drain(), [b"RS+ $G flood\r\n", b"RS- $G flood\r\n"]);
    assert_eq!(node.varz()["stalled_clients"], 0);
}

#[test]
fn initial_interest_may_exceed_max_pending() {
    let node =
        Settings { top_level: "max_payload: 1KB, max_pending: 16KB", ..PLAIN }.node(Tokio, &[]);
    let mut client = node.process.client();
    client.send((0..5000).map(|sid| format!("SUB many.{sid} {sid}\r\n")).collect::<String>());
    client.barrier();
    let mut route = Client::dial(node.route_address());
    route.send([CONNECT, INFO].concat());
    assert_eq!(route.drain().iter().filter(|line| line.starts_with(b"RS+ $G many.")).count(), 5000);
}

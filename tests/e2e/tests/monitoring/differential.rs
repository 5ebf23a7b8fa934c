//! Compares the fields of each monitoring endpoint with the Go server's.

use natsd_e2e::{Client, Process, Target, eventually, field_differences};

use crate::{ACCOUNTS, connect, login, start};

const ENDPOINTS: &[&str] = &[
    "/varz",
    "/connz",
    "/connz?auth=1&subs=1",
    "/connz?subs=detail",
    "/connz?state=closed&auth=1&subs=detail",
    "/subsz",
    "/subscriptionsz?subs=1&acc=A",
    "/accountz",
    "/accountz?acc=B",
    "/accstatz?unused=1",
    "/routez",
    "/gatewayz",
    "/leafz",
    "/jsz",
    "/healthz",
];

/// Starts a server in a state that gives every optional field a value.
fn start_populated(target: Target) -> (Process, Client) {
    let labels = "server_tags: [a], server_metadata: {a: b}, max_subscriptions: 9";
    let websocket = "websocket { listen: '127.0.0.1:-1', no_tls: true, handshake_timeout: 3 }";
    let server = start(target, &[ACCOUNTS, labels, websocket].join("\n"));
    login(&server, "b").subscribe("x 1");
    eventually("a close is listed", || server.get("/connz?state=closed").json()["total"] == 1);
    let mut client = connect(&server, r#""user":"a","pass":"hunter2","lang":"c","version":"1""#);
    client.send("SUB x crew 1\r\nUNSUB 1 5\r\n");
    client.barrier();
    (server, client)
}

#[test]
#[ignore = "needs nats-server"]
fn endpoint_fields_and_types_match_go_server() {
    let [(reference, _first), (natsd, _second)] =
        [Target::Reference, Target::Tokio].map(start_populated);
    for page in ENDPOINTS {
        let [theirs, ours] = [&reference, &natsd].map(|server| server.get(page).json());
        assert_eq!(field_differences(&theirs, &ours), [""; 0], "{page}");
    }
}

//! The limits on input from route and leaf connections.

use natsd_e2e::{Client, Process};

use super::{CONTROL_LINE_EXCEEDED, Case, PAYLOAD_EXCEEDED, flood_until_closed};
use crate::api::connect_json;

const CLUSTER: &str = "cluster { name: c, listen: '127.0.0.1:-1', authorization { timeout: 60 } }";
const LEAVES: &str = "leafnodes { listen: '127.0.0.1:-1', authorization { timeout: 60 } }";

pub(super) const CASES: &[Case] = &[
    Case {
        name: "route handshake",
        config: CLUSTER,
        exceed: |server| {
            flood_until_closed(
                server,
                dial(server, "route"),
                "CONNECT ",
                "x",
                CONTROL_LINE_EXCEEDED,
            )
        },
    },
    Case {
        name: "route control line",
        config: CLUSTER,
        exceed: |server| {
            flood_until_closed(server, route(server), "RS+ $G ", "x", CONTROL_LINE_EXCEEDED)
        },
    },
    Case {
        name: "route payload",
        config: CLUSTER,
        exceed: |server| {
            flood_until_closed(
                server,
                route(server),
                "RMSG $G a 999999999\r\n",
                "x",
                PAYLOAD_EXCEEDED,
            )
        },
    },
    Case {
        name: "leaf handshake",
        config: LEAVES,
        exceed: |server| {
            flood_until_closed(
                server,
                dial(server, "leafnode"),
                "CONNECT ",
                "x",
                CONTROL_LINE_EXCEEDED,
            )
        },
    },
    Case {
        name: "leaf control line",
        config: LEAVES,
        exceed: |server| {
            flood_until_closed(server, leaf(server), "LS+ ", "x", CONTROL_LINE_EXCEEDED)
        },
    },
    Case {
        name: "leaf payload",
        config: LEAVES,
        exceed: |server| {
            flood_until_closed(server, leaf(server), "LMSG a 999999999\r\n", "x", PAYLOAD_EXCEEDED)
        },
    },
];

fn dial(server: &Process, kind: &str) -> Client {
    Client::dial(server.logged_address(&format!("Listening for {kind} connections on ")))
}

fn route(server: &Process) -> Client {
    let mut route = dial(server, "route");
    route.send("CONNECT {\"name\":\"X\",\"cluster\":\"c\"}\r\n");
    route.send("INFO {\"server_id\":\"X\",\"server_name\":\"x\"}\r\n");
    route.drain();
    route
}

fn leaf(server: &Process) -> Client {
    let mut leaf = dial(server, "leafnode");
    leaf.send(format!("CONNECT {}\r\n", connect_json("app")));
    leaf.drain();
    leaf
}

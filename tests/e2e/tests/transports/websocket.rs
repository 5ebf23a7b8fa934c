//! Helpers that start a server with a WebSocket listener and connect to it.

use std::net::{SocketAddr, TcpStream};

pub(crate) use natsd_e2e::websocket::*;
use natsd_e2e::{Client, Launch, Process, Target};

use crate::QUIET;

/// A configuration with `keys` in its `websocket` block, and `top_level` outside that block.
pub(crate) fn config(keys: &str, top_level: &str) -> String {
    let listener = "listen: '127.0.0.1:-1', no_tls: true, handshake_timeout: 600";
    format!("debug: true\nwebsocket {{ {listener}\n{keys} }}\n{top_level}")
}

pub(crate) fn launch(target: Target, keys: &str, top_level: &str) -> Launch {
    target.config(config(keys, top_level))
}

pub(crate) fn address(server: &Process) -> SocketAddr {
    server.logged_address("Listening for websocket clients on ws")
}

pub(crate) fn dial(server: &Process) -> TcpStream {
    Client::dial(address(server)).into_stream()
}

/// A client that has completed the upgrade and the NATS handshake.
pub(crate) fn connect(server: &Process, headers: &str) -> Client<WebSocket<TcpStream>> {
    Client::from_stream(WebSocket::open(dial(server), headers)).handshake(QUIET)
}

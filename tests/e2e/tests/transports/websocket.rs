//! A server with a WebSocket listener, and clients of it.

use std::net::{SocketAddr, TcpStream};

pub(crate) use natsd_e2e::websocket::*;
use natsd_e2e::{Client, Launch, Process, Target};

use crate::QUIET;

/// A listener with `keys` in its block, and `rest` beside it.
pub(crate) fn config(keys: &str, rest: &str) -> String {
    let listener = "listen: '127.0.0.1:-1', no_tls: true, handshake_timeout: 600";
    format!("debug: true\nwebsocket {{ {listener}\n{keys} }}\n{rest}")
}

pub(crate) fn launch(target: Target, keys: &str, rest: &str) -> Launch {
    target.config(config(keys, rest))
}

pub(crate) fn address(server: &Process) -> SocketAddr {
    server.logged_address("Listening for websocket clients on ws")
}

pub(crate) fn dial(server: &Process) -> TcpStream {
    Client::dial(address(server)).into_stream()
}

/// A client that has been through the upgrade and the NATS handshake.
pub(crate) fn connect(server: &Process, headers: &str) -> Client<WebSocket<TcpStream>> {
    Client::over(WebSocket::open(dial(server), headers)).handshake(QUIET)
}

//! The client protocol and the life of a connection, on every runtime.

mod closing;
mod embedding;
mod flow;
mod keepalive;
mod messaging;
mod panics;
mod program;
mod tracing;

use std::io::{Read, Write};

use futures_lite::io::BlockOn;
use nats_runtime_common::{CloseReason, ConnectionReport};
use natsd_e2e::{Client, Server, eventually};

/// The CONNECT of a client that asks for nothing.
const PLAIN: &str = r#"{"verbose":false,"pedantic":false}"#;

/// A client with no socket, and so with a small buffer of known size.
fn in_memory(server: &Server) -> Client<impl Read + Write + Send + use<>> {
    Client::over(BlockOn::new(server.connect_in_memory()))
}

/// Waits until the connection that was greeted with `info` has closed, and tells why it did.
#[track_caller]
fn close_reason(server: &Server, info: &serde_json::Value) -> CloseReason {
    let is_ours = |report: &ConnectionReport| info["client_id"] == report.id.cid();
    let reason = || server.closed_connections().into_iter().find(is_ours)?.closed;
    eventually("the connection has closed", || reason().is_some());
    reason().unwrap().1
}

/// `size` bytes that differ from those of any other `number`.
fn numbered(number: usize, size: usize) -> Vec<u8> {
    let mut payload = number.to_string().into_bytes();
    payload.extend(b".".repeat(size - payload.len()));
    payload
}

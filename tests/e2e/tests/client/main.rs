//! The client protocol and the connection lifecycle, on every runtime.

mod backpressure;
mod close_reasons;
mod embedding;
mod keepalive;
mod latency;
mod messaging;
mod msg_trace;
mod panics;
mod pending_total;
mod process;
mod write_timeout;

use std::io::{Read, Write};

use futures_lite::io::BlockOn;
use nats_runtime_common::{CloseReason, ConnectionReport};
use natsd_e2e::{Client, Server, eventually};

/// A CONNECT body with no optional features.
const PLAIN: &str = r#"{"verbose":false,"pedantic":false}"#;

/// An in-memory client, whose buffer, unlike a socket's, is small and of known size.
fn in_memory(server: &Server) -> Client<impl Read + Write + Send + use<>> {
    Client::from_stream(BlockOn::new(server.connect_in_memory()))
}

/// Waits until the connection that received `info` has closed, and returns the close reason.
#[track_caller]
fn close_reason(server: &Server, info: &serde_json::Value) -> CloseReason {
    let is_ours = |report: &ConnectionReport| info["client_id"] == report.id.cid();
    let reason = || server.closed_connections().into_iter().find(is_ours)?.closed;
    eventually("the connection has closed", || reason().is_some());
    reason().unwrap().1
}

/// A payload of `size` bytes that is unique to `number`.
fn numbered(number: usize, size: usize) -> Vec<u8> {
    let mut payload = number.to_string().into_bytes();
    payload.extend(b".".repeat(size - payload.len()));
    payload
}

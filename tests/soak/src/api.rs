//! Helpers for a raw client to log in and to call the JetStream API.

use std::net::SocketAddr;

use natsd_e2e::Client;
use serde_json::{Value, json};

/// Every user's password.
pub(crate) const PASSWORD: &str = "s3cret";

/// The JSON of a CONNECT.
pub(crate) fn connect_json(user: &str) -> String {
    json!({"user": user, "pass": PASSWORD, "verbose": false, "headers": true}).to_string()
}

pub(crate) fn log_in(address: SocketAddr, user: &str) -> Client {
    Client::dial(address).handshake(&connect_json(user))
}

/// An HPUB. Each of the `headers` is a `Name: value`.
pub(crate) fn hpub(subject_and_reply: &str, headers: &[&str], payload: &[u8]) -> Vec<u8> {
    let block = format!("NATS/1.0\r\n{}\r\n\r\n", headers.join("\r\n"));
    let total = block.len() + payload.len();
    let head = format!("HPUB {subject_and_reply} {} {total}\r\n{block}", block.len());
    [head.as_bytes(), payload, b"\r\n"].concat()
}

/// Makes a JetStream request that must succeed.
#[track_caller]
pub(crate) fn api_request(client: &mut Client, subject: &str, request: &Value) -> Value {
    let body = if request.is_null() { String::new() } else { request.to_string() };
    let reply = client.request(&format!("$JS.API.{subject}"), body).json();
    assert_eq!(reply["error"], Value::Null, "{subject}");
    reply
}

#[track_caller]
pub(crate) fn create_stream(client: &mut Client, name: &str, mut settings: Value) {
    settings["name"] = name.into();
    api_request(client, &format!("STREAM.CREATE.{name}"), &settings);
}

//! The monitoring port: its endpoints, limits and dashboard.

mod config;
mod connz;
mod dashboard;
mod differential;
mod endpoints;
mod https;
mod jetstream;
mod listener;
mod metrics;

use natsd_e2e::{Client, Process, Target};
use serde_json::Value;

/// Two accounts that share a stream and a service, and a user in each.
const ACCOUNTS: &str = r#"
accounts {
  A {
    users: [{user: a, password: hunter2}]
    exports: [{stream: "news.>", accounts: [B]}, {service: time, response_type: stream}]
    mappings: {old: new}
  }
  B {
    users: [{user: b, password: hunter2}]
    imports: [
      {stream: {account: A, subject: "news.>"}, prefix: from}
      {service: {account: A, subject: time}, to: clock}
    ]
  }
}"#;

fn start(target: Target, config: &str) -> Process {
    target.config(format!("http: '127.0.0.1:-1'\n{config}")).start()
}

/// A client whose CONNECT has these extra fields.
fn connect(server: &Process, fields: &str) -> Client {
    server.dial().handshake(&format!(r#"{{"verbose":false,{fields}}}"#))
}

fn named(server: &Process, name: &str) -> Client {
    connect(server, &format!(r#""name":{}"#, Value::from(name)))
}

fn login(server: &Process, user: &str) -> Client {
    connect(server, &format!(r#""name":"{user}","user":"{user}","pass":"hunter2""#))
}

/// The Go server updates its counters after it has processed a read, so this waits for a second
/// PONG.
fn drain_and_count(client: &mut Client) {
    client.drain();
    client.barrier();
}

/// The value of `field` in each item of a JSON array.
fn column(list: &Value, field: &str) -> Vec<Value> {
    list.as_array().into_iter().flatten().map(|item| item[field].clone()).collect()
}

//! Runs a case's steps against a server.

use std::collections::HashMap;
use std::net::{Shutdown, SocketAddr};
use std::panic::{self, AssertUnwindSafe};
use std::thread;

use natsd_e2e::{Client, Message, split_frames};
use serde_json::Value;

use crate::case::{Action, Case, Exchange};

const REPLY: &[u8] = b"$reply";

struct Connection {
    client: Client,
    /// The subject that `$reply` stands for.
    reply: Vec<u8>,
}

struct Runner {
    server: SocketAddr,
    connections: HashMap<String, Connection>,
}

/// Runs `case`, and panics at the first step that fails.
pub(crate) fn run(case: &Case, server: SocketAddr) {
    let mut runner = Runner { server, connections: HashMap::new() };
    for step in &case.steps {
        let result = panic::catch_unwind(AssertUnwindSafe(|| runner.run_action(&step.action)));
        assert!(result.is_ok(), "{} failed at {}", case.name, step.location);
    }
}

impl Runner {
    fn run_action(&mut self, action: &Action) {
        match action {
            Action::Sleep(span) => thread::sleep(*span),
            Action::On(name, exchange) => self.connection(name).exchange(exchange),
            Action::Share { connections, count, frames } => {
                let drained = connections.iter().map(|name| self.connection(name).client.drain());
                let got: Vec<_> = drained.flatten().collect();
                assert_eq!(got.len(), *count);
                for frame in got {
                    assert!(split_frames(frames).contains(&&*frame), "{}", frame.escape_ascii());
                }
            }
        }
    }

    fn connection(&mut self, name: &str) -> &mut Connection {
        let dial = || Connection { client: Client::dial(self.server), reply: REPLY.into() };
        self.connections.entry(name.into()).or_insert_with(dial)
    }
}

impl Connection {
    fn exchange(&mut self, exchange: &Exchange) {
        let Self { client, reply } = self;
        match exchange {
            Exchange::Connect(json) => drop(client.log_in(json)),
            Exchange::Send(bytes) => client.send(with_reply(bytes, reply)),
            Exchange::Expect(frames) => client.expect(frames),
            Exchange::Unordered(frames) => {
                let expected = split_frames(frames);
                let got: Vec<_> = expected.iter().map_while(|_| client.frame()).collect();
                assert_eq!(sorted(&got), sorted(&expected));
            }
            Exchange::Request(frame) => {
                let got = client.message();
                *reply = got.reply.clone().expect("a request has a reply subject").into();
                assert_eq!(Some(got), Message::parse(&with_reply(frame, reply)));
            }
            Exchange::Info(fields) => {
                let info = client.info();
                for (name, expected) in fields {
                    match expected.as_str() {
                        Some("*") => assert_ne!(info[name], Value::Null, "{name}"),
                        _ => assert_eq!(info[name], *expected, "{name}"),
                    }
                }
            }
            Exchange::Quiet => client.barrier(),
            Exchange::Closed => client.expect_closed(),
            Exchange::Dropped => {
                if let Some(frame) = client.frame() {
                    assert!(frame.starts_with(b"-ERR '"), "{}", frame.escape_ascii());
                    client.expect_closed();
                }
            }
            Exchange::Hangup => {
                client.stream().shutdown(Shutdown::Write).unwrap();
                client.expect_closed();
            }
        }
    }
}

fn with_reply(bytes: &[u8], reply: &[u8]) -> Vec<u8> {
    match bytes.windows(REPLY.len()).position(|window| window == REPLY) {
        Some(at) => [&bytes[..at], reply, &with_reply(&bytes[at + REPLY.len()..], reply)].concat(),
        None => bytes.into(),
    }
}

fn sorted(frames: &[impl AsRef<[u8]>]) -> Vec<String> {
    let mut shown: Vec<_> =
        frames.iter().map(|frame| frame.as_ref().escape_ascii().to_string()).collect();
    shown.sort();
    shown
}

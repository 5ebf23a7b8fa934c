//! The test fixture: JetStream on a simulated disk.

extern crate std;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use std::sync::Mutex;

use serde_json::Value;

use crate::config::Options;
use crate::internal::{Change, Inbound, InternalClient, Item};
use crate::jetstream::context::{Capacity, RouterView};
use crate::jetstream::machine::JetStream;
use crate::output::Outbox;
use crate::protocol::Message;
use crate::router::Router;
use crate::store::sim::SimDisk;
use crate::subject;
use crate::types::{AccountId, ConnectionId, Time};

#[derive(Debug)]
struct TestRouter(Mutex<Router>);

impl RouterView for TestRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.lock().unwrap());
    }
}

/// A message that JetStream sent.
#[derive(Debug)]
pub(super) struct Sent {
    pub(super) to: String,
    pub(super) reply: String,
    pub(super) headers: String,
    pub(super) payload: String,
}

/// JetStream with a minimal router.
pub(super) struct Node {
    pub(super) jetstream: JetStream,
    subscriptions: BTreeMap<u64, Vec<u8>>,
    sender: ConnectionId,
    pub(super) now: Time,
}

impl Node {
    pub(super) fn open(disk: &SimDisk, now: Time) -> Self {
        let mut options = Options::default();
        options.jetstream.enabled = true;
        let mut router = Router::for_test(options, now);
        let sender = InternalClient::open(&mut router, &mut Outbox::new(), now).id();
        // A pull request is served only if its reply subject has interest.
        router.subscribe_internal(sender, AccountId::GLOBAL, b"pulled", None, b"1");
        let router = TestRouter(Mutex::new(router));
        let capacity = Capacity { memory: 1 << 30, storage: 1 << 30 };
        let mut jetstream =
            JetStream::open(disk.boxed(), Box::new(router), capacity, [2; 32], now).unwrap();
        jetstream.handle_inbound(Inbound::Account(AccountId::GLOBAL));
        let mut node = Self { jetstream, subscriptions: BTreeMap::new(), sender, now };
        node.step(&[]);
        node
    }

    /// Runs one step with these messages, each a subject, a reply subject and a payload.
    pub(super) fn step(&mut self, messages: &[[String; 3]]) -> Vec<Sent> {
        self.step_with(messages.iter().map(|[subject, reply, payload]| {
            let message = Message::new(subject.as_bytes(), payload.as_bytes());
            if reply.is_empty() { message } else { message.with_reply(reply.as_bytes()) }
        }))
    }

    pub(super) fn step_with<'a>(
        &mut self,
        messages: impl IntoIterator<Item = Message<'a>>,
    ) -> Vec<Sent> {
        self.jetstream.begin(self.now);
        for message in messages {
            for (&tag, pattern) in &self.subscriptions {
                if subject::matches(pattern, message.subject) {
                    self.jetstream.handle_inbound(Inbound::Message {
                        tag,
                        account: AccountId::GLOBAL,
                        message,
                        sender: self.sender,
                        is_restricted: false,
                    });
                }
            }
        }
        let (queue, mut sent) = (self.jetstream.commit(), Vec::new());
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        for item in queue.unsent() {
            match item {
                // Status messages are skipped, because they confirm nothing about stored data.
                Item::Message { to, message, .. } if !message.headers.starts_with(b"NATS/1.0 ") => {
                    sent.push(Sent {
                        to: text(to.unwrap_or(message.subject)),
                        reply: text(message.reply.unwrap_or_default()),
                        headers: text(message.headers),
                        payload: text(message.payload),
                    })
                }
                Item::Change(Change::Subscribe { pattern, tag, .. }) => {
                    drop(self.subscriptions.insert(tag, pattern.into()))
                }
                Item::Change(Change::Unsubscribe { tag }) => drop(self.subscriptions.remove(&tag)),
                _ => {}
            }
        }
        queue.clear();
        sent
    }

    pub(super) fn call(&mut self, api: &str, body: &str) -> Value {
        let sent = self.step(&[[format!("$JS.API.{api}"), "inbox".into(), body.into()]]);
        let reply: Value = serde_json::from_str(&sent[0].payload).unwrap();
        assert_eq!(reply["error"], Value::Null, "{api}");
        reply
    }
}

//! The test fixture: JetStream on a simulated disk, with jobs that end when the test says so.

extern crate std;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::{iter, mem};
use std::sync::Mutex;

use fastrand::Rng;
use serde_json::Value;

use crate::config::{self, Options};
use crate::internal::{Change, Inbound, InternalClient, Item};
use crate::jetstream::context::{Capacity, RouterView};
use crate::jetstream::inbox::FlowChange;
use crate::jetstream::machine::JetStream;
use crate::jetstream::open::OpenStore;
use crate::output::Outbox;
use crate::protocol::Message;
use crate::router::Router;
use crate::store::tests::keys::{Keys, next_seed};
use crate::store::{Cipher, StoreJob, StoreOutcome, TestDisk, operation_count};
use crate::subject::SubjectMap;
use crate::types::{AccountId, ConnectionId, Kind, LinkKind, Time};

pub(super) const START: Time = Time::from_unix_nanos(1 << 60);

/// JetStream is taken to spin if it still has work after this many steps and jobs.
const MAX_ROUNDS: usize = 100_000;

#[derive(Debug)]
struct TestRouter(Arc<Mutex<Router>>);

impl RouterView for TestRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.lock().unwrap());
    }
}

/// One connection of each kind that can send to JetStream.
#[derive(Debug, Clone, Copy)]
pub(super) struct Senders {
    pub(super) client: ConnectionId,
    pub(super) route: ConnectionId,
    pub(super) internal: ConnectionId,
}

fn new_router(jetstream: config::JetStream, now: Time) -> (Router, Senders) {
    let mut router = Router::for_test(Options { jetstream, ..Options::default() }, now);
    let internal = InternalClient::open(&mut router, &mut Outbox::new(), now).id();
    // A pull request is served only if its reply subject has interest.
    router.subscribe_internal((internal, b"1"), AccountId::GLOBAL, (b"pulled", None), false);
    let [client, route] =
        [Kind::Client, Kind::Link(LinkKind::Route)].map(|kind| router.register(kind, None, now));
    (router, Senders { client, route, internal })
}

/// A message to send: its subject, reply subject, headers and payload.
#[derive(Debug, Clone, Default)]
pub(super) struct Request {
    pub(super) subject: String,
    pub(super) reply: String,
    pub(super) headers: String,
    pub(super) payload: String,
}

impl Request {
    pub(super) fn new(subject: &str, reply: &str, payload: &str) -> Self {
        Self {
            subject: subject.into(),
            reply: reply.into(),
            payload: payload.into(),
            ..Self::default()
        }
    }

    /// A request to `$JS.API.<api>`.
    pub(super) fn api(api: &str, reply: &str, body: &str) -> Self {
        Self::new(&format!("$JS.API.{api}"), reply, body)
    }

    pub(super) fn with_header(mut self, name: &str, value: impl core::fmt::Display) -> Self {
        let earlier = self.headers.strip_suffix("\r\n").unwrap_or("NATS/1.0\r\n");
        self.headers = format!("{earlier}{name}: {value}\r\n\r\n");
        self
    }

    pub(super) fn message(&self) -> Message<'_> {
        let message = Message::new(self.subject.as_bytes(), self.payload.as_bytes());
        let reply = Some(self.reply.as_bytes()).filter(|reply| !reply.is_empty());
        Message { reply, ..message.with_headers(self.headers.as_bytes()) }
    }
}

pub(super) fn to_message([subject, reply, payload]: &[String; 3]) -> Message<'_> {
    let message = Message::new(subject.as_bytes(), payload.as_bytes());
    if reply.is_empty() { message } else { message.with_reply(reply.as_bytes()) }
}

/// A message that JetStream sent.
#[derive(Debug)]
pub(super) struct Sent {
    pub(super) to: String,
    pub(super) reply: String,
    pub(super) headers: String,
    pub(super) payload: String,
}

impl Sent {
    /// The status code, if this is a status message.
    pub(super) fn status(&self) -> Option<&str> {
        self.headers.strip_prefix("NATS/1.0 ")?.get(..3)
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub(super) fn json(&self) -> Value {
        serde_json::from_str(&self.payload).unwrap()
    }

    /// Whether this is a JSON response with an error.
    pub(super) fn is_error(&self) -> bool {
        self.payload.contains(r#""error":"#)
    }
}

/// The [operations](operation_count) outside jobs.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Work {
    pub(super) total: u64,
    /// The most in one step, or for one outcome.
    pub(super) largest: u64,
}

/// JetStream with a minimal router.
pub(super) struct Node {
    pub(super) jetstream: JetStream,
    pub(super) now: Time,
    pub(super) senders: Senders,
    /// The connection that messages come from.
    pub(super) sender: ConnectionId,
    pub(super) paused: BTreeSet<ConnectionId>,
    /// Selects the jobs that [`run_jobs`](Self::run_jobs) holds back.
    pub(super) holds: fn(&StoreJob) -> bool,
    pub(super) work: Work,
    disk: TestDisk,
    router: Arc<Mutex<Router>>,
    patterns: BTreeMap<u64, Vec<u8>>,
    tags: SubjectMap<BTreeSet<u64>>,
    jobs: Vec<StoreJob>,
    outcomes: Vec<StoreOutcome>,
    sent: Vec<Sent>,
}

impl Node {
    pub(super) fn open(disk: &TestDisk, now: Time) -> Self {
        let mut node = Self::open_lazily(disk, now);
        node.settle();
        node
    }

    /// Runs only the first step, after which the streams may still be starting.
    pub(super) fn open_lazily(disk: &TestDisk, now: Time) -> Self {
        let keys = Keys::current();
        let settings = config::JetStream {
            enabled: true,
            key: keys.key.map(Into::into),
            cipher: match keys.cipher {
                Cipher::ChaCha20Poly1305 => config::Cipher::ChaCha,
                Cipher::Aes256Gcm => config::Cipher::Aes,
            },
            ..config::JetStream::default()
        };
        let seed = if keys.key.is_some() { next_seed() } else { [2; 32] };
        let store = OpenStore::open(disk, seed, &settings, &mut drop).unwrap();
        let (router, senders) = new_router(settings, now);
        let router = Arc::new(Mutex::new(router));
        let capacity = Capacity { memory: 1 << 30, storage: 1 << 30 };
        let mut node = Self {
            jetstream: JetStream::new(store, Box::new(TestRouter(router.clone())), capacity, now),
            now,
            senders,
            sender: senders.client,
            paused: BTreeSet::new(),
            holds: |_| false,
            work: Work::default(),
            disk: disk.clone(),
            router,
            patterns: BTreeMap::new(),
            tags: SubjectMap::new(1),
            jobs: Vec::new(),
            outcomes: Vec::new(),
            sent: Vec::new(),
        };
        node.step_on(&[Inbound::Account(AccountId::GLOBAL)]);
        node
    }

    /// Changes JetStream's settings, and runs one step that announces the account.
    pub(super) fn reconfigure(&mut self, change: impl FnOnce(&mut config::JetStream)) {
        let mut settings = self.jetstream.cx.settings.clone();
        change(&mut settings);
        *self.router.lock().unwrap() = new_router(settings, self.now).0;
        self.step_on(&[Inbound::Account(AccountId::GLOBAL)]);
    }

    /// Runs a single step with these messages, and no job.
    pub(super) fn step_once<'a>(&mut self, messages: impl IntoIterator<Item = Message<'a>>) {
        let (mut inputs, account, sender) = (Vec::new(), AccountId::GLOBAL, self.sender);
        for message in messages {
            let input = |tag| Inbound::Message {
                tag,
                account,
                message,
                sender,
                is_restricted: false,
                permissions: b"",
                trace: None,
            };
            let mut tags = Vec::<u64>::new();
            self.tags.matching(message.subject, |found| tags.extend(found));
            // Subscriptions to direct gets are in a queue group.
            if message.subject.starts_with(b"$JS.API.DIRECT.") {
                tags.truncate(1);
            }
            inputs.extend(tags.into_iter().map(input));
        }
        self.step_on(&inputs);
    }

    pub(super) fn has_subscriber(&self, subject: &str) -> bool {
        let mut is_found = false;
        self.tags.matching(subject.as_bytes(), |tags| is_found |= !tags.is_empty());
        is_found
    }

    /// Whether JetStream asks for a step now.
    pub(super) fn is_due(&self) -> bool {
        self.jetstream.poll_timeout().is_some_and(|due| due <= self.now)
    }

    /// Runs one job, or delivers the outcome of one that has run, whichever `rng` picks.
    pub(super) fn advance_any_job(&mut self, rng: &mut Rng) {
        match rng.choice(0..self.jobs.len() + self.outcomes.len()) {
            Some(at) if at < self.jobs.len() => {
                self.outcomes.push(self.jobs.swap_remove(at).run(&self.disk));
            }
            Some(at) => {
                let outcome = self.outcomes.swap_remove(at - self.jobs.len());
                self.measure(|jetstream| jetstream.handle_outcome(outcome));
            }
            None => {}
        }
    }

    /// Completes the jobs that are not held back, and those that follow from them.
    pub(super) fn run_jobs(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let outcome = self.outcomes.pop().or_else(|| {
                let at = self.jobs.iter().position(|job| !(self.holds)(job))?;
                Some(self.jobs.remove(at).run(&self.disk))
            });
            let Some(outcome) = outcome else { return };
            self.measure(|jetstream| jetstream.handle_outcome(outcome));
        }
        panic!("jobs follow each other without end");
    }

    pub(super) fn held_jobs(&self) -> usize {
        self.jobs.len()
    }

    /// Runs jobs and steps until JetStream waits for input, for a later time or for a held job.
    pub(super) fn settle(&mut self) {
        for _ in 0..MAX_ROUNDS {
            self.run_jobs();
            if !self.is_due() {
                return;
            }
            self.step_on(&[]);
        }
        panic!("a step is always due");
    }

    /// Takes all that has been sent.
    pub(super) fn take_sent(&mut self) -> Vec<Sent> {
        mem::take(&mut self.sent)
    }

    /// Takes what has been sent, without status messages, which confirm nothing about stored data.
    pub(super) fn take_messages(&mut self) -> Vec<Sent> {
        self.take_sent().into_iter().filter(|sent| sent.status().is_none()).collect()
    }

    /// Runs a step with these requests, [settles](Self::settle), and returns all that was sent.
    pub(super) fn send(&mut self, requests: &[Request]) -> Vec<Sent> {
        self.step_once(requests.iter().map(Request::message));
        self.settle();
        self.take_sent()
    }

    /// Like [`step_with`](Self::step_with), for a subject, a reply subject and a payload each.
    pub(super) fn step(&mut self, messages: &[[String; 3]]) -> Vec<Sent> {
        self.step_with(messages.iter().map(to_message))
    }

    /// Runs a step with these messages, [settles](Self::settle), and returns the messages sent.
    pub(super) fn step_with<'a>(
        &mut self,
        messages: impl IntoIterator<Item = Message<'a>>,
    ) -> Vec<Sent> {
        self.step_once(messages);
        self.settle();
        self.take_messages()
    }

    pub(super) fn call(&mut self, api: &str, body: &str) -> Value {
        let sent = self.send(&[Request::api(api, "inbox", body)]);
        let reply = sent.iter().find(|sent| sent.to == "inbox").expect(api).json();
        assert_eq!(reply["error"], Value::Null, "{api}");
        reply
    }

    /// Creates a stream. `fields` are the JSON fields of its config, after the name.
    pub(super) fn add_stream(&mut self, name: &str, fields: &str) {
        let separator = if fields.is_empty() { "" } else { "," };
        self.call(
            &format!("STREAM.CREATE.{name}"),
            &format!(r#"{{"name":"{name}"{separator}{fields}}}"#),
        );
    }

    /// Creates a durable consumer. `fields` are the JSON fields of its config, after the name.
    pub(super) fn add_consumer(&mut self, stream: &str, name: &str, fields: &str) {
        self.call(
            &format!("CONSUMER.CREATE.{stream}.{name}"),
            &consumer_body(stream, name, fields),
        );
    }

    pub(super) fn state(&mut self, stream: &str) -> Value {
        self.call(&format!("STREAM.INFO.{stream}"), "")["state"].take()
    }

    /// The patterns that JetStream is subscribed to, sorted.
    pub(super) fn subscriptions(&self) -> Vec<String> {
        let mut all: Vec<_> = self.patterns.values().map(|pattern| text(pattern)).collect();
        all.sort();
        all
    }

    fn step_on(&mut self, inputs: &[Inbound<'_>]) {
        let now = self.now;
        self.measure(|jetstream| {
            jetstream.begin(now);
            inputs.iter().for_each(|&input| jetstream.handle_inbound(input));
            jetstream.end();
        });
    }

    /// Runs a step or delivers an outcome, and then does what a driver must do after either.
    fn measure(&mut self, action: impl FnOnce(&mut JetStream)) {
        let before = operation_count::total();
        action(&mut self.jetstream);
        self.jobs.extend(iter::from_fn(|| self.jetstream.poll_job()));
        let work = operation_count::total() - before;
        self.work = Work { total: self.work.total + work, largest: self.work.largest.max(work) };

        while let Some(change) = self.jetstream.poll_flow_change() {
            let is_new = match change {
                FlowChange::Pause(id) => self.paused.insert(id),
                FlowChange::Resume(id) => self.paused.remove(&id),
            };
            assert!(is_new, "{change:?} changes nothing");
        }
        while self.jetstream.poll_event().is_some() {}
        while let Some(queue) = self.jetstream.poll_output() {
            for item in queue.unsent() {
                let (tag, pattern) = match item {
                    Item::Message { to, message, .. } => {
                        self.sent.push(Sent {
                            to: text(to.unwrap_or(message.subject)),
                            reply: text(message.reply.unwrap_or_default()),
                            headers: text(message.headers),
                            payload: text(message.payload),
                        });
                        continue;
                    }
                    Item::Change(Change::Subscribe { pattern, tag, .. }) => (tag, Some(pattern)),
                    Item::Change(Change::Unsubscribe { tag }) => (tag, None),
                    Item::Change(_) | Item::ToMember { .. } => continue,
                };
                if let Some(old) = self.patterns.remove(&tag) {
                    let key = self.tags.entry(&old);
                    self.tags[key].remove(&tag);
                }
                if let Some(pattern) = pattern {
                    self.patterns.insert(tag, pattern.into());
                    let key = self.tags.entry(pattern);
                    self.tags[key].insert(tag);
                }
            }
            queue.clear();
        }
    }
}

/// The request to create a durable consumer, with the JSON `fields` in its config.
pub(super) fn consumer_body(stream: &str, name: &str, fields: &str) -> String {
    let separator = if fields.is_empty() { "" } else { "," };
    format!(
        r#"{{"stream_name":"{stream}","config":{{"durable_name":"{name}"{separator}{fields}}}}}"#
    )
}

/// A pull request that ends once no message is left.
pub(super) fn pull(stream: &str, consumer: &str, batch: usize) -> Request {
    let body = format!(r#"{{"batch":{batch},"no_wait":true}}"#);
    Request::api(&format!("CONSUMER.MSG.NEXT.{stream}.{consumer}"), "pulled", &body)
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

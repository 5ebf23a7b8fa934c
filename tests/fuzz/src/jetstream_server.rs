//! A server with JetStream, one client, and a clock that the caller advances.

use std::mem;
use std::time::Duration;

use nats_core::config::Options;
use nats_core::disk::Disk;
use nats_core::protocol::{ClientOp, Limits, Message, Parsed, ServerOp};
use nats_core::testing::TestDisk;
use nats_core::{ConnectionId, Time};
use serde_json::{Value, json};

/// A time in January 2027, later than the message timestamps in the seed inputs.
const START: Time = Time::from_unix_nanos(1_800_000_000_000_000_000);

/// A server that is still busy after this many steps, with no new input, is in an endless loop.
const MAX_STEPS: usize = 10_000;

/// A message that the client received.
struct Received {
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    payload: Vec<u8>,
}

pub(crate) struct Server {
    disk: TestDisk,
    server: nats_core::Server,
    client: ConnectionId,
    now: Time,
    requests: u64,
    received: Vec<Received>,
}

impl Server {
    pub(crate) fn open(disk: &TestDisk) -> Self {
        let mut options = Options::default();
        options.jetstream.enabled = true;
        options.jetstream.max_memory = Some(1 << 20);
        options.jetstream.max_storage = Some(1 << 20);
        Self::open_with(options, disk, disk).expect("the store opens after any restore")
    }

    /// Opens the store through `view`, which is `disk` with more to show.
    pub(crate) fn open_with(
        options: Options,
        view: &dyn Disk,
        disk: &TestDisk,
    ) -> Result<Self, String> {
        let mut server = nats_core::Server::with_disk(options, [1; 32], view, START)
            .map_err(|error| error.to_string())?;
        let client = server.accept(None, START);
        server.handle_input(
            client,
            b"CONNECT {\"verbose\":false,\"headers\":true}\r\nSUB _INBOX.* inboxes\r\n",
            START,
        );
        Ok(Self {
            disk: disk.clone(),
            server,
            client,
            now: START,
            requests: 0,
            received: Vec::new(),
        })
    }

    pub(crate) fn advance(&mut self, span: Duration) {
        self.now = self.now + span;
        self.run_until_idle();
    }

    /// Sends a request, and returns the payloads of all replies.
    pub(crate) fn request(&mut self, subject: &str, payload: &[u8]) -> Vec<Vec<u8>> {
        self.requests += 1;
        let inbox = format!("_INBOX.{}", self.requests).into_bytes();
        let message = Message::new(subject.as_bytes(), payload).with_reply(&inbox);
        self.send(ClientOp::Pub(message));
        let replies = self.received.extract_if(.., |message| message.subject == inbox);
        replies.map(|message| message.payload).collect()
    }

    pub(crate) fn call(&mut self, api: &str, body: &Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let reply = single_reply(self.request(&format!("$JS.API.{api}"), body.as_bytes()));
        let reply: Value = serde_json::from_slice(&reply).expect("a reply is JSON");
        assert_eq!(reply["error"], Value::Null, "{api}");
        reply
    }

    /// Restores the stream `S`. On failure, returns the error's description.
    pub(crate) fn restore<'a>(
        &mut self,
        config: &Value,
        chunks: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), String> {
        let started = self.call("STREAM.RESTORE.S", &json!({"config": config}));
        let subject = started["deliver_subject"].as_str().expect("a restore names its subject");
        let mut replies =
            chunks.chain([&[][..]]).map(|chunk| single_reply(self.request(subject, chunk)));
        let outcome = replies.find(|reply| !reply.is_empty()).expect("a restore has an outcome");
        let outcome: Value = serde_json::from_slice(&outcome).expect("an outcome is JSON");
        outcome["error"]["description"].as_str().map_or(Ok(()), |error| Err(error.into()))
    }

    /// Takes a snapshot of the stream `S` with the deliver subject `subject`, and returns the
    /// archive.
    pub(crate) fn snapshot(&mut self, subject: &str) -> Vec<u8> {
        self.send(ClientOp::Sub { subject: subject.as_bytes(), queue: None, sid: b"chunks" });
        self.call("STREAM.SNAPSHOT.S", &json!({"deliver_subject": subject}));
        let mut archive = Vec::new();
        while !self.received.is_empty() {
            let received = mem::take(&mut self.received);
            for chunk in received.into_iter().filter(|it| it.subject == subject.as_bytes()) {
                archive.extend(chunk.payload);
                if let Some(reply) = chunk.reply {
                    self.send(ClientOp::Pub(Message::new(&reply, b"")));
                }
            }
        }
        archive
    }

    fn send(&mut self, op: ClientOp<'_>) {
        let mut input = Vec::new();
        op.encode(&mut input);
        self.server.handle_input(self.client, &input, self.now);
        self.run_until_idle();
    }

    fn run_until_idle(&mut self) {
        for _ in 0..MAX_STEPS {
            while self.server.poll_event().is_some() {}
            if let Some(job) = self.server.poll_disk_job() {
                self.server.handle_disk_outcome(job.run(&self.disk), self.now);
            } else if self.server.poll_timeout().is_some_and(|due| due <= self.now) {
                self.server.handle_timeout(self.now);
            } else {
                return self.receive();
            }
        }
        panic!("JetStream never becomes idle");
    }

    fn receive(&mut self) {
        let output = self.server.take_output(self.client, self.now);
        let (mut rest, limits) = (&output[..], Limits::new(usize::MAX, usize::MAX));
        while let Parsed::Complete { op, len } =
            ServerOp::parse(rest, &limits).expect("the server sends valid frames")
        {
            if let ServerOp::Msg { message, .. } = op {
                self.received.push(Received {
                    subject: message.subject.into(),
                    reply: message.reply.map(Vec::from),
                    payload: message.payload.into(),
                });
            }
            rest = &rest[len..];
        }
    }
}

#[track_caller]
fn single_reply(replies: Vec<Vec<u8>>) -> Vec<u8> {
    let [reply] = replies.try_into().expect("a request has one reply");
    reply
}

//! JetStream on a real router, with one client and a clock that the caller advances.

use std::mem;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{
    Access, AccountId, Capacity, Inbound, InboundIter, InputStatus, InternalClient, JetStream,
    OpenStore, Outbound, Outbox, Router, RouterView, SendQueue, ServerState,
};
use nats_core::protocol::Message;
use serde_json::{Value, json};

use super::disk::MemoryDisk;

/// A time in January 2027, later than the message timestamps in the seed inputs.
const START: Time = Time::from_unix_nanos(1_800_000_000_000_000_000);

/// A server that is still busy after this many steps, with no new input, is in an endless loop.
const MAX_STEPS: usize = 10_000;

const INBOXES: u64 = 1;
const CHUNKS: u64 = 2;

#[derive(Clone)]
struct SharedRouter(Arc<Mutex<Router>>);

impl SharedRouter {
    fn send(
        &self,
        client: &mut InternalClient,
        send_queue: &mut SendQueue,
        out: &mut Outbox,
        now: Time,
    ) {
        let mut router = self.0.lock().expect("the lock is not poisoned");
        while client.send(send_queue, Access::Exclusive(&mut router), out, now) != InputStatus::Done
        {
        }
    }
}

impl RouterView for SharedRouter {
    fn visit(&self, visitor: &mut dyn FnMut(&Router)) {
        visitor(&self.0.lock().expect("the lock is not poisoned"));
    }
}

/// A message that the client received.
struct Received {
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    payload: Vec<u8>,
}

pub(super) struct Server {
    disk: MemoryDisk,
    router: SharedRouter,
    jetstream: JetStream,
    jetstream_client: InternalClient,
    /// The test client is an internal client too, so that it needs no `Connection`.
    test_client: InternalClient,
    out: Outbox,
    now: Time,
    requests: u64,
    received: Vec<Received>,
}

impl Server {
    pub(super) fn open(disk: &MemoryDisk) -> Self {
        let mut options = Options::default();
        options.jetstream.enabled = true;
        options.jetstream.max_memory = Some(1 << 20);
        options.jetstream.max_storage = Some(1 << 20);
        let mut router =
            ServerState::new(options, [0; 32], START).expect("the options are valid").router;
        let mut out = Outbox::new();
        let [jetstream_client, test_client] =
            [(); 2].map(|()| InternalClient::open(&mut router, &mut out, START));
        let router = SharedRouter(Arc::new(Mutex::new(router)));
        let capacity = Capacity { memory: 1 << 32, storage: 1 << 32 };
        let store = OpenStore::open(disk, [1; 32]).expect("the store opens after any restore");
        let jetstream = JetStream::new(store, Box::new(router.clone()), capacity, START);
        let mut server = Self {
            disk: disk.clone(),
            router,
            jetstream,
            jetstream_client,
            test_client,
            out,
            now: START,
            requests: 0,
            received: Vec::new(),
        };
        server
            .send(|send_queue| send_queue.subscribe(AccountId::GLOBAL, b"_INBOX.*", None, INBOXES));
        server
    }

    pub(super) fn advance(&mut self, span: Duration) {
        self.now = self.now + span;
        self.run_until_idle();
    }

    /// Sends a request, and returns the payloads of all replies.
    pub(super) fn request(&mut self, subject: &str, payload: &[u8]) -> Vec<Vec<u8>> {
        self.requests += 1;
        let inbox = format!("_INBOX.{}", self.requests).into_bytes();
        let message = Message::new(subject.as_bytes(), payload).with_reply(&inbox);
        self.send(|send_queue| send_queue.publish(AccountId::GLOBAL, message));
        let replies = self.received.extract_if(.., |message| message.subject == inbox);
        replies.map(|message| message.payload).collect()
    }

    pub(super) fn call(&mut self, api: &str, body: &Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let reply = single_reply(self.request(&format!("$JS.API.{api}"), body.as_bytes()));
        let reply: Value = serde_json::from_slice(&reply).expect("a reply is JSON");
        assert_eq!(reply["error"], Value::Null, "{api}");
        reply
    }

    /// Restores the stream `S`. On failure, returns the error's description.
    pub(super) fn restore<'a>(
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
    pub(super) fn snapshot(&mut self, subject: &str) -> Vec<u8> {
        self.send(|send_queue| {
            send_queue.subscribe(AccountId::GLOBAL, subject.as_bytes(), None, CHUNKS)
        });
        self.call("STREAM.SNAPSHOT.S", &json!({"deliver_subject": subject}));
        let mut archive = Vec::new();
        while !self.received.is_empty() {
            let received = mem::take(&mut self.received);
            for chunk in received.into_iter().filter(|it| it.subject == subject.as_bytes()) {
                archive.extend(chunk.payload);
                if let Some(reply) = chunk.reply {
                    self.send(|send_queue| {
                        send_queue.publish(AccountId::GLOBAL, Message::new(&reply, b""))
                    });
                }
            }
        }
        archive
    }

    fn send(&mut self, write: impl FnOnce(&mut SendQueue)) {
        let mut send_queue = SendQueue::default();
        write(&mut send_queue);
        self.router.send(&mut self.test_client, &mut send_queue, &mut self.out, self.now);
        self.run_until_idle();
    }

    fn run_until_idle(&mut self) {
        for _ in 0..MAX_STEPS {
            let batches: Vec<_> = std::iter::from_fn(|| self.out.poll_batch()).collect();
            if batches.is_empty() && self.jetstream.poll_timeout().is_none_or(|due| due > self.now)
            {
                return;
            }
            self.jetstream.begin(self.now);
            for batch in batches {
                let is_for_jetstream = batch.destination() == self.jetstream_client.id();
                let mut queue = Outbound::for_internal_client();
                queue.push(batch, self.out.pool());
                let Some(input) = queue.start_write() else { continue };
                for inbound in input.slices().flat_map(InboundIter::new) {
                    if is_for_jetstream {
                        self.jetstream.handle_inbound(inbound);
                    } else if let Inbound::Message { message, .. } = inbound {
                        self.received.push(Received {
                            subject: message.subject.into(),
                            reply: message.reply.map(Vec::from),
                            payload: message.payload.into(),
                        });
                    }
                }
            }
            self.jetstream.end();
            while let Some(job) = self.jetstream.poll_job() {
                self.jetstream.handle_outcome(job.run(&self.disk));
            }
            while let Some(send_queue) = self.jetstream.poll_output() {
                self.router.send(&mut self.jetstream_client, send_queue, &mut self.out, self.now);
            }
            while self.jetstream.poll_flow_change().is_some() {}
            while self.jetstream.poll_event().is_some() {}
        }
        panic!("JetStream never becomes idle");
    }
}

#[track_caller]
fn single_reply(replies: Vec<Vec<u8>>) -> Vec<u8> {
    let [reply] = replies.try_into().expect("a request has one reply");
    reply
}

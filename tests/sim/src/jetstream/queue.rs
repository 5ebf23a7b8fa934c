//! A stream with two publishers that send batches, and a worker that pulls and acks. One publisher
//! is in another account, and reaches the stream through an import.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;
use futures_lite::future::zip;
use serde_json::{Value, json};

use super::contents::{Contents, Stored, assert_same, number, stream_config};
use super::session::{Session, to_payload};
use super::workload::{NewMessage, Workload};
use crate::Message;

const STREAM: &str = "ORDERS";
const SUBJECT: &str = "orders.new";
const CONSUMER: &str = "ORDERS.worker";

const MAX_PUBLISH_BATCH: usize = 6;
const MAX_PULL_BATCH: usize = 20;
const ACK_WAIT_NANOS: u64 = 1_000_000_000;
const PULL_EXPIRY_NANOS: u64 = 300_000_000;

pub(super) struct Queue {
    workload: Rc<Workload>,
    account: &'static str,
    is_work_queue: bool,
    ledger: RefCell<Ledger>,
}

/// What the clients have sent, and what the server has told them.
#[derive(Default)]
struct Ledger {
    /// The payload of each message that was sent, by id.
    payloads: BTreeMap<String, Vec<u8>>,
    /// The sequence of each id, from a publish ack or a delivery, and the reverse.
    seqs: BTreeMap<String, u64>,
    ids: BTreeMap<u64, String>,
    delivered: BTreeSet<u64>,
    /// The messages whose ack the server has confirmed.
    confirmed: BTreeSet<u64>,
}

impl Ledger {
    /// Records that the server has shown the message `id` with a sequence.
    fn record(&mut self, id: &str, seq: u64) {
        assert_eq!(*self.seqs.entry(id.into()).or_insert(seq), seq, "{id} has two sequences");
        assert_eq!(
            self.ids.entry(seq).or_insert(id.into()),
            id,
            "two messages have sequence {seq}"
        );
    }

    /// Checks a delivery, and returns its sequence and whether it was delivered before.
    fn record_delivery(&mut self, message: &Message) -> (u64, bool) {
        let seq = message.reply.as_ref().and_then(|reply| reply.split('.').nth(5)?.parse().ok());
        let seq = seq.expect("a delivery has an ack subject");
        let id = message.header("Nats-Msg-Id").expect("every message has an id");
        assert_eq!(message.subject, SUBJECT);
        assert!(self.payloads.get(id) == Some(&message.payload), "{id} was not published so");
        assert!(!self.confirmed.contains(&seq), "{seq} is delivered after its ack was confirmed");
        self.record(id, seq);
        (seq, !self.delivered.insert(seq))
    }
}

impl Queue {
    pub(super) fn new(workload: &Rc<Workload>, account: &'static str) -> Self {
        let is_work_queue = workload.sim.rng().bool();
        Self { workload: workload.clone(), account, is_work_queue, ledger: RefCell::default() }
    }

    /// Publishes and works until the workload stops, and then until every message is acked.
    pub(super) async fn run(self) -> Self {
        let (mut session, mut rng) = (self.session(), self.workload.sim.rng());
        self.create(&mut session, &mut rng).await;
        let imported = format!("{}.{SUBJECT}", self.account);
        let publishers = zip(self.publish(self.account, SUBJECT), self.publish("GUEST", &imported));
        let worker = async {
            while self.workload.pause(&mut rng).await {
                self.work(&mut session, 0.5, &mut rng).await;
            }
        };
        zip(publishers, worker).await;
        // Only a confirmed ack is sure to survive the last crash.
        while self.unfinished(&mut session).await > 0 {
            self.work(&mut session, 1.0, &mut rng).await;
        }
        self.check().await;
        self
    }

    /// Checks that each message was stored once and delivered, and that the stream still has it
    /// unless it is a work queue.
    pub(super) async fn check(&self) {
        let mut session = self.session();
        let found = loop {
            match Contents::read(&mut session, STREAM).await {
                Some(found) => break found,
                None => session.back_off().await,
            }
        };
        let ledger = self.ledger.borrow();
        let last_seq = ledger.payloads.len() as u64;
        assert!(ledger.ids.keys().copied().eq(1..=last_seq), "the sequences have a gap");
        let missed = ledger.ids.keys().find(|seq| !ledger.delivered.contains(seq));
        assert_eq!(missed, None, "a message in {} was never delivered", self.account);
        let kept = ledger.ids.iter().filter(|(seq, _)| {
            let is_found = || found.as_ref().is_some_and(|it| it.messages.contains_key(seq));
            // A crash may undo an ack that was not confirmed.
            !self.is_work_queue || !ledger.confirmed.contains(seq) && is_found()
        });
        let messages = kept.map(|(&seq, id)| {
            let payload = ledger.payloads[id].clone();
            (seq, Stored { subject: SUBJECT.into(), id: id.clone(), payload })
        });
        let expected = Contents { last_seq, messages: messages.collect() };
        assert_same(&format!("{STREAM} in {}", self.account), found.as_ref(), Some(&expected));
        self.workload.count("streams compared");
    }

    fn session(&self) -> Session {
        Session::new(&self.workload, self.account)
    }

    async fn create(&self, session: &mut Session, rng: &mut Rng) {
        let mut config = stream_config(STREAM, "orders", rng.u8(..4) == 0);
        config["retention"] = if self.is_work_queue { "workqueue" } else { "limits" }.into();
        let created = session.call(&format!("STREAM.CREATE.{STREAM}"), &config).await;
        created.expect("the stream is created");
        let config = json!({ "durable_name": "worker", "ack_policy": "explicit", "ack_wait": ACK_WAIT_NANOS });
        let request = json!({ "stream_name": STREAM, "config": config });
        let created = session.call(&format!("CONSUMER.CREATE.{CONSUMER}"), &request).await;
        created.expect("the consumer is created");
    }

    async fn publish(&self, user: &'static str, subject: &str) {
        let (mut session, mut rng) = (Session::new(&self.workload, user), self.workload.sim.rng());
        while self.workload.pause(&mut rng).await {
            let count = rng.usize(1..=MAX_PUBLISH_BATCH);
            let mut batch: Vec<_> =
                (0..count).map(|_| self.workload.new_message(usize::MAX, &mut rng)).collect();
            let payloads = batch.iter().map(|it| (it.id.clone(), it.payload.clone()));
            self.ledger.borrow_mut().payloads.extend(payloads);
            loop {
                self.publish_batch(&mut session, subject, &mut batch).await;
                if batch.is_empty() {
                    break;
                }
                session.back_off().await;
            }
        }
    }

    /// Sends all of `batch` at once, and removes the messages that are acknowledged.
    async fn publish_batch(
        &self,
        session: &mut Session,
        subject: &str,
        batch: &mut Vec<NewMessage>,
    ) {
        let mut waiting = BTreeMap::new();
        for message in &*batch {
            let reply = session.send(subject, &message.headers(""), &message.payload).await;
            waiting.insert(reply, message.id.clone());
        }
        while !waiting.is_empty()
            && let Some(reply) = session.receive().await
        {
            let id = waiting.remove(&reply.subject).expect("a publish gets one answer");
            let Some(response) = session.parse(&reply) else { continue };
            let ack = response.unwrap_or_else(|code| panic!("{id} was refused with {code}"));
            self.ledger.borrow_mut().record(&id, number(&ack["seq"]));
            batch.retain(|message| message.id != id);
            self.workload.count("acknowledged messages");
            if ack["duplicate"] == true {
                self.workload.count("retries found to be duplicates");
            }
        }
    }

    /// Pulls a batch, and acks most of it. Gives up on the batch if the connection closes.
    async fn work(&self, session: &mut Session, confirmed_share: f32, rng: &mut Rng) -> Option<()> {
        let deliveries = self.pull(session, rng.usize(1..=MAX_PULL_BATCH)).await?;
        let mut waiting = BTreeMap::new();
        for (seq, ack_subject) in deliveries {
            match rng.f32() {
                roll if roll < confirmed_share => {
                    waiting.insert(session.send(&ack_subject, "", b"+ACK").await, seq);
                }
                ..0.9 => session.publish(&ack_subject, "", b"+ACK").await,
                ..0.95 => session.publish(&ack_subject, "", b"-NAK").await,
                _ => {}
            }
        }
        while !waiting.is_empty() {
            let reply = session.receive_unless_dropped().await?;
            let seq = waiting.remove(&reply.subject).expect("only an ack is waiting for an answer");
            assert_eq!((reply.status(), &*reply.payload), (None, &[][..]), "the ack of {seq}");
            self.ledger.borrow_mut().confirmed.insert(seq);
            self.workload.count("confirmed acks");
        }
        Some(())
    }

    /// The sequence and the ack subject of each message that a pull request gets.
    async fn pull(&self, session: &mut Session, batch: usize) -> Option<Vec<(u64, String)>> {
        let request = to_payload(&json!({ "batch": batch, "expires": PULL_EXPIRY_NANOS }));
        session.send(&format!("$JS.API.CONSUMER.MSG.NEXT.{CONSUMER}"), "", &request).await;
        let mut deliveries = Vec::new();
        while deliveries.len() < batch {
            let message = session.receive_unless_dropped().await?;
            match message.status() {
                None => {}
                Some(408 | 409) => break,
                Some(500) => {
                    session.expect_disk_failure();
                    break;
                }
                Some(_) => panic!("a pull request got {message:?}"),
            }
            let (seq, is_repeat) = self.ledger.borrow_mut().record_delivery(&message);
            self.workload.count(if is_repeat { "redeliveries" } else { "first deliveries" });
            deliveries.extend(message.reply.map(|ack_subject| (seq, ack_subject)));
        }
        Some(deliveries)
    }

    /// How many messages the consumer has yet to deliver, or has no ack for.
    async fn unfinished(&self, session: &mut Session) -> u64 {
        let info = session.call(&format!("CONSUMER.INFO.{CONSUMER}"), &Value::Null).await;
        let info = info.expect("the consumer exists");
        number(&info["num_pending"]) + number(&info["num_ack_pending"])
    }
}

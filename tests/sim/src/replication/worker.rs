//! The client of a durable consumer, which takes messages by pull or by push and acks them.

use std::cell::RefMut;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;
use serde_json::{Value, json};

use super::Kind;
use super::ledger::Acks;
use super::publisher::Publisher;
use super::session::Session;
use super::stream::Stream;
use super::world::World;
use crate::Message;
use crate::jetstream::{number, to_payload};

/// The names of the consumers.
const PULL: &str = "pull";
const PUSH: &str = "push";

const MAX_PULL_BATCH: usize = 20;
const ACK_WAIT_NANOS: u64 = 1_000_000_000;
const PULL_EXPIRY_NANOS: u64 = 300_000_000;

/// The sequence and the ack subject of a message.
type Delivery = (u64, String);

pub(super) struct Worker {
    world: Rc<World>,
    stream: Rc<Stream>,
    consumer: &'static str,
    session: Session,
    rng: Rng,
    delivered: BTreeSet<u64>,
}

impl Worker {
    /// Creates the consumers that a stream of this kind has.
    pub(super) async fn create_all(world: &Rc<World>, stream: &Rc<Stream>) -> Vec<Self> {
        let consumers: &[_] = match stream.plan.kind {
            Kind::Bucket => &[],
            Kind::Interest => &[PULL, PUSH],
            Kind::Limits | Kind::WorkQueue if world.sim.rng().u8(..3) == 0 => &[PUSH],
            Kind::Limits | Kind::WorkQueue => &[PULL],
        };
        let mut workers = Vec::new();
        for consumer in consumers {
            workers.push(Self::create(world, stream, consumer).await);
        }
        workers
    }

    async fn create(world: &Rc<World>, stream: &Rc<Stream>, consumer: &'static str) -> Self {
        let mut session = stream.session(world);
        let mut config = json!({ "durable_name": consumer, "ack_policy": "explicit", "ack_wait": ACK_WAIT_NANOS });
        if consumer == PUSH {
            let subject = format!("deliver.{}", stream.name);
            config["deliver_subject"] = subject.as_str().into();
            config["max_ack_pending"] = MAX_PULL_BATCH.into();
            session = session.subscribed_to(subject);
        }
        let request = json!({ "stream_name": stream.name, "config": config });
        let operation = format!("CONSUMER.CREATE.{}.{consumer}", stream.name);
        session.repeat(&operation, &request).await.expect("a consumer is created");
        stream.ledger.borrow_mut().consumers.insert(consumer, Acks::default());
        let (world, stream, rng) = (world.clone(), stream.clone(), world.sim.rng());
        Self { world, stream, consumer, session, rng, delivered: BTreeSet::new() }
    }

    pub(super) async fn run(mut self) -> Self {
        while self.world.pause(&mut self.rng).await {
            let deliveries = self.receive().await;
            self.ack(deliveries, 0.7).await;
        }
        self
    }

    /// Acks until the consumer has nothing left, and checks that it has skipped no message.
    pub(super) async fn drain(&mut self) {
        let operation = format!("CONSUMER.INFO.{}.{}", self.stream.name, self.consumer);
        loop {
            let deliveries = self.receive().await;
            self.ack(deliveries, 1.0).await;
            let info = self.session.repeat(&operation, &Value::Null).await;
            let info = info.expect("a consumer has info");
            if number(&info["num_pending"]) + number(&info["num_ack_pending"]) == 0 {
                break;
            }
        }
        self.session.disconnect();
        let (label, ledger) = (self.label(), &mut *self.stream.ledger.borrow_mut());
        let sent = ledger.consumers[self.consumer].sent.clone();
        let skipped =
            ledger.seqs().find(|&it| !sent.contains(&it) && !ledger.requested.contains(it));
        assert!(skipped.is_none(), "a consumer skips a message: {skipped:?} of {label}");
        // The info has shown that these acks took effect.
        ledger.consumers.entry(self.consumer).or_default().confirmed = sent;
    }

    /// Acks only the last of some new messages, so that the replicas have a state to compare.
    pub(super) async fn leave_acks_pending(&mut self) {
        if self.consumer == PULL {
            Publisher::new(&self.world, &self.stream).publish_until_acknowledged(3).await;
            let last = self.receive().await.pop();
            self.ack(last.into_iter().collect(), 1.0).await;
        }
    }

    fn label(&self) -> String {
        format!("{}/{}", self.stream.label(), self.consumer)
    }

    fn acks(&self) -> RefMut<'_, Acks> {
        RefMut::map(self.stream.ledger.borrow_mut(), |it| {
            it.consumers.entry(self.consumer).or_default()
        })
    }

    async fn receive(&mut self) -> Vec<Delivery> {
        let messages = match self.consumer {
            PULL => self.pull().await,
            _ => self.session.receive_pushed().await,
        };
        let mut deliveries: Vec<_> = messages.into_iter().map(|it| self.record(it)).collect();
        // A pushed message may have left before its ack arrived. It is not acked again, so a
        // consumer that has lost a confirmed ack never runs empty.
        deliveries.retain(|(seq, _)| !self.acks().confirmed.contains(seq));
        deliveries
    }

    async fn pull(&mut self) -> Vec<Message> {
        let batch = self.rng.usize(1..=MAX_PULL_BATCH);
        let request = to_payload(&json!({ "batch": batch, "expires": PULL_EXPIRY_NANOS }));
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}.{PULL}", self.stream.name);
        let mut messages = Vec::new();
        // A delivery does not name its request, so only a new inbox keeps late ones away.
        self.session.renew_inbox().await;
        let Some(reply) = self.session.send(&subject, "", &request).await else { return messages };
        while messages.len() < batch
            && let Some(message) =
                self.session.receive(|it| it.reply.is_some() || it.subject == reply).await
        {
            match message.status() {
                None => messages.push(message),
                Some(408 | 409 | 429 | 500 | 503) => break,
                Some(_) => panic!("a pull is refused: {message:?}"),
            }
        }
        messages
    }

    fn record(&mut self, message: Message) -> Delivery {
        let ack_subject = message.reply.expect("a delivery has an ack subject");
        let seq = ack_subject.rsplit('.').nth(3).and_then(|seq| seq.parse().ok());
        let seq = seq.expect("an ack subject has a sequence");
        self.stream.ledger.borrow_mut().record_message(seq, &message.subject, &message.payload);
        let is_undone = self.consumer == PULL && self.acks().confirmed.contains(&seq);
        assert!(!is_undone, "a delivery follows a confirmed ack: {seq} of {}", self.label());
        self.world.count(if self.delivered.insert(seq) {
            "first deliveries"
        } else {
            "redeliveries"
        });
        (seq, ack_subject)
    }

    /// Asks for the confirmation of a share of the acks. Of the other messages, most are acked too.
    async fn ack(&mut self, deliveries: Vec<Delivery>, confirmed_share: f32) -> Option<()> {
        let mut waiting = BTreeMap::new();
        for (seq, subject) in deliveries {
            match self.rng.f32() {
                roll if roll < confirmed_share => {
                    self.acks().sent.insert(seq);
                    waiting.insert(self.session.send(&subject, "", b"+ACK").await?, seq);
                }
                ..0.9 => {
                    self.acks().sent.insert(seq);
                    self.session.publish(&subject, "", b"+ACK").await?;
                }
                ..0.95 => self.session.publish(&subject, "", b"-NAK").await?,
                _ => {}
            }
        }
        while !waiting.is_empty() {
            let reply = self.session.receive(|it| waiting.contains_key(&it.subject)).await?;
            let seq = waiting.remove(&reply.subject)?;
            if reply.status().is_none() && reply.payload.is_empty() {
                self.acks().confirmed.insert(seq);
                self.world.count("confirmed acks");
            }
        }
        Some(())
    }
}

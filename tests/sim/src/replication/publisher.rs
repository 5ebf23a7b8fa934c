//! A client that publishes in each way, and that purges, deletes and gets messages.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use serde_json::json;

use super::Kind;
use super::cluster::Member;
use super::ledger::Id;
use super::session::{Session, parse};
use super::stream::Stream;
use super::world::World;
use crate::jetstream::number;

const SUBJECTS: usize = 3;
const MAX_BATCH: usize = 4;

/// The stream has missed a part of an atomic batch, as it does when its leader changes.
const BATCH_INCOMPLETE: u64 = 10176;
/// The errors of a delete for a message that is gone already.
const ALREADY_DELETED: [u64; 2] = [10043, 10057];

pub(super) struct Publisher {
    world: Rc<World>,
    stream: Rc<Stream>,
    session: Session,
    rng: Rng,
}

impl Publisher {
    pub(super) fn new(world: &Rc<World>, stream: &Rc<Stream>) -> Self {
        let (session, rng) = (stream.session(world), world.sim.rng());
        Self { world: world.clone(), stream: stream.clone(), session, rng }
    }

    pub(super) fn pinned_to(self, member: &Rc<Member>) -> Self {
        Self { session: self.session.pinned_to(member), ..self }
    }

    pub(super) async fn run(mut self) {
        let choices = if self.stream.plan.kind == Kind::Limits { 20 } else { 14 };
        while self.world.pause(&mut self.rng).await {
            let count = self.rng.usize(1..=MAX_BATCH);
            match self.rng.u8(..choices) {
                0..6 => self.publish_until_acknowledged(count).await,
                6..11 => _ = self.publish_once().await,
                11..14 => _ = self.publish_atomically(count).await,
                14..17 => _ = self.get().await,
                17 => _ = self.purge().await,
                _ => _ = self.delete().await,
            }
        }
    }

    /// Sends messages with `Nats-Msg-Id` at once, and again until each is acknowledged.
    pub(super) async fn publish_until_acknowledged(&mut self, count: usize) {
        let mut ids: Vec<_> = (0..count).map(|_| self.add(1).start).collect();
        loop {
            self.publish_all(&mut ids, true).await;
            if ids.is_empty() {
                return;
            }
            self.session.back_off().await;
        }
    }

    /// Sends a message with no headers, and returns whether it was acknowledged.
    pub(super) async fn publish_once(&mut self) -> bool {
        let mut ids = vec![self.add(1).start];
        self.publish_all(&mut ids, false).await;
        ids.is_empty()
    }

    fn add(&mut self, count: usize) -> Range<Id> {
        let message = |_| {
            // A bucket's own clients use the lower numbers.
            let subject = self.stream.subject(100 + self.rng.usize(..SUBJECTS));
            (subject, self.rng.usize(..=self.world.plan.max_payload))
        };
        self.stream.ledger.borrow_mut().add((0..count).map(message).collect())
    }

    fn message(&self, id: Id) -> (String, Vec<u8>) {
        let ledger = self.stream.ledger.borrow();
        (ledger.subject(id), ledger.payload(id))
    }

    /// Removes from `ids` the messages that are acknowledged.
    async fn publish_all(&mut self, ids: &mut Vec<Id>, has_header: bool) -> Option<()> {
        let mut waiting = BTreeMap::new();
        for &id in &*ids {
            let (subject, payload) = self.message(id);
            let headers =
                if has_header { format!("Nats-Msg-Id: m{id}\r\n") } else { String::new() };
            waiting.insert(self.session.send(&subject, &headers, &payload).await?, id);
        }
        while !waiting.is_empty() {
            let reply = self.session.receive(|it| waiting.contains_key(&it.subject)).await?;
            let id = waiting.remove(&reply.subject)?;
            let Some(response) = parse(&reply) else { continue };
            let ack =
                response.unwrap_or_else(|refusal| panic!("a publish is refused: {refusal:?}"));
            self.stream.ledger.borrow_mut().record(id, number(&ack["seq"]));
            ids.retain(|&it| it != id);
            self.world.count("acknowledged messages");
            if ack["duplicate"] == true {
                self.world.count("retries found to be duplicates");
            }
        }
        Some(())
    }

    async fn publish_atomically(&mut self, count: usize) -> Option<()> {
        let ids = self.add(count);
        let headers = |id| {
            let (batch, position) = (ids.start, id - ids.start + 1);
            format!("Nats-Batch-Id: b{batch}\r\nNats-Batch-Sequence: {position}\r\n")
        };
        let last = ids.end - 1;
        for id in ids.start..last {
            let (subject, payload) = self.message(id);
            self.session.publish(&subject, &headers(id), &payload).await?;
            self.world.sleep([0, 0, 30][self.rng.usize(..3)]).await;
        }
        let (subject, payload) = self.message(last);
        let headers = headers(last) + "Nats-Batch-Commit: 1\r\n";
        match parse(&self.session.request(&subject, &headers, &payload).await?)? {
            Ok(ack) => {
                assert_eq!(ack["count"], count, "the size of an atomic batch");
                self.stream.ledger.borrow_mut().record(last, number(&ack["seq"]));
                self.world.count("acknowledged atomic batches");
            }
            Err(refusal) if refusal.code == BATCH_INCOMPLETE => {
                self.world.count("atomic batches refused as incomplete");
            }
            Err(refusal) => panic!("an atomic batch is refused: {refusal:?}"),
        }
        Some(())
    }

    /// One of the latest sequences that a client knows.
    fn recent_seq(&mut self) -> Option<u64> {
        self.rng.choice(self.stream.ledger.borrow().seqs().rev().take(10).collect::<Vec<_>>())
    }

    /// Gets a known message. Returns `None` if there is no answer.
    pub(super) async fn get(&mut self) -> Option<()> {
        let (seq, label) = (self.recent_seq()?, self.stream.label());
        let was_removed = self.stream.ledger.borrow().must_be_removed(seq);
        let found = self.stream.get(&mut self.session, &json!({ "seq": seq })).await?;
        let may_be_removed = self.stream.plan.kind == Kind::Bucket
            || self.stream.ledger.borrow().may_be_removed(seq);
        match found {
            Some(_) => assert!(!was_removed, "a get finds a removed message: {seq} of {label}"),
            None => assert!(may_be_removed, "a get misses a message: {seq} of {label}"),
        }
        self.world.count("messages checked by a get");
        Some(())
    }

    /// Purges below a sequence, which has the same effect however late the request arrives.
    async fn purge(&mut self) -> Option<()> {
        let seq = self.recent_seq().map(|seq| seq / 2).filter(|&seq| seq > 1)?;
        let raise = |below: &mut u64| *below = seq.max(*below);
        raise(&mut self.stream.ledger.borrow_mut().requested.purged_below);
        let operation = format!("STREAM.PURGE.{}", self.stream.name);
        self.session.call(&operation, &json!({ "seq": seq })).await?.expect("a purge succeeds");
        raise(&mut self.stream.ledger.borrow_mut().confirmed.purged_below);
        self.world.count("purges");
        Some(())
    }

    /// An erase starts a checkpoint, so even a small run has segments.
    async fn delete(&mut self) -> Option<()> {
        let seq = self.recent_seq()?;
        self.stream.ledger.borrow_mut().requested.deleted.insert(seq);
        let request = json!({ "seq": seq, "no_erase": self.rng.bool() });
        let operation = format!("STREAM.MSG.DELETE.{}", self.stream.name);
        if let Err(refusal) = self.session.call(&operation, &request).await? {
            assert!(ALREADY_DELETED.contains(&refusal.code), "a delete is refused: {refusal:?}");
        }
        self.stream.ledger.borrow_mut().confirmed.deleted.insert(seq);
        self.world.count("messages deleted");
        Some(())
    }
}

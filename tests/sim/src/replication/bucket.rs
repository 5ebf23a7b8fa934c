//! A key-value client, which adds each of its operations to the bucket's history.

use std::rc::Rc;

use fastrand::Rng;
use serde_json::json;

use super::history::Event;
use super::session::{Session, parse};
use super::stream::Stream;
use super::world::World;
use crate::jetstream::number;

pub(super) const KEYS: usize = 3;

const WRONG_LAST_SEQUENCE: u64 = 10071;

pub(super) struct BucketClient {
    world: Rc<World>,
    stream: Rc<Stream>,
    session: Session,
    rng: Rng,
    /// The revision of each key that this client last wrote or read.
    revisions: [u64; KEYS],
}

impl BucketClient {
    pub(super) fn new(world: &Rc<World>, stream: &Rc<Stream>) -> Self {
        let (session, rng) = (stream.session(world), world.sim.rng());
        Self { world: world.clone(), stream: stream.clone(), session, rng, revisions: [0; KEYS] }
    }

    pub(super) async fn run(mut self) {
        while self.world.pause(&mut self.rng).await {
            let key = self.rng.usize(..KEYS);
            match self.rng.u8(..12) {
                0..5 => self.get(key).await,
                5..7 => self.write(key, None, "").await,
                7 => self.write(key, None, "KV-Operation: DEL\r\n").await,
                8 => self.write(key, Some(0), "").await,
                _ => self.write(key, Some(self.revisions[key]), "").await,
            };
        }
    }

    /// Returns `None` if there is no answer.
    pub(super) async fn get(&mut self, key: usize) -> Option<()> {
        let start = self.world.sim.elapsed();
        let request = json!({ "last_by_subj": self.stream.subject(key) });
        let revision = self.stream.get(&mut self.session, &request).await?.unwrap_or(0);
        self.revisions[key] = revision;
        let end = Some(self.world.sim.elapsed());
        self.stream.history.borrow_mut().add(key, Event::Read { revision }, start, end);
        self.world.count("key-value gets");
        Some(())
    }

    /// A put or a delete, or with an `expected` revision a create or an update.
    async fn write(&mut self, key: usize, expected: Option<u64>, headers: &str) -> Option<()> {
        let (subject, size) =
            (self.stream.subject(key), self.rng.usize(..=self.world.plan.max_payload));
        let id = self.stream.ledger.borrow_mut().add(vec![(subject.clone(), size)]).start;
        let payload = self.stream.ledger.borrow().payload(id);
        let condition = expected.map(|it| format!("Nats-Expected-Last-Subject-Sequence: {it}\r\n"));
        let headers = condition.unwrap_or_default() + headers;

        let start = self.world.sim.elapsed();
        let response =
            self.session.request(&subject, &headers, &payload).await.and_then(|it| parse(&it));
        let end = response.is_some().then(|| self.world.sim.elapsed());
        let mut event = Event::Write { id, expected };
        match response {
            None => self.world.count("key-value writes with no answer"),
            Some(Ok(ack)) => {
                self.revisions[key] = number(&ack["seq"]);
                self.stream.ledger.borrow_mut().record(id, self.revisions[key]);
                self.world.count("key-value writes");
            }
            Some(Err(refusal)) => {
                let revision =
                    refusal.description.rsplit(' ').next().and_then(|it| it.parse().ok());
                let is_due = refusal.code == WRONG_LAST_SEQUENCE
                    && expected.is_some()
                    && revision != expected;
                let revision = revision.filter(|_| is_due);
                let revision =
                    revision.unwrap_or_else(|| panic!("a write is refused: {refusal:?}"));
                event = Event::Read { revision };
                self.world.count("key-value writes refused for their revision");
            }
        }
        self.stream.history.borrow_mut().add(key, event, start, end);
        end.map(drop)
    }
}

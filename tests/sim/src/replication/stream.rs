//! A stream of a run: its settings, and the requests that read it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value, json};

use super::cluster::ACCOUNTS;
use super::history::History;
use super::ledger::Ledger;
use super::session::Session;
use super::world::World;
use super::{Kind, StreamPlan};
use crate::Message;
use crate::jetstream::to_payload;

pub(super) const NO_SUITABLE_PEERS: u64 = 10005;
pub(super) const STREAM_NOT_FOUND: u64 = 10059;

/// How many values a bucket keeps for a key.
pub(super) const BUCKET_HISTORY: usize = 2;

/// Longer than a run, and than any error of a clock.
const DUPLICATE_WINDOW_NANOS: u64 = 30 * 86_400 * 1_000_000_000;

/// How many messages one direct get asks for.
const BATCH: usize = 40;

pub(super) struct Stream {
    pub(super) account: &'static str,
    pub(super) name: String,
    pub(super) plan: StreamPlan,
    is_compressed: bool,
    /// The lowest `num_replicas` that was ever requested.
    pub(super) fewest_replicas: Cell<usize>,
    pub(super) ledger: RefCell<Ledger>,
    pub(super) history: RefCell<History>,
}

/// The subject and the timestamp of each message, by sequence. The ledger has checked the payloads.
pub(super) type Messages = BTreeMap<u64, (String, String)>;

impl Stream {
    /// Streams with neighbouring numbers have the same name, in different accounts.
    pub(super) fn new(number: usize, plan: StreamPlan) -> Rc<Self> {
        let (account, name) = (ACCOUNTS[number % 2], format!("S{}", number / 2));
        let acks_remove = matches!(plan.kind, Kind::WorkQueue | Kind::Interest);
        Rc::new(Self {
            ledger: Ledger::new(format!("{account}/{name}"), acks_remove).into(),
            history: RefCell::default(),
            fewest_replicas: plan.replicas.into(),
            is_compressed: number % 3 == 1 && !plan.is_in_memory,
            account,
            name,
            plan,
        })
    }

    pub(super) fn label(&self) -> String {
        format!("{}/{}", self.account, self.name)
    }

    pub(super) fn session(&self, world: &Rc<World>) -> Session {
        Session::new(world, self.account)
    }

    pub(super) fn subject(&self, last_token: usize) -> String {
        format!("{}.{last_token}", self.name)
    }

    fn config(&self) -> Value {
        let StreamPlan { kind, replicas, is_in_memory } = self.plan;
        let mut config = json!({
            "name": self.name,
            "subjects": [format!("{}.>", self.name)],
            "num_replicas": replicas,
            "storage": if is_in_memory { "memory" } else { "file" },
            "compression": if self.is_compressed { "s2" } else { "none" },
            "allow_direct": true,
            "allow_atomic": true,
            "duplicate_window": DUPLICATE_WINDOW_NANOS,
        });
        match kind {
            Kind::Limits => {}
            Kind::WorkQueue => config["retention"] = "workqueue".into(),
            Kind::Interest => config["retention"] = "interest".into(),
            Kind::Bucket => config["max_msgs_per_subject"] = BUCKET_HISTORY.into(),
        }
        config
    }

    /// Returns whether every attempt was answered. One that was not may still take effect later.
    pub(super) async fn create(&self, session: &mut Session) -> bool {
        let mut is_certain = true;
        loop {
            match session.call(&format!("STREAM.CREATE.{}", self.name), &self.config()).await {
                Some(Ok(_)) => return is_certain,
                Some(Err(refusal)) if refusal.code == NO_SUITABLE_PEERS => {}
                Some(Err(refusal)) => panic!("a stream is not created: {refusal:?}"),
                None => is_certain = false,
            }
            session.back_off().await;
        }
    }

    /// Makes one request for the info of a stream that must exist.
    pub(super) async fn info(&self, session: &mut Session) -> Option<Value> {
        let info = session.call(&format!("STREAM.INFO.{}", self.name), &Value::Null).await?;
        Some(info.unwrap_or_else(|it| panic!("a stream has no info: {} gets {it:?}", self.label())))
    }

    /// Makes one direct get. `Some(None)` means that there is no such message.
    pub(super) async fn get(&self, session: &mut Session, request: &Value) -> Option<Option<u64>> {
        let subject = format!("$JS.API.DIRECT.GET.{}", self.name);
        let message = session.request(&subject, "", &to_payload(request)).await?;
        match message.status() {
            None => Some(Some(self.record_stored(&message).0)),
            Some(404) => Some(None),
            Some(429 | 500 | 503) => None,
            Some(_) => panic!("a direct get is refused: {message:?}"),
        }
    }

    /// Reads all messages. Returns `None` if a request fails.
    pub(super) async fn read(&self, session: &mut Session) -> Option<Messages> {
        let (subject, mut messages) =
            (format!("$JS.API.DIRECT.GET.{}", self.name), Messages::new());
        loop {
            let next = messages.last_key_value().map_or(1, |(seq, _)| seq + 1);
            let request = json!({ "seq": next, "next_by_subj": ">", "batch": BATCH });
            let reply = session.send(&subject, "", &to_payload(&request)).await?;
            loop {
                let message = session.receive(|message| message.subject == reply).await?;
                match message.status() {
                    None => messages.extend([self.record_stored(&message)]),
                    Some(204) => break,
                    Some(404) => return Some(messages),
                    Some(_) => return None,
                }
            }
        }
    }

    fn record_stored(&self, message: &Message) -> (u64, (String, String)) {
        let [seq, subject, time] = ["Nats-Sequence", "Nats-Subject", "Nats-Time-Stamp"]
            .map(|name| message.header(name).expect("a stored message has the header"));
        let seq = seq.parse().expect("a sequence is a number");
        self.ledger.borrow_mut().record_message(seq, subject, &message.payload);
        (seq, (subject.into(), time.into()))
    }
}

/// The leader that the info of a stream names.
pub(super) fn leader(info: &Value) -> Option<&str> {
    info["cluster"]["leader"].as_str()
}

/// The servers that the info of a stream names, with the leader first.
pub(super) fn replicas(info: &Value) -> Vec<String> {
    let others = info["cluster"]["replicas"].as_array().into_iter().flatten();
    leader(info)
        .into_iter()
        .chain(others.filter_map(|it| it["name"].as_str()))
        .map(Into::into)
        .collect()
}

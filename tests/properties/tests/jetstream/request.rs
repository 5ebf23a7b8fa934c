//! What a client asks of JetStream. A session has one stream and one key-value bucket.

use std::time::Duration;

use nats_core::protocol::HeaderBlock;

/// The position of a request among those of its session.
pub(crate) type RequestId = usize;

/// The name of a consumer or key, a subject, or a filter.
pub(crate) type Name = &'static str;

#[derive(Debug, Clone)]
pub(crate) enum Request {
    Stream(StreamRequest),
    Consumer(Name, ConsumerRequest),
    Bucket(BucketRequest),
}

#[derive(Debug, Clone)]
pub(crate) enum StreamRequest {
    Create(StreamConfig),
    Update(StreamConfig),
    Delete,
    Info,
    ListConsumers,
    Publish(Publish),
    /// A direct get of every message that matches a filter.
    Read(Name),
    DeleteMessage {
        seq: u64,
        erase: bool,
    },
    Purge(Option<Name>, PurgeRange),
}

#[derive(Debug, Clone)]
pub(crate) enum ConsumerRequest {
    Create(ConsumerConfig),
    Delete,
    /// Without `expires`, the pull has `no_wait`.
    Pull {
        batch: u64,
        expires: Option<Duration>,
    },
    Ack {
        subject: String,
        seq: u64,
        kind: AckKind,
        confirm: bool,
    },
}

#[derive(Debug, Clone)]
pub(crate) enum BucketRequest {
    Create(BucketConfig),
    /// A write that succeeds only if the key has the given revision, where 0 means no entry.
    Write(Name, KeyValue, Option<u64>),
    Get(Name),
    History(Name),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StreamConfig {
    pub(crate) storage: Storage,
    pub(crate) retention: Retention,
    pub(crate) duplicate_window: Duration,
    pub(crate) limits: Limits,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Storage {
    File,
    Memory,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Retention {
    Limits,
    Interest,
    WorkQueue,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Limits {
    pub(crate) messages: Option<usize>,
    pub(crate) bytes: Option<usize>,
    pub(crate) age: Option<Duration>,
    pub(crate) per_subject: Option<usize>,
    pub(crate) discard: Discard,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Discard {
    Old,
    New,
    NewPerSubject,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ConsumerConfig {
    /// Empty if the consumer takes every subject.
    pub(crate) filters: &'static [Name],
    pub(crate) start: Start,
    pub(crate) ack_policy: AckPolicy,
    pub(crate) ack_wait: Duration,
    pub(crate) max_deliver: Option<u64>,
    pub(crate) max_ack_pending: Option<usize>,
    pub(crate) storage: Storage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Start {
    All,
    New,
    Last,
    Sequence(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AckPolicy {
    Explicit,
    All,
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BucketConfig {
    pub(crate) storage: Storage,
    pub(crate) history: usize,
    pub(crate) ttl: Option<Duration>,
}

#[derive(Debug, Clone)]
pub(crate) struct Publish {
    pub(crate) subject: Name,
    pub(crate) payload: String,
    pub(crate) id: Option<Name>,
    pub(crate) expected: Option<(Scope, u64)>,
    pub(crate) rollup: Option<Scope>,
}

/// What a rollup replaces, or whose last sequence a publish expects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Subject,
    Stream,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum PurgeRange {
    All,
    Before(u64),
    Keep(usize),
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum AckKind {
    Ack,
    Nak(Duration),
    InProgress,
    Term,
}

/// What a revision of a key holds.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum KeyValue {
    Put(String),
    Deleted,
    Purged,
}

impl Publish {
    pub(crate) fn headers(&self) -> HeaderBlock {
        let expected = self.expected.map(|(scope, seq)| match scope {
            Scope::Subject => ("Nats-Expected-Last-Subject-Sequence", seq.to_string()),
            Scope::Stream => ("Nats-Expected-Last-Sequence", seq.to_string()),
        });
        let rollup = self.rollup.map(|scope| match scope {
            Scope::Subject => ("Nats-Rollup", "sub".into()),
            Scope::Stream => ("Nats-Rollup", "all".into()),
        });
        let id = self.id.map(|id| ("Nats-Msg-Id", id.into()));
        let mut block = HeaderBlock::new();
        for (name, value) in [id, expected, rollup].into_iter().flatten() {
            block.append(name, value).unwrap();
        }
        block
    }
}

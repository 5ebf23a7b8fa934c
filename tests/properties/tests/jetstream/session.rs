//! Generated sessions: what one client does, and what happens to its server.
//!
//! Requests are sent at whole milliseconds. Each kind of timeout ends in its own fraction of a
//! millisecond, so that no two kinds of event fall on one instant, where NATS gives them no order.

use std::time::Duration;

use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::request::*;

pub(crate) const SUBJECTS: [Name; 4] = ["s.a.x", "s.a.y", "s.b.x", "s.c"];
const FILTERS: [Name; 5] = ["s.>", "s.a.x", "s.a.*", "s.*.x", "s.c"];
const CONSUMERS: [Name; 3] = ["c", "d", "e"];
const KEYS: [Name; 2] = ["k", "l"];

#[derive(Debug, Clone)]
pub(crate) struct Session {
    /// The server's seed, which decides what a crash loses.
    pub(crate) seed: u64,
    pub(crate) setup: Setup,
    pub(crate) steps: Vec<Step>,
}

/// What the client creates each time that it connects.
#[derive(Debug, Clone)]
pub(crate) struct Setup {
    pub(crate) stream: StreamConfig,
    pub(crate) consumers: Vec<ConsumerConfig>,
    pub(crate) bucket: BucketConfig,
}

#[derive(Debug, Clone)]
pub(crate) enum Step {
    Act(Action),
    Wait(Duration),
    /// A clean shutdown, and a start after the given time.
    Restart(Duration),
    /// A power cut, and a start after the given time.
    Crash(Duration),
    /// The client acts while the disk is paused, so that it has several requests in flight.
    ///
    /// A read, an erase, or the creation or deletion of a stream or consumer may itself wait for
    /// the disk, and so race with a later request. Such an action can only be `last`.
    InFlight {
        writes: Vec<Action>,
        last: Option<Action>,
        end: PauseEnd,
    },
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum PauseEnd {
    Resume,
    /// The power fails during the first waiting commit.
    Crash,
    /// The power fails once the disk has done this many more writes and syncs. By then, the client
    /// may have the replies of one commit, and another commit may have begun.
    CrashAfter(u64),
}

/// A request, or a recipe for one that depends on what the client has received.
#[derive(Debug, Clone)]
pub(crate) enum Action {
    Send(Request),
    /// Creates whatever is missing of the session's stream and consumers.
    CreateStream,
    CreateConsumer(Name, ConsumerConfig),
    UpdateLimits(Limits),
    /// With `expected`, the publish expects the last sequence that the client knows, less a number.
    Publish {
        publish: Publish,
        expected: Option<(Scope, u64)>,
    },
    /// Deletes the message that is `age` sequences before the last.
    DeleteMessage {
        age: u64,
        erase: bool,
    },
    /// Acknowledges the delivery that is `age` deliveries before the last.
    Ack {
        age: usize,
        kind: AckKind,
        confirm: bool,
    },
    /// Puts a value if the key has none.
    CreateKey(Name, String),
    /// Writes if the key has the last revision that the client knows, less a number.
    UpdateKey(Name, KeyValue, u64),
}

impl Setup {
    pub(crate) fn stream_requests(&self) -> Vec<Request> {
        let consumers = CONSUMERS.into_iter().zip(&self.consumers);
        let consumers = consumers.map(|(name, config)| self.create_consumer(name, config.clone()));
        [Request::Stream(StreamRequest::Create(self.stream))].into_iter().chain(consumers).collect()
    }

    pub(crate) fn create_consumer(&self, name: Name, mut config: ConsumerConfig) -> Request {
        // An interest stream keeps two kinds of message that no consumer needs, and NATS does not say
        // for how long: those before a start sequence, and those of a consumer that a restart drops.
        if self.stream.retention == Retention::Interest {
            config.storage = Storage::File;
            if let Start::Sequence(_) = config.start {
                config.start = Start::New;
            }
        }
        Request::Consumer(name, ConsumerRequest::Create(config))
    }
}

pub(crate) fn session() -> impl Strategy<Value = Session> {
    let downtime = || millis(&[0, 0, 300, 1500], 0);
    let end = prop_oneof![
        1 => Just(PauseEnd::Resume),
        1 => Just(PauseEnd::Crash),
        2 => (0..5u64).prop_map(PauseEnd::CrashAfter),
    ];
    let in_flight = (vec(write(), 0..6), option::of(last_action()), end);
    let step = prop_oneof![
        57 => write().prop_map(Step::Act),
        33 => last_action().prop_map(Step::Act),
        9 => millis(&[1, 100, 300, 600, 999, 2000], 0).prop_map(Step::Wait),
        1 => downtime().prop_map(Step::Restart),
        3 => downtime().prop_map(Step::Crash),
        3 => in_flight.prop_map(|(writes, last, end)| Step::InFlight { writes, last, end }),
    ];
    let setup = (stream_config(), vec(consumer_config(), 1..=CONSUMERS.len()), bucket_config())
        .prop_map(|(stream, consumers, bucket)| Setup { stream, consumers, bucket });
    (any::<u64>().no_shrink(), setup, vec(step, 1..80)).prop_map(|(seed, setup, steps)| Session {
        seed,
        setup,
        steps,
    })
}

fn write() -> impl Strategy<Value = Action> {
    let range = prop_oneof![
        Just(PurgeRange::All),
        (2..12u64).prop_map(PurgeRange::Before),
        (1..3usize).prop_map(PurgeRange::Keep),
    ];
    let purge = (option::of(select(&FILTERS)), range);

    prop_oneof![
        28 => publish(),
        18 => ack(),
        8 => write_key(),
        2 => (0..5u64).prop_map(|age| Action::DeleteMessage { age, erase: false }),
        2 => for_stream(purge.prop_map(|(filter, range)| StreamRequest::Purge(filter, range))),
        1 => limits().prop_map(Action::UpdateLimits),
    ]
}

fn last_action() -> impl Strategy<Value = Action> {
    let pull = (1..5u64, option::of(millis(&[200, 1000, 3000], 400)));
    let read_key = prop_oneof![
        select(&KEYS).prop_map(BucketRequest::Get),
        select(&KEYS).prop_map(BucketRequest::History),
    ];
    prop_oneof![
        60 => for_consumer(pull.prop_map(|(batch, expires)| ConsumerRequest::Pull { batch, expires })),
        10 => read_key.prop_map(|request| Action::Send(Request::Bucket(request))),
        5 => for_stream(select(&FILTERS).prop_map(StreamRequest::Read)),
        3 => (0..5u64).prop_map(|age| Action::DeleteMessage { age, erase: true }),
        4 => Just(Action::CreateStream),
        6 => (consumer(), consumer_config()).prop_map(|(name, it)| Action::CreateConsumer(name, it)),
        3 => for_consumer(Just(ConsumerRequest::Delete)),
        1 => for_stream(Just(StreamRequest::Delete)),
    ]
}

fn for_stream(request: impl Strategy<Value = StreamRequest>) -> impl Strategy<Value = Action> {
    request.prop_map(|request| Action::Send(Request::Stream(request)))
}

fn for_consumer(request: impl Strategy<Value = ConsumerRequest>) -> impl Strategy<Value = Action> {
    (consumer(), request).prop_map(|(name, request)| Action::Send(Request::Consumer(name, request)))
}

fn consumer() -> impl Strategy<Value = Name> {
    select(&[0, 0, 0, 0, 0, 1, 1, 2]).prop_map(|index| CONSUMERS[index])
}

fn publish() -> impl Strategy<Value = Action> {
    let scope = || select(&[Scope::Subject, Scope::Stream]);
    let id = option::weighted(0.25, select(&["1", "2", "3"]));
    let expected = option::weighted(0.2, (scope(), select(&[0, 0, 1])));
    (select(&SUBJECTS), payload(), id, expected, option::weighted(0.03, scope())).prop_map(
        |(subject, payload, id, expected, rollup)| {
            let publish = Publish { subject, payload, id, expected: None, rollup };
            Action::Publish { publish, expected }
        },
    )
}

fn ack() -> impl Strategy<Value = Action> {
    let kind = prop_oneof![
        5 => Just(AckKind::Ack),
        2 => Just(AckKind::Nak(Duration::ZERO)),
        1 => millis(&[100, 700], 2).prop_map(AckKind::Nak),
        1 => Just(AckKind::InProgress),
        1 => Just(AckKind::Term),
    ];
    (select(&[0, 0, 0, 1, 1, 2, 3, 5]), kind, weighted(0.4))
        .prop_map(|(age, kind, confirm)| Action::Ack { age, kind, confirm })
}

fn write_key() -> impl Strategy<Value = Action> {
    let value = || {
        prop_oneof![
            4 => payload().prop_map(KeyValue::Put),
            2 => Just(KeyValue::Deleted),
            1 => Just(KeyValue::Purged),
        ]
    };
    let write =
        |(key, value)| Action::Send(Request::Bucket(BucketRequest::Write(key, value, None)));
    prop_oneof![
        2 => (select(&KEYS), value()).prop_map(write),
        1 => (select(&KEYS), payload()).prop_map(|(key, value)| Action::CreateKey(key, value)),
        1 => (select(&KEYS), value(), select(&[0, 0, 1]))
            .prop_map(|(key, value, less)| Action::UpdateKey(key, value, less)),
    ]
}

/// Sizes are multiples of 5, so that a stream often reaches `max_bytes` exactly.
fn payload() -> impl Strategy<Value = String> {
    (b'a'..=b'z', select(&[5, 0, 15, 40]))
        .prop_map(|(letter, len)| char::from(letter).to_string().repeat(len))
}

fn stream_config() -> impl Strategy<Value = StreamConfig> {
    let retention = select(&[Retention::Limits, Retention::Interest, Retention::WorkQueue]);
    (storage(0.15), retention, millis(&[60_000, 500, 1000], 700), limits()).prop_map(
        |(storage, retention, window, limits)| {
            let duplicate_window = limits.age.map_or(window, |age| age.min(window));
            StreamConfig { storage, retention, duplicate_window, limits }
        },
    )
}

fn limits() -> impl Strategy<Value = Limits> {
    (
        option::weighted(0.3, 1..8usize),
        option::weighted(0.3, select(&[120, 200, 400])),
        option::weighted(0.3, max_age()),
        option::weighted(0.3, 1..4usize),
        select(&[Discard::Old, Discard::Old, Discard::New, Discard::NewPerSubject]),
    )
        .prop_map(|(messages, bytes, age, per_subject, discard)| {
            let needs_limit = discard == Discard::NewPerSubject && per_subject.is_none();
            let discard = if needs_limit { Discard::New } else { discard };
            Limits { messages, bytes, age, per_subject, discard }
        })
}

fn consumer_config() -> impl Strategy<Value = ConsumerConfig> {
    const LISTS: &[&[Name]] = &[
        &[],
        &[],
        &[],
        &[],
        &["s.a.*"],
        &["s.*.x"],
        &["s.c"],
        &["s.b.x", "s.c"],
        &["s.a.x", "s.a.y"],
    ];
    let start = prop_oneof![
        12 => Just(Start::All),
        1 => Just(Start::New),
        1 => Just(Start::Last),
        1 => (1..8u64).prop_map(Start::Sequence),
    ];
    let ack_policy = prop_oneof![
        10 => Just(AckPolicy::Explicit),
        1 => Just(AckPolicy::All),
        1 => Just(AckPolicy::None),
    ];
    let limits = (option::weighted(0.4, 1..4u64), option::weighted(0.4, 1..4usize));
    (select(LISTS), start, ack_policy, millis(&[250, 5, 900, 5000], 1), limits, storage(0.08))
        .prop_map(
            |(filters, start, ack_policy, ack_wait, (max_deliver, max_ack_pending), storage)| {
                let max_ack_pending = max_ack_pending.filter(|_| ack_policy != AckPolicy::None);
                ConsumerConfig {
                    filters,
                    start,
                    ack_policy,
                    ack_wait,
                    max_deliver,
                    max_ack_pending,
                    storage,
                }
            },
        )
}

fn bucket_config() -> impl Strategy<Value = BucketConfig> {
    (storage(0.15), 1..4usize, option::weighted(0.3, max_age()))
        .prop_map(|(storage, history, ttl)| BucketConfig { storage, history, ttl })
}

fn storage(odds_of_memory: f64) -> impl Strategy<Value = Storage> {
    weighted(odds_of_memory)
        .prop_map(|is_memory| if is_memory { Storage::Memory } else { Storage::File })
}

fn max_age() -> impl Strategy<Value = Duration> {
    millis(&[3000, 1000, 500], 700)
}

/// One of `choices` milliseconds, plus `micros`.
fn millis(choices: &'static [u64], micros: u64) -> impl Strategy<Value = Duration> {
    select(choices).prop_map(move |millis| Duration::from_micros(1000 * millis + micros))
}

//! Publishing and subscribing through a router behind a read-write lock, as in the driver.

use std::thread;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::{
    Access, Connection, InputStatus, Outbound, Outbox, ServerState, WriteOutcome,
};
use parking_lot::RwLock;

const NOW: Time = Time::UNIX_EPOCH;

/// The number of operations in one read.
const OPS_PER_READ: usize = 1000;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    publishing(&mut criterion);
    subscribing(&mut criterion);
    scaling(&mut criterion);
    criterion.final_summary();
}

fn publishing(criterion: &mut Criterion) {
    let one_subject = messages(|_| "feed.a".into());
    let scattered = messages(|number| format!("item.{}", number * 7919 % 100_000));
    let workloads = [
        ("no subscriber", vec![], &one_subject, 0),
        ("1 to 1", vec!["SUB feed.a 1\r\n".into()], &one_subject, 1),
        ("wildcard", vec!["SUB feed.* 1\r\n".into()], &one_subject, 1),
        ("1 to 10", vec!["SUB feed.a 1\r\n".into(); 10], &one_subject, 10),
        ("queue group of 8", vec!["SUB feed.a crew 1\r\n".into(); 8], &one_subject, 1),
        ("100,000 subjects", vec![many_subscriptions(100_000)], &scattered, 1),
    ];
    let mut group = criterion.benchmark_group("publish");
    group.throughput(Throughput::Elements(OPS_PER_READ as u64));
    for (name, subscribers, input, copies) in workloads {
        let state = new_state();
        subscribers.iter().for_each(|input| Client::connect(&state).feed(input));
        let mut publisher = Client::connect(&state);
        publisher.feed(input);
        assert_eq!(state.read().router.stats().sent.messages, copies * OPS_PER_READ as u64);
        group.bench_function(name, |bencher| bencher.iter(|| publisher.feed(input)));
    }
}

/// The cost should not depend on how many subscriptions there are.
fn subscribing(criterion: &mut Criterion) {
    let churn: String =
        (0..OPS_PER_READ).map(|n| format!("SUB inbox.{n}.* {n}\r\nUNSUB {n}\r\n")).collect();
    let mut group = criterion.benchmark_group("SUB and UNSUB");
    group.throughput(Throughput::Elements(OPS_PER_READ as u64));
    for existing in [10_000, 100_000] {
        let state = new_state();
        Client::connect(&state).feed(&many_subscriptions(existing));
        let mut client = Client::connect(&state);
        let name = format!("beside {existing}");
        group.bench_function(name, |bencher| bencher.iter(|| client.feed(&churn)));
    }
}

/// Two threads should reach at least 1.7 times the throughput of one.
fn scaling(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("threads on one router");
    for threads in [1, 2] {
        let state = new_state();
        Client::connect(&state).feed("SUB feed.a 1\r\n");
        let input = messages(|_| "feed.a".into());
        group.throughput(Throughput::Elements(threads * OPS_PER_READ as u64));
        group.bench_function(threads.to_string(), |bencher| {
            bencher.iter_custom(|reads| in_parallel(&state, threads, &input, reads));
        });
    }
}

fn in_parallel(state: &RwLock<ServerState>, threads: u64, input: &str, reads: u64) -> Duration {
    let started = Instant::now();
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                let mut publisher = Client::connect(state);
                (0..reads).for_each(|_| publisher.feed(input));
            });
        }
    });
    started.elapsed()
}

fn new_state() -> RwLock<ServerState> {
    RwLock::new(ServerState::new(Options::default(), [7; 32], NOW).unwrap())
}

/// One read's input, of 128-byte messages.
fn messages(subject: impl Fn(usize) -> String) -> String {
    (0..OPS_PER_READ)
        .map(|number| format!("PUB {} 128\r\n{:128}\r\n", subject(number), ""))
        .collect()
}

/// Subscriptions to `count` literal subjects, and to 500 wildcards that match none of those
/// subjects.
fn many_subscriptions(count: usize) -> String {
    let literals = (0..count).map(|n| format!("SUB item.{n} {n}\r\n"));
    literals.chain((0..500).map(|n| format!("SUB other.{n}.> w{n}\r\n"))).collect()
}

struct Client<'a> {
    state: &'a RwLock<ServerState>,
    connection: Connection,
    out: Outbox,
    /// Replaces the outbound queue of every destination. Its content is discarded.
    sink: Outbound,
}

impl<'a> Client<'a> {
    fn connect(state: &'a RwLock<ServerState>) -> Self {
        let mut out = Outbox::new();
        let connection = Connection::accept(&mut state.write(), None, &mut out, NOW);
        let sink = Outbound::new(state.read().router.options());
        let mut client = Self { state, connection, out, sink };
        client.feed("CONNECT {\"verbose\":false,\"pedantic\":false}\r\n");
        client
    }

    fn feed(&mut self, input: &str) {
        let (mut input, mut status) = (input.as_bytes(), InputStatus::Again);
        while status != InputStatus::Done {
            let Self { state, connection, out, .. } = self;
            let mut call = |access: Access<'_, ServerState>| {
                connection.handle_input(&mut input, access, out, NOW)
            };
            status = match status {
                InputStatus::Exclusive => call(Access::Exclusive(&mut state.write())),
                _ => call(Access::Shared(&state.read())),
            };
            self.discard_output();
        }
    }

    fn discard_output(&mut self) {
        while let Some(batch) = self.out.poll_batch() {
            self.sink.push(batch, self.out.pool());
            if let Some(mut write) = self.sink.start_write() {
                write.advance(self.sink.pending(), self.out.pool());
                self.sink.finish_write(write, WriteOutcome::Flushed, NOW);
            }
        }
    }
}

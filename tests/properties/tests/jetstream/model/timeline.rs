//! The states that a server has been in since it started, and those to which a crash may return it.
//!
//! The rules are the durability guarantees in docs/jetstream.md and docs/storage.md:
//!
//! - A change survives once a reply has confirmed or shown it, or once it is a second old.
//! - The changes to a stream, or to a consumer's progress, survive in order.
//! - A consumer is never ahead of its stream, and at most 2 ms behind unless the disk is slow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::consumer::Consumer;
use super::stream::Stream;
use super::{Output, Part, State};
use crate::reply::Reply;
use crate::request::{Name, Request, RequestId};

const SYNCED_WITHIN: Duration = Duration::from_secs(1);
const COMMITTED_WITHIN: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(crate) struct Timeline {
    now: Duration,
    /// The state after each change. The first is the state at the start, which is on disk.
    changes: Vec<Change>,
    /// For each part, the index of the last change that a reply has promised to be on disk.
    confirmed: BTreeMap<Part, usize>,
    /// The replies that have not arrived yet, each with the index of the change that caused it.
    owed: Vec<(RequestId, Reply, usize)>,
    /// The acks whose confirmation may or may not arrive.
    optional: BTreeSet<RequestId>,
}

#[derive(Debug)]
struct Change {
    at: Duration,
    state: State,
    confirms: Option<Part>,
}

impl Timeline {
    /// A server with an empty store.
    pub(crate) fn new() -> Self {
        Self::starting_with(State::default(), Duration::ZERO)
    }

    fn starting_with(state: State, now: Duration) -> Self {
        let changes = vec![Change { at: now, state, confirms: None }];
        Self {
            now,
            changes,
            confirmed: BTreeMap::new(),
            owed: Vec::new(),
            optional: BTreeSet::new(),
        }
    }

    fn state(&self) -> &State {
        &self.changes[self.changes.len() - 1].state
    }

    pub(crate) fn handle(&mut self, id: RequestId, request: &Request) {
        let (mut state, mut out) = (self.state().clone(), Output::default());
        state.handle(id, request, self.now, &mut out);
        self.record(state, out);
        self.work();
    }

    pub(crate) fn cancel_pulls(&mut self) {
        let mut state = self.state().clone();
        state.cancel_pulls();
        self.record(state, Output::default());
    }

    pub(crate) fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(next) =
            self.state().deadlines().filter(|&at| self.now < at && at <= end).min()
        {
            self.now = next;
            self.work();
        }
        self.now = end;
    }

    fn work(&mut self) {
        loop {
            let (mut state, mut out) = (self.state().clone(), Output::default());
            if !state.work(self.now, &mut out) {
                return;
            }
            self.record(state, out);
        }
    }

    fn record(&mut self, state: State, Output { replies, confirms, may_confirm }: Output) {
        self.optional.extend(may_confirm);
        if confirms.is_some() || state != *self.state() {
            self.changes.push(Change { at: self.now, state, confirms });
        }
        let index = self.changes.len() - 1;
        self.owed.extend(replies.into_iter().map(|(id, reply)| (id, reply, index)));
    }

    pub(crate) fn owed(&self) -> Vec<(RequestId, &Reply)> {
        self.owed.iter().map(|(id, reply, _)| (*id, reply)).collect()
    }

    /// Takes a reply that has arrived. False unless it is the next one that is owed to `request`.
    pub(crate) fn receive(&mut self, id: RequestId, request: &Request, reply: &Reply) -> bool {
        if self.optional.remove(&id) {
            return *reply == Reply::Done;
        }
        let next = self.owed.iter().position(|owed| owed.0 == id);
        let Some(next) = next.filter(|&next| self.owed[next].1 == *reply) else { return false };
        let (.., cause) = self.owed.remove(next);
        if reply.is_success() {
            // A reply shows what earlier requests did, so it confirms their changes too.
            let is_for_bucket = matches!(request, Request::Bucket(_));
            for (index, change) in self.changes[..=cause].iter().enumerate() {
                if let Some(part) =
                    change.confirms.filter(|&it| is_for_bucket == (it == Part::Bucket))
                {
                    let confirmed = self.confirmed.entry(part).or_default();
                    *confirmed = index.max(*confirmed);
                }
            }
        }
        true
    }

    /// The timelines that may follow a stop of any of `timelines`, which all have the same time.
    pub(crate) fn after(timelines: &[Self], stop: Stop) -> Vec<Self> {
        let states = timelines.iter().flat_map(|timeline| match stop {
            Stop::Shutdown => vec![timeline.state().clone()],
            Stop::Crash { disk_paused_for } => timeline.on_disk(timeline.now - disk_paused_for),
        });
        let now = timelines[0].now;
        let restart = |mut state: State| {
            state.stop();
            while state.work(now, &mut Output::default()) {}
            state
        };
        let distinct: BTreeSet<State> = states.map(restart).collect();
        distinct.into_iter().map(|state| Self::starting_with(state, now)).collect()
    }

    /// Every state that the disk may hold, if it has kept up until `paused`.
    fn on_disk(&self, paused: Duration) -> Vec<State> {
        let synced = self.last_change_before(paused, SYNCED_WITHIN);
        let oldest = |part| self.confirmed.get(&part).map_or(synced, |&index| index.max(synced));
        let for_stream = self.confirmed.keys().filter(|&&part| part != Part::Bucket);
        let oldest_stream = for_stream.map(|&part| oldest(part)).max().unwrap_or(synced);

        let mut streams = BTreeSet::new();
        for (index, change) in self.changes.iter().enumerate().skip(oldest_stream) {
            let committed = self.last_change_before(change.at.min(paused), COMMITTED_WITHIN);
            let mut versions = vec![change.state.stream.clone()];
            for &name in change.state.stream.iter().flat_map(|stream| stream.consumers.keys()) {
                let changes = &self.changes[oldest(Part::Consumer(name)).max(committed)..=index];
                let consumers = consumer_versions(changes, name);
                let pairs = versions.iter().flatten().flat_map(|stream| {
                    consumers
                        .iter()
                        .map(move |consumer| Some(with_consumer(stream, name, consumer)))
                });
                versions = pairs.collect();
            }
            streams.extend(versions);
        }
        let buckets: BTreeSet<_> =
            self.changes[oldest(Part::Bucket)..].iter().map(|it| &it.state.bucket).collect();
        let pairs = streams.iter().flat_map(|stream| {
            buckets.iter().map(|&bucket| State { stream: stream.clone(), bucket: bucket.clone() })
        });
        pairs.collect()
    }

    /// The index of the last change that was at least `age` old at `time`.
    fn last_change_before(&self, time: Duration, age: Duration) -> usize {
        self.changes.iter().rposition(|change| change.at + age <= time).unwrap_or(0)
    }
}

/// How a server stops.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Stop {
    Shutdown,
    Crash { disk_paused_for: Duration },
}

/// The states in `changes` of the consumer that the last of them calls `name`.
fn consumer_versions(changes: &[Change], name: Name) -> BTreeSet<&Consumer> {
    changes.iter().rev().map_while(|it| it.state.stream.as_ref()?.consumers.get(name)).collect()
}

fn with_consumer(stream: &Stream, name: Name, consumer: &Consumer) -> Stream {
    let (mut stream, mut consumer) = (stream.clone(), consumer.clone());
    consumer.forget_removed(&stream.messages);
    stream.consumers.insert(name, consumer);
    stream
}

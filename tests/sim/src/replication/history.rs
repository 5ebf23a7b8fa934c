//! The operations on the keys of a bucket, and the check that they are linearizable.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use porcupine_rs::{Model, Operation};

use super::ledger::{Id, Ledger};

/// What a client has learnt from one operation on a key. Revision 0 stands for no value.
#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    /// A write that was acknowledged, or that got no answer. Its revision is in the ledger if any
    /// client has seen it.
    Write { id: Id, expected: Option<u64> },
    /// A get, or a write that was refused with the key's revision.
    Read { revision: u64 },
}

#[derive(Default)]
pub(super) struct History {
    /// For each key, the events with their start, and their end if they were answered.
    keys: BTreeMap<usize, Vec<(Event, Duration, Option<Duration>)>>,
}

/// The model of one key, whose state is its revision. The ledger ties each revision to one value.
#[derive(Debug, Clone)]
struct Key;

#[derive(Debug, Clone)]
enum Step {
    Write { revision: u64, expected: Option<u64> },
    Read { revision: u64 },
}

impl Model for Key {
    type State = u64;
    type Op = Step;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(&state: &u64, step: &Step) -> (bool, u64) {
        match *step {
            Step::Write { revision, expected } => {
                (revision > state && expected.is_none_or(|it| it == state), revision)
            }
            Step::Read { revision } => (revision == state, state),
        }
    }
}

impl History {
    pub(super) fn add(&mut self, key: usize, event: Event, start: Duration, end: Option<Duration>) {
        self.keys.entry(key).or_default().push((event, start, end));
    }

    /// Fails with the history of a key that is not linearizable.
    pub(super) fn check(&self, ledger: &Ledger) -> Result<(), String> {
        for (key, events) in &self.keys {
            // An unanswered write whose value nobody saw is left out, with the refusals that it
            // caused. What remains of a linearizable history is linearizable.
            let has_unseen_write = events.iter().any(
                |(event, ..)| matches!(*event, Event::Write { id, .. } if ledger.seq(id).is_none()),
            );
            let operation = |&(event, start, end): &(Event, Duration, Option<Duration>)| {
                let op = match event {
                    Event::Write { id, expected } => {
                        Step::Write { revision: ledger.seq(id)?, expected }
                    }
                    Event::Read { revision: revision @ 1.. }
                        if has_unseen_write && !ledger.knows(revision) =>
                    {
                        return None;
                    }
                    Event::Read { revision } => Step::Read { revision },
                };
                let call_time = start.as_micros() as i64;
                let return_time = end.map_or(i64::MAX, |end| end.as_micros() as i64);
                Some(Operation::<Key> {
                    client_id: None,
                    call_time,
                    return_time,
                    op,
                    metadata: None,
                })
            };
            let operations: Vec<_> = events.iter().filter_map(operation).collect();
            if !porcupine_rs::check_operations(&operations) {
                let mut text = format!("key {key}, with times in µs");
                for Operation { call_time, return_time, op, .. } in operations {
                    let _ = write!(text, "\n{call_time} to {return_time}: {op:?}");
                }
                return Err(text);
            }
        }
        Ok(())
    }
}

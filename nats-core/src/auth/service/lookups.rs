//! A FIFO queue of the pending checks that run as jobs, with a limit on how many run at once.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::num::NonZeroUsize;
use core::time::Duration;

use super::job::Lane;
use super::{Job, JobId, Outcome, Task, Turn};
use crate::auth::authenticator::AuthRequestId;
use crate::types::{Level, Time};

/// How long a check may wait in the queue. By then its client has timed out.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Lookups {
    parallelism: NonZeroUsize,
    /// Whether one job completes all identical checks, so that many clients of one user cost one
    /// bcrypt hash.
    merges: bool,
    queued: VecDeque<Lookup>,
    /// Keyed by request number.
    running: BTreeMap<u64, Lookup>,
    jobs: Vec<Job>,
}

struct Lookup {
    asker: AuthRequestId,
    task: Task,
    deadline: Time,
}

impl Lookups {
    pub(super) fn new(parallelism: NonZeroUsize) -> Self {
        let (queued, running, jobs) = Default::default();
        Self { parallelism, merges: false, queued, running, jobs }
    }

    pub(super) fn merging(parallelism: NonZeroUsize) -> Self {
        Self { merges: true, ..Self::new(parallelism) }
    }

    pub(super) fn ask(&mut self, asker: AuthRequestId, task: Task, now: Time) {
        self.queued.push_back(Lookup { asker, task, deadline: now + PATIENCE });
    }

    /// Starts checks up to the limit, and fails those that have timed out. Returns the next
    /// deadline.
    pub(super) fn advance(&mut self, turn: &mut Turn<'_>) -> Option<Time> {
        loop {
            let Lookup { asker, deadline, .. } = *self.queued.front()?;
            if deadline <= turn.cx.now || !turn.auth.is_pending(asker, turn.cx.router) {
                self.queued.pop_front();
                turn.give_up(asker);
            } else if self.running.len() < self.parallelism.get() {
                let lookup = self.queued.pop_front()?;
                self.jobs
                    .push(Job { id: JobId(Lane::Lookup(asker.number)), task: lookup.task.clone() });
                self.running.insert(asker.number, lookup);
            } else {
                return Some(deadline);
            }
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop()
    }

    /// Completes the check with this request `number`. Does nothing if this queue did not start it.
    pub(super) fn handle_outcome(&mut self, number: u64, outcome: &Outcome, turn: &mut Turn<'_>) {
        let Some(done) = self.running.remove(&number) else {
            return;
        };
        done.conclude(outcome, turn);
        if !self.merges {
            return;
        }
        self.queued.retain(|other| {
            let is_same = other.task == done.task;
            if is_same {
                other.conclude(outcome, turn);
            }
            !is_same
        });
    }
}

impl Lookup {
    fn conclude(&self, outcome: &Outcome, turn: &mut Turn<'_>) {
        match (&self.task, outcome) {
            (Task::Compute(_), Outcome::Computed(computed)) => {
                turn.answer(self.asker, |login| login.note(computed.clone()));
            }
            (Task::FindUtcOffset(_), &Outcome::UtcOffset(offset)) => {
                turn.answer(self.asker, |login| login.utc_offset = Some(offset));
            }
            _ => {
                if let Outcome::Failed(why) = outcome {
                    turn.cx.out.log(
                        Level::Error,
                        alloc::format!("Cannot check a login: {}", why.escape_debug()),
                    );
                }
                turn.give_up(self.asker);
            }
        }
    }
}

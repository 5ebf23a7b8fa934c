//! A FIFO queue of the pending checks that run as jobs, with a limit on how many run at once.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::num::NonZeroUsize;
use core::time::Duration;

use super::job::JobKey;
use super::{Job, JobId, Outcome, StepContext, Task};
use crate::auth::authenticator::AuthRequestId;
use crate::types::{Level, Time};

/// How long a check may wait in the queue. By then its client has timed out.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct CheckQueue {
    parallelism: NonZeroUsize,
    /// Whether one job completes all identical checks, so that many clients of one user cost one
    /// bcrypt hash.
    deduplicates: bool,
    queued: VecDeque<QueuedCheck>,
    /// Keyed by request number.
    running: BTreeMap<u64, QueuedCheck>,
    jobs: Vec<Job>,
}

struct QueuedCheck {
    request_id: AuthRequestId,
    task: Task,
    deadline: Time,
}

impl CheckQueue {
    pub(super) fn new(parallelism: NonZeroUsize) -> Self {
        let (queued, running, jobs) = Default::default();
        Self { parallelism, deduplicates: false, queued, running, jobs }
    }

    pub(super) fn deduplicating(parallelism: NonZeroUsize) -> Self {
        Self { deduplicates: true, ..Self::new(parallelism) }
    }

    pub(super) fn push(&mut self, request_id: AuthRequestId, task: Task, now: Time) {
        self.queued.push_back(QueuedCheck { request_id, task, deadline: now + QUEUE_TIMEOUT });
    }

    /// Starts checks up to the limit, and fails those that have timed out. Returns the next
    /// deadline.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        loop {
            let QueuedCheck { request_id, deadline, .. } = *self.queued.front()?;
            if deadline <= step.cx.now || !step.auth.is_pending(request_id, step.cx.router) {
                self.queued.pop_front();
                step.fail_check(request_id);
            } else if self.running.len() < self.parallelism.get() {
                let check = self.queued.pop_front()?;
                self.jobs.push(Job {
                    id: JobId(JobKey::Check(request_id.number)),
                    task: check.task.clone(),
                });
                self.running.insert(request_id.number, check);
            } else {
                return Some(deadline);
            }
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop()
    }

    /// Completes the check with this request `number`. Does nothing if this queue did not start it.
    pub(super) fn handle_outcome(
        &mut self,
        number: u64,
        outcome: &Outcome,
        step: &mut StepContext<'_>,
    ) {
        let Some(done) = self.running.remove(&number) else {
            return;
        };
        done.complete(outcome, step);
        if !self.deduplicates {
            return;
        }
        self.queued.retain(|other| {
            let is_same = other.task == done.task;
            if is_same {
                other.complete(outcome, step);
            }
            !is_same
        });
    }
}

impl QueuedCheck {
    fn complete(&self, outcome: &Outcome, step: &mut StepContext<'_>) {
        match (&self.task, outcome) {
            (Task::Compute(_), Outcome::Computed(computed)) => {
                step.complete_check(self.request_id, |login| login.record_result(computed.clone()));
            }
            (Task::FindUtcOffset(_), &Outcome::UtcOffset(offset)) => {
                step.complete_check(self.request_id, |login| login.utc_offset = Some(offset));
            }
            _ => {
                if let Outcome::Failed(error) = outcome {
                    step.cx.out.log(
                        Level::Error,
                        alloc::format!("Cannot check a login: {}", error.escape_debug()),
                    );
                }
                step.fail_check(self.request_id);
            }
        }
    }
}

//! The work that time makes due: reclaiming space, and retrying a failing disk.

use core::mem;
use core::time::Duration;

use super::Store;
use super::checkpoint::CheckpointReason;
use super::fault::Recovery;
use super::file_jobs::SPARSE;
use super::limits::LIMITS;
use super::log_schedule::LogSchedule;
use super::stream::Stream;
use crate::types::Time;

/// How often dead bytes are counted, and a failing disk is retried.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Maintenance {
    /// Whether a removal may have left dead bytes in a segment since the last periodic check.
    pub(super) may_have_dead_bytes: bool,
    next_check: Option<Time>,
}

impl Maintenance {
    pub(super) fn new() -> Self {
        Self { may_have_dead_bytes: true, next_check: None }
    }

    /// Notes that messages have been removed from `stream`.
    pub(super) fn note_removals(&mut self, stream: &Stream, logs: &mut LogSchedule) {
        self.may_have_dead_bytes |= !stream.segments.is_empty();
        if stream.index_snapshot.is_some_and(|it| !it.is_useful_for(stream.index.messages())) {
            logs.request_checkpoint(CheckpointReason::Routine);
        }
    }
}

impl Store {
    /// Does a bounded part of the work that is due, which may make jobs due.
    pub(crate) fn maintain(&mut self, now: Time, budget: u64) {
        if self.maintenance.next_check.take_if(|due| *due <= now).is_some() {
            self.periodic_check();
        }
        if self.file_jobs.is_installing() {
            self.continue_installation(budget);
        }
        if self.needs_periodic_check() {
            self.maintenance.next_check.get_or_insert(now + CHECK_INTERVAL);
        }
    }

    /// When to call [`maintain`](Self::maintain).
    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let next_check = self.maintenance.next_check;
        let is_due =
            self.file_jobs.is_installing() || next_check.is_none() && self.needs_periodic_check();
        if is_due { Some(Time::UNIX_EPOCH) } else { next_check }
    }

    /// Syncs and runs a checkpoint, so that the next start is fast. Make no more changes, and run
    /// the jobs until there are none.
    pub(crate) fn close(&mut self) {
        self.sync();
        self.logs.requested = Some(CheckpointReason::Closing);
    }

    fn needs_periodic_check(&self) -> bool {
        self.fault.is_some()
            || self.maintenance.may_have_dead_bytes
            || self.logs.is_large()
            || self.logs.must_delay
            || self.file_jobs.must_delay
            || !self.cache.is_empty()
            || self.reads.has_errors()
    }

    fn periodic_check(&mut self) {
        self.expire_reads();
        self.end_fault_delay();
        (self.logs.must_delay, self.file_jobs.must_delay) = (false, false);
        if self.recovery() == Some(Recovery::Wait) {
            self.set_recovery(Recovery::Checkpoint);
        }
        let dead_bytes = || self.files.sparse(SPARSE).iter().map(|&(.., dead)| dead).sum::<u64>();
        let has_dead_bytes = self.maintenance.may_have_dead_bytes && dead_bytes() > LIMITS.log / 2;
        self.maintenance.may_have_dead_bytes = has_dead_bytes;
        let is_idle = !mem::take(&mut self.logs.is_busy);
        if self.fault.is_some() {
            return;
        }
        if is_idle && self.logs.is_large() {
            self.logs.request_checkpoint(CheckpointReason::Idle);
            self.shrink_commits();
        } else if has_dead_bytes || self.logs.is_filling_slowly() {
            self.logs.request_checkpoint(CheckpointReason::Routine);
        }
    }
}

//! Decides which job the files other than the log need next: a reload, a checkpoint or a deletion.
//! At most one of these runs at a time.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use super::checkpoint::{
    Checkpoint, CheckpointFailure, CheckpointReason, Checkpointed, Checkpointer,
};
use super::disk::FileKind;
use super::fault::Recovery;
use super::install::Installation;
use super::job::Work;
use super::limits::LIMITS;
use super::log::SealedLog;
use super::reload::{Reload, Reloaded};
use super::{DiskError, Event, FileName, Store};

/// The dead share in percent above which a file is rewritten, normally and on a failing disk.
pub(super) const SPARSE: u64 = 50;
pub(super) const SPARSE_WHEN_FULL: u64 = 25;

#[derive(Debug)]
enum Activity {
    Idle,
    /// A job works on the files, or seals the log.
    Running,
    Installing(Installation),
}

/// How much the next checkpoint on a failing disk attempts. After a failure, even the log alone may
/// be too much for the free space, so checkpoints start again from the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum LowSpaceWork {
    LogOnly,
    OneFile,
    /// As many sparse files as the reserve has room for.
    Files,
}

#[derive(Debug)]
pub(super) struct FileJobs {
    activity: Activity,
    /// `None` while a job has it.
    checkpointer: Option<Box<Checkpointer>>,
    pub(super) sealed: Option<SealedLog>,
    /// Unused files that have yet to be deleted.
    garbage: Vec<FileName>,
    low_space_work: LowSpaceWork,
    pub(super) has_reload_failed: bool,
    /// Whether a deletion or a reload must wait for the next periodic check, because one has just
    /// failed.
    pub(super) must_delay: bool,
}

impl FileJobs {
    pub(super) fn new(
        checkpointer: Checkpointer,
        sealed: Option<SealedLog>,
        garbage: Vec<FileName>,
    ) -> Self {
        Self {
            activity: Activity::Idle,
            checkpointer: Some(Box::new(checkpointer)),
            sealed,
            garbage,
            low_space_work: LowSpaceWork::Files,
            has_reload_failed: false,
            must_delay: false,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.activity, Activity::Idle)
    }

    pub(super) fn is_installing(&self) -> bool {
        matches!(self.activity, Activity::Installing(_))
    }

    pub(super) fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// Keeps other jobs from starting until it is known whether the log is sealed.
    pub(super) fn start_sealing(&mut self) {
        self.activity = Activity::Running;
    }

    pub(super) fn end_sealing(&mut self, sealed: Option<SealedLog>) {
        (self.activity, self.sealed) = (Activity::Idle, sealed);
    }
}

impl Store {
    pub(super) fn poll_file_job(&mut self) -> Option<Work> {
        if !self.file_jobs.is_idle() {
            return None;
        }
        let work =
            if self.undone.is_empty() { self.checkpoint_or_delete() } else { self.start_reload() };
        work.inspect(|_| self.file_jobs.activity = Activity::Running)
    }

    /// Applies a bounded part of the last checkpoint's outcome to the streams.
    pub(super) fn continue_installation(&mut self, budget: u64) {
        match mem::replace(&mut self.file_jobs.activity, Activity::Idle) {
            Activity::Installing(mut installation) => {
                let end = self.work + budget;
                while let Some(update) = installation.updates.pop_front_if(|_| self.work < end) {
                    self.install(update, &installation.new_files);
                }
                match installation.updates.is_empty() {
                    true => self.retry_unreadable(true),
                    false => self.file_jobs.activity = Activity::Installing(installation),
                }
            }
            other @ (Activity::Idle | Activity::Running) => self.file_jobs.activity = other,
        }
    }

    /// Makes the next checkpoint copy a damaged file, and move its readable messages to a new one.
    pub(super) fn rewrite_damaged(&mut self, number: u64) {
        self.files.damaged.insert(number);
        self.logs.request_checkpoint(CheckpointReason::Routine);
    }

    /// Whether another checkpoint is likely to free space on a full disk.
    pub(super) fn can_free_space(&self) -> bool {
        self.file_jobs.low_space_work != LowSpaceWork::LogOnly
            && !self.files.sparse(SPARSE_WHEN_FULL).is_empty()
    }

    /// Notes that a new log has replaced `file`, which therefore must not be deleted.
    pub(super) fn reuse_garbage(&mut self, file: FileName) {
        self.file_jobs.garbage.retain(|&garbage| garbage != file);
        self.end_erases(&[file]);
    }

    pub(super) fn handle_checkpoint(
        &mut self,
        checkpointer: Box<Checkpointer>,
        checkpoint: Checkpoint,
        result: Result<Box<Checkpointed>, CheckpointFailure>,
    ) {
        self.logs.catalog_size = checkpointer.catalog.len();
        let this = &mut self.file_jobs;
        (this.checkpointer, this.activity) = (Some(checkpointer), Activity::Idle);
        if checkpoint.reason == CheckpointReason::LowSpace {
            this.low_space_work = match (&result, this.low_space_work) {
                (Err(_), _) => LowSpaceWork::LogOnly,
                (Ok(_), LowSpaceWork::LogOnly) => LowSpaceWork::OneFile,
                (Ok(_), LowSpaceWork::OneFile | LowSpaceWork::Files) => LowSpaceWork::Files,
            };
            self.set_recovery(Recovery::Probe);
        }
        match result {
            Ok(outcome) => self.start_installation(&checkpoint, *outcome),
            Err(CheckpointFailure { error, mut garbage }) => {
                // A disk that has just refused to remove these files is not asked again at once.
                self.file_jobs.must_delay |= !garbage.is_empty();
                self.file_jobs.garbage.append(&mut garbage);
                self.fail(error);
            }
        }
        self.discard(checkpoint);
    }

    pub(super) fn handle_deletion(
        &mut self,
        mut files: Vec<FileName>,
        result: Result<(), DiskError>,
    ) {
        self.file_jobs.activity = Activity::Idle;
        if let Err(error) = result {
            self.file_jobs.garbage.append(&mut files);
            self.file_jobs.must_delay = true;
            return self.fail(error);
        }
        if self.recovery() == Some(Recovery::Wait) {
            self.set_recovery(Recovery::Checkpoint);
        }
        self.end_erases(&files);
    }

    pub(super) fn handle_reload(&mut self, result: Result<Reloaded, DiskError>) {
        let this = &mut self.file_jobs;
        (this.activity, this.has_reload_failed) = (Activity::Idle, result.is_err());
        match result {
            Ok(reloaded) => self.finish_reload(reloaded),
            Err(error) => {
                this.must_delay = true;
                self.events.extend(self.undone.keys().copied().map(Event::Ready));
                self.fail(error);
            }
        }
    }

    fn start_reload(&mut self) -> Option<Work> {
        let this = &self.file_jobs;
        let active = self.logs.contents().filter(|_| !this.must_delay)?;
        let logs = this.sealed.iter().map(|sealed| &sealed.contents).chain([active]);
        let catalog = this.checkpointer.as_ref()?.catalog.clone();
        let (logs, groups) = (logs.cloned().collect(), self.undone.clone());
        Some(Work::Reload(Reload { catalog, logs, groups, is_member: self.synced_promises() > 0 }))
    }

    fn checkpoint_or_delete(&mut self) -> Option<Work> {
        let may_checkpoint = match self.recovery() {
            None => true,
            Some(Recovery::Checkpoint) => self.logs.has_released_reserve(),
            Some(Recovery::Probe | Recovery::Probing | Recovery::Wait) => false,
        };
        let this = &mut self.file_jobs;
        let is_checkpoint_due = may_checkpoint && this.sealed.is_some();
        let numbers = self.files.take_deletable().into_iter();
        this.garbage.extend(numbers.map(|number| FileKind::Segment.file(number)));
        // A checkpoint goes first, or steady deletions could delay it without end. On a failing
        // disk it needs their space.
        if this.has_garbage() && !this.must_delay && (!is_checkpoint_due || self.fault.is_some()) {
            return Some(Work::Delete(mem::take(&mut this.garbage)));
        }
        is_checkpoint_due.then(|| self.start_checkpoint())?
    }

    fn start_checkpoint(&mut self) -> Option<Work> {
        let this = &mut self.file_jobs;
        let log = this.sealed.clone()?;
        let reason = if self.fault.is_some() { CheckpointReason::LowSpace } else { log.reason };
        let sparse = match (reason, this.low_space_work) {
            (CheckpointReason::Routine | CheckpointReason::Idle, _) => {
                self.files.cheapest_to_rewrite(SPARSE, 2 * LIMITS.log)
            }
            (CheckpointReason::LowSpace, LowSpaceWork::Files) => {
                self.files.cheapest_to_rewrite(SPARSE_WHEN_FULL, LIMITS.segment / 2)
            }
            (CheckpointReason::LowSpace, LowSpaceWork::OneFile) => {
                self.files.cheapest_to_rewrite(SPARSE_WHEN_FULL, 0)
            }
            (CheckpointReason::LowSpace, LowSpaceWork::LogOnly)
            | (CheckpointReason::Closing, _) => BTreeSet::new(),
        };
        let rewrite = &self.files.damaged | &sparse;
        let mut indexes = BTreeMap::new();
        if reason == CheckpointReason::Closing {
            let is_ahead =
                |id| self.replicas.ahead.contains_key(&id) || self.undone.contains_key(&id);
            let with_files = self.streams.iter_mut().filter(|&(&id, ref stream)| {
                stream.is_on_disk() && !is_ahead(stream.owner.unwrap_or(id))
            });
            indexes.extend(with_files.map(|(&id, stream)| (id, stream.index.share().0.clone())));
        }
        // The checkpoint replaces any draft that is left.
        this.garbage.retain(|file| file.kind != FileKind::Draft);
        let checkpoint = Checkpoint { reason, log, files: self.files.numbers(), rewrite, indexes };
        Some(Work::Checkpoint(this.checkpointer.take()?, Box::new(checkpoint)))
    }

    fn start_installation(&mut self, checkpoint: &Checkpoint, outcome: Checkpointed) {
        let Checkpointed { updates, new_files, rewritten, damaged_files, mut garbage, reuses_log } =
            outcome;
        let (this, log) = (&mut self.file_jobs, &checkpoint.log);
        self.logs.standby =
            Some(log.capacity).filter(|&len| reuses_log && len <= 2 * self.logs.limit());
        this.garbage.append(&mut garbage);
        this.garbage.extend(self.logs.standby.is_none().then_some(log.file));
        let rewritten = rewritten.into_iter().filter(|&number| self.files.contains(number));
        let rewritten = rewritten.map(|number| FileKind::Segment.file(number));
        self.erasing.save(rewritten.chain(this.garbage.iter().copied()));

        new_files.iter().for_each(|(&number, &bytes)| self.files.insert(number, bytes, bytes));
        this.activity = Activity::Installing(Installation { updates: updates.into(), new_files });
        this.sealed = None;
        checkpoint.rewrite.iter().for_each(|&number| self.files.end_damage(number));
        damaged_files.into_iter().for_each(|number| self.rewrite_damaged(number));
        self.maintenance.may_have_dead_bytes = true;
        // An erase that was undone leaves no file to wait for.
        self.end_erases(&[]);
        // A larger catalog raises the log's limit.
        self.end_congestion();
    }
}

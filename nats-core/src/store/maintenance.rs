//! Decides which job the log and the other files need next, and handles disk errors.
//!
//! At most one job writes the log, and at most one works on the other files: a checkpoint, a
//! deletion or a reload.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::checkpoint::{Checkpoint, CheckpointReason, Checkpointed, Checkpointer};
use super::disk::FileKind;
use super::install::Installation;
use super::job::Work;
use super::limits::LIMITS;
use super::log::{SealedLog, other_file};
use super::log_writer::{LogWrite, LogWriter, LogWritten, Space};
use super::reload::{Reload, Reloaded};
use super::stream::Stream;
use super::{Disk, DiskError, Event, FileName, Flush, Store, StreamId};
use crate::types::{Level, Time};

/// How often dead bytes are counted, and a failing disk is retried.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The dead share in percent above which a file is rewritten, normally and on a failing disk.
const SPARSE: u64 = 50;
const SPARSE_WHEN_FULL: u64 = 25;

/// While there is a fault, new messages are refused. Other changes are still attempted, since they
/// may free space.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) error: DiskError,
    /// Whether a change has been refused or undone because of the fault.
    pub(super) has_refused: bool,
    recovery: Recovery,
}

/// The next attempt to end a fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Recovery {
    /// Give up the reserve, and use its space to empty the log and to rewrite one sparse file.
    Checkpoint,
    /// Take the reserve again. If that succeeds, the fault has ended.
    Probe,
    /// Wait for the next periodic check.
    Wait,
}

/// The streams whose erased messages may still be in a file.
#[derive(Debug, Default)]
struct Erasing {
    /// The erase is in the log that takes commits.
    logged: BTreeSet<StreamId>,
    /// The erase is in the sealed log.
    sealed: BTreeSet<StreamId>,
    /// A checkpoint has saved the erase, and `files` have yet to be deleted.
    saved: BTreeSet<StreamId>,
    files: BTreeSet<u64>,
}

#[derive(Debug)]
pub(super) struct Maintenance {
    /// `None` while a job has it, as with `checkpointer`.
    writer: Option<Box<LogWriter>>,
    checkpointer: Option<Box<Checkpointer>>,
    /// Whether a job is deleting or reloading, which excludes a checkpoint.
    is_file_job_running: bool,
    sealed: Option<SealedLog>,
    installation: Option<Installation>,
    /// The length of the log file that is not in use, if the file can be reused.
    standby: Option<u64>,
    /// Whether that file may hold an erased message, or be larger than is needed.
    pub(super) must_replace_standby: bool,
    /// A checkpoint to run regardless of the length of the log.
    requested: Option<CheckpointReason>,
    /// The reason of the checkpoint for which the log was last sealed.
    reason: CheckpointReason,
    has_checkpoint_failed: bool,
    pub(super) has_reload_failed: bool,
    /// Whether the commit in progress is a [`Recovery::Probe`].
    is_probing: bool,
    /// Whether a commit that nothing waits for, a deletion or a reload must wait for the next
    /// periodic check, because one has just failed.
    must_delay_commit: bool,
    must_delay_file_job: bool,
    pub(super) fault: Option<Fault>,
    /// Unused files that have yet to be deleted.
    garbage: Vec<FileName>,
    erasing: Erasing,
    catalog_size: u64,
    /// The number of times that a log was sealed, and the log's lengths as of the last commit.
    pub(super) log_number: u64,
    log_len: u64,
    log_capacity: u64,
    pub(super) has_unsynced_commit: bool,
    /// Whether anything was committed since the last periodic check.
    is_busy: bool,
    /// Whether a removal may have left dead bytes in a segment since the last periodic check.
    pub(super) may_have_dead_bytes: bool,
    next_check: Option<Time>,
}

impl Maintenance {
    pub(super) fn new(
        writer: LogWriter,
        checkpointer: Checkpointer,
        sealed: Option<SealedLog>,
        garbage: Vec<FileName>,
    ) -> Self {
        Self {
            catalog_size: checkpointer.catalog.len(),
            log_len: writer.log.len,
            log_capacity: writer.log.capacity,
            writer: Some(Box::new(writer)),
            checkpointer: Some(Box::new(checkpointer)),
            is_file_job_running: false,
            sealed,
            installation: None,
            standby: None,
            must_replace_standby: false,
            requested: None,
            reason: CheckpointReason::Routine,
            has_checkpoint_failed: false,
            has_reload_failed: false,
            is_probing: false,
            must_delay_commit: false,
            must_delay_file_job: false,
            fault: None,
            garbage,
            erasing: Erasing::default(),
            log_number: 0,

            has_unsynced_commit: false,
            is_busy: false,
            may_have_dead_bytes: true,
            next_check: None,
        }
    }

    /// Makes the commits that were found at the start durable, before anything shows them.
    pub(super) fn repair_log(&mut self, disk: &dyn Disk) {
        let repaired = self.writer.as_mut().map_or(Ok(()), |writer| writer.log.apply_repair(disk));
        self.must_delay_file_job = repaired.is_err();
        self.fault = repaired.err().map(Fault::new);
    }

    pub(super) fn request_checkpoint(&mut self, reason: CheckpointReason) {
        self.requested.get_or_insert(reason);
    }

    pub(super) fn record_erase(&mut self, id: StreamId) {
        self.erasing.logged.insert(id);
        self.must_replace_standby = true;
        self.request_checkpoint(CheckpointReason::Routine);
    }

    /// Notes that messages of `stream` have been removed.
    pub(super) fn record_removals(&mut self, stream: &Stream) {
        self.may_have_dead_bytes |= !stream.segments.is_empty();
        if stream.index_snapshot.is_some_and(|it| !it.is_useful_for(stream.index.messages())) {
            self.request_checkpoint(CheckpointReason::Routine);
        }
    }

    /// The log length at which a checkpoint is due. It grows with the catalog, so that checkpoints
    /// stay a small share of the work.
    fn log_limit(&self) -> u64 {
        LIMITS.log.max(4 * self.catalog_size)
    }

    /// On a failing disk, the log must stay within the space that the reserve has set aside.
    fn low_space_log_limit(&self) -> u64 {
        (4 * LIMITS.spare_log).max(self.catalog_size)
    }

    fn is_log_large(&self) -> bool {
        let capacity = self.log_capacity.max(self.standby.unwrap_or(0));
        capacity > (self.log_limit() / 8).max(8 * LIMITS.spare_log)
    }

    fn are_files_idle(&self) -> bool {
        self.checkpointer.is_some() && !self.is_file_job_running && self.installation.is_none()
    }

    fn recovery(&self) -> Option<Recovery> {
        self.fault.as_ref().map(|fault| fault.recovery)
    }

    fn set_recovery(&mut self, recovery: Recovery) {
        self.fault.iter_mut().for_each(|fault| fault.recovery = recovery);
    }
}

impl Fault {
    fn new(error: DiskError) -> Self {
        Self { error, has_refused: false, recovery: Recovery::Checkpoint }
    }
}

impl Store {
    /// Does a bounded part of the work that is due, which may make jobs due.
    pub(crate) fn maintain(&mut self, now: Time, budget: u64) {
        self.lazy.advance(now);
        if self.maintenance.next_check.take_if(|due| *due <= now).is_some() {
            self.periodic_check();
        }
        if let Some(mut installation) = self.maintenance.installation.take() {
            let end = self.work + budget;
            while let Some(update) = installation.updates.pop_front_if(|_| self.work < end) {
                self.install(update, &installation.new_files);
            }
            match installation.updates.is_empty() {
                true => self.retry_unreadable(true),
                false => self.maintenance.installation = Some(installation),
            }
        }
        if self.needs_periodic_check() {
            self.maintenance.next_check.get_or_insert(now + CHECK_INTERVAL);
        }
    }

    /// When to call [`maintain`](Self::maintain).
    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let Maintenance { installation, next_check, .. } = &self.maintenance;
        let is_due = installation.is_some() || next_check.is_none() && self.needs_periodic_check();
        let commit_due = self.lazy.poll_timeout().filter(|_| !self.gathering.is_empty());
        if is_due {
            Some(Time::UNIX_EPOCH)
        } else {
            next_check.iter().copied().chain(commit_due).min()
        }
    }

    /// Syncs and runs a checkpoint, so that the next start is fast. Make no more changes, and run
    /// the jobs until there are none.
    pub(crate) fn close(&mut self) {
        self.sync();
        self.maintenance.requested = Some(CheckpointReason::Closing);
    }

    /// The disk error for which file streams currently refuse new messages, if any.
    #[inline]
    pub(crate) fn fault(&self) -> Option<&DiskError> {
        self.maintenance.fault.as_ref().map(|fault| &fault.error)
    }

    /// Whether the current fault has caused a change to be refused or undone.
    pub(crate) fn has_refused(&self) -> bool {
        self.maintenance.fault.as_ref().is_some_and(|fault| fault.has_refused)
    }

    /// Whether a file may still hold a message that was erased from a stream. The stream is
    /// [ready](Event::Ready) when that changes. On a failing disk the erase goes on, but nothing
    /// waits for it.
    pub(crate) fn is_erasing(&self, id: StreamId) -> bool {
        let Erasing { logged, sealed, saved, .. } = &self.maintenance.erasing;
        self.fault().is_none() && [logged, sealed, saved].iter().any(|ids| ids.contains(&id))
    }

    /// Whether the log has grown well past its limit while a checkpoint is still running.
    #[inline]
    pub(super) fn is_checkpoint_late(&self) -> bool {
        self.maintenance.log_len >= 2 * self.maintenance.log_limit() && self.fault().is_none()
    }

    /// Whether a stream must wait for a late checkpoint, because it has used its share of the log.
    pub(super) fn has_filled_log(&self, id: StreamId) -> bool {
        let (this, limit) = (&self.maintenance, self.maintenance.log_limit());
        let share = if this.log_len < 3 * limit { limit / 64 } else { limit / 2048 };
        let logged = self.streams.get(&id).map(|stream| stream.logged);
        self.is_checkpoint_late()
            && logged.is_some_and(|(number, bytes)| number == this.log_number && bytes > share)
    }

    /// Makes the next checkpoint copy a damaged file, and move its readable messages to a new one.
    pub(super) fn rewrite_damaged(&mut self, number: u64) {
        self.files.damaged.insert(number);
        self.maintenance.request_checkpoint(CheckpointReason::Routine);
    }

    pub(super) fn poll_commit(&mut self) -> Option<Work> {
        self.maintenance.writer.as_ref()?;
        let switch = self.choose_checkpoint();
        let space = self.choose_space(switch);
        let this = &mut self.maintenance;
        let writer = this.writer.as_ref()?;
        let must_sync = switch.is_some() || self.files.awaits_sync();
        let has_work = must_sync
            || self.gathering.flush.is_some()
            || !self.gathering.is_empty() && self.lazy.is_due()
            || match space {
                Space::Reserve(extra) if this.fault.is_none() => {
                    this.sealed.is_none() && !writer.is_reserved(extra)
                }
                Space::Reserve(_) => true,
                Space::Release => writer.has_reserve(),
                Space::Unchanged => false,
            };
        if !has_work || this.must_delay_commit && self.gathering.flush.is_none() {
            return None;
        }
        let writer = this.writer.take()?;
        self.lazy.start_commit();
        this.is_probing = this.fault.is_some() && matches!(space, Space::Reserve(_));
        let flush = match must_sync || this.is_probing {
            true => Flush::Sync,
            false => self.gathering.flush.unwrap_or(Flush::Write),
        };
        this.has_unsynced_commit =
            flush == Flush::Write && (this.has_unsynced_commit || !self.gathering.is_empty());
        let (frames, has_appends) = self.start_commit();
        let this = &mut self.maintenance;
        this.is_busy |= !frames.is_empty();
        let switch = switch.map(|reason| {
            let is_reusable = reason == CheckpointReason::Routine && !this.must_replace_standby;
            (this.reason, this.requested, this.must_replace_standby) = (reason, None, false);
            this.erasing.sealed.append(&mut this.erasing.logged);
            this.garbage.retain(|&file| file != other_file(writer.log.file));
            // No other job may start on the files before the sealed log is known.
            this.is_file_job_running = true;
            this.log_number += 1;
            this.standby.take().filter(|_| is_reusable)
        });
        Some(Work::Commit(writer, LogWrite { frames, flush, has_appends, space, switch }))
    }

    /// The checkpoint to seal the log for, if one is due and can start.
    fn choose_checkpoint(&mut self) -> Option<CheckpointReason> {
        let this = &mut self.maintenance;
        if this.sealed.is_some() || !this.are_files_idle() || !self.undone.is_empty() {
            return None;
        }
        let is_full = this.log_len >= this.log_limit();
        match this.recovery() {
            None => this.requested.or(is_full.then_some(CheckpointReason::Routine)),
            // The files that the last checkpoint has replaced must be deleted first.
            Some(_) if !this.garbage.is_empty() || self.files.awaits_deletion() => None,
            Some(Recovery::Probe | Recovery::Wait) if this.log_len < this.low_space_log_limit() => {
                None
            }
            Some(_) => {
                let has_work = this.writer.as_ref()?.log.has_commands
                    || this.requested.is_some()
                    || !self.files.sparse(SPARSE_WHEN_FULL).is_empty();
                this.set_recovery(if has_work { Recovery::Checkpoint } else { Recovery::Probe });
                has_work.then_some(CheckpointReason::LowSpace)
            }
        }
    }

    fn choose_space(&self, switch: Option<CheckpointReason>) -> Space {
        let this = &self.maintenance;
        // Room for the drafts of two catalogs, for the log of a failing disk, and for the live part
        // of one file. Rounded up, so that the reserve seldom has to change.
        let extra = 3 * this.catalog_size + 2 * this.low_space_log_limit();
        let extra = extra + self.files.written.min(LIMITS.segment);
        let reserve = Space::Reserve(extra.next_multiple_of(LIMITS.spare_log));
        let is_idle = this.are_files_idle() && !self.files.has_empty_files();
        match this.recovery() {
            // The reserve keeps its size for the sealed log.
            None if switch.is_some() => Space::Unchanged,
            None => match (reserve, &this.sealed) {
                (Space::Reserve(extra), Some(sealed)) => Space::Reserve(extra.max(sealed.capacity)),
                _ => reserve,
            },
            Some(Recovery::Checkpoint) if switch.is_some() || this.sealed.is_some() => {
                Space::Release
            }
            Some(Recovery::Probe) if is_idle => reserve,
            Some(_) => Space::Unchanged,
        }
    }

    pub(super) fn handle_commit(&mut self, writer: Box<LogWriter>, written: LogWritten) {
        let LogWritten { commit, space, sealed, was_switch, buffer } = written;
        let this = &mut self.maintenance;
        this.log_len = writer.log.len;
        this.log_capacity = writer.log.capacity;
        this.has_unsynced_commit = writer.log.has_unsynced_commit();
        (this.writer, this.must_delay_commit) = (Some(writer), commit.is_err());
        if was_switch {
            this.is_file_job_running = false;
            if sealed.is_none() {
                this.erasing.logged.append(&mut this.erasing.sealed);
                this.request_checkpoint(CheckpointReason::Routine);
                this.set_recovery(Recovery::Probe);
            }
            this.sealed = sealed;
        }
        let was_probe = mem::take(&mut this.is_probing);
        if was_probe {
            this.set_recovery(Recovery::Wait);
        }
        match commit.clone().and(space) {
            Err(error) => self.fail(error),
            Ok(()) if was_probe && this.sealed.is_none() && self.undone.is_empty() => {
                this.fault = None;
                self.report(Level::Info, "the disk works again");
            }
            Ok(()) => {}
        }
        if let (Err(_), Some(fault)) = (&commit, &mut self.maintenance.fault) {
            fault.has_refused |= self.writing.flush.is_some();
        }
        self.end_commit(commit, buffer);
    }

    pub(super) fn poll_file_job(&mut self) -> Option<Work> {
        let this = &mut self.maintenance;
        if !this.are_files_idle() {
            return None;
        }
        if !self.undone.is_empty() {
            let active = &this.writer.as_ref().filter(|_| !this.must_delay_file_job)?.log.contents;
            let logs = this.sealed.iter().map(|sealed| &sealed.contents).chain([active]);
            let catalog = this.checkpointer.as_ref()?.catalog.clone();
            let reload =
                Reload { catalog, logs: logs.cloned().collect(), groups: self.undone.clone() };
            this.is_file_job_running = true;
            return Some(Work::Reload(reload));
        }
        let numbers = self.files.take_deletable().into_iter();
        this.garbage.extend(numbers.map(|number| FileKind::Segment.file(number)));
        let is_checkpoint_due = this.sealed.is_some()
            && match this.recovery() {
                None => true,
                Some(Recovery::Checkpoint) => {
                    this.writer.as_ref().is_some_and(|it| !it.has_reserve())
                }
                Some(Recovery::Probe | Recovery::Wait) => false,
            };
        // A checkpoint goes first, or steady deletions could delay it without end. On a failing
        // disk it needs their space.
        let may_delete = !this.must_delay_file_job && (!is_checkpoint_due || this.fault.is_some());
        if !this.garbage.is_empty() && may_delete {
            this.is_file_job_running = true;
            return Some(Work::Delete(mem::take(&mut this.garbage)));
        }
        is_checkpoint_due.then(|| self.start_checkpoint())?
    }

    fn start_checkpoint(&mut self) -> Option<Work> {
        let this = &mut self.maintenance;
        let reason = if this.fault.is_some() { CheckpointReason::LowSpace } else { this.reason };
        let (sparse, mut budget) = match reason {
            CheckpointReason::Routine | CheckpointReason::Idle => {
                (self.files.sparse(SPARSE), 2 * LIMITS.log)
            }
            // If the last checkpoint failed, the log alone may be too much for the free space.
            CheckpointReason::LowSpace if !this.has_checkpoint_failed => {
                (self.files.sparse(SPARSE_WHEN_FULL), 1)
            }
            CheckpointReason::LowSpace | CheckpointReason::Closing => (Vec::new(), 0),
        };
        let mut rewrite = self.files.damaged.clone();
        for (number, live, _) in sparse {
            rewrite.extend((budget > 0).then_some(number));
            budget = budget.saturating_sub(live);
        }
        let mut indexes = BTreeMap::new();
        if reason == CheckpointReason::Closing {
            let with_files = self.streams.iter_mut().filter(|(_, stream)| stream.is_on_disk());
            indexes.extend(with_files.map(|(&id, stream)| (id, stream.index.share().0.clone())));
        }
        let (log, files) = (this.sealed.clone()?, self.files.numbers());
        // The checkpoint replaces any draft that is left.
        this.garbage.retain(|file| file.kind != FileKind::Draft);
        let checkpoint = Box::new(Checkpoint { reason, log, files, rewrite, indexes });
        Some(Work::Checkpoint(this.checkpointer.take()?, checkpoint))
    }

    pub(super) fn handle_checkpoint(
        &mut self,
        checkpointer: Box<Checkpointer>,
        checkpoint: Checkpoint,
        result: Result<Box<Checkpointed>, DiskError>,
    ) {
        let this = &mut self.maintenance;
        this.catalog_size = checkpointer.catalog.len();
        (this.checkpointer, this.has_checkpoint_failed) = (Some(checkpointer), result.is_err());
        let was_recovery = checkpoint.reason == CheckpointReason::LowSpace;
        let outcome = match result {
            Ok(outcome) => outcome,
            Err(error) => {
                if was_recovery {
                    this.set_recovery(Recovery::Probe);
                }
                return self.fail(error);
            }
        };
        let Checkpointed {
            updates,
            new_files,
            mut erased_files,
            damaged_files,
            mut garbage,
            reusable_log,
        } = *outcome;
        this.garbage.append(&mut garbage);
        this.erasing.saved.append(&mut this.erasing.sealed);
        this.erasing.files.append(&mut erased_files);
        this.standby = reusable_log.filter(|&len| len <= 2 * this.log_limit());
        this.may_have_dead_bytes = true;
        let sparse = self.files.sparse(SPARSE_WHEN_FULL);
        if was_recovery && sparse.iter().all(|(number, ..)| checkpoint.rewrite.contains(number)) {
            this.set_recovery(Recovery::Probe);
        }
        new_files.iter().for_each(|(&number, &bytes)| self.files.insert(number, bytes, bytes));
        this.installation = Some(Installation { updates: updates.into(), new_files });
        checkpoint.rewrite.iter().for_each(|&number| self.files.end_damage(number));
        let sealed = this.sealed.take();
        self.discard((sealed, checkpoint));
        damaged_files.into_iter().for_each(|number| self.rewrite_damaged(number));
    }

    pub(super) fn handle_deletion(
        &mut self,
        mut files: Vec<FileName>,
        result: Result<(), DiskError>,
    ) {
        let this = &mut self.maintenance;
        this.is_file_job_running = false;
        if let Err(error) = result {
            this.garbage.append(&mut files);
            this.must_delay_file_job = true;
            return self.fail(error);
        }
        if this.recovery() == Some(Recovery::Wait) {
            this.set_recovery(Recovery::Checkpoint);
        }
        let Erasing { saved, files, .. } = &mut this.erasing;
        files.retain(|&number| self.files.contains(number));
        if files.is_empty() && this.garbage.is_empty() {
            self.events.extend(mem::take(saved).into_iter().map(Event::Ready));
        }
    }

    pub(super) fn handle_reload(&mut self, result: Result<Reloaded, DiskError>) {
        let this = &mut self.maintenance;
        (this.is_file_job_running, this.has_reload_failed) = (false, result.is_err());
        match result {
            Ok(reloaded) => self.finish_reload(reloaded),
            Err(error) => {
                this.must_delay_file_job = true;
                self.events.extend(self.undone.keys().copied().map(Event::Ready));
                self.fail(error);
            }
        }
    }

    fn needs_periodic_check(&self) -> bool {
        let this = &self.maintenance;
        this.fault.is_some()
            || this.may_have_dead_bytes
            || this.is_log_large()
            || this.must_delay_commit
            || this.must_delay_file_job
            || !self.cache.is_empty()
    }

    fn periodic_check(&mut self) {
        self.expire_reads();
        let this = &mut self.maintenance;
        (this.must_delay_commit, this.must_delay_file_job) = (false, false);
        // A long series of checkpoints is interrupted, in case the operator has freed space.
        match this.recovery() {
            Some(Recovery::Wait) => this.set_recovery(Recovery::Checkpoint),
            Some(Recovery::Checkpoint) if this.sealed.is_none() => {
                this.set_recovery(Recovery::Probe)
            }
            Some(Recovery::Checkpoint | Recovery::Probe) | None => {}
        }
        let dead_bytes = || self.files.sparse(SPARSE).iter().map(|&(.., dead)| dead).sum::<u64>();
        this.may_have_dead_bytes = this.may_have_dead_bytes && dead_bytes() > LIMITS.log / 2;
        let is_idle = !mem::take(&mut this.is_busy);
        if this.fault.is_some() {
            return;
        }
        if is_idle && this.is_log_large() {
            this.request_checkpoint(CheckpointReason::Idle);
            self.shrink_commits();
        } else if this.may_have_dead_bytes {
            this.request_checkpoint(CheckpointReason::Routine);
        }
    }

    fn fail(&mut self, error: DiskError) {
        if self.maintenance.fault.is_none() {
            self.maintenance.fault = Some(Fault::new(error));
            self.report_fault();
            let Erasing { logged, sealed, saved, .. } = &self.maintenance.erasing;
            self.events
                .extend([logged, sealed, saved].into_iter().flatten().copied().map(Event::Ready));
            self.end_congestion();
            self.retry_unreadable(false);
        }
    }

    pub(super) fn report_fault(&mut self) {
        if let Some(error) = self.fault() {
            self.report(Level::Error, format!("new messages are refused: {error}"));
        }
    }
}

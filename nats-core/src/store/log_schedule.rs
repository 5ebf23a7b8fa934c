//! Decides when the log is written and sealed, and how large the reserve is. At most one job writes
//! the log.

use alloc::boxed::Box;

use super::checkpoint::CheckpointReason;
use super::fault::Recovery;
use super::file_jobs::SPARSE_WHEN_FULL;
use super::job::Work;
use super::limits::LIMITS;
use super::log::Contents;
use super::log_writer::{LogWrite, LogWriter, LogWritten, Space, Switch, Switched};
use super::{Flush, Store, StreamId};

#[derive(Debug)]
pub(super) struct LogSchedule {
    /// `None` while a job has it.
    writer: Option<Box<LogWriter>>,
    /// The number of times that a log was sealed.
    pub(super) number: u64,
    /// The log's lengths as of the last commit.
    len: u64,
    capacity: u64,
    /// The log's length at the last call of `is_filling_slowly`.
    checked_len: u64,
    pub(super) has_unsynced_commit: bool,
    /// The length of the log file that is not in use, if the file can be reused.
    pub(super) standby: Option<u64>,
    /// Whether that file may hold an erased message.
    pub(super) must_replace_standby: bool,
    /// A checkpoint to run regardless of the length of the log.
    pub(super) requested: Option<CheckpointReason>,
    pub(super) catalog_size: u64,
    /// Whether a commit that nothing waits for must wait for the next periodic check, because one
    /// has just failed.
    pub(super) must_delay: bool,
    /// Whether a commit that nothing waits for is put off. See [`Store::defer_writes`].
    defers_writes: bool,
    /// Whether anything was committed since the last periodic check.
    pub(super) is_busy: bool,
}

impl LogSchedule {
    pub(super) fn new(writer: LogWriter, catalog_size: u64) -> Self {
        Self {
            number: 0,
            len: writer.log.len,
            capacity: writer.log.capacity,
            writer: Some(Box::new(writer)),
            checked_len: 0,
            has_unsynced_commit: false,
            standby: None,
            must_replace_standby: false,
            requested: None,
            catalog_size,
            must_delay: false,
            defers_writes: false,
            is_busy: false,
        }
    }

    pub(super) fn request_checkpoint(&mut self, reason: CheckpointReason) {
        self.requested.get_or_insert(reason);
    }

    /// Whether no job is writing the log.
    pub(super) fn is_idle(&self) -> bool {
        self.writer.is_some()
    }

    /// The commits in the log, unless a job is writing it.
    pub(super) fn contents(&self) -> Option<&Contents> {
        self.writer.as_ref().map(|writer| &writer.log.contents)
    }

    /// Whether the reserve is known to have been removed.
    pub(super) fn has_released_reserve(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| !writer.has_reserve())
    }

    /// The log length at which a checkpoint is due. It grows with the catalog, so that checkpoints
    /// stay a small share of the work.
    pub(super) fn limit(&self) -> u64 {
        LIMITS.log.max(4 * self.catalog_size)
    }

    /// Whether a log file is worth shrinking once the store is idle.
    pub(super) fn is_large(&self) -> bool {
        let capacity = self.capacity.max(self.standby.unwrap_or(0));
        capacity > (self.limit() / 8).max(8 * LIMITS.spare_log)
    }

    /// Whether the log is worth a checkpoint, and has grown little since the last call. A light
    /// load then does not keep a whole log in memory and on disk.
    pub(super) fn is_filling_slowly(&mut self) -> bool {
        let growth = self.len.checked_sub(core::mem::replace(&mut self.checked_len, self.len));
        self.len >= (LIMITS.log / 8).max(4 * self.catalog_size)
            && growth.is_some_and(|growth| growth < LIMITS.log / 32)
    }

    /// On a failing disk, the log must stay within the space that the reserve has set aside.
    fn low_space_limit(&self) -> u64 {
        (4 * LIMITS.spare_log).max(self.catalog_size)
    }
}

impl Store {
    /// Whether the log has grown well past its limit while a checkpoint is still running.
    #[inline]
    pub(super) fn is_checkpoint_late(&self) -> bool {
        self.logs.len >= 2 * self.logs.limit() && self.fault.is_none()
    }

    /// Whether a stream must wait for a late checkpoint, because it has used its share of the log.
    pub(super) fn has_filled_log(&self, id: StreamId) -> bool {
        let limit = self.logs.limit();
        let share = if self.logs.len < 3 * limit { limit / 64 } else { limit / 2048 };
        let logged = self.streams.get(&id).map(|stream| stream.logged);
        self.is_checkpoint_late()
            && logged.is_some_and(|(number, bytes)| number == self.logs.number && bytes > share)
    }

    /// While this is on, only changes that are [held](Self::hold) start a commit.
    pub(crate) fn defer_writes(&mut self, defers: bool) {
        self.logs.defers_writes = defers;
    }

    /// Whether there are changes that no commit has started for.
    pub(crate) fn has_unwritten_changes(&self) -> bool {
        !self.gathering.is_empty()
    }

    pub(super) fn poll_commit(&mut self) -> Option<Work> {
        if self.logs.writer.is_none() || self.logs.must_delay && self.gathering.flush.is_none() {
            return None;
        }
        self.files.await_entries(&mut self.replicas);
        let checkpoint = self.choose_checkpoint();
        let space = self.choose_space(checkpoint.is_some());
        let is_probe = self.fault.is_some() && matches!(space, Space::Reserve(_));
        let must_sync = checkpoint.is_some()
            || is_probe
            || self.files.awaits_sync(&self.replicas) && self.undone.is_empty();
        let is_wanted = self.gathering.flush.is_some() || !self.logs.defers_writes;
        let has_work = must_sync || is_wanted && !self.gathering.is_empty();
        let writer = self.logs.writer.take_if(|writer| match space {
            _ if has_work => true,
            Space::Reserve(extra) => self.file_jobs.sealed.is_none() && !writer.is_reserved(extra),
            Space::Release => writer.has_reserve(),
            Space::Unchanged => false,
        })?;
        if is_probe {
            self.set_recovery(Recovery::Probing);
        }
        let flush =
            if must_sync { Flush::Sync } else { self.gathering.flush.unwrap_or(Flush::Write) };
        self.logs.has_unsynced_commit =
            flush == Flush::Write && (self.logs.has_unsynced_commit || !self.gathering.is_empty());
        let (frames, has_appends) = self.start_commit();
        self.logs.is_busy |= !frames.is_empty();
        let switch = checkpoint.map(|reason| self.start_switch(reason));
        Some(Work::Commit(writer, LogWrite { frames, flush, has_appends, space, switch }))
    }

    pub(super) fn handle_commit(&mut self, writer: Box<LogWriter>, written: LogWritten) {
        let LogWritten { commit, space, switch, buffer } = written;
        let (logs, file) = (&mut self.logs, writer.log.file);
        (logs.len, logs.capacity) = (writer.log.len, writer.log.capacity);
        logs.has_unsynced_commit = writer.log.has_unsynced_commit();
        (logs.writer, logs.must_delay) = (Some(writer), commit.is_err());
        match switch {
            Switched::Sealed(sealed) => {
                self.logs.number += 1;
                self.file_jobs.end_sealing(Some(sealed));
                self.reuse_garbage(file);
            }
            Switched::Failed => {
                self.file_jobs.end_sealing(None);
                self.erasing.unseal();
                self.logs.request_checkpoint(CheckpointReason::Routine);
                // A first failure is retried at once, with the space of the reserve.
                self.logs.must_delay |= self.fault.is_some();
                self.set_recovery(Recovery::Probe);
            }
            Switched::NotAsked => {}
        }
        let result = commit.clone().and(space);
        if self.recovery() == Some(Recovery::Probing) {
            self.end_probe(result.is_ok());
        }
        if let Err(error) = result {
            self.fail(error);
        }
        if let (Err(_), Some(fault)) = (&commit, &mut self.fault) {
            fault.has_refused |= self.writing.flush.is_some();
        }
        self.end_commit(commit, buffer);
    }

    fn start_switch(&mut self, reason: CheckpointReason) -> Switch {
        let logs = &mut self.logs;
        let is_reusable = reason == CheckpointReason::Routine && !logs.must_replace_standby;
        (logs.requested, logs.must_replace_standby) = (None, false);
        self.erasing.seal();
        self.file_jobs.start_sealing();
        Switch { reason, capacity: logs.standby.take().filter(|_| is_reusable) }
    }

    /// The checkpoint to seal the log for, if one is due and can start.
    fn choose_checkpoint(&mut self) -> Option<CheckpointReason> {
        let (logs, file_jobs) = (&self.logs, &self.file_jobs);
        if file_jobs.sealed.is_some() || !file_jobs.is_idle() || !self.undone.is_empty() {
            return None;
        }
        let Some(recovery) = self.recovery() else {
            return logs
                .requested
                .or((logs.len >= logs.limit()).then_some(CheckpointReason::Routine));
        };
        let is_full = logs.len >= logs.low_space_limit();
        // The files that the last checkpoint has replaced must be deleted first.
        let is_blocked = file_jobs.has_garbage() || self.files.awaits_deletion();
        if is_blocked || recovery != Recovery::Checkpoint && !is_full {
            return None;
        }
        let has_work = is_full
            || logs.is_large()
            || logs.writer.as_ref()?.log.has_commands()
            || logs.requested.is_some()
            || !self.files.sparse(SPARSE_WHEN_FULL).is_empty();
        self.set_recovery(if has_work { Recovery::Checkpoint } else { Recovery::Probe });
        has_work.then_some(CheckpointReason::LowSpace)
    }

    fn choose_space(&self, is_switch: bool) -> Space {
        // Room for the drafts of two catalogs, for the log of a failing disk, and for the live part
        // of one file. Rounded up, so that the reserve seldom has to change.
        let extra = 3 * self.logs.catalog_size + 2 * self.logs.low_space_limit();
        let extra = extra + self.files.written.min(LIMITS.segment);
        let extra = extra.next_multiple_of(LIMITS.spare_log);
        let sealed = self.file_jobs.sealed.as_ref().map(|sealed| sealed.capacity);
        let reserve =
            Space::Reserve(extra + sealed.unwrap_or(0).saturating_sub(self.logs.capacity));
        let is_idle = self.file_jobs.is_idle() && !self.files.has_empty_files();
        match self.recovery() {
            // The reserve keeps its size for the sealed log.
            None if is_switch => Space::Unchanged,
            None => reserve,
            Some(Recovery::Checkpoint) if is_switch || sealed.is_some() => Space::Release,
            Some(Recovery::Probe) if is_idle => reserve,
            Some(Recovery::Checkpoint | Recovery::Probe | Recovery::Probing | Recovery::Wait) => {
                Space::Unchanged
            }
        }
    }
}

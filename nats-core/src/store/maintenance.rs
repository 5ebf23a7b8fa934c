//! Commits, maintenance between commits, and the handling of disk errors.

use alloc::vec::Vec;
use alloc::{format, string::ToString};
use core::time::Duration;

use super::checkpoint::{CheckpointReason, SIZES};
use super::command::Command;
use super::stream::Stream;
use super::{DiskError, FileName, Flush, Store, StoreError};
use crate::types::{Date, Level, Time};

/// How often dead bytes are counted, and a failing disk is retried.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The size of a [`Command::DropFile`] frame in the log, with numbers of up to four bytes.
const DROP_FILE_SIZE: u64 = 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Health {
    Healthy,
    /// New messages are refused. Other changes are still attempted, since they may free space.
    Failing(DiskError),
    /// Reloading from disk failed, so memory may differ from the disk and every commit fails.
    ReloadFailed(DiskError),
}

#[derive(Debug, Default)]
pub(super) struct Maintenance {
    /// Unused files, to delete once the log has been repaired.
    pub(super) garbage: Vec<FileName>,
    pub(super) catalog_size: u64,
    /// How many files the streams had at the last checkpoint.
    files: u64,
    /// A checkpoint to run regardless of the length of the log.
    pub(super) requested_checkpoint: Option<CheckpointReason>,
    /// Whether anything was committed since the last periodic check.
    is_busy: bool,
    /// Whether a commit may have left dead bytes in a segment since the last periodic check.
    may_have_dead_bytes: bool,
    next_check: Option<Time>,
}

impl Maintenance {
    pub(super) fn new(garbage: Vec<FileName>, catalog_size: u64, needs_checkpoint: bool) -> Self {
        Self {
            garbage,
            catalog_size,
            requested_checkpoint: needs_checkpoint.then_some(CheckpointReason::Routine),
            ..Self::default()
        }
    }
}

impl Store {
    /// Persists every change since the last commit. Does no IO if there is nothing to persist.
    ///
    /// After an error, the file streams and their consumers are rolled back to the last successful
    /// commit, and the caller must read them again, as after [`open`](Self::open).
    pub(crate) fn commit(&mut self, flush: Flush) -> Result<(), StoreError> {
        if let Health::ReloadFailed(error) = self.health.clone() {
            self.reload();
            return Err(error.into());
        }
        let has_appended = |id| self.streams.get(id).is_some_and(|stream| stream.has_appended);
        let spare = if self.dirty_streams.iter().any(has_appended) { self.spare_log() } else { 0 };
        let has_erased = self.finish_commit();
        self.maintenance.is_busy |= self.log.has_pending();
        // A file may be deleted only once the command that drops it is durable.
        let flush = if has_erased || !self.obsolete_files.is_empty() { Flush::Sync } else { flush };
        if let Err(error) = self.log.commit(&mut *self.folder.disk, flush, spare) {
            self.update_health(Err(error.clone()));
            self.reload();
            return Err(error.into());
        }
        if !self.obsolete_files.is_empty() {
            self.maintenance.garbage.append(&mut self.obsolete_files);
            // Deleting the files may free space on a full disk, so retry without delay.
            self.maintenance.next_check.take_if(|_| self.health != Health::Healthy);
        }
        if has_erased {
            self.maintenance.requested_checkpoint = Some(CheckpointReason::Routine);
            self.run_maintenance();
        }
        Ok(())
    }

    /// Runs the maintenance that no reply waits for. Returns when to call again if no commit comes
    /// first.
    pub(crate) fn maintain(&mut self, now: Time) -> Option<Time> {
        let is_due = self.maintenance.next_check.take_if(|due| *due <= now).is_some();
        // Failed maintenance may reload from disk, which would silently undo uncommitted changes.
        if !self.log.has_pending() {
            if is_due {
                self.periodic_check();
            }
            match self.health {
                Health::Healthy => self.run_maintenance(),
                Health::Failing(_) if self.maintenance.next_check.is_none() => {
                    self.run_maintenance()
                }
                Health::Failing(_) | Health::ReloadFailed(_) => {}
            }
        }
        if self.health != Health::Healthy
            || self.maintenance.may_have_dead_bytes
            || self.log.has_pending()
            || self.log_is_large()
        {
            self.maintenance.next_check.get_or_insert(now + CHECK_INTERVAL);
        }
        self.maintenance.next_check
    }

    /// Commits, and runs a checkpoint so that the next start is fast.
    pub(crate) fn close(mut self) -> Result<(), StoreError> {
        self.commit(Flush::Sync)?;
        self.checkpoint(CheckpointReason::Closing)?;
        Ok(self.collect_garbage()?)
    }

    /// The disk error for which file streams currently refuse new messages, if any.
    #[inline]
    pub(crate) fn fault(&self) -> Option<&DiskError> {
        match &self.health {
            Health::Healthy => None,
            Health::Failing(error) | Health::ReloadFailed(error) => Some(error),
        }
    }

    /// The log length at which a checkpoint is due. It grows with the catalog, so that checkpoints
    /// stay a small share of the work.
    pub(super) fn log_limit(&self) -> u64 {
        SIZES.log.max(4 * self.maintenance.catalog_size)
    }

    /// Reloads the file streams from disk, which discards uncommitted changes.
    pub(super) fn reload(&mut self) {
        self.health = match self.recover(Some(self.log.position())) {
            Ok(()) => {
                // Until the repair succeeds, a crash could bring the failed commit back.
                // Maintenance retries the repair.
                let _ = self.log.apply_repair(&mut *self.folder.disk);
                self.fault().cloned().map_or(Health::Healthy, Health::Failing)
            }
            Err(StoreError::Disk(error)) => Health::ReloadFailed(error),
            Err(error) => Health::ReloadFailed(DiskError::Other(error.to_string())),
        };
    }

    /// Runs the maintenance that is due, and updates `health` from the result.
    pub(super) fn run_maintenance(&mut self) {
        let outcome = self.try_maintenance();
        self.update_health(outcome);
    }

    fn periodic_check(&mut self) {
        // One checkpoint may not reclaim all dead bytes, so the flag stays set for another check.
        self.maintenance.may_have_dead_bytes =
            self.maintenance.may_have_dead_bytes && self.dead_bytes() > SIZES.log / 2;
        if !core::mem::take(&mut self.maintenance.is_busy) && self.log_is_large() {
            self.maintenance.requested_checkpoint = Some(CheckpointReason::Idle);
        } else if self.maintenance.may_have_dead_bytes {
            self.maintenance.requested_checkpoint = Some(CheckpointReason::Routine);
        }
    }

    fn log_is_large(&self) -> bool {
        self.log.capacity() > (self.log_limit() / 8).max(4 * self.spare_log())
    }

    pub(super) fn count_files(&mut self) {
        self.maintenance.files = self.streams.values().flat_map(Stream::files).count() as u64;
    }

    /// The free space that a commit with new messages must leave in the log. On a full disk, this
    /// space lets acks and deletes be committed, however many files they drop.
    fn spare_log(&self) -> u64 {
        SIZES.spare_log + self.maintenance.files * DROP_FILE_SIZE
    }

    fn try_maintenance(&mut self) -> Result<(), DiskError> {
        self.collect_garbage()?;
        let is_full = self.log.len() >= self.log_limit();
        let reason = match self.health {
            Health::Healthy => self
                .maintenance
                .requested_checkpoint
                .or(is_full.then_some(CheckpointReason::Routine)),
            _ => Some(CheckpointReason::LowSpace),
        };
        if let Some(reason) = reason {
            self.checkpoint(reason)?;
            self.collect_garbage()?;
        }
        self.log.record_sync(&mut *self.folder.disk);
        // Grow the file in advance, so that a commit seldom has to.
        let room = self.log.len().min(SIZES.log / 16).max(2 * self.spare_log());
        self.log.reserve(&mut *self.folder.disk, room)
    }

    fn collect_garbage(&mut self) -> Result<(), DiskError> {
        self.log.apply_repair(&mut *self.folder.disk)?;
        while let Some(file) = self.maintenance.garbage.pop() {
            self.cache.evict_file(file);
            self.folder.remove(file)?;
        }
        Ok(())
    }

    fn update_health(&mut self, outcome: Result<(), DiskError>) {
        match (outcome, &self.health) {
            (Ok(()), Health::Failing(_)) => {
                self.folder.report(Level::Info, "the disk works again");
                self.health = Health::Healthy;
            }
            (Err(error), Health::Healthy) => {
                self.folder.report(Level::Error, format!("new messages are refused: {error}"));
                self.health = Health::Failing(error);
            }
            _ => {}
        }
    }

    /// Adds the final commands of a commit for each dirty stream. Returns whether a checkpoint must
    /// follow, because a message was erased and the disk is healthy.
    fn finish_commit(&mut self) -> bool {
        let mut has_erased = false;
        while let Some(id) = self.dirty_streams.pop() {
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            if core::mem::take(&mut stream.has_appended) {
                // Keeps the last sequence from being reused if the last message's frame is damaged.
                let (to, time) = (stream.index.last_seq(), stream.index.last_time());
                self.log.push(id, &Command::Skip { to, time: time.map(Date::unix_nanos) });
            }
            for file in stream.take_unused_files() {
                self.log.push(id, &Command::DropFile(file.number));
                self.obsolete_files.push(file);
            }
            stream.is_dirty = false;
            has_erased |= stream.has_erased;
            self.maintenance.may_have_dead_bytes |= !stream.segments.is_empty();
        }
        has_erased && self.health == Health::Healthy
    }

    /// How many bytes a checkpoint could free by rewriting segments.
    fn dead_bytes(&self) -> u64 {
        let segments = self.streams.values().flat_map(|stream| &stream.segments);
        segments
            .filter(|segment| segment.is_mostly_dead())
            .map(|segment| segment.bytes - segment.live)
            .sum()
    }
}

//! The job that writes a commit, and keeps disk space ready for later ones.

use alloc::vec::Vec;

use super::checkpoint::CheckpointReason;
use super::disk::FileKind;
use super::folder::none_if_missing;
use super::limits::LIMITS;
use super::log::{Log, SealedLog};
use super::{Disk, DiskError, FileName, Flush};

const RESERVE: FileName = FileKind::Reserve.file(0);

/// A change to the disk space that is held for later commits and checkpoints.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Space {
    /// Grow the log ahead of the writer. Size the reserve for the log and this many more bytes.
    Reserve(u64),
    /// Remove the reserve, so that a checkpoint can use its space.
    Release,
    Unchanged,
}

#[derive(Debug)]
pub(super) struct LogWrite {
    /// The commands of the commit.
    pub(super) frames: Vec<u8>,
    pub(super) flush: Flush,
    /// Whether the commit adds messages. Such a commit may use only a small part of the reserve.
    pub(super) has_appends: bool,
    pub(super) space: Space,
    pub(super) switch: Option<Switch>,
}

/// A request to seal the log after the commit, and to go on in the other file.
#[derive(Debug, Clone, Copy)]
pub(super) struct Switch {
    pub(super) reason: CheckpointReason,
    /// The length of the other file, if it can be reused.
    pub(super) capacity: Option<u64>,
}

#[derive(Debug)]
pub(super) enum Switched {
    NotAsked,
    Sealed(SealedLog),
    Failed,
}

#[derive(Debug)]
pub(super) struct LogWritten {
    pub(super) commit: Result<(), DiskError>,
    /// An error here leaves the commit valid.
    pub(super) space: Result<(), DiskError>,
    pub(super) switch: Switched,
    /// The buffer of the frames, for reuse.
    pub(super) buffer: Vec<u8>,
}

/// The log, and the reserve: a file that holds the disk space which the next checkpoint needs.
/// With that space, a full disk can take acks and purges without end, and be compacted.
#[derive(Debug)]
pub(super) struct LogWriter {
    pub(super) log: Log,
    /// A lower bound on the length of the reserve, or `None` if there is no such file.
    reserve: Option<u64>,
}

impl LogWriter {
    pub(super) fn new(log: Log, disk: &dyn Disk) -> Result<Self, DiskError> {
        Ok(Self { log, reserve: none_if_missing(disk.size(RESERVE))? })
    }

    pub(super) fn has_reserve(&self) -> bool {
        self.reserve.is_some()
    }

    /// Whether the reserve has about the size that [`Space::Reserve`] with `extra` would give it.
    pub(super) fn is_reserved(&self, extra: u64) -> bool {
        let needed = self.log.capacity + extra;
        self.reserve.is_some_and(|len| (needed..=2 * needed).contains(&len))
    }

    pub(super) fn run(&mut self, mut write: LogWrite, disk: &dyn Disk) -> LogWritten {
        let mut space = match write.space {
            Space::Release => self.release(disk),
            Space::Reserve(_) | Space::Unchanged => Ok(()),
        };
        // The log is sealed only once the next has spare room, or a full disk could not even take
        // the commit that frees space.
        let next = write.switch.and_then(|Switch { reason, capacity }| {
            let next = self.log.prepare_next(disk, capacity, LIMITS.spare_log);
            next.map(|next| (next, reason)).map_err(|error| space = Err(error)).ok()
        });
        let commit = self.commit(&mut write, next.is_some(), &mut space, disk);
        let switch = match next.filter(|_| commit.is_ok()) {
            Some((next, reason)) => Switched::Sealed(self.log.switch(next, reason)),
            None if write.switch.is_some() => Switched::Failed,
            None => Switched::NotAsked,
        };
        if let (Space::Reserve(extra), Ok(()), Ok(())) = (write.space, &commit, &space) {
            space = self.reserve(extra, disk);
        }
        write.frames.clear();
        LogWritten { commit, space, switch, buffer: write.frames }
    }

    /// The last commit of a log is written even if it is empty: its version makes a release that
    /// knows only format 1, and only one log, refuse the store.
    fn commit(
        &mut self,
        write: &mut LogWrite,
        is_last: bool,
        space: &mut Result<(), DiskError>,
        disk: &dyn Disk,
    ) -> Result<(), DiskError> {
        let needs_sync = write.flush == Flush::Sync && self.log.has_unsynced_commit();
        if write.frames.is_empty() && !needs_sync && !is_last {
            return self.log.apply_repair(disk);
        }
        let layout = self.log.lay_out(&write.frames);
        let len = layout.len + if write.has_appends { LIMITS.spare_log } else { 0 };
        match self.log.make_room(disk, len) {
            Err(DiskError::Full)
                if self.reserve.is_some_and(|reserve| !write.has_appends || len <= reserve / 8) =>
            {
                *space = Err(DiskError::Full);
                self.release(disk)?;
                self.log.make_room(disk, len)?;
            }
            other => other?,
        }
        self.log.commit(disk, &mut write.frames, &layout, write.flush)
    }

    fn reserve(&mut self, extra: u64, disk: &dyn Disk) -> Result<(), DiskError> {
        self.log.apply_repair(disk)?;
        let room = self.log.len.clamp(2 * LIMITS.spare_log, LIMITS.log / 16);
        if self.log.capacity < self.log.len + room {
            self.log.make_room(disk, 2 * room)?;
        }
        if self.is_reserved(extra) {
            return Ok(());
        }
        let needed = self.log.capacity + extra;
        let len = match self.reserve {
            Some(len) if len < needed => len,
            _ => {
                self.reserve = Some(0);
                disk.create(RESERVE).inspect_err(|_| drop(self.release(disk)))?;
                0
            }
        };
        disk.allocate(RESERVE, len, needed)?;
        self.reserve = Some(needed);
        Ok(())
    }

    fn release(&mut self, disk: &dyn Disk) -> Result<(), DiskError> {
        match self.reserve.take() {
            Some(_) => none_if_missing(disk.remove(RESERVE)).map(drop),
            None => Ok(()),
        }
    }
}

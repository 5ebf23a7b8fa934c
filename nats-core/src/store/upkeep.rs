//! Commits, the work between them, and what happens when the disk fails.

use alloc::vec::Vec;
use alloc::{format, string::ToString};
use core::time::Duration;

use super::checkpoint::{Occasion, SIZES};
use super::command::Command;
use super::stream::Stream;
use super::{DiskError, FileName, Flush, Store, StoreError};
use crate::types::{Date, Level, Time};

/// How often waste is added up, and a failing disk is tried again.
const REVIEW: Duration = Duration::from_secs(1);

/// What the record of a file's going takes in the log, with numbers of up to four bytes.
const DROP_FILE_SIZE: u64 = 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Health {
    Good,
    /// New messages are refused. All else is still tried, since it may be what frees space.
    Failing(DiskError),
    /// Memory could not be brought back in line with the disk, so no commit succeeds.
    Adrift(DiskError),
}

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    /// Files that nothing needs, once the log is mended.
    pub(super) garbage: Vec<FileName>,
    pub(super) catalog_size: u64,
    /// How many files the streams had at the last checkpoint.
    files: u64,
    /// A checkpoint that is due, whatever the length of the log.
    pub(super) wanted: Option<Occasion>,
    /// Whether anything was committed since the last review.
    is_busy: bool,
    /// Whether a commit may have left waste in a segment since the last review.
    has_changed: bool,
    next_review: Option<Time>,
}

impl Upkeep {
    pub(super) fn new(garbage: Vec<FileName>, catalog_size: u64, wants_checkpoint: bool) -> Self {
        Self {
            garbage,
            catalog_size,
            wanted: wants_checkpoint.then_some(Occasion::Routine),
            ..Self::default()
        }
    }
}

impl Store {
    /// Keeps every change since the last commit. With none to keep, it does no IO.
    ///
    /// After an error, the file streams and their consumers are as the last good commit left them,
    /// and the caller must read them again, as after [`open`](Self::open).
    pub(crate) fn commit(&mut self, flush: Flush) -> Result<(), StoreError> {
        if let Health::Adrift(error) = self.health.clone() {
            self.reload();
            return Err(error.into());
        }
        let has_appended = |id| self.streams.get(id).is_some_and(|stream| stream.has_appended);
        let spare = if self.touched.iter().any(has_appended) { self.spare_log() } else { 0 };
        let has_erased = self.finish_commit();
        self.upkeep.is_busy |= self.log.has_pending();
        // A file may go only once the record of its going is durable.
        let flush = if has_erased || !self.doomed.is_empty() { Flush::Sync } else { flush };
        if let Err(error) = self.log.commit(&mut *self.folder.disk, flush, spare) {
            self.note(Err(error.clone()));
            self.reload();
            return Err(error.into());
        }
        if !self.doomed.is_empty() {
            self.upkeep.garbage.append(&mut self.doomed);
            // This may be the room that a full disk is waiting for.
            self.upkeep.next_review.take_if(|_| self.health != Health::Good);
        }
        if has_erased {
            self.upkeep.wanted = Some(Occasion::Routine);
            self.tend();
        }
        Ok(())
    }

    /// Does the work that no reply waits for, and says when to call again if no commit comes first.
    pub(crate) fn maintain(&mut self, now: Time) -> Option<Time> {
        let is_due = self.upkeep.next_review.take_if(|review| *review <= now).is_some();
        // Work that fails may read the disk again, which would undo changes behind the caller's back.
        if !self.log.has_pending() {
            if is_due {
                self.review();
            }
            match self.health {
                Health::Good => self.tend(),
                Health::Failing(_) if self.upkeep.next_review.is_none() => self.tend(),
                Health::Failing(_) | Health::Adrift(_) => {}
            }
        }
        if self.health != Health::Good
            || self.upkeep.has_changed
            || self.log.has_pending()
            || self.log_is_large()
        {
            self.upkeep.next_review.get_or_insert(now + REVIEW);
        }
        self.upkeep.next_review
    }

    /// Commits, and leaves the files such that the next start is quick.
    pub(crate) fn close(mut self) -> Result<(), StoreError> {
        self.commit(Flush::Sync)?;
        self.checkpoint(Occasion::Closing)?;
        Ok(self.collect_garbage()?)
    }

    /// Why file streams take no new messages for now, if they do not.
    #[inline]
    pub(crate) fn fault(&self) -> Option<&DiskError> {
        match &self.health {
            Health::Good => None,
            Health::Failing(error) | Health::Adrift(error) => Some(error),
        }
    }

    /// The log may grow with the catalog, so that checkpoints stay a small part of the work.
    pub(super) fn log_limit(&self) -> u64 {
        SIZES.log.max(4 * self.upkeep.catalog_size)
    }

    /// Forgets whatever the disk does not hold.
    pub(super) fn reload(&mut self) {
        self.health = match self.recover(Some(self.log.position())) {
            Ok(()) => {
                // Until this works, a crash could bring the failed commit back. It is tried again.
                let _ = self.log.mend(&mut *self.folder.disk);
                self.fault().cloned().map_or(Health::Good, Health::Failing)
            }
            Err(StoreError::Disk(error)) => Health::Adrift(error),
            Err(error) => Health::Adrift(DiskError::Other(error.to_string())),
        };
    }

    /// Does what is due, and notes whether the disk let it.
    pub(super) fn tend(&mut self) {
        let outcome = self.try_tend();
        self.note(outcome);
    }

    fn review(&mut self) {
        // One checkpoint may not free it all, so the waste is then added up again.
        self.upkeep.has_changed = self.upkeep.has_changed && self.waste() > SIZES.log / 2;
        if !core::mem::take(&mut self.upkeep.is_busy) && self.log_is_large() {
            self.upkeep.wanted = Some(Occasion::Lull);
        } else if self.upkeep.has_changed {
            self.upkeep.wanted = Some(Occasion::Routine);
        }
    }

    fn log_is_large(&self) -> bool {
        self.log.capacity() > (self.log_limit() / 8).max(4 * self.spare_log())
    }

    pub(super) fn count_files(&mut self) {
        self.upkeep.files = self.streams.values().flat_map(Stream::files).count() as u64;
    }

    /// The room that new messages must leave in the log. On a full disk, it is what lets them be
    /// acknowledged and deleted, however many files that frees.
    fn spare_log(&self) -> u64 {
        SIZES.spare_log + self.upkeep.files * DROP_FILE_SIZE
    }

    fn try_tend(&mut self) -> Result<(), DiskError> {
        self.collect_garbage()?;
        let is_full = self.log.len() >= self.log_limit();
        let occasion = match self.health {
            Health::Good => self.upkeep.wanted.or(is_full.then_some(Occasion::Routine)),
            _ => Some(Occasion::Shortage),
        };
        if let Some(occasion) = occasion {
            self.checkpoint(occasion)?;
            self.collect_garbage()?;
        }
        self.log.vouch(&mut *self.folder.disk);
        // Ahead of need, so that a commit seldom has to grow the file.
        let room = self.log.len().min(SIZES.log / 16).max(2 * self.spare_log());
        self.log.reserve(&mut *self.folder.disk, room)
    }

    fn collect_garbage(&mut self) -> Result<(), DiskError> {
        self.log.mend(&mut *self.folder.disk)?;
        while let Some(file) = self.upkeep.garbage.pop() {
            self.cache.forget(file);
            self.folder.remove(file)?;
        }
        Ok(())
    }

    fn note(&mut self, outcome: Result<(), DiskError>) {
        match (outcome, &self.health) {
            (Ok(()), Health::Failing(_)) => {
                self.folder.report(Level::Info, "the disk works again");
                self.health = Health::Good;
            }
            (Err(error), Health::Good) => {
                self.folder.report(Level::Error, format!("new messages are refused: {error}"));
                self.health = Health::Failing(error);
            }
            _ => {}
        }
    }

    /// Adds what ends a commit for each stream that it changed, and says whether any has erased.
    fn finish_commit(&mut self) -> bool {
        let mut has_erased = false;
        while let Some(id) = self.touched.pop() {
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            if core::mem::take(&mut stream.has_appended) {
                // Even if the last message's own frame is damaged, its sequence stays used.
                let (to, time) = (stream.index.last_seq(), stream.index.last_time());
                self.log.push(id, &Command::Skip { to, time: time.map(Date::unix_nanos) });
            }
            for file in stream.take_unused_files() {
                self.log.push(id, &Command::DropFile(file.number));
                self.doomed.push(file);
            }
            stream.is_touched = false;
            has_erased |= stream.has_erased;
            self.upkeep.has_changed |= !stream.segments.is_empty();
        }
        has_erased && self.health == Health::Good
    }

    /// How much a checkpoint could free by rewriting segments.
    fn waste(&self) -> u64 {
        let segments = self.streams.values().flat_map(|stream| &stream.segments);
        segments
            .filter(|segment| segment.is_wasteful())
            .map(|segment| segment.bytes - segment.live)
            .sum()
    }
}

//! The store's slow work, as values that a driver runs on threads that may block.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Debug;

use super::checkpoint::{Checkpoint, CheckpointFailure, Checkpointed, Checkpointer};
use super::folder::Folder;
use super::frame::Salt;
use super::key::FileKeys;
use super::log_writer::{LogWrite, LogWriter, LogWritten};
use super::query::{QueryJob, QueryOutcome};
use super::read::{ReadJob, ReadOutcome};
use super::reload::{Reload, Reloaded};
use super::{Disk, DiskError, FileName, Store};
use crate::types::Level;

/// Values that take long to drop.
pub(super) type Discarded = Vec<Box<dyn Debug + Send>>;

/// Work that may block or take long. Jobs own their data, and may run at the same time and end in
/// any order. Every job must be run, and its outcome returned.
#[derive(Debug)]
#[must_use = "the store waits for the outcome of each job"]
pub struct StoreJob {
    salt: Salt,
    keys: FileKeys,
    work: Work,
}

#[derive(Debug)]
pub(super) enum Work {
    Commit(Box<LogWriter>, LogWrite),
    Checkpoint(Box<Checkpointer>, Box<Checkpoint>),
    Delete(Vec<FileName>),
    Reload(Reload),
    Read(ReadJob),
    Query(Box<QueryJob>),
    Discard(Discarded),
}

/// The result of a [`StoreJob`].
#[derive(Debug)]
#[must_use = "the store waits for the outcome of each job"]
pub struct StoreOutcome {
    result: WorkResult,
    log_lines: Vec<(Level, String)>,
}

#[derive(Debug)]
enum WorkResult {
    Commit(Box<LogWriter>, LogWritten),
    Checkpoint(Box<Checkpointer>, Box<Checkpoint>, Result<Box<Checkpointed>, CheckpointFailure>),
    Delete(Vec<FileName>, Result<(), DiskError>),
    Reload(Result<Reloaded, DiskError>),
    Read(ReadOutcome),
    Query(Box<QueryOutcome>),
    Discard,
}

impl StoreJob {
    /// Whether the job writes a commit. Replies may be waiting for such a job.
    pub fn is_commit(&self) -> bool {
        matches!(self.work, Work::Commit(..))
    }

    /// Does the work, and blocks until it is done.
    pub fn run(self, disk: &dyn Disk) -> StoreOutcome {
        let mut folder = Folder::new(disk, self.salt, self.keys);
        let result = match self.work {
            Work::Commit(mut writer, write) => {
                let written = writer.run(write, disk);
                WorkResult::Commit(writer, written)
            }
            Work::Checkpoint(mut checkpointer, mut checkpoint) => {
                let result = checkpointer.run(&checkpoint, &mut folder).map(Box::new);
                checkpoint.indexes.clear();
                WorkResult::Checkpoint(checkpointer, checkpoint, result)
            }
            Work::Delete(files) => {
                let result = folder.remove_durably(&files);
                WorkResult::Delete(files, result)
            }
            Work::Reload(reload) => WorkResult::Reload(reload.run(&mut folder)),
            Work::Read(read) => WorkResult::Read(read.run(&folder)),
            Work::Query(query) => WorkResult::Query(Box::new(query.run())),
            Work::Discard(values) => {
                drop(values);
                WorkResult::Discard
            }
        };
        StoreOutcome { result, log_lines: folder.log_lines }
    }
}

impl Store {
    /// The next job to start. A commit is atomic, so call this only between complete changes.
    pub(crate) fn poll_job(&mut self) -> Option<StoreJob> {
        let discard = |store: &mut Self| {
            let is_due = !store.discarded.is_empty() && !store.is_discarding;
            store.is_discarding |= is_due;
            is_due.then(|| Work::Discard(core::mem::take(&mut store.discarded)))
        };
        let work = (self.poll_file_job().or_else(|| self.poll_commit()))
            .or_else(|| self.reads.poll().map(Work::Read))
            .or_else(|| self.queries.poll().map(|query| Work::Query(Box::new(query))))
            .or_else(|| discard(self))?;
        Some(StoreJob { salt: self.salt, keys: self.keys.clone(), work })
    }

    /// Takes the outcome of a job. Handle the [events](Self::poll_event) before any other call.
    pub(crate) fn handle_outcome(&mut self, outcome: StoreOutcome) {
        self.report_all(outcome.log_lines);
        match outcome.result {
            WorkResult::Commit(writer, written) => self.handle_commit(writer, written),
            WorkResult::Checkpoint(checkpointer, checkpoint, result) => {
                self.handle_checkpoint(checkpointer, *checkpoint, result);
            }
            WorkResult::Delete(files, result) => self.handle_deletion(files, result),
            WorkResult::Reload(result) => self.handle_reload(result),
            WorkResult::Read(read) => self.handle_read_outcome(read),
            WorkResult::Query(query) => self.handle_query_outcome(*query),
            WorkResult::Discard => self.is_discarding = false,
        }
    }
}

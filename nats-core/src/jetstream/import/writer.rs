//! Drives the store during an import, running its jobs on the calling thread, and logs.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::jetstream::backup::RESTORING_META;
use crate::store::{self, Disk, MessageLoss, Store, StoreError, StoredMessage, StreamId};
use crate::types::{Date, Event, Level, Time};

/// The bytes of one commit.
const COMMIT_SIZE: usize = 2 << 20;
/// Progress is logged each time that a tenth is done, or this much if that is less.
const MAX_PROGRESS_STEP: u64 = 1 << 30;
/// An import of less than ten times this logs fewer steps.
const MIN_PROGRESS_STEP: u64 = 16 << 20;
/// How often the store gets a second to free space, after a failed import.
const CLEANUP_ROUNDS: usize = 4;

pub(super) struct Writer<'a> {
    pub(super) store: &'a mut Store,
    disk: &'a dyn Disk,
    pub(super) date: Date,
    /// The store's clock, which stands still unless the store has to retry.
    now: Time,
    log: &'a mut dyn FnMut(Event),
    unwritten: usize,
    /// The bytes of nats-server's blocks that have been read, and all that there are.
    progress: (u64, u64),
    /// How many times damage has been reported.
    pub(super) damage: u64,
    pub(super) losses: Vec<MessageLoss>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        store: &'a mut Store,
        disk: &'a dyn Disk,
        date: Date,
        log: &'a mut dyn FnMut(Event),
    ) -> Self {
        let (now, losses) = (Time::UNIX_EPOCH, Vec::new());
        Self { store, disk, date, now, log, unwritten: 0, progress: (0, 0), damage: 0, losses }
    }

    pub(super) fn log(&mut self, level: Level, text: String) {
        (self.log)(Event::Log { level, line: text });
    }

    pub(super) fn report_damage(&mut self, what: String) {
        self.damage += 1;
        self.log(Level::Error, format!("JetStream import found damage in {what}"));
    }

    pub(super) fn expect_bytes(&mut self, total: u64) {
        self.progress = (0, total);
    }

    pub(super) fn add_progress(&mut self, bytes: u64) {
        let (before, total) = self.progress;
        let (done, step) =
            (before + bytes, (total / 10).clamp(MIN_PROGRESS_STEP, MAX_PROGRESS_STEP));
        self.progress.0 = done;
        if done / step > before / step && done < total {
            let line =
                format!("JetStream import: {} of {} MiB", done >> 20, total.div_ceil(1 << 20));
            self.log(Level::Info, line);
        }
    }

    pub(super) fn append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        self.store.append(id, message)?;
        self.count_written(message.len())
    }

    /// Commits once enough has been gathered.
    pub(super) fn count_written(&mut self, bytes: usize) -> Result<(), StoreError> {
        self.unwritten += bytes;
        if self.unwritten >= COMMIT_SIZE { self.run_jobs() } else { Ok(()) }
    }

    pub(super) fn sync(&mut self) -> Result<(), StoreError> {
        self.store.sync();
        self.run_jobs()
    }

    /// Deletes the streams of an import or a restore that has not ended.
    pub(super) fn delete_unfinished(&mut self) -> Result<(), StoreError> {
        let mut result = Ok(());
        for _ in 0..CLEANUP_ROUNDS {
            let unfinished = self.store.streams().filter(|&(_, saved)| saved == RESTORING_META);
            let unfinished: Vec<_> = unfinished.map(|(id, _)| id).collect();
            if unfinished.is_empty() && result.is_ok() {
                break;
            }
            if !self.store.is_reloading() {
                unfinished.into_iter().for_each(|id| self.store.delete_stream(id));
            }
            self.now = self.now + Duration::from_secs(1);
            result = self.sync();
        }
        result
    }

    /// Runs the store's jobs until it has none.
    fn run_jobs(&mut self) -> Result<(), StoreError> {
        self.unwritten = 0;
        let mut failure = None;
        loop {
            self.store.maintain(self.now, u64::MAX / 2);
            match self.store.poll_job() {
                Some(job) => self.store.handle_outcome(job.run(self.disk)),
                None if self.store.poll_timeout() == Some(Time::UNIX_EPOCH) => {}
                None => break,
            }
            while let Some(event) = self.store.poll_event() {
                match event {
                    store::Event::Failed { error, .. } => failure = failure.or(Some(error)),
                    store::Event::Log(level, text) => self.log(level, text),
                    store::Event::Loss(loss) => self.losses.push(loss),
                    store::Event::Committed(_)
                    | store::Event::Reloaded { .. }
                    | store::Event::Ready(_) => {}
                }
            }
        }
        failure.or_else(|| self.store.fault().cloned()).map_or(Ok(()), |error| Err(error.into()))
    }
}

//! Rebuilds state that is stored only in the headers of messages.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::Stream;
use super::sourcing::LastCopies;
use super::tasks::Task;
use crate::jetstream::api::Retry;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::id_journal::Entry;
use crate::store::{Access, Next, StoreError};
use crate::types::{Date, Level};

/// How many messages without headers are skipped for the cost of reading one with headers.
const ROWS_PER_SKIP: usize = 32;

#[derive(Debug)]
pub(super) struct HeaderScan {
    from: u64,
    target: ScanTarget,
}

/// The state that a scan rebuilds, with the findings so far.
#[derive(Debug)]
pub(super) enum ScanTarget {
    Ttls,
    /// Schedules, which have fired for everything up to this date.
    Schedules(Date),
    Ids(Vec<Entry>),
    Copies(LastCopies),
}

impl Stream {
    /// Adds a task that scans the messages from the sequence `from` on.
    pub(super) fn add_scan(&mut self, from: u64, target: ScanTarget, cx: &mut Context) {
        self.add_task(Task::ScanHeaders(Box::new(HeaderScan { from, target })), cx);
    }

    pub(super) fn scan_headers(
        &mut self,
        scan: &mut HeaderScan,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        // The request that waits for the scan must not keep the whole stream in the cache.
        cx.store.pin_blocks(self.id, false);
        let is_complete = loop {
            match self.scan_next(scan, cx) {
                Ok(Some(from)) => scan.from = from,
                Ok(None) => break true,
                Err(StoreError::Pending(_)) => return Err(Retry::WhenReady),
                Err(error) => {
                    let target = match scan.target {
                        ScanTarget::Ttls => "TTLs",
                        ScanTarget::Schedules(_) => "schedules",
                        ScanTarget::Ids(_) => "message ids",
                        ScanTarget::Copies(_) => "copies",
                    };
                    let name = &self.config().name;
                    cx.output.log(
                        Level::Error,
                        format!("Stream {name:?} could not read its {target}: {error}"),
                    );
                    break false;
                }
            }
            cx.check_budget()?;
        };
        match &mut scan.target {
            ScanTarget::Ids(found) if is_complete => self.add_scanned_ids(mem::take(found)),
            ScanTarget::Copies(copies) => self.resume_sources_after(copies, cx),
            ScanTarget::Ttls | ScanTarget::Schedules(_) | ScanTarget::Ids(_) => {}
        }
        self.timer.wake(&mut cx.run_queue);
        Ok(())
    }

    /// Scans at most one message. Returns the sequence to go on from, or `None` at the end.
    fn scan_next(
        &mut self,
        scan: &mut HeaderScan,
        cx: &mut Context,
    ) -> Result<Option<u64>, StoreError> {
        cx.spend(2 * budget::MESSAGE);
        let seq = match cx.store.index(self.id).next_with_headers(scan.from, ROWS_PER_SKIP) {
            Next::Found(seq) => seq,
            Next::ResumeAt(seq) => return Ok(Some(seq)),
            Next::End => return Ok(None),
        };
        if let Some(message) = cx.store.load(self.id, seq, Access::Sequential)? {
            // A timestamp in the future, as after the clock was set back, counts as now.
            let stored = cx.clock.time(message.time).min(cx.now);
            match &mut scan.target {
                ScanTarget::Ttls => self.expiry.recover_ttl(&message, stored),
                ScanTarget::Schedules(done) => {
                    self.schedules.recover(&message, *done, &cx.time_zones)
                }
                ScanTarget::Ids(found) => found.extend(super::dedupe::entry_of(&message, stored)),
                ScanTarget::Copies(copies) => copies.record(&message),
            }
        }
        Ok(Some(seq + 1))
    }
}

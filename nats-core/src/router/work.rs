//! Counts the work done under the write lock, so that long changes can stop after a slice.

use super::Router;

/// The units of work after which the write lock should be released. One unit is about one lookup
/// in a large table, so a slice takes less than a millisecond.
pub const WORK_BUDGET: u64 = 1024;

/// The units for adding a subscription to the tables, or for removing it.
pub(super) const SUBSCRIPTION_WORK: usize = 4;

/// How many items of a sequential scan count as one unit.
const SCANNED_PER_UNIT: usize = 16;

/// Whether a change that is made in slices has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// Nothing is left to do.
    Done,
    /// Release the write lock, let other tasks run, and then continue.
    Unfinished,
}

/// The units of work done since the start.
#[derive(Debug, Default)]
pub(super) struct WorkCounter(u64);

impl WorkCounter {
    pub(super) fn add(&mut self, units: usize) {
        self.0 += units as u64;
    }

    pub(super) fn add_scan(&mut self, items: usize) {
        self.add(items.div_ceil(SCANNED_PER_UNIT));
    }
}

/// The work allowed for one slice.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    ends_at: u64,
}

impl Budget {
    pub(crate) fn start(router: &Router) -> Self {
        Self { ends_at: router.work_done() + WORK_BUDGET }
    }

    pub(crate) fn is_spent(self, router: &Router) -> bool {
        router.work_done() >= self.ends_at
    }
}

impl Router {
    /// The units of work done under the write lock since the start. See [`WORK_BUDGET`].
    pub fn work_done(&self) -> u64 {
        self.work.0
    }

    /// Counts work that a higher layer has done under the write lock.
    pub(crate) fn count_work(&mut self, units: usize) {
        self.work.add(units);
    }
}

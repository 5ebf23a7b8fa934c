//! Counts basic operations for tests, independently of the work that loops charge to their budgets.

extern crate std;

use core::cell::Cell;

std::thread_local!(static COUNT: Cell<u64> = const { Cell::new(0) });

/// Records an operation that costs as much as `weight` accesses to an index.
pub(crate) fn add(weight: u64) {
    COUNT.set(COUNT.get() + weight);
}

/// The total weight of this thread's operations so far.
pub(crate) fn total() -> u64 {
    COUNT.get()
}

//! Counts a server's allocations, and checks for leaks.

mod accounts;
mod publishing;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The number of allocations made by server threads.
static SERVER_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

/// The number of allocations, by any thread, that have not been freed.
static LIVE_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_CLIENT: Cell<bool> = const { Cell::new(false) };
}

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: both calls go to the system allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        SERVER_ALLOCATIONS.fetch_add(usize::from(!IS_CLIENT.get()), SeqCst);
        LIVE_ALLOCATIONS.fetch_add(1, SeqCst);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_ALLOCATIONS.fetch_sub(1, SeqCst);
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Serializes the tests, since the counters are global. Also marks this thread as a client.
fn lock_tests() -> MutexGuard<'static, ()> {
    static TEST_LOCK: Mutex<()> = Mutex::new(());
    IS_CLIENT.set(true);
    TEST_LOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

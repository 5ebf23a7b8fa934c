//! What a server allocates, and what it keeps.

mod accounts;
mod publishing;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How many allocations the threads of servers have made.
static SERVER_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

/// How many allocations of any thread are not yet freed.
static LIVE_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_CLIENT: Cell<bool> = const { Cell::new(false) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: both calls go to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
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

/// Tests take turns, since the counts are the whole process's.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    IS_CLIENT.set(true);
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

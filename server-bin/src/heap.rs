//! Tunes when glibc's allocator keeps freed memory and when it returns memory to the system.

#![expect(unsafe_code, reason = "glibc offers these settings only as C functions")]

use std::ffi::c_int;
use std::num::NonZero;
use std::time::{Duration, Instant};
use std::{env, io, thread};

const MIN_TRIM_INTERVAL: Duration = Duration::from_secs(10);
const MAX_TRIM_INTERVAL: Duration = Duration::from_secs(300);

/// A trim blocks the threads that allocate, so the pause after a trim is this multiple of its
/// duration.
const TRIM_PAUSE_FACTOR: u32 = 5000;

/// Configures the allocator and starts the trim thread. Call before any other thread starts.
pub(crate) fn init() -> io::Result<()> {
    limit_arenas();
    raise_trim_threshold();
    thread::Builder::new().name("heap".into()).spawn(trim_forever).map(drop)
}

/// By default each thread gets an arena, up to eight per core. The store's work moves between
/// short-lived threads, and would leave one or two megabytes in each arena.
fn limit_arenas() {
    if env::var_os("MALLOC_ARENA_MAX").is_none() {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        // SAFETY: `mallopt` takes no pointer, and no other thread runs yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores as c_int + 1) };
    }
}

/// Frees one large allocation to raise glibc's trim threshold, which is twice the largest mapping
/// freed so far, or 128 KiB. One write of TLS records needs about that much, so with the default
/// each write would fault its pages in again.
fn raise_trim_threshold() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(512 << 10)));
}

/// Without `malloc_trim`, glibc releases only the top of an arena. Each arena would stay at its
/// peak size, and the process at the sum of those peaks.
fn trim_forever() {
    let mut took = Duration::ZERO;
    loop {
        thread::sleep((took * TRIM_PAUSE_FACTOR).clamp(MIN_TRIM_INTERVAL, MAX_TRIM_INTERVAL));
        let start = Instant::now();
        // SAFETY: `malloc_trim` takes no pointer, locks each arena, and releases only free pages.
        unsafe { libc::malloc_trim(0) };
        took = start.elapsed();
    }
}

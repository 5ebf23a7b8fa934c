//! When glibc's allocator keeps freed memory, and when it gives it back to the system.

#![expect(unsafe_code, reason = "glibc has no other way to be told")]

use std::ffi::c_int;
use std::num::NonZero;
use std::time::{Duration, Instant};
use std::{env, io, thread};

const MIN_TRIM_INTERVAL: Duration = Duration::from_secs(10);
const MAX_TRIM_INTERVAL: Duration = Duration::from_secs(300);

/// A trim holds up the threads that allocate, so a slow one is followed by this many times as
/// long without.
const REST_PER_TRIM: u32 = 5000;

/// Call it before any other thread starts.
pub(crate) fn tend() -> io::Result<()> {
    limit_arenas();
    keep_briefly_freed_memory();
    thread::Builder::new().name("heap".into()).spawn(trim_forever).map(drop)
}

/// Each thread would get an arena, up to eight for a core. The store's work moves among threads
/// that come and go, and leaves a megabyte or two in the arena of each.
fn limit_arenas() {
    if env::var_os("MALLOC_ARENA_MAX").is_none() {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        // SAFETY: it takes no pointer, and no other thread runs yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores as c_int + 1) };
    }
}

/// glibc gives back free memory above twice the largest mapping that was ever freed, or 128 KiB.
/// That little is what one write of TLS records takes, so each would fault its pages in again.
fn keep_briefly_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(512 << 10)));
}

/// Unasked, glibc gives back only the end of an arena. Each would stay as large as its worst
/// moment, and a process as large as the sum of those.
fn trim_forever() {
    let mut took = Duration::ZERO;
    loop {
        thread::sleep((took * REST_PER_TRIM).clamp(MIN_TRIM_INTERVAL, MAX_TRIM_INTERVAL));
        let start = Instant::now();
        // SAFETY: it takes no pointer, locks each arena, and releases only pages that are free.
        unsafe { libc::malloc_trim(0) };
        took = start.elapsed();
    }
}

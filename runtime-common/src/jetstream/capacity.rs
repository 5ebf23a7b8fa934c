//! JetStream's default memory and storage limits, derived from the machine's size.

use std::fs;
use std::path::Path;

use nats_core::parts::Capacity;

use crate::memory_limit;

/// The defaults of `nats-server` for systems whose size cannot be determined.
const FALLBACK_MEMORY: u64 = 256 << 20;
const FALLBACK_STORAGE: u64 = 1 << 40;

pub(super) fn measure(folder: &Path) -> Capacity {
    let three_quarters = |bytes| bytes / 4 * 3;
    // Count the store's own files as available, or each restart would lower the limit.
    let storage = free_space(folder).map(|free| free + folder_size(folder));
    Capacity {
        memory: memory_limit::find().map_or(FALLBACK_MEMORY, three_quarters),
        storage: storage.map_or(FALLBACK_STORAGE, three_quarters),
    }
}

fn folder_size(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten();
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

#[cfg(unix)]
fn free_space(folder: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    disk.f_bavail.checked_mul(disk.f_frsize)
}

#[cfg(not(unix))]
fn free_space(_: &Path) -> Option<u64> {
    None
}

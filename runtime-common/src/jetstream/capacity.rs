//! How much of the machine JetStream may use, where the options set no limit.

use std::fs;
use std::path::Path;

use nats_core::parts::Capacity;

use super::memory_limit;

/// The limits of `nats-server` on systems that do not tell their size.
const UNKNOWN_MEMORY: u64 = 256 << 20;
const UNKNOWN_STORAGE: u64 = 1 << 40;

pub(super) fn measure(folder: &Path) -> Capacity {
    let share = |bytes| bytes / 4 * 3;
    // What the store holds counts as room, or each restart would lower the limit.
    let storage = free_space(folder).map(|free| free + size_of(folder));
    Capacity {
        memory: memory_limit::find().map_or(UNKNOWN_MEMORY, share),
        storage: storage.map_or(UNKNOWN_STORAGE, share),
    }
}

fn size_of(folder: &Path) -> u64 {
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

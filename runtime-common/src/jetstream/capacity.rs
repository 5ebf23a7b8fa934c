//! How much of the machine JetStream may use, where the options set no limit.

use std::fs;
use std::path::Path;

use nats_core::parts::Capacity;

/// The limits of `nats-server` on systems that do not tell their size.
const UNKNOWN_MEMORY: u64 = 256 << 20;
const UNKNOWN_STORAGE: u64 = 1 << 40;

pub(super) fn measure(folder: &Path) -> Capacity {
    let share = |bytes| bytes / 4 * 3;
    // What the store holds counts as room, or each restart would lower the limit.
    let storage = free_space(folder).map(|free| free + size_of(folder));
    Capacity {
        memory: total_memory().map_or(UNKNOWN_MEMORY, share),
        storage: storage.map_or(UNKNOWN_STORAGE, share),
    }
}

fn size_of(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten();
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

/// The memory of the machine, or of the container if that has less.
fn total_memory() -> Option<u64> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let line = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    let machine = line.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10;
    let container = fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    Some(
        container
            .and_then(|limit| limit.trim().parse().ok())
            .map_or(machine, |limit| machine.min(limit)),
    )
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

//! JetStream's default memory and storage limits, derived from the machine's size.

use nats_core::disk::Disk;
use nats_core::parts::Capacity;

/// The defaults of `nats-server` for systems whose size cannot be determined.
const FALLBACK_MEMORY: u64 = 256 << 20;
const FALLBACK_STORAGE: u64 = 1 << 40;

pub(super) fn measure(disk: &dyn Disk, memory_limit: Option<u64>) -> Capacity {
    let three_quarters = |bytes| bytes / 4 * 3;
    Capacity {
        memory: memory_limit.map_or(FALLBACK_MEMORY, three_quarters),
        storage: disk.capacity().map_or(FALLBACK_STORAGE, three_quarters),
    }
}

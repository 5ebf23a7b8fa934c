//! The store's size thresholds, in bytes.

pub(super) struct Limits {
    /// A checkpoint is due once the log is this long.
    pub(super) log: u64,
    /// The minimum free space that a commit with new messages must leave in the log.
    pub(super) spare_log: u64,
    /// A smaller segment shares its file with the segments of other streams.
    pub(super) own_file: u64,
    /// Segments are merged up to this size, and shared files are filled up to it.
    pub(super) merged_segment: u64,
    /// A segment ends at this size, so that a full disk can rewrite any one file.
    pub(super) segment: u64,
    /// A stream takes no more input while this much of its changes and output awaits a commit.
    pub(super) uncommitted: usize,
    /// The size of the block cache.
    pub(super) cache: usize,
}

/// Unit tests use small sizes, to reach every code path with little data.
pub(super) const LIMITS: Limits = if cfg!(test) {
    Limits {
        log: 2048,
        spare_log: 64,
        own_file: 1024,
        merged_segment: 4096,
        segment: 4096,
        uncommitted: 16 << 10,
        cache: 32 << 10,
    }
} else {
    Limits {
        log: 16 << 20,
        spare_log: 64 << 10,
        own_file: 1 << 20,
        merged_segment: 4 << 20,
        segment: 8 << 20,
        uncommitted: 2 << 20,
        cache: 32 << 20,
    }
};

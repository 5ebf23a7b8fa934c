//! The memory that the backed-up queues of all connections hold, and its limit.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::config::Options;

/// The default limit where memory is plentiful or its size is unknown, unless `max_pending` asks
/// for more.
const LARGE_DEFAULT: usize = 1 << 30;

/// The memory that a server's backed-up [`Outbound`](super::Outbound) queues hold together, and
/// the limit on it, `max_pending_total`.
///
/// Only a queue that is backed up reads or writes the total, so publishers whose output is written
/// at once share no cache line. Buffers count with their capacity, and a payload that several
/// queues share counts once.
#[derive(Debug)]
pub struct PendingTotal {
    bytes: AtomicUsize,
    limit: AtomicUsize,
    /// The memory that the process may use, if that is known.
    memory_limit: Option<u64>,
}

/// How full the [`PendingTotal`] is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Usage {
    #[default]
    Low,
    /// Over three quarters of the limit: publishers pause for subscribers that are still reading.
    High,
    /// Over the limit: the driver must call [`PendingTotal::enforce`].
    Exceeded,
}

impl PendingTotal {
    /// A total of zero, for a process that may use `memory_limit` bytes.
    pub fn new(options: &Options, memory_limit: Option<u64>) -> Self {
        let total = Self { bytes: AtomicUsize::new(0), limit: AtomicUsize::new(0), memory_limit };
        total.set_limit(options);
        total
    }

    /// Applies the limit in `options`, after a reload. Call [`enforce`](Self::enforce) afterwards.
    pub fn set_limit(&self, options: &Options) {
        let default = || {
            let quarter = self.memory_limit.and_then(|bytes| usize::try_from(bytes / 4).ok());
            // Twice `max_pending` leaves room for the unused capacity of one full queue.
            let wanted = LARGE_DEFAULT.max(options.max_pending.saturating_mul(2));
            wanted.min(quarter.unwrap_or(usize::MAX)).max(options.max_payload)
        };
        self.limit.store(options.max_pending_total.unwrap_or_else(default), Relaxed);
    }

    /// The bytes of memory that the backed-up queues hold.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The limit in force: `max_pending_total`, or its default.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Whether [`enforce`](Self::enforce) has work to do.
    pub fn is_exceeded(&self) -> bool {
        self.bytes() > self.limit()
    }

    pub(super) fn adjust(&self, added: usize, removed: usize) -> Usage {
        self.bytes.fetch_add(added.wrapping_sub(removed), Relaxed);
        self.usage()
    }

    pub(super) fn usage(&self) -> Usage {
        let limit = self.limit();
        match self.bytes() {
            bytes if bytes > limit => Usage::Exceeded,
            bytes if bytes > limit - limit / 4 => Usage::High,
            _ => Usage::Low,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_in_mib(config: &str, memory_in_mib: Option<u64>) -> usize {
        let memory = memory_in_mib.map(|mebibytes| mebibytes << 20);
        PendingTotal::new(&config.parse().unwrap(), memory).limit() >> 20
    }

    #[test]
    fn default_limit_is_a_quarter_of_memory_up_to_a_gibibyte() {
        assert_eq!(limit_in_mib("", Some(512)), 128);
        assert_eq!(limit_in_mib("", Some(24 << 10)), 1024);
        assert_eq!(limit_in_mib("", None), 1024);
    }

    #[test]
    fn default_limit_grows_with_max_pending_where_memory_allows() {
        assert_eq!(limit_in_mib("max_pending: 1GB", Some(24 << 10)), 2048);
        assert_eq!(limit_in_mib("max_pending: 1GB", Some(512)), 128);
    }

    #[test]
    fn configured_limit_applies_whatever_the_memory() {
        assert_eq!(limit_in_mib("max_pending_total: 400MB", Some(512)), 400);
    }
}

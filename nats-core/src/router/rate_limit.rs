use core::num::NonZeroU32;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::types::Time;

/// How far a user may run ahead of its rate, which sets the size of an unthrottled burst.
const BURST: Duration = Duration::from_millis(100);

/// A publish rate limiter, shared by the connections of a user across threads.
#[derive(Debug)]
pub(crate) struct PublishRateLimit {
    /// The nanoseconds per message at the allowed rate.
    interval: u64,
    /// When the messages published so far would end at the allowed rate, in Unix nanoseconds.
    busy_until: AtomicU64,
}

impl PublishRateLimit {
    pub(super) fn new(per_second: NonZeroU32) -> Self {
        let interval = 1_000_000_000 / u64::from(per_second.get());
        Self { interval: interval.max(1), busy_until: AtomicU64::new(0) }
    }

    /// The number of messages that may be published now.
    pub(crate) fn available(&self, now: Time) -> u64 {
        let from = self.busy_until.load(Relaxed).max(now.unix_nanos());
        (now + BURST).unix_nanos().saturating_sub(from).div_ceil(self.interval)
    }

    pub(crate) fn consume(&self, messages: u64, now: Time) {
        self.busy_until.fetch_max(now.unix_nanos(), Relaxed);
        self.busy_until.fetch_add(messages * self.interval, Relaxed);
    }

    /// When to resume publishing: once half a burst is available, to keep wake-ups few.
    pub(crate) fn resume_at(&self) -> Time {
        let half_burst = BURST.as_nanos() as u64 / 2;
        Time::from_unix_nanos(self.busy_until.load(Relaxed).saturating_sub(half_burst))
    }
}

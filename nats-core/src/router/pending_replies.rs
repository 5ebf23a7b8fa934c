//! Reply subjects of pending requests, for service imports and `allow_responses`.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::types::Time;

/// The most pending requests in one table. Beyond that, the entries that expire first are dropped.
const MAX_PENDING_REPLIES: usize = 1 << 18;

/// The size below which a table is not worth sweeping.
const MIN_SWEEP_SIZE: usize = 32;

/// Reply subjects that may be published to, each with a use count and an expiry.
///
/// Using an entry needs only a shared borrow. Used-up and expired entries are removed when the
/// table has doubled in size.
#[derive(Debug)]
pub(super) struct PendingReplies<T> {
    entries: BTreeMap<Box<[u8]>, Entry<T>>,
    sweep_at: usize,
}

/// How often and for how long a reply subject may be used. `None` means no limit.
#[derive(Debug, Clone, Copy)]
pub(super) struct ReplyLimit {
    pub(super) max_uses: Option<u32>,
    pub(super) ttl: Option<Duration>,
    pub(super) use_resets_ttl: bool,
}

#[derive(Debug)]
struct Entry<T> {
    value: T,
    uses_left: AtomicU64,
    expires: AtomicU64,
    renewal: Option<Duration>,
}

impl<T> Entry<T> {
    fn is_live(&self, now: Time) -> bool {
        self.uses_left.load(Relaxed) > 0 && now.unix_nanos() <= self.expires.load(Relaxed)
    }
}

impl<T> Default for PendingReplies<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), sweep_at: MIN_SWEEP_SIZE }
    }
}

impl<T> PendingReplies<T> {
    pub(super) fn insert(&mut self, reply: Box<[u8]>, value: T, limit: ReplyLimit, now: Time) {
        if self.entries.len() >= self.sweep_at {
            self.sweep(now);
        }
        let ReplyLimit { max_uses, ttl, use_resets_ttl } = limit;
        let entry = Entry {
            value,
            uses_left: AtomicU64::new(max_uses.map_or(u64::MAX, u64::from)),
            expires: AtomicU64::new((now + ttl.unwrap_or(Duration::MAX)).unix_nanos()),
            renewal: ttl.filter(|_| use_resets_ttl),
        };
        self.entries.insert(reply, entry);
    }

    pub(super) fn get(&self, reply: &[u8], now: Time) -> Option<&T> {
        self.entries.get(reply).filter(|entry| entry.is_live(now)).map(|entry| &entry.value)
    }

    /// Consumes one use of `reply`, or all remaining uses if `is_last` returns true.
    pub(super) fn consume(
        &self,
        reply: &[u8],
        now: Time,
        is_last: impl Fn(&T) -> bool,
    ) -> Option<&T> {
        let entry = self.entries.get(reply).filter(|entry| entry.is_live(now))?;
        let decrement =
            |left: u64| left.checked_sub(if is_last(&entry.value) { left.max(1) } else { 1 });
        entry.uses_left.fetch_update(Relaxed, Relaxed, decrement).ok()?;
        if let Some(renewal) = entry.renewal {
            entry.expires.store((now + renewal).unix_nanos(), Relaxed);
        }
        Some(&entry.value)
    }

    fn sweep(&mut self, now: Time) {
        self.entries.retain(|_, entry| entry.is_live(now));
        if let Some(mut excess @ 1..) = self.entries.len().checked_sub(MAX_PENDING_REPLIES / 2) {
            let expiry = |entry: &Entry<T>| entry.expires.load(Relaxed);
            let mut expiries: Vec<_> = self.entries.values().map(expiry).collect();
            let cutoff = *expiries.select_nth_unstable(excess - 1).1;
            self.entries.retain(|_, entry| {
                let is_evicted = excess > 0 && expiry(entry) <= cutoff;
                excess -= usize::from(is_evicted);
                !is_evicted
            });
        }
        self.sweep_at = MIN_SWEEP_SIZE.max(2 * self.entries.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unanswered_requests_are_evicted_at_the_limit() {
        let no_expiry = ReplyLimit { max_uses: Some(1), ttl: None, use_resets_ttl: false };
        let mut replies = PendingReplies::default();
        for request in 0..=MAX_PENDING_REPLIES as u32 {
            replies.insert(request.to_be_bytes().into(), (), no_expiry, Time::UNIX_EPOCH);
        }
        assert_eq!(replies.entries.len(), MAX_PENDING_REPLIES / 2 + 1);
        assert!(
            replies.get(&(MAX_PENDING_REPLIES as u32).to_be_bytes(), Time::UNIX_EPOCH).is_some()
        );
    }
}

//! Reply subjects of pending requests, for service imports and `allow_responses`.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::types::Time;

/// The most pending requests in one table. Beyond that, the entries that expire first are dropped.
const MAX_EXPECTED: usize = 1 << 18;

/// The size below which a table is not worth sweeping.
const SWEEP_FROM: usize = 32;

/// Reply subjects that may be published to, each with a use count and an expiry.
///
/// Using an entry needs only a shared borrow. Used-up and expired entries are removed when the
/// table has doubled in size.
#[derive(Debug)]
pub(super) struct Expected<T> {
    entries: BTreeMap<Box<[u8]>, Entry<T>>,
    sweep_at: usize,
}

/// How often and for how long a reply subject may be used. `None` means no limit.
#[derive(Debug, Clone, Copy)]
pub(super) struct Allowance {
    pub(super) uses: Option<u32>,
    pub(super) lasts: Option<Duration>,
    pub(super) renewed_by_use: bool,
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

impl<T> Default for Expected<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), sweep_at: SWEEP_FROM }
    }
}

impl<T> Expected<T> {
    pub(super) fn insert(&mut self, reply: Box<[u8]>, value: T, allowance: Allowance, now: Time) {
        if self.entries.len() >= self.sweep_at {
            self.sweep(now);
        }
        let Allowance { uses, lasts, renewed_by_use } = allowance;
        let entry = Entry {
            value,
            uses_left: AtomicU64::new(uses.map_or(u64::MAX, u64::from)),
            expires: AtomicU64::new((now + lasts.unwrap_or(Duration::MAX)).unix_nanos()),
            renewal: lasts.filter(|_| renewed_by_use),
        };
        self.entries.insert(reply, entry);
    }

    pub(super) fn get(&self, reply: &[u8], now: Time) -> Option<&T> {
        self.entries.get(reply).filter(|entry| entry.is_live(now)).map(|entry| &entry.value)
    }

    /// Consumes one use of `reply`, or all remaining uses if `is_last` returns true.
    pub(super) fn take_one(
        &self,
        reply: &[u8],
        now: Time,
        is_last: impl Fn(&T) -> bool,
    ) -> Option<&T> {
        let entry = self.entries.get(reply).filter(|entry| entry.is_live(now))?;
        let spend =
            |left: u64| left.checked_sub(if is_last(&entry.value) { left.max(1) } else { 1 });
        entry.uses_left.fetch_update(Relaxed, Relaxed, spend).ok()?;
        if let Some(renewal) = entry.renewal {
            entry.expires.store((now + renewal).unix_nanos(), Relaxed);
        }
        Some(&entry.value)
    }

    fn sweep(&mut self, now: Time) {
        self.entries.retain(|_, entry| entry.is_live(now));
        if let Some(mut excess @ 1..) = self.entries.len().checked_sub(MAX_EXPECTED / 2) {
            let expiry = |entry: &Entry<T>| entry.expires.load(Relaxed);
            let mut expiries: Vec<_> = self.entries.values().map(expiry).collect();
            let cutoff = *expiries.select_nth_unstable(excess - 1).1;
            self.entries.retain(|_, entry| {
                let goes = excess > 0 && expiry(entry) <= cutoff;
                excess -= usize::from(goes);
                !goes
            });
        }
        self.sweep_at = SWEEP_FROM.max(2 * self.entries.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_are_never_answered_do_not_pile_up() {
        let forever = Allowance { uses: Some(1), lasts: None, renewed_by_use: false };
        let mut expected = Expected::default();
        for request in 0..=MAX_EXPECTED as u32 {
            expected.insert(request.to_be_bytes().into(), (), forever, Time::UNIX_EPOCH);
        }
        assert_eq!(expected.entries.len(), MAX_EXPECTED / 2 + 1);
        assert!(expected.get(&(MAX_EXPECTED as u32).to_be_bytes(), Time::UNIX_EPOCH).is_some());
    }
}

//! When an account that was not found is fetched again.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::time::Duration;

use crate::types::Time;

/// After this many failed fetches of an account in a row, its fetches are [`PAUSE`] apart. Until
/// then, an account that has just been created is found at once.
const MISSES_BEFORE_PAUSE: u32 = 3;
const PAUSE: Duration = Duration::from_secs(1);

/// Failures that are further apart than this are not counted as in a row.
const MISS_MEMORY: Duration = Duration::from_secs(10);

/// The most accounts whose failures are counted. At this number, all are forgotten.
const MAX_MISSES: usize = 1 << 13;

/// How long a deleted account is not fetched, since other servers may have yet to delete it.
const PAUSE_AFTER_DELETION: Duration = Duration::from_secs(5);

/// The delay of the first retry, which then doubles. After a link opens, this gives the remote
/// server time to send its subscriptions.
const FIRST_DELAY: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(30);

/// The most retries that run at once, which leaves the other fetches to logins.
const MAX_RUNNING_RETRIES: usize = 32;

/// Limits how often logins cause one account to be fetched.
#[derive(Default)]
pub(super) struct Misses {
    /// By account key, the number of failures in a row and the time of the last.
    failures: BTreeMap<String, (u32, Time)>,
    deleted: BTreeMap<String, Time>,
    last_deletion: Option<Time>,
}

impl Misses {
    pub(super) fn record_failure(&mut self, key: &str, now: Time) {
        let recent = self.failures.get(key).filter(|(_, last)| now - *last < MISS_MEMORY);
        let count = recent.map_or(0, |(count, _)| *count).saturating_add(1);
        if self.failures.len() >= MAX_MISSES {
            self.failures.clear();
        }
        self.failures.insert(key.into(), (count, now));
    }

    pub(super) fn record_deletion(&mut self, key: &str, now: Time) {
        if self.last_deletion.replace(now).is_some_and(|last| now - last >= PAUSE_AFTER_DELETION) {
            self.deleted.clear();
        }
        self.deleted.insert(key.into(), now);
    }

    pub(super) fn allows_fetch(&self, key: &str, now: Time) -> bool {
        let is_over = |&(count, last)| count < MISSES_BEFORE_PAUSE || now - last >= PAUSE;
        self.failures.get(key).is_none_or(is_over)
            && self.deleted.get(key).is_none_or(|&time| now - time >= PAUSE_AFTER_DELETION)
    }

    /// Allows the next fetch of an account that is now known to exist.
    pub(super) fn forget(&mut self, key: &str) {
        self.failures.remove(key);
        self.deleted.remove(key);
    }

    pub(super) fn forget_failures(&mut self) {
        self.failures.clear();
    }
}

/// The schedule for the accounts that the server needs although no login waits for them.
#[derive(Default)]
pub(super) struct Retries {
    by_key: BTreeMap<String, Retry>,
    by_time: BTreeSet<(Time, String)>,
    /// The accounts that were taken when due, and whose search has not ended.
    running: BTreeSet<String>,
}

#[derive(Default)]
struct Retry {
    due: Option<Time>,
    /// The last delay, or zero before the first failure.
    delay: Duration,
    /// Whether an internal client has asked for the account, and so needs it for good.
    is_requested: bool,
}

impl Retries {
    pub(super) fn contains(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    pub(super) fn has_failed(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|retry| !retry.delay.is_zero())
    }

    pub(super) fn is_requested(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|retry| retry.is_requested)
    }

    pub(super) fn set_due_now(&mut self, key: &str, is_requested: bool, now: Time) {
        self.set_due(key, now).is_requested |= is_requested;
    }

    /// Schedules the next attempt after a failed one.
    pub(super) fn postpone(&mut self, key: &str, now: Time) {
        self.running.remove(key);
        let last = self.by_key.get(key).map_or(Duration::ZERO, |retry| retry.delay);
        let delay = (last * 2).clamp(FIRST_DELAY, MAX_DELAY);
        self.set_due(key, now + delay).delay = delay;
    }

    /// Starts the delays of all accounts again.
    pub(super) fn hasten(&mut self, now: Time) {
        self.by_time.clear();
        for (key, retry) in &mut self.by_key {
            retry.delay = retry.delay.min(FIRST_DELAY);
            retry.due = retry.due.map(|due| due.min(now + FIRST_DELAY));
            self.by_time.extend(retry.due.map(|due| (due, key.clone())));
        }
    }

    pub(super) fn remove(&mut self, key: &str) {
        self.running.remove(key);
        if let Some((key, Retry { due: Some(due), .. })) = self.by_key.remove_entry(key) {
            self.by_time.remove(&(due, key));
        }
    }

    /// An account whose search is due. Call [`postpone`](Self::postpone) or
    /// [`remove`](Self::remove) when the search ends.
    pub(super) fn take_due(&mut self, now: Time) -> Option<String> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.get_mut(&key)?.due = None;
        self.running.insert(key.clone());
        Some(key)
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        let first = self.by_time.first().filter(|_| self.running.len() < MAX_RUNNING_RETRIES);
        first.map(|(due, _)| *due)
    }

    fn set_due(&mut self, key: &str, due: Time) -> &mut Retry {
        let retry = self.by_key.entry(key.into()).or_default();
        if let Some(before) = retry.due.replace(due) {
            self.by_time.remove(&(before, key.into()));
        }
        self.by_time.insert((due, key.into()));
        retry
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::UNIX_EPOCH;

    #[test]
    fn fetches_pause_only_after_repeated_failures() {
        let mut misses = Misses::default();
        for _ in 0..MISSES_BEFORE_PAUSE {
            assert!(misses.allows_fetch("a", START));
            misses.record_failure("a", START);
        }
        assert!(!misses.allows_fetch("a", START) && misses.allows_fetch("b", START));
        assert!(misses.allows_fetch("a", START + PAUSE));
    }

    #[test]
    fn delays_double_up_to_the_maximum_and_start_again_when_hastened() {
        let mut retries = Retries::default();
        let delays = [(); 9].map(|()| {
            retries.postpone("a", START);
            (retries.next_due().unwrap() - START).as_millis()
        });
        assert_eq!(delays, [250, 500, 1000, 2000, 4000, 8000, 16000, 30000, 30000]);
        retries.hasten(START);
        assert_eq!(retries.take_due(START + FIRST_DELAY), Some("a".into()));
        assert_eq!(retries.next_due(), None);
    }
}

//! Reply subjects of pending requests, for service imports and `allow_responses`.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::panic::AssertUnwindSafe;
use core::time::Duration;

use spin::Once;

use super::short_lock::ShortLock;
use crate::types::Time;

/// The most pending requests in one table. Beyond that, the entries that expire first are dropped.
const MAX_PENDING_REPLIES: usize = 1 << 18;

/// The length of an account's prefix for generated reply subjects, such as `_R_.Ab3dEf7h.`.
pub(super) const REPLY_PREFIX_LEN: usize = 13;

/// The most expired entries that one insertion removes. More than one, so that a table shrinks.
const EXPIRED_PER_INSERT: usize = 4;

/// Reply subjects that may be published to, each with a use count and an expiry.
///
/// Every operation needs only a shared borrow: it locks one of `SHARDS` parts of the table, for a
/// few lookups. A table that has had no request takes no memory.
#[derive(Debug)]
pub(super) struct PendingReplies<T, const SHARDS: usize = 1> {
    shards: AssertUnwindSafe<Once<Shards<T, SHARDS>>>,
}

type Shards<T, const COUNT: usize> = Box<[ShortLock<Shard<T>>; COUNT]>;

/// How often and for how long a reply subject may be used. `None` means no limit.
#[derive(Debug, Clone, Copy)]
pub(super) struct ReplyLimit {
    pub(super) max_uses: Option<u32>,
    pub(super) ttl: Option<Duration>,
    pub(super) use_resets_ttl: bool,
}

/// When an entry expires, and a number that orders the entries with the same time.
type Expiry = (Time, u64);

#[derive(Debug)]
struct Shard<T> {
    entries: BTreeMap<Arc<[u8]>, Entry<T>>,
    by_expiry: BTreeMap<Expiry, Arc<[u8]>>,
    inserted: u64,
}

#[derive(Debug)]
struct Entry<T> {
    value: T,
    uses_left: u64,
    expiry: Expiry,
    renewal: Option<Duration>,
}

impl<T> Default for Shard<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), by_expiry: BTreeMap::new(), inserted: 0 }
    }
}

impl<T> Shard<T> {
    /// Removes a few expired entries and, if the shard holds `capacity`, the next to expire.
    fn make_room(&mut self, capacity: usize, now: Time) {
        for _ in 0..EXPIRED_PER_INSERT {
            let is_full = self.entries.len() >= capacity;
            match self.by_expiry.first_entry() {
                Some(first) if is_full || first.key().0 < now => {
                    self.entries.remove(&first.remove())
                }
                _ => return,
            };
        }
    }
}

impl<T, const SHARDS: usize> Default for PendingReplies<T, SHARDS> {
    fn default() -> Self {
        Self { shards: AssertUnwindSafe(Once::new()) }
    }
}

impl<T: Clone, const SHARDS: usize> PendingReplies<T, SHARDS> {
    /// The reply subjects of a table with several shards are generated. Their random part follows
    /// the account's prefix.
    fn shard_index(reply: &[u8]) -> usize {
        reply.iter().skip(REPLY_PREFIX_LEN).take(4).map(|&byte| usize::from(byte)).sum::<usize>()
            % SHARDS
    }

    fn shard(&self, reply: &[u8]) -> Option<&ShortLock<Shard<T>>> {
        Some(&self.shards.get()?[Self::shard_index(reply)])
    }

    pub(super) fn insert(&self, reply: Arc<[u8]>, value: T, limit: ReplyLimit, now: Time) {
        let ReplyLimit { max_uses, ttl, use_resets_ttl } = limit;
        let shards =
            self.shards.call_once(|| Box::new(core::array::from_fn(|_| ShortLock::default())));
        shards[Self::shard_index(&reply)].with(|shard| {
            shard.make_room(MAX_PENDING_REPLIES / SHARDS, now);
            shard.inserted += 1;
            let entry = Entry {
                value,
                uses_left: max_uses.map_or(u64::MAX, u64::from),
                expiry: (now + ttl.unwrap_or(Duration::MAX), shard.inserted),
                renewal: ttl.filter(|_| use_resets_ttl),
            };
            shard.by_expiry.insert(entry.expiry, reply.clone());
            if let Some(replaced) = shard.entries.insert(reply, entry) {
                shard.by_expiry.remove(&replaced.expiry);
            }
        });
    }

    pub(super) fn get(&self, reply: &[u8], now: Time) -> Option<T> {
        self.shard(reply)?.with(|shard| {
            let entry = shard.entries.get(reply).filter(|entry| entry.is_live(now))?;
            Some(entry.value.clone())
        })
    }

    /// Consumes one use of `reply`, or all remaining uses if `is_last` returns true.
    pub(super) fn consume(
        &self,
        reply: &[u8],
        now: Time,
        is_last: impl FnOnce(&T) -> bool,
    ) -> Option<T> {
        self.shard(reply)?.with(|Shard { entries, by_expiry, .. }| {
            let entry = entries.get_mut(reply).filter(|entry| entry.is_live(now))?;
            entry.uses_left -= 1;
            if entry.uses_left == 0 || is_last(&entry.value) {
                by_expiry.remove(&entry.expiry);
                return entries.remove(reply).map(|entry| entry.value);
            }
            if let Some(renewal) = entry.renewal {
                let key = by_expiry.remove(&entry.expiry).expect("every entry has an expiry");
                entry.expiry.0 = now + renewal;
                by_expiry.insert(entry.expiry, key);
            }
            Some(entry.value.clone())
        })
    }
}

impl<T> Entry<T> {
    fn is_live(&self, now: Time) -> bool {
        self.uses_left > 0 && now <= self.expiry.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::UNIX_EPOCH;

    fn insert(replies: &PendingReplies<()>, request: usize, ttl: Option<Duration>, now: Time) {
        let limit = ReplyLimit { max_uses: Some(1), ttl, use_resets_ttl: false };
        replies.insert(request.to_be_bytes().into(), (), limit, now);
    }

    fn len(replies: &PendingReplies<()>) -> usize {
        replies.shard(b"").unwrap().with(|shard| {
            assert_eq!(shard.entries.len(), shard.by_expiry.len());
            shard.entries.len()
        })
    }

    #[test]
    fn the_oldest_unanswered_request_is_evicted_at_the_limit() {
        let replies = PendingReplies::default();
        (0..=MAX_PENDING_REPLIES).for_each(|request| insert(&replies, request, None, START));
        assert_eq!(len(&replies), MAX_PENDING_REPLIES);
        let is_pending = |request: usize| replies.get(&request.to_be_bytes(), START).is_some();
        assert_eq!([0, 1, MAX_PENDING_REPLIES].map(is_pending), [false, true, true]);
    }

    #[test]
    fn each_insertion_removes_a_few_expired_entries() {
        let (replies, ttl) = (PendingReplies::default(), Duration::from_secs(1));
        (0..1000).for_each(|request| insert(&replies, request, Some(ttl), START));
        insert(&replies, 1000, Some(ttl), START + 2 * ttl);
        assert_eq!(len(&replies), 1001 - EXPIRED_PER_INSERT);
    }

    #[test]
    fn a_repeated_reply_subject_has_one_entry_until_it_is_answered() {
        let replies = PendingReplies::default();
        (0..3).for_each(|_| insert(&replies, 7, None, START));
        assert_eq!(len(&replies), 1);
        assert!(replies.consume(&7usize.to_be_bytes(), START, |()| false).is_some());
        assert_eq!(len(&replies), 0);
    }
}

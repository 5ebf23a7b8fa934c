use core::ptr;

use super::subscription::Subscription;
use crate::types::SubscriptionKey;

const SLOTS: usize = 16;

/// Delivery counts that are added to the subscriptions' shared counters on drop.
///
/// A small direct-mapped cache: a busy subscription's counter is updated once per read, so
/// publishers on different cores do not contend for its cache line.
#[derive(Debug, Default)]
pub(super) struct PendingCounts<'r>([Option<(&'r Subscription, u64)>; SLOTS]);

impl<'r> PendingCounts<'r> {
    #[inline(always)]
    pub(super) fn count(&mut self, key: SubscriptionKey, subscription: &'r Subscription) {
        match &mut self.0[key.0 as usize % SLOTS] {
            Some((cached, count)) if ptr::eq(*cached, subscription) => *count += 1,
            slot @ None => *slot = Some((subscription, 1)),
            // Evicting would cost an atomic add too, on a subscription that is no longer in cache.
            Some(_) => drop(subscription.count(1)),
        }
    }
}

impl Drop for PendingCounts<'_> {
    fn drop(&mut self) {
        for (subscription, count) in self.0.iter().flatten() {
            subscription.count(*count);
        }
    }
}

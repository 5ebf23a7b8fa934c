use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use smallvec::SmallVec;

use super::subscription::Subscription;
use crate::types::SubscriptionKey;

pub(super) type QueueName = Arc<[u8]>;

/// An unordered list of subscriptions. Each stores its position, so that removal takes constant
/// time.
pub(super) type Members = SmallVec<[SubscriptionKey; 4]>;

/// The subscriptions to one pattern.
#[derive(Debug, Default)]
pub(super) struct Interest {
    /// The local subscriptions with no queue group.
    pub(super) plain: Members,
    /// Boxed, since most patterns need none of it and there may be millions of patterns.
    pub(super) extra: Option<Box<InterestExtra>>,
}

#[derive(Debug, Default)]
pub(super) struct InterestExtra {
    /// The remote subscriptions with no queue group.
    pub(super) remote: Members,
    pub(super) groups: BTreeMap<QueueName, QueueGroup>,
}

#[derive(Debug, Default)]
pub(super) struct QueueGroup {
    pub(super) local: Members,
    pub(super) remote: Members,
}

/// The members of one queue group, or the subscriptions with no queue group.
#[derive(Debug, Default)]
pub(super) struct SubscriberSet<'a> {
    pub(super) local: &'a [SubscriptionKey],
    pub(super) remote: &'a [SubscriptionKey],
}

impl Interest {
    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.extra.is_none()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = SubscriptionKey> {
        self.subscriber_sets().flat_map(|set| set.local.iter().chain(set.remote)).copied()
    }

    /// The subscriptions with no queue group, and then each queue group.
    pub(super) fn subscriber_sets(&self) -> impl Iterator<Item = SubscriberSet<'_>> {
        let groups = self.extra.iter().flat_map(|extra| extra.groups.values());
        let grouped = groups.map(|QueueGroup { local, remote }| SubscriberSet { local, remote });
        [self.subscribers(None)].into_iter().chain(grouped)
    }

    pub(super) fn subscribers(&self, queue: Option<&QueueName>) -> SubscriberSet<'_> {
        match (queue, &self.extra) {
            (None, None) => SubscriberSet { local: &self.plain, remote: &[] },
            (None, Some(extra)) => SubscriberSet { local: &self.plain, remote: &extra.remote },
            (Some(queue), extra) => (extra.as_ref().and_then(|extra| extra.groups.get(queue)))
                .map(|QueueGroup { local, remote }| SubscriberSet { local, remote })
                .unwrap_or_default(),
        }
    }

    /// Adds a subscription, and returns its position.
    pub(super) fn insert(&mut self, key: SubscriptionKey, subscription: &Subscription) -> u32 {
        let members = self.members_mut(subscription);
        members.push(key);
        members.len() as u32 - 1
    }

    /// Removes a subscription, and returns the subscription that moved to its position.
    pub(super) fn remove(&mut self, subscription: &Subscription) -> Option<SubscriptionKey> {
        let members = self.members_mut(subscription);
        members.swap_remove(subscription.position as usize);
        let moved = members.get(subscription.position as usize).copied();
        let SubscriberSet { local, remote } = self.subscribers(subscription.queue());
        let emptied = subscription.queue().filter(|_| local.is_empty() && remote.is_empty());
        if let Some(extra) = &mut self.extra {
            if let Some(queue) = emptied {
                extra.groups.remove(queue);
            }
            self.extra.take_if(|it| it.remote.is_empty() && it.groups.is_empty());
        }
        moved
    }

    fn members_mut(&mut self, subscription: &Subscription) -> &mut Members {
        match (subscription.queue(), subscription.is_remote()) {
            (None, false) => &mut self.plain,
            (None, true) => &mut self.extra.get_or_insert_default().remote,
            (Some(queue), is_remote) => {
                let group =
                    self.extra.get_or_insert_default().groups.entry(queue.clone()).or_default();
                if is_remote { &mut group.remote } else { &mut group.local }
            }
        }
    }
}

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use smallvec::SmallVec;

use super::subscription::{Care, Subscription};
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
    pub(super) rare: Option<Box<Rare>>,
}

#[derive(Debug, Default)]
pub(super) struct Rare {
    /// The remote subscriptions with no queue group.
    pub(super) remote: Members,
    pub(super) groups: BTreeMap<QueueName, Group>,
    /// The number of subscriptions with [`DeliveryFlags::TRACKS_REPLIES`].
    pub(super) noting_replies: usize,
}

#[derive(Debug, Default)]
pub(super) struct Group {
    pub(super) local: Members,
    pub(super) remote: Members,
}

/// The members of one queue group, or the subscriptions with no queue group.
#[derive(Debug, Default)]
pub(super) struct Audience<'a> {
    pub(super) local: &'a [SubscriptionKey],
    pub(super) remote: &'a [SubscriptionKey],
}

impl Interest {
    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.rare.is_none()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = SubscriptionKey> {
        let groups = self.rare.iter().flat_map(|rare| rare.groups.values());
        let grouped = groups.flat_map(|group| group.local.iter().chain(&group.remote));
        let Audience { local, remote } = self.audience(None);
        local.iter().chain(remote).chain(grouped).copied()
    }

    pub(super) fn audience(&self, queue: Option<&QueueName>) -> Audience<'_> {
        match (queue, &self.rare) {
            (None, None) => Audience { local: &self.plain, remote: &[] },
            (None, Some(rare)) => Audience { local: &self.plain, remote: &rare.remote },
            (Some(queue), rare) => (rare.as_ref().and_then(|rare| rare.groups.get(queue)))
                .map(|Group { local, remote }| Audience { local, remote })
                .unwrap_or_default(),
        }
    }

    /// Adds a subscription, and returns its position.
    pub(super) fn join(&mut self, key: SubscriptionKey, subscription: &Subscription) -> u32 {
        if subscription.care.contains(Care::NOTES_REPLIES) {
            self.rare.get_or_insert_default().noting_replies += 1;
        }
        let members = self.among(subscription);
        members.push(key);
        members.len() as u32 - 1
    }

    /// Removes a subscription, and returns the subscription that moved to its position.
    pub(super) fn leave(&mut self, subscription: &Subscription) -> Option<SubscriptionKey> {
        let members = self.among(subscription);
        members.swap_remove(subscription.position as usize);
        let moved = members.get(subscription.position as usize).copied();
        let Audience { local, remote } = self.audience(subscription.queue());
        let emptied = subscription.queue().filter(|_| local.is_empty() && remote.is_empty());
        if let Some(rare) = &mut self.rare {
            rare.noting_replies -= usize::from(subscription.care.contains(Care::NOTES_REPLIES));
            if let Some(queue) = emptied {
                rare.groups.remove(queue);
            }
            self.rare.take_if(|it| {
                it.remote.is_empty() && it.groups.is_empty() && it.noting_replies == 0
            });
        }
        moved
    }

    fn among(&mut self, subscription: &Subscription) -> &mut Members {
        match (subscription.queue(), subscription.is_remote()) {
            (None, false) => &mut self.plain,
            (None, true) => &mut self.rare.get_or_insert_default().remote,
            (Some(queue), is_remote) => {
                let group =
                    self.rare.get_or_insert_default().groups.entry(queue.clone()).or_default();
                if is_remote { &mut group.remote } else { &mut group.local }
            }
        }
    }
}

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use smallvec::SmallVec;

use super::SubscriptionKey;
use super::subscription::{Care, Subscription};

pub(super) type QueueName = Arc<[u8]>;

/// Subscriptions in no order. Each knows its own position, so that leaving takes constant time.
pub(super) type Members = SmallVec<[SubscriptionKey; 4]>;

/// The subscriptions to one pattern.
#[derive(Debug, Default)]
pub(super) struct Interest {
    pub(super) plain: Members,
    /// Boxed, since most patterns have none of it and there may be millions of patterns.
    pub(super) rare: Option<Box<Rare>>,
}

#[derive(Debug, Default)]
pub(super) struct Rare {
    pub(super) groups: BTreeMap<QueueName, Members>,
    /// How many of the subscriptions have [`Care::NOTES_REPLIES`].
    pub(super) noting_replies: usize,
}

impl Interest {
    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.rare.is_none()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = SubscriptionKey> {
        let groups = self.rare.iter().flat_map(|rare| rare.groups.values());
        [&self.plain].into_iter().chain(groups).flatten().copied()
    }

    /// Adds a subscription, and returns its position.
    pub(super) fn join(&mut self, key: SubscriptionKey, subscription: &Subscription) -> u32 {
        if subscription.care.contains(Care::NOTES_REPLIES) {
            self.rare.get_or_insert_default().noting_replies += 1;
        }
        let members = self.among(subscription.queue());
        members.push(key);
        members.len() as u32 - 1
    }

    /// Removes a subscription, and returns the one that moved to its position.
    pub(super) fn leave(&mut self, subscription: &Subscription) -> Option<SubscriptionKey> {
        let members = self.among(subscription.queue());
        members.swap_remove(subscription.position as usize);
        let moved = members.get(subscription.position as usize).copied();
        let emptied = subscription.queue().filter(|_| members.is_empty());
        if let Some(rare) = &mut self.rare {
            rare.noting_replies -= usize::from(subscription.care.contains(Care::NOTES_REPLIES));
            if let Some(queue) = emptied {
                rare.groups.remove(queue);
            }
            self.rare.take_if(|rare| rare.groups.is_empty() && rare.noting_replies == 0);
        }
        moved
    }

    fn among(&mut self, queue: Option<&QueueName>) -> &mut Members {
        match queue {
            None => &mut self.plain,
            Some(queue) => {
                self.rare.get_or_insert_default().groups.entry(queue.clone()).or_default()
            }
        }
    }
}

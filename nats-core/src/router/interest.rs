use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use smallvec::SmallVec;

use super::SubscriptionKey;

pub(super) type QueueName = Arc<[u8]>;

/// Subscriptions in no order. Each knows its own position, so that leaving takes constant time.
pub(super) type Members = SmallVec<[SubscriptionKey; 4]>;

/// The subscriptions to one pattern.
#[derive(Debug, Default)]
pub(super) struct Interest {
    pub(super) plain: Members,
    /// Boxed, since most patterns have none and there may be millions of patterns.
    groups: Option<Box<Groups>>,
}

#[derive(Debug, Default)]
struct Groups(BTreeMap<QueueName, Members>);

impl Interest {
    #[inline]
    pub(super) fn groups(&self) -> Option<impl Iterator<Item = (&[u8], &Members)>> {
        let groups = &self.groups.as_ref()?.0;
        Some(groups.iter().map(|(name, members)| (&**name, members)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.groups.is_none()
    }

    /// Adds a subscription, and returns its position.
    pub(super) fn join(&mut self, queue: Option<&QueueName>, key: SubscriptionKey) -> u32 {
        let members = self.members(queue);
        members.push(key);
        members.len() as u32 - 1
    }

    /// Removes the subscription at `position`, and returns the one that moved there.
    pub(super) fn leave(
        &mut self,
        queue: Option<&QueueName>,
        position: u32,
    ) -> Option<SubscriptionKey> {
        let members = self.members(queue);
        members.swap_remove(position as usize);
        let moved = members.get(position as usize).copied();
        if let (true, Some(queue), Some(groups)) = (members.is_empty(), queue, &mut self.groups) {
            groups.0.remove(queue);
            self.groups.take_if(|groups| groups.0.is_empty());
        }
        moved
    }

    fn members(&mut self, queue: Option<&QueueName>) -> &mut Members {
        match queue {
            None => &mut self.plain,
            Some(queue) => self.groups.get_or_insert_default().0.entry(queue.clone()).or_default(),
        }
    }
}

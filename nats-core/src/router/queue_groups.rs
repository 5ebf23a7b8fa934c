//! Picks the queue group member that receives a message.
//!
//! For consecutive messages on one subject, `fast_path` makes the same random pick inline.

use core::time::Duration;

use smallvec::SmallVec;

use super::Publisher;
use super::matches::QueueMatch;
use super::remote::Relation;
use super::subscription::{DeliveryFlags, Role};
use crate::output::Frame;
use crate::types::SubscriptionKey;

impl Publisher<'_> {
    /// Picks a random queue group member on this server, and delivers `frame` to it. If that member
    /// cannot receive the message, tries the following members in order.
    #[inline]
    pub(super) fn deliver_to_local_queue_member(
        &mut self,
        group: &[QueueMatch<'_>],
        frame: &Frame<'_>,
        slow_flags: DeliveryFlags,
    ) -> bool {
        let total: usize = group.iter().map(|queue| queue.members.len()).sum();
        let first = self.rng.u32(..total as u32) as usize;
        (first..total).chain(0..first).any(|mut index| {
            let member = group.iter().find_map(|queue| {
                let member = queue.members.get(index);
                index = index.wrapping_sub(queue.members.len());
                member
            });
            member.is_some_and(|&key| {
                !self.router.is_owner_closing(key) && self.try_deliver(key, frame, slow_flags)
            })
        })
    }

    /// Picks one member of a queue group that has members on other servers, and delivers `frame` to
    /// it.
    ///
    /// Every member in this cluster has the same chance. Members behind leaves and hubs are a
    /// fallback, and members in other clusters are the last.
    pub(super) fn deliver_to_any_queue_member(
        &mut self,
        group: &[QueueMatch<'_>],
        frame: &Frame<'_>,
        slow_flags: DeliveryFlags,
    ) -> bool {
        let all = &self.router.subscriptions;
        let remote = group.iter().flat_map(|queue| queue.remote).map(|&key| (key, &all[key]));
        let (mut in_cluster, mut behind_leaves) =
            (SmallVec::<[_; 8]>::new(), SmallVec::<[_; 8]>::new());
        let mut nearest_gateway = None;
        for (key, member) in remote {
            let weighted = (key, u64::from(self.router.resolve_shadow(member).weight()));
            let is_in_cluster = match self.router.relation(member.owner) {
                Some(Relation::Route) => member.origin().is_none(),
                Some(Relation::Leaf | Relation::Hub) | None => false,
                Some(Relation::OutboundGateway | Relation::InboundGateway) => {
                    let rtt = self.router.peers[member.owner.get()].rtt().unwrap_or(Duration::MAX);
                    if nearest_gateway.is_none_or(|(_, least)| rtt < least)
                        && self.may_forward(member, frame)
                    {
                        nearest_gateway = Some((key, rtt));
                    }
                    continue;
                }
            };
            if !is_in_cluster {
                behind_leaves.push(weighted);
            } else if self.may_forward(member, frame) {
                in_cluster.push(weighted);
            }
        }
        let local = group.iter().map(|queue| queue.members.len() as u64).sum();
        let picked = pick_weighted(&in_cluster, local, &mut self.rng);
        if picked.is_none()
            && local > 0
            && self.deliver_to_local_queue_member(group, frame, slow_flags)
        {
            return true;
        }
        if let Some(key) = picked.or_else(|| pick_weighted(&in_cluster, 0, &mut self.rng)) {
            return self.forward(key, frame);
        }
        // A link's permissions on an imported message can be checked only after the import has
        // transformed the subject.
        behind_leaves.retain(|(key, _)| {
            matches!(all[*key].role(), Role::Shadow { .. }) || self.may_forward(&all[*key], frame)
        });
        while let Some(key) = pick_weighted(&behind_leaves, 0, &mut self.rng) {
            if self.forward(key, frame) {
                return true;
            }
            behind_leaves.retain(|(other, _)| *other != key);
        }
        nearest_gateway.is_some_and(|(key, _)| self.forward(key, frame))
    }
}

/// Picks an entry at random by weight. `others` is the weight of returning `None`.
fn pick_weighted(
    weighted: &[(SubscriptionKey, u64)],
    others: u64,
    rng: &mut fastrand::Rng,
) -> Option<SubscriptionKey> {
    let total: u64 = weighted.iter().map(|(_, weight)| weight).sum();
    let mut roll = (total > 0).then(|| rng.u64(..total + others))?;
    weighted.iter().find_map(|&(key, weight)| {
        let hit = roll < weight;
        roll = roll.wrapping_sub(weight);
        hit.then_some(key)
    })
}

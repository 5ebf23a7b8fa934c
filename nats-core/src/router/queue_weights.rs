//! The weight of one queue group for each of many leaves, from one pass over its members.

use alloc::collections::BTreeMap;

use super::interest::Interest;
use super::remote::{LOOP_PREFIX, Remote};
use super::subscription::Subscription;
use super::{Peer, Router};
use crate::types::SubscriptionKey;

/// The sums from which follows what [`Router::weight`] gives for any leaf of this server:
/// all members, except those that come from that leaf or its cluster.
#[derive(Debug, Default)]
pub(super) struct QueueWeights<'a> {
    all: u64,
    /// The members in this server's cluster, which are all that an isolated leaf is sent.
    in_cluster: u64,
    by_origin: BTreeMap<&'a [u8], u64>,
    /// By the index of the owner, the members that are not counted under the owner's origin.
    by_owner: BTreeMap<usize, u64>,
}

impl<'a> QueueWeights<'a> {
    /// Sums the queue group of `like`, leaving out `like` itself if it is `removed`.
    pub(super) fn new(
        router: &'a Router,
        like: &Subscription,
        interest: &Interest,
        removed: Option<SubscriptionKey>,
    ) -> Self {
        let members = interest.subscribers(like.queue());
        let local = members.local.len() as u64 - u64::from(removed.is_some() && !like.is_remote());
        let mut sums = Self { all: local, in_cluster: local, ..Self::default() };
        for &key in members.remote.iter().filter(|&&key| Some(key) != removed) {
            let member = &router.subscriptions[key];
            let (weight, origin) =
                (u64::from(router.resolve_shadow(member).weight()), member.origin());
            sums.all += weight;
            if !router.is_from_leaf(member) {
                sums.in_cluster += weight;
            }
            if let Some(origin) = origin {
                *sums.by_origin.entry(origin).or_default() += weight;
            }
            let owner = router.peers[member.owner.get()].remote.as_ref();
            if origin.is_none() || origin != owner.and_then(|owner| owner.origin.as_deref()) {
                *sums.by_owner.entry(member.owner.get()).or_default() += weight;
            }
        }
        sums
    }

    pub(super) fn for_leaf(&self, link: &Peer, leaf: &Remote, pattern: &[u8]) -> u32 {
        let of_cluster = leaf.origin.as_deref().and_then(|origin| self.by_origin.get(origin));
        let own: u64 = of_cluster.into_iter().chain(self.by_owner.get(&link.id.index())).sum();
        let is_isolated = leaf.isolated && !pattern.starts_with(LOOP_PREFIX);
        let weight = if is_isolated { self.in_cluster } else { self.all - own };
        weight.try_into().unwrap_or(u32::MAX)
    }
}

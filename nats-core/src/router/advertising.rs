//! The interest that is advertised to other servers, and its updates.
//!
//! The interest sent to a link is not stored. Each update is computed from the subscriptions to its
//! pattern, so a link costs no memory per subscription of this server.

use alloc::vec::Vec;
use core::mem;

use super::interest::{Interest, SubscriberSet};
use super::origins::{self, OriginSupport};
use super::permissions::CompiledPermissions;
use super::queue_weights::QueueWeights;
use super::remote::{LOOP_PREFIX, Relation};
use super::subscription::{DeliveryFlags, Role, Subscription};
use super::{GATEWAY_REPLY_PREFIX, Peer, Router};
use crate::output::Outbox;
use crate::types::SubscriptionKey;

/// A change to a subscription that may need an interest update on links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum InterestChange {
    Added,
    /// The remote server has sent a new weight for its queue group.
    Reweighted,
    /// The subscription is about to be removed, and is still in the index.
    Removed,
}

impl Router {
    /// Queues the interest updates that a change to a subscription causes, for each link.
    pub(super) fn queue_interest_updates(&mut self, key: SubscriptionKey, change: InterestChange) {
        let subscription = &self.subscriptions[key];
        if self.open_links.of(subscription.account).next().is_none() {
            return;
        }
        let mut unsent = mem::take(&mut self.open_links.unsent);
        let interest = &self.accounts[subscription.account].index[subscription.pattern];
        let removed = (change == InterestChange::Removed).then_some(key);
        let remote_members = interest.subscribers(subscription.queue()).remote.len();
        let (mut work, mut for_leaves) = (0, None);
        for link in self.open_links.of(subscription.account).map(|id| self.peer(id)) {
            work += 1;
            if self.is_left_to_pass(link, subscription) {
                continue;
            }
            if !self.is_advertised_to(link, subscription) {
                // The pass that withdraws such interest would no longer find this subscription.
                if removed.is_some()
                    && self.may_have_outdated_interest(link, self.pattern(subscription))
                    && self.is_propagated_to(link, subscription)
                {
                    self.encode_interest(
                        link,
                        subscription,
                        0,
                        removed,
                        unsent.entry(link.id).or_default(),
                    );
                }
                continue;
            }
            let remote = link.remote.as_deref().expect("only open links are listed");
            let weight = match subscription.queue() {
                Some(_) => match remote.relation {
                    Relation::Leaf => {
                        let sums = for_leaves.get_or_insert_with(|| {
                            work += remote_members;
                            QueueWeights::new(self, subscription, interest, removed)
                        });
                        sums.for_leaf(link, remote, self.pattern(subscription))
                    }
                    Relation::Route | Relation::Hub => {
                        work += remote_members;
                        self.weight(link, subscription, interest, removed)
                    }
                    // A gateway is told only of the first and the last member of a group.
                    Relation::OutboundGateway | Relation::InboundGateway => {
                        if change == InterestChange::Reweighted {
                            continue;
                        }
                        work += remote_members;
                        if self.weight(link, subscription, interest, Some(key)) > 0 {
                            continue;
                        }
                        removed.is_none().into()
                    }
                },
                // Only the first and the last plain subscription to a pattern cause an update.
                None if self.weight(link, subscription, interest, Some(key)) > 0 => continue,
                None => removed.is_none().into(),
            };
            let lines = unsent.entry(link.id).or_default();
            if link.origin_support() == OriginSupport::Merged
                && change != InterestChange::Reweighted
            {
                // A route with merged interest accepts an origin only with new interest, so remove
                // the interest first.
                let origin = |without| self.merged_origin(subscription, interest, without);
                if origin(Some(key)).is_some_and(|others| Some(others) != origin(None)) {
                    self.encode_interest(link, subscription, 0, removed, lines);
                }
            }
            self.encode_interest(link, subscription, weight, removed, lines);
        }
        self.open_links.unsent = unsent;
        self.work.add(work);
    }

    pub(super) fn flush_link_interest(&mut self, out: &mut Outbox) {
        while let Some((link, lines)) = self.open_links.unsent.pop_first() {
            out.size += lines.len();
            out.batch(link).bytes().extend_from_slice(&lines);
        }
    }

    /// The weight advertised to `link` for the subscriptions that it sees as one entry with `like`.
    /// The link's permissions must allow the pattern.
    pub(super) fn weight(
        &self,
        link: &Peer,
        like: &Subscription,
        interest: &Interest,
        without: Option<SubscriptionKey>,
    ) -> u32 {
        let SubscriberSet { local, remote } = interest.subscribers(like.queue());
        let origin = origins::separate_origin(link, like);
        let counts = |key: &&SubscriptionKey| {
            let other = &self.subscriptions[**key];
            Some(**key) != without
                && origins::separate_origin(link, other) == origin
                && self.is_propagated_to(link, other)
        };
        let local = if origin.is_none() { local } else { &[] };
        if like.queue().is_none() {
            return local.iter().chain(remote).any(|key| counts(&key)).into();
        }
        // All local members are advertised to every link, so a large group need not be scanned.
        let excludes_local = without.is_some() && origin.is_none() && !like.is_remote();
        let local = local.len() as u32 - u32::from(excludes_local);
        let remote = remote
            .iter()
            .filter(counts)
            .map(|&key| self.resolve_shadow(&self.subscriptions[key]).weight());
        remote.fold(local, u32::saturating_add)
    }

    /// Whether the interest of `subscription` is advertised to `link`.
    fn is_advertised_to(&self, link: &Peer, subscription: &Subscription) -> bool {
        self.is_propagated_to(link, subscription)
            && Self::permits_interest(link.permissions(), self.pattern(subscription))
    }

    /// Whether a link with `permissions` may be sent interest in `pattern`.
    pub(super) fn permits_interest(
        permissions: Option<&CompiledPermissions>,
        pattern: &[u8],
    ) -> bool {
        pattern.starts_with(LOOP_PREFIX)
            || pattern.starts_with(GATEWAY_REPLY_PREFIX)
            || permissions.is_none_or(|it| it.allows_publish_to_any(pattern))
    }

    /// Whether the interest of `subscription` is advertised to `link`, if the link's permissions
    /// allow its pattern.
    pub(super) fn is_propagated_to(&self, link: &Peer, subscription: &Subscription) -> bool {
        let remote = link.remote.as_ref().expect("only open links are listed");
        let is_loop_detection = || self.pattern(subscription).starts_with(LOOP_PREFIX);
        match subscription.role() {
            Role::Client | Role::Internal | Role::ServiceResponse => true,
            Role::Shadow { is_remote: false, .. } => true,
            // If another cluster is a leaf of the same hub, this subject comes back from that hub.
            Role::InterestOnly if remote.gateway.is_some() && is_loop_detection() => {
                matches!(remote.relation, Relation::InboundGateway)
            }
            // In a cluster, only the server that first receives a message applies imports and
            // mappings.
            Role::ServiceImport(_) | Role::InterestOnly => !remote.relation.applies_imports(),
            Role::Remote { .. } | Role::Shadow { is_remote: true, .. } => {
                let origin = subscription.origin();
                let is_own = subscription.owner == link.id.into()
                    || (origin.is_some() && origin == remote.origin.as_deref());
                !is_own
                    && (!(remote.isolated && self.is_from_leaf(subscription))
                        || is_loop_detection())
                    && match remote.relation {
                        Relation::Route => self.propagates_to(subscription, Relation::Route),
                        to @ (Relation::OutboundGateway | Relation::InboundGateway) => {
                            self.propagates_to(subscription, to)
                                && !subscription.flags.contains(DeliveryFlags::UNREACHABLE)
                        }
                        Relation::Hub => {
                            self.propagates_to(subscription, Relation::Hub) || is_loop_detection()
                        }
                        Relation::Leaf => true,
                    }
            }
        }
    }

    /// Whether the remote `subscription` comes from outside this server's cluster.
    pub(super) fn is_from_leaf(&self, subscription: &Subscription) -> bool {
        self.relation(subscription.owner).is_none_or(Relation::is_leaf_connection)
            || subscription.origin().is_some()
    }

    /// Whether the remote `subscription` is propagated to links of relation `to`.
    pub(super) fn propagates_to(&self, subscription: &Subscription, to: Relation) -> bool {
        self.relation(subscription.owner).is_some_and(|source| source.propagates_interest_to(to))
    }

    /// Encodes an update for `link` with the `weight` of the interest that `subscription` belongs
    /// to. `removed` is a subscription to ignore.
    pub(super) fn encode_interest(
        &self,
        link: &Peer,
        subscription: &Subscription,
        weight: u32,
        removed: Option<SubscriptionKey>,
        out: &mut Vec<u8>,
    ) {
        let origin = if link.origin_support() == OriginSupport::Merged && weight > 0 {
            let interest = &self.accounts[subscription.account].index[subscription.pattern];
            self.merged_origin(subscription, interest, removed).flatten()
        } else {
            origins::separate_origin(link, subscription)
        };
        let scope = self.scope(link, subscription.account, origin);
        let queue = subscription.queue().map(|queue| &**queue);
        let weight = if link.gateway_name().is_some() { weight.min(1) } else { weight };
        if link.origin_support() == OriginSupport::Merged && queue.is_some() && weight != 1 {
            // When a queue group is added or removed, such a server sends its leaves a weight of 1,
            // whatever the real weight. Only a change of weight is propagated in full.
            scope.encode_interest(self.pattern(subscription), queue, 1, out);
        }
        scope.encode_interest(self.pattern(subscription), queue, weight, out);
    }
}

//! The table of all subscriptions, and adding, limiting and removing them.

use core::hash::BuildHasher;
use core::num::NonZeroU32;
use core::ops::{Index, IndexMut};

use foldhash::fast::FixedState;
use slab::Slab;

use super::Router;
use super::advertising::InterestChange;
use super::gateway_stats::is_server_endpoint;
use super::subscription::{DeliveryFlags, NewSubscription, Role, Subscription};
use super::work::SUBSCRIPTION_WORK;
use crate::types::{ConnectionId, Kind, LinkKind, SubscriptionKey};

/// Every subscription of a server. The subject indexes are per account.
#[derive(Debug)]
pub(super) struct SubscriptionTable {
    pub(super) all: Slab<Subscription>,
    hasher: FixedState,
}

impl SubscriptionTable {
    pub(super) fn new(seed: u64) -> Self {
        Self { all: Slab::new(), hasher: FixedState::with_seed(seed) }
    }

    /// Clients number their sids sequentially. Sids that differ only in their last byte get
    /// adjacent buckets, so that a large table has one cache miss per ten sids.
    fn sid_hash(&self, sid: &[u8]) -> u64 {
        let (&last, head) = sid.split_last().unwrap_or((&0, sid));
        // The hash table uses the top seven bits to distinguish the entries of a bucket group.
        self.hasher.hash_one(head).wrapping_add(u64::from(last).wrapping_mul(1 << 57 | 1))
    }
}

impl Index<SubscriptionKey> for SubscriptionTable {
    type Output = Subscription;

    #[inline(always)]
    fn index(&self, key: SubscriptionKey) -> &Subscription {
        &self.all[key.0 as usize]
    }
}

impl IndexMut<SubscriptionKey> for SubscriptionTable {
    fn index_mut(&mut self, key: SubscriptionKey) -> &mut Subscription {
        &mut self.all[key.0 as usize]
    }
}

impl Router {
    /// Whether `sid` is in use. A client may reuse a sid as soon as its UNSUB limit is reached.
    pub(crate) fn is_subscribed(&self, owner: ConnectionId, sid: &[u8]) -> bool {
        self.find_by_sid(owner, sid).is_some_and(|key| !self.subscriptions[key].has_reached_max())
    }

    /// Subscribes a client to a valid `pattern`, replacing any subscription with that `sid`. The
    /// caller checks the permission, with [`Peer::may_subscribe`](super::Peer::may_subscribe).
    pub(crate) fn subscribe(
        &mut self,
        owner: ConnectionId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
    ) {
        let peer = self.peer(owner);
        let (account, flags, role) =
            (peer.account, peer.delivery_flags(pattern, queue), Role::Client);
        self.add_subscription(
            owner,
            NewSubscription { owner: owner.into(), account, pattern, queue, sid, flags, role },
        );
    }

    /// Adds a subscription to the index, and to its owner's table of sids.
    pub(super) fn add_subscription(
        &mut self,
        owner: ConnectionId,
        new_subscription: NewSubscription<'_>,
    ) {
        self.unsubscribe(owner, new_subscription.sid, None);
        let hash = self.subscriptions.sid_hash(new_subscription.sid);
        let account = &mut self.accounts[new_subscription.account];
        match self.peers[owner.index()].kind {
            Kind::Client => account.subscriptions += 1,
            Kind::Link(LinkKind::Route | LinkKind::Leaf) => account.remote_subscriptions += 1,
            Kind::Link(LinkKind::Gateway) => {
                account.gateway_servers +=
                    usize::from(is_server_endpoint(new_subscription.pattern));
            }
            Kind::Internal => {}
        }
        let key = self.add_to_index(new_subscription);
        let all = &self.subscriptions;
        let by_sid = &mut self.peers[owner.index()].subscriptions;
        by_sid.insert_unique(hash, key, |&key| all.sid_hash(&all[key].sid));
        self.add_shadows(key);
    }

    /// Removes a subscription, at once or when it has delivered `max` messages in total.
    pub(crate) fn unsubscribe(&mut self, owner: ConnectionId, sid: &[u8], max: Option<u32>) {
        let Some(key) = self.find_by_sid(owner, sid) else {
            return;
        };
        let subscription = &mut self.subscriptions[key];
        let delivered = subscription.delivered();
        match max.filter(|&max| u64::from(max) > delivered && !subscription.has_reached_max()) {
            Some(max) => {
                subscription.max = NonZeroU32::new(max);
                subscription.flags.insert(DeliveryFlags::HAS_MAX);
            }
            None => self.remove_subscription(key),
        }
    }

    /// Removes a subscription if it has reached its UNSUB limit.
    pub(super) fn remove_if_max_reached(&mut self, key: SubscriptionKey) {
        // The key may have been freed and reused since the removal was deferred.
        if self.subscriptions.all.get(key.0 as usize).is_some_and(Subscription::has_reached_max) {
            self.remove_subscription(key);
        }
    }

    pub(super) fn pattern(&self, subscription: &Subscription) -> &[u8] {
        self.accounts[subscription.account].index.pattern(subscription.pattern)
    }

    /// For a shadow subscription, the importer's subscription. Otherwise `subscription` itself.
    pub(super) fn resolve_shadow<'a>(&'a self, subscription: &'a Subscription) -> &'a Subscription {
        match subscription.role() {
            Role::Shadow { of, .. } => &self.subscriptions[*of],
            _ => subscription,
        }
    }

    /// Replaces the flags that derive from the permissions of the owner, a client.
    pub(super) fn set_delivery_flags(&mut self, key: SubscriptionKey, flags: DeliveryFlags) {
        let subscription = &mut self.subscriptions[key];
        subscription.flags =
            flags | (subscription.flags & (DeliveryFlags::HAS_MAX | DeliveryFlags::CLIENT));
    }

    pub(super) fn find_by_sid(&self, owner: ConnectionId, sid: &[u8]) -> Option<SubscriptionKey> {
        let all = &self.subscriptions;
        let by_sid = &self.peer(owner).subscriptions;
        by_sid.find(all.sid_hash(sid), |&key| *all[key].sid == *sid)
    }

    /// Undoes [`add_subscription`](Self::add_subscription).
    pub(super) fn remove_subscription(&mut self, key: SubscriptionKey) {
        let Subscription { owner, sid, .. } = &self.subscriptions[key];
        let by_sid = &mut self.peers[owner.get()].subscriptions;
        let was_listed = by_sid.remove(self.subscriptions.sid_hash(sid), key);
        assert!(was_listed, "every subscription is in the sid table of its owner");
        let is_server = is_server_endpoint(self.pattern(&self.subscriptions[key]));
        let removed = self.remove_from_index(key);
        let peer = &mut self.peers[removed.owner.get()];
        *peer.max_reached_count.get_mut() -= usize::from(removed.has_reached_max());
        let account = &mut self.accounts[removed.account];
        match peer.kind {
            Kind::Client => account.subscriptions -= 1,
            Kind::Link(LinkKind::Route | LinkKind::Leaf) => account.remote_subscriptions -= 1,
            Kind::Link(LinkKind::Gateway) => {
                return account.gateway_servers -= usize::from(is_server);
            }
            Kind::Internal => return,
        }
        account.counters.unsubscribed += 1;
    }

    /// Stores a subscription, adds it to its account's index, and queues the interest updates.
    pub(super) fn add_to_index(
        &mut self,
        new_subscription: NewSubscription<'_>,
    ) -> SubscriptionKey {
        self.work.add(SUBSCRIPTION_WORK);
        let account = &mut self.accounts[new_subscription.account];
        let pattern = account.index.entry(new_subscription.pattern);
        if let Some(patterns) = &mut account.imports.patterns
            && account.index[pattern].is_empty()
        {
            patterns.insert(new_subscription.pattern, pattern);
        }
        let key = self.subscriptions.all.insert(Subscription::new(new_subscription, pattern));
        let key = SubscriptionKey(key as u32);
        self.add_to_interest(key);
        self.mark_as_new(key);
        self.record_interest_change(key);
        self.queue_interest_updates(key, InterestChange::Added);
        key
    }

    /// Undoes [`add_to_index`](Self::add_to_index), for the subscription and its shadow
    /// subscriptions.
    pub(super) fn remove_from_index(&mut self, key: SubscriptionKey) -> Subscription {
        self.work.add(SUBSCRIPTION_WORK);
        while let Some(shadow) = self.subscriptions[key].first_shadow() {
            self.remove_from_index(shadow);
        }
        self.record_interest_change(key);
        self.queue_interest_updates(key, InterestChange::Removed);
        self.remove_from_interest(key);
        let removed = self.subscriptions.all.remove(key.0 as usize);
        self.unlist_shadow(key, &removed);
        let account = &mut self.accounts[removed.account];
        if account.index[removed.pattern].is_empty() {
            if let Some(patterns) = &mut account.imports.patterns {
                patterns.remove(account.index.pattern(removed.pattern));
            }
            account.index.remove(removed.pattern);
            account.free_index_if_unused();
        }
        removed
    }

    fn add_to_interest(&mut self, key: SubscriptionKey) {
        let subscription = &mut self.subscriptions[key];
        let interest = &mut self.accounts[subscription.account].index[subscription.pattern];
        subscription.position = interest.insert(key, subscription);
    }

    fn remove_from_interest(&mut self, key: SubscriptionKey) {
        let subscription = &self.subscriptions[key];
        let interest = &mut self.accounts[subscription.account].index[subscription.pattern];
        if let Some(moved) = interest.remove(subscription) {
            self.subscriptions[moved].position = subscription.position;
        }
    }
}

//! The table of all subscriptions, and adding, limiting and removing them.

use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::mem;
use core::num::NonZeroU32;
use core::ops::{Index, IndexMut};

use foldhash::fast::FixedState;
use slab::Slab;

use super::Router;
use super::remote::InterestChange;
use super::subscription::{Care, Draft, Role, Subscription};
use crate::types::{ConnectionId, Kind, SubscriptionKey};

/// Every subscription of a server. The subject indexes are per account.
#[derive(Debug)]
pub(super) struct Subscriptions {
    pub(super) all: Slab<Subscription>,
    hasher: FixedState,
}

impl Subscriptions {
    pub(super) fn new(seed: u64) -> Self {
        Self { all: Slab::new(), hasher: FixedState::with_seed(seed) }
    }

    /// Clients number their sids sequentially. Sids that differ only in their last byte get
    /// adjacent buckets, so that a large table has one cache miss per ten sids.
    fn sid_hash(&self, sid: &[u8]) -> u64 {
        let (&last, stem) = sid.split_last().unwrap_or((&0, sid));
        // The hash table uses the top seven bits to distinguish the entries of a bucket group.
        self.hasher.hash_one(stem).wrapping_add(u64::from(last).wrapping_mul(1 << 57 | 1))
    }
}

impl Index<SubscriptionKey> for Subscriptions {
    type Output = Subscription;

    #[inline(always)]
    fn index(&self, key: SubscriptionKey) -> &Subscription {
        &self.all[key.0 as usize]
    }
}

impl IndexMut<SubscriptionKey> for Subscriptions {
    fn index_mut(&mut self, key: SubscriptionKey) -> &mut Subscription {
        &mut self.all[key.0 as usize]
    }
}

impl Router {
    /// Whether `sid` is in use. A client may reuse a sid as soon as its UNSUB limit is reached.
    pub(crate) fn is_subscribed(&self, owner: ConnectionId, sid: &[u8]) -> bool {
        self.find(owner, sid).is_some_and(|key| !self.subscriptions[key].is_spent())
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
        let (account, care, role) = (peer.account, peer.care(pattern, queue), Role::Client);
        self.add(owner, Draft { owner: owner.into(), account, pattern, queue, sid, care, role });
    }

    /// Adds a subscription to the index, and to its owner's table of sids.
    pub(super) fn add(&mut self, owner: ConnectionId, draft: Draft<'_>) {
        self.unsubscribe(owner, draft.sid, None);
        let hash = self.subscriptions.sid_hash(draft.sid);
        let account = &mut self.accounts[draft.account];
        match self.peers[owner.index()].kind {
            Kind::Client => account.subscriptions += 1,
            Kind::Link(_) => account.remote_subscriptions += 1,
            Kind::Internal => {}
        }
        let key = self.file(draft);
        let all = &self.subscriptions;
        let own = &mut self.peers[owner.index()].subscriptions;
        own.insert_unique(hash, key, |&key| all.sid_hash(&all[key].sid));
        self.cast_shadows(key);
    }

    /// Removes a subscription, at once or when it has delivered `max` messages in total.
    pub(crate) fn unsubscribe(&mut self, owner: ConnectionId, sid: &[u8], max: Option<u32>) {
        let Some(key) = self.find(owner, sid) else {
            return;
        };
        let subscription = &mut self.subscriptions[key];
        let delivered = subscription.delivered();
        match max.filter(|&max| u64::from(max) > delivered && !subscription.is_spent()) {
            Some(max) => {
                subscription.max = NonZeroU32::new(max);
                subscription.care.insert(Care::COUNTED);
            }
            None => self.remove(key),
        }
    }

    pub(crate) fn unsubscribe_all(&mut self, owner: ConnectionId) {
        for key in mem::take(&mut self.peer_mut(owner).subscriptions) {
            self.forget(key);
        }
    }

    /// Removes a subscription if it has reached its UNSUB limit.
    pub(super) fn remove_spent(&mut self, key: SubscriptionKey) {
        // The key may have been freed and reused since the removal was deferred.
        if self.subscriptions.all.get(key.0 as usize).is_some_and(Subscription::is_spent) {
            self.remove(key);
        }
    }

    /// The subscriptions of a connection, sorted by key.
    pub(super) fn subscriptions_of(&self, owner: ConnectionId) -> Vec<SubscriptionKey> {
        let mut keys: Vec<_> = self.peer(owner).subscriptions.iter().copied().collect();
        keys.sort_unstable_by_key(|key| key.0);
        keys
    }

    pub(super) fn pattern(&self, subscription: &Subscription) -> &[u8] {
        self.accounts[subscription.account].index.pattern(subscription.pattern)
    }

    /// For a shadow subscription, the importer's subscription. Otherwise `subscription` itself.
    pub(super) fn source<'a>(&'a self, subscription: &'a Subscription) -> &'a Subscription {
        match subscription.role() {
            Role::Shadow { of, .. } => &self.subscriptions[*of],
            _ => subscription,
        }
    }

    /// Replaces the flags that derive from the owner's permissions.
    pub(super) fn set_care(&mut self, key: SubscriptionKey, care: Care) {
        self.leave(key);
        let subscription = &mut self.subscriptions[key];
        subscription.care = care | (subscription.care & (Care::COUNTED | Care::ROLE));
        self.join(key);
        self.cast_shadows(key);
    }

    pub(super) fn find(&self, owner: ConnectionId, sid: &[u8]) -> Option<SubscriptionKey> {
        let all = &self.subscriptions;
        let own = &self.peer(owner).subscriptions;
        own.find(all.sid_hash(sid), |&key| *all[key].sid == *sid).copied()
    }

    /// Undoes [`add_subscription`](Self::add_subscription).
    pub(super) fn remove(&mut self, key: SubscriptionKey) {
        let Subscription { owner, sid, .. } = &self.subscriptions[key];
        let own = &mut self.peers[owner.get()].subscriptions;
        let entry = own.find_entry(self.subscriptions.sid_hash(sid), |&other| other == key);
        entry.expect("a subscription is listed by its owner").remove();
        self.forget(key);
    }

    /// Removes a subscription that is already out of its owner's table of sids, and updates the
    /// counts.
    fn forget(&mut self, key: SubscriptionKey) {
        let gone = self.unfile(key);
        let peer = &mut self.peers[gone.owner.get()];
        *peer.spent.get_mut() -= usize::from(gone.is_spent());
        let account = &mut self.accounts[gone.account];
        match peer.kind {
            Kind::Client => account.subscriptions -= 1,
            Kind::Link(_) => account.remote_subscriptions -= 1,
            Kind::Internal => return,
        }
        account.usage.unsubscribed += 1;
    }

    /// Stores a subscription, adds it to its account's index, and queues the interest updates.
    pub(super) fn file(&mut self, draft: Draft<'_>) -> SubscriptionKey {
        let pattern = self.accounts[draft.account].index.entry(draft.pattern);
        let key = self.subscriptions.all.insert(Subscription::new(draft, pattern));
        let key = SubscriptionKey(key as u32);
        self.join(key);
        self.note_interest(key);
        self.tell_links(key, InterestChange::Added);
        key
    }

    /// Undoes [`add_to_index`](Self::add_to_index), for the subscription and its shadow
    /// subscriptions.
    pub(super) fn unfile(&mut self, key: SubscriptionKey) -> Subscription {
        for shadow in self.subscriptions[key].take_shadows() {
            self.unfile(shadow);
        }
        self.note_interest(key);
        self.tell_links(key, InterestChange::Removed);
        self.leave(key);
        let gone = self.subscriptions.all.remove(key.0 as usize);
        let account = &mut self.accounts[gone.account];
        if account.index[gone.pattern].is_empty() {
            account.index.remove(gone.pattern);
            account.shed_tables();
        }
        gone
    }

    fn join(&mut self, key: SubscriptionKey) {
        let subscription = &mut self.subscriptions[key];
        let interest = &mut self.accounts[subscription.account].index[subscription.pattern];
        subscription.position = interest.join(key, subscription);
    }

    fn leave(&mut self, key: SubscriptionKey) {
        let subscription = &self.subscriptions[key];
        let interest = &mut self.accounts[subscription.account].index[subscription.pattern];
        if let Some(moved) = interest.leave(subscription) {
            self.subscriptions[moved].position = subscription.position;
        }
    }
}

//! Adding, limiting and removing subscriptions.

use core::hash::BuildHasher;
use core::mem;
use core::num::NonZeroU32;
use core::ops::Index;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::FixedState;
use slab::Slab;
use smallvec::SmallVec;

use super::interest::{Interest, QueueName};
use super::{ConnectionId, Router};
use crate::output::Outbox;
use crate::subject::{self, SubjectMap};

/// Names a subscription until it is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SubscriptionKey(pub(super) u32);

#[derive(Debug)]
pub(super) struct Subscription {
    pub(super) owner: ConnectionId,
    pub(super) sid: SmallVec<[u8; 16]>,
    /// The count that UNSUB set. It covers deliveries from before the UNSUB too.
    pub(super) max: Option<NonZeroU32>,
    delivered: AtomicU64,
    pattern: subject::Key,
    queue: Option<QueueName>,
    /// Where it is among the members of its interest.
    position: u32,
}

impl Subscription {
    /// Adds deliveries, and returns how many there have been in all.
    #[inline]
    pub(super) fn count(&self, deliveries: u64) -> u64 {
        self.delivered.fetch_add(deliveries, Relaxed) + deliveries
    }

    pub(super) fn is_spent(&self) -> bool {
        self.max.is_some_and(|max| self.delivered.load(Relaxed) >= max.get().into())
    }
}

/// Every subscription of a server, and the index from subjects to them.
#[derive(Debug)]
pub(super) struct Subscriptions {
    all: Slab<Subscription>,
    pub(super) index: SubjectMap<Interest>,
    hasher: FixedState,
}

impl Subscriptions {
    pub(super) fn new(seed: u64) -> Self {
        Self { all: Slab::new(), index: SubjectMap::new(seed), hasher: FixedState::with_seed(seed) }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    fn sid_hash(&self, sid: &[u8]) -> u64 {
        self.hasher.hash_one(sid)
    }

    fn insert(
        &mut self,
        owner: ConnectionId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
    ) -> SubscriptionKey {
        let key = SubscriptionKey(self.all.vacant_key() as u32);
        let (pattern, queue) = (self.index.entry(pattern), queue.map(QueueName::from));
        let position = self.index[pattern].join(queue.as_ref(), key);
        let (sid, delivered) = (SmallVec::from_slice(sid), AtomicU64::new(0));
        self.all.insert(Subscription {
            owner,
            sid,
            max: None,
            delivered,
            pattern,
            queue,
            position,
        });
        key
    }

    fn remove(&mut self, key: SubscriptionKey) -> Subscription {
        let gone = self.all.remove(key.0 as usize);
        let interest = &mut self.index[gone.pattern];
        if let Some(moved) = interest.leave(gone.queue.as_ref(), gone.position) {
            self.all[moved.0 as usize].position = gone.position;
        }
        if interest.is_empty() {
            self.index.remove(gone.pattern);
        }
        gone
    }
}

impl Index<SubscriptionKey> for Subscriptions {
    type Output = Subscription;

    #[inline(always)]
    fn index(&self, key: SubscriptionKey) -> &Subscription {
        &self.all[key.0 as usize]
    }
}

impl Router {
    /// Whether `sid` is in use. Once its last message is out, a client may rightly reuse it.
    pub(crate) fn is_subscribed(&self, owner: ConnectionId, sid: &[u8]) -> bool {
        self.find(owner, sid).is_some_and(|key| !self.subscriptions[key].is_spent())
    }

    /// Subscribes to a valid `pattern`, in place of whatever had that `sid`.
    pub(crate) fn subscribe(
        &mut self,
        owner: ConnectionId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
    ) {
        self.unsubscribe(owner, sid, None);
        let key = self.subscriptions.insert(owner, pattern, queue, sid);
        let all = &self.subscriptions;
        let own = &mut self.peers[owner.index()].subscriptions;
        own.insert_unique(all.sid_hash(sid), key, |&key| all.sid_hash(&all[key].sid));
    }

    /// Ends a subscription, at once or when it has delivered `max` messages in all.
    pub(crate) fn unsubscribe(&mut self, owner: ConnectionId, sid: &[u8], max: Option<u32>) {
        let Some(key) = self.find(owner, sid) else {
            return;
        };
        let subscription = &mut self.subscriptions.all[key.0 as usize];
        let delivered = *subscription.delivered.get_mut();
        match max.filter(|&max| u64::from(max) > delivered && !subscription.is_spent()) {
            Some(max) => subscription.max = NonZeroU32::new(max),
            None => self.remove(key),
        }
    }

    pub(crate) fn unsubscribe_all(&mut self, owner: ConnectionId) {
        let peer = &mut self.peers[owner.index()];
        *peer.spent.get_mut() = 0;
        for key in mem::take(&mut peer.subscriptions) {
            self.subscriptions.remove(key);
        }
    }

    /// Removes the subscriptions that publishing has used up.
    pub(crate) fn remove_spent(&mut self, out: &mut Outbox) {
        for key in out.spent.drain(..) {
            // The key may have been freed, and given out again, since the borrow that noted it.
            if self.subscriptions.all.get(key.0 as usize).is_some_and(Subscription::is_spent) {
                self.remove(key);
            }
        }
    }

    fn find(&self, owner: ConnectionId, sid: &[u8]) -> Option<SubscriptionKey> {
        let all = &self.subscriptions;
        self.peer(owner)
            .subscriptions
            .find(all.sid_hash(sid), |&key| *all[key].sid == *sid)
            .copied()
    }

    fn remove(&mut self, key: SubscriptionKey) {
        let gone = self.subscriptions.remove(key);
        let hash = self.subscriptions.sid_hash(&gone.sid);
        let peer = self.peer_mut(gone.owner);
        *peer.spent.get_mut() -= usize::from(gone.is_spent());
        let entry = peer.subscriptions.find_entry(hash, |&other| other == key);
        entry.expect("a subscription is listed by its owner").remove();
    }
}

//! From a subject to the frames in its subscribers' batches.

use core::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::subscriptions::Subscription;
use super::tallies::Tallies;
use super::{ConnectionId, Router, SubscriptionKey};
use crate::output::{Frame, Outbox};
use crate::protocol::{Message, ServerOp};

/// What a MSG adds to its message, near enough to decide when to write.
const FRAME_OVERHEAD: usize = 16;

/// The subscriptions that match one subject, borrowed from the router.
#[derive(Debug, Default)]
pub(crate) struct Matches<'r> {
    plain: SmallVec<[&'r [SubscriptionKey]; 4]>,
    /// Sorted by name, since one queue group may span several patterns.
    queues: SmallVec<[Queue<'r>; 2]>,
    fans_out: bool,
}

/// The members of a queue group that subscribe to one pattern.
#[derive(Debug)]
struct Queue<'r> {
    name: &'r [u8],
    members: &'r [SubscriptionKey],
}

impl<'r> Matches<'r> {
    /// Replaces the matches with those of `subject`.
    #[inline]
    pub(crate) fn find(&mut self, router: &'r Router, subject: &[u8]) {
        self.plain.clear();
        self.queues.clear();
        let mut copies = 0;
        router.subscriptions.index.matching(subject, |interest| {
            if !interest.plain.is_empty() {
                copies += interest.plain.len();
                self.plain.push(&interest.plain);
            }
            if let Some(groups) = interest.groups() {
                self.queues.extend(groups.map(|(name, members)| Queue { name, members }));
            }
        });
        if self.queues.len() > 1 {
            self.queues.sort_unstable_by_key(|queue| queue.name);
        }
        self.fans_out = copies + self.queues.len() > 1;
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.queues.is_empty()
    }
}

/// Delivers one connection's messages, for the length of one shared borrow of the router.
#[derive(Debug)]
pub(crate) struct Publisher<'a> {
    pub(crate) router: &'a Router,
    pub(crate) out: &'a mut Outbox,
    id: ConnectionId,
    /// Whether its own subscriptions get its messages.
    echo: bool,
    rng: fastrand::Rng,
    tallies: Tallies<'a>,
}

impl<'a> Publisher<'a> {
    pub(crate) fn new(
        router: &'a Router,
        out: &'a mut Outbox,
        id: ConnectionId,
        echo: bool,
        seed: u64,
    ) -> Self {
        Self {
            router,
            out,
            id,
            echo,
            rng: fastrand::Rng::with_seed(seed),
            tallies: Tallies::default(),
        }
    }

    /// Gives `frame` to each plain subscription and to one member of each queue group, and
    /// returns whether anyone got it.
    #[inline(always)]
    pub(crate) fn deliver(&mut self, matches: &Matches<'_>, mut frame: Frame<'_>) -> bool {
        frame.fans_out = matches.fans_out;
        let mut delivered = false;
        for members in &matches.plain {
            for &key in *members {
                delivered |= self.offer(key, &frame);
            }
        }
        for group in matches.queues.chunk_by(|a, b| a.name == b.name) {
            delivered |= self.offer_to_one(group, &frame);
        }
        delivered
    }

    /// Sends `message` to one of the publisher's own plain subscriptions, if any matches.
    pub(crate) fn answer_self(&mut self, message: Message<'_>) {
        let mut matches = Matches::default();
        matches.find(self.router, message.subject);
        let mut all =
            matches.plain.iter().copied().flatten().map(|&key| &self.router.subscriptions[key]);
        if let Some(own) = all.find(|found| found.owner == self.id && !found.is_spent()) {
            self.out.send(self.id, ServerOp::Msg { sid: &own.sid, message });
        }
    }

    /// Offers `frame` to a random member, and to those after it until one takes it.
    #[inline]
    fn offer_to_one(&mut self, group: &[Queue<'_>], frame: &Frame<'_>) -> bool {
        let total: usize = group.iter().map(|queue| queue.members.len()).sum();
        let first = self.rng.u32(..total as u32) as usize;
        (first..total).chain(0..first).any(|mut index| {
            let member = group.iter().find_map(|queue| {
                let member = queue.members.get(index);
                index = index.wrapping_sub(queue.members.len());
                member
            });
            member.is_some_and(|&key| self.offer(key, frame))
        })
    }

    /// Queues `frame` for one subscription, unless that is not to get it.
    #[inline(always)]
    fn offer(&mut self, key: SubscriptionKey, frame: &Frame<'_>) -> bool {
        let subscription = &self.router.subscriptions[key];
        if !self.echo && subscription.owner == self.id {
            return false;
        }
        if subscription.max.is_some() && !self.claim(key, subscription) {
            return false;
        }
        let message = &frame.message;
        self.out.size += FRAME_OVERHEAD + message.subject.len() + message.size();
        let batch = self.out.batch(subscription.owner);
        if message.headers.is_empty() || self.router.peer(subscription.owner).understands_headers {
            batch.push_message(&subscription.sid, frame);
        } else {
            batch.push_message(&subscription.sid, &frame.without_headers());
        }
        if subscription.max.is_none() {
            self.tallies.count(key, subscription);
        }
        true
    }

    /// Takes one of the deliveries that an UNSUB count leaves. Other threads race for the same.
    fn claim(&mut self, key: SubscriptionKey, subscription: &Subscription) -> bool {
        let max = subscription.max.map_or(u64::MAX, |max| max.get().into());
        let delivered = subscription.count(1);
        if delivered == max {
            self.router.peer(subscription.owner).spent.fetch_add(1, Relaxed);
            self.out.spent.push(key);
        }
        delivered <= max
    }
}

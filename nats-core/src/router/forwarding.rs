//! Forwards messages to other servers: one copy per link, which lists the selected queue groups.

use alloc::vec::Vec;

use smallvec::SmallVec;

use super::delivery::ACK_PREFIX;
use super::matches::Queue;
use super::notes::Note;
use super::remote::Relation;
use super::subscription::{Care, Role, Subscription};
use super::{Peer, Publisher};
use crate::output::Frame;
use crate::protocol::{Message, Queues};
use crate::types::{AccountId, SubscriptionKey};

/// The prefix of the reply subjects that service imports generate.
pub(crate) const STAND_IN_PREFIX: &[u8] = b"_R_.";

/// The link that the current message came from, and the routing fields of that message.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) relation: Relation,
    pub(crate) origin: Option<&'a [u8]>,
    /// The queue groups that the remote server selected for this server. `None` selects all groups.
    pub(crate) queues: Option<Queues<'a>>,
}

/// A link that the current message will be forwarded to.
#[derive(Debug)]
pub(super) struct Target<'a> {
    link: &'a Peer,
    account: AccountId,
    /// The message's subject on this link, if a stream import changed it.
    renamed: Option<Vec<u8>>,
    queues: SmallVec<[&'a [u8]; 2]>,
}

/// The frame for a message from a link. A JetStream delivery carries the subject that subscribers
/// see at the end of its reply subject, after an `@`.
#[inline(always)]
pub(crate) fn frame_from_link<'a>(message: Message<'a>, tail: Option<&'a [u8]>) -> Frame<'a> {
    let Some(reply) = message.reply.filter(|reply| reply.starts_with(ACK_PREFIX)) else {
        return Frame::new(message, tail);
    };
    // The stream and consumer names, which come first, may contain an `@` too.
    let numbers = memchr::memchr_iter(b'.', reply).nth(7).unwrap_or(reply.len());
    match memchr::memchr(b'@', &reply[numbers..]).map(|at| reply.split_at(numbers + at)) {
        Some((reply, [_, shown @ ..])) if !shown.is_empty() => {
            let routed_by = Some(message.subject);
            Frame::routed(Message { subject: shown, reply: Some(reply), ..message }, routed_by)
        }
        _ => Frame::new(message, tail),
    }
}

impl<'a> Publisher<'a> {
    /// Whether this server should deliver the current message to the queue group `name`.
    #[inline(always)]
    pub(super) fn serves(&self, name: &[u8]) -> bool {
        let picked = self.arrival.and_then(|arrival| arrival.queues);
        picked.is_none_or(|queues| queues.contains(name)) || !self.crossed.is_empty()
    }

    /// Whether the current message came over a route, and has passed through no service import
    /// since.
    pub(super) fn is_routed(&self) -> bool {
        self.crossed.is_empty() && self.arrival.is_some_and(|it| it.relation.applies_imports())
    }

    /// Whether the current message is a response that has just returned through a service import.
    fn is_answer(&self) -> bool {
        matches!(self.crossed.last(), Some(None))
    }

    /// Picks one member of a queue group that has members on other servers, and delivers `frame` to
    /// it.
    ///
    /// Every member in this cluster has the same chance. Members behind leaves and hubs are a
    /// fallback.
    pub(super) fn offer_to_one_anywhere(
        &mut self,
        group: &[Queue<'_>],
        frame: &Frame<'_>,
        care: Care,
    ) -> bool {
        let all = &self.router.subscriptions;
        let remote = group.iter().flat_map(|queue| queue.remote).map(|&key| (key, &all[key]));
        let (mut near, mut far) = (SmallVec::<[_; 8]>::new(), SmallVec::<[_; 8]>::new());
        for (key, member) in remote {
            let weighted = (key, u64::from(self.router.source(member).weight()));
            let is_in_cluster = match self.router.relation(member.owner) {
                Some(Relation::Route) => member.origin().is_none(),
                Some(Relation::Leaf | Relation::Hub) | None => false,
            };
            if !is_in_cluster {
                far.push(weighted);
            } else if self.may_forward(member, frame) {
                near.push(weighted);
            }
        }
        let local = group.iter().map(|queue| queue.members.len() as u64).sum();
        let picked = pick(&near, local, &mut self.rng);
        if picked.is_none() && local > 0 && self.offer_to_one(group, frame, care) {
            return true;
        }
        if let Some(key) = picked.or_else(|| pick(&near, 0, &mut self.rng)) {
            return self.forward(key, frame);
        }
        // A link's permissions on an imported message can be checked only after the import has
        // transformed the subject.
        far.retain(|(key, _)| {
            matches!(all[*key].role(), Role::Shadow { .. }) || self.may_forward(&all[*key], frame)
        });
        while let Some(key) = pick(&far, 0, &mut self.rng) {
            if self.forward(key, frame) {
                return true;
            }
            far.retain(|(other, _)| *other != key);
        }
        false
    }

    /// Adds the link of a remote subscription to the targets of `frame`. Returns false if the link
    /// must not receive the message.
    #[inline]
    pub(super) fn forward(&mut self, key: SubscriptionKey, frame: &Frame<'_>) -> bool {
        let subscription = &self.router.subscriptions[key];
        if let Role::Shadow { .. } = subscription.role() {
            return self.offer_with_care(key, frame);
        }
        if !self.may_forward(subscription, frame) {
            return false;
        }
        let (link, account) = (&self.router.peers[subscription.owner.get()], subscription.account);
        let renamed = frame.is_renamed.then(|| frame.route());
        let is_it = |target: &Target<'_>| {
            (target.link.id, target.account, target.renamed.as_deref())
                == (link.id, account, renamed)
        };
        let position = self.targets.iter().position(is_it).unwrap_or_else(|| {
            let renamed = renamed.map(<[u8]>::to_vec);
            self.targets.push(Target { link, account, renamed, queues: SmallVec::new() });
            self.targets.len() - 1
        });
        if let Some(queue) = subscription.queue() {
            self.targets[position].queues.push(queue);
        }
        self.tallies.count(key, subscription);
        true
    }

    #[inline]
    pub(super) fn may_forward(&self, subscription: &Subscription, frame: &Frame<'_>) -> bool {
        let link = &self.router.peers[subscription.owner.get()];
        let queue = subscription.queue().map(|queue| &**queue);
        if let Some(permits) = link.permits()
            && (!permits.allows_delivery(frame.route(), queue)
                || permits.denies_replay(frame.message.subject, queue))
        {
            return false;
        }
        let (Some(arrival), Some(to)) = (self.arrival, &link.remote) else {
            return true;
        };
        let returns = link.id == self.sender.id
            || if frame.is_renamed || !self.crossed.is_empty() {
                // In another account, the message is new to a leaf. But a hub has sent it to each
                // member of this cluster, and would receive it back from each.
                let from = self.router.peer(self.sender.id).remote.as_ref();
                to.hub.is_some() && from.is_some_and(|from| from.hub == to.hub)
            } else {
                arrival.origin.is_some() && arrival.origin == subscription.origin()
            };

        // Only this server has the response mapping, so a response is forwarded to any link.
        (!returns && arrival.relation.forwards_messages_to(to.relation)) || self.is_answer()
    }

    /// Writes `frame` to each link that [`forward`](Self::forward) collected.
    #[inline(never)]
    pub(super) fn send_to_targets(&mut self, frame: &Frame<'_>) {
        let (mut message, mut tail) = (frame.message, frame.tail);
        let with_shown;
        if let (Some(_), Some(reply)) = (frame.routed_by, message.reply) {
            with_shown = [reply, b"@", message.subject].concat();
            message.reply = Some(&with_shown);
        }
        let origin =
            self.arrival.and_then(|arrival| arrival.origin).filter(|_| self.crossed.is_empty());
        while let Some(Target { link, account, renamed, queues }) = self.targets.pop() {
            let mut message =
                Message { subject: renamed.as_deref().unwrap_or(frame.route()), ..message };
            if !message.headers.is_empty() && !link.understands_headers {
                (message.headers, tail) = (&[], None);
            }
            if let (Some(reply), Some(_), true) =
                (message.reply, &link.responses, self.sender.exclusive)
            {
                self.deferred.push(Note::MayRespond { responder: link.id, reply: reply.into() });
            }
            let batch = self.out.batch(link.id);
            let before = batch.bytes().len();
            batch.traffic.add_message(message.size());
            self.router.scope(link, account, origin).encode_message(
                &queues,
                &message,
                tail,
                batch.bytes(),
            );
            self.out.size += batch.bytes().len() - before;
        }
    }
}

/// Picks an entry at random by weight. `others` is the weight of returning `None`.
fn pick(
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

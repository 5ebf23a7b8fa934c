//! The fast path for consecutive messages on one subject.
//!
//! Once a subject repeats, all delivery decisions are made once for the following messages. Each
//! message then costs parsing its size, and two copies per subscriber. The frames, their order and
//! the counters equal those of [`Publisher::deliver`].

use alloc::vec::Vec;
use core::mem;

use super::matches::QueueMatch;
use super::subscription::{DeliveryFlags, Role};
use super::{Matches, Publisher, Relation};
use crate::output::{FastTarget, Frame, MIN_SHARED_PAYLOAD};
use crate::protocol::{FramePrefix, Limits, Message};
use crate::types::{SubscriptionKey, Traffic};

/// The largest queue group for which building a [`FastTarget`] per member pays off.
const MAX_QUEUE_GROUP_SIZE: usize = 32;

impl Publisher<'_> {
    /// Delivers the consecutive small messages at the start of `input` that begin with `prefix` and
    /// have no reply subject. Returns `None` if a subscription in `matches` needs the normal path.
    #[inline(never)]
    pub(crate) fn deliver_fast_path(
        &mut self,
        matches: &Matches<'_>,
        (prefix, subject): (&[u8], &[u8]),
        input: &mut &[u8],
        limits: &Limits,
    ) -> Option<Traffic> {
        if !input.starts_with(prefix) {
            return Some(Traffic::default());
        }
        let mut fast_targets = mem::take(&mut self.out.fast_targets);
        let prefix = FramePrefix::new(prefix, limits, MIN_SHARED_PAYLOAD);
        let all = self.build_fast_targets(matches, subject, &mut fast_targets).map(|plain_count| {
            let (plain, group) = fast_targets.split_at_mut(plain_count);
            let all = self.write_frames(&prefix, plain, group, input);
            plain.iter_mut().for_each(|target| target.traffic = all);
            all
        });
        for FastTarget { key, batch, traffic, .. } in
            fast_targets.drain(..).filter(|it| it.traffic.messages > 0)
        {
            let (router, subscription) = (self.router, &self.router.subscriptions[key]);
            subscription.count(traffic.messages);
            self.out.batches_mut()[batch].traffic += traffic;
            if let Role::Remote { .. } = subscription.role()
                && let link = &router.peers[subscription.owner.get()]
                && let Some(total) = self.gateway_traffic(link, subscription.account)
            {
                *total += traffic;
            }
        }
        self.out.fast_targets = fast_targets;
        all
    }

    #[inline(never)]
    fn write_frames(
        &mut self,
        prefix: &FramePrefix<'_>,
        plain: &[FastTarget],
        group: &mut [FastTarget],
        input: &mut &[u8],
    ) -> Traffic {
        let copies = plain.len() + usize::from(!group.is_empty());
        let budget = self.remaining_budget().checked_div(copies).unwrap_or(usize::MAX);
        let stop = input.len().saturating_sub(budget);
        let (mut rest, mut all, mut rng) = (*input, Traffic::default(), self.rng.clone());
        let batches = self.out.batches_mut();
        while rest.len() > stop
            && let Some((size, tail, after)) = prefix.parse(rest)
        {
            rest = after;
            all.add_message(size);
            for target in plain {
                target.write(tail, batches[target.batch].bytes());
            }
            if !group.is_empty() {
                // Pick a queue group member at random, as `queue_groups.rs` does.
                let target = &mut group[rng.u32(..group.len() as u32) as usize];
                target.write(tail, batches[target.batch].bytes());
                target.traffic.add_message(size);
            }
        }
        self.out.size += copies * (input.len() - rest.len());
        (*input, self.rng) = (rest, rng);
        all
    }

    /// Adds the targets that receive every message, then the members of the queue group, if there
    /// is one. Returns the number of the former.
    fn build_fast_targets(
        &mut self,
        matches: &Matches<'_>,
        subject: &[u8],
        fast_targets: &mut Vec<FastTarget>,
    ) -> Option<usize> {
        let group = match &matches.queues[..] {
            _ if matches.has_outdated_flags || matches.return_path.is_some() => return None,
            [] => &[],
            [only] if !self.is_queue_group_selected(only.name) => &[],
            [only]
                if self.picks_only_local_members(only)
                    && only.members.len() <= MAX_QUEUE_GROUP_SIZE =>
            {
                only.members
            }
            _ => return None,
        };
        for key in matches.plain() {
            fast_targets.push(self.client_target(key, subject)?);
        }
        let (local, frame) = (fast_targets.len(), Frame::new(Message::new(subject, b""), None));
        for &key in matches.remote.iter().copied().flatten() {
            let subscription = &self.router.subscriptions[key];
            if let Role::Shadow { .. } = subscription.role() {
                return None;
            }
            if self.may_forward(subscription, &frame) {
                let target = self.link_target(key, subject)?;
                // A link gets one copy, however many of its patterns match.
                if fast_targets[local..].iter().all(|other| other.batch != target.batch) {
                    fast_targets.push(target);
                }
            }
        }
        let plain_count = fast_targets.len();
        for &key in group {
            fast_targets.push(self.client_target(key, subject)?);
        }
        Some(plain_count)
    }

    /// Whether the other servers with members of `group` are never picked. A member in another
    /// cluster is not picked while this server has one.
    fn picks_only_local_members(&self, group: &QueueMatch<'_>) -> bool {
        group.remote.iter().all(|&key| {
            let relation = self.router.relation(self.router.subscriptions[key].owner);
            !group.members.is_empty() && matches!(relation, Some(Relation::OutboundGateway))
        })
    }

    fn client_target(&mut self, key: SubscriptionKey, subject: &[u8]) -> Option<FastTarget> {
        let subscription = &self.router.subscriptions[key];
        if subscription.owner == self.no_echo_owner
            || subscription.flags.intersects(DeliveryFlags::ALWAYS)
            || self.router.is_owner_closing(key)
        {
            return None;
        }
        self.fast_target(key, &[b"MSG", subject, &subscription.sid])
    }

    fn link_target(&mut self, key: SubscriptionKey, subject: &[u8]) -> Option<FastTarget> {
        let subscription = &self.router.subscriptions[key];
        let link = &self.router.peers[subscription.owner.get()];
        let origin = self.ingress.and_then(|ingress| ingress.origin);
        let scope = self.router.scope(link, subscription.account, origin);
        match (scope.origin, scope.account) {
            (None, Some(account)) => self.fast_target(key, &[b"RMSG", account, subject]),
            (None, None) => self.fast_target(key, &[b"LMSG", subject]),
            (Some(_), _) => None,
        }
    }

    fn fast_target(&mut self, key: SubscriptionKey, words: &[&[u8]]) -> Option<FastTarget> {
        let owner = self.router.subscriptions[key].owner.get();
        FastTarget::new(key, words, || self.out.position_of(owner, || self.router.peers[owner].id))
    }
}

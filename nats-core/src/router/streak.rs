//! The fast path for consecutive messages on one subject.
//!
//! Once a subject repeats, all delivery decisions are made once for the following messages. Each
//! message then costs parsing its size, and two copies per subscriber. The frames, their order and
//! the counters equal those of [`Publisher::deliver`].

use alloc::vec::Vec;
use core::mem;

use super::subscription::{Care, Role};
use super::{Matches, Publisher};
use crate::output::{Frame, Lane, SHARE_FROM};
use crate::protocol::{FramePrefix, Limits, Message};
use crate::types::{SubscriptionKey, Traffic};

/// The largest queue group for which building a [`FastTarget`] per member pays off.
const MAX_GROUP: usize = 32;

impl Publisher<'_> {
    /// Delivers the consecutive small messages at the start of `input` that begin with `prefix` and
    /// have no reply subject. Returns `None` if a subscription in `matches` needs the normal path.
    #[inline(never)]
    pub(crate) fn streak(
        &mut self,
        matches: &Matches<'_>,
        (lead, subject): (&[u8], &[u8]),
        input: &mut &[u8],
        limits: &Limits,
    ) -> Option<Traffic> {
        if !input.starts_with(lead) {
            return Some(Traffic::default());
        }
        let mut lanes = mem::take(&mut self.out.lanes);
        let lead = FramePrefix::new(lead, limits, SHARE_FROM);
        let all = self.lay_lanes(matches, subject, &mut lanes).map(|for_all| {
            let (plain, group) = lanes.split_at_mut(for_all);
            let all = self.drive(&lead, plain, group, input);
            plain.iter_mut().for_each(|lane| lane.picked = all);
            all
        });
        for Lane { key, batch, picked, .. } in lanes.drain(..).filter(|it| it.picked.messages > 0) {
            self.router.subscriptions[key].count(picked.messages);
            self.out.batches_mut()[batch].traffic += picked;
        }
        self.out.lanes = lanes;
        all
    }

    #[inline(never)]
    fn drive(
        &mut self,
        lead: &FramePrefix<'_>,
        plain: &[Lane],
        group: &mut [Lane],
        input: &mut &[u8],
    ) -> Traffic {
        let copies = plain.len() + usize::from(!group.is_empty());
        let room = self.room().checked_div(copies).unwrap_or(usize::MAX);
        let stop = input.len().saturating_sub(room);
        let (mut rest, mut all, mut rng) = (*input, Traffic::default(), self.rng.clone());
        let batches = self.out.batches_mut();
        while rest.len() > stop
            && let Some((size, tail, after)) = lead.parse(rest)
        {
            rest = after;
            all.add_message(size);
            for lane in plain {
                lane.write(tail, batches[lane.batch].bytes());
            }
            if !group.is_empty() {
                let lane = &mut group[rng.u32(..group.len() as u32) as usize];
                lane.write(tail, batches[lane.batch].bytes());
                lane.picked.add_message(size);
            }
        }
        self.out.size += copies * (input.len() - rest.len());
        (*input, self.rng) = (rest, rng);
        all
    }

    /// Adds the targets that receive every message, then the members of the queue group, if there
    /// is one. Returns the number of the former.
    fn lay_lanes(
        &mut self,
        matches: &Matches<'_>,
        subject: &[u8],
        lanes: &mut Vec<Lane>,
    ) -> Option<usize> {
        let group = match &matches.queues[..] {
            [] => &[],
            [only] if !self.serves(only.name) => &[],
            [only] if only.remote.is_empty() && only.members.len() <= MAX_GROUP => only.members,
            _ => return None,
        };
        for key in matches.plain() {
            lanes.push(self.lane_to_client(key, subject)?);
        }
        let (local, frame) = (lanes.len(), Frame::new(Message::new(subject, b""), None));
        for &key in matches.remote.iter().copied().flatten() {
            let subscription = &self.router.subscriptions[key];
            if let Role::Shadow { .. } = subscription.role() {
                return None;
            }
            if self.may_forward(subscription, &frame) {
                let lane = self.lane_to_link(key, subject)?;
                // A link gets one copy, however many of its patterns match.
                if lanes[local..].iter().all(|other| other.batch != lane.batch) {
                    lanes.push(lane);
                }
            }
        }
        let for_all = lanes.len();
        for &key in group {
            lanes.push(self.lane_to_client(key, subject)?);
        }
        Some(for_all)
    }

    fn lane_to_client(&mut self, key: SubscriptionKey, subject: &[u8]) -> Option<Lane> {
        let subscription = &self.router.subscriptions[key];
        if subscription.owner == self.deaf || subscription.care.intersects(Care::ALWAYS) {
            return None;
        }
        self.lane(key, &[b"MSG", subject, &subscription.sid])
    }

    fn lane_to_link(&mut self, key: SubscriptionKey, subject: &[u8]) -> Option<Lane> {
        let subscription = &self.router.subscriptions[key];
        let link = &self.router.peers[subscription.owner.get()];
        let origin = self.arrival.and_then(|arrival| arrival.origin);
        let scope = self.router.scope(link, subscription.account, origin);
        match (scope.origin, scope.account) {
            (None, Some(account)) => self.lane(key, &[b"RMSG", account, subject]),
            (None, None) => self.lane(key, &[b"LMSG", subject]),
            (Some(_), _) => None,
        }
    }

    fn lane(&mut self, key: SubscriptionKey, words: &[&[u8]]) -> Option<Lane> {
        let owner = self.router.subscriptions[key].owner.get();
        Lane::new(key, words, || self.out.position_of(owner, || self.router.peers[owner].id))
    }
}

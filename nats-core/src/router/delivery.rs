//! Delivers a message to its matching subscriptions, as frames in the subscribers' batches.

use alloc::boxed::Box;
use core::mem;
use core::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::deferred::DeferredChanges;
use super::forwarding::{ForwardTarget, Ingress};
use super::gateway_stats::PendingTraffic;
use super::import_delivery::ImportHop;
use super::msg_trace::Trace;
use super::peer::PeerIndex;
use super::pending_counts::PendingCounts;
use super::subscription::{DeliveryFlags, Role, Subscription};
use super::{Matches, Router};
use crate::output;
use crate::output::{Frame, Outbox, TraceId};
use crate::protocol::{Message, ServerOp};
use crate::types::{AccountId, ConnectionId, SubscriptionKey, Time};

/// The approximate size of a MSG without its message, for deciding when to write.
const FRAME_OVERHEAD: usize = 16;

/// The most output to collect before writing: about what fits in a core's cache.
const MAX_OUTPUT_BUDGET: usize = 384 << 10;

/// The prefix of the reply subject of each message that JetStream delivers.
pub(crate) const ACK_PREFIX: &[u8] = b"$JS.ACK.";

/// The publishing connection, and the context of its call.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sender {
    pub(crate) id: ConnectionId,
    /// Whether the connection's own subscriptions receive its messages.
    pub(crate) echo: bool,
    pub(crate) now: Time,
}

/// Delivers one connection's messages during one borrow of the router.
#[derive(Debug)]
pub(crate) struct Publisher<'a> {
    pub(crate) router: &'a Router,
    pub(crate) out: &'a mut Outbox,
    /// Picks queue members and mapped subjects.
    pub(crate) rng: fastrand::Rng,
    pub(super) sender: Sender,
    /// Set while the current message is from another server.
    pub(crate) ingress: Option<Ingress<'a>>,
    /// The links that the current message will be forwarded to.
    pub(super) targets: SmallVec<[ForwardTarget<'a>; 2]>,
    /// The service import hops that the current message has taken.
    pub(super) import_hops: SmallVec<[ImportHop<'a>; 2]>,
    /// Whether the sender may use the reply subject that the first of those hops has replaced.
    pub(super) may_use_replaced_reply: bool,
    /// Set while the current message is traced.
    pub(super) trace: Option<Box<Trace>>,
    /// The sender if it has turned echo off, or else [`PeerIndex::NONE`].
    pub(super) no_echo_owner: PeerIndex,
    pub(super) pending_counts: PendingCounts<'a>,
    pub(super) sent_to_gateways: PendingTraffic<'a>,
    pub(super) deferred: DeferredChanges,
    /// The bytes of output after which to write. One call must not take a subscriber past
    /// `max_pending`.
    output_budget: usize,
}

impl<'a> Publisher<'a> {
    pub(crate) fn new(
        router: &'a Router,
        out: &'a mut Outbox,
        sender: Sender,
        rng: fastrand::Rng,
    ) -> Self {
        let no_echo_owner = if sender.echo { PeerIndex::NONE } else { sender.id.into() };
        let (import_hops, pending_counts) = (SmallVec::new(), PendingCounts::default());
        Self {
            router,
            out,
            rng,
            sender,
            ingress: None,
            targets: SmallVec::new(),
            import_hops,
            may_use_replaced_reply: false,
            trace: None,
            no_echo_owner,
            pending_counts,
            sent_to_gateways: PendingTraffic::default(),
            deferred: DeferredChanges::default(),
            output_budget: MAX_OUTPUT_BUDGET.min(router.options().max_pending / 16),
        }
    }

    /// Adds the changes that need the write lock to `deferred`, and returns the random number
    /// generator for the connection's next `Publisher`.
    #[inline]
    pub(crate) fn finish(&mut self, deferred: &mut DeferredChanges) -> fastrand::Rng {
        deferred.append(mem::take(&mut self.deferred));
        self.rng.clone()
    }

    /// Whether the output so far should be written before more is added.
    #[inline(always)]
    pub(crate) fn is_full(&self) -> bool {
        self.remaining_budget() == 0
    }

    #[inline(always)]
    pub(super) fn remaining_budget(&self) -> usize {
        self.out.remaining_budget(self.output_budget)
    }

    /// Delivers `frame` to each plain subscription and to one member of each queue group. Returns
    /// whether any subscription received it.
    #[inline(always)]
    pub(crate) fn deliver(&mut self, matches: &Matches<'_>, frame: Frame<'_>) -> bool {
        self.deliver_with(matches, frame, matches.has_outdated_flags)
    }

    /// Like [`deliver`](Self::deliver), for a message that may be traced, or have a mapped reply
    /// subject. Not for the hot path.
    #[inline(never)]
    pub(crate) fn deliver_cold(&mut self, matches: &Matches<'_>, frame: Frame<'_>) -> bool {
        let is_slow = self.trace.is_some() || self.received_reply_prefix().is_some();
        self.deliver_with(matches, frame, matches.has_outdated_flags || is_slow)
    }

    /// If `is_slow` is set, every subscription takes the slow path.
    #[inline(always)]
    fn deliver_with(&mut self, matches: &Matches<'_>, mut frame: Frame<'_>, is_slow: bool) -> bool {
        frame.fans_out = matches.fans_out;
        let mut slow_flags = DeliveryFlags::ALWAYS;
        slow_flags.set(DeliveryFlags::TRACKS_REPLIES, frame.message.reply.is_some());
        slow_flags.set(DeliveryFlags::OWNER_HAS_DENIES, frame.routed_by.is_some());
        slow_flags.set(DeliveryFlags::CLIENT, is_slow);
        let mut delivered = false;
        for members in &matches.plain {
            for &key in *members {
                delivered |= self.try_deliver(key, &frame, slow_flags);
            }
        }
        for &key in matches.remote.iter().copied().flatten() {
            delivered |= self.forward(key, &frame);
        }
        for group in matches.queues.chunk_by(|a, b| a.name == b.name) {
            delivered |= self.is_queue_group_selected(group[0].name)
                && match group.iter().all(|queue| queue.remote.is_empty()) {
                    true => self.deliver_to_local_queue_member(group, &frame, slow_flags),
                    false => self.deliver_to_any_queue_member(group, &frame, slow_flags),
                };
        }
        if let Some(path) = &matches.return_path {
            delivered |= self.forward_on_path(path, &frame);
        }
        if !self.targets.is_empty() {
            self.send_to_targets(&frame);
        }
        delivered
    }

    /// Matches `frame` in `account` and delivers it. Not for the hot path.
    #[inline(never)]
    pub(super) fn match_and_deliver(&mut self, account: AccountId, frame: Frame<'_>) -> bool {
        let mut matches = Matches::default();
        self.match_for_server(
            &self.router.accounts[account],
            frame.routing_subject(),
            &mut matches,
        );
        let outer = mem::take(&mut self.targets);
        let delivered = self.deliver_cold(&matches, frame);
        self.targets = outer;
        delivered
    }

    /// Sends `message` to one of the publisher's own plain subscriptions, if any matches.
    pub(crate) fn send_to_self(&mut self, message: Message<'_>) {
        let (router, id) = (self.router, self.sender.id);
        let matches = Matches::of(router.account_of(id), message.subject);
        let mut all = matches.plain().map(|key| &router.subscriptions[key]);
        let is_own = |found: &&Subscription| {
            found.owner == id.into()
                && matches!(found.role(), Role::Client)
                && !found.has_reached_max()
        };
        if let Some(own) = all.find(is_own) {
            self.out.send(id, ServerOp::Msg { sid: &own.sid, message });
        }
    }

    /// Queues `frame` for one subscription. Returns false if the subscription must not receive it.
    /// A subscription with any of `slow_flags` takes the slow path.
    #[inline(always)]
    pub(super) fn try_deliver(
        &mut self,
        key: SubscriptionKey,
        frame: &Frame<'_>,
        slow_flags: DeliveryFlags,
    ) -> bool {
        let subscription = &self.router.subscriptions[key];
        if subscription.owner == self.no_echo_owner {
            if self.trace.is_some() {
                self.trace_no_echo(subscription);
            }
            return false;
        }
        if subscription.flags.intersects(slow_flags) {
            return self.try_deliver_slow(key, frame);
        }
        self.push(subscription, frame);
        self.pending_counts.count(key, subscription);
        true
    }

    /// Delivers to a subscription that has an UNSUB limit, deny rules, reply tracking or a role
    /// other than [`Role::Client`].
    #[inline(never)]
    pub(super) fn try_deliver_slow(&mut self, key: SubscriptionKey, frame: &Frame<'_>) -> bool {
        let subscription = &self.router.subscriptions[key];
        match subscription.role() {
            Role::Client => match self.trace {
                None => self.try_deliver_to_client(key, subscription, frame),
                Some(_) => self.trace_to_client(key, subscription, frame),
            },
            Role::Internal if self.trace.is_some() => {
                self.trace_to_internal_client(subscription, frame)
            }
            Role::Internal => {
                self.push_to_internal_client(subscription, &frame.message, None);
                true
            }
            Role::Shadow { of, import, .. } => self.deliver_stream_import(*of, import, frame),
            Role::ServiceImport(import) => self.deliver_service_request(import, frame),
            Role::ServiceResponse => self.deliver_service_response(subscription.account, frame),
            Role::Remote { .. } => self.forward(key, frame),
            Role::InterestOnly => false,
        }
    }

    #[inline(always)]
    pub(super) fn push_to_internal_client(
        &mut self,
        subscription: &Subscription,
        message: &Message<'_>,
        trace: Option<TraceId>,
    ) {
        let client = self.router.peers[subscription.owner.get()].id;
        if let Some(reply) = message.reply {
            self.remember_reply_prefix(subscription.account, reply, None);
        }
        self.out.size += FRAME_OVERHEAD + message.size();
        let bytes = self.out.batch(client).bytes();
        let peer = self.router.peer_if_open(self.sender.id);
        let is_restricted = peer.is_some_and(|peer| peer.request_permissions().is_some());
        let permissions = self.ingress.map_or(&[][..], |ingress| ingress.permissions);
        let (sid, sender) = (&subscription.sid, (self.sender.id, is_restricted, permissions));
        output::encode_message(sid, subscription.account, sender, (message, trace), bytes);
    }

    /// Whether the permissions of the subscription's client keep `frame` from it.
    #[inline(always)]
    pub(super) fn is_denied_to_client(
        &self,
        subscription: &Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        let peer = &self.router.peers[subscription.owner.get()];
        let queue = subscription.queue().map(|queue| &**queue);
        let is_denied =
            |subject| peer.permissions().is_some_and(|it| it.denies_delivery(subject, queue));
        is_denied(frame.message.subject)
            || frame.routed_by.is_some_and(is_denied)
            || (self.router.accounts[subscription.account].pending_rechecks > 0
                && !peer.may_subscribe(self.router.pattern(subscription), queue))
    }

    #[inline(always)]
    pub(super) fn try_deliver_to_client(
        &mut self,
        key: SubscriptionKey,
        subscription: &'a Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        let peer = &self.router.peers[subscription.owner.get()];
        if self.is_denied_to_client(subscription, frame) {
            return false;
        }
        match subscription.max {
            None => self.pending_counts.count(key, subscription),
            // Other threads race for the remaining deliveries.
            Some(max) => match subscription.count(1) {
                delivered if delivered < max.get().into() => {}
                delivered if delivered > max.get().into() => return false,
                _ => {
                    peer.max_reached_count.fetch_add(1, Relaxed);
                    self.deferred.push(key);
                }
            },
        }
        if let Some(reply) = frame.message.reply {
            peer.allow_response(reply, self.sender.now);
            self.remember_reply_prefix(subscription.account, reply, Some(peer));
        }
        self.push(subscription, frame);
        true
    }

    #[inline(always)]
    fn push(&mut self, subscription: &Subscription, frame: &Frame<'_>) {
        let message = &frame.message;
        let peer = || &self.router.peers[subscription.owner.get()];
        self.out.size += FRAME_OVERHEAD + message.subject.len() + message.size();
        let batch = self.out.batch_at(subscription.owner.get(), || peer().id);
        if message.headers.is_empty() || peer().supports_headers {
            batch.push_message(&subscription.sid, frame);
        } else {
            batch.push_message(&subscription.sid, &frame.without_headers());
        }
    }
}
